"""A network at its best, for any state of fouling."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np
from scipy.spatial import KDTree

from hensoc import units
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.flowsheet.costs import Economics
from hensoc.fouling.jobs import CleaningJob
from hensoc.numerics.arrays import Floats, matrix_power
from hensoc.numerics.sqp import TIE, Shortcut
from hensoc.soc.design.optimum import Optimum, descend
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.sampling import anywhere
from hensoc.tolerances import FEASIBLE_WITHIN

_RESTARTS = 2
_ACCURACY = 1e-4  # of what fouling typically costs: a move of the handles that promises less is not made
_TYPICAL_HOURS = 4000.0  # of further fouling
_FINER = 0.1  # the same for points that are reported one by one
_STEPS, _FIRST_STEPS = 7, 20  # the most of a descent, with today's curvature and without
_LEAST_CURVATURE = 1e-3  # of the mean
_NEIGHBOURS = 500  # of each batch, which later points may start from
_OUT = -3.0  # in clean sizes, so that an outage starts from the same outage


class FoulingTrain:
    """`ua` is always [point, exchanger], for the exchangers of `jobs`. One that is out has none.

    `fixed` handles are not moved.
    """

    def __init__(self, case: Case, jobs: list[CleaningJob], fixed: Mapping[str, float] | None = None) -> None:
        if case.simulator and case.simulator.external:
            raise case.error(("simulator",), "cleaning is planned on the built-in simulator only.")
        self.case, self.jobs, self.connector = case, jobs, BuiltinConnector(case)
        self.problem, self.worth = ControlProblem(self.connector, fixed), self.connector.description.worth
        self.names = [name for job in jobs for name in job.exchangers]
        self.job_of = np.repeat(np.arange(len(jobs)), [len(job.exchangers) for job in jobs])
        flowsheet, self._units = self.connector.simulator, [case.exchangers[name] for name in self.names]
        self.today = np.array([flowsheet.variables[f"{name}.ua"].value for name in self.names], dtype=float)
        self.clean = np.array([flowsheet.places[name].design["ua"] for name in self.names])
        self.since = np.array([unit.fouling.since if unit.fouling else 0.0 for unit in self._units])
        self.hours_a_year = (case.economics or Economics()).hours
        self._shortcut = Shortcut(None, 0.0, _FIRST_STEPS)
        self._usual, self._known = self.problem.handles.start, dict[bytes, Floats]()
        self._solved: list[tuple[Floats, Optimum]] = []
        self.ends = self.best(np.array([self.today, self.clean]))
        """The optimum today, and with every exchanger clean."""
        self._usual = self.ends.positions[0]
        if self.problem.handles.each:
            self._shortcut = self._shortcut_from_today()

    def fouled(self, ages: Floats) -> Floats:
        """UA this many hours, [point, exchanger], after each one's cleaning."""
        clean = np.broadcast_to(self.clean, ages.shape)
        return np.column_stack([unit.fouled(clean[:, i], ages[:, i]) for i, unit in enumerate(self._units)])

    def best(self, ua: Floats) -> Optimum:
        """With several starts, for the few points that are reported one by one."""
        handles, count = self.problem.handles, len(ua)
        others = anywhere(handles, count * _RESTARTS, np.random.default_rng(0)) if handles.each else None
        starts = np.tile(self._usual, (count, 1))
        starts = starts if others is None else np.vstack([starts, others])
        shortcut = Shortcut(self._shortcut.hessian, _FINER * self._shortcut.tolerance, 2 * self._shortcut.steps)
        found = descend(self.problem, self._inputs(np.resize(ua, (len(starts), ua.shape[1]))), starts, shortcut)
        first, *later = np.arange(len(starts)).reshape(-1, count)
        best = found.take(first)
        for part in later:
            best = best.or_better(found.take(part), first)
        self._solved.append((ua, self._checked(best, ua)))
        return best

    def losses(self, ua: Floats) -> Floats:
        """[point, 1 + requirement]: the objective lost against the clean train, then how far each limit is passed."""
        return self._optimised(ua)[:, : 1 + len(self.problem.requirements)]

    def estimates(self, ua: Floats) -> Floats:
        """As `losses`, from one solution with the handles where they were best for the most similar point.

        The handles would keep the limits that were active there, at the price of their multipliers.
        """
        if not self.problem.handles.each:
            return self.losses(ua)
        near = self._nearest(ua)
        found = self.problem.smooth(near.positions, self._inputs(ua))
        cost = found[:, 0] + (near.multipliers * (found[:, 1:] - near.levels)).sum(axis=1)
        levels = np.where(near.multipliers > 0, near.levels, found[:, 1:])
        estimates = np.column_stack([cost - self.ends.cost[1], levels / self.problem.scales])
        if (failed := np.isnan(cost)).any():
            estimates[failed] = self.losses(ua[failed])
        return estimates

    def positions(self, ua: Floats) -> Floats:
        """Where the free handles are for those losses."""
        return self._optimised(ua)[:, 1 + len(self.problem.requirements) :]

    def read(self, ua: Floats, positions: Floats) -> dict[str, Floats]:
        """Every variable. A heater gives what its target needs, even past its largest duty."""
        return self.connector.unsaturated().evaluate(self.problem.inputs(positions, self._inputs(ua))).values

    def passed_limits(self, levels: Floats) -> list[str]:
        """The variables whose limits these levels, in units of their scales, pass."""
        passed = np.flatnonzero(levels > FEASIBLE_WITHIN)
        return list(dict.fromkeys(self.problem.requirements[index].variable for index in passed))

    @property
    def preheat(self) -> str | None:
        """The temperature that fouling lowers: the objective, or the inlet of the heater that costs most."""
        case = self.case
        if self.connector.description.variables[case.objective].unit == units.TEMPERATURE:
            return case.objective
        values = self.read(self.today[None], self.ends.positions[:1])
        bills = {name: case.price_of(unit) * float(values[f"{name}.duty"][0]) for name, unit in case.heaters.items()}
        return f"{max(bills, key=bills.__getitem__)}.inlet" if bills else None

    def _inputs(self, ua: Floats) -> dict[str, Floats]:
        return {f"{name}.ua": np.ascontiguousarray(column) for name, column in zip(self.names, ua.T, strict=True)}

    def _optimised(self, ua: Floats) -> Floats:
        if not self.problem.handles.each:
            return self._descended(ua)
        keys = [row.tobytes() for row in ua]
        if new := {key: index for index, key in enumerate(keys) if key not in self._known}:
            self._known.update(zip(new, self._descended(ua[list(new.values())]), strict=True))
        return np.array([self._known[key] for key in keys])

    def _shortcut_from_today(self) -> Shortcut:
        """Thousands of optima are needed, all much alike, so each starts with today's curvature of the Lagrangian."""
        problem, here = self.problem, self.ends.positions[:1]
        ua = np.vstack([self.clean, self.fouled(self.since[None] + _TYPICAL_HOURS)])
        weights = np.r_[1.0, self.ends.multipliers[0]]
        clean, fouled = np.nan_to_num(problem.smooth(here.repeat(2, axis=0), self._inputs(ua))) @ weights
        tolerance = max(_ACCURACY * abs(fouled - clean), TIE * abs(self.ends.cost[0]), np.finfo(float).eps)
        bends = np.tensordot(weights, problem.hessians(here, self._inputs(self.today[None]))[0], axes=1)
        hessian = matrix_power(bends[None], 1.0)[0]
        floor = _LEAST_CURVATURE * np.trace(hessian) / len(hessian) + tolerance
        return Shortcut(hessian + floor * np.eye(len(hessian)), tolerance, _STEPS)

    def _nearest(self, ua: Floats) -> Optimum:
        sizes, optima = zip(*self._solved, strict=True)
        new, solved = (np.where(x > 0, x / self.clean, _OUT) for x in (ua, np.vstack(sizes)))
        known = Optimum(*(np.concatenate([getattr(x, field.name) for x in optima]) for field in fields(Optimum)))
        return known.take(KDTree(solved).query(new)[1])

    def _descended(self, ua: Floats) -> Floats:
        has_handles = bool(self.problem.handles.each)
        starts = self._nearest(ua).positions if has_handles else np.zeros((len(ua), 0))
        found = descend(self.problem, self._inputs(ua), starts, self._shortcut)
        if (failed := np.flatnonzero(np.isnan(found.cost))).size:
            found = found.or_better(self.best(ua[failed]), failed)
        if has_handles:
            kept = np.arange(0, len(ua), 1 + len(ua) // _NEIGHBOURS)
            self._solved.append((ua[kept], found.take(kept)))
        return np.column_stack([found.cost - self.ends.cost[1], found.levels / self.problem.scales, found.positions])

    def _checked(self, optimum: Optimum, ua: Floats) -> Optimum:
        for point in np.flatnonzero(np.isnan(optimum.cost))[:1]:
            inputs = self.problem.inputs(optimum.positions[[point]], self._inputs(ua[[point]]))
            cause = self.connector.evaluate(inputs).errors.get(0, "its objective is not a number.")
            out = " and ".join(name for name, size in zip(self.names, ua[point], strict=True) if not size)
            state = f"with {out} out" if out else "at every state of fouling"
            raise self.case.error((), f"the network cannot be solved {state}: {cause}")
        return optimum
