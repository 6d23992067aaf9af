"""Optimal operation of a network: at one point with Pyomo, and at many by following the optimal vertex."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from hensoc import units
from hensoc.case.schema import Case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.flowsheet.features import refuse_features
from hensoc.flowsheet.topology import build_topology
from hensoc.numerics.arrays import Floats
from hensoc.operability.balances import LinearBalances
from hensoc.operability.controllability import Controllability
from hensoc.operability.lexicographic import solve_in_order
from hensoc.operability.linear import Linearisation, Lineariser, LinearNetwork
from hensoc.operability.pairing import independent_rows
from hensoc.operability.search import Search
from hensoc.operability.split_range import ActiveSet, Saturation
from hensoc.operability.vertices import Vertex, optimal_vertex
from hensoc.tolerances import FEASIBLE_WITHIN

_LINEAR_UNITS = (units.TEMPERATURE, units.DIFFERENCE, units.POWER, "%")
_MOST_PASSES = 12
_POINTS_AT_ONCE = 64  # each takes a probe for every unit, and memory with the square of their number
_ROUNDING_OF_DUTIES = 1e-11  # a bypass that the programme shuts is then shut exactly
_TIGHT = 1e-6  # K
_TIGHT_AFTER_SEARCH = 1e-4  # K; the nonlinear optimum meets its constraints less exactly


@dataclass(frozen=True)
class Conflict:
    """Targets that cannot be held, and the constraints that stand in their way."""

    targets: tuple[str, ...] = ()
    constraints: tuple[Saturation, ...] = ()

    @classmethod
    def of(cls, network: LinearNetwork, vertex: Vertex) -> "Conflict":
        return cls(network.targets_behind(vertex.conflict), tuple(sorted(active_set(network, vertex.conflict))))


@dataclass(frozen=True)
class Operation:
    """The optimum at one point. `active` is None where no operation is feasible."""

    linearisation: Linearisation
    network: LinearNetwork
    crossed: frozenset[str]
    vertex: Vertex
    allowance: float
    active: ActiveSet | None

    @property
    def unknowns(self) -> Floats:
        return self.network.expand(self.vertex.point)

    @property
    def moves(self) -> bool:
        """Whether the duties differ from those at which the programme was set up."""
        distance = np.abs(self.unknowns - self.linearisation.simulated).max()
        return distance > _TIGHT_AFTER_SEARCH + 10 * self.allowance

    def feasible_with(self, parked: ActiveSet) -> bool:
        """Whether some operation is still feasible here if these handles must stay at these bounds."""
        programme = self.network.programme()
        held = [row for row, name in enumerate(self.network.names) if name in parked]
        rows, limits = (np.concatenate([part, -part[held]]) for part in (programme.rows, programme.limits))
        return optimal_vertex(replace(programme, rows=rows, limits=limits + FEASIBLE_WITHIN)).status != "infeasible"


class Operator:
    """Finds a case's optimal operation.

    Free splits make the problem nonlinear. Then the nonlinear optimum fixes the flows first, and the linear
    programme breaks its ties. With varying specific heats or flue gas, the programme is repeated until its
    tangents are those at its own duties.
    """

    def __init__(self, case: Case, layout: Controllability) -> None:
        refuse_features(case, "operability", "margin")
        _refuse_limits_on_bypassed_flow(case)
        self.case, self.connector = case, BuiltinConnector(case)
        self.simulator, self.description = self.connector.simulator, self.connector.description
        self.balances = LinearBalances(self.simulator)
        self._lineariser = Lineariser(self.balances)
        self.handles = tuple(handle for handle in self.description.variables if handle in self._lineariser.handles)
        """The bypasses and utility duties."""
        self.is_linear = self.simulator.is_linear
        self.held_splits: dict[str, float] = {}
        self._start = dict.fromkeys(self.handles, 0.0)
        self._basis: tuple[int, ...] = ()
        self.search: Search | None = None
        self.released = frozenset(layout.unheld)
        """The streams whose targets cannot be held along with the others."""
        self.reversible: tuple[str, ...] = ()
        """The bypassed exchangers that can be run with heat flowing either way at the nominal point."""

        objective = self.description.variables[case.objective]
        if objective.role == "parameter" or not (objective.name == "cost" or objective.unit in _LINEAR_UNITS):
            key = "maximize" if case.maximize else "minimize"
            raise case.error((key,), "operability needs the cost, a temperature or a duty as the objective.")
        self._nominal_model()
        if self.description.splits or not self.is_linear:
            self.search = Search(self.connector, layout)
        self._settle_nominal()

    @cached_property
    def holding_splits(self) -> "Operator":
        """An operator that leaves the splits at their nominal optimum, and so needs no search."""
        if self.search is None:
            return self
        held, values = copy.copy(self), self._nominal_model().values
        held.held_splits = {name: values[name] for split in self.description.splits for name in split}
        held.search, held._start = None, {handle: values[handle] for handle in self.handles}
        held._settle_nominal()
        return held

    def _nominal_model(self) -> Linearisation:
        model = next(self.linearise({}, self.search.nominal if self.search else None))
        if isinstance(model, str):
            raise self.case.error((), model)
        return model

    def _settle_nominal(self) -> None:
        model = self._nominal_model()
        if self.search is None:
            self.released = self.dependent_targets(model)
        self.reversible = ()
        present = self._operate(model, self.released, self._crossed_in(model))
        drives = present.network.drives
        flipped = {unit: self._solve(model, self.released, present.crossed ^ {unit}) for unit in drives}
        self.reversible = tuple(
            unit
            for unit, other in flipped.items()
            if other.active is not None and abs(other.unknowns[self.balances.column[unit]]) > FEASIBLE_WITHIN
        )
        self._crossed = self._operate(model, self.released, present.crossed).crossed

    def dependent_targets(self, linearisation: Linearisation) -> frozenset[str]:
        """Streams whose outlets follow from the other targets. One without a holder of its own is blamed first."""
        holders, passive = self.simulator.topology.holders, linearisation.passive_equations()
        streams = sorted(linearisation.misses, key=lambda name: name not in holders)
        rows = np.vstack([passive, *(linearisation.misses[name] for name in streams)])[:, :-1]
        kept = independent_rows(rows, range(len(rows)))
        return frozenset(name for row, name in enumerate(streams, len(passive)) if row not in kept)

    def linearise(
        self, inputs: Mapping[str, ArrayLike], positions: Mapping[str, ArrayLike] | None = None
    ) -> Iterator[Linearisation | str]:
        """The linear model at each point, or the simulator's reason why the point is impossible."""
        batch = self.connector.evaluate(
            {**inputs, **self.held_splits, **(self._start if positions is None else positions)}
        )
        size = len(batch.values["cost"])
        sound = [index for index in range(size) if index not in batch.errors]
        for start in range(0, size, _POINTS_AT_ONCE):
            part = [index for index in sound if start <= index < start + _POINTS_AT_ONCE]
            models = self._lineariser.at({name: column[part] for name, column in batch.values.items()})
            for index in range(start, min(start + _POINTS_AT_ONCE, size)):
                yield batch.errors.get(index) or next(models)

    def operation(self, inputs: Mapping[str, float], every_target: bool = False) -> Operation | None:
        """The optimum at one point. Handle positions among the inputs only start the search."""
        guess = {name: value for name, value in inputs.items() if self.description.variables[name].role == "handle"}
        given = {name: np.array([value]) for name, value in inputs.items() if name not in guess}
        return self.operations(given, every_target, guess)[0]

    def operations(
        self, inputs: Mapping[str, Floats], every_target: bool = False, guess: Mapping[str, float] | None = None
    ) -> list[Operation | None]:
        """The optimum at each point of a batch; None where the simulator finds the point impossible."""
        released = frozenset() if every_target else self.released

        def operate(model: Linearisation | str) -> Operation | None:
            if isinstance(model, str):
                return None
            return self._operate(model, released, self._crossed_in(model) if self.search else self._crossed)

        positions = self.search.positions(inputs, guess or {}) if self.search else None
        found = [operate(model) for model in self.linearise(inputs, positions)]
        for done in range(0 if self.is_linear else _MOST_PASSES):
            # Without a search, a point may seem infeasible only because its first capacity rates are rough.
            retry = self.search is None and done < 2
            moving = {i: one for i, one in enumerate(found) if one and one.moves and (one.active is not None or retry)}
            if not moving:
                break
            batch = self._settings([x.linearisation for x in moving.values()], [x.unknowns for x in moving.values()])
            given = {name: values[list(moving)] for name, values in inputs.items()}
            for index, model in zip(moving, self.linearise(given, batch), strict=True):
                found[index] = operate(model) or found[index]
        return found

    def _crossed_in(self, linearisation: Linearisation) -> frozenset[str]:
        drives = linearisation.network(self.released, frozenset()).drives
        return frozenset(unit for unit, drive in drives.items() if drive @ linearisation.simulated < 0)

    def _operate(self, linearisation: Linearisation, released: frozenset[str], crossed: frozenset[str]) -> Operation:
        """The programme assumes each unit's direction of heat flow, so try the other where that stands in the way."""
        best = self._solve(linearisation, released, crossed)
        pending, tried = [best], {crossed}
        while pending and len(tried) <= 2 * len(self.balances.units):
            current = pending.pop()
            stuck = _about_to_cross(current)
            singly = (*stuck, *(self.reversible if current.active is not None else ()))
            for turned in (*({unit} for unit in singly), set(stuck)):
                if (flipped := current.crossed ^ turned) in tried:
                    continue
                tried.add(flipped)
                other = self._solve(linearisation, released, flipped)
                if _cost(other) < _cost(best) - _TIGHT:
                    best, pending = other, [other]
                    break
                if _cost(other) <= _cost(best) + _TIGHT:
                    pending.append(other)
        return best

    def _solve(self, linearisation: Linearisation, released: frozenset[str], crossed: frozenset[str]) -> Operation:
        network = linearisation.network(released, crossed)
        allowance, programme = 0.0, network.programme()
        vertex = optimal_vertex(programme, self._basis if max(self._basis, default=0) < len(network.names) else ())
        for wider in (FEASIBLE_WITHIN, 1e-3, 1e-4, 1e-7) if vertex.status == "infeasible" else ():
            eased = optimal_vertex(replace(programme, limits=programme.limits + wider), vertex.basis)
            if eased.status == "infeasible":
                break
            allowance, vertex = wider, eased
        if vertex.status == "unbounded":
            message = (
                "it can be improved without end. Give the heaters and coolers that move it a max_duty or a utility."
            )
            raise self.case.error((), f"{self.case.objective} has no optimum: {message}")
        self._basis, active = vertex.basis, None
        if vertex.status == "optimal":
            slack = programme.limits + allowance - programme.rows @ vertex.point
            tight = slack <= (_TIGHT_AFTER_SEARCH if self.search else _TIGHT)
            active = active_set(network, np.flatnonzero(tight).tolist())
        return Operation(linearisation, network, crossed, vertex, allowance, active)

    def simulate(self, operation: Operation) -> dict[str, float]:
        """All variables, from the simulator, with the handles where Pyomo's solution of the programme puts them."""
        model, unknowns = operation.linearisation, solve_in_order(operation.network, operation.allowance)
        # A programme that is feasible only just can be infeasible to the solver's own tolerances.
        settings = self._settings([model], [operation.unknowns if unknowns is None else unknowns])
        variables = self.description.variables
        given = {name: value for name, value in model.values.items() if variables[name].role == "parameter"}
        simulated = next(self.linearise(given, settings))
        if isinstance(simulated, str):
            raise self.case.error((), f"at the optimum, {simulated}")
        return dict(simulated.values)

    def _settings(self, models: Sequence[Linearisation], unknowns: Sequence[Floats]) -> dict[str, Floats]:
        """The position of every handle that gives these duties, at each model's point."""
        sheet = self.simulator
        given = (name for name, variable in sheet.variables.items() if variable.role != "output")
        inputs = {name: np.array([model.values[name] for model in models]) for name in given}
        duties = np.array([x[:-1] * model.scales for model, x in zip(models, unknowns, strict=True)])
        inputs |= {f"{unit}.duty": column for unit, column in zip(self.balances.units, duties.T, strict=True)}
        positions, solution = dict(inputs), sheet.balance(inputs)
        for name, unit in self.case.exchangers.items():
            if unit.bypass:
                with np.errstate(all="ignore"):
                    duty = inputs[f"{name}.duty"] * (1 + _ROUNDING_OF_DUTIES)
                    positions[f"{name}.bypass"] = unit.opening_to_deliver(sheet.places[name], solution, duty)
        splits = {name: inputs[name] for split in self.description.splits for name in split}
        return splits | {name: np.clip(positions[name], *self._lineariser.bounds(name)) for name in self.handles}


