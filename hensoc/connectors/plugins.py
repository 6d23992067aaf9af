"""Find the simulator that a case names, and build it in this process."""

import dataclasses
import hashlib
import importlib
import inspect
import json
import re
import sys
from collections.abc import Callable
from importlib.machinery import PathFinder
from importlib.metadata import entry_points, version
from pathlib import Path
from typing import Any

from hensoc.case.loading import case_data
from hensoc.case.schema import Case
from hensoc.case.simulator_table import BUILTIN, DWSIM, FMU
from hensoc.connectors.base import Connector, Description
from hensoc.connectors.pointwise import explain
from hensoc.connectors.simulator_settings import simulator_file, simulator_table
from hensoc.errors import InputError, suggest

ENTRY_POINT_GROUP = "hensoc.connectors"

_REFERENCE = re.compile(r"(\w+(?:\.\w+)*):(\w+(?:\.\w+)*)")
# These change no solved point. A cluster's workers keep the file in a place of their own.
_UNHASHED = {"name", "measurements", "dynamics", "synthesis"}
_UNHASHED_SETTINGS = {"timeout", "file", "in_process", "cost", "targets"}


def installed_plugins() -> dict[str, str]:
    """Each installed plug-in's name, and its module:object."""
    return {entry.name: f"{entry.module}:{entry.attr}" for entry in entry_points(group=ENTRY_POINT_GROUP)}


def module_beside(case: Case) -> Path | None:
    """The file of the plug-in's module or package, if that lies in the case's folder."""
    reference = _REFERENCE.fullmatch(simulator_table(case).connector)
    if reference is None or case.folder is None:
        return None
    importlib.invalidate_caches()
    found = PathFinder.find_spec(reference[1].partition(".")[0], [str(case.folder)])
    return Path(found.origin) if found and found.origin else None


def find_factory(case: Case) -> Callable[..., Connector]:
    """The class or function that builds the case's simulator."""
    name, place = simulator_table(case).connector, ("simulator", "connector")
    if name == DWSIM:
        from hensoc.connectors.dwsim.connector import DwsimConnector

        return DwsimConnector
    if name == FMU:
        from hensoc.connectors.fmu.connector import FmuConnector

        return FmuConnector
    reference = _REFERENCE.fullmatch(name) or _REFERENCE.fullmatch(installed_plugins().get(name, ""))
    if reference is None:
        choices = suggest(name, [BUILTIN, DWSIM, FMU, *installed_plugins()])
        raise case.error(place, f"there is no connector '{name}'. {choices} For your own, write module:object.")
    if beside := module_beside(case):
        loaded = sys.modules.get(reference[1].partition(".")[0])
        if loaded is not None and getattr(loaded, "__file__", None) != str(beside):
            raise case.error(place, f"another module called {loaded.__name__} is already in use. Rename yours.")
        sys.path[:] = dict.fromkeys([str(case.folder), *sys.path])
    try:
        found: Any = importlib.import_module(reference[1])
        for attribute in reference[2].split("."):
            found = getattr(found, attribute)
    except Exception as error:  # importing runs the plug-in's code
        raise case.error(place, f"'{name}' cannot be loaded: {explain(error)}") from error
    return found


def build_simulator(case: Case, allow_scripts: bool) -> Connector:
    """The simulator itself, before the case's disturbances, limits and sensors are laid over it."""
    factory, name = find_factory(case), simulator_table(case).connector
    try:
        connector = factory(case) if simulator_table(case).plug_in else factory(case, allow_scripts)
    except InputError:
        raise
    except Exception as error:  # a plug-in may raise anything
        raise case.error(("simulator", "connector"), f"'{name}' did not start: {explain(error)}") from error
    if not isinstance(connector, Connector) or not hasattr(connector, "description"):
        raise case.error(("simulator", "connector"), f"'{name}' must return a hensoc Connector with a description.")
    digest = _digest(case, factory, connector.description)
    connector.description = dataclasses.replace(connector.description, simulator_hash=digest)
    return connector


def _digest(case: Case, factory: object, description: Description) -> str:
    """All that a solved point depends on: the case, the simulator's file and code, and what it says of itself."""
    data = {key: value for key, value in case_data(case).items() if key not in _UNHASHED}
    data["simulator"] = {key: value for key, value in data["simulator"].items() if key not in _UNHASHED_SETTINGS}
    for limit in data.get("limits", {}).values():
        limit.pop("margin", None)
    summary = [data, repr(description.variables), description.simulator_hash, version("hensoc")]
    digest = hashlib.sha256(json.dumps(summary, sort_keys=True).encode())
    files = [simulator_file(case)] if simulator_table(case).file else []
    for path in files + _source_files(case, factory):
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _source_files(case: Case, factory: object) -> list[Path]:
    """The plug-in's own module, and those that it has imported from the case's folder."""
    own, files = inspect.getmodule(factory), set()
    folder = case.folder if module_beside(case) else None
    for name, module in list(sys.modules.items()):
        # Lazy modules import on any attribute, so the dictionary is read directly.
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and name != "__main__":
            top = name.partition(".")[0]
            local = folder and top != "hensoc" and (folder == Path(file).parent or folder / top in Path(file).parents)
            if (module is own or local) and Path(file).is_file():
                files.add(Path(file))
    return sorted(files)
