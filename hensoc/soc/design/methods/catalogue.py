"""The methods, by name."""

from collections.abc import Sequence

from hensoc.errors import InputError, suggest
from hensoc.soc.design.campaign_study import Study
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


def better_default(study: Study, sensors: Sequence[int]) -> tuple[list[Method], list[Method]]:
    """For a large network: the default that is better before refinement, and the other, which then gets none."""
    better = study.best_of({degree: Gradient(degree).first_tuning(study, sensors)[1] for degree in DEGREES})
    return [Gradient(better)], [Gradient(degree, refined=False) for degree in DEGREES if degree != better]


def method_named(name: str) -> Method:
    if name not in METHODS:
        raise InputError(f"There is no method '{name}'. {suggest(name, METHODS)}")
    return METHODS[name]
