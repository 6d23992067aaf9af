"""The one steady-state solver: any network, at a batch of operating points."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hensoc.flowsheet.holders import Holder
from hensoc.flowsheet.impossible import impossible_points
from hensoc.flowsheet.inputs import as_columns, complete_inputs
from hensoc.flowsheet.loops import Block, Tear, order_steps
from hensoc.flowsheet.network import Network
from hensoc.flowsheet.sensitivity import Repeated, changes_from
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.state import Mode, State, enthalpy, entry, flow
from hensoc.numerics.arrays import Floats, flagged
from hensoc.numerics.memory import Memory

if TYPE_CHECKING:
    from hensoc.case.schema import Case

_CHUNK = 6000  # points at a time: this many keep a step's arrays in the processor's cache


class Flowsheet(Network):
    """Without `sized`, exchangers need no size, and only duties that are given can be solved for.

    `like` is a flowsheet of the same streams in another layout. Its media and its units' own flows are taken over,
    which lets a search try thousands of layouts with `balance_whole`.
    """

    def __init__(self, case: "Case", *, sized: bool = True, like: "Flowsheet | None" = None) -> None:
        if not any(stream.path for stream in case.streams.values()):
            raise case.error((), "the case has streams but no network. `hensoc synthesize` can design one.")
        super().__init__(case)
        self.media = (like or self).media  # a fluid that cannot be is refused here, not at the first solve
        self.holders = {stream: Holder(stream, self.places[unit]) for stream, unit in self.topology.holders.items()}
        self.duty_units = tuple(name for name, place in self.places.items() if place.unit.has_duty)
        self._splits = [
            [f"{name}.{branch}" for branch in branches] for name, branches in self.topology.branches.items()
        ]
        self._plans: dict[Mode, list[Block]] = {}
        if like:
            for name in self.places.keys() & like.places.keys():
                self.places[name].design.update(like.places[name].design)
            return
        own = self.flows_at({})
        for place in self.places.values():
            place.unit.note_own_flows(place, own)
        if sized:
            self._size_units()
            self._find_holder_directions()

    def solve(
        self,
        inputs: Mapping[str, ArrayLike],
        *,
        saturate: bool = True,
        wanted: Collection[str] | None = None,
        memory: Memory | None = None,
        rough: float | None = None,
    ) -> tuple[dict[str, Floats], dict[int, str]]:
        """All variables at each point, or the `wanted` ones, and why each failed point failed.

        A holder that is set stops holding. Without `saturate`, holders meet their targets whatever it takes, and their
        overruns are added. `memory` and `rough` are as in `Block.solve`.
        """
        (columns, size), mode = as_columns(inputs), self._mode(inputs, saturate)
        values: dict[str, Floats] = {}
        errors: dict[int, str] = {}
        for start in range(0, max(size, 1), _CHUNK):
            part = slice(start, start + _CHUNK)
            with np.errstate(all="ignore"):
                chunk = {name: column[part] for name, column in columns.items()}
                found, faults = self._solve_chunk(chunk, mode, wanted, memory and memory.at(part), rough)
            # One table for all results, because asking for memory takes longer than the arithmetic.
            values = values or dict(zip(found, np.empty((len(found), size)), strict=True))
            for name, array in found.items():
                values[name][part] = array
            errors |= {start + point: fault for point, fault in faults.items()}
        return values, errors

    def solve_nearby(
        self,
        inputs: Mapping[str, Floats],
        probes: Mapping[str, Floats],
        wanted: Collection[str],
        saturate: bool = True,
        memory: Memory | None = None,
    ) -> State:
        """The `wanted` variables, to first order, with the handles at `probes` that are very near `inputs`.

        Probes and results are [probe, point]. Where there is no steady state, the results are NaN.
        """
        given, errors = complete_inputs(inputs, self.variables, self._splits)
        self._follow_inputs(given, inputs)
        solution, shape = self._run(given, self._mode(inputs, saturate), memory), next(iter(probes.values())).shape
        solved, moves = solution.state, {name: probe - given[name] for name, probe in probes.items()}
        with np.errstate(all="ignore"):
            moved = Repeated(solved, shape[0], dict(moves))
            for feed in self.feeds.values():
                feed.carry(moved)
            flows = (flow(port) for port in range(len(self.topology.ports)))
            moves |= {key: move for key in flows if (move := moved[key].reshape(shape) - solved[key]).any()}
            nearby = Repeated(solved, shape[0], changes_from(self._plan(solution.mode), solved, moves))
            values = self._report(Solution(self, nearby, solution.mode, {}), wanted)
            failed = np.isin(np.arange(shape[1]), [*errors, *impossible_points(solution)])
        return {name: np.where(failed, np.nan, each.reshape(shape)) for name, each in values.items()}

    def has_loops(self, inputs: Collection[str]) -> bool:
        """Whether a solution takes iterations, with these inputs given."""
        return any(block.tears for block in self._plan(self._mode(inputs, True)))

    def rate(self, inputs: Mapping[str, ArrayLike], holding: Collection[str] = ()) -> Solution:
        """The network with its handles where `inputs` or the case put them, and only these streams' targets held.

        Nothing is checked, so that a search may pass through states that cannot be. A split needs all its fractions.
        """
        return self._run(self._completed(inputs), Mode(frozenset(holding)))

    def balance(self, inputs: Mapping[str, ArrayLike]) -> Solution:
        """As `rate`, but each unit whose duty is among the inputs delivers just that, and its size follows from it.

        With every duty given no loop is left, and this is the heat balances alone. A size that cannot be is NaN.
        """
        imposed = frozenset(name for name in self.duty_units if f"{name}.duty" in inputs)
        return self._run(self._completed(inputs), Mode(imposed=imposed))

    def balance_whole(self, inputs: State) -> Solution:
        """As `balance`, from a whole state: every input and every unit's duty, as arrays of one size."""
        return self._run(inputs, Mode(imposed=frozenset(self.duty_units)))

    def flows_at(self, inputs: Mapping[str, ArrayLike]) -> State:
        """Every input and the flow at every port. No heat is balanced."""
        return self._with_flows(self._completed(inputs))

    def linearise(
        self, point: Mapping[str, float], steps: Mapping[str, float], read: Callable[[Solution], Sequence[Floats]]
    ) -> tuple[Floats, Floats]:
        """What `read` takes from `balance` at a point, and its slopes [output, input] by central differences."""
        count, inputs = len(steps), dict[str, ArrayLike](point)
        for column, (name, step) in enumerate(steps.items()):
            inputs[name] = probes = np.full(2 * count + 1, point[name])
            probes[[1 + column, 1 + count + column]] += step, -step
        with np.errstate(all="ignore"):
            found = np.array(read(self.balance(inputs))).reshape(-1, 2 * count + 1)
        return found[:, 0], (found[:, 1 : 1 + count] - found[:, 1 + count :]) / (2 * np.array([*steps.values()]))

    def _mode(self, inputs: Collection[str], saturate: bool) -> Mode:
        return Mode(frozenset(name for name, x in self.holders.items() if x.handle not in inputs), saturate=saturate)

    def _completed(self, inputs: Mapping[str, ArrayLike]) -> State:
        state, size = as_columns(inputs)
        for name, variable in self.variables.items():
            if variable.value is not None and name not in state:
                state[name] = np.full(size, variable.value, dtype=float)
        self._follow_inputs(state, inputs)
        return state

    def _follow_inputs(self, state: State, given: Mapping[str, object]) -> None:
        with np.errstate(all="ignore"):
            for place in self.places.values():
                place.unit.follow_inputs(place, state, given)

    def _solve_chunk(
        self,
        inputs: Mapping[str, Floats],
        mode: Mode,
        wanted: Collection[str] | None,
        memory: Memory | None,
        rough: float | None,
    ) -> tuple[State, dict[int, str]]:
        given, errors = complete_inputs(inputs, self.variables, self._splits)
        self._follow_inputs(given, inputs)
        sound = given
        if errors:
            sound = {name: array.copy() for name, array in given.items()}
            impossible = list(errors)
            for name, array in sound.items():
                array[impossible] = self.variables[name].value
        solution = self._run(sound, mode, memory, rough)
        values = self._report(solution, self.variables if wanted is None else wanted)
        if errors := impossible_points(solution) | errors:
            failed = list(errors)
            for name in values:
                kept = name in given and (name in inputs or self.variables[name].role == "parameter")
                values[name] = values[name].copy()
                values[name][failed] = given[name][failed] if kept else np.nan
        return values, errors

    def _report(self, solution: Solution, wanted: Collection[str]) -> State:
        if solution.mode.saturate:
            return {name: solution[name] for name in wanted}
        # Finding a bypass's opening is slow, and past its bounds there is none.
        working = [self.holders[stream] for stream in solution.mode.holding]
        unread = {x.handle for x in working if x.full == "min"} - {*self.case.limits, self.case.objective}
        values = {name: np.full_like(solution["cost"], np.nan) if name in unread else solution[name] for name in wanted}
        for holder in working:
            values |= holder.overruns(solution.state)
        return values

    def _with_flows(self, given: State) -> State:
        state = dict(given)
        for feed in self.feeds.values():
            feed.carry(state)
        return state

    def _run(self, given: State, mode: Mode, memory: Memory | None = None, rough: float | None = None) -> Solution:
        faults: dict[int, str] = {}
        with np.errstate(all="ignore"):
            state = self._with_flows(given)
            for feed in self.feeds.values():
                feed.start(state)
            for block in self._plan(mode):
                if (failed := block.solve(state, memory, rough)) is not None:
                    fault = "no steady state was found: the loops that hold the targets work against each other."
                    faults |= dict.fromkeys(flagged(failed), fault)
        return Solution(self, state, mode, faults)

    def _plan(self, mode: Mode) -> list[Block]:
        if mode not in self._plans:
            working = {holder.place.name: holder for stream, holder in self.holders.items() if stream in mode.holding}
            tears = {
                enthalpy(index): Tear(entry("guess", port.stream), self.media[port.stream].per_kelvin)
                for index, port in enumerate(self.topology.ports)
            }
            tears |= {holder.demand: Tear(None, 1.0, forced=True) for holder in working.values()}
            steps = [step for name, feed in self.feeds.items() for step in feed.steps(name in mode.holding)]
            for name, place in self.places.items():
                steps += place.unit.steps(place, mode, working.get(name))
            self._plans[mode] = order_steps([*steps, *(holder.step() for holder in working.values())], tears)
        return self._plans[mode]

    def _size_units(self) -> None:
        """Give each unit that is stated by its duty the size that delivers it at the case's own values."""
        duties = {name: place.unit.sizing_duty(place) for name, place in self.places.items()}
        stated = {name: duty for name, duty in duties.items() if duty is not None}
        if not stated:
            return
        holding = frozenset(name for name, x in self.holders.items() if x.place.name not in stated and not x.remote)
        given = self._completed({f"{name}.duty": duty for name, duty in stated.items()})
        solution = self._run(given, Mode(holding, frozenset(stated)))
        if solution.faults:
            raise self.case.error(("exchangers",), f"with the given duties, {solution.faults[0]}")
        with np.errstate(all="ignore"):
            for place in map(self.places.__getitem__, stated):
                for name, value in place.unit.sized(place, solution).items():
                    self.variables[name] = replace(self.variables[name], value=value)

    def _find_holder_directions(self) -> None:
        """A holder that is not on its stream's path acts through the network, so try which way it works."""
        remote = {stream: holder for stream, holder in self.holders.items() if holder.remote}
        released = {holder.handle: np.zeros(2) for holder in remote.values()}
        mode = Mode(frozenset(self.holders.keys() - remote.keys()), saturate=False)
        for stream, holder in remote.items():
            more_duty = [0.9, 0.0] if holder.full == "min" else [0.0, min(1.0, self.variables[holder.handle].upper)]
            state = self._run(self._completed(released | {holder.handle: more_duty}), mode).state
            effect = np.diff(state[enthalpy(self.topology.streams[stream].outlet)])[0] / self.media[stream].per_kelvin
            if not abs(effect) > 1e-9:
                message = f"{holder.place.name} has no effect on the outlet of {stream}."
                raise self.case.error(("streams", stream, "held_by"), message)
            holder.warming = 1 if effect > 0 else -1
        self._plans.clear()
