"""The nominal operating point, at which constant handles and the local methods are designed."""

import numpy as np

from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.optimum import Optimum, descend
from hensoc.soc.design.problem import Inputs


def nominal_optimum(study: Study) -> tuple[Inputs, Optimum]:
    """The middle of the disturbance range, and the best optimum there that is reached from some known ones."""

    def find() -> tuple[Inputs, Optimum]:
        description, trial = study.problem.description, study.training
        middle = {name: values.mean() for name, values in trial.disturbances.items()}
        middle |= {name: (low + high) / 2 for name, (low, high) in description.disturbances.items()}
        starts = np.vstack([study.handles.start, trial.optimum.positions[:3]])
        found = descend(
            study.problem, {name: np.full(len(starts), x) for name, x in middle.items()}, starts, study.shortcut
        )
        first = np.zeros(1, dtype=np.intp)
        best = found.take(first)
        for start in range(1, len(starts)):
            best = best.or_better(found.take(first + start), first)
        return {name: np.full(1, x) for name, x in middle.items()}, best

    return study.once("nominal optimum", find)
