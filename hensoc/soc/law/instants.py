"""From readings to an answer with its quality: the rules that the service and `hensoc evaluate` share. Numpy only.

Each answer is one step from the handles' real positions. Nothing is integrated, so nothing can wind up.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import compress
from time import time as clock

import numpy as np
from numpy.typing import ArrayLike

from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.answers import Answer, Answers
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.envelope import Envelope, Tags
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Codes, Quality, Reading, Reason, Timing, Watch, judge_series, rows_of
from hensoc.soc.law.short_cut import ShortCut

_PIECE = 2_000
_FAULTS = {
    Reason.MISSING: "is missing",
    Reason.BAD_QUALITY: "has bad quality",
    Reason.NOT_FINITE: "has no finite value",
    Reason.IMPOSSIBLE: "has an impossible value",
    Reason.STALE: "is stale",
    Reason.FROZEN: "is frozen",
    Reason.UNCERTAIN_QUALITY: "has uncertain quality",
}


def constraint_name(variable: str, side: str) -> str:
    return f"{variable} {side}"


class _Choice:
    """The model's law, or one of its fallbacks, with the columns that it reads."""

    def __init__(self, model: Model, tags: Tags, law: Law, fallback: str) -> None:
        self._model, self._tags = model, tags
        self.law, self.fallback = law, fallback
        self.sensors = np.array([tags.columns[name] for name in law.sensors], dtype=np.intp)
        self.needs = tags.needed_by(law, fallback)
        self.estimates_loss = law.anchor is None
        self.constraints = [constraint_name(*row) for row in law.rows]

    @cached_property
    def envelope(self) -> Envelope:
        return Envelope(self._model, self._tags, self.law)


