"""A network's mass and energy balances, as the flowsheet solves them for given duties.

The parameters are the supply temperatures, flows, splits, bypasses and duties. With duties given, every temperature
follows in flow order, so heat loops need no treatment and the least-squares problem has no constraints.
"""

from collections.abc import Mapping, Sequence
from copy import copy

import numpy as np

from hensoc import units
from hensoc.case.ordinary import HEAT_IMBALANCE
from hensoc.case.schema import Case
from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import flow
from hensoc.flowsheet.units.base import InlineUnit
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.reconciliation.balances import Constant, SolvedBalances
from hensoc.numerics.arrays import Floats

_KELVIN = 30.0
"""One unit of a temperature or duty parameter, so that all parameters have a like effect."""
_LEAST_SHARE = 1e-3
"""A shut branch starts with this share, since zero has no logarithm."""
_FIRST_DUTY = 0.1
"""A duty that no sensor sees stays here. At zero it would hide what depends on the flows."""
_ENDLESS_DUTY = 1e9
"""kW. The readings, and not the case, say how much of a stream condenses."""
_STATED_CONSTANT_DOUBT = 0.2
"""The standard deviation of a figure such as a flash's vapour, as a share of what the case says."""
_STREAM_SETTINGS = ("target", "h", "remaining", "duty", "removes", "excess")
_FOLLOW_THE_COLD_FLOW = ("duty", "cold_mcp", "cold_flow", "ua", "effective_ua")


