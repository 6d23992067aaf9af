"""The rounds of the joint fit: find the cleanings, see how well the model holds, and fit with that."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hensoc.monitoring.learning.blocks import Blocks
from hensoc.monitoring.learning.fouling_rates import cleanings, fouling_law
from hensoc.monitoring.learning.joint_fit import Estimate, Evidence, JointFit, Normal
from hensoc.monitoring.learning.learned import Learned, LearnedExchanger, clean_resistance, expected_films
from hensoc.monitoring.learning.resistance import FIRMLY, Resistance, lasting_deviation
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Event
from hensoc.monitoring.reconciliation.sensors import Instruments
from hensoc.numerics.arrays import Floats

DRAWS = 60
"""Plants that the readings cannot rule out. So many give the range of a gain to a tenth."""

_FIRST_SCATTER = 0.04  # of a resistance about its model: so loose that an unknown cleaning does little harm
_LEAST_SCATTER = 0.003  # no exchanger follows the model more closely
_LEAST_DUTY_ERROR = 3e-4  # of the duty, for an exchanger that is pinched
_FIRST_ITERATIONS = 3
_ROUNDS_OF_JUDGING = 2  # the first comes close, and the second corrects it
_STEP = 1e-6  # of forward differences
_IMPOSSIBLE_FILMS = 1.1  # times the whole resistance: the fit has then explained something else by them
_FELT = 0.02  # the share of a change of flow that must show in a UA
_CLEANEST = 0.1  # the quantile of the resistances that stands for the cleanest state, in spite of their noise
_HELD = 1e-3  # the error of an assumed value, as a share of it
_UNMETERED_WANDER = 0.1  # of a flow that only the exchangers show
_SPELLS = 20  # a wandering flow takes about so many independent values in a history
_WILD_BLOCK = 4.0  # times the usual chi-square, from which a block counts for less
_LEAST_CHECKS = 8.0  # residuals, from which their scatter is believed
_EXACT = 1e-4  # the share of its bias that is left to an instrument which is taken as exact


def learn(
    balances: NetworkBalances,
    instruments: Instruments,
    blocks: Blocks,
    assumed: Mapping[str, float],
    stops: list[Event],
) -> Learned:
    return _Rounds(balances, instruments, blocks, assumed, stops).run()


class _Rounds:
    def __init__(
        self,
        balances: NetworkBalances,
        instruments: Instruments,
        blocks: Blocks,
        assumed: Mapping[str, float],
        stops: list[Event],
    ) -> None:
        self.balances, self.instruments, self.blocks = balances, instruments, blocks
        count = len(blocks)
        readings = np.hstack([blocks.readings, np.tile(list(assumed.values()), (count, 1))])
        self.evidence = Evidence([*instruments.variables, *assumed], readings, instruments)
        wander, loose = _UNMETERED_WANDER * np.sqrt(max(count / _SPELLS, 1)), self._flows_that_show(assumed)
        looseness = [wander * x if name in loose else _HELD * max(abs(x), 1) for name, x in assumed.items()]
        self.errors = np.where(np.isnan(readings), np.inf, np.hstack([blocks.errors, np.tile(looseness, (count, 1))]))
        self.bias = np.maximum(instruments.bias, _EXACT * instruments.noise)
        sizes = balances.state(blocks.parameters, [f"{name}.effective_ua" for name in balances.case.exchangers])
        observed = dict(zip(balances.case.exchangers, 1 / np.where(sizes > 0, sizes, np.nan).T, strict=True))
        self.resistances = [
            self._resistance(name, values, stops)
            for name, values in observed.items()
            if np.isfinite(values).mean() > 0.5
        ]
        self.scatter, self.trust = np.full(len(self.resistances), _FIRST_SCATTER), np.ones(count)
        self.fit = self._fit(self.bias)
        self.estimate = self._restarted(
            blocks.parameters, instruments.offsets, [observed[x.name] / x.scale for x in self.resistances]
        )

    def run(self) -> Learned:
        self.estimate = self.fit.solve(self.estimate, self._weights(), _FIRST_ITERATIONS)[0]
        self._find_cleanings()
        for _ in range(_ROUNDS_OF_JUDGING):
            self.estimate = self.fit.solve(self.estimate, weights := self._weights(), _FIRST_ITERATIONS - 1)[0]
            self._judge_errors(normal := self.fit.linearise(self.estimate, weights))
        self._hold_unseen_films(normal)
        self.estimate, normal = self.fit.solve(self.estimate, weights := self._weights())
        covariance = self._covariance(normal)
        if self._instruments_seem_exact(covariance):
            self.estimate = self._fit(_EXACT * self.bias).solve(self.estimate, weights)[0]
        return self._learned(normal, covariance)

    def _flows_that_show(self, assumed: Mapping[str, float]) -> list[str]:
        """Unmetered flows that may vary. One shows in what several resistances do together, and fouling does not."""
        balances, case, readings = self.balances, self.balances.case, self.evidence.readings
        flows = [
            x for x in assumed if x in balances.flows.values() and (x in case.disturbances or not case.disturbances)
        ]
        if not flows:
            return []
        block, sizes = np.isnan(readings).sum(axis=1).argmin(), [f"{name}.effective_ua" for name in case.exchangers]
        seen = Observations(
            self.evidence.variables, readings[[block]], np.r_[self.instruments.noise, np.ones(len(assumed))]
        )
        state = self.blocks.parameters[[block]]
        slopes = Linearised(balances, seen, state).sensitivity(sizes)[0] / balances.state(state, sizes).T
        felt = {
            name: np.abs(slopes[:, seen.variables.index(name, self.instruments.tags)] * assumed[name]) > _FELT
            for name in flows
        }
        found: list[str] = []
        for name in flows:
            rivals = sum((felt[name] & felt[other]).any() for other in found)
            if felt[name].sum() > 1 + rivals:
                found.append(name)
        return found

    def _resistance(self, name: str, observed: Floats, stops: list[Event]) -> Resistance:
        balances, blocks = self.balances, self.blocks
        factors = balances.film_factors(balances.solution(blocks.parameters), name)
        own = np.ones(2) if balances.case.exchangers[name].films else np.median(factors, axis=0)
        scale = clean_resistance(balances, name, float(np.nanquantile(observed, _CLEANEST)))
        breaks = np.searchsorted(blocks.first, [stop.last for stop in stops if stop.unit in (None, name)])
        return Resistance(name, blocks.hours, scale, own, *expected_films(balances, name), breaks.tolist())

    def _fit(self, bias: Floats) -> JointFit:
        return JointFit(self.balances, self.evidence, self.resistances, self.instruments.offsets, bias)

    def _restarted(self, states: Floats, offsets: Floats, observed: list[Floats]) -> Estimate:
        """With each exchanger's coefficients fitted to its own resistances alone."""
        solution = self.balances.solution(states)
        parts = [
            x.regress(
                np.minimum(values, 5 * np.nanmedian(values)),
                self.balances.film_factors(solution, x.name),
                _FIRST_SCATTER,
            )[0]
            for x, values in zip(self.resistances, observed, strict=True)
        ]
        return Estimate(states, np.concatenate([offsets, *parts]))

    def _weights(self) -> Floats:
        level, _, slope = self.fit.ratings(self.estimate)
        duties = self.estimate.states[:, [self.balances.parameters.index(f"{x.name}.duty") for x in self.resistances]]
        errors = np.hypot(self.scatter * level * slope, _LEAST_DUTY_ERROR * np.median(np.abs(duties), axis=0))
        return self.trust[:, None] * np.nan_to_num(1 / np.hstack([self.errors, errors]), posinf=0)

    def _find_cleanings(self) -> None:
        level, gap, slope = self.fit.ratings(self.estimate)
        observed = list((level * np.exp(np.clip(-gap / slope / level, -1, 1))).T)
        solution = self.balances.solution(self.estimate.states)
        for resistance, values in zip(self.resistances, observed, strict=True):
            resistance.find_cleanings(values, self.balances.film_factors(solution, resistance.name), _FIRST_SCATTER / 2)
        offsets, self.fit = self.estimate.shared[self.fit.offsets], self._fit(self.bias)
        self.estimate = self._restarted(self.estimate.states, offsets, observed)

    def _judge_errors(self, normal: Normal) -> None:
        """Set each exchanger's scatter, the sensors' noise and the trust in each block by the residuals."""
        residuals = normal.residuals / self.trust[:, None]
        squares = (residuals**2).sum(axis=1)
        limit = _WILD_BLOCK * max(np.median(squares), np.median(normal.checked.sum(axis=1)), 2.0)
        self.trust = np.minimum(1, limit / np.maximum(squares, limit))
        checks, size = normal.checked.mean(axis=0), np.array([lasting_deviation(x) ** 2 for x in residuals.T])
        for index, resistance in enumerate(self.resistances):
            column = self.fit.columns + index
            spent = resistance.course.shape[1] / len(residuals)
            if checks[column] * len(residuals) * (1 - spent) > _LEAST_CHECKS:
                # The residual's variance is that of the scatter plus that of the readings, which the fit shares out.
                excess = (size[column] / (checks[column] * (1 - spent)) - 1) / checks[column]
                variance = self.scatter[index] ** 2 * (1 + excess)
                self.scatter[index] = np.sqrt(max(variance, _LEAST_SCATTER**2))
        sensors = slice(self.instruments.tags)
        if checks[sensors].sum() * len(residuals) > _LEAST_CHECKS:
            self.errors[:, sensors] *= np.sqrt(max(1.0, size[sensors].sum() / checks[sensors].sum()))

    def _hold_unseen_films(self, normal: Normal) -> None:
        states, size = self.estimate.states, self.estimate.states.shape[1]
        usual = np.argsort(np.linalg.norm(normal.gain, axis=(1, 2)))[len(states) // 2]
        solution = self.balances.solution(states)
        probes = self.balances.solution(states[usual] + _STEP * np.eye(size))
        for resistance, part in zip(self.resistances, self.fit.parts, strict=True):
            factors = self.balances.film_factors(solution, resistance.name)
            errors = (
                (self.balances.film_factors(probes, resistance.name) - factors[usual]).T / _STEP @ normal.gain[usual]
            )
            resistance.hold_unseen_films(factors, errors @ errors.T)
            coefficients = self.estimate.shared[part]
            if coefficients[-2:].sum() > _IMPOSSIBLE_FILMS * np.median(resistance.course @ coefficients[:-2]):
                resistance.held = np.eye(len(resistance.own))
        self.fit = self._fit(self.bias)

    def _covariance(self, normal: Normal) -> Floats:
        """A film that is held is no better known for that, and nor is what depends on it."""
        covariance = np.linalg.inv(normal.matrix)
        shifts = [
            FIRMLY**2 * covariance[:, part][:, -2:] @ (resistance.held / resistance.film_spread).T
            for resistance, part in zip(self.resistances, self.fit.parts, strict=True)
        ]
        return (covariance + covariance.T) / 2 + sum(shift @ shift.T for shift in shifts)

    def _instruments_seem_exact(self, covariance: Floats) -> bool:
        """Whether the history is likelier without any offset than with ordinary ones (the Savage-Dickey ratio)."""
        part = self.fit.offsets
        found = (self.estimate.shared - self.fit.expected)[part] / self.bias
        left = covariance[part, part] / np.outer(self.bias, self.bias)
        return bool(found @ np.linalg.solve(left, found) < -np.linalg.slogdet(left)[1])

    def _learned(self, normal: Normal, covariance: Floats) -> Learned:
        shared, part = self.estimate.shared, self.fit.offsets
        rng = np.random.default_rng(0)
        draws = rng.normal(size=(DRAWS, len(shared))) @ _root(covariance).T
        exchangers = {}
        for resistance, own, scatter in zip(self.resistances, self.fit.parts, self.scatter, strict=True):
            coefficients, spread, scale = shared[own], covariance[own, own], resistance.scale
            course = resistance.course * scale
            exchangers[resistance.name] = LearnedExchanger(
                resistance.own,
                np.maximum(coefficients[-2:], 0) * scale,
                np.sqrt(np.diag(spread)[-2:]) * scale,
                course @ coefficients[:-2],
                np.sqrt(((course @ spread[:-2, :-2]) * course).sum(axis=1)),
                float(scatter),
                fouling_law(resistance, coefficients, spread),
                cleanings(resistance, coefficients, spread),
                draws[:, own][:, :-2] @ course.T,
                draws[:, own][:, -2:] * scale,
            )
        instruments = replace(self.instruments, offsets=shared[part], doubt=_root(covariance[part, part]))
        moved = np.array([self.fit.follow(normal, draw) for draw in draws])
        return Learned(self.blocks, self.estimate.states, instruments, exchangers, moved)


def _root(covariance: Floats) -> Floats:
    sizes = np.sqrt(np.diag(covariance))
    values, vectors = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0))
