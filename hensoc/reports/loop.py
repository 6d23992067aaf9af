"""The report and the trend file of a run of `hensoc loop`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hensoc.dynamics.closed_loop import LoopRun
from hensoc.dynamics.scenario import scenario_text
from hensoc.dynamics.verdict import Check
from hensoc.files import write_atomic
from hensoc.numerics.arrays import Floats
from hensoc.reports import loop_plots as plots
from hensoc.reports import loop_summary as summary
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import Block, Code, Details, Fact, ReportTable, Section, render_page
from hensoc.reports.worth_words import measures, rounded
from hensoc.tables.csv_writer import write_csv

_MOST_DOUBTS = 200


def write_loop(folder: Path, run: LoopRun, checks: Sequence[Check], standard: bool) -> list[Path]:
    """The `standard` scenario is written too, as a start for one's own."""
    written = [folder / "report.html", folder / "trend.csv"]
    write_atomic(written[0], loop_report(run, checks))
    write_csv(written[1], _columns(run))
    if standard:
        written.append(folder / "standard-scenario.toml")
        write_atomic(written[2], scenario_text(run.scenario))
    return written


def _columns(run: LoopRun) -> dict[str, Floats | list[str]]:
    columns: dict[str, Floats | list[str]] = {"time [s]": run.times, **run.record.values}
    columns |= {"optimal objective": run.optimum, "resting loss": run.losses}
    if run.model:
        cvs = {name: np.full(len(run.times), np.nan) for name in run.model.law.cv_names}
        qualities = [""] * len(run.times)
        for call in run.record.calls:
            qualities[call.scan] = summary.quality_of(call)
            for name, value in call.answer.cvs.items() if call.answer else ():
                cvs[name][call.scan] = value
        columns |= {f"CV of {name}": column for name, column in cvs.items()} | {"answer quality": qualities}
    return columns


def loop_report(run: LoopRun, checks: Sequence[Check]) -> str:
    sections = [
        Section("Thresholds", _table(summary.checks_table(run, checks), [not check.passed for check in checks])),
        Section("Phases", _phases(run)),
        Section("Objective against the optimum", list(plots.objective_plots(run))),
        Section("Temperatures, targets and limits", [*plots.temperature_plots(run), *_violations(run)]),
        Section("Handles", list(plots.handle_plots(run))),
        Section("Control law", [*plots.cv_plots(run), *_answers(run)]),
        Section("PI loops", _loops(run)),
        Section(
            "Scenario",
            [_plant(run), *plots.disturbance_plots(run), Details("The file", [Code(scenario_text(run.scenario))])],
        ),
    ]
    return render_page(
        f"{run.problem.description.name} in closed loop",
        summary.loop_answer(run, checks),
        _facts(run),
        [section for section in sections if section.blocks],
        summary.loop_warnings(run),
    )


def _table(rows: summary.Rows, marked: Sequence[bool] = (), caption: str = "") -> list[Block]:
    return [ReportTable(*rows, caption, np.flatnonzero(marked).tolist())] if rows[1] else []


def _facts(run: LoopRun) -> list[Fact]:
    times = [phase.settling_time for phase in run.phases if not phase.ramping]
    settling = "not reached" if None in times or not times else quantity(max(time or 0.0 for time in times), "s")
    scale, validation = 0.01 * run.phases[0].optimum, run.model.validation if run.model else None
    remark = f"{summary.loss_unit(run)}, at the end of a phase"
    if validation and validation.mean_loss is not None:
        remark += f"; the design's mean is {summary.small(validation.mean_loss, scale)}"
    facts = [
        Fact("Longest settling time", settling),
        Fact("Largest loss", summary.worst_loss(run) or "n/a", remark),
        Fact("Integrated loss", summary.small(run.integrated_loss, scale) or "n/a", summary.loss_unit(run, hours=True)),
    ]
    if run.gain is not None:
        factor, unit = measures(summary.loss_unit(run), run.problem.description.worth)[0]
        facts.append(Fact("Mean gain", rounded(run.gain * factor), f"{unit}, over holding still"))
    if run.problem.requirements and (peaks := [phase.peak_violation for phase in run.phases if phase.feasible]):
        facts.append(Fact("Peak miss", number(round(max(peaks), 3), 3), "K, or per cent of a bound"))
    if run.interval:
        facts.append(Fact("Interval of the law", quantity(run.interval, "s")))
    return facts


def _phases(run: LoopRun) -> list[Block]:
    marked = [(x.settling_time is None and not x.ramping) or (x.feasible and x.loss is None) for x in run.phases]
    caption = (
        "A phase runs from one event to the next, and its figures are means over its last fifth. The loss is that of "
        "the plant at rest, with the free handles where they are."
    )
    if run.model:
        caption += (
            " Predicted is where the law rests on the steady-state simulator, with the same bias and no noise. "
            "A move is a setpoint's distance from its handle, as a share of the span."
        )
    blocks = _table(summary.phases_table(run), marked, caption)
    if gain := summary.gain_in_words(run):
        worth = run.problem.description.worth
        blocks.append(
            f"{gain} This is a best case, on the case's own model. {worth.assumption if worth else ''}".strip()
        )
    if run.integrated_difference is not None:
        difference = quantity(run.integrated_difference, summary.loss_unit(run, hours=True), 3)
        blocks.append(
            f"With its transients, the objective's own distance from the optimum adds up to {difference}. That "
            "includes stored heat and missed targets, so it can be negative."
        )
    return blocks


def _violations(run: LoopRun) -> list[Block]:
    caption = f"Targets and limits missed by more than {run.band:g} K, or per cent, while they could be met."
    return _table(summary.violations_table(run), caption=caption)


def _answers(run: LoopRun) -> list[Block]:
    if not run.model:
        return []
    counts = ", ".join(f"{count:,} {quality}" for quality, count in summary.answer_counts(run).items() if count)
    header, rows = summary.doubts_table(run)
    more = f"The first {_MOST_DOUBTS} of {len(rows):,}." * (len(rows) > _MOST_DOUBTS)
    blocks: list[Block] = [
        f"Answers to {len(run.record.calls):,} calls: {counts}. Of these, {summary.applied_calls(run):,} were to be "
        "applied. At the other calls the valves stayed where they were."
    ]
    return blocks + [
        Details("Calls with a doubt, or without a move", _table((header, rows[:_MOST_DOUBTS]), caption=more))
    ] * bool(rows)


def _loops(run: LoopRun) -> list[Block]:
    caption = (
        "move = gain × (e + ∫e dt / integral time), with e = setpoint − reading, and a bypass as a fraction. Process "
        "gain, lag and delay are the step test's fit; a loop without them has the case's own settings. Slowest is "
        "about the closed loop's time constant where the handle's gain is lowest."
    )
    return _table(summary.tunings_table(run), caption=caption)


def _plant(run: LoopRun) -> str:
    if not run.dynamic:
        return "The plant went from one steady state to the next, so times count the law's steps and nothing else."
    return (
        "The plant is the dynamic cell model. Its times, and the PI settings, are only as good as the hold-ups and "
        "lags under [dynamics] in the case, or their defaults."
    )
