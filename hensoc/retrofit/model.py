"""A network in one period as a function of its duties and split fractions.

With duties as the unknowns, temperatures follow from heat balances alone, and are linear where capacity rates are
constant. Every method takes a batch of points, one a row.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hensoc.case.quantities import Flow
from hensoc.flowsheet.physics import conductance, effectiveness, transfer_units
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.retrofit.layout import Fork, Layout, Path, units_on
from hensoc.retrofit.plant import PORTS, Plant
from hensoc.targeting.profiles import Profile
from hensoc.tolerances import SIZED_WITHIN

HOT_IN, HOT_OUT, COLD_IN, COLD_OUT = range(4)
ENDS = ("hot end", "cold end")
_LEAST_FRACTION, _TRICKLE = 0.02, 1e-6
_LATENT_RATE = 1e12  # kW/K


@dataclass(frozen=True)
class Change:
    """`unit` is the exchanger that is new or moved, or the new split."""

    kind: Literal["new match", "resequence", "repipe", "split"]
    unit: str
    text: str


@dataclass(frozen=True)
class Structure:
    layout: Layout
    changes: tuple[Change, ...] = ()

    @property
    def new_exchangers(self) -> list[str]:
        return [change.unit for change in self.changes if change.kind == "new match"]

    @property
    def piping_changes(self) -> int:
        return sum(change.kind != "new match" for change in self.changes)


def present_model(plant: Plant, period: str) -> "DutyModel":
    return DutyModel(plant, Structure(plant.layout), period)


class DutyModel:
    """A point holds the exchangers' duties, then the heaters' and coolers', then every branch's fraction."""

    def __init__(self, plant: Plant, structure: Structure, period: str, present: "DutyModel | None" = None) -> None:
        self._present = present
        self.plant, self.structure, self.period, self.operation = plant, structure, period, plant.periods[period]
        self.exchangers = [*plant.case.exchangers, *structure.new_exchangers]
        self.units = [*self.exchangers, *plant.case.utility_units]
        self.forks: list[Fork] = []
        self.streams: list[list[str]] = [["", ""] for _ in self.units]
        """Each unit's hot and cold stream; empty on the side of a utility."""
        count = len(self.units)
        self._index = {name: index for index, name in enumerate(self.units)}
        # Scope 0 is a whole stream, and each branch is a scope inside its parent. A unit upstream of a port
        # changes it by its duty over the flow of the innermost scope that holds both.
        self._parents: list[int] = []
        self._upstream = np.full((count, 4, count), -1)
        self._scope = np.zeros((count, 2), dtype=int)
        self._start, self._slope = np.zeros((count, 4)), np.zeros((count, 4))
        for stream, path in structure.layout.items():
            self._walk(self.operation.profiles[stream], path, np.full(count, -1), 0)
        self._curved = {
            stream: np.array([(self._index[unit], HOT_IN if profile.hot else COLD_IN) for unit in units])
            for stream, profile in self.operation.profiles.items()
            if profile.is_curved and (units := list(units_on(structure.layout[stream])))
        }
        self._by_scope = [
            (self._upstream == s).reshape(-1, count).T.astype(float) for s in range(len(self._parents) + 1)
        ]
        self.variables = [f"{unit}.duty" for unit in self.units]
        self.variables += [f"{fork.name}.{branch}" for fork in self.forks for branch in fork.branches]
        self.duty_scale = max(sum(p.duty for p in self.operation.profiles.values()) / max(2 * count, 1), 1e-9)
        self.scale = np.array([self.duty_scale] * count + [1.0] * len(self._parents))
        self._latent_branches = [
            (unit, 2 * side + 1, self.operation.profiles[stream].duty or 1.0)
            for unit, side in np.argwhere(self._scope).tolist()
            if plant.case.streams[stream := self.streams[unit][side]].isothermal
        ]
        self._last = np.empty(0), np.empty(0)
        self._set_approaches()
        self._set_bounds()

    def changed(self, structure: Structure) -> "DutyModel":
        return DutyModel(self.plant, structure, self.period, self._present or self)

    def point(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(name, 0.0) for name in self.variables])

    def shares(self, x: Floats) -> Floats:
        """The share of its stream's flow in each scope."""
        shares = np.ones((len(x), len(self._parents) + 1))
        for scope, parent in enumerate(self._parents):
            shares[:, scope + 1] = shares[:, parent] * np.maximum(x[:, len(self.units) + scope], _TRICKLE)
        return shares

    def side_shares(self, x: Floats) -> Floats:
        return self.shares(x)[:, self._scope]

    def heats(self, x: Floats) -> Floats:
        """At each unit's four ports, how far the stream has come along its profile, in kW of the whole stream."""
        if x is not self._last[0]:  # temperatures, rates and margins all ask for the same points in turn
            duties, shares = x[:, : len(self.units)], self.shares(x)
            heat = sum(duties @ upstream / shares[:, scope, None] for scope, upstream in enumerate(self._by_scope))
            self._last = x, np.reshape(heat, (len(x), -1, 4))
        return self._last[1]

    def temperatures(self, x: Floats) -> Floats:
        heats = self.heats(x)
        temperatures = self._start + self._slope * heats
        for stream, sides in self._curved.items():
            unit, inlet = sides[:, :1], sides[:, 1:]
            ports = inlet + np.arange(2)
            temperatures[:, unit, ports] = self.operation.profiles[stream].at(heats[:, unit, ports])
        return temperatures

    def end_differences(self, temperatures: Floats) -> Floats:
        """Each unit's temperature differences at its hot end and its cold end."""
        facing = np.where(self._cocurrent[:, None], temperatures[..., 2:], temperatures[..., :1:-1])
        return temperatures[..., :2] - facing

    def margins(self, x: Floats, temperatures: Floats) -> Floats:
        """How far each constraint is from being broken, in K or % of a latent duty. `constraints` names them."""
        ends = (self.end_differences(temperatures) - self.floors)[:, self.limited].reshape(len(x), -1)
        if not (self._bent or self._port_limits or self._latent_branches):
            return ends
        limits = [sign * (temperatures[:, unit, port] - bound) for unit, port, sign, bound in self._port_limits]
        inside = self._closest_inside(x) - self._inside_floors
        latent = [100 * (1 - self.heats(x)[:, unit, port] / duty) for unit, port, duty in self._latent_branches]
        return np.column_stack([ends, inside, *limits, *latent])

    @cached_property
    def constraints(self) -> list[tuple[int, str]]:
        """The unit and the place of each margin."""
        ends = [(unit, end) for unit in np.flatnonzero(self.limited).tolist() for end in ENDS]
        limits = [(unit, f"limit on {PORTS[port]}") for unit, port, _, _ in self._port_limits]
        latent = [(unit, "latent heat of its branch") for unit, _, _ in self._latent_branches]
        return [*ends, *((unit, "inside") for unit in self._bent), *limits, *latent]

    def rates(self, x: Floats) -> Floats:
        """Each unit's mean capacity rates, hot and cold."""
        rates = np.tile(1 / np.maximum(np.abs(self._slope[:, ::2]), 1 / _LATENT_RATE), (len(x), 1, 1))
        heats = self.heats(x) if self._curved else np.empty(0)
        for stream, sides in self._curved.items():
            profile, (unit, inlet) = self.operation.profiles[stream], sides.T
            start = heats[:, unit, inlet]
            heat = np.maximum(heats[:, unit, inlet + 1] - start, 1e-6 * profile.duty)
            change = np.abs(profile.at(start + heat) - profile.at(start))
            rates[:, unit, inlet // 2] = heat / np.maximum(change, heat / _LATENT_RATE)
        return rates * self.side_shares(x)

    def capacities(self, x: Floats, temperatures: Floats, areas: Floats) -> Floats:
        """The duty that each exchanger would transfer with these areas and no bypass."""
        rates, ua = self.rates(x), areas * self.coefficients
        result = np.empty((len(x), len(self.exchangers)))
        for (flow, shells), group in self._arrangements.items():
            result[:, group] = conductance(ua[:, group], rates[:, group, 0], rates[:, group, 1], flow, shells)
        return result * (temperatures[..., HOT_IN] - temperatures[..., COLD_IN])[:, : len(self.exchangers)]

    def needed_areas(self, x: Floats, wanted: Flags | bool = True) -> Floats:
        """The area that each `wanted` exchanger's duty takes; infinite where its arrangement cannot deliver it."""
        effect, ratio, least = self._thermal(x)
        effect *= wanted
        for (flow, shells), group in self._arrangements.items():
            least[:, group] *= effect[:, group].any() and transfer_units(
                effect[:, group], ratio[:, group], flow, shells
            )
        return least / self.coefficients

    def added_areas(self, x: Floats) -> Floats:
        """The area that each exchanger lacks for its duty."""
        temperatures, count = self.temperatures(x), len(self.exchangers)
        capacities = self.capacities(x, temperatures, self.installed[None])
        driving = np.maximum(temperatures[:, :count, HOT_IN] - temperatures[:, :count, COLD_IN], SIZED_WITHIN)
        short = x[:, :count] > capacities * (1 + SIZED_WITHIN / driving) + 3e-6 * self.duty_scale
        return np.maximum(self.needed_areas(x, short) - self.installed, 0.0)

    def strains(self, x: Floats) -> Floats:
        """Each shell or cross-flow exchanger's duty as a share of what infinite area would give; 0 for the others."""
        effect, ratio, _ = self._thermal(x)
        strains = np.zeros_like(effect)
        for (flow, shells), group in self._arrangements.items():
            if flow in ("shell", "cross"):
                strains[:, group] = effect[:, group] / effectiveness(np.inf, ratio[:, group], flow, shells)
        return strains

    @property
    def has_shells(self) -> bool:
        """Whether any exchanger can reach its limit before its ends meet."""
        return any(flow in ("shell", "cross") for flow, _ in self._arrangements)

    @property
    def is_curved(self) -> bool:
        return bool(self._curved)

    @cached_property
    def coefficients(self) -> Floats:
        sides = zip(self.exchangers, self.streams, strict=False)
        coefficients = [self.plant.coefficient(name, (hot, cold), self.period) for name, (hot, cold) in sides]
        return np.array(coefficients) * [self.operation.corrections.get(name, 1.0) for name in self.exchangers]

    @cached_property
    def installed(self) -> Floats:
        return np.array([self.plant.areas.get(name, 0.0) for name in self.exchangers])

    @cached_property
    def prices(self) -> Floats:
        case = self.plant.case
        return self.point({f"{name}.duty": case.price_of(unit) for name, unit in case.utility_units.items()})

    @cached_property
    def heating(self) -> Floats:
        """1 for each heater's duty."""
        return self.point({f"{name}.duty": 1.0 for name in self.plant.case.heaters})

    def balances(self) -> tuple[Floats, Floats]:
        """Rows and values of equations: each stream's duties add up to its load, and each split's fractions to 1."""
        row = {name: index for index, name in enumerate(self.operation.profiles)}
        rows = np.zeros((len(row) + len(self.forks), len(self.variables)))
        totals, values = np.zeros(len(rows)), self.operation.values
        for unit, sides in enumerate(self.streams):
            for stream in filter(None, sides):
                rows[row[stream], unit] = 1.0
            for stream in self.plant.sides.get(self.units[unit], sides):
                if stream:
                    totals[row[stream]] += values.get(self.variables[unit], 0.0)
        column = len(self.units)
        for index, fork in enumerate(self.forks, len(row)):
            rows[index, column : column + len(fork.branches)], totals[index] = 1.0, 1.0
            column += len(fork.branches)
        return rows, totals

    def _walk(self, profile: Profile, path: Path, upstream: Indices, scope: int) -> Indices:
        inlet = HOT_IN if profile.hot else COLD_IN
        for item in path:
            if isinstance(item, Fork):
                self.forks.append(item)
                first = len(self._parents) + 1
                self._parents += [scope] * len(item.paths)
                ends = [self._walk(profile, inner, upstream.copy(), first + n) for n, inner in enumerate(item.paths)]
                upstream[(np.max(ends, axis=0) >= 0) & (upstream < 0)] = scope
                continue
            unit = self._index[item]
            self._upstream[unit, inlet] = upstream
            upstream[unit] = scope
            self._upstream[unit, inlet + 1] = upstream
            self._scope[unit, inlet // 2], self.streams[unit][inlet // 2] = scope, profile.name
            self._start[unit, inlet : inlet + 2], self._slope[unit, inlet : inlet + 2] = profile.line
        return upstream

    def _set_approaches(self) -> None:
        """No end may come closer than its least approach, or than it is now if that is closer."""
        plant, case, values = self.plant, self.plant.case, self.operation.values
        moved = {change.unit for change in self.structure.changes}
        self._arrangements: dict[tuple[Flow, int], list[int]] = defaultdict(list)
        self._cocurrent, self.limited = np.zeros(len(self.units), bool), np.ones(len(self.units), bool)
        present, approaches = [], []
        for unit, (name, sides) in enumerate(zip(self.units, self.streams, strict=True)):
            stated = [case.streams[stream].dt_contribution for stream in sides if stream]
            ports = [np.inf, np.inf, 0.0, 0.0]
            if unit < len(self.exchangers):
                table = case.exchangers.get(name)
                self._arrangements[(table.flow, table.shells) if table else ("counter", 1)].append(unit)
                self._cocurrent[unit] = table is not None and table.flow == "parallel"
                if name not in moved:
                    ports = [values[f"{name}.{port}"] for port in PORTS]
            else:
                served = case.heaters.get(name) or case.coolers[name]
                utility = case.utilities.get(served.utility or "")
                self.limited[unit] = utility is not None
                stated.append(utility.dt_contribution if utility else None)
                if utility:
                    outside = [utility.supply, utility.target if utility.ambient is None else utility.supply]
                    inside = [values[f"{name}.inlet"], values[f"{name}.outlet"]]
                    ports = outside + inside if utility.kind == "hot" else inside + outside
                    first = HOT_IN if utility.kind == "hot" else COLD_IN
                    self._start[unit, first : first + 2] = outside
            present.append(ports)
            approaches.append(plant.approach(*stated))
        self.approaches = np.array(approaches)
        self.floors = np.minimum(self.end_differences(np.array(present)), self.approaches[:, None])
        curved = {unit for sides in self._curved.values() for unit in sides[:, 0].tolist()}
        self._bent = sorted(unit for unit in curved if unit < len(self.exchangers))
        self._inside_floors = self.approaches[self._bent]
        if self._bent:
            now = self._present or self
            closest = now._closest_inside(now.point(values)[None])[0].tolist()
            before = {now.units[unit]: difference for unit, difference in zip(now._bent, closest, strict=True)}
            kept = [np.inf if self.units[u] in moved else before.get(self.units[u], np.inf) for u in self._bent]
            self._inside_floors = np.minimum(self._inside_floors, kept)

    def _set_bounds(self) -> None:
        """Heaters and coolers cannot grow, and the case's limits hold, or are broken no further than now."""
        case, values = self.plant.case, self.operation.values
        self.lower, self.upper = np.zeros(len(self.variables)), np.full(len(self.variables), np.inf)
        for unit, (name, served) in enumerate(case.utility_units.items(), len(self.exchangers)):
            largest = max(operation.values[f"{name}.duty"] for operation in self.plant.periods.values())
            self.upper[unit] = largest if served.max_duty is None else served.max_duty
        fixed = {f"{fork.name}.{branch}" for fork in self.forks for branch in fork.fixed}
        for index, name in enumerate(self.variables[len(self.units) :], len(self.units)):
            now = values.get(name, 1.0)
            self.lower[index], self.upper[index] = (now, now) if name in fixed else (min(_LEAST_FRACTION, now), 1.0)
        self._port_limits: list[tuple[int, int, float, float]] = []
        for variable, limit in case.limits.items():
            low = -np.inf if limit.min is None else min(limit.min, values[variable])
            high = np.inf if limit.max is None else max(limit.max, values[variable])
            owner, _, quantity = variable.rpartition(".")
            if variable in self.variables:
                index = self.variables.index(variable)
                self.lower[index], self.upper[index] = max(self.lower[index], low), min(self.upper[index], high)
            elif owner in self._index and quantity in (*PORTS, "inlet", "outlet"):
                unit = self._index[owner]
                beside_utility = (HOT_IN if self.streams[unit][0] else COLD_IN) + (quantity == "outlet")
                port = PORTS.index(quantity) if quantity in PORTS else beside_utility
                bounds = (1.0, low), (-1.0, high)
                self._port_limits += [(unit, port, sign, bound) for sign, bound in bounds if np.isfinite(bound)]

    def _closest_inside(self, x: Floats) -> Floats:
        """The least temperature difference in each exchanger with a curved side, which lies at one of the corners."""
        heats, closest = self.heats(x), np.empty((len(x), len(self._bent)))
        for column, unit in enumerate(self._bent):
            hot, cold = (self.operation.profiles[stream] for stream in self.streams[unit])
            hot_in, hot_out, cold_in, cold_out = heats[:, unit].T[..., None]
            first, last = (cold_in, cold_out) if self._cocurrent[unit] else (cold_out, cold_in)
            spans = (hot, hot_in, hot_out), (cold, first, last)
            along = np.concatenate([(side.curve.heat - a) / (b - a + 1e-30) for side, a, b in spans], axis=1)
            along = np.minimum(np.maximum(along, 0.0), 1.0)
            warm, cool = (side.at(a + along * (b - a)) for side, a, b in spans)
            closest[:, column] = (warm - cool).min(axis=1)
        return closest

    def _thermal(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Effectiveness, ratio of the rates and the smaller rate, for each exchanger."""
        count = len(self.exchangers)
        rates, temperatures = self.rates(x)[:, :count], self.temperatures(x)[:, :count]
        least = rates.min(axis=2)
        most_duty = least * np.maximum(temperatures[..., HOT_IN] - temperatures[..., COLD_IN], 1e-9)
        return np.clip(x[:, :count] / most_duty, 0.0, 1.0), least / rates.max(axis=2), least
