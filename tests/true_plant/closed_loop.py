"""What a control law is worth on the plant."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Outcome:
    """Mean losses against each point's optimum, in the objective's unit."""

    loss: float
    constant_loss: float
    """Of the best constant positions."""
    start_loss: float
    """Of the case's own positions."""
    good: float
    """The share of all answers that were Good."""
    violation: float
    """The most by which a limit was passed, as a share of it."""


def run_law(plant, answer, inputs, rng, steps=40):
    """Hold each point's `inputs`, start at the case's positions, and follow every Good answer.

    `answer` takes a column of readings for each tag. It returns a column of setpoints for each handle, and which points
    are Good. The loss is the mean over the last quarter of the steps.
    """
    count = len(next(iter(inputs.values())))
    start = {name: np.full(count, plant.network.nominal[name]) for name in plant.handles}

    def cost(positions):
        return plant.cost(plant.network.steady(inputs | positions)).mean()

    positions, costs, goods, violations = start, [], [], []
    for _ in range(steps):
        values = plant.network.steady(inputs | positions)
        setpoints, good = answer(plant.read(values, rng))
        positions = {name: np.where(good, setpoints.get(name, now), now) for name, now in positions.items()}
        costs.append(plant.cost(values).mean())
        goods.append(np.mean(good))
        violations.append(np.max(plant.violation(values)))
    least, settled = cost(plant.best_positions(inputs)), slice(-steps // 4, None)
    constant = cost(plant.best_positions(inputs, constant=True))
    losses = (float(mean - least) for mean in (np.mean(costs[settled]), constant, cost(start)))
    return Outcome(*losses, float(np.mean(goods)), float(max(violations[settled])))
