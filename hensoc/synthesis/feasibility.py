"""Refusing, with the stream and the reason, a problem that can be seen to have no solution."""

import numpy as np

from hensoc.case.schema import Case
from hensoc.errors import listing
from hensoc.numerics.arrays import Floats
from hensoc.numerics.linear_programme import solve_linear
from hensoc.synthesis.composites import Ranges
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.targeting.targets import Targets
from hensoc.targeting.utilities import Placement


def check_feasible(case: Case, problem: SynthesisProblem, targets: Targets) -> None:
    """Raise an InputError if a target is out of reach, or the rules contradict each other or the energy targets."""
    for stream in sorted(set(range(problem.streams)) - problem.soft):
        _check_reach(case, problem, stream)
    _check_counts(case, problem)
    cap = problem.rules.max_hot_utility
    for period, (name, own) in enumerate(targets.periods.items()):
        if not problem.curves:
            _check_heat(case, problem, period)
        _check_cascade(case, problem, period, own.placement)
        if cap is not None and cap < own.hot_utility * (1 - 1e-9):
            message = f"{cap:,.6g} kW is less than the streams need{_during(problem, name)}: {own.hot_utility:,.6g} kW."
            raise case.error(("synthesis", "max_hot_utility"), f"{message} Raise it, or lower dtmin.")


def check_method(case: Case, method: str) -> None:
    """Refuse by name what only the search can represent."""
    places: list[tuple[str, ...]] = [("streams", name, "soft") for name, stream in case.streams.items() if stream.soft]
    for name, utility in case.utilities.items():
        places += [("utilities", name, key) for key in ("max_duty", "max_mcp") if getattr(utility, key) is not None]
    places += [("costs", key) for key in ("heaters", "coolers", "furnaces", "shells") if getattr(case.costs, key)]
    if places and method != "search":
        raise case.error(places[0], f"the method {method} cannot represent this. Use the default method.")


def _during(problem: SynthesisProblem, period: str) -> str:
    return f" in period {period}" if len(problem.periods) > 1 else ""


def _check_reach(case: Case, problem: SynthesisProblem, stream: int) -> None:
    if any(problem.reaches(other, stream) for other in problem.partners[stream]):
        return
    name, hot = problem.names[stream], problem.is_hot[stream]
    sign, verb, enough, kind = (1, "cooled", "cold", "cold") if hot else (-1, "heated", "hot", "hot")
    others = [other for other, is_hot in enumerate(problem.is_hot) if is_hot != hot]
    margins = sign * (problem.target[:, [stream]] - problem.supply[:, others]) - problem.approach[stream, others]
    able = [other for other in others if problem.reaches(other, stream)]
    if any(problem.pair(stream, other) in problem.rules.forbidden for other in able):
        reason = f"of all that is {enough} enough, {listing(problem.names[other] for other in able)}, it may use none"
        raise case.error(("synthesis", "forbidden"), f"{name} cannot reach its target: {reason}.")
    if able:
        reason = f"{problem.names[able[0]]} returns at {problem.target[0, able[0]]:g} °C, too near or past its supply"
        raise case.error(("streams", name), f"it cannot be {verb}: {reason}. Give that utility a narrower range.")
    if (margins.max(axis=1) > -1e-9).all():
        return  # in each period something else is the one that reaches it
    period = int(margins.max(axis=1).argmin())
    best = others[int(margins[period].argmax())]
    target, approach = problem.target[period, stream], problem.approach[stream, best]
    raise case.error(
        ("streams", name),
        f"it cannot be {verb} to {target:g} °C{_during(problem, problem.periods[period])}: nothing is {enough} enough. "
        f"With an approach of {approach:g} K that takes {target - sign * approach:g} °C, and the {enough}est there is, "
        f"{problem.names[best]}, has {problem.supply[period, best]:g} °C. Add a {enough}er {kind} utility, "
        "or change the target or dtmin.",
    )


def _check_cascade(case: Case, problem: SynthesisProblem, period: int, placement: Placement) -> None:
    """The heat cascade follows curved streams, and utilities that change temperature or are limited."""
    for hot, heat in ((False, placement.unserved_heating), (True, placement.unserved_cooling)):
        streams = [stream for stream in range(problem.streams) if problem.is_hot[stream] == hot]
        streams = [stream for stream in streams if stream not in problem.soft]
        if streams and heat > 1e-5 * problem.load[period].sum():
            stream = (min if hot else max)(streams, key=lambda stream: problem.target[period, stream])
            word = "cold" if hot else "hot"
            spent = [load.level.name for load in placement.loads if load.at_limit and load.level.hot != hot]
            which = "utility that is allowed" if problem.rules.forbidden else "utility"
            cause = f"with {listing(spent)} used up, no other {which}" if spent else f"no {which}"
            raise case.error(
                ("streams", problem.names[stream]),
                f"{cause} is {word} enough for {heat:,.6g} kW{_during(problem, problem.periods[period])}, and this "
                f"stream's target is the {word}est. Add a {word}er utility, or change the target or dtmin.",
            )


