"""Finding the handles' deliberate moves, and refusing a history from which the gradient cannot be known."""

import numpy as np

from hensoc.errors import listing
from hensoc.monitoring.cleaning import robust_deviation
from hensoc.monitoring.fitting.gradient import Record
from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.law.handles import Handles

LEAST_MOVES = 12

_LEAST_SIZE = 0.01  # of a handle's span
_RESTLESS = 0.02  # of its span: a handle that usually moves this far between rows is being stepped in each
_SETTLED = 0.05  # of a response
_WAITS = (0, 1, 2, 3, 5, 8, 12, 20, 30, 50, 80, 120, 200, 300, 500)  # rows, that settling may take
_SMALLEST_JUMP, _JUMP_DEVIATIONS = 1e-3, 5  # of a handle's span, and of its wandering
_UNBROKEN = 1.5  # spacings for each row, beyond which there is a gap
_SPARE_MOVES = 5  # beyond a regression's terms
_CLEAR_RESPONSE, _BEYOND_DOUBT = 8, 2.5  # standard errors
_APART = 0.1  # the least singular value of the handles' scaled moves
_UNFORETOLD = 0.1  # the share of a position's variance that the disturbances must leave open
_MOSTLY_MOVES, _FEWEST_QUIET = 0.8, 10  # the share of the rows; rows
_UPSET = 4  # deviations
_UNEXPLAINED = 0.4  # of the variance of a sensor's jumps
_TEST_STEP = 0.1  # of a handle's span, to each side
_STEPS_A_TERM = 10  # of the regression


def jumps(positions: Floats, spans: Floats) -> Flags:
    """[pair of neighbours, handle]: where a handle moves by far more than it wanders."""
    changes = np.diff(positions, axis=0) / spans
    usual = np.array([robust_deviation(column) for column in changes.T])
    return np.abs(changes) > np.maximum(_SMALLEST_JUMP, np.where(usual > _RESTLESS, 0.0, _JUMP_DEVIATIONS * usual))


def rows_to_settle(times: Floats, positions: Floats, jumped: Flags, signals: Floats) -> float | None:
    """How many spacings the signals take to follow a move, judged from all moves together. None if that is unclear."""
    pairs = np.flatnonzero(jumped.any(axis=1))
    # A ramp is one move, which ends with its last jump.
    before, after = pairs[np.diff(pairs, prepend=-2) > 1], pairs[np.diff(pairs, append=len(times) + 1) > 1] + 1
    quiet_until = np.r_[before[1:], len(times) - 1]
    for wait in _WAITS:
        later = np.minimum(after + 2 * wait + 2, len(times) - 1)
        whole = (after + 2 * wait + 2 <= quiet_until) & (times[later] - times[before] < _UNBROKEN * (later - before))
        if whole.sum() < positions.shape[1] + _SPARE_MOVES:
            return None
        moves = (positions[after] - positions[before])[whole]
        early, late = signals[after[whole] + wait], signals[later[whole]]
        (response, error), (rest, doubt) = (
            _slopes(moves, change) for change in (early - signals[before[whole]], late - early)
        )
        if (np.abs(response) > _CLEAR_RESPONSE * error).any() and (
            np.abs(rest) <= _SETTLED * np.abs(response) + _BEYOND_DOUBT * doubt
        ).all():
            return wait
    return None


def _slopes(moves: Floats, changes: Floats) -> tuple[Floats, Floats]:
    """[handle, signal]: least-squares slopes, and their standard errors."""
    inverse = np.linalg.pinv(moves)
    slopes = inverse @ changes
    return slopes, np.outer(np.linalg.norm(inverse, axis=1), (changes - moves @ slopes).std(axis=0))


