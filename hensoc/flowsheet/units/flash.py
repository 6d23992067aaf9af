"""A flash drum: vapour leaves the network, and the liquid goes on."""

from collections.abc import Iterator, Mapping
from typing import Annotated

from pydantic import Field

from hensoc import units
from hensoc.case.quantities import Difference, Fraction
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.solution import Quantity, output, setting
from hensoc.flowsheet.state import flow, without_trickle
from hensoc.flowsheet.units.base import InlineUnit, Place
from hensoc.numerics.arrays import Floats


class Flash(InlineUnit):
    """A share of the flow leaves as vapour, and the liquid goes on colder. Its specific heat stays the feed's."""

    tables = ("flashes",)

    vapour: Annotated[Fraction, Field(lt=1)]
    """The share of the flow that leaves the network."""
    drop: Difference = 0.0
    """K."""

    def parameters(self, place: Place) -> Iterator[Quantity]:
        yield setting(place.variable("vapour"), units.FRACTION, self.vapour, upper=1)
        yield setting(place.variable("drop"), units.DIFFERENCE, self.drop)

    def quantities(self, place: Place) -> Iterator[Quantity]:
        yield from super().quantities(place)
        way, vapour = place.passage, place.variable("vapour")
        if (mass := place.network.mass_per_flow(way.stream)) is not None:
            yield output(
                place.variable("vapour_flow"),
                units.MASS_FLOW,
                lambda solution: without_trickle(mass * solution.state[flow(way.inlet)] * solution[vapour]),
            )
            yield place.network.mass_flow(place.variable("liquid_flow"), way.outlet)

    def kept(self, place: Place, inputs: Mapping[str, Floats]) -> Floats:
        return 1 - inputs[place.variable("vapour")]

    def is_linear(self, place: Place) -> bool:
        return True

    def outlet_enthalpy(self, place: Place, inlet: Inlet, inputs: Mapping[str, Floats]) -> Floats:
        return inlet.enthalpy_when_cooled(inputs[place.variable("drop")])
