"""The stage-wise model of Yee and Grossmann (1990) in Pyomo, for many periods as in Verheyen and Zhang (2006).

Branches mix isothermally, so all but the areas is linear. The superstructure is a layout like any other, whose units
are optional; the same equations therefore serve for adapting a fixed network.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo

from hensoc.flowsheet.mean_difference import chen_mean
from hensoc.numerics.arrays import Floats
from hensoc.numerics.pyomo_solvers import SolverOutcome, solve
from hensoc.synthesis.composites import Ranges, average_mean_differences
from hensoc.synthesis.design import SizedNetwork
from hensoc.synthesis.layout import Layout, Unit, along, in_series, rebuilt, units_of
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.task import Task

_GAP = 1e-4  # Chen's mean is further than this from the log mean
_NODES_FOR_ONE_STRUCTURE = 50  # its optimum is found at once, and proving it is of no use
_NO_AREA = 1e-6  # m²; keeps the slope of a power law finite


def superstructure(problem: SynthesisProblem, stages: int) -> Layout:
    """Every possible match in every stage, and every utility at the streams' ends."""
    streams = range(problem.streams)
    pairs = [(s, other) for s in streams if problem.is_hot[s] for other in problem.partners[s] if other in streams]
    grid = [[Unit(hot, cold, 0.0) for hot, cold in pairs] for _ in range(stages)]
    layout = {}
    for stream in streams:
        in_order = grid if problem.is_hot[stream] else grid[::-1]
        path = (tuple((unit,) for unit in stage if stream in (unit.hot, unit.cold)) for stage in in_order)
        ends = (Unit(*problem.pair(stream, utility), 0.0) for utility in problem.utilities_for(stream))
        layout[stream] = (*filter(None, path), *in_series(*ends))
    return layout


