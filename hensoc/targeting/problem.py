"""Everything that targeting needs, with each gap in the user's data filled and noted."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from hensoc.case.quantities import Kind
from hensoc.case.schema import Case
from hensoc.errors import InputError, listing
from hensoc.flowsheet.costs import Costs
from hensoc.flowsheet.features import refuse_features
from hensoc.flowsheet.periods import simulated_periods
from hensoc.flowsheet.utilities import Utility
from hensoc.targeting import assumptions
from hensoc.targeting.profiles import stream_profile
from hensoc.targeting.segments import Segments
from hensoc.targeting.utilities import UtilityLevel

LARGEST_DTMIN = 1000.0


@dataclass(frozen=True)
class TargetingProblem:
    """`weights` are the periods' shares of the year. `assumed` says what area and cost rest on."""

    name: str
    dtmin: float
    periods: dict[str, Segments]
    weights: dict[str, float]
    utilities: dict[str, Utility]
    levels: list[UtilityLevel]
    costs: Costs
    notes: list[str]
    assumed: list[str]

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
    refuse_features(case, "targeting", "inline units", "from", "removes")
    free = [name for name, stream in case.streams.items() if stream.target is None]
    periods = {}
    for period in case.all_periods:
        outlets = _present_outlets(case, period, free)
        profiles = (stream_profile(case, name, period, outlets) for name in case.streams)
        periods[period] = Segments.of(segment for profile in profiles for segment in profile.segments())
        if not len(periods[period]):
            raise case.error(("periods", period) if case.periods else ("streams",), "no stream has any heat load.")
    prices: dict[Kind, float] = {}
    # Without [costs], a heater's price may be a mere weight, which would not go with an assumed cost of area.
    if case.costs is not None:
        served: dict[Kind, list[float]] = {
            "hot": [case.price_of(unit) for unit in case.heaters.values()],
            "cold": [case.price_of(unit) for unit in case.coolers.values()],
        }
        prices = {kind: min(values) for kind, values in served.items() if values and min(values) >= 0}
    return complete_problem(
        case.name,
        periods,
        case.dtmin if dtmin is None else dtmin,
        case.utilities,
        durations={name: period.duration for name, period in case.all_periods.items()},
        costs=case.costs,
        prices=prices,
        notes=[f"Without a target, {listing(free)} end where the present network leaves them."] if free else [],
    )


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
) -> TargetingProblem:
    """Fill in what is missing. In `periods`, NaN marks a film coefficient or contribution that is not stated."""
    notes, assumed, utilities = list(notes), [], dict(utilities)
    stated = reduce(add, periods.values())
    own = ~np.isnan(stated.contribution)
    if checked_dtmin(dtmin) is None:
        if not own.all():
            notes.append(assumptions.DTMIN_NOTE)
        dtmin = 2 * float(np.median(stated.contribution)) if own.all() else assumptions.DTMIN
    elif own.any():
        who = "Every stream keeps its" if own.all() else f"{_names(stated.where(own))} keep their"
        notes.append(f"{who} own ΔT contribution, whatever ΔTmin is.")
    assert dtmin is not None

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
        [_level(name, utility, dtmin) for name, utility in utilities.items()],
        costs or assumptions.COSTS,
        notes,
        assumed,
    )


def _names(segments: Segments) -> str:
    return listing(dict.fromkeys(segments.stream.tolist()))


def _level(name: str, utility: Utility, dtmin: float) -> UtilityLevel:
    contribution = dtmin / 2 if utility.dt_contribution is None else utility.dt_contribution
    h = utility.h or assumptions.UTILITY_H
    hot = utility.kind == "hot"
    return UtilityLevel(name, hot, utility.supply, utility.target, h, utility.price, contribution, utility.ambient)


def _present_outlets(case: Case, period: str, streams: Sequence[str]) -> dict[str, float]:
    for name in streams:
        if not case.streams[name].path:
            raise case.error(("streams", name), "give it a target, since it passes no unit that would tell its outlet.")
    if not streams:
        return {}
    values = simulated_periods(case)[period]
    return {name: values[f"{name}.outlet"] for name in streams}
