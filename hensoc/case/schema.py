"""A whole case as data. `hensoc.case.loading` loads, checks and writes it."""

from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PrivateAttr, field_validator

from hensoc.case.dynamics_table import DynamicsTable
from hensoc.case.simulator_table import SimulatorTable
from hensoc.case.site_table import SiteTable
from hensoc.case.synthesis_table import SynthesisTable
from hensoc.case.tables import (
    Costs,
    Difference,
    Exchanger,
    Limit,
    Measurement,
    Name,
    Period,
    Split,
    Stream,
    Utility,
    UtilityUnit,
    flatten_variables,
)
from hensoc.case.toml_input import Number, TomlTable, key_path
from hensoc.errors import InputError

CASE_FORMAT = 1

_BY_VARIABLE = BeforeValidator(flatten_variables)


class Case(TomlTable):
    """A heat exchanger network, or the streams that one is wanted for."""

    format: Literal[1]
    """The version of the case file format."""
    name: Name = "case"
    """By default the file's name."""
    dtmin: Difference | None = None
    """The least approach temperature for targeting, retrofit and synthesis, K."""
    maximize: Name | None = None
    """The variable to maximize."""
    minimize: Name | None = None
    """The variable to minimize. By default cost."""
    streams: dict[Name, Stream] = Field(default_factory=dict)
    splits: dict[Name, Split] = Field(default_factory=dict)
    exchangers: dict[Name, Exchanger] = Field(default_factory=dict)
    heaters: dict[Name, UtilityUnit] = Field(default_factory=dict)
    coolers: dict[Name, UtilityUnit] = Field(default_factory=dict)
    utilities: dict[Name, Utility] = Field(default_factory=dict)
    costs: Costs | None = None
    periods: dict[Name, Period] = Field(default_factory=dict)
    disturbances: Annotated[dict[Name, tuple[Number, Number]], _BY_VARIABLE] = Field(default_factory=dict)
    """Each variable's [low, high]. Without any, mixtures of the periods serve."""
    limits: Annotated[dict[Name, Limit], _BY_VARIABLE] = Field(default_factory=dict)
    measurements: Annotated[dict[Name, Measurement], _BY_VARIABLE] = Field(default_factory=dict)
    """Without any: every exchanger temperature at 0.2 K, and every handle's position."""
    simulator: SimulatorTable | None = None
    dynamics: DynamicsTable | None = None
    synthesis: SynthesisTable | None = None
    site: SiteTable | None = None

    _source: str = PrivateAttr("case")
    _folder: Path | None = PrivateAttr(None)

    @field_validator("format", mode="before")
    @classmethod
    def _known_format(cls, version: Any) -> Any:
        if type(version) is int and version > CASE_FORMAT:
            raise InputError(f"this release reads format {CASE_FORMAT}, not {version}: upgrade hensoc")
        return version

    @property
    def source(self) -> str:
        """What to call this case in a message: its file, or the example's name."""
        return self._source

    @property
    def folder(self) -> Path | None:
        """Where the files that it names are looked for. None when it came from no file."""
        return self._folder

    @property
    def objective(self) -> str:
        return self.maximize or self.minimize or "cost"

    @property
    def utility_units(self) -> dict[str, UtilityUnit]:
        """Heaters, then coolers."""
        return self.heaters | self.coolers

    @property
    def all_periods(self) -> dict[str, Period]:
        return self.periods or {"nominal": Period()}

    def price_of(self, unit: UtilityUnit) -> float:
        """What a kW in a heater or cooler costs a year."""
        return self.utilities[unit.utility].price_of_heat if unit.utility else unit.price or 0.0

    def error(self, place: tuple[str, ...], message: str) -> InputError:
        """An error about the key at `place`, such as ("streams", "H1", "path")."""
        return InputError(": ".join(filter(None, (self.source, key_path(*place), message))))
