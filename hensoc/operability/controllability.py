"""What a network's layout alone says about its control. No size, flow or temperature enters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from hensoc.case.schema import Case
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import enthalpy, flow
from hensoc.flowsheet.stream import Stream
from hensoc.flowsheet.topology import Topology, build_topology, handle_of
from hensoc.numerics.arrays import Floats
from hensoc.operability.balances import LinearBalances
from hensoc.operability.pairing import (
    DEFAULT_PREFERENCE,
    Criterion,
    Influences,
    Pairing,
    best_pairing,
    independent_rows,
    rank,
)

MAX_UNITS = 150


@dataclass(frozen=True)
class Controllability:
    """A network's structural measures.

    `degrees_of_freedom` are those left for the cost once the targets are held (Glemmestad 1997); each
    target that cannot be held counts minus one.
    `unheld` lists streams whose targets cannot be held along with the others: with any, the network is
    structurally singular, `pairing` covers the other targets, and `remedies` lists the exchangers where
    a new bypass would hold one more. `holders_clash` if the holders that the case itself gives its targets,
    by default or with held_by, are a singular set.
    """

    handles: int
    targets: int
    degrees_of_freedom: int
    heat_loops: tuple[tuple[str, ...], ...]
    subnetworks: tuple[tuple[str, ...], ...]
    unheld: tuple[str, ...]
    remedies: tuple[str, ...]
    holders_clash: bool
    influences: Influences
    pairing: Pairing

    @property
    def singular(self) -> bool:
        return bool(self.unheld)

    def score(self, preference: Sequence[Criterion] = DEFAULT_PREFERENCE) -> tuple[float, ...]:
        """A key that sorts the more controllable network first.

        The least possible sum of relative orders is the number of targets, so only the excess counts.
        """
        scores = zip(preference, self.pairing.score(preference), strict=True)
        direct = len(self.pairing.handles)
        measures = [score - direct * (criterion == "relative-order") for criterion, score in scores]
        return (len(self.unheld), *measures, -len(self.subnetworks))


def controllability(case: Case, preference: Sequence[Criterion] = DEFAULT_PREFERENCE) -> Controllability:
    """Degrees of freedom, heat loops, subnetworks, singularity and the best pairing of a case's network."""
    topology, count = build_topology(case), len(case.exchangers) + len(case.utility_units)
    if not count:
        raise case.error((), "this case has streams but no network. Make one with: hensoc synthesize")
    if count > MAX_UNITS:
        message = f"there are {count} exchangers, heaters and coolers, and the limit is {MAX_UNITS}."
        raise case.error((), message)
    generic = _GenericModel(case)
    balances = generic.balances
    every = _influences(case, generic)
    # A target with a holder of its own keeps it, so the blame falls on one without.
    by_claim = sorted(range(len(every.targets)), key=lambda row: every.targets[row] not in topology.holders)
    held = sorted(independent_rows(every.gains, by_claim))
    holdable = Influences(
        tuple(every.targets[row] for row in held),
        every.handles,
        every.orders[held],
        every.opposing[held],
        every.gains[held],
    )
    unheld = tuple(stream for stream in every.targets if stream not in holdable.targets)
    loops, subnetworks = _loops_and_subnetworks(topology)
    own = {row: topology.holders[every.targets[row]] for row in held if every.targets[row] in topology.holders}
    own_columns = [every.handles.index(handle_of(case, unit)) for unit in own.values()]
    return Controllability(
        handles=len(generic.acts_on) - sum(bool(split.movable) for split in case.splits.values()),
        targets=len(every.targets),
        degrees_of_freedom=rank(np.vstack([every.gains, generic.priced_rows() @ generic.moves])) - len(every.targets),
        heat_loops=loops,
        subnetworks=subnetworks,
        unheld=unheld,
        remedies=_remedies(balances, generic, every, unheld) if unheld else (),
        holders_clash=rank(every.gains[list(own)][:, own_columns]) < len(own),
        influences=every,
        pairing=best_pairing(holdable, preference),
    )


def with_all_bypasses(case: Case) -> Case:
    """The case with a bypass on every exchanger, as when layouts are compared before any valve is placed."""
    exchangers = {
        name: unit.model_copy(update={"bypass": unit.bypass or "hot"}) for name, unit in case.exchangers.items()
    }
    return case.model_copy(update={"exchangers": exchangers})


