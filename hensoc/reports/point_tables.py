"""An operating point in words and tables, for the terminal and for its report."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

from hensoc.case.schema import Case
from hensoc.connectors.base import Description
from hensoc.flowsheet.units.base import InlineUnit
from hensoc.reports.numbers import quantity
from hensoc.soc.design.operating_point import OperatingPoint
from hensoc.soc.design.problem import difference_unit

Rows = tuple[str, Sequence[str], list[list[Any]]]


def point_answer(description: Description, point: OperatingPoint) -> str:
    objective = description.objective
    value = f"{objective} is {quantity(point.values[objective], description.variables[objective].unit)}"
    misses = "; ".join(
        f"{name} is {quantity(abs(miss), difference_unit(description.variables[name].unit), 4)} "
        f"too {'high' if miss > 0 else 'low'}"
        for name, miss in point.violations.items()
    )
    if point.active is None:
        return f"{description.name}: {value}." + (f" This point is not feasible: {misses}." if misses else "")
    if misses:
        return f"{description.name}: no feasible point was found. In the operation that misses least, {misses}."
    free = "" if description.free_handles else " Nothing is free to move, so this is the only operation."
    return f"{description.name}: at the optimum, {value}.{free}"


def point_tables(case: Case, description: Description, point: OperatingPoint) -> Iterator[Rows]:
    values, variables, active = point.values, description.variables, point.active or {}
    holds = {target.holder: f"holds {target.variable}" for target in description.targets}
    yield (
        "Handles",
        ("handle", "position", "unit", "use", "at bound")[: 4 + bool(active)],
        [
            [name, values[name], x.unit, holds.get(name, "free"), active.get(name)][: 4 + bool(active)]
            for name, x in variables.items()
            if x.role == "handle"
        ],
    )
    yield (
        "Limits",
        ("variable", "value", "side", "bound", "unit"),
        [[x.variable, values[x.variable], x.side, x.bound, variables[x.variable].unit] for x in description.limits],
    )
    if case.simulator and case.simulator.external:
        others = [[name, values[name], x.unit] for name, x in variables.items() if x.role != "handle"]
        yield "Variables", ("variable", "value", "unit"), others
        return

    def table(title: str, owners: Collection[str], *keys: str) -> Rows:
        """A column that no owner has is left out."""
        names = ((key, f"{owner}.{key}") for key in keys for owner in owners)
        units = {key: variables[name].unit for key, name in names if name in variables}
        header = (f"{key.replace('_', ' ')}, {unit}".removesuffix(", ") for key, unit in units.items())
        return title, ("name", *header), [[x, *(values.get(f"{x}.{key}") for key in units)] for x in owners]

    yield table("Streams", case.streams, "supply", "outlet", "target", "mcp", "pressure_drop")
    ends = ("hot_in", "hot_out", "cold_in", "cold_out")
    films = ["effective_ua"] if any(unit.films for unit in case.exchangers.values()) else []
    yield table("Exchangers", case.exchangers, "duty", *ends, "ua", *films, "hot_pressure_drop", "cold_pressure_drop")
    yield table("Heaters and coolers", case.utility_units, "duty", "inlet", "outlet", "fuel", "stack")
    for title, listed in case.unit_tables.items():
        if inline := [name for name, unit in listed.items() if isinstance(unit, InlineUnit)]:
            own = (name.rpartition(".") for name in variables)
            yield table(title.capitalize(), inline, *dict.fromkeys(key for owner, _, key in own if owner in inline))
