"""A base for simulators that solve one operating point at a time."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hensoc.connectors.base import Batch, Connector, Description
from hensoc.errors import InputError
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.numerics.arrays import Floats

Point = Mapping[str, float]


@dataclass(frozen=True)
class Outcome:
    """What became of one point: its values, or else the reason why it has none."""

    values: Point
    failure: str = ""


class SolveError(Exception):
    """The simulator has no trustworthy result for this point."""


class PointConnector(Connector):
    """Set `description` and write `solve`. Inputs are completed and checked, and failures stay with their point."""

    @abstractmethod
    def solve(self, point: dict[str, float]) -> Mapping[str, float]:
        """The outputs for a complete set of inputs that are within their bounds. Raise to fail the point."""

    def fixed_sums(self) -> Sequence[Sequence[str]]:
        """The groups of inputs whose sum is fixed."""
        return self.description.splits

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        values, errors = complete_inputs(inputs, self.description.variables, self.fixed_sums())
        outcomes = []
        for index, point in enumerate(points_of(values)):
            try:
                outcome = Outcome({}, errors[index]) if index in errors else Outcome(point | dict(self.solve(point)))
            except Exception as error:  # a plug-in may raise anything
                outcome = Outcome({}, explain(error))
            outcomes.append(outcome)
        return assemble(self.description, values, outcomes)


def explain(error: BaseException) -> str:
    """An exception as one short line."""
    text = str(error) if isinstance(error, SolveError | InputError) else f"{type(error).__name__}: {error}"
    return " ".join(text.split())[:1000] or "the simulator gave no reason."


def points_of(columns: Mapping[str, Floats], size: int = 1) -> list[dict[str, float]]:
    """Columns as rows. Without any column there are `size` empty ones."""
    rows = zip(*(column.tolist() for column in columns.values()), strict=True) if columns else [()] * size
    return [dict(zip(columns, row, strict=True)) for row in rows]


def outcomes_of(batch: Batch) -> list[Outcome]:
    return [
        Outcome({}, batch.errors[index] or "the simulator gave no reason.") if index in batch.errors else Outcome(point)
        for index, point in enumerate(points_of(batch.values))
    ]


def assemble(description: Description, inputs: Mapping[str, Floats], outcomes: Sequence[Outcome]) -> Batch:
    """Outcomes as a batch. A point with a value that is missing or not finite has failed."""
    names = list(description.variables)
    table = np.full((len(names), len(outcomes)), np.nan)
    errors = {}
    for index, outcome in enumerate(outcomes):
        failure = outcome.failure or unusable(outcome.values, names)
        if failure:
            errors[index] = failure
            table[:, index] = [inputs[name][index] if name in inputs else np.nan for name in names]
        else:
            table[:, index] = [outcome.values[name] for name in names]
    return Batch(dict(zip(names, table, strict=True)), errors)


def unusable(values: Point, names: Sequence[str]) -> str:
    """Why these values are no result, or nothing when they are one."""
    for name in names:
        try:
            if math.isfinite(values[name]):
                continue
        except (KeyError, TypeError):
            return f"the simulator returned no number for {name}."
        return f"the simulator returned {values[name]} for {name}."
    return ""
