"""The whole operability analysis of a case."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from hensoc.case.schema import Case
from hensoc.errors import InputError
from hensoc.operability.controllability import Controllability, controllability
from hensoc.operability.flexibility import Flexibility, flexibility
from hensoc.operability.linear import tie_order
from hensoc.operability.loop_design import LoopDesign, design_loops
from hensoc.operability.operation import Conflict, Operator
from hensoc.operability.pairing import DEFAULT_PREFERENCE, Criterion, preference_from
from hensoc.operability.regions import Regions, find_regions
from hensoc.operability.split_range import ActiveSet
from hensoc.operability.structure import ControlStructure
from hensoc.operability.window import Window, window_of
from hensoc.soc.design.problem import requirements_of
from hensoc.tolerances import FEASIBLE_WITHIN

SplitMode = Literal["auto", "optimal", "held"]

LINEAR_SAMPLES = 512
NONLINEAR_SAMPLES = 128
_MANY_UNITS = 60
_FEW = 0.01  # of the range; about what a count on samples can resolve


@dataclass(frozen=True)
class Optimum:
    """The optimum at one point, with every variable from the simulator; or the conflict that rules out any."""

    values: dict[str, float]
    active: ActiveSet = frozenset()
    conflict: Conflict | None = None
    feasible: bool = False
    """False also if a target that no handle holds is missed."""


@dataclass(frozen=True)
class OptimalOperation:
    """What needs the exchangers' sizes. `loops` is None if no feasible point was found to design them at.

    Regions, flexibility and loops are found with the split fractions in `held_splits`, if it has any.
    Regions and loops leave out the targets of the streams in `released`.
    """

    units: dict[str, str]
    handles: tuple[str, ...]
    window: Window
    nominal: Optimum
    periods: dict[str, Optimum]
    tie_order: tuple[str, ...]
    held_splits: dict[str, float]
    infeasible_if_parked: float | None
    """Where the regions are for moving splits: the share of the range that is infeasible with the loop list alone."""
    released: tuple[str, ...]
    regions: Regions
    flexibility: Flexibility | None
    loops: LoopDesign | None


@dataclass(frozen=True)
class Operability:
    """`operation` is None while some exchanger has no size."""

    case: Case
    preference: tuple[Criterion, ...]
    controllability: Controllability
    operation: OptimalOperation | None


def analyse_operability(
    case: Case,
    *,
    preference: Sequence[Criterion] = DEFAULT_PREFERENCE,
    samples: int | None = None,
    seed: int = 0,
    map_axes: Sequence[str] = (),
    splits: SplitMode = "auto",
    progress: Callable[[str], None] = lambda text: None,
) -> Operability:
    """Degrees of freedom, pairing, optimal operation, regions, flexibility and loops of a case's network.

    `preference` orders the pairing's criteria. `samples` counts the points tried where regions cannot be
    exact. `map_axes` names one or two disturbances or periods to draw the map along. Over the range, `splits`
    are "optimal" at each point or "held" at their nominal optimum; "auto" holds them in large networks, and where
    no loops fit the moving ones.
    """
    preference = preference_from(preference)
    layout = controllability(_checked(case), preference)
    if unsized(case):
        return Operability(case, preference, layout, None)
    operator = Operator(case, layout)
    window = window_of(operator.description)
    progress(f"{case.name}: finding the active-constraint regions and the loops")
    ranging, regions, loops = _over_the_range(operator, layout, splits, samples, seed, tuple(map_axes))
    samples = samples or _default_samples(ranging)
    progress(f"{case.name}: finding the flexibility index")
    operation = OptimalOperation(
        units={name: variable.unit for name, variable in operator.description.variables.items()},
        handles=tuple(name for name, variable in operator.description.variables.items() if variable.role == "handle"),
        window=window,
        nominal=_optimum_at(operator, {}),
        periods={name: _optimum_at(operator, period.set) for name, period in case.periods.items()},
        tie_order=tuple(tie_order(operator.balances)),
        held_splits=ranging.held_splits,
        infeasible_if_parked=_infeasible_if_parked(ranging, loops, window, samples, seed),
        released=tuple(stream for stream in case.streams if stream in ranging.released),
        regions=regions,
        flexibility=flexibility(ranging, window, samples, seed),
        loops=loops,
    )
    return Operability(case, preference, layout, operation)


def control_structure(case: Case) -> ControlStructure:
    """The loops that `analyse_operability` recommends with its default settings."""
    layout = controllability(_checked(case))
    loops = _over_the_range(Operator(case, layout), layout).loops
    if loops is None:
        raise case.error((), "no operation holds all targets, so there are no loops. hensoc operability tells why.")
    return loops.structure


def ranked(results: Sequence[Operability]) -> list[tuple[int, Operability]]:
    """The results with their ranks, the most controllable first. Equals share a rank."""
    scores = [result.controllability.score(result.preference) for result in results]
    places = [1 + sum(other < score for other in scores) for score in scores]
    return sorted(zip(places, results, strict=True), key=lambda entry: entry[0])


def unsized(case: Case) -> list[str]:
    """The exchangers that have neither ua, area nor duty."""
    return [name for name, unit in case.exchangers.items() if (unit.ua, unit.area, unit.duty) == (None, None, None)]


def _checked(case: Case) -> Case:
    if case.simulator is not None and case.simulator.external:
        raise InputError(
            f"{case.source}: operability works from streams, paths and exchangers, and this case leaves its network "
            "to an external simulator. Describe the network in a case without [simulator]."
        )
    return case


class _Survey(NamedTuple):
    operator: Operator
    regions: Regions
    loops: LoopDesign | None

    @property
    def served(self) -> float:
        """The share of the range in which the loops settle at the optimum."""
        return sum(self.regions.regions[index].share for index in self.loops.verdict.served) if self.loops else 0.0


def _over_the_range(
    operator: Operator,
    layout: Controllability,
    splits: SplitMode = "auto",
    samples: int | None = None,
    seed: int = 0,
    map_axes: tuple[str, ...] = (),
) -> _Survey:
    def survey(ranging: Operator) -> _Survey:
        window = window_of(operator.description)
        regions = find_regions(ranging, window, samples or _default_samples(ranging), seed, map_axes)
        return _Survey(ranging, regions, _loops(ranging, regions, layout))

    slow = operator.search is not None and not operator.search.quick
    if splits == "held" or (splits == "auto" and slow) or not operator.description.splits:
        return survey(operator.holding_splits)
    moving = survey(operator)
    # The loop list parks the splits. One that fits little of the range while they move is no use either way.
    if splits == "auto" and moving.served < (1 - moving.regions.infeasible_share) / 2:
        held = survey(operator.holding_splits)
        if held.served > moving.served and held.regions.infeasible_share <= moving.regions.infeasible_share + _FEW:
            return held
    return moving


def _infeasible_if_parked(
    operator: Operator, loops: LoopDesign | None, window: Window, samples: int, seed: int
) -> float | None:
    if operator.search is None or loops is None or not window.size:
        return None
    found = operator.holding_splits.operations(window.inputs(window.samples(samples, seed)))
    return sum(one is None or not one.feasible_with(loops.verdict.ranges.parked) for one in found) / samples


def _default_samples(operator: Operator) -> int:
    samples = LINEAR_SAMPLES if operator.is_linear and not operator.search else NONLINEAR_SAMPLES
    return samples // 4 if len(operator.balances.units) > _MANY_UNITS else samples


def _optimum_at(operator: Operator, inputs: Mapping[str, float]) -> Optimum:
    operation = operator.operation(inputs)
    if operation is None or operation.active is None:
        return Optimum({}, conflict=Conflict.of(operation.network, operation.vertex) if operation else Conflict())
    values = operator.simulate(operation)
    misses = (entry.excess(values) / entry.scale for entry in requirements_of(operator.description, []))  # type: ignore[arg-type]
    # An eased programme and the bounds on its handles can each add the tolerance.
    return Optimum(values, operation.active, feasible=all(miss <= 3 * FEASIBLE_WITHIN for miss in misses))


def _loops(operator: Operator, regions: Regions, layout: Controllability) -> LoopDesign | None:
    """Designed at the nominal point, or in the largest region if that point is infeasible."""
    for inputs in ({}, *(region.example for region in regions.regions[:1])):
        reference = operator.operation(inputs)
        if reference is not None and reference.active is not None:
            return design_loops(operator, reference, operator.simulate(reference), regions.regions, layout.influences)
    return None
