"""The flexibility index: how many times its stated range a network can take (Swaney and Grossmann 1985)."""

from dataclasses import dataclass, field

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.numerics.linear_programme import solve_linear
from hensoc.operability.operation import Conflict, Operation, Operator
from hensoc.operability.parametric import ParametricProgramme
from hensoc.operability.regions import parametric_form
from hensoc.operability.vertices import FEASIBLE, optimal_vertex
from hensoc.operability.window import Window

LARGEST_INDEX = 10.0
_LARGEST_WITH_SPLITS = 3.0  # farther out the nonlinear search gets slow, and tells nothing of use
_MOST_CORNERS = 2**18
_MOST_BASES = 1500
_MOST_ROUNDS = 12
_MOST_SUSPECTS = 8
_RESOLUTION = 1e-3


@dataclass(frozen=True)
class Flexibility:
    """The range can be scaled by `index` about its centre before some point of it has no feasible operation.

    `conflict` is what fails first, at the inputs `point`. It is None if nothing failed as far as the range
    was scaled. An index that is not `exact` comes from a search, and the true one may be lower.
    """

    index: float
    exact: bool
    conflict: Conflict | None = None
    point: dict[str, float] = field(default_factory=dict)

    @property
    def covers_range(self) -> bool:
        """Whether the stated range is feasible, as far as the search resolves."""
        return self.index >= 1 - _RESOLUTION


def flexibility(operator: Operator, window: Window, samples: int, seed: int) -> Flexibility | None:
    """None if nothing varies, or nothing is required. Every target counts, also one that no handle holds."""
    if not window.size or not (operator.description.targets or operator.description.limits):
        return None
    most = _physical_reach(operator, window)
    if stuck := _failures(operator, window, window.centre[None]):
        return Flexibility(0.0, operator.search is None, stuck[0][1], window.inputs_at(window.centre))
    form = parametric_form(operator, window, every_target=True)
    if not isinstance(form, str):
        directions = np.random.default_rng(seed).permutation(window.corners(_MOST_CORNERS, seed)) - window.centre
        index, direction, all_cleared = _least_reach(form[0], window.centre, directions, most)
        exact = all_cleared and len(directions) == window.corner_count
        if direction is None:
            return Flexibility(most, exact)
        # The programme also ends where inlets cross. The network may not, and then it takes a search.
        beyond = window.centre + (index + _RESOLUTION) * direction
        operation = operator.operation(window.inputs_at(beyond), every_target=True)
        if operation is None or operation.active is None or operation.allowance > form[1].allowance:
            conflict = _conflict_in(form[1], form[0], beyond)
            return Flexibility(index, exact, conflict, window.inputs_at(window.centre + index * direction))
    return _search(operator, window, samples, seed, most)


def _physical_reach(operator: Operator, window: Window) -> float:
    """The scale at which a flow, a size or an absolute temperature would come close to nothing."""
    variables = [operator.description.variables[name] for name in window.variables]
    centre = window.origin + window.spans @ window.centre
    if window.kind == "disturbances":
        moves = np.stack([-window.spans @ window.centre, window.spans @ (1 - window.centre)])
    else:
        moves = (window.corners(0, 0) - window.centre) @ window.spans.T
    lower, upper = np.array([(variable.lower, variable.upper) for variable in variables]).T
    room = np.where(moves < 0, lower, upper) - centre
    moving = np.abs(moves) > 1e-12
    reach = float((room[moving] / moves[moving]).min(initial=np.inf))
    return min(max(0.99 * reach, 1.0), _LARGEST_WITH_SPLITS if operator.search else LARGEST_INDEX)


def _least_reach(
    programme: ParametricProgramme, centre: Floats, directions: Floats, most: float
) -> tuple[float, Floats | None, bool]:
    """The least scale at which a direction leaves the feasible set, that direction, and whether all were tried.

    The set is convex, so corners decide. One basis clears all the corners that it serves, and they stay
    clear as the scale shrinks.
    """
    base, index, worst = programme.at(centre), most, None
    basis: tuple[int, ...] = ()
    for _ in range(_MOST_BASES):
        if not len(directions):
            break
        direction = directions[0]
        vertex = optimal_vertex(programme.at(centre + index * direction), basis)
        basis = vertex.basis
        if vertex.status == "infeasible":
            size = base.rows.shape[1]
            ray = solve_linear(
                np.append(np.zeros(size), -1.0),
                np.column_stack([base.rows, -programme.shifts @ direction]),
                -np.inf,
                base.limits + FEASIBLE,
                np.append(np.full(size, -np.inf), 0.0),
                np.append(np.full(size, np.inf), index),
            )
            index, worst = (float(ray.x[-1]) if ray else 0.0), direction
            # The same constraints fail soonest toward the corner that loads them most.
            load = ray.row_duals @ programme.shifts if ray else np.zeros_like(centre)
            directions = directions[1:]
            if len(directions):
                hardest = int((directions @ load).argmax())
                directions[[0, hardest]] = directions[[hardest, 0]]
            continue
        chosen = list(basis)
        weights = base.rows @ np.linalg.inv(base.rows[chosen])
        slack = base.limits - weights @ base.limits[chosen] + 10 * FEASIBLE
        loads = index * (weights @ programme.shifts[chosen] - programme.shifts)
        at_risk = np.abs(loads).sum(axis=1) > slack
        directions = directions[1:][(directions[1:] @ loads[at_risk].T > slack[at_risk]).any(axis=1)]
    return index, worst, not len(directions)


