"""A model as plain formulas, and the same numbers as a table of coefficients."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hensoc.numerics.arrays import Floats
from hensoc.soc.export.names import exported_laws, identifiers, origin, plain
from hensoc.soc.law.control_law import Constraint, Law
from hensoc.soc.law.estimators import LEAST_DRIVING_FORCE, JaeschkeTemperatures, Perceptron
from hensoc.soc.law.instants import constraint_name
from hensoc.soc.law.model import Model
from hensoc.soc.law.polynomial import Polynomial, pairs
from hensoc.soc.law.tags import Tags

Term = tuple[float, str, str]
"""A coefficient and two factors. An empty factor is 1."""

_STEP = """\
# The step. Let d be the full move of each handle that has a CV, in the order of c1, c2, ...
# The last branch of a split moves by minus the sum of the other branches' moves.
#
#   1. If d = -c keeps every handle within its bounds and meets every constraint below, take it.
#   2. Otherwise d minimises   sum over i, j of  h_i_j * (d_i + c_i) * (d_j + c_j)
#      with every handle within its bounds, and for each constraint k:
#      level_k + sum over i of  slope_k_i * d_i  <=  0.
#      If not all can hold, the bounds do, and the constraints are missed as little as possible.
#   3. The controlled variables are -d. They are zero at the optimum.
#   4. share = the least of: damping, and each handle's largest step / its full move (without sign).
#   5. Each setpoint = the handle's real position + share * its full move.
#
# Use a law only while all its readings are sound, and trust it only within their trained ranges.
# When more than one sensor has failed, leave the valves where they are.
"""


@dataclass(frozen=True)
class _Quantity:
    """The sum of its terms, whose factors are inputs or earlier quantities; or else a formula."""

    name: str
    terms: list[Term]
    meaning: str = ""
    formula: str = ""


class _Sheet:
    """One law's quantities, in the order in which to compute them."""

    def __init__(self, law: Law, inputs: dict[str, str]) -> None:
        self._law, self._inputs = law, inputs
        self._scaled: dict[tuple[str, float, float], str] = {}
        self.quantities: list[_Quantity] = []
        size, handles = len(law.cv_names), law.handles
        inverse = np.linalg.inv(law.curvature).astype(float)
        if isinstance(law.gradient, Perceptron):
            free = self._perceptron(law.gradient, inverse)
        elif isinstance(law.gradient, JaeschkeTemperatures):
            free = _combined(inverse @ law.gradient.weights, self._temperatures(law.gradient))
        else:
            free = self._sums(law.gradient, "c", inverse)
        for number, (terms, index) in enumerate(zip(free, handles.independent, strict=True), 1):
            name = handles.names[index]
            if law.anchor is not None:
                terms += [(1.0, inputs[name], ""), (-law.anchor[index], "", "")]
            self.quantities.append(_Quantity(f"c{number}", terms, f"the CV of {name} while nothing is active"))
        if law.excess and law.weights and law.slopes:
            parts = {"excess": law.excess, "weight": law.weights, "slope": law.slopes}
            excess, weights, slopes = (self._sums(part, label) for label, part in parts.items())
            for index, constraint in enumerate(law.constraints):
                self._constraint(index + 1, constraint, excess[index], weights[index])
                for column, terms in enumerate(slopes[index * size : (index + 1) * size], 1):
                    self.quantities.append(_Quantity(f"slope_{index + 1}_{column}", terms))
        for (row, column), value in np.ndenumerate(law.curvature):
            self._constant(f"h_{row + 1}_{column + 1}", value)
        self._constant("damping", law.damping)

    def _constant(self, name: str, value: float) -> None:
        self.quantities.append(_Quantity(name, [(value, "", "")]))

    def _constraint(self, number: int, constraint: Constraint, excess: list[Term], weight: list[Term]) -> None:
        meaning = f"constraint {number}: {constraint_name(constraint.variable, constraint.side)}"
        self.quantities.append(_Quantity(f"excess_{number}", excess, meaning))
        self._constant(f"margin_{number}", constraint.margin)
        level = "excess_#"
        if holder := constraint.holder:
            sign = 1.0 if constraint.side == "min" else -1.0
            distance = [(-sign * (constraint.bound or 0.0), "", ""), (sign, self._inputs[holder.sensor], "")]
            self.quantities += [_Quantity(f"distance_{number}", distance), _Quantity(f"weight_{number}", weight)]
            self._constant(f"saturated_{number}", holder.saturated_within)
            self._constant(f"deadband_{number}", holder.miss_deadband)
            self._constant(f"least_{number}", holder.least_weight)
            self._constant(f"most_{number}", holder.most_weight)
            level = (
                "MAX(excess_# - IF(distance_# > saturated_#, deadband_#, 0), 0)"
                " - MIN(MAX(weight_#, least_#), most_#) * distance_#"
            )
        self._formula(f"level_{number}", f"{level} + margin_#".replace("#", str(number)))

    def _formula(self, name: str, formula: str) -> str:
        self.quantities.append(_Quantity(name, [], formula=formula))
        return name

    def _perceptron(self, part: Perceptron, mixing: Floats) -> list[list[Term]]:
        names = self._scale(part)
        for depth, layer in enumerate(part.layers[:-1], 1):
            sums, names = _combined(np.c_[layer.bias, layer.weights], ["", *names]), []
            for number, terms in enumerate(sums, 1):
                self.quantities.append(_Quantity(total := f"sum_{depth}_{number}", terms))
                activation = f"TANH({total})" if part.activation == "tanh" else f"MAX({total}, 0)"
                names.append(self._formula(f"node_{depth}_{number}", activation))
        return _combined(mixing @ np.c_[part.layers[-1].bias, part.layers[-1].weights], ["", *names])

    def _temperatures(self, part: JaeschkeTemperatures) -> list[str]:
        readings, least = [self._inputs[name] for name in self._law.sensors], LEAST_DRIVING_FORCE
        for number, branch in enumerate(part.branches, 1):
            feed, shares = readings[branch.feed], list[str]()
            before = feed
            for place, stage in enumerate(branch.stages, 1):
                after, key = readings[stage.outlet], f"{number}_{place}"
                force = self._formula(f"force_{key}", f"{readings[stage.other_inlet]} - {before}")
                rest = " - ".join([f"{after} + {before} - 2 * {feed}", *shares])
                share = f"({after} - {before}) * ({rest}) / IF(ABS({force}) < {least}, {least}, {force})"
                before, shares = after, [*shares, self._formula(f"a_{key}", share)]
            terms = [(stage.price, name, "") for stage, name in zip(branch.stages, shares, strict=True)]
            meaning = f"the Jaeschke temperature of branch {number}"
            self.quantities.append(_Quantity(f"jaeschke_{number}", terms or [(0.0, "", "")], meaning))
        return [f"jaeschke_{number + 1}" for number in range(len(part.branches))]

    def _sums(self, part: Polynomial, label: str, mixing: Floats | None = None) -> list[list[Term]]:
        """The terms of each output, or of `mixing` times the outputs."""
        scaled = self._scale(part)
        factors, table = [("", ""), *((name, "") for name in scaled)], [part.constant[:, None], part.linear]
        if part.quadratic is not None:
            multiplied = scaled
            if part.projection is not None:
                multiplied = [f"p_{label}_{number + 1}" for number in range(part.projection.shape[1])]
                self.quantities += map(_Quantity, multiplied, _combined(part.projection.T, scaled))
            factors += [(multiplied[i], multiplied[j]) for i, j in zip(*pairs(len(multiplied)), strict=True)]
            table.append(part.quadratic)
        coefficients = np.hstack(table) if mixing is None else mixing @ np.hstack(table)
        return [[(x, *pair) for x, pair in zip(row, factors, strict=True) if x or not pair[0]] for row in coefficients]

    def _scale(self, part: Polynomial | Perceptron) -> list[str]:
        keys = list(zip(self._law.sensors, part.centre.tolist(), part.scale.tolist(), strict=True))
        for sensor, centre, scale in (key for key in keys if key not in self._scaled):
            self._scaled[sensor, centre, scale] = name = f"z{len(self._scaled) + 1}"
            self.quantities.append(_Quantity(name, [(-centre / scale, "", ""), (1 / scale, self._inputs[sensor], "")]))
        return [self._scaled[key] for key in keys]


