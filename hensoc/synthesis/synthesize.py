"""Synthesis from end to end: from a case or a stream table to verified networks."""

import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import asdict, dataclass
from typing import Any, get_args

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.case.schema import Case
from hensoc.case.synthesis_table import SynthesisTable
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.features import refuse_features
from hensoc.synthesis.feasibility import check_feasible, check_method
from hensoc.synthesis.measuring import Measures
from hensoc.synthesis.notes import network_notes
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.problem_from_case import pose, streams_only
from hensoc.synthesis.schedule import MAX_WORKERS, Effort, Method, Schedule
from hensoc.synthesis.shortlist import Found, Shortlist
from hensoc.synthesis.verification import Network
from hensoc.tables.options import TableOptions
from hensoc.targeting.problem import checked_dtmin
from hensoc.targeting.stream_table import case_from_table, is_stream_table
from hensoc.targeting.targets import Targets, case_targets
from hensoc.targeting.tradeoff import CostPoint, cost_tradeoff

DEFAULT_SECONDS = 60.0
ADAPTATIONS = ("A", "B", "C")
MAX_NETWORKS, MAX_STAGES = 8, 20
MAX_CANDIDATES = 20_000
_USUAL_MOST_STAGES = 4  # with more, SCIP finds nothing in minutes
_SAME_COST = 1e-4  # as a share; the search's own sizing is no more exact
_FEW_STEPS = 20  # for each pair of streams


@dataclass(frozen=True)
class Bound:
    """SCIP's proof for the stage-wise model. `objective` is the best cost within that model."""

    value: float
    objective: float | None
    stages: int

    @property
    def gap(self) -> float | None:
        return None if not self.objective else max(self.objective - self.value, 0.0) / abs(self.objective)

    @property
    def covers(self) -> str:
        return (
            f"networks of {self.stages} stage{'s' * (self.stages > 1)} with isothermal mixing, one unit to a branch, "
            "utilities at the streams' ends, fixed returns, constant capacity rates and Chen's mean. "
            "Other networks can cost less"
        )


@dataclass(frozen=True)
class Synthesis:
    """`found` holds distinct networks, the cheapest first, and `controllability` the measures of each.

    `cost_target` is the least total annual cost that targeting predicts at any allowed approach. It is no bound.
    """

    method: Method
    found: list[Found]
    controllability: list[Measures | None]
    targets: Targets
    cost_target: CostPoint | None
    bound: Bound | None
    notes: list[str]
    history: list[tuple[float, float]]
    """Seconds from the start, and the best cost then."""
    iterations: int
    seconds: float
    interrupted: bool
    overshoot_saving: float | None = None
    """What a short search without the bound on branch temperatures saved a year. None if there was none."""

    @property
    def best(self) -> Network:
        return self.found[0].network

    def as_json(self) -> dict[str, Any]:
        best, bound = self.best, self.bound
        return best.summary() | {
            "periods": {name: {"values": values} for name, values in best.periods.items()},
            "costs": {"fixed": best.fixed_cost, "area": best.area_cost, "utilities": best.utility_costs},
            "units": [asdict(unit) for unit in best.units],
            "targets": {
                "hot_utility": self.targets.hot_utility,
                "cold_utility": self.targets.cold_utility,
                "total_annual_cost": self.cost_target and self.cost_target.total_annual_cost,
            },
            "networks": [
                found.network.summary() | {"origin": found.origin, "controllability": measures and vars(measures)}
                for found, measures in zip(self.found, self.controllability, strict=True)
            ],
            "branch_bound": {
                "binds": [branch._asdict() for branch in best.branches if branch.at_bound],
                "cost": self.overshoot_saving,
            },
            "method": self.method,
            "bound": bound and {"value": bound.value, "gap": bound.gap, "covers": bound.covers},
            "steps": self.found[0].steps,
            "iterations": self.iterations,
            "seconds": self.seconds,
            "interrupted": self.interrupted,
            "notes": self.notes,
        }


