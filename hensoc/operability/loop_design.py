"""From active-constraint regions and directional effects to the loops that a control system needs."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from hensoc.errors import listing
from hensoc.operability.directions import (
    Gains,
    Protection,
    cheapest_split_ranges,
    pair_free_handles,
    protections,
    reachable_bounds,
)
from hensoc.operability.operation import Operation, Operator
from hensoc.operability.pairing import Influences
from hensoc.operability.regions import Region
from hensoc.operability.split_range import ActiveSet, Saturation, SplitRanges, best_split_ranges, spare_handles
from hensoc.operability.stability_check import StabilityCheck, Verdict, carries_on
from hensoc.operability.structure import ControlStructure, Loop, Override, Takeover

Method = Literal["integer programme", "directional effects"]
Orders = Mapping[str, Mapping[str, float]]

# How many regions are tried one by one when no structure serves them all.
_MOST_REGIONS_TRIED = 32
_MOST_VARIANTS = 5


@dataclass(frozen=True)
class LoopDesign:
    """The recommended structure, and what the two approaches gave.

    `optimal` solves P1 and P2 for all regions; if nothing does, `why_none` says why. The recommended
    `structure` differs from it where other pairs settle better; `verdict` tells where it does settle.
    `protections` are the directional effects at the reference point, for the pairing `primaries`.
    """

    structure: ControlStructure
    method: Method
    verdict: Verdict
    optimal: SplitRanges | None
    relative_order_sum: int | None
    why_none: str
    primaries: dict[str, str]
    protections: tuple[Protection, ...]


def design_loops(
    operator: Operator,
    reference: Operation,
    values: Mapping[str, float],
    regions: Sequence[Region],
    influences: Influences,
) -> LoopDesign:
    """The structure that is optimal over the largest part of the range. `values` are those at `reference`."""
    gains = Gains(operator, reference)
    orders = {
        stream: dict(zip(influences.handles, influences.orders[influences.targets.index(stream)].tolist(), strict=True))
        for stream in gains.streams
    }
    bounds = reachable_bounds(reference, gains)
    home = frozenset([*gains.resting, *gains.limits])
    # A loop can rest right at a bound, as in a network sized with no margin. That needs no takeover.
    touching = (reference.active or home).intersection(*(region.active for region in regions)) - home
    relevant = {*bounds, *gains.limits} - touching
    actives = [frozenset(region.active & relevant) for region in regions]
    pairs = pair_free_handles(gains, orders)
    options = protections(gains, pairs, bounds, influences)
    directional = cheapest_split_ranges(gains, pairs, options, frozenset().union(*actives))

    # The reference point's own region goes first: it decides the ties, and is never given up.
    order = sorted(range(len(actives)), key=lambda index: actives[index] != home)
    numbered = {index + 1: actives[index] for index in order}
    programmed, why_none = _by_programme(operator, gains, orders, numbered)
    optimal = None if why_none else programmed

    def merit(verdict: Verdict) -> tuple[float, int, float, int]:
        served, indirect = ([regions[index].share for index in part] for part in (verdict.served, verdict.indirect))
        return round(sum(served), 9), len(served), -round(sum(indirect), 9), -len(indirect)

    stability = StabilityCheck(operator, gains, regions, actives)
    verdicts = list(_variants(programmed, stability, gains, orders, list(numbered.values())))
    verdicts.append(stability.verdict(directional) or Verdict(directional, _own_directions(gains, directional), {}, ()))
    best = max(verdicts, key=merit)
    method: Method = "directional effects" if best.ranges is directional else "integer programme"
    proven = home.union(*(actives[index] for index in best.served))
    best = replace(best, ranges=_without_untried_links(best.ranges, proven, options))
    return LoopDesign(
        _structure(operator, reference, values, best),
        method,
        best,
        optimal,
        None if optimal is None else int(sum(orders[stream][handle] for stream, handle in optimal.primaries.items())),
        why_none,
        directional.primaries,
        options,
    )


def _without_untried_links(ranges: SplitRanges, proven: ActiveSet, options: Sequence[Protection]) -> SplitRanges:
    """Keep a takeover only if it works in a region where the loops settle, or by its directional effect."""
    helpful = {(option.primary, option.secondary) for option in options}
    kept = {
        first: second for first, second in ranges.secondaries.items() if first in proven or (first, second) in helpful
    }
    return SplitRanges(ranges.primaries, kept, ranges.parked | set(ranges.secondaries.values()) - set(kept.values()))


def _own_directions(gains: Gains, ranges: SplitRanges) -> dict[str, int]:
    return {stream: gains.direction(stream, handle) for stream, handle in ranges.primaries.items()}


def _variants(
    ranges: SplitRanges | None, stability: StabilityCheck, gains: Gains, orders: Orders, actives: Sequence[ActiveSet]
) -> Iterator[Verdict]:
    """The programme's structure, then others for the same regions that avoid the pairs found doubtful so far."""
    avoid: set[tuple[str, str]] = set()
    for _ in range(_MOST_VARIANTS):
        if ranges is None or (verdict := stability.verdict(ranges)) is None:
            return
        yield verdict
        doubtful = {pair for pairs in (verdict.indirect | verdict.faulty).values() for pair in pairs}
        if doubtful <= avoid:
            return
        avoid |= doubtful
        ranges = best_split_ranges(list(filter(ranges.serves, actives)), gains.handles, orders, avoid)