class NetworkBalances(SolvedBalances):
    """Flows and split shares are logarithms, which keeps them positive, and a duty counts in kelvin of its streams.

    So a factor on all flows and duties, which no thermometer can see, is a straight line in the parameters.
    """

    def __init__(self, case: Case) -> None:
        if not any(stream.path for stream in case.streams.values()):
            raise case.error((), "reconciliation needs a network: streams with their paths, or a [site].")
        losing = {name: x.model_copy(update={"heat_loss": x.heat_loss or 0.0}) for name, x in case.exchangers.items()}
        self.case, self.flowsheet = case, Flowsheet(case.model_copy(update={"exchangers": losing}), sized=False)
        self.topology, self.media, self.ports = self.flowsheet.topology, self.flowsheet.media, self.flowsheet.ports
        every, fed = self.flowsheet.variables, {name: x for name, x in case.streams.items() if not x.sources}
        self.flows = {name: self.flowsheet.feeds[name].size.name for name, x in fed.items() if not x.isothermal}
        """The variable for the size of each stream that has a flow of its own and changes its temperature."""
        self.supplies = [f"{name}.supply" for name in fed]
        self.sizes = [f"{name}.ua" for name in case.exchangers]
        self.duties = [f"{name}.duty" for name in self.flowsheet.duty_units]
        inline = [
            quantity.variable
            for place in self.flowsheet.places.values()
            if isinstance(place.unit, InlineUnit)
            for quantity in place.unit.parameters(place)
        ]
        self.drops = [variable.name for variable in inline if variable.unit == units.DIFFERENCE]
        """Changes of temperature, as in a desalter. They vary from row to row."""
        self.constants = {f"{name}.heat_loss": Constant(x.heat_loss or 0, HEAT_IMBALANCE) for name, x in losing.items()}
        self.constants |= {
            x.name: Constant(x.value or 0.0, _STATED_CONSTANT_DOUBT * abs(x.value or 0.0))
            for x in inline
            if x.name not in self.drops
        }
        self.pressures = {name: variable for name, variable in every.items() if variable.unit == units.PRESSURE}
        """They follow from no balance, so their sensors check nothing."""
        unseen = {f"{name}.{key}" for name in case.streams for key in _STREAM_SETTINGS}
        unseen |= {f"{name}.{side}_film" for name in case.exchangers for side in SIDES}
        unseen |= {*self.constants, *self.pressures, *([] if case.utility_units else ["cost"])}
        self.variables = {name: variable for name, variable in every.items() if name not in unseen}
        self.nominal = {name: variable.value for name, variable in every.items() if variable.value is not None}
        self.cold_flow_factors: dict[str, float] = {}
        """Exchangers whose cold side is given a flow of its own, as a multiple of its pipe's."""
        shares = [f"{name}.{b}" for name, split in case.splits.items() for b in list(split.branches)[:-1]]
        bypasses = [f"{name}.bypass" for name, table in case.exchangers.items() if table.bypass]
        logarithms = [*self.flows.values(), *shares]
        self.parameters = [*self.supplies, *self.drops, *logarithms, *bypasses, *self.duties, *self.constants]
        self.is_flow = np.isin(self.parameters, logarithms)
        self.largest_step = np.where(self.is_flow, 1.0, np.inf)
        self.start = self.parameters_of(self.nominal | dict.fromkeys(self.duties, 0.0))
        self.start[np.isin(self.parameters, self.duties)] = _FIRST_DUTY

    def parameters_of(self, values: Mapping[str, float]) -> Floats:
        """The parameters of a state with these supplies, flows, fractions, bypasses and duties."""
        found = self.nominal | dict(values)
        for name in self.duties:
            found[name] /= float(self.duty_unit(name, {x: found[x] or 1.0 for x in self.flows.values()}))
        found |= {name: found[name] / _KELVIN for name in (*self.supplies, *self.drops)}
        found |= {name: np.log(found[name] if found[name] > 0 else 1.0) for name in self.flows.values()}
        for name, split in self.case.splits.items():
            shares = np.log([max(found[f"{name}.{branch}"], _LEAST_SHARE) for branch in split.branches])
            found |= {f"{name}.{b}": share - shares[-1] for b, share in zip(split.branches, shares, strict=True)}
        return np.array([found[name] for name in self.parameters], float)

    def solution(self, parameters: Floats) -> Solution:
        inputs = dict(zip(self.parameters, np.ascontiguousarray(parameters.T), strict=True))
        inputs |= {name: inputs[name] * _KELVIN for name in (*self.supplies, *self.drops)}
        inputs |= {name: np.exp(inputs[name]) for name in self.flows.values()}
        inputs |= {name: inputs[name] * self.duty_unit(name, inputs) for name in self.duties}
        for name, split in self.case.splits.items():
            weights = {b: np.exp(inputs.get(f"{name}.{b}", np.zeros(len(parameters)))) for b in split.branches}
            total = sum(weights.values())
            inputs |= {f"{name}.{branch}": weight / total for branch, weight in weights.items()}
        # A larger flow on the cold side is the same exchanger, scaled up, as a smaller one on the hot side.
        for name, factor in self.cold_flow_factors.items():
            inputs[f"{name}.heat_loss"] = 1 - (1 - inputs[f"{name}.heat_loss"]) / factor
        latent = {f"{name}.duty": _ENDLESS_DUTY for name, stream in self.case.streams.items() if stream.isothermal}
        return self.flowsheet.balance(inputs | latent)

    def state(self, parameters: Floats, names: Sequence[str]) -> Floats:
        with np.errstate(all="ignore"):
            solution = self.solution(parameters)
            found = np.array([solution[name] for name in names]).reshape(len(names), len(parameters)).T
        for unit, factor in self.cold_flow_factors.items():
            found[:, np.isin(names, [f"{unit}.{quantity}" for quantity in _FOLLOW_THE_COLD_FLOW])] *= factor
            if (loss := f"{unit}.heat_loss") in names:
                found[:, list(names).index(loss)] = parameters[:, self.parameters.index(loss)]
        return found

    def film_factors(self, solution: Solution, name: str) -> Floats:
        """[point, side]: each film's resistance, as a multiple of that at the case's own flows."""
        place, exchanger, growth = self.flowsheet.places[name], self.case.exchangers[name], []
        for side in SIDES:
            way = place.passages[side]
            passing = solution.state[flow(way.inlet)] * exchanger.through(place, side, solution)
            latent = self.case.streams[way.stream].isothermal
            growth.append(np.zeros_like(passing) if latent else exchanger.film_growth(place, side, passing))
        return 1 + np.column_stack(growth)

    def rated_duty(self, solution: Solution, name: str, effective_ua: Floats) -> Floats:
        """What an exchanger with this UA would transfer between the inlets of a solution."""
        place = self.flowsheet.places[name]
        exchanger, sized = self.flowsheet.case.exchangers[name], copy(solution)
        sized.state = solution.state | {f"{name}.ua": effective_ua} | {f"{name}.{x}_film": np.zeros(1) for x in SIDES}
        valve = np.minimum(solution[f"{name}.bypass"], 1 - _LEAST_SHARE) if exchanger.bypass else np.zeros(1)
        hot, cold = (solution.inlet(place.passages[side]) for side in SIDES)
        if hot.medium.zoned or cold.medium.zoned:
            return exchanger.rated_duty(place, sized.state, hot, cold, valve)
        # The specific heats at the solution's own duty spare an iteration, and are exact where the two agree.
        return exchanger.duty_per_kelvin(place, sized, valve) * (hot.temperature - cold.temperature)

    def duty_unit(self, duty: str, flows: Mapping[str, Floats] | Mapping[str, float]) -> Floats:
        """The kW in one unit of a duty's parameter."""

        def rate(stream: str) -> Floats | float:
            if sources := self.case.streams[stream].sources:
                return sum(map(rate, sources))
            return flows[self.flows[stream]] * self.media[stream].per_kelvin

        passages = self.topology.passages[duty.rpartition(".")[0]].values()
        rates = [rate(way.stream) for way in passages if not self.case.streams[way.stream].isothermal]
        return _KELVIN * np.prod(np.array(rates), axis=0) ** (1 / max(len(rates), 1))
