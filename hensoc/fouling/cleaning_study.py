"""What to clean and when: the ranking, the cheapest schedule, and what to compare it with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hensoc.case.cleaning_table import CleaningTable
from hensoc.case.schema import Case
from hensoc.case.toml_input import validate
from hensoc.errors import listing
from hensoc.fouling.fixed_interval import best_fixed_interval
from hensoc.fouling.jobs import Rules, cleaning_jobs
from hensoc.fouling.pricing import Pricing
from hensoc.fouling.ranking import Gain, RankedCleaning, rank_cleanings
from hensoc.fouling.search import cheapest_schedule
from hensoc.fouling.train import FoulingTrain
from hensoc.numerics.arrays import Flags, Floats

RATE_ERROR = 0.3
_MIXED_DRAWS = 4


@dataclass(frozen=True, eq=False)
class PricedSchedule:
    """A cost is what is lost against the clean train, and the cleanings."""

    cleanings: dict[str, list[int]]
    """Each exchanger's periods, from 1, without the turnaround."""
    total_cost: float
    cleaning_cost: float
    period_costs: Floats
    passes: dict[str, list[int]]
    """Each limit that cannot be kept, with its periods."""
    hours: Floats
    course: dict[str, Floats]
    """The preheat temperature and the free handles at those hours."""


@dataclass(frozen=True)
class RateTrial:
    """The same schedule on a plant that fouls at other rates."""

    rates: str
    gain: float
    """Over never cleaning that plant."""
    share: float | None
    """Of the gain at the stated rates."""
    passes: list[str]


@dataclass(frozen=True, eq=False)
class CleaningPlan:
    rules: Rules
    best: PricedSchedule
    proved: bool
    never: PricedSchedule
    fixed: PricedSchedule
    interval: int
    trials: list[RateTrial]

    @property
    def gain(self) -> float:
        return self.never.total_cost - self.best.total_cost


@dataclass(frozen=True, eq=False)
class CleaningStudy:
    train: FoulingTrain
    ranking: list[RankedCleaning]
    fouling_cost: Gain
    """What cleaning everything would gain today."""
    plan: CleaningPlan | None
    notes: list[str]


def plan_cleaning(
    case: Case,
    settings: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    progress: Callable[[str], None] = lambda _: None,
) -> CleaningStudy:
    """`settings` replace keys of the case's [cleaning]. Without prices there is only the ranking."""
    stated = case.cleaning.model_dump(exclude_defaults=True, warnings=False) if case.cleaning else {}
    table = validate(CleaningTable, stated | dict(settings or {}), "the options")
    train = FoulingTrain(case, jobs := cleaning_jobs(case, table))
    ranking, everything = rank_cleanings(train)
    notes, plan = _notes(train), None
    if train.worth.money is None:
        notes.append("There is no schedule, because the objective has no price. Add fuel_price under [economics].")
    elif table.takes is None or table.cost is None:
        notes.append("For paybacks and a schedule, give --cost and --takes, or those keys under [cleaning].")
    else:
        plan = _plan(Pricing(train, Rules(case, table, jobs)), ranking, seed, progress)
        notes += [
            f"No schedule was found that keeps {name} within its limit: it is passed in period "
            f"{listing([str(period) for period in periods])}."
            for name, periods in plan.best.passes.items()
        ]
    return CleaningStudy(train, ranking, everything, plan, notes)


def _notes(train: FoulingTrain) -> list[str]:
    notes = []
    for state, levels in zip(("Today", "Even when clean"), train.ends.levels / train.problem.scales, strict=True):
        if passed := train.passed_limits(levels):
            notes.append(f"{state} the network cannot keep {listing(passed)} within limits. Its figures assume it may.")
    if unknown := [name for name, unit in train.case.exchangers.items() if not unit.fouling]:
        notes.append(f"These have no law of fouling, and are taken to stay as they are: {listing(unknown)}.")
    if train.case.periods:
        notes.append("The plant is taken to run at the case's own values: [periods] is not used.")
    return notes


def turn_order(train: FoulingTrain, ranking: list[RankedCleaning]) -> list[int]:
    """The jobs that can be out within the limits, the largest gain first."""
    names = [job.name for job in train.jobs]
    today = set(train.passed_limits(train.ends.levels[0] / train.problem.scales))
    return [names.index(each.exchanger) for each in ranking if each.can_bypass and set(each.passes) <= today]


def _plan(pricing: Pricing, ranking: list[RankedCleaning], seed: int, progress: Callable[[str], None]) -> CleaningPlan:
    progress("Pricing fixed intervals")
    interval, fixed = best_fixed_interval(pricing.estimated(), turn_order(pricing.train, ranking))
    starts = np.array([pricing.rules.never(), fixed])
    schedule, proved = cheapest_schedule(pricing, starts[pricing.merits(starts).argmin()], seed, progress)
    best, never, regular = (price_schedule(pricing, each) for each in (schedule, *starts))
    progress("Trying the schedule at other rates")
    trials = _rate_trials(pricing, schedule, never.total_cost - best.total_cost, seed)
    return CleaningPlan(pricing.rules, best, proved, never, regular, interval, trials)


def price_schedule(pricing: Pricing, schedule: Flags) -> PricedSchedule:
    train, rules = pricing.train, pricing.rules
    priced, outages = pricing.schedules(schedule[None])[0], rules.outages(schedule)
    cleanings = {name: np.flatnonzero(outages[:, job]) + 1 for name, job in zip(train.names, train.job_of, strict=True)}
    passes: dict[str, list[int]] = {}
    for period, levels in enumerate(priced[:, 1:], 1):
        for name in train.passed_limits(levels):
            passes.setdefault(name, []).append(period)
    instants = pricing.course(schedule)
    values = train.read(instants.ua, train.positions(instants.ua))
    return PricedSchedule(
        {name: periods.tolist() for name, periods in cleanings.items()},
        float(priced[:, 0].sum()),
        float(outages.sum(axis=0) @ rules.costs),
        priced[:, 0],
        passes,
        instants.hours,
        {name: values[name] for name in filter(None, [train.preheat, *train.problem.handles.names])},
    )


def _rate_trials(pricing: Pricing, schedule: Flags, promised: float, seed: int) -> list[RateTrial]:
    train, rules, count = pricing.train, pricing.rules, len(pricing.train.names)
    if not rules.outages(schedule).any():
        return []

    both, rng, error = np.array([schedule, rules.never()]), np.random.default_rng(seed), f"{100 * RATE_ERROR:.0f} %"

    def at(signs: Floats) -> Pricing:
        return Pricing(train, rules, 1 + RATE_ERROR * signs)

    def gain(priced: Floats) -> float:
        return float(priced[1, :, 0].sum() - priced[0, :, 0].sum())

    plants = {f"all {error} slower": at(-np.ones(count)), f"all {error} faster": at(np.ones(count))}
    if count > 1:
        draws = [at(rng.permutation(np.resize([-1.0, 1.0], count))) for _ in range(_MIXED_DRAWS)]
        worst = min(draws, key=lambda plant: gain(plant.schedules(both, rough=True)))
        plants[f"each {error} slower or faster, the worst of {_MIXED_DRAWS} draws"] = worst
    # The train remembers its optima, and one batch takes hardly longer than each of three.
    train.losses(np.vstack([plant.course(each).ua for plant in plants.values() for each in both]))
    trials = []
    for rates, plant in plants.items():
        priced = plant.schedules(both)
        share = gain(priced) / promised if promised > 0 else None
        trials.append(RateTrial(rates, gain(priced), share, train.passed_limits(priced[0, :, 1:].max(axis=0))))
    return trials
