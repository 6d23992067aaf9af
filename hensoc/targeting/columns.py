"""Which column of a stream table means what, and its rows in hensoc's units."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hensoc import units
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.costs import HOURS_IN_A_LEAP_YEAR, USUAL_HOURS
from hensoc.flowsheet.utilities import yearly_price_factor
from hensoc.numerics.arrays import Floats
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.spelling import Cell, fold, is_error, is_number
from hensoc.targeting.headers import COLUMNS

_UNITS = {
    "supply": units.TEMPERATURE,
    "target": units.TEMPERATURE,
    "mcp": units.CAPACITY_RATE,
    "duty": units.POWER,
    "mass_flow": units.MASS_FLOW,
    "specific_heat": units.SPECIFIC_HEAT,
    "h": units.FILM_COEFFICIENT,
    "dt_contribution": units.DIFFERENCE,
    "price": None,
    "ambient": units.TEMPERATURE,
    "max_temperature": units.TEMPERATURE,
    "min_temperature": units.TEMPERATURE,
    "max_duty": units.POWER,
    "hours": None,
}
_YES_OR_NO = dict.fromkeys(("yes", "y", "true", "1", "x", "soft"), True) | dict.fromkeys(
    ("no", "n", "false", "0", "hard"), False
)
# What spreadsheets and pinch programs put where a number does not apply, such as the mcp of a condensing stream.
_PLACEHOLDERS = {"", "—", "n/a", "global", "∞", "inf", "infinite", "#div/0!"}
_PER_KW_AND_YEAR = re.compile(r"(?:[$€£¥₹]|us\$|[a-z]{3})?(?:(?:/|per)?kw(?:(?:/|per|and)?(?:y|yr|year|a)1?)?)?")
_LARGEST_PLAIN_H = 100.0


class Row(NamedTuple):
    """A row in hensoc's units, with NaN for an empty cell."""

    name: str
    kind: str
    supply: float
    target: float
    mcp: float
    duty: float
    mass_flow: float
    specific_heat: float
    h: float
    dt_contribution: float
    price: float
    ambient: float
    max_temperature: float
    min_temperature: float
    max_duty: float
    hours: float
    zone: str
    soft: bool | None
    return_limit: bool | None

    @property
    def has_numbers(self) -> bool:
        return not all(math.isnan(getattr(self, role)) for role in _UNITS)


def stream_rows(table: DataTable) -> list[Row]:
    columns, faults = _columns(table)
    columns = _with_stated_units(columns, faults)
    if faults:
        raise InputError(f"{table.source}: " + "\n  ".join(faults))
    used = {column.position for column in columns.values()}
    if unused := [column for column in table.columns if column.position not in used and column.name]:
        _refuse_second_table(unused, columns["supply"])
        table.note(f"These columns were not used: {listing((repr(column.name) for column in unused), most=30)}.")
    table.warn_of_unused_units()
    table.notes += table.warnings
    _check_units(columns)
    columns = _with_units(columns)
    *texts, zones = (columns[x].text() if x in columns else [""] * len(table) for x in ("name", "kind", "zone"))
    flags = [_flags(columns[x]) if x in columns else [None] * len(table) for x in ("soft", "return_limit")]
    numbers = [_role_numbers(columns, role).tolist() if role in columns else [math.nan] * len(table) for role in _UNITS]
    rows = list(map(Row._make, zip(*texts, *numbers, zones, *flags, strict=True)))
    for index, row in enumerate(rows):
        if not row.has_numbers and (errors := list(filter(is_error, _words(table, index)))):
            raise InputError(f"{table.place(index)}: this row has the error {errors[0]} and no number. Mend it.")
    return _priced_by_the_year(rows, columns["price"]) if "price" in columns else rows


def _flags(column: Column) -> list[bool | None]:
    words = [fold(word) for word in column.text()]
    for index, word in enumerate(words):
        if word and word not in _YES_OR_NO:
            raise InputError(f"{column.table.place(index)}, column '{column.name}': write yes or no.")
    return [_YES_OR_NO.get(word) for word in words]


