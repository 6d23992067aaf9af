"""The cost gradient as a function of the readings, from the changes between neighbouring rows.

Girei (2015, section 6.4.1) regresses ΔJ on C(y)·Δu, which is right when the disturbances stand still between
neighbours. `estimate` does not need them to. It takes C midway through each move, takes out the change that
sensors upstream of the handles explain, weighs the rest by `drift`, and shrinks C toward a constant position.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from hensoc.monitoring.fitting.drift import weighted
from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.law.polynomial import Polynomial, pairs

_RESPONDS = 3.0  # standard errors
_MOST_QUADRATIC_FACTORS = 8
_PRIOR_SIZES = (0.0, *np.geomspace(0.1, 1e7, 17))  # variances of the varying terms, from which the evidence chooses
_SQUARE_PRIORS = (0, 0.003, 0.03)  # the same for the squares, as shares of that
_REAL_FACTOR = 3  # times the variance that noise gives it
_AMPLE_MOVES = 10  # for each term
_SLIGHT = 0.1  # of one sensor's variance
_WORTH_SQUARES = 25.0  # in log evidence: squares extrapolate badly, so they must be plainly needed


@dataclass(frozen=True, eq=False)
class Record:
    """Steady rows in time order. Positions are those of the independent handles."""

    times: Floats
    """In usual spacings."""
    cost: Floats
    positions: Floats
    moves: Floats
    """[pair of neighbours, handle]: the deliberate part of each change in position."""
    readings: Floats
    """[row, sensor]"""
    noise: Floats
    upstream: Floats
    """[row, signal]: recorded disturbances that the law will not read."""
    on_objective: Flags
    """[sensor]: those that read the objective. Near the optimum they show no mean response, yet are not upstream."""

    def part(self, first: int, last: int) -> "Record":
        rows = slice(first, last)
        return Record(
            self.times[rows],
            self.cost[rows],
            self.positions[rows],
            self.moves[first : last - 1],
            self.readings[rows],
            self.noise,
            self.upstream[rows],
            self.on_objective,
        )

    @property
    def moved(self) -> Flags:
        """[pair of neighbours]"""
        return np.asarray(self.moves.any(axis=1))

    @property
    def inputs(self) -> Floats:
        """What the gradient is a function of: the readings, then the positions."""
        return np.hstack([self.readings, self.positions])


@dataclass(frozen=True, eq=False)
class Estimate:
    gradient: Polynomial
    """Of `Record.inputs`."""
    curvature: Floats
    """[handle, handle]: how the gradient changes with the positions, the readings' response included. Erring high."""
    responses: Floats
    """[sensor, handle]"""
    unmoved: Flags
    """[sensor]: those that do not respond to any handle."""
    evidence: float
    """The logarithm of how much likelier the record is with this kind of gradient than with none."""


