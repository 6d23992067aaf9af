"""A case's streams as segments. Its network counts only where it decides how a stream starts, ends or changes."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from hensoc.case.schema import Case
from hensoc.errors import listing
from hensoc.flowsheet.periods import simulated_periods, solution_at
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.topology import Passage, Topology, build_topology
from hensoc.targeting.profiles import Profile, leg_profile, stream_profile
from hensoc.targeting.segments import Segments


@dataclass(frozen=True)
class CaseSegments:
    """A desalter or flash divides its stream into legs, which count as streams. `zones` has the zone of each leg."""

    periods: dict[str, Segments] = field(default_factory=dict)
    legs: dict[str, list[str]] = field(default_factory=dict)
    zones: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


def case_segments(case: Case) -> CaseSegments:
    topology, found = build_topology(case), CaseSegments()
    free = [name for name, stream in case.streams.items() if stream.target is None and stream.removes is None]
    mixed = [name for name, stream in case.streams.items() if stream.sources]
    inline = [unit for units in topology.inline_on.values() for unit in units]
    _check(case, topology, free)
    for name, stream in case.streams.items():
        found.legs[name] = _leg_names(topology, name)
        found.zones.update(dict.fromkeys(found.legs[name], stream.zone) if stream.zone else {})
    flowsheet = Flowsheet(case) if free or mixed or inline else None
    simulated = simulated_periods(case, flowsheet) if flowsheet else {}
    for period in case.all_periods:
        values = simulated.get(period, {})
        solution = solution_at(flowsheet, values) if flowsheet and (mixed or inline) else None
        outlets, profiles = {name: values[f"{name}.outlet"] for name in free}, list[Profile]()
        for name in case.streams:
            if solution and (name in mixed or topology.inline_on[name]):
                profiles += legs_of(solution, name, to_target=True)
            else:
                profiles.append(stream_profile(case, name, period, outlets))
        found.periods[period] = Segments.of(segment for profile in profiles for segment in profile.segments())
        if not len(found.periods[period]):
            raise case.error(("periods", period) if case.periods else ("streams",), "no stream has any heat load.")
    if free:
        found.notes.append(f"Without a target, {listing(free)} end where the present network leaves them.")
    if mixed:
        found.notes.append(f"The present network sets the supply temperature of {listing(mixed)}.")
    if inline:
        found.notes.append(f"The targets keep {listing(inline)} at the temperatures that the present network gives.")
    return found


def _check(case: Case, topology: Topology, free: list[str]) -> None:
    for name in free:
        if not case.streams[name].path:
            raise case.error(("streams", name), "give it a target, since it passes no unit that would tell its outlet.")
    refuse_drums_in_branches(case, topology, "targeting")


def refuse_drums_in_branches(case: Case, topology: Topology, analysis: str) -> None:
    for name, stream in case.streams.items():
        for unit in topology.inline_on[name]:
            if unit not in stream.path:
                message = f"{analysis} cannot represent {unit} in a branch. Write that branch as a stream of its own."
                raise case.error(("streams", name, "path"), message)


def _leg_names(topology: Topology, stream: str) -> list[str]:
    return [stream, *(f"{stream} after {unit}" for unit in topology.inline_on[stream])]


def legs_of(solution: Solution, name: str, *, to_target: bool) -> Iterator[Profile]:
    """Each leg is hot or cold as it runs. With `to_target` the last goes to the stream's target, if it has one."""
    network = solution.network
    whole, stream = network.topology.streams[name], network.case.streams[name]
    stops = [network.places[unit].passage for unit in network.topology.inline_on[name]]
    starts, ends = [whole.inlet, *(stop.outlet for stop in stops)], [*(stop.inlet for stop in stops), whole.outlet]
    h = None if stream.h is None else float(solution[f"{name}.h"][0])
    for leg, start, end in zip(_leg_names(network.topology, name), starts, ends, strict=True):
        inlet, outlet = (solution.inlet(Passage(name, port, port)) for port in (start, end))
        last = to_target and end == whole.outlet
        goal = network.feeds[name].goal(solution.state) if last and f"{name}.target" in solution else outlet.enthalpy
        yield leg_profile(leg, inlet, goal, h, stream.dt_contribution, stream.soft and last)
