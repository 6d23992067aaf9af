"""A network with its instruments, its weather and its operators."""

import numpy as np
from scipy.signal import lfilter

from tests.true_plant.network import EXPONENTS, UNITS, TrueNetwork, number

FLOWS = ("mcp", "mass_flow", "volume_flow", "hot_flow", "cold_flow", "pressure_drop")
FOUR_MONTHS = 2920
START = np.datetime64("2025-01-01T00:00", "s")


def wandering(rng, count, memory):
    """A smooth course with a standard deviation of one, which forgets its past in about `memory` steps."""
    keep = np.exp(-1 / memory)
    walk = lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=count + 5 * int(memory) + 20))
    return lfilter([0.4], [1, -0.6], walk)[-count:]


class TruePlant:
    """The plant of a case, given as tomllib reads it. Its films are drawn, unless `stated_films` takes the case's.

    Thermometers are `thermometer_bias` K off and flow meters the share `meter_bias`, as standard deviations. Up to
    `heat_loss` of each exchanger's heat is lost. In four months fouling adds up to `fouling` to each resistance.
    The sensors are the case's, `extra` ones on variables, and the position of each handle.
    """

    def __init__(
        self,
        case,
        seed=0,
        *,
        thermometer_bias=1.0,
        meter_bias=0.03,
        heat_loss=0.03,
        fouling=0.4,
        stated_films=False,
        extra=(),
        exponents=EXPONENTS,
    ):
        rng, names = np.random.default_rng([seed, 1]), list(case["exchangers"])
        films = {name: {"hot": rng.uniform(0.15, 0.35), "cold": rng.uniform(0.2, 0.6)} for name in names}
        losses = {name: heat_loss * rng.uniform(0.3, 1) for name in names}
        self.case, self.network = case, TrueNetwork(case, None if stated_films else films, losses, exponents)
        nominal = self.network.nominal
        self.fouling_rates = {x: fouling * rng.uniform(0.25, 1) / nominal[f"{x}.ua"] / FOUR_MONTHS for x in names}
        """K/kW in an hour."""
        self.groups = [[f"{name}.{b}" for b in split["branches"]] for name, split in self.network.splits.items()]
        self.bypasses = [name for name in nominal if name.endswith(".bypass")]
        self.handles = [*(name for group in self.groups for name in group), *self.bypasses]
        self.sensors = {tag: {"of": tag} | table for tag, table in case.get("measurements", {}).items()}
        self.sensors |= {name: {"of": name, "noise": "0.5 %" if _is_flow(name) else 0.2} for name in extra}
        self.biases = {
            tag: rng.normal() * (meter_bias if _is_flow(table["of"]) else thermometer_bias)
            for tag, table in self.sensors.items()
            if table["of"] not in self.handles
        }
        """In K, or as a share of the reading."""
        read = {table["of"] for table in self.sensors.values()}
        self.sensors |= {name: {"of": name, "noise": 0.0} for name in self.handles if name not in read}

    def read(self, values, rng):
        """Each sensor's readings, in its variable's unit."""
        readings = {}
        for tag, table in self.sensors.items():
            true, noise, bias = values[table["of"]], table.get("noise", 0.0), self.biases.get(tag, 0.0)
            noise = float(noise.rstrip("%")) / 100 * true if isinstance(noise, str) else noise
            readings[tag] = (true * (1 + bias) if _is_flow(table["of"]) else true + bias) + noise * rng.normal(
                size=true.shape
            )
        return readings

    def weather(self, count, rng, memory=72, wander=0.1):
        """Supplies and flows, hour by hour. They mostly keep within the case's ranges, or flows within `wander`."""
        ranges, inputs = self.case.get("disturbances", {}), {}
        for stream, liquid in self.network.liquids.items():
            for name, half in ((f"{stream}.supply", 3.0), (f"{stream}.{liquid.key}", None)):
                middle = self.network.nominal[name]
                half = half or wander * middle
                low, high = map(number, ranges.get(name, (middle - half, middle + half)))
                inputs[name] = (low + high) / 2 + (high - low) / 5 * wandering(rng, count, memory)
        return inputs

    def sizes(self, ages):
        """Each UA at the case's own flows. `ages` are the hours since a cleaning, by exchanger or for all."""
        return {
            f"{name}.ua": 1
            / (1 / self.network.nominal[f"{name}.ua"] + rate * (ages[name] if isinstance(ages, dict) else ages))
            for name, rate in self.fouling_rates.items()
        }

    def moves(self, count, rng, size=0.15, hold=48):
        """About every `hold` hours, operators set each split anew, with shares within `size` of the usual ones."""
        positions = {}
        for group in self.groups:
            spell = np.cumsum(rng.random(count) < 1 / hold)
            usual = np.array([self.network.nominal[name] for name in group])
            shares = (usual * (1 + size * rng.uniform(-1, 1, (spell[-1] + 1, len(group)))))[spell]
            positions |= dict(zip(group, (shares / shares.sum(axis=1, keepdims=True)).T, strict=True))
        return positions

    def history(self, seed=0, count=FOUR_MONTHS, *, step=1, outages=None, cleanings=(), move=0.15, weather=None):
        """Columns as the historian has them, `step` hours apart and in the plant's units; and the true values.

        An outage is (exchanger, first row, rows), and the exchanger returns clean. By default there is one, of a
        thirtieth of the time. A cleaning is (exchanger, row), and takes no time. `weather` replaces some courses.
        """
        rng, rows = np.random.default_rng([seed, 2]), np.arange(count)
        if outages is None:
            outages = [(str(rng.choice(list(self.fouling_rates))), int(rng.uniform(0.3, 0.7) * count), count // 30)]
        ages = {name: rows * float(step) for name in self.fouling_rates}
        for name, row in sorted([*cleanings, *((name, first + length) for name, first, length in outages)]):
            ages[name] = np.where(rows >= row, (rows - row) * float(step), ages[name])
        inputs = self.weather(count, rng, max(72 / step, 1)) | self.moves(count, rng, move, max(48 / step, 1))
        inputs |= self.sizes(ages) | (weather or {})
        for name, first, length in outages:
            inputs[f"{name}.ua"][first : first + length] = 0.0
        truth = self.network.steady(inputs)
        columns = {"time": START + rows * np.timedelta64(3600 * step, "s")}
        for tag, readings in self.read(truth, rng).items():
            columns[tag] = (readings / UNITS.get(self.sensors[tag].get("unit"), 1.0)).round(4)
        return columns, truth

    def later(self, truth, count, rng, hours=720):
        """Fresh weather, on the exchangers as they are in the `hours` after a history."""
        inputs = {name: values[::20] for name, values in self.weather(20 * count, rng, memory=10).items()}
        waited = rng.uniform(0, hours, count)
        return inputs | {
            f"{name}.ua": 1 / (1 / truth[f"{name}.ua"][-1] + rate * waited) for name, rate in self.fouling_rates.items()
        }

    def cost(self, values):
        """The objective, with the sign that makes less better."""
        return -values[self.case["maximize"]] if "maximize" in self.case else values[self.case.get("minimize", "cost")]

    def violation(self, values):
        """By how much the case's limits are passed, as shares of them."""
        total = 0.0
        for name, limit in self.case.get("limits", {}).items():
            for key, sign in (("min", -1), ("max", 1)):
                if key in limit:
                    total = total + np.maximum(sign * (values[name] - limit[key]) / abs(limit[key]), 0)
        return total

    def best_positions(self, inputs, *, constant=False, rounds=22, population=60):
        """Each point's optimum, or the best positions that are the same for all, by the cross-entropy method."""
        rng, points = np.random.default_rng(0), len(next(iter(inputs.values())))
        problems, size = 1 if constant else points, len(self.handles)
        start = [self.network.nominal[name] for name in self.handles]
        centre = np.tile(
            np.where(np.isin(self.handles, self.bypasses), start, np.log(np.maximum(start, 1e-3))), (problems, 1)
        )
        spread, repeated = (
            np.tile(0.25 * np.eye(size), (problems, 1, 1)),
            {k: np.tile(v, population) for k, v in inputs.items()},
        )
        best, least = centre.copy(), np.full(problems, np.inf)
        for _ in range(rounds):
            trials = centre + np.einsum("pij,npj->npi", spread, rng.normal(size=(population, problems, size)))
            trials[0] = centre
            each = np.broadcast_to(trials, (population, points, size)).reshape(-1, size)
            values = self.network.steady(repeated | self._positions(each))
            costs = self.cost(values)
            costs = (costs + np.abs(costs) * self.violation(values)).reshape(population, points)
            costs = costs.mean(axis=1, keepdims=True) if constant else costs
            elite = np.take_along_axis(trials, np.argsort(costs, axis=0)[: population // 4, :, None], axis=0)
            best = np.where((costs.min(axis=0) < least)[:, None], elite[0], best)
            least = np.minimum(least, costs.min(axis=0))
            scatter = np.einsum("npi,npj->pij", elite - centre, elite - centre) / len(elite)
            spread = np.linalg.cholesky(0.8 * scatter + 0.2 * spread @ spread.mT + 1e-14 * np.eye(size))
            centre = elite.mean(axis=0)
        return self._positions(np.broadcast_to(best, (points, size)))

    def _positions(self, unbounded):
        columns = dict(zip(self.handles, unbounded.T, strict=True))
        positions = {name: np.clip(columns[name], 0, 1) for name in self.bypasses}
        for group in self.groups:
            weights = np.exp([columns[name] for name in group])
            positions |= dict(zip(group, weights / weights.sum(axis=0), strict=True))
        return positions


def _is_flow(variable):
    return variable.rpartition(".")[2] in FLOWS
