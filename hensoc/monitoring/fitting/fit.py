"""Controlled variables from a plant's history alone."""

import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hensoc.case.schema import Case
from hensoc.connectors.base import Limit
from hensoc.errors import InputError, listing
from hensoc.monitoring.cleaning import SETTLING, clean, transients
from hensoc.monitoring.fitting.columns import Prepared, prepare
from hensoc.monitoring.fitting.drift import weighted
from hensoc.monitoring.fitting.gradient import Estimate, Record, estimate, explained_drift, girei, midway
from hensoc.monitoring.fitting.moves import step_test, why_unknowable
from hensoc.monitoring.fitting.plant import Plant, load_plant
from hensoc.monitoring.history import History, Tag, read_history
from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.design.assembly import consistency_of
from hensoc.soc.design.problem import difference_unit
from hensoc.soc.law.control_law import Constraint, Law
from hensoc.soc.law.handles import Handles
from hensoc.soc.law.model import Model, Objective, TrainedSensor
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.safeguards import Safeguards
from hensoc.tables.options import TableOptions
from hensoc.tables.readings import Paths

Method = Literal["steps", "girei-linear", "girei-quadratic"]

_LATER = 0.25  # of the moves
_LEAST_EVIDENCE = 7.0  # a likelihood ratio of about 1000
_DAMPING = 0.5  # the loop then stays stable with a curvature that is four times the fitted one
_USEFUL_SLOPE = 0.5  # a law whose predictions come true by less than half loses more than it gains
_LEAST_HOLD, _SETTLING_TIMES = 4.0, 3  # rows, and settling times, for which a test holds each step
_FEWEST_EARLIER_MOVES = 3
_CALM_ROWS = 0.25  # with a smaller share, all rows show the range of the readings
_BEYOND_TRIED = 0.15  # of the range that a handle has been through
_MARGIN = 2.0  # standard deviations of a limit's sensor


@dataclass(frozen=True, eq=False)
class LaterCheck:
    """A fit to the earlier moves, tried on the later ones."""

    first: str
    slope: float
    """Of the real changes in cost against the predicted ones: 1 for a right gradient, 0 for a useless one."""
    error: float
    predicted: Floats
    observed: Floats
    """[move]: the change in the objective. The observed one holds drift and noise too."""

    @property
    def confirmed(self) -> bool:
        return self.slope > 2 * self.error and self.slope > _USEFUL_SLOPE


@dataclass(frozen=True, eq=False)
class Fit:
    model: Model
    history: History
    prepared: Prepared
    later: LaterCheck
    moves: int
    wanted: Floats
    """[row, CV]: where the law would have sent each independent handle."""
    estimated_gain: float
    """The law's own estimate of the mean gain over the operation in the history."""


def fit(
    case: Case | str | os.PathLike[str],
    data: Paths,
    *,
    method: Method = "steps",
    table: TableOptions | None = None,
    exclude: Collection[str] = (),
    settling: str | None = None,
) -> Fit:
    """Fit a control law to the history in `data`. An InputError says why the history cannot show the gradient."""
    plant = load_plant(case)
    history = read_history(data, plant.tags, table, exclude)
    # Upsets do no harm here, and every row near a move counts, so only the plant's own response is waited for.
    clean(history, settling="0")
    calm = ~transients(history, SETTLING)
    prepared = prepare(plant, history, settling)
    record = prepared.record
    _check_limits(plant, prepared, history)

    def refusal(cause: str) -> InputError:
        proposal = step_test(
            plant.handles, np.median(record.positions, axis=0), len(prepared.sensors), _hold(history, prepared)
        )
        message = f"{history.source}: the gradient cannot be known from this history: {cause}. {proposal}"
        return InputError("\n  ".join([message, *history.warnings]))

    known = [index for index, tag in enumerate(prepared.sensors) if tag.variable in plant.upstream]
    names = [tag.name for tag in (*(prepared.sensors[index] for index in known), *prepared.recorded)]
    if cause := why_unknowable(record, plant.handles, np.hstack([record.readings[:, known], record.upstream]), names):
        raise refusal(cause)
    careful = estimate(record, known)
    found = _by_method(record, method, careful)
    if found.evidence < _LEAST_EVIDENCE:
        raise refusal(f"the effect of the moves on {plant.objective} is lost in drift and noise")
    later = _check_later(plant, prepared, history, method, known)
    if not (later.slope > 0 and later.slope + 2 * later.error > _USEFUL_SLOPE):
        raise refusal(
            f"a fit to the earlier moves fails on those from {later.first} on (slope {later.slope:.2f} ± "
            f"{later.error:.2f}, where 1 is right)"
        )
    if np.linalg.eigvalsh(found.curvature).min() <= 0:
        raise refusal("the fitted gradient does not rise with the handles, so a loop on it would run away")
    if method != "steps" and _worse_than_constant(record, found, careful):
        raise InputError(
            f"{history.source}: {method} would do worse here than a constant position. It needs small moves, and "
            "disturbances that stand still during each. Leave --method out."
        )
    model = _model(plant, prepared, found, method, later, calm[prepared.rows])
    move = model.law.step(record.inputs, model.law.handles.project(prepared.positions))
    moves = int(record.moved.sum())
    return Fit(model, history, prepared, later, moves, record.positions - move.cvs, float(np.nanmean(move.loss)))


