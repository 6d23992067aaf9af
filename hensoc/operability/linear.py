"""Optimal operation at given flows as a linear programme in the duties (Aguilera and Marchetti 1998).

An exchanger transfers K (T_hot,in − T_cold,in), where K = ε Cmin depends on the flows and the bypass alone.
So a bypass makes the duty free between two linear bounds, and no log mean is needed.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from hensoc.flowsheet.solution import Solution
from hensoc.flowsheet.topology import handle_of
from hensoc.numerics.arrays import Floats
from hensoc.operability.balances import LinearBalances, Slopes
from hensoc.operability.split_range import Saturation
from hensoc.operability.vertices import Programme

_ROUNDING = 1e-3  # K
_CROSS = ".temperature_cross"
_NO_SIZE = 1e-9  # transfer units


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


class Lineariser:
    """Sets up the programme's rows at batches of simulated points."""

    def __init__(self, balances: LinearBalances) -> None:
        self.balances, case, sheet = balances, balances.case, balances.flowsheet
        self.limits = sheet.limits
        self.handles = tie_order(balances)
        self.targets = [name for name, stream in case.streams.items() if stream.has_target]
        ends = [f"{name}.{end}" for name in case.exchangers for end in ("hot_in", "cold_in")]
        ends += [f"{name}.{end}" for name in case.utility_units for end in ("inlet", "outlet")]
        stated = (name for name in (case.objective, *self.limits) if sheet.variables[name].role == "output")
        self.variables = [
            *dict.fromkeys([*ends, *(name for name in stated if not name.endswith((".effective_ua", _CROSS)))])
        ]
        """Those whose rows are found. Any other is a duty, or does not depend on the duties."""

    def bounds(self, handle: str) -> tuple[float, float]:
        """The range of a bypass or a utility duty, within the case's limits."""
        limit, low, high = self.limits.get(handle), 0.0, float(self.balances.flowsheet.variables[handle].upper)
        if limit is None:
            return low, high
        return max(low, limit.min or 0.0), high if limit.max is None else min(high, limit.max)

    def at(self, values: Mapping[str, Floats]) -> Iterator["Linearisation"]:
        def read(solution: Solution) -> list[Floats]:
            misses = (self.balances.miss(stream, solution) for stream in self.targets)
            return [*(solution[name] for name in self.variables), *misses]

        slopes, table = self.balances.slopes(values, read), np.column_stack(list(values.values()))
        exchangers = list(self.balances.case.exchangers)
        ranges = np.array([self._conductance_range(name, slopes) for name in exchangers]).reshape(-1, 2, len(table))
        for index, row in enumerate(table):
            found = slopes.rows[index]
            yield Linearisation(
                self,
                dict(zip(values, row.tolist(), strict=True)),
                slopes.scales[index],
                slopes.present[index],
                dict(zip(self.variables, found, strict=False)),
                dict(zip(self.targets, found[len(self.variables) :], strict=True)),
                dict(zip(exchangers, ranges[..., index].tolist(), strict=True)),
                frozenset(compress(self.balances.units, slopes.dry[index])),
            )

    def _conductance_range(self, name: str, slopes: Slopes) -> Floats:
        """K at the least and the widest opening, in the unit of the exchanger's unknown."""
        sheet, solution = self.balances.flowsheet, slopes.solution
        unit, place, scale = (
            sheet.case.exchangers[name],
            sheet.places[name],
            slopes.scales[:, self.balances.column[name]],
        )
        openings = np.array(self.bounds(f"{name}.bypass") if unit.bypass else (0.0, 0.0))[:, None]
        with np.errstate(all="ignore"):
            found = unit.duty_per_kelvin(place, solution, openings) * np.ones((2, 1))
            if any(sheet.media[way.stream].zoned for way in place.passages.values()):
                # Mean rates give K only roughly across a phase change, so let the simulated point correct it.
                present = unit.duty_per_kelvin(place, solution, solution.get(f"{name}.bypass", openings[0]))
                expected = present * (solution[f"{name}.hot_in"] - solution[f"{name}.cold_in"])
                found *= np.where(np.abs(expected) > _ROUNDING * scale, solution[f"{name}.duty"] / expected, 1.0)
        return found / scale


