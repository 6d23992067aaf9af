"""From a case to a synthesis problem, with every gap in the data filled and noted."""

from typing import Any

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.schema import Case
from hensoc.case.synthesis_table import SynthesisTable
from hensoc.errors import listing, suggest
from hensoc.flowsheet.substances import medium_of
from hensoc.flowsheet.topology import build_topology
from hensoc.synthesis.problem import Curve, Pair, Rules, SynthesisProblem
from hensoc.targeting import assumptions
from hensoc.targeting.problem import problem_of_case
from hensoc.targeting.profiles import stream_profile
from hensoc.targeting.utilities import levels_of

MAX_STREAMS, MAX_UTILITIES, MAX_PERIODS = 120, 20, 12
# A stream that stands still in a period keeps this share of its load, so that its duties have some room.
_TRICKLE = 1e-7
_OF_THE_NETWORK = ("exchangers", "splits", "heaters", "coolers", "limits", "measurements", "dynamics", "simulator")


def streams_only(case: Case) -> tuple[Case, list[str]]:
    """The case without any network and with all that costing needs, and notes on what was assumed or left out."""
    for table, most in (("streams", MAX_STREAMS), ("utilities", MAX_UTILITIES), ("periods", MAX_PERIODS)):
        if (count := len(getattr(case, table))) > most:
            raise case.error((table,), f"there are {count:,}, and the limit for synthesis is {most}.")
    if not case.streams:
        raise case.error(("streams",), "synthesis needs streams, and this case has only a simulator.")
    for name, units in build_topology(case).inline_on.items():
        for unit in units:
            advice = (
                f"Write {name} as two streams: one that ends where it must enter {unit}, and one that starts after it."
            )
            raise case.error(("streams", name, "path"), f"synthesis cannot place {unit}. {advice}")
    for name, stream in case.streams.items():
        if stream.sources:
            advice = "Give it the supply temperature and the flow of the mixture."
            raise case.error(("streams", name, "from"), f"synthesis cannot mix streams. {advice}")
        if stream.target is None and stream.removes is None:
            raise case.error(("streams", name), "synthesis needs a target for every stream. Give it one.")
        if name in case.utilities:
            raise case.error(("utilities", name), "a stream has this name too. Rename one.")
    completed, data = problem_of_case(case), case_data(case)
    notes = completed.notes + completed.assumed
    if any(stream.path for stream in case.streams.values()) or case.simulator:
        notes.append("The case's present network was left out, with its simulator, limits, sensors and objective.")
        _drop_network(data)
    elif case.limits:
        notes.append("Synthesis ignores [limits]. A stream's max_temperature and min_temperature do count.")
    if completed.zones:
        notes.append(
            "Synthesis ignores the zones, and may match any two streams. Forbid the pairs that are too far apart."
        )
    for table in data["streams"].values():
        table.setdefault("h", assumptions.STREAM_H)
    data["utilities"] = {name: utility.model_dump(exclude_none=True) for name, utility in completed.utilities.items()}
    data |= {"dtmin": completed.dtmin, "costs": completed.costs.model_dump()}
    return case_from_data(data, case.source, case.folder), notes


