"""The case as the readings show it: sizes, films, fouling, sensors' offsets, and the ranges to design for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.schema import Case
from hensoc.flowsheet.substances import first_supply
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.condition import Condition, usual_flows
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Reconciliation, Series
from hensoc.monitoring.reconciliation.summary import thinned

_TAILS = 0.01  # of the rows, at each end, that lie outside a range
_USUAL_ROOM = 0.15  # of a range's width, that is added at each end
_LEAST_ROOM, _MOST_ROOM = 0.02, 0.25  # the same where the case states a range, which it then follows
_LEAST_FLOW = 0.01  # of the usual one, in a range
_LEAST_HEAT_LOSS = 5e-4
_LEAST_METER_BIAS = 0.003
_STILL = 0.01  # an assumed flow that varies by less than this share was held
_PRESSURE_ROWS = 300
_MOST_BINS = 52
_LEAST_IN_BIN = 10


def calibrated_case(
    result: Reconciliation, balances: NetworkBalances, fitted: Mapping[str, float], conditions: Mapping[str, Condition]
) -> Case:
    data = case_data(result.case)
    _write_operating_point(data, result, balances, fitted)
    _write_pressure_drops(data, result, balances)
    for name, condition in conditions.items():
        _write_exchanger(data["exchangers"][name], condition)
    _write_sensors(data, result)
    ranges = data.setdefault("disturbances", {})
    learned = {f"{name}.ua": x.ua_range for name, x in conditions.items() if x.ua_range}
    today = dict(fitted) | {f"{name}.ua": 1 / x.today for name, x in conditions.items()}
    for name in (*balances.supplies, *balances.flows.values(), *balances.drops, *balances.sizes):
        if name in balances.flows.values() and balances.variables[name].role == "handle":
            continue
        if name in today and (ends := learned.get(name) or _range(result, balances, name, today[name])):
            ranges[name] = [_rounded(end) for end in ends]
    return case_from_data(data, "the calibrated case")


def _rounded(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def _write_operating_point(
    data: dict[str, Any], result: Reconciliation, balances: NetworkBalances, fitted: Mapping[str, float]
) -> None:
    case, flowsheet = result.case, balances.flowsheet
    for name, stream in case.streams.items():
        if stream.sources:
            continue
        table, flow = data["streams"][name], flowsheet.feeds[name].size
        table |= {"kind": stream.side, "supply": _rounded(fitted.get(f"{name}.supply", first_supply(case, name)))}
        if stream.isothermal:
            table["target"] = table["supply"]
        else:
            table.pop("duty", None)
            table[flow.name.rpartition(".")[2]] = _rounded(fitted.get(flow.name, flow.value or 0.0))
    for name, split in case.splits.items():
        if all(f"{name}.{branch}" in fitted for branch in split.branches):
            data["splits"][name]["fractions"] = {b: _rounded(fitted[f"{name}.{b}"]) for b in split.branches}
    for name in case.exchangers:
        if (opening := fitted.get(f"{name}.bypass")) is not None:
            data["exchangers"][name]["opening"] = round(min(max(opening, 0.0), 1.0), 4)
    for name, value in ({x: fitted[x] for x in balances.drops if x in fitted} | result.constants).items():
        unit, _, key = name.rpartition(".")
        variable, table = flowsheet.variables[name], data[flowsheet.places[unit].table][unit]
        if abs(value - (variable.value or 0.0)) >= _LEAST_HEAT_LOSS and key in type(case.units[unit]).model_fields:
            table[key] = round(min(max(value, variable.lower), variable.upper), 4)


def _write_pressure_drops(data: dict[str, Any], result: Reconciliation, balances: NetworkBalances) -> None:
    """At the new own flows, and scaled so that they give what their sensors read."""
    own, factors = balances.solution(usual_flows(result, balances)), {}
    history = result.history
    for index, tag in enumerate(history.tags):
        if tag.variable in balances.pressures:
            read, states = result.instruments.usual[index], result.parameters[None]
            if result.learned:
                some = thinned(np.arange(len(result.learned.states)), _PRESSURE_ROWS)
                read, states = history.values[result.learned.blocks.first[some], index], result.learned.states[some]
            ratios = (read - result.instruments.offsets[index]) / balances.state(states, [tag.variable])[:, 0]
            if (usable := np.isfinite(ratios) & (ratios > 0)).any():
                factors[tag.variable] = float(np.median(ratios[usable]))
    for name, sides in balances.topology.exchangers.items():
        for side in data["exchangers"][name].get("pressure_drop", ()):
            variable = f"{name}.{side}_pressure_drop"
            factor = factors.get(variable, factors.get(f"{sides[side].stream}.pressure_drop", 1.0))
            data["exchangers"][name]["pressure_drop"][side] = _rounded(factor * own[variable][0], 4)


def _write_exchanger(table: dict[str, Any], condition: Condition) -> None:
    for key in ("duty", "fouling"):
        table.pop(key, None)
    if "area" not in table:
        table["ua"] = _rounded(1 / condition.clean)
    if condition.fouling or table.keys() & {"area", "u"}:
        table["u"] = _rounded(1 / condition.clean / condition.area)
    if condition.fouling:
        law = condition.fouling.model_dump(exclude_none=True)
        table["fouling"] = {key: _rounded(value) for key, value in law.items()}
    table["films"] = dict(zip(SIDES, (np.floor(1e4 * condition.films + 1e-6) / 1e4).tolist(), strict=True))
    table["film_uncertainty"] = dict(zip(SIDES, np.minimum(condition.film_errors, 1).round(4).tolist(), strict=True))


def _write_sensors(data: dict[str, Any], result: Reconciliation) -> None:
    """A case that lists no sensors gets the history's, since the offsets need somewhere to stand."""
    instruments, tags = result.instruments, result.history.tags
    offsets = np.round(instruments.offsets / instruments.noise, 1) * instruments.noise
    if not offsets[: len(tags)].any():
        return
    if not result.case.measurements:
        data["measurements"] = {tag.name: {"noise": _rounded(tag.noise, 3)} for tag in tags}
    # A factor on all meters is in every calibrated flow and size too, so the law is none the worse for it.
    meters = (instruments.gains != 0) & instruments.used
    relative = instruments.doubt * instruments.gains[:, None]
    apart = np.linalg.norm(relative - relative[meters].sum(axis=0) / max(meters.sum(), 1), axis=1)
    for index, tag in enumerate(tags):
        if (
            (table := data["measurements"].get(tag.name)) is not None
            and instruments.used[index]
            and not tag.is_fraction
        ):
            share = f"{100 * max(apart[index], _LEAST_METER_BIAS):.2g} %"
            table["offset"] = _rounded(offsets[index], 4)
            table["bias"] = share if meters[index] else _rounded(instruments.bias[index], 2)