def midway(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def responses_of(record: Record, upstream: list[int]) -> tuple[Floats, Flags]:
    """Each sensor's change for a unit move of each handle, and which sensors show none."""
    slopes, unmoved = np.zeros((len(record.noise), record.moves.shape[1])), np.ones(len(record.noise), bool)
    for index, signal in enumerate(record.readings.T):
        if index in upstream:
            continue
        change, terms = weighted(record.times, np.diff(signal), record.moves, record.moved)
        inverse = np.linalg.pinv(terms.T @ terms)
        found = inverse @ terms.T @ change
        if (np.abs(found) > _RESPONDS * np.sqrt(np.diag(inverse))).any():
            slopes[index], unmoved[index] = found, False
    return slopes, unmoved


def explained_drift(record: Record, unmoved: Flags) -> Floats:
    """[pair, term]: changes that go with a change in cost, and that no deliberate move causes."""
    signals = np.diff(np.hstack([record.readings[:, unmoved & ~record.on_objective], record.upstream]), axis=0)
    return np.hstack([signals, np.diff(record.positions, axis=0) - record.moves])


def estimate(record: Record, upstream: list[int]) -> Estimate:
    """`upstream` lists the sensors that are known to be out of the handles' reach."""
    responses, unmoved = responses_of(record, upstream)
    inputs, (sensors, size) = record.inputs, responses.shape
    centre, scale = _standard(record)
    scaled = (inputs - centre) / scale
    # The factors are what the readings would be with the handles at their mean: the disturbances, in effect.
    undo = np.vstack([np.eye(sensors), -(responses * scale[sensors:] / scale[:sensors, None]).T])
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((scaled @ undo).T)))
    kept = np.flatnonzero(variances > _REAL_FACTOR * ((record.noise / scale[:sensors]) ** 2) @ axes**2)[::-1]
    variances, projection = variances[kept], undo @ axes[:, kept] / np.sqrt(variances[kept])
    factors, offsets = midway(scaled @ projection), midway(scaled[:, sensors:])
    moves = record.moves / scale[sensors:]

    one, other = pairs(size)
    bends = (offsets[:, one] * moves[:, other] + offsets[:, other] * moves[:, one]) * np.where(one == other, 0.5, 1)
    first, second = pairs(min(len(kept), _MOST_QUADRATIC_FACTORS))
    shapes = np.hstack([factors, factors[:, first] * factors[:, second] - (first == second)])
    drift = explained_drift(record, unmoved)
    sure = np.hstack([drift, moves, bends])
    varying = (moves[:, :, None] * shapes[:, None, :]).reshape(len(moves), -1)
    plain = sure.shape[1]
    # With few moves, terms that are fitted freely would pass drift off as signal.
    ample = (np.arange(shapes.shape[1]) < len(kept)) & (record.moved.sum() > _AMPLE_MOVES * size * len(kept))
    judged = np.r_[np.ones(plain, bool), np.tile(ample, size)]
    change, terms = weighted(record.times, np.diff(record.cost), np.hstack([sure, varying]), record.moved, judged)

    # The sure terms are fitted freely, and the rest to what they leave, with the prior that the record supports best.
    inverse = np.linalg.pinv(terms[:, :plain], rcond=1e-9)
    rest = np.column_stack([change, terms[:, plain:]])
    shares = inverse @ rest
    left = rest - terms[:, :plain] @ shares
    moments = left.T @ left
    unit = 1 / np.mean((terms[:, drift.shape[1] : drift.shape[1] + size] ** 2).sum(axis=0))
    # A factor that hardly varied may vary much more later, so it is allowed little effect.
    allowed, fits = variances / np.sqrt(variances + _SLIGHT), []
    for linear, square in product(_PRIOR_SIZES, _SQUARE_PRIORS):
        prior = unit * linear * np.tile(np.r_[allowed, np.full(len(first), square)], size)
        gain, fitted, covariance = _posterior(moments, prior)
        fits.append((gain - _WORTH_SQUARES * (square > 0), fitted, covariance))
    gain, fitted, covariance = max(fits, key=lambda found: found[0])
    firm = (shares[:, 0] - shares[:, 1:] @ fitted)[drift.shape[1] :]
    firm_covariance = (inverse @ inverse.T + shares[:, 1:] @ covariance @ shares[:, 1:].T)[
        drift.shape[1] :, drift.shape[1] :
    ]
    chi_square = float(firm @ np.linalg.pinv(firm_covariance) @ firm)

    curvature, error = np.zeros((2, size, size))
    curvature[one, other] = curvature[other, one] = firm[size:]
    error[one, other] = error[other, one] = np.sqrt(np.diag(firm_covariance)[size:])
    # Too high a curvature only keeps the handles nearer to where they have been. Too low a one sends them away.
    least = np.diag(error).mean()
    strengths, directions = np.linalg.eigh(curvature)
    curvature = directions * (np.maximum(strengths, least) + least) @ directions.T
    slopes, squares = np.split(fitted.reshape(size, -1), [len(kept)], axis=1)
    linear = slopes @ projection.T + np.hstack([np.zeros((size, sensors)), curvature])
    per_unit = 1 / scale[sensors:, None]
    curved = (squares * per_unit, projection[:, :_MOST_QUADRATIC_FACTORS]) if squares.any() else (None, None)
    constant = firm[:size] - squares[:, first == second].sum(axis=1)
    return Estimate(
        Polynomial(centre, scale, constant * per_unit[:, 0], linear * per_unit, *curved),
        curvature * per_unit * per_unit.T,
        responses,
        unmoved,
        gain + (chi_square - len(firm) * (1 + np.log(max(chi_square / len(firm), 1)))) / 2 * (chi_square > len(firm)),
    )


def _posterior(moments: Floats, prior: Floats) -> tuple[float, Floats, Floats]:
    """Bayesian ridge regression: the gain in log evidence, the coefficients and their covariance."""
    root = np.sqrt(prior)
    precision = np.eye(len(prior)) + moments[1:, 1:] * np.outer(root, root)
    covariance = np.linalg.inv(precision) * np.outer(root, root)
    coefficients = covariance @ moments[1:, 0]
    return float(moments[0, 1:] @ coefficients - np.linalg.slogdet(precision)[1]) / 2, coefficients, covariance


def girei(record: Record, degree: int) -> Polynomial:
    """The published regression: ΔJ on C(y)·Δu over neighbouring rows, with y from the first of the two."""
    (centre, scale), (sensors, size) = _standard(record), (len(record.noise), record.moves.shape[1])
    moved = np.flatnonzero(record.moved)
    scaled = ((record.inputs - centre) / scale)[moved, :sensors]
    first, second = pairs(sensors)
    shapes = np.hstack([np.ones((len(moved), 1)), scaled, *([scaled[:, first] * scaled[:, second]] * (degree - 1))])
    terms = (record.moves[moved, :, None] * shapes[:, None, :]).reshape(len(moved), -1)
    found = np.linalg.lstsq(terms, np.diff(record.cost)[moved])[0].reshape(size, -1)
    constant, linear, quadratic = np.split(found, [1, 1 + sensors], axis=1)
    curved = (quadratic, np.eye(sensors + size, sensors)) if degree == 2 else (None, None)
    return Polynomial(centre, scale, constant[:, 0], np.hstack([linear, np.zeros((size, size))]), *curved)


def _standard(record: Record) -> tuple[Floats, Floats]:
    """The centre and scale of each input."""
    noise = np.r_[record.noise, np.zeros(record.moves.shape[1])]
    return record.inputs.mean(axis=0), np.hypot(record.inputs.std(axis=0), noise)
