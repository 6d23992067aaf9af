"""Optimal operation at given flows as a linear programme in the duties (Aguilera and Marchetti 1998).

An exchanger transfers K (T_hot,in − T_cold,in), where K = ε Cmin depends on the flows and the bypass alone.
So a bypass makes the duty free between two linear bounds, and no log mean is needed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hensoc.flowsheet.media import Isothermal
from hensoc.flowsheet.physics import conductance
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.substances import flow_of
from hensoc.flowsheet.topology import handle_of
from hensoc.numerics.arrays import Floats
from hensoc.operability.balances import LinearBalances
from hensoc.operability.split_range import Saturation
from hensoc.operability.vertices import Programme
from hensoc.soc.design.problem import FEASIBLE_WITHIN

TOLERANCE = FEASIBLE_WITHIN
"""K. A constraint that is broken by less counts as kept, since sizes in a case file are rounded."""
_ROUNDING = 1e-3  # K
_ENDLESS_RATE = 1e30
_NO_FLOW = 1e-9


@dataclass(frozen=True)
class LinearNetwork:
    """The programme at one operating point.

    Each unknown is a unit's duty over its entry in `scales`, a capacity rate, so that all rows are in kelvin.
    A row ends with a constant: its value is row @ (*x, 1). `equations` are zero, `constraints` at most zero.
    """

    scales: Floats
    objectives: Floats
    equations: Floats
    names: tuple[Saturation, ...]
    constraints: Floats
    targets: dict[str, Floats]
    """Each target's miss: the outlet temperature less the target."""
    drives: dict[str, Floats]
    """The temperature difference on which a unit's largest duty depends, signed so that it should be positive."""

    @cached_property
    def _solutions(self) -> tuple[Floats, Floats]:
        """The equations' solutions are origin + basis @ z."""
        left, sizes, right = np.linalg.svd(self.equations[:, :-1])
        rank = int((sizes > 1e-9).sum())
        return right[:rank].T @ (left[:, :rank].T @ -self.equations[:, -1] / sizes[:rank]), right[rank:].T

    def programme(self, allowance: float = 0.0) -> Programme:
        """The same programme without equations, and with every constraint eased by `allowance`."""
        origin, basis = self._solutions
        objectives = self.objectives[:, :-1] @ basis
        norms = np.linalg.norm(objectives, axis=1, keepdims=True)
        flat = norms <= 1e-10 * np.linalg.norm(self.objectives[:, :-1], axis=1, keepdims=True)
        return Programme(
            objectives / np.where(flat, np.inf, norms),
            self.constraints[:, :-1] @ basis,
            allowance - self.constraints @ np.append(origin, 1.0),
        )

    def expand(self, point: Floats) -> Floats:
        """(*x, 1) for a point of `programme`."""
        origin, basis = self._solutions
        return np.append(origin + basis @ point, 1.0)

    def targets_behind(self, conflict: Sequence[int]) -> tuple[str, ...]:
        """The streams whose targets take part in a conflict between constraints."""
        named = {self.names[row][0] for row in conflict}
        own = tuple(stream for stream in self.targets if f"{stream}.target" in named)
        if own or not conflict:
            return own
        # The least weights leave out equations that only repeat each other, as in an exactly balanced subnetwork.
        equations, rows = self.equations[:, :-1], self.constraints[list(conflict), :-1]
        shares = rows @ np.linalg.pinv(equations, rcond=1e-10)
        weights = np.linalg.svd(rows - shares @ equations)[0][:, -1] @ shares
        involved = self.equations[np.abs(weights) > 1e-7]
        return tuple(stream for stream, miss in self.targets.items() if (involved == miss).all(axis=1).any())


