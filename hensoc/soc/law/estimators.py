"""What a law can estimate its gradient with, besides a polynomial. Each needs numpy only."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hensoc.numerics.arrays import Floats

LEAST_DRIVING_FORCE = 1e-3  # K


@dataclass(frozen=True)
class Stage:
    """An exchanger on a branch. The sensors are given by their places among the law's."""

    outlet: int
    """The branch's temperature after it."""
    other_inlet: int
    """The other stream's temperature before it."""
    price: float


@dataclass(frozen=True)
class Branch:
    feed: int
    stages: tuple[Stage, ...]

    def temperature(self, readings: Floats) -> Floats:
        """The Jäschke temperature Σ pᵢ aᵢ, with aᵢ = (θᵢ − θᵢ₋₁)(θᵢ + θᵢ₋₁ − Σ earlier a)/(θ_other,i − θᵢ₋₁).

        θ is a temperature minus the feed's (Jäschke and Skogestad 2014).
        """
        rises = readings - readings[:, [self.feed]]
        before, earlier, total = np.zeros((3, len(readings)))
        for stage in self.stages:
            after, force = rises[:, stage.outlet], rises[:, stage.other_inlet] - before
            force = np.where(np.abs(force) < LEAST_DRIVING_FORCE, LEAST_DRIVING_FORCE, force)
            share = (after - before) * (after + before - earlier) / force
            before, earlier, total = after, earlier + share, total + stage.price * share
        return total


@dataclass(frozen=True, eq=False)
class JaeschkeTemperatures:
    """output = weights·(each branch's Jäschke temperature)."""

    sensors: int
    branches: tuple[Branch, ...]
    weights: Floats
    """[output, branch]"""
    kind: Literal["jaeschke"] = "jaeschke"

    def __post_init__(self) -> None:
        places = [branch.feed for branch in self.branches]
        places += [at for branch in self.branches for x in branch.stages for at in (x.outlet, x.other_inlet)]
        if self.weights.shape[1:] != (len(self.branches),) or not all(0 <= at < self.sensors for at in places):
            raise ValueError("the branches do not fit the sensors or the weights")

    @property
    def shape(self) -> tuple[int, int]:
        return self.sensors, len(self.weights)

    def __call__(self, readings: Floats) -> Floats:
        return np.column_stack([branch.temperature(readings) for branch in self.branches]) @ self.weights.T


@dataclass(frozen=True, eq=False)
class Layer:
    weights: Floats
    """[output, input]"""
    bias: Floats


@dataclass(frozen=True, eq=False)
class Perceptron:
    """Layers weights·x + bias on x = (reading − centre)/scale, with the activation after all but the last."""

    centre: Floats
    scale: Floats
    layers: tuple[Layer, ...]
    activation: Literal["relu", "tanh"]
    kind: Literal["perceptron"] = "perceptron"

    def __post_init__(self) -> None:
        widths = [self.centre.shape, *(layer.bias.shape for layer in self.layers)]
        chained = all(x.weights.shape == x.bias.shape + width for x, width in zip(self.layers, widths, strict=False))
        flat = all(len(width) == 1 for width in widths) and self.scale.shape == self.centre.shape
        if not (self.layers and chained and flat and np.all(self.scale > 0)):
            raise ValueError("the layers do not fit each other or the sensors, or a scale is not above zero")

    @property
    def shape(self) -> tuple[int, int]:
        return self.centre.size, self.layers[-1].bias.size

    def __call__(self, readings: Floats) -> Floats:
        values = (readings - self.centre) / self.scale
        for layer in self.layers[:-1]:
            values = values @ layer.weights.T + layer.bias
            values = np.tanh(values) if self.activation == "tanh" else np.maximum(values, 0.0)
        return values @ self.layers[-1].weights.T + self.layers[-1].bias
