"""A solved batch, in which each variable is computed when it is first read."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hensoc import units
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.state import Mode, State, enthalpy, flow
from hensoc.flowsheet.topology import Passage
from hensoc.flowsheet.variables import Role, Variable
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.flowsheet.network import Network

Reader = Callable[["Solution"], Floats]


@dataclass(frozen=True)
class Quantity:
    """A variable with the way to its value. An input that the solver never overrules needs none."""

    variable: Variable
    read: Reader | None = None
    port: int | None = None
    """For a temperature in a pipe."""


def setting(name: str, unit: str, value: float | None, upper: float = float("inf")) -> Quantity:
    """A parameter that cannot be negative."""
    return Quantity(Variable(name, unit, "parameter", 0, upper, value))


def output(name: str, unit: str, read: Reader) -> Quantity:
    return Quantity(Variable(name, unit, "output"), read)


def temperature(name: str, port: int, role: Role = "output", value: float | None = None) -> Quantity:
    variable = Variable(name, units.TEMPERATURE, role, units.ABSOLUTE_ZERO, value=value)
    return Quantity(variable, lambda solution: solution.temperature(port), port)


class Solution(Mapping[str, Floats]):
    def __init__(self, network: "Network", state: State, mode: Mode, faults: dict[int, str]) -> None:
        self.network, self.state, self.mode = network, state, mode
        self.faults = faults
        """Why each point that has no steady state has none."""
        self._values: State = {}
        self._temperatures: dict[int, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._values:
            read = self.network.quantities[name].read
            self._values[name] = read(self) if read else self.state[name]
        return self._values[name]

    def __contains__(self, name: object) -> bool:
        return name in self.network.quantities

    def __iter__(self) -> Iterator[str]:
        return iter(self.network.quantities)

    def __len__(self) -> int:
        return len(self.network.quantities)

    def temperature(self, port: int) -> Floats:
        if port not in self._temperatures:
            self._temperatures[port] = self.network.temperature(self.state, port)
        return self._temperatures[port]

    def inlet(self, passage: Passage) -> Inlet:
        port, medium = passage.inlet, self.network.media[passage.stream]
        return Inlet(medium, self.state[flow(port)], self.state[enthalpy(port)], self.temperature(port))
