"""Live loops under faults

Only `apply` is followed. Harm is measured on a plant with other films, heat losses and sensor biases than its case.
The distance from the optimum is measured on the case's own plant with noisy sensors, so it is a best case.
"""

import tomllib

import numpy as np

import hensoc
from hensoc.case.loading import case_from_data
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import anywhere
from tests.soc.live_loops import Loops, as_modelled, disturbances, frozen, swapped, thermometer_pairs
from tests.true_plant import TruePlant, example, random_train

CALLS = 60
HOURS_IN_A_MONTH = 720


class Trials:
    """Each trial returns one figure a run, in K."""

    def __init__(self, model: hensoc.Model, runs: int = 24) -> None:
        self.model, self.handles, self.runs, self.rng = model, model.law.handles, runs, np.random.default_rng(0)
        self.case = tomllib.loads(model.case)
        self.connector = BuiltinConnector(case_from_data(self.case))
        self.exact, self.real = as_modelled(self.case), TruePlant(self.case, 1, stated_films="films" in model.case)
        self.start = {handle.name: handle.start for handle in self.handles.each}
        self.kelvin = 1.0 if model.objective.unit == "K" else self._cost_of_a_kelvin()

    def _cost_of_a_kelvin(self) -> float:
        """At the furnace's inlet."""
        one, other = (self.exact.network.steady({"crude.supply": supply}) for supply in (20.0, 30.0))
        heat = (one["furnace.duty"] - other["furnace.duty"]) / (other["furnace.inlet"] - one["furnace.inlet"])
        return float(heat[0]) / self.model.objective.worth.kilowatts

    def best(self, inputs: dict, fixed: dict | None = None) -> tuple[dict, np.ndarray]:
        problem = ControlProblem(self.connector, fixed)
        optimum = find_optimum(problem, inputs, len(next(iter(inputs.values()))), restarts=0)
        return dict(zip(problem.handles.names, optimum.positions.T, strict=True)), optimum.feasible

    def loss(self, live: Loops, fixed: dict | None = None) -> np.ndarray:
        best, feasible = self.best(live.inputs, fixed)
        return (live.cost() - live.cost(live.positions | best))[feasible] / self.kelvin

    def harm(self, faults: list, misreading, upset: bool = False) -> np.ndarray:
        """From the optimum, where any move does harm. Loops that the first readings hold are not run on."""
        inputs = disturbances(self.real, len(faults), self.rng)
        positions = self.best(inputs)[0]
        first = Loops(self.real, self.model, inputs, positions).run(1, misreading(faults)).answers[0]
        harms, moving = np.zeros(len(faults)), np.flatnonzero([answer.apply for answer in first])
        if moving.size:
            parts = [{name: x[moving] for name, x in each.items()} for each in (inputs, positions)]
            live, misread = Loops(self.real, self.model, *parts), misreading([faults[index] for index in moving])
            if upset:
                other = disturbances(self.real, len(moving), self.rng)
                live.run(1, misread).inputs = {name: x + 0.3 * (other[name] - x) for name, x in parts[0].items()}
            harms[moving] = live.harm(CALLS // 2, misread)[0]
        return harms / self.kelvin

    def frozen_sets(self) -> np.ndarray:
        tags = [sensor.name for sensor in self.model.sensors if sensor.noise]
        some = ([tag for tag in tags if self.rng.random() < share] for share in self.rng.random(self.runs))
        return self.harm([tags, *([tag] for tag in tags), *some], frozen, upset=True)

    def swaps(self) -> np.ndarray:
        return self.harm(thermometer_pairs(self.model), swapped)

    def wrong_units(self) -> np.ndarray:
        wrong = {"°C": [(1.0, 273.15), (1.8, 32.0)]}
        others = [(factor, 0.0) for factor in (3.6, 1 / 3.6, 14.5, 100.0)]
        faults = [(x.name, *line) for x in self.model.sensors for line in wrong.get(x.unit, others)]

        def misreading(faults):
            return lambda loop, x: x.update({faults[loop][0]: faults[loop][1] * x[faults[loop][0]] + faults[loop][2]})

        return self.harm(faults, misreading)

    def any_start(self) -> np.ndarray:
        starts = anywhere(self.handles, self.runs, self.rng)
        for group in self.handles.groups:  # half with branches all but shut
            starts[::2, group] = self.rng.dirichlet(np.full(len(group), 0.1), len(starts[::2]))
        positions = dict(zip(self.handles.names, self.handles.project(starts).T, strict=True))
        return self.loss(
            Loops(self.exact, self.model, disturbances(self.exact, self.runs, self.rng), positions).run(CALLS)
        )

    def outages(self) -> np.ndarray:
        names = np.array(3 * list(self.case["exchangers"]))
        inputs = disturbances(self.exact, len(names), self.rng)
        live = Loops(self.exact, self.model, inputs, self.best(inputs)[0]).run(2)
        sizes = self.exact.network.nominal | inputs
        live.inputs = inputs | {f"{name}.ua": sizes[f"{name}.ua"] * (names != name) for name in set(names)}
        return self.loss(live.run(CALLS))

    def manual(self) -> np.ndarray:
        losses = []
        for split in self.handles.splits:
            for name in split if len(split) > 2 else split[: len(self.handles.independent) > 1]:
                share = self.start[name] * self.rng.uniform(0.6, 1.4)
                rest = {other: self.start[other] * (1 - share) / (1 - self.start[name]) for other in split}
                live = Loops(
                    self.exact, self.model, disturbances(self.exact, 3, self.rng), self.start | rest | {name: share}
                )
                live.run(CALLS // 2, limits=[{name: hensoc.HandleLimits(manual=True)}] * 3)
                losses.extend(self.loss(live, {name: share}))
        return np.array(losses)

    def month(self, plants: int = 3) -> tuple[int, float]:
        """The false stops, and the share of answers to apply, with a call every hour."""
        weathers = [self.real.weather(HOURS_IN_A_MONTH, self.rng) for _ in range(plants)]
        courses = {name: np.column_stack([each[name] for each in weathers]) for name in weathers[0]}
        live, stops = (
            Loops(self.real, self.model, {name: x[0] for name, x in courses.items()}, self.start, interval=3600),
            0,
        )
        for hour in range(HOURS_IN_A_MONTH):
            live.inputs = {name: x[hour] for name, x in courses.items()}
            for state in live.run(1).states:
                stops += state.stopped
                if state.stopped:
                    state.resume()
        return stops, float(np.mean([answer.apply for row in live.answers for answer in row]))


ROWS = {
    "frozen sensors, then an upset: most harm": (Trials.frozen_sets, 100, "0.1"),
    "each swap of two thermometers: most harm": (Trials.swaps, 100, "0.5"),
    "one sensor in a wrong unit: most harm": (Trials.wrong_units, 100, "0.5"),
    "any start: loss after 60 calls, p95": (Trials.any_start, 95, ""),
    "one exchanger out: loss, p95": (Trials.outages, 95, "0.1"),
    "a branch in manual: most loss": (Trials.manual, 100, "0.01"),
}


def column(model: hensoc.Model) -> list[str]:
    trials = Trials(model)
    cells = [f"{np.percentile(x, at):.3f}" if (x := trial(trials)).size else "" for trial, at, _ in ROWS.values()]
    stops, applied = trials.month()
    return [*cells, str(stops), f"{100 * applied:.0f} %"]


def run() -> str:
    cases = [example("crude-preheat"), example("crude-train"), random_train(1), random_train(2)]
    columns = [column(hensoc.design(case_from_data(case), samples=6000).model) for case in cases]
    labels = [*(f"{label}, K" for label in ROWS), "false stops in three healthy months", "answers to apply in them"]
    goals = [*(goal for _, _, goal in ROWS.values()), "3", ""]
    rows = [["", *(case["name"] for case in cases), "goal"], ["---"] * (len(cases) + 2)]
    rows += [list(row) for row in zip(labels, *columns, goals, strict=True)]
    return "\n".join([__doc__.split("\n\n")[1], *(f"| {' | '.join(row)} |" for row in rows)])
