"""From readings to an answer with its quality: the one path that live calls and `hensoc evaluate` take. Numpy only.

Each answer is one step from the handles' real positions. Nothing is integrated, so nothing can wind up. What needs a
memory of earlier instants is in trust.py.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats, Indices
from hensoc.soc.law.answers import Answer, Answers
from hensoc.soc.law.envelope import Doubt, Envelope
from hensoc.soc.law.model import Model
from hensoc.soc.law.operator_limits import Travel
from hensoc.soc.law.readings import Codes, Quality, Reason, Timing, judge_series
from hensoc.soc.law.situations import Choice, Nearness, Situation, Situations, Told, recognise
from hensoc.soc.law.situations import constraint_name as constraint_name
from hensoc.soc.law.stand_ins import MOST_FAILED, stand_ins
from hensoc.soc.law.steps import NO_REMARK, Remark, Steps, bad
from hensoc.soc.law.tags import Tags, has_failed

_PIECE = 2_000  # instants at a time, to bound memory
_KEPT = 128  # envelopes and stand-ins, one for each set of failed sensors that was met lately
_FIRST = np.zeros(1, dtype=np.intp)

Doubts = list[Doubt | None]


@dataclass(frozen=True, eq=False)
class Refused:
    """Instants at which no law can answer."""

    rows: Indices
    remarks: list[Remark]


class Evaluator:
    """A model, ready to answer. Values are in the order of `tags.names`; faults say what is known to be wrong."""

    def __init__(self, model: Model) -> None:
        self.model, self.handles = model, model.law.handles
        self.tags = tags = Tags(model)
        coverage = model.safeguards.coverage if model.safeguards else None
        self._main = Choice(model.law, tags.columns_of(model.law.sensors), coverage)
        self._needs = tags.needed_by(model.law, "")
        self._fallbacks = {
            name: (Choice(x.law, tags.columns_of(x.law.sensors), coverage), tags.needed_by(x.law, name))
            for name, x in model.fallbacks.items()
        }
        self._situations = Situations(model, tags)
        self._trained = lru_cache(_KEPT)(lambda sensors: Envelope(model, tags, sensors))
        self._stand_ins = lru_cache(_KEPT)(lambda choice, failed: stand_ins(choice, tags.columns_of(failed)))
        self.cv_names, self.handle_names = model.law.cv_names, self.handles.names
        choices = [self._main, *(x[0] for x in self._fallbacks.values())]
        choices += [situation.choice for situation in self._situations.all]
        self.constraint_names = list(dict.fromkeys(name for choice in choices for name in choice.constraints))

    def one(self, values: list[float], faults: Mapping[int, Reason], told: Told) -> Steps | Refused:
        with np.errstate(all="ignore"):
            (found,) = self._solve(*self._as_arrays(values, faults), _FIRST, told)
        return found

    def answer(self, found: Steps | Refused) -> Answer:
        """What `one` found, as an answer."""
        remark = found.remarks[0] if isinstance(found, Refused) else found.remarks.get(0, NO_REMARK)
        answer = Answer(*remark[:3], {}, {}, [], None, apply=remark.allows_move, suspects=list(remark.suspects))
        if not remark.allows_move:
            answer.hold = remark.message
        if isinstance(found, Steps) and remark.quality is not Quality.BAD:
            answer.cvs = dict(zip(self.cv_names, found.cvs[0].tolist(), strict=True))
            answer.setpoints = dict(zip(self.handle_names, found.setpoints[0].tolist(), strict=True))
            answer.fallback, answer.out_of_service = found.fallback, found.choice.out_of_service
            if binding := set(compress(found.choice.constraints, found.active[0].tolist())):
                answer.active_constraints = [name for name in self.constraint_names if name in binding]
            if found.choice.law.anchor is None and (loss := found.loss.item()) < np.inf:
                answer.estimated_loss = loss
        return answer

    def many(self, values: Floats, faults: Codes) -> Answers:
        """Independent instants: both arrays are [instant, tag]."""
        count = len(values)
        answers = Answers(
            np.full(count, Quality.GOOD, dtype=np.int8),
            np.zeros(count, dtype=np.int8),
            [""] * count,
            {name: np.full(count, np.nan) for name in self.cv_names},
            {name: np.full(count, np.nan) for name in self.handle_names},
            {name: np.zeros(count, dtype=bool) for name in self.constraint_names},
            np.full(count, np.nan),
            [""] * count,
        )
        with np.errstate(all="ignore"):
            for found in self._solve(values, faults, np.arange(count), Told()):
                _enter(found, answers)
        return answers

    def trusted(self, values: list[float], faults: Mapping[int, Reason]) -> dict[str, float]:
        """An instant that got a usable answer, with the offsets left in: NaN for each failed sensor."""
        row, codes = self.tags.complete(*self._as_arrays(values, faults))
        if codes is not None:
            row[has_failed(codes)] = np.nan
        row[:, self.tags.positions] = self.handles.project(row[:, self.tags.positions])
        return dict(zip(self.tags.names, row[0].tolist(), strict=True))

    @staticmethod
    def _as_arrays(values: list[float], faults: Mapping[int, Reason]) -> tuple[Floats, Codes | None]:
        codes = np.array([[faults.get(at, 0) for at in range(len(values))]], dtype=np.int8) if faults else None
        return np.array([values], dtype=float), codes

    def _solve(self, values: Floats, faults: Codes | None, rows: Indices, told: Told) -> Iterator[Steps | Refused]:
        """The instants in groups, each of which one law answers."""
        values, faults = self.tags.complete(values, faults)
        values = self.tags.corrected(values)
        if faults is None and len(rows) <= _PIECE:
            yield from self._with_law(self._main, (), values, rows, told)
            return
        faults = np.zeros(values.shape, dtype=np.int8) if faults is None else faults
        failed = has_failed(faults)
        values = np.where(failed, np.nan, values)
        for alike in _alike(failed):
            culprits = self._needs[failed[alike[0], self._needs]]
            names = tuple(self.tags.names[column] for column in culprits)
            choice, needs = self._fallbacks.get(names[0], (None, None)) if len(names) == 1 else (None, None)
            if needs is None or failed[alike[0], needs].any():
                choice, needs = self._main if not names or self._can_stand_in(names) else None, self._needs
            for part in np.split(alike, range(_PIECE, len(alike), _PIECE)):
                found = self._with_law(choice, names, values[part], part, told) if choice else [Refused(part, [])]
                for each in found:
                    self._name_faults(each, faults, culprits, needs)
                    yield each

    def _can_stand_in(self, failed: tuple[str, ...]) -> bool:
        return bool(self._situations.usual) and 1 < len(failed) <= MOST_FAILED and set(failed) <= self._fallbacks.keys()

    def _name_faults(self, found: Steps | Refused, faults: Codes, culprits: Indices, needs: Indices) -> None:
        tags, names = self.tags, [self.tags.names[column] for column in culprits]
        if isinstance(found, Refused):
            no_start = np.isin(culprits, tags.positions).any()
            end = (
                "A step needs the real position of every handle." if no_start else "The model has no fallback for this."
            )
            said = (tags.say(faults[row], culprits) for row in found.rows)
            found.remarks.extend(bad(Doubt(reason, f"{words} {end}", names)) for reason, words in said)
            return
        for place, row in enumerate(found.rows.tolist() if names else ()):
            reason, words = tags.say(faults[row], culprits)
            if (rest := found.remarks.get(place, NO_REMARK)).quality is not Quality.BAD:
                words += " Its fallback law answers." * (len(names) == 1 and not found.choice.out_of_service)
                first = NO_REMARK.adding(Doubt(reason, words, names), allows_move=True)
                found.remarks[place] = first.adding(Doubt(*rest[1:4]), rest.allows_move) if rest.reason else first
        uncertain = faults[found.rows][:, needs] == Reason.UNCERTAIN_QUALITY
        for place in np.flatnonzero(uncertain.any(axis=1)).tolist():
            columns = needs[uncertain[place]]
            found.doubt(place, Doubt(*tags.say(faults[found.rows[place]], columns), [tags.names[x] for x in columns]))

    def _with_law(
        self, choice: Choice, failed: tuple[str, ...], values: Floats, rows: Indices, told: Told
    ) -> Iterator[Steps | Refused]:
        """`choice` is the usual plant's law for these failed sensors. Unusual readings may call for another."""
        real = values.take(self.tags.positions, axis=1)
        start = told.travel.start(real) if told.travel else self.handles.project(real)
        steps = Steps(rows, choice, values, real, start, told.travel, ", ".join(failed))
        sensors = tuple(name for name in choice.law.sensors if name not in failed) if failed else choice.law.sensors
        trained = self._trained(sensors)
        inside = trained.holds(values.take(trained.columns, axis=1), start)
        situations = self._situations.stated(told)
        if situations is None and np.count_nonzero(inside) == len(inside):
            yield self._solved(steps, failed)
            return
        outside = asked = np.flatnonzero(~inside)
        found = trained.doubts(values[outside][:, trained.columns], start[outside]) if outside.size else []
        doubts = dict(zip(outside.tolist(), found, strict=True))
        if situations is None:
            situations = self._situations.unstated(told, start)
            if inside.any():
                yield self._solved(_part(steps, np.flatnonzero(inside)), failed)
        else:
            asked = np.arange(len(rows))
        seen = tuple(name for name in self.model.law.sensors if name not in failed)
        readings = values[asked][:, self.tags.columns_of(seen)]
        for places, situation, nearness in recognise(situations, seen, readings, start[asked]):
            part, own = _part(steps, asked[places]), [doubts.get(place) for place in asked[places].tolist()]
            if situation:
                swaps = situation.swaps(seen, readings[places], part.start)
                self._enter_situation(part, situation, nearness, own, swaps)
            else:
                for place, doubt in enumerate(own):
                    if doubt := _against_telling(told, bool(situations)) or doubt:
                        part.doubt(place, doubt)
            yield self._solved(part, failed)

    def _enter_situation(
        self, steps: Steps, situation: Situation, nearness: Nearness, doubts: Doubts, swaps: Doubts
    ) -> None:
        """`doubts` are those of the trained range, which a variant's own readings need not fit."""
        is_variant, is_explained = situation is not self._situations.usual, nearness is not Nearness.UNEXPLAINED
        if nearness is Nearness.HANDLES_FAR:
            steps.choice = situation.way_back
        elif is_variant:
            steps.choice = situation.choice
        for place, (doubt, swap) in enumerate(zip(doubts, swaps, strict=True)):
            if swap:
                steps.doubt(place, swap)
            elif not (is_variant and nearness is Nearness.NEAR):
                words = f"{doubt.words if doubt else ''} The plant can give such readings. {nearness.value}".lstrip()
                suspects = doubt.suspects if doubt and not is_explained else ()
                steps.doubt(place, Doubt(Reason.UNTRAINED, words, suspects), allows_move=is_explained)

    def _solved(self, steps: Steps, failed: tuple[str, ...]) -> Steps | Refused:
        if failed and set(failed) & set(steps.choice.law.sensors):
            if (spare := self._stand_ins(steps.choice, failed)) is None:
                return Refused(steps.rows, [])
            steps.travel = (steps.travel or Travel.of(self.handles, {})).holding(spare.held)
            if steps.travel.is_locked:
                return Refused(steps.rows, [])
            steps.start = steps.travel.start(steps.real)
            steps.values = spare.fill(steps.values, steps.start)
            words = f"The law holds {listing(compress(self.handle_names, spare.held))}, and moves the others."
            for place in range(len(steps.rows)):
                steps.doubt(place, Doubt(Reason.UNTRAINED, words), allows_move=True)
        return steps.solve(self.tags)


