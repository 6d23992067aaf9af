"""What the sensors do not show: the case is fitted to some of a period's instants, while someone is looking."""

import math
import statistics
import threading
from collections import OrderedDict
from itertools import pairwise
from typing import Any

from hensoc.services.children import Child
from hensoc.services.record.entries import Instant, PlantName
from hensoc.services.record.reader import Period, Record
from hensoc.services.refusals import Refusal
from hensoc.services.registry import Registry, Served
from hensoc.services.settings import Settings
from hensoc.services.web.trends import chart, sampling_step

_SAMPLES = 64
_REMEMBERED = 2_000
# The worker holds some 150 MB, and so ends when nobody has looked for a while.
_IDLE_SECONDS = 300
State = dict[str, Any]


class Estimates:
    """One thread at a time asks for estimates."""

    def __init__(self, registry: Registry, settings: Settings) -> None:
        self._registry, self._priority = registry, settings.priority("low")
        self._states: OrderedDict[tuple[object, ...], State] = OrderedDict()
        self._latest: tuple[tuple[object, ...], dict[str, Any]] = (), {}
        self._child: Child | None = None
        self._dismissal: threading.Timer | None = None
        self._lock = threading.RLock()
        self._stopped = False

    def describe(self, record: Record, name: PlantName, period: Period) -> dict[str, Any]:
        latest = record.latest(name, period.end)
        assert latest
        served = self._registry.find(name.model, latest.layout.version)
        sensors = [x for x in served.model.sensors if x.name not in latest.layout.bounds]
        shown = {"latest": latest, "sensors": sensors, "loss_unit": served.model.objective.unit}
        step = sampling_step(period, _SAMPLES)
        samples = [x for x in record.sampled(name, period, step) if x.number != latest.number] + [latest]
        try:
            states, plant = self._estimate(served, samples, record.start(name))
        except Refusal as refusal:
            return shown | {"lack": refusal.message}
        times = [x.time for x in samples]
        gains = _gains(samples, states, record.first_move(name), step)
        sizes = {unit: [_share_left(x, unit, ua) for x in states] for unit, ua in plant["exchangers"].items()}
        per_unit, unit = (plant["kilowatts"], "kW") if plant["kilowatts"] else (1.0, served.model.objective.unit)
        seconds = sum(length for _, length in gains.values())
        series = [per_unit * gains[x.number][0] if x.number in gains else None for x in samples]
        return shown | {
            "lack": "",
            "state": states[-1],
            "plant": plant,
            "gain": sum(gain * length for gain, length in gains.values()) / seconds if seconds else None,
            "gain_seconds": seconds,
            "gain_samples": len(gains),
            "has_moved": record.first_move(name) is not None,
            "charts": {
                "gain": chart(times, {"gain": series}, unit),
                "fouling": chart(times, {key: x for key, x in sizes.items() if set(x) != {None}}, "% of the case's UA"),
            },
        }

    def _estimate(
        self, served: Served, samples: list[Instant], start: dict[str, float]
    ) -> tuple[list[State], dict[str, Any]]:
        """Each sample's state, and what is known of the plant at the last."""
        if served.model.case is None:
            raise Refusal("WRONG_STATE", "The model holds no case to simulate.")
        keys = [(served.version, x.number, x.received, *start.values()) for x in samples]
        wanted = {key: x for key, x in zip(keys, samples, strict=True) if key not in self._states or key == keys[-1]}
        if len(wanted) > 1 or self._latest[0] != keys[-1]:
            rows = [{tag: x.trusted(tag) for tag in served.layout.units} for x in wanted.values()]
            reply = self._ask({"samples": rows, "start": start}, self._registry.store.read(served.version))
            self._states.update(zip(wanted, reply.pop("states"), strict=True))
            self._latest = keys[-1], reply
        for key in keys:
            self._states.move_to_end(key)
        while len(self._states) > _REMEMBERED:
            self._states.popitem(last=False)
        return [self._states[key] for key in keys], self._latest[1]

    def _ask(self, request: dict[str, Any], model: bytes) -> dict[str, Any]:
        with self._lock:
            if self._stopped:
                raise Refusal("STOPPING", "The server is stopping.")
            if self._dismissal:
                self._dismissal.cancel()
            if not (self._child and self._child.alive):
                self._dismiss()
                self._child = Child("hensoc.services.web.estimate_worker", self._priority)
            child = self._child
            self._dismissal = threading.Timer(_IDLE_SECONDS, self._dismiss)  # which also ends one that hangs
            self._dismissal.daemon = True
            self._dismissal.start()
        return child.ask(request, model)[0]

    def _dismiss(self) -> None:
        with self._lock:
            if self._child:
                self._child.close()
            self._child = None

    def stop(self) -> None:
        with self._lock:
            self._stopped = True
            if self._dismissal:
                self._dismissal.cancel()
            self._dismiss()


def _gains(
    samples: list[Instant], states: list[State], first_move: float | None, step: float
) -> dict[int, tuple[float, float]]:
    """By instant: its gain, and the seconds for which it stands. A pause in the record counts for nothing."""
    since = math.inf if first_move is None else first_move
    counted = [
        (sample, state.get("gain")) for sample, state in zip(samples, states, strict=True) if sample.time >= since
    ]
    intervals = [later.time - earlier.time for (earlier, _), (later, _) in pairwise(counted)]
    longest = 2 * max(step, statistics.median(intervals) if intervals else 0.0)
    # Half of the way to each neighbour: the trapezoidal rule.
    halves = [0.0, *(interval / 2 if interval <= longest else 0.0 for interval in intervals), 0.0]
    return {
        sample.number: (gain, halves[index] + halves[index + 1])
        for index, (sample, gain) in enumerate(counted)
        if gain is not None
    }


def _share_left(state: State, exchanger: str, ua: float) -> float | None:
    found = state.get("exchangers", {}).get(exchanger)
    return 100 * found["ua"] / ua if found else None
