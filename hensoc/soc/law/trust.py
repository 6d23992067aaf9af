"""The move policy: whether a live plant may be moved now, and how far. Numpy only, and one instant at a time.

Moves start small. Each is compared with the response that the model predicts, and only one that was answered lets the
next be larger. A move that was not is taken back. If the way back is misread as well, a sensor is at fault and no
disturbance, and the loop stops where it was before.
"""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.soc.law.responses import (
    RESPONSE_FACTOR,
    SPREAD_SIGMAS,
    Check,
    Fault,
    against_prediction,
    without_prediction,
)
from hensoc.soc.law.safeguards import Response

GROWTH = 2.0
"""A move may be this many times as large as the last one that was answered."""
DWELL = 3
"""The instants in a row that must call for another law before it moves anything. Fewer are a glitch."""
SIGMAS = 4.0
"""A sensor's band, in standard deviations of its change between two instants. Noise passes it once in 16,000."""
NOTICEABLE_STEP = 0.02
"""Of the largest step: a smaller move changes the readings by no more than their bands."""
TELLING_STEP = 0.25
"""Of the largest step: without a predicted response, some reading must change after a move of this size."""
PATIENCE = 3.0
"""A response is overdue after this many times as long as the last one took."""
SMOOTHING_TIME = 60.0
"""Seconds. A plant is steady while each reading is within its band of its own mean over this time."""
LEAST_SMOOTHING = 0.05
"""The least weight of a new reading in that mean."""
LEARNING_RATE = 0.05
"""Each sensor's usual change between two instants is learnt over about 20 of them."""
MOST_UNREST = 0.02
"""Of a sensor's trained range: a larger usual change is never accepted as steady."""
LEAST_REPEATS = 0.01
"""The least share of its readings that a sensor is expected to repeat, for its rounding."""
UNLIKELY_REPEATS = 9.0
"""Minus the logarithm of the chance of a run of equal readings from which on a sensor may be frozen: 1 in 8,000."""
DRIFT_INSTANTS = 4
"""The band widens with the instants since a move began, as a random walk would, up to this many."""
RECEDING = 0.5
"""The optimum recedes if a move towards it leaves it further off by this share of the move."""
ON_THE_WAY = 0.3
"""Of a move's length: how near the handles must be to their setpoints, or to the way there."""
WAY_BACK_TIME = 6 * 3600.0
"""Seconds for which a way back is offered. A gateway's deadband may never let it be taken."""
REPAIRED_TOGETHER = 2
"""A jump of at most this many sensors, a suspect among them, is taken for a repair. A disturbance moves more."""


class Hold(IntEnum):
    NONE = 0
    READINGS = 1
    DWELL = 2
    UNSTEADY = 3
    AWAITING = 4
    STOPPED = 5
    REPEATING = 6


@dataclass(frozen=True, eq=False)
class Rules:
    """What the policy needs of a model."""

    noise_variance: Floats
    """[sensor]: of the change between two readings."""
    most_variance: Floats
    can_freeze: Flags
    max_step: Floats
    """[handle]"""
    independent: Indices
    """The handles that have a CV."""
    first_move: float
    doubts_repeats: bool
    respond_within: float

    def size(self, move: Floats) -> float:
        """As a share of the largest step."""
        return max(map(abs, (move / self.max_step).tolist()))


@dataclass(slots=True, eq=False)
class Seen:
    """One instant, and what the law made of it."""

    readings: Floats
    """NaN for a failed sensor."""
    positions: Floats
    setpoints: Floats
    cvs: Floats
    curvature: Floats
    law: str
    """Which law answered; empty for the main one."""
    leads_back: bool
    response: Response | None
    allows_move: bool
    seconds: float
    """Since the instant before."""
    loss: float = 0.0
    is_constrained: bool = False
    """Whether the step rests on a target or limit. The CVs then lead to its tangent, which shifts with each move."""


def _empty() -> Floats:
    return np.zeros(0)


