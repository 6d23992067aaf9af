"""What the flowsheet says of one instant of a dynamic run: all that stores no heat, such as flows and costs."""

from collections.abc import Callable, Sequence

import numpy as np

from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import Mode, State, enthalpy, entry, flow
from hensoc.flowsheet.topology import Passage
from hensoc.numerics.arrays import Floats

Calculation = Callable[[State], Floats]
_FREE = Mode()


class _Watched(dict[str, Floats]):
    """A state that notes which of its entries are read."""

    def __init__(self, state: State) -> None:
        super().__init__(state)
        self.read: set[str] = set()

    def __getitem__(self, key: str) -> Floats:
        self.read.add(key)
        return super().__getitem__(key)


class Instant:
    """A state of the flowsheet with one point. Write to `inputs`, `enthalpies` and `duties`, and then ask."""

    def __init__(self, flowsheet: Flowsheet) -> None:
        self._flowsheet, case, ports = flowsheet, flowsheet.case, range(len(flowsheet.topology.ports))
        self.inputs = np.array([variable.value or 0.0 for variable in flowsheet.variables.values()])
        """In the order of the variables."""
        self.enthalpies, self.duties = np.zeros(len(ports)), np.zeros(len(case.exchangers))
        self._columns = {name: i for i, (name, x) in enumerate(flowsheet.variables.items()) if x.role != "output"}
        self._state = {name: self.inputs[i : i + 1] for name, i in self._columns.items()}
        self._state |= {enthalpy(port): self.enthalpies[port : port + 1] for port in ports}
        self._state |= {entry("duty", name): self.duties[i : i + 1] for i, name in enumerate(case.exchangers)}
        self._state |= {entry("duty", name): self._state[f"{name}.duty"] for name in case.utility_units}
        self._flow_keys = [flow(port) for port in ports]
        self._carry(self._state)
        self._flow_inputs = self._reads(self._carry) & self._columns.keys()
        self.flows = self._remembered(self._carry)
        """Each port's flow. Ask for it first whenever `inputs` have changed: all else builds on it."""

    def inlet(self, passage: Passage) -> Inlet:
        return self._flowsheet.inlet(self._state, passage)

    def outcome(self, steps: Sequence[Step], ports: Sequence[int]) -> Floats:
        """The enthalpies that steady calculations give these ports, each from its present inlets."""
        found: State = {}
        for step in steps:
            step.run(state := dict(self._state))
            found |= {key: state[key] for key in step.writes}
        return np.concatenate([found[enthalpy(port)] for port in ports])

    def conductances(self) -> Callable[[], Floats]:
        """A function for each exchanger's UA at the present flows."""
        places = [(self._flowsheet.places[name], unit) for name, unit in self._flowsheet.case.exchangers.items()]

        def calculate(state: State) -> Floats:
            solution = Solution(self._flowsheet, state, _FREE, {})
            return np.concatenate([unit.effective_ua(place, solution) for place, unit in places] or [np.empty(0)])

        return self._remembered(calculate)

    def reader(self, names: Sequence[str]) -> tuple[list[str], Callable[[], Floats]]:
        """A function for these variables' values, and the order in which it gives them."""
        unheated = {*self._columns, *self._flow_keys}
        slow = [name for name in names if self._reads(self._values_of([name])) <= unheated]
        quick = [name for name in names if name not in slow]
        from_inputs, from_heat = self._remembered(self._values_of(slow)), self._values_of(quick)
        return [*slow, *quick], lambda: np.concatenate([from_inputs(), from_heat(self._state)])

    def _values_of(self, names: Sequence[str]) -> Calculation:
        def calculate(state: State) -> Floats:
            solution = Solution(self._flowsheet, state, _FREE, {})
            return np.concatenate([solution[name] for name in names] or [np.empty(0)])

        return calculate

    def _carry(self, state: State) -> Floats:
        for feed in self._flowsheet.feeds.values():
            feed.carry(state)
        return np.concatenate([state[key] for key in self._flow_keys])

    def _reads(self, calculate: Calculation) -> set[str]:
        with np.errstate(all="ignore"):
            calculate(watched := _Watched(self._state))
        return watched.read

    def _remembered(self, calculate: Calculation) -> Callable[[], Floats]:
        """For a calculation from inputs and flows alone, which most scans leave as they are."""
        read = self._reads(calculate)
        read |= self._flow_inputs if read.intersection(self._flow_keys) else set()
        columns = np.array([column for name, column in self._columns.items() if name in read], dtype=np.intp)
        before, found = None, np.empty(0)

        def recall() -> Floats:
            nonlocal before, found
            if (now := self.inputs[columns].tobytes()) != before:
                before, found = now, calculate(self._state)
            return found

        return recall
