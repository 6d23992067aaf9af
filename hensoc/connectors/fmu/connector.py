"""The FMU connector. It runs inside a worker process."""

import math
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from pydantic import Field

from hensoc import units
from hensoc.case.schema import Case
from hensoc.case.simulator_table import MappedVariable
from hensoc.case.toml_input import TomlTable, in_unit, to_number
from hensoc.connectors.base import Description
from hensoc.connectors.fmu.archive import Fmu, Signal, fmpy, read_fmu
from hensoc.connectors.fmu.running import Schedule, check_loads, steady_state
from hensoc.connectors.pointwise import PointConnector, explain
from hensoc.connectors.simulator_settings import (
    SCRATCH_SETTING,
    handle_span,
    simulator_file,
    simulator_options,
    simulator_table,
    varied_inputs,
)
from hensoc.errors import InputError, suggest
from hensoc.flowsheet.variables import Variable

PRECISION = 1e-5
"""The share of its size by which a result may still move: 0.003 K of a temperature."""

_STEP = 1.0  # s, for an FMU that suggests none
_LEAST_STEPS = 1000  # exporters suggest a run of 1 s unless they are told otherwise
_MOST_OVER_LEAST = 1024

_Seconds = Annotated[float, Field(gt=0), in_unit("s")]


class FmuOptions(TomlTable):
    step: _Seconds | None = None
    """The communication step, in the model's time."""
    least_time: _Seconds | None = None
    """The shortest run. Make it over twice the longest dead time."""
    most_time: _Seconds | None = None
    """The longest run. A point that is not steady by then fails."""


def schedule_for(fmu: Fmu, options: FmuOptions, precision: float = PRECISION) -> Schedule:
    step = options.step or fmu.step or _STEP
    least = options.least_time or max(fmu.duration or 0.0, _LEAST_STEPS * step)
    return Schedule(step, least, options.most_time or _MOST_OVER_LEAST * least, precision)


@dataclass(frozen=True)
class _Binding:
    """A variable of the case, which is `factor` times the FMU's plus `offset`."""

    variable: Variable
    signal: Signal
    factor: float
    offset: float


class FmuConnector(PointConnector):
    def __init__(self, case: Case, allow_scripts: bool) -> None:
        path, table = simulator_file(case), simulator_table(case)
        if not allow_scripts:
            raise InputError(
                f"{path} is a program, which would run with your rights. If you trust it, pass --allow-scripts."
            )
        self._fmu = read_fmu(path)
        if reason := self._fmu.why_not_here():
            raise InputError(f"{path}: {reason}.")
        self._schedule = schedule_for(self._fmu, simulator_options(case, FmuOptions), table.precision or PRECISION)
        bindings = _bindings(case, self._fmu)
        self._inputs = [binding for binding in bindings if binding.variable.role != "output"]
        self._outputs = [binding for binding in bindings if binding.variable.role == "output"]
        if not self._outputs:
            raise case.error(("simulator", "variables"), "none of these is a result of the FMU. Add its outputs.")
        variables = {binding.variable.name: binding.variable for binding in bindings}
        self.description = Description(case.name, variables, "cost", precision=self._schedule.precision)
        self._folder = tempfile.TemporaryDirectory(dir=os.environ.get(SCRATCH_SETTING), ignore_cleanup_errors=True)
        try:
            fmpy().extract(path, self._folder.name)
        except Exception as error:  # FMPy raises plain exceptions
            raise InputError(f"{path}: the FMU cannot be unpacked: {explain(error)}") from error
        check_loads(self._fmu, Path(self._folder.name))

    def solve(self, point: dict[str, float]) -> dict[str, float]:
        inputs = {x.signal: (point[x.variable.name] - x.offset) / x.factor for x in self._inputs}
        wanted = [binding.signal for binding in self._outputs]
        values = steady_state(self._fmu, Path(self._folder.name), self._schedule, inputs, wanted)
        return {x.variable.name: value * x.factor + x.offset for x, value in zip(self._outputs, values, strict=True)}

    def close(self) -> None:
        self._folder.cleanup()


def _bindings(case: Case, fmu: Fmu) -> list[_Binding]:
    table, varied = simulator_table(case), varied_inputs(case)
    if not table.variables:
        raise case.error(("simulator", "variables"), "no variable is mapped. `hensoc import` writes this table.")
    bindings, writers = [], dict[tuple[str, int], str]()
    for name, entry in table.variables.items():
        try:
            binding = _bind(case, fmu, name, entry, name in varied)
            if binding.variable.role != "output":
                first = writers.setdefault((binding.signal.type, binding.signal.reference), name)
                if first != name:
                    raise InputError(f"{first} already sets this. Keep one.")
        except InputError as error:
            message = str(error) if str(error).endswith((".", "?")) else f"{error}."
            raise case.error(("simulator", "variables", name), message) from None
        bindings.append(binding)
    return bindings


def _bind(case: Case, fmu: Fmu, name: str, entry: MappedVariable, varied: bool) -> _Binding:
    own_name = entry.tag or name
    if entry.property is not None:
        raise InputError("property is for DWSIM. Give the FMU's name for the variable as tag")
    if own_name in fmu.others:
        raise InputError(f"{own_name} is an array, an integer, a switch or text. Only single real numbers can be used")
    if own_name not in fmu.signals:
        raise InputError(f"{fmu.path.name} has no variable '{own_name}'. {suggest(own_name, fmu.signals)}")
    signal = fmu.signals[own_name]
    unit = signal.unit if entry.unit is None else entry.unit
    factor, offset = conversion_of(signal, unit)
    if not signal.settable:
        if entry.handle or entry.value is not None or varied:
            raise InputError(f"this cannot be set: the FMU computes it, as its causality, {signal.causality}, says")
        return _Binding(Variable(name, unit, "output"), signal, factor, offset)
    lower, upper = (converted(bound, factor, offset) for bound in (signal.lower, signal.upper))
    if entry.value is None and signal.start is None:
        raise InputError("the FMU states no start value, so give a value")
    value = converted(signal.start or 0.0, factor, offset) if entry.value is None else to_number(entry.value, unit)
    if not lower <= value <= upper:
        raise InputError(f"its value, {value:g}, is outside {lower:g} to {upper:g}")
    span = handle_span(case, name, math.isfinite(upper - lower)) if entry.handle else None
    variable = Variable(name, unit, "handle" if entry.handle else "parameter", lower, upper, value, span)
    return _Binding(variable, signal, factor, offset)


def converted(value: float, factor: float, offset: float) -> float:
    """Twelve digits drop the rounding of the conversion, so that 300 K is 26.85 °C."""
    return float(f"{value * factor + offset:.12g}")


def conversion_of(signal: Signal, unit: str) -> tuple[float, float]:
    """The factor and offset that lead from the FMU's unit to this one."""
    if unit == signal.unit:
        return 1.0, 0.0
    if signal.unit in units.TEMPERATURES and unit not in units.TEMPERATURES:
        raise InputError(f'this is a temperature, so its unit is "{units.TEMPERATURE}" or "{units.KELVIN}"')
    if signal.unit == units.DIFFERENCE:
        raise InputError(f'this is a temperature difference, so its unit is "{units.DIFFERENCE}"')
    if not signal.unit and not units.converts(unit, units.FRACTION):
        # The FMU does not say, so the case does. Nothing is converted.
        return 1.0, 0.0
    return units.conversion(signal.unit, unit)
