"""The simulated history that is bundled with crude-train. `python -m tests.true_plant.bundled` writes it again."""

from pathlib import Path

import numpy as np

from tests.true_plant.plant import TruePlant
from tests.true_plant.trains import example

PATH = Path(__file__).parents[2] / "hensoc" / "examples" / "crude-train.csv"
TITLE = "Simulated history of crude-train. It is no real plant's."
UNITS = {"TI": ("DEG C", 1, 2), "FI": ("BPD", 1, 0), "PDI": ("bar", 1, 3)}
POSITION = ("%", 100, 2)


def bundled_plant():
    """The plant, its history's columns, and the true values."""
    plant = TruePlant(example("crude-train"), seed=2025)
    return plant, *plant.history(seed=2025)


def bundled_text():
    _, columns, _ = bundled_plant()
    table = [["time", "", *(str(time)[:16].replace("T", " ") for time in columns.pop("time"))]]
    for tag, readings in columns.items():
        unit, factor, decimals = UNITS.get(tag.partition("-")[0], POSITION)
        table.append([tag, unit, *np.char.mod(f"%.{decimals}f", factor * readings)])
    return "\n".join([TITLE, *map(",".join, zip(*table, strict=True))]) + "\n"


if __name__ == "__main__":
    PATH.write_text(bundled_text(), encoding="utf-8", newline="\n")
