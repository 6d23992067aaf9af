"""What the operator decides about a server."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from hensoc.services.access import Access, Tls
from hensoc.services.children import Priority
from hensoc.soc.law.readings import Timing


@dataclass(frozen=True)
class Permits:
    """What a case that arrives by RPC may use, and how it is run. By default: the built-in simulator alone."""

    simulators: list[str] = field(default_factory=list)
    folders: list[str] = field(default_factory=list)
    remotes: list[str] = field(default_factory=list)
    scripts: bool = False
    workers: int = 1
    scheduler: str | None = None

    def as_header(self) -> dict[str, Any]:
        return {"permits": asdict(self)}


@dataclass(frozen=True)
class Retention:
    """How much of the record is kept. The oldest goes first, by the server's clock."""

    days: float = 400
    """Zero switches the record off."""
    mebibytes: float = 2048


@dataclass(frozen=True)
class Settings:
    store: Path
    host: str = "127.0.0.1"
    port: int = 0
    """Zero: any free port."""
    metrics_port: int | None = None
    health_port: int | None = None
    tls: Tls | None = None
    access: Access | None = None
    insecure: bool = False
    permits: Permits = field(default_factory=Permits)
    timing: Timing = field(default_factory=Timing)
    review_window: float = 6 * 3600
    """Seconds of plant time that the supervisor reviews at once. Zero switches it off."""
    auto_activate: bool = False
    normal_priority: bool = False
    """Whether workers compete with control calls for the processor."""
    retention: Retention = field(default_factory=Retention)
    silent_after: float = 180
    """Seconds without a call after which a plant is silent. Zero: never."""
    web_port: int | None = None
    """The page's port. Zero: any free one. None: no page."""
    web_port_required: bool = True
    """False takes any free port when `web_port` is in use."""

    def priority(self, usual: Priority) -> Priority:
        return "normal" if self.normal_priority else usual