def _drop_network(data: dict[str, Any]) -> None:
    def of_streams(table: dict[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in table.items() if name.rpartition(".")[0] in data["streams"]}

    for key in (*_OF_THE_NETWORK, "maximize", "minimize"):
        data.pop(key, None)
    for stream in data["streams"].values():
        stream.pop("path", None)
        stream.pop("held_by", None)
    for period in data.get("periods", {}).values():
        period["set"] = of_streams(period.get("set", {}))
    data["disturbances"] = of_streams(data.get("disturbances", {}))


def pose(case: Case) -> SynthesisProblem:
    """The problem of a case from `streams_only`. Streams that never carry heat are left out."""
    assert case.costs is not None and case.dtmin is not None
    periods = case.all_periods
    profiles = {name: [stream_profile(case, name, period, {}) for period in periods] for name in case.streams}
    profiles = {name: each for name, each in profiles.items() if any(profile.duty > 0 for profile in each)}
    columns = []  # [stream, period, quantity]
    for name, each in profiles.items():
        if not all(profile.h for profile in each):
            raise case.error(("periods",), f"{name}.h must be above zero in every period.")
        trickle = _TRICKLE * max(profile.duty for profile in each)
        ends = [p.temperature[[0, -1 if p.duty > trickle else 0]] for p in each]
        columns.append([(*end, max(p.duty, trickle), p.h) for p, end in zip(each, ends, strict=True)])
    levels = levels_of(case.utilities, case.dtmin)
    columns += [[(level.supply, level.utility.target, 0.0, level.utility.h)] * len(periods) for level in levels]
    supply, target, load, h = np.array(columns, float).T.copy()
    names = (*profiles, *(level.name for level in levels))
    is_hot = (*(each[0].hot for each in profiles.values()), *(level.hot for level in levels))
    streams = [case.streams[name] for name in profiles]
    stated = (stream.min_temperature if stream.side == "hot" else stream.max_temperature for stream in streams)
    durations = np.array([period.duration for period in periods.values()])
    curves = {
        index: _curve(case, name, min(supply.min(), target.min()) if is_hot[index] else max(supply.max(), target.max()))
        for index, name in enumerate(profiles)
        if not medium_of(case, name).constant
    }
    return SynthesisProblem(
        names,
        len(profiles),
        is_hot,
        tuple(periods),
        durations / durations.sum(),
        supply,
        target,
        load,
        h,
        np.array([case.least_approach(stream) for stream in streams] + [level.contribution for level in levels]),
        {index: level.utility for index, level in enumerate(levels, len(streams))},
        case.costs,
        frozenset(index for index, stream in enumerate(streams) if stream.soft),
        {index: limit for index, limit in enumerate(stated) if limit is not None},
        _rules(case, names, is_hot, len(profiles)),
        curves,
    )


def _curve(case: Case, name: str, furthest: float) -> Curve:
    """The stream as far as any partner could take it: a branch may pass the target before it is mixed."""
    profiles = [stream_profile(case, name, period, {name: furthest}) for period in case.all_periods]
    corners = [slice(None) if profile.duty > 0 else slice(1) for profile in profiles]
    return Curve(
        [profile.heat[kept] for profile, kept in zip(profiles, corners, strict=True)],
        [profile.temperature[kept] for profile, kept in zip(profiles, corners, strict=True)],
        medium_of(case, name).zoned,
    )


def _rules(case: Case, names: tuple[str, ...], is_hot: tuple[bool, ...], streams: int) -> Rules:
    table = case.synthesis or SynthesisTable()

    def number(name: str, key: str) -> int | None:
        if name not in names and name not in case.streams:
            raise case.error(("synthesis", key), f"there is no stream or utility '{name}'. {suggest(name, names)}")
        if name not in names and key == "required":
            raise case.error(("synthesis", key), f"{name} has no heat load, so it can have no match.")
        return names.index(name) if name in names else None

    def pairs(key: str) -> frozenset[Pair]:
        found = set()
        for pair in getattr(table, key):
            one, other = (number(name, key) for name in pair)
            if one is None or other is None:
                continue
            if is_hot[one] == is_hot[other]:  # it may be a utility that is raised, which is there twice
                one, other = (len(names) - 1 - names[::-1].index(name) for name in pair)
            if is_hot[one] == is_hot[other] or min(one, other) >= streams:
                kind = "utilities" if min(one, other) >= streams else "hot" if is_hot[one] else "cold"
                raise case.error(("synthesis", key), f"{listing(pair)} are both {kind}, so they cannot be a match.")
            found.add((one, other) if is_hot[one] else (other, one))
        return frozenset(found)

    unsplit = {index for name in table.unsplit if (index := number(name, "unsplit")) is not None}
    return Rules(
        pairs("forbidden"),
        pairs("required"),
        frozenset(range(streams) if table.no_splits else unsplit),
        table.max_units,
        table.max_hot_utility,
        max(1, table.min_subnetworks - (len(case.streams) - streams)),
        table.overshoot(),
        table.overshoot(fired=True),
    )