def _conflict_in(centre: Operation, programme: ParametricProgramme, point: Floats) -> Conflict:
    return Conflict.of(centre.network, optimal_vertex(programme.at(point), centre.vertex.basis))


def _failures(operator: Operator, window: Window, points: Floats) -> list[tuple[int, Conflict]]:
    indices = list(range(len(points)))
    if operator.search:
        # What is feasible with the splits held needs no search.
        indices = [index for index, _ in _failures(operator.holding_splits, window, points)]
    found = operator.operations(window.inputs(points[indices]), every_target=True) if indices else []
    operations = zip(indices, found, strict=True)
    return [
        (index, Conflict.of(operation.network, operation.vertex) if operation else Conflict())
        for index, operation in operations
        if operation is None or operation.active is None
    ]


def _search(operator: Operator, window: Window, samples: int, seed: int, most: float) -> Flexibility:
    """Narrow down along the directions that fail, until none fails at the scale reached.

    With varying flows the worst point need not be a corner (Saboo and Morari 1984), so inner points are tried too.
    """
    count = max(samples // 4, 16)
    probes = np.vstack([window.corners(count, seed), window.samples(count // 2, seed)]) - window.centre

    def failing(directions: Floats, scale: float) -> Floats:
        return directions[[index for index, _ in _failures(operator, window, window.centre + scale * directions)]]

    # Most networks fail near their stated range, and far beyond it a point says little.
    for high in [scale for scale in (1.0, 2.0, 4.0) if scale < most] + [most]:
        if len(suspects := failing(probes, high)):
            break
    best = Flexibility(most, exact=False)
    for _ in range(_MOST_ROUNDS // (6 if operator.search else 1)):
        if not len(suspects):
            break
        best, worst = _narrow(operator, window, suspects[: _MOST_SUSPECTS // (2 if operator.search else 1)], high) or (
            best,
            None,
        )
        if worst is None or not (high := best.index):
            break
        if len(suspects := failing(_neighbours(window, worst), high)):
            # Moves that each make it worse mostly do so together.
            together = np.clip(worst + (suspects - worst).sum(axis=0), -window.centre, 1 - window.centre)
            suspects = np.vstack([together, suspects])
        else:
            suspects = failing(probes, high)
    return best


def _narrow(operator: Operator, window: Window, suspects: Floats, high: float) -> tuple[Flexibility, Floats] | None:
    """The scale, up to `high`, at which the first of these directions fails, and that direction."""
    # A nonlinear search takes hardly longer for a batch than for one point.
    parts, resolution = (12, 0.01) if operator.search else (2, _RESOLUTION / 2)
    low, found, scales = 0.0, None, np.array([1.0, high] if high > 1 else [high / 2, high])
    while high - low > resolution * max(1.0, low) or found is None:
        points = (window.centre + scales[:, None, None] * suspects).reshape(-1, window.size)
        failures = _failures(operator, window, points)
        step = failures[0][0] // len(suspects) if failures else len(scales)
        low = scales[step - 1] if step else low
        if failures:
            high, found = scales[step], (failures[0][1], window.inputs_at(points[failures[0][0]]))
            suspects = suspects[[index % len(suspects) for index, _ in failures if index // len(suspects) == step]]
        elif found is None:
            return None
        scales = np.linspace(low, high, parts + 1)[1:-1]
    return Flexibility(float(low), False, *found), suspects[0]


def _neighbours(window: Window, direction: Floats) -> Floats:
    """The direction with one disturbance at a time moved to either end of its range."""
    if window.kind == "periods":
        return np.empty((0, window.size))
    single = np.eye(window.size, dtype=bool)
    return np.unique(np.vstack([np.where(single, end - window.centre, direction) for end in (0.0, 1.0)]), axis=0)