@dataclass(frozen=True)
class Linearisation:
    """A network's temperatures and largest duties as linear functions of its duties, at one point's flows.

    `values` are the simulator's variables there, and `simulated` its unknowns. Where the balances are not linear, the
    rows are tangents at that point.
    """

    source: Lineariser
    values: Mapping[str, float]
    scales: Floats
    simulated: Floats
    rows: Mapping[str, Floats]
    misses: Mapping[str, Floats]
    """How far each stream's outlet is above its target, in kelvin of that stream."""
    conductance_ranges: Mapping[str, Sequence[float]]
    dry: frozenset[str]

    @cached_property
    def _unit_rows(self) -> Floats:
        return np.eye(len(self.simulated))

    @property
    def _one(self) -> Floats:
        return self._unit_rows[-1]

    def _duty(self, unit: str) -> Floats:
        return self._unit_rows[self.source.balances.column[unit]]

    def _scale(self, unit: str) -> float:
        return float(self.scales[self.source.balances.column[unit]])

    def row_of(self, variable: str) -> Floats:
        """A variable in its own unit. One that does not depend on the duties is a constant."""
        owner, _, quantity = variable.rpartition(".")
        if quantity == "duty" and owner in self.source.balances.column:
            return self._duty(owner) * self._scale(owner)
        if variable.endswith(_CROSS) and (utility := self.source.balances.case.utility_of(owner)):
            # That of a unit at work. One that is off has no cross, and is among the `crossed`.
            return (1 if utility.kind == "hot" else -1) * (self.rows[f"{owner}.inlet"] - utility.target * self._one)
        return self.rows[variable] if variable in self.rows else self._one * self.values[variable]

    def difference(self, exchanger: str) -> Floats:
        """The hot inlet less the cold inlet."""
        return self.rows[f"{exchanger}.hot_in"] - self.rows[f"{exchanger}.cold_in"]

    def bounds(self, handle: str) -> tuple[float, float]:
        return self.source.bounds(handle)

    @cached_property
    def idle(self) -> frozenset[str]:
        """The units that can transfer nothing here: they have no flow, or no size."""
        return self.dry | {name for name, (most, _) in self.conductance_ranges.items() if most < _NO_SIZE}

    @cached_property
    def pinned(self) -> frozenset[str]:
        """The handles whose limits leave them no range."""
        ranges = {handle: self.bounds(handle) for handle in self.source.handles}
        return frozenset(handle for handle, (low, high) in ranges.items() if low >= high)

    def passive_equations(self) -> Floats:
        """The equations of the units that no handle moves."""
        rows = [self._duty(unit) for unit in self.source.balances.units if unit in self.idle]
        for name, (most, _) in self.conductance_ranges.items():
            if name not in self.idle and not self.source.balances.case.exchangers[name].bypass:
                rows.append(self._duty(name) - most * self.difference(name))
        return np.array(rows).reshape(-1, len(self._one))

    def network(self, released: frozenset[str], crossed: frozenset[str]) -> LinearNetwork:
        """The programme without the targets of the streams in `released`.

        Heat flows backwards in the exchangers in `crossed`. Its heaters and coolers are off: the stream
        arrives beyond their utility's temperature.
        """
        case, rows, drives = self.source.balances.case, [], {}
        for name, exchanger in case.exchangers.items():
            if exchanger.bypass and name not in self.idle:
                sign, (most, least) = -1 if name in crossed else 1, self.conductance_ranges[name]
                drives[name] = drive = sign * self.difference(name)
                duty = sign * self._duty(name)
                rows += [
                    ((f"{name}.bypass", "min"), duty - most * drive),
                    ((f"{name}.bypass", "max"), least * drive - duty),
                ]
            elif exchanger.bypass:
                rows += [((f"{name}.bypass", "min"), 0 * self._one), ((f"{name}.bypass", "max"), -self._one)]
        for name in case.utility_units:
            handle, duty = f"{name}.duty", self._duty(name)
            low, high = (bound / self._scale(name) for bound in self.bounds(handle))
            rows.append(((handle, "min"), low * self._one - duty))
            if math.isfinite(high):
                rows.append(((handle, "max"), duty - high * self._one))
            if (utility := case.utility_of(name)) and name not in self.idle:
                supply, sign = self._one * utility.supply, 1 if name in case.heaters else -1
                drive, passed = (
                    sign * (supply - self.rows[f"{name}.inlet"]),
                    sign * (self.rows[f"{name}.outlet"] - supply),
                )
                if name + _CROSS in self.source.limits:
                    drive = -self.row_of(name + _CROSS)
                drives[name] = -drive if name in crossed else drive
                rows.append(((handle, "max"), duty if name in crossed else passed))
        rows += self._limit_rows(crossed | self.idle)
        targets = {name: miss for name, miss in self.misses.items() if name not in released}
        for name, miss in targets.items():
            # These matter only where the targets cannot all be met, whatever the handles do.
            rows += [((f"{name}.target", "min"), -miss - _ROUNDING * self._one)]
            rows += [((f"{name}.target", "max"), miss - _ROUNDING * self._one)]
        # A handle that cannot move stands at its least value, whichever of its rows holds it there.
        still = self.pinned | {f"{name}.duty" for name in crossed if name in case.utility_units}
        names = tuple((name, "min" if name in still else bound) for (name, bound), _ in rows)
        constraints = np.array([row for _, row in rows]).reshape(-1, len(self._one))
        ties = [-constraints[names.index((handle, "min"))] for handle in self.source.handles]
        return LinearNetwork(
            self.scales,
            np.array([self.row_of(case.objective) * (-1 if case.maximize else 1), *ties]),
            np.vstack([self.passive_equations(), *targets.values()]),
            names,  # type: ignore[arg-type]
            constraints,
            targets,
            drives,
        )

    def _limit_rows(self, off: frozenset[str]) -> list[tuple[tuple[str, str], Floats]]:
        case, rows = self.source.balances.case, []
        for variable, limit in self.source.limits.items():
            unit = variable.rpartition(".")[0]
            if unit in self.source.balances.column and variable == handle_of(case, unit):
                continue
            row = -self._one if variable.endswith(_CROSS) and unit in off else self.row_of(variable)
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
