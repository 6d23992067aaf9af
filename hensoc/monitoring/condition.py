"""Each exchanger as it is today: its size, its films and its fouling, at the plant's usual flows."""

from dataclasses import dataclass

import numpy as np

from hensoc.flowsheet.fouling import HOURS_A_YEAR, Fouling
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.learning.blocks import hours_of
from hensoc.monitoring.learning.fouling_rates import SIGNIFICANT, FoulingLaw
from hensoc.monitoring.learning.learn import DRAWS
from hensoc.monitoring.learning.learned import LearnedExchanger, clean_resistance, expected_films
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.result import Reconciliation
from hensoc.numerics.arrays import Floats

USUAL_U = 0.35
"""kW/(m² K), of a clean exchanger between oils. It gives an area to one that has none, which only names its fouling."""

_VAGUE = 1.0  # an estimate whose uncertainty is this many times its size is none
_LEARNED = 0.5  # the share of its first uncertainty that a film has left when it counts as learned
_WELL_KNOWN = 0.04  # a share's standard deviation, at which a law loses next to nothing by it
_STILL_KNOWN = 0.02  # a course whose uncertainty has grown by more than this share has lost a sensor
_AHEAD = 0.5  # of the history's length, for which fouling is taken to go on
_FURTHEST_AHEAD = HOURS_A_YEAR / 4
_NEARLY_ALL = 0.99  # of its limit, which fouling never quite reaches


@dataclass(frozen=True, eq=False)
class Condition:
    """Resistances are 1/UA in K/kW, at the usual flows with the bypass shut."""

    course: Floats
    """[block]. One value where the readings show no course."""
    course_draws: Floats
    """[draw, block]: errors that the readings cannot rule out."""
    today: float
    ua_error: float
    """Of today's UA. NaN where it rests on an assumed flow."""
    clean: float
    """Equal to `today` unless it has a law of fouling."""
    ua_range: tuple[float, float] | None
    """What it has been, and will be in the coming months."""
    films: Floats
    film_errors: Floats
    """[side]: shares of `clean`."""
    film_draws: Floats
    learned: tuple[bool, ...]
    """[side]: whether the share is known well, and not just expected."""
    area: float
    fouling: Fouling | None
    law: FoulingLaw | None
    shift: float = 0.0
    """What the films add at the usual flows, against the flows for which the reconciled `ua` holds."""
    scatter: float = 0.0
    """Of its resistance about the model, as a share."""


def is_vague(result: Reconciliation, name: str) -> bool:
    is_size = name.rpartition(".")[2] in ("ua", "effective_ua", "mcp", "mass_flow", "volume_flow")
    return is_size and result.uncertainty.get(name, 0.0) > _VAGUE * result.completed[name]


def usual_flows(result: Reconciliation, balances: NetworkBalances) -> Floats:
    """[1, parameter]: the typical state with its bypasses shut, which has the calibrated case's own flows."""
    return np.where([name.endswith(".bypass") for name in balances.parameters], 0.0, result.parameters)[None]


def conditions(result: Reconciliation, balances: NetworkBalances) -> dict[str, Condition]:
    """Of the exchangers whose size the readings determine."""
    sized = [
        x
        for x in result.case.exchangers
        if result.completed.get(name := f"{x}.effective_ua", 0) > 0 and not is_vague(result, name)
    ]
    own, typical = (balances.solution(x) for x in (usual_flows(result, balances), result.parameters[None]))
    found, rng = {}, np.random.default_rng(0)
    for name in sized:
        factors = balances.film_factors(own, name)[0]
        if result.learned and name in result.learned.exchangers:
            found[name] = _from_history(result, balances, name, result.learned.exchangers[name], factors)
        else:
            growth = balances.film_factors(typical, name)[0] / factors - 1
            found[name] = _from_one_state(result, balances, name, growth, factors, rng)
    return found


def _from_one_state(
    result: Reconciliation,
    balances: NetworkBalances,
    name: str,
    growth: Floats,
    factors: Floats,
    rng: np.random.Generator,
) -> Condition:
    """The films are the expected ones. `growth` is what an open bypass adds to them."""
    table, size = result.case.exchangers[name], f"{name}.effective_ua"
    shares, spread = expected_films(balances, name)
    effective = 1 / result.completed[size]
    today = effective / float(1 + shares @ growth)
    if table.films and f"{name}.ua" in result.completed and "ua" in (stated := balances.flowsheet.places[name].design):
        films = shares * factors / stated["ua"]
        if films.sum() < (level := effective - float(films @ growth)):
            today, shares = level, films / level
    clean, fouling = _stated_fouling(balances, name, today)
    shares = _possible(shares * today / clean)
    moved = balances.state(result.parameters + result.parameter_draws, [size])
    return Condition(
        np.array([today]),
        np.nan_to_num(1 / moved - effective),
        today,
        result.uncertainty.get(size, np.nan) * effective / today,
        clean,
        None,
        shares,
        spread,
        spread * rng.normal(size=(DRAWS, len(SIDES))),
        tuple(bool(x <= _WELL_KNOWN) for x in spread),
        table.surface or 1 / (clean * USUAL_U),
        fouling,
        None,
    )


