"""The local methods: constant setpoints for single sensors, or for linear combinations of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.constraints import constraint_notes
from hensoc.soc.design.methods.base import Fitted, NotApplicableError
from hensoc.soc.design.methods.linearisation import linearised
from hensoc.soc.design.methods.local_model import LocalModel

MOST_TRIED = 40


def node_limit(model: LocalModel) -> int:
    """For a search within a campaign: a second or two, whatever the size."""
    return 200_000_000 // sum(model.gy.shape) ** 2


@dataclass(frozen=True)
class Local:
    """Of the combinations that `propose` gives, the one that does best in closed loop."""

    name: str
    propose: Callable[[LocalModel], list[Floats]]

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        local = linearised(study)
        model = local.model.with_sensors(sensors)
        if np.linalg.matrix_rank(model.gy / model.wn[:, None]) < len(model.juu):
            raise NotApplicableError("the sensors do not see every direction of the handles.")
        try:
            combinations = self.propose(model)
        except InputError as error:
            raise NotApplicableError(str(error)) from None
        laws = [local.law(study, sensors, combination) for combination in combinations]
        best = min(range(len(laws)), key=lambda index: study.score(laws[index])) if len(laws) > 1 else 0
        law, notes = study.tuned(laws[best]), []
        if len(held := np.nonzero(combinations[best])[1]) == len(model.juu):
            names = listing(study.problem.sensors[sensors[index]].name for index in held.tolist())
            notes.append(f"It holds {names} at the nominal optimum's value{'s' * (len(held) > 1)}.")
        return Fitted(law, (*notes, *constraint_notes(study.problem, law)))


def _single_sensors(model: LocalModel) -> list[Floats]:
    """Every choice of one sensor for each CV or, where there are too many, those with the least local loss."""
    ranking = model.best_sensors(len(model.juu), keep=MOST_TRIED, most_nodes=node_limit(model))
    usable = [rows for rows in map(list, ranking.subsets) if np.linalg.cond(model.gy[rows]) < 1e9]
    if not usable:
        raise InputError("no single sensors respond to every direction of the handles.")
    return [np.eye(len(model.gy))[rows] for rows in usable]


LOCAL_METHODS = (
    Local("single-brute-force", _single_sensors),
    Local("single-maximum-gain", lambda model: [model.maximum_gain(node_limit(model))]),
    Local("null-space", lambda model: [model.null_space()]),
    Local("extended-null-space", lambda model: [model.extended_null_space()]),
    Local("exact-local", lambda model: [model.exact_local()]),
)