class Evaluator:
    """A model, ready to answer. Values are in the order of `tags.names`; faults say what is known to be wrong."""

    def __init__(self, model: Model) -> None:
        self.tags = tags = Tags(model)
        self._handles = model.law.handles
        laws = {"": model.law} | {name: fallback.law for name, fallback in model.fallbacks.items()}
        self._choices = [_Choice(model, tags, law, name) for name, law in laws.items()]
        self._short_cut = ShortCut(model.law, tags, self._choices[0].envelope)
        self.cv_names, self.handle_names = model.law.cv_names, self._handles.names
        self.constraint_names = list(dict.fromkeys(name for choice in self._choices for name in choice.constraints))

    def one(self, values: list[float], faults: Mapping[int, Reason]) -> Answer:
        """One instant. With nothing to remark on, it takes a short cut to the answer that `many` gives."""
        if not faults and (step := self._short_cut.step(values)):
            (cvs, setpoints, loss, active), main = step, self._choices[0]
            binding = set(compress(main.constraints, active))
            return Answer(
                Quality.GOOD,
                Reason.NONE,
                "",
                dict(zip(self.cv_names, cvs, strict=True)),
                dict(zip(self.handle_names, setpoints, strict=True)),
                [name for name in self.constraint_names if name in binding] if binding else [],
                loss if main.estimates_loss else None,
            )
        row = np.array([values], dtype=float)
        codes = np.zeros(row.shape, dtype=np.int8)
        codes[0, list(faults)] = list(faults.values())
        return self.many(row, codes)[0]

    def many(self, values: Floats, faults: Codes) -> Answers:
        """Independent instants: both arrays are [instant, tag]."""
        count = len(values)
        answers = Answers(
            np.full(count, Quality.BAD, dtype=np.int8),
            np.zeros(count, dtype=np.int8),
            [""] * count,
            {name: np.full(count, np.nan) for name in self.cv_names},
            {name: np.full(count, np.nan) for name in self.handle_names},
            {name: np.zeros(count, dtype=bool) for name in self.constraint_names},
            np.full(count, np.nan),
            [""] * count,
        )
        with np.errstate(all="ignore"):
            values, faults = self.tags.complete(values, faults)
            failed = _has_failed(faults)
            waiting = np.arange(count)
            for choice in self._choices:
                if not waiting.size:
                    break
                if choice.fallback and not failed[waiting, self.tags.columns[choice.fallback]].any():
                    continue
                usable = ~failed[waiting][:, choice.needs].any(axis=1)
                if choice.fallback:
                    usable &= failed[waiting, self.tags.columns[choice.fallback]]
                for start in range(0, usable.sum(), _PIECE):
                    rows = waiting[usable][start : start + _PIECE]
                    self._answer(choice, values[rows], faults[rows], rows, answers)
                waiting = waiting[~usable]
        needs = self._choices[0].needs
        for row in waiting.tolist():
            culprits = needs[failed[row, needs]]
            no_start = np.isin(culprits, self.tags.positions).any()
            ending = (
                "A step needs the real position of every handle." if no_start else "The model has no fallback for this."
            )
            answers.reasons[row], said = self._say(faults[row], culprits)
            answers.messages[row] = f"{said} {ending}"
        return answers

    def trusted(self, values: list[float], faults: Mapping[int, Reason]) -> dict[str, float]:
        """An instant that got a usable answer, as the plant must have been: NaN for each failed sensor."""
        codes = np.array([[faults.get(column, 0) for column in range(len(values))]], dtype=np.int8)
        row, codes = self.tags.complete(np.array([values], dtype=float), codes)
        row[_has_failed(codes)] = np.nan
        row[:, self.tags.positions] = self._handles.project(row[:, self.tags.positions])
        return dict(zip(self.tags.names, row[0].tolist(), strict=True))

    def _answer(self, choice: _Choice, values: Floats, faults: Codes, rows: Indices, answers: Answers) -> None:
        handles = self._handles
        real = values[:, self.tags.positions]
        start = handles.project(real)
        offset = start - real
        move = choice.law.step(values[:, choice.sensors], start)
        # A real position may lie a little outside its bounds; the rate limit counts from there.
        change = move.setpoints - start
        room = (handles.max_step - np.sign(change) * offset) / np.abs(change)
        share = np.where(change == 0, 1.0, room).min(axis=1, keepdims=True)
        setpoints = np.where(
            share < 1 - 1e-9, np.clip(start + share * change, handles.lower, handles.upper), move.setpoints
        )

        stranded = (np.abs(offset) / handles.max_step).max(axis=1) > 1
        obeys = np.abs(setpoints - real) <= handles.max_step * (1 + 1e-6)
        usable: Flags = ~stranded & obeys.all(axis=1) & np.isfinite(move.cvs).all(axis=1)
        at = rows[usable]
        answers.qualities[at] = Quality.GOOD
        for columns, results in ((answers.cvs, move.cvs), (answers.setpoints, setpoints)):
            for column, result in zip(columns.values(), results[usable].T, strict=True):
                column[at] = result
        for index in np.flatnonzero(move.active.any(axis=0)).tolist():
            answers.constraints[choice.constraints[index]][at] |= move.active[usable, index]
        if choice.estimates_loss:
            answers.estimated_losses[at] = np.where(np.isfinite(move.loss), move.loss, np.nan)[usable]

        for index in np.flatnonzero(~usable).tolist():
            reason, message = Reason.NO_SOLUTION, "The control law has no finite answer for these readings."
            if stranded[index]:
                reason = Reason.IMPOSSIBLE
                message = (
                    f"{self.tags.misplaced(real[index])[1]} No setpoint can obey both the bounds and the rate limit."
                )
            answers.reasons[rows[index]], answers.messages[rows[index]] = reason, message
        doubts = self._doubts(choice, values, faults, start, usable)
        for index, (reason, message) in doubts.items():
            row = rows[index]
            answers.qualities[row], answers.reasons[row] = Quality.UNCERTAIN, reason
            answers.messages[row], answers.fallbacks[row] = message, choice.fallback

    def _doubts(
        self, choice: _Choice, values: Floats, faults: Codes, start: Floats, usable: Flags
    ) -> dict[int, tuple[Reason, str]]:
        """The reason and its words, for each usable answer that is not good."""
        found: dict[int, list[tuple[Reason, str]]] = {}

        def among(flags: Flags) -> list[int]:
            return np.flatnonzero(flags & usable).tolist()

        if choice.fallback:
            column = self.tags.columns[choice.fallback]
            for index in among(usable):
                reason, said = self._say(faults[index], np.array([column]))
                found[index] = [(reason, f"{said} Its fallback law answers.")]
        real = values[:, self.tags.positions]
        for index in among((np.abs(start - real) > self.tags.position_errors).any(axis=1)):
            found.setdefault(index, []).append(self.tags.misplaced(real[index]))
        for index, doubt in choice.envelope.doubts(values, start, usable).items():
            found.setdefault(index, []).append(doubt)
        uncertain = faults[:, choice.needs] == Reason.UNCERTAIN_QUALITY
        for index in among(uncertain.any(axis=1)):
            found.setdefault(index, []).append(self._say(faults[index], choice.needs[uncertain[index]]))
        return {
            index: (min(reason for reason, _ in doubts), " ".join(words for _, words in doubts))
            for index, doubts in found.items()
        }

    def _say(self, faults: Codes, columns: Indices) -> tuple[Reason, str]:
        codes, names = faults[columns].tolist(), self.tags.names
        phrases = [f"{names[column]} {_FAULTS[code]}" for column, code in zip(columns.tolist(), codes, strict=True)]
        return Reason(min(codes)), f"{listing(phrases, most=4)}."


def _has_failed(faults: Codes) -> Flags:
    return (faults != Reason.NONE) & (faults != Reason.UNCERTAIN_QUALITY)


class Controller:
    """A model on a live plant, without a server: the same answers as a stream of `hensoc serve` gives."""

    def __init__(self, model: Model, timing: Timing | None = None) -> None:
        self._evaluator, self._watch = Evaluator(model), Watch(timing or Timing())

    def step(self, readings: Mapping[str, float | Reading | None], time: float | None = None) -> Answer:
        """`readings` has each sensor, and each free handle's real position. `time` is in seconds; by default, now."""
        tags = self._evaluator.tags
        now = clock() if time is None else time
        return self._evaluator.one(*self._watch.judge(rows_of(readings), now, tags.columns, tags.noisy))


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
