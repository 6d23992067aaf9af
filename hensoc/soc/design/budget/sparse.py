"""Polynomials in many inputs that keep only the terms which the data call for.

It is Bayesian ridge regression (MacKay 1992) with effect heredity: a term is expected to be as large as the terms that
it is a multiple of, times a factor for its degree. Each round adds the terms expected to be largest and drops
those without support, so high degrees are reached without ever listing all their terms.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hensoc.numerics.arrays import Flags, Floats, Indices

Term = tuple[int, ...]
"""The inputs that are multiplied, in rising order."""

_MOST_TERMS = 1200
_ROUNDS = 7
MOST_DEGREE = 6
_CHUNK = 256  # points at a time, so that their terms stay in the processor's cache


@dataclass(frozen=True, eq=False)
class SparsePolynomial:
    terms: tuple[Term, ...]
    """By rising degree. Each term but the first, which is 1, is an earlier one times its last input."""
    coefficients: Floats
    """[output, term]"""

    @cached_property
    def _degrees(self) -> list[tuple[slice, Indices, Indices]]:
        """For each degree: its terms' places, the places of their parents, and their last inputs."""
        place, found = {term: index for index, term in enumerate(self.terms)}, []
        for degree in range(1, len(self.terms[-1]) + 1):
            own = [term for term in self.terms if len(term) == degree]
            parents, last = np.array([(place[term[:-1]], term[-1]) for term in own]).T
            found.append((slice(place[own[0]], place[own[-1]] + 1), parents, last))
        return found

    def __call__(self, inputs: Floats) -> Floats:
        """[point, input] to [point, output]."""
        result = np.empty((len(self.coefficients), len(inputs)))
        for start in range(0, len(inputs), _CHUNK):
            part = np.ascontiguousarray(inputs[start : start + _CHUNK].T)
            values = np.empty((len(self.terms), part.shape[1]))
            values[0] = 1.0
            for places, parents, last in self._degrees:
                np.multiply(values[parents], part[last], out=values[places])
            result[:, start : start + _CHUNK] = self.coefficients @ values
        return result.T


def fit_sparse(
    inputs: Floats, outputs: Floats, weights: Floats, tolerances: Floats, most_degree: int = MOST_DEGREE
) -> SparsePolynomial:
    """Inputs are [point, input], scaled to about ±1. An output gets no more terms once it is within its tolerance."""
    fits = [
        _Fit(inputs, output, weights, most_degree).run(tolerance)
        for output, tolerance in zip(outputs.T, tolerances, strict=True)
    ]
    needed = {term[:length] for fit in fits for term in fit for length in range(len(term) + 1)}
    terms = tuple(sorted(needed, key=lambda term: (len(term), term)))
    return SparsePolynomial(terms, np.array([[fit.get(term, 0.0) for term in terms] for fit in fits]))


