"""Progress with an estimate of the time that is left."""

import time
from collections.abc import Callable, Mapping


def with_time_left(text: str, seconds: float) -> str:
    """Rounded, since it is only an estimate.

    >>> with_time_left("Fitting", 42), with_time_left("Fitting", 400)
    ('Fitting (about 40 s left)', 'Fitting (about 7 min left)')
    """
    if seconds < 90:
        amount = f"{max(1, round(seconds)) if seconds < 10 else 5 * round(seconds / 5)} s"
    else:
        amount = f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"
    return f"{text} (about {amount} left)"


class Countdown:
    """Shows progress. The time left follows from that taken so far, and from each stage's usual share of the work."""

    def __init__(self, show: Callable[[str], None], weights: Mapping[str, float]) -> None:
        self._show, self._waiting = show, dict(weights)
        self._start = self._begun = time.monotonic()
        self._done = self._present = 0.0
        self.other_seconds = 0.0
        """Still to come, outside the stages."""

    def begin(self, stage: str) -> None:
        self._done, self._present = self._done + self._present, self._waiting.pop(stage, 0.0)
        self._begun = time.monotonic()

    def leave_out_other(self) -> None:
        """The other work has been done in the present stage, whose time then says nothing of the rest."""
        self._start += time.monotonic() - self._begun
        self._present = self.other_seconds = 0.0

    def __call__(self, text: str) -> None:
        if self._done:
            pace = (self._begun - self._start) / self._done
            of_this = max(0.0, pace * self._present - (time.monotonic() - self._begun))
            text = with_time_left(text, of_this + pace * sum(self._waiting.values()) + self.other_seconds)
        self._show(text)
