"""What `reconcile` and `fit` say, on the terminal and in their reports alike."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hensoc.errors import listing
from hensoc.monitoring.history import History
from hensoc.reports.numbers import number, quantity
from hensoc.reports.worth_words import amount_in_words, measures, rounded

if TYPE_CHECKING:
    from hensoc.monitoring.calibration import Calibration
    from hensoc.monitoring.fitting.fit import Fit
    from hensoc.monitoring.reconciliation.result import Reconciliation, Suspect

Rows = tuple[tuple[str, ...], list[list[Any]]]

_HOURS_A_MONTH = 730
_MOST_EVENTS = 4  # in one sentence


def left_out_table(history: History) -> Rows:
    totals: dict[tuple[str, str], list[Any]] = {}
    for entry in history.left_out:
        key = entry.sensor or "whole rows", entry.reason
        totals.setdefault(key, [*key, 0, entry.first])[2] += entry.count
    return ("sensor", "why", "count", "first"), sorted(totals.values(), key=lambda row: -row[2])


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
    """The suspects first, and then by the size of the offset against the noise."""
    suspects = result.suspects
    checks = sorted(result.sensors.items(), key=lambda x: (x[0] not in suspects, -round(abs(x[1].offset) / x[1].noise)))
    rows = [
        [
            name,
            x.variable,
            _short(x.measured, 6),
            _short(x.reconciled, 6),
            _short(round(x.offset / x.noise, 1) * x.noise),
            _short(x.bias) or None,
            _short(x.noise),
            _short(x.detectable_bias),
            x.unit,
        ]
        for name, x in checks
    ]
    return ("sensor", "reads", "measured", "reconciled", "offset", "±", "noise", "least fault found", "unit"), rows


def exchangers_table(calibration: "Calibration") -> Rows:
    rows = []
    for name, x in calibration.conditions.items():
        films = (
            f"{share:.2f} ± {error:.2f}{'' if learned else ' *'}"
            for share, error, learned in zip(x.films, x.film_errors, x.learned, strict=True)
        )
        growth = "" if x.law is None else "none seen"
        if x.law and x.fouling:
            rate, error = (100 * _HOURS_A_MONTH * value / x.clean for value in (x.law.rate, x.law.rate_error))
            growth = f"{rate:.1f} ± {error:.1f}{', levelling off' if x.fouling.limit else ''}"
        rows.append([name, _short(1 / x.today, 4), _short(x.ua_error), _short(1 / x.clean, 4), *films, growth])
    return ("exchanger", "UA today", "±", "clean", "hot film", "cold film", "fouling, % a month"), rows


EXCHANGERS_CAPTION = "UA in kW/K at the usual flows. Films and fouling are shares of the clean 1/UA; * is not learned"


def events_table(result: "Reconciliation") -> Rows:
    when = result.history.when
    return ("what", "where", "from", "to"), [[x.kind, x.unit or "", when(x.first), when(x.last)] for x in result.events]


def events_sentence(result: "Reconciliation") -> str | None:
    when = result.history.when
    wording = {
        "shutdown": "the plant was stopped from {first} to {last}",
        "out of service": "{unit} was out of service from {first} to {last}",
        "cleaning": "{unit} was cleaned by {last}",
    }
    found = [wording[x.kind].format(unit=x.unit, first=when(x.first), last=when(x.last)) for x in result.events]
    rest = f"; and {len(found) - _MOST_EVENTS} more such events" if len(found) > _MOST_EVENTS else ""
    return f"In this history {'; '.join(found[:_MOST_EVENTS])}{rest}." if found else None


def gain_sentence(calibration: "Calibration") -> str | None:
    if (past := calibration.hindsight) is None:
        return None
    gain = past.over_present
    amount = amount_in_words(gain.mean, past.unit, calibration.worth, (gain.low, gain.high))
    words = f"Against the positions that the plant had, optimal ones would have gained {amount}"
    if past.over_constant:
        words += f"; against the best constant ones, {first_measure(past.over_constant.mean, calibration)}"
    return f"{words}."


def fouling_sentence(calibration: "Calibration") -> str | None:
    if calibration.fouling_cost is None:
        return None
    return f"Fouling now costs {amount_in_words(calibration.fouling_cost, calibration.unit, calibration.worth)}."


def gain_assumptions(calibration: "Calibration") -> str | None:
    if not calibration.hindsight and calibration.fouling_cost is None:
        return None
    caveat = "These figures are the calibrated model's, and the gain is a best case: no law gets all of it."
    return f"{caveat} {calibration.worth.assumption}".strip()


def first_measure(amount: float, calibration: "Calibration") -> str:
    """In kW where the case allows."""
    factor, name = measures(calibration.unit, calibration.worth)[0]
    return f"{rounded(factor * amount)} {name}".strip()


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