def _with_arbitrary_flows(case: Case, random: np.random.Generator) -> Case:
    """The same layout, with constant capacity rates between 1 and 2 kW/K and flow in every branch."""
    splits, streams = {}, dict(case.streams)
    for name, split in case.splits.items():
        weights = random.uniform(1, 2, len(split.branches))
        splits[name] = split.model_copy(
            update={"fractions": dict(zip(split.branches, weights / weights.sum(), strict=True))}
        )
    for name, stream in case.streams.items():
        size = {"from": stream.sources} if stream.sources else {"supply": 0.0, "mcp": random.uniform(1, 2)}
        if stream.isothermal:
            size = {"supply": 0.0, "target": 0.0, "duty": 1.0}
        streams[name] = Stream.model_validate({"kind": stream.side, "path": stream.path, "h": stream.h} | size)
    return case.model_copy(update={"streams": streams, "splits": splits})


class _GenericModel:
    """The network with arbitrary flows and sizes, whose ranks are those of almost any real ones.

    A bypass sets its exchanger's duty. An exchanger without one follows its inlet temperatures and its flows.
    """

    def __init__(self, case: Case) -> None:
        random = np.random.default_rng(0)
        self._case, self.balances = case, LinearBalances(Flowsheet(_with_arbitrary_flows(case, random), sized=False))
        balances, topology, column = self.balances, self.balances.topology, self.balances.column
        ports, ways = range(len(topology.ports)), topology.streams

        def read(solution: Solution) -> list[Floats]:
            state = solution.state
            gains = {name: state[enthalpy(way.outlet)] * state[flow(way.outlet)] for name, way in ways.items()}
            for name in (name for name, stream in case.streams.items() if stream.removes is not None):
                gains[name] = gains[name] - state[enthalpy(ways[name].inlet)] * state[flow(ways[name].inlet)]
            return [*map(solution.temperature, ports), *gains.values()]

        duties = [f"{unit}.duty" for unit in balances.units]
        slopes = balances.flowsheet.linearise(dict.fromkeys(duties, 0.0), dict.fromkeys(duties, 1.0), read)[1]
        self._responses = slopes[: len(ports)]
        self.heat_gains = dict(zip(ways, slopes[len(ports) :], strict=True))
        """The heat that each stream gains from a kW in each unit."""
        flows = balances.flowsheet.flows_at({})
        rates = [
            np.inf if case.streams[topology.ports[port].stream].isothermal else flows[flow(port)][0] for port in ports
        ]

        equations = np.eye(len(column))
        passive = [name for name, exchanger in case.exchangers.items() if not exchanger.bypass]
        for name in passive:
            hot, cold = topology.exchangers[name]["hot"].inlet, topology.exchangers[name]["cold"].inlet
            conductance = random.uniform(0.4, 0.8) * min(rates[hot], rates[cold], 2.0)
            equations[column[name]] -= conductance * (self._responses[hot] - self._responses[cold])
        self.duties = np.linalg.inv(equations)
        """How all duties respond to a push on each unit."""

        self.acts_on = {handle_of(case, unit): [unit] for unit in balances.units if unit not in passive}
        """The units on which each handle acts at once."""
        pushes = [np.eye(len(column))[column[units[0]]] for units in self.acts_on.values()]
        for name, split in case.splits.items():
            for branch, push in self._split_pushes(name, split.movable, passive, random).items():
                self.acts_on[f"{name}.{branch}"] = [balances.units[index] for index in np.flatnonzero(push)]
                pushes.append(push)
        self.moves = self.duties @ np.array(pushes).reshape(-1, len(column)).T
        """How all duties respond to each handle."""

    def _split_pushes(
        self, split: str, movable: list[str], passive: list[str], random: np.random.Generator
    ) -> dict[str, Floats]:
        """Opening a branch takes flow from the others, so the pushes of all branches add up to nothing."""
        balances = self.balances
        gains = np.zeros((len(movable), len(balances.units)))
        for unit, passage in balances.passages:
            branch = dict(balances.topology.ports[passage.inlet].branches).get(split)
            if unit in passive and branch in movable:
                gains[movable.index(branch), balances.column[unit]] = random.uniform(1, 2)
        return {branch: gain - gains.mean(axis=0) for branch, gain in zip(movable, gains, strict=True)}

    def priced_rows(self) -> Floats:
        """What the objective can depend on: utility duties, and for another objective the free outlets too."""
        balances = self.balances
        case, identity = self._case, np.eye(len(balances.units))
        rows = [identity[balances.column[unit]] for unit in case.utility_units]
        if case.objective != "cost":
            rows += [self.heat_gains[name] for name, stream in case.streams.items() if not stream.has_target]
            rows += [identity[index] for unit, index in balances.column.items() if case.objective == f"{unit}.duty"]
            if (port := balances.flowsheet.ports.get(case.objective)) is not None:
                rows.append(self._responses[port])
        return np.array(rows).reshape(-1, len(balances.units))


