"""Puts calculation steps in flow order, and solves the ones that form loops."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from hensoc.flowsheet.state import State
from hensoc.numerics.arrays import Flags, Floats

_TOLERANCE = 2e-11  # K
_LOOSE_TOLERANCE = 1e-7  # K; accepted where rounding allows no better
_PROBE = 1e-5  # K
_LARGEST_STEP = 300.0  # K
_NEWTON_ROUNDS = 12
_ROUNDS = 300
_MOST_STACKED = 2**15


@dataclass(frozen=True)
class Step:
    """A calculation that fills some entries of the state from others."""

    reads: tuple[str, ...]
    writes: tuple[str, ...]
    run: Callable[[State], None]


@dataclass(frozen=True)
class Tear:
    """An entry that a loop may be cut at."""

    guess: str | None
    """The entry to start from; without one, zero."""
    per_kelvin: float
    forced: bool = False


@dataclass(frozen=True)
class Block:
    """Steps that run in order. If they form a loop, it is cut at `tears`."""

    steps: list[Step]
    tears: dict[str, Tear]

    def solve(self, state: State) -> Flags | None:
        """Run the steps. Returns which points did not converge, if there is a loop."""
        if not self.tears:
            self._run(state)
            return None
        written = {key for step in self.steps for key in step.writes}
        needed = {key: state[key] for step in self.steps for key in step.reads if key not in written}
        size = len(next(iter(needed.values())))
        scale = np.array([tear.per_kelvin for tear in self.tears.values()])
        torn = (
            np.stack([state[tear.guess] if tear.guess else np.zeros(size) for tear in self.tears.values()], 1) / scale
        )
        failed = np.zeros(size, dtype=bool)
        chunk = max(1, _MOST_STACKED // len(self.tears))
        for start in range(0, size, chunk):
            part = slice(start, start + chunk)
            failed[part] = self._converge({key: value[part] for key, value in needed.items()}, torn[part], scale)
        state.update(zip(self.tears, (torn * scale).T, strict=True))
        self._run(state)
        return failed

    def _run(self, state: State) -> None:
        for step in self.steps:
            step.run(state)

    def _converge(self, given: State, torn: Floats, scale: Floats) -> Flags:
        """Newton's method on the torn entries, in place. It is exact in one step while all is linear.

        Saturating holders can make it cycle. The points where it does go on by implicit steps in pseudo-time,
        which follow the way that the plant itself would settle.
        """
        count = len(scale)
        identity = np.eye(count)

        def residual(points: np.ndarray, values: Floats) -> Floats:
            state = {key: value[points] for key, value in given.items()}
            state.update(zip(self.tears, np.ascontiguousarray((values * scale).T), strict=True))
            self._run(state)
            return np.stack([state[key] for key in self.tears], 1) / scale - values

        guess = torn.copy()
        live = np.arange(len(torn))
        error = np.full(len(torn), np.inf)
        last_gap = np.zeros_like(torn)
        slopes = np.zeros((len(torn), count, count))
        inertia = np.full(len(torn), 1e-9)
        for round_ in range(_ROUNDS):
            if round_ == _NEWTON_ROUNDS:
                torn[live], inertia[live], error[live] = guess[live], 1.0, np.inf
            gap = residual(live, torn[live])
            before, now = error[live], np.abs(gap).max(axis=1)
            error[live] = now
            going = (now > _TOLERANCE) & ((now > _LOOSE_TOLERANCE) | (now < 0.5 * before)) & np.isfinite(now)
            live, gap, before, now = live[going], gap[going], before[going], now[going]
            if not live.size or round_ == _ROUNDS - 1:
                break
            if round_ > _NEWTON_ROUNDS:
                overshot = (now > 0.7 * before) & (np.sum(gap * last_gap[live], axis=1) < 0) | (now > 1.5 * before)
                inertia[live] = np.clip(inertia[live] * np.where(overshot, 8.0, 0.5), 1e-9, 10.0)
            last_gap[live] = gap
            stale = ~(now < 1e-3 * before) | np.isinf(before)
            if stale.any():
                probes = (torn[live[stale], None, :] + _PROBE * identity).reshape(-1, count)
                moved = residual(np.repeat(live[stale], count), probes).reshape(-1, count, count)
                slopes[live[stale]] = np.nan_to_num((moved - gap[stale, None, :]).transpose(0, 2, 1) / _PROBE)
            step = _solve(inertia[live, None, None] * identity - slopes[live], gap)
            longest = np.maximum(_LARGEST_STEP, 3 * now)
            torn[live] += step * (longest / np.maximum(np.abs(step).max(axis=1), longest))[:, None]
        return ~(error <= _LOOSE_TOLERANCE)


def _solve(matrices: Floats, right: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.solve(matrices, right[..., None])[..., 0], float)
    except np.linalg.LinAlgError:
        return (np.linalg.pinv(matrices) @ right[..., None])[..., 0]


def order_steps(steps: Sequence[Step], tears: Mapping[str, Tear]) -> list[Block]:
    """The steps as blocks, each of which needs only the ones before it."""
    writer = {key: index for index, step in enumerate(steps) for key in step.writes}
    needs = {index: {writer[key] for key in step.reads if key in writer} for index, step in enumerate(steps)}
    sorter = TopologicalSorter(needs)
    try:
        return [Block([steps[index] for index in sorter.static_order()], {})]
    except ValueError:  # graphlib's CycleError
        return [_cut([steps[index] for index in members], tears) for members in _loops_in_order(needs)]


def _loops_in_order(needs: Mapping[int, set[int]]) -> Iterator[list[int]]:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    edges = np.array([(index, other) for index, others in needs.items() for other in others]).T
    graph = coo_array((np.ones(edges.shape[1]), tuple(edges)), shape=(len(needs),) * 2)
    labels = connected_components(graph, connection="strong")[1].tolist()
    members: dict[int, list[int]] = {}
    for index, label in enumerate(labels):
        members.setdefault(label, []).append(index)
    between = {
        label: {labels[other] for index in inside for other in needs[index]} - {label}
        for label, inside in members.items()
    }
    return (members[label] for label in TopologicalSorter(between).static_order())


def _cut(steps: list[Step], tears: Mapping[str, Tear]) -> Block:
    """Order a loop's steps, tearing at each turn the fewest entries that let one more step run."""
    unknown = {key for step in steps for key in step.writes}
    torn = {
        key: tears[key] for step in steps for key in step.reads if key in unknown and key in tears and tears[key].forced
    }
    unknown -= torn.keys()
    waiting, ordered = list(steps), []
    while waiting:
        step = min(waiting, key=lambda step: sum(1 if key in tears else 1000 for key in step.reads if key in unknown))
        torn |= {key: tears[key] for key in step.reads if key in unknown}
        unknown -= {*step.reads, *step.writes}
        waiting.remove(step)
        ordered.append(step)
    return Block(ordered, torn)
