"""Fitting what is the same in all blocks together with each block's state.

The shared unknowns are each instrument's offset and each exchanger's resistance. Besides its readings, every block
has one more equation for each exchanger: its duty is the one that its resistance allows. A Gauss-Newton step
eliminates the blocks' own unknowns first (the Schur complement), so time grows linearly with the blocks.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.linalg import block_diag

from hensoc.flowsheet.solution import Solution
from hensoc.monitoring.learning.resistance import Resistance
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.sensors import Instruments
from hensoc.numerics.arrays import Floats, Indices

_STEP = 1e-6  # of forward differences
_LEAST_RESISTANCE = 0.05  # of an exchanger's scale, so that a trial step cannot make it negative
_RIDGE = 1e-9  # keeps what no reading depends on where it is
_ITERATIONS = 12
_SETTLED = 0.3  # in chi-square: the shared unknowns are then within half a standard deviation
_HALVINGS = 6
_MOST_NUMBERS = 600_000  # in one batch: more leave the processor's cache


@dataclass(frozen=True, eq=False)
class Evidence:
    """[block, column]: the instruments, then the values that are assumed."""

    variables: list[str]
    readings: Floats
    instruments: Instruments


@dataclass(frozen=True, eq=False)
class Estimate:
    states: Floats
    """[block, parameter]."""
    shared: Floats
    """The offsets, then each exchanger's coefficients."""


@dataclass(frozen=True, eq=False)
class Normal:
    """The problem near an estimate, with the blocks' own unknowns eliminated."""

    matrix: Floats
    gradient: Floats
    residuals: Floats
    """[block, equation], in standard deviations."""
    checked: Floats
    """[block, equation]: the share of an equation's error that shows in its residual."""
    gain: Floats
    """[block, parameter, equation]: how a block's state follows its residuals."""
    slopes: Floats
    """[block, shared]: of the one equation that each shared unknown enters."""


