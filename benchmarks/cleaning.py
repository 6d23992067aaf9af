"""Cleaning schedules, and throughput at the furnace's limit."""

import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import hensoc
from benchmarks.trains import long_train
from hensoc.case.loading import case_from_data
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.fouling import search
from hensoc.fouling.cleaning_study import plan_cleaning, price_schedule
from hensoc.fouling.jobs import last_cleanings
from hensoc.fouling.pricing import Pricing
from hensoc.fouling.train import FoulingTrain
from hensoc.numerics.arrays import Flags
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.law.readings import Quality
from tests.fouling.small_trains import SmallTrain
from tests.monitoring.trial import study
from tests.true_plant import TruePlant, example

HORIZON = {"periods": 36, "takes": "5 d", "cost": 30_000, "at_once": 2}
LOOK_AHEAD = 6
FLOW = "crude.volume_flow"
SETTING = f"""\
36 months, with cleanings of five days for 30,000, two at once, and rates of 0.3 to 1.5 m² K/kW a year. The greedy rule
cleans whatever would repay within {LOOK_AHEAD} months. "Splits held" is hensoc's schedule with the handles left at
today's optimum. Costs are in thousands, and * passes a limit.

| train | CPU s | hensoc | greedy | best fixed interval | never | splits held |
|---|--:|--:|--:|--:|--:|--:|"""


def fouling(data: dict[str, Any]) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    for table in data["exchangers"].values():
        table |= {"u": 0.35, "fouling": {"rate": rng.uniform(0.3, 1.5), "since": rng.uniform(0, 8760)}}
    return {"economics": {"fuel_price": 8, "efficiency": 0.9}} | data | {"cleaning": HORIZON}


def greedy(pricing: Pricing) -> Flags:
    rules, schedule = pricing.rules, pricing.rules.never()
    for period in range(rules.periods):
        ahead = np.arange(period, min(period + LOOK_AHEAD, rules.periods))
        for _ in range(rules.at_once):
            options = np.repeat(schedule[None], len(rules.jobs) + 1, axis=0)
            options[1:, period] |= np.eye(len(rules.jobs), dtype=bool)
            last = last_cleanings(options)[:, ahead].reshape(-1, len(rules.jobs))
            merits = pricing.merit(pricing.periods(np.tile(ahead, len(options)), last, rough=True))
            schedule = options[chosen := merits.reshape(len(options), -1).sum(axis=1).argmin()]
            if not chosen:
                break
    return schedule


def compared(data: dict[str, Any]) -> str:
    case, start = case_from_data(fouling(data)), time.process_time()
    found = plan_cleaning(case)
    seconds, train, plan = time.process_time() - start, found.train, found.plan
    pricing, periods = Pricing(train, plan.rules), np.arange(1, plan.rules.periods + 1)
    schedule = np.column_stack([np.isin(periods, plan.best.cleanings[name]) for name in train.names])
    held = FoulingTrain(case, train.jobs, dict(zip(train.problem.handles.names, train.ends.positions[0], strict=True)))
    held.ends.cost[1] = train.ends.cost[1]  # so that both lose against the same clean train
    others = price_schedule(pricing, greedy(pricing)), plan.fixed, plan.never
    each = plan.best, *others, price_schedule(Pricing(held, plan.rules), schedule)
    costs = " | ".join(f"{x.total_cost / 1000:,.0f}{'*' * bool(x.passes)}" for x in each)
    return f"| {case.name} | {seconds:.0f} | {costs} |"


def against_exact(count: int = 20) -> str:
    gaps, limit = [], search._EXACT_STATES
    search._EXACT_STATES = 0
    for seed in range(count):
        train = SmallTrain(100 + seed, count=4, periods=8, split=seed % 4 == 3, at_once=1 + seed % 3)
        gaps.append(train.cost_of(plan_cleaning(train.case()).plan.best.cleanings) / train.least_cost() - 1)
    search._EXACT_STATES = limit
    return f"On {count} random trains of four, the search is at worst {100 * max(gaps):.3f} % above the exact optimum."


