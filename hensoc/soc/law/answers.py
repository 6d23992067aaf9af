"""What the control law answers, with its quality: for one instant, and for many."""

import math
from dataclasses import dataclass

from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.law.readings import Codes, Quality, Reason


@dataclass(slots=True)
class Answer:
    """A bad answer holds no setpoint. `fallback` names the failed sensor whose fallback law answered."""

    quality: Quality
    reason: Reason
    message: str
    cvs: dict[str, float]
    setpoints: dict[str, float]
    active_constraints: list[str]
    estimated_loss: float | None
    fallback: str = ""
    model: str = ""
    version: int = 0
    """The model's version on the server that answered; zero without a server."""


@dataclass
class Answers:
    """The fields of `Answer` as columns. Numbers are NaN where an answer is bad."""

    qualities: Codes
    reasons: Codes
    messages: list[str]
    cvs: dict[str, Floats]
    setpoints: dict[str, Floats]
    constraints: dict[str, Flags]
    estimated_losses: Floats
    fallbacks: list[str]
    model: str = ""
    version: int = 0

    def __len__(self) -> int:
        return len(self.qualities)

    def __getitem__(self, row: int) -> Answer:
        def given(columns: dict[str, Floats]) -> dict[str, float]:
            return {name: value for name, column in columns.items() if not math.isnan(value := column.item(row))}

        loss = self.estimated_losses.item(row)
        return Answer(
            Quality(self.qualities.item(row)),
            Reason(self.reasons.item(row)),
            self.messages[row],
            given(self.cvs),
            given(self.setpoints),
            [name for name, active in self.constraints.items() if active[row]],
            None if math.isnan(loss) else loss,
            self.fallbacks[row],
            self.model,
            self.version,
        )
