"""Which column of a stream table means what, and its rows in hensoc's units."""

import math
import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hensoc import units
from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats
from hensoc.tables.reader import Column, DataTable
from hensoc.tables.spelling import fold, is_number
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
}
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


def stream_rows(table: DataTable) -> list[Row]:
    columns = _columns(table)
    used = {column.position for column in columns.values()}
    if unused := [column for column in table.columns if column.position not in used and column.name]:
        _refuse_second_table(unused, columns["supply"])
        table.note(f"These columns were not used: {listing(repr(column.name) for column in unused)}.")
    _check_units(columns)
    columns = _with_units(columns)
    texts = [columns[role].text() if role in columns else [""] * len(table) for role in ("name", "kind")]
    numbers = [
        _numbers(columns[role], unit).tolist() if role in columns else [math.nan] * len(table)
        for role, unit in _UNITS.items()
    ]
    return list(map(Row._make, zip(*texts, *numbers, strict=True)))


def _columns(table: DataTable) -> dict[str, Column]:
    columns = {role: column for role, names in COLUMNS.items() if role != "cp" and (column := table.find(*names))}
    for role in ("supply", "target"):
        if role not in columns:
            raise InputError(f"{table.source}: no column is called '{role}'. {table.describe_header()}")
    if (period := columns.pop("period", None)) and len(set(period.text()) - {""}) > 1:
        raise InputError(
            f"{table.source}: column '{period.name}' lists several periods, whose streams must not be added up. "
            "Give one table for each, or a case file with [periods]."
        )
    if "h" in columns and _is_in(columns["h"], units.POWER):
        columns.setdefault("duty", columns.pop("h"))
    either = [column for column in table.columns if fold(column.name) in map(fold, COLUMNS["cp"])]
    for column in sorted(either, key=lambda column: (column.unit is None, column.name == "CP")):
        columns.setdefault(_meaning_of_cp(column, columns), column)
    if not columns.keys() & {"mcp", "duty"} and not columns.keys() >= {"mass_flow", "specific_heat"}:
        raise InputError(
            f"{table.source}: add a column 'mcp' or 'duty', or 'mass flow' and 'specific heat'. "
            f"{table.describe_header()}"
        )
    if "specific_heat" not in columns:
        columns.pop("mass_flow", None)
    return columns


def _is_in(column: Column, unit: str) -> bool:
    try:
        return bool(column.unit and units.conversion(column.unit, unit))
    except InputError:
        return False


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
    usual = dict(_UNITS)
    if scale := columns["supply"].unit or columns["target"].unit:
        usual |= dict.fromkeys(("supply", "target", "dt_contribution", "ambient"), scale)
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
    if price and price.unit and not _PER_KW_AND_YEAR.fullmatch(re.sub(r"[()·.*^−]", "", fold(price.unit))):
        raise InputError(
            f"{price.table.source}, column '{price.name}': prices are per kW and year, not in '{price.unit}'. "
            "At 8,000 hours a year, 1 per MWh is 8 per kW and year, and 1 per GJ is 28.8."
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
