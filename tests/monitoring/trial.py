"""From a true plant's history to a law, and what that law is worth on the plant."""

from dataclasses import dataclass

import numpy as np

import hensoc
from hensoc.case.loading import case_from_data
from hensoc.monitoring.calibration import calibrate
from hensoc.monitoring.reconciliation.reconcile import reconcile
from hensoc.soc.law.readings import Quality
from tests.monitoring.histories import saved
from tests.true_plant import TruePlant, run_law, without_films
from tests.true_plant.network import EXPONENTS


@dataclass(frozen=True)
class Studied:
    plant: TruePlant
    truth: dict
    result: object
    calibration: object


def study(data, seed, folder, plant=None, **history):
    """Reconcile a history of the plant with a case that states no films."""
    data = without_films(data)
    plant = plant or TruePlant(data, seed)
    columns, truth = plant.history(seed, **history)
    result = reconcile(case_from_data(data), saved(folder, columns))
    return Studied(plant, truth, result, calibrate(result))


def on_the_plant(studied, model, runs=60):
    """The law in closed loop, in the month after the history."""

    def answer(readings):
        answers = hensoc.evaluate(model, readings)
        return answers.setpoints, answers.qualities == Quality.GOOD

    rng = np.random.default_rng(7)
    return run_law(studied.plant, answer, studied.plant.later(studied.truth, runs, rng), rng)


def errors_in_deviations(studied):
    """Of today's UAs and of the film shares: estimate less truth, over the stated standard deviation."""
    network, truth, sizes, shares = studied.plant.network, studied.truth, [], []
    own, last = network.steady({}), studied.result.series.rows[-1]
    for name, condition in studied.calibration.conditions.items():
        # The calibrated case's own flows are the history's usual ones, and its shares are of its own clean size.
        factors = np.array(
            [
                (np.median(truth[flow][studied.result.series.rows]) / own[flow][0]) ** -EXPONENTS[side]
                for side, flow in ((side, f"{name}.{side}_flow") for side in ("hot", "cold"))
            ]
        )
        films = np.array([network.films[name][side] for side in ("hot", "cold")]) / network.nominal[f"{name}.ua"]
        today = 1 / (1 / truth[f"{name}.ua"][last] + films @ (factors - 1))
        sizes.append((1 / condition.today - today) / condition.ua_error)
        clean = 1 / network.nominal[f"{name}.ua"] + films @ (factors - 1)
        shares += list((condition.films - films * factors / clean) / condition.film_errors)
    return np.array(sizes), np.array(shares)


def true_gain(studied):
    """What each moment's optimum would have gained over the positions that the plant had, at some of its rows."""
    plant, rows = studied.plant, studied.calibration.hindsight.rows[::2]
    ran = {name: studied.truth[name][rows] for name in plant.network.nominal}
    inputs = {name: values for name, values in ran.items() if name not in plant.handles}
    best = plant.best_positions(inputs, rounds=12, population=32)
    gains = plant.cost(plant.network.steady(ran)) - plant.cost(plant.network.steady(inputs | best))
    return float(np.maximum(gains, 0).mean())  # it is negative where the plant passed a limit
