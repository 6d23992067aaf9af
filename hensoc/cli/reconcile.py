"""hensoc reconcile"""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from hensoc.cli.common import CaseArgument, JsonOption, OutOption, emit, prepare_folder, print_table, say
from hensoc.cli.table_options import ExcludeOption, HistoryArgument, table_flags
from hensoc.errors import InputError, listing
from hensoc.tables.options import TableOptions

if TYPE_CHECKING:
    from hensoc.monitoring.calibration import Calibration
    from hensoc.monitoring.reconciliation.result import Reconciliation


@table_flags()
def command(
    case: CaseArgument,
    data: HistoryArgument,
    out: OutOption = None,
    exclude: ExcludeOption = None,
    settling: Annotated[
        str, typer.Option(metavar="TIME", help="How long the plant takes to settle. 0 keeps transients.")
    ] = "30min",
    method: Annotated[
        Literal["simultaneous", "alternating"], typer.Option(help="Alternating is Yong's method.")
    ] = "simultaneous",
    start: Annotated[
        Literal["temperatures", "flows"] | None,
        typer.Option(help="What alternating reconciles first. By default temperatures."),
    ] = None,
    loops: Annotated[
        Literal["imbalance", "merge", "separate-flows"] | None,
        typer.Option(help="How alternating treats heat loops. By default imbalance."),
    ] = None,
    as_json: JsonOption = False,
    table_options: TableOptions | None = None,
) -> None:
    """Reconcile plant data with the balances, find faulty sensors, and calibrate the case.

    With --out it writes report.html, calibrated.toml (ready for design), values.csv and, for a history, reconciled.csv.

    Example: hensoc reconcile metered-train metered-train.csv --out run
    """
    from hensoc.case.loading import EXAMPLES, load_case
    from hensoc.monitoring.calibration import calibrate
    from hensoc.monitoring.reconciliation.alternating import Alternating
    from hensoc.monitoring.reconciliation.reconcile import reconcile

    if method != "alternating" and (start or loops):
        raise InputError("--start and --loops are for --method alternating. The default method needs neither.")
    loaded = load_case(case, allow_site=True)
    if not data.exists() and loaded.folder == EXAMPLES.absolute() and str(data) == f"{case}.csv":
        data = EXAMPLES / data
    prepare_folder(out)
    how = Alternating(start or "temperatures", loops or "imbalance") if method == "alternating" else None
    result = reconcile(loaded, data, table=table_options, exclude=exclude or (), settling=settling, alternating=how)
    calibration, written = calibrate(result), []
    if out:
        from hensoc.reports.reconciliation import write_reconciliation

        written = write_reconciliation(out, result, calibration)
    if as_json:
        emit(_fields(result, calibration) | {"files": written})
        return
    _show(result, calibration)
    say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR for the report and its files.")


def _fields(result: "Reconciliation", calibration: "Calibration") -> dict[str, Any]:
    history, past = result.history, calibration.hindsight
    same = ("method", "steady", "values", "uncertainty", "undetermined", "outliers", "suspects")
    misfit = ("chi_square", "redundancy", "p_value", "sum_of_squares")
    return {name: getattr(result, name) for name in (*same, *misfit)} | {
        "gross_errors": [asdict(suspect) for suspect in result.gross_errors],
        "sensors": {name: asdict(check) for name, check in result.sensors.items()},
        "rows": len(history),
        "rows_used": len(history.usable),
        "left_out": [asdict(entry) for entry in history.left_out],
        "assumed": result.assumed,
        "disturbances": calibration.case and calibration.case.disturbances,
        "fouling": {
            name: {"at": [history.when(row) for row in trend.rows], "ua": trend.values}
            for name, trend in calibration.fouling.items()
        },
        "mean_loss": past and past.losses.mean(),
        "warnings": result.warnings,
        "notes": result.notes + ([] if result.case.site else calibration.notes),
    }


def _show(result: "Reconciliation", calibration: "Calibration") -> None:
    from hensoc.reports import plant_data

    print_table("Sensors", *plant_data.sensors_table(result))
    print_table("Values, ± one standard deviation", *plant_data.values_table(result))
    print_table("UA over time, kW/K", *plant_data.fouling_table(calibration))
    print_table("Left out", *plant_data.left_out_table(result.history))
    say()
    lines = [*result.notes, *([] if result.case.site else calibration.notes)]
    if result.undetermined:
        lines.append(f"The readings do not determine {listing(result.undetermined, most=20)}.")
    lines += [plant_data.reconciliation_answer(result), plant_data.hindsight_sentence(calibration) or ""]
    for line in filter(None, (*lines, *(f"Warning: {text}" for text in result.warnings))):
        say(line)
