"""A model's sensors, CV equations and constraints, as parts of a report."""

from collections.abc import Sequence

import numpy as np

from hensoc.reports.numbers import number
from hensoc.reports.page import Block, Code, Details, ReportTable
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.estimators import JaeschkeTemperatures
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial, pairs

_MOST_TERMS = 24


def sensor_blocks(model: Model) -> list[Block]:
    place = {name: f"z{index + 1}" for index, name in enumerate(model.law.sensors)}
    rows = [[place.get(x.name), x.name, x.variable, x.unit, x.noise, x.low, x.high] for x in model.sensors]
    header = ("", "sensor", "reads", "unit", "noise", "trained from", "to")
    positions = f"Each step also needs the present positions of {', '.join(model.law.handles.names)}."
    return [ReportTable(header, rows), positions] if rows else [positions]


def equation_blocks(model: Model) -> list[Block]:
    law = model.law
    if law.anchor is not None and not law.sensors:
        return [ReportTable(("handle", "held at"), list(zip(law.handles.names, law.anchor.tolist(), strict=True)))]
    blocks: list[Block] = [
        "Each CV is how far its handle stands above the position that the law wants, in the handle's own unit, so it "
        f"is zero at the optimum. One step moves the handles by {law.damping:g} × CV the other way, within their rate "
        "limits. Where a bound or constraint is active, the CVs are those of the best step that respects it."
    ]
    if isinstance(law.gradient, JaeschkeTemperatures):
        return [*blocks, *_jaeschke_blocks(law, law.gradient)]
    if not isinstance(law.gradient, Polynomial):
        return [*blocks, "The gradient is estimated by a regressor that has no short equation."]
    gradient, inverse = law.gradient, np.linalg.inv(law.curvature)
    terms = ["", *(f"z{index + 1}" for index in range(len(law.sensors)))]
    coefficients = np.column_stack([gradient.constant, gradient.linear])
    if gradient.quadratic is not None:
        letter = "z" if gradient.projection is None else "p"
        size = len(law.sensors) if gradient.projection is None else gradient.projection.shape[1]
        terms += [f"{letter}{i + 1}·{letter}{j + 1}" for i, j in zip(*pairs(size), strict=True)]
        coefficients = np.hstack([coefficients, gradient.quadratic])
    lines = [_equation(name, row, terms) for name, row in zip(law.cv_names, inverse @ coefficients, strict=True)]
    scaling = zip(law.sensors, gradient.centre.tolist(), gradient.scale.tolist(), strict=True)
    return [
        *blocks,
        "With nothing active, and z = (reading − centre)/scale, they are as follows, rounded for reading. "
        "For a control system, take the full coefficients from `hensoc export`.",
        Code("\n\n".join(lines)),
        Details(
            "Centres and scales",
            [ReportTable(("", "sensor", "centre", "scale"), [[f"z{i + 1}", *row] for i, row in enumerate(scaling)])],
        ),
    ]


def _jaeschke_blocks(law: Law, rule: JaeschkeTemperatures) -> list[Block]:
    terms = [f"TJ({name})" for name in law.handles.names]
    rows = np.linalg.solve(law.curvature, rule.weights)
    stages = [
        [name, law.sensors[branch.feed], law.sensors[stage.outlet], law.sensors[stage.other_inlet], stage.price]
        for name, branch in zip(law.handles.names, rule.branches, strict=False)
        for stage in branch.stages
    ]
    return [
        "A branch's Jäschke temperature TJ is the sum of price × a over its exchangers, with "
        "a = (θ − θ before)(θ + θ before − the earlier a)/(θ of the other stream − θ before), and θ = T − feed.",
        Code("\n\n".join(_equation(name, row, terms) for name, row in zip(law.cv_names, rows, strict=True))),
        ReportTable(("branch", "feed", "after the exchanger", "the other stream's inlet", "price"), stages),
    ]


def _equation(name: str, coefficients: Sequence[float], terms: Sequence[str]) -> str:
    present = np.flatnonzero(np.abs(coefficients) > 1e-12)
    shown = np.sort(present[np.argsort(-np.abs(coefficients)[present], kind="stable")[:_MOST_TERMS]])
    parts = [f"{'−' if coefficients[i] < 0 else '+'} {abs(coefficients[i]):.4g} {terms[i]}".strip() for i in shown]
    if len(present) > len(shown):
        parts.append(f"+ {len(present) - len(shown)} smaller terms")
    rows = [" ".join(parts[start : start + 5]) for start in range(0, len(parts), 5)]
    return f"CV {name} = " + ("\n    ".join(rows).removeprefix("+ ") or "0")


def constraint_blocks(law: Law) -> list[Block]:
    rows = [
        [x.variable, x.side, x.bound, "measured" if x.measured else "estimated", f"{number(x.margin, 3)} {x.unit}"]
        for x in law.constraints
    ]
    caption = "For a held target the variable is its holder, and the margin is in the target's unit."
    return [ReportTable(("constraint", "side", "bound", "level", "margin"), rows, caption)] if rows else []
