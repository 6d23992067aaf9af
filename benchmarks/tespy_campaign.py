"""A design campaign on the TESPy example."""

import time

import numpy as np

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.connectors.opening import Execution, open_connector
from hensoc.soc.design.campaign import Design, design
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import draw_trial, validate


def losses_on_the_twin(result: Design, runs: int) -> list[float]:
    """The mean loss of the chosen law and of a constant split, on the same network in the built-in simulator."""
    limits = case_data(load_case("tespy-branches"))["limits"]
    twin = ControlProblem(BuiltinConnector(case_from_data(case_data(load_case("water-branches")) | {"limits": limits})))
    trial = draw_trial(twin, runs, np.random.default_rng(1))
    laws = (result.model.law, result.candidates["constant"].fitted.law)
    return [float(validate(twin, law, trial).losses.mean()) for law in laws]


def run() -> str:
    execution, start = Execution(workers=2), time.perf_counter()
    with open_connector(load_case("tespy-branches"), execution) as connector:
        result = design(connector)
    seconds, tally = time.perf_counter() - start, execution.tally
    chosen, constant = result.chosen.performance, result.candidates["constant"].performance
    rows = {
        f"TESPy, {chosen.runs} fresh disturbances": [chosen.mean_loss, constant.mean_loss],
        "the built-in simulator, 2,000 others": losses_on_the_twin(result, 2000),
    }
    return "\n".join(
        [
            f"With two workers it solved {tally.solved} points in {seconds:.0f} s, and {tally.failed} failed.\n",
            f"| mean loss in closed loop on | {result.model.method}, K | constant split, K | ratio |",
            "|---|--:|--:|--:|",
            *(f"| {label} | {law:.2g} | {fixed:.2g} | 1/{fixed / law:.0f} |" for label, (law, fixed) in rows.items()),
        ]
    )
