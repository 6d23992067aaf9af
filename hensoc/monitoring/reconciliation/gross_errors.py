"""Naming faulty sensors: the measurement test, and a likelihood ratio between the sensors that fail it.

A sound sensor has a constant error too. So a sensor is a suspect only if it is far more off than that, if it is off
among sensors that are otherwise exact, or if its error has changed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations, solve
from hensoc.monitoring.reconciliation.result import Suspect
from hensoc.monitoring.reconciliation.sensors import Instruments
from hensoc.monitoring.reconciliation.summary import Summary
from hensoc.numerics.arrays import Floats, Indices

FALSE_ALARMS = 0.02
"""The chance that clean readings name any sensor."""
GROSS = 3.0
"""A bias counts as gross from this many times the sensor's noise. Enough rows would show up any smaller one too."""

_TOLD_APART = 4.0  # in chi-square: one explanation must be e² times as likely as the other
_MOST_CANDIDATES = 24
_LEAST_CHECK = 1e-7  # a smaller share of a sensor's error in its residual is rounding
_STANDS_OUT = 1.7  # times the ordinary bias, which nine sound sensors in ten keep within
_MOST_STANDING_OUT = 3
_EXACT_BALANCES = 3  # fewer could close within the noise by luck
_BIAS_THAT_SEEMS_TO_CHANGE = 0.15  # the share of a constant error that a change of flows moves in the balances
_LEAST_PERIODS_FOR_A_CHANGE = 3

Summarise = Callable[[Instruments, Indices], Summary]


@dataclass(frozen=True, eq=False)
class Finding:
    """One of these columns is biased, and the readings do not tell which. The likeliest is first."""

    columns: list[int]
    biases: list[float]
    """What each would read too high by, were it the one."""
    statistic: float


def critical_value(tests: int) -> float:
    """The size that the largest of so many normal statistics passes only as a false alarm (Bonferroni)."""
    return float(-ndtri(FALSE_ALARMS / 2 / max(tests, 1)))


def checked_share(near: Linearised, seen: Observations) -> Floats:
    """[column]: the share of a sensor's error that shows in its residual. Zero when nothing checks the sensor."""
    share = 1 - (near.fitted[0] ** 2).sum(axis=1)
    return np.where((share > _LEAST_CHECK) & ~np.isnan(seen.values[0]), share, 0.0)


def worst_sensor(summary: Summary, least: Floats, periods: int) -> Finding | None:
    """The best single explanation of a misfit, if it needs one.

    `least` has the smallest bias that counts, for each column that is a sensor. `periods` summaries are being tested.
    """
    balances, seen, residuals = summary.balances, summary.seen, summary.residuals
    share, redundancy = checked_share(near := summary.near, seen)[: len(least)], int(near.redundancy[0])
    statistics = np.abs(residuals[: len(least)]) / np.sqrt(np.where(share > 0, share, np.inf))
    # Sensors that only one balance checks all have the same statistic, and are one test.
    critical = critical_value(min(int((share > 0).sum()), redundancy**2) * periods)
    if not statistics.max() > critical:
        return None
    # A large error bends the balances, so each candidate is judged by really solving without it.
    close = np.flatnonzero(statistics**2 > statistics.max() ** 2 - _TOLD_APART)
    candidates = np.argsort(-statistics)[: max(len(close), min(_MOST_CANDIDATES, int((share > 0).sum())))]
    trials = Observations(seen.variables, np.vstack([seen.without([c]).values for c in candidates]), seen.errors)
    solved = solve(balances, trials, summary.parameters)[0]
    gains = np.nan_to_num((residuals**2).sum() - (trials.residuals(balances, solved) ** 2).sum(axis=1))
    estimates = balances.state(solved, seen.variables)[np.arange(len(candidates)), candidates]
    biases = seen.values[0, candidates] - estimates
    group = [index for index in np.argsort(-gains.round(4), kind="stable") if gains[index] > gains.max() - _TOLD_APART]
    if gains.max() < critical**2 or (np.abs(biases) < least[candidates])[group].any():
        return None
    group.sort(key=lambda index: (round(gains.max() - gains[index], 2), candidates[index]))
    return Finding(candidates[group].tolist(), biases[group].tolist(), float(np.sqrt(gains.max())))


