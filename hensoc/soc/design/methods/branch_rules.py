"""Rules for parallel branches that need no model: equal Jäschke temperatures, and equal outlet temperatures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hensoc.case.schema import Case
from hensoc.errors import listing
from hensoc.flowsheet.network import Network
from hensoc.flowsheet.topology import Topology, build_topology
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.constraints import best_sensor
from hensoc.soc.design.methods.base import Fitted, NotApplicableError
from hensoc.soc.design.methods.nominal import nominal_optimum
from hensoc.soc.design.validation import Trial, run_loop
from hensoc.soc.law.control_law import Estimator, Law
from hensoc.soc.law.estimators import Branch, JaeschkeTemperatures, Stage
from hensoc.soc.law.polynomial import Polynomial


@dataclass(frozen=True)
class _Line:
    """A free branch of a split."""

    split: str
    branch: str
    stream: str
    units: list[str]


class _Layout:
    """The free branches in the handles' order, and the sensors that a rule has asked for so far."""

    def __init__(self, study: Study, sensors: Sequence[int]) -> None:
        case, handles = study.case, study.handles
        if case is None:
            raise NotApplicableError("it needs the network's layout, which only a case for the built-in simulator has.")
        if others := [name for name in handles.names if not any(name in split for split in handles.splits)]:
            raise NotApplicableError(f"it only sets splits, and here {listing(others)} must be set.")
        self.study, self.case, self.topology = study, case, build_topology(case)
        lines = {
            f"{split}.{branch}": _Line(split, branch, self.topology.splits[split].stream, path)
            for split, table in case.splits.items()
            for branch, path in table.branches.items()
        }
        self.lines = [lines[name] for name in handles.names]
        self._allowed = sensors
        self.used: list[int] = []

    def sensor(self, variable: str) -> int:
        """The place among `used` of a sensor on this temperature."""
        if (found := best_sensor(self.study.problem, variable, self._allowed)) is None:
            raise NotApplicableError(f"it needs a sensor on {variable}.")
        if found not in self.used:
            self.used.append(found)
        return self.used.index(found)

    def side(self, line: _Line) -> str:
        return self.case.streams[line.stream].side

    def fitted(self, what: str, rule: Callable[[Floats], Estimator]) -> Fitted:
        """The law that makes a quantity equal on all branches of a split. `rule` weights the branches' quantities."""
        study, (middle, optimum) = self.study, nominal_optimum(self.study)
        problem, handles, curvature = study.problem, study.handles, study.curvature()
        gaps = rule(handles.basis.T)
        slopes = problem.differences(
            lambda at, where: gaps(problem.observe(at, where).readings[:, self.used]), optimum.positions, middle, 0.01
        )[0]
        weights = handles.basis.T.copy()
        for group in handles.groups:
            own = [handles.independent.index(index) for index in group[:-1]]
            if not abs(response := np.trace(slopes[np.ix_(own, own)])) > 1e-9:
                raise NotApplicableError(f"{what} do not respond to the split at the nominal optimum.")
            weights[own] *= np.trace(curvature[np.ix_(own, own)]) / response
        names = tuple(problem.sensors[index].name for index in self.used)
        law = study.tuned(Law(names, handles, rule(weights), curvature, 1.0), (0.6, 0.3, 0.15, 0.9))
        if not self._balanced(law, Trial(middle, optimum, np.zeros((1, len(problem.sensors)))))[0]:
            raise NotApplicableError(
                f"in the middle of the disturbance range, the loop finds no split that makes {what} equal."
            )
        notes = ["This method ignores targets and limits."] * bool(problem.requirements)
        if unequal := 1 - self._balanced(law, study.tuning).mean():
            notes.append(
                f"At {100 * unequal:.2g} % of the disturbances, the loop finds no split that makes {what} equal."
            )
        return Fitted(law, tuple(notes), "It is a rule, so nothing is fitted.")

    def _balanced(self, law: Law, trial: Trial) -> np.ndarray:
        """Whether each run ends at a zero of the rule: one that only a bound has stopped does not."""
        ends, handles = run_loop(self.study.problem, law, trial), law.handles
        steps = law.gradient((ends.observed.readings + trial.errors)[:, self.used]) @ np.linalg.inv(law.curvature)
        flowing = (ends.positions > 2e-3).all(axis=1)
        return flowing & ends.settled & (np.abs(steps) < 0.02 * handles.span[handles.independent]).all(axis=1)


@dataclass(frozen=True)
class Jaeschke:
    """`prices` give the worth of each exchanger's heat. By default it is what the utilities that it spares cost."""

    prices: Mapping[str, float] | None = None
    name = "jaeschke"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        layout, branches = _Layout(study, sensors), []
        if unknown := set(self.prices or ()) - set(layout.case.exchangers):
            raise NotApplicableError(f"there is a price for {listing(sorted(unknown))}, but no such exchanger.")
        for line in layout.lines:
            if not line.units or any(unit not in layout.case.exchangers for unit in line.units):
                raise NotApplicableError(f"{line.split}.{line.branch} is not a plain series of exchangers.")
            side = layout.side(line)
            other = "hot" if side == "cold" else "cold"
            feed = layout.sensor(f"{line.units[0]}.{side}_in")
            stages = (
                Stage(
                    layout.sensor(f"{unit}.{side}_out"),
                    layout.sensor(f"{unit}.{other}_in"),
                    (self.prices or {}).get(unit, heat_price(layout.case, layout.topology, unit)),
                )
                for unit in line.units
            )
            branches.append(Branch(feed, tuple(stages)))
        rule = JaeschkeTemperatures(len(layout.used), tuple(branches), np.zeros((0, len(branches))))
        return layout.fitted("the Jäschke temperatures", lambda weights: replace(rule, weights=weights))


def heat_price(case: Case, topology: Topology, exchanger: str) -> float:
    """What a kW more in an exchanger saves in the utilities that hold its two streams' targets; 1 without a cost."""
    if case.objective != "cost":
        return 1.0
    holders = (topology.holders.get(passage.stream, "") for passage in topology.exchangers[exchanger].values())
    return sum(case.price_of(case.utility_units[name]) for name in holders if name in case.utility_units)


class EqualTemperatures:
    """All branches of a split leave at the same temperature, as plants are often run."""

    name = "equal-temperatures"

    def fit(self, study: Study, sensors: Sequence[int]) -> Fitted:
        layout, outlets = _Layout(study, sensors), []
        ports = Network(layout.case).ports
        for line in layout.lines:
            if not line.units:
                raise NotApplicableError(f"{line.split}.{line.branch} is empty, so its temperature never changes.")
            port = layout.topology.branches[line.split][line.branch].outlet
            outlets.append(layout.sensor(next(name for name, at in ports.items() if at == port)))
        count = len(layout.used)

        def rule(weights: Floats) -> Polynomial:
            return Polynomial(np.zeros(count), np.ones(count), np.zeros(len(weights)), weights @ np.eye(count)[outlets])

        return layout.fitted("the branches' outlet temperatures", rule)
