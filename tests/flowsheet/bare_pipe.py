"""A kind of unit that hensoc does not have. This file is all that it takes."""

import numpy as np

from hensoc.case.quantities import CapacityRate, Temperature
from hensoc.flowsheet.solution import setting
from hensoc.flowsheet.units.base import InlineUnit


class BarePipe(InlineUnit):
    """It loses heat to the air."""

    tables = ("pipes",)

    loss: CapacityRate
    air: Temperature = 10.0

    def parameters(self, place):
        yield setting(place.variable("loss"), "kW/K", self.loss)

    def outlet_enthalpy(self, place, inlet, inputs):
        cooled = -np.expm1(-inputs[place.variable("loss")] / inlet.rate(0 * inlet.flow))
        return inlet.enthalpy_when_cooled(cooled * (inlet.temperature - self.air))
