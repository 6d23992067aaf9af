"""Rows that say nothing of the running network: shutdowns, exchangers out of service, and impossible temperatures."""

import numpy as np
from scipy.ndimage import binary_propagation, find_objects, label

from hensoc.case.ordinary import ordinary_bias
from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Event, EventKind
from hensoc.numerics.arrays import Flags, Floats

_DEVIATIONS = 4.0  # by which an outlet must pass an inlet
_RUNNING = 0.9  # the quantile of a signal that shows the plant at work, however long it stood
_STOPPED = 0.05  # of a stream's flow when it runs
_COLD = 0.3  # of the difference between an exchanger's inlets when it runs
_WARMING = 0.8  # the same, up to which rows next to a shutdown belong to it
_IDLE = 0.15  # of a side's change of temperature when it runs; fouling alone does not get so far
_NO_CHANGE = 3.0  # K; two sound thermometers in one pipe differ by less
_CLEAR_CHANGE = 10.0  # K; a side that usually changes by less tells too little by itself
_OPEN_BYPASS = 0.5
_SHORTEST_EVENT = 2  # rows


class _Readings:
    def __init__(self, balances: NetworkBalances, history: History) -> None:
        self._variables, self._history = balances.flowsheet.variables, history
        self._columns = {self._pipe(tag.variable): i for i, tag in reversed(list(enumerate(history.tags)))}

    def _pipe(self, name: str) -> str:
        return self._variables[name].same_as or name

    def __getitem__(self, name: str) -> Floats:
        column = self._columns.get(self._pipe(name))
        return np.full(len(self._history), np.nan) if column is None else self._history.values[:, column]

    def error(self, name: str) -> float:
        column = self._columns.get(self._pipe(name))
        tag = None if column is None else self._history.tags[column]
        return float(np.hypot(tag.noise, ordinary_bias(tag.unit, 0.0))) if tag else 0.0


def leave_out_impossible_rows(balances: NetworkBalances, history: History) -> list[Event]:
    """Returns the shutdowns and outages among them."""
    read, exchangers = _Readings(balances, history), balances.case.exchangers
    stopped = {stream: read[flow] <= _STOPPED * _running(read[flow]) for stream, flow in balances.flows.items()}
    idle = {name: _idle(read, name, bool(table.bypass)) for name, table in exchangers.items()}
    down = _cold(balances, read)
    if len(exchangers) > 1:
        down |= np.all(list(idle.values()), axis=0)
    for stream, rows in stopped.items():
        if exchangers.keys() <= set(balances.topology.units_on[stream]):
            down |= rows
    events = _events(history, "shutdown", None, down)
    for stream, rows in stopped.items():
        for name in exchangers.keys() & balances.topology.units_on[stream]:
            idle[name] |= rows
        history.leave_out(f"{stream} is not flowing", rows)
    history.leave_out("the plant is stopped", down)
    for name, rows in idle.items():
        events += _events(history, "out of service", name, rows & ~down)
        history.leave_out(f"{name} is out of service", rows)
    for name in exchangers:
        if _never_works(read, name):
            history.warnings.append(f"{name} transfers next to no heat in any row. Is it out of service?")
        _leave_out_crossed(history, read, name)
    return sorted(events, key=lambda event: event.first)


def _running(signal: Floats) -> float:
    """NaN for a signal that has no readings, or is never positive."""
    known = signal[np.isfinite(signal)]
    level = float(np.quantile(known, _RUNNING)) if len(known) else 0.0
    return level if level > 0 else np.nan


def _cold(balances: NetworkBalances, read: _Readings) -> Flags:
    """Rows in which most exchangers have lost the difference between their inlets."""
    differences = (read[f"{name}.hot_in"] - read[f"{name}.cold_in"] for name in balances.case.exchangers)
    shares = [x / _running(x) for x in differences if _running(x) > _CLEAR_CHANGE]
    if not shares:
        return np.zeros(len(read[balances.supplies[0]]), bool)
    share = np.nanquantile(shares, 0.75, axis=0, method="higher") if len(shares) > 1 else shares[0]
    return binary_propagation(share < _COLD, mask=share < _WARMING)


def _idle(read: _Readings, name: str, has_bypass: bool) -> Flags:
    """Rows in which an exchanger transfers next to nothing, though no bypass of the case explains that."""
    changes = read[f"{name}.cold_out"] - read[f"{name}.cold_in"], read[f"{name}.hot_in"] - read[f"{name}.hot_out"]
    unchanged, fallen = np.zeros(len(changes[0]), bool), []
    for change in changes:
        if (usual := _running(change)) > _NO_CHANGE:
            least = min(max(_IDLE * usual, _NO_CHANGE), usual / 2)
            unchanged |= (np.abs(change) < least) & (usual > _CLEAR_CHANGE)
            fallen.append(change < least)
    # An outlet beyond its own inlet may be a failed thermometer, unless the other side agrees.
    idle = unchanged | (np.all(fallen, axis=0) if len(fallen) > 1 else False)
    return idle & (read[f"{name}.bypass"] < _OPEN_BYPASS) if has_bypass else idle


def _never_works(read: _Readings, name: str) -> bool:
    changes = [np.abs(read[f"{name}.{side}_out"] - read[f"{name}.{side}_in"]) for side in ("hot", "cold")]
    apart = _running(read[f"{name}.hot_in"] - read[f"{name}.cold_in"])
    return all(np.nanquantile(change, _RUNNING) < min(_NO_CHANGE, _IDLE * apart) for change in changes) and apart > 0


def _events(history: History, kind: EventKind, unit: str | None, rows: Flags) -> list[Event]:
    """Runs of flagged rows. A gap that is shorter than the runs on both sides of it does not part them."""
    runs: list[list[int]] = []
    for (run,) in find_objects(label(rows)[0]):
        if runs and run.start - runs[-1][1] <= min(
            run.stop - run.start, runs[-1][1] - runs[-1][0], _SHORTEST_EVENT * 2
        ):
            runs[-1][1] = run.stop
        else:
            runs.append([run.start, run.stop])
    for start, stop in runs:
        rows[start:stop] = True
    return [Event(kind, unit, start, stop - 1) for start, stop in runs if stop - start >= _SHORTEST_EVENT]


def _leave_out_crossed(history: History, read: _Readings, name: str) -> None:
    """Rows in which an exchanger's outlet does not lie between its two inlets."""
    hot, cold = read[f"{name}.hot_in"], read[f"{name}.cold_in"]
    reverse = hot < cold  # heat then flows the other way, which is possible
    crossed = np.zeros(len(history), bool)
    for outlet in (f"{name}.hot_out", f"{name}.cold_out"):
        slack = _DEVIATIONS * np.hypot(read.error(outlet), max(read.error(f"{name}.{x}_in") for x in ("hot", "cold")))
        crossed |= read[outlet] > np.where(reverse, cold, hot) + slack
        crossed |= read[outlet] < np.where(reverse, hot, cold) - slack
    if crossed.sum() > len(history.usable) / 2:
        history.notes.append(
            f"In most rows an outlet of {name} does not lie between its inlets. That is impossible, so one of its "
            "sensors is wrong or two are swapped. The rows were kept for the test of the sensors."
        )
    else:
        history.leave_out(f"impossible temperatures at {name}", crossed)
