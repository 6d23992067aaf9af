"""Puts calculation steps in flow order, and solves the ones that form loops."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from graphlib import TopologicalSorter

import numpy as np

from hensoc.flowsheet.sensitivity import Slopes, solve_linear
from hensoc.flowsheet.state import State
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.memory import Memory

_TOLERANCE = 2e-11  # K
_LOOSE_TOLERANCE = 1e-7  # K; accepted where rounding allows no better
_PROBE = 1e-5  # K
_LARGEST_STEP = 300.0  # K
_NEWTON_ROUNDS = 12
_ROUNDS = 300
_MOST_STACKED = 2**15
_FEW_TEARS = 3  # up to here, a pass for each tear is quicker than probing every step by itself
_STALE, _ROUGH_STALE = 1e-3, 0.1  # slopes that leave more of the gap than this share are taken anew
_ROUGH_SHARE, _ROUGH_TOLERANCE = 0.03, 0.01
"""A rough solution leaves this share of the gap that it found, and at most this many K: far below a sensor's noise."""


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

    def solve(self, state: State, memory: Memory | None = None, rough: float | None = None) -> Flags | None:
        """Run the steps. Returns which points did not converge, if there is a loop.

        A loop starts where `memory` has it. With `rough`, a gap of so many K is always close enough, and repeated
        solutions close in on the exact one.
        """
        if not self.tears:
            self.run(state)
            return None
        written = {key for step in self.steps for key in step.writes}
        needed = {key: state[key] for step in self.steps for key in step.reads if key not in written}
        size = len(next(iter(needed.values())))
        guesses = np.stack([state[tear.guess] if tear.guess else np.zeros(size) for tear in self.tears.values()], 1)
        chunk, failed, results = max(1, _MOST_STACKED // len(self.tears)), [], []
        for start in range(0, max(size, 1), chunk):
            part = slice(start, start + chunk)
            loop = _Loop(self, {key: value[part] for key, value in needed.items()}, guesses[part])
            failed.append(loop.converge(memory and memory.at(part), rough))
            results.append(loop.results)
        state.update({key: np.concatenate([each[key] for each in results]) for key in results[0]})
        return np.concatenate(failed)

    def run(self, state: State) -> None:
        for step in self.steps:
            step.run(state)


class _Loop:
    """Newton's method on a block's torn entries, in kelvin. It is exact in one step while all is linear.

    Saturating holders can make it cycle. The points where it does go on by implicit steps in pseudo-time,
    which follow the way that the plant itself would settle.
    """

    def __init__(self, block: Block, given: State, guesses: Floats) -> None:
        self.block, self.given = block, given
        self.scales = {key: tear.per_kelvin for key, tear in block.tears.items()}
        self.scale = np.array([*self.scales.values()])
        self.guesses, self.identity = guesses / self.scale, np.eye(len(self.scale))
        self.results: State = {}
        """What the steps wrote in each point's last pass."""

    def converge(self, memory: Memory | None, rough: float | None) -> Flags:
        (size, count), torn = self.guesses.shape, self.guesses.copy()
        slopes, keys = np.full((size, count, count), np.nan), tuple(self.scales)
        if memory:
            kept, slopes = memory.recall(("torn", keys), count), memory.recall(("slopes", keys), count, count)
            torn = np.where(np.isfinite(kept), kept, torn)
        live, gaps = np.arange(size), np.zeros_like(torn)
        error, goal, inertia = np.full(size, np.inf), np.full(size, _TOLERANCE), np.full(size, 1e-9)
        for round_ in range(_ROUNDS):
            if round_ == _NEWTON_ROUNDS:
                torn[live], inertia[live], error[live] = self.guesses[live], 1.0, np.inf
            gap = self._pass(live, torn[live])
            before, now, turned = error[live], np.abs(gap).max(axis=1), np.sum(gap * gaps[live], axis=1) < 0
            error[live], gaps[live] = now, gap
            if rough is not None and round_ == 0:
                goal = np.clip(_ROUGH_SHARE * now, max(rough, _LOOSE_TOLERANCE), _ROUGH_TOLERANCE)
            going = (now > goal[live]) & ((now > _LOOSE_TOLERANCE) | (now < 0.5 * before)) & np.isfinite(now)
            live, gap, before, now = live[going], gap[going], before[going], now[going]
            if not live.size or round_ == _ROUNDS - 1:
                break
            if round_ > _NEWTON_ROUNDS:
                overshot = (now > 0.7 * before) & turned[going] | (now > 1.5 * before)
                inertia[live] = np.clip(inertia[live] * np.where(overshot, 8.0, 0.5), 1e-9, 10.0)
            stale = ~(now < (_STALE if rough is None else _ROUGH_STALE) * before) | np.isnan(slopes[live, 0, 0])
            if (stale := stale | (round_ == _NEWTON_ROUNDS)).any():
                slopes[live[stale]] = self._slopes(live[stale], torn[live[stale]], gap[stale])
            step = solve_linear(inertia[live, None, None] * self.identity - slopes[live], gap[..., None])[..., 0]
            longest = np.maximum(_LARGEST_STEP, 3 * now)
            torn[live] += step * (longest / np.maximum(np.abs(step).max(axis=1), longest))[:, None]
        failed = ~(error <= np.maximum(goal, _LOOSE_TOLERANCE))
        if memory:
            if rough is not None:
                # The step that the next round would have taken costs no pass.
                known = np.where(failed[:, None, None] | np.isnan(slopes), -self.identity, slopes)
                torn += solve_linear(1e-9 * self.identity - known, gaps[..., None])[..., 0]
            torn[failed], slopes[failed] = np.nan, np.nan
            memory.keep(("torn", keys), torn)
            memory.keep(("slopes", keys), slopes)
        return failed

    def _state(self, points: Indices, torn: Floats) -> State:
        state = {key: value[points] for key, value in self.given.items()}
        return state | dict(zip(self.scales, np.ascontiguousarray((torn * self.scale).T), strict=True))

    def _gap(self, state: State, torn: Floats) -> Floats:
        self.block.run(state)
        return np.stack([state[key] for key in self.scales], 1) / self.scale - torn

    def _pass(self, points: Indices, torn: Floats) -> Floats:
        gap = self._gap(state := self._state(points, torn), torn)
        for key in state.keys() - self.given.keys():
            if key not in self.results:
                self.results[key] = np.empty(len(self.guesses))
            self.results[key][points] = state[key]
        return gap

    def _slopes(self, points: Indices, torn: Floats, gap: Floats) -> Floats:
        """[point, gap, torn entry]"""
        if (count := len(self.scale)) > _FEW_TEARS:
            steps = Slopes(self.block.steps, self._state(points, torn), dict.fromkeys(self.scales))
            return steps.around(self.scales, len(points)) - self.identity
        probes = (torn[:, None, :] + _PROBE * self.identity).reshape(-1, count)
        moved = self._gap(self._state(np.repeat(points, count), probes), probes).reshape(-1, count, count)
        return np.nan_to_num((moved - gap[:, None, :]).transpose(0, 2, 1) / _PROBE)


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
