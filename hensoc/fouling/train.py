"""A network at its best, for any state of fouling."""

from collections.abc import Mapping

import numpy as np

from hensoc import units
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.flowsheet.costs import Economics
from hensoc.fouling.jobs import CleaningJob
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.optimum import Optimum, descend, find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.tolerances import FEASIBLE_WITHIN

_RESTARTS = 3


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
        self.ends = self.best(np.array([self.today, self.clean]))
        """The optimum today, and with every exchanger clean."""
        self._known: dict[bytes, Floats] = {}

    def fouled(self, ages: Floats) -> Floats:
        """UA this many hours, [point, exchanger], after each one's cleaning."""
        clean = np.broadcast_to(self.clean, ages.shape)
        return np.column_stack([unit.fouled(clean[:, i], ages[:, i]) for i, unit in enumerate(self._units)])

    def best(self, ua: Floats) -> Optimum:
        """With several starts, for the few points that are reported one by one."""
        return self._checked(find_optimum(self.problem, self._inputs(ua), len(ua), restarts=_RESTARTS), ua)

    def losses(self, ua: Floats) -> Floats:
        """[point, 1 + requirement]: the objective lost against the clean train, then how far each limit is passed."""
        return self._optimised(ua)[:, : 1 + len(self.problem.requirements)]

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

    def _descended(self, ua: Floats) -> Floats:
        found = descend(self.problem, self._inputs(ua), np.tile(self.ends.positions[0], (len(ua), 1)))
        if (failed := np.flatnonzero(np.isnan(found.cost))).size:
            found = found.or_better(self.best(ua[failed]), failed)
        return np.column_stack([found.cost - self.ends.cost[1], found.levels / self.problem.scales, found.positions])

    def _checked(self, optimum: Optimum, ua: Floats) -> Optimum:
        for point in np.flatnonzero(np.isnan(optimum.cost))[:1]:
            inputs = self.problem.inputs(optimum.positions[[point]], self._inputs(ua[[point]]))
            cause = self.connector.evaluate(inputs).errors.get(0, "its objective is not a number.")
            out = " and ".join(name for name, size in zip(self.names, ua[point], strict=True) if not size)
            state = f"with {out} out" if out else "at every state of fouling"
            raise self.case.error((), f"the network cannot be solved {state}: {cause}")
        return optimum