def learned_ranking() -> str:
    plant = TruePlant(example("crude-train"), 1, fouling=0.2)
    outages = [(x, 2500 + 1900 * turn, 120) for turn, x in enumerate(["E10", "E13", "E7", "E9", "E12", "E10", "E13"])]
    with tempfile.TemporaryDirectory() as folder:
        studied = study(plant.case, 1, Path(folder), plant, count=17_520, outages=outages, cleanings=[("E2", 9000)])
    ranked, names = plan_cleaning(studied.calibration.case).ranking[:3], list(plant.fouling_rates)
    usual = (x for x in plant.network.nominal if x not in plant.handles)
    today = {x: studied.truth[x][-1] if x.endswith(".ua") else np.median(studied.truth[x]) for x in usual}
    inputs = {name: np.full(len(names) + 1, value) for name, value in today.items()}
    for point, name in enumerate(names, 1):
        inputs[f"{name}.ua"][point] = plant.network.nominal[f"{name}.ua"]
    cost = plant.network.steady(inputs | plant.best_positions(inputs))["cost"]
    true = sorted(zip(names, cost[0] - cost[1:], strict=True), key=lambda each: -each[1])[:3]
    return (
        "After `reconcile` on two years of the simulated plant, the three best cleanings are "
        f"{', '.join(f'{x.exchanger} ({x.gain.money:,.0f} a year)' for x in ranked)}. "
        f"In the plant itself they are {', '.join(f'{name} ({gain:,.0f})' for name, gain in true)}."
    )


def throughput(runs: int = 30, steps: int = 40) -> str:
    data = example("crude-train")
    data["heaters"]["furnace"]["max_duty"] = "58 MW"
    data["measurements"] |= {"furnace.duty": {"noise": "0.2 %"}, "crude.outlet": {"noise": 0.2}}
    plant = TruePlant(data, thermometer_bias=0.2, meter_bias=0.005, heat_loss=0, stated_films=True)
    plant.biases["furnace.duty"] = 0.0  # the loop saturates at its own reading of the firing
    ranges = {name: ends for name, ends in data["disturbances"].items() if name != FLOW}
    limits = data["limits"] | {FLOW: {"min": "80000 bbl/d", "max": "115000 bbl/d"}}
    streams = data["streams"] | {"crude": data["streams"]["crude"] | {"margin": {"barrel": 4}}}
    case = case_from_data(data | {"streams": streams, "limits": limits, "disturbances": ranges})
    model, rng = hensoc.design(case, fallbacks=False).model, np.random.default_rng(1)
    inputs = {name: rng.uniform(*ends, runs) for name, ends in ranges.items()}
    positions, flows = {x: np.full(runs, plant.network.nominal[x]) for x in (*plant.handles, FLOW)}, []
    misses = []
    for _ in range(steps):
        values = plant.network.steady(inputs | positions)
        answers = hensoc.evaluate(model, plant.read(values, rng) | {FLOW: positions[FLOW]})
        good = answers.qualities == Quality.GOOD
        positions = {name: np.where(good, answers.setpoints[name], now) for name, now in positions.items()}
        flows.append(positions[FLOW])
        misses.append(data["streams"]["crude"]["target"] - values["crude.outlet"])
    shares = np.mean(flows[-10:], axis=0) / most_flow(case, inputs, runs)
    return (
        f"With a furnace of 58 MW and a margin on the crude, the law holds {100 * shares.mean():.2f} % of the largest "
        f"feasible throughput ({100 * shares.min():.2f} to {100 * shares.max():.2f} % in {runs} runs), on the "
        "simulated plant with its films known, its firing metered and its thermometers 0.2 K off. "
        f"The furnace's outlet is on average {np.mean(misses[-10:]):.2f} K short."
    )


def most_flow(case: hensoc.Case, inputs: dict[str, Any], runs: int) -> Any:
    problem = ControlProblem(BuiltinConnector(case))
    return find_optimum(problem, inputs, runs, restarts=0).positions[:, problem.handles.names.index(FLOW)]


def run() -> str:
    table = "\n".join([SETTING, compared(example("crude-train")), compared(long_train(3, 5, 2))])
    return "\n\n".join([table, against_exact(), learned_ranking(), throughput()])
