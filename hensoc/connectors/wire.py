"""Descriptions and batches as protobuf messages, in both directions."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hensoc.connectors.base import Description, Limit, Sensor, Side, Target
from hensoc.flowsheet.variables import Role, Variable
from hensoc.flowsheet.worth import Worth
from hensoc.numerics.arrays import Floats
from hensoc.v1 import simulation_pb2 as pb

# Keeps a response below the size that clients accept.
VALUES_PER_RESPONSE = 3_000_000
POINTS_PER_REQUEST = 100_000

_ROLES: dict[Role, pb.Role.ValueType] = {
    "handle": pb.ROLE_HANDLE,
    "parameter": pb.ROLE_PARAMETER,
    "output": pb.ROLE_OUTPUT,
}


def most_points(description: Description) -> int:
    """How many operating points one call may hold."""
    return max(1, min(POINTS_PER_REQUEST, VALUES_PER_RESPONSE // len(description.variables)))


def to_columns(values: Mapping[str, ArrayLike]) -> list[pb.Column]:
    return [pb.Column(variable=name, values=np.ravel(column).tolist()) for name, column in values.items()]


def from_columns(columns: Iterable[pb.Column]) -> dict[str, Floats]:
    return {column.variable: np.array(column.values, dtype=float) for column in columns}


def description_message(description: Description) -> pb.DescribeResponse:
    message = pb.DescribeResponse(
        name=description.name,
        objective=description.objective,
        maximize=description.maximize,
        splits=[pb.Split(handles=group) for group in description.splits],
        expensive=description.expensive,
        precision=description.precision,
        simulator_hash=description.simulator_hash,
    )
    for variable in description.variables.values():
        message.variables.add(
            name=variable.name,
            unit=variable.unit,
            role=_ROLES[variable.role],
            lower=variable.lower if math.isfinite(variable.lower) else None,
            upper=variable.upper if math.isfinite(variable.upper) else None,
            value=variable.value,
            span=variable.span,
            same_as=variable.same_as,
            max_step=description.max_steps.get(variable.name),
        )
    for target in description.targets:
        message.targets.add(**vars(target))
    for limit in description.limits:
        message.limits.add(variable=limit.variable, margin=limit.margin, **{str(limit.side): limit.bound})
    for name, (low, high) in description.disturbances.items():
        message.disturbances.add(variable=name, low=low, high=high)
    for name, settings in description.periods.items():
        message.periods.add(name=name, settings=[pb.Setting(variable=key, value=x) for key, x in settings.items()])
    for sensor in description.sensors:
        message.measurements.add(
            tag=sensor.name,
            variable=sensor.variable,
            noise=sensor.noise,
            bias=sensor.bias,
            offset=sensor.offset,
            plant_unit=sensor.plant_unit,
        )
    message.uncertainties.update(description.uncertainties)
    message.worth.CopyFrom(pb.ObjectiveWorth(**vars(description.worth)))
    message.work = description.work
    return message


def description_from(message: pb.DescribeResponse, case_hash: str) -> Description:
    return Description(
        name=message.name,
        variables={variable.name: _variable_from(variable) for variable in message.variables},
        objective=message.objective,
        maximize=message.maximize,
        splits=tuple(tuple(split.handles) for split in message.splits),
        targets=tuple(
            Target(x.variable, x.value, x.holder or None, -1 if x.direction < 0 else 1, x.parameter or None)
            for x in message.targets
        ),
        limits=tuple(map(_limit_from, message.limits)),
        max_steps={x.name: x.max_step for x in message.variables if x.HasField("max_step")},
        disturbances={x.variable: (x.low, x.high) for x in message.disturbances},
        periods={period.name: {x.variable: x.value for x in period.settings} for period in message.periods},
        sensors=tuple(
            Sensor(x.tag, x.variable, x.noise, _if_set(x, "bias"), x.offset, _if_set(x, "plant_unit"))
            for x in message.measurements
        ),
        expensive=message.expensive,
        precision=message.precision,
        case_hash=case_hash,
        simulator_hash=message.simulator_hash,
        uncertainties=dict(sorted(message.uncertainties.items())),
        worth=Worth(
            _if_set(message.worth, "kilowatts"),
            _if_set(message.worth, "money"),
            _if_set(message.worth, "co2"),
            message.worth.currency,
            message.worth.assumption,
        ),
        work=message.work or 1.0,
    )


def _if_set(message: Any, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def _limit_from(message: pb.Limit) -> Limit:
    side: Side = "min" if message.HasField("min") else "max"
    return Limit(message.variable, side, getattr(message, side), _if_set(message, "margin"))


def _variable_from(message: pb.Variable) -> Variable:
    given: dict[str, Any] = {field.name: value for field, value in message.ListFields() if field.name != "max_step"}
    role = next(name for name, number in _ROLES.items() if number == message.role)
    given.update(unit=message.unit, role=role)
    return Variable(**given)