def _hold(history: History, prepared: Prepared) -> str:
    rows = max(_LEAST_HOLD, _SETTLING_TIMES * prepared.settling)
    if history.spacing is None:
        return f"{rows:.0f} rows"
    return f"{max(1.0, np.ceil(rows * (history.spacing / np.timedelta64(1, 'h')))):g} h"


def _worse_than_constant(record: Record, found: Estimate, careful: Estimate) -> bool:
    """Whether a gradient's zeros are further from the careful estimate's than one constant position is."""
    own, best = (record.positions - x.gradient(record.inputs) @ np.linalg.inv(x.curvature) for x in (found, careful))
    loss, constant = (((off @ careful.curvature) * off).sum() for off in (own - best, best - best.mean(axis=0)))
    return bool(loss > constant)


def _by_method(record: Record, method: Method, found: Estimate) -> Estimate:
    if method == "steps":
        return found
    gradient = girei(record, 1 if method == "girei-linear" else 2)
    slope = gradient.linear / gradient.scale @ np.vstack([found.responses, np.eye(len(found.curvature))])
    return replace(found, gradient=gradient, curvature=(slope + slope.T) / 2)


def _check_later(plant: Plant, prepared: Prepared, history: History, method: Method, upstream: list[int]) -> LaterCheck:
    record = prepared.record
    moved = np.flatnonzero(record.moved)
    first_late = int(len(moved) * (1 - _LATER))
    cut = (moved[first_late - 1] + 1 + moved[first_late]) // 2
    earlier, later = record.part(0, cut + 1), record.part(cut, len(record.cost))
    if (earlier.moves != 0).sum(axis=0).min() < _FEWEST_EARLIER_MOVES:
        raise InputError(
            f"{history.source}: a handle moved only at the end of the history, which is kept for the check. "
            "Step the handles in turn, so that each moves both early and late."
        )
    found = _by_method(earlier, method, estimate(earlier, upstream))
    predicted = (midway(found.gradient(later.inputs)) * later.moves).sum(axis=1)
    change, terms = weighted(
        later.times,
        np.diff(later.cost),
        np.column_stack([predicted, explained_drift(later, found.unmoved)]),
        later.moved,
    )
    inverse = np.linalg.pinv(terms, rcond=1e-9)
    coefficients, at = inverse @ change, later.moved
    scatter = max(1.0, float(np.sqrt(np.mean((change - terms @ coefficients)[at] ** 2))))
    sign = -1.0 if plant.maximize else 1.0
    error = scatter * float(np.linalg.norm(inverse[0]))
    return LaterCheck(
        history.when(prepared.rows[cut]),
        float(coefficients[0]),
        error,
        sign * predicted[at],
        sign * np.diff(later.cost)[at],
    )


def _check_limits(plant: Plant, prepared: Prepared, history: History) -> None:
    read = {tag.variable for tag in prepared.sensors}
    if unread := [limit.variable for limit in plant.limits if limit.variable not in read]:
        raise InputError(
            f"{history.source}: without a model a limit must be measured, and there is no column for {listing(unread)}."
        )
    if unread := list(dict.fromkeys(limit.variable for limit in plant.holders if limit.variable not in read)):
        raise InputError(
            f"{history.source}: the law must see whether a target's holder saturates, and there is no column "
            f"for {listing(unread)}."
        )


