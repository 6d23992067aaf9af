"""From a reconciliation to a case that `design` takes, and to what the plant left on the table."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError, listing
from hensoc.flowsheet.substances import first_supply, flow_of
from hensoc.monitoring.reconciliation.result import Reconciliation, Series
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem

_MOST_BINS = 52
_LEAST_IN_BIN = 10
_VAGUE = 0.5  # an estimate whose uncertainty is this share of it is none
_MOST_OPTIMA = 400


@dataclass(frozen=True, eq=False)
class Trend:
    """The medians of a variable over consecutive stretches of a history."""

    rows: Indices
    """The middle of each."""
    values: Floats


@dataclass(frozen=True, eq=False)
class Hindsight:
    """The objective as the plant ran, and at the calibrated model's optimum for the same disturbances."""

    rows: Indices
    achieved: Floats
    optimal: Floats
    losses: Floats
    unit: str


@dataclass(frozen=True, eq=False)
class Calibration:
    case: Case | None
    """None when the readings cannot give one. The notes then say why."""
    fouling: dict[str, Trend]
    """Each exchanger's UA."""
    hindsight: Hindsight | None
    notes: list[str]


def calibrate(result: Reconciliation) -> Calibration:
    """The case with the reconciled sizes and operating point, and with the ranges that the history went through."""
    case, series = result.case, result.series
    if case.site or (case.simulator and case.simulator.external):
        return Calibration(None, {}, None, ["Only a network of the built-in simulator can be calibrated."])
    fitted = {name: value for name, value in result.completed.items() if not _is_vague(result, name)}
    unknown = [name for name in case.exchangers if f"{name}.ua" not in fitted]
    fouling = {name: trend(series, f"{name}.ua") for name in case.exchangers if series and name not in unknown}
    fouling = {name: found for name, found in fouling.items() if len(found.rows)}
    notes = []
    if result.assumed:
        taken = listing(f"{name} = {value:.6g}" for name, value in result.assumed.items())
        doubt = " If that really varied, the change shows up in the UAs and the other flows." if series else ""
        notes.append(f"The readings leave some values open, so the calibration rests on the case's own {taken}.{doubt}")
    if unknown:
        notes.append(f"The readings do not determine the UA of {listing(unknown)}. A size in the case is kept.")
    try:
        calibrated = case_from_data(_calibrated_data(result, fitted), "the calibrated case")
        problem = ControlProblem(BuiltinConnector(calibrated))
    except InputError as error:
        return Calibration(None, fouling, None, [*notes, f"No calibrated case can be written: {error}"])
    if not series:
        notes.append("The rows are one steady state, so no disturbance range was observed. Check the case's ranges.")
    return Calibration(calibrated, fouling, _hindsight(result, problem, fitted), notes)


