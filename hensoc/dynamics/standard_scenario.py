"""The scenario that runs when none is given, and the sample of the disturbance range that it is chosen from."""

from typing import Any

import numpy as np

from hensoc import units
from hensoc.dynamics.reference_optimum import best_operation
from hensoc.dynamics.scenario import Scenario, scenario_from_data
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.optimum import Optimum
from hensoc.soc.design.problem import ControlProblem, take
from hensoc.soc.design.sampling import disturbance_ranges, draw_disturbances
from hensoc.soc.law.model import Model

_SAMPLES = 24
_TIE_BREAK = 0.01  # the disturbances' own distance decides only where the optima coincide


def sample_range(problem: ControlProblem) -> tuple[dict[str, Floats], Optimum] | None:
    """Disturbances that allow a feasible operation, and their optima. Always the same, so that the tuning is too."""
    if not disturbance_ranges(problem.description):
        return None
    count = 2 if problem.description.expensive else _SAMPLES
    disturbances = draw_disturbances(problem.description, count, np.random.default_rng(0))
    optimum = best_operation(problem, disturbances, count)
    kept = np.flatnonzero(optimum.feasible if optimum.feasible.any() else np.isfinite(optimum.cost))
    return (take(disturbances, kept), optimum.take(kept)) if kept.size else None


def standard_scenario(
    problem: ControlProblem, sample: tuple[dict[str, Floats], Optimum], model: Model | None, pause: float
) -> Scenario:
    """A step and a ramp between the samples whose optima lie farthest apart; then a failed sensor and a lost link."""
    disturbances, optimum = sample
    spread = np.column_stack([values / (np.ptp(values) or 1.0) for values in disturbances.values()])
    places = np.hstack([optimum.positions / problem.handles.span, _TIE_BREAK * spread])
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    first, second = (
        {name: float(f"{values[index]:.8g}") for name, values in disturbances.items()}
        for index in np.unravel_index(distances.argmax(), distances.shape)
    )
    events: list[dict[str, Any]] = [{"at": pause, "set": first}, {"at": 2 * pause, "set": second, "over": pause / 2}]
    end = 3.5 * pause
    if model:
        for sensor in _sensors_to_fail(problem, model)[:1]:
            events.append({"at": end, "sensor": sensor, "lasts": pause / 2})
        events.append({"at": end + pause, "disconnect": True, "lasts": pause / 4})
        end += 1.75 * pause
    return scenario_from_data({"format": 1, "duration": end, "events": events}, "the standard scenario")


def _sensors_to_fail(problem: ControlProblem, model: Model) -> list[str]:
    """Temperatures first, and those with a fallback before the rest. Without a handle's position the law only holds."""
    variables = problem.description.variables
    temperatures = {x.name for x in problem.sensors if variables[x.variable].unit == units.TEMPERATURE}
    return sorted([*model.fallbacks, *model.law.sensors], key=lambda name: name not in temperatures)
