"""Constant handles: the baseline that any feedback must beat."""

from collections.abc import Sequence

import numpy as np

from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.methods.base import Fitted
from hensoc.soc.design.methods.nominal import nominal_optimum
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.polynomial import Polynomial


class Constant:
    """The handles stay at the optimum for the middle of the disturbance range."""

    name = "constant"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        optimum, size = nominal_optimum(study)[1], len(study.handles.independent)
        nothing = Polynomial(np.zeros(0), np.zeros(0), np.zeros(size), np.zeros((size, 0)))
        return Fitted(Law((), study.handles, nothing, study.handles.metric, 1.0, anchor=optimum.positions[0]))
