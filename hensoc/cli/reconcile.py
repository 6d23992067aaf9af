"""hensoc reconcile"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from hensoc.cli.common import CaseArgument, JsonOption, OutOption, emit, prepare_folder, print_table, say
from hensoc.cli.table_options import ExcludeOption, HistoryArgument, table_flags
from hensoc.errors import InputError, listing
from hensoc.tables.options import TableOptions

if TYPE_CHECKING:
    from hensoc.monitoring.calibration import Calibration
    from hensoc.monitoring.reconciliation.result import Reconciliation

_MOST_ROWS = 16  # of a table on the terminal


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
    """Learn a plant from its data: balanced values, sensors' errors, films and fouling, and a calibrated case.

    With --out it writes report.html, calibrated.toml (ready for design), values.csv and, for a history, reconciled.csv.

    Example: hensoc reconcile crude-train crude-train.csv --out run
    """
    from hensoc.case.loading import EXAMPLES, load_case
    from hensoc.monitoring.calibration import calibrate
    from hensoc.monitoring.reconciliation.alternating import Alternating
    from hensoc.monitoring.reconciliation.reconcile import reconcile

    if method != "alternating" and (start or loops):
        raise InputError("--start and --loops are for --method alternating. The default method needs neither.")
    loaded = load_case(case, allow_site=True)
    if not data[0].exists() and loaded.folder == EXAMPLES.absolute() and list(map(str, data)) == [f"{case}.csv"]:
        data = [EXAMPLES / data[0]]
    prepare_folder(out)
    how = Alternating(start or "temperatures", loops or "imbalance") if method == "alternating" else None
    result = reconcile(loaded, data, table=table_options, exclude=exclude or (), settling=settling, alternating=how)
    calibration, written = calibrate(result), []
    if out:
        from hensoc.reports.reconciliation import write_reconciliation

        written = write_reconciliation(out, result, calibration)
    if as_json:
        from hensoc.reports.reconciliation_data import reconciliation_fields

        emit(reconciliation_fields(result, calibration) | {"files": written})
        return
    _show(result, calibration)
    say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR for the report and its files.")


def _show(result: "Reconciliation", calibration: "Calibration") -> None:
    from hensoc.reports import plant_data

    verdict = (
        plant_data.gain_sentence(calibration),
        plant_data.reconciliation_answer(result),
        plant_data.fouling_sentence(calibration),
        plant_data.events_sentence(result),
    )
    for line in filter(None, (*verdict, *(f"Warning: {text}" for text in result.warnings))):
        say(line)
    if calibration.conditions:
        _print_some(f"Exchangers. {plant_data.EXCHANGERS_CAPTION}", *plant_data.exchangers_table(calibration))
    else:
        _print_some("Values, ± one standard deviation", *plant_data.values_table(result))
    _print_some("Sensors, the most off first", *plant_data.sensors_table(result), most=_MOST_ROWS // 2)
    _print_some("Left out", *plant_data.left_out_table(result.history), most=_MOST_ROWS // 2)
    say()
    lines = [*result.notes, *([] if result.case.site else calibration.notes), plant_data.gain_assumptions(calibration)]
    if result.undetermined:
        lines.append(f"The readings do not determine {listing(result.undetermined, most=6)}.")
    for line in filter(None, lines):
        say(line)


def _print_some(title: str, header: Sequence[str], rows: list[list[Any]], most: int = _MOST_ROWS) -> None:
    print_table(title, header, rows[:most])
    if len(rows) > most:
        say(f"… and {len(rows) - most:,} more, which --out and --json have.")
