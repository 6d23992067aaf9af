"""Learning a served plant again from its record, so that its case's films and offsets stay current."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from hensoc.case.loading import case_data, case_from_data
from hensoc.case.ordinary import FILM_SPREAD, ordinary_bias
from hensoc.case.schema import Case
from hensoc.case.tables import error_at
from hensoc.errors import listing
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.calibration import Calibration, calibrate
from hensoc.monitoring.drift import Drift, Review
from hensoc.monitoring.history import History, complete_noise
from hensoc.monitoring.reconciliation.reconcile import balances_of, reconcile_history
from hensoc.monitoring.reconciliation.result import Reconciliation
from hensoc.monitoring.reconciliation.sensors import tags_of
from hensoc.numerics.arrays import Floats
from hensoc.tables.times import Times

_AGEING = 2.0  # what was learned earlier counts with this many times its uncertainty, or it could never change
_DEVIATIONS = 2.0  # a false change costs only a design, whose law must then prove itself
_LEAST_SHARE = 0.08  # a smaller change of a film costs a law next to nothing
_LEAST_OFFSET = 0.7  # the same for a sensor, in ordinary biases


def relearn(case: Case, times: Times, readings: Mapping[str, Floats]) -> tuple[Review, Case | None]:
    """What has changed; and if anything has, the calibrated case, with ranges that hold the old ones."""
    aged = _aged(case)
    balances = balances_of(aged)
    tags = [tag for tag in tags_of(aged, balances) if tag.name in readings]
    history = History("the record", tags, np.column_stack([readings[tag.name] for tag in tags]), times)
    complete_noise(history)
    result = reconcile_history(aged, balances, history, settling="0")
    if result.suspects:
        return Review("unexplained", f"Over the record, {listing(result.suspects)} seems faulty. Check it."), None
    calibration = calibrate(result, gains=False)
    changes = [*_film_changes(case, calibration), *_offset_changes(case, result)]
    if not (changes and calibration.case):
        return Review("healthy", "The record shows no change of the films or of the sensors' offsets."), None
    data = case_data(calibration.case)
    for name, (low, high) in case.disturbances.items():
        ends = data.setdefault("disturbances", {}).get(name, (low, high))
        data["disturbances"][name] = [min(low, ends[0]), max(high, ends[1])]
    words = listing((f"{x.variable} is {x.estimate:.2g}, not {x.trained[0]:.2g}" for x in changes), most=6)
    return Review("drift", f"The record shows that the plant differs from its case: {words}.", changes), case_from_data(
        data
    )


def _aged(case: Case) -> Case:
    data = case_data(case)
    for table in data["exchangers"].values():
        if doubt := table.get("film_uncertainty"):
            table["film_uncertainty"] = {side: min(_AGEING * x, FILM_SPREAD[side]) for side, x in doubt.items()}
    sensors: dict[str, dict[str, Any]] = data.get("measurements", {})
    for name, sensor in case.measurements.items():
        if sensor.bias is not None:
            plain = isinstance(sensor.bias, float)
            sensors[name]["bias"] = (
                _AGEING * error_at(sensor.bias, 1) if plain else f"{_AGEING * error_at(sensor.bias, 100)} %"
            )
    return case_from_data(data)


def _change(name: str, unit: str, before: float, now: float) -> Drift:
    return Drift(name, unit, now, (before, before), (now, now), (now, now))


def _film_changes(case: Case, calibration: Calibration) -> Iterator[Drift]:
    for name, condition in calibration.conditions.items():
        stated = case.exchangers[name].films
        for side, share, error, learned in zip(
            SIDES, condition.films, condition.film_errors, condition.learned, strict=True
        ):
            before = getattr(stated, side) if stated else 0.0
            if learned and abs(share - before) > max(_LEAST_SHARE, _DEVIATIONS * error):
                yield _change(f"{name}.{side}_film", "", before, float(share))


def _offset_changes(case: Case, result: Reconciliation) -> Iterator[Drift]:
    for name, sensor in case.measurements.items():
        if not (check := result.sensors.get(name)):
            continue
        usual = ordinary_bias(check.unit, check.measured)
        if usual > 0 and abs(check.offset - sensor.offset) > max(_LEAST_OFFSET * usual, _DEVIATIONS * check.bias):
            yield _change(f"{name}.offset", check.unit.replace("°C", "K"), sensor.offset, check.offset)
