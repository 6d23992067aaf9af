"""The process that reviews one window of a model's live readings for the supervisor."""

from dataclasses import asdict

import numpy as np

from hensoc.case.loading import case_data, case_from_data, case_text, parse_case
from hensoc.monitoring.drift import review
from hensoc.services.children import Header, Progress, serve_parent
from hensoc.services.permitted import open_permitted
from hensoc.services.settings import Permits
from hensoc.soc.law.model import Model


def _answer(header: Header, payload: bytes, _: Progress) -> tuple[Header, bytes]:
    model = Model.from_json(payload.decode("utf-8-sig"))
    if model.case is None or all(sensor.variable in model.law.handles.names for sensor in model.sensors):
        lack = "holds no case to simulate" if model.case is None else "reads no sensor"
        return {"outcome": "unsupervised", "finding": f"The model {lack}, so a drift cannot be found."}, b""
    case = parse_case(model.case, f"The case of '{model.name}'")
    readings = {tag: np.array([sample[tag] for sample in header["samples"]]) for tag in header["samples"][0]}
    with open_permitted(case, Permits(**header["permits"])) as connector:
        found = review(connector, readings, model.disturbances)
    if not found.drifts:
        return asdict(found), b""
    # The candidate may read only tags that the plant is known to send.
    changes = {
        "disturbances": {name: list(ends) for name, ends in model.disturbances.items()}
        | {drift.variable: list(drift.new) for drift in found.drifts},
        "measurements": {
            x.name: case_data(case).get("measurements", {}).get(x.name, {"of": x.variable, "noise": x.noise})
            for x in model.sensors
        },
    }
    return asdict(found) | {"case": case_text(case_from_data(case_data(case) | changes))}, b""


if __name__ == "__main__":
    serve_parent(_answer)
