"""The fewest sensors that suffice: subsets are proposed by the local loss, and chosen in closed loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from hensoc.errors import InputError, suggest
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import performance_of
from hensoc.soc.design.constraints import best_sensor
from hensoc.soc.design.methods.base import Method, NotApplicableError
from hensoc.soc.design.methods.gradient import Gradient
from hensoc.soc.design.methods.linearisation import linearised
from hensoc.soc.design.methods.local import node_limit
from hensoc.soc.design.methods.subsets import SubsetLaws
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import validate
from hensoc.soc.law.model import Performance

Subset = tuple[int, ...]
_PROPOSALS = 5
_SIZES = 7
_MOST_RECHECKS = 3
_CURVE_RUNS = 400


@dataclass(frozen=True)
class SensorSet:
    """The best sensors that were found of one number, and how the default method does with them."""

    sensors: tuple[str, ...]
    performance: Performance
    proven: bool | None
    """Whether branch and bound finished for this number. None where the local loss does not apply."""


@dataclass(frozen=True)
class Selection:
    sensors: list[int]
    curve: list[SensorSet]
    """By rising number of sensors."""


def allowed_sensors(
    problem: ControlProblem, most: int | None, require: Sequence[str], exclude: Sequence[str]
) -> tuple[list[int], list[int]]:
    """The sensors that may be read, and those that must be among the chosen."""
    names, case = [sensor.name for sensor in problem.sensors], problem.description.name
    require, exclude = ([given] if isinstance(given, str) else given for given in (require, exclude))
    for name in (*require, *exclude):
        if name not in names:
            raise InputError(f"{case}: there is no sensor '{name}'. {suggest(name, names)}")
        if name in require and name in exclude:
            raise InputError(f"{case}: the sensor {name} is both required and excluded.")
    allowed = [index for index, name in enumerate(names) if name not in exclude]
    if not allowed:
        raise InputError(f"{case}: too few sensors: every one is excluded.")
    if most is not None and most < max(1, len(set(require))):
        reason = f"{len(set(require))} are required" if require else "feedback needs at least one"
        raise InputError(f"{case}: at most {most} sensors cannot be, since {reason}.")
    return allowed, sorted(problem.columns(set(require)))


def select_sensors(
    study: Study, allowed: Sequence[int], required: Sequence[int], most: int, method: Method | None
) -> Selection:
    """The best `most` sensors for a method, and the default method's loss against the number of sensors."""
    problem, laws, most = study.problem, SubsetLaws.of(study, allowed), min(most, len(allowed))
    least = min(most, max(len(required), 1 if problem.requirements else len(study.handles.independent)))
    sizes = sorted({most, *np.rint(np.geomspace(least, len(allowed), _SIZES)).astype(int).tolist()})
    if len(allowed) - least < _SIZES:
        sizes = list(range(least, len(allowed) + 1))

    @cache
    def score(subset: Subset) -> float:
        return study.score(laws.law(subset))

    study.progress("Dropping the sensors one by one")
    dropped = _by_dropping(tuple(allowed), required, least, score)
    trial = study.validation.take(np.arange(min(_CURVE_RUNS, study.validation.count)))
    curve, chosen = [], tuple(allowed)
    for size in sizes:
        study.progress(f"Choosing the best {size} of {len(allowed)} sensors")
        proposed, proven = _by_local_loss(study, allowed, required, size)
        best = min(subsets := [dropped[size], *proposed], key=score)
        performance = performance_of(problem, validate(problem, laws.tuned(best), trial), study.effort.on_surrogate)
        curve.append(SensorSet(tuple(problem.sensors[index].name for index in best), performance, proven))
        if size == most:
            chosen = best
            if method and not isinstance(method, Gradient):
                chosen = _best_for(study, method, allowed, most, subsets)
    return Selection(list(chosen), curve)


def _by_dropping(
    subset: Subset, required: Sequence[int], least: int, score: Callable[[Subset], float]
) -> dict[int, Subset]:
    """By size: what is left when the sensor that the closed loop misses least is dropped, again and again.

    A sensor only becomes more needed as others go, so it is enough to check anew those that were least needed.
    """
    found, needs = {len(subset): subset}, dict.fromkeys((x for x in subset if x not in required), -np.inf)
    while len(subset) > least:
        fresh: dict[int, float] = {}
        for sensor in sorted(needs, key=needs.__getitem__):
            known = np.isfinite(needs[sensor]) and bool(fresh)
            if known and (needs[sensor] >= min(fresh.values()) or len(fresh) >= _MOST_RECHECKS):
                break
            needs[sensor] = fresh[sensor] = score(tuple(x for x in subset if x != sensor)) - score(subset)
        del needs[leaving := min(fresh, key=fresh.__getitem__)]
        found[len(subset) - 1] = subset = tuple(x for x in subset if x != leaving)
    return found


def _by_local_loss(
    study: Study, allowed: Sequence[int], required: Sequence[int], size: int
) -> tuple[list[Subset], bool | None]:
    """The best subsets by branch and bound, with the sensors that show the constraints if there is room for them."""
    try:
        model = linearised(study).model.with_sensors(allowed)
    except NotApplicableError:
        return [], None
    if size < len(model.juu):
        return [], None
    constraints = SubsetLaws.of(study, allowed).law(allowed).constraints
    watched = [entry for entry in study.problem.requirements if any(x.variable == entry.variable for x in constraints)]
    gauges = {
        best_sensor(study.problem, name, allowed) for entry in watched for name in (entry.variable, entry.watched)
    }
    wanted = {*required, *(gauge for gauge in gauges if gauge is not None)}
    fixed = [allowed.index(sensor) for sensor in (wanted if len(wanted) <= size else required)]
    ranking = model.best_sensors(size, required=fixed, keep=_PROPOSALS, most_nodes=node_limit(model))
    return [tuple(allowed[index] for index in subset) for subset in ranking.subsets], ranking.proven


def _best_for(study: Study, method: Method, allowed: Sequence[int], most: int, subsets: Sequence[Subset]) -> Subset:
    """A method that picks few enough sensors by itself keeps them. Any other is tried on each subset."""
    scores = {}
    for subset in dict.fromkeys([tuple(allowed), *subsets]):
        try:
            law = method.fit(study, list(subset)).law
        except NotApplicableError:
            continue
        if 0 < len(law.sensors) <= most:
            scores[tuple(sorted(study.problem.columns(law.sensors)))] = study.score(law)
    return min(scores, key=scores.__getitem__, default=subsets[0])
