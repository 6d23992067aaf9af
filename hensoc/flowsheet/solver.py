"""The built-in steady-state simulator: any network, at a batch of operating points."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hensoc.case.schema import Case
from hensoc.flowsheet.inputs import as_columns, complete_inputs, flagged
from hensoc.flowsheet.loops import Block, State
from hensoc.flowsheet.media import Isothermal, medium_of
from hensoc.flowsheet.steps import Mode, Steps, enthalpy, entry, flow
from hensoc.flowsheet.topology import Port, build_topology, handle_of
from hensoc.flowsheet.transfer import LEAST_FLOW, bypass_for, ua_for
from hensoc.flowsheet.variables import flow_of, network_variables, temperature_ports
from hensoc.numerics.arrays import Floats
from hensoc.units import ABSOLUTE_ZERO

_CHUNK = 6000  # points at a time: this many keep a step's arrays in the processor's cache
_HOTTEST = 1e5  # °C; a result above it comes from heat put into next to no flow
_FAR = 1e4  # K; stands for the distance to a bound that does not exist


def overrun_name(holder: str, side: str) -> str:
    """The output that tells how far a holder would have to pass its "min" or "max", in its target's unit."""
    return f"{holder}.past_{side}"


class Flowsheet:
    def __init__(self, case: Case) -> None:
        if not any(stream.path for stream in case.streams.values()):
            raise case.error((), "the case has streams but no network. `hensoc synthesize` can design one.")
        self.case = case
        self.topology = build_topology(case)
        self.variables = network_variables(case, self.topology)
        self.media = {name: medium_of(case, name) for name in case.streams}
        self.steps = Steps(case, self.topology, self.media)
        self._temperature_ports = temperature_ports(self.topology)
        self._splits = [[f"{name}.{branch}" for branch in split.branches] for name, split in case.splits.items()]
        self._plans: dict[Mode, list[Block]] = {}
        self._size_exchangers()
        self._find_holder_directions()

    def solve(
        self, inputs: Mapping[str, ArrayLike], *, saturate: bool = True
    ) -> tuple[dict[str, Floats], dict[int, str]]:
        """All variables at each point, and why each failed point failed. A holder that is set stops holding.

        Without `saturate`, holders meet their targets whatever it takes, and their overruns are added.
        """
        columns, size = as_columns(inputs)
        holding = (name for name, unit in self.topology.holders.items() if handle_of(self.case, unit) not in inputs)
        mode = Mode(frozenset(holding), saturate=saturate)
        values: dict[str, Floats] = {}
        errors: dict[int, str] = {}
        for start in range(0, max(size, 1), _CHUNK):
            part = slice(start, start + _CHUNK)
            found, faults = self._solve_chunk({name: column[part] for name, column in columns.items()}, mode)
            # One table for all results, because asking for memory takes longer than the arithmetic.
            values = values or dict(zip(found, np.empty((len(found), size)), strict=True))
            for name, array in found.items():
                values[name][part] = array
            errors |= {start + point: fault for point, fault in faults.items()}
        return values, errors

    def _solve_chunk(self, inputs: Mapping[str, Floats], mode: Mode) -> tuple[State, dict[int, str]]:
        given, errors = complete_inputs(inputs, self.variables, self._splits)
        self._follow_film_coefficients(given, inputs)
        sound = given
        if errors:
            sound = {name: array.copy() for name, array in given.items()}
            impossible = list(errors)
            for name, array in sound.items():
                array[impossible] = self.variables[name].value
        with np.errstate(all="ignore"):
            state, faults = self._run(sound, mode)
            values = self._report(state, mode, faults)
        if errors := faults | errors:
            failed = list(errors)
            for name in values:
                kept = name in given and (name in inputs or self.variables[name].role == "parameter")
                values[name] = values[name].copy()
                values[name][failed] = given[name][failed] if kept else np.nan
        return values, errors

    def _run(self, given: State, mode: Mode) -> tuple[State, dict[int, str]]:
        state = dict(given)
        flows: dict[Port, Floats] = {}
        for index, port in enumerate(self.topology.ports):
            if port not in flows:
                amount = state[flow_of(port.stream, self.case.streams[port.stream]).name]
                for split, branch in port.branches:
                    amount = amount * state[f"{split}.{branch}"]
                flows[port] = np.maximum(amount, LEAST_FLOW)
            state[flow(index)] = flows[port]
        for name, stream in self.case.streams.items():
            medium, supply = self.media[name], state[f"{name}.supply"]
            start = enthalpy(self.topology.streams[name].inlet)
            if isinstance(medium, Isothermal):
                state[start] = np.full_like(supply, stream.side == "hot")
                state[entry("goal", name)] = 1 - state[start]
            else:
                state[start] = medium.enthalpy(supply)
                if name in mode.holding:
                    state[entry("goal", name)] = medium.enthalpy(state[f"{name}.target"])
        if mode not in self._plans:
            self._plans[mode] = self.steps.blocks(mode)
        faults: dict[int, str] = {}
        for block in self._plans[mode]:
            if (failed := block.solve(state)) is not None:
                fault = "no steady state was found: the loops that hold the targets work against each other."
                faults |= dict.fromkeys(flagged(failed), fault)
        return state, faults

    def _report(self, state: State, mode: Mode, faults: dict[int, str]) -> State:
        case, topology = self.case, self.topology
        temperatures = [self.steps.temperature(state, port) for port in range(len(topology.ports))]
        values = state | {name: temperatures[port] for name, port in self._temperature_ports.items()}
        for name, stream in case.streams.items():
            whole = topology.streams[name]
            if stream.mass_flow is not None:
                gain = state[enthalpy(whole.outlet)] - state[enthalpy(whole.inlet)]
                values[f"{name}.mcp"] = _no_trickle(
                    self.steps.inlet(state, whole).rate(gain * state[flow(whole.inlet)])
                )
            if stream.isothermal:
                left = state[enthalpy(whole.outlet)] - state[entry("goal", name)]
                values[f"{name}.remaining"] = 100 * (left if stream.side == "hot" else -left)
        for name in (*case.exchangers, *case.utility_units):
            values[f"{name}.duty"] = _no_trickle(state[entry("duty", name)])
        for name, sides in topology.exchangers.items():
            for side, passage in sides.items():
                if f"{name}.{side}_mcp" in self.variables:
                    heat = state[entry("duty", name)] * (1 if side == "cold" else -1)
                    values[f"{name}.{side}_mcp"] = _no_trickle(self.steps.inlet(state, passage).rate(heat))
        values["cost"] = np.zeros_like(temperatures[0])
        for name, unit in case.utility_units.items():
            values["cost"] += case.price_of(unit) * values[f"{name}.duty"]
        overruns: State = {}
        for held in mode.holding:
            holder = topology.holders[held]
            if holder in case.exchangers and (mode.saturate or f"{holder}.bypass" in {*case.limits, case.objective}):
                values[f"{holder}.bypass"] = self._opening(state, holder)
            elif holder in case.exchangers:
                values[f"{holder}.bypass"] = np.full_like(values["cost"], np.nan)
            if not mode.saturate:
                overruns |= self._overruns(state, held, holder)
        self._check_temperatures(temperatures, mode, faults)
        if mode.saturate:
            self._check_fluid_data(values, faults)
        return {name: values[name] for name in self.variables} | overruns

    def _opening(self, state: State, name: str) -> Floats:
        hot, cold = (self.steps.inlet(state, self.topology.exchangers[name][side]) for side in ("hot", "cold"))
        duties = state[entry("duty", name)], state[entry("capacity", name)]
        return bypass_for(self.case.exchangers[name], hot, cold, state[f"{name}.ua"], *duties)

    def _overruns(self, state: State, stream: str, unit: str) -> State:
        demand = state[entry("demand", unit)]
        capacity = np.clip(state[entry("capacity", unit)] / self.steps.duty_per_kelvin(state, stream), -_FAR, _FAR)
        # A full duty is a shut bypass, or a wide open heater.
        full, idle = ("min", "max") if unit in self.case.exchangers else ("max", "min")
        handle = handle_of(self.case, unit)
        return {
            overrun_name(handle, full): demand - np.maximum(capacity, 0),
            overrun_name(handle, idle): np.minimum(capacity, 0) - demand,
        }

    def _check_temperatures(self, temperatures: list[Floats], mode: Mode, faults: dict[int, str]) -> None:
        # Unsaturated holders may pass through impossible states on the way to the optimum.
        low, high = (ABSOLUTE_ZERO, _HOTTEST) if mode.saturate else (-np.inf, np.inf)
        outlets = [*self.topology.utility_units.items()]
        outlets += [(name, passage) for name, sides in self.topology.exchangers.items() for passage in sides.values()]
        for name, passage in sorted(outlets, key=lambda item: item[1].outlet):
            outlet = temperatures[passage.outlet]
            if outlet.size and not (outlet.min() > low and outlet.max() < high):
                for point in flagged(~((outlet > low) & (outlet < high))):
                    end = "below absolute zero" if outlet[point] <= low else "to no possible temperature"
                    faults.setdefault(
                        point, f"{name} takes {passage.stream} {end}: its duty is too large for the flow."
                    )

    def _check_fluid_data(self, values: State, faults: dict[int, str]) -> None:
        """Past its data a real fluid may freeze or decompose, and its table is only a guess."""
        topology = self.topology
        passages = [(name, way, None) for name, way in topology.utility_units.items()] + [
            (name, way, values[f"{name}.bypass"] if self.case.exchangers[name].bypass == side else None)
            for name, sides in topology.exchangers.items()
            for side, way in sides.items()
        ]
        for name, way, bypass in sorted(passages, key=lambda item: item[1].outlet):
            medium = self.media[way.stream]
            low, high = medium.known_range
            if np.isinf(low):
                continue
            through = 1.0 if bypass is None else 1 - bypass
            flowing = _no_trickle(values[flow(way.inlet)] * through) > 0
            inlet, outlet = values[enthalpy(way.inlet)], values[enthalpy(way.outlet)]
            for reached in map(medium.temperature, (inlet, inlet + (outlet - inlet) / through)):
                for point in flagged(flowing & ((reached < low) | (reached > high))):
                    message = f"{way.stream} is at {reached[point]:.4g} °C in {name}, and {medium.coverage}."
                    faults.setdefault(point, message)

    def _follow_film_coefficients(self, given: State, inputs: Mapping[str, ArrayLike]) -> None:
        """An exchanger given by its area alone gets the UA of its streams' present film coefficients."""
        for name, exchanger in self.case.exchangers.items():
            films = [f"{passage.stream}.h" for passage in self.topology.exchangers[name].values()]
            follows = exchanger.area is not None and exchanger.u is None and f"{name}.ua" not in inputs
            if follows and any(film in inputs for film in films):
                with np.errstate(divide="ignore", invalid="ignore"):
                    given[f"{name}.ua"] = (exchanger.area or 0.0) / (1 / given[films[0]] + 1 / given[films[1]])

    def _size_exchangers(self) -> None:
        """Give each exchanger that is stated by its duty the UA that delivers it at the case's own values."""
        case = self.case
        unsized = [name for name in case.exchangers if self.variables[f"{name}.ua"].value is None]
        for name in unsized:
            if case.exchangers[name].duty is None:
                advice = "Give ua, area or duty, or estimate it from plant data with `hensoc reconcile`."
                raise case.error(("exchangers", name), f"it has no size. {advice}")
        if not unsized:
            return
        holders = self.topology.holders.items()
        holding = (name for name, unit in holders if unit not in unsized and unit in self.topology.units_on[name])
        with np.errstate(all="ignore"):
            state, faults = self._run(
                complete_inputs({}, self.variables)[0], Mode(frozenset(holding), frozenset(unsized))
            )
            if faults:
                raise case.error(("exchangers",), f"with the given duties, {faults[0]}")
            for name in unsized:
                self.variables[f"{name}.ua"] = replace(self.variables[f"{name}.ua"], value=self._ua(state, name))

    def _ua(self, state: State, name: str) -> float:
        table, sides = self.case.exchangers[name], self.topology.exchangers[name]
        hot, cold = self.steps.inlet(state, sides["hot"]), self.steps.inlet(state, sides["cold"])
        duty, bypass = state[entry("duty", name)], state.get(f"{name}.bypass")
        ua = float(ua_for(table, hot, cold, duty, bypass)[0])
        if np.isfinite(ua):
            return ua
        ends = " and ".join(
            f"{way.stream} from {self.steps.temperature(state, way.inlet)[0]:.5g} "
            f"to {self.steps.temperature(state, way.outlet)[0]:.5g} °C"
            for way in (sides["hot"], sides["cold"])
        )
        cause = "The temperatures cross, or a stream has too little heat: lower the duty."
        if np.isfinite(ua_for(table.model_copy(update={"flow": "counter", "shells": 1}), hot, cold, duty, bypass)[0]):
            cause = f"The temperatures cross too far for {table.flow} flow: add shells, or use counter flow."
        raise self.case.error(("exchangers", name, "duty"), f"{table.duty:g} kW would take {ends}. {cause}")

    def _find_holder_directions(self) -> None:
        """A holder that is not on its stream's path acts through the network, so try which way it works."""
        remote = {
            name: unit for name, unit in self.topology.holders.items() if unit not in self.topology.units_on[name]
        }
        released = {handle_of(self.case, unit): np.zeros(2) for unit in remote.values()}
        for name, unit in remote.items():
            more_duty = (
                [0.9, 0.0] if unit in self.case.exchangers else [0.0, min(1.0, self.variables[f"{unit}.duty"].upper)]
            )
            inputs = complete_inputs(released | {handle_of(self.case, unit): more_duty}, self.variables)[0]
            with np.errstate(all="ignore"):
                state = self._run(
                    inputs, Mode(frozenset(self.topology.holders.keys() - remote.keys()), saturate=False)
                )[0]
            effect = np.diff(state[enthalpy(self.topology.streams[name].outlet)])[0] / self.media[name].per_kelvin
            if not abs(effect) > 1e-9:
                raise self.case.error(("streams", name, "held_by"), f"{unit} has no effect on the outlet of {name}.")
            self.steps.warming[name] = 1 if effect > 0 else -1
        self._plans.clear()


def _no_trickle(amount: Floats) -> Floats:
    least = LEAST_FLOW**0.5
    return amount if amount.min(initial=1.0) > least else np.where(np.abs(amount) < least, 0.0, amount)
