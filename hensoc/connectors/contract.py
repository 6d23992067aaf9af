"""What every connector must do, as checks that run against a live one in a few dozen solves."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hensoc.connectors.base import Batch, Connector
from hensoc.connectors.pointwise import explain
from hensoc.connectors.quick_checks import QuickTrial
from hensoc.connectors.trial_points import bounds_of, repeatability, size_of, span_of, trial_points
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats

_POINTS = 4


@dataclass(frozen=True)
class Check:
    name: str
    ok: bool
    detail: str = ""


class _Broken(Exception):
    """The connector breaks the contract."""


def check_contract(connector: Connector) -> Iterator[Check]:
    """Run each check in turn. Without a sound description and nominal point the rest would say nothing."""
    trial = _Trial(connector)
    checks: dict[str, Callable[[], None]] = {
        "the description is consistent": trial.description_is_consistent,
        "the nominal point solves": trial.nominal_point_solves,
        "a batch solves and returns its inputs": trial.batch_solves,
        "results do not depend on order or batch": trial.order_does_not_matter,
        "an impossible point fails alone": trial.impossible_point_fails_alone,
        "only inputs can be set": trial.only_inputs_can_be_set,
        "an empty batch is empty": trial.empty_batch_is_empty,
        "the results follow the inputs": trial.results_follow_inputs,
        "each handle has an effect": trial.handles_have_effect,
        "held targets are met, or their holders saturated": trial.targets_are_held,
    }
    for number, (name, check) in enumerate(checks.items()):
        try:
            check()
        except Exception as error:  # a plug-in may raise anything
            yield Check(name, False, str(error) if isinstance(error, _Broken) else explain(error))
            if number < 2:
                return
        else:
            yield Check(name, True)


def _require(condition: object, complaint: str) -> None:
    if not condition:
        raise _Broken(complaint)


class _Trial:
    def __init__(self, connector: Connector) -> None:
        self._connector, self._evaluate, self._about = connector, connector.evaluate, connector.description
        self._variables = self._about.variables
        self._outputs = [name for name, variable in self._variables.items() if variable.role == "output"]

    @cached_property
    def _inputs(self) -> dict[str, Floats]:
        return trial_points(self._about, _POINTS)

    @cached_property
    def _batch(self) -> Batch:
        return self._solved(self._inputs, _POINTS)

    def _solved(self, inputs: Mapping[str, Floats], size: int) -> Batch:
        batch = self._evaluate(inputs)
        for point, reason in batch.errors.items():
            place = ", ".join(f"{name}={column[point]:.6g}" for name, column in inputs.items())
            raise _Broken(f"{reason} At {place}." if place else reason)
        for name in self._variables:
            _require(name in batch.values, f"{name} is described, but not returned.")
            _require(np.shape(batch.values[name]) == (size,), f"{name} does not have one value for each point.")
            _require(np.isfinite(batch.values[name]).all(), f"{name} is not finite, yet no failure is reported.")
        return batch

    def _require_same(self, batch: Batch, here: list[int], there: list[int], when: str) -> None:
        for name in self._variables:
            found, first = batch.values[name][here], self._batch.values[name][there]
            tolerance = repeatability(self._about) * size_of(self._about, name, first)
            gap = np.abs(found - first).max()
            _require(gap <= tolerance, f"{name} differs by {gap:.3g} {when}.")

    def description_is_consistent(self) -> None:
        about = self._about
        named = [about.objective, *about.disturbances, *(name for group in about.splits for name in group)]
        named += [item.variable for item in about.limits] + [item.variable for item in about.sensors]
        named += [name for target in about.targets for name in (target.variable, target.holder) if name]
        for name in named:
            _require(name in self._variables, f"{name} is used, but is no variable.")
        for name, variable in self._variables.items():
            _require(variable.name == name, f"the variable {variable.name} is listed as {name}.")
            if variable.role != "output":
                inside = variable.value is not None and variable.lower <= variable.value <= variable.upper
                _require(inside, f"the input {name} has no nominal value within its bounds.")
        for group in about.splits:
            _require(set(group) <= set(about.free_handles), f"the split {', '.join(group)} is not all free handles.")
        _require(self._outputs, "there is no output.")

    def nominal_point_solves(self) -> None:
        self._solved({}, 1)

    def batch_solves(self) -> None:
        for name, given in self._inputs.items():
            # A heater may deliver less than is asked of it, but nothing else may change.
            kept = np.isclose(self._batch.values[name], given, rtol=1e-6, atol=1e-9)
            limited = self._variables[name].role == "handle" and name.endswith(".duty")
            _require((kept | (limited & (self._batch.values[name] < given))).all(), f"{name} comes back changed.")

    def order_does_not_matter(self) -> None:
        order = list(range(_POINTS))
        backward = self._solved({name: column[::-1] for name, column in self._inputs.items()}, _POINTS)
        self._require_same(backward, order[::-1], order, "when the order is reversed")
        alone = self._solved({name: column[1:2] for name, column in self._inputs.items()}, 1)
        self._require_same(alone, [0], [1], "when the point is solved alone")

    def impossible_point_fails_alone(self) -> None:
        name = next(iter(self._inputs))
        for wrong in (math.nan, self._variables[name].lower - 1):
            inputs = {key: column[:3].copy() for key, column in self._inputs.items()}
            inputs[name][1] = wrong
            batch = self._evaluate(inputs)
            _require(batch.errors.get(1), f"{name} = {wrong:g} is not reported as a failure, with a reason.")
            _require(set(batch.errors) == {1}, f"{name} = {wrong:g} makes other points fail too.")
            for output in self._outputs:
                _require(np.isnan(batch.values[output][1]), f"a failed point still has a value of {output}.")
            self._require_same(batch, [0, 2], [0, 2], "beside a failed point")

    def only_inputs_can_be_set(self) -> None:
        for name in ("no such variable", self._outputs[0]):
            try:
                self._evaluate({name: 1.0})
            except InputError:
                continue
            raise _Broken(f"setting '{name}' raises no InputError.")

    def empty_batch_is_empty(self) -> None:
        self._solved({name: column[:0] for name, column in self._inputs.items()}, 0)

    def results_follow_inputs(self) -> None:
        moved = any(np.ptp(self._batch.values[name]) > 0 for name in self._outputs)
        _require(moved, "different inputs give the same results, which may be stale.")

    def handles_have_effect(self) -> None:
        fault = QuickTrial(self._connector).handle_fault()
        _require(not fault, fault)

    def targets_are_held(self) -> None:
        values = self._batch.values
        for target in self._about.targets:
            wanted = values[target.parameter] if target.parameter else target.value
            miss = target.direction * (values[target.variable] - wanted)
            missed = np.abs(miss) > max(self._about.precision, 1e-6) * max(abs(target.value), 100.0)
            if target.holder and missed.any():
                # A heater can saturate on its utility's temperature, which no bound shows, so the holder is pushed.
                position, step = values[target.holder], 0.01 * span_of(self._about, target.holder)
                pushed = np.clip(position - np.sign(miss) * step, *bounds_of(self._about, target.holder))
                moved = np.abs(self._evaluate(self._inputs | {target.holder: pushed}).values[target.holder] - position)
                stuck = ~(moved[missed] > 0.01 * step)
                _require(stuck.all(), f"{target.variable} is off its target although {target.holder} can move.")