class Stagewise:
    """The balances and approaches of a layout. Areas and an objective are added afterwards.

    With `overshoot` a stream may pass its target and be brought back by a utility.
    """

    def __init__(
        self, problem: SynthesisProblem, layout: Layout, optional: Collection[Unit], overshoot: bool = False
    ) -> None:
        self.problem, self.layout, self.units = problem, layout, units_of(layout)
        self.number = {unit: index for index, unit in enumerate(self.units)}
        self.periods = range(len(problem.periods))
        self.model = model = pyo.ConcreteModel()
        model.rules, model.temperature = pyo.ConstraintList(), pyo.VarList()
        model.exists = pyo.Var([self.number[unit] for unit in self.units if unit in optional], domain=pyo.Binary)
        model.duty = pyo.Var(range(len(self.units)), self.periods, domain=pyo.NonNegativeReals)
        model.end = pyo.Var(range(len(self.units)), self.periods, (0, 1))
        model.area = pyo.Var(range(len(self.units)), domain=pyo.NonNegativeReals)
        for p in self.periods:
            passing = {key: ends for stream in layout for key, ends in self._balance(stream, p, overshoot)}
            for unit in self.units:
                self._approach(unit, p, passing, overshoot)
            if problem.rules.max_hot_utility is not None:
                self._require(self.heating(p) <= problem.rules.max_hot_utility)

    def exists(self, unit: Unit) -> Any:
        index = self.number[unit]
        return self.model.exists[index] if index in self.model.exists else 1  # noqa: SIM401 (not a dict)

    def heating(self, p: int) -> Any:
        return sum(self.model.duty[e, p] for unit, e in self.number.items() if unit.hot >= self.problem.streams)

    def running_cost(self) -> Any:
        price, weights = self.problem.price.tolist(), self.problem.weights.tolist()
        return sum(
            weights[p] * (price[unit.hot] + price[unit.cold]) * self.model.duty[e, p]
            for unit, e in self.number.items()
            for p in self.periods
        )

    def add_areas(self, exact: Collection[Unit] = ()) -> None:
        """Each area is enough in every period, by Chen's mean. Those of the units in `exact` have none to spare."""
        model = self.model
        model.mean = pyo.Var(range(len(self.units)), self.periods)
        for unit, e in self.number.items():
            least = float(self.problem.approach[unit.hot, unit.cold])
            model.area[e].setub(max(model.duty[e, p].ub * self._resistance(unit, p) for p in self.periods) / least)
            for p in self.periods:
                ends, mean = (model.end[e, p, 0], model.end[e, p, 1]), model.mean[e, p]
                mean.bounds = least, chen_mean(ends[0].ub, ends[1].ub) + 1e-6
                needed = self._resistance(unit, p) * model.duty[e, p]
                if unit in exact:
                    model.rules.add(mean == chen_mean(*ends))
                    model.rules.add(model.area[e] * mean == needed)
                else:
                    model.rules.add(mean <= chen_mean(*ends))
                    model.rules.add(model.area[e] * mean >= needed)

    def add_linear_areas(self, means: list[Floats]) -> None:
        """The same with a constant mean difference [period][hot, cold] for each pair of streams."""
        for unit, e in self.number.items():
            for p in self.periods:
                per_kw = self._resistance(unit, p) / float(means[p][unit.hot, unit.cold])
                self.model.rules.add(self.model.area[e] >= per_kw * self.model.duty[e, p])

    def add_structure_rules(self) -> None:
        problem, rules, model = self.problem, self.problem.rules, self.model
        by_pair: dict[tuple[int, int], list[Any]] = {}
        for unit in self.units:
            by_pair.setdefault((unit.hot, unit.cold), []).append(self.exists(unit))
        for pair in rules.required:
            self._require(sum(by_pair[pair]) >= 1)
        for stage in (stage for s in rules.unsplit & self.layout.keys() for stage in self.layout[s] if len(stage) > 1):
            self._require(sum(map(self.exists, along((stage,)))) <= 1)
        if rules.max_units:
            self._require(sum(map(self.exists, self.units)) <= rules.max_units)
        matches = [pair for pair in by_pair if max(pair) < problem.streams]
        if rules.min_subnetworks > 1 and matches:
            # Each pair of streams that is joined can merge two subnetworks at most (Lersbamrungsuk 2008).
            model.joined = pyo.Var(matches, domain=pyo.Binary, initialize=1)
            self._require(sum(model.joined.values()) <= problem.streams - rules.min_subnetworks)
            for pair in matches:
                self._require(sum(by_pair[pair]) <= len(by_pair[pair]) * model.joined[pair])
        for p in self.periods:
            _, target, _ = Ranges.of(problem, p).shifted(problem, 0.0).pinch()
            self._require(self.heating(p) >= target - 1e-6 * problem.load[p].sum())

    def duties(self) -> dict[Unit, Floats]:
        """The solution's duties, for the units that have any."""
        found = {}
        for unit, e in self.number.items():
            duties = np.array([self.model.duty[e, p].value or 0.0 for p in self.periods])
            noise = 1e-7 * min(self.problem.load[:, s].max() for s in (unit.hot, unit.cold) if s < self.problem.streams)
            if pyo.value(self.exists(unit)) > 0.5 and duties.max() > noise:
                found[unit] = np.where(duties > noise, duties, 0.0)
        return found

    def design(self) -> SizedNetwork:
        return design_of(self.layout, self.duties())

    def _require(self, relation: Any) -> None:
        if not isinstance(relation, bool | np.bool_):  # a sum over no units holds, or has been refused earlier
            self.model.rules.add(relation)

    def _resistance(self, unit: Unit, p: int) -> float:
        return float(1 / self.problem.h[p, unit.hot] + 1 / self.problem.h[p, unit.cold])

    def _balance(self, stream: int, p: int, overshoot: bool) -> Iterator[tuple[tuple[Unit, int], tuple[Any, Any]]]:
        """Add a stream's balances. Yields each unit's inlet and outlet temperature on it."""
        problem, model = self.problem, self.model
        supply, target, slope = (float(table[p, stream]) for table in (problem.supply, problem.target, problem.slope))
        low, high = sorted((float(problem.branch_limit()[p, stream]), np.inf if problem.is_hot[stream] else -np.inf))
        reach = np.clip(problem.supply[p], low, high).tolist() if overshoot and slope else []
        before, total = model.temperature.add(), 0.0
        before.bounds = supply, supply
        for stage in self.layout[stream]:
            units = along((stage,))
            taken = sum(model.duty[self.number[u], p] * (1 if u.cold == stream else -1) for u in units)
            after = model.temperature.add()
            after.bounds = min(supply, target, *reach), max(supply, target, *reach)
            model.rules.add(after == before + slope * taken)
            yield from (((unit, stream), (before, after)) for unit in units)
            before, total = after, total + taken
        self._require(total == float(problem.load[p, stream]) * (-1 if problem.is_hot[stream] else 1))

    def _approach(self, unit: Unit, p: int, passing: dict[tuple[Unit, int], tuple[Any, Any]], overshoot: bool) -> None:
        problem, model, e, exists = self.problem, self.model, self.number[unit], self.exists(unit)
        duty, least = model.duty[e, p], float(problem.approach[unit.hot, unit.cold])
        most = problem.load[p].sum() if overshoot else problem.most_duty[p, unit.hot, unit.cold]
        duty.setub(float(most))
        self._require(duty <= float(most) * exists)
        if fewest := float(problem.least_duty[p, unit.hot, unit.cold]):
            self._require(duty >= fewest * exists)
        (hot_in, hot_out), (cold_in, cold_out) = (
            passing.get((unit, side)) or (float(problem.supply[p, side]), float(problem.target[p, side]))
            for side in (unit.hot, unit.cold)
        )
        for side, (hot, cold) in enumerate(((hot_in, cold_out), (hot_out, cold_in))):
            (hot_low, hot_high), (cold_low, cold_high) = (getattr(t, "bounds", (t, t)) for t in (hot, cold))
            end = model.end[e, p, side]
            end.bounds = least, max(least, hot_high - cold_low)
            if isinstance(exists, int):
                model.rules.add(end == hot - cold)
            else:
                model.rules.add(end <= hot - cold + max(0.0, least - hot_low + cold_high) * (1 - exists))


