"""Against the Jäschke temperature, on the same sensors and the same plants"""

import tempfile
from pathlib import Path

import numpy as np

from hensoc.case.loading import case_from_data
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.soc.design.campaign import design
from hensoc.soc.law.model import Model
from tests.monitoring.trial import study
from tests.true_plant import TruePlant, example, run_law

CASE, PLANTS, RUNS, SAMPLES = "crude-preheat", 3, 60, 8000


def _model(case: object, **options: object) -> Model:
    return design(BuiltinConnector(case), fallbacks=False, samples=SAMPLES, **options).model


def _on(plant: TruePlant, truth: dict, model: Model) -> tuple[float, float]:
    """The mean loss of a law that is always followed, and that of the best constant splits."""
    law, offsets = model.law, {sensor.name: sensor.offset for sensor in model.sensors}
    positions = np.tile([plant.network.nominal[name] for name in law.handles.names], (RUNS, 1))

    def answer(readings: dict) -> tuple[dict, np.ndarray]:
        table = np.column_stack([readings[name] - offsets[name] for name in law.sensors])
        positions[:] = law.step(table, positions).setpoints
        return dict(zip(law.handles.names, positions.T.copy(), strict=True)), np.ones(RUNS, dtype=bool)

    rng = np.random.default_rng(7)
    outcome = run_law(plant, answer, plant.later(truth, RUNS, rng), rng)
    return outcome.loss, outcome.constant_loss


def _laws(case: object) -> dict[str, Model]:
    rule = _model(case, method="jaeschke")
    unread = [name for name in case.measurements if name not in rule.law.sensors]
    return {"rule": rule, "same": _model(case, exclude=unread), "all": _model(case)}


def run() -> str:
    data = example(CASE)
    as_written, losses = _laws(case_from_data(data)), []
    for seed in range(PLANTS):
        with tempfile.TemporaryDirectory() as folder:
            studied = study(data, seed, Path(folder))
        models = [*as_written.values(), *_laws(studied.calibration.case).values()]
        found = [_on(studied.plant, studied.truth, model) for model in models]
        losses.append([*(loss for loss, _ in found), found[0][1]])
    *means, constant = np.mean(losses, axis=0)
    names = {"rule": "Jäschke temperatures", "same": "the default, on the rule's sensors", "all": "the default"}
    rows = "\n".join(
        f"| {names[key]} | {len(model.law.sensors)} | {model.validation.mean_loss:.2g} | {before:.2g} | {after:.2g} |"
        for (key, model), before, after in zip(as_written.items(), means[:3], means[3:], strict=True)
    )
    return f"""
Mean loss on {CASE}, in K. The {PLANTS} plants are those of tests/true_plant: UA follows the flow, thermometers
are 1 K off, and some heat is lost. `reconcile` reads four months of all their sensors, and the rule then gets the same
corrections of its thermometers. The best constant splits lose {constant:.2g} K on those plants.

| law | sensors | on the case's own simulator | on the plants | on the plants, after `reconcile` |
|---|--:|--:|--:|--:|
{rows}
"""
