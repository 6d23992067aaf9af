"""hensoc loop"""

import math
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from hensoc.cli.common import (
    CaseArgument,
    JsonOption,
    OutOption,
    SeedOption,
    emit,
    prepare_folder,
    print_table,
    progress,
    say,
)
from hensoc.cli.simulator_options import AllowScriptsOption
from hensoc.errors import InputError

if TYPE_CHECKING:
    from hensoc.dynamics.closed_loop import LoopRun
    from hensoc.dynamics.verdict import Check


def _finite(value: float | None) -> float | None:
    if value is not None and not math.isfinite(value):
        raise typer.BadParameter("it must be a finite number")
    return value


def _threshold(metavar: str, meaning: str) -> typer.models.OptionInfo:
    return typer.Option(min=0, metavar=metavar, callback=_finite, help=f"Exit with 1 if {meaning}.")


def command(
    case: CaseArgument,
    model: Annotated[
        Path | None,
        typer.Argument(metavar="[MODEL]", help="A model.json. Without one, the loops of hensoc operability run."),
    ] = None,
    scenario: Annotated[
        Path | None, typer.Option(metavar="FILE", help="What happens, and when (TOML). By default a standard one.")
    ] = None,
    server: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Call the law on the server at HOST:PORT, over its stream.")
    ] = None,
    steady: Annotated[bool, typer.Option("--steady", help="Step from one steady state to the next.")] = False,
    speed: Annotated[
        float | None, typer.Option(min=0.01, metavar="X", callback=_finite, help="Run at most X times real time.")
    ] = None,
    max_loss: Annotated[float | None, _threshold("X", "a phase ends at a larger loss")] = None,
    max_integrated_loss: Annotated[float | None, _threshold("X", "the loss times hours is larger")] = None,
    max_settling_time: Annotated[float | None, _threshold("S", "a phase takes more seconds to settle")] = None,
    max_violation: Annotated[float | None, _threshold("K", "a phase ends farther past a target or limit")] = None,
    max_peak_violation: Annotated[float | None, _threshold("K", "a target or limit is ever missed by more")] = None,
    out: OutOption = None,
    seed: SeedOption = 0,
    allow_scripts: AllowScriptsOption = False,
    as_json: JsonOption = False,
) -> None:
    """Run a model, or the PI loops alone, against the simulated plant in time.

    With --out it writes report.html and trend.csv.

    Example: hensoc loop crude-preheat run/model.json --max-loss 0.01 --out test
    """
    from hensoc.case.loading import load_case
    from hensoc.connectors.opening import Execution, open_connector
    from hensoc.dynamics.closed_loop import run_scenario
    from hensoc.dynamics.scenario import load_scenario
    from hensoc.dynamics.verdict import Thresholds, checks_of
    from hensoc.reports.loop_summary import passed
    from hensoc.soc.law.model import load_model

    loaded, law = load_case(case), load_model(model) if model else None
    events = load_scenario(scenario) if scenario else None
    prepare_folder(out)
    if out and (out / "model.json").exists():
        raise InputError(f"{out}: this folder holds a design, whose report.html would be lost. Choose another --out.")
    with ExitStack() as stack:
        link = None
        if server is not None:
            if law is None:
                raise InputError("--server needs the MODEL that the server has active.")
            from hensoc.services.server_link import ServerLink

            link = stack.enter_context(ServerLink(server, law))
        show = stack.enter_context(progress())
        connector = stack.enter_context(open_connector(loaded, Execution(allow_scripts=allow_scripts)))
        run = run_scenario(
            loaded, connector, law, events, link=link, steady=steady, seed=seed, speed=speed, progress=show
        )
    thresholds = Thresholds(max_loss, max_integrated_loss, max_settling_time, max_violation, max_peak_violation)
    checks = checks_of(run.phases, run.integrated_loss, thresholds)
    written = []
    if out:
        from hensoc.reports.loop import write_loop

        written = write_loop(out, run, checks, standard=events is None)
    if as_json:
        emit(_fields(run, checks))
    else:
        _print(run, checks)
        say(f"Wrote {', '.join(map(str, written))}." if out else "Add --out DIR for the report and the trends.")
    if not passed(run, checks):
        raise typer.Exit(1)


def _fields(run: "LoopRun", checks: "list[Check]") -> dict[str, Any]:
    from hensoc.reports.loop_summary import answer_counts, applied_calls, loop_warnings, passed

    return {
        "passed": passed(run, checks),
        "checks": [asdict(check) | {"passed": check.passed} for check in checks],
        "plant": "dynamic" if run.dynamic else "steady",
        "duration": run.times[-1],
        "interval": run.interval,
        "band": run.band,
        "loss_unit": run.problem.loss_unit,
        "integrated_loss": run.integrated_loss,
        "integrated_difference": run.integrated_difference,
        "phases": [asdict(phase) for phase in run.phases],
        "violations": [asdict(violation) for violation in run.violations],
        "gain": run.gain,
        "answers": answer_counts(run),
        "applied": applied_calls(run),
        "loops": [{"variable": pair[0], "handle": pair[1]} | asdict(tuning) for pair, tuning in run.tunings.items()],
        "values": {name: column[-1] for name, column in run.record.values.items()},
        "warnings": loop_warnings(run),
    }


def _print(run: "LoopRun", checks: "list[Check]") -> None:
    from hensoc.reports import loop_summary as summary

    say(summary.loop_answer(run, checks))
    for warning in summary.loop_warnings(run):
        say(warning)
    print_table("Phases", *summary.phases_table(run))
    print_table("Targets and limits missed", *summary.violations_table(run))
    print_table("PI loops", *summary.tunings_table(run))
    print_table("Thresholds", *summary.checks_table(run, checks))
    say()
    if run.interval:
        counts = ", ".join(f"{count} {quality}" for quality, count in summary.answer_counts(run).items() if count)
        say(f"The law was called every {run.interval:g} s. Answers: {counts}; {summary.applied_calls(run)} applied.")
    if gain := summary.gain_in_words(run):
        say(gain)
    if (integrated := summary.small(run.integrated_loss, 0.01 * run.phases[0].optimum)) is not None:
        say(f"Integrated loss: {integrated} {summary.loss_unit(run, hours=True)}.")
