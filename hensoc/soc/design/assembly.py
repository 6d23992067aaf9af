"""A validated law as a model: with its sensors' trained ranges, and how the readings vary together."""

from collections.abc import Mapping, Sequence

import numpy as np

from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.sampling import disturbance_ranges
from hensoc.soc.design.validation import run_loop
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Fallback, Model, Objective, Performance, TrainedSensor
from hensoc.soc.law.safeguards import Consistency

_STEPS_BETWEEN = 1500


def assemble_model(
    study: Study,
    method: str,
    law: Law,
    performance: Performance,
    notes: Sequence[str],
    case_text: str | None,
    fallbacks: Mapping[str, Fallback] | None = None,
) -> Model:
    problem, description = study.problem, study.problem.description
    laws = [law, *(fallback.law for fallback in (fallbacks or {}).values())]
    columns = sorted({column for each in laws for column in problem.columns(each.sensors)})
    visited = _visited(study, law)[:, [*columns, *(len(problem.sensors) + np.arange(len(study.handles.each)))]]
    sensors = tuple(
        TrainedSensor(
            x.name, x.variable, description.variables[x.variable].unit, x.noise, float(seen.min()), float(seen.max())
        )
        for x, seen in zip((problem.sensors[column] for column in columns), visited.T, strict=False)
    )
    return Model(
        name=description.name,
        method=method,
        objective=Objective(description.objective, problem.loss_unit, description.maximize),
        sensors=sensors,
        validation=performance,
        disturbances=disturbance_ranges(description),
        notes=tuple(notes),
        case_hash=description.case_hash,
        case=case_text,
        law=law,
        fallbacks=dict(fallbacks or {}),
        consistency=consistency_of(visited),
    )


def _visited(study: Study, law: Law) -> Floats:
    """[point, sensor and handle]: the readings and positions along closed loops on the training disturbances."""
    rows: list[Floats] = []

    def watch(runs: Indices, positions: Floats, readings: Floats) -> None:
        rows.append(np.hstack([readings, positions]))

    ends = run_loop(study.problem, law, study.training, watch)
    # Right after a step of the disturbances, the handles still stand where the last one left them.
    again = np.arange(min(study.training.count, _STEPS_BETWEEN))
    run_loop(study.problem, law, study.training.take(again), watch, np.roll(ends.positions[again], 1, axis=0))
    rows.append(np.hstack([ends.observed.readings + study.training.errors, ends.positions])[ends.observed.ok])
    return np.vstack(rows)


def consistency_of(points: Floats) -> Consistency:
    mean, spread = points.mean(axis=0), points.std(axis=0)
    # Exact sensors, and the branches of a split, depend on each other exactly.
    covariance = np.atleast_2d(np.cov(points.T, bias=True)) + np.diag((1e-3 * spread) ** 2 + 1e-12 * (1 + mean**2))
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (points - mean).T)
    return Consistency(mean, covariance, float((whitened**2).sum(axis=0).max()))