def why_unknowable(record: Record, handles: Handles, upstream: Floats, upstream_names: list[str]) -> str | None:
    """Why these moves cannot show the gradient, if they cannot. `upstream` is [row, signal]."""
    names = [handles.names[index] for index in handles.independent]
    sizes = record.moves / handles.span[handles.independent]
    for name, column, position, span in zip(
        names, sizes.T, record.positions.T, handles.span[handles.independent], strict=True
    ):
        count = int((np.abs(column) >= _LEAST_SIZE).sum())
        if count < LEAST_MOVES and (position - np.r_[0, np.cumsum(column * span)]).std() > _LEAST_SIZE * span:
            return (
                f"{name} only drifts, as it does when it follows the disturbances, and it was not stepped often enough "
                f"({count} times) to tell its effect from theirs"
            )
        if count < LEAST_MOVES:
            return (
                f"{name} hardly moved: it made {count} steps of at least 1 % of its range, and {LEAST_MOVES} are needed"
            )
    moved = np.flatnonzero(sizes.any(axis=1))
    strengths = np.linalg.svd(sizes[moved] / np.linalg.norm(sizes, axis=0), compute_uv=False)
    if strengths.min() < _APART:
        return f"{listing(names)} only moved together, so their effects cannot be told apart"
    known = np.column_stack([np.ones(len(moved)), upstream[moved + 1] - upstream.mean(axis=0)])
    if (freedom := len(moved) - known.shape[1]) >= _SPARE_MOVES:
        for name, position in zip(names, record.positions[moved + 1].T, strict=True):
            left = position - known @ np.linalg.lstsq(known, position)[0]
            if left @ left / freedom < _UNFORETOLD * position.var():
                return (
                    f"{name} moved only with the disturbances: {listing(upstream_names, most=4)} foretell its position"
                )
    if _more_than_the_handles_moved(record, moved):
        return (
            "the handles moved only with the disturbances: when they step, the sensors jump in ways that the "
            "steps do not explain"
        )
    return None


def _more_than_the_handles_moved(record: Record, moved: np.ndarray) -> bool:
    """Whether half the sensors that jump at the moves do so out of proportion to them."""
    spell = np.r_[0, np.cumsum(record.moved)]
    ends = np.minimum(
        np.searchsorted(record.times, record.times + np.median(np.diff(record.times)[moved]) - 1e-6), len(spell) - 1
    )
    # Where nearly every row is a move, the few that are not are no fair measure of the drift.
    quiet = np.flatnonzero((spell == spell[ends]) & (record.moved.mean() < _MOSTLY_MOVES))[:-1]
    moves, jumping, unexplained = record.moves[moved], 0, 0
    for signal, noise in zip(record.readings.T, record.noise, strict=True):
        usual = max(
            robust_deviation(signal[ends[quiet]] - signal[quiet]) if len(quiet) > _FEWEST_QUIET else 0.0, 2**0.5 * noise
        )
        change = np.diff(signal)[moved]
        if (size := robust_deviation(change)) > _BEYOND_DOUBT * usual:
            typical = np.abs(change) < _UPSET * size
            left = robust_deviation(change - moves @ np.linalg.lstsq(moves[typical], change[typical])[0])
            jumping, unexplained = jumping + 1, unexplained + (left**2 - usual**2 > _UNEXPLAINED * size**2)
    return jumping > 0 and unexplained >= jumping / 2


def step_test(handles: Handles, positions: Floats, sensors: int, hold: str) -> str:
    """A test that would give the history what it lacks. `positions` are the usual ones of the independent handles."""
    index = handles.independent
    low = np.clip(positions - _TEST_STEP * handles.span[index], handles.lower[index], handles.upper[index])
    high = np.clip(positions + _TEST_STEP * handles.span[index], handles.lower[index], handles.upper[index])
    steps = (
        f"{handles.names[at]} between {one:.3g} and {other:.3g}"
        for at, one, other in zip(index, low, high, strict=True)
    )
    return (
        f"Run a step test, if the plant's limits allow: switch {listing(steps)}"
        f"{', one at a time,' if len(index) > 1 else ''} by a timetable drawn beforehand. Hold each position for at "
        f"least {hold}. Plan on {_STEPS_A_TERM * (sensors + 2)} steps{' of each' if len(index) > 1 else ''}, "
        "spread over all the conditions in which the plant runs."
    )
