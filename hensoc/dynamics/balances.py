"""A network's heat balances in time, as dx/dt = A·x + b with coefficients that follow the flows and the state.

The states are each port, then the cells of both sides and the wall of every exchanger. A fluid's state is its specific
enthalpy over its medium's typical specific heat, which for a constant one is its temperature. Within an exchanger the
temperature is taken as linear in that state, along the mean specific heat that the steady-state model uses too.
"""

from collections import defaultdict

import numpy as np

from hensoc.case.quantities import Flow
from hensoc.dynamics.cells import cell_conductances
from hensoc.dynamics.holdups import HoldUps, settings_of
from hensoc.dynamics.instant import Instant
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.physics import conductance
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import Mode
from hensoc.flowsheet.transfer import exchanger_duty
from hensoc.numerics.arrays import Floats, Indices

_TRICKLE = 1e-9  # of the design flow, through whatever is shut
_PROBE = 1e-4  # K
_NONE = np.empty(0)


class DynamicBalances:
    """`inputs` are the values of the simulator's variables in their order, followed by a zero and a one."""

    def __init__(self, simulator: Flowsheet, held: HoldUps) -> None:
        self._simulator, self._held = simulator, held
        case, topology = simulator.case, simulator.topology
        self._cells, self._pipe_rate = settings_of(case).cells, 1 / settings_of(case).pipe_lag
        self._column = {name: column for column, name in enumerate(simulator.variables)}
        self.instant = Instant(simulator)
        self.conductances = self.instant.conductances()
        self._number_ports()
        self._number_cells()
        self._number_followers()

        units = [topology.utility_units[name] for name in case.utility_units]
        self.unit_inlets = self.ports[[passage.inlet for passage in units]]
        self._unit_outlets = self.ports[[passage.outlet for passage in units]]
        self._unit_signs = np.array([1.0 if name in case.heaters else -1.0 for name in case.utility_units])
        self.duties = self.columns([f"{name}.duty" for name in case.utility_units])
        self._unit_pipes = _indices([passage.inlet for passage in units])

        branches = [(split, *branch) for split, each in topology.branches.items() for branch in each.items()]
        self._fractions = self.columns([f"{split}.{branch}" for split, branch, _ in branches])
        mixers = self.ports[[topology.splits[split].outlet for split, _, _ in branches]]
        self._branch_pipes = _indices([(way.inlet, way.outlet) for _, _, way in branches]).reshape(-1, 2).T
        branch_ends, followers = self.ports[self._branch_pipes[1]], self._followers[self._follower_of]

        cells, walls = self._side_cells, np.broadcast_to(self._wall_cells, self._side_cells.shape)
        before, outlets = self._upstream, self.outlets
        pairs = [
            *((cells, cells), (cells, before), (cells, walls), (cells, before[::-1]), (walls, cells), (walls, walls)),
            *((outlets, self.inlets), (outlets, self._last), (outlets, outlets)),
            *((mixers, branch_ends), (mixers, mixers)),
            *((self._unit_outlets, self.unit_inlets), (self._unit_outlets, self._unit_outlets)),
            *((followers, self.ports[self._leaders]), (followers, followers)),
        ]
        self.rows, self.entry_columns = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))

    def columns(self, names: list[str]) -> Indices:
        return _indices([self._column[name] for name in names])

    def _number_ports(self) -> None:
        case, topology, media = self._simulator.case, self._simulator.topology, self._simulator.media
        self.ports = np.arange(len(topology.ports))
        """The state of each port. A branch starts with that of its split's inlet."""
        for split, branches in topology.branches.items():
            self.ports[[branch.inlet for branch in branches.values()]] = self.ports[topology.splits[split].inlet]
        self._fed = np.array([not stream.sources for stream in case.streams.values()])
        self._feeds = _indices([topology.streams[name].inlet for name in case.streams])[self._fed]
        self._supplies = self.columns([f"{name}.supply" for name in case.streams])
        self._per_kelvin = np.array([media[port.stream].per_kelvin for port in topology.ports])

    def _number_cells(self) -> None:
        case, topology, media = self._simulator.case, self._simulator.topology, self._simulator.media
        ways = [topology.exchangers[name]["hot"] for name in case.exchangers]
        ways += [topology.exchangers[name]["cold"] for name in case.exchangers]
        count, first = len(case.exchangers), len(topology.ports)
        self.size = first + 3 * count * self._cells
        numbers = np.arange(first, self.size).reshape(3, count, self._cells)
        self.side_pipes = _indices([way.inlet for way in ways]).reshape(2, count)
        self.inlets = self.ports[self.side_pipes]
        self.outlets = _indices([way.outlet for way in ways]).reshape(2, count)
        self._side_cells, self._wall_cells, self._last = numbers[:2].copy(), numbers[2], numbers[:2, :, -1]
        self._upstream = np.concatenate([self.inlets[..., None], numbers[:2, :, :-1]], axis=2)
        self._parallel = np.array([table.flow == "parallel" for table in case.exchangers.values()], dtype=bool)
        for array in (self._side_cells, self._upstream):
            array[1, ~self._parallel] = array[1, ~self._parallel, ::-1]
        self._losses = np.full(count, len(self._column))
        self._bypasses = np.full((2, count), len(self._column))
        arrangements: dict[tuple[Flow, int], list[int]] = defaultdict(list)
        self._changing_phase: dict[int, tuple[str, Floats, tuple[float, ...]]] = {}
        for index, (name, table) in enumerate(case.exchangers.items()):
            arrangements[table.flow, table.shells].append(index)
            if table.bypass:
                self._bypasses[int(table.bypass == "cold"), index] = self._column[f"{name}.bypass"]
            if table.heat_loss is not None:
                self._losses[index] = self._column[f"{name}.heat_loss"]
            both = [media[way.stream] for way in topology.exchangers[name].values()]
            if any(isinstance(medium, Isothermal) or medium.zoned for medium in both):
                self._changing_phase[index] = (name, np.full(7, np.nan), ())
        self._arrangements = [(*key, _indices(members)) for key, members in arrangements.items()]

        states: dict[str, list[int]] = defaultdict(list)
        for state, port in enumerate(topology.ports):
            states[port.stream].append(state)
        for way, last in zip(ways, self._last.ravel().tolist(), strict=True):
            states[way.stream].append(last)
        self._curved = [
            (index, name, media[name], _indices(states[name]))
            for index, name in enumerate(case.streams)
            if not media[name].constant or isinstance(media[name], Isothermal)
        ]

    def _number_followers(self) -> None:
        """A follower is a port that lags the value which the flowsheet gives it from the ports that lead to it."""
        simulator, topology = self._simulator, self._simulator.topology
        places = [simulator.places[name] for name in self._held.inline_units]
        mixtures = [feed for feed in simulator.feeds.values() if feed.stream.sources]
        self._steady_steps = [step for place in places for step in place.unit.steps(place, Mode(), None)]
        self._steady_steps += [step for feed in mixtures for step in feed.steps(held=False)]
        self._followers = _indices([x.passage.outlet for x in places] + [x.passage.inlet for x in mixtures])
        leaders = [[place.passage.inlet] for place in places]
        leaders += [[topology.streams[name].outlet for name in feed.stream.sources] for feed in mixtures]
        self._leaders = _indices([port for ports in leaders for port in ports])
        self._follower_of = _indices([index for index, ports in enumerate(leaders) for _ in ports])
        self._follower_holds = np.array([*self._held.inline_units.values()])

    def filled(self, inputs: Floats) -> Floats:
        """A first guess of the state: every port at its stream's supply, and every cell at its inlet."""
        state = np.zeros(self.size)
        self.feed(state, inputs)
        topology = self._simulator.topology
        for feed in self._simulator.feeds.values():
            if feed.stream.sources:
                state[feed.passage.inlet] = state[topology.streams[feed.stream.sources[0]].inlet]
        state[: len(topology.ports)] = state[[topology.streams[port.stream].inlet for port in topology.ports]]
        state[self._side_cells] = state[self.inlets][..., None]
        state[self._wall_cells] = self.temperatures(state, inputs)[0][self.inlets].mean(axis=0)[:, None]
        return state

    def feed(self, state: Floats, inputs: Floats) -> None:
        """Put the supply temperatures into the state."""
        supplies = inputs[self._supplies]
        for index, name, medium, _ in self._curved:
            if isinstance(medium, Isothermal):
                supplies[index] = (self._simulator.case.streams[name].side == "hot") / medium.per_kelvin
            else:
                supplies[index] = medium.enthalpy(supplies[index : index + 1])[0] / medium.per_kelvin
        state[self._feeds] = supplies[self._fed]

    def temperatures(self, state: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """The temperature, and its slope by the state, of each port and each side's last cell."""
        temperatures, slopes = state.copy(), np.ones(self.size)
        for index, _, medium, states in self._curved:
            if isinstance(medium, Isothermal):
                temperatures[states], slopes[states] = inputs[self._supplies[index]], 0.0
            else:
                temperatures[states] = found = medium.temperature(state[states] * medium.per_kelvin)
                slopes[states] = medium.per_kelvin / medium.specific_heat(found)
        return temperatures, slopes

    def rates(self, inputs: Floats) -> Floats:
        """[port]: the flow times the typical specific heat, kW/K."""
        self.instant.inputs[:] = inputs[:-2]
        return np.maximum(self.instant.flows() * self._per_kelvin, _TRICKLE * self._held.design_rates)

    def show(self, state: Floats) -> None:
        """Give `instant` the ports' enthalpies."""
        self.instant.enthalpies[:] = state[self.ports] * self._per_kelvin

    def coefficients(self, state: Floats, inputs: Floats) -> tuple[Floats, Floats]:
        """The entries of A at `rows` and `entry_columns`, and b."""
        held, rates = self._held, self.rates(inputs)
        temperatures, slopes = self.temperatures(state, inputs)
        bypasses, ua = inputs[self._bypasses], self.conductances()
        flows = rates[self.side_pipes] * np.maximum(1 - bypasses, _TRICKLE)
        flows[0] *= 1 - inputs[self._losses]
        slope = mean_slopes(state, temperatures, slopes, self.inlets, self._last)
        means = flows / np.maximum(slope, 1e-30)
        transfer = np.empty(len(ua))
        for flow, shells, members in self._arrangements:
            transfer[members] = conductance(ua[members], means[0, members], means[1, members], flow, shells)
        for index in self._changing_phase:
            ends = self.inlets[:, index]
            if exact := self._by_steady_duty(index, flows[:, index], state[ends], temperatures[ends], ua[index]):
                transfer[index], slope[0, index], slope[1, index] = exact
        inverse_rates = slope / flows
        wall, direct = cell_conductances(transfer, inverse_rates[0], inverse_rates[1], ua, self._cells, self._parallel)

        film, offset = 2 * wall, temperatures[self.inlets] - slope * state[self.inlets]
        fluid, metal = self._cells / held.sides, self._cells / held.walls
        each_cell = np.empty((6, *slope.shape))
        each_cell[0] = -(flows + film * slope) * fluid
        each_cell[1] = (flows - direct * slope) * fluid
        each_cell[2] = film * fluid
        each_cell[3] = direct * slope[::-1] * fluid
        each_cell[4] = film * slope * metal
        each_cell[5] = -film * metal
        starts, ends = self.instant.flows()[self._branch_pipes]
        fractions, bypasses = inputs[self._fractions] * ends / starts, bypasses.ravel()
        pipes = np.concatenate([bypasses, 1 - bypasses, -np.ones(bypasses.size), fractions, -fractions])
        through = rates[self._unit_pipes] / held.utility_units
        constant = np.zeros(self.size)
        leading = self._follow(state, rates, constant) if self._steady_steps else _NONE
        each_pipe = (pipes * self._pipe_rate, through, -through, leading, -leading)
        entries = np.concatenate([each_cell.repeat(self._cells), *each_pipe])
        constant[self._side_cells] = (-(film * offset + direct * (offset - offset[::-1])) * fluid)[..., None]
        constant[self._wall_cells] = (film * offset.sum(axis=0) * metal)[:, None]
        constant[self._unit_outlets] = self._unit_signs * inputs[self.duties] / held.utility_units
        return entries, constant

    def _follow(self, state: Floats, rates: Floats, constant: Floats) -> Floats:
        """Each leader's entry. What the flowsheet adds to the leaders' mean, such as a drop, goes into `constant`."""
        self.show(state)
        steady = self.instant.outcome(self._steady_steps, self._followers.tolist()) / self._per_kelvin[self._followers]
        inflows = np.bincount(self._follower_of, rates[self._leaders])
        shares = rates[self._leaders] / inflows[self._follower_of]
        speeds = np.full(len(inflows), self._pipe_rate)
        speeds[: len(self._follower_holds)] = inflows[: len(self._follower_holds)] / self._follower_holds
        mean = np.bincount(self._follower_of, shares * state[self.ports[self._leaders]])
        constant[self._followers] = speeds * (steady - mean)
        return speeds[self._follower_of] * shares

    def _by_steady_duty(
        self, index: int, flows: Floats, states: Floats, temperatures: Floats, ua: float
    ) -> tuple[float, ...]:
        """The transfer and both slopes where a side may boil or condense, from the steady-state model's own duty."""
        name, before, found = self._changing_phase[index]
        now = np.concatenate([flows, states, temperatures, [ua]])
        # Zones are slow to solve, and most scans change nothing that matters.
        if (np.abs(now - before) <= 1e-8 * np.abs(now)).all():
            return found
        found, difference = (), temperatures[0] - temperatures[1]
        if abs(difference) > _PROBE:
            sides = self._simulator.topology.exchangers[name]
            media = [self._simulator.media[way.stream] for way in (sides["hot"], sides["cold"])]
            hot, cold = (
                Inlet(medium, flows[[i]] / medium.per_kelvin, states[[i]] * medium.per_kelvin, temperatures[[i]])
                for i, medium in enumerate(media)
            )
            with np.errstate(all="ignore"):
                duty = exchanger_duty(self._simulator.case.exchangers[name], hot, cold, np.array([ua]))
                found = (duty[0] / difference, flows[0] / hot.rate(-duty)[0], flows[1] / cold.rate(duty)[0])
        self._changing_phase[index] = (name, now, found)
        return found


def mean_slopes(state: Floats, temperatures: Floats, slopes: Floats, start: Indices, end: Indices) -> Floats:
    """The change of temperature over that of the state between two places: the typical specific heat over the mean."""
    change = state[end] - state[start]
    rise = temperatures[end] - temperatures[start]
    return np.divide(rise, change, out=slopes[start], where=np.abs(change) > _PROBE)


def _indices(numbers: list[int] | list[tuple[int, int]]) -> Indices:
    return np.array(numbers, dtype=np.intp)
