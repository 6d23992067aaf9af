"""A whole case as data. `hensoc.case.loading` loads, checks and writes it."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from types import GenericAlias
from typing import Annotated, Any, Literal

from pydantic import (
    BeforeValidator,
    Field,
    PrivateAttr,
    ValidationError,
    create_model,
    field_validator,
    model_validator,
)

from hensoc.case.cleaning_table import CleaningTable
from hensoc.case.dynamics_table import DynamicsTable
from hensoc.case.quantities import Difference, Name
from hensoc.case.simulator_table import SimulatorTable
from hensoc.case.site_table import SiteTable
from hensoc.case.synthesis_table import SynthesisTable
from hensoc.case.tables import Limit, Measurement, Period, flatten_variables
from hensoc.case.toml_input import Number, TomlTable, key_path
from hensoc.errors import InputError
from hensoc.flowsheet.costs import Costs, Economics
from hensoc.flowsheet.stream import Stream
from hensoc.flowsheet.units.base import KINDS, Unit
from hensoc.flowsheet.units.exchanger import Exchanger
from hensoc.flowsheet.units.split import Split
from hensoc.flowsheet.units.utility_unit import UtilityUnit
from hensoc.flowsheet.utilities import Utility, with_yearly_price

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
    economics: Economics | None = None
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
    cleaning: CleaningTable | None = None

    _source: str = PrivateAttr("case")
    _folder: Path | None = PrivateAttr(None)

    @field_validator("format", mode="before")
    @classmethod
    def _known_format(cls, version: Any) -> Any:
        if type(version) is int and version > CASE_FORMAT:
            raise InputError(f"this release reads format {CASE_FORMAT}, not {version}: upgrade hensoc")
        return version

    @model_validator(mode="before")
    @classmethod
    def _prices_by_the_year(cls, data: Any) -> Any:
        if not (isinstance(data, dict) and isinstance(utilities := data.get("utilities"), dict)):
            return data
        try:
            hours = Economics.model_validate(data.get("economics") or {}).hours
        except ValidationError:
            hours = Economics().hours  # the fault is reported with its own key
        return data | {"utilities": {name: with_yearly_price(keys, hours) for name, keys in utilities.items()}}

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
    def unit_tables(self) -> dict[str, Mapping[str, Unit]]:
        """The units of every kind, by the table that lists them."""
        return {table: getattr(self, table) for table in type(self).model_fields if table in KINDS}

    @property
    def units(self) -> dict[str, Unit]:
        return {name: unit for listed in self.unit_tables.values() for name, unit in listed.items()}

    @property
    def all_periods(self) -> dict[str, Period]:
        return self.periods or {"nominal": Period()}

    def price_of(self, unit: UtilityUnit) -> float:
        """What a kW in a heater or cooler costs a year."""
        return unit.price_of_heat(self)

    def utility_of(self, unit: str) -> Utility | None:
        """The utility as a heater or cooler meets it. A hot one that a cooler raises runs the other way."""
        table = self.heaters.get(unit) or self.coolers.get(unit)
        utility = self.utilities.get(table.utility or "") if table else None
        return utility.as_raised() if utility and utility.raised and unit in self.coolers else utility

    def least_approach(self, *sides: Stream | Utility) -> float:
        """Between two streams, or a stream and a utility, K."""
        return sum((self.dtmin or 0.0) / 2 if side.dt_contribution is None else side.dt_contribution for side in sides)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its class is made at run time, so a caller's process pool could not find it by name."""
        return _blank_case, (), self.__getstate__()

    def error(self, place: tuple[str, ...], message: str) -> InputError:
        """An error about the key at `place`, such as ("streams", "H1", "path")."""
        return InputError(": ".join(filter(None, (self.source, key_path(*place), message))))


def case_model() -> type[Case]:
    """`Case` with a table for every further kind of unit that there is."""
    return _with_tables(tuple((table, kind) for table, kind in KINDS.items() if table not in Case.model_fields))


def _blank_case() -> Case:
    return object.__new__(case_model())


@cache
def _with_tables(kinds: tuple[tuple[str, Any], ...]) -> type[Case]:
    fields: dict[str, Any] = {
        table: (GenericAlias(dict, (Name, kind)), Field(default_factory=dict)) for table, kind in kinds
    }
    return create_model("Case", __base__=Case, __doc__=Case.__doc__, __module__=__name__, **fields)
