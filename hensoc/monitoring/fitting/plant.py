"""The little that `fit` needs to know of a plant: its handles, sensors, objective and limits."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from hensoc import units
from hensoc.case import tables
from hensoc.case.loading import case_hash, load_case
from hensoc.case.quantities import Name, NotNegative, Positive
from hensoc.case.schema import Case
from hensoc.case.tables import flatten_variables
from hensoc.case.toml_input import Number, TomlTable, read_toml, validate
from hensoc.connectors.base import Limit
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError, suggest
from hensoc.monitoring.history import Tag, variable_tag, with_variables
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.law.handles import Handle, Handles


@dataclass(frozen=True)
class Plant:
    name: str
    objective_names: list[str]
    """The objective, then any other names of the same variable."""
    unit: str
    maximize: bool
    handles: Handles
    tags: list[Tag]
    """The sensors that the law may read, and as optional ones whatever else may be of use."""
    upstream: set[str]
    """The variables that are known to be out of the handles' reach."""
    limits: list[Limit]
    digest: str
    prices: dict[str, float] = field(default_factory=dict)
    """For a cost that is not recorded: the price of each duty."""
    holders: list[Limit] = field(default_factory=list)
    """The bounds of the handles that hold targets."""

    @property
    def objective(self) -> str:
        return self.objective_names[0]


class _HandleEntry(TomlTable):
    min: Number = 0.0
    max: Number = 1.0
    unit: str = ""
    max_step: Positive | None = None
    split: Name | None = None
    """Handles that name the same split add up to one."""


class _SensorEntry(TomlTable):
    noise: NotNegative = 0.0
    unit: str = ""
    upstream: bool = False


class _BareCase(TomlTable):
    """A case without a network."""

    format: Literal[1]
    name: Name
    maximize: Name | None = None
    minimize: Name | None = None
    handles: Annotated[dict[Name, _HandleEntry], Field(min_length=1, max_length=50)]
    measurements: Annotated[dict[Name, _SensorEntry], Field(min_length=1, max_length=500)]
    limits: Annotated[dict[Name, tables.Limit], BeforeValidator(flatten_variables)] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.maximize is None) == (self.minimize is None):
            raise InputError("name the objective's column with either maximize or minimize")
        for name, handle in self.handles.items():
            if not handle.min < handle.max:
                raise InputError(f"handles: {name}: min must be below max")
        for name in self.limits:
            if name in self.handles:
                raise InputError(f"limits: {name}: give a handle's bounds under [handles]")
            if name not in self.measurements:
                raise InputError(f"limits: there is no sensor '{name}'. {suggest(name, self.measurements)}")
        return self


def load_plant(case: Case | str | os.PathLike[str]) -> Plant:
    """From an ordinary case, whose sizes and flows are not used, or from one that has [handles] and no network."""
    if not isinstance(case, Case) and os.path.isfile(case) and "handles" in (data := read_toml(Path(case))):
        return _bare_plant(validate(_BareCase, {"name": Path(case).stem} | data, os.fspath(case)), os.fspath(case))
    return _network_plant(case if isinstance(case, Case) else load_case(case))


def _bare_plant(case: _BareCase, source: str) -> Plant:
    splits: dict[str, list[str]] = {}
    for name, entry in case.handles.items():
        if entry.split:
            splits.setdefault(entry.split, []).append(name)
    each, tags = [], {}
    for name, sensor in case.measurements.items():
        unit = units.TEMPERATURE if sensor.unit.casefold() in ("c", "degc", "°c") else sensor.unit
        tags[name] = Tag(name, name, unit, sensor.noise, units.ABSOLUTE_ZERO if unit == units.TEMPERATURE else -np.inf)
    for name, entry in case.handles.items():
        span = entry.max - entry.min
        start = 1 / len(splits[entry.split]) if entry.split else entry.min + span / 2
        each.append(Handle(name, entry.unit, entry.min, entry.max, span, start, entry.max_step or 0.1 * span))
        # Its bounds are where the law may take it, and the plant may well have been outside them.
        ends = (0.0, 1.0) if not entry.unit and entry.min >= 0 and entry.max <= 1 else (-np.inf, np.inf)
        noise = tags[name].noise if name in tags else 0.0
        tags[name] = Tag(name, name, entry.unit, noise, *ends, rests=True, optional=True)
    objective = case.maximize or case.minimize or ""
    tags.setdefault(objective, Tag(objective, objective, "", optional=True))
    try:
        handles = Handles(tuple(each), tuple(tuple(group) for group in splits.values()))
    except ValueError as error:
        raise InputError(f"{source}: handles: {error}.") from None
    limits = [Limit(name, "min", limit.min) for name, limit in case.limits.items() if limit.min is not None]
    limits += [Limit(name, "max", limit.max) for name, limit in case.limits.items() if limit.max is not None]
    upstream = {name for name, sensor in case.measurements.items() if sensor.upstream}
    digest = hashlib.sha256(case.model_dump_json().encode()).hexdigest()
    return Plant(
        case.name,
        [objective],
        tags[objective].unit,
        bool(case.maximize),
        handles,
        list(tags.values()),
        upstream,
        limits,
        digest,
    )


def _network_plant(case: Case) -> Plant:
    if case.simulator and case.simulator.external:
        raise case.error(("simulator",), "`fit` starts no simulator. Give it a case that lists [handles] instead.")
    # Only the names and bounds are wanted, so an exchanger of unknown size may have any.
    sized = {
        name: table.model_copy(update={"ua": 1.0, "area": None, "duty": None})
        for name, table in case.exchangers.items()
    }
    problem = ControlProblem(BuiltinConnector(case.model_copy(update={"exchangers": sized})))
    description, variables = problem.description, problem.description.variables
    if not problem.handles.each:
        raise case.error((), "it has no free handle, so there is nothing for a controlled variable to move.")
    if unheld := [target.variable for target in description.targets if target.holder is None]:
        raise case.error(
            (), f"nothing holds the target of {unheld[0]}. For `fit`, make it a limit or give it a holder."
        )
    listed = [variable_tag(x.name, variables[x.variable], x.noise, x.plant_unit) for x in description.sensors]
    others = (variable_tag(name, variable) for name, variable in variables.items() if not name.endswith(".ua"))
    tags = with_variables(listed, others)
    holders = [Limit(entry.variable, entry.side, entry.bound) for entry in problem.requirements if entry.held]
    place = variables[case.objective].same_as or case.objective
    return Plant(
        case.name,
        [
            case.objective,
            *(name for name, v in variables.items() if (v.same_as or name) == place and name != case.objective),
        ],
        variables[case.objective].unit,
        description.maximize,
        problem.handles,
        tags,
        {name for name, variable in variables.items() if variables[variable.same_as or name].role == "parameter"},
        [limit for limit in description.limits if limit.variable not in problem.handles.names],
        case_hash(case),
        {f"{name}.duty": case.price_of(unit) for name, unit in case.utility_units.items() if case.price_of(unit)},
        [limit for limit in holders if np.isfinite(limit.bound)],
    )
