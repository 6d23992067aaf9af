"""The process that reviews one window of a model's live readings for the supervisor."""

from dataclasses import asdict

import numpy as np

from hensoc.case.loading import case_data, case_from_data, case_text, parse_case
from hensoc.errors import InputError
from hensoc.monitoring.drift import review
from hensoc.monitoring.relearning import relearn
from hensoc.numerics.arrays import Floats
from hensoc.services.children import Header, Progress, serve_parent
from hensoc.services.permitted import open_permitted
from hensoc.services.settings import Permits
from hensoc.soc.law.instants import evaluate
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Quality

_MOSTLY_GOOD = 0.9  # a model with a smaller share of Good answers is worth replacing for any gain


def _answer(header: Header, payload: bytes, _: Progress) -> tuple[Header, bytes]:
    model = Model.from_json(payload.decode("utf-8-sig"))
    if model.case is None or all(sensor.variable in model.law.handles.names for sensor in model.sensors):
        lack = "holds no case to simulate" if model.case is None else "reads no sensor"
        return {"outcome": "unsupervised", "finding": f"The model {lack}, so a drift cannot be found."}, b""
    case = parse_case(model.case, f"The case of '{model.name}'")
    # A candidate may read only tags that the plant is known to send.
    data = case_data(case)
    stated = data.get("measurements", {})
    data["measurements"] = {x.name: stated.get(x.name, {"of": x.variable, "noise": x.noise}) for x in model.sensors}
    data["disturbances"] = {name: list(ends) for name, ends in model.disturbances.items()}
    with open_permitted(case, Permits(**header["permits"])) as connector:
        found = review(connector, readings := _columns(header["samples"]), model.disturbances)
    if found.drifts:
        data["disturbances"] |= {drift.variable: list(drift.new) for drift in found.drifts}
        doubted = bool(np.mean(evaluate(model, readings).qualities == Quality.GOOD) < _MOSTLY_GOOD)
        return asdict(found) | {"case": case_text(case_from_data(data)), "doubted": doubted}, b""
    if not (record := header.get("record")) or found.suspect or (case.simulator and case.simulator.external):
        return asdict(found), b""
    times = (1e3 * np.array(record["times"])).astype("M8[ms]")
    try:
        learned, calibrated = relearn(case_from_data(data), times, _columns(record["samples"]))
    except InputError as error:
        return asdict(found) | {"finding": f"{found.finding} Nothing was learned from the record: {error}"}, b""
    if calibrated:
        return asdict(learned) | {"case": case_text(calibrated), "relearned": True}, b""
    worse = learned if found.outcome == "healthy" else found
    return asdict(worse) | {"finding": f"{found.finding} {learned.finding}"}, b""


def _columns(samples: list[dict[str, float]]) -> dict[str, Floats]:
    return {tag: np.array([sample.get(tag, np.nan) for sample in samples], float) for tag in set().union(*samples)}


if __name__ == "__main__":
    serve_parent(_answer)
