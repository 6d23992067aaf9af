"""A period's instants as the lines of charts."""

import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from hensoc.services.record.entries import Instant, PlantName
from hensoc.services.record.reader import Period, Record

# About one for each pixel of a chart.
_POINTS = 1_000
# A line is broken where this many of its usual intervals have passed without a point.
_GAP = 4


def sampling_step(period: Period, most: int) -> float:
    """A power of two seconds, so that a period which grows keeps most of its samples."""
    return 2.0 ** math.ceil(math.log2(max(period.end - period.start, 1.0) / most))


def chart(times: Sequence[float], lines: Mapping[str, Sequence[float | None]], unit: str) -> dict[str, Any]:
    """What page.js draws. A line has None where it has no value."""
    steps = [later - earlier for earlier, later in pairwise(times)]
    longest = _GAP * statistics.median(steps) if steps else math.inf
    gaps = {index + 1 for index, step in enumerate(steps) if step > longest}

    def broken(values: Sequence[float | None], filler: Callable[[float | None], float | None]) -> list[float | None]:
        return [
            x for index, value in enumerate(values) for x in ((filler(value), value) if index in gaps else (value,))
        ]

    def short(value: float | None) -> float | None:
        return float(f"{value:.6g}") if value is not None and math.isfinite(value) else None

    series = [[name, broken(list(map(short, values)), lambda _: None)] for name, values in lines.items()]
    return {"times": broken(times, lambda time: time), "lines": series, "unit": unit}


def describe(record: Record, name: PlantName, period: Period, sensor: str) -> dict[str, Any]:
    step = sampling_step(period, _POINTS)
    instants = record.sampled(name, period, step)
    latest = record.latest(name, period.end)
    assert latest
    if not instants or instants[-1].number != latest.number:
        instants.append(latest)
    times, layout = [x.time for x in instants], latest.layout
    sensors = [tag for tag in layout.units if tag not in layout.bounds] or list(layout.units)
    sensor = sensor if sensor in sensors else sensors[0]
    return {
        "latest": latest,
        "step": step,
        "sensors": sensors,
        "sensor": sensor,
        "charts": {
            "handles": _handles(instants, times),
            "sensor": chart(times, {sensor: [x.trusted(sensor) for x in instants]}, layout.units[sensor]),
            "loss": chart(times, {"estimated loss": [x.estimated_loss for x in instants]}, layout.loss_unit),
        },
    }


def _handles(instants: list[Instant], times: list[float]) -> dict[str, Any]:
    """Handles in other units than the first one's are drawn against an axis of their own."""
    layout = instants[-1].layout
    units = [layout.units[handle] for handle in layout.bounds]
    lines = {
        f"{handle} ({unit})" if unit else handle: [x.trusted(handle) for x in instants]
        for handle, unit in zip(layout.bounds, units, strict=True)
    }
    return chart(times, lines, units[0]) | {"apart": [unit != units[0] for unit in units]}