def _check_heat(case: Case, problem: SynthesisProblem, period: int) -> None:
    """Beyond the reach of its utilities, a stream must find enough heat, or cold, in the streams that it may meet."""
    shifted = Ranges.of(problem, period).shifted(problem, 0.0)
    mirrored = Ranges(~shifted.hot, -shifted.high, -shifted.low, shifted.rate)
    for sign, ranges in ((1, shifted), (-1, mirrored)):
        # As for hot streams: each has heat to be rid of below its coldest utility.
        reach = {}
        for stream in sorted(set(np.flatnonzero(ranges.hot).tolist()) - problem.soft):
            ends = [
                sign * problem.supply[period, u] + problem.approach[u, u] / 2 for u in problem.utilities_for(stream)
            ]
            if (coldest := min([*ends, ranges.high[stream]])) > ranges.low[stream] + 1e-5 or not ends:
                reach[stream] = coldest
        for level in sorted({*reach.values(), *ranges.low[~ranges.hot]}) if reach else ():
            needs = {s: float(ranges.heat_below(np.array([min(level, top)]))[0, s]) for s, top in reach.items()}
            short = _unserved(problem, needs, ranges.heat_below(np.array([level]))[0])
            if short:
                stream, word = max(short, key=short.__getitem__), "cold" if sign > 0 else "hot"
                raise case.error(
                    ("streams", problem.names[stream]),
                    f"it cannot reach its target{_during(problem, problem.periods[period])}: "
                    f"no utility that it may use is {word} enough, and such streams fall short by at least "
                    f"{sum(short.values()):,.6g} kW. Add a {word}er utility, or change the target or dtmin.",
                )


def _unserved(problem: SynthesisProblem, needs: dict[int, float], capacities: Floats) -> dict[int, float]:
    """What is left of each need when the allowed partners take all that they can."""
    needs = {stream: need for stream, need in needs.items() if need > 1e-4 * problem.load[:, stream].max()}
    pairs = [(s, other) for s in needs for other in problem.partners[s] if other < problem.streams]
    served = np.zeros(problem.streams)
    if pairs:
        rows = np.zeros((problem.streams, len(pairs)))
        for column, pair in enumerate(pairs):
            rows[pair, column] = 1.0
        limits = np.array([needs.get(stream, capacity) for stream, capacity in enumerate(capacities)])
        solution = solve_linear(-np.ones(len(pairs)), rows, np.zeros(len(rows)), limits, 0.0, np.inf)
        served = rows @ solution.x if solution else limits
    return {s: need - served[s] for s, need in needs.items() if need - served[s] > 1e-3 * problem.load[:, s].max()}


def _check_counts(case: Case, problem: SynthesisProblem) -> None:
    rules, names = problem.rules, problem.names
    for hot, cold in sorted(rules.required):
        if (hot, cold) in rules.forbidden:
            raise case.error(("synthesis",), f"the match of {names[hot]} and {names[cold]} is required and forbidden.")
        if cold not in problem.partners[hot] or not problem.most_duty[:, hot, cold].all():
            reason = f"it is not {problem.approach[hot, cold]:g} K hotter at both ends in every period"
            raise case.error(("synthesis", "required"), f"{names[hot]} cannot heat {names[cold]}: {reason}.")
    sides = [problem.is_hot[stream] for stream in range(problem.streams) if stream not in problem.soft]
    fewest = max(sides.count(True), sides.count(False), len(rules.required))
    if rules.max_units is not None and rules.max_units < fewest:
        message = f"every stream and every required match needs a unit, which takes at least {fewest}."
        raise case.error(("synthesis", "max_units"), message)
    group = {stream: {stream} for stream in range(problem.streams)}
    for hot, cold in (pair for pair in rules.required if max(pair) < problem.streams):
        joined = group[hot] | group[cold]
        group |= dict.fromkeys(joined, joined)
    if rules.min_subnetworks > (most := len({min(streams) for streams in group.values()})):
        most += len(case.streams) - problem.streams
        raise case.error(("synthesis", "min_subnetworks"), f"these streams can form {most} subnetworks at most.")
