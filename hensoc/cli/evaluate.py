"""hensoc evaluate"""

import re
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.cli.common import JsonOption, ModelArgument, emit, note, print_table, say
from hensoc.cli.table_options import table_flags
from hensoc.errors import InputError, listing
from hensoc.tables.options import TableOptions

if TYPE_CHECKING:
    from hensoc.soc.law.answers import Answer, Answers
    from hensoc.soc.law.model import Model
    from hensoc.soc.law.tags import Tags
    from hensoc.tables.readings import Readings

_ROWS_SHOWN = 10
_REASONS_SHOWN = 8


@table_flags()
def command(
    model_file: ModelArgument,
    readings: Annotated[
        list[Path],
        typer.Argument(metavar="READINGS", help="Tables with the model's sensors and the free handles' positions."),
    ],
    table_options: TableOptions,
    frozen_after: Annotated[
        float,
        typer.Option(min=0, metavar="S", help="With times: a noisy sensor unchanged this long has failed. 0: off."),
    ] = 600,
    csv: Annotated[Path | None, typer.Option("--csv", metavar="FILE", help="Write every row's answer here.")] = None,
    as_json: JsonOption = False,
) -> None:
    """Give the controlled variables and the next setpoints for readings.

    Each row is one instant, and gets the answer that hensoc serve would give: Good, Uncertain or Bad.

    Example: hensoc evaluate run/model.json readings.csv
    """
    import numpy as np

    from hensoc.soc.law.instants import evaluate
    from hensoc.soc.law.model import load_model
    from hensoc.soc.law.readings import Timing
    from hensoc.soc.law.tags import Tags
    from hensoc.tables.csv_writer import write_csv
    from hensoc.tables.readings import files_of

    model = load_model(model_file)
    tags = Tags(model)
    if csv and csv.resolve() in [
        path.resolve() for path in (*files_of(readings), model_file, model_file / "model.json")
    ]:
        raise InputError(f"--csv {csv}: this is an input file, and would be lost. Choose another name.")
    table = _read(readings, model, tags, table_options)
    seconds = None if table.times is None else (table.times - np.datetime64(0, "s")) / np.timedelta64(1, "s")
    columns = {name: table.column(name) for name in table.names if name not in table.absent}
    answers = evaluate(model, columns, seconds, Timing(frozen_after=frozen_after))
    times = None if table.times is None else [_time_text(str(time)) for time in table.times]

    if csv:
        write_csv(csv, _columns(answers, times))
    warnings = list(table.warnings)
    if lacking := tags.lacking(table.absent):
        warnings.insert(0, f"{table.source} has no readings of {listing(lacking)}.")
    if as_json:
        rows = [({"time": times[row]} if times else {}) | _record(answers[row]) for row in range(len(answers))]
        remarks = {"warnings": warnings, "notes": table.notes}
        emit({"model": model.name, "loss_unit": model.objective.unit, "rows": rows} | remarks)
    else:
        say(f"{model.name}: {_verdict(answers)}")
        sys.stdout.flush()
    for text in warnings:
        note(f"warning: {text}")
    if not as_json:
        _show_reasons(answers, times)
        _show(answers, times, model.objective.unit)
        sys.stdout.flush()
    for text in table.notes:
        note(f"note: {text}")


def _read(paths: list[Path], model: "Model", tags: "Tags", options: TableOptions) -> "Readings":
    import numpy as np

    from hensoc.tables.readings import read_readings
    from hensoc.tables.sensor_units import Meter

    impossible: Counter[str] = Counter()

    def drop_impossible(name: str, _: object, values: Any) -> None:
        outside = (values < tags.least[tags.columns[name]]) | (values > tags.most[tags.columns[name]])
        values[outside] = np.nan
        impossible[name] += int(outside.sum())

    # A valve may rest anywhere in its range, so its position says nothing of its unit.
    valves = set(model.law.handles.names)
    meters = {
        x.name: Meter(x.plant_unit, x.density, None if x.variable in valves else (x.low + x.high) / 2, (x.low, x.high))
        for x in model.sensors
    }
    units, aliases = dict(zip(tags.names, tags.units, strict=True)), {x.name: x.variable for x in model.sensors}
    table = read_readings(paths, units, options, aliases, meters=meters, screen=drop_impossible)
    if impossible.total():
        table.notes.append(f"Left out {impossible.total():,} impossible readings of {listing(+impossible)}.")
    return table


