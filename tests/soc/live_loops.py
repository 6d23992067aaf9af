"""Many live loops side by side on a true plant, each following only `apply`."""

from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

from hensoc.soc.law.controller import PlantState
from hensoc.soc.law.instants import Evaluator
from hensoc.soc.law.readings import Timing, rows_of
from tests.true_plant import TruePlant


def as_modelled(case):
    """The plant that the case describes: its sensors have their noise, and nothing else differs."""
    return TruePlant(case, thermometer_bias=0, meter_bias=0, heat_loss=0, stated_films=True)


def disturbances(plant, count, rng):
    from tests.true_plant.network import number

    return {name: rng.uniform(*map(number, ends), count) for name, ends in plant.case["disturbances"].items()}


@dataclass
class Loops:
    """`inputs` and `positions` have a value for each loop."""

    plant: TruePlant
    model: object
    inputs: dict
    positions: dict
    seed: int = 0
    interval: float = 60.0
    time: float = 0.0
    answers: list = field(default_factory=list)
    """[call][loop]"""

    def __post_init__(self):
        self.count = len(next(iter(self.inputs.values())))
        self.positions = {name: np.full(self.count, x, dtype=float) for name, x in self.positions.items()}
        self.rng, self.evaluator = np.random.default_rng(self.seed), Evaluator(self.model)
        self.states = [PlantState(Timing()) for _ in range(self.count)]

    def values(self, positions=None):
        return self.plant.network.steady(self.inputs | (positions or self.positions))

    def cost(self, positions=None):
        return self.plant.cost(self.values(positions))

    def run(self, calls, misread=None, limits=None, out_of_service=None):
        """`misread(loop, readings)` changes a loop's readings in place. The others give each loop's arguments."""
        for _ in range(calls):
            columns = self.plant.read(self.values(), self.rng) | self.positions
            self.time += self.interval
            self.answers.append([])
            for loop, row in enumerate(np.column_stack(list(columns.values())).tolist()):
                readings = dict(zip(columns, row, strict=True))
                if misread:
                    misread(loop, readings)
                told = limits and limits[loop], out_of_service[loop] if out_of_service else ()
                answer = self.states[loop].step(self.evaluator, rows_of(readings), self.time, *told).answer
                self.answers[-1].append(answer)
                for name, setpoint in answer.setpoints.items() if answer.apply else ():
                    self.positions[name][loop] = setpoint
        return self

    def harm(self, calls, misread):
        """The most that each loop ever costs over holding still, and what it costs in the end."""
        held = self.cost()
        harms = np.array([self.run(1, misread).cost() - held for _ in range(calls)])
        return harms.max(axis=0), harms[-1]


def frozen(sets):
    """Each loop's set of tags keeps the first value that it is seen with."""
    kept = {}

    def misread(loop, readings):
        readings.update({tag: kept.setdefault((loop, tag), readings[tag]) for tag in sets[loop]})

    return misread


def swapped(pairs):
    def misread(loop, readings):
        first, second = pairs[loop]
        readings[first], readings[second] = readings[second], readings[first]

    return misread


def thermometer_pairs(model):
    return list(combinations([sensor.name for sensor in model.sensors if sensor.unit == "°C"], 2))
