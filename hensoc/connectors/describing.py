"""Joins a simulator's variables with what the case says of objective, limits, disturbances and sensors."""

from collections.abc import Iterable, Mapping, Sequence

from hensoc.case.loading import case_hash, check_variables
from hensoc.case.schema import Case
from hensoc.connectors.base import Description, Limit, Sensor, Side, Target
from hensoc.flowsheet.variables import Variable


def describe_case(
    case: Case,
    variables: Mapping[str, Variable],
    *,
    splits: Iterable[Sequence[str]] = (),
    targets: Iterable[Target] = (),
    default_sensors: Iterable[Sensor] = (),
) -> Description:
    """The description of a case on a simulator that has these variables."""
    check_variables(case, variables)
    limits = []
    for name, limit in case.limits.items():
        bounds: dict[Side, float | None] = {"min": limit.min, "max": limit.max}
        limits += [Limit(name, side, bound) for side, bound in bounds.items() if bound is not None]
    sensors = [Sensor(name, sensor.of or name, sensor.noise) for name, sensor in case.measurements.items()]
    return Description(
        name=case.name,
        variables=variables,
        objective=case.objective,
        maximize=case.maximize is not None,
        splits=tuple(tuple(group) for group in splits),
        targets=tuple(targets),
        limits=tuple(limits),
        max_steps={name: limit.max_step for name, limit in case.limits.items() if limit.max_step is not None},
        disturbances=case.disturbances,
        periods={name: period.set for name, period in case.periods.items()},
        sensors=tuple(sensors or default_sensors),
        case_hash=case_hash(case),
    )
