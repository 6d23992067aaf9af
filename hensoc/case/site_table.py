"""The case file's [site] table: a site's utility headers and what draws on them."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from hensoc.case.quantities import Name
from hensoc.case.toml_input import NUMBER_OR_TEXT, TomlTable, in_unit
from hensoc.errors import InputError, suggest

SpecificEnergy = Annotated[float, Field(gt=0), in_unit("kJ/kg"), NUMBER_OR_TEXT]
Efficiency = Annotated[float, Field(gt=0, le=1), in_unit(""), NUMBER_OR_TEXT]

_SUPPLIERS = {"steam": ("furnace", "cooler"), "heating": ("furnace", "cooler"), "cooling": ("tower", "heater")}
_USERS = {"steam": ("heater", "turbine", "compressor", "valve"), "heating": ("heater",), "cooling": ("cooler",)}


class Header(TomlTable):
    """One steam main, or one circuit of hot oil or cooling water."""

    kind: Literal["steam", "heating", "cooling"] = "steam"
    specific_duty: SpecificEnergy | None = None
    """The heat that a kg carries, kJ/kg. With it, furnaces, heaters, coolers and towers get a duty."""


class SiteUnit(TomlTable):
    """Something that feeds a header or draws on it. A heater heats the process, and a cooler cools it."""

    kind: Literal["furnace", "heater", "cooler", "tower", "turbine", "compressor", "valve"]
    header: Name
    """The header that it is on. A turbine, compressor or valve takes steam from it."""
    to: Name | None = None
    """The header that a turbine, compressor or valve passes the steam to. Without one, it is condensed or vented."""
    specific_work: SpecificEnergy | None = None
    """A turbine's or compressor's ideal work, kJ/kg. With it, the unit gets a power."""
    efficiency: Efficiency = 1.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.to is not None and self.kind not in ("turbine", "compressor", "valve"):
            raise InputError(f"a {self.kind} is on one header, so it has no 'to'")
        if self.to == self.header or (self.kind == "compressor" and self.to is None):
            raise InputError("'to' must name another header")
        if self.specific_work is not None and self.kind not in ("turbine", "compressor"):
            raise InputError("specific_work is for a turbine or a compressor")
        if self.specific_work is None and self.efficiency != 1:
            raise InputError("efficiency needs specific_work")
        return self


class SiteTable(TomlTable):
    """A site's utility system, for `hensoc reconcile`."""

    headers: dict[Name, Header] = Field(min_length=1, max_length=200)
    units: dict[Name, SiteUnit] = Field(max_length=1000)

    def suppliers(self, header: str) -> list[str]:
        kinds = _SUPPLIERS[self.headers[header].kind]
        return [
            name
            for name, unit in self.units.items()
            if unit.to == header or (unit.header == header and unit.kind in kinds)
        ]

    def users(self, header: str) -> list[str]:
        kinds = _USERS[self.headers[header].kind]
        return [name for name, unit in self.units.items() if unit.header == header and unit.kind in kinds]

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, unit in self.units.items():
            if name in self.headers:
                raise InputError(f"'{name}' is both a header and a unit: rename one")
            for header in filter(None, (unit.header, unit.to)):
                if header not in self.headers:
                    raise InputError(f"{name}: there is no header '{header}'. {suggest(header, self.headers)}")
                kind = self.headers[header].kind
                if unit.kind not in (*_SUPPLIERS[kind], *_USERS[kind]):
                    raise InputError(f"{name}: a {unit.kind} cannot be on {header}, which is a {kind} header")
        for header in self.headers:
            if not self.suppliers(header) or not self.users(header):
                raise InputError(f"{header} needs a unit that feeds it and a unit that draws on it")
        return self
