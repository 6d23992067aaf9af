"""An operating point in words and tables, for the terminal and for its report."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from hensoc.case.schema import Case
from hensoc.connectors.base import Description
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

    def table(title: str, owners: Iterable[str], quantities: dict[str, str]) -> Rows:
        rows = [[owner, *(values.get(f"{owner}.{key}") for key in quantities)] for owner in owners]
        return title, ("name", *(f"{key.replace('_', ' ')}, {unit}" for key, unit in quantities.items())), rows

    ends = dict.fromkeys(("hot_in", "hot_out", "cold_in", "cold_out"), "°C")
    yield table("Streams", case.streams, {"supply": "°C", "outlet": "°C", "target": "°C", "mcp": "kW/K"})
    yield table("Exchangers", case.exchangers, {"duty": "kW", **ends, "ua": "kW/K"})
    yield table("Heaters and coolers", case.utility_units, {"duty": "kW", "inlet": "°C", "outlet": "°C"})