def _verdict(answers: "Answers") -> str:
    from hensoc.soc.law.readings import Quality

    counts, last = Counter(answers.qualities.tolist()), answers[len(answers) - 1]
    tally = ", ".join(f"{counts[quality]:,} {quality}" for quality in Quality if counts[quality])
    moves = listing(f"{name} to {value:.4g}" for name, value in last.setpoints.items())
    advice = f"Move {moves}." if last.apply else f"Leave the handles where they are: {last.hold.rstrip('.')}."
    if len(answers) == 1:
        return f"1 instant: {tally}. {advice}"
    return f"{len(answers):,} instants: {tally}. The last is {last.quality}. {advice}"


def _time_text(iso: str) -> str | None:
    return None if iso == "NaT" else iso.removesuffix(".000")


def _record(answer: "Answer") -> dict[str, Any]:
    return {
        "apply": answer.apply,
        "status": str(answer.quality),
        "reason": answer.reason.name.lower() if answer.reason else None,
        "message": answer.message,
        "cvs": answer.cvs,
        "setpoints": answer.setpoints,
        "active": answer.active_constraints,
        "estimated_loss": answer.estimated_loss,
        "fallback": answer.fallback or None,
        "out_of_service": answer.out_of_service or None,
    }


def _columns(answers: "Answers", times: list[str | None] | None) -> dict[str, Any]:
    from hensoc.soc.law.readings import Quality

    active = [[name for name, flags in answers.constraints.items() if flags[row]] for row in range(len(answers))]
    return {
        **({"time": times} if times else {"row": range(1, len(answers) + 1)}),
        "status": [str(Quality(code)) for code in answers.qualities.tolist()],
        **{f"setpoint {name}": column for name, column in answers.setpoints.items()},
        **{f"cv {name}": column for name, column in answers.cvs.items()},
        "estimated loss": answers.estimated_losses,
        "active": map(", ".join, active),
        "message": answers.messages,
        "apply": ["yes" if apply else "no" for apply in answers.applies.tolist()],
    }


def _show(answers: "Answers", times: list[str | None] | None, loss_unit: str) -> None:
    shown = {(row + 1, times[row] if times else None): answers[row] for row in range(len(answers))[-_ROWS_SHOWN:]}
    width = 2 if times else 1
    place = ["row", "time"][:width]
    print_table(
        "Setpoints: the next position of each free handle",
        [*place, "status", *answers.setpoints, "active constraints"],
        (
            [*at[:width], str(x.quality), *map(x.setpoints.get, answers.setpoints), ", ".join(x.active_constraints)]
            for at, x in shown.items()
        ),
    )
    print_table(
        "Controlled variables: zero at the optimum",
        [*place, *answers.cvs, f"estimated loss ({loss_unit})" if loss_unit else "estimated loss"],
        ([*at[:width], *map(x.cvs.get, answers.cvs), x.estimated_loss] for at, x in shown.items() if x.cvs),
    )
    if len(answers) > len(shown):
        say(f"\nThese are the last {len(shown)} rows. --csv FILE and --json give all.")


def _show_reasons(answers: "Answers", times: list[str | None] | None) -> None:
    """Each reason once, with how many rows have it and the first of them. Its figures may differ between rows."""
    counts: Counter[str] = Counter()
    first: dict[str, int] = {}
    for row, message in enumerate(answers.messages):
        if message:
            kind = re.sub(r"(?<![\w.])[-+]?\d[\d.,e+-]*", "", message)
            counts[kind] += 1
            first.setdefault(kind, row)
    found = [(count, first[kind]) for kind, count in counts.most_common(_REASONS_SHOWN)]
    rows = ([n, times[at] if times else at + 1, str(answers[at].quality), answers.messages[at]] for n, at in found)
    print_table("Why an answer is not good", ["rows", "first", "status", "reason"], rows)
    if len(counts) > len(found):
        say(f"There are {len(counts) - len(found):,} rarer reasons.")
