"""hensoc retrofit"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hensoc.cli.common import JsonOption, OutOption, emit, kelvins, note, prepare_folder, print_table, progress, say
from hensoc.cli.table_options import table_flags
from hensoc.cli.target import DtminOption, SourceArgument
from hensoc.errors import InputError, listing
from hensoc.tables.options import TableOptions

if TYPE_CHECKING:
    from hensoc.retrofit.retrofit_study import RetrofitStudy
    from hensoc.retrofit.waste_heat.stages import NewUtility

_PRINTED = 10


@table_flags(times=False)
def command(
    source: SourceArgument,
    table_options: TableOptions,
    dtmin: DtminOption = None,
    period: Annotated[
        str | None, typer.Option(metavar="NAME", help="The period to analyse, by default the first. Plans serve all.")
    ] = None,
    max_changes: Annotated[int, typer.Option(metavar="N", help="The most changes of layout in a plan: 0 to 3.")] = 3,
    payback: Annotated[
        float | None,
        typer.Option(metavar="YEARS", help="Spend only what repays in this time. By default 1 / annualization."),
    ] = None,
    piping_cost: Annotated[
        float | None,
        typer.Option(metavar="COST", help="To move an exchanger or add a split. By default a unit's fixed cost."),
    ] = None,
    waste_heat: Annotated[
        str | None,
        typer.Option(metavar="FROM:TO", help="Make a utility from the coolers' heat: 50:90 for water, 150 for steam."),
    ] = None,
    waste_heat_price: Annotated[
        float | None, typer.Option(metavar="PRICE", help="What that utility earns, per kW and year.")
    ] = None,
    waste_heat_dtmin: Annotated[
        float | None, typer.Option(metavar="K", parser=kelvins, help="Its least approach. By default the network's.")
    ] = None,
    out: OutOption = None,
    json: JsonOption = False,
) -> None:
    """Find how much heat an existing network can save, where, and at what payback.

    With --out, each plan is written as a case file beside the report and the stream matrix.

    Example: hensoc retrofit preheat-retrofit --waste-heat 50:90 --waste-heat-price 100 --out retrofit
    """
    from hensoc.case.loading import load_case
    from hensoc.retrofit.retrofit_study import retrofit
    from hensoc.targeting.stream_table import case_from_table, is_stream_table

    product = _new_utility(waste_heat, waste_heat_dtmin, waste_heat_price)
    case, notes = case_from_table(source, table_options, dtmin) if is_stream_table(source) else (load_case(source), [])
    prepare_folder(out)
    earlier = sorted(out.glob("plan-*.toml")) if out else []
    if Path(source).resolve() in [path.resolve() for path in earlier]:
        raise InputError(f"{source}: a new plan would be written over it. Give --out another folder.")
    with progress() as show:
        study = retrofit(
            case,
            dtmin=dtmin,
            period=period,
            max_changes=max_changes,
            payback=payback,
            piping_cost=piping_cost,
            waste_heat=product,
            progress=show,
        )
    study.notes[:0] = notes
    written: list[Path] = []
    if out:
        from hensoc.reports.retrofit import write_retrofit_report

        written = write_retrofit_report(study, out)
    emit(study.as_json()) if json else _print(study)
    for text in study.notes:
        note(f"note: {text}")
    if stale := [path.name for path in earlier if path not in written]:
        note(f"note: These files in {out} are not from this run: {listing(stale)}.")
    if not json:
        say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR for the report and each plan's case.")


def _new_utility(temperatures: str | None, dtmin: float | None, price: float | None) -> "NewUtility | None":
    from hensoc.retrofit.waste_heat.stages import NewUtility
    from hensoc.units import TEMPERATURE, parse_quantity

    if temperatures is None:
        if dtmin is not None or price is not None:
            raise InputError("--waste-heat-price and --waste-heat-dtmin need --waste-heat FROM:TO, such as 50:90.")
        return None
    try:
        ends = [parse_quantity(text, TEMPERATURE) for text in temperatures.split(":", 1)]
    except InputError as error:
        raise InputError(f"--waste-heat: {error}. Write FROM:TO, such as 50:90.") from None
    return NewUtility(ends[0], ends[-1], dtmin, price or 0.0)


def _print(study: "RetrofitStudy") -> None:
    from hensoc.reports import retrofit_tables as tables

    say(tables.retrofit_answer(study))
    paths, matches = tables.path_table(study, _PRINTED), tables.direct_match_table(study, _PRINTED)
    for table in tables.exchanger_table(study), paths, matches, tables.plan_table(study):
        print_table(table.caption, table.header, table.rows)
    for rank, plan in enumerate(study.plans, 1):
        say("\n  ".join([f"\nPlan {rank}", *plan.steps]))
    if study.waste_heat:
        say(f"\n{tables.waste_heat_answer(study.waste_heat)}")
        table = tables.waste_heat_table(study.waste_heat)
        print_table(table.caption, table.header, table.rows)
    say()
