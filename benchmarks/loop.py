"""Closed loops in time."""

import tempfile
from pathlib import Path

import numpy as np
from scipy.integrate import solve_ivp
from scipy.sparse import csc_array

from benchmarks.measuring import best_seconds
from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.closed_loop import run_scenario
from hensoc.dynamics.plant import DynamicPlant
from hensoc.dynamics.scenario import scenario_from_data
from hensoc.flowsheet.solver import Flowsheet
from hensoc.services.server import Server
from hensoc.services.server_link import ServerLink
from hensoc.services.settings import Settings
from hensoc.soc.design.campaign import design
from hensoc.soc.design.sampling import draw_disturbances
from tests.random_networks import random_case

RUNS, STEPS, CALLS = 4, 3, 22
PEER_SECONDS = 120


def points(connector, count, seed):
    drawn = draw_disturbances(connector.description, count, np.random.default_rng(seed))
    return [{name: float(values[index]) for name, values in drawn.items()} for index in range(count)]


def an_hour(case, model):
    connector = BuiltinConnector(case)
    first, second = points(connector, 2, 0)
    events = [{"at": 600, "set": first}, {"at": 1800, "set": second, "over": 600}]
    scenario = scenario_from_data({"format": 1, "duration": 3600, "events": events})
    return best_seconds(lambda: run_scenario(case, BuiltinConnector(case), model, scenario), 2)


def against_bdf(case):
    """Both solvers follow a step in every disturbance, and stop at each scan as a sampled controller needs."""
    plant = DynamicPlant(Flowsheet(case))
    plant.rest_at({})
    for name, value in points(BuiltinConnector(case), 1, 0)[0].items():
        plant.values[plant.columns[name]] = value
    balances, inputs, start = plant.balances, np.r_[plant.values, 0, 1], plant.state.copy()
    balances.feed(start, inputs)
    scans, ports = round(PEER_SECONDS / plant.scan), len(plant.simulator.topology.ports)

    def own():
        plant.state = start.copy()
        return [plant.advance() or plant.state for _ in range(scans)]

    def rate(_, state):
        entries, constant = balances.coefficients(state, inputs)
        return np.bincount(balances.rows, entries * state[balances.entry_columns], len(state)) + constant

    def jacobian(_, state):
        entries = balances.coefficients(state, inputs)[0]
        return csc_array((entries, (balances.rows, balances.entry_columns)), shape=(len(state),) * 2)

    def peer():
        states = [start]
        for _ in range(scans):
            states.append(solve_ivp(rate, (0, plant.scan), states[-1], "BDF", jac=jacobian, rtol=1e-4).y[:, -1])

    found, ours, theirs = own(), best_seconds(own), best_seconds(peer, 1)
    times = plant.scan * np.arange(1, scans + 1)
    exact = solve_ivp(rate, (0, times[-1]), start, "Radau", times, jac=jacobian, rtol=1e-7).y.T
    error = np.abs(np.array(found) - exact)[:, :ports].max()
    per_hour = ours * 3600 / PEER_SECONDS
    network = f"{case.name} | {len(case.exchangers)} | {balances.size:,}"
    return f"| {network} | {per_hour:.2f} | {theirs / ours:.0f}× | {error:.2f} |"


def served(case, model, address):
    """Steps to random disturbances, each run with other sensor biases."""
    connector, losses, predicted, settling = BuiltinConnector(case), [], [], []
    with ServerLink(address, model) as link:
        interval = run_scenario(case, connector, model, scenario_from_data({"format": 1, "duration": 600})).interval
        for seed in range(RUNS):
            pause = CALLS * interval
            events = [{"at": index * pause, "set": x} for index, x in enumerate(points(connector, STEPS, seed))]
            data = {"format": 1, "duration": STEPS * pause, "noise": 0, "bias": 1, "events": events}
            link.drop()
            run = run_scenario(case, connector, model, scenario_from_data(data), link=link, seed=seed)
            for phase in (phase for phase in run.phases if phase.predicted_loss is not None):
                end = run.record.values[model.objective.variable][np.searchsorted(run.times, phase.end)]
                losses.append(run.problem.sign * (end - phase.optimum))
                predicted.append(phase.predicted_loss)
                settling.append(np.inf if phase.settling_time is None else phase.settling_time)
    figures = np.mean(losses), np.mean(predicted), np.abs(np.subtract(losses, predicted)).max()
    cells = " | ".join(f"{figure:.2g}" for figure in (*figures, model.validation.mean_loss))
    return (
        f"| {case.name}, {model.objective.unit or 'kW'} | {len(losses)} | {cells} | {interval:g} | {max(settling):,g} |"
    )


def run() -> str:
    cases = [load_case(name) for name in ("crude-preheat", "power-plant")]
    models = [design(BuiltinConnector(case), samples=4000, fallbacks=False).model for case in cases]
    crude, power = (an_hour(case, model) for case, model in zip(cases, models, strict=True))
    solver = [against_bdf(case) for case in (cases[0], random_case(1, 30), random_case(1, 100))]
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{case.name}.json" for case in cases]
        for model, file in zip(models, files, strict=True):
            model.save(file)
        with Server(Settings(store=Path(folder) / "store", port=0), files) as server:
            settled = [served(case, model, server.address) for case, model in zip(cases, models, strict=True)]
    return "\n".join(
        [
            f"An hour of plant time with a step and a ramp, in process, takes **{crude:.1f} s** of processor time on",
            f"crude-preheat (the goal is 5 s) and {power:.1f} s on power-plant. That includes the step tests, the",
            "optimum and the verdict.",
            "",
            "The model alone, after a step in every disturbance. SciPy's BDF gets the same balances and their sparse",
            "matrix, and is stopped at each scan too. The error is the largest in any pipe, against Radau at 1e-7.",
            "",
            "| network | exchangers | states | s per hour | speed against BDF | error, K |",
            "|---|---|---|---|---|---|",
            *solver,
            "",
            "Over the gRPC stream, with sensor errors held as in validation: the dynamic plant's distance from",
            f"the optimum {CALLS} calls after each feasible step, and what the steady-state validation gives for the",
            "same disturbances and errors. The models were fitted to 4,000 samples.",
            "",
            "| case | steps | mean loss | predicted | largest difference | design's mean, whole range | interval, s "
            "| longest settling, s |",
            "|---|---|---|---|---|---|---|---|",
            *settled,
        ]
    )
