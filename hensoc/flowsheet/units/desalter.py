"""A desalter: wash water cools the crude a little."""

from collections.abc import Iterator, Mapping

from hensoc import units
from hensoc.case.quantities import Difference
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.solution import Quantity, setting
from hensoc.flowsheet.units.base import InlineUnit, Place
from hensoc.numerics.arrays import Floats


class Desalter(InlineUnit):
    """The stream leaves it colder, with the same flow."""

    tables = ("desalters",)

    drop: Difference = 0.0
    """K."""

    def parameters(self, place: Place) -> Iterator[Quantity]:
        yield setting(place.variable("drop"), units.DIFFERENCE, self.drop)

    def is_linear(self, place: Place) -> bool:
        return True

    def outlet_enthalpy(self, place: Place, inlet: Inlet, inputs: Mapping[str, Floats]) -> Floats:
        return inlet.enthalpy_when_cooled(inputs[place.variable("drop")])