def _range(result: Reconciliation, balances: NetworkBalances, name: str, value: float) -> tuple[float, float] | None:
    case, ends = result.case, _observed_range(result.series, name) if result.series else None
    if name in result.assumed and not (ends and ends[1] - ends[0] > _STILL * abs(value)):
        return None
    if ends and name not in balances.sizes:
        ends = _with_room(ends, case.disturbances.get(name))
    if ends is None and name in case.disturbances:
        low, high = case.disturbances[name]
        ends = (low, high) if low <= value <= high else _moved(name, low, high, value)
    elif ends is None and not (case.disturbances or case.periods) and name in result.uncertainty:
        ends = value - 2 * result.uncertainty[name], value + 2 * result.uncertainty[name]
    if ends is None:
        return None
    least = -np.inf if name in balances.supplies else 0.0 if name in balances.drops else _LEAST_FLOW * value
    return max(min(ends[0], value), least), max(ends[1], value, least)


def _with_room(seen: tuple[float, float], stated: tuple[float, float] | None) -> tuple[float, float]:
    """A history shows a few dozen spells of weather, and the next month may pass them all."""
    (low, high), width = seen, seen[1] - seen[0]
    if stated is None:
        return low - _USUAL_ROOM * width, high + _USUAL_ROOM * width
    below, above = np.clip([low - stated[0], stated[1] - high], _LEAST_ROOM * width, _MOST_ROOM * width)
    return low - below, high + above


def running_medians(series: Series, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The middle rows of consecutive stretches of a history, and a variable's median in each."""
    known = np.flatnonzero(np.isfinite(series.values[name]))
    if not len(known):
        return known, np.zeros(0)
    bins = np.array_split(known, int(np.clip(len(known) // _LEAST_IN_BIN, 1, _MOST_BINS)))
    middles = series.rows[[part[len(part) // 2] for part in bins]]
    return middles, np.array([np.median(series.values[name][part]) for part in bins])


def _observed_range(series: Series, name: str) -> tuple[float, float] | None:
    """The 1st to 99th percentile, less the part of the scatter that is noise, and at least the trend's range."""
    known = np.isfinite(series.values[name])
    if not known.any():
        return None
    values, slow = series.values[name][known], running_medians(series, name)[1]
    low, middle, high = np.quantile(values, [_TAILS, 0.5, 1 - _TAILS])
    noise = np.median(series.uncertainty[name][known])
    real = np.sqrt(max(0.0, 1 - noise**2 / max(np.clip(values, low, high).var(), 1e-300)))
    return min(middle + real * (low - middle), slow.min()), max(middle + real * (high - middle), slow.max())


def _moved(name: str, low: float, high: float, value: float) -> tuple[float, float]:
    """A range of the same width around a value that lies outside it. For a flow or UA, of the same relative width."""
    half = (high - low) / 2 * (1.0 if name.endswith(".supply") else 2 * value / max(low + high, 1e-300))
    return value - half, value + half