@dataclass(eq=False)
class Trust:
    """All that is remembered of one plant. Its arrays are replaced, and never changed in place."""

    smoothed: Floats = field(default_factory=_empty)
    unrest: Floats = field(default_factory=_empty)
    """The variance of each sensor's change between two instants."""
    repeats: Floats = field(default_factory=_empty)
    """The share of each sensor's readings that equal the one before."""
    surprise: Floats = field(default_factory=_empty)
    """Minus the logarithm of the chance of each sensor's present run of them."""
    is_noisy: bool = False
    """Whether any reading changed when the handles last stood still. A simulated plant's may all be exact."""
    last_readings: Floats = field(default_factory=_empty)
    last_positions: Floats = field(default_factory=_empty)
    base_readings: Floats = field(default_factory=_empty)
    base_positions: Floats = field(default_factory=_empty)
    base_cvs: Floats = field(default_factory=_empty)
    base_loss: float = 0.0
    """These four are from before the move that is being checked."""
    age: int = 0
    """Instants since then."""
    asked: Floats = field(default_factory=_empty)
    """The last setpoints that were to be applied."""
    earned: float = 0.0
    """The size of move that the plant's responses have earned."""
    waited: float = 0.0
    response_time: float = 0.0
    """Seconds. Zero until a response has been seen."""
    settled_law: str = ""
    law: str = ""
    dwelt: int = 0
    led_back: bool = False
    way_back: Floats = field(default_factory=_empty)
    """The positions to return to, while a move is being taken back."""
    offered: float = 0.0
    misfits: Floats = field(default_factory=_empty)
    """Those of that move."""
    fault: int = Fault.NONE
    stopped: bool = False
    blame: Floats = field(default_factory=_empty)
    """[sensor]: above zero for each that causes the hold, and highest for the likeliest."""

    def decide(self, rules: Rules, seen: Seen) -> tuple[Hold, Floats]:
        """Why not to move, and the setpoints that the trust allows. While `way_back` is set, that is where to go."""
        if not self.last_positions.size:
            self.smoothed, self.last_readings, self.last_positions = seen.readings, seen.readings, seen.positions
            self.unrest, self.repeats = rules.noise_variance, _empty()
            self._rebase(seen)
        moved = rules.size(seen.positions - self.last_positions)
        unsteady, repeating = self._unsteady(rules, seen, moved), self._repeating(rules, seen, moved)
        if self.stopped and self._is_repaired(seen, unsteady):
            self.stopped = False
            self.start_afresh(seen)
        hold = Hold.STOPPED if self.stopped else self._dwell(seen) or self._check(rules, seen, unsteady)
        if hold is Hold.NONE and repeating and not self.way_back.size:
            hold, self.blame = Hold.REPEATING, np.where(self.surprise > UNLIKELY_REPEATS, self.surprise, 0.0)
        elif hold is Hold.UNSTEADY:
            self.blame = unsteady * (1 + self._in_sigmas(seen.readings - self.last_readings))
        self.last_readings, self.last_positions = seen.readings, seen.positions

        move, allowed = seen.setpoints - seen.positions, max(rules.first_move, self.earned)
        wanted = rules.size(move)
        setpoints = seen.positions + allowed / wanted * move if allowed < min(wanted, 1) else seen.setpoints
        if hold is Hold.NONE:
            self.earned, self.asked = min(self.earned, GROWTH * wanted), setpoints
        return hold, setpoints

    def start_afresh(self, seen: Seen) -> None:
        self._rebase(seen)
        self.earned, self.way_back, self.asked, self.fault = 0.0, _empty(), _empty(), Fault.NONE

    def _rebase(self, seen: Seen) -> None:
        self.base_readings, self.base_positions, self.base_cvs = seen.readings, seen.positions, seen.cvs
        self.base_loss = seen.loss if math.isfinite(seen.loss) else 0.0
        self.age, self.waited, self.offered = 0, 0.0, 0.0

    def _repeating(self, rules: Rules, seen: Seen, moved: float) -> bool:
        """Whether a sensor looks frozen. It takes longer to be sure, and until then the law must not act on it."""
        if not self.repeats.size:
            self.repeats, self.surprise = np.zeros((2, len(seen.readings)))
            return False
        same = (seen.readings == self.last_readings) & rules.can_freeze
        count = np.count_nonzero(same)
        if moved < NOTICEABLE_STEP:
            self.is_noisy = bool(
                count < np.count_nonzero(rules.can_freeze & ~np.isnan(seen.readings - self.last_readings))
            )
        self.surprise = (self.surprise - np.log(self.repeats + LEAST_REPEATS)) * same if count else same * 0.0
        self.repeats = self.repeats + LEARNING_RATE * (same - self.repeats)
        return bool(count and rules.doubts_repeats and self.is_noisy and self.surprise.max() > UNLIKELY_REPEATS)

    def _unsteady(self, rules: Rules, seen: Seen, moved: float) -> Flags:
        """The sensors that have moved by more than noise and the handles' last move explain."""
        deviation, change = seen.readings - self.smoothed, seen.readings - self.last_readings
        widest = SIGMAS**2 * self.unrest
        if moved > NOTICEABLE_STEP:
            self.smoothed = seen.readings
            if seen.response is None or seen.leads_back or self.led_back:
                return np.zeros(len(change), dtype=bool)
            expected, spread, _ = seen.response.to(self.last_positions, seen.positions - self.last_positions)
            explained = RESPONSE_FACTOR * np.abs(expected) + SPREAD_SIGMAS * spread
            unsteady: Flags = np.abs(deviation) > np.sqrt(widest) + explained
            change = np.where(explained * explained < widest, change - expected, np.nan)
        else:
            weight = min(max(seen.seconds / SMOOTHING_TIME, LEAST_SMOOTHING), 1.0)
            smoothed = self.smoothed + weight * deviation
            self.smoothed = np.where(np.isnan(smoothed), seen.readings, smoothed) if weight < 1 else seen.readings
            unsteady = deviation * deviation > widest
        # One jump must not pass for unrest, so it counts as no more than the band.
        learnt = self.unrest + LEARNING_RATE * (np.minimum(change * change, widest) - self.unrest)
        learnt = np.minimum(np.maximum(learnt, rules.noise_variance), rules.most_variance)
        self.unrest = np.where(np.isnan(learnt), self.unrest, learnt)
        return unsteady

    def _is_repaired(self, seen: Seen, unsteady: Flags) -> bool:
        """Whether every suspect has thawed or is now known to have failed, or one has jumped by itself."""
        suspects = (self.blame > 0) & ~np.isnan(seen.readings)
        if self.misfits.size == 0:  # they had frozen
            return bool((seen.readings != self.base_readings)[suspects].all())
        has_jumped = unsteady[suspects].any() and np.count_nonzero(unsteady) <= REPAIRED_TOGETHER
        return bool(has_jumped or not suspects.any())

    def _dwell(self, seen: Seen) -> Hold:
        if not seen.allows_move:
            self.start_afresh(seen)
            return Hold.READINGS
        if seen.law != self.law or seen.leads_back != self.led_back:
            self.dwelt = self.dwelt if seen.law == self.law else 0
            self.law, self.led_back = seen.law, seen.leads_back
            self.start_afresh(seen)
        if self.law != self.settled_law:
            self.dwelt += 1
            if self.dwelt < DWELL:
                return Hold.DWELL
            self.settled_law = self.law
        return Hold.NONE

    def _check(self, rules: Rules, seen: Seen, unsteady: Flags) -> Hold:
        """Compare all that has happened since the base with what the handles' move should have done."""
        is_return, is_steady = bool(self.way_back.size), not np.count_nonzero(unsteady)
        if is_return and not self._has_returned(rules, seen):
            self.offered += seen.seconds
            if self.offered > WAY_BACK_TIME:
                self.start_afresh(seen)
            return Hold.NONE
        self.age += 1
        if not is_steady:
            self.waited += seen.seconds
            return Hold.UNSTEADY
        move = seen.positions - self.base_positions
        size, check = rules.size(move), self._compare(rules, seen, move)
        if not (check.is_telling or is_return):
            self.earned, self.waited = max(self.earned, GROWTH * size), 0.0
            if np.count_nonzero(check.misfits):  # whatever the readings did, it was not the handles that did it
                self.start_afresh(seen)
            return Hold.NONE

        self.waited += seen.seconds
        is_sound, longest = check.fault is Fault.NONE, rules.respond_within
        if self.response_time and check.fault is not Fault.MISSING:
            longest = min(longest, PATIENCE * self.response_time)
        if self.waited < longest and not (is_sound and check.has_arrived):
            self.blame = np.abs(check.misfits)
            return Hold.AWAITING
        if is_sound and check.has_arrived:
            self.response_time = max(self.waited, self.response_time / GROWTH)
        if is_return:
            return self._judge_return(seen, check)
        if not self._was_asked(rules, seen):
            self.start_afresh(seen)
        elif is_sound:
            self.earned = GROWTH * size
            self._rebase(seen)
        else:
            self._take_back(seen, check)
        return Hold.STOPPED if self.stopped else Hold.NONE

    def _compare(self, rules: Rules, seen: Seen, move: Floats) -> Check:
        change = seen.readings - self.base_readings
        drift = (self.unrest - rules.noise_variance) * min(self.age, DRIFT_INSTANTS)
        band = SIGMAS * np.sqrt(rules.noise_variance + drift)
        if seen.response is None or seen.leads_back:
            check = without_prediction(change, band, rules.can_freeze, rules.size(move) >= TELLING_STEP)
        else:
            check = against_prediction(change, band, rules.can_freeze, seen.response.to(self.base_positions, move))
        is_nearing = seen.leads_back or (seen.is_constrained and seen.loss < self.base_loss)
        if check.fault is Fault.NONE and (check.is_telling or self.way_back.size) and not is_nearing:
            # How far the optimum lay ahead before the move and after it, in lengths of the move.
            step = move.take(rules.independent)
            along = seen.curvature.dot(step)
            before, after = (
                -float(cvs.dot(along)) / (step.dot(along) or math.inf) for cvs in (self.base_cvs, seen.cvs)
            )
            if after - before > RECEDING and (after > 1 or self.way_back.size):
                check.fault = Fault.RECEDING
        return check

    def _take_back(self, seen: Seen, check: Check) -> None:
        """Sensors that have not changed at all need no second test."""
        self.fault, self.blame = check.fault, np.abs(check.misfits)
        self.stopped = bool(self.blame.any() and (seen.readings == self.base_readings)[self.blame > 0].all())
        self.misfits, self.way_back = (_empty(), _empty()) if self.stopped else (check.misfits, self.base_positions)
        self.earned = 0.0
        self._rebase(seen)

    def _judge_return(self, seen: Seen, check: Check) -> Hold:
        """A fault misreads the way back as it did the way there, with the other sign. A disturbance does not."""
        self.blame = np.sqrt(np.maximum(-self.misfits * check.misfits, 0))
        if self.fault == check.fault == Fault.RECEDING:
            changes = self._in_sigmas(seen.readings - self.base_readings)
            self.blame = np.where(changes >= changes.max() / GROWTH, changes, 0.0)
        fault, self.stopped = self.fault, bool(self.blame.any())
        self.start_afresh(seen)
        if not self.stopped:
            return Hold.NONE
        self.fault = fault
        return Hold.STOPPED

    def _in_sigmas(self, change: Floats) -> Floats:
        return np.fmax(np.abs(change) / np.sqrt(self.unrest), 0.0)

    def _has_returned(self, rules: Rules, seen: Seen) -> bool:
        whole = rules.size(self.base_positions - self.way_back)
        return rules.size(seen.positions - self.way_back) <= ON_THE_WAY * whole

    def _was_asked(self, rules: Rules, seen: Seen) -> bool:
        """Whether the handles went where the law sent them, or a part of the way. If not, an operator moved them."""
        if not self.asked.size:
            return False
        wanted, made = ((x - self.base_positions) / rules.max_step for x in (self.asked, seen.positions))
        return bool(wanted.dot(made) > (1 - ON_THE_WAY) * math.sqrt(wanted.dot(wanted) * made.dot(made)))
