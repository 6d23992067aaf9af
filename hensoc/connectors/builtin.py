"""The built-in ε-NTU simulator as a connector."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from hensoc import units
from hensoc.case.schema import Case
from hensoc.connectors.base import Batch, Connector, Description, Hints, Sensor, Target
from hensoc.connectors.describing import describe_case
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import flow, without_trickle
from hensoc.flowsheet.topology import handle_of
from hensoc.flowsheet.variables import Variable
from hensoc.flowsheet.worth import objective_worth

DEFAULT_TEMPERATURE_NOISE = 0.2  # K
_ITERATIONS = 4  # that a loop takes, and a duty with a varying specific heat
_FEW_PROBES = 6  # without loops, so many of a point are solved as quickly as they are linearised


class BuiltinConnector(Connector):
    def __init__(self, case: Case) -> None:
        self.simulator = Flowsheet(case)
        self.description = _describe(self.simulator)
        self._saturate, self._hints = True, Hints()

    def evaluate(self, inputs: Mapping[str, ArrayLike]) -> Batch:
        simulator, hints = self.simulator, self._hints
        if hints.near is None:
            return Batch(
                *simulator.solve(
                    inputs, saturate=self._saturate, wanted=hints.read, memory=hints.memory, rough=hints.rough
                )
            )
        count, handles = len(next(iter(hints.near.values()))), self.description.free_handles
        probes = {name: np.reshape(inputs[name], (count, -1)).T for name in handles if name in inputs}
        if len(next(iter(probes.values()))) <= _FEW_PROBES and not simulator.has_loops(inputs):
            return Batch(*simulator.solve(inputs, saturate=self._saturate, wanted=hints.read))
        found = simulator.solve_nearby(
            hints.near, probes, hints.read or simulator.variables, self._saturate, hints.memory
        )
        return Batch({name: values.T.ravel() for name, values in found.items()})

    def hinted(self, hints: Hints) -> Connector:
        view = copy.copy(self)
        view._hints = hints
        return view

    def unsaturated(self) -> Connector:
        view = copy.copy(self)
        view._saturate = False
        return view


def _describe(simulator: Flowsheet) -> Description:
    case = simulator.case
    variables = simulator.variables | _utility_spans(simulator)
    own = simulator.rate({}, holding=simulator.holders)
    sensors = [
        Sensor(name, name, 0.0 if variable.role == "handle" else DEFAULT_TEMPERATURE_NOISE)
        for name, variable in variables.items()
        if variable.role == "handle"
        or (variable.unit == units.TEMPERATURE and name.rpartition(".")[0] in case.exchangers)
    ]
    described = describe_case(
        case,
        variables,
        splits=[
            [f"{name}.{branch}" for branch in split.movable] for name, split in case.splits.items() if split.movable
        ],
        targets=[_target(simulator, name) for name, stream in case.streams.items() if stream.has_target],
        default_sensors=sensors,
        limits=simulator.limits,
        nominal=lambda name: float(own[name][0]),
    )
    uncertainties = {
        f"{name}.{side}_film": deviation
        for name, exchanger in case.exchangers.items()
        for side, deviation in exchanger.film_uncertainty or ()
        if deviation and f"{name}.{side}_film" not in case.disturbances
    }
    return replace(described, uncertainties=uncertainties, worth=objective_worth(simulator), work=_work(simulator))


def _work(simulator: Flowsheet) -> float:
    ratings = sum(
        1 if all(simulator.media[way.stream].constant for way in passages.values()) else _ITERATIONS
        for passages in simulator.topology.exchangers.values()
    )
    return ratings * (_ITERATIONS if simulator.has_loops(()) else 1)


def _target(simulator: Flowsheet, name: str) -> Target:
    case, unit = simulator.case, simulator.topology.holders.get(name)
    stream = case.streams[name]
    target = Target(f"{name}.outlet", stream.target or 0.0, parameter=f"{name}.target")
    if stream.ends_latent:
        target = Target(f"{name}.remaining", 0.0)
    if stream.removes is not None:
        target = Target(f"{name}.excess", 0.0)
    if unit is None:
        return target
    # Opening a bypass takes duty away, and warming a boiling stream leaves less of it to boil.
    reversals = (
        simulator.holders[name].warming < 0,
        unit in case.exchangers,
        stream.ends_latent and stream.side == "cold",
    )
    return replace(target, holder=handle_of(case, unit), direction=-1 if sum(reversals) % 2 else 1)


def _utility_spans(simulator: Flowsheet) -> dict[str, Variable]:
    """Heaters and coolers without a largest duty, each with the duty that spans the network's temperatures."""
    streams = simulator.case.streams.values()
    temperatures = [end for stream in streams for end in (stream.supply, stream.target) if end is not None]
    width = max(max(temperatures) - min(temperatures), 10.0)
    spans, own = {}, simulator.rate({}).state
    for name, passage in simulator.topology.utility_units.items():
        variable, stream = simulator.variables[f"{name}.duty"], simulator.case.streams[passage.stream]
        if math.isinf(variable.upper):
            rate = (
                float(without_trickle(own[flow(simulator.topology.streams[passage.stream].inlet)])[0]) or 1.0
            ) * simulator.media[passage.stream].per_kelvin
            spans[variable.name] = replace(variable, span=stream.duty or rate * width)
    return spans
