"""Joins a simulator's variables with what the case says of objective, limits, disturbances and sensors."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence

from hensoc.case.loading import case_hash, check_variables
from hensoc.case.schema import Case
from hensoc.case.tables import Limit as LimitTable
from hensoc.case.tables import ShareOfReading, error_at
from hensoc.connectors.base import Description, Limit, Sensor, Side, Target
from hensoc.flowsheet.variables import Variable

# For a variable that is a share itself, an error in per cent is of the whole, and not of the reading.
_WHOLE = {"": 1.0, "%": 100.0}


def describe_case(
    case: Case,
    variables: Mapping[str, Variable],
    *,
    splits: Iterable[Sequence[str]] = (),
    targets: Iterable[Target] = (),
    default_sensors: Iterable[Sensor] = (),
    nominal: Callable[[str], float] | None = None,
    limits: Mapping[str, LimitTable] | None = None,
) -> Description:
    """The description of a case on a simulator that has these variables.

    `nominal` gives an output's usual value. `limits` are the case's own, with any that the simulator adds.
    """
    check_variables(case, variables)
    sides = []
    for name, limit in (limits or case.limits).items():
        bounds: dict[Side, float | None] = {"min": limit.min, "max": limit.max}
        sides += [Limit(name, side, bound, limit.margin) for side, bound in bounds.items() if bound is not None]
    sensors = [_sensor(case, name, variables, nominal) for name in case.measurements]
    return Description(
        name=case.name,
        variables=variables,
        objective=case.objective,
        maximize=case.maximize is not None,
        splits=tuple(tuple(group) for group in splits),
        targets=tuple(targets),
        limits=tuple(sides),
        max_steps={name: limit.max_step for name, limit in case.limits.items() if limit.max_step is not None},
        disturbances=case.disturbances,
        periods={name: period.set for name, period in case.periods.items()},
        sensors=tuple(sensors or default_sensors),
        case_hash=case_hash(case),
    )


def _sensor(case: Case, name: str, variables: Mapping[str, Variable], nominal: Callable[[str], float] | None) -> Sensor:
    table = case.measurements[name]
    variable, reading = variables[table.of or name], 0.0
    if variable.unit in _WHOLE:
        reading = _WHOLE[variable.unit]
    elif any(isinstance(error, ShareOfReading) for error in (table.noise, table.bias)):
        reading = nominal(variable.name) if nominal else math.nan if variable.value is None else variable.value
        if not math.isfinite(reading):
            advice = f"Write its error in {variable.unit}, not in per cent."
            raise case.error(("measurements", name), f"the usual value of {variable.name} is not known. {advice}")
    bias = None if table.bias is None else error_at(table.bias, reading)
    return Sensor(name, variable.name, error_at(table.noise, reading), bias, table.offset, table.unit)
