"""What a period costs, from when each exchanger was last cleaned, and so what a schedule costs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hensoc.fouling.jobs import Rules, last_cleanings
from hensoc.fouling.train import FoulingTrain
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.tolerances import FEASIBLE_WITHIN

# Where in a stretch of time the network is solved, and with what weight. Simpson's rule also checks the limits at
# both ends, where they are tightest.
_SIMPSON = np.array([0.0, 0.5, 1.0]), np.array([1, 4, 1]) / 6
_MIDPOINT = np.array([0.5]), np.array([1.0])
_PENALTY = 1e3  # times the cost of never cleaning, for a period in which a limit is passed by a kelvin or a per cent


@dataclass(frozen=True, eq=False)
class Instants:
    """The points at which some periods are solved, in order."""

    first: Indices
    """[period]: its first point."""
    hours: Floats
    """From now."""
    weights: Floats
    """The hours that each stands for."""
    ua: Floats


class Pricing:
    """`speeds` [exchanger] multiply all fouling from now on. Today's deposits stay as they are."""

    def __init__(self, train: FoulingTrain, rules: Rules, speeds: Floats | None = None) -> None:
        self.train, self.rules, self.speeds, self._losses = train, rules, speeds, train.losses
        self.money_an_hour = (train.worth.money or 0.0) / train.hours_a_year

    @cached_property
    def penalty(self) -> float:
        untouched = np.abs(self.schedules(self.rules.never()[None], rough=True)[..., 0]).sum()
        return float(_PENALTY * (untouched + self.rules.costs.sum() or 1.0))

    def estimated(self) -> "Pricing":
        """The same from the train's estimates, for a search."""
        quick = Pricing(self.train, self.rules, self.speeds)
        quick.penalty, quick._losses = self.penalty, self.train.estimates
        return quick

    def ua_at(self, hours: Floats, last: Indices) -> Floats:
        """[point, exchanger], in service, at these times after the cleanings in `last` [point, job]."""
        train, rules = self.train, self.rules
        back = (last - 1) * rules.period + rules.takes * ~rules.turnaround[last - 1]
        cleaned = (last > 0)[:, train.job_of]
        ages = hours[:, None] - np.where(cleaned, back[:, train.job_of], -train.since)
        ua = train.fouled(np.maximum(ages, 0.0))
        if self.speeds is None:
            return ua
        start = np.where(cleaned, train.clean, train.today)
        return 1 / (1 / start + self.speeds * (1 / ua - 1 / start))

    def instants(self, periods: Indices, last: Indices, rough: bool = False) -> Instants:
        """Each period is cut wherever an exchanger comes back, so that within a stretch all is smooth."""
        rules, (nodes, weights) = self.rules, _MIDPOINT if rough else _SIMPSON
        out_for = self._out(periods, last) * rules.takes
        edges = np.sort(np.column_stack([np.zeros(len(periods)), out_for, np.full(len(periods), rules.period)]))
        owner, stretch = np.nonzero(np.diff(edges) > 0)
        starts, lengths = edges[owner, stretch], np.diff(edges)[owner, stretch]
        hours = ((periods[owner] * rules.period + starts)[:, None] + np.outer(lengths, nodes)).ravel()
        out = np.repeat(out_for[owner] > starts[:, None], len(nodes), axis=0)
        owner = np.repeat(owner, len(nodes))
        ua = np.where(out[:, self.train.job_of], 0.0, self.ua_at(hours, last[owner]))
        return Instants(np.searchsorted(owner, np.arange(len(periods))), hours, np.outer(lengths, weights).ravel(), ua)

    def periods(self, periods: Indices, last: Indices, rough: bool = False) -> Floats:
        """[period, 1 + requirement]: the cost with its cleanings, then how far each limit is passed at worst.

        A `rough` price is an estimate at the middle of each stretch, and is never reported.
        """
        instants = self.instants(periods, last, rough)
        losses = self.train.estimates(instants.ua) if rough else self._losses(instants.ua)
        found = np.maximum.reduceat(losses, instants.first)
        found[:, 0] = self.money_an_hour * np.add.reduceat(instants.weights * losses[:, 0], instants.first)
        found[:, 0] += self._out(periods, last) @ self.rules.costs
        return found

    def schedules(self, schedules: Flags, rough: bool = False) -> Floats:
        """[schedule, period, 1 + requirement]"""
        count, periods, jobs = schedules.shape
        last = last_cleanings(schedules).reshape(-1, jobs)
        return self.periods(np.tile(np.arange(periods), count), last, rough).reshape(count, periods, -1)

    def course(self, schedule: Flags) -> Instants:
        return self.instants(np.arange(len(schedule)), last_cleanings(schedule))

    def merit(self, priced: Floats) -> Floats:
        """The cost of each priced period, with a penalty so high that keeping the limits comes first."""
        return priced[..., 0] + self.penalty * np.maximum(priced[..., 1:] - FEASIBLE_WITHIN, 0).sum(axis=-1)

    def merits(self, schedules: Flags, rough: bool = False) -> Floats:
        return self.merit(self.schedules(schedules, rough)).sum(axis=1)

    def _out(self, periods: Indices, last: Indices) -> Flags:
        return (last == periods[:, None] + 1) & ~self.rules.turnaround[periods, None]
