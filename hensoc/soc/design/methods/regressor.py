"""Any scikit-learn regressor in the place of the default method's polynomial."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPRegressor

from hensoc.numerics.arrays import Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.constraints import constraint_notes
from hensoc.soc.design.methods.base import Fitted
from hensoc.soc.design.methods.gradient import UNDER_WAY, Settings, first_laws
from hensoc.soc.law.control_law import Estimator
from hensoc.soc.law.estimators import Layer, Perceptron
from hensoc.soc.law.polynomial import Polynomial, pairs


@dataclass(frozen=True)
class Regressor:
    """A method for `design`. A copy of the estimator learns the cost's gradient from noisy readings, both standardised.

    The model can be saved if the estimator is an MLPRegressor with relu or tanh, or if it predicts a polynomial of at
    most second degree, as linear models do, alone or behind PolynomialFeatures. Any other can only be validated.
    """

    estimator: Any
    name: str = "regressor"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        laws, rng = first_laws(study, sensors), study.rng("regressor")
        samples, noise = laws.samples, study.problem.errors[sensors]
        # Not every estimator takes weights, so the samples far from the optimum are thinned instead.
        kept = (samples.groups != UNDER_WAY) | (rng.random(len(samples)) < 0.05)
        readings = samples.readings[kept][:, sensors] + noise * rng.standard_normal((kept.sum(), len(noise)))
        gradients = study.without_flat(samples.gradients[kept, 0])
        centre, spread, sizes = readings.mean(axis=0), readings.std(axis=0), gradients.std(axis=0) + 1e-300
        scale = np.where(spread > 1e-9 * np.abs(centre), spread, 1.0)
        estimator = clone(self.estimator)
        unseeded = [
            key for key, value in estimator.get_params().items() if key.endswith("random_state") and value is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, study.seed % 2**32))
        scaled, targets = (readings - centre) / scale, gradients / sizes
        if isinstance(estimator, MLPRegressor):
            estimator.fit(scaled, targets[:, 0] if targets.shape[1] == 1 else targets)
        else:
            estimator = MultiOutputRegressor(estimator).fit(scaled, targets)
        live = _Live(estimator, centre, scale, sizes)
        stored = _as_perceptron(live) or _as_polynomial(live, readings[:200])
        law = study.tuned(replace(laws.law(1, Settings()), gradient=stored or cast(Estimator, live)))
        unstorable = () if stored else (f"A model with {type(self.estimator).__name__} cannot be saved or served.",)
        return Fitted(law, (*unstorable, *constraint_notes(study.problem, law)), samples=samples)


class _Live:
    """A fitted estimator as a law's gradient. A model that has it refuses to be saved."""

    def __init__(self, estimator: Any, centre: Floats, scale: Floats, sizes: Floats) -> None:
        self.estimator, self.centre, self.scale, self.sizes = estimator, centre, scale, sizes
        self.shape = len(centre), len(sizes)

    def __call__(self, readings: Floats) -> Floats:
        result, sound = np.full((len(readings), len(self.sizes)), np.nan), np.isfinite(readings).all(axis=1)
        if sound.any():
            scaled = (readings[sound] - self.centre) / self.scale
            result[sound] = self.estimator.predict(scaled).reshape(len(scaled), -1) * self.sizes
        return result


def _as_perceptron(live: _Live) -> Perceptron | None:
    network = live.estimator
    if not isinstance(network, MLPRegressor) or network.activation not in ("relu", "tanh"):
        return None
    *hidden, last = (Layer(weights.T, bias) for weights, bias in zip(network.coefs_, network.intercepts_, strict=True))
    last = Layer(last.weights * live.sizes[:, None], last.bias * live.sizes)
    return Perceptron(live.centre, live.scale, (*hidden, last), network.activation)


def _as_polynomial(live: _Live, readings: Floats) -> Polynomial | None:
    """The quadratic through a few predictions, if it gives all others too: at these readings, and far beyond them."""
    units, (first, second) = np.eye(len(live.centre)), pairs(len(live.centre))
    probes = (0 * units[:1], units, -units, units[first] + units[second])
    (constant,), ahead, behind, both = (live(live.centre + live.scale * probe) for probe in probes)
    quadratic = (both - ahead[first] - ahead[second] + constant) / np.where(first == second, 2, 1)[:, None]
    curved = np.abs(quadratic / live.sizes).max() > 1e-9
    found = Polynomial(live.centre, live.scale, constant, (ahead - behind).T / 2, quadratic.T if curved else None)
    checks = np.vstack([readings, live.centre + 3 * (readings - live.centre)])
    return found if np.allclose(found(checks) / live.sizes, live(checks) / live.sizes, rtol=0, atol=1e-6) else None