def _against_telling(told: Told, is_covered: bool) -> Doubt | None:
    if not (names := listing(dict.fromkeys(told.out_of_service))):
        return None
    if is_covered:
        return Doubt(Reason.INCONSISTENT, f"The readings do not fit {names} being out of service.")
    return Doubt(Reason.UNTRAINED, f"The model has no law for {names} out of service.")


def _alike(failed: np.ndarray) -> list[Indices]:
    """The rows, grouped by which of their columns have failed."""
    if len(failed) < 2 or not failed.any():
        return [np.arange(len(failed))] if len(failed) else []
    packed = np.ascontiguousarray(np.packbits(failed, axis=1))
    _, groups, counts = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_inverse=True, return_counts=True)
    return np.split(np.argsort(groups, kind="stable"), np.cumsum(counts)[:-1])


def _part(steps: Steps, places: Indices) -> Steps:
    arrays = {name: getattr(steps, name)[places] for name in ("rows", "values", "real", "start")}
    return replace(steps, remarks={}, **arrays)


def _enter(found: Steps | Refused, answers: Answers) -> None:
    remarks = dict(enumerate(found.remarks)) if isinstance(found, Refused) else found.remarks
    for place, remark in remarks.items():
        row = found.rows.item(place)
        answers.qualities[row], answers.reasons[row], answers.messages[row] = remark[:3]
        answers.applies[row] = remark.allows_move
    if isinstance(found, Refused):
        return
    usable = answers.qualities[found.rows] != Quality.BAD
    rows, choice = found.rows[usable], found.choice
    for columns, results in ((answers.cvs, found.cvs), (answers.setpoints, found.setpoints)):
        for column, result in zip(columns.values(), results[usable].T, strict=True):
            column[rows] = result
    for index in np.flatnonzero(found.active.any(axis=0)).tolist():
        answers.constraints[choice.constraints[index]][rows] |= found.active[usable, index]
    if choice.law.anchor is None:
        answers.estimated_losses[rows] = np.where(np.isfinite(found.loss), found.loss, np.nan)[usable]
    for row in rows.tolist() if found.fallback or choice.out_of_service else ():
        answers.fallbacks[row], answers.out_of_service[row] = found.fallback, choice.out_of_service


