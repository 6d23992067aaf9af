"""What cleaning each exchanger today would gain in the whole network."""

from dataclasses import dataclass

import numpy as np

from hensoc.fouling.train import FoulingTrain
from hensoc.numerics.arrays import Floats
from hensoc.numerics.sqp import TIE

_HOURS_A_DAY = 24


@dataclass(frozen=True)
class Gain:
    """Against today, with the free handles at their best. A figure that the case does not allow is None."""

    objective: float
    """In the objective's unit."""
    kilowatts: float | None
    money: float | None
    """For a year."""
    co2: float | None
    """Tonnes a year."""
    throughput: dict[str, float]
    """The rise of each flow that is a free handle."""


@dataclass(frozen=True)
class RankedCleaning:
    exchanger: str
    gain: Gain
    outage_kilowatts: float | None
    """Lost while it is out."""
    outage_cost: float | None
    """Lost in the whole outage."""
    cost: float | None
    payback_days: float | None
    """The running time in which today's gain repays the cleaning and its outage."""
    can_bypass: bool
    passes: list[str]
    """The limits that cannot be kept while it is out."""
    positions: dict[str, float]
    """The best positions of the free handles while it is out."""


def rank_cleanings(train: FoulingTrain) -> tuple[list[RankedCleaning], Gain]:
    """The largest gain first, and the gain from cleaning everything."""
    count, problem = len(train.jobs), train.problem
    own = train.job_of == np.arange(count)[:, None]
    ua = np.vstack([train.today, train.clean, np.where(own, train.clean, train.today), np.where(own, 0, train.today)])
    best = train.best(ua)
    _, everything, *gains = _gains(train, best.cost, train.read(ua, best.positions))
    ranking = []
    for index, job in enumerate(train.jobs):
        gain, outage, point = gains[index], gains[count + index], 2 + count + index
        lost = payback = None
        if job.can_bypass and outage.money is not None and job.takes is not None:
            lost = -outage.money * job.takes / train.hours_a_year
        if lost is not None and job.cost is not None and gain.money and gain.money > 0:
            payback = max(job.cost + lost, 0.0) / gain.money * train.hours_a_year / _HOURS_A_DAY
        kilowatts = None if outage.kilowatts is None else -outage.kilowatts
        passes = train.passed_limits(best.levels[point] / problem.scales)
        positions = dict(zip(problem.handles.names, best.positions[point].tolist(), strict=True))
        ranking.append(
            RankedCleaning(job.name, gain, kilowatts, lost, job.cost, payback, job.can_bypass, passes, positions)
        )
    return sorted(ranking, key=lambda entry: -entry.gain.objective), everything


def _gains(train: FoulingTrain, cost: Floats, values: dict[str, Floats]) -> list[Gain]:
    """Of each point over the first."""

    def fall(amount: Floats) -> Floats:
        change = amount[0] - amount
        return np.where(np.abs(change) > 10 * TIE * abs(amount[0]), change, 0.0)

    case, worth, gained = train.case, train.worth, fall(cost)
    kilowatts, money, co2 = (None if x is None else x * gained for x in (worth.kilowatts, worth.money, worth.co2))
    if case.objective == "cost" and case.heaters:
        # A cost also holds coolers and margins, so the heat is read from the heaters themselves.
        saved = {name: fall(values[f"{name}.duty"]) for name in case.heaters}
        fired = [saved[name] for name, heater in case.heaters.items() if heater.fired]
        per_kw = case.economics.co2_per_kw if case.economics else None
        kilowatts = np.sum([*saved.values()], axis=0)
        co2 = per_kw * np.sum(fired, axis=0) if fired and per_kw is not None else None
    flows = (feed.size.name for feed in train.connector.simulator.feeds.values())
    rises = {name: -fall(values[name]) for name in flows if name in train.problem.handles.names}

    def at(point: int) -> Gain:
        heat, cash, gas = (None if x is None else float(x[point]) for x in (kilowatts, money, co2))
        return Gain(float(gained[point]), heat, cash, gas, {name: float(x[point]) for name, x in rises.items()})

    return [at(point) for point in range(len(cost))]
