"""From history to law, on simulated plants that differ from their cases."""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

import hensoc
from hensoc.monitoring.calibration import calibrate
from hensoc.monitoring.reconciliation.reconcile import reconcile
from tests.monitoring.trial import Studied, errors_in_deviations, on_the_plant, study, true_gain
from tests.true_plant import TruePlant, example, random_train
from tests.true_plant.bundled import PATH, bundled_plant

BUNDLED = "crude-train, as bundled"
PLANTS = [BUNDLED, "crude-train", "crude-preheat", *(f"random {seed}" for seed in range(10))]
NINETY_FIVE = 1.96
SETTING = """\
The plant in tests/true_plant shares no code with hensoc. Its film shares are unknown, its thermometers are 1 K off and
its meters 3 %, and it loses up to 3 % of its heat. `reconcile` gets four months of its hourly history, with fouling,
operators' moves and one outage. The law that `design` then makes runs on the plant in the month after.
Mean losses against the plant's own optimum, in kW:
"""


def studied_plant(name: str, folder: Path) -> Studied:
    if name == BUNDLED:
        (plant, _, truth), result = bundled_plant(), reconcile("crude-train", PATH)
        return Studied(plant, truth, result, calibrate(result))
    seed = int(name.split()[1]) if name.startswith("random") else 0
    return study(random_train(seed) if name.startswith("random") else example(name), seed, folder)


def trial(name: str) -> tuple[str, dict[str, list[bool]]]:
    """A row of the table, and whether each stated interval holds the truth."""
    start = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        studied = studied_plant(name, Path(folder))
    seconds = time.process_time() - start
    designed = hensoc.design(studied.calibration.case, fallbacks=False)
    outcome, claim = on_the_plant(studied, designed.model, runs=40), designed.model.validation.mean_loss
    sizes, shares = errors_in_deviations(studied)
    past, ahead = studied.calibration.hindsight.over_present, designed.assessment.gains.over_present
    held = {
        "UAs": list(np.abs(sizes[np.isfinite(sizes)]) < NINETY_FIVE),
        "film shares": list(np.abs(shares) < NINETY_FIVE),
        "gains of `reconcile`": [past.low <= true_gain(studied) <= past.high],
        "gains of `design`": [ahead.low <= outcome.start_loss - outcome.loss <= ahead.high],
    }
    kilowatts = studied.calibration.worth.kilowatts
    losses = " | ".join(
        f"{kilowatts * loss:.3g}" for loss in (claim, outcome.loss, outcome.constant_loss, outcome.start_loss)
    )
    ratio = outcome.constant_loss / outcome.loss
    return f"| {name} | {losses} | {ratio:.1f} | {100 * outcome.good:.0f} % | {seconds:.0f} |", held


def two_years() -> str:
    plant, hours = TruePlant(example("crude-train"), 1, fouling=0.2), 17_520
    outages = [
        (name, 2500 + 1900 * turn, 120) for turn, name in enumerate(["E10", "E13", "E7", "E9", "E12", "E10", "E13"])
    ]
    with tempfile.TemporaryDirectory() as folder:
        studied = study(plant.case, 1, Path(folder), plant, count=hours, outages=outages, cleanings=[("E2", 9000)])
    conditions = studied.calibration.conditions
    worst = max(abs(x.law.rate / plant.fouling_rates[name] - 1) for name, x in conditions.items())
    found = sorted(event.unit for event in studied.result.events if event.kind == "cleaning")
    right = found == sorted(["E2", *(outage[0] for outage in outages)])
    verdict = "All 8 cleanings are found, and no other" if right else f"Of 8 cleanings it finds {found}"
    return f"Two years of crude-train: the worst fouling rate is {100 * worst:.1f} % off. {verdict}."


def run() -> str:
    with ProcessPoolExecutor(2) as pool:
        fouling = pool.submit(two_years)
        rows, intervals = zip(*pool.map(trial, PLANTS), strict=True)
    held = {kind: [each for found in intervals for each in found[kind]] for kind in intervals[0]}
    return "\n".join(
        [
            SETTING,
            "| plant | claimed | law | best constant splits | case's splits | constant / law | Good | reconcile, s |",
            "|---|--:|--:|--:|--:|--:|--:|--:|",
            *rows,
            "\nStated 95 % intervals hold the truth for "
            + ", ".join(f"{sum(flags)} of {len(flags)} {kind}" for kind, flags in held.items())
            + f".\n\n{fouling.result()}",
        ]
    )