def _with_constraints(law: Law, limits: list[Limit], prepared: Prepared, found: Estimate) -> Law:
    """Each limit as its sensor reads it, with that sensor's response as its gradient; and the handles' tried range."""
    handles, sensors = law.handles, prepared.sensors
    variables, count = [tag.variable for tag in sensors], len(law.sensors)
    rows: list[tuple[Constraint, float, Floats, Floats]] = []
    for limit in limits:
        tag = sensors[at := variables.index(limit.variable)]
        constraint = Constraint(
            limit.variable, limit.side, limit.bound, difference_unit(tag.unit), _MARGIN * tag.noise, True
        )
        rows.append((constraint, 0.0, np.eye(count)[at], found.responses[at]))
    # The gradient is a guess where the handles have never been, and a wrong guess can feed itself.
    for index, (handle, basis) in enumerate(zip(handles.each, handles.basis, strict=True)):
        low, high = prepared.positions[:, index].min(), prepared.positions[:, index].max()
        offset, beyond = handle.start - basis @ handles.start[handles.independent], _BEYOND_TRIED * (high - low)
        for side, bound in zip(("min", "max"), (float(low - beyond), float(high + beyond)), strict=True):
            if handles.lower[index] < bound < handles.upper[index] and not _mirrors(handles, index):
                constraint = Constraint(handle.name, "min" if side == "min" else "max", bound, handle.unit, 0.0, True)
                rows.append((constraint, offset, np.r_[np.zeros(len(sensors)), basis], basis))
    if not rows:
        return law

    def linear(constant: Floats, slopes: Floats | float = 0.0) -> Polynomial:
        return Polynomial(np.zeros(count), np.ones(count), constant, np.zeros((len(constant), count)) + slopes)

    constraints, offsets, readers, responses = zip(*rows, strict=True)
    signs = np.array([[1.0 if constraint.side == "max" else -1.0] for constraint in constraints])
    return replace(
        law,
        constraints=constraints,
        excess=linear(signs[:, 0] * (np.array(offsets) - [x.bound for x in constraints]), signs * np.array(readers)),
        weights=linear(np.ones(len(rows))),
        slopes=linear((signs * np.array(responses)).ravel()),
    )


def _mirrors(handles: Handles, index: int) -> bool:
    """Whether this is the second of two branches, whose range follows from the first's."""
    return any(group[1:] == [index] for group in handles.groups)


def _model(plant: Plant, prepared: Prepared, found: Estimate, method: Method, later: LaterCheck, calm: Flags) -> Model:
    record, handles = prepared.record, plant.handles
    start = handles.project(np.median(prepared.positions, axis=0)[None])[0]
    handles = replace(
        handles, each=tuple(replace(x, start=float(at)) for x, at in zip(handles.each, start, strict=True))
    )
    own = [handles.each[index] for index in handles.independent]
    tags = [*prepared.sensors, *(Tag(handle.name, handle.name, handle.unit) for handle in own)]
    law = Law(tuple(tag.name for tag in tags), handles, found.gradient, found.curvature, _DAMPING)
    variables = [tag.variable for tag in prepared.sensors]
    limits = [*plant.limits, *plant.holders]
    notes = [
        f"Fitted to a plant history without a model, so its true loss is not known. On the moves from {later.first} "
        f"on, a fit to the earlier ones had a slope of {later.slope:.2f} ± {later.error:.2f}, where 1 is right."
    ]
    if not later.confirmed:
        notes.append("The later moves do not confirm the gradient. Use it as advice only, until a step test has.")
    if beyond := [x.variable for x in plant.limits if found.unmoved[variables.index(x.variable)]]:
        notes.append(f"No handle was seen to move {listing(beyond)}, so the law cannot keep that limit.")
    law = _with_constraints(law, [x for x in limits if not found.unmoved[variables.index(x.variable)]], prepared, found)
    if plant.holders:
        notes.append("A holder is kept off its bounds by its position alone, so the law leaves a saturation slowly.")
    calm = calm if calm.mean() > _CALM_ROWS else np.ones_like(calm)
    inputs = record.inputs[calm]
    return Model(
        name=plant.name,
        method=method,
        objective=Objective(plant.objective, difference_unit(plant.unit), plant.maximize),
        sensors=tuple(
            TrainedSensor(
                tag.name,
                tag.variable,
                tag.unit,
                tag.noise,
                float(column.min()),
                float(column.max()),
                plant_unit=tag.plant_unit,
                density=tag.density,
            )
            for tag, column in zip(tags, inputs.T, strict=True)
        ),
        validation=None,
        disturbances={},
        notes=tuple(notes),
        case_hash=plant.digest,
        case=None,
        law=law,
        consistency=consistency_of(np.hstack([inputs, prepared.positions[calm]])),
        safeguards=Safeguards(),
        present_positions=dict(zip(law.handles.names, prepared.positions.mean(axis=0).tolist(), strict=True)),
    )
