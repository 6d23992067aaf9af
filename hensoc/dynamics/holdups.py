"""How much heat a network stores, and how slow its valves and sensors are: the case's figures, or the defaults."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from hensoc.case.dynamics_table import DynamicsTable, ExchangerHoldUp
from hensoc.case.schema import Case
from hensoc.errors import suggest
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.substances import flow_of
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
    lags: Floats
    """[variable]: of a handle's valve, or of the sensor on any other variable, s."""


def settings_of(case: Case) -> DynamicsTable:
    return case.dynamics or DynamicsTable()


def hold_ups(simulator: Flowsheet) -> HoldUps:
    case, topology, table = simulator.case, simulator.topology, settings_of(simulator.case)
    _check(simulator, table)
    rates = np.array([_design_rate(simulator, port) for port in range(len(topology.ports))])
    sides, walls = np.empty((2, len(case.exchangers))), np.empty(len(case.exchangers))
    for column, name in enumerate(case.exchangers):
        own = table.exchangers.get(name, ExchangerHoldUp())
        for side, passage in topology.exchangers[name].items():
            row = int(side == "cold")
            sides[row, column] = (getattr(own, f"{side}_residence") or table.residence) * rates[passage.inlet]
            if mass := getattr(own, f"{side}_mass"):
                if case.streams[passage.stream].mass_flow is None:
                    message = f"{passage.stream} has no mass flow to go with it. Give {side}_residence instead."
                    raise case.error(("dynamics", "exchangers", name, f"{side}_mass"), message)
                sides[row, column] = mass * simulator.media[passage.stream].per_kelvin
        # A huge UA stands for a pinched exchanger, and none for one out of service. Neither tells the metal's weight.
        least_rate = min(rates[passage.inlet] for passage in topology.exchangers[name].values())
        ua = np.clip(simulator.variables[f"{name}.ua"].value or 0.0, 0.01 * least_rate, 20 * least_rate)
        walls[column] = own.wall_capacity or table.wall_time * ua
    utility_units = [
        table.residences.get(name, table.residence) * rates[topology.utility_units[name].inlet]
        for name in case.utility_units
    ]
    lags = [
        table.lags.get(name, table.valve_lag if variable.role == "handle" else table.sensor_lag)
        for name, variable in simulator.variables.items()
    ]
    return HoldUps(rates, sides, walls, np.array(utility_units), np.array(lags))


def _design_rate(simulator: Flowsheet, port: int) -> float:
    """A stream or a branch that is shut in the case is still built for a flow."""
    case, pipe = simulator.case, simulator.topology.ports[port]
    flow = flow_of(case, pipe.stream)
    elsewhere = [*case.disturbances.get(flow.name, ()), *(x.set.get(flow.name, 0.0) for x in case.periods.values())]
    rate = (flow.value or max(elsewhere, default=0.0) or 1.0) * simulator.media[pipe.stream].per_kelvin
    for split, branch in pipe.branches:
        shares = case.splits[split].start
        rate *= shares[branch] or 1 / len(shares)
    return rate


def _check(simulator: Flowsheet, table: DynamicsTable) -> None:
    case = simulator.case

    def known(key: str, kind: str, names: Collection[str]) -> None:
        for name in getattr(table, key):
            if name not in names:
                raise case.error(("dynamics", key, name), f"there is no {kind} '{name}'. {suggest(name, names)}")

    known("exchangers", "exchanger", case.exchangers)
    known("residences", "heater or cooler", case.utility_units)
    known("loops", "handle", [name for name, variable in simulator.variables.items() if variable.role == "handle"])
    for name in table.lags:
        if name not in simulator.variables:
            raise case.error(("dynamics", "lags", name), unknown_variable(name, simulator.variables))
    if (count := table.cells * len(case.exchangers)) > MAX_CELLS:
        raise case.error(("dynamics", "cells"), f"that makes {count:,} cells in all, and the limit is {MAX_CELLS:,}.")
