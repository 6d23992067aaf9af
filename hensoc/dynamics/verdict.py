"""A run in figures: what each event settled at, what was violated, and whether that is within thresholds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hensoc import units
from hensoc.dynamics.reference_optimum import ReferenceOptimum
from hensoc.dynamics.running import Record
from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.design.problem import ControlProblem
from hensoc.tolerances import QUIET_BAND

_TAIL = 0.2
"""The last share of a phase: it gives the end values, and a phase has settled if all is still by then."""
_HANDLE_BAND = 0.04  # of the span, for each kelvin of the scenario's band
_COST_BAND = 0.02  # of the largest cost, likewise


@dataclass(frozen=True)
class Phase:
    """The time from one event to the next. Figures without `peak` are means over its last fifth."""

    event: str
    start: float
    end: float
    feasible: bool
    """Whether any operation meets the targets and limits at its end."""
    ramping: bool
    """Whether a ramp runs into its last fifth, so that it cannot settle."""
    settling_time: float | None
    """From the event, or from the end of its ramp. None if it has not settled."""
    objective: float
    optimum: float
    loss: float | None
    """At rest with the free handles where they are. None if that misses a target or a limit, or if all must."""
    predicted_loss: float | None
    violation: float
    peak_violation: float
    """In K, or for other quantities in per cent of the bound."""
    largest_move: float
    """Of one setpoint from its handle's position, as a share of the span."""


@dataclass(frozen=True)
class Violation:
    """How one variable missed its target or passed its limit, while a feasible operation existed."""

    variable: str
    unit: str
    peak: float
    """The variable minus what it should be."""
    at: float
    time_outside: float
    """Beyond the scenario's band, s."""


def excesses(problem: ControlProblem, record: Record) -> dict[str, Floats]:
    """For each variable with a target or a limit: by how many of its scale it is too high, or (below zero) too low."""
    found: dict[str, Floats] = {}
    for entry in problem.requirements:
        excess = entry.sign * np.maximum(entry.excess(record.values), 0.0) / entry.scale
        before = found.get(entry.watched, excess)
        found[entry.watched] = np.where(np.abs(excess) > np.abs(before), excess, before)
    return found


def violations_of(
    problem: ControlProblem, record: Record, feasible: Flags, scan: float, band: float
) -> list[Violation]:
    entries, found = {entry.watched: entry for entry in problem.requirements}, []
    for name, excess in excesses(problem, record).items():
        size = np.abs(excess) * feasible
        if (outside := int((size > band).sum())) > 0:
            worst, entry = int(size.argmax()), entries[name]
            found.append(Violation(name, entry.unit, float(excess[worst]) * entry.scale, worst * scan, outside * scan))
    return found


def phases_of(
    problem: ControlProblem, record: Record, reference: ReferenceOptimum, losses: Floats, band: float
) -> list[Phase]:
    timeline, objective = reference.timeline, record.values[problem.description.objective]
    optimal, predicted = problem.sign * reference.along(reference.optimum.cost), reference.along(reference.predicted)
    feasible, signals = reference.feasible, _signals(problem, record, band)
    missed = np.array([np.zeros_like(objective), *excesses(problem, record).values()])
    phases = []
    for first, last in pairwise([*timeline.marks, timeline.count]):
        tail = slice(last + 1 - max(1, round(_TAIL * (last - first))), last + 1)
        quiet = max([first, *(end for start, end in timeline.moving() if start < last and end - start > 1)])
        failed = any(scan in record.failures for scan in range(tail.start, tail.stop))
        away = np.abs(signals[:, first + 1 : last + 1] - signals[:, tail].mean(axis=1, keepdims=True)) > 1
        still = first + 1 + int(np.flatnonzero(away.any(axis=0)).max(initial=-1))
        # One value alone cannot show that it has stopped moving.
        settled = max(still, quiet) < min(tail.start, last - 1) and not failed
        calls = [call for call in record.calls if first < call.scan <= last]
        healthy = not any(fault.covers(last) for fault in timeline.faults)
        worst = _end_miss(missed[:, tail], band)
        known = losses[tail][np.isfinite(losses[tail])]
        phases.append(
            Phase(
                event="; ".join(timeline.marks[first]) or "start",
                start=first * timeline.scan,
                end=last * timeline.scan,
                feasible=bool(feasible[last]),
                ramping=quiet >= tail.start,
                settling_time=max(still - quiet, 0) * timeline.scan if settled else None,
                objective=float(objective[tail].mean()),
                optimum=float(optimal[tail].mean()),
                loss=float(known.mean()) if known.size and worst <= QUIET_BAND and not failed else None,
                predicted_loss=float(predicted[last]) if healthy and math.isfinite(predicted[last]) else None,
                violation=worst,
                peak_violation=float(np.abs(missed[:, first + 1 : last + 1]).max()),
                largest_move=max((call.move for call in calls), default=0.0),
            )
        )
    return phases


def _end_miss(misses: Floats, band: float) -> float:
    """The mean leaves noise out. It would hide an oscillation too, so one that leaves the band counts by its peak."""
    means = misses.mean(axis=1)
    swinging = np.abs(misses - means[:, None]).max(axis=1) > band
    return float(np.where(swinging, np.abs(misses).max(axis=1), np.abs(means)).max())


def _signals(problem: ControlProblem, record: Record, band: float) -> Floats:
    """[signal, scan]: all that must come to rest, each in units of the band that it must stay in."""
    description, values = problem.description, record.values
    scales = {entry.watched: entry.scale for entry in problem.requirements}
    scales |= {handle.name: _HANDLE_BAND * handle.span for handle in problem.handles.each}
    largest = np.abs(values[description.objective]).max()
    scales[description.objective] = 1.0 if problem.loss_unit == units.DIFFERENCE else _COST_BAND * largest or 1.0
    return np.array([values[name] / (band * scale) for name, scale in scales.items()])


@dataclass(frozen=True)
class Thresholds:
    """The most that a run may show and still pass. None is not checked."""

    loss: float | None = None
    integrated_loss: float | None = None
    settling_time: float | None = None
    violation: float | None = None
    peak_violation: float | None = None


@dataclass(frozen=True)
class Check:
    """`value` is the worst of the run, in the phase `event`. None if that phase lacks the figure."""

    name: str
    limit: float
    value: float | None
    event: str

    @property
    def passed(self) -> bool:
        return self.value is not None and self.value <= self.limit


def checks_of(phases: Sequence[Phase], integrated_loss: float | None, thresholds: Thresholds) -> list[Check]:
    """An infeasible phase counts only for settling, and one that ends on a ramp for all else."""
    checks = []
    for name, limit in vars(thresholds).items():
        if limit is None:
            continue
        if name == "integrated_loss":
            checks.append(Check(name, limit, integrated_loss, "the whole run"))
            continue
        counted = [x for x in phases if (not x.ramping if name == "settling_time" else x.feasible)]
        figures = [(getattr(phase, name), phase.event) for phase in counted] or [(None, "no phase can be judged")]
        checks.append(Check(name, limit, *max(figures, key=lambda x: math.inf if x[0] is None else x[0])))
    return checks