def _priced_by_the_year(rows: list[Row], price: Column) -> list[Row]:
    """A price for energy counts for the row's hours, or else for the first that any row gives."""
    per_hour = yearly_price_factor(price.unit or "", 1.0)
    if per_hour is None:
        return rows
    for index, row in enumerate(rows):
        if row.hours <= 0 or row.hours > HOURS_IN_A_LEAP_YEAR:
            raise InputError(f"{price.table.place(index)}: a year does not have {row.hours:g} running hours.")
    usual = next((row.hours for row in rows if row.hours > 0), None)
    if usual is None:
        usual = USUAL_HOURS
        price.table.note(f"Prices in {price.unit} count for {usual:,.0f} hours a year. Give yours in a column 'hours'.")
    return [row._replace(price=row.price * per_hour * (row.hours if row.hours > 0 else usual)) for row in rows]


def _words(table: DataTable, row: int) -> list[Cell]:
    coded = (column.cells.all_coded() for column in table.columns)
    return [cells.words[cells.codes[row]] for cells in coded]


def _role_numbers(columns: dict[str, Column], role: str) -> Floats:
    if role == "mass_flow" and "density" in columns and _is_in(columns[role], units.VOLUME_FLOW):
        return _numbers(columns[role], "m3/s") * _numbers(columns["density"], units.DENSITY)
    return _numbers(columns[role], _UNITS[role])


def _columns(table: DataTable) -> tuple[dict[str, Column], list[str]]:
    """The column for each role, and what is wrong with the header."""
    roles = {fold(role): role for role in COLUMNS if role != "cp"}
    for flag, named in ("--column", table.options.columns), ("--unit", table.options.units):
        if unknown := [key for key in named or () if fold(key) not in roles]:
            raise InputError(f"{flag}: a stream table has no '{unknown[0]}'. {suggest(unknown[0], roles.values())}")
    chosen = {role: column for role in roles.values() if (column := table.chosen(role))}
    taken = {column.position for column in chosen.values()}
    columns, faults = dict(chosen), []
    for role in roles.values():
        try:
            if role not in chosen and (column := table.find(*COLUMNS[role])) and column.position not in taken:
                columns[role] = column
        except InputError as error:
            faults.append(str(error).removeprefix(f"{table.source}: "))
    if (period := columns.pop("period", None)) and len(set(period.text()) - {""}) > 1:
        raise InputError(
            f"{table.source}: column '{period.name}' lists several periods, whose streams must not be added up. "
            "Give one table for each, or a case file with [periods]."
        )
    if "h" in columns and "h" not in chosen and _is_in(columns["h"], units.POWER):
        columns.setdefault("duty", columns.pop("h"))
    either = [column for column in table.columns if fold(column.name) in map(fold, COLUMNS["cp"])]
    either = [column for column in either if column.position not in taken]
    for column in sorted(either, key=lambda column: (column.unit is None, column.name == "CP")):
        columns.setdefault(_meaning_of_cp(column, columns), column)
    missing = [f"no column is called '{role}'." for role in ("supply", "target") if role not in columns]
    if not columns.keys() & {"mcp", "duty"} and not columns.keys() >= {"mass_flow", "specific_heat"}:
        missing.append("add a column 'mcp' or 'duty', or 'mass flow' and 'specific heat'.")
    if missing:
        faults += [*missing, f"{table.describe_header()} To name a column, write --column supply=HEADING."]
    if "specific_heat" not in columns:
        columns.pop("mass_flow", None)
    if "mass_flow" not in columns:
        columns.pop("density", None)
    return columns, faults


def _with_stated_units(columns: dict[str, Column], faults: list[str]) -> dict[str, Column]:
    """Give each column the unit that its header or the user states. Those that do not fit are added to `faults`."""
    stated = {}
    for role, column in columns.items():
        given = {fold(key): unit for key, unit in (column.table.options.units or {}).items()}
        wanted = units.DENSITY if role == "density" else _UNITS.get(role)
        any_density = 1.0 if "density" in columns else None
        try:
            unit = given.get(fold(role)) or column.unit_for(wanted, any_density)
            if unit and wanted:
                unit = _first_of_alternatives(column, unit, wanted)
                units.conversion(unit, wanted, density=any_density)
            stated[role] = replace(column, unit=unit)
        except InputError as error:
            faults.append(f"column '{column.name}': {error}.")
    return stated


