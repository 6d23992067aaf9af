"""What can be cleaned, and the rules for when."""

from dataclasses import dataclass

import numpy as np

from hensoc.case.cleaning_table import OTHERS, CleaningTable
from hensoc.case.schema import Case
from hensoc.errors import suggest
from hensoc.numerics.arrays import Flags, Indices

MAX_JOBS_TIMES_PERIODS = 4_000


@dataclass(frozen=True)
class CleaningJob:
    """An exchanger, or a group that is cleaned together."""

    exchangers: tuple[str, ...]
    takes: float | None
    cost: float | None
    can_bypass: bool

    @property
    def name(self) -> str:
        return " + ".join(self.exchangers)


def cleaning_jobs(case: Case, table: CleaningTable) -> list[CleaningJob]:
    """Every exchanger that fouls, with those that must go out with it."""
    _check_names(case, table)
    group_of = {name: tuple(group) for group in table.together for name in group}
    groups = dict.fromkeys(group_of.get(name, (name,)) for name, unit in case.exchangers.items() if unit.fouling)
    if not groups:
        advice = "Give it fouling = { rate = ... }, or learn the rates from plant data with `hensoc reconcile`."
        raise case.error(("exchangers",), f"no exchanger has a law of fouling. {advice}")
    jobs = []
    for group in groups:
        if table.at_once and len(group) > table.at_once:
            message = f"{' and '.join(group)} go out together, which is more than at_once = {table.at_once}."
            raise case.error(("cleaning", "together"), message)
        takes, costs = (_stated(case, table, key, group) for key in ("takes", "cost"))
        if takes and max(takes) > table.period:
            message = f"{max(takes):g} h is longer than a period of {table.period:g} h. Use fewer, longer periods."
            raise case.error(("cleaning", "takes"), message)
        can_bypass = not set(group) & set(table.no_bypass)
        jobs.append(CleaningJob(group, max(takes) if takes else None, sum(costs) if costs else None, can_bypass))
    return jobs


def _stated(case: Case, table: CleaningTable, key: str, names: tuple[str, ...]) -> list[float]:
    value = getattr(table, key)
    if not isinstance(value, dict):
        return [] if value is None else [value] * len(names)
    if set(names) & set(table.no_bypass):
        return [0.0]
    for name in names:
        if name not in value and OTHERS not in value:
            raise case.error(("cleaning", key), f"it has no value for {name}. Add one, or one for '{OTHERS}'.")
    return [value[name if name in value else OTHERS] for name in names]


def _check_names(case: Case, table: CleaningTable) -> None:
    grouped = [name for group in table.together for name in group]
    named = {"together": grouped, "no_bypass": table.no_bypass}
    for key, value in (("takes", table.takes), ("cost", table.cost)):
        named[key] = [name for name in value if name != OTHERS] if isinstance(value, dict) else []
    for key, names in named.items():
        for name in names:
            if name not in case.exchangers:
                raise case.error(("cleaning", key), f"there is no exchanger '{name}'. {suggest(name, case.exchangers)}")
    if twice := [name for name in grouped if grouped.count(name) > 1]:
        raise case.error(("cleaning", "together"), f"{twice[0]} is listed twice. Join its groups into one.")


class Rules:
    """A schedule is [period, job]: true where a cleaning starts, the turnaround's included."""

    def __init__(self, case: Case, table: CleaningTable, jobs: list[CleaningJob]) -> None:
        if len(jobs) * table.periods > MAX_JOBS_TIMES_PERIODS:
            message = f"exchangers times periods is {len(jobs) * table.periods:,}, and the limit is"
            raise case.error(("cleaning", "periods"), f"{message} {MAX_JOBS_TIMES_PERIODS:,}. Use longer periods.")
        self.jobs, self.periods, self.period = jobs, table.periods, table.period
        self.takes = np.array([job.takes or 0.0 for job in jobs])
        self.costs = np.array([job.cost or 0.0 for job in jobs])
        self.sizes = np.array([len(job.exchangers) for job in jobs])
        self.at_once = table.at_once or int(self.sizes.sum())
        numbers = np.arange(1, table.periods + 1)
        self.turnaround = numbers == table.turnaround
        """[period]"""
        open_periods = ~np.isin(numbers, table.forbidden) & ~self.turnaround
        self.may_go_out = np.outer(open_periods, [job.can_bypass for job in jobs])
        """[period, job]"""

    def never(self) -> Flags:
        return np.repeat(self.turnaround[:, None], len(self.jobs), axis=1)

    def outages(self, schedule: Flags) -> Flags:
        return schedule & ~self.turnaround[:, None]

    def allow(self, periods: Indices, cleaned: Flags) -> Flags:
        """Whether just these jobs, [..., job], may be cleaned in those periods."""
        running = (self.may_go_out[periods] | ~cleaned).all(axis=-1) & (cleaned @ self.sizes <= self.at_once)
        return np.where(self.turnaround[periods], cleaned.all(axis=-1), running)


def last_cleanings(schedules: Flags) -> Indices:
    """[..., period, job]: the period of the latest cleaning, from 1, or 0 where there has been none."""
    return np.maximum.accumulate(schedules * np.arange(1, schedules.shape[-2] + 1)[:, None], axis=-2)
