"""The JSON of `reconcile`."""

from dataclasses import asdict
from typing import Any

from hensoc.flowsheet.fouling import HOURS_A_YEAR
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.flowsheet.worth import Worth
from hensoc.monitoring.calibration import Calibration
from hensoc.monitoring.condition import Condition
from hensoc.monitoring.reconciliation.result import Reconciliation
from hensoc.reports.plant_data import events_sentence


def reconciliation_fields(result: Reconciliation, calibration: Calibration) -> dict[str, Any]:
    history, past, worth = result.history, calibration.hindsight, calibration.worth
    same = ("method", "steady", "values", "uncertainty", "undetermined", "outliers", "suspects", "imbalances")
    misfit = ("chi_square", "redundancy", "p_value", "sum_of_squares")
    gains = {"over_present": past.over_present, "over_constant": past.over_constant} if past else {}
    notes = [*filter(None, [events_sentence(result)]), *result.notes, *([] if result.case.site else calibration.notes)]
    return {name: getattr(result, name) for name in (*same, *misfit)} | {
        "gross_errors": [asdict(suspect) for suspect in result.gross_errors],
        "sensors": {name: asdict(check) for name, check in result.sensors.items()},
        "rows": len(history),
        "rows_used": len(history.usable),
        "left_out": [asdict(entry) for entry in history.left_out],
        "events": [
            {"kind": x.kind, "exchanger": x.unit, "first": history.when(x.first), "last": history.when(x.last)}
            for x in result.events
        ],
        "assumed": result.assumed,
        "disturbances": calibration.case and calibration.case.disturbances,
        "exchangers": {name: _exchanger(condition) for name, condition in calibration.conditions.items()},
        "fouling": {
            name: {
                "at": [history.when(row) for row in trend.rows],
                "ua": trend.values,
                "resistance": trend.deposit,
            }
            for name, trend in calibration.fouling.items()
        },
        "fouling_cost": None if calibration.fouling_cost is None else _valued(calibration.fouling_cost, worth),
        "step_tests": [asdict(test) for test in calibration.step_tests],
        "gain": {name: _valued(x.mean, worth) | {"low": x.low, "high": x.high} for name, x in gains.items() if x},
        "mean_loss": past and past.losses.mean(),
        "warnings": result.warnings,
        "notes": notes,
    }


def _valued(amount: float, worth: Worth) -> dict[str, float | None]:
    scales = {"kilowatts": worth.kilowatts, "money": worth.money, "co2": worth.co2}
    return {"mean": amount} | {name: None if scale is None else amount * scale for name, scale in scales.items()}


def _exchanger(condition: Condition) -> dict[str, Any]:
    law, yearly = condition.law, condition.area * HOURS_A_YEAR
    return {
        "ua": 1 / condition.today,
        "ua_uncertainty": condition.ua_error,
        "clean_ua": 1 / condition.clean,
        "area": condition.area,
        "films": dict(zip(SIDES, condition.films, strict=True)),
        "film_uncertainty": dict(zip(SIDES, condition.film_errors, strict=True)),
        "films_learned": dict(zip(SIDES, condition.learned, strict=True)),
        "fouling_rate": law and law.rate * yearly,
        "fouling_rate_uncertainty": law and law.rate_error * yearly,
        "fouling": condition.fouling and condition.fouling.model_dump(exclude_none=True),
    }
