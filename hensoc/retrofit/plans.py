"""Plans: designs that were written as a case, simulated again, and found sound."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.errors import InputError
from hensoc.flowsheet.periods import simulated_periods
from hensoc.retrofit.model import Change, DutyModel
from hensoc.retrofit.plant import Plant
from hensoc.retrofit.rebuilding import rebuild
from hensoc.retrofit.sizing import RetrofitDesign
from hensoc.tolerances import FEASIBLE_WITHIN

PLANS_PER_COUNT = 3
_NOTICEABLE_SHARE = 0.005


@dataclass(frozen=True)
class Plan:
    """Every figure comes from simulating `case`, whose variables in each period are in `periods`.

    `heat` (kW less heating) and `saving` are means over the year. `net_saving` is the saving less the year's share of
    the capital. Without cost data, it and `capital` are None.
    """

    changes: tuple[Change, ...]
    case: Case
    periods: dict[str, dict[str, float]]
    added_area: dict[str, float]
    new_bypasses: dict[str, Kind]
    heat: float
    saving: float
    capital: float | None
    net_saving: float | None
    model: DutyModel = field(repr=False)
    """The changed network in the analysed period."""

    @property
    def payback(self) -> float | None:
        return None if self.capital is None else self.capital / self.saving

    @property
    def steps(self) -> list[str]:
        """The work to be done, in words."""
        new = {change.unit for change in self.changes if change.kind == "new match"}
        areas = [f"{name} {'' if name in new else '+'}{area:,.1f} m²" for name, area in self.added_area.items()]
        bypasses = [f"{name} ({side} side)" for name, side in self.new_bypasses.items()]
        before, after = self.model.operation.values, self.periods[self.model.period]
        branches = self.model.variables[len(self.model.units) :]
        moved = [name for name in branches if abs(after[name] - before.get(name, -1.0)) > _NOTICEABLE_SHARE]
        when = f" in period {self.model.period}" if len(self.periods) > 1 else ""
        shares = [f"{name} {100 * after[name]:.0f} %" for name in moved]
        lists = (("area", areas), ("new bypass", bypasses), (f"share of the flow{when}", shares))
        steps = [change.text for change in self.changes] + [f"{what}: {', '.join(x)}" for what, x in lists if x]
        return steps or ["only move the valves that are there"]

    def as_json(self) -> dict[str, Any]:
        return {
            "changes": [{"kind": c.kind, "unit": c.unit, "description": c.text} for c in self.changes],
            "heat": self.heat,
            "saving": self.saving,
            "capital": self.capital,
            "payback": self.payback,
            "net_saving": self.net_saving,
            "added_area": self.added_area,
            "new_bypasses": self.new_bypasses,
        }


def best_plans(designs: Sequence[RetrofitDesign], weight: float, most: int = PLANS_PER_COUNT) -> tuple[list[Plan], int]:
    """The `most` designs with the largest gain for each number of changes, and how many failed their simulation."""
    plans: list[Plan] = []
    failed = 0
    for design in sorted(designs, key=lambda design: -design.gain(weight)):
        peers = [plan for plan in plans if len(plan.changes) == len(design.structure.changes)]
        if len(peers) < most and not any(is_like(plan, design) for plan in plans):
            plan = _simulated_plan(design, weight)
            plans += [plan] if plan else []
            failed += plan is None
    return plans, failed


def is_like(plan: Plan, other: Plan | RetrofitDesign) -> bool:
    """Whether a choice between the two would not matter."""
    same_capital = plan.capital is None or np.isclose(plan.capital, other.capital or 0.0, rtol=1e-3)
    return bool(same_capital and np.isclose(plan.saving, other.saving, rtol=1e-3))


def _simulated_plan(design: RetrofitDesign, weight: float) -> Plan | None:
    plant = design.models[0].plant
    try:
        with np.errstate(all="ignore"):
            case, added, bypasses = rebuild(design)
        periods = simulated_periods(case)
    except InputError:  # no area does a duty, or the loops that hold the targets cannot settle
        return None
    for model in design.models:
        x = model.point(periods[model.period])[None]
        if model.margins(x, model.temperatures(x)).min(initial=0.0) < -FEASIBLE_WITHIN:
            return None
        if not _keeps_targets_and_limits(plant, model.operation.values, periods[model.period]):
            return None

    def saved(variables: Sequence[str]) -> float:
        pairs = ((operation, periods[name]) for name, operation in plant.periods.items())
        return sum(now.weight * (now.values[name] - then[name]) for now, then in pairs for name in variables)

    heat, saving = saved([f"{name}.duty" for name in case.heaters]), saved(["cost"])
    capital = float(plant.capital(np.array([*added.values()]))) + plant.piping_cost * design.structure.piping_changes
    cost, net = (capital, saving - weight * capital) if case.costs else (None, None)
    plan = Plan(design.structure.changes, case, periods, added, bypasses, heat, saving, cost, net, design.models[0])
    return plan if saving > 0 and (net is None or net > 0) else None


def _keeps_targets_and_limits(plant: Plant, before: dict[str, float], after: dict[str, float]) -> bool:
    """What is missed now may be missed by as much."""
    for name, stream in plant.case.streams.items():
        outlet = f"{name}.remaining" if stream.ends_latent else f"{name}.outlet"
        goal = before[outlet] if not stream.has_target else 0.0 if stream.ends_latent else before[f"{name}.target"]
        if abs(after[outlet] - goal) > abs(before[outlet] - goal) + FEASIBLE_WITHIN:
            return False
    for name, limit in plant.flowsheet.limits.items():
        if name not in after:
            continue
        slack = 1e-4 * abs(before[name]) + 1e-6
        if limit.min is not None and after[name] < min(limit.min, before[name]) - slack:
            return False
        if limit.max is not None and after[name] > max(limit.max, before[name]) + slack:
            return False
    return True