def design_of(layout: Layout, duties: dict[Unit, Floats]) -> SizedNetwork:
    """The part of a layout that has duties."""
    used = {unit: unit for unit in duties}
    return SizedNetwork.mixing_isothermally(
        {stream: rebuilt(path, used.get) for stream, path in layout.items()}, duties
    )


def run_solver(
    task: Task, model: Any, solver: str, share: float, warm_start: bool = False, nodes: int | None = None
) -> SolverOutcome:
    """Solve within a share of the task's time, or within its iterations, which count nodes here."""
    if not task.seconds():
        return SolverOutcome("unknown")
    keys = ("random_seed", "mip_max_nodes") if solver == "highs" else ("randomization/randomseedshift", "limits/nodes")
    options: dict[str, object] = {keys[0]: task.seed % 2**31}
    if most_nodes := min(filter(None, (task.iterations, nodes)), default=None):
        options[keys[1]] = min(most_nodes, 2**31 - 1)
    if solver == "scip":
        options["nlpi/ipopt/optfile"] = str(Path(__file__).with_name("ipopt.opt"))
    outcome = solve(
        model,
        "highs" if solver == "highs" else "scip",
        time_limit=task.seconds(share),
        gap=_GAP,
        warm_start=warm_start,
        options=options,
    )
    if outcome.interrupted:
        task.stop()
    return outcome


def solve_stagewise(task: Task) -> Iterator[tuple[SizedNetwork, str, SolverOutcome | None]]:
    """Each design on the way, how it was found, and for the last one SCIP's outcome over the whole superstructure."""
    problem = task.problem.with_fixed_returns()
    layout = superstructure(problem, task.stages)
    optional = set(units_of(layout))
    linear = Stagewise(problem, layout, optional)
    linear.add_structure_rules()
    linear.add_linear_areas([average_mean_differences(problem, p, task.wider) for p in linear.periods])
    # A power law counts as its chord up to a typical area.
    typical = max(float(np.mean(problem.load[:, : problem.streams]) * np.mean(1 / problem.h)) / 20, 1.0)
    capital = problem.area_cost * typical ** (problem.costs.exponent - 1) * sum(linear.model.area.values())
    fixed = problem.fixed_cost * sum(linear.model.exists.values())
    linear.model.cost = pyo.Objective(expr=fixed + capital + linear.running_cost())
    # The best design so far, with its cost in the model and how it was found.
    best: tuple[SizedNetwork, float, str] | None = None
    if started := run_solver(task, linear.model, "highs", 0.25).found:
        start = linear.design()
        best = start, start.cost(problem, chen_areas(problem, start)), "the linear start"
        yield start, best[2], None
        one_structure = _costed(Stagewise(problem, start.layout, ()))
        cost = run_solver(task, one_structure.model, "scip", 0.15, nodes=_NODES_FOR_ONE_STRUCTURE).objective
        if cost is not None and cost < best[1]:
            best = one_structure.design(), cost, "the linear start, with its areas optimised"
            yield best[0], best[2], None
    if not task.seconds():
        return
    whole = _costed(Stagewise(problem, layout, optional))
    whole.add_structure_rules()
    if started:
        for variable in whole.model.component_data_objects(pyo.Var):
            if variable.is_binary():
                variable.set_value(round(linear.model.find_component(variable).value or 0))
    outcome = run_solver(task, whole.model, "scip", 0.95, warm_start=started)
    if outcome.objective is not None and (best is None or outcome.objective <= best[1]):
        yield whole.design(), "SCIP", outcome
    elif best is not None:
        yield best[0], best[2], replace(outcome, objective=best[1])


def chen_areas(problem: SynthesisProblem, design: SizedNetwork) -> dict[Unit, Floats]:
    """What the model takes a design's areas to be in each period."""
    return {
        unit: design.duties[unit] * (1 / problem.h[:, [unit.hot, unit.cold]]).sum(axis=1) / chen_mean(*gaps[:2])
        for unit, gaps in design.differences(replace(problem, curves={})).items()
    }


def _costed(stagewise: Stagewise) -> Stagewise:
    problem, model = stagewise.problem, stagewise.model
    stagewise.add_areas()
    power = problem.costs.exponent
    areas = (area if power == 1 else (area + _NO_AREA) ** power - _NO_AREA**power for area in model.area.values())
    capital = problem.fixed_cost * sum(map(stagewise.exists, stagewise.units)) + problem.area_cost * sum(areas)
    model.cost = pyo.Objective(expr=capital + stagewise.running_cost())
    return stagewise


def run(task: Task) -> None:
    # With returns that had to be moved, the model's bound is that of another problem.
    proves = np.array_equal(task.problem.with_fixed_returns().target, task.problem.target)
    for design, origin, outcome in solve_stagewise(task):
        task.offer_corrected(design, origin)
        if proves and outcome and outcome.bound is not None:
            task.send({"bound": {"value": outcome.bound, "objective": outcome.objective, "stages": task.stages}})
