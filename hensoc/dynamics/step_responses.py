"""Comparing a plant's responses to steps in its handles with those of its case, to find tags that are mixed up."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Literal

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats

# A plant away from its case's nominal point has other gains, so they may be off by this share of the larger one.
_GAIN_ERROR = 0.6
# A response that is small beside the same sensor's largest can have either sign.
_CROSS_ERROR = 0.2
_NOISE_WIDTHS = 4

Verdict = Literal["agrees", "differs", "not tested"]


@dataclass(frozen=True)
class Step:
    """One handle, moved away and back. The readings are by tag, and include every handle's position."""

    handle: str
    before: Mapping[str, float]
    during: Mapping[str, float]
    after: Mapping[str, float]


@dataclass(frozen=True)
class Response:
    """One sensor, at the step in which it fits least, or else in which it moves most."""

    sensor: str
    verdict: Verdict
    handle: str
    expected: float
    found: float
    swapped_with: str = ""


def require_sensors(connector: Connector, sensors: Sequence[str], handles: Sequence[str]) -> None:
    description = connector.description
    known = {*(sensor.name for sensor in description.sensors), *description.free_handles}
    if absent := [tag for tag in (*sensors, *handles) if tag not in known]:
        raise InputError(f"{description.name} has no {listing(absent)}. Give the case that the model was designed for.")


def compare_steps(connector: Connector, steps: Sequence[Step], noises: Mapping[str, float]) -> list[Response]:
    """`noises` has the sensors to judge, each with its standard deviation."""
    tags = list(noises)
    before, during, after = (
        np.array([[getattr(step, phase)[tag] for step in steps] for tag in tags]).reshape(len(tags), len(steps))
        for phase in ("before", "during", "after")
    )
    # The mean of before and after cancels a steady drift, and their difference shows how quiet the plant was.
    found = during - (before + after) / 2
    doubt = _NOISE_WIDTHS * np.array([noises[tag] for tag in tags])[:, None] + np.abs(after - before) / 2
    expected = _expected(connector, steps, tags)

    def misfit(read: int, place: int) -> Floats:
        """[step]: above one where the sensor `read` does not respond as one at `place` would."""
        gain_error = _GAIN_ERROR * np.maximum(np.abs(expected[place]), np.abs(found[read]))
        allowed = np.maximum(gain_error, _CROSS_ERROR * np.abs(expected[place]).max()) + doubt[read]
        return np.nan_to_num(np.abs(found[read] - expected[place]) / np.maximum(allowed, np.finfo(float).tiny))

    differing = [row for row in range(len(tags)) if misfit(row, row).max() > 1]
    partners: dict[int, list[str]] = {row: [] for row in differing}
    for first, second in combinations(differing, 2):
        if max(misfit(first, second).max(), misfit(second, first).max()) <= 1:
            partners[first].append(tags[second])
            partners[second].append(tags[first])
    responses = []
    for row, tag in enumerate(tags):
        tested = (np.minimum(np.abs(expected[row]), np.abs(found[row])) > doubt[row]).any()
        verdict: Verdict = "differs" if row in partners else "agrees" if tested else "not tested"
        column = int((misfit(row, row) if row in partners else np.abs(expected[row])).argmax())
        figures = float(expected[row, column]), float(found[row, column])
        responses.append(Response(tag, verdict, steps[column].handle, *figures, " or ".join(partners.get(row, []))))
    return responses


def _expected(connector: Connector, steps: Sequence[Step], tags: Sequence[str]) -> Floats:
    """[sensor, step], at the case's nominal disturbances and the positions that the plant had."""
    description = connector.description
    points = [phase for step in steps for phase in (step.before, step.during, step.after)]
    inputs = {}
    for name in description.free_handles:
        variable = description.variables[name]
        inputs[name] = np.clip([point[name] for point in points], variable.lower, variable.upper)
    for split in description.splits:
        scale = sum(description.variables[name].value or 0.0 for name in split) / sum(inputs[name] for name in split)
        inputs |= {name: inputs[name] * scale for name in split}
    batch = connector.evaluate(inputs)
    for error in batch.errors.values():
        raise InputError(f"{description.name}: the simulator fails at the plant's positions: {error}")
    variables = {sensor.name: sensor.variable for sensor in description.sensors}
    values = np.array([batch.values[variables[tag]] for tag in tags]).reshape(len(tags), len(steps), 3)
    return values[..., 1] - (values[..., 0] + values[..., 2]) / 2