class _Fit:
    """A term is a sorted row of inputs, filled up with the place of a further input that is always 1."""

    def __init__(self, inputs: Floats, output: Floats, weights: Floats, most_degree: int) -> None:
        self.one, self.most_degree = inputs.shape[1], most_degree
        self.factors = np.vstack([inputs.T, np.ones(len(inputs))])
        self.weights = weights / np.sqrt(np.mean(weights**2))
        self.mean = float(np.average(output, weights=weights**2))
        self.spread = float(np.sqrt(np.average((output - self.mean) ** 2, weights=weights**2)))
        self.target = self.weights * (output - self.mean) / (self.spread or 1.0)
        # The sum of its inputs' codes identifies a term.
        self.codes = np.r_[np.random.default_rng(0).integers(1, 2**59, self.one), 0]
        self.terms = np.full((self.one + 1, most_degree), self.one)
        self.terms[1:, 0] = np.arange(self.one)
        self.inherited = np.ones(len(self.terms))
        self.by_degree = np.r_[1.0, 1.0, np.full(most_degree - 1, 0.02)]
        self.noise = 1e-3

    def run(self, tolerance: float) -> dict[Term, float]:
        if self.spread <= 1e-12 * abs(self.mean):
            return {(): self.mean}
        enough = max(tolerance / self.spread, 1e-6) ** 2
        for round_ in range(_ROUNDS + 1):
            coefficients, covariance = self._solve()
            if self.noise <= enough or round_ == _ROUNDS:
                break
            self._renew(coefficients, covariance, min(self.most_degree, round_ + 2))
        kept, coefficients = _pruned(coefficients, covariance, max(0.3, 2e-3 * len(self.target) * enough / self.noise))
        self._keep(kept)
        coefficients = self.spread * coefficients[kept]
        coefficients[0] += self.mean
        terms = (tuple(int(factor) for factor in term if factor != self.one) for term in self.terms)
        return dict(zip(terms, coefficients.tolist(), strict=True))

    def _keep(self, kept: Flags) -> None:
        self.terms, self.inherited = self.terms[kept], self.inherited[kept]

    def _solve(self) -> tuple[Floats, Floats]:
        """The coefficients' mean and covariance. The noise and the factors for the degrees are estimated on the way."""
        degrees = (self.terms != self.one).sum(axis=1)
        columns = self.factors[self.terms[:, 0]] * self.weights
        for place in range(1, degrees.max()):
            columns *= self.factors[self.terms[:, place]]
        gram, overlap = columns @ columns.T, columns @ self.target
        priors = self.by_degree[degrees] * self.inherited
        for _ in range(3):
            ridge = np.maximum(self.noise / priors, 1e-12 * np.diag(gram))
            root = lapack.dtrtri(np.linalg.cholesky(gram + np.diag(ridge)), lower=True)[0]
            coefficients, inverse = root.T @ (root @ overlap), np.einsum("ij,ij->j", root, root)
            noise = self.noise
            variances, determined = noise * inverse, np.maximum(1 - ridge * inverse, 0.0)
            residual = self.target - coefficients @ columns
            self.noise = max(residual @ residual / max(len(residual) - determined.sum(), 1.0), 1e-14)
            for degree in range(2, degrees.max() + 1):
                if (own := degrees == degree).any():
                    sizes = (coefficients[own] ** 2 / priors[own]).sum()
                    self.by_degree[degree] *= np.clip((sizes + 1) / (determined[own].sum() + 1), 0.1, 10)
            # Heavy tails: a term that proves larger than expected is shrunk less.
            priors = (self.by_degree[degrees] * self.inherited + coefficients**2 + variances) / 2
        return coefficients, noise * root.T @ root

    def _renew(self, coefficients: Floats, covariance: Floats, degree: int) -> None:
        """Drop the terms without support, and fill up with the most promising multiples of the others."""
        variances = np.diag(covariance)
        sizes, degrees = coefficients**2 + variances, (self.terms != self.one).sum(axis=1)
        keys = self.codes[self.terms].sum(axis=1)
        kept = _pruned(coefficients, covariance, 1.0)[0] | (degrees < 2)
        parents = self.terms[kept & (degrees >= 1) & (degrees < degree)]
        fresh = np.repeat(parents, self.one, axis=0)
        fresh[:, -1] = np.tile(np.arange(self.one), len(parents))
        fresh_keys, first = np.unique(self.codes[fresh].sum(axis=1), return_index=True)
        fresh = np.sort(fresh[first[~np.isin(fresh_keys, keys[kept])]], axis=1)
        # At an optimum a handle has no linear effect, yet it matters: so an input is as large as its largest term.
        largest = np.zeros(self.one + 1)
        np.maximum.at(largest, self.terms, sizes[:, None])
        sizes[1 : self.one + 1] = largest[:-1]
        order, terms = np.argsort(keys), np.vstack([self.terms[kept], fresh])
        wanted = self.codes[terms].sum(axis=1, keepdims=True) - self.codes[terms]
        places = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
        unseen = 0.3 * np.median(variances)
        logs, real = np.log(np.where(keys[places] == wanted, sizes[places], unseen)), terms != self.one
        degrees = real.sum(axis=1)
        self.terms = terms
        self.inherited = np.where(degrees < 2, 1.0, np.exp((logs * real).sum(axis=1) / np.maximum(degrees, 1)))
        promise = self.by_degree[degrees] * self.inherited
        promise[: kept.sum()] = np.inf
        room = min(_MOST_TERMS, 3 * kept.sum() + 200, 2 * len(self.target))
        self._keep(promise >= np.sort(promise)[-min(room, len(promise))])


def _pruned(coefficients: Floats, covariance: Floats, least: float) -> tuple[Flags, Floats]:
    """The terms whose squared coefficient is `least` variances or more, and their coefficients without the others.

    Terms go one at a time, because two that can stand in for each other both look needless.
    """
    coefficients, variances = coefficients.copy(), np.diag(covariance).copy()
    kept, removed = np.ones(len(variances), dtype=bool), np.empty_like(covariance)
    for count in range(len(variances) - 1):
        scores = np.where(kept & (variances > 0), coefficients**2 / np.maximum(variances, 1e-300), np.inf)
        if scores[term := 1 + int(scores[1:].argmin())] >= least:
            break
        deviation = np.sqrt(variances[term])
        removed[count] = (covariance[term] - removed[:count, term] @ removed[:count]) / deviation
        coefficients -= removed[count] * coefficients[term] / deviation
        variances -= removed[count] ** 2
        kept[term] = False
    return kept, coefficients