def _first_of_alternatives(column: Column, unit: str, wanted: str) -> str:
    """Templates write '[C or K]'. Units that differ only in their zero give the same duties and targets."""
    first, *others = re.split(r"\s+or\s+", unit)
    factors = [units.conversion(each, wanted) for each in (first, *others) if others]
    if any(not math.isclose(factor, factors[0][0]) for factor, _ in factors):
        raise InputError(f"'{unit}' leaves the unit open. Keep the one that applies, or give it with --unit")
    if any(not math.isclose(offset, factors[0][1]) for _, offset in factors):
        column.table.note(f"Column '{column.name}' may be in {unit}, and was read in {first}; --unit sets another.")
    return first


def _is_in(column: Column, unit: str) -> bool:
    return column.unit is not None and units.converts(re.split(r"\s+or\s+", column.unit)[0], unit)


def _meaning_of_cp(column: Column, others: dict[str, Column]) -> str:
    """Pinch texts write CP for the capacity rate, and everyone else writes cp for the specific heat."""
    if column.unit is not None:
        return "specific_heat" if _is_in(column, units.SPECIFIC_HEAT) else "mcp"
    if "mass_flow" not in others or "specific_heat" in others:
        return "mcp"
    if "mcp" not in others:
        if column.name == "CP" and "duty" not in others:
            raise InputError(
                f"{column.table.source}: beside a mass flow, 'CP' may be a capacity rate or a specific heat. "
                "Write its unit: 'CP (kW/K)' or 'CP (kJ/kg K)'."
            )
        column.table.note(f"Column '{column.name}' stands beside a mass flow, so it was read as a specific heat.")
    return "specific_heat"


def _with_units(columns: dict[str, Column]) -> dict[str, Column]:
    """Give each column of numbers a unit. That of the temperatures is often written only once."""
    usual = _UNITS | {"density": units.DENSITY}
    if scale := columns["supply"].unit or columns["target"].unit:
        usual |= dict.fromkeys(
            ("supply", "target", "dt_contribution", "ambient", "max_temperature", "min_temperature"), scale
        )
    bare = {role: replace(c, unit=usual[role]) for role, c in columns.items() if usual.get(role) and c.unit is None}
    if bare:
        read = ", ".join(f"'{column.name}' in {column.unit}" for column in bare.values())
        columns["supply"].table.note(f"Numbers without a unit were read as: {read}.")
    return columns | bare


def _refuse_second_table(unused: list[Column], supply: Column) -> None:
    """Hot and cold streams side by side would lose one half. The same temperatures on another scale are harmless."""
    supplies, targets = (
        [column for column in unused if fold(column.name) in map(fold, COLUMNS[role])] for role in ("supply", "target")
    )
    for column in supplies if targets else []:
        if any(map(is_number, column.text())) and column.unit in (None, supply.unit):
            other, first = column.numbers(), supply.numbers()
            if not np.allclose(other, first, atol=1.0, equal_nan=True):
                raise InputError(
                    f"{supply.table.source}: both '{supply.name}' and '{column.name}' hold supply temperatures. "
                    "Put all streams in one set of columns, or delete one of the two."
                )


def _check_units(columns: dict[str, Column]) -> None:
    """The two columns whose usual units differ from hensoc's by a factor that no other column would reveal."""
    price, h = columns.get("price"), columns.get("h")
    for_energy = price and yearly_price_factor(price.unit or "", 1.0)
    if (
        price
        and price.unit
        and not for_energy
        and not _PER_KW_AND_YEAR.fullmatch(re.sub(r"[()·.*^−]", "", fold(price.unit)))
    ):
        raise InputError(
            f"{price.table.source}, column '{price.name}': prices are per kW and year, or for a kWh, MWh, GJ, MMBtu "
            f"or Gcal, not in '{price.unit}'."
        )
    if h and h.unit is None and (largest := np.nanmax(_numbers(h, _UNITS["h"]), initial=0.0)) > _LARGEST_PLAIN_H:
        raise InputError(
            f"{h.table.source}, column '{h.name}': {largest:g} is too large for a film coefficient in kW/(m² K). "
            f"Write its unit, as in '{h.name} (W/m² K)', or '{h.name} (kW)' if it is a duty."
        )


def _numbers(column: Column, unit: str | None) -> Floats:
    try:
        return column.numbers(unit, strict=True)
    except InputError:
        if not all(is_number(word) or fold(word) in _PLACEHOLDERS for word in set(column.text())):
            raise
    return column.numbers(unit)
