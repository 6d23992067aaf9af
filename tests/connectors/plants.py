"""Cases for the plug-in in plant.py."""

import shutil
from pathlib import Path

from hensoc.case.loading import case_from_data


def plant_case(folder=None, simulator=(), options=(), **tables):
    """With a folder, the plug-in lies beside the case and logs its solves. Without one it runs in this process."""
    table = {"connector": "tests.connectors.plant:Plant", "in_process": True, "options": dict(options)}
    if folder:
        shutil.copy(Path(__file__).with_name("plant.py"), folder)
        table = {"connector": "plant:Plant", "options": {"log": str(folder / "solves.log"), **dict(options)}}
    data = {"format": 1, "simulator": table | dict(simulator), "disturbances": {"flow": [12, 40]}, **tables}
    return case_from_data(data, folder=folder)


def solves(folder):
    """The process and the point of each solve so far."""
    log = folder / "solves.log"
    return [tuple(line.split(" ", 1)) for line in log.read_text().splitlines()] if log.exists() else []
