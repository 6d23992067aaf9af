"""What every kind of unit tells the flowsheet."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.case.tables import Limit
from hensoc.case.toml_input import TomlTable
from hensoc.errors import InputError
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.solution import Quantity, Solution, temperature
from hensoc.flowsheet.state import LEAST_FLOW, Mode, State, enthalpy, flow
from hensoc.flowsheet.topology import Passage
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.flowsheet.holders import Holder
    from hensoc.flowsheet.network import Network

KINDS: dict[str, type["Unit"]] = {}
"""Each kind of unit, by the case table that lists its units."""


@dataclass(frozen=True, eq=False)
class Place:
    """Where one unit stands in a network."""

    name: str
    table: str
    unit: "Unit"
    passages: Mapping[Kind, Passage]
    """By the kind of the stream that passes."""
    network: "Network"
    design: dict[str, float] = field(default_factory=dict)
    """What the unit has noted of the case's own operating point."""

    @property
    def passage(self) -> Passage:
        """Of a unit that only one stream passes."""
        (only,) = self.passages.values()
        return only

    def variable(self, quantity: str) -> str:
        return f"{self.name}.{quantity}"

    def error(self, message: str, *keys: str) -> InputError:
        return self.network.case.error((self.table, self.name, *keys), message)


class Unit(TomlTable):
    """A subclass's fields are its case keys, and naming its `tables` makes it known to cases."""

    tables: ClassVar[tuple[str, ...]] = ()
    two_sided: ClassVar[bool] = False
    """Whether a hot and a cold stream pass it, and not just one."""
    has_duty: ClassVar[bool] = False
    """Whether it has a `duty` that can be imposed. It then writes that to the state's entry "duty"."""

    @classmethod
    def __pydantic_init_subclass__(cls, **options: Any) -> None:
        super().__pydantic_init_subclass__(**options)
        KINDS.update(dict.fromkeys(vars(cls).get("tables", ()), cls))

    @property
    def inner_paths(self) -> Mapping[str, list[str]]:
        """The paths that its stream divides into."""
        return {}

    @property
    def handle(self) -> str | None:
        """The quantity by which a loop can move its duty."""
        return None

    @abstractmethod
    def quantities(self, place: Place) -> Iterator[Quantity]:
        """Its variables."""

    @abstractmethod
    def steps(self, place: Place, mode: Mode, holder: "Holder | None") -> Iterator[Step]:
        """The calculations that give its outlets' enthalpies. With a holder, that decides its duty."""

    def check(self, place: Place) -> None:
        """Refuse keys that do not fit the rest of the case."""

    def keeps_flow(self, place: Place) -> bool:
        """Whether all that enters it goes on."""
        return True

    def carry(self, place: Place, passage: Passage, state: State) -> None:
        """Give the flow at a passage's outlet, from that at its inlet."""
        state[flow(passage.outlet)] = state[flow(passage.inlet)]

    def note_own_flows(self, place: Place, state: State) -> None:
        """Keep in `place.design` what it needs of the case's own flows, which `state` has."""

    def resists_flow(self, place: Place, side: Kind) -> bool:
        return False

    def drop_in_pressure(self, place: Place, side: Kind, solution: Solution) -> Floats:
        """In bar. It is asked only for a side that resists the flow."""
        raise NotImplementedError

    def heating(self, place: Place, side: Kind) -> float:
        """The heat that the stream on a side gains from a kW of its duty."""
        return 0.0

    def through(self, place: Place, side: Kind, solution: Solution) -> Floats | float:
        """The share of a side's flow that does not go round it."""
        return 1.0

    def follow_inputs(self, place: Place, state: State, given: Mapping[str, object]) -> None:
        """Update those of its inputs that follow from the `given` ones."""

    def sizing_duty(self, place: Place) -> float | None:
        """The duty at the case's own values, if its size is to follow from that."""
        return None

    def sized(self, place: Place, solution: Solution) -> Mapping[str, float]:
        """The values of its inputs at which it delivers its `sizing_duty`."""
        return {}

    def running_cost(self, place: Place, solution: Solution) -> Floats | None:
        """For a year."""
        return None

    def limits(self, place: Place) -> Iterator[tuple[str, Limit]]:
        """The bounds on its variables that hold without being stated."""
        yield from ()

    def is_linear(self, place: Place) -> bool:
        """Whether, at fixed flows and specific heats, its outlets and cost are linear in its inlets and duty."""
        return False

    def faults(self, place: Place, solution: Solution) -> Mapping[int, str]:
        """The points at which it is in a state that cannot be, and why."""
        return {}


class InlineUnit(Unit):
    """A unit with no handle, whose outlet follows from its inlet and its own parameters."""

    @abstractmethod
    def parameters(self, place: Place) -> Iterator[Quantity]: ...

    @abstractmethod
    def outlet_enthalpy(self, place: Place, inlet: Inlet, inputs: Mapping[str, Floats]) -> Floats:
        """`inputs` has its parameters, by their variables' names."""

    def kept(self, place: Place, inputs: Mapping[str, Floats]) -> Floats | None:
        """The share of the flow that goes on, unless that is all."""
        return None

    def keeps_flow(self, place: Place) -> bool:
        return type(self).kept is InlineUnit.kept

    def check(self, place: Place) -> None:
        if place.network.case.streams[stream := place.passage.stream].isothermal:
            raise place.error(f"{stream} boils or condenses at one temperature, so this unit cannot stand on it.")

    def quantities(self, place: Place) -> Iterator[Quantity]:
        yield from self.parameters(place)
        yield temperature(place.variable("inlet"), place.passage.inlet)
        yield temperature(place.variable("outlet"), place.passage.outlet)

    def carry(self, place: Place, passage: Passage, state: State) -> None:
        entering, kept = state[flow(passage.inlet)], self.kept(place, state)
        state[flow(passage.outlet)] = entering if kept is None else np.maximum(entering * kept, LEAST_FLOW)

    def steps(self, place: Place, mode: Mode, holder: "Holder | None") -> Iterator[Step]:
        network, passage, outlet = place.network, place.passage, enthalpy(place.passage.outlet)

        def run(state: State) -> None:
            state[outlet] = self.outlet_enthalpy(place, network.inlet(state, passage), state)

        own = (quantity.variable.name for quantity in self.parameters(place))
        yield Step((*network.inlet_keys(passage), *own), (outlet,), run)
