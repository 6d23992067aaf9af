"""From the course of an exchanger's resistance to its cleanings, and the law by which it fouls between them."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from hensoc.monitoring.learning.resistance import Resistance
from hensoc.numerics.arrays import Floats

SIGNIFICANT = 2.5
"""Standard deviations, from which a rate or a cleaning counts as seen."""
_LEAST_GROWTH = 0.01  # of the resistance, over the whole history
_LEAST_CLEANING = 0.03  # of the resistance, across a stop
_FLOW_EFFECT = 0.02  # of the resistance: a doubt about the films that is worth a remark
_LEVELS_OFF = 0.25  # the share of a straight line's squared misfit that a curve must get below
_BENT = 6.0  # times the squared misfit that the course's own errors give
_LEAST_BEND = 0.005  # of the resistance, as the mean distance from the straight line
_TIME_CONSTANTS = np.geomspace(0.05, 2.0, 60)  # of the longest spell


@dataclass(frozen=True)
class FoulingLaw:
    """In K/kW and hours, at the exchanger's own flows."""

    rate: float
    """The mean growth between cleanings."""
    rate_error: float
    seen: bool
    """Whether the growth is beyond doubt."""
    like_flow: bool
    """Whether the flow changed so steadily that its effect cannot be told from fouling."""
    after_cleaning: float | None
    """The mean resistance after the cleanings that were found."""
    ceiling: float | None = None
    time: float | None = None
    """Where it levels off: the resistance that it approaches, and the time constant."""


def cleanings(resistance: Resistance, coefficients: Floats, covariance: Floats) -> list[int]:
    """The breaks across which the resistance fell."""
    course, found = resistance.course, []
    for block in resistance.breaks:
        fall = np.r_[course[block - 1] - course[block], 0, 0]
        least = max(
            SIGNIFICANT * np.sqrt(fall @ covariance @ fall), _LEAST_CLEANING * course[block] @ coefficients[:-2]
        )
        if fall @ coefficients > least:
            found.append(block)
    return found


def fouling_law(resistance: Resistance, coefficients: Floats, covariance: Floats) -> FoulingLaw:
    """One rate for all spells between breaks, each from a level of its own."""
    hours, spells = resistance.hours, resistance.spells
    course = np.hstack([resistance.course, np.zeros((len(hours), 2))]) * resistance.scale
    level = course @ coefficients
    cleaned = [i + 1 for i, x in enumerate(resistance.breaks) if x in cleanings(resistance, coefficients, covariance)]
    ages = np.concatenate([hours[spell] - hours[spell][0] for spell in spells])
    member = block_diag(*(np.ones((len(hours[spell]), 1)) for spell in spells))
    line = np.column_stack([member, ages])
    fit = np.linalg.pinv(line)
    slope, bend = fit[-1] @ course, course - line @ fit @ course
    rate, misfit, usual = float(slope @ coefficients), float(((bend @ coefficients) ** 2).sum()), float(level.mean())
    # Fouling that comes unevenly leaves the rate in doubt, however well its course is known.
    uneven = misfit / max(resistance.course.shape[1] - len(spells) - 1, 1) * (fit[-1] ** 2).sum()
    error = float(np.sqrt(slope @ covariance @ slope + uneven))
    shared = slope @ covariance[:, -2:]
    by_flow = np.sqrt(shared @ np.linalg.solve(covariance[-2:, -2:], shared))
    like_flow = bool(by_flow * ages.max() > _FLOW_EFFECT * usual and by_flow * 2 * SIGNIFICANT > abs(rate))
    seen = bool(rate > max(SIGNIFICANT * error, _LEAST_GROWTH * usual / max(ages.max(), 1e-9)))
    starts = (fit @ level)[cleaned]
    straight = FoulingLaw(rate, error, seen, like_flow, float(starts.mean()) if cleaned else None)
    if rate <= 0 or misfit < max(_BENT * np.trace(bend @ covariance @ bend.T), len(level) * (_LEAST_BEND * usual) ** 2):
        return straight
    times = _TIME_CONSTANTS * ages.max()
    curves = [np.column_stack([-member * np.exp(-ages / time)[:, None], np.ones(len(ages))]) for time in times]
    fits = [np.linalg.lstsq(curve, level)[0] for curve in curves]
    misfits = [((curve @ found - level) ** 2).sum() for curve, found in zip(curves, fits, strict=True)]
    best = int(np.argmin(misfits))
    *rises, ceiling = fits[best]
    if misfits[best] > _LEVELS_OFF * misfit or best == len(times) - 1 or ceiling < usual:
        return straight
    clean = float(ceiling - np.mean([rises[spell] for spell in cleaned])) if cleaned else None
    return FoulingLaw(rate, error, True, like_flow, clean, float(ceiling), float(times[best]))
