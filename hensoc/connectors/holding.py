"""Hold targets on a black box as the plant's own loops would: move each holder until it is met, or saturates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hensoc.connectors.base import Batch, Connector, Description, Target
from hensoc.connectors.dispatch import Tally
from hensoc.connectors.trial_points import bounds_of, span_of
from hensoc.errors import InputError
from hensoc.flowsheet.inputs import complete_inputs
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats, Indices, flagged
from hensoc.units import TEMPERATURE

MOST_STEPS = 30
_PROBE = 0.1
_NUDGE = 0.02
# A search goes on to this share of the simulator's stated error, unless a step fails to help before.
_POLISH = 0.01

_Solve = Callable[[Indices, Floats], tuple[Batch, Floats]]


class Holding:
    """Broyden's (1965) method within bounds, for all points of a batch together.

    Holders are scaled by their ranges, and each miss by what its holder's whole range does at the nominal point.
    """

    def __init__(self, simulator: Connector, description: Description, targets: Sequence[Target], tally: Tally) -> None:
        self._simulator, self.targets, self._tally = simulator, list(targets), tally
        self._holders = [_within_limits(description, target.holder) for target in targets if target.holder]
        if not targets:
            return
        self._lower, self._upper = np.array([(holder.lower, holder.upper) for holder in self._holders]).T
        self._start = np.clip([holder.value or 0.0 for holder in self._holders], self._lower, self._upper)
        self._spans = np.array([span_of(description, holder.name) for holder in self._holders])
        self._values = np.array([target.value for target in targets])
        slopes, sizes = self._probe()
        self._authority = np.diag(slopes)
        self._slopes = slopes / self._authority[:, None]
        # A temperature near 0 °C is known no better than any other.
        floors = [100.0 if description.variables[target.variable].unit == TEMPERATURE else 0.0 for target in targets]
        self._tolerances = max(description.precision, 1e-8) * np.maximum(sizes, floors) / np.abs(self._authority)
        self.targets = [
            replace(target, direction=1 if authority > 0 else -1)
            for target, authority in zip(targets, self._authority, strict=True)
        ]

    def _probe(self) -> tuple[Floats, Floats]:
        """The effect of each holder's whole range on each target, from one step of each, and the readings' sizes."""
        steps = np.where(self._start + _PROBE * self._spans <= self._upper, _PROBE, -_PROBE)
        positions = self._start + np.vstack([np.zeros_like(steps), np.diag(steps * self._spans)])
        batch = self._simulator.evaluate({holder.name: positions[:, at] for at, holder in enumerate(self._holders)})
        if batch.errors:
            reason = next(iter(batch.errors.values()))
            raise InputError(f"The simulator must solve near the holders' start values, but it failed: {reason}")
        readings = np.array([batch.values[target.variable] for target in self.targets])
        slopes = (readings[:, 1:] - readings[:, :1]) / steps
        for target, slope, reading in zip(self.targets, np.diag(slopes), readings[:, 0], strict=True):
            if abs(slope) <= 1e-7 * max(abs(reading), 1e-30):
                raise InputError(f"{target.holder} cannot hold {target.variable}: moving it changes nothing there.")
        return slopes, np.abs(readings).max(axis=1)

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        moved = np.array([at for at, holder in enumerate(self._holders) if holder.name not in inputs], dtype=np.intp)
        if not len(moved):
            return self._simulator.evaluate(inputs)
        complete = complete_inputs(inputs, self._simulator.description.variables)[0]
        size = len(complete[self._holders[0].name])

        def solve(points: Indices, scaled: Floats) -> tuple[Batch, Floats]:
            positions = np.clip(
                self._start[moved] + scaled * self._spans[moved], self._lower[moved], self._upper[moved]
            )
            holders = {self._holders[at].name: column for at, column in zip(moved, positions.T, strict=True)}
            batch = self._simulator.evaluate({name: complete[name][points] for name in inputs} | holders)
            readings = np.column_stack([batch.values[self.targets[at].variable] for at in moved])
            return batch, (readings - self._values[moved]) / self._authority[moved]

        return self._settle(solve, size, moved)

    def _settle(self, solve: _Solve, size: int, moved: Indices) -> Batch:
        low, high = (((bound - self._start) / self._spans)[moved] for bound in (self._lower, self._upper))
        positions = np.zeros((size, len(moved)))
        first, misses = solve(np.arange(size), positions)
        values = {name: column.copy() for name, column in first.values.items()}
        slopes = np.tile(self._slopes[np.ix_(moved, moved)], (size, 1, 1))
        reach, measured = np.ones(size), np.zeros(size, dtype=bool)

        def unmet() -> Floats:
            """In tolerances. Zero when every target is met or its holder is at the bound that it presses against."""
            return (np.abs(positions - np.clip(positions - misses, low, high)) / self._tolerances[moved]).max(axis=1)

        for _ in range(MOST_STEPS):
            busy = np.flatnonzero(unmet() > np.where(reach < 1, 1.0, _POLISH))
            if not len(busy):
                break
            stale = busy[(reach[busy] < 1) & ~measured[busy]]
            if len(stale):
                slopes[stale] = _measure(solve, stale, positions[stale], misses[stale], slopes[stale], high)
                measured[stale] = True
            here, miss, slope = positions[busy], misses[busy], slopes[busy]
            goal = _linear_rest(slope, here, miss, low, high)
            trial = np.where(reach[busy, None] < 1, here + reach[busy, None] * (goal - here), goal)
            batch, new_miss = solve(busy, trial)

            # A step helps if it leaves less of the way to go. Unlike the misses, that does not depend on coupling.
            left = _linear_rest(slope, trial, np.nan_to_num(new_miss), low, high) - trial
            better = batch.ok & (np.linalg.norm(left, axis=1) < np.linalg.norm(goal - here, axis=1))
            reach[busy] = np.where(better, 1.0, reach[busy] / 2)
            taken, step = busy[better], (trial - here)[better]
            surprise = (new_miss - miss)[better] - np.einsum("pij,pj->pi", slope[better], step)
            slopes[taken] += surprise[:, :, None] * (step / (step * step).sum(axis=1, keepdims=True))[:, None, :]
            positions[taken], misses[taken], measured[taken] = trial[better], new_miss[better], False
            for name, column in values.items():
                column[taken] = batch.values[name][better]

        names = ", ".join(self.targets[at].variable for at in moved)
        unsettled = dict.fromkeys(flagged(unmet() > 1), f"{names} did not settle on target within {MOST_STEPS} steps.")
        outputs = {name for name, item in self._simulator.description.variables.items() if item.role == "output"}
        self._tally.add_failures({name: column for name, column in values.items() if name not in outputs}, unsettled)
        # Where a holder was left says nothing of where it would settle.
        for name in outputs | {self._holders[at].name for at in moved}:
            values[name][[*first.errors, *unsettled]] = np.nan
        return Batch(values, first.errors | unsettled)


def _measure(solve: _Solve, points: Indices, here: Floats, miss: Floats, old: Floats, high: Floats) -> Floats:
    """[point, target, holder]: fresh slopes from a nudge of each holder. Where one fails, the old ones stay."""
    count = here.shape[1]
    nudges = np.where(here + _NUDGE <= high, _NUDGE, -_NUDGE)[:, :, None]
    nudged = solve(np.repeat(points, count), (here[:, None, :] + nudges * np.eye(count)).reshape(-1, count))[1]
    slopes = ((nudged.reshape(-1, count, count) - miss[:, None, :]) / nudges).transpose(0, 2, 1)
    return np.where(np.isfinite(slopes), slopes, old)


def _linear_rest(slopes: Floats, here: Floats, miss: Floats, low: Floats, high: Floats) -> Floats:
    """Where the holders would come to rest if the misses were linear in them."""
    count = here.shape[1]
    goal, held = here, ((here <= low) & (miss > 0)) | ((here >= high) & (miss < 0))
    for _ in range(2 * count + 1):
        system = np.where(held[:, :, None], np.eye(count), slopes)
        free = here + np.einsum("pij,pj->pi", np.linalg.pinv(system), np.where(held, goal - here, -miss))
        left = miss + np.einsum("pij,pj->pi", slopes, free - here)
        goal = np.where(held, goal, np.clip(free, low, high))
        held, before = np.where(held, np.where(goal <= low, left > 0, left < 0), goal != free), held
        if np.array_equal(held, before):
            break
    return goal


def _within_limits(description: Description, name: str) -> Variable:
    """A holder saturates at the case's limits on it."""
    lower, upper = bounds_of(description, name)
    return replace(description.variables[name], lower=lower, upper=upper)
