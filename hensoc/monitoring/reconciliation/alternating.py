"""Yong's (2018, sections 3.2 and 3.3) method: reconcile flows and temperatures in turn, each with the other held.

Every step is linear. It stops at the first state that closes the balances, which is not the best one.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.linalg import null_space

from hensoc import units
from hensoc.errors import InputError, listing
from hensoc.flowsheet.features import refuse_features
from hensoc.flowsheet.state import flow
from hensoc.flowsheet.topology import Passage, Port
from hensoc.monitoring.reconciliation.least_squares import Observations, solve
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.numerics.arrays import Floats

Start = Literal["flows", "temperatures"]
Loops = Literal["merge", "separate-flows", "imbalance"]

_ROUNDS = 50  # it usually stops in two or three
_FAINT = 1e-3  # the weight of what should only settle a value that nothing else does


@dataclass(frozen=True)
class Alternating:
    start: Start = "temperatures"
    loops: Loops = "imbalance"


def alternate(
    balances: NetworkBalances, seen: Observations, best: Floats, how: Alternating
) -> tuple[Floats, list[str]]:
    """The parameters at which the method stops, and notes. `best` supplies only what no sensor reads."""
    refuse_features(balances.case, "the alternating method", "inline units", "from", "heat_loss")
    steps = _Steps(balances, seen, best, how.loops)
    values = steps.as_read()
    flows = steps.reconcile_flows(values if how.start == "flows" else None)
    for _ in range(_ROUNDS):
        parameters = steps.reconcile_temperatures(flows)
        before, flows = flows, steps.reconcile_flows(steps.state(parameters))
        if np.allclose(before, flows, rtol=1e-6):
            break
    return parameters, steps.notes


class _Steps:
    """The flow step's unknowns are the flow in each pipe, and those of any cold sides that are set apart."""

    def __init__(self, balances: NetworkBalances, seen: Observations, best: Floats, loops: Loops) -> None:
        self.balances, self.seen, self.best = balances, seen, best
        self.topology = topology = balances.topology
        state = balances.solution(best[None]).state
        pipes = {
            pipe: float(state[flow(port)][0])
            for port, pipe in enumerate(topology.ports)
            if pipe.stream in balances.flows
        }
        self.unknowns: dict[Port | str, int] = {pipe: index for index, pipe in enumerate(pipes)}
        self.first_guess = np.array(list(pipes.values()))
        self.guess = self.state(best)
        self.groups = [
            [name]
            for name, sides in topology.exchangers.items()
            if all(w.stream in balances.flows for w in sides.values())
        ]
        """The exchangers whose energy balances the flow step keeps, those of a group as one."""
        self.notes: list[str] = []
        self.errors = seen.errors
        self._treat_loops(loops)

    def state(self, parameters: Floats) -> dict[str, float]:
        names = [name for name in self.balances.variables if not name.endswith("ua")]
        return dict(zip(names, self.balances.state(parameters[None], names)[0].tolist(), strict=True))

    def as_read(self) -> dict[str, float]:
        """Each temperature as its own sensors give it, else those in the same pipe, else the first guess."""
        variables, readings = self.balances.flowsheet.variables, self.seen.values[0]
        read = np.array(self.seen.variables)
        place = np.array([variables[name].same_as or name for name in read])
        values = dict(self.guess)
        for name in self.balances.ports:
            for there in (place == (variables[name].same_as or name), read == name):
                if (there := there & ~np.isnan(readings)).any():
                    values[name] = float(np.average(readings[there], weights=self.seen.errors[there] ** -2))
        return values

    def reconcile_temperatures(self, flows: Floats) -> Floats:
        balances, values = self.balances, dict(self.guess)
        for stream, name in balances.flows.items():
            values[name] = flows[self.unknowns[Port(stream, ())]]
        for split, branches in self.topology.branches.items():
            if self.topology.splits[split].stream in balances.flows:
                whole = flows[self._pipe(self.topology.splits[split])]
                values |= {f"{split}.{branch}": flows[self._pipe(way)] / whole for branch, way in branches.items()}
        for name in (key for key in self.unknowns if isinstance(key, str)):
            pipe = self._pipe(self.topology.exchangers[name]["cold"])
            balances.cold_flow_factors[name] = flows[self.unknowns[name]] / flows[pipe]
        seen = Observations(self.seen.variables, self.seen.values, self.errors)
        return solve(balances, seen, balances.parameters_of(values), ~balances.is_flow & balances.varying)[0][0]

    def reconcile_flows(self, temperatures: dict[str, float] | None) -> Floats:
        """The flows that are nearest to their readings. Without temperatures only the mass balances bind them."""
        rows, targets = [np.diag(_FAINT / self.first_guess)], [np.full(len(self.first_guess), _FAINT)]
        for name, reading, error in zip(self.seen.variables, self.seen.values[0], self.seen.errors, strict=True):
            if not np.isnan(reading) and (equation := self._flow_reading(name, reading)):
                rows.append(equation[0][None] / error)
                targets.append(np.array([equation[1] / error]))
        basis = self._free_directions(temperatures)
        flows = basis @ np.linalg.lstsq(np.vstack(rows) @ basis, np.concatenate(targets))[0]
        if not (flows > 1e-6 * self.first_guess).all():
            raise InputError("The alternating method takes a flow to zero or below. Use --method simultaneous.")
        return flows

    def _pipe(self, way: Passage) -> int:
        return self.unknowns[self.topology.ports[way.inlet]]

    def _side(self, name: str, side: str) -> int:
        if side == "cold" and name in self.unknowns:
            return self.unknowns[name]
        return self._pipe(self.topology.exchangers[name]["cold" if side == "cold" else "hot"])

    def _metered(self, owner: str, quantity: str) -> int:
        """The unknown that a meter on a stream, an exchanger's side or a branch reads."""
        if owner in self.balances.flows:
            return self.unknowns[Port(owner, ())]
        if owner in self.topology.exchangers:
            return self._side(owner, quantity.partition("_")[0])
        split, _, branch = owner.rpartition(".")
        return self._pipe(self.topology.branches[split][branch])

    def _flow_reading(self, name: str, reading: float) -> tuple[Floats, float] | None:
        owner, _, quantity = name.rpartition(".")
        row, variable = np.zeros(len(self.unknowns)), self.balances.flowsheet.variables[name]
        if variable.unit in (units.CAPACITY_RATE, units.MASS_FLOW, units.VOLUME_FLOW):
            index = self._metered(owner, quantity)
            row[index] = self.guess[name] / self.first_guess[index]
            return row, reading
        split = self.topology.splits.get(owner)
        if split and quantity != "outlet" and split.stream in self.balances.flows:
            row[[self._pipe(self.topology.branches[owner][quantity]), self._pipe(split)]] = 1, -reading
            return row / self.first_guess[self._pipe(split)], 0.0
        return None

    def _free_directions(self, temperatures: dict[str, float] | None) -> Floats:
        """A basis of the flows that close the balances."""
        topology, rows = self.topology, [np.zeros(len(self.unknowns))]

        def enthalpy(stream: str, name: str) -> float:
            return float(self.balances.media[stream].enthalpy(np.array([(temperatures or self.guess)[name]]))[0])

        name_at = {port: name for name, port in self.balances.ports.items()}
        for split, whole in topology.splits.items():
            if whole.stream not in self.balances.flows:
                continue
            mass, heat = np.zeros((2, len(self.unknowns)))
            mass[self._pipe(whole)] = -1
            mixed = enthalpy(whole.stream, f"{split}.outlet")
            for way in topology.branches[split].values():
                end = name_at.get(way.outlet) or self._upstream_name(whole, name_at)
                mass[self._pipe(way)], heat[self._pipe(way)] = 1, enthalpy(whole.stream, end) - mixed
            rows += [mass, heat] if temperatures else [mass]
        for group in self.groups if temperatures else ():
            rows.append(np.zeros(len(self.unknowns)))
            for name in group:
                for side, way in topology.exchangers[name].items():
                    gain = enthalpy(way.stream, f"{name}.{side}_out") - enthalpy(way.stream, f"{name}.{side}_in")
                    rows[-1][self._side(name, side)] += gain
        scaled = np.array(rows) * self.first_guess
        scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
        return self.first_guess[:, None] * null_space(scaled, rcond=1e-9)

    def _upstream_name(self, split: Passage, name_at: dict[int, str]) -> str:
        """The temperature at a split's inlet, which an empty branch passes on."""
        if split.inlet in name_at:
            return name_at[split.inlet]
        return self._upstream_name(self.topology.splits[self.topology.ports[split.inlet].branches[-1][0]], name_at)

    def _loop_closers(self) -> list[list[str]]:
        """At temperatures that close the balances, a loop's last energy balance follows from the others."""
        groups, self.groups, closers = self.groups, [], []
        free = self._free_directions(self.guess).shape[1]
        for group in groups:
            self.groups.append(group)
            before, free = free, self._free_directions(self.guess).shape[1]
            if free == before:
                closers.append(group)
        return closers

    def _treat_loops(self, loops: Loops) -> None:
        if loops == "merge":
            self._merge_neighbours()
        closers = self._loop_closers()
        names = [name for group in closers for name in group]
        if not names:
            return
        if loops == "merge":
            raise InputError(
                f"The heat loop through {listing(names)} is not one of consecutive exchangers, so it cannot be merged. "
                "Use --loops imbalance or --loops separate-flows."
            )
        if loops == "imbalance":
            self.groups = [group for group in self.groups if group not in closers]
            self.notes.append(f"Heat loops: the two sides of {listing(names)} could differ in duty in the flow steps.")
            return
        for name in names:
            self.first_guess = np.append(self.first_guess, self.first_guess[self._side(name, "cold")])
            self.unknowns[name] = len(self.unknowns)
        self.notes.append(f"Heat loops: the cold side of {listing(names)} has its own flow, so mass does not balance.")

    def _merge_neighbours(self) -> None:
        """Join exchangers that follow each other on both their streams. Sensors in between only divide the duty."""
        sides, between = self.topology.exchangers, set()
        after = {sides[name]["hot"].inlet: name for (name,) in self.groups}
        for name in after.values():
            if (other := after.get(sides[name]["hot"].outlet)) is None:
                continue
            one, two = sides[name]["cold"], sides[other]["cold"]
            if shared := {one.inlet, one.outlet} & {two.inlet, two.outlet}:
                joined = [group for group in self.groups if name in group or other in group]
                self.groups = [group for group in self.groups if group not in joined]
                self.groups.append([member for group in joined for member in group])
                between |= {*shared, sides[name]["hot"].outlet}
        inner = np.array([self.balances.ports.get(name) in between for name in self.seen.variables])
        self.errors = np.where(inner, self.errors / _FAINT**0.75, self.errors)
        self.notes += [f"Heat loops: {listing(group)} were merged." for group in self.groups if len(group) > 1]