class FaultSearch:
    """Leaves faulty sensors out of a history, each in the periods in which it is faulty."""

    def __init__(self, history: History, instruments: Instruments, summarise: Summarise) -> None:
        self._history, self._instruments, self._summarise = history, instruments, summarise
        self.suspects: list[Suspect] = []

    def run(self, periods: list[Indices]) -> list[Suspect]:
        instruments, every = self._instruments, np.concatenate(periods)
        summaries = [
            self._eliminate(instruments, self._summarise(instruments, rows), rows, len(periods), 1.0, self._least(0))
            for rows in periods
        ]
        if len(periods) >= _LEAST_PERIODS_FOR_A_CHANGE:
            self._find_changes(periods, summaries)
        self._find_lone_errors(every)
        return self.suspects

    def _least(self, times_the_bias: float) -> Floats:
        instruments = self._instruments
        return np.maximum(GROSS * instruments.noise, times_the_bias * instruments.bias)[: instruments.tags]

    def _eliminate(
        self,
        instruments: Instruments,
        summary: Summary,
        rows: Indices,
        periods: int,
        bias_share: Floats | float,
        least: Floats,
    ) -> Summary:
        """Leave out the worst sensor in these rows and solve again, until the rest pass."""
        while finding := worst_sensor(summary.again(instruments.with_biases(summary.seen, bias_share)), least, periods):
            self._leave_out(finding, rows)
            summary = self._summarise(instruments, rows)
        return summary

    def _find_changes(self, periods: list[Indices], summaries: list[Summary]) -> None:
        """Test each period again, with the offsets taken off that most periods show."""
        absent = np.array([np.isnan(summary.seen.values[0]) for summary in summaries])
        patterns, kinds, counts = np.unique(absent, axis=0, return_inverse=True, return_counts=True)
        usual = [summary for summary, kind in zip(summaries, kinds, strict=True) if kind == counts.argmax()]
        offsets = np.median([summary.offsets(self._instruments) for summary in usual], axis=0)
        known = self._instruments.shifted(offsets)
        for rows, summary, lacking in zip(periods, summaries, absent, strict=True):
            # A balance that most periods lack has offsets that nobody has seen.
            share = 1.0 if (patterns[counts.argmax()] & ~lacking).any() else _BIAS_THAT_SEEMS_TO_CHANGE
            seen = replace(summary.seen, values=summary.seen.values - offsets * known.growth(summary.seen.values))
            self._eliminate(known, replace(summary, seen=seen), rows, len(periods), share, self._least(1.0))

    def _find_lone_errors(self, rows: Indices) -> None:
        """Name a few sensors if, without them, all balances close within the noise."""
        summary, findings = self._summarise(self._instruments, rows), list[Finding]()
        while len(findings) < _MOST_STANDING_OUT and (finding := worst_sensor(summary, self._least(_STANDS_OUT), 1)):
            findings.append(finding)
            summary = summary.again(summary.seen.without(finding.columns))
        if findings and summary.closes(_EXACT_BALANCES):
            for finding in findings:
                self._leave_out(finding, rows)

    def _leave_out(self, finding: Finding, rows: Indices) -> None:
        history, within = self._history, np.zeros(len(self._history), bool)
        within[rows[0] : rows[-1] + 1] = True
        for column in finding.columns:
            history.leave_out("suspect", within, column)
        names = [history.names[column] for column in finding.columns]
        self._record(Suspect(names, finding.biases, finding.statistic, history.when(rows[0]), history.when(rows[-1])))

    def _record(self, suspect: Suspect) -> None:
        """Findings in different periods that share a sensor are taken for one fault."""
        for index, other in enumerate(self.suspects):
            if set(other.sensors) & set(suspect.sensors):
                biases = dict(zip((*other.sensors, *suspect.sensors), (*other.biases, *suspect.biases), strict=True))
                first = min(other.first, suspect.first, key=_in_order)
                last = max(other.last, suspect.last, key=_in_order)
                statistic = max(other.statistic, suspect.statistic)
                self.suspects[index] = Suspect(list(biases), list(biases.values()), statistic, first, last)
                return
        self.suspects.append(suspect)


def _in_order(moment: str) -> tuple[int, str]:
    return (len(moment) if moment.startswith("row") else 0), moment
