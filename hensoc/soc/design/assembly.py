"""A validated law as a model: with its sensors' trained ranges, and how the readings vary together."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy as np

from hensoc.connectors.base import Description, Sensor
from hensoc.flowsheet.worth import Worth
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.assessment import loss_scale
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import Candidate
from hensoc.soc.design.coverage import consistency_of
from hensoc.soc.design.sampling import disturbance_ranges
from hensoc.soc.design.validation import Outcome, follow_laws, run_loop, steps_to_arrive
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Model, Objective, ObjectiveWorth, TrainedSensor

_STEPS_BETWEEN = 1500


def assemble_model(
    study: Study, method: str, chosen: Candidate, outcome: Outcome, notes: Sequence[str], case_text: str | None
) -> Model:
    """Without fallbacks, which read no other sensors. `outcome` is the law's on the study's own problem."""
    problem, description, law = study.problem, study.problem.description, chosen.fitted.law
    columns = sorted(problem.columns(law.sensors))
    visited = _visited(study, law)[:, [*columns, *(len(problem.sensors) + np.arange(len(study.handles.each)))]]
    worth = None if description.worth == Worth() else ObjectiveWorth(**asdict(description.worth))
    return Model(
        name=description.name,
        method=method,
        objective=Objective(description.objective, problem.loss_unit, description.maximize, worth),
        sensors=tuple(_trained(description, problem.sensors[at], x) for at, x in zip(columns, visited.T, strict=False)),
        validation=chosen.performance,
        disturbances=disturbance_ranges(description),
        notes=tuple(notes),
        case_hash=description.case_hash,
        case=case_text,
        law=law,
        consistency=consistency_of(visited),
        present_positions=dict(zip(study.handles.names, study.handles.start.tolist(), strict=True)),
        loss_scale=loss_scale(study, law, outcome),
    )


def _trained(description: Description, sensor: Sensor, seen: Floats) -> TrainedSensor:
    variable, ends = description.variables[sensor.variable], (float(seen.min()), float(seen.max()))
    return TrainedSensor(
        sensor.name,
        sensor.variable,
        variable.unit,
        sensor.noise,
        *ends,
        sensor.offset,
        sensor.plant_unit,
        variable.density,
    )


def _visited(study: Study, law: Law) -> Floats:
    """[point, sensor and handle]: the readings and positions along closed loops on the training disturbances."""
    rows: list[Floats] = []

    def watch(runs: Indices, positions: Floats, readings: Floats) -> None:
        rows.append(np.hstack([readings, positions]))

    training = study.training
    ends = run_loop(study.problem, law, training, watch)
    # Right after a step of the disturbances, the handles still stand where the last one left them.
    again = np.arange(min(training.count, _STEPS_BETWEEN))
    stepped, left = training.take(again), np.roll(ends.positions[again], 1, axis=0)
    follow_laws(study.problem, [law], stepped.disturbances, stepped.errors, watch, left, steps_to_arrive(study.problem))
    rows.append(np.hstack([ends.observed.readings + training.errors, ends.positions])[ends.observed.ok])
    return np.vstack(rows)
