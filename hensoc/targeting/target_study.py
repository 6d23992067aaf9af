"""All that `hensoc target` finds: the targets, how far a threshold holds, and the cheapest ΔTmin."""

import os
from dataclasses import dataclass
from typing import Any

from hensoc.case.loading import load_case
from hensoc.case.schema import Case
from hensoc.tables.options import TableOptions
from hensoc.targeting.problem import checked_dtmin, problem_of_case
from hensoc.targeting.stream_table import is_stream_table, read_stream_table
from hensoc.targeting.targets import Targets, problem_targets
from hensoc.targeting.tradeoff import Tradeoff, cost_tradeoff, threshold_dtmin


@dataclass(frozen=True)
class TargetStudy:
    """`thresholds` holds, for each period that does without one kind of utility, the ΔTmin up to which it can."""

    targets: Targets
    tradeoff: Tradeoff
    thresholds: dict[str, float | None]

    @property
    def notes(self) -> list[str]:
        best = self.tradeoff.best
        if best is None or not self.tradeoff.at_edge:
            return self.targets.notes
        edge = f"The cost is least at {best.dtmin:g} K, which is an end of the range that could be tried."
        return [*self.targets.notes, edge]

    def as_json(self) -> dict[str, Any]:
        targets, best = self.targets, self.tradeoff.best
        periods: dict[str, dict[str, Any]] = {
            name: period.as_json() | {"threshold_dtmin": self.thresholds.get(name)}
            for name, period in targets.periods.items()
        }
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
        }


def target(
    source: Case | str | os.PathLike[str], dtmin: float | None = None, table_options: TableOptions | None = None
) -> TargetStudy:
    """Pinch targets of a case, a case file, a bundled example or a stream table.

    >>> targets = target("three-stream").targets
    >>> round(targets.hot_utility, 6), round(targets.cold_utility, 6)
    (45.0, 30.0)
    """
    checked_dtmin(dtmin, "--dtmin")
    if isinstance(source, Case):
        problem = problem_of_case(source, dtmin)
    elif is_stream_table(source):
        problem = read_stream_table(source, table_options).problem(dtmin)
    else:
        problem = problem_of_case(load_case(source), dtmin)
    targets = problem_targets(problem)
    thresholds = {name: threshold_dtmin(problem, name) for name, period in targets.periods.items() if period.threshold}
    return TargetStudy(targets, cost_tradeoff(problem), thresholds)