def _refuse_limits_on_bypassed_flow(case: Case) -> None:
    """A pressure drop or a UA that a bypass changes is not linear in the duties."""
    passages = build_topology(case).exchangers
    for name, unit in case.exchangers.items():
        moved = [f"{name}.effective_ua"] if unit.bypass and unit.films else []
        if unit.bypass and getattr(unit.pressure_drop, unit.bypass):
            moved += [f"{name}.{unit.bypass}_pressure_drop", f"{passages[name][unit.bypass].stream}.pressure_drop"]
        for variable in filter(case.limits.__contains__, moved):
            raise case.error(
                ("limits", variable),
                f"operability and its loops cannot represent this limit, since {name}.bypass moves it. "
                f"Limit {name}.bypass in its place.",
            )


def active_set(network: LinearNetwork, rows: Iterable[int]) -> ActiveSet:
    """The names of these constraints. Targets are always active, and go without saying."""
    return frozenset(network.names[row] for row in rows if not network.names[row][0].endswith(".target"))


def _about_to_cross(operation: Operation) -> list[str]:
    """The units that constrain an operation and have no driving force left."""
    network, vertex, unknowns = operation.network, operation.vertex, operation.unknowns
    units = dict.fromkeys(network.names[row][0].rpartition(".")[0] for row in vertex.conflict or vertex.basis)
    return [unit for unit in units if unit in network.drives and network.drives[unit] @ unknowns <= FEASIBLE_WITHIN]


def _cost(operation: Operation) -> float:
    if operation.active is None:
        return np.inf
    objective = operation.network.objectives[0]
    return float(objective @ operation.unknowns / (np.abs(objective[:-1]).max() or 1.0))