def _combined(matrix: Floats, names: list[str]) -> list[list[Term]]:
    return [[(x, name, "") for x, name in zip(row, names, strict=True)] for row in matrix]


def _inputs(model: Model) -> dict[str, str]:
    return {name: f"in_{word}" for name, word in identifiers(Tags(model).names).items()}


def coefficient_table(model: Model, fallbacks: bool = True) -> dict[str, tuple[object, ...]]:
    """Columns with a row for each term of `formulas`: a quantity is the sum of coefficient × factor × factor."""
    rows = [
        (f"without {failed}" if failed else "main", quantity.name, *term, quantity.formula)
        for failed, law in exported_laws(model, fallbacks).items()
        for quantity in _Sheet(law, _inputs(model)).quantities
        for term in quantity.terms or [(np.nan, "", "")]
    ]
    header = "law", "quantity", "coefficient", "factor_1", "factor_2", "formula"
    return dict(zip(header, zip(*rows, strict=True), strict=True))


def formulas(model: Model, fallbacks: bool = True, sha256: str = "") -> str:
    """Text to type or paste into a calculation block. Lines that start with # are remarks."""
    title = f"# Written by hensoc export from {origin(model, sha256)}."
    return "\n".join([title, *_lines(model, exported_laws(model, fallbacks)), ""])


def _lines(model: Model, laws: dict[str, Law]) -> Iterator[str]:
    inputs, handles = _inputs(model), model.law.handles
    yield "#\n# Readings"
    for x in model.sensors:
        unit = plain(x.unit or "fraction")
        yield f"#   {inputs[x.name]}: {plain(x.name)}, {unit}, trained from {x.low:.6g} to {x.high:.6g}"
    yield "#\n# Real positions of the handles"
    for handle, lower, upper in zip(handles.each, handles.lower, handles.upper, strict=True):
        unit, limits = plain(handle.unit or "fraction"), f"from {lower:.12g} to {upper:.12g}"
        yield f"#   {inputs[handle.name]}: {plain(handle.name)}, {unit}, {limits}, largest step {handle.max_step:.12g}"
    for split, total in zip(handles.splits, handles.totals, strict=True):
        yield f"#   A split: {' + '.join(inputs[name] for name in split)} = {total:.12g}"
    yield f"#\n{_STEP}"
    for failed, law in laws.items():
        yield f"# ==== {f'The law for when {plain(failed)} has failed' if failed else 'The main law'}"
        for quantity in _Sheet(law, inputs).quantities:
            terms = [" * ".join(filter(None, (f"{float(x) + 0.0:+}", *factors))) for x, *factors in quantity.terms]
            if quantity.meaning:
                yield f"\n# {plain(quantity.meaning)}"
            body = " ".join(terms) if len(terms) < 3 else "(\n    " + "\n    ".join(terms) + "\n)"
            yield f"{quantity.name} = {quantity.formula or body.removeprefix('+')}"
        yield ""