def _by_programme(
    operator: Operator, gains: Gains, orders: Orders, regions: Mapping[int, ActiveSet]
) -> tuple[SplitRanges | None, str]:
    """P2 for all regions. Failing that, P2 for as many as go together, and the reason why the first other does not."""

    def best(numbers: Sequence[int]) -> SplitRanges | None:
        return best_split_ranges([regions[number] for number in numbers], gains.handles, orders)

    faults = {number: _not_a_vertex(operator, gains, number, active) for number, active in regions.items()}
    why_none = next(filter(None, faults.values()), "" if regions else "no point of the range is feasible")
    candidates = [number for number in regions if not faults[number]]
    if candidates and (whole := best(candidates)) is not None:
        return whole, why_none
    kept: list[int] = []
    found = None
    solves = 0
    for number in candidates:
        if found is not None and found.serves(regions[number]):
            kept.append(number)
        elif (solves := solves + 1) > _MOST_REGIONS_TRIED:
            continue
        elif (wider := best([*kept, number])) is not None:
            kept, found = [*kept, number], wider
        elif not why_none:
            why_none = _clash(number, kept, regions, found)
    if not why_none:
        why_none = f"no choice of one secondary for each primary serves all {len(regions):,} regions"
    return found, why_none


def _not_a_vertex(operator: Operator, gains: Gains, number: int, active: ActiveSet) -> str:
    spare = spare_handles(active, gains.handles, len(gains.streams))
    if len(dict(active)) < len(active):
        return f"in region {number} a unit has no driving force left, so its handle does nothing"
    if spare < 0 and operator.search and operator.description.splits:
        return (
            f"in region {number} the optimum moves the splits to keep more handles saturated than the others can; "
            "that takes the CVs of hensoc design"
        )
    if spare:
        return f"region {number} has {'more' if spare > 0 else 'fewer'} unsaturated handles than there are loops"
    return ""


def _clash(number: int, kept: Sequence[int], regions: Mapping[int, ActiveSet], found: SplitRanges | None) -> str:
    if found is None:
        return f"in region {number} some target has no downstream path from an unsaturated handle"
    nearest = min(kept, key=lambda other: len(regions[other] ^ regions[number]))
    saturating, freed = (
        listing(name for name, _ in sorted(first - second))
        for first, second in ((regions[number], regions[nearest]), (regions[nearest], regions[number]))
    )
    return (
        f"from region {nearest} to region {number}, {freed} must take over from {saturating}. No pairs do that and "
        f"also serve region{'s' * (len(kept) > 1)} {listing(map(str, sorted(kept)))}, "
        "since a primary has one secondary for each bound and a secondary has none"
    )


def _structure(
    operator: Operator, reference: Operation, values: Mapping[str, float], verdict: Verdict
) -> ControlStructure:
    model, case, ranges, loops = reference.linearisation, operator.case, verdict.ranges, []
    for stream, handle in ranges.primaries.items():
        links = {bound: second for (name, bound), second in ranges.secondaries.items() if name == handle}
        direction = verdict.directions[stream]
        variable, setpoint = f"{stream}.outlet", values[f"{stream}.target"]
        if case.streams[stream].ends_latent:
            variable, setpoint = f"{stream}.remaining", 0.0
            direction *= 1 if case.streams[stream].side == "hot" else -1
        takeovers = tuple(
            Takeover(second, bound, rest, direction * carries_on(bound, rest))
            for bound, (second, rest) in links.items()
        )
        loops.append(Loop(stream, variable, setpoint, handle, direction, takeovers))
    overrides = tuple(
        Override(name, bound, getattr(operator.simulator.limits[name], bound), second, rest, -carries_on(bound, rest))
        for (name, bound), (second, rest) in ranges.secondaries.items()
        if name not in operator.handles
    )

    def position(saturation: Saturation) -> float:
        return model.bounds(saturation[0])[saturation[1] == "max"]

    moved = {*ranges.primaries.values(), *(second for second, _ in ranges.secondaries.values())}
    handles = [name for name, variable in operator.description.variables.items() if variable.role == "handle"]
    parked = {name: values[name] for name in handles} | {rest[0]: position(rest) for rest in ranges.parked}
    targets = [name for name, stream in case.streams.items() if stream.has_target]
    return ControlStructure(
        tuple(loops),
        overrides,
        {name: model.bounds(name) for name in handles if name in moved},
        {name: value for name, value in parked.items() if name not in moved},
        tuple(stream for stream in targets if stream not in ranges.primaries),
    )
