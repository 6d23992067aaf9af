"""Duties, fractions and added areas of one structure, traded between saving and capital over all periods."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from hensoc.flowsheet.costs import CostLaw
from hensoc.numerics.arrays import Flags, Floats
from hensoc.retrofit.model import DutyModel, Structure
from hensoc.retrofit.recovery import paying_duties

_STEP, _VIOLATION, _ITERATIONS = 1e-7, 2e-5, 60
_KELVIN_SCALE = 20.0
_MOST_REFUSALS = 3
_SAME_ROW = 1e-8  # balances that differ by less only repeat each other


@dataclass(frozen=True)
class RetrofitDesign:
    """A structure with a point for each period. `saving` is per year, and `added` is in m² for each exchanger."""

    models: Sequence[DutyModel]
    points: Sequence[Floats]
    added: Floats
    saving: float
    capital: float

    @property
    def structure(self) -> Structure:
        return self.models[0].structure

    @property
    def periods(self) -> list[tuple[DutyModel, Floats]]:
        return list(zip(self.models, self.points, strict=True))

    @property
    def payback(self) -> float:
        return self.capital / self.saving if self.saving > 0 else np.inf

    def gain(self, weight: float) -> float:
        """The saving that is left when this share of the capital is charged a year."""
        return self.saving - weight * self.capital


def design_at(models: Sequence[DutyModel], points: Sequence[Floats]) -> RetrofitDesign:
    plant, periods = models[0].plant, list(zip(models, points, strict=True))
    added = np.max([model.added_areas(x[None])[0] for model, x in periods], axis=0)
    weights = np.array([model.operation.weight for model in models])
    savings = [model.savings(x[None])[0] for model, x in periods]
    capital = float(plant.capital(added)) + plant.piping_cost * models[0].structure.piping_changes
    return RetrofitDesign(models, points, added, float(weights @ savings / weights.sum()), capital)


def best_design(models: Sequence[DutyModel], guesses: Sequence[Floats], weight: float) -> RetrofitDesign | None:
    """Size a layout. Each shell has a fixed cost, so the set of exchangers that grow is searched as well."""
    new, starts = models[0].installed == 0, []
    for model, guess in zip(models, guesses, strict=True):
        if (start := paying_duties(model, guess, weight, new | (model.added_areas(guess[None])[0] > 0))) is None:
            return None
        starts.append(start)
    sizing, first = Sizing(models, starts), design_at(models, starts)
    solved: dict[bytes, RetrofitDesign | None] = {}

    def solve(start: RetrofitDesign, growing: Flags) -> RetrofitDesign | None:
        if growing.tobytes() not in solved:
            solved[growing.tobytes()] = sizing.best(start, weight, growing)
        return solved[growing.tobytes()]

    def gain(design: RetrofitDesign | None) -> float:
        return design.gain(weight) if design else -np.inf

    def pruned(design: RetrofitDesign | None) -> RetrofitDesign | None:
        """Do without the smallest additions for as long as that pays."""
        kept = new.copy()
        while design and (spare := (design.added > 0) & ~kept).any() and (kept & ~new).sum() < _MOST_REFUSALS:
            smallest = np.arange(len(new)) == np.where(spare, design.added, np.inf).argmin()
            without = solve(design, ((design.added > 0) | new) & ~smallest)
            design, kept = (without, kept) if gain(without) > gain(design) else (design, kept | smallest)
        return design

    return max((pruned(solve(first, growing)) for growing in (new | (first.added > 0), new | True)), key=gain)


class Sizing:
    """A nonlinear programme. Each period moves from its start only in directions that keep every balance."""

    def __init__(self, models: Sequence[DutyModel], starts: Sequence[Floats]) -> None:
        self.models, self.starts = models, starts
        self.directions = []
        for model, start in zip(models, starts, strict=True):
            held = np.eye(len(model.variables))[model.lower >= model.upper]
            self.directions.append(null_space(np.vstack([model.balance_rows(start), held]), _SAME_ROW).T * model.scale)
        self.slices = [
            slice(end - len(directions), end)
            for end, directions in zip(np.cumsum([len(d) for d in self.directions]), self.directions, strict=True)
        ]
        self.size = self.slices[-1].stop
        self.installed = models[0].installed
        usual = models[0].duty_scale / (models[0].coefficients * _KELVIN_SCALE)
        self.area_scale = np.maximum(self.installed, usual)

    def least(self, costs: Sequence[Floats]) -> list[Floats] | None:
        """The points that minimise these costs when area is free."""
        return self._solve(self.starts, costs, None, None, 0.0)

    def best(self, start: RetrofitDesign, weight: float, growing: Flags) -> RetrofitDesign | None:
        """The most saving less `weight` times the cost of area, which only the `growing` exchangers may get."""
        costs = [model.operation.weight * model.prices for model in self.models]
        points = self._solve(start.points, costs, growing, start.added, weight)
        return None if points is None else design_at(self.models, points)

    def _solve(
        self,
        points: Sequence[Floats],
        costs: Sequence[Floats],
        growing: Flags | None,
        added: Floats | None,
        weight: float,
    ) -> list[Floats] | None:
        moves = [
            (directions / model.scale) @ ((x - start) / model.scale)
            for model, directions, x, start in zip(self.models, self.directions, points, self.starts, strict=True)
        ]
        scales = np.empty(0) if growing is None else self.area_scale[growing]
        extra = np.empty(0) if added is None else np.minimum(added[growing] / scales, 10.0)
        variables = np.concatenate([*moves, extra])
        slopes = np.concatenate([directions @ cost for directions, cost in zip(self.directions, costs, strict=True)])
        norm = np.linalg.norm(slopes) or 1.0
        law = self.models[0].plant.case.costs or CostLaw(area=1.0)

        def objective(v: Floats) -> tuple[float, Floats]:
            # The offset keeps the slope of a cost exponent below 1 finite at no added area.
            areas = (np.maximum(v[self.size :], 0.0) + 0.01) * scales
            gradient = np.concatenate([slopes, weight * law.marginal(areas) * scales])
            return (slopes @ v[: self.size] + weight * np.sum(law.capital(areas) - law.fixed)) / norm, gradient / norm

        if len(variables):
            constraints = {
                "type": "ineq",
                "fun": lambda v: self._slack(v, growing),
                "jac": lambda v: self._jacobian(v, growing),
            }
            bounds = [(None, None)] * self.size + [(0.0, 1e3)] * len(extra)
            options = {"maxiter": _ITERATIONS, "ftol": 5e-7}
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                variables = minimize(
                    objective,
                    variables,
                    jac=True,
                    method="SLSQP",
                    bounds=bounds,
                    constraints=constraints,
                    options=options,
                ).x
        if not self._slack(variables, growing).min(initial=0.0) > -_VIOLATION:
            return None
        moved = zip(self.models, self.starts, self.slices, self.directions, strict=True)
        return [np.clip(x + variables[part] @ ways, model.lower, model.upper) for model, x, part, ways in moved]

    def _areas(self, variables: Floats, growing: Flags | None) -> Floats | None:
        if growing is None:
            return None
        areas = self.installed.copy()
        areas[growing] += np.maximum(variables[self.size :], 0.0) * self.area_scale[growing]
        return areas[None]

    def _slack(self, variables: Floats, growing: Flags | None) -> Floats:
        areas = self._areas(variables, growing)
        periods = zip(self.models, self.starts, self.slices, self.directions, strict=True)
        return np.concatenate(
            [_slack(model, (x + variables[part] @ ways)[None], areas)[0] for model, x, part, ways in periods]
        )

    def _jacobian(self, variables: Floats, growing: Flags | None) -> Floats:
        blocks, areas = [], self._areas(variables, growing)
        for model, start, part, ways in zip(self.models, self.starts, self.slices, self.directions, strict=True):
            # The last row steps all areas at once, since each acts on its own exchanger's capacity alone.
            x = start + variables[part] @ ways + _STEP * np.vstack([np.zeros_like(start), ways, np.zeros_like(start)])
            stepped = (
                None if areas is None else areas + _STEP * np.outer(np.arange(len(x)) > len(ways), self.area_scale)
            )
            slack = _slack(model, x, stepped)
            slopes = (slack[1:] - slack[0]).T / _STEP
            block = np.zeros((len(slopes), len(variables)))
            block[:, part] = slopes[:, :-1]
            if growing is not None:
                rows = np.flatnonzero(growing)
                block[rows, self.size + np.arange(len(rows))] = slopes[rows, -1]
            blocks.append(block)
        return np.vstack(blocks)


def _slack(model: DutyModel, x: Floats, areas: Floats | None) -> Floats:
    """Every inequality, scaled and positive when it holds: capacities, then approaches, then bounds."""
    temperatures, free = model.temperatures(x), model.lower < model.upper
    capped = free & np.isfinite(model.upper)
    parts = [
        model.margins(x, temperatures) / _KELVIN_SCALE,
        ((x - model.lower) / model.scale)[:, free],
        (model.upper[capped] - x[:, capped]) / model.scale[capped],
    ]
    if areas is not None:
        parts.insert(0, (model.capacities(x, temperatures, areas) - x[:, : len(model.exchangers)]) / model.duty_scale)
    # Rounding must not turn a constraint that no direction can move into an impossible one.
    return np.hstack(parts) + 1e-9
