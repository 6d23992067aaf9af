"""What the control law answers, with its quality: for one instant, and for many."""

import math
from dataclasses import dataclass, field

import numpy as np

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
    apply: bool = False
    """Whether to send the setpoints now. It is the one field that a gateway needs."""
    hold: str = ""
    """Why not, in words."""
    suspects: list[str] = field(default_factory=list)
    """The tags that are the likely cause of an answer that is not good, the likeliest first."""
    out_of_service: str = ""
    """The exchanger whose outage law answered."""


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
    applies: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    """Whether each instant's readings allow a move. A live plant must also be steady, and have answered its last."""
    out_of_service: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if not len(self.applies):
            self.applies = self.qualities == Quality.GOOD
        self.out_of_service = self.out_of_service or [""] * len(self)

    def __len__(self) -> int:
        return len(self.qualities)

    def __getitem__(self, row: int) -> Answer:
        def given(columns: dict[str, Floats]) -> dict[str, float]:
            return {name: value for name, column in columns.items() if not math.isnan(value := column.item(row))}

        loss, apply = self.estimated_losses.item(row), self.applies.item(row)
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
            apply,
            "" if apply else self.messages[row],
            out_of_service=self.out_of_service[row],
        )
