"""A case under control in time: set up the plant and its loops, run a scenario, and judge it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hensoc.case.schema import Case
from hensoc.connectors.base import Connector
from hensoc.dynamics.instruments import Instruments, loop_sensor
from hensoc.dynamics.loop_setup import LoopSetup
from hensoc.dynamics.reference_optimum import mean_gain, measure_out, resting_losses
from hensoc.dynamics.regulators import Tunings
from hensoc.dynamics.running import Link, LocalLink, Record, Supervision, run
from hensoc.dynamics.scenario import Scenario
from hensoc.dynamics.standard_scenario import sample_range, standard_scenario
from hensoc.dynamics.timeline import Timeline
from hensoc.dynamics.verdict import Phase, Violation, phases_of, violations_of
from hensoc.numerics.arrays import Floats
from hensoc.operability.structure import ControlStructure
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.law.model import Model


@dataclass(frozen=True, eq=False)
class LoopRun:
    """One scenario on one plant. Arrays have a value for each of `times`, in seconds."""

    problem: ControlProblem
    model: Model | None
    scenario: Scenario
    dynamic: bool
    structure: ControlStructure
    tunings: Tunings
    interval: float | None
    """Between two calls of the law."""
    band: float
    times: Floats
    record: Record
    optimum: Floats
    """The best value of the objective. NaN where no operation is feasible."""
    best_positions: dict[str, Floats]
    losses: Floats
    """As `resting_losses` gives them."""
    integrated_loss: float | None
    """In the objective's unit times hours."""
    integrated_difference: float | None
    """The same for the objective itself against the optimum. Stored heat and missed targets can make it negative."""
    gain: float | None
    """The law's mean gain over holding still, in the objective's unit."""
    phases: list[Phase]
    violations: list[Violation]
    notes: list[str]

    @property
    def faults(self) -> list[str]:
        """What fails a run whatever the thresholds."""
        calls, faults = [call for call in self.record.calls if not call.planned_outage], []
        if beyond := [call for call in calls if call.out_of_bounds]:
            first = self.times[beyond[0].scan]
            faults.append(
                f"{len(beyond)} answers passed a handle's bounds or its largest step, the first at {first:g} s."
            )
        if calls and calls[-1].answer is None:
            faults.append("The server went away and was not back by the end of the run.")
        elif self.model and not any(call.answer and call.answer.setpoints for call in calls):
            said = next((f" {call.answer.message}" for call in calls if call.answer), "")
            faults.append(f"The law never gave a setpoint.{said}")
        return faults


def run_scenario(
    case: Case,
    connector: Connector,
    model: Model | None = None,
    scenario: Scenario | None = None,
    *,
    link: Link | None = None,
    steady: bool = False,
    seed: int = 0,
    speed: float | None = None,
    progress: Callable[[str], None] = lambda text: None,
) -> LoopRun:
    """Run a model's law on the case's plant; without a model, the structure that `operability` recommends.

    The plant is the dynamic model, unless it is `steady` or the simulator is an external one. `link` reaches the law
    elsewhere than in this process. Without a scenario, the standard one runs.
    """
    setup = LoopSetup(case, connector, model, steady)
    problem, description = setup.problem, setup.description
    timeline = setup.timeline(scenario) if scenario else None
    progress("Finding the optimum over the disturbances")
    sample = sample_range(problem) if (setup.plant and setup.controlled) or not scenario else None
    if scenario is None and sample is None:
        raise case.error((), "it has no disturbances or periods to make a scenario from. Give one with --scenario.")
    progress("Running step tests" if setup.plant else "Preparing the scenario")
    setup.tune(sample, timeline)
    interval = setup.interval(scenario)
    if scenario is None:
        assert sample is not None
        scenario = standard_scenario(problem, sample, model, setup.pause(interval))
    timeline = timeline or setup.timeline(scenario)

    bias_rng, law_rng, loop_rng = np.random.default_rng(seed).spawn(3)
    biases = scenario.bias * problem.noise * bias_rng.standard_normal(len(problem.noise))
    reference = measure_out(problem, timeline, setup.law_in_order(), biases)
    plant = setup.start(timeline, reference)
    loop_sensors = [loop_sensor(description, name) for name in plant.controlled]
    instruments = Instruments(loop_sensors, timeline.faults, scenario.noise, np.zeros(len(loop_sensors)), loop_rng)
    supervision, every = None, max(1, round(interval / timeline.scan))
    if model:
        if every >= timeline.count:
            raise scenario.error(
                ("duration",), f"the run ends before the law has acted: its interval is {interval:g} s."
            )
        bias_of = dict(zip((sensor.name for sensor in problem.sensors), biases.tolist(), strict=True))
        held = np.array([bias_of.get(x.name, 0.0) for x in setup.sensors])
        read = Instruments(setup.sensors, timeline.faults, scenario.noise, held, law_rng)
        variables = [sensor.variable for sensor in setup.sensors]
        supervision = Supervision(link or LocalLink(model), model.law.handles, variables, read, every)
    progress("Running the scenario")
    record = run(
        plant,
        description,
        setup.completed(timeline),
        setup.watched(timeline),
        instruments,
        supervision,
        speed,
        progress,
    )

    losses, integrated_loss = resting_losses(problem, reference, record.values, setup.plant is None)
    optimum = np.where(reference.feasible, problem.sign * reference.along(reference.optimum.cost), np.nan)
    gaps = problem.sign * (record.values[description.objective] - optimum)
    band = setup.band(scenario)
    gaps[[0, *record.failures]] = np.nan
    start = np.array([record.values[name][0] for name in problem.handles.names])
    return LoopRun(
        problem=problem,
        model=model,
        scenario=scenario,
        dynamic=setup.plant is not None,
        structure=setup.structure,
        tunings=setup.tunings,
        interval=every * timeline.scan if model else None,
        band=band,
        times=timeline.scan * np.arange(timeline.count + 1, dtype=float),
        record=record,
        optimum=optimum,
        best_positions={
            name: np.where(reference.feasible, reference.along(column), np.nan)
            for name, column in zip(problem.handles.names, reference.optimum.positions.T, strict=True)
        },
        losses=losses,
        integrated_loss=integrated_loss,
        integrated_difference=float(np.nansum(gaps)) * timeline.scan / 3600 if np.isfinite(gaps).any() else None,
        gain=mean_gain(problem, reference, start, losses) if model else None,
        phases=phases_of(problem, record, reference, losses, band),
        violations=violations_of(problem, record, reference.feasible, timeline.scan, band),
        notes=[*setup.notes, *_unnoticed(timeline, record, {sensor.name for sensor in loop_sensors})],
    )


def _unnoticed(timeline: Timeline, record: Record, loop_sensors: set[str]) -> list[str]:
    return [
        f"The fault at {fault.start * timeline.scan:g} s lies between two calls of the law, so it tested nothing."
        for fault in timeline.faults
        if fault.sensor not in loop_sensors and not any(fault.covers(call.scan) for call in record.calls)
    ]
