"""OFF, ADVISORY and ON, and the rule that only a fresh request leads to ON."""

from enum import IntEnum


class Mode(IntEnum):
    """The numbers are those of the request and mode nodes."""

    OFF = 0
    ADVISORY = 1
    ON = 2


class Modes:
    def __init__(self) -> None:
        self.actual = self.requested = Mode.ADVISORY
        self.shed_reason = ""
        """Stands until the operator asks for ON again, or for OFF."""
        self._armed = False
        """Whether the request was seen to be other than ON in the scan before."""

    def follow(self, request: float, obstacle: str) -> None:
        """Take one scan's request, NaN if it is unreadable. A request for ON that meets an obstacle is used up."""
        if request not in tuple(Mode):
            self.shed("The request cannot be read, or is not 0, 1 or 2.")
            self.requested = Mode.ADVISORY
            return
        self.requested, armed = Mode(int(request)), self._armed
        self._armed = self.requested is not Mode.ON
        if self.requested is not Mode.ON:
            self.actual = self.requested
            if self.requested is Mode.OFF:
                self.shed_reason = ""
        elif self.actual is Mode.ON:
            if obstacle:
                self.shed(obstacle)
        elif armed and not obstacle:
            self.actual, self.shed_reason = Mode.ON, ""
        else:
            self.actual = Mode.ADVISORY
            if armed:
                self.shed_reason = f"ON was refused. {obstacle}"

    def shed(self, reason: str) -> None:
        """Leave ON. A request that was made meanwhile, unseen, does not count."""
        self._armed = False
        if self.actual is Mode.ON:
            self.actual, self.shed_reason = Mode.ADVISORY, f"Shed. {reason}"

    @property
    def stale_request(self) -> bool:
        return self.requested is Mode.ON and self.actual is not Mode.ON