def trend(series: Series, name: str) -> Trend:
    known = np.flatnonzero(np.isfinite(series.values[name]))
    if not len(known):
        return Trend(known, np.zeros(0))
    bins = np.array_split(known, int(np.clip(len(known) // _LEAST_IN_BIN, 1, _MOST_BINS)))
    middles = series.rows[[part[len(part) // 2] for part in bins]]
    return Trend(middles, np.array([np.median(series.values[name][part]) for part in bins]))


def _is_vague(result: Reconciliation, name: str) -> bool:
    is_size = name.rpartition(".")[2] in ("ua", "mcp", "mass_flow")
    return is_size and result.uncertainty.get(name, 0.0) > _VAGUE * result.completed[name]


def _observed_range(series: Series, name: str) -> tuple[float, float] | None:
    """The 1st to 99th percentile, less the part of the scatter that is noise, and at least the trend's range."""
    known = np.isfinite(series.values[name])
    if not known.any():
        return None
    values, slow = series.values[name][known], trend(series, name).values
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    noise = np.median(series.uncertainty[name][known])
    real = np.sqrt(max(0.0, 1 - noise**2 / max(np.clip(values, low, high).var(), 1e-300)))
    return min(middle + real * (low - middle), slow.min()), max(middle + real * (high - middle), slow.max())


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _calibrated_data(result: Reconciliation, fitted: dict[str, float]) -> dict[str, Any]:
    case, data = result.case, case_data(result.case)
    inputs = [f"{name}.ua" for name in case.exchangers]
    for name, stream in case.streams.items():
        table, supply, flow = data["streams"][name], f"{name}.supply", flow_of(case, name)
        table |= {"kind": stream.side, "supply": _rounded(fitted.get(supply, first_supply(case, name)))}
        if stream.isothermal:
            table["target"] = table["supply"]
        else:
            table.pop("duty", None)
            table[flow.name.rpartition(".")[2]] = _rounded(fitted.get(flow.name, flow.value or 0.0))
        inputs += [supply, flow.name]
    for name, split in case.splits.items():
        if all(f"{name}.{branch}" in fitted for branch in split.branches):
            data["splits"][name]["fractions"] = {b: _rounded(fitted[f"{name}.{b}"]) for b in split.branches}
    for name, exchanger in case.exchangers.items():
        table = data["exchangers"][name]
        if (ua := fitted.get(f"{name}.ua")) is not None:
            table.pop("duty", None)
            table |= {"u": _rounded(ua / exchanger.area)} if exchanger.area else {"ua": _rounded(ua)}
        if (opening := fitted.get(f"{name}.bypass")) is not None:
            table["opening"] = _rounded(min(max(opening, 0.0), 1.0))
    ranges = data.setdefault("disturbances", {})
    for name in inputs:
        if name not in fitted or name in result.assumed:
            continue
        ends, value = _observed_range(result.series, name) if result.series else None, fitted[name]
        if ends is None and name in case.disturbances:
            low, high = case.disturbances[name]
            ends = (low, high) if low <= value <= high else _moved(name, low, high, value)
        elif ends is None and not (case.disturbances or case.periods) and name in result.uncertainty:
            ends = value - 2 * result.uncertainty[name], value + 2 * result.uncertainty[name]
        if ends:
            least = -np.inf if name.endswith(".supply") else 0.01 * value
            ranges[name] = [_rounded(max(min(ends[0], value), least)), _rounded(max(ends[1], value))]
    return data


def _moved(name: str, low: float, high: float, value: float) -> tuple[float, float]:
    """A range of the same width around a value that lies outside it. For a flow or UA, of the same relative width."""
    half = (high - low) / 2 * (1.0 if name.endswith(".supply") else 2 * value / max(low + high, 1e-300))
    return value - half, value + half


def _hindsight(result: Reconciliation, problem: ControlProblem, fitted: dict[str, float]) -> Hindsight | None:
    handles, variables = problem.handles, problem.description.variables
    if not handles.each or not all(name in result.values for name in handles.names):
        return None
    one_state = Series(result.history.usable[:1], {name: np.array([value]) for name, value in fitted.items()}, {})
    series = result.series or one_state
    inputs = {name: series.values[name] for name in fitted if variables[name].role == "parameter"}
    # The optimum must deliver the temperatures that the plant delivered, or a missed target would count as a saving.
    for target in problem.description.targets:
        if target.parameter and target.variable in fitted:
            inputs[target.parameter] = series.values[target.variable]
    positions = np.column_stack([series.values[name] for name in handles.names])
    points = np.flatnonzero(np.isfinite(np.column_stack([positions, *inputs.values()])).all(axis=1))
    points = points[:: len(points) // _MOST_OPTIMA + 1]
    if not len(points):
        return None
    inputs = {name: values[points] for name, values in inputs.items()}
    ends = np.array([(variables[name].lower, variables[name].upper) for name in handles.names]).T
    achieved = problem.observe(np.clip(positions[points], *ends), inputs).cost
    best = find_optimum(problem, inputs, len(points), restarts=1)
    if not (kept := best.feasible & np.isfinite(achieved + best.cost)).any():
        return None
    achieved, optimal = achieved[kept], best.cost[kept]
    rows = series.rows[points[kept]]
    return Hindsight(rows, problem.sign * achieved, problem.sign * optimal, achieved - optimal, problem.loss_unit)
