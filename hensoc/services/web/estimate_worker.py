"""The process that fits a model's case to recorded instants, for the page."""

import functools
import math
from typing import Any

import numpy as np

from hensoc.case.loading import parse_case
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.flowsheet.worth import objective_worth
from hensoc.fouling.as_running import gains_as_running
from hensoc.monitoring.states import States, estimate_states
from hensoc.numerics.arrays import Floats
from hensoc.reports.grid import grid_diagram
from hensoc.services.children import Header, Progress, serve_parent
from hensoc.services.refusals import Refusal
from hensoc.soc.law.model import Model

# A UA that is less sure than this share of the case's value is only what the fit assumed, and is not shown.
_TOLD_WITHIN = 0.2


@functools.lru_cache(maxsize=4)
def _open(content: bytes) -> tuple[Model, Case, BuiltinConnector, dict[str, Any]]:
    model = Model.from_json(content.decode("utf-8-sig"))
    case = parse_case(model.case or "", f"The case of '{model.name}'")
    if case.simulator is not None and (case.simulator.connector != "builtin" or case.simulator.remote):
        raise Refusal("WRONG_STATE", "These figures are estimated only for a case of the built-in simulator.")
    connector = BuiltinConnector(case)
    variables, worth = connector.description.variables, objective_worth(connector.simulator)
    exchangers = {name: variables[f"{name}.ua"].value for name in case.exchangers if f"{name}.ua" in variables}
    facts = {"kilowatts": worth.kilowatts, "money": worth.money, "currency": worth.currency}
    return model, case, connector, facts | {"exchangers": {name: ua for name, ua in exchangers.items() if ua}}


def _answer(header: Header, payload: bytes, _: Progress) -> tuple[Header, bytes]:
    model, case, connector, facts = _open(payload)
    samples, handles = header["samples"], model.law.handles
    sensors = {x.name for x in model.sensors} - set(handles.names)
    rows = [
        index
        for index, sample in enumerate(samples)
        if all(sample[name] is not None for name in handles.names) and any(sample[x] is not None for x in sensors)
    ]
    states: list[dict[str, Any]] = [{} for _ in samples]
    latest, cleanings = None, {}
    if rows:
        readings = {tag: np.array([samples[row][tag] for row in rows], dtype=float) for tag in samples[0]}
        positions = handles.project(np.column_stack([readings[name] for name in handles.names]))
        real = dict(zip(handles.names, positions.T, strict=True))
        fitted = estimate_states(connector, readings | real, model.disturbances)
        values = connector.evaluate({**fitted.inputs, **real}).values
        gains = _gains(model, connector, fitted, values, header["start"])
        for index, row in enumerate(rows):
            states[row] = _state(fitted, index, facts["exchangers"], gains[index])
        if states[-1].get("explained"):
            latest = {name: float(column[-1]) for name, column in values.items()}
            state = {name: latest[name] for name in (*fitted.inputs, *real)}
            cleanings = gains_as_running(connector, state, list(states[-1]["exchangers"]))
    network = grid_diagram(case, latest) if latest else None
    return facts | {"states": states, "network": network, "cleanings": list(cleanings.items())}, b""


def _gains(
    model: Model, connector: BuiltinConnector, fitted: States, values: dict[str, Floats], start: dict[str, float]
) -> Floats:
    """How much better the objective is than it would be in the same plant with the handles at `start`."""
    handles, objective = model.law.handles, model.objective
    if not start:
        return np.full(len(fitted.explained), np.nan)
    held = handles.project(np.array([[start[name] for name in handles.names]])).repeat(len(fitted.explained), axis=0)
    still = connector.evaluate({**fitted.inputs, **dict(zip(handles.names, held.T, strict=True))}).values
    return (values[objective.variable] - still[objective.variable]) * (1 if objective.maximize else -1)


def _state(fitted: States, index: int, exchangers: dict[str, float], gain: float) -> dict[str, Any]:
    misfits = {tag: float(column[index]) for tag, column in fitted.misfits.items() if math.isfinite(column[index])}
    if not fitted.explained[index]:
        return {"explained": False, "misfits": misfits}
    told = {
        name: {"ua": float(fitted.inputs[key][index]), "spread": float(fitted.spreads[key][index])}
        for name, ua in exchangers.items()
        if (key := f"{name}.ua") in fitted.spreads and fitted.spreads[key][index] <= _TOLD_WITHIN * ua
    }
    known = float(gain) if math.isfinite(gain) else None
    return {"explained": True, "misfits": misfits, "exchangers": told, "gain": known}


if __name__ == "__main__":
    serve_parent(_answer)
