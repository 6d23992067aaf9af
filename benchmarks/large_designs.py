"""Designs of whole trains"""

import json
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.measuring import run_python
from benchmarks.trains import long_train
from hensoc.case.loading import case_from_data, case_text, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.soc.design.gain import held_still
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import draw_trial, validate
from hensoc.soc.law.model import load_model

FRESH_RUNS = 400


def _row(case: object, name: str, folder: Path) -> str:
    done = run_python("-m", "hensoc", "design", case, "--out", folder / name, "--json")
    result, model = json.loads(done.output), load_model(folder / name)
    chosen, constant = result["methods"][result["chosen"]], result["methods"]["constant"]
    losses = (f"{float(f'{x:.2g}'):,g} {result['loss_unit']}" for x in (chosen["mean_loss"], constant["mean_loss"]))
    counts = (f"{x['violations']} of {x['runs']:,}" for x in (chosen, constant))
    cells = name, len(model.law.cv_names), len(model.law.sensors), *losses, *counts, chosen["unsettled"]
    return f"| {' | '.join(map(str, cells))} | {done.seconds:.0f} | {done.megabytes:.0f} |"


def _against_own_splits(folder: Path) -> str:
    """On other disturbances than the design's, against optima that were sought from three starts each."""
    problem = ControlProblem(BuiltinConnector(load_case("crude-train")))
    trial = draw_trial(problem, FRESH_RUNS, np.random.default_rng(1))
    outcome = validate(problem, load_model(folder / "crude-train").law, trial)
    own = held_still(problem, problem.handles.start, trial.disturbances, trial.count)
    taken, possible = own.cost - outcome.runs.observed.cost, own.cost - outcome.trial.optimum.cost
    within = outcome.judged & (own.violation <= 0)
    there, everywhere = (100 * taken[runs].sum() / possible[runs].sum() for runs in (within, outcome.judged))
    return (
        f"At {within.sum()} of {FRESH_RUNS} more disturbances, crude-train's own splits keep within its limits. There\n"
        f"the law takes {there:.0f} % of the optimum's gain over them. Over all, with what its margins cost where\n"
        f"those splits pass a limit, it takes {everywhere:.0f} %. It passes no limit by more than "
        f"{max(0.0, outcome.runs.observed.excess[outcome.judged].max()):.2g} K or bar."
    )


def run() -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (large := folder / "large.toml").write_text(case_text(case_from_data(long_train(5, 6, 2))), encoding="utf-8")
        cases = {"crude-preheat": "crude-preheat", "crude-train": "crude-train", "60 exchangers": large}
        rows = "\n".join(_row(case, name, folder) for name, case in cases.items())
        shares = _against_own_splits(folder)
    return f"""
`hensoc design CASE --out DIR`, with default options. Losses are means on each case's own simulator, so they are a best
case. The large train has five splits of six branches in series, and every hot stream passes two of them.

| case | CVs | sensors | loss | constant handles' loss | violations | theirs | unsettled | s | MB |
|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|
{rows}

{shares}
"""
