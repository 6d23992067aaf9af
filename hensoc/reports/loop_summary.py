"""A run of `hensoc loop` in words and tables, for the terminal and the report alike."""

import math
from collections import Counter
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from hensoc.dynamics.closed_loop import LoopRun
from hensoc.dynamics.running import Call
from hensoc.dynamics.verdict import Check, Phase
from hensoc.errors import listing
from hensoc.reports.numbers import number, percent, quantity
from hensoc.reports.worth_words import amount_in_words
from hensoc.soc.law.readings import STOPS
from hensoc.tolerances import QUIET_BAND

Rows = tuple[list[str], list[list[Any]]]

_LEAST_SHOWN = 1e-7  # of a figure's scale; below it there is only rounding
_CHECK_UNITS = {"settling_time": "s", "violation": "K or %", "peak_violation": "K or %"}


def clock(seconds: float) -> str:
    """
    >>> clock(4000), clock(0.5)
    ('1:06:40', '0:00:00.5')
    """
    minutes, rest = divmod(round(float(seconds), 2), 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{'0' * (rest < 10)}{rest:.4g}"


def loss_unit(run: LoopRun, hours: bool = False) -> str:
    unit = run.problem.loss_unit or run.problem.description.objective
    return f"{unit} × h" if hours else unit


def small(value: float | None, scale: float = 1.0) -> str | None:
    return None if value is None else number(value if abs(value) > _LEAST_SHOWN * abs(scale) else 0.0, 3)


def worst_loss(run: LoopRun) -> str | None:
    """The largest loss that a phase ends at."""
    known = [(phase.loss, phase.optimum) for phase in run.phases if phase.loss is not None]
    return small(max(known)[0], 0.01 * max(known)[1]) if known else None


def gain_in_words(run: LoopRun) -> str | None:
    """As heat, money and CO₂, where the case tells what its objective is worth."""
    if run.gain is None:
        return None
    amount = amount_in_words(abs(run.gain), run.problem.loss_unit, run.problem.description.worth)
    return f"Against holding still, the law {'gains' if run.gain >= 0 else 'loses'} on average {amount}."


def passed(run: LoopRun, checks: Sequence[Check]) -> bool:
    return not run.faults and all(check.passed for check in checks)


def loop_answer(run: LoopRun, checks: Sequence[Check]) -> str:
    name, phases = run.problem.description.name, run.phases
    times = [phase.settling_time for phase in phases if not phase.ramping]
    if not times:
        sentences = [f"{name} is on a ramp at the end of every phase, so it cannot be seen to settle."]
    elif None in times:
        sentences = [f"{name} does not settle in {times.count(None)} of {len(times)} phases."]
    else:
        sentences = [f"{name} settles in every phase, within {max(time or 0.0 for time in times):,g} s."]
    if missing := sum(phase.feasible and phase.loss is None for phase in phases):
        sentences.append(f"In {missing} of {len(phases)} no loss can be given: the table of phases says why.")
    if (loss := worst_loss(run)) is not None:
        others = " elsewhere" * bool(missing)
        most = "0" if loss == "0" else f"{loss} {run.problem.loss_unit}".strip() + " or less"
        sentences.append(f"The loss{others} ends at {most}.")
    if checks or run.faults:
        failed = [check.name.replace("_", " ") for check in checks if not check.passed]
        sentences.append("Passed." if passed(run, checks) else f"Failed: {listing(failed) or 'see below'}.")
    return " ".join(sentences)


def loop_warnings(run: LoopRun) -> list[str]:
    warnings, calls = [*run.faults, *run.notes], run.record.calls
    if infeasible := [clock(phase.start) for phase in run.phases if not phase.feasible]:
        warnings.append(
            f"No operation meets all targets and limits in the phases from {listing(infeasible)}. "
            "Their loss and violations are not judged."
        )
    if failures := run.record.failures:
        scan, reason = next(iter(failures.items()))
        warnings.append(
            f"The simulator failed at {len(failures)} steps, where the plant was left as it stood. "
            f"The first, at {clock(run.times[scan])}: {reason}"
        )
    if lost := [call for call in calls if call.answer is None and not call.planned_outage]:
        warnings.append(f"The server missed {len(lost)} calls, the first at {clock(run.times[lost[0].scan])}.")
    if stops := [(call.scan, call.answer) for call in calls if call.answer and call.answer.reason in STOPS]:
        warnings.append(f"At {clock(run.times[stops[0][0]])}: {stops[0][1].message}")
    if len(versions := {call.answer.version for call in calls if call.answer}) > 1:
        warnings.append(f"More than one version of the model answered: {listing(map(str, sorted(versions)))}.")
    if run.structure.unheld:
        warnings.append(f"No loop holds the target of {listing(run.structure.unheld)}.")
    return warnings


def phases_table(run: LoopRun) -> Rows:
    unit = f", {run.problem.loss_unit}" * bool(run.problem.loss_unit)

    def row(phase: Phase) -> list[Any]:
        settling = "on a ramp" if phase.ramping else "no" if phase.settling_time is None else phase.settling_time
        loss = small(phase.loss, 0.01 * phase.optimum) or _why_no_loss(phase)
        cells = [clock(phase.start), phase.event, settling, phase.objective, phase.optimum if phase.feasible else None]
        cells += [loss, small(phase.predicted_loss, 0.01 * phase.optimum)][: 2 if run.model else 1]
        if run.problem.requirements:
            cells += [number(round(miss, 3), 3) for miss in (phase.peak_violation, phase.violation)]
        return cells + [percent(round(phase.largest_move, 4))] * bool(run.model)

    header = ["from", "event", "settles in, s", run.problem.description.objective, "optimum", f"loss{unit}"]
    header += ["predicted"] * bool(run.model) + ["peak miss", "end miss"] * bool(run.problem.requirements)
    return header + ["largest move"] * bool(run.model), [row(phase) for phase in run.phases]


def _why_no_loss(phase: Phase) -> str:
    if not phase.feasible:
        return "infeasible"
    if math.isnan(phase.optimum):
        return "not known"
    return "target missed" if phase.violation > QUIET_BAND else "would miss at rest"


def violations_table(run: LoopRun) -> Rows:
    rows = [[x.variable, quantity(x.peak, x.unit, 3), clock(x.at), x.time_outside] for x in run.violations]
    return ["variable", "peak", "at", "time outside, s"], rows


def tunings_table(run: LoopRun) -> Rows:
    structure = run.structure
    roles = {(loop.variable, loop.handle): "holds it" for loop in structure.loops}
    for loop in structure.loops:
        roles |= {(loop.variable, x.handle): f"takes over at {loop.handle} {x.when}" for x in loop.takeovers}
    roles |= {(x.variable, x.handle): f"keeps it within its {x.bound}" for x in structure.overrides}
    rows = []
    for (variable, handle), tuning in run.tunings.items():
        selector = f", {structure.selectors[handle]} selector" if handle in structure.selectors else ""
        test = [number(x, 3) for x in vars(tuning.response).values()] if tuning.response else [None] * 3
        settings = [number(tuning.gain, 3), number(tuning.integral_time, 3)]
        slowest = number(tuning.slowest_time, 3) if tuning.slowest_time else None
        rows.append([variable, handle, roles[variable, handle] + selector, *settings, *test, slowest])
    header = ["variable", "handle", "role", "gain", "integral time, s", "process gain", "lag, s", "delay, s"]
    return [*header, "slowest, s"], rows


def quality_of(call: Call) -> str:
    return "none" if call.answer is None else call.answer.quality.name.lower()


def answer_counts(run: LoopRun) -> dict[str, int]:
    counts = Counter(map(quality_of, run.record.calls))
    return {quality: counts[quality] for quality in ("good", "uncertain", "bad", "none")}


def applied_calls(run: LoopRun) -> int:
    return sum(bool(call.answer and call.answer.apply) for call in run.record.calls)


def doubts_table(run: LoopRun) -> Rows:
    """Each series of calls that had no good answer, or one that was not to be applied, for one reason."""

    def verdict(call: Call) -> tuple[str, bool, object]:
        return quality_of(call), bool(call.answer and call.answer.apply), call.answer and call.answer.reason

    rows = []
    for (quality, applied, _), series in groupby(run.record.calls, verdict):
        first, *others = series
        if quality != "good" or not applied:
            answer = first.answer
            words = answer.hold or answer.message if answer else "No connection: the valves stay where they are."
            rows.append([clock(run.times[first.scan]), 1 + len(others), quality, applied, words])
    return ["from", "calls", "quality", "applied", "first message"], rows


def checks_table(run: LoopRun, checks: Sequence[Check]) -> Rows:
    units = _CHECK_UNITS | {"loss": loss_unit(run), "integrated_loss": loss_unit(run, hours=True)}
    rows = [
        [
            f"{check.name.replace('_', ' ')}, {units[check.name]}",
            check.limit,
            "not reached" if check.value is None else number(check.value, 4),
            check.event,
            check.passed,
        ]
        for check in checks
    ]
    return ["threshold", "limit", "worst", "in", "passed"], rows
