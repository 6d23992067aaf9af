"""An external simulator under its case: the cost, targets, limits, disturbances and sensors that the case adds."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from hensoc import units
from hensoc.case.loading import case_hash
from hensoc.case.schema import Case
from hensoc.case.toml_input import to_number
from hensoc.connectors.base import Batch, Connector, Description, Sensor, Target
from hensoc.connectors.builtin import DEFAULT_TEMPERATURE_NOISE
from hensoc.connectors.describing import describe_case
from hensoc.connectors.dispatch import Tally
from hensoc.connectors.holding import Holding
from hensoc.connectors.simulator_settings import simulator_table
from hensoc.errors import InputError
from hensoc.flowsheet.variables import Variable, unknown_variable

# A plug-in's "K" may mean a temperature or a difference. From this nominal value up it is a temperature. Few
# differences are so large, and a colder temperature that is taken for one turns negative when it is set in °C.
_LEAST_KELVIN = 200.0


class ExternalConnector(Connector):
    """Where the case says nothing, the simulator's own description stands."""

    def __init__(self, simulator: Connector, case: Case, tally: Tally) -> None:
        self._simulator, self._case, self._tally = simulator, case, tally
        self._prices = simulator_table(case).cost
        description = _described(simulator, case)
        targets = list(_targets(description, case))
        self._holding = Holding(simulator, description, [target for target in targets if target.holder], tally)
        free = (target for target in targets if not target.holder)
        self.description = replace(description, targets=(*description.targets, *self._holding.targets, *free))

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        if self._prices and "cost" in inputs:
            raise InputError("cost is computed, so it cannot be set. Set what it depends on.")
        batch = self._holding.evaluate(inputs)
        if not self._prices:
            return batch
        cost = sum(price * batch.values[name] for name, price in self._prices.items())
        return Batch(batch.values | {"cost": np.where(batch.ok, cost, np.nan)}, batch.errors)

    def unsaturated(self) -> Connector | None:
        simulator = None if self._holding.targets else self._simulator.unsaturated()
        return simulator and ExternalConnector(simulator, self._case, self._tally)

    def close(self) -> None:
        self._simulator.close()


def _described(simulator: Connector, case: Case) -> Description:
    own, table = simulator.description, simulator_table(case)
    solved = cache(lambda: simulator.evaluate({}).values)

    def nominal(name: str) -> float:
        value = variables[name].value
        return value if value is not None else float(solved()[name][0]) if name in own.variables else math.nan

    variables = dict(own.variables)
    for name, variable in own.variables.items():
        if table.plug_in and variable.unit == units.DIFFERENCE and nominal(name) >= _LEAST_KELVIN:
            variables[name] = replace(variable, unit=units.KELVIN)
    for name in table.cost:
        if name not in variables:
            raise case.error(("simulator", "cost", name), unknown_variable(name, variables))
    if table.cost:
        if "cost" in variables:
            raise case.error(("simulator", "cost"), "the simulator already has a variable called cost.")
        variables["cost"] = Variable("cost", "", "output")
    stated = bool(case.maximize or case.minimize or table.cost)
    objective, maximize = (case.objective, bool(case.maximize)) if stated else (own.objective, own.maximize)
    if objective not in variables and not stated:
        advice = 'add maximize = "VARIABLE" or minimize = "VARIABLE" at the top, or prices under [simulator.cost].'
        raise case.error((), f"the case does not say what the cost is: {advice}")
    given = describe_case(
        case if stated else case.model_copy(update={"minimize": objective}),
        variables,
        default_sensors=own.sensors or _default_sensors(variables),
        nominal=nominal,
    )
    ranges = given if case.disturbances or case.periods else own
    return replace(
        own,
        name=case.name,
        variables=variables,
        objective=objective,
        maximize=maximize,
        limits=(*(limit for limit in own.limits if limit.variable not in case.limits), *given.limits),
        max_steps={**own.max_steps, **given.max_steps},
        disturbances=ranges.disturbances,
        periods=ranges.periods,
        sensors=given.sensors,
        precision=table.precision or own.precision,
        case_hash=case_hash(case),
    )


def _default_sensors(variables: Mapping[str, Variable]) -> Iterator[Sensor]:
    for name, variable in variables.items():
        if variable.role == "handle":
            yield Sensor(name, name)
        elif variable.unit in units.TEMPERATURES and variable.same_as is None:
            yield Sensor(name, name, DEFAULT_TEMPERATURE_NOISE)


def _targets(description: Description, case: Case) -> Iterator[Target]:
    variables = description.variables
    free = set(description.free_handles).difference(*description.splits)
    for name, target in simulator_table(case).targets.items():
        place = ("simulator", "targets", name)
        if name not in variables:
            raise case.error(place, unknown_variable(name, variables))
        if variables[name].role != "output" or name == "cost":
            raise case.error(place, "only what the simulator computes can have a target.")
        if target.held_by is not None and target.held_by not in free:
            choices = ", ".join(sorted(free)) or "there is none"
            raise case.error(
                (*place, "held_by"), f"name a handle that is in no split and holds nothing else: {choices}."
            )
        free.discard(target.held_by)
        try:
            value = to_number(target.value, variables[name].unit)
        except InputError as error:
            raise case.error((*place, "value"), f"{error}.") from None
        yield Target(name, value, target.held_by)
