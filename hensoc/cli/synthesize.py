"""hensoc synthesize"""

import signal
import textwrap
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.cli.common import JsonOption, emit, kelvins, note, prepare_folder, print_table, progress, say
from hensoc.cli.table_options import table_flags
from hensoc.errors import InputError
from hensoc.tables.options import TableOptions

if TYPE_CHECKING:
    from hensoc.synthesis.verification import Network

_REPORT_SECONDS = 0.8
_INTERRUPTED = 130


def _option(metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=text, **more)


@table_flags(times=False)
def command(
    source: Annotated[str, typer.Argument(metavar="CASE-OR-TABLE", help="The streams: a case, an example or a table.")],
    table_options: TableOptions,
    out: Annotated[Path, _option("FILE.toml", "The network. Its report, data sheets and runners-up go beside it.")],
    time_limit: Annotated[float | None, _option("S", "Seconds in all. By default 60, unless --iterations.")] = None,
    iterations: Annotated[
        int | None, _option("N", "Structures to try, or SCIP's nodes. Makes a run repeatable.")
    ] = None,
    seed: Annotated[int, _option("N", "With --iterations, the same seed gives the same network.", min=0)] = 0,
    method: Annotated[str, _option("NAME", "search, scip, sequential or pinch.")] = "search",
    dtmin: Annotated[
        float | None, _option("K", "The least approach. By default the case's, or 10.", parser=kelvins)
    ] = None,
    forbid: Annotated[list[str] | None, _option("A:B", "A match that must not be made.")] = None,
    require: Annotated[list[str] | None, _option("A:B", "A match that must be made.")] = None,
    no_splits: Annotated[bool, typer.Option("--no-splits", help="Split no stream.")] = False,
    max_units: Annotated[int | None, _option("N", "The most exchangers, heaters and coolers.")] = None,
    max_hot_utility: Annotated[str | None, _option("KW", "The most hot utility in any period.")] = None,
    min_subnetworks: Annotated[int | None, _option("N", "The fewest independent subnetworks.")] = None,
    max_overshoot: Annotated[
        str | None, _option("K", "How far a branch may pass its target: by default 20, and 0 in a furnace.")
    ] = None,
    any_overshoot: Annotated[
        bool, typer.Option("--any-overshoot", help="Lift that bound, as published designs do.")
    ] = False,
    shells: Annotated[bool, typer.Option("--shells", help="Size and cost shell-and-tube units.")] = False,
    largest_shell: Annotated[str | None, _option("M2", "The most area in one shell. It implies --shells.")] = None,
    area_margin: Annotated[str | None, _option("SHARE", "Spare area on every exchanger, such as 0.1.")] = None,
    networks: Annotated[int, _option("N", "How many distinct networks to write.")] = 4,
    workers: Annotated[int, _option("N", "Processes to search with.")] = 2,
    stages: Annotated[int | None, _option("N", "Stages, for scip and sequential.")] = None,
    adaptation: Annotated[str | None, _option("MODEL", "A, B or C, for sequential. By default all.")] = None,
    json: JsonOption = False,
) -> None:
    """Design the network with the least total annual cost, for one period or many.

    The file always holds the best verified network so far, so Ctrl-C loses nothing.

    Example: hensoc synthesize hydrotreater --time-limit 60 --out network.toml
    """
    began = time.monotonic() - min(time.process_time(), 0.3)
    _check_out(out, source)
    from hensoc.files import write_atomic
    from hensoc.reports import synthesis_tables as tables
    from hensoc.synthesis.synthesize import synthesize
    from hensoc.tables.csv_writer import write_csv

    rules = {
        "forbidden": [_pair("--forbid", text) for text in forbid or ()] or None,
        "required": [_pair("--require", text) for text in require or ()] or None,
        "no_splits": no_splits or None,
        "max_units": max_units,
        "max_hot_utility": max_hot_utility,
        "min_subnetworks": min_subnetworks,
        "area_margin": area_margin,
        "max_overshoot": max_overshoot,
        "any_overshoot": any_overshoot or (None if max_overshoot is None else False),
    }
    if time_limit is not None and time_limit > 0:
        time_limit = max(time_limit - (time.monotonic() - began) - _REPORT_SECONDS, time_limit / 4)

    plots = threading.Thread(target=import_module, args=("hensoc.reports.synthesis",), daemon=True)

    def keep(network: "Network") -> None:
        _write(network, out)
        if plots.ident is None:
            plots.start()  # loading them meanwhile keeps it out of the last seconds

    with progress() as show, _terminating_as_interrupt():
        result = synthesize(
            source,
            method=method,  # type: ignore[arg-type]
            time_limit=time_limit,
            iterations=iterations,
            seed=seed,
            workers=workers,
            networks=networks,
            dtmin=dtmin,
            rules={key: value for key, value in rules.items() if value is not None},
            shells={"largest": largest_shell} if largest_shell else {} if shells else None,
            stages=stages,
            adaptation=adaptation and adaptation.upper(),
            table_options=table_options,
            progress=show,
            improved=keep,
        )
    from hensoc.reports.synthesis import synthesis_report

    files = [out, *(out.with_suffix(f".alternative-{rank}.toml") for rank in range(1, len(result.found)))]
    for file, found in zip(files, result.found, strict=True):
        _write(found.network, file, result.notes if file is out else found.notes)
    names, report = [file.name for file in files], out.with_suffix(".html")
    write_atomic(report, synthesis_report(result, names))
    write_csv(sheets := out.with_suffix(".units.csv"), tables.data_sheet_columns(result.best))
    if json:
        emit(result.as_json() | {"files": files, "report": report, "data_sheets": sheets})
    else:
        say(tables.synthesis_answer(result))
        shown = tables.unit_table(result.best), tables.cost_table(result.best), tables.target_table(result)
        for table in (*shown, tables.choice_table(result, names)):
            print_table(table.caption, table.header, table.rows)
        print_table("Design steps", ["Step", "What to do"], enumerate(result.found[0].steps, 1))
    for text in result.notes:
        note(f"note: {text}")
    (note if json else say)(f"{'Interrupted. ' * result.interrupted}Wrote {out}, {report}, {sheets}.")
    if result.interrupted:
        raise typer.Exit(_INTERRUPTED)


def _check_out(out: Path, source: str) -> None:
    if out.suffix.lower() != ".toml" or out.is_dir():
        raise InputError(f"--out {out}: name a file that ends in .toml, such as network.toml.")
    if out.exists() and Path(source).exists() and out.samefile(source):
        raise InputError(f"--out {out}: this is the case itself, which would be lost. Name another file.")
    prepare_folder(out.parent)


def _pair(flag: str, text: str) -> list[str]:
    names = [name.strip() for name in text.split(":")]
    if len(names) != 2 or not all(names):
        raise InputError(f"{flag} {text}: write two names with a colon, such as H1:C2, or use the [synthesis] table.")
    return names


def _write(network: "Network", file: Path, notes: Sequence[str] = ()) -> None:
    from hensoc.case.loading import write_case

    heading = f"Synthesized by hensoc: total annual cost {network.total_annual_cost:,.0f}, {len(network.units)} units."
    write_case(network.case, file, "\n".join(textwrap.fill(text, 116) for text in (heading, *notes)))


@contextmanager
def _terminating_as_interrupt() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)
