"""A network's mass and energy balances.

The parameters are the supply temperatures, flows, splits, bypasses and duties. With duties given, every temperature
follows in flow order, so heat loops need no treatment and the least-squares problem has no constraints.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hensoc.case.schema import Case
from hensoc.flowsheet.features import refuse_features
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.network import Network
from hensoc.flowsheet.physics import transfer_units
from hensoc.flowsheet.substances import flow_of
from hensoc.flowsheet.topology import Passage
from hensoc.flowsheet.transfer import ua_for
from hensoc.monitoring.reconciliation.balances import SolvedBalances
from hensoc.numerics.arrays import Floats

_KELVIN = 30.0  # one unit of a temperature or duty parameter, so that all parameters have a like effect
_LEAST_SHARE = 1e-3

Sides = dict[str, dict[str, Inlet]]


class NetworkBalances(SolvedBalances):
    """Flows and split shares are logarithms, which keeps them positive, and a duty counts in kelvin of its streams.

    So a factor on all flows and duties, which no thermometer can see, is a straight line in the parameters.
    """

    def __init__(self, case: Case) -> None:
        if not any(stream.path for stream in case.streams.values()):
            raise case.error((), "reconciliation needs a network: streams with their paths, or a [site].")
        refuse_features(
            case, "reconciliation", "inline units", "from", "removes", "films", "heat_loss", "pressure_drop"
        )
        network = Network(case)
        self.case, self.topology = case, network.topology
        self.media = network.media
        self.ports = network.ports
        every = network.variables
        self.flows = {name: flow_of(case, name).name for name, s in case.streams.items() if not s.isothermal}
        """The variable for the size of each stream that changes its temperature."""
        unseen = {f"{name}.{key}" for name in case.streams for key in ("target", "h", "remaining", "duty")}
        unseen |= set() if case.utility_units else {"cost"}
        self.variables = {name: variable for name, variable in every.items() if name not in unseen}
        self.sizes = [f"{name}.ua" for name in case.exchangers]
        self.duties = [f"{name}.duty" for name in (*case.exchangers, *case.utility_units)]
        self.cold_flow_factors: dict[str, float] = {}
        """Exchangers whose cold side is given a flow of its own, as a multiple of its pipe's."""
        self._shares = [f"{name}.{b}" for name, split in case.splits.items() for b in list(split.branches)[:-1]]
        self._bypasses = [f"{name}.bypass" for name, table in case.exchangers.items() if table.bypass]
        self._supplies = [f"{name}.supply" for name in case.streams]
        logarithms = [*self.flows.values(), *self._shares]
        self.parameters = [*self._supplies, *logarithms, *self._bypasses, *self.duties]
        self.is_flow = np.isin(self.parameters, logarithms)
        self.largest_step = np.where(self.is_flow, 1.0, np.inf)
        self.nominal = {name: v.value for name, v in self.variables.items() if v.value is not None}
        self.start = self.parameters_of(self.nominal | dict.fromkeys(self.duties, 0.0))
        # A duty that no sensor sees stays here, and at zero it would hide what depends on the flows.
        self.start[np.isin(self.parameters, self.duties)] = 0.1

    def parameters_of(self, values: Mapping[str, float]) -> Floats:
        """The parameters of a state with these supplies, flows, fractions, bypasses and duties."""
        found = {name: values[name] / _KELVIN for name in self._supplies}
        found |= {name: np.log(values[name] if values[name] > 0 else 1.0) for name in self.flows.values()}
        found |= {name: values[name] for name in self._bypasses}
        for name, split in self.case.splits.items():
            shares = np.log([max(values[f"{name}.{branch}"], _LEAST_SHARE) for branch in split.branches])
            found |= {f"{name}.{b}": share - shares[-1] for b, share in zip(split.branches, shares, strict=True)}
        flows = {name: np.exp(found[name]) for name in self.flows.values()}
        found |= {name: values[name] / float(self._duty_unit(name.rpartition(".")[0], flows)) for name in self.duties}
        return np.array([found[name] for name in self.parameters], float)

    def passages(self, unit: str) -> list[Passage]:
        sides = self.topology.exchangers.get(unit)
        return list(sides.values()) if sides else [self.topology.utility_units[unit]]

    def state(self, parameters: Floats, names: Sequence[str]) -> Floats:
        with np.errstate(all="ignore"):
            values, sides, _ = self.follow(parameters)
            for name in set(names) - values.keys():
                values[name] = self._derived(name, values, sides)
        return np.stack([values[name] for name in names], axis=1)

    def follow(self, parameters: Floats) -> tuple[dict[str, Floats], Sides, dict[int, Inlet]]:
        """The inputs, duties and temperatures; each exchanger's inlets; and the stream at each port."""
        case, topology = self.case, self.topology
        given = dict(zip(self.parameters, np.ascontiguousarray(parameters.T), strict=True))
        values = given | {name: given[name] * _KELVIN for name in self._supplies}
        values |= {name: np.exp(given[name]) for name in self.flows.values()}
        values |= {name: given[name] * self._duty_unit(name.rpartition(".")[0], values) for name in self.duties}
        for name, split in case.splits.items():
            weights = {b: np.exp(given.get(f"{name}.{b}", np.zeros(len(parameters)))) for b in split.branches}
            total = sum(weights.values())
            values |= {f"{name}.{branch}": weight / total for branch, weight in weights.items()}
        at: dict[int, Inlet] = {}
        sides: Sides = {name: {} for name in case.exchangers}

        def walk(stream: str, inlet: Inlet, way: Passage, path: list[str]) -> Inlet:
            side = case.streams[stream].side
            at[way.inlet] = inlet
            for unit in path:
                if unit in case.splits:
                    port, gain = topology.splits[unit].outlet, np.zeros(len(parameters))
                    for branch, units in case.splits[unit].branches.items():
                        share = values[f"{unit}.{branch}"]
                        start = replace(inlet, flow=inlet.flow * share)
                        gain += share * (
                            walk(stream, start, topology.branches[unit][branch], units).enthalpy - inlet.enthalpy
                        )
                elif unit in case.exchangers:
                    factor = self.cold_flow_factors.get(unit, 1.0) if side == "cold" else 1.0
                    sides[unit][side] = replace(inlet, flow=inlet.flow * factor)
                    port = topology.exchangers[unit][side].outlet
                    gain = values[f"{unit}.duty"] / sides[unit][side].flow * (1 if side == "cold" else -1)
                else:
                    port = topology.utility_units[unit].outlet
                    gain = values[f"{unit}.duty"] / inlet.flow * (1 if unit in case.heaters else -1)
                inlet = Inlet(
                    inlet.medium, inlet.flow, inlet.enthalpy + gain, inlet.temperature_after(gain * inlet.flow)
                )
                at[port] = inlet
            return inlet

        for name, stream in case.streams.items():
            medium, supply = self.media[name], values[f"{name}.supply"]
            flow = values[self.flows[name]] if name in self.flows else np.ones_like(supply)
            walk(name, Inlet(medium, flow, medium.enthalpy(supply), supply), topology.streams[name], stream.path)
        return values | {name: at[port].temperature for name, port in self.ports.items()}, sides, at

    def _duty_unit(self, unit: str, flows: Mapping[str, Floats]) -> Floats:
        streams = [passage.stream for passage in self.passages(unit) if passage.stream in self.flows]
        rates = [flows[self.flows[name]] * self.media[name].per_kelvin for name in streams]
        return _KELVIN * np.prod(rates, axis=0) ** (1 / max(len(rates), 1))

    def _derived(self, name: str, values: Mapping[str, Floats], sides: Sides) -> Floats:
        owner, _, quantity = name.rpartition(".")
        if name == "cost":
            units = self.case.utility_units.items()
            return np.sum([self.case.price_of(table) * values[f"{unit}.duty"] for unit, table in units], axis=0)
        if quantity == "mcp":
            medium, flow, supply = self.media[owner], values[self.flows[owner]], values[f"{owner}.supply"]
            inlet = Inlet(medium, flow, medium.enthalpy(supply), supply)
            return inlet.rate(inlet.heat_to_reach(values[f"{owner}.outlet"]))
        duty = values[f"{owner}.duty"]
        if quantity == "ua":
            return self._ua(owner, sides[owner], duty, values.get(f"{owner}.bypass"))
        return sides[owner]["hot"].rate(-duty) if quantity == "hot_mcp" else sides[owner]["cold"].rate(duty)

    def _ua(self, name: str, inlets: Mapping[str, Inlet], duty: Floats, bypass: Floats | None) -> Floats:
        """The simulator's own relation, inverted. NaN where no size gives these temperatures."""
        table, hot, cold = self.case.exchangers[name], inlets["hot"], inlets["cold"]
        if len(hot.medium.bends) or len(cold.medium.bends):
            return ua_for(table, *table.passing(hot, cold, bypass), duty)
        # Without zones there is a closed form, which a year of rows needs.
        if bypass is not None and table.bypass:
            through = replace(inlets[table.bypass], flow=inlets[table.bypass].flow * (1 - bypass))
            hot, cold = (through, cold) if table.bypass == "hot" else (hot, through)
        least, most = np.sort([hot.rate(-duty), cold.rate(duty)], axis=0)
        if least.min(initial=np.inf) > 1e20:  # both sides keep their temperature
            return duty / (hot.temperature - cold.temperature)
        effect = duty / (least * (hot.temperature - cold.temperature))
        possible = (effect >= 0) & (effect < 1) & (least > 0)
        ntu = transfer_units(
            np.where(possible, effect, 0), np.where(possible, least / most, 0), table.flow, table.shells
        )
        return np.where(possible & np.isfinite(ntu), least * ntu, np.nan)
