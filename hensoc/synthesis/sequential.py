"""The sequential multi-period method: design for one period, adapt that network to each other one, and merge them.

Model A keeps the exchangers' areas and adds the least heater and cooler area, on either kind of stream. Models B and C
keep the units, and make the squared change of area, or the added area, least.
"""

import time
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo

from hensoc.numerics.arrays import Floats
from hensoc.synthesis.design import SizedNetwork, with_end_utilities
from hensoc.synthesis.layout import Layout, Unit, along, in_series, units_of
from hensoc.synthesis.problem import SynthesisProblem
from hensoc.synthesis.stagewise import Stagewise, chen_areas, design_of, run_solver, solve_stagewise
from hensoc.synthesis.task import Task

# Among equal objectives the lower running cost wins; it counts this much against the cost of area.
_TIE_BREAK = 1e-4


def run(task: Task) -> None:
    problem = task.problem
    for turn, period in enumerate(task.periods):
        own = replace(task, deadline=time.monotonic() + task.seconds(1 / (len(task.periods) - turn)))
        share = 0.7 if len(problem.periods) > 1 else 1.0
        single = replace(
            own, problem=problem.with_fixed_returns().only(period), deadline=time.monotonic() + own.seconds(share)
        )
        designs = [design for design, _, _ in solve_stagewise(single)]
        if designs:
            _adapt_all(own, period, min(designs, key=lambda design: design.cost(single.problem)))
        if -np.inf in (own.deadline, single.deadline):
            return


def _adapt_all(task: Task, period: int, initial: SizedNetwork) -> None:
    problem = task.problem
    if len(problem.periods) == 1:
        task.offer_corrected(initial, "the stage-wise model")
        return
    for turn, model in enumerate(task.adaptations):
        share = 1 / (len(task.adaptations) - turn) / (len(problem.periods) - 1)
        origin = f"period {problem.periods[period]}, adapted by model {model}"
        merged = adapted(task, period, initial, model, share)
        if merged is None:
            merged = adapted(task, period, initial, model, share, eased=True)
            origin += " with bypasses" if model == "A" else " with added utilities"
        if merged is not None:
            task.offer_corrected(merged, origin)


def adapted(
    task: Task, period: int, initial: SizedNetwork, model: str, share: float, eased: bool = False
) -> SizedNetwork | None:
    """The initial design of one period with its duties in all the others; None if one of them has no solution.

    When `eased`, model A may bypass an exchanger, and the others may add a heater or cooler to a stream.
    """
    problem = task.problem.with_fixed_returns()
    base = problem.only(period)
    old = {unit: float(area[0]) for unit, area in chen_areas(base, initial).items()}
    layout = initial.layout
    if model == "A" or eased:
        layout = (_with_every_utility if model == "A" else with_end_utilities)(problem, layout)
    exchangers = [unit for unit in old if max(unit.hot, unit.cold) < problem.streams]
    exact = {"A": () if eased else exchangers, "B": units_of(layout), "C": ()}[model]
    duties = {unit: np.zeros(len(problem.periods)) for unit in units_of(layout)}
    for other in range(len(problem.periods)):
        found = (
            initial.duties if other == period else _adapt(task, problem.only(other), layout, old, exact, model, share)
        )
        if found is None:
            return None
        for unit, duty in found.items():
            duties[unit][other] = duty[0]
    return design_of(layout, {unit: duty for unit, duty in duties.items() if duty.any()})


def _adapt(
    task: Task,
    problem: SynthesisProblem,
    layout: Layout,
    old: dict[Unit, float],
    exact: Collection[Unit],
    model: str,
    share: float,
) -> dict[Unit, Floats] | None:
    units = units_of(layout)
    exchangers = {unit for unit in units if max(unit.hot, unit.cold) < problem.streams}
    stagewise = Stagewise(problem, layout, set(units) - exchangers if model == "A" else (), overshoot=model == "A")
    stagewise.add_areas(exact)
    pyomo = stagewise.model
    changes = [pyomo.area[stagewise.number[unit]] - old.get(unit, 0.0) for unit in units]
    if model == "B":
        objective = sum(change**2 for change in changes) / sum(old.values())
    else:
        pyomo.added = pyo.Var(range(len(units)), domain=pyo.NonNegativeReals)
        for index, (unit, change) in enumerate(zip(units, changes, strict=True)):
            pyomo.rules.add(change == 0 if model == "A" and unit in exchangers else pyomo.added[index] >= change)
        objective = sum(pyomo.added.values())
    pyomo.change = pyo.Objective(expr=objective + _TIE_BREAK * stagewise.running_cost() / (problem.area_cost or 1.0))
    return stagewise.duties() if run_solver(task, pyomo, "scip", share).found else None


def _with_every_utility(problem: SynthesisProblem, layout: Layout) -> Layout:
    """Each stream ends with every utility that it lacks, so a hot stream may be heated and a cold one cooled."""
    completed = {}
    for stream, path in layout.items():
        present = {unit.other(stream) for unit in along(path)}
        opposite = [
            u for u in range(problem.streams, len(problem.names)) if problem.is_hot[u] == problem.is_hot[stream]
        ]
        lacking = [utility for utility in (*problem.utilities_for(stream), *opposite) if utility not in present]
        completed[stream] = path + in_series(*(Unit(*problem.pair(utility, stream), 0.0) for utility in lacking))
    return completed
