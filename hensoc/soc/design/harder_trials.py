"""The chosen law under harder conditions than its validation: corners, noise on every scan, and an ordinary plant."""

from dataclasses import dataclass, fields, replace

import numpy as np

from hensoc import units
from hensoc.case.loading import case_data, case_from_data
from hensoc.case.ordinary import FILM_SPREAD, THERMOMETER_BIAS, TYPICAL_FILMS
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats
from hensoc.numerics.memory import Memory
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import performance_of
from hensoc.soc.design.gain import Gains, gains_of
from hensoc.soc.design.optimum import descend
from hensoc.soc.design.problem import ControlProblem, Observed
from hensoc.soc.design.sampling import draw_parameters
from hensoc.soc.design.validation import Outcome, Trial, validate
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Performance

_NOISY_RUNS, _ORDINARY_RUNS = 150, 400
_SCANS_TO_FORGET, _SCANS_AVERAGED = 4, 12  # at the usual damping, four scans leave 3 % of the error that was held


@dataclass(frozen=True)
class OrdinaryPlant:
    """The law on plants that have what is ordinary wherever the case is silent."""

    films: bool
    """Whether UA was made to follow the flow in some exchangers."""
    thermometers: bool
    """Whether some thermometers were given a bias."""
    performance: Performance
    gains: Gains | None


def at_corners(study: Study, law: Law) -> Performance:
    return performance_of(study.problem, validate(study.problem, law, study.corners), study.effort.on_surrogate)


def with_scan_noise(study: Study, law: Law, outcome: Outcome) -> Performance | None:
    """From where the runs came to rest, with the stated biases held and fresh noise on each scan. Costs are means."""
    problem, columns, rng = study.problem, study.problem.columns(law.sensors), study.rng("scan noise")
    if not problem.noise[columns].any() or not (runs := np.flatnonzero(~outcome.failed)[:_NOISY_RUNS]).size:
        return None
    trial, ends, memory = outcome.trial.take(runs), outcome.runs.take(runs), Memory(len(runs))
    biases = np.array([sensor.bias or 0.0 for sensor in problem.sensors]) * rng.standard_normal(trial.errors.shape)
    positions, scans = ends.positions, [ends.observed]
    for _ in range(_SCANS_TO_FORGET + _SCANS_AVERAGED):
        readings = scans[-1].readings + biases + problem.noise * rng.standard_normal(biases.shape)
        setpoints = law.step(readings[:, columns], positions).setpoints
        positions = np.where(np.isfinite(setpoints), setpoints, positions)
        scans.append(problem.observe(positions, trial.disturbances, memory))
    mean = Observed(
        *(np.mean([getattr(x, y.name) for x in scans[-_SCANS_AVERAGED:]], axis=0) for y in fields(Observed))
    )
    mean = replace(mean, violation=problem.violation(mean.cost, mean.excess))
    return performance_of(problem, Outcome(trial, replace(ends, observed=mean)), study.effort.on_surrogate)


def on_an_ordinary_plant(study: Study, law: Law, outcome: Outcome, constant: Floats) -> OrdinaryPlant | None:
    """None if the case leaves nothing unsaid. Films can be added only for the built-in simulator."""
    problem, rng, variables = study.problem, study.rng("ordinary plant"), study.problem.description.variables
    silent = np.array([x.bias is None and variables[x.variable].unit in units.TEMPERATURES for x in problem.sensors])
    thermometers, errors = (
        bool(silent[problem.columns(law.sensors)].any()),
        np.hypot(problem.errors, silent * THERMOMETER_BIAS),
    )
    filmed = _with_typical_films(study.case) if study.case and not study.effort.on_surrogate else None
    if not (filmed or thermometers):
        return None
    known = outcome.trial.take(np.arange(min(_ORDINARY_RUNS, outcome.trial.count)))
    inputs, optimum = known.disturbances, known.optimum
    if filmed:
        problem, inputs = filmed, draw_parameters(filmed.description, known.count, rng) | dict(inputs)
        optimum = descend(problem, inputs, optimum.positions, study.shortcut)
    found = validate(
        problem, law, Trial(inputs, optimum, errors * rng.standard_normal(known.errors.shape), study.shortcut)
    )
    performance = performance_of(problem, found, study.effort.on_surrogate)
    return OrdinaryPlant(bool(filmed), thermometers, performance, gains_of(problem, law, found, constant, errors, rng))


def _with_typical_films(case: Case) -> ControlProblem | None:
    data = case_data(case)
    if not (silent := [table for table in data.get("exchangers", {}).values() if "films" not in table]):
        return None
    for table in silent:
        table |= {"films": dict(TYPICAL_FILMS), "film_uncertainty": dict(FILM_SPREAD)}
    try:
        return ControlProblem(BuiltinConnector(case_from_data(data)))
    except InputError:  # an exchanger that nothing passes at the case's own values has no flow to scale from
        return None
