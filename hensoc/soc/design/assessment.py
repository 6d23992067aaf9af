"""What to expect of the chosen law on the real plant."""

from dataclasses import dataclass

import numpy as np

from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.gain import Gains, gains_of
from hensoc.soc.design.harder_trials import OrdinaryPlant, at_corners, on_an_ordinary_plant, with_scan_noise
from hensoc.soc.design.margins import Dearer, MarginCost, margin_costs, where_dearer
from hensoc.soc.design.sampling import around
from hensoc.soc.design.validation import VIOLATED_BEYOND, Outcome
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

_OPERATORS_SPREAD = 0.1  # of a branch's flow or a valve's span: how far from its usual place a handle is found
_MUCH_WORSE = 3.0  # times the validated loss
_NEGLIGIBLE = 1e-5  # of the cost scale
_CHANCE = 0.02  # of the runs: so many more may miss a limit by the luck of the draw


@dataclass(frozen=True)
class Assessment:
    gains: Gains | None
    corners: Performance
    scan_noise: Performance | None
    ordinary: OrdinaryPlant | None
    margins: list[MarginCost]
    dearer: Dearer | None


def assess(study: Study, law: Law, outcome: Outcome, constant: Law) -> Assessment:
    assert constant.anchor is not None
    return Assessment(
        gains_of(study.problem, law, outcome, constant.anchor, study.problem.errors, study.rng("plants")),
        at_corners(study, law),
        with_scan_noise(study, law, outcome),
        on_an_ordinary_plant(study, law, outcome, constant.anchor),
        margin_costs(study, law, outcome),
        where_dearer(study, law, outcome),
    )


def loss_scale(study: Study, law: Law, outcome: Outcome) -> float:
    """The true loss over the law's own estimate of it, summed over positions such as operators choose."""
    problem, trial = study.problem, outcome.trial
    usual = np.tile(study.handles.start, (trial.count, 1))
    positions = around(study.handles, usual, _OPERATORS_SPREAD, study.rng("loss scale"))
    observed = problem.observe(positions, trial.disturbances)
    estimates = law.step((observed.readings + trial.errors)[:, problem.columns(law.sensors)], positions).loss
    sound = trial.optimum.feasible & (observed.violation <= VIOLATED_BEYOND) & np.isfinite(estimates)
    true, estimated = (observed.cost - trial.optimum.cost)[sound].sum(), estimates[sound].sum()
    return float(true / estimated) if true > 0 and estimated > 0 else 1.0


def assessment_notes(study: Study, found: Assessment, validated: Performance) -> list[str]:
    """Only where a harder trial goes much worse than the validation."""
    notes, unit = [], study.problem.loss_unit
    for where, result in (
        ("At the corners of the range", found.corners),
        ("With noise on every scan", found.scan_noise),
    ):
        if result is None:
            continue
        if (share := result.violations / result.runs) > validated.violations / validated.runs + _CHANCE:
            notes.append(f"{where}, the law passes a target or limit in {100 * share:.2g} % of the runs.")
        if (loss := result.mean_loss or 0.0) > _MUCH_WORSE * (
            validated.mean_loss or 0.0
        ) + _NEGLIGIBLE * study.cost_scale:
            amount = f"{float(f'{loss:.2g}'):,g} {unit}".strip()
            notes.append(f"{where}, the mean loss rises to {amount}.")
    return notes
