"""The case file's [simulator] table."""

from typing import Annotated, Any, Self

from pydantic import Field, JsonValue, model_validator

from hensoc import units
from hensoc.case.quantities import Name
from hensoc.case.toml_input import NUMBER_OR_TEXT, Number, TomlTable, in_unit, to_number
from hensoc.errors import InputError

BUILTIN = "builtin"
DWSIM = "dwsim"
FMU = "fmu"

PROPERTY_UNITS = {
    **dict.fromkeys(("temperature", "outlet_temperature", "hot_out", "cold_out"), units.TEMPERATURE),
    **dict.fromkeys(("temperature_change", "lmtd"), units.DIFFERENCE),
    **dict.fromkeys(("vapour_fraction", "ratio_1", "ratio_2", "ratio_3"), units.FRACTION),
    "pressure": units.PRESSURE,
    "mass_flow": units.MASS_FLOW,
    "molar_flow": "mol/s",
    "enthalpy": "kJ/kg",
    "duty": units.POWER,
    "ua": units.CAPACITY_RATE,
    "u": units.FILM_COEFFICIENT,
    "area": units.AREA,
}
"""The plain names of a flowsheet's properties, and the units that they have in a case."""

Quantity = Annotated[Any, NUMBER_OR_TEXT]


class MappedVariable(TomlTable):
    """Where a variable is in a flowsheet or an FMU. One called TAG.property, or by the FMU's name, needs no key."""

    tag: Name | None = None
    """The stream's or unit's label in DWSIM, or the variable's name in an FMU."""
    property: Name | None = None
    """A plain name such as temperature, or one of the simulator's own codes."""
    handle: bool = False
    """Whether control moves it. Bound it under [limits]."""
    value: Quantity = None
    """An input's nominal value. By default the one saved in the file."""
    unit: str | None = None
    """For an FMU: the unit that the variable has in the case and in all results. By default the FMU's own."""

    def address(self, name: str) -> tuple[str, str]:
        """The tag and the property of the variable with this name."""
        tag, _, quantity = name.rpartition(".")
        return self.tag or tag, self.property or quantity


class HeldTarget(TomlTable):
    """The value that an output must have."""

    value: Quantity
    """In the variable's unit."""
    held_by: Name | None = None
    """The handle that the plant's own loop moves to hold it. Without one, the free handles must meet it."""


class SimulatorTable(TomlTable):
    """An external simulator that takes the place of the built-in one."""

    connector: Name = BUILTIN
    """dwsim, fmu, an installed plug-in's name, or module:object."""
    file: str | None = None
    """The simulator's file, relative to the case."""
    remote: Name | None = None
    """HOST:PORT of a hensoc service that runs the simulator."""
    timeout: Annotated[float, Field(gt=0, le=1e6), in_unit("s"), NUMBER_OR_TEXT] = 300.0
    """The deadline for one solve, s."""
    precision: Annotated[Number, Field(gt=0, lt=0.1)] | None = None
    """The relative error of the results, which sets the finite-difference steps. For DWSIM 0.001, for an FMU 1e-5."""
    in_process: bool = False
    """Call a fast, trusted plug-in directly and with whole batches: no workers, and so no deadline."""
    options: dict[str, JsonValue] = Field(default_factory=dict)
    """The connector's own settings."""
    variables: dict[Name, MappedVariable] = Field(default_factory=dict, max_length=20_000)
    cost: dict[Name, Number] = Field(default_factory=dict)
    """Variable → price. The variable cost is the sum of price × value."""
    targets: dict[Name, HeldTarget] = Field(default_factory=dict)

    @property
    def external(self) -> bool:
        return self.connector != BUILTIN

    @property
    def plug_in(self) -> bool:
        return self.connector not in (BUILTIN, DWSIM, FMU)

    def unit_of(self, variable: str) -> str | None:
        """A variable's unit, where this table tells it: by a plain property name, or for an FMU by its key."""
        entry = self.variables.get(variable)
        if entry is None:
            return None
        return entry.unit if self.connector == FMU else PROPERTY_UNITS.get(entry.address(variable)[1])

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.external and (unused := self.model_fields_set - {"connector", "remote", "timeout"}):
            raise InputError(f'{min(unused)} is for an external simulator. Name one, as in connector = "dwsim"')
        if self.in_process and not self.plug_in:
            raise InputError("in_process is for plug-ins. DWSIM or an FMU can hang, so it always runs in workers")
        entries: list[tuple[str, MappedVariable | HeldTarget]] = [*self.variables.items(), *self.targets.items()]
        for name, entry in entries:
            # Text is converted on opening, when the simulator has told the unit.
            if entry.value is not None and not isinstance(entry.value, str):
                try:
                    to_number(entry.value, "")
                except InputError as error:
                    raise InputError(f"the value of {name} {error}") from None
        return self
