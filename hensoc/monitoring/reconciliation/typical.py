"""Single states of a network: the first one to start from, and the typical one of a history."""

from collections.abc import Mapping

import numpy as np

from hensoc import units
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations, jacobian, solve
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Series
from hensoc.numerics.arrays import Floats

_ASSUMED_ERROR = 1e-3  # as a share of the value
_CANDIDATE_STARTS = 200


def first_solution(balances: SolvedBalances, seen: Observations) -> Floats:
    """One row's solution. The case's values may be far off, so flows are fitted to their meters, then temperatures."""
    start = balances.start
    if isinstance(balances, NetworkBalances):
        heat = [
            i
            for i, name in enumerate(seen.variables)
            if balances.flowsheet.variables[name].unit in (units.TEMPERATURE, units.POWER) or name == "cost"
        ]
        start = solve(balances, seen.without(heat), start, balances.is_flow)[0][0]
        start = solve(balances, seen, start, ~balances.is_flow)[0][0]
    return solve(balances, seen, start)[0][0]


def assumptions(balances: SolvedBalances, seen: Observations, parameters: Floats) -> dict[str, float]:
    """As few of the case's own values as settle what the readings leave open."""
    if not isinstance(balances, NetworkBalances):
        return {}
    offered = _assumable(balances)
    blind = Linearised(balances, seen, parameters[None]).blind[0]
    taken = {}
    for name, slope in zip(offered, jacobian(balances, parameters[None], list(offered))[0], strict=True):
        along = slope @ blind
        if (length := np.linalg.norm(along)) > 1e-4 * np.linalg.norm(slope):
            taken[name] = offered[name]
            blind = blind - np.outer(blind @ along, along) / length**2
    return taken


def _assumable(balances: NetworkBalances) -> dict[str, float]:
    """The case's values, the most trustworthy first: what it calls constant, targets, disturbances, then handles."""
    case, topology, nominal = balances.case, balances.topology, balances.nominal
    streams = sorted(balances.flows, key=lambda name: -len(topology.units_on[name]))
    flows = [balances.flows[name] for name in streams if nominal[balances.flows[name]] > 0]
    fixed = [f"{name}.{b}" for name, split in case.splits.items() for b in split.branches if b not in split.movable]
    inputs = [*fixed, *flows, *balances.supplies, *balances.drops]
    varying = {*case.disturbances, *(name for period in case.periods.values() for name in period.set)}
    held = {*balances.duties, *(f"{unit}.bypass" for unit in topology.holders.values())}
    handles = [name for name, variable in balances.variables.items() if variable.role == "handle" and name not in held]
    return (
        {name: nominal[name] for name in inputs if name not in varying}
        | {f"{name}.outlet": stream.target for name, stream in case.streams.items() if stream.target is not None}
        | {f"{name}.excess": 0.0 for name, stream in case.streams.items() if stream.removes is not None}
        | {name: nominal[name] for name in (*inputs, *handles)}
    )


def with_assumptions(seen: Observations, assumed: Mapping[str, float | Floats]) -> Observations:
    """The assumed values as further readings. Nothing competes with them, so their weight hardly matters."""
    columns = [np.broadcast_to(value, len(seen.values)) for value in assumed.values()]
    errors = [_ASSUMED_ERROR * max(abs(column.mean()), 1) for column in columns]
    return Observations(
        [*seen.variables, *assumed], np.column_stack([seen.values, *columns]), np.r_[seen.errors, errors]
    )


def typical_state(balances: SolvedBalances, parameters: Floats, series: Series) -> Floats:
    """The state with each input and each UA at its median. For a site, the mean."""
    if not isinstance(balances, NetworkBalances):
        return parameters.mean(axis=0)
    sized = {
        name.removesuffix(".ua") + ".duty": name.removesuffix(".ua") + ".effective_ua"
        for name in balances.sizes
        if np.isfinite(series.values[name]).mean() > 0.25
    }
    names = [sized.get(name, name) for name in balances.parameters]
    columns = series.values | dict(zip(balances.constants, parameters[:, ~balances.varying].T, strict=True))
    medians = np.array([[np.nanmedian(columns[name]) for name in names]])
    wanted = Observations(names, medians, 0.01 * np.maximum(np.abs(np.nan_to_num(medians[0])), 1))
    # A real row is the start, since the median of the parameters may cross the temperatures of a tight exchanger.
    starts = parameters[:: max(1, len(parameters) // _CANDIDATE_STARTS)]
    distances = (((balances.state(starts, names) - medians) / wanted.errors)[:, np.isfinite(medians[0])] ** 2).sum(
        axis=1
    )
    return solve(balances, wanted, starts[np.nan_to_num(distances, nan=np.inf).argmin()])[0][0]
