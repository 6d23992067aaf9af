"""hensoc target"""

from pathlib import Path
from typing import Annotated

import typer

from hensoc.cli.common import JsonOption, OutOption, emit, kelvins, note, prepare_folder, print_table, say
from hensoc.cli.table_options import table_flags
from hensoc.tables.options import TableOptions

SourceArgument = Annotated[
    str, typer.Argument(metavar="CASE-OR-TABLE", help="A case, a bundled example, or a stream table (CSV, xlsx).")
]
DtminOption = Annotated[
    float | None, typer.Option(metavar="K", parser=kelvins, help="The least approach. By default the case's, or 10.")
]

_MOST_PRINTED_INTERVALS = 40


@table_flags(times=False)
def command(
    source: SourceArgument,
    table_options: TableOptions,
    dtmin: DtminOption = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find the least heating, cooling, area and cost that the streams allow.

    A table needs the columns supply, target, and mcp or duty. It may have name, kind, h and dt_contribution.

    Example: hensoc target power-plant --dtmin 20 --out targets
    """
    from hensoc.targeting.target_study import target

    prepare_folder(out)
    study = target(source, dtmin, table_options)
    written: list[Path] = []
    if out:
        from hensoc.reports.target import write_target_report

        written = write_target_report(study, out)
    if json:
        emit(study.as_json())
    else:
        from hensoc.reports.target_tables import problem_table, summary_tables, target_answer

        say(target_answer(study))
        tables = [problem_table(name, period) for name, period in study.targets.periods.items()]
        short = sum(len(table.rows) for table in tables) <= _MOST_PRINTED_INTERVALS
        for table in summary_tables(study) + tables * short:
            print_table(table.caption, table.header, table.rows)
        say("" if short else "\nThe problem table is long: get it with --out or --json.")
    for text in study.notes:
        note(f"note: {text}")
    if not json:
        say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR for the report and its files.")
