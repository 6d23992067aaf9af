"""The dynamic model of a network: its heat balances, behind lagging valves and sensors."""

import math
from collections.abc import Mapping

import numpy as np

from hensoc.dynamics.balances import DynamicBalances, mean_slopes
from hensoc.dynamics.holdups import hold_ups, settings_of
from hensoc.dynamics.stepper import Stepper
from hensoc.flowsheet.solver import Flowsheet

_STEPS_PER_RESIDENCE = 10
_MOST_STEPS_PER_SCAN = 20


class DynamicPlant:
    """`values` has every variable of the steady-state model, in its order, and `measured` what a sensor would show.

    `commands` has where each handle is told to go. No target is held: that takes `Regulators`.
    """

    def __init__(self, simulator: Flowsheet) -> None:
        self.simulator, case, held = simulator, simulator.case, hold_ups(simulator)
        self.columns = {name: column for column, name in enumerate(simulator.variables)}
        self.scan = settings_of(case).scan
        self.balances = balances = DynamicBalances(simulator, held)
        self._stepper = Stepper(balances.rows, balances.entry_columns, balances.size)
        residences = held.sides / held.design_rates[balances.side_pipes]
        self.slowest_lag = max(residences.max(initial=0.0), held.lags.max(), settings_of(case).residence, self.scan)
        """The longest residence time or lag, s."""
        wanted = _STEPS_PER_RESIDENCE * self.scan / residences.min(initial=math.inf)
        self._steps = min(max(math.ceil(wanted - 1e-9), 1), _MOST_STEPS_PER_SCAN)

        variables = simulator.variables
        self._inputs = np.array([*(variable.value or 0.0 for variable in variables.values()), 0.0, 1.0])
        self.values = self._inputs[:-2]
        self.commands, self.measured = self.values.copy(), self.values.copy()
        self._handles = balances.columns([name for name, variable in variables.items() if variable.role == "handle"])
        self._splits = [balances.columns([f"{name}.{x}" for x in split.movable]) for name, split in case.splits.items()]
        lags = np.maximum(held.lags, 1e-9)
        self._valve_share = -np.expm1(-self.scan / self._steps / 2 / lags[self._handles])
        self._splits = [split for split in self._splits if len(set(lags[split])) > 1]
        # Exact for a value that changes at a constant rate during the scan.
        self._sensor_memory = np.exp(-self.scan / lags)
        self._sensor_trail = lags / self.scan * -np.expm1(-self.scan / lags)
        self._sensor_memory[self._handles] = self._sensor_trail[self._handles] = 0.0
        self.reach: dict[str, float] = {}
        """For each heater or cooler with a utility: the duty that takes its stream to that utility's temperature."""
        self._prepare_outputs()
        self.state = balances.filled(self._inputs)

    def rest_at(self, inputs: Mapping[str, float]) -> None:
        """Take the steady state of the cells for these parameters and handles. Outputs among them are ignored."""
        for name, value in inputs.items():
            self.values[self.columns[name]] = value
        self.commands[:] = self.values
        self.state = self.balances.filled(self._inputs)
        share, before = 1.0, math.inf
        for _ in range(300):
            self.values[self._handles] = self.commands[self._handles]
            self._limit_duties()
            entries, constant = self.balances.coefficients(self.state, self._inputs)
            change = self._stepper.rest(self.state, entries, constant) - self.state
            largest = np.abs(change).max()
            share, before = (share if largest < before else max(0.7 * share, 0.1)), largest
            self.state += share * change
            self.balances.feed(self.state, self._inputs)
            if largest < 1e-8:
                break
        self._report()
        self.measured[:] = self.values

    def advance(self) -> None:
        """Run for one scan with the parameters that are in `values`."""
        before, interval = self.values.copy(), self.scan / self._steps
        self.balances.feed(self.state, self._inputs)
        for _ in range(self._steps):
            self._move_valves()
            entries, constant = self.balances.coefficients(self.state, self._inputs)
            self.state = self._stepper.step(self.state, entries, constant, interval)
            self._move_valves()
        self._report()
        trail = self._sensor_memory * (self.measured - before) - self._sensor_trail * (self.values - before)
        self.measured[:] = self.values + trail

    def _move_valves(self) -> None:
        """Half a step, so that the balances see each valve at the middle of theirs."""
        values, handles = self.values, self._handles
        values[handles] += self._valve_share * (self.commands[handles] - values[handles])
        for split in self._splits:
            values[split] *= self.commands[split].sum() / max(values[split].sum(), 1e-300)
        self._limit_duties()

    def _limit_duties(self) -> None:
        if not self._limited:
            return
        self.balances.rates(self._inputs)
        self.balances.show(self.state)
        for handle, place, unit in self._limited:
            self.reach[handle] = reach = unit.capacity(place, self.balances.instant.inlet(place.passage)).item()
            self.values[self.columns[handle]] = min(self.values[self.columns[handle]], reach)

    def _prepare_outputs(self) -> None:
        """The most numerous outputs are taken from the state all at once. The flowsheet gives the rest."""
        simulator, case, balances = self.simulator, self.simulator.case, self.balances
        outputs = [name for name, variable in simulator.variables.items() if variable.role == "output"]
        ports = {name: simulator.ports[name] for name in outputs if name in simulator.ports}
        self._temperatures = balances.columns(list(ports)), balances.ports[list(ports.values())]
        duties, conductances = ([f"{name}.{key}" for name in case.exchangers] for key in ("duty", "effective_ua"))
        self._duties, self._conductances = balances.columns(duties), balances.columns(conductances)
        sides = [
            (f"{name}.{side}_mcp", way) for name, x in simulator.topology.exchangers.items() for side, way in x.items()
        ]
        streams = [
            (f"{name}.mcp", way) for name, way in simulator.topology.streams.items() if simulator.mass_per_flow(name)
        ]
        passages = {name: way for name, way in (*streams, *sides) if name in self.columns}
        ends = np.array([(way.inlet, way.outlet) for way in passages.values()], dtype=np.intp).reshape(-1, 2).T
        self._capacity_rates = balances.columns(list(passages)), ends[0], *balances.ports[ends]
        taken = {*ports, *duties, *conductances, *passages}
        others, self._read_others = balances.instant.reader([name for name in outputs if name not in taken])
        self._others = balances.columns(others)
        units = case.utility_units.items()
        self._limited = [(f"{name}.duty", simulator.places[name], unit) for name, unit in units if unit.utility]

    def _report(self) -> None:
        values, state, balances = self.values, self.state, self.balances
        temperatures, slopes = balances.temperatures(state, self._inputs)
        rates = balances.rates(self._inputs)
        values[self._temperatures[0]] = temperatures[self._temperatures[1]]
        duties = rates[balances.side_pipes[1]] * (state[balances.outlets[1]] - state[balances.inlets[1]])
        values[self._duties] = balances.instant.duties[:] = duties
        values[self._conductances] = balances.conductances()
        columns, pipes, start, end = self._capacity_rates
        values[columns] = rates[pipes] / np.maximum(mean_slopes(state, temperatures, slopes, start, end), 1e-30)
        balances.show(state)
        values[self._others] = self._read_others()
