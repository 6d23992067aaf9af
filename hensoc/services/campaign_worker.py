"""The process that runs one campaign. After a restart, an external simulator's points come from its journal."""

from dataclasses import replace
from pathlib import Path

from hensoc.case.loading import parse_case
from hensoc.connectors.base import Connector
from hensoc.connectors.journal import JOURNAL_NAME
from hensoc.files import write_atomic
from hensoc.reports.design import design_report
from hensoc.reports.design_summary import design_answer
from hensoc.reports.numbers import quantity
from hensoc.services.children import Header, Progress, serve_parent
from hensoc.services.permitted import open_permitted
from hensoc.services.settings import Permits
from hensoc.soc.design.campaign import design
from hensoc.soc.design.model_comparison import judge_candidate
from hensoc.soc.law.model import Model, Performance


def _answer(header: Header, _: bytes, progress: Progress) -> tuple[Header, bytes]:
    case, folder = parse_case(header["case"]), Path(header["folder"])
    (folder / "work").mkdir(parents=True, exist_ok=True)
    options = {name: value for name, value in header["options"].items() if value is not None}
    with open_permitted(case, Permits(**header["permits"]), folder / "work" / JOURNAL_NAME) as connector:
        found = design(connector, case_text=header["case"], progress=progress, **options)
        model, performance = found.model, found.chosen.performance
        result: Header = {"message": design_answer(found), "loss_unit": model.objective.unit}
        if "redesign" in header:
            progress("Comparing the candidate with the active model in closed loop")
            result |= _judge(connector, Model.from_json(header["active"]), model, header["redesign"])
            model = replace(model, notes=(header["redesign"]["finding"], result["message"], *model.notes))
        progress("Writing the report")
        write_atomic(folder / "report.html", design_report(case, replace(found, model=model)))
    if "redesign" in header and "evidence" not in result:
        return result, b""
    figures = {name: getattr(performance, name) for name in ("mean_loss", "max_loss", "estimated")}
    return result | figures, model.to_json().encode()


def _judge(connector: Connector, active: Model, candidate: Model, redesign: Header) -> Header:
    """The verdict in words, with the evidence if the candidate is to be proposed."""
    present = active.disturbances | {drift["variable"]: tuple(drift["present"]) for drift in redesign["drifts"]}
    present = candidate.disturbances if redesign.get("relearned") else present
    offsets = {sensor.name: sensor.offset for sensor in active.sensors}
    misread = {x.name: x.offset - offsets.get(x.name, 0.0) for x in connector.description.sensors}
    verdict = judge_candidate(
        connector, present, active.law, candidate.law, misread, any_gain=redesign.get("doubted", False)
    )
    unit = active.objective.unit

    def words(result: Performance) -> str:
        loss = (
            "no feasible run" if result.mean_loss is None else f"a mean loss of {quantity(result.mean_loss, unit, 3)}"
        )
        return f"{loss}, {result.violations} past a limit or target and {result.unsettled} unsettled"

    figures = (
        f"In {verdict.active.runs} closed-loop runs around the plant's present state, version {redesign['compared']} "
        f"had {words(verdict.active)}; the candidate had {words(verdict.candidate)}."
    )
    if not verdict.better:
        return {"message": f"{figures} It is not better by enough to matter, so nothing is proposed."}
    fields = "mean_loss", "max_loss", "violations", "unsettled"
    evidence = {
        "compared_version": redesign["compared"],
        "drifts": [
            {name: drift[name] for name in ("variable", "unit", "estimate")}
            | dict(
                zip(
                    ("trained_low", "trained_high", "new_low", "new_high"), drift["trained"] + drift["new"], strict=True
                )
            )
            for drift in redesign["drifts"]
        ],
        "active": {name: getattr(verdict.active, name) for name in fields},
        "candidate": {name: getattr(verdict.candidate, name) for name in fields},
        "runs": verdict.active.runs,
        "least_gain": verdict.least_gain,
    }
    return {"message": figures, "evidence": evidence}


if __name__ == "__main__":
    serve_parent(_answer)
