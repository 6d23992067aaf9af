"""A simulated plant that runs scan by scan for as long as it is asked to, with its free handles moved from outside."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from hensoc.case.schema import Case
from hensoc.connectors.base import Connector
from hensoc.dynamics.holdups import settings_of
from hensoc.dynamics.instruments import Instruments, loop_sensor
from hensoc.dynamics.loop_setup import LoopSetup
from hensoc.dynamics.scenario import Scenario, scenario_from_data
from hensoc.dynamics.standard_scenario import sample_range
from hensoc.numerics.arrays import Floats


class LivePlant:
    """The plant of `run_scenario`, with the same loops, instruments and faults. Without a scenario nothing happens."""

    def __init__(self, case: Case, connector: Connector, scenario: Scenario | None = None, seed: int = 0) -> None:
        self._endless = scenario is None
        scenario = scenario or scenario_from_data({"format": 1, "duration": 1})
        setup = LoopSetup(case, connector, None, steady=False, supervised=True)
        self._problem, self.description, self.sensors = setup.problem, setup.description, setup.sensors
        self.handles = setup.problem.handles
        timeline = setup.timeline(scenario)
        stated = {handle for handle, loop in settings_of(case).loops.items() if loop.gain}
        if setup.plant and setup.structure.ranges.keys() - stated:
            setup.tune(sample_range(setup.problem), timeline)
        else:  # nothing is left to tune, so the range need not be searched
            setup.tune(None, None)
        self._plant = plant = setup.start(timeline, None)
        self.timeline, self._completed = timeline, setup.completed(timeline)
        self.scans = 0

        bias_rng, law_rng, loop_rng = np.random.default_rng(seed).spawn(3)
        biases = np.array([x.noise for x in self.sensors]) * bias_rng.standard_normal(len(self.sensors))
        self._instruments = Instruments(self.sensors, timeline.faults, scenario.noise, scenario.bias * biases, law_rng)
        loops = [loop_sensor(self.description, name) for name in plant.controlled]
        self._loop_instruments = Instruments(loops, timeline.faults, scenario.noise, np.zeros(len(loops)), loop_rng)
        self._measured = [plant.columns[sensor.variable] for sensor in self.sensors]
        self._moved = [plant.columns[name] for name in self.handles.names]

    @property
    def time(self) -> float:
        """Seconds since the start."""
        return self.scans * self.timeline.scan

    @property
    def finished(self) -> bool:
        return not self._endless and self.scans >= self.timeline.count

    @property
    def disconnected(self) -> bool:
        return any(fault.sensor is None and fault.covers(self.scans) for fault in self.timeline.faults)

    @property
    def positions(self) -> Floats:
        """Where the free handles truly are."""
        return self._plant.values[self._moved]

    def advance(self) -> None:
        self.scans += 1
        for name, value in self._completed.at(np.array([self.scans])).items():
            self._plant.values[self._plant.columns[name]] = value[0]
        self._plant.advance(partial(self._loop_instruments.values, scan=self.scans))

    def readings(self) -> dict[str, float]:
        """By sensor, with new noise at each call. NaN for one that is known to have failed."""
        values = self._instruments.values(self._plant.measured[self._measured], self.scans)
        return dict(zip((sensor.name for sensor in self.sensors), values.tolist(), strict=True))

    def command(self, setpoints: Mapping[str, float]) -> None:
        """As ratio controllers do, it shares a split's flow out in proportion to the setpoints."""
        wanted = np.maximum([setpoints[name] for name in self.handles.names], self.handles.lower)
        for group, total in zip(self.handles.groups, self.handles.totals, strict=True):
            wanted[group] *= total / (wanted[group].sum() or total or 1.0)
        self._plant.commands[self._moved] = self.handles.project(wanted[None])[0]

    def resting_gain(self, over: Floats) -> float:
        """How much better the objective is than with the free handles at `over`, both at steady state."""
        inputs = self.timeline.at(np.full(2, self.scans))
        here, there = self._problem.observe(np.array([self.positions, over]), inputs).cost
        return float(there - here)
