"""The search for the cheapest schedule."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations

import numpy as np

from hensoc.fouling.dynamic_programme import count_states, exact_schedule
from hensoc.fouling.pricing import Pricing
from hensoc.fouling.surrogate import Interactions, Surrogate
from hensoc.numerics.arrays import Flags

# Efforts count solutions of the network, and never seconds, so that a result does not depend on the machine.
_EXACT_STATES = 40_000
_STATES_WITHOUT_INTERPOLATION = 20_000
_SOLUTIONS_IN_AN_OPTIMUM = 15
_ROUNDS = 8
_WORTH_A_ROUND = 5e-4  # of the cost: after a smaller gain the search of a large train ends
_KICKS = 30
_PAIRS_PER_JOB = 2
_PROPOSALS = 8  # of each kind that the flowsheet prices in a round
_ATTEMPTS = 3
_AS_EXPECTED = 0.005  # of a merit: a larger surprise means that the estimates misjudged a limit
_SAME = 1e-9  # of a merit


def cheapest_schedule(
    pricing: Pricing, start: Flags, seed: int = 0, progress: Callable[[str], None] = lambda _: None
) -> tuple[Flags, bool]:
    """A schedule no dearer than `start`, and whether it is proved to be the cheapest."""
    if count_states(*start.shape) * _effort(pricing) <= _EXACT_STATES:
        return exact_schedule(pricing), True
    return improve_schedule(pricing, start, seed, progress), False


def improve_schedule(
    pricing: Pricing, start: Flags, seed: int = 0, progress: Callable[[str], None] = lambda _: None
) -> Flags:
    """In each round a surrogate at the best schedule so far proposes others, and the flowsheet judges them."""
    rng, (periods, jobs) = np.random.default_rng(seed), start.shape
    rough = jobs * count_states(periods, 1) * _effort(pricing) > _STATES_WITHOUT_INTERPOLATION
    interactions, quick = Interactions(pricing, rough), pricing.estimated() if rough else pricing
    found = [start]
    for attempt in range(_ATTEMPTS):
        progress("Searching on, since a limit was misjudged" if attempt else "Searching for the cheapest schedule")
        found.append(_rounds(quick, interactions, found[-1], rough, rng))
        # Once the flowsheet has priced a schedule, the estimates near it are right.
        expected, merit = (each.merits(found[-1][None])[0] for each in (quick, pricing))
        if abs(merit - expected) <= _AS_EXPECTED * abs(merit):
            break
    return found[int(pricing.merits(np.array(found)).argmin())]


def _rounds(pricing: Pricing, interactions: Interactions, best: Flags, rough: bool, rng: np.random.Generator) -> Flags:
    merit = pricing.merits(best[None])[0]
    for _ in range(_ROUNDS):
        proposals = _proposals(Surrogate(pricing, interactions, best, rough), interactions, best, rough, rng)
        schedules = np.unique(proposals, axis=0)
        merits = pricing.merits(schedules)
        gain, enough = merit - merits.min(), (_WORTH_A_ROUND if rough else _SAME) * abs(merit)
        if gain > _SAME * abs(merit):
            best, merit = schedules[merits.argmin()], merits.min()
        if gain <= enough:
            break
    return best


def _effort(pricing: Pricing) -> int:
    return _SOLUTIONS_IN_AN_OPTIMUM if pricing.train.problem.handles.each else 1


def _proposals(
    model: Surrogate, interactions: Interactions, anchor: Flags, rough: bool, rng: np.random.Generator
) -> list[Flags]:
    """From the safe to the bold: one block replanned, the steps of a descent, and the ends of random restarts."""
    count = anchor.shape[1]
    singles = [[job] for job in range(count)]
    strength = np.abs(interactions.weights).sum(axis=(1, 3))
    pairs = sorted(map(list, combinations(range(count), 2)), key=lambda pair: -strength[pair[0], pair[1]])
    pairs = pairs[: _PAIRS_PER_JOB * count]
    near = [model.replanned(anchor, block) for block in singles + pairs]
    steps = list(_descent(model, anchor, singles, rng))
    steps += _descent(model, steps[-1][0], pairs + singles, rng)
    ends = [steps[-1]]
    for _ in range(_KICKS // 4 if rough else _KICKS):
        origin = min(ends, key=lambda end: end[1])[0]
        kicked, moved = _kicked(model, origin, rng)
        # The others adapt first, or the kick would simply be undone.
        for job in rng.permutation(np.setdiff1d(np.arange(count), moved)):
            kicked = model.replanned(kicked, [job])[0]
        ends.append(list(_descent(model, kicked, singles if rough else singles + pairs, rng))[-1])
    spaced = np.unique(np.geomspace(1, len(steps), _PROPOSALS).round().astype(int)) - 1
    return [*_cheapest_few(near), *(steps[index][0] for index in spaced), *_cheapest_few(ends)]


def _cheapest_few(found: list[tuple[Flags, float]]) -> list[Flags]:
    distinct = {schedule.tobytes(): schedule for schedule, _ in sorted(found, key=lambda each: each[1])}
    return list(distinct.values())[:_PROPOSALS]


def _descent(
    model: Surrogate, schedule: Flags, blocks: Sequence[list[int]], rng: np.random.Generator
) -> Iterator[tuple[Flags, float]]:
    """The start, and each better schedule with its merit, until no block can be replanned for less."""
    merit, order, tried, unchanged = model.merit(schedule), rng.permutation(len(blocks)), 0, 0
    yield schedule, merit
    while unchanged < len(blocks):
        found, lower = model.replanned(schedule, blocks[order[tried % len(blocks)]])
        tried, unchanged = tried + 1, unchanged + 1
        if lower < merit - _SAME * abs(merit) and (found != schedule).any():
            schedule, merit, unchanged = found, lower, 1
            yield schedule, merit


def _kicked(model: Surrogate, schedule: Flags, rng: np.random.Generator) -> tuple[Flags, list[int]]:
    """With the cleanings of a job or two drawn anew, pushing out others where the rules leave no room."""
    rules, kicked = model.rules, schedule.copy()
    moved = rng.permutation(schedule.shape[1])[: rng.integers(1, 3)].tolist()
    for job in moved:
        usual = int(rules.outages(kicked)[:, job].sum())
        kicked[:, job] = rules.turnaround
        count = max(0, usual + int(rng.integers(-1, 2)))
        for period in rng.permutation(np.flatnonzero(rules.may_go_out[:, job]))[:count]:
            if kicked[period] @ rules.sizes + rules.sizes[job] > rules.at_once:
                kicked[period] = False
            kicked[period, job] = True
    return kicked, moved
