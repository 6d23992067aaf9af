"""All that `hensoc target` finds: the targets, how far a threshold holds, and the cheapest ΔTmin."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from hensoc.case.loading import case_data, load_case
from hensoc.case.schema import Case
from hensoc.errors import InputError, listing
from hensoc.tables.options import TableOptions
from hensoc.targeting.problem import checked_dtmin, problem_of_case
from hensoc.targeting.site import MAX_ZONES, SiteTargets, site_targets
from hensoc.targeting.stream_table import is_stream_table, read_stream_table
from hensoc.targeting.targets import PeriodTargets, Targets, problem_targets
from hensoc.targeting.tradeoff import Tradeoff, cost_tradeoff, threshold_dtmin


@dataclass(frozen=True)
class TargetStudy:
    """`thresholds` holds, for each period that does without one kind of utility, the ΔTmin up to which it can."""

    targets: Targets
    tradeoff: Tradeoff
    thresholds: dict[str, float | None]
    sites: dict[str, SiteTargets]
    """By period, where the streams have zones."""
    ignored: list[str]
    """The case's rules that targeting takes no account of."""

    @property
    def notes(self) -> list[str]:
        notes, best = self.targets.notes, self.tradeoff.best
        if best and self.tradeoff.at_edge:
            notes.append(f"The cost is least at {best.dtmin:g} K, which is an end of the range that could be tried.")
        if self.ignored:
            notes.append(f"The targets ignore {listing(self.ignored)}.")
        if self.sites and not any(site.recovery for site in self.sites.values()):
            notes.append("No heat passes between the zones. That takes a utility that one can raise and another use.")
        return notes

    def as_json(self) -> dict[str, Any]:
        targets, best = self.targets, self.tradeoff.best
        periods: dict[str, dict[str, Any]] = {
            name: period.as_json() | {"threshold_dtmin": self.thresholds.get(name)}
            for name, period in targets.periods.items()
        }
        for name, site in self.sites.items():
            periods[name] |= site.as_json()
        return {
            "dtmin": targets.problem.dtmin,
            "hot_utility": targets.hot_utility,
            "cold_utility": targets.cold_utility,
            "recovery": targets.recovery,
            "pinches": [pinch | {"period": name} for name, period in periods.items() for pinch in period["pinches"]],
            "area": targets.area,
            "units": targets.units,
            "utility_cost": targets.utility_cost,
            "annual_capital_cost": targets.annual_capital_cost,
            "total_annual_cost": targets.total_annual_cost,
            "best_dtmin": best.dtmin if best else None,
            "cost_curve": [point._asdict() for point in self.tradeoff.points],
            "periods": periods,
            "notes": self.notes,
        } | self._site_as_json()

    @property
    def site_means(self) -> dict[str, float]:
        """The site's heating, cooling and recovery over the year. Empty without zones."""
        return self._means(self.sites) if self.sites else {}

    def _means(self, periods: Mapping[str, SiteTargets | PeriodTargets]) -> dict[str, float]:
        weights, keys = self.targets.problem.weights, ("hot_utility", "cold_utility", "recovery")
        return {key: sum(weights[name] * getattr(own, key) for name, own in periods.items()) for key in keys}

    def _site_as_json(self) -> dict[str, Any]:
        zones: dict[str, dict[str, PeriodTargets]] = {}
        for period, site in self.sites.items():
            for zone, own in site.zones.items():
                zones.setdefault(zone, {})[period] = own
        return (
            {"site": self.site_means, "zones": {zone: self._means(own) for zone, own in zones.items()}} if zones else {}
        )


def target(
    source: Case | str | os.PathLike[str], dtmin: float | None = None, table_options: TableOptions | None = None
) -> TargetStudy:
    """Pinch targets of a case, a case file, a bundled example or a stream table.

    >>> targets = target("three-stream").targets
    >>> round(targets.hot_utility, 6), round(targets.cold_utility, 6)
    (45.0, 30.0)
    """
    checked_dtmin(dtmin, "--dtmin")
    if not isinstance(source, Case) and is_stream_table(source):
        problem, ignored = read_stream_table(source, table_options).problem(dtmin), []
    else:
        case = source if isinstance(source, Case) else load_case(source)
        problem, ignored = problem_of_case(case, dtmin), _ignored_rules(case)
    if (count := len(set(problem.zones.values()))) > MAX_ZONES:
        raise InputError(f"{problem.name}: there are {count:,} zones, and the limit is {MAX_ZONES}.")
    targets = problem_targets(problem)
    thresholds = {name: threshold_dtmin(problem, name) for name, period in targets.periods.items() if period.threshold}
    sites = {name: site_targets(problem, name) for name in problem.periods} if problem.zones else {}
    return TargetStudy(targets, cost_tradeoff(problem), thresholds, sites, ignored)


def _ignored_rules(case: Case) -> list[str]:
    data = case_data(case)
    rules = [f"synthesis.{key}" for key in data.get("synthesis", {}) if key != "forbidden"]
    rules += [f"costs.{key}" for key, value in data.get("costs", {}).items() if isinstance(value, dict)]
    rules += [f"the max_duty of {name}" for name, unit in case.utility_units.items() if unit.max_duty is not None]
    return rules + ["[limits]"] * bool(case.limits)