def synthesize(
    source: Case | str | os.PathLike[str],
    *,
    method: Method = "search",
    time_limit: float | None = None,
    iterations: int | None = None,
    seed: int = 0,
    workers: int = 2,
    networks: int = 4,
    dtmin: float | None = None,
    rules: Mapping[str, Any] | None = None,
    shells: Mapping[str, Any] | None = None,
    stages: int | None = None,
    adaptation: str | None = None,
    table_options: TableOptions | None = None,
    progress: Callable[[str], None] = lambda text: None,
    improved: Callable[[Network], None] = lambda network: None,
) -> Synthesis:
    """Design networks for the streams of a case, a case file, a bundled example or a stream table.

    It runs for `time_limit` seconds or `iterations`, whichever ends first; with neither, for a minute. `rules` has
    keys of the case's [synthesis] table: lists are added to the case's, and other values replace its own. `shells`
    has keys of [costs.shells], and even when empty asks for shell-and-tube units. `improved` gets each verified
    network that is the best so far. A KeyboardInterrupt ends the run with the best so far.
    """
    began = time.monotonic()
    _check_settings(method, time_limit, iterations, workers, networks, stages, adaptation)
    end = began + (time_limit if time_limit is not None else math.inf if iterations else DEFAULT_SECONDS)
    base, notes = _read(source, checked_dtmin(dtmin), rules or {}, table_options)
    refuse_features(base, "synthesis", "margin")
    if shells is not None:
        base = _with_shells(base, shells)
    check_method(base, method)
    problem, targets = pose(base), case_targets(base)
    check_feasible(base, problem, targets)
    stages = _stage_count(base, problem, method, stages)
    history: list[tuple[float, float]] = []

    def tell(found: Found) -> None:
        network = found.network
        improved(network)
        if history and math.isclose(history[-1][1], network.total_annual_cost, rel_tol=1e-7):
            return
        history.append((time.monotonic() - began, network.total_annual_cost))
        progress(f"{history[-1][0]:5.1f} s: {network.total_annual_cost:,.0f} a year with {len(network.units)} units")

    def deadline() -> float:
        measuring = (0.3 + 0.004 * networks * problem.streams * len(problem.periods)) * max(shortlist.slowdown, 1.0)
        finishing = measuring + 1.5 * networks * shortlist.seconds_to_verify
        return end - min(finishing, 0.25 * (end - began))

    shortlist = Shortlist(base, problem, tell)
    schedule = Schedule(problem, Effort(method, deadline, iterations, seed, workers), shortlist, progress)
    interrupted, cost_target = False, None
    with closing(schedule):
        try:
            cost_target = _cost_target(targets)
            wider = cost_target.dtmin - targets.problem.dtmin if cost_target else 0.0
            schedule.run(wider=wider, stages=stages, adaptations=[adaptation] if adaptation else ADAPTATIONS)
        except KeyboardInterrupt:
            interrupted, end = True, min(end, time.monotonic() + 3)
            schedule.wind_up()
        schedule.stop_workers()
        repeatable = iterations is not None and schedule.complete
        found = shortlist.choose(networks, repeatable, math.inf if repeatable else end + 0.3)
        if not found:
            raise KeyboardInterrupt if interrupted else _nothing_found(base, problem, method, schedule, shortlist)
        if found[0] is not shortlist.best:
            tell(found[0])
        measures = schedule.measure([each.network.case for each in found], max(end, time.monotonic() + 0.5))
    if None in measures and not schedule.failure:
        notes.append("There was no time to measure every network's controllability. `hensoc operability` does it.")
    saving = None if schedule.unbounded_cost is None else _saving(found[0], schedule.unbounded_cost)
    notes += found[0].notes + network_notes(found, saving)
    if schedule.failure:
        notes.append(
            f"A worker failed, so the run ended early: {schedule.failure.strip().splitlines()[-1].rstrip('.')}."
        )
    elif iterations and not repeatable and not interrupted:
        notes.append("The time limit came before the iteration limit, so another run may give another network.")
    if method == "search" and not (interrupted or iterations) and schedule.steps < _FEW_STEPS * problem.streams**2:
        notes.append(f"The search had time for only {schedule.steps:,} structures, so a longer run may do much better.")
    bound = Bound(**schedule.bound) if schedule.bound else None
    seconds = time.monotonic() - began
    course = history, schedule.steps, seconds, interrupted
    return Synthesis(method, found, measures, targets, cost_target, bound, notes, *course, saving)


