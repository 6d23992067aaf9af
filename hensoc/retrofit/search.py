"""A beam search over changes to the layout. Linear programmes screen every change, and the best are sized exactly."""

import heapq
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.retrofit.changes import Neighbour, neighbours
from hensoc.retrofit.layout import Fork, Path
from hensoc.retrofit.model import Structure, present_model
from hensoc.retrofit.plant import Plant
from hensoc.retrofit.recovery import paying_duties
from hensoc.retrofit.sizing import RetrofitDesign, best_design, design_at

# The effort is counted and not timed, so that a result does not depend on the machine. These hold for each number
# of changes in a network of `_USUAL_UNITS`; larger ones get less, since each try takes longer.
_SCREENED, _SIZED, _BEAM = 2400, 14, 6
_USUAL_UNITS = 35
_LEAST_PER_PARENT = 500
_LEADERS = 3
_PARTS_OF_THE_WAY = np.array([0.25, 0.5, 0.75, 1.0])[:, None]


class _Guess(NamedTuple):
    """A layout one change away from `parent`, with its point in the analysed period. Once sized it has a `design`."""

    gain: float
    structure: Structure
    x: Floats
    parent: RetrofitDesign
    design: RetrofitDesign | None = None


@dataclass(frozen=True)
class Found:
    """`designs` earn more than the ones that they were built on. `tried` counts the layouts that were screened."""

    designs: list[RetrofitDesign]
    tried: int
    thinned: bool
    """Whether some single changes to the present layout were not tried."""


def search_designs(
    plant: Plant, weight: float, most_changes: int, report: Callable[[str], None] = lambda text: None, effort: float = 1
) -> Found:
    """Maximise the saving less `weight` times the capital."""
    present = [present_model(plant, period) for period in sorted(plant.periods, key=lambda p: p != plant.period)]
    as_is = design_at(present, [model.point(model.operation.values) for model in present])
    start = max(filter(None, [as_is, best_design(present, as_is.points, weight)]), key=lambda d: d.gain(weight))
    size = max(len(present[0].units) / _USUAL_UNITS, 1.0)
    screened = int(effort * _SCREENED / size**1.7)
    sized = max(int(effort * _SIZED / (size**2 * len(present)) ** 0.9), 2)
    noise = 1e-6 * float(np.abs(present[0].prices).max(initial=0.0)) * present[0].duty_scale
    designs, beam, seen, thinned = [start], [start], {_fingerprint(start.structure)}, False
    for count in range(1, most_changes + 1):
        report(f"Searching plans of {count} change{'s' * (count > 1)}")
        guesses: list[_Guess] = []
        left = screened
        for rank, parent in enumerate(beam):
            share = max(left // (len(beam) - rank), min(left, _LEAST_PER_PARENT))
            fresh = (n for n in neighbours(parent.models[0], parent.points[0]) if _fingerprint(n.structure) not in seen)
            chosen = heapq.nlargest(share + 1, fresh, key=lambda neighbour: neighbour.promise) if share else []
            thinned |= count == 1 and len(chosen) > share
            chosen = chosen[:share]
            left -= len(chosen)
            seen.update(_fingerprint(neighbour.structure) for neighbour in chosen)
            screen = filter(None, (_screen(parent, neighbour, weight) for neighbour in chosen))
            guesses = _varied(chain(guesses, screen), sized)
        children = [child for guess in guesses if (child := _size(guess, weight))]
        designs += [c.design for c in children if c.design and c.gain > c.parent.gain(weight) + noise]
        beam = [child.design for child in _varied(children, int(effort * _BEAM)) if child.design]
    return Found([design for design in designs if design.gain(weight) > noise], len(seen) - 1, thinned)


def _screen(parent: RetrofitDesign, neighbour: Neighbour, weight: float) -> _Guess | None:
    before = parent.models[0]
    model = before.changed(neighbour.structure)
    start = model.point(dict(zip(before.variables, parent.points[0], strict=True)) | dict(neighbour.fractions))
    paid_for = np.append(parent.added > 0, np.ones(len(model.exchangers) - len(before.exchangers), dtype=bool))
    x = paying_duties(model, start, weight, paid_for)
    if x is None:
        return None
    points = x[None]
    if neighbour.structure.changes[-1].kind == "new match":
        if x[len(model.exchangers) - 1] < 1e-6 * model.duty_scale:
            return None
        points = start + _PARTS_OF_THE_WAY * (
            x - start
        )  # the programme is blind to the rising cost of a close approach
    plant = model.plant
    capital = plant.capital(model.added_areas(points)) + plant.piping_cost * neighbour.structure.piping_changes
    gains = model.savings(points) - weight * capital
    return _Guess(float(gains.max()), neighbour.structure, x, parent)


def _varied(candidates: Iterable[_Guess], count: int) -> list[_Guess]:
    """The leaders, then the best of each kind of change, which may pay only with the next one, then the rest."""
    # Layouts that differ only in where an idle unit stands come out the same.
    distinct: dict[tuple[str, str], _Guess] = {}
    for candidate in sorted(candidates, key=lambda candidate: -candidate.gain):
        distinct.setdefault((candidate.structure.changes[-1].kind, f"{candidate.gain:.6g}"), candidate)
    kinds, ranked = [kind for kind, _ in distinct], list(distinct.values())
    order = dict.fromkeys([*range(len(ranked))[:_LEADERS], *sorted(map(kinds.index, set(kinds))), *range(len(ranked))])
    return [ranked[index] for index in order][:count]


def _size(guess: _Guess, weight: float) -> _Guess | None:
    """None when the layout cannot serve every period, or leaves a new exchanger idle."""
    models = [model.changed(guess.structure) for model in guess.parent.models]
    values = dict(zip(models[0].variables, guess.x, strict=True))
    others = zip(guess.parent.periods[1:], models[1:], strict=True)
    starts = [new.point(values | dict(zip(old.variables, x, strict=True))) for (old, x), new in others]
    design = best_design(models, [guess.x, *starts], weight)
    if design is None or not design.added[len(models[0].plant.areas) :].all():
        return None
    return guess._replace(gain=design.gain(weight), design=design)


def _fingerprint(structure: Structure) -> Hashable:
    """Equal for layouts that differ only in the order in which their new units were named."""
    new = {change.unit for change in structure.changes if change.kind in ("new match", "split")}
    numbers: dict[str, int] = {}

    def name(unit: str) -> str | int:
        return numbers.setdefault(unit, len(numbers)) if unit in new else unit

    def plain(path: Path) -> Hashable:
        return tuple((name(i.name), *map(plain, i.paths)) if isinstance(i, Fork) else name(i) for i in path)

    return tuple(map(plain, structure.layout.values()))
