"""hensoc fit"""

from dataclasses import asdict
from typing import Annotated, Literal

import typer

from hensoc.cli.common import CaseArgument, JsonOption, OutOption, emit, prepare_folder, print_table, say
from hensoc.cli.table_options import ExcludeOption, HistoryArgument, table_flags
from hensoc.tables.options import TableOptions


@table_flags()
def command(
    case: CaseArgument,
    data: HistoryArgument,
    out: OutOption = None,
    method: Annotated[
        Literal["steps", "girei-linear", "girei-quadratic"],
        typer.Option(help="Girei's regression needs disturbances that stand still between rows."),
    ] = "steps",
    exclude: ExcludeOption = None,
    settling: Annotated[
        str | None, typer.Option(metavar="TIME", help="How long a move takes to settle. By default it is measured.")
    ] = None,
    as_json: JsonOption = False,
    table_options: TableOptions | None = None,
) -> None:
    """Fit controlled variables to a plant's history, with no model.

    DATA needs the sensors, the objective and the handles' positions. With --out it writes model.json and report.html.

    Example: hensoc fit plant.toml history.csv --out run
    """
    from hensoc.monitoring.fitting.fit import fit
    from hensoc.reports import plant_data

    prepare_folder(out)
    result = fit(case, data, method=method, table=table_options, exclude=exclude or (), settling=settling)
    history, later, written = result.history, result.later, []
    if out:
        from hensoc.reports.history_fit import write_fit

        written = write_fit(out, result)
    notes = [*history.notes, *result.model.notes]
    if as_json:
        fields = {
            "method": method,
            "cvs": result.model.law.cv_names,
            "sensors": result.model.law.sensors,
            "rows": len(history),
            "moves": result.moves,
            "validation": {
                "first": later.first,
                "slope": later.slope,
                "error": later.error,
                "confirmed": later.confirmed,
            },
            "estimated_gain": result.estimated_gain,
            "loss_unit": result.model.objective.unit,
            "left_out": [asdict(entry) for entry in history.left_out],
        }
        emit(fields | {"warnings": history.warnings, "notes": notes, "files": written})
        return
    say(plant_data.fit_answer(result))
    for line in history.warnings:
        say(f"Warning: {line}")
    print_table("Left out", *plant_data.left_out_table(history))
    say()
    for line in notes:
        say(line)
    say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR to keep the model and get its report.")