def evaluate(
    model: Model, readings: Mapping[str, ArrayLike], times: ArrayLike | None = None, timing: Timing | None = None
) -> Answers:
    """The answers for recorded instants: a column for each tag, with NaN where a reading has failed.

    Each instant starts from its own handle positions. With `times`, in seconds, frozen sensors are found too.
    """
    evaluator = Evaluator(model)
    tags = evaluator.tags
    given = {tag: np.atleast_1d(np.asarray(x, dtype=float)) for tag, x in readings.items() if tag in tags.columns}
    seconds = None if times is None else np.asarray(times, dtype=float)
    shapes = {column.shape for column in (*given.values(), seconds) if column is not None}
    if not given:
        raise InputError(f"None of the model's tags is among the readings: {listing(tags.names)}.")
    if len(shapes) > 1 or len(shape := shapes.pop()) > 1:
        raise InputError("The readings, and their times, must be flat columns of one length.")
    values = np.full((shape[0], len(tags.names)), np.nan)
    faults = np.full(values.shape, Reason.MISSING, dtype=np.int8)
    for tag, column in given.items():
        values[:, tags.columns[tag]] = column
        faults[:, tags.columns[tag]] = judge_series(column, tag in tags.noisy, timing or Timing(), seconds)
    return evaluator.many(values, faults)
