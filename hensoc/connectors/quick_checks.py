"""The two checks without which a campaign's result could be wrong and look right. They take a few solves."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.connectors.pointwise import Point, outcomes_of, points_of
from hensoc.connectors.trial_points import bounds_of, moves_of, repeatability, size_of, trial_points
from hensoc.errors import InputError, listing

_TRIES = 4  # points, of which two must solve
_ROUNDING = 1e-12
_ABOVE_SCATTER = 3  # an effect counts when it is this many times what a mere repeat changes


def check_simulator(connector: Connector, progress: Callable[[str], None] = lambda text: None) -> None:
    """Refuse an external simulator whose results depend on the point before, or that ignores a handle.

    Points that fail decide nothing: the campaign reports those.
    """
    if not connector.description.simulator_hash:
        return
    progress("Checking that the simulator repeats its results, and that each handle has an effect")
    trial = QuickTrial(connector)
    if fault := trial.order_fault() or trial.handle_fault():
        raise InputError(f"{connector.description.name}: {fault} `hensoc doctor` runs all the checks on a case.")


class QuickTrial:
    """Making one solves a point, then another, and then the first again."""

    def __init__(self, connector: Connector) -> None:
        self._connector, self._about = connector, connector.description
        self._outputs = [name for name, variable in self._about.variables.items() if variable.role == "output"]
        self._outputs += [target.holder for target in self._about.targets if target.holder]
        self._point: Point = {}
        self._first: Point = {}
        self._scatter: dict[str, float] = {}
        for point in points_of(trial_points(self._about, _TRIES)):
            (values,) = self._solve([point])
            if values and self._first:
                (again,) = self._solve([self._next_to(self._point)])
                self._scatter = self._changes(again) if again else {}
                break
            if values:
                self._point, self._first = point, values

    def _solve(self, points: Sequence[Point]) -> list[Point]:
        batch = self._connector.evaluate({name: np.array([point[name] for point in points]) for name in points[0]})
        return [outcome.values for outcome in outcomes_of(batch)]

    def _next_to(self, point: Point) -> Point:
        """The same point but for its last binary digit, so that no journal answers in the simulator's place."""
        return {
            name: math.nextafter(value, math.inf if value < self._about.variables[name].upper else -math.inf)
            for name, value in point.items()
        }

    def _changes(self, values: Mapping[str, float]) -> dict[str, float]:
        """How far each result is from the first point's, as a share of its size."""
        return {
            name: abs(values[name] - self._first[name]) / size_of(self._about, name, np.array(self._first[name]))
            for name in self._outputs
        }

    def order_fault(self) -> str:
        worst = max(self._scatter, key=self._scatter.__getitem__, default=None)
        if worst is None or self._scatter[worst] <= repeatability(self._about):
            return ""
        return (
            f"the simulator's results depend on the point before: solved twice at one point, {worst} differs by "
            f"{100 * self._scatter[worst]:.2g} %. Tighten the simulator's tolerances, or start each solve afresh. "
            f"If that error is acceptable, state it under [simulator] as precision = {self._scatter[worst]:.1g}."
        )

    def handle_fault(self) -> str:
        bounds = {name: bounds_of(self._about, name) for name in self._about.free_handles}
        movable = [name for name, (low, high) in bounds.items() if low < high]
        if not self._first or not movable:
            return ""
        moves = {name: moves_of(self._about, self._point, name) for name in movable}
        near = dict(zip(movable, self._solve([moves[name][0] for name in movable]), strict=True))
        idle = []
        for name in movable:
            if not self._differs(near[name]):
                solved = [values for values in (near[name], *self._solve(moves[name][1:])) if values]
                if solved and not any(map(self._differs, solved)):
                    idle.append(name)
        if not idle:
            return ""
        return (
            f"moving {listing(idle)} changes none of the simulator's results. Check that it is connected and that "
            "nothing in the simulator overrides it, or do not make it a handle."
        )

    def _differs(self, values: Point) -> bool:
        return bool(values) and any(
            change > _ABOVE_SCATTER * self._scatter.get(name, 0.0) + _ROUNDING
            for name, change in self._changes(values).items()
        )