def _from_history(
    result: Reconciliation, balances: NetworkBalances, name: str, learned: LearnedExchanger, factors: Floats
) -> Condition:
    table, law, ratio = result.case.exchangers[name], learned.law, factors / learned.own
    shift, films = float(learned.films @ (ratio - 1)), learned.films * ratio
    course, draws = learned.course + shift, learned.course_draws + (learned.film_draws @ (ratio - 1))[:, None]
    doubts = learned.course_errors / course
    known = np.flatnonzero(doubts <= doubts.min() + _STILL_KNOWN)
    today, span = float(course[known[-1]]), float(np.ptp(hours_of(result.history, result.history.usable)))
    clean, fouling = today, None
    if law.seen and result.history.times is not None:
        cleanest = float(course[known].min())
        clean = law.after_cleaning + shift if law.after_cleaning else clean_resistance(balances, name, cleanest)
        clean = min(max(clean, min(films.sum(), cleanest)), today)
        fouling = _law_in_the_case(law, shift, clean, today, table.surface or 1 / (clean * USUAL_U))
    elif table.fouling and table.surface:
        stated = float(
            table.fouling.resistance(table.fouling.since + span) - table.fouling.resistance(table.fouling.since)
        )
        if stated / table.surface < (law.rate + SIGNIFICANT * law.rate_error) * span:
            clean, fouling = _stated_fouling(balances, name, today)
    area = table.surface or 1 / (clean * USUAL_U)
    later = fouling.since + min(_AHEAD * span, _FURTHEST_AHEAD) if fouling else 0.0
    worst = max(course[known].max(), clean + float(fouling.resistance(later)) / area if fouling else 0.0)
    room = 1 + 2 * learned.scatter
    film_errors = learned.film_errors * ratio / clean
    size = f"{name}.effective_ua"  # whose uncertainty has that of the usual flows in it
    doubt = np.maximum(result.uncertainty.get(size, np.nan) / result.completed[size], doubts[known[-1]])
    return Condition(
        course,
        draws,
        today,
        float(doubt) / today,
        clean,
        (1 / (worst * room), room / float(course[known].min())),
        _possible(films / clean),
        film_errors,
        learned.film_draws * ratio / clean,
        tuple(
            bool(x <= max(_LEARNED * first, _WELL_KNOWN))
            for x, first in zip(film_errors, expected_films(balances, name)[1], strict=True)
        ),
        area,
        fouling,
        law,
        shift,
        learned.scatter,
    )


def _possible(shares: Floats) -> Floats:
    return shares / max(1.0, shares.sum())


def _law_in_the_case(law: FoulingLaw, shift: float, clean: float, today: float, area: float) -> Fouling:
    if law.ceiling is None or law.time is None or law.ceiling + shift <= clean:
        return _aged(Fouling(rate=law.rate * area * HOURS_A_YEAR), (today - clean) * area)
    limit = max(law.ceiling + shift - clean, (today - clean) / _NEARLY_ALL)
    return _aged(Fouling(limit=limit * area, time=law.time), (today - clean) * area)


def _stated_fouling(balances: NetworkBalances, name: str, today: float) -> tuple[float, Fouling | None]:
    """The case's clean resistance and its law, at the age that gives today's; unless no age does."""
    table, clean = balances.case.exchangers[name], clean_resistance(balances, name, today)
    if not (table.fouling and table.surface and (table.fouling.rate or table.fouling.limit)):
        return today, None
    law, deposit = table.fouling, (today - clean) * table.surface
    if law.limit is not None:
        law = law.model_copy(update={"limit": max(law.limit, deposit / _NEARLY_ALL)})
    return clean, _aged(law, deposit)


def _aged(law: Fouling, deposit: float) -> Fouling:
    """The law at the age at which it has built up this resistance, in m² K/kW."""
    if law.limit is None or law.time is None:
        return law.model_copy(update={"since": deposit / (law.rate or np.inf) * HOURS_A_YEAR})
    return law.model_copy(update={"since": float(-law.time * np.log1p(-deposit / law.limit))})
