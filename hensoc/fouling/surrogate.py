"""A quick model of what schedules near a given one cost. It only proposes, and the flowsheet decides.

In each period it has what each job alone changes, in the cost and at the limits, and what each pair adds to the cost.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.interpolate import PchipInterpolator

from hensoc.fouling.dynamic_programme import cheapest_path
from hensoc.fouling.jobs import last_cleanings
from hensoc.fouling.pricing import Pricing
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.tolerances import FEASIBLE_WITHIN

_LEAST_SPREAD = 1e-9  # of a UA: states that differ by less are the same


class Interactions:
    """How two jobs change each other's effect, measured once in a typical period.

    A job's state has two features: how far it has fouled, and whether it is out.
    """

    def __init__(self, pricing: Pricing, rough: bool) -> None:
        rules, train = pricing.rules, pricing.train
        periods, count = rules.periods, len(rules.jobs)
        period, last = np.divmod(np.arange(periods * (periods + 1)), periods + 1)
        ua = pricing.ua_at((period + 0.5) * rules.period, np.repeat(last[:, None], count, axis=1))
        own = train.job_of == np.arange(count)[:, None]
        self.ua = (ua @ own.T).reshape(periods, periods + 1, count).transpose(2, 0, 1)
        """[job, period, last cleaning], in the middle of the period."""
        typical = train.fouled((train.since + periods * rules.period / 2)[None] / 2)[0]
        spread = np.maximum(own @ (train.clean - typical), _LEAST_SPREAD * (own @ train.clean))
        fresh = (self.ua - (own @ typical)[:, None, None]) / spread[:, None, None]
        now = np.eye(periods, periods + 1, 1) * ~rules.turnaround[:, None]
        share_out = np.multiply.outer(rules.takes / rules.period, now)
        self.features = np.stack([fresh * (1 - share_out), share_out], axis=-1)
        """[job, period, last cleaning, feature]"""
        self.weights = pricing.money_an_hour * rules.period * _mixed_differences(pricing, typical, own, rough)
        """[job, feature, job, feature]"""
        # Two outages of one period start together, so they overlap for the shorter one's whole time.
        longer = np.maximum.outer(rules.takes, rules.takes) / rules.period
        self.weights[:, 1, :, 1] /= np.where(longer > 0, longer, 1.0)


def _mixed_differences(pricing: Pricing, typical: Floats, own: Flags, rough: bool) -> Floats:
    train, count = pricing.train, len(own)
    changes = np.stack([own * (train.clean - typical), own * -typical], axis=1).reshape(2 * count, -1)
    first, second = np.nonzero(np.less.outer(*[np.arange(2 * count) // 2] * 2))
    moves = np.vstack([np.zeros_like(typical), changes, changes[first] + changes[second]])
    loss = (train.estimates if rough else train.losses)(typical + moves)[:, 0]
    alone, mixed = loss[1 : 1 + 2 * count], np.zeros((2 * count, 2 * count))
    mixed[first, second] = loss[1 + 2 * count :] - alone[first] - alone[second] + loss[0]
    return (mixed + mixed.T).reshape(count, 2, count, 2)


class Surrogate:
    """With `rough`, a few ages of each job are priced roughly, and the rest are interpolated."""

    def __init__(self, pricing: Pricing, interactions: Interactions, anchor: Flags, rough: bool) -> None:
        self.pricing, self.rules, self._weights = pricing, pricing.rules, interactions.weights
        self._periods, self._jobs = np.arange(len(anchor)), np.arange(anchor.shape[1])
        base, effects = pricing.schedules(anchor[None])[0], self._effects(interactions.ua, anchor, rough)
        reach = base + effects.max(axis=2).sum(axis=0)
        channels = [0, *(1 + np.flatnonzero(reach[:, 1:].max(axis=0) > FEASIBLE_WITHIN))]
        self._base, self._alone = base[:, channels], effects[..., channels]
        features = interactions.features
        self._features = features - self._along(features, last_cleanings(anchor))[:, :, None]

    def merit(self, schedule: Flags) -> float:
        return float(self.pricing.merit(self._without(schedule, [])[0]).sum())

    def replanned(self, schedule: Flags, jobs: Sequence[int]) -> tuple[Flags, float]:
        """With the best cleanings of one or two jobs, given those of the others, and its merit."""
        rules, size = self.rules, len(self._periods) + 1
        rest, coupling = self._without(schedule, jobs)
        priced = rest.reshape(len(rest), *[1] * len(jobs), -1)
        for axis, job in enumerate(jobs):
            alone = self._alone[job].copy()
            alone[..., 0] += np.einsum("tlk,tk->tl", self._features[job], coupling[job])
            priced = priced + (alone if len(jobs) == 1 else np.expand_dims(alone, 2 - axis))
        costs = self.pricing.merit(priced)
        for one, other in combinations(jobs, 2):
            costs += self._features[one] @ self._weights[one, :, other] @ self._features[other].transpose(0, 2, 1)
        for pattern in np.ndindex(*[2] * len(jobs)):
            cleaned = schedule.copy()
            cleaned[:, jobs] = pattern
            for period in np.flatnonzero(~rules.allow(self._periods, cleaned)):
                costs[(period, *(slice(period + 1, size) if x else slice(period + 1) for x in pattern))] = np.inf
        found = schedule.copy()
        found[:, jobs], merit = cheapest_path(cost[(slice(i + 2),) * len(jobs)] for i, cost in enumerate(costs))
        return found, merit

    def _along(self, table: Floats, last: Indices) -> Floats:
        return table[self._jobs[:, None], self._periods, last.T]

    def _without(self, schedule: Flags, jobs: Sequence[int]) -> tuple[Floats, Floats]:
        """The priced periods with these jobs as in the anchor, and the slopes [job, period, feature] of the cost."""
        last = last_cleanings(schedule)
        alone, features = self._along(self._alone, last), self._along(self._features, last)
        alone[list(jobs)], features[list(jobs)] = 0.0, 0.0
        coupling = np.tensordot(self._weights, features, axes=([2, 3], [0, 2])).transpose(0, 2, 1)
        priced = self._base + alone.sum(axis=0)
        priced[:, 0] += 0.5 * (coupling * features).sum(axis=(0, 2))
        return priced, coupling

    def _effects(self, ua: Floats, anchor: Flags, rough: bool) -> Floats:
        """[job, period, last cleaning, 1 + requirement]: the change from the anchor when one job alone differs."""
        last, rules = last_cleanings(anchor), self.rules
        asked = np.zeros(ua.shape, dtype=bool)
        for job, period in np.ndindex(ua.shape[:2]):
            sizes = ua[job, period, : period + 1]
            ages = [sizes.argmin(), sizes.argmax(), np.abs(sizes - (sizes.min() + sizes.max()) / 2).argmin()]
            asked[job, period, ages if rough else slice(period + 1)] = rules.jobs[job].can_bypass
            asked[job, period, period + 1] = rules.may_go_out[period, job]
            asked[job, period, last[period, job]] = True
        jobs, periods, cleaning = np.nonzero(asked)
        states = last[periods]
        states[np.arange(len(states)), jobs] = cleaning
        base = self.pricing.schedules(anchor[None], rough)[0]
        effects = np.zeros((*ua.shape, base.shape[1]))
        effects[asked] = self.pricing.periods(periods, states, rough) - base[periods]
        for job, period in np.ndindex(ua.shape[:2]):
            known, sizes = asked[job, period, : period + 1], ua[job, period, : period + 1]
            if known.any() and not known.all():
                row = effects[job, period, : period + 1]
                row[~known] = _interpolated(sizes[known], row[known], sizes[~known])
        return effects


def _interpolated(sizes: Floats, values: Floats, wanted: Floats) -> Floats:
    order = np.argsort(sizes)
    order = order[np.diff(sizes[order], prepend=-np.inf) > _LEAST_SPREAD * sizes.max()]
    return PchipInterpolator(sizes[order], values[order])(wanted) if len(order) > 1 else values[order]
