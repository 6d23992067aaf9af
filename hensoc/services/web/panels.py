"""The page's panels. Each is a piece of HTML whose outer elements take the place of those with the same id."""

import math
from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import Any

import jinja2

from hensoc.reports.numbers import number
from hensoc.services.access import Caller
from hensoc.services.live_plant import Condition
from hensoc.services.plant_service import PlantService
from hensoc.services.plants import Plants
from hensoc.services.record.entries import PlantName
from hensoc.services.record.export import limit_text, table_pieces
from hensoc.services.record.reader import Period, Record
from hensoc.services.refusals import Refusal
from hensoc.services.registry import Registry
from hensoc.services.settings import Settings
from hensoc.services.supervisor import Supervisor
from hensoc.services.web import trends
from hensoc.services.web.estimates import Estimates
from hensoc.services.web.model_choices import ModelChoices

_RECENT_EVENTS = 8
_ROWS = 100


@dataclass(frozen=True)
class Selection:
    """What a viewer has chosen to see."""

    name: PlantName
    """Empty: the first plant."""
    span: float = math.inf
    until: float | None = None
    """None: the latest instant."""
    sensor: str = ""
    instant: int = 0


def _figure(value: float | None, digits: int = 4) -> str:
    return "–" if value is None or not math.isfinite(value) else number(value, digits)


def _measured(value: float | None, unit: str) -> str:
    """Shares keep their decimals, so that a column of them can be compared."""
    return f"{value + 0.0:.3f}" if not unit and value is not None and abs(value) < 10 else _figure(value, 5)


def _duration(seconds: float) -> str:
    for size, unit in ((86_400, "days"), (3_600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{number(round(seconds / size, 1 if size > 60 else 0))} {unit}"
    return f"{seconds:.0f} s"


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters |= {
    "figure": _figure,
    "measured": _measured,
    "duration": _duration,
    "limit": limit_text,
    "words": lambda code: code.name.lower().replace("_", " "),
}


def render(template: str, **values: Any) -> str:
    return _templates.get_template(f"{template}.html").render(values)


class Panels:
    def __init__(self, settings: Settings, registry: Registry, plants: Plants, supervisor: Supervisor) -> None:
        self._registry, self._plants = registry, plants
        self._faults = PlantService(registry, plants).faults
        self._estimates = Estimates(registry, settings)
        self._models = ModelChoices(registry, supervisor)

    def draw(self, panel: str, selection: Selection, caller: Caller) -> str:
        conditions = self._plants.conditions()
        chosen = next((x for x in conditions if x.name == selection.name or not selection.name.model), None)
        if chosen:
            selection = replace(selection, name=chosen.name)
        if panel in ("state", "operator"):
            active = self._registry.active_versions()
            values = {"plant": chosen, "plants": conditions, "faults": self._faults(), "active": active}
            events = self._recent_events(chosen) if panel == "operator" else []
            return render(panel, caller=caller, events=events, wanted=selection.name, **values)
        if panel == "models":
            return render(panel, models=self._models.describe())
        with self._plants.recorder.reading() as record:
            if panel == "instant":
                if not (instant := record.instant(selection.name, selection.instant)):
                    raise Refusal("NOT_FOUND", "The record no longer has this instant.")
                return render(panel, instant=instant)
            if not (period := _period(record, selection)):
                return render("nothing", panel=panel)
            if panel == "history":
                return render(panel, **self._history(record, selection, period))
            return render(panel, **self._estimates.describe(record, selection.name, period))

    def _recent_events(self, condition: Condition | None) -> list[Any]:
        try:
            with self._plants.recorder.reading() as record:
                return record.events(condition.name, Period(), _RECENT_EVENTS) if condition else []
        except Exception:  # the operator's view must not depend on the record
            return []

    def _history(self, record: Record, selection: Selection, period: Period) -> dict[str, Any]:
        name, service = selection.name, record.service(selection.name, period)
        length = max(period.end - period.start, sum(service.values()))
        open_end = Period(period.start, math.inf if selection.until is None else period.end)
        return {
            "period": period,
            "length": length,
            "shares": {state: seconds / length for state, seconds in service.items()},
            "moves": record.moves(name, period, _ROWS),
            "move_count": record.count_moves(name, period),
            "events": record.events(name, open_end, _ROWS),
            **trends.describe(record, name, period, selection.sensor),
        }

    def export(self, selection: Selection) -> Generator[bytes, None, None]:
        with self._plants.recorder.reading() as record:
            selection = replace(selection, name=record.find(*selection.name))
            yield from table_pieces(record, selection.name, _period(record, selection) or Period(0, 0))

    def act(self, action: str, fields: dict[str, Any], caller: Caller) -> str:
        """Do what a button asks, and say what came of it."""
        model, comment = _field(fields, "model", str), _field({"comment": ""} | fields, "comment", str)
        if action == "resume":
            was_stopped = self._plants.resume(model, _field(fields, "plant", str), caller.name, comment)
            return "The loop is resumed." if was_stopped else "The loop had not stopped."
        # The version that the page showed as active: a page that is out of date must change nothing.
        expected = _field(fields, "expected", int)
        if action == "activate":
            version = self._registry.activate(model, _field(fields, "version", int), caller.name, comment, expected)
        else:
            version = self._registry.roll_back(model, caller.name, comment, expected)
        return f"Version {version.version} of {model} is active."

    def stop(self) -> None:
        self._estimates.stop()


def _period(record: Record, selection: Selection) -> Period | None:
    """The chosen period, as far as the record reaches. None if it holds no instant."""
    latest = record.latest(selection.name, math.inf if selection.until is None else selection.until)
    if not latest or not (extent := record.extent(selection.name)):
        return None
    # A millisecond past the last instant, which would otherwise be left out.
    end = min(extent[1] + 1e-3, math.inf if selection.until is None else selection.until)
    start = max(extent[0], (extent[1] if selection.until is None else selection.until) - selection.span)
    return Period(start, end) if latest.time >= start else None


def _field(fields: dict[str, Any], key: str, kind: type) -> Any:
    value = fields.get(key)
    if type(value) is not kind or (isinstance(value, str) and value.encode(errors="ignore").decode() != value):
        raise Refusal("INVALID_INPUT", f"The action needs '{key}', as {'text' if kind is str else 'a whole number'}.")
    return value
