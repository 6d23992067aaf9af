"""A plant made ready for a run: its loops chosen and tuned, its sensors found, and its start at rest."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from hensoc.case.loading import case_hash
from hensoc.case.schema import Case
from hensoc.connectors.base import Connector
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.holdups import settings_of
from hensoc.dynamics.instruments import law_sensors, loop_sensor
from hensoc.dynamics.plant import DynamicPlant
from hensoc.dynamics.reference_optimum import ReferenceOptimum, best_operation
from hensoc.dynamics.regulated import RegulatedPlant, holder_structure
from hensoc.dynamics.regulators import Tunings
from hensoc.dynamics.scenario import Scenario
from hensoc.dynamics.steady_plant import SteadyPlant
from hensoc.dynamics.timeline import MAX_SCANS, Timeline, lay_out
from hensoc.dynamics.tuning import directions_of, law_interval, span_of, tune, tuned_part
from hensoc.errors import InputError, listing
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.operability.structure import ControlStructure
from hensoc.soc.design.operating_point import simulate_point
from hensoc.soc.design.optimum import Optimum
from hensoc.soc.design.problem import ControlProblem, Inputs, take
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Model
from hensoc.tolerances import QUIET_BAND

STEADY_INTERVAL = 60.0
MAX_RECORDED_VALUES = 30_000_000

_SCENARIO_POINTS = 24
_CALLS_TO_SETTLE = 32  # a law settles in about 24 whole steps, and earning them takes another 8
_LOOP_TIMES_TO_SETTLE = 40
_SLOWEST_TIMES_TO_SETTLE = 6
_LONGEST_WAIT = 7_200.0
_MOST_SCANS_TO_START = 5_000


class LoopSetup:
    """`plant` is None where the connector is stepped from one steady state to the next.

    A `supervised` plant has its free handles moved from outside, as under a model, and shows all its sensors.
    """

    def __init__(
        self, case: Case, connector: Connector, model: Model | None, steady: bool, *, supervised: bool = False
    ) -> None:
        self._connector, self._model, self._supervised = connector, model, supervised or model is not None
        self.problem, self.description = ControlProblem(connector), connector.description
        self.plant = (
            DynamicPlant(connector.simulator) if isinstance(connector, BuiltinConnector) and not steady else None
        )
        self.tunings: Tunings = {}
        self.notes: list[str] = []
        if model:
            self._check(case, model)
        if self._supervised:
            self.structure = holder_structure(self.description) if self.plant else ControlStructure(())
        elif self.plant:
            from hensoc.operability.analysis import control_structure

            self.structure = control_structure(case)
            if not self.structure.loops and not self.structure.overrides:
                raise case.error((), "it has no target for a PI loop to hold. Give the MODEL that design wrote.")
            if self.description.splits:
                self.notes.append("The splits stay at their nominal optimum. It takes a MODEL to move them.")
        else:
            raise InputError("PI loops run only on the built-in dynamic model. To step steady states, give a MODEL.")
        self.sensors = law_sensors(self.description, model) if self._supervised else []
        self.controlled = [variable for variable, _ in directions_of(self.structure)]
        if self.plant and (idle := [name for name in settings_of(case).loops if name not in self.structure.ranges]):
            self.notes.append(f"No PI loop moves {listing(idle)} in this run, so the settings for that are unused.")

    def _check(self, case: Case, model: Model) -> None:
        moved, free = model.law.handles, self.problem.handles
        if set(moved.names) != set(free.names) or set(map(frozenset, moved.splits)) != set(map(frozenset, free.splits)):
            raise InputError(
                f"The model moves {listing(moved.names)}, but the free handles of {case.name} are "
                f"{listing(free.names) or 'none'}. Use the case that the model was designed for."
            )
        if model.case_hash not in (case_hash(case), case_hash(case.model_copy(update={"dynamics": None}))):
            self.notes.append(
                "The model was designed for another version of this case, so its validation may not apply."
            )

    def law_in_order(self) -> Law | None:
        """The model's law, if it numbers the handles as the case does, so that its rest point can be worked out."""
        law = self._model.law if self._model else None
        return law if law and law.handles.names == self.problem.handles.names else None

    def timeline(self, scenario: Scenario) -> Timeline:
        sensors = [*self.sensors, *(loop_sensor(self.description, name) for name in self.controlled)]
        scan = self.plant.scan if self.plant else scenario.interval or STEADY_INTERVAL
        timeline = lay_out(scenario, self.description, scan, {sensor.name: sensor.variable for sensor in sensors})
        if not self._supervised:
            for index, event in enumerate(scenario.events):
                if event.disconnect:
                    raise scenario.error(("events", index, "disconnect"), "without a MODEL there is no connection.")
            for name in timeline.handles:
                raise scenario.error(("start", name), "without a MODEL the control structure places every handle.")
        if (size := timeline.count * len(self.watched(timeline))) > MAX_RECORDED_VALUES:
            message = f"the run would record {size:,} values, and the limit is {MAX_RECORDED_VALUES:,}. Shorten it."
            raise scenario.error(("duration",), message)
        return timeline

    def completed(self, timeline: Timeline) -> Timeline:
        """With the parameters that follow from those named: a UA from film coefficients, a split's other branches."""
        if self.plant is None or not timeline.parameters:
            return timeline
        values, variables = self._connector.evaluate(timeline.parameters).values, self.description.variables
        changed = (name for name, x in variables.items() if x.role == "parameter" and (values[name] != x.value).any())
        return replace(timeline, parameters={name: values[name] for name in changed} | timeline.parameters)

    def watched(self, timeline: Timeline) -> list[str]:
        """The variables that a run records."""
        description, entries = self.description, self.problem.requirements
        return list(
            dict.fromkeys(
                [
                    description.objective,
                    *(entry.watched for entry in entries),
                    *(target.parameter for target in description.targets if target.parameter),
                    *(name for name, variable in description.variables.items() if variable.role == "handle"),
                    *timeline.parameters,
                    *(sensor.variable for sensor in self.sensors),
                ]
            )
        )

    def tune(self, sample: tuple[Inputs, Optimum] | None, timeline: Timeline | None) -> None:
        """Tune for the nominal point, the sample of the range and the scenario's own points.

        Under a law the free handles are at the optimum, or still at their start. Without one they are parked.
        """
        if self.plant is None or not self.controlled:
            return
        problem = self.problem
        sets: list[tuple[Inputs, Optimum]] = [({}, best_operation(problem, {}, 1)), *([sample] if sample else [])]
        if timeline and timeline.parameters:
            knots = np.unique(np.linspace(0, len(timeline.knots) - 1, _SCENARIO_POINTS).round().astype(int))
            visited = take(timeline.parameters, knots)
            sets.append((visited, best_operation(problem, visited, len(knots))))
        tables = []
        for inputs, best in sets:
            starts = np.tile(problem.handles.start, (len(best.cost), 1))
            for positions in (best.positions, starts) if self._supervised else (best.positions,):
                parked = {name: np.full(len(positions), value) for name, value in self.structure.parked.items()}
                batch = self._connector.evaluate(problem.inputs(positions, inputs) | parked)
                tables.append(take(batch.values, np.flatnonzero(batch.ok)))
        points = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        if not len(points["cost"]):
            raise InputError(f"{self.description.name}: {batch.errors[0]}")
        self.tunings = tune(self.plant, self.description, self.structure, points)
        for variable, handle in sorted(directions_of(self.structure).keys() - self.tunings.keys()):
            self.notes.append(
                f"A step in {handle} does not move {variable} the way it should, so it was not used for that."
            )
        self.structure = tuned_part(self.structure, self.tunings)

    def band(self, scenario: Scenario) -> float:
        """A fast loop passes about half of its sensor's noise on to the true temperature."""
        noises = [loop_sensor(self.description, loop.variable).noise for loop in self.structure.loops]
        return scenario.band or QUIET_BAND + 2 * scenario.noise * max(noises, default=0.0)

    def interval(self, scenario: Scenario | None) -> float:
        if scenario and scenario.interval:
            return scenario.interval
        if self.plant is None or self._model is None:
            return STEADY_INTERVAL
        variables, handles = [sensor.variable for sensor in self.sensors], self.problem.handles
        point = self._point(dict(zip(handles.names, handles.start.tolist(), strict=True)))
        return law_interval(self.plant, self.description, self.structure, self.tunings, point, handles, variables)

    def pause(self, interval: float) -> float:
        """A time in which the plant should settle, in whole multiples of four minutes."""
        loops = [x.integral_time + (x.response.delay if x.response else 0.0) for x in self.tunings.values()]
        needed = max(_CALLS_TO_SETTLE * interval, _LOOP_TIMES_TO_SETTLE * max(loops, default=0.0))
        creeping = max((x.slowest_time or 0.0 for x in self.tunings.values()), default=0.0)
        needed = max(needed, min(_SLOWEST_TIMES_TO_SETTLE * creeping, _LONGEST_WAIT))
        if self.plant:
            # The standard scenario is under six of these long, and must keep within the limits of a run.
            scans = min(MAX_SCANS, MAX_RECORDED_VALUES / len(self.description.variables)) / 10
            needed = min(needed, scans * self.plant.scan)
        return 240.0 * math.ceil(needed / 240)

    def start(self, timeline: Timeline, reference: ReferenceOptimum | None) -> RegulatedPlant | SteadyPlant:
        """At rest: with the free handles at their start values under a law, else where the loops take them."""
        inputs, handles = {name: float(x[0]) for name, x in timeline.parameters.items()}, self.problem.handles
        if self._supervised or reference is None:
            given = complete_inputs(timeline.handles, self.description.variables, self.description.splits)[0]
            positions = handles.project(np.array([[given[name][0] for name in handles.names]]))[0]
        else:
            positions = reference.optimum.positions[reference.points[0]]
        inputs |= dict(zip(handles.names, positions.tolist(), strict=True))
        if self.plant is None:
            return SteadyPlant(self._connector, inputs, timeline.scan)
        point = self._point(inputs) | self.structure.parked
        plant = RegulatedPlant(self.plant, self.structure, self.tunings, point)
        moved = self.plant.balances.columns(list(self.structure.ranges))
        spans = np.array([span_of(self.description, name) for name in self.structure.ranges])
        for _ in range(_MOST_SCANS_TO_START // 20):
            before = plant.values[moved]
            for _ in range(20):
                plant.advance()
            if (np.abs(plant.values[moved] - before) <= 1e-6 * spans).all():
                break
        return plant

    def _point(self, inputs: Mapping[str, float]) -> dict[str, float]:
        return simulate_point(self._connector, inputs).values
