"""The report of simulate and optimize."""

from hensoc.case.schema import Case
from hensoc.connectors.base import Description
from hensoc.reports.grid import grid_diagram
from hensoc.reports.page import Figure, ReportTable, Section, render_page
from hensoc.reports.point_tables import point_answer, point_tables
from hensoc.soc.design.operating_point import OperatingPoint


def network_section(case: Case, values: dict[str, float], caption: str) -> list[Section]:
    """The grid diagram, where the case describes the network itself."""
    if case.simulator and case.simulator.external:
        return []
    return [Section("Network", [Figure(grid_diagram(case, values), caption)])]


def point_report(case: Case, description: Description, point: OperatingPoint) -> str:
    sections = network_section(case, point.values, "Temperatures in °C, duties in kW.")
    tables = point_tables(case, description, point)
    sections += [Section(title, [ReportTable(header, rows)]) for title, header, rows in tables if rows]
    title = f"{case.name}: {'simulation' if point.active is None else 'optimum'}"
    return render_page(title, point_answer(description, point).removeprefix(f"{case.name}: "), [], sections)
