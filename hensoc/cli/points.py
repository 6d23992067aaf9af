"""What simulate and optimize share: one operating point, from the options to the output."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hensoc.cli.common import emit, parse_settings, prepare_folder, print_table, say

if TYPE_CHECKING:
    from hensoc.connectors.base import Connector
    from hensoc.soc.design.operating_point import OperatingPoint


def run_point(
    solve: Callable[["Connector", Mapping[str, float]], "OperatingPoint"],
    source: str,
    settings: list[str] | None,
    period: str | None,
    out: Path | None,
    allow_scripts: bool,
    as_json: bool,
) -> None:
    from hensoc.case.loading import load_case
    from hensoc.connectors.opening import Execution, open_connector
    from hensoc.files import write_atomic
    from hensoc.reports.point_tables import point_answer, point_tables

    case = load_case(source)
    prepare_folder(out)
    with open_connector(case, Execution(allow_scripts=allow_scripts)) as connector:
        description = connector.description
        point = solve(connector, parse_settings(settings, description, period))
    if out:
        from hensoc.reports.point import point_report

        write_atomic(out / "report.html", point_report(case, description, point))
    if as_json:
        fields: dict[str, Any] = {"feasible": point.feasible, "violations": point.violations}
        if point.active is not None:
            fields |= {"active": list(point.active), "active_at": point.active}
        emit(fields | {"values": point.values, "units": {name: x.unit for name, x in description.variables.items()}})
        return
    say(point_answer(description, point))
    for title, header, rows in point_tables(case, description, point):
        print_table(title, header, rows)
