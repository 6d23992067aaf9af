"""Everything that targeting needs, with each gap in the user's data filled and noted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from operator import add
from typing import Self

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.costs import Costs
from hensoc.flowsheet.utilities import Utility
from hensoc.targeting import assumptions
from hensoc.targeting.case_streams import case_segments
from hensoc.targeting.placement import Forbidden, cold_group_count
from hensoc.targeting.segments import Segments
from hensoc.targeting.shortage import MOST_COLD_GROUPS
from hensoc.targeting.utilities import UtilityLevel, levels_of

LARGEST_DTMIN = 1000.0


@dataclass(frozen=True)
class TargetingProblem:
    """`weights` are the periods' shares of the year. `assumed` says what area and cost rest on.

    `own_contributions` names the streams that do not take half of `dtmin`. Where all do so, it is twice their median.
    """

    name: str
    dtmin: float
    periods: dict[str, Segments]
    weights: dict[str, float]
    utilities: dict[str, Utility]
    levels: list[UtilityLevel]
    costs: Costs
    notes: list[str]
    assumed: list[str]
    own_contributions: list[str]
    zones: Mapping[str, str]
    forbidden: Forbidden = ()

    def at(self, dtmin: float) -> Self:
        """The problem at another least approach. Contributions keep their proportions."""
        factor, shift = (dtmin / self.dtmin, 0.0) if self.dtmin else (1.0, dtmin / 2)
        periods = {name: replace(s, contribution=s.contribution * factor + shift) for name, s in self.periods.items()}
        levels = [replace(level, contribution=level.contribution * factor + shift) for level in self.levels]
        return replace(self, dtmin=dtmin, periods=periods, levels=levels)


def checked_dtmin(dtmin: float | None, what: str = "dtmin") -> float | None:
    if dtmin is not None and not 0 <= dtmin <= LARGEST_DTMIN:
        raise InputError(f"{what} must be between 0 and {LARGEST_DTMIN:g} K, not {dtmin:g}.")
    return dtmin


def problem_of_case(case: Case, dtmin: float | None = None) -> TargetingProblem:
    """A case's streams in each period. Its exchangers count only for where streams without a target end."""
    if not case.streams:
        raise case.error(("streams",), "targeting needs streams, and this case has only a simulator.")
    streams = case_segments(case)
    problem = complete_problem(
        case.name,
        streams.periods,
        case.dtmin if dtmin is None else dtmin,
        case.utilities,
        durations={name: period.duration for name, period in case.all_periods.items()},
        costs=case.costs,
        prices=_prices_of_units(case),
        notes=streams.notes,
        zones=streams.zones,
    )
    return replace(problem, forbidden=_forbidden(case, problem, streams.legs))


def complete_problem(
    name: str,
    periods: Mapping[str, Segments],
    dtmin: float | None,
    utilities: Mapping[str, Utility],
    *,
    durations: Mapping[str, float] | None = None,
    costs: Costs | None = None,
    prices: Mapping[Kind, float] | None = None,
    notes: Sequence[str] = (),
    zones: Mapping[str, str] | None = None,
) -> TargetingProblem:
    """Fill in what is missing. In `periods`, NaN marks a film coefficient or contribution that is not stated."""
    notes, assumed, utilities = list(notes), [], dict(utilities)
    stated = reduce(add, periods.values())
    own = ~np.isnan(stated.contribution)
    given = checked_dtmin(dtmin)
    dtmin = 2 * float(np.median(stated.contribution)) if own.all() else assumptions.DTMIN if given is None else given
    if given is None and not own.all():
        notes.append(assumptions.DTMIN_NOTE)
    elif given is not None and given != dtmin:
        sharing = [name for name, utility in utilities.items() if utility.dt_contribution is None]
        utilities |= {name: utilities[name].model_copy(update={"dt_contribution": given / 2}) for name in sharing}
        use = f"counts only for {listing(sharing)}" if sharing else "is not used"
        notes.append(f"Every stream has its own ΔT contribution, so the ΔTmin of {given:g} K {use}.")
    elif given is not None and own.any() and not own.all():
        notes.append(f"{_names(stated.where(own))} keep their own ΔT contribution, whatever ΔTmin is.")

    def filled(segments: Segments) -> Segments:
        contribution = np.nan_to_num(segments.contribution, nan=dtmin / 2)
        return replace(segments, h=np.nan_to_num(segments.h, nan=assumptions.STREAM_H), contribution=contribution)

    if (unknown := np.isnan(stated.h)).any():
        who = "every stream" if unknown.all() else _names(stated.where(unknown))
        assumed.append(assumptions.film_note(who, assumptions.STREAM_H))
    if without_h := [name for name, utility in utilities.items() if utility.h is None]:
        assumed.append(assumptions.film_note(listing(without_h), assumptions.UTILITY_H))
        utilities |= {name: utilities[name].model_copy(update={"h": assumptions.UTILITY_H}) for name in without_h}
    for kind in assumptions.PRICES:
        if not any(utility.kind == kind for utility in utilities.values()):
            added, note = assumptions.assumed_utilities(filled(stated), kind, dtmin, (prices or {}).get(kind))
            utilities |= {name + " (assumed)" * (name in utilities): utility for name, utility in added.items()}
            assumed.append(note)
    if costs is None:
        assumed.append(assumptions.COSTS_NOTE)
    durations = durations or dict.fromkeys(periods, 1.0)
    return TargetingProblem(
        name,
        dtmin,
        {period: filled(segments) for period, segments in periods.items()},
        {period: duration / math.fsum(durations.values()) for period, duration in durations.items()},
        utilities,
        levels_of(utilities, dtmin),
        costs or assumptions.COSTS,
        notes,
        assumed,
        list(dict.fromkeys(stated.stream[own].tolist())),
        zones or {},
    )


def _names(segments: Segments) -> str:
    return listing(dict.fromkeys(segments.stream.tolist()))


def _prices_of_units(case: Case) -> dict[Kind, float]:
    """Without [costs] or a price of fuel, a heater's price may be a mere weight, which no cost of area goes with."""
    fuel = case.economics.price_of_heat if case.economics else None
    if case.costs is None and fuel is None:
        return {}
    served: dict[Kind, list[float]] = {
        "hot": [case.price_of(unit) for unit in case.heaters.values()] or ([] if fuel is None else [fuel]),
        "cold": [case.price_of(unit) for unit in case.coolers.values()],
    }
    return {kind: min(values) for kind, values in served.items() if values and min(values) >= 0}


def _forbidden(case: Case, problem: TargetingProblem, legs: Mapping[str, list[str]]) -> Forbidden:
    known = {name: [name] for name in problem.utilities} | dict(legs)
    pairs = case.synthesis.forbidden if case.synthesis else []
    for name in (name for pair in pairs for name in pair if name not in known):
        raise case.error(("synthesis", "forbidden"), f"there is no stream or utility '{name}'. {suggest(name, known)}")
    forbidden = [pair for one, other in pairs for pair in product(known[one], known[other])]
    counts = (cold_group_count(segments, problem.levels, forbidden) for segments in problem.periods.values())
    if forbidden and max(counts) > MOST_COLD_GROUPS:
        problem.notes.append(
            f"The targets ignore the forbidden matches, which set apart more than {MOST_COLD_GROUPS} groups of cold "
            "streams and utilities. A network will need at least what they say."
        )
        return ()
    return forbidden
