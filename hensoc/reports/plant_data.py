"""What `reconcile` and `fit` say, on the terminal and in their reports alike."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hensoc.errors import listing
from hensoc.monitoring.history import History
from hensoc.reports.numbers import number, quantity

if TYPE_CHECKING:
    from hensoc.monitoring.calibration import Calibration
    from hensoc.monitoring.fitting.fit import Fit
    from hensoc.monitoring.reconciliation.result import Reconciliation, Suspect

Rows = tuple[tuple[str, ...], list[list[Any]]]


def left_out_table(history: History) -> Rows:
    totals: dict[tuple[str, str], list[Any]] = {}
    for entry in history.left_out:
        key = entry.sensor or "whole rows", entry.reason
        totals.setdefault(key, [*key, 0, entry.first])[2] += entry.count
    return ("sensor", "why", "count", "first"), list(totals.values())


def reconciliation_answer(result: "Reconciliation") -> str:
    rows = f"{len(result.history.usable):,} of {len(result.history):,} rows"
    what = (
        f"The mean of {rows} was reconciled."
        if result.steady
        else f"{rows} were usable. The values are their typical state."
    )
    if result.gross_errors:
        return f"{what} {' '.join(suspect_sentence(result, suspect) for suspect in result.gross_errors)}"
    unchecked = sum(np.isnan(check.detectable_bias) for check in result.sensors.values())
    rest = f", but {unchecked} of the {len(result.sensors)} cannot be checked" if unchecked else ""
    return f"{what} No sensor is suspect{rest}."


def suspect_sentence(result: "Reconciliation", suspect: "Suspect") -> str:
    when = "" if result.steady else f" between {suspect.first} and {suspect.last}"
    if len(suspect.sensors) > 1:
        return (
            f"One of {listing(suspect.sensors)} is faulty{when}; the balances cannot tell which, so all were left out."
        )
    bias, unit = suspect.biases[0], result.sensors[suspect.sensors[0]].unit.replace("°C", "K")
    size = f"{quantity(abs(bias), unit, 3)} too {'high' if bias > 0 else 'low'}"
    return f"{suspect.sensors[0]} reads {size}{when}, and was left out."


def _short(value: float, digits: int = 2) -> float | None:
    return float(f"{value:.{digits}g}") if np.isfinite(value) else None


def values_table(result: "Reconciliation") -> Rows:
    read = {check.variable for check in result.sensors.values() if np.isfinite(check.measured)}
    rows = [
        [name, value, _short(result.uncertainty[name]), result.units[name], "yes" if name in read else ""]
        for name, value in result.values.items()
    ]
    return ("variable", "value", "±", "unit", "has a sensor"), rows


def sensors_table(result: "Reconciliation") -> Rows:
    rows = [
        [
            name,
            x.variable,
            _short(x.measured, 6),
            _short(x.reconciled, 6),
            _short(x.noise),
            _short(x.detectable_bias),
            x.unit,
        ]
        for name, x in result.sensors.items()
    ]
    return ("sensor", "reads", "measured", "reconciled", "noise", "least bias found", "unit"), rows


def fouling_table(calibration: "Calibration") -> Rows:
    rows = [
        [
            name,
            *(
                _short(value, 4)
                for value in (trend.values[0], trend.values[-1], trend.values.min(), trend.values.max())
            ),
        ]
        for name, trend in calibration.fouling.items()
    ]
    return ("exchanger", "first", "last", "lowest", "highest"), rows


def hindsight_sentence(calibration: "Calibration") -> str | None:
    if (past := calibration.hindsight) is None or calibration.case is None:
        return None
    loss = quantity(float(past.losses.mean()), past.unit, 3)
    return f"By the calibrated model, {calibration.case.objective} fell short of its optimum by {loss} on average."


def fit_answer(result: "Fit") -> str:
    later, objective = result.later, result.model.objective
    verdict = "confirm" if later.confirmed else "do not confirm"
    return (
        f"Fitted {listing(result.model.law.cv_names)} to {result.moves:,} moves. The later moves {verdict} "
        "the gradient: "
        f"slope {number(later.slope, 2)} ± {number(later.error, 2)}, where 1 is right and 0 is useless. By "
        "the law's own "
        f"estimate it would have gained {quantity(result.estimated_gain, objective.unit, 2)} in {objective.variable}."
    )
