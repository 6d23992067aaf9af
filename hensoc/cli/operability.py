"""hensoc operability"""

from typing import TYPE_CHECKING, Annotated, Literal

import typer

from hensoc.cli.common import JsonOption, OutOption, SeedOption, emit, prepare_folder, print_table, progress, say

if TYPE_CHECKING:
    from hensoc.operability.analysis import Operability

_PREFER = "The pairing's criteria, most important first: relative-order,opposing-effects,decoupling."
_SPLITS = "Over the range: optimal at each point, or held at the nominal optimum. auto chooses."


def command(
    cases: Annotated[list[str], typer.Argument(metavar="CASE...", help="A case or example; several are ranked.")],
    prefer: Annotated[str, typer.Option(metavar="A,B,C", help=_PREFER)] = "",
    map_axes: Annotated[
        list[str] | None, typer.Option("--map", metavar="NAME", help="A disturbance or period to map along; up to two.")
    ] = None,
    splits: Annotated[Literal["auto", "optimal", "held"], typer.Option(help=_SPLITS)] = "auto",
    samples: Annotated[
        int | None, typer.Option(min=16, max=65536, metavar="N", help="Points to try where regions cannot be exact.")
    ] = None,
    all_bypasses: Annotated[bool, typer.Option("--all-bypasses", help="Assume a bypass on every exchanger.")] = False,
    out: OutOption = None,
    seed: SeedOption = 0,
    as_json: JsonOption = False,
) -> None:
    """Find which handle should hold which target, what takes over when it saturates, and how far that reaches.

    Example: hensoc operability three-stream --out run
    """
    from hensoc.case.loading import load_case
    from hensoc.operability.analysis import analyse_operability
    from hensoc.operability.controllability import with_all_bypasses
    from hensoc.operability.pairing import preference_from
    from hensoc.reports.operability_data import operability_data, ranking_data

    preference = preference_from(prefer.replace(",", " ").split())
    loaded = [load_case(case) for case in cases]
    prepare_folder(out)
    with progress() as show:
        results = [
            analyse_operability(
                with_all_bypasses(case) if all_bypasses else case,
                preference=preference,
                samples=samples,
                seed=seed,
                map_axes=map_axes or (),
                splits=splits,
                progress=show,
            )
            for case in loaded
        ]
    several, written = len(results) > 1, []
    if out is not None:
        from hensoc.reports.operability import write_operability, write_ranking

        written = write_ranking(out, results) if several else write_operability(out, results[0])
    if as_json:
        emit(ranking_data(results) if several else operability_data(results[0]))
        return
    if several:
        _print_ranking(results)
    else:
        _print_analysis(results[0])
    say()
    say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR for the report and the loop list.")


def _print_ranking(results: list["Operability"]) -> None:
    from hensoc.reports.operability_sections import ranking_table
    from hensoc.reports.operability_words import answer

    for result in results:
        say(f"{result.case.source}: {answer(result)}")
    table = ranking_table(results)
    print_table(table.caption, table.header, table.rows)


def _print_analysis(result: "Operability") -> None:
    from hensoc.reports.operability_sections import sections
    from hensoc.reports.operability_words import answer, notices
    from hensoc.reports.page import ReportTable

    say(f"{result.case.name}: {answer(result)}")
    for notice in notices(result):
        say(f"Warning: {notice}")
    for section in sections(result):
        in_paragraph = False
        for block in section.blocks:
            if isinstance(block, ReportTable):
                print_table(block.caption or section.heading, block.header, block.rows)
                in_paragraph = False
            elif isinstance(block, str):
                say(block if in_paragraph else f"\n{block}")
                in_paragraph = True
