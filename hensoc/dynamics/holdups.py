"""How much heat a network stores, and how slow its valves and sensors are: the case's figures, or the defaults."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain

import numpy as np

from hensoc.case.dynamics_table import DynamicsTable, ExchangerHoldUp
from hensoc.case.schema import Case
from hensoc.errors import suggest
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.state import flow
from hensoc.flowsheet.variables import unknown_variable
from hensoc.numerics.arrays import Floats

MAX_CELLS = 20_000


@dataclass(frozen=True, eq=False)
class HoldUps:
    """Heat capacities in kJ/K, at each medium's typical specific heat."""

    design_rates: Floats
    """[port]: the capacity rate that residence times refer to, kW/K."""
    sides: Floats
    """[side, exchanger]"""
    walls: Floats
    utility_units: Floats
    inline_units: dict[str, float]
    lags: Floats
    """[variable]: of a handle's valve, or of the sensor on any other variable, s."""


def settings_of(case: Case) -> DynamicsTable:
    return case.dynamics or DynamicsTable()


def hold_ups(simulator: Flowsheet) -> HoldUps:
    case, topology, table = simulator.case, simulator.topology, settings_of(simulator.case)
    _check(simulator, table)
    rates = _design_rates(simulator)
    sides, walls = np.empty((2, len(case.exchangers))), np.empty(len(case.exchangers))
    for column, name in enumerate(case.exchangers):
        own = table.exchangers.get(name, ExchangerHoldUp())
        for side, passage in topology.exchangers[name].items():
            row = int(side == "cold")
            sides[row, column] = (getattr(own, f"{side}_residence") or table.residence) * rates[passage.inlet]
            if mass := getattr(own, f"{side}_mass"):
                if not (mass_per_flow := simulator.mass_per_flow(passage.stream)):
                    message = f"{passage.stream} has no mass flow to go with it. Give {side}_residence instead."
                    raise case.error(("dynamics", "exchangers", name, f"{side}_mass"), message)
                sides[row, column] = mass / mass_per_flow * simulator.media[passage.stream].per_kelvin
        # A huge UA stands for a pinched exchanger, and none for one out of service. Neither tells the metal's weight.
        least_rate = min(rates[passage.inlet] for passage in topology.exchangers[name].values())
        ua = np.clip(simulator.variables[f"{name}.ua"].value or 0.0, 0.01 * least_rate, 20 * least_rate)
        walls[column] = own.wall_capacity or table.wall_time * ua
    vessels = {
        name: table.residences.get(name, table.residence) * rates[simulator.places[name].passage.inlet]
        for name in _vessels(simulator)
    }
    utility_units = [vessels.pop(name) for name in case.utility_units]
    lags = [
        table.lags.get(name, table.valve_lag if variable.role == "handle" else table.sensor_lag)
        for name, variable in simulator.variables.items()
    ]
    return HoldUps(rates, sides, walls, np.array(utility_units), vessels, np.array(lags))


def _vessels(simulator: Flowsheet) -> list[str]:
    return [*simulator.case.utility_units, *chain.from_iterable(simulator.topology.inline_on.values())]


def _design_rates(simulator: Flowsheet) -> Floats:
    """A stream or a branch that is shut in the case is still built for a flow."""
    case, built = simulator.case, dict[str, float]()
    for size in (feed.size for feed in simulator.feeds.values() if feed.size.role != "output"):
        elsewhere = [*case.disturbances.get(size.name, ()), *(x.set.get(size.name, 0.0) for x in case.periods.values())]
        built[size.name] = size.value or max(elsewhere, default=0.0) or 1.0
    for name, split in case.splits.items():
        built |= {f"{name}.{branch}": share or 1 / len(split.start) for branch, share in split.start.items()}
    flows = simulator.flows_at(built)
    ports = enumerate(simulator.topology.ports)
    return np.array([flows[flow(index)][0] * simulator.media[port.stream].per_kelvin for index, port in ports])


def _check(simulator: Flowsheet, table: DynamicsTable) -> None:
    case = simulator.case

    def known(key: str, kind: str, names: Collection[str]) -> None:
        for name in getattr(table, key):
            if name not in names:
                raise case.error(("dynamics", key, name), f"there is no {kind} '{name}'. {suggest(name, names)}")

    known("exchangers", "exchanger", case.exchangers)
    known("residences", "heater, cooler, desalter or flash", _vessels(simulator))
    known("loops", "handle", [name for name, variable in simulator.variables.items() if variable.role == "handle"])
    for name in table.lags:
        if name not in simulator.variables:
            raise case.error(("dynamics", "lags", name), unknown_variable(name, simulator.variables))
    if (count := table.cells * len(case.exchangers)) > MAX_CELLS:
        raise case.error(("dynamics", "cells"), f"that makes {count:,} cells in all, and the limit is {MAX_CELLS:,}.")
