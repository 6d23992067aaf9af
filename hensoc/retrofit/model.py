"""A network in one period as a function of its duties and split fractions.

With duties as the unknowns, the flowsheet gives the temperatures from heat balances alone. This adds what a search
needs: approaches, bounds and areas. Every method takes a batch of points, one a row.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from hensoc.case.quantities import Flow
from hensoc.flowsheet.physics import conductance, effectiveness, transfer_units
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.units.exchanger import Exchanger
from hensoc.flowsheet.zones import least_difference
from hensoc.numerics.arrays import Flags, Floats
from hensoc.retrofit.balancing import Balanced, LayoutBalances
from hensoc.retrofit.layout import Layout
from hensoc.retrofit.plant import PORTS, Plant
from hensoc.tolerances import SIZED_WITHIN

HOT_IN, HOT_OUT, COLD_IN, COLD_OUT = range(4)
ENDS = ("hot end", "cold end")
_LEAST_FRACTION = 0.02  # a valve does not control well below this
_ALONG = np.linspace(0, 1, 25)  # enough to follow a curve without corners to 0.01 K
_STEP = 1e-3  # of a variable's scale
_LEFT_TO_THE_SIMULATION = ("effective_ua", "temperature_cross")
"""Limits on these are checked only when a plan is simulated."""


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
        self._balances = balances = LayoutBalances(plant, structure.layout, self.operation, self.units)
        self.variables, self.forks, self.streams = balances.variables, balances.forks, balances.streams
        count, streams = len(self.units), plant.case.streams
        self.duty_scale = max(sum(map(self.operation.duty, streams)) / max(2 * count, 1), 1e-9)
        self.scale = np.array([self.duty_scale] * count + [1.0] * (len(self.variables) - count))
        in_branches = np.argwhere(balances.scopes).tolist()
        self._latent_branches = [
            (unit, side) for unit, side in in_branches if streams[self.streams[unit][side]].isothermal
        ]
        self._last: Balanced | None = None
        self._set_approaches()
        self._set_bounds()

    @property
    def flowsheet(self) -> Flowsheet:
        return self._balances.flowsheet

    def changed(self, structure: Structure) -> "DutyModel":
        return DutyModel(self.plant, structure, self.period, self._present or self)

    def point(self, values: Mapping[str, float]) -> Floats:
        return np.array([values.get(name, 0.0) for name in self.variables])

    def balanced(self, x: Floats) -> Balanced:
        if (
            self._last is None or x is not self._last.x
        ):  # temperatures, rates and margins ask for the same points in turn
            self._last = Balanced(self._balances, x)
        return self._last

    def temperatures(self, x: Floats) -> Floats:
        return self.balanced(x).temperatures + self._outside

    def misses(self, x: Floats) -> Floats:
        """[point, stream]: how much more heat each stream leaves with than now, kW."""
        return self.balanced(x).heat_leaving - (self._present or self)._heat_leaving_now

    def savings(self, x: Floats) -> Floats:
        """For a year of this period."""
        cost = x @ self.prices if self._has_fixed_prices else self.balanced(x).solution["cost"]
        return self.operation.values["cost"] - cost

    def around(self, x: Floats, count: int) -> Floats:
        """A point, followed by those with a small step in each of the first `count` variables."""
        return x + _STEP * self.scale * np.eye(count + 1, len(x), -1)

    @staticmethod
    def slopes(values: Floats) -> Floats:
        """[value, variable] from the values at the points `around` one, for each variable over its scale."""
        return (values[1:] - values[0]).T / _STEP

    def end_differences(self, temperatures: Floats) -> Floats:
        """Each unit's temperature differences at its hot end and its cold end."""
        facing = np.where(self._cocurrent[:, None], temperatures[..., 2:], temperatures[..., :1:-1])
        return temperatures[..., :2] - facing

    def margins(self, x: Floats, temperatures: Floats) -> Floats:
        """How far each constraint is from being broken, in K or % of a latent duty. `constraints` names them."""
        ends = (self.end_differences(temperatures) - self.floors)[:, self.limited].reshape(len(x), -1)
        if not (self._bent or self._limits or self._latent_branches):
            return ends
        balanced = self.balanced(x)
        limits = []
        for name, sign, bound in self._limits:
            port = self._port_of(name)
            limits.append(sign * ((temperatures[:, port[0], port[1]] if port else balanced.solution[name]) - bound))
        inside = self._closest_inside(x) - self._inside_floors
        # A latent enthalpy is the share that is vapour.
        latent = [
            100 * (1 - 2 * side) * (balanced.enthalpies[:, unit, 2 * side + 1] - side)
            for unit, side in self._latent_branches
        ]
        return np.column_stack([ends, inside, *limits, *latent])

    @cached_property
    def constraints(self) -> list[tuple[int, str]]:
        """The unit and the place of each margin."""
        ends = [(unit, end) for unit in np.flatnonzero(self.limited).tolist() for end in ENDS]
        limits = [self._place_of_limit(name) for name, _, _ in self._limits]
        latent = [(unit, "latent heat of its branch") for unit, _ in self._latent_branches]
        return [*ends, *((unit, "inside") for unit in self._bent), *limits, *latent]

    def rates(self, x: Floats) -> Floats:
        """Each unit's mean capacity rates, hot and cold."""
        return self.balanced(x).rates

    def capacities(self, x: Floats, temperatures: Floats, areas: Floats) -> Floats:
        """The duty that each exchanger would transfer with these areas and no bypass."""
        rates, ua = self.rates(x), areas * self.coefficients * self.balanced(x).film_factors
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
        return least / (self.coefficients * self.balanced(x).film_factors)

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
        """The slope of the cost. With flue gas it is that at the present duties, since the stack follows them."""
        case, now = self.plant.case, self.point(self.operation.values | self._even_fractions)
        if self._has_fixed_prices:
            return self.point({f"{name}.duty": case.price_of(unit) for name, unit in case.utility_units.items()})
        slopes = self.slopes(self.balanced(self.around(now, len(self.units))).solution["cost"]) / self.duty_scale
        return np.append(slopes, np.zeros(len(self.variables) - len(slopes)))

    @property
    def _even_fractions(self) -> dict[str, float]:
        new = (fork for fork in self.forks if fork.name not in self.plant.case.splits)
        return {f"{fork.name}.{branch}": 1 / len(fork.branches) for fork in new for branch in fork.branches}

    @cached_property
    def _has_fixed_prices(self) -> bool:
        utilities = map(self.plant.case.utility_of, self.plant.case.utility_units)
        return all(utility is None or utility.ambient is None for utility in utilities)

    @cached_property
    def _heat_leaving_now(self) -> Floats:
        return Balanced(self._balances, self.point(self.operation.values)[None]).heat_leaving

    @cached_property
    def heating(self) -> Floats:
        """1 for each heater's duty."""
        return self.point({f"{name}.duty": 1.0 for name in self.plant.case.heaters})

    def balance_rows(self, x: Floats) -> Floats:
        """The slopes of what must not change: each stream's outlet, and the sum of each split's fractions."""
        rows = np.zeros((len(self.structure.layout) + len(self.forks), len(self.variables)))
        misses = self.misses(self.around(x, len(self.units)))
        rows[: misses.shape[1], : len(self.units)] = self.slopes(misses) / self.duty_scale
        for row, fork in zip(rows[misses.shape[1] :], self.forks, strict=True):
            row[[self.variables.index(f"{fork.name}.{branch}") for branch in fork.branches]] = 1.0
        return rows

    def _set_approaches(self) -> None:
        """No end may come closer than its least approach, or than it is now if that is closer."""
        plant, case, values = self.plant, self.plant.case, self.operation.values
        moved = {change.unit for change in self.structure.changes}
        self._arrangements: dict[tuple[Flow, int], list[int]] = defaultdict(list)
        self._cocurrent, self.limited = np.zeros(len(self.units), bool), np.ones(len(self.units), bool)
        self._outside, present, approaches = np.zeros((len(self.units), 4)), [], []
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
                utility = case.utility_of(name)
                self.limited[unit] = utility is not None
                stated.append(utility.dt_contribution if utility else None)
                if utility:
                    outside = [utility.supply, utility.target if utility.ambient is None else utility.supply]
                    inside = [values[f"{name}.inlet"], values[f"{name}.outlet"]]
                    ports = outside + inside if utility.kind == "hot" else inside + outside
                    first = HOT_IN if utility.kind == "hot" else COLD_IN
                    self._outside[unit, first : first + 2] = outside
            present.append(ports)
            approaches.append(plant.approach(*stated))
        self.approaches = np.array(approaches)
        self.floors = np.minimum(self.end_differences(np.array(present)), self.approaches[:, None])
        media, exchanging = self.plant.flowsheet.media, self.streams[: len(self.exchangers)]
        self._bent = [unit for unit, sides in enumerate(exchanging) if not all(media[x].constant for x in sides)]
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
        self._limits: list[tuple[str, float, float]] = []
        ranged = any(x.min_temperature is not None or x.max_temperature is not None for x in case.streams.values())
        for name, limit in (self.flowsheet if ranged else self.plant.flowsheet).limits.items():
            low = -np.inf if limit.min is None else min(limit.min, values.get(name, np.inf))
            high = np.inf if limit.max is None else max(limit.max, values.get(name, -np.inf))
            if name in self.variables:
                index = self.variables.index(name)
                self.lower[index], self.upper[index] = max(self.lower[index], low), min(self.upper[index], high)
            elif self._follows_duties(name):
                self._limits += [
                    (name, sign, bound) for sign, bound in ((1.0, low), (-1.0, high)) if np.isfinite(bound)
                ]

    def _port_of(self, name: str) -> tuple[int, int] | None:
        owner, _, quantity = name.rpartition(".")
        if (unit := self._balances.index.get(owner)) is None or quantity not in (*PORTS, "inlet", "outlet"):
            return None
        beside_utility = (HOT_IN if self.streams[unit][0] else COLD_IN) + (quantity == "outlet")
        return unit, PORTS.index(quantity) if quantity in PORTS else beside_utility

    def _follows_duties(self, name: str) -> bool:
        if self._port_of(name):
            return True
        quantity = self.flowsheet.quantities.get(name)
        return bool(quantity and quantity.variable.role == "output" and not name.endswith(_LEFT_TO_THE_SIMULATION))

    def _place_of_limit(self, name: str) -> tuple[int, str]:
        """A limit on anything but a unit is put down to the last unit before it."""
        owner, _, quantity = name.rpartition(".")
        if owner in self.units:
            return self.units.index(owner), f"limit on {quantity}"
        topology = self.flowsheet.topology
        port = self.flowsheet.ports.get(name, topology.streams[owner].outlet if owner in topology.streams else 0)
        ways = ((way.outlet, unit) for unit, x in enumerate(self.units) for way in topology.passages[x].values())
        return max((way for way in ways if way[0] <= port), default=(0, 0))[1], f"limit on {name}"

    def _closest_inside(self, x: Floats) -> Floats:
        """The least temperature difference in each exchanger with a curved side."""
        balanced, media = self.balanced(x), self.plant.flowsheet.media
        if not self._bent:
            return np.empty((len(x), 0))
        hot, cold = np.moveaxis(balanced.temperatures_inside(_ALONG)[:, self._bent], 2, 0)
        closest = (hot - np.where(self._cocurrent[self._bent, None], cold, cold[..., ::-1])).min(axis=2)
        for column, unit in enumerate(self._bent):
            if any(len(media[stream].bends) for stream in self.streams[unit]):
                table = self.plant.case.exchangers.get(self.units[unit]) or Exchanger()
                closest[:, column] = least_difference(
                    table, balanced.inlet(unit, 0), balanced.inlet(unit, 1), x[:, unit]
                )
        return closest

    def _thermal(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Effectiveness, ratio of the rates and the smaller rate, for each exchanger."""
        count = len(self.exchangers)
        rates, temperatures = self.rates(x)[:, :count], self.temperatures(x)[:, :count]
        least = rates.min(axis=2)
        most_duty = least * np.maximum(temperatures[..., HOT_IN] - temperatures[..., COLD_IN], 1e-9)
        return np.clip(x[:, :count] / most_duty, 0.0, 1.0), least / rates.max(axis=2), least
