"""hensoc cleaning"""

from typing import Annotated

import typer

from hensoc.cli import common
from hensoc.cli.common import CaseArgument, JsonOption, OutOption, SeedOption


def command(
    case: CaseArgument,
    cost: Annotated[float | None, typer.Option(metavar="MONEY", help="What one cleaning costs.")] = None,
    takes: Annotated[str | None, typer.Option(metavar="TIME", help="How long it keeps a unit out, such as 5d.")] = None,
    periods: Annotated[int | None, typer.Option(metavar="N", help="How many periods to plan. By default 24.")] = None,
    at_once: Annotated[int | None, typer.Option(metavar="N", help="The most exchangers out in one period.")] = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Rank the exchangers by what cleaning each would gain, and find the cheapest schedule of cleanings.

    The options replace keys of the case's [cleaning] table. With --out it writes report.html and schedule.csv.

    Example: hensoc cleaning four-fouling --out cleaning
    """
    from hensoc.case.loading import load_case
    from hensoc.fouling.cleaning_study import plan_cleaning
    from hensoc.reports import cleaning_tables as tables

    given = {"cost": cost, "takes": takes, "periods": periods, "at_once": at_once}
    settings, loaded = {key: value for key, value in given.items() if value is not None}, load_case(case)
    common.prepare_folder(out)
    with common.progress() as show:
        study = plan_cleaning(loaded, settings, seed=seed, progress=show)
    written = []
    if out:
        from hensoc.reports.cleaning import write_cleaning

        written = write_cleaning(out, study)
    if as_json:
        common.emit(tables.cleaning_fields(study) | {"files": written})
    else:
        common.say(tables.cleaning_answer(study))
        shown = [tables.ranking_table(study.train, study.ranking)]
        if plan := study.plan:
            shown += [tables.schedule_table(plan), tables.comparison_table(study, plan), tables.trial_table(plan)]
        for table in shown:
            common.print_table(table.caption, table.header, table.rows)
        common.say(f"\nWrote {', '.join(map(str, written))}." if out else "\nAdd --out DIR for the report.")
    for text in study.notes:
        common.note(f"note: {text}")
