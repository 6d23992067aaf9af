"""The regions of the disturbance range in which the same constraints are active at the optimum, and a map of them."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from hensoc import units
from hensoc.errors import InputError, suggest
from hensoc.numerics.arrays import Floats
from hensoc.operability.operation import Operation, Operator, active_set
from hensoc.operability.parametric import CriticalRegion, ParametricProgramme, Polytope, explore
from hensoc.operability.split_range import ActiveSet
from hensoc.operability.window import Window

MOST_EXACT_REGIONS = 3000
_MOST_EXACT_AXES = 40
_EXACT_SHARE_SAMPLES = 2**14


@dataclass(frozen=True)
class Region:
    """`share` is its part of the range, counted on even samples, and `example` has the inputs at a point inside it."""

    active: ActiveSet
    share: float
    example: dict[str, float]


@dataclass(frozen=True)
class RegionMap:
    """A plane through the window along one or two of its axes, in the window's coordinates.

    Each patch is a polygon with the index of its region. What no patch covers is infeasible.
    """

    axes: tuple[int, ...]
    patches: tuple[tuple[int, Floats], ...]


@dataclass(frozen=True)
class Regions:
    """The regions, largest first. `why_sampled` is empty when they are exact."""

    regions: tuple[Region, ...]
    infeasible_share: float
    map: RegionMap | None
    why_sampled: str = ""
    samples: int = 0

    @property
    def exact(self) -> bool:
        return not self.why_sampled


def parametric_form(
    operator: Operator, window: Window, every_target: bool = False
) -> tuple[ParametricProgramme, Operation] | str:
    """The programme over the whole window with the operation at its centre, or why there is no such programme."""
    if operator.search and operator.description.splits:
        return "the split fractions are optimised at each point"
    if not operator.is_linear:
        varying = not all(medium.constant for medium in operator.simulator.media.values())
        return "specific heats vary" if varying else "a utility's outlet follows its stream"
    moving = [name for name, spans in zip(window.variables, window.spans, strict=True) if spans.any()]
    variables = operator.description.variables
    others = [name for name in moving if variables[name].unit not in (units.TEMPERATURE, units.DIFFERENCE)]
    if others:
        return f"{others[0]} varies, which is not a temperature"
    if window.size > _MOST_EXACT_AXES:
        return f"more than {_MOST_EXACT_AXES} things vary"
    centre = operator.operation(window.inputs_at(window.centre), every_target)
    released, limits = frozenset() if every_target else operator.released, []
    for model in operator.linearise(window.inputs(np.vstack([np.zeros(window.size), np.eye(window.size)]))):
        if centre is None or isinstance(model, str):
            return "part of the range cannot be simulated"
        limits.append(model.network(released, centre.crossed).programme(centre.allowance).limits)
    assert centre is not None
    base = replace(centre.network.programme(), limits=limits[0])
    return ParametricProgramme(base, (np.array(limits[1:]) - limits[0]).T, window.polytope), centre


def find_regions(
    operator: Operator, window: Window, samples: int, seed: int, map_axes: tuple[str, ...] = ()
) -> Regions:
    """Exact regions where only temperatures vary; otherwise those met at `samples` even points and on the map."""
    if len(set(map_axes)) > 2:
        raise InputError("--map: a map has at most two axes.")
    for name in map_axes:
        if name not in window.axes:
            raise InputError(f"--map: '{name}' is not among what varies. {suggest(name, window.axes)}")
    axes = tuple(window.axes.index(name) for name in dict.fromkeys(map_axes))
    if not window.size:
        operation = operator.operation(window.inputs_at(window.centre))
        if operation is None or operation.active is None:
            return Regions((), 1.0, None)
        return Regions((Region(operation.active, 1.0, window.inputs_at(window.centre)),), 0.0, None)
    form = parametric_form(operator, window)
    found = form if isinstance(form, str) else _exact(operator, window, *form, seed, axes)
    return _sampled(operator, window, samples, seed, axes, found) if isinstance(found, str) else found


def _exact(
    operator: Operator,
    window: Window,
    programme: ParametricProgramme,
    centre: Operation,
    seed: int,
    axes: tuple[int, ...],
) -> Regions | str:
    points = window.samples(_EXACT_SHARE_SAMPLES, seed)
    pieces: list[tuple[ActiveSet, CriticalRegion]] = []
    doubtful: dict[tuple[int, ...], Floats] = {(): points[0]}
    for point, vertex, piece in explore(programme, np.vstack([window.centre, points[:512]])):
        if piece is not None:
            pieces.append((active := active_set(centre.network, piece.tight), piece))
            if len(dict(active)) < len(active):
                doubtful[piece.basis] = piece.centre
        elif vertex.conflict:
            doubtful[vertex.conflict] = point
        if len(pieces) > MOST_EXACT_REGIONS:
            return f"there are more than {MOST_EXACT_REGIONS:,} of them"
    # The programme also ends where a unit's inlet temperatures cross, but the network may go on. Look a little beyond.
    inside = np.mean([piece.centre for _, piece in pieces] or [window.centre], axis=0)
    beyond = inside + 1.01 * (np.array(list(doubtful.values())) - inside)
    if operator.reversible:
        beyond = np.vstack([beyond, points[:128]])
    for operation in operator.operations(window.inputs(beyond)):
        if operation is not None and operation.crossed != centre.crossed:
            return f"the heat flow in {min(operation.crossed ^ centre.crossed)} reverses within the range"

    found: list[ActiveSet | None] = [None] * len(points)
    remaining = np.arange(len(points))
    for active, piece in pieces:
        within = piece.polytope.contains(points[remaining])
        for index in remaining[within]:
            found[index] = active
        remaining = remaining[~within]
    regions = _tally(window, found, {active: piece.centre for active, piece in pieces})
    axes = axes or _telling_axes(points, found)
    number = {region.active: index for index, region in enumerate(regions)}
    whole = outline(window, axes)
    patches = [(number[active], _clip(whole, piece.polytope, window, axes)) for active, piece in pieces]
    drawn = RegionMap(axes, tuple(patch for patch in patches if area(patch[1]) > 1e-9))
    return Regions(regions, len(remaining) / len(points), drawn)


def _sampled(operator: Operator, window: Window, samples: int, seed: int, axes: tuple[int, ...], why: str) -> Regions:
    def actives(points: Floats) -> list[ActiveSet | None]:
        return [operation.active if operation else None for operation in operator.operations(window.inputs(points))]

    # Small regions lie at the extremes, so the corners are tried too. They do not count toward the shares.
    points = np.vstack([window.samples(samples, seed), window.corners(max(samples // 8, 16), seed)])
    found = actives(points)
    axes = axes or _telling_axes(points[:samples], found[:samples])
    cells = [outline(window, axes)] if len(set(found)) == 1 else _cells(window, axes, samples)
    middles = np.array([_embed(cell.mean(axis=0), window, axes) for cell in cells])
    on_map = actives(middles)
    seen = zip([*found, *on_map], [*points, *middles], strict=True)
    examples = {active: point for active, point in reversed(list(seen)) if active is not None}
    # A corner can lie right on a border, where the constraints of both sides are active. That is no region.
    sampled = set(found[:samples])
    borders = {one for one in examples if one not in sampled and any(other < one for other in examples)}
    regions = _tally(window, found[:samples], {one: point for one, point in examples.items() if one not in borders})
    number = {region.active: index for index, region in enumerate(regions)}
    number |= {one: next(number[other] for other in number if other < one) for one in borders}
    patches = tuple((number[active], cell) for active, cell in zip(on_map, cells, strict=True) if active is not None)
    return Regions(regions, found[:samples].count(None) / samples, RegionMap(axes, patches), why, samples)


def _tally(window: Window, found: list[ActiveSet | None], examples: dict[ActiveSet, Floats]) -> tuple[Region, ...]:
    counts = Counter(found)
    order = sorted(examples, key=lambda active: (-counts[active], sorted(active)))
    return tuple(Region(active, counts[active] / len(found), window.inputs_at(examples[active])) for active in order)


def _telling_axes(points: Floats, found: list[ActiveSet | None]) -> tuple[int, ...]:
    """The two axes along which constraints turn active, or operation infeasible, most clearly."""
    names = sorted(frozenset().union(*(active for active in set(found) if active is not None)))
    rows = {active: [active is None, *(name in (active or ()) for name in names)] for active in set(found)}
    marks = np.array([rows[active] for active in found], dtype=float)
    strength = (((points - points.mean(axis=0)).T @ (marks - marks.mean(axis=0))) ** 2).sum(axis=1)
    return tuple(sorted(np.argsort(-strength, kind="stable")[:2].tolist()))


def outline(window: Window, axes: tuple[int, ...]) -> Floats:
    """Three periods span a triangle. One axis is drawn as a strip."""
    if window.kind == "periods" and len(axes) == 2:
        return np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    return np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])


def _embed(place: Floats, window: Window, axes: tuple[int, ...]) -> Floats:
    """A place on the map as a point of the window: other disturbances are nominal, and other periods absent."""
    point = window.centre.copy() if window.kind == "disturbances" else np.zeros(window.size)
    point[list(axes)] = place[: len(axes)]
    return point


def _cells(window: Window, axes: tuple[int, ...], samples: int) -> list[Floats]:
    across = max(round(samples**0.5), 4) if len(axes) == 2 else min(samples, 200)
    up = across if len(axes) == 2 else 1
    square = np.array([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0], [0.0, 1.0]])
    cells = [(square + np.array([x, y])) / [across, up] for x in range(across) for y in range(up)]
    return [part for cell in cells if area(part := _clip(cell, window.polytope, window, axes)) > 1e-9]


def _clip(polygon: Floats, polytope: Polytope, window: Window, axes: tuple[int, ...]) -> Floats:
    """The part of a convex polygon on the map that lies in a polytope."""
    heights = np.array([_embed(corner, window, axes) for corner in polygon]) @ polytope.rows.T - polytope.limits
    if (heights.min(axis=0) > 1e-12).any():
        return np.empty((0, 2))
    corners = np.column_stack([polygon, heights[:, heights.max(axis=0) > 1e-12]])
    for column in range(2, corners.shape[1]):
        kept = []
        for here, following in zip(corners, np.roll(corners, -1, axis=0), strict=True):
            if here[column] <= 0:
                kept.append(here)
            if here[column] * following[column] < 0:
                kept.append(here + (following - here) * here[column] / (here[column] - following[column]))
        corners = np.array(kept).reshape(-1, corners.shape[1])
    return corners[:, :2]


def area(polygon: Floats) -> float:
    x, y = polygon.T
    return float(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) / 2)