class JointFit:
    def __init__(
        self,
        balances: NetworkBalances,
        evidence: Evidence,
        resistances: list[Resistance],
        offsets: Floats,
        bias: Floats,
    ) -> None:
        """`offsets` are those that are expected, with the standard deviation `bias`."""
        self.balances, self.evidence, self.resistances = balances, evidence, resistances
        self.columns, count = len(evidence.variables), len(offsets)
        priors = [resistance.prior() for resistance in resistances]
        self.expected = np.concatenate([offsets, *(expected for expected, _ in priors)])
        root = block_diag(np.diag(1 / bias), *(weight for _, weight in priors))
        self.stiffness = root.T @ root
        ends = count + np.cumsum([0, *(len(expected) for expected, _ in priors)])
        self.offsets, self.parts = slice(count), [slice(*pair) for pair in pairwise(ends)]
        self.equation = np.r_[np.arange(count), self.columns + np.repeat(np.arange(len(priors)), np.diff(ends))]
        """[shared]: the equation that each enters."""

    def _gap(self, solution: Solution, resistance: Resistance, level: Floats) -> Floats:
        """In kelvin of its streams. In kW, a fit would shrink all flows just to shrink this error."""
        duty, ua = f"{resistance.name}.duty", 1 / (resistance.scale * np.maximum(level, _LEAST_RESISTANCE))
        excess = solution[duty] - self.balances.rated_duty(solution, resistance.name, ua)
        return excess / self.balances.duty_unit(duty, solution)

    def _level(self, solution: Solution, index: int, shared: Floats, blocks: Indices) -> Floats:
        resistance, coefficients = self.resistances[index], shared[self.parts[index]]
        growth = self.balances.film_factors(solution, resistance.name) / resistance.own - 1
        return (resistance.course @ coefficients[:-2])[blocks] + growth @ coefficients[-2:]

    def _predict(self, states: Floats, shared: Floats, blocks: Indices) -> Floats:
        """[point, equation]: what each column would read, then by how much each duty exceeds its rating."""
        solution = self.balances.solution(states)
        gaps = [
            self._gap(solution, x, self._level(solution, i, shared, blocks)) for i, x in enumerate(self.resistances)
        ]
        found = np.array([*(solution[name] for name in self.evidence.variables), *gaps]).T
        found[:, self.offsets] += self.evidence.instruments.growth(found[:, self.offsets]) * shared[self.offsets]
        return found

    def _misfit(self, predicted: Floats) -> Floats:
        wanted = np.hstack([self.evidence.readings, np.zeros((len(predicted), len(self.resistances)))])
        return np.where(np.isnan(wanted), 0.0, wanted - predicted)

    def ratings(self, estimate: Estimate) -> tuple[Floats, Floats, Floats]:
        """[block, exchanger]: its resistance, its duty's excess over the rating, and the slope of that with it."""
        solution, blocks = self.balances.solution(estimate.states), np.arange(len(estimate.states))
        found = []
        for index, resistance in enumerate(self.resistances):
            level = np.maximum(self._level(solution, index, estimate.shared, blocks), _LEAST_RESISTANCE)
            gap = self._gap(solution, resistance, level)
            found.append((level, gap, (self._gap(solution, resistance, level + _STEP) - gap) / _STEP))
        level, gap, slope = np.array(found).reshape(len(found), 3, len(blocks)).transpose(1, 2, 0)
        return level, gap, slope

    def costs(self, estimate: Estimate, weights: Floats) -> tuple[Floats, float]:
        """The chi-square of each block, and that of the shared unknowns against what was expected."""
        predicted = self._predict(estimate.states, estimate.shared, np.arange(len(weights)))
        squares = np.where(weights > 0, self._misfit(predicted) * weights, 0) ** 2
        departure = estimate.shared - self.expected
        return np.nan_to_num(squares.sum(axis=1), nan=np.inf), float(departure @ self.stiffness @ departure)

    def linearise(self, estimate: Estimate, weights: Floats) -> Normal:
        states, shared, (count, size) = estimate.states, estimate.shared, estimate.states.shape
        predicted, solution = self._predict(states, shared, np.arange(count)), self.balances.solution(states)
        residuals = np.nan_to_num(self._misfit(predicted)) * weights
        terms = [
            slope[:, None] * x.terms(self.balances.film_factors(solution, x.name))
            for x, slope in zip(self.resistances, self.ratings(estimate)[2].T, strict=True)
        ]
        true = np.array([solution[name] for name in self.evidence.variables[self.offsets]]).T
        slopes = np.nan_to_num(np.hstack([self.evidence.instruments.growth(true), *terms])) * weights[:, self.equation]
        matrix, gradient = self.stiffness.copy(), self.stiffness @ (self.expected - shared)
        checked, gain = np.empty_like(weights), np.empty((count, size, weights.shape[1]))
        batch = max(1, _MOST_NUMBERS // (size * weights.shape[1]))
        for part in np.array_split(np.arange(count), -(-count // batch)):
            probes = (states[part, None, :] + _STEP * np.eye(size)).reshape(-1, size)
            probed = self._predict(probes, shared, np.repeat(part, size)).reshape(len(part), size, -1)
            own = np.nan_to_num((probed - predicted[part, None]) / _STEP, posinf=0, neginf=0) * weights[part, None]
            lengths = np.linalg.norm(own, axis=2, keepdims=True)
            lengths = np.maximum(lengths, 1.0)
            own /= lengths
            scaled = np.linalg.solve(own @ own.mT + _RIDGE * np.eye(size), own)
            left = np.eye(weights.shape[1]) - own.mT @ scaled
            gain[part], checked[part] = scaled / lengths, np.diagonal(left, axis1=1, axis2=2)
            gradient += ((left @ residuals[part, :, None])[:, self.equation, 0] * slopes[part]).sum(axis=0)
            for row in np.unique(self.equation):
                mine = self.equation == row
                matrix[mine] += slopes[part][:, mine].T @ (left[:, row, self.equation] * slopes[part])
        return Normal(matrix, gradient, residuals, checked * (weights > 0), gain, slopes)

    def follow(self, normal: Normal, change: Floats) -> Floats:
        """[block, parameter]: how the states move with a change of the shared unknowns."""
        moved = (normal.slopes * change) @ (self.equation[:, None] == np.arange(normal.residuals.shape[1]))
        return -np.einsum("bpe,be->bp", normal.gain, moved)

    def solve(self, estimate: Estimate, weights: Floats, iterations: int = _ITERATIONS) -> tuple[Estimate, Normal]:
        blocks, prior = self.costs(estimate, weights)
        for _ in range(iterations):
            normal = self.linearise(estimate, weights)
            change = np.asarray(np.linalg.solve(normal.matrix, normal.gradient), float)
            moves = np.einsum("bpe,be->bp", normal.gain, normal.residuals) + self.follow(normal, change)
            moves /= np.maximum(1, 2 * (np.abs(moves) / self.balances.largest_step).max(axis=1, keepdims=True))
            for length in 0.5 ** np.arange(_HALVINGS):
                trial = Estimate(estimate.states + length * moves, estimate.shared + length * change)
                trial_blocks, trial_prior = self.costs(trial, weights)
                if (gained := blocks.sum() + prior - trial_blocks.sum() - trial_prior) > 0:
                    estimate, blocks, prior = trial, trial_blocks, trial_prior
                    break
            if not gained > _SETTLED:
                break
        return estimate, normal
