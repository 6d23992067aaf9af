"""All that `hensoc retrofit` finds."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

from hensoc.case.schema import Case
from hensoc.errors import InputError, listing
from hensoc.flowsheet.features import refuse_features
from hensoc.retrofit.diagnosis import Diagnosis, diagnose
from hensoc.retrofit.model import DutyModel, present_model
from hensoc.retrofit.paths import MAX_PATHS, DirectMatch, HeatPath, direct_matches, heat_paths
from hensoc.retrofit.plans import Plan, best_plans, is_like
from hensoc.retrofit.plant import Plant, existing_plant
from hensoc.retrofit.search import search_designs
from hensoc.retrofit.waste_heat.stages import NewUtility
from hensoc.retrofit.waste_heat.utility_raising import WasteHeat, waste_heat_study

MAX_CHANGES = 3
# Without cost data, a m² weighs as much as this many kW of the dearest utility, which only breaks ties.
_AREA_AS_HEAT = 1e-3
# A quick plan heads the list only if it saves this share of the largest saving.
_WORTH_LISTING = 0.05


@dataclass(frozen=True)
class RetrofitStudy:
    """`plans` come shortest payback first, or largest saving first without cost data."""

    plant: Plant
    diagnosis: Diagnosis
    paths: list[HeatPath]
    direct_matches: list[DirectMatch]
    plans: list[Plan]
    layouts_tried: int
    waste_heat: WasteHeat | None
    notes: list[str]

    @property
    def most_profitable(self) -> int | None:
        """The index of the plan with the largest net saving."""
        worth = [plan.saving if plan.net_saving is None else plan.net_saving for plan in self.plans]
        return worth.index(max(worth)) if worth else None

    def as_json(self) -> dict[str, Any]:
        diagnosis, most_profitable = self.diagnosis, self.most_profitable
        return {
            "dtmin": self.plant.dtmin,
            "period": self.plant.period,
            "heating": diagnosis.heating,
            "cooling": diagnosis.cooling,
            "heating_target": diagnosis.heating_target,
            "cooling_target": diagnosis.cooling_target,
            "cross_pinch": [{"pinch": each.pinch._asdict(), "heat": each.heat} for each in diagnosis.cross_pinch],
            "network_pinch": [end._asdict() for end in diagnosis.network_pinch],
            "max_extra_recovery": diagnosis.max_extra_recovery,
            "paths": [asdict(path) | {"payback": path.payback} for path in self.paths],
            "direct_matches": [
                {"placement": match.placement} | asdict(match.path) | {"payback": match.path.payback}
                for match in self.direct_matches
            ],
            "plans": [
                {"rank": index + 1, "most_profitable": index == most_profitable} | plan.as_json()
                for index, plan in enumerate(self.plans)
            ],
            "waste_heat": self.waste_heat.as_json() if self.waste_heat else None,
            "notes": self.notes,
        }


def retrofit(
    case: Case,
    *,
    dtmin: float | None = None,
    period: str | None = None,
    max_changes: int = MAX_CHANGES,
    payback: float | None = None,
    piping_cost: float | None = None,
    waste_heat: NewUtility | None = None,
    progress: Callable[[str], None] = lambda text: None,
) -> RetrofitStudy:
    """Analyse an existing network in one period, and search for plans that serve all its periods.

    Each part of a plan must repay its capital within `payback` years, by default 1 / the case's annualization.
    """
    if not 0 <= max_changes <= MAX_CHANGES:
        raise InputError(f"--max-changes must be between 0 and {MAX_CHANGES}, not {max_changes}.")
    if payback is not None and not 1e-3 <= payback <= 1e3:
        raise InputError(f"--payback must be between 0.001 and 1000 years, not {payback:g}.")
    if payback is not None and case.costs is None:
        raise case.error(("costs",), "--payback needs this table, to know what area costs.")
    refuse_features(case, "retrofit", "margin")
    plant = existing_plant(case, dtmin, period, piping_cost)
    model, notes = present_model(plant, plant.period), list(plant.notes)
    weight = _capital_weight(model, payback)
    diagnosis = diagnose(plant)
    made = waste_heat_study(plant, waste_heat, weight) if waste_heat else None
    paths, complete = heat_paths(model)
    if not complete:
        notes.append(f"The network has too many heat paths to list. At most {MAX_PATHS:,} were taken, shortest first.")
    closer = model.limited & (model.floors < model.approaches[:, None] - 0.05).any(axis=1)
    if closer.any():
        names = listing(unit for unit, close in zip(model.units, closer, strict=True) if close)
        notes.append(f"Already closer than the least approach: {names}. They may stay so, and come no closer.")
    if len(plant.periods) > 1:
        notes.append(f"The pinch and the heat paths are those of period {plant.period}, as if it lasted all year.")
    plans, tried = _plans(plant, weight, max_changes, paths, notes, progress) if model.prices.any() else ([], 0)
    if not plans:
        notes.append(_why_no_plan(model, diagnosis, weight))
    notes += made.notes if made else []
    return RetrofitStudy(plant, diagnosis, paths, direct_matches(model), plans, tried, made, notes)


def _capital_weight(model: DutyModel, payback: float | None) -> float:
    if costs := model.plant.case.costs:
        return 1 / payback if payback else costs.annualization
    return _AREA_AS_HEAT * float(abs(model.prices).max(initial=0.0))


def _plans(
    plant: Plant,
    weight: float,
    max_changes: int,
    paths: list[HeatPath],
    notes: list[str],
    progress: Callable[[str], None],
) -> tuple[list[Plan], int]:
    found = search_designs(plant, weight, max_changes, progress)
    plans, failed = best_plans(found.designs, weight)
    # Sizing for the most profit spends up to the longest payback allowed. Charging capital at the rate of the quickest
    # payback so far finds the smaller plan that repays sooner still (one step of Dinkelbach's method).
    paybacks = [plan.payback for plan in plans] + [path.payback for path in paths]
    quickest = min(filter(None, paybacks), default=math.inf)
    if quickest * weight < 1:
        progress("Searching for a quicker payback")
        least = _WORTH_LISTING * max((plan.saving for plan in plans), default=0.0)
        designs = search_designs(plant, 0.999 / quickest, min(max_changes, 1)).designs
        quick = [design for design in designs if design.saving >= least]
        if quick:
            extra, _ = best_plans([min(quick, key=lambda design: design.payback)], weight)
            plans += [plan for plan in extra if not any(is_like(plan, other) for other in plans)]
    if found.thinned:
        notes.append("The network is large, so only its most promising single changes were tried.")
    if failed:
        notes.append(f"Left out {failed} plan{'s' * (failed > 1)} that did not hold up when simulated again.")
    return sorted(plans, key=lambda plan: (plan.payback or 0.0, -plan.saving)), found.tried


def _why_no_plan(model: DutyModel, diagnosis: Diagnosis, weight: float) -> str:
    if not model.prices.any():
        return "There is no plan, since no heater or cooler has a price."
    if diagnosis.heating - diagnosis.heating_target < 1e-5 * model.duty_scale:
        return "There is no plan: the network already meets its energy target. A smaller --dtmin lowers the target."
    if model.plant.case.costs is None:
        return "No plan was found that saves anything."
    return f"No plan was found with a payback under {1 / weight:.3g} y. Allow a longer one with --payback."
