"""What a case's [simulator] table says, for the connectors that read it."""

from pathlib import Path
from typing import TypeVar

from hensoc.case.schema import Case
from hensoc.case.simulator_table import SimulatorTable
from hensoc.case.toml_input import TomlTable, validate
from hensoc.errors import InputError

SCRATCH_SETTING = "HENSOC_SCRATCH"
"""In a worker's environment: a folder that its parent removes, however the worker ends."""

_OptionsT = TypeVar("_OptionsT", bound=TomlTable)


def simulator_table(case: Case) -> SimulatorTable:
    return case.simulator or SimulatorTable()


def simulator_file(case: Case) -> Path:
    """The absolute path of the file that the [simulator] table names."""
    name = simulator_table(case).file
    if name is None:
        raise case.error(("simulator", "file"), "this key is missing. It names the simulator's file.")
    path = (case.folder or Path.cwd()) / name.replace("\\", "/")
    if not path.is_file():
        raise case.error(("simulator", "file"), f"there is no file {path}.")
    return path.absolute()


def simulator_options(case: Case, kind: type[_OptionsT]) -> _OptionsT:
    return validate(kind, simulator_table(case).options, f"{case.source}: simulator.options")


def varied_inputs(case: Case) -> set[str]:
    """The variables that the disturbances or the periods set."""
    return {*case.disturbances, *(name for period in case.periods.values() for name in period.set)}


def handle_span(case: Case, name: str, bounded: bool) -> float | None:
    """The range that the limits give a handle. One that the simulator does not bound needs both."""
    limit = case.limits.get(name)
    if limit is not None and limit.min is not None and limit.max is not None:
        return limit.max - limit.min
    if not bounded:
        raise InputError("a handle needs a range: give its min and max under [limits].")
    return None
