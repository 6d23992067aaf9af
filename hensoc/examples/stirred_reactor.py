"""A process that is no heat exchanger network, as a plug-in connector: a stirred reactor with A → B → C.

Both reactions are of first order. More heat or less flow makes more of the product B, and also spoils more of it.
"""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from hensoc import Batch, Case, Connector, Description, Variable, complete_inputs

VOLUME = 2.0  # m³
REFERENCE = 353.15  # K
RATES = (4.0, 0.6)  # 1/h at the reference temperature
ACTIVATIONS = (6000.0, 9000.0)  # E/R, K
PRODUCT_PRICE, FEED_PRICE = 30.0, 12.0  # a kmol
HEAT_PRICE = 0.05  # a m³ and K

VARIABLES = (
    Variable("feed.flow", "m³/h", "handle", 0.5, 12, 3),
    Variable("reactor.temperature", "°C", "handle", 50, 130, 75),
    Variable("feed.a", "kmol/m³", "parameter", 0, value=2),
    Variable("feed.supply", "°C", "parameter", 0, 50, 25),
    Variable("catalyst.activity", "", "parameter", 0, value=1),
    Variable("catalyst.spoilage", "", "parameter", 0, value=1),
    *(Variable(f"product.{species}", "kmol/m³", "output") for species in "abc"),
    Variable("profit", "per hour", "output"),
)


class StirredReactor(Connector):
    """It solves whole batches with numpy, so it is cheap and can run in the campaign's own process."""

    def __init__(self, case: Case) -> None:
        self.description = Description(case.name, {x.name: x for x in VARIABLES}, "profit", maximize=True)

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        values, errors = complete_inputs(inputs, self.description.variables)
        flow, temperature, fed = values["feed.flow"], values["reactor.temperature"], values["feed.a"]
        with np.errstate(all="ignore"):  # points that are out of range are among the errors
            first, second = (
                values[f"catalyst.{name}"] * rate * np.exp(energy / REFERENCE - energy / (temperature + 273.15))
                for name, rate, energy in zip(("activity", "spoilage"), RATES, ACTIVATIONS, strict=True)
            )
            a = fed / (1 + first * VOLUME / flow)
            b = (fed - a) / (1 + second * VOLUME / flow)
            profit = flow * (PRODUCT_PRICE * b - FEED_PRICE * fed - HEAT_PRICE * (temperature - values["feed.supply"]))
        outputs = {"product.a": a, "product.b": b, "product.c": fed - a - b, "profit": profit}
        for column in outputs.values():
            column[list(errors)] = np.nan
        return Batch(values | outputs, errors)
