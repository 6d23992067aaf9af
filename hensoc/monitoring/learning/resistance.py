"""An exchanger's resistance in each block: a slow course between cleanings, and two films that follow the flow.

1/UA = course(time) + Σ film × ((m/m₀)⁻ⁿ − 1). It is linear in its coefficients, which count in units of `scale`.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from hensoc.monitoring.cleaning import robust_deviation
from hensoc.numerics.arrays import Floats

_INTERVALS = 8  # straight pieces in a history, so that the course can bend
_LONGEST_INTERVAL = 1100.0  # h, in a history of years
_MOST_INTERVALS = 16
_FEWEST_BLOCKS_IN_INTERVAL = 10
_BEND = 0.03  # how far the course may leave a straight line from one knot to the next, as a standard deviation
_ANY_LEVEL = 10.0  # the same for the level itself, which only keeps the equations regular
_LEAST_CLEANING = 0.05  # the share of the resistance that a cleaning removes at the least
_CLEANING_DEVIATIONS = 6.0  # high, since every block of every exchanger is tried
_BLOCKS_BESIDE_A_CLEANING = 2
_REAL_VARIATION = 12.0  # times the variance that noise gives a flow
_MOST_MEMORY = 0.9  # a larger correlation between neighbours cannot be told from a trend
_WILD = 4.0  # deviations

FIRMLY = 1e3
"""The weight with which a film is held, against that of its expected value."""


@dataclass
class Resistance:
    name: str
    hours: Floats
    scale: float
    """K/kW."""
    own: Floats
    """[side]: `NetworkBalances.film_factors` at the flows that the course is for."""
    usual_films: Floats
    film_spread: Floats
    """[side]: what is expected before the history is seen."""
    breaks: list[int] = field(default_factory=list)
    """The blocks before which it may have been cleaned."""
    held: Floats = field(default_factory=lambda: np.zeros((0, 2)))
    """[direction, side]: the changes of the films, in standard deviations, that the flows do not show."""
    course: Floats = field(init=False)
    """[block, knot]."""
    stiffness: Floats = field(init=False)
    """[equation, knot]: what should be near zero, in standard deviations."""

    def __post_init__(self) -> None:
        self.cut(self.breaks)

    @property
    def spells(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise([0, *self.breaks, len(self.hours)])]

    def cut(self, breaks: list[int]) -> None:
        self.breaks = sorted({int(block) for block in breaks} - {0, len(self.hours)})
        span = np.ptp(self.hours)
        wanted = min(
            np.clip(span / _LONGEST_INTERVAL, _INTERVALS, _MOST_INTERVALS), len(self.hours) / _FEWEST_BLOCKS_IN_INTERVAL
        )
        hats = [_hats(self.hours[spell], span / wanted) for spell in self.spells]
        self.course = block_diag(*hats)
        bends = block_diag(*(np.diff(np.eye(hat.shape[1]), 2, axis=0) for hat in hats))
        self.stiffness = np.vstack([bends / _BEND, np.eye(self.course.shape[1]) / _ANY_LEVEL])

    def terms(self, factors: Floats) -> Floats:
        """[block, coefficient], from each block's film factors. The films are the last two."""
        return np.hstack([self.course, factors / self.own - 1])

    def prior(self) -> tuple[Floats, Floats]:
        """The coefficients that are expected, and a root of the weight of a departure from them."""
        films = np.vstack([np.eye(len(self.own)), FIRMLY * self.held]) / self.film_spread
        return np.r_[np.ones(self.course.shape[1]), self.usual_films], block_diag(self.stiffness, films)

    def hold_unseen_films(self, factors: Floats, noise: Floats) -> None:
        """Hold the films where the flows vary by little more than their noise, apart from a slow course.

        A fit would otherwise choose the films that hide most of that noise. `noise` is the factors' covariance.
        """
        scales = self.film_spread / self.own
        quick = (factors - self.course @ np.linalg.lstsq(self.course, factors)[0]) * scales
        signal = quick.T @ quick / max(len(quick) - self.course.shape[1], 1)
        excess, directions = np.linalg.eigh(signal - _REAL_VARIATION * noise * np.outer(scales, scales))
        if excess[0] < 0 < excess[1]:  # only the direction in which they vary most is seen
            directions = np.linalg.eigh(signal)[1]
        self.held = directions.T[excess <= 0]

    def regress(self, observed: Floats, factors: Floats, error: float) -> tuple[Floats, Floats]:
        """The coefficients that fit resistances with this error, and the matrix that takes them to their residuals."""
        known = np.isfinite(observed)
        terms, (expected, weight) = self.terms(factors) * known[:, None], self.prior()
        gain = np.linalg.solve(terms.T @ terms + error**2 * weight.T @ weight, terms.T)
        coefficients = expected + gain @ (np.nan_to_num(observed) - terms @ expected)
        return coefficients, np.diag(known * 1.0) - terms @ gain

    def find_cleanings(self, observed: Floats, factors: Floats, error: float) -> None:
        """Add a break wherever the resistance falls at once, the clearest first."""
        count = len(observed)
        steps = np.tri(count)
        for _ in range(count // _FEWEST_BLOCKS_IN_INTERVAL):
            coefficients, residual_of = self.regress(observed, factors, error)
            residuals = np.nan_to_num(observed - self.terms(factors) @ coefficients)
            reach = residual_of @ steps
            weight = np.maximum((steps * reach).sum(axis=0), 1e-9)
            falls = -(residuals @ steps) / weight
            edges = np.array([0, *self.breaks, count])
            clear = np.abs(np.arange(count)[:, None] - edges).min(axis=1) >= _BLOCKS_BESIDE_A_CLEANING
            block = int(np.argmax(np.where(clear, falls * np.sqrt(weight), -np.inf)))
            left = residuals + falls[block] * reach[:, block]
            significant = falls[block] * np.sqrt(weight[block]) > _CLEANING_DEVIATIONS * lasting_deviation(left)
            if not (
                clear[block]
                and significant
                and falls[block] > _LEAST_CLEANING * (self.course @ coefficients[:-2])[block]
            ):
                return
            self.cut([*self.breaks, block])


def _hats(hours: Floats, spacing: float) -> Floats:
    """[block, knot]: the weights that interpolate between evenly spaced knots."""
    if not np.ptp(hours) > 0:
        return np.ones((len(hours), 1))
    knots = np.linspace(hours[0], hours[-1], 1 + max(1, round(np.ptp(hours) / spacing)))
    return np.array([np.interp(hours, knots, one) for one in np.eye(len(knots))]).T


def lasting_deviation(residuals: Floats) -> float:
    """The deviation of independent errors that would disturb a fit as much as these do, which follow each other.

    With a correlation ρ between neighbours, that is their own times √((1 + ρ)/(1 − ρ)). Wild ones are clipped.
    """
    limit = _WILD * robust_deviation(residuals)
    tame = np.clip(residuals, -limit, limit)
    if not (size := (tame**2).sum()) > 0:
        return 0.0
    memory = np.clip((tame[1:] * tame[:-1]).sum() / size, 0, _MOST_MEMORY)
    return float(np.sqrt(size / len(tame) * (1 + memory) / (1 - memory)))
