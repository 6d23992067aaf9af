"""The methods, by name."""

from hensoc.errors import InputError, suggest
from hensoc.soc.design.methods.base import DEGREES, Method
from hensoc.soc.design.methods.branch_rules import EqualTemperatures, Jaeschke
from hensoc.soc.design.methods.constant import Constant
from hensoc.soc.design.methods.girei import Girei
from hensoc.soc.design.methods.gradient import Gradient
from hensoc.soc.design.methods.local import LOCAL_METHODS
from hensoc.soc.design.methods.whole_range import OptimalityConditions, TwoStep

DEFAULTS: tuple[Method, ...] = (Gradient(1), Gradient(2))
"""The campaign chooses among these, and takes the first unless a later one is clearly better."""
CONSTANT: Method = Constant()
BASELINES: tuple[Method, ...] = (Girei(1), Girei(2), CONSTANT)
RIVALS: tuple[Method, ...] = (
    *(OptimalityConditions(degree) for degree in DEGREES),
    *(TwoStep(degree) for degree in DEGREES),
    *(Girei(degree) for degree in DEGREES),
    *(Girei(degree, "backward") for degree in DEGREES),
    *(Girei(degree, "central") for degree in DEGREES),
    *(Girei(degree, constrained=True) for degree in DEGREES),
    *LOCAL_METHODS,
    Jaeschke(),
    EqualTemperatures(),
    CONSTANT,
)
METHODS = {method.name: method for method in (*DEFAULTS, *RIVALS)}


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"There is no method '{name}'. {suggest(name, METHODS)}")
    return METHODS[name]
