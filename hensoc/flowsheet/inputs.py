"""Checking and completing a batch of inputs, for any simulator."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from hensoc.case.quantities import FRACTION_SUM_TOLERANCE
from hensoc.errors import InputError
from hensoc.flowsheet.variables import Variable, unknown_variable
from hensoc.numerics.arrays import Floats, flagged

_ROUNDING = 1e-9


def complete_inputs(
    inputs: Mapping[str, ArrayLike], variables: Mapping[str, Variable], splits: Iterable[Sequence[str]] = ()
) -> tuple[dict[str, Floats], dict[int, str]]:
    """Every input as an array of one length, and the reason why each impossible point is so.

    `splits` are groups whose sum is fixed: members that are not given share what is left, handles before parameters.
    """
    for name in inputs:
        if name not in variables:
            raise InputError(unknown_variable(name, variables))
        if variables[name].role == "output":
            raise InputError(f"{name} is computed, so it cannot be set. Set what it depends on.")
    given, size = as_columns(inputs)
    values: dict[str, Floats] = {}
    errors: dict[int, str] = {}
    for name, variable in variables.items():
        if name in given:
            values[name] = _within_bounds(given[name], variable, errors)
        elif variable.role != "output" and variable.value is not None:
            values[name] = np.full(size, variable.value, dtype=float)
    for group in splits:
        if not given.keys().isdisjoint(group):
            _close_split(group, given.keys(), variables, values, errors)
    return values, errors


def as_columns(inputs: Mapping[str, ArrayLike]) -> tuple[dict[str, Floats], int]:
    """Numbers and arrays as arrays of one length, and that length."""
    given = {name: np.atleast_1d(np.asarray(value, float)) for name, value in inputs.items()}
    shapes = {array.shape for array in given.values()} - {(1,)} or {(1,)}
    if len(shapes) > 1 or len(shape := shapes.pop()) > 1:
        raise InputError("inputs must be numbers, or flat arrays of one length.")
    return {name: x if x.shape == shape else np.broadcast_to(x, shape) for name, x in given.items()}, shape[0]


def _within_bounds(array: Floats, variable: Variable, errors: dict[int, str]) -> Floats:
    if variable.lower < array.min(initial=np.inf) and array.max(initial=-np.inf) < variable.upper:
        return array.copy()
    inside = np.isfinite(array) & (array >= variable.lower - _ROUNDING) & (array <= variable.upper + _ROUNDING)
    for point in flagged(~inside):
        value = array[point]
        fault = (
            "not a finite number"
            if not np.isfinite(value)
            else f"below its least value, {variable.lower:g}"
            if value < variable.lower
            else f"above its greatest value, {variable.upper:g}"
        )
        errors.setdefault(point, f"{variable.name} is {f'{value:g} {variable.unit}'.strip()}, which is {fault}.")
    return np.where(inside, np.clip(array, variable.lower, variable.upper), array)


def _close_split(
    group: Sequence[str],
    given: Iterable[str],
    variables: Mapping[str, Variable],
    values: dict[str, Floats],
    errors: dict[int, str],
) -> None:
    total = sum(variables[name].value or 0.0 for name in group)
    unset = [name for name in group if name not in given]
    moved = [name for name in unset if variables[name].role == "handle"]
    if not moved and all(variables[name].role != "handle" for name in group):
        moved = unset
    with np.errstate(invalid="ignore"):
        rest = np.maximum(total - np.sum([values[name] for name in group if name not in moved], axis=0), 0.0)
        weights = np.array([variables[name].value or 0.0 for name in moved]) + 1e-300
        values |= {name: rest * share for name, share in zip(moved, weights / weights.sum(), strict=True)}
        found = np.sum([values[name] for name in group], axis=0)
        wrong = ~(np.abs(found - total) <= FRACTION_SUM_TOLERANCE * total)
    for point in flagged(wrong):
        errors.setdefault(point, f"{', '.join(group)} add up to {found[point]:g}, not {total:g}.")
    # Rounding is left alone, so that a caller gets back exactly what it gave.
    rescale = ~wrong & (np.abs(found - total) > 1e-14)
    if rescale.any():
        values |= {name: values[name] * total / np.where(rescale, found, total) for name in group}