class Linearisation:
    """A network's temperatures and largest duties as linear functions of its duties, at one point's flows.

    `values` are the simulator's variables there. If specific heats vary, the mean capacity rates of that
    point are used, and the rows are shifted to pass through it.
    """

    def __init__(self, simulator: Flowsheet, balances: LinearBalances, values: Mapping[str, float]) -> None:
        self._case, self._topology, self._media = simulator.case, simulator.topology, simulator.media
        self._balances, self.values = balances, values
        self._ports = simulator.ports
        self._varying = not all(medium.constant for medium in self._media.values())
        self._flows = {name: values[flow_of(self._case, name).name] for name in self._case.streams}
        self._stream_rates = {name: flow * self._media[name].per_kelvin or 1.0 for name, flow in self._flows.items()}
        self._rates = self._port_rates()

        self.scales = np.full(len(balances.units), np.inf)
        for unit, passage, _ in balances.passages:
            column = balances.column[unit]
            self.scales[column] = min(self.scales[column], self._stream_rates[passage.stream])
        self._unit_rows = np.eye(len(balances.units) + 1)
        self._one = self._unit_rows[-1]
        self.simulated = np.append([values[f"{unit}.duty"] for unit in balances.units] / self.scales, 1.0)
        supplies = [values[f"{port.stream}.supply"] for port in self._topology.ports]
        self._temperatures = np.column_stack([balances.responses(self._rates) * self.scales, supplies])
        if self._varying:
            for name, port in self._ports.items():
                self._temperatures[port, -1] += values[name] - self._temperatures[port] @ self.simulated

    def _port_rates(self) -> Floats:
        """The capacity rate at each port: at a unit's outlet, the mean across that unit."""
        ports, values = self._topology.ports, self.values
        flows = self._balances.shares(values) * [self._flows[port.stream] for port in ports]
        flows[flows <= _NO_FLOW * np.array([self._flows[port.stream] for port in ports])] = 0.0
        rates = flows * [self._media[port.stream].per_kelvin for port in ports]
        for unit, passage, sign in self._balances.passages:
            medium = self._media[passage.stream]
            if not medium.constant and flows[passage.outlet]:
                side = ("cold_" if sign > 0 else "hot_") if unit in self._case.exchangers else ""
                inlet, outlet = (values[f"{unit}.{side}{end}{'' if side else 'let'}"] for end in ("in", "out"))
                duty = abs(values[f"{unit}.duty"])
                if duty > 1e-5 * rates[passage.outlet]:
                    rates[passage.outlet] = duty / max(abs(outlet - inlet), 1e-9)
                else:
                    rates[passage.outlet] = flows[passage.outlet] * medium.specific_heat(np.array([inlet]))[0]
        latent = np.array([isinstance(self._media[port.stream], Isothermal) for port in ports])
        return np.where(latent & (flows > 0), np.inf, rates)

    def _duty(self, unit: str) -> Floats:
        return self._unit_rows[self._balances.column[unit]]

    def _scale(self, unit: str) -> float:
        return float(self.scales[self._balances.column[unit]])

    def row_of(self, variable: str) -> Floats:
        """A variable in its own unit. One that does not depend on the duties is a constant."""
        owner, _, quantity = variable.rpartition(".")
        if variable in self._ports:
            return self._temperatures[self._ports[variable]]
        if variable == "cost":
            prices = [
                self._case.price_of(self._case.utility_units[unit]) if unit in self._case.utility_units else 0.0
                for unit in self._balances.units
            ]
            return np.append(prices * self.scales, 0.0)
        if quantity == "duty" and owner in self._balances.column:
            return self._duty(owner) * self._scale(owner)
        if quantity == "remaining" and owner in self._case.streams:
            return self.miss(owner) * (1 if self._case.streams[owner].side == "hot" else -1)
        return self._one * self.values[variable]

    def miss(self, stream: str) -> Floats:
        """The heat that a stream gains beyond what its target asks, in kelvin of that stream."""
        medium, flow = self._media[stream], self._flows[stream]
        if isinstance(medium, Isothermal):
            wanted = flow if self._case.streams[stream].side == "cold" else -flow
        else:
            ends = medium.enthalpy(np.array([self.values[f"{stream}.supply"], self.values[f"{stream}.target"]]))
            wanted = flow * (ends[1] - ends[0])
        return np.append(self._balances.heat_gains[stream] * self.scales, -wanted) / self._stream_rates[stream]

    def difference(self, exchanger: str) -> Floats:
        """The hot inlet less the cold inlet."""
        sides = self._topology.exchangers[exchanger]
        return self._temperatures[sides["hot"].inlet] - self._temperatures[sides["cold"].inlet]

    def conductances(self, exchangers: Sequence[str], openings: Floats) -> Floats:
        """K of each exchanger at a bypass opening, in the unit of its unknown."""
        found = self._nominal_conductances(exchangers, openings)
        if self._varying:
            # Mean rates give K only roughly across a phase change, so let the simulated point correct it.
            present = self._nominal_conductances(
                exchangers, np.array([self.values.get(f"{name}.bypass", 0.0) for name in exchangers])
            )
            for index, name in enumerate(exchangers):
                expected = present[index] * (self.difference(name) @ self.simulated)
                if abs(expected) > _ROUNDING:
                    found[index] *= (self._duty(name) @ self.simulated) / expected
        return found

    def _nominal_conductances(self, exchangers: Sequence[str], openings: Floats) -> Floats:
        tables = [self._case.exchangers[name] for name in exchangers]
        rates = {}
        for side in ("hot", "cold"):
            whole = self._rates[[self._topology.exchangers[name][side].outlet for name in exchangers]]
            passing = 1 - openings * [table.bypass == side for table in tables]
            rates[side] = np.maximum(np.minimum(whole, _ENDLESS_RATE) * passing, 1e-100)
        ua, found = np.array([self.values[f"{name}.ua"] for name in exchangers]), np.zeros(len(tables))
        for kind in {(table.flow, table.shells) for table in tables}:
            alike = np.array([(table.flow, table.shells) == kind for table in tables])
            found[alike] = conductance(ua[alike], rates["hot"][alike], rates["cold"][alike], *kind)
        return found / [self._scale(name) for name in exchangers]

    def bounds(self, handle: str) -> tuple[float, float]:
        """The range of a bypass or a utility duty, within the case's limits."""
        unit, limit = handle.rpartition(".")[0], self._case.limits.get(handle)
        most = 1.0 if unit in self._case.exchangers else self._case.utility_units[unit].max_duty
        low, high = 0.0, math.inf if most is None else most
        if limit is None:
            return low, high
        return max(low, limit.min or 0.0), high if limit.max is None else min(high, limit.max)

    @cached_property
    def _conductance_ranges(self) -> dict[str, tuple[float, float]]:
        """K of every exchanger at its least and its widest opening."""
        names = list(self._case.exchangers)
        openings = np.array([self.bounds(f"{name}.bypass") for name in names]).reshape(-1, 2)
        ends = (self.conductances(names, opening).tolist() for opening in openings.T)
        return dict(zip(names, zip(*ends, strict=True), strict=True))

    @cached_property
    def idle(self) -> frozenset[str]:
        """The units that can transfer nothing here: they have no flow, or no size."""
        dry = {unit for unit, passage, _ in self._balances.passages if not self._rates[passage.outlet]}
        return frozenset(dry | {name for name, (most, _) in self._conductance_ranges.items() if most < _NO_FLOW})

    @cached_property
    def pinned(self) -> frozenset[str]:
        """The handles whose limits leave them no range."""
        ranges = {handle: self.bounds(handle) for handle in tie_order(self._balances)}
        return frozenset(handle for handle, (low, high) in ranges.items() if low >= high)

    def passive_equations(self) -> Floats:
        """The equations of the units that no handle moves."""
        rows = [self._duty(unit) for unit in self._balances.units if unit in self.idle]
        for name, (most, _) in self._conductance_ranges.items():
            if name not in self.idle and not self._case.exchangers[name].bypass:
                rows.append(self._duty(name) - most * self.difference(name))
        return np.array(rows).reshape(-1, len(self._one))

    def network(self, released: frozenset[str], crossed: frozenset[str]) -> LinearNetwork:
        """The programme without the targets of the streams in `released`.

        Heat flows backwards in the exchangers in `crossed`. Its heaters and coolers are off: the stream
        arrives beyond their utility's temperature.
        """
        case, rows, drives = self._case, [], {}
        for name, exchanger in case.exchangers.items():
            if exchanger.bypass and name not in self.idle:
                sign, (most, least) = -1 if name in crossed else 1, self._conductance_ranges[name]
                drives[name] = drive = sign * self.difference(name)
                duty = sign * self._duty(name)
                rows += [
                    ((f"{name}.bypass", "min"), duty - most * drive),
                    ((f"{name}.bypass", "max"), least * drive - duty),
                ]
            elif exchanger.bypass:
                rows += [((f"{name}.bypass", "min"), 0 * self._one), ((f"{name}.bypass", "max"), -self._one)]
        for name, unit in case.utility_units.items():
            handle, duty = f"{name}.duty", self._duty(name)
            low, high = (bound / self._scale(name) for bound in self.bounds(handle))
            rows.append(((handle, "min"), low * self._one - duty))
            if math.isfinite(high):
                rows.append(((handle, "max"), duty - high * self._one))
            if unit.utility and name not in self.idle:
                beyond = self._one * case.utilities[unit.utility].supply - self.row_of(f"{name}.inlet")
                drive = beyond if name in case.heaters else -beyond
                drives[name] = -drive if name in crossed else drive
                rate = self._rates[self._topology.utility_units[name].outlet] / self._scale(name)
                rows.append(((handle, "max"), duty if name in crossed else duty / rate - drive))
        rows += self._limit_rows()
        targets = {name: self.miss(name) for name, stream in case.streams.items() if stream.target is not None}
        targets = {name: miss for name, miss in targets.items() if name not in released}
        for name, miss in targets.items():
            # These matter only where the targets cannot all be met, whatever the handles do.
            rows += [((f"{name}.target", "min"), -miss - _ROUNDING * self._one)]
            rows += [((f"{name}.target", "max"), miss - _ROUNDING * self._one)]
        # A handle that cannot move stands at its least value, whichever of its rows holds it there.
        still = self.pinned | {f"{name}.duty" for name in crossed if name in case.utility_units}
        names = tuple((name, "min" if name in still else bound) for (name, bound), _ in rows)
        constraints = np.array([row for _, row in rows]).reshape(-1, len(self._one))
        ties = [-constraints[names.index((handle, "min"))] for handle in tie_order(self._balances)]
        return LinearNetwork(
            self.scales,
            np.array([self.row_of(case.objective) * (-1 if case.maximize else 1), *ties]),
            np.vstack([self.passive_equations(), *targets.values()]),
            names,  # type: ignore[arg-type]
            constraints,
            targets,
            drives,
        )

    def _limit_rows(self) -> list[tuple[tuple[str, str], Floats]]:
        case, rows = self._case, []
        for variable, limit in case.limits.items():
            unit = variable.rpartition(".")[0]
            if unit in self._balances.column and variable == handle_of(case, unit):
                continue
            row = self.row_of(variable)
            size = np.abs(row[:-1]).max() or 1.0
            rows += [((variable, "min"), (limit.min * self._one - row) / size)] if limit.min is not None else []
            rows += [((variable, "max"), (row - limit.max * self._one) / size)] if limit.max is not None else []
        for name, split in case.splits.items():
            rows += [((f"{name}.{branch}", "min"), -self.row_of(f"{name}.{branch}")) for branch in split.movable]
        return rows


def tie_order(balances: LinearBalances) -> list[str]:
    """The handles in the order in which ties are broken: each is brought as near its least value as the cost allows.

    Bypasses that hold no target come first, so that a heat loop is left to the one nearest the target.
    """
    case, holders = balances.case, set(balances.topology.holders.values())
    bypassed = sorted((name for name, unit in case.exchangers.items() if unit.bypass), key=lambda name: name in holders)
    return [handle_of(case, unit) for unit in (*bypassed, *case.utility_units)]