def _check_settings(
    method: str,
    time_limit: float | None,
    iterations: int | None,
    workers: int,
    networks: int,
    stages: int | None,
    adaptation: str | None,
) -> None:
    if method not in get_args(Method):
        raise InputError(f"there is no method '{method}'. {suggest(method, get_args(Method))}")
    if time_limit is not None and not 0 < time_limit < math.inf:
        raise InputError(f"the time limit must be a number of seconds above zero, not {time_limit:g}.")
    counts = (
        ("iterations", iterations, 10**15),
        ("workers", workers, MAX_WORKERS),
        ("networks", networks, MAX_NETWORKS),
    )
    for name, value, most in (*counts, ("stages", stages, MAX_STAGES)):
        if value is not None and not 1 <= value <= most:
            raise InputError(f"the number of {name} must be between 1 and {most:,}, not {value}.")
    if stages is not None and method not in ("scip", "sequential"):
        raise InputError("only the methods scip and sequential have stages.")
    if adaptation is not None and (method != "sequential" or adaptation not in ADAPTATIONS):
        raise InputError(f"the adaptation model is one of {listing(ADAPTATIONS)}, and only for the method sequential.")


def _read(
    source: Case | str | os.PathLike[str], dtmin: float | None, rules: Mapping[str, Any], options: TableOptions | None
) -> tuple[Case, list[str]]:
    notes: list[str] = []
    if isinstance(source, Case):
        case = source
    elif is_stream_table(source):
        case, notes = case_from_table(source, options, dtmin)
    else:
        case = load_case(source)
    data: dict[str, Any] = case_data(case) | ({} if dtmin is None else {"dtmin": dtmin})
    for key, value in rules.items():
        table = data.setdefault("synthesis", {})
        table[key] = [*table.get(key, ()), *value] if isinstance(value, list) else value
    base, more = streams_only(case_from_data(data, case.source, case.folder))
    return base, list(dict.fromkeys(notes + more))


def _with_shells(base: Case, shells: Mapping[str, Any]) -> Case:
    data = case_data(base)
    data["costs"]["shells"] = data["costs"].get("shells", {}) | dict(shells)
    return case_from_data(data, base.source, base.folder)


def _stage_count(case: Case, problem: SynthesisProblem, method: Method, wanted: int | None) -> int:
    hot = sum(problem.is_hot[: problem.streams])
    stages = wanted or min(max(hot, problem.streams - hot), _USUAL_MOST_STAGES)
    pairs = sum(map(len, problem.partners)) // 2
    candidates = pairs * stages * (len(problem.periods) if method == "scip" else 1)
    if method in ("scip", "sequential") and candidates > MAX_CANDIDATES:
        message = (
            f"the stage-wise model would have {candidates:,} candidate units, and the limit is {MAX_CANDIDATES:,}."
        )
        raise case.error((), f"{message} Use fewer stages, or the default method.")
    return stages


def _cost_target(targets: Targets) -> CostPoint | None:
    allowed = [point for point in cost_tradeoff(targets.problem).points if point.dtmin >= targets.problem.dtmin]
    return min(allowed, key=lambda point: point.total_annual_cost, default=None)


def _saving(best: Found, unbounded_cost: float) -> float:
    saving = best.estimate - unbounded_cost
    return saving if saving > _SAME_COST * abs(best.estimate) else 0.0


def _nothing_found(
    case: Case, problem: SynthesisProblem, method: Method, schedule: Schedule, shortlist: Shortlist
) -> BaseException:
    if schedule.failure:
        return RuntimeError(f"a synthesis worker failed: {schedule.failure}")
    if shortlist.rejection:
        return case.error((), f"no network that was found passed its simulation. In the last, {shortlist.rejection}.")
    if len(problem.soft) == problem.streams:
        return case.error(("streams",), "every stream is soft, and no unit on them would earn what it costs.")
    answer = next((answer for answer in schedule.answers.values() if answer.get("steps")), {})
    rules = [
        key
        for key, value in (case.synthesis or ())
        if value != getattr(SynthesisTable(), key) and key not in ("area_margin", "any_overshoot")
    ]
    advice = f"Ease the rules ({listing(rules)})" if rules else "Add a utility that reaches further"
    if short := answer.get("short"):
        streams = listing(problem.names[stream] for stream in sorted(short))
        reason = "the matches that are allowed could not supply or take all the heat"
        return case.error(
            (), f"no network was found that takes {streams} to target: {reason}. {advice}, or give it longer."
        )
    if broken := answer.get("broken"):
        message = f"no network was found that obeys this and meets every target. {advice}, or give it longer."
        return case.error(("synthesis", broken[0]), message)
    advice = "Give it longer" + (", or use the default method" if method != "search" else "")
    return case.error((), f"the method {method} found no network that meets every target and rule. {advice}.")