def _influences(case: Case, generic: _GenericModel) -> Influences:
    """Relative orders count the units on a path, the handle's own included.

    A handle has parallel opposing effects on a target if a path between them passes an exchanger whose
    two outlets both lead on to the target, or if it is a split and two of its branches do.
    """
    balances, topology = generic.balances, generic.balances.topology
    targets = tuple(name for name, stream in case.streams.items() if stream.has_target)
    steps = _units_between_ports(balances)
    outlets: dict[str, list[int]] = {unit: [] for unit in balances.units}
    for unit, passage in balances.passages:
        outlets[unit].append(passage.outlet)
    shape = (len(targets), len(generic.acts_on))
    orders, opposing = np.full(shape, np.inf), np.zeros(shape, dtype=bool)
    for row, stream in enumerate(targets):
        remaining = steps[:, topology.streams[stream].outlet]
        forks = [unit for unit in case.exchangers if np.isfinite(remaining[outlets[unit]]).all()]
        fork_ports = [port for unit in forks for port in outlets[unit]]
        for index, (handle, units) in enumerate(generic.acts_on.items()):
            ports = [port for unit in units for port in outlets[unit]]
            orders[row, index] = 1 + remaining[ports].min(initial=np.inf)
            split = handle.rpartition(".")[0]
            branches = {
                dict(topology.ports[passage.inlet].branches).get(split)
                for unit, passage in balances.passages
                if unit in units and np.isfinite(remaining[outlets[unit]]).any()
            }
            opposing[row, index] = len(branches - {None}) > 1 or np.isfinite(steps[np.ix_(ports, fork_ports)]).any()
    gains = (
        np.array([generic.heat_gains[stream] for stream in targets]).reshape(-1, len(balances.units)) @ generic.moves
    )
    return Influences(targets, tuple(generic.acts_on), orders, opposing, gains)


def _remedies(
    balances: LinearBalances, generic: _GenericModel, every: Influences, unheld: Sequence[str]
) -> tuple[str, ...]:
    """The exchangers where a bypass would raise the rank; only those on an unheld stream, if any is."""
    effects = np.array([generic.heat_gains[stream] for stream in every.targets]) @ generic.duties
    helpful = [
        name
        for name, exchanger in balances.case.exchangers.items()
        if not exchanger.bypass
        and rank(np.column_stack([every.gains, effects[:, balances.column[name]]])) > rank(every.gains)
    ]
    direct = [name for name in helpful if any(name in balances.topology.units_on[stream] for stream in unheld)]
    return tuple(direct or helpful)


def _units_between_ports(balances: LinearBalances) -> Floats:
    """The fewest units on a downstream path from each port to each other; infinite without a path."""
    case, topology = balances.case, balances.topology
    links = np.full((len(topology.ports),) * 2, np.inf)
    for split, branches in topology.branches.items():
        links[topology.splits[split].inlet, [branch.inlet for branch in branches.values()]] = 0
        links[[branch.outlet for branch in branches.values()], topology.splits[split].outlet] = 0
    for name, stream in case.streams.items():
        links[[topology.streams[source].outlet for source in stream.sources], topology.streams[name].inlet] = 0
        for passage in (balances.flowsheet.places[unit].passage for unit in topology.inline_on[name]):
            links[passage.inlet, passage.outlet] = 0
    for _, passage in balances.passages:
        links[passage.inlet, passage.outlet] = 1
    for sides in topology.exchangers.values():
        for this, other in ((sides["hot"], sides["cold"]), (sides["cold"], sides["hot"])):
            # A stream that boils or condenses stays at one temperature, so it passes nothing on.
            if not case.streams[this.stream].isothermal:
                links[this.inlet, other.outlet] = 1
    return np.asarray(shortest_path(csgraph_from_dense(links, null_value=np.inf)))


def _loops_and_subnetworks(topology: Topology) -> tuple[tuple[tuple[str, ...], ...], tuple[tuple[str, ...], ...]]:
    """An independent set of heat loops, as exchangers, and the groups of streams that exchangers join."""
    root = {stream: stream for stream in topology.streams}
    path_from_root: dict[str, set[str]] = {stream: set() for stream in topology.streams}
    loops = []
    for name, sides in topology.exchangers.items():
        hot, cold = sides["hot"].stream, sides["cold"].stream
        across = path_from_root[hot] ^ path_from_root[cold] ^ {name}
        if root[hot] == root[cold]:
            loops.append(tuple(unit for unit in topology.exchangers if unit in across))
            continue
        for stream in [stream for stream in root if root[stream] == root[cold]]:
            root[stream] = root[hot]
            path_from_root[stream] ^= across
    groups = (tuple(stream for stream in root if root[stream] == top) for top in dict.fromkeys(root.values()))
    return tuple(loops), tuple(groups)
