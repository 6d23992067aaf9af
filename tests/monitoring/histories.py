"""Simulated plant histories. No figure from these says anything about a real plant."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

from hensoc.case.loading import case_data, case_from_data
from hensoc.connectors.base import Sensor
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.reconcile import balances_of, reconcile_history
from hensoc.monitoring.reconciliation.sensors import tags_of
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import draw_trial, validate
from hensoc.tables.csv_writer import write_csv


def hours(count):
    return np.datetime64("2025-01-01T00:00", "s") + np.arange(count) * np.timedelta64(1, "h")


def wandering(rng, count, days, low, high):
    """A smoothed random walk that fills its range and forgets its past in about this many days."""
    walk = lfilter([1], [1, -np.exp(-1 / (24 * days))], rng.normal(size=count + int(100 * days)))
    walk = lfilter([1], [1, -np.exp(-1 / 3)], walk)[-count:]
    return (low + high) / 2 + (high - low) / 2 * np.tanh(0.7 * (walk - walk.mean()) / walk.std())


def simulated_history(case, seed=0, count=8760, *, days=10, hold=36, move=0.1, extra=(), faults=True, steer=None):
    """Hourly columns as a historian would give them, and the true values.

    Disturbances wander, exchangers foul, and about every `hold` hours each free handle is set anew within `move` of
    its start. With `faults` there are upsets, a lag of 40 minutes, gaps, spikes and a frozen sensor.
    `extra` holds (variable, noise) of further sensors, and `steer` may set the handles from the disturbances.
    """
    rng, problem = np.random.default_rng(seed), ControlProblem(BuiltinConnector(case))
    inputs = {}
    for name, (low, high) in case.disturbances.items():
        if name.endswith(".ua"):
            inputs[name] = high - (high - low) * (np.arange(count) / count * rng.integers(1, 3) % 1)
        else:
            inputs[name] = wandering(rng, count, days, low, high)
            for start in rng.integers(0, count, count // 1500 if faults else 0):
                inputs[name][start : start + rng.integers(4, 24)] = rng.uniform(low, high)
    handles = problem.handles
    spell = np.cumsum(rng.random(count) < 1 / hold)
    moves = rng.uniform(-move, move, (spell[-1] + 1, len(handles.independent)))[spell] @ handles.basis.T
    positions = handles.project(handles.start + moves if steer is None else steer(inputs))
    truth = problem.connector.evaluate(problem.inputs(positions, inputs)).values
    sensors = [(sensor.name, sensor.variable, sensor.noise) for sensor in problem.sensors]
    sensors += [(name, name, noise) for name, noise in extra]
    columns = {}
    for name, variable, noise in sensors:
        values = truth[variable]
        if faults and problem.description.variables[variable].role == "output":
            lag = np.exp(-60 / 40)
            values = values[0] + lfilter([1 - lag], [1, -lag], values - values[0])
        columns[name] = values + noise * rng.normal(size=count)
        if faults and noise:
            columns[name][rng.integers(0, count, count // 1000)] += 60 * noise
            columns[name][rng.integers(0, count, count // 300)] = np.nan
    kept = np.ones(count, bool)
    if faults:
        for start in rng.integers(0, count, count // 800):
            kept[start : start + rng.integers(2, 72)] = False
        stuck = columns[sensors[1][0]]
        stuck[count // 3 : count // 3 + 48] = np.nanmean(stuck[count // 3 - 3 : count // 3])
    table = {"time": hours(count)} | {name: values.round(4) for name, values in columns.items()}
    return {name: values[kept] for name, values in table.items()}, {name: v[kept] for name, v in truth.items()}


def saved(folder, columns, name="simulated.csv"):
    write_csv(folder / name, columns)
    return folder / name


def fully_metered(case):
    """The case with a thermometer on each side of every unit and a meter on each exchanger's flows; and the truth."""
    data, connector = case_data(case), BuiltinConnector(case)
    truth = {name: float(values[0]) for name, values in connector.evaluate({}).values.items()}
    sensors = {}
    for name, variable in connector.description.variables.items():
        quantity = name.rpartition(".")[2]
        if quantity in ("hot_in", "hot_out", "cold_in", "cold_out", "inlet", "outlet"):
            sensors[name] = {"noise": 0.2}
        elif quantity in ("hot_mcp", "cold_mcp"):
            sensors[name] = {"noise": 0.005 * truth[name]}
        elif quantity == "bypass" or (variable.upper == 1 and variable.role == "handle"):
            sensors[name] = {"noise": 0.002}
    return case_from_data(data | {"measurements": sensors}), truth


def noisy_rows(case, truth, rng, rows=1, biases=None):
    """Repeated readings of one state. `biases` are in units of each sensor's noise."""
    return {
        name: truth[sensor.of or name] + sensor.noise * (rng.normal(size=rows) + (biases or {}).get(name, 0))
        for name, sensor in case.measurements.items()
    }


def reconciled_rows(case, columns):
    """`reconcile` without the way through a file."""
    balances = balances_of(case)
    tags = [tag for tag in tags_of(case, balances) if tag.name in columns]
    return reconcile_history(
        case, balances, History("simulated", tags, np.column_stack([columns[t.name] for t in tags]))
    )


def true_losses(case, law, runs=400):
    """The mean loss of a law in closed loop with biased sensors, and that of the best constant positions."""
    connector = BuiltinConnector(case)
    listed = {sensor.name for sensor in connector.description.sensors}
    sensors = (*connector.description.sensors, *(Sensor(name, name) for name in law.sensors if name not in listed))
    connector.description = replace(connector.description, sensors=sensors)
    problem = ControlProblem(connector)
    trial, handles = draw_trial(problem, runs, np.random.default_rng(1)), problem.handles

    def constant_loss(move):
        positions = np.tile(handles.project(handles.start[None] + handles.basis @ move), (runs, 1))
        return np.mean(problem.observe(positions, trial.disturbances).cost - trial.optimum.cost)

    constant = minimize(constant_loss, np.zeros(len(handles.independent)), method="Powell").fun
    return validate(problem, law, trial).performance(problem).mean_loss, constant
