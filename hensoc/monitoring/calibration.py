"""From a reconciliation to a case that `design` takes, and to what the plant left on the table."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError, listing
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.flowsheet.worth import Worth, objective_worth
from hensoc.monitoring.calibrated_case import calibrated_case, running_medians
from hensoc.monitoring.condition import USUAL_U, Condition, conditions, is_vague
from hensoc.monitoring.hindsight import Hindsight, cost_of_fouling, hindsight
from hensoc.monitoring.learning.step_test import HOLD, STEP, StepTest, step_tests
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Reconciliation, Series
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.problem import ControlProblem

_LOOSE = 0.1  # of a resistance: a sound exchanger scatters by a few per cent at most


@dataclass(frozen=True, eq=False)
class Trend:
    """The medians of a UA over consecutive stretches of a history."""

    rows: Indices
    """The middle of each."""
    values: Floats
    deposit: Floats
    """The fouling resistance that each stands for, m² K/kW."""


@dataclass(frozen=True, eq=False)
class Calibration:
    case: Case | None
    """None when the readings cannot give one. The notes then say why."""
    notes: list[str]
    fouling: dict[str, Trend] = field(default_factory=dict)
    """Each exchanger's UA, with the flow's effect taken out."""
    conditions: dict[str, Condition] = field(default_factory=dict)
    step_tests: list[StepTest] = field(default_factory=list)
    hindsight: Hindsight | None = None
    fouling_cost: float | None = None
    """Today, in the objective's unit."""
    unit: str = ""
    """Of a difference in the objective."""
    worth: Worth = field(default_factory=Worth)


def calibrate(result: Reconciliation, *, gains: bool = True) -> Calibration:
    """The case with the reconciled sizes and operating point, and with the ranges that the history went through."""
    case, series, balances = result.case, result.series, result.balances
    if not isinstance(balances, NetworkBalances) or (case.simulator and case.simulator.external):
        return Calibration(None, ["Only a network of the built-in simulator can be calibrated."])
    with np.errstate(all="ignore"):
        found = conditions(result, balances)
        tests = step_tests(result, balances, {name: x.learned for name, x in found.items()}) if found else []
    unknown = [name for name in case.exchangers if name not in found]
    fitted = {name: value for name, value in result.completed.items() if not is_vague(result, name)}
    fitted = {name: value for name, value in fitted.items() if name.removesuffix(".ua") not in unknown}
    trends = {name: _trend(series, name, condition) for name, condition in found.items() if series}
    trends = {name: trend for name, trend in trends.items() if len(trend.rows)}
    notes = [*_assumptions(result, unknown), *_film_notes(result, found, tests), *_fouling_notes(case, found)]
    try:
        calibrated = calibrated_case(result, balances, fitted, found)
        # The past is judged at the flows that it had, even where a margin makes one a handle.
        streams = {name: stream.model_copy(update={"margin": None}) for name, stream in calibrated.streams.items()}
        connector = BuiltinConnector(calibrated.model_copy(update={"streams": streams}))
        problem = ControlProblem(connector)
    except InputError as error:
        return Calibration(None, [*notes, f"No calibrated case can be written: {error}"], trends, found, tests)
    if not series:
        notes.append("The rows are one steady state, so no disturbance range was observed. Check the case's ranges.")
    if not gains:
        return Calibration(calibrated, notes, trends, found, tests)
    with np.errstate(all="ignore"):
        past, cost = hindsight(result, balances, problem, fitted, found), cost_of_fouling(problem, found)
    worth = objective_worth(connector.simulator)
    return Calibration(calibrated, notes, trends, found, tests, past, cost, problem.loss_unit, worth)


def _trend(series: Series, name: str, condition: Condition) -> Trend:
    rows, sizes = running_medians(series, f"{name}.ua")
    return Trend(rows, sizes, (1 / sizes + condition.shift - condition.clean) * condition.area)


def _assumptions(result: Reconciliation, unknown: list[str]) -> list[str]:
    notes = []
    if result.assumed:
        taken = listing(f"{name} = {value:.6g}" for name, value in result.assumed.items())
        flows = any(name.endswith(("_flow", ".mcp")) for name in result.assumed)
        doubt = " A lasting change of that flow shows up as fouling." if result.series and flows else ""
        notes.append(f"The readings leave some values open, so the calibration rests on the case's own {taken}.{doubt}")
    if unknown:
        notes.append(f"The readings do not determine the UA of {listing(unknown)}. A size in the case is kept.")
    return notes


def _film_notes(result: Reconciliation, found: Mapping[str, Condition], tests: list[StepTest]) -> list[str]:
    unlearned = [
        f"{name} {side}" for name, x in found.items() for side, y in zip(SIDES, x.learned, strict=True) if not y
    ]
    if not unlearned:
        return []
    source = "the case's or typical" if any(x.films for x in result.case.exchangers.values()) else "typical"
    notes = [
        f"The flows changed too little to learn the films of {listing(unlearned)}. They stay near {source} shares."
    ]
    if tests:
        moves = listing((f"{test.move} for {test.hours} h" for test in tests), most=6)
        notes.append(
            f"A step test would show them. One at a time, put the flow {100 * STEP:g} % above and below its usual "
            f"value in turn, {HOLD} h each, by {moves}."
        )
    return notes


def _fouling_notes(case: Case, found: Mapping[str, Condition]) -> list[str]:
    notes = []
    if alike := [name for name, x in found.items() if x.law and x.law.like_flow]:
        notes.append(
            f"Flow and fouling cannot be told apart in {listing(alike)}, because the flow only drifted. "
            "Any trend shown there may be the flow's."
        )
    if loose := [name for name, x in found.items() if x.scatter > _LOOSE]:
        notes.append(
            f"The UA of {listing(loose)} scatters by over {100 * _LOOSE:g} % about what fouling and flow explain. "
            "Look for a bypass, a change of fluid or a sensor that the case does not know."
        )
    if bare := [name for name, x in found.items() if x.fouling and not case.exchangers[name].surface]:
        notes.append(
            f"The case has no area for {listing(bare, most=4)}, so fouling per m² assumes u = {USUAL_U} kW/(m² K). "
            "No UA, duty or cost depends on that."
        )
    return notes
