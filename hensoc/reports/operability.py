"""The files that an operability analysis leaves: its report and its loop list."""

from collections.abc import Sequence
from pathlib import Path

from hensoc.files import write_atomic
from hensoc.operability.analysis import Operability
from hensoc.operability.loop_list import loop_list
from hensoc.reports.grid import grid_diagram
from hensoc.reports.operability_data import loop_columns
from hensoc.reports.operability_map import region_map
from hensoc.reports.operability_sections import REGIONS, ranking_table, sections
from hensoc.reports.operability_words import answer, index_text, notices
from hensoc.reports.page import Fact, Figure, Section, render_page
from hensoc.tables.csv_writer import write_csv


def write_operability(folder: Path, result: Operability) -> list[Path]:
    """Write report.html and, if there are loops, loops.csv. Return their paths."""
    report, loops = folder / "report.html", folder / "loops.csv"
    write_atomic(report, operability_report(result))
    if result.operation is None or result.operation.loops is None:
        loops.unlink(missing_ok=True)  # an earlier run's loops must not pass for this one's
        return [report]
    write_csv(loops, loop_columns(result.operation, result.operation.loops))
    return [report, loops]


def write_ranking(folder: Path, results: Sequence[Operability]) -> list[Path]:
    """Write the ranking as report.html, and each case's files into case-1, case-2 and so on, in the given order."""
    written, parts = [folder / "report.html"], []
    for number, result in enumerate(results, 1):
        written += write_operability(folder / f"case-{number}", result)
        blocks = [answer(result), _grid(result), f"Its own report is case-{number}/report.html."]
        parts.append(Section(result.case.source, blocks))  # type: ignore[arg-type]
    table = ranking_table(results)
    best = " and ".join(str(row[1]) for row in table.rows if row[0] == 1)
    page = render_page("Operability ranking", f"Easiest to control: {best}.", [], [Section("Ranking", [table]), *parts])
    write_atomic(written[0], page)
    return written


def operability_report(result: Operability) -> str:
    operation, parts = result.operation, [Section("Network", [_grid(result)])]
    for section in sections(result):
        if section.heading == REGIONS and operation and operation.regions.map and operation.regions.regions:
            section = Section(REGIONS, [region_map(operation, operation.regions.map), *section.blocks])
        parts.append(section)
    return render_page(f"Operability of {result.case.name}", answer(result), _facts(result), parts, notices(result))


def _facts(result: Operability) -> list[Fact]:
    layout, operation = result.controllability, result.operation
    facts = [Fact("Degrees of freedom", str(layout.degrees_of_freedom), "left once the targets are held")]
    if operation is not None and operation.window.size:
        found = operation.regions
        facts.append(Fact("Regions", f"{len(found.regions):,}", "exact" if found.exact else "sampled"))
    if operation is not None and (flexibility := operation.flexibility):
        remark = "covers the range" if flexibility.covers_range else "short of the range"
        facts.append(Fact("Flexibility index", index_text(flexibility), remark))
    facts.append(Fact("Heat loops", str(len(layout.heat_loops))))
    return [*facts, Fact("Subnetworks", str(len(layout.subnetworks)))]


def _grid(result: Operability) -> Figure:
    operation = result.operation
    values = operation.nominal.values if operation else {}
    state = "The network at its nominal optimum" if values else "The network"
    if operation is None or operation.loops is None:
        pairs = result.controllability.pairing.handles
        loops = [(handle, f"{stream}.outlet", "") for stream, handle in pairs.items()]
        return Figure(grid_diagram(result.case, values, loops), f"{state}, with the best pairing from its layout.")
    loops = [
        (signal.handle, signal.variable, f"{signal.controller}, {signal.role}")
        for signal in loop_list(operation.loops.structure)
    ]
    return Figure(grid_diagram(result.case, values, loops), f"{state}, with the loops of the loop list.")
