"""A period of the record as a table that `evaluate` replays and `reconcile` reads."""

import codecs
import math
from collections.abc import Callable, Iterator
from datetime import datetime, timedelta
from functools import partial

from hensoc.services.record.entries import Instant, Layout, Mode, PlantName, is_held
from hensoc.services.record.reader import Period, Record
from hensoc.services.refusals import Refusal
from hensoc.soc.law.operator_limits import HandleLimits
from hensoc.tables.csv_writer import csv_text

Column = Callable[[Instant], object]


def table_pieces(record: Record, name: PlantName, period: Period) -> Iterator[bytes]:
    """UTF-8 text, which joined is the table."""
    layouts = record.layouts(name, period)
    if not layouts:
        extent = record.extent(name)
        held = f" It runs from {iso_time(extent[0])} to {iso_time(extent[1])}." if extent else ""
        raise Refusal("NOT_FOUND", f"The record of {name} has no instant in this period.{held}")
    columns = _columns(layouts)
    header = csv_text(dict.fromkeys(columns, ()))
    yield codecs.BOM_UTF8 + header.encode()  # Excel needs the mark to read °C
    for piece in record.pieces(name, period):
        text = csv_text({heading: map(column, piece) for heading, column in columns.items()})
        yield text[len(header) :].encode()


def iso_time(seconds: float) -> str:
    moment = datetime(1970, 1, 1) + timedelta(milliseconds=round(seconds * 1e3))
    return moment.isoformat(timespec="milliseconds") + "Z"


def _columns(layouts: list[Layout]) -> dict[str, Column]:
    tags = dict.fromkeys(pair for layout in layouts for pair in layout.units.items())
    handles = dict.fromkeys(handle for layout in layouts for handle in layout.bounds)
    cvs = dict.fromkeys(cv for layout in layouts for cv in layout.cvs)
    columns: dict[str, Column] = {"time": lambda x: iso_time(x.time)}
    columns |= {f"{tag} [{unit}]" if unit else tag: partial(_reading, tag, unit) for tag, unit in tags}
    # No heading may be `quality` or `status`, which readers take for the quality of the column before it.
    results: dict[str, Column] = {
        "model version": lambda x: x.layout.version,
        "answer": lambda x: str(x.quality),
        "reason": lambda x: x.reason.name.lower() if x.reason else None,
        "apply": lambda x: "yes" if x.apply else "no",
        "gateway mode": lambda x: None if x.mode is Mode.UNTOLD else x.mode.name.lower(),
    }
    for kind, field, names in (("setpoint", "setpoints", handles), ("applied", "applied", handles), ("cv", "cvs", cvs)):
        results |= {f"{kind} {name}": partial(_result, field, name) for name in names}
    results |= {
        "estimated loss": lambda x: x.estimated_loss,
        "active": lambda x: ", ".join(x.active),
        "operator limits": lambda x: "; ".join(f"{name}: {limit_text(limit)}" for name, limit in x.limits.items()),
        "out of service": lambda x: x.out_of_service,
        "caller": lambda x: x.caller,
        "message": lambda x: x.message,
        "waiting": lambda x: None if is_held(x) else x.hold,
    }
    return columns | {f"{name} of hensoc" if name in columns else name: column for name, column in results.items()}


def _reading(tag: str, unit: str, instant: Instant) -> object:
    """A failed reading becomes words, so that no reader takes its value for a measurement."""
    if instant.layout.units.get(tag) != unit:
        return None
    if (value := instant.trusted(tag)) is not None:
        return value
    value = instant.readings[tag]
    return f"Bad: {instant.failed[tag].name.lower()}" + (f" at {value!r}" if math.isfinite(value) else "")


def _result(field: str, name: str, instant: Instant) -> float | None:
    return getattr(instant, field).get(name)


def limit_text(limit: HandleLimits) -> str:
    numbers = ("low", limit.low), ("high", limit.high), ("largest move", limit.max_move)
    words = [f"{what} {value:g}" for what, value in numbers if value is not None]
    return ", ".join(["manual", *words] if limit.manual else words)
