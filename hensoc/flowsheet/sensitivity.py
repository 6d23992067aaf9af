"""How a solved batch responds to small moves.

Each step is probed only in what it reads, and the chain rule does the rest. So the work grows with the number of
units, and hardly with the number of moves.
"""

from collections import ChainMap
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce
from typing import TYPE_CHECKING, cast

import numpy as np

from hensoc.flowsheet.state import State
from hensoc.numerics.arrays import Floats

if TYPE_CHECKING:
    from hensoc.flowsheet.loops import Block, Step

_PROBE = 1e-7  # of an entry's size: about the root of the steps' own precision

Changes = dict[str, Floats]
"""[move, point], by entry. An entry that is left out does not change."""


class Repeated(State):
    """A state several times over, with its changes. An entry is made when it is first read."""

    def __init__(self, state: State, times: int, changes: Mapping[str, Floats]) -> None:
        super().__init__()
        self._state, self._times, self._changes = state, times, changes

    def __missing__(self, key: str) -> Floats:
        base = self._state[key]
        self[key] = (base + self._changes[key]).ravel() if key in self._changes else np.tile(base, self._times)
        return self[key]

    def __contains__(self, key: object) -> bool:
        return key in self._state or super().__contains__(key)


class Slopes:
    """Of each step's results on those of its inputs that vary."""

    def __init__(self, steps: Sequence["Step"], state: State, probes: Mapping[str, Floats | None]) -> None:
        """Runs the steps that vary on `state`. `probes` has the entries that vary, with the way to try each if any."""
        self._links: list[dict[str, list[tuple[str, Floats]]]] = []
        varying = dict(probes)
        for step in steps:
            if reads := [key for key in dict.fromkeys(step.reads) if key in varying]:
                self._links.append(links := _probed(step, state, {key: varying[key] for key in reads}))
                varying |= dict.fromkeys(links)

    def follow(self, changes: Mapping[str, Floats]) -> Changes:
        """These changes, with all that they cause."""
        found = dict(changes)
        for links in self._links:
            caused = {
                result: [slope * found[key] for key, slope in causes if key in found]
                for result, causes in links.items()
            }
            for result, terms in caused.items():
                if terms:
                    found[result] = reduce(np.add, terms)
                else:
                    found.pop(result, None)
        return found

    def around(self, scales: Mapping[str, float], size: int) -> Floats:
        """[point, result, cause]: of a loop's torn entries on themselves, each in units of its scale."""
        causes = np.eye(len(scales))[:, :, None] * np.array([*scales.values()])[:, None, None]
        found = self.follow(dict(zip(scales, causes, strict=True)))
        return _stacked(found, scales, (len(scales), size))


def _probed(step: "Step", state: State, probes: Mapping[str, Floats | None]) -> dict[str, list[tuple[str, Floats]]]:
    tried, rows = {}, 1 + len(probes)
    for row, (key, probe) in enumerate(probes.items(), 1):
        tried[key] = np.zeros((rows, len(state[key])))
        tried[key][row] = _PROBE * (np.abs(state[key]) + 1) if probe is None else probe
    results: State = {}
    step.run(cast(State, ChainMap(results, Repeated(state, rows, tried))))
    lengths = [np.where(each[row] == 0, np.inf, each[row]) for row, each in enumerate(tried.values(), 1)]
    links = {}
    for result, values in results.items():
        state[result], *moved = values.reshape(rows, -1)
        # A heater's capacity may be endless, and then it does not change.
        rises = [np.where(each == state[result], 0.0, each - state[result]) for each in moved]
        links[result] = [(key, rise / x) for key, rise, x in zip(probes, rises, lengths, strict=True) if rise.any()]
    return links


def _stacked(changes: Changes, scales: Mapping[str, float], shape: tuple[int, int]) -> Floats:
    """[point, entry, move]"""
    rows = [np.broadcast_to(changes.get(key, 0.0), shape) / scale for key, scale in scales.items()]
    return np.nan_to_num(np.array(rows).transpose(2, 0, 1))


def changes_from(blocks: Iterable["Block"], solved: State, moves: Changes) -> Changes:
    """All that small moves of the inputs and flows change in a solved state, to first order."""
    state, changes, shape = dict(solved), dict(moves), next(iter(moves.values())).shape
    # An input is tried with the longest of its own moves, which is sure to stay within its bounds.
    points = np.arange(shape[1])
    longest = {key: move[np.abs(move).argmax(axis=0), points] for key, move in moves.items()}
    for block in blocks:
        scales = {key: tear.per_kelvin for key, tear in block.tears.items()}
        reads = {key for step in block.steps for key in step.reads}
        causes = {key: changes[key] for key in reads if key in changes}
        if not causes:
            continue
        slopes = Slopes(block.steps, state, {key: longest.get(key) for key in (*causes, *scales)})
        if scales:
            open_loop = _stacked(slopes.follow(causes), scales, shape)
            closed = solve_linear(np.eye(len(scales)) - slopes.around(scales, shape[1]), open_loop)
            causes |= {key: scale * closed[:, row].T for row, (key, scale) in enumerate(scales.items())}
        changes |= slopes.follow(causes)
    return changes


def solve_linear(matrices: Floats, right: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.solve(matrices, right), float)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices) @ right
