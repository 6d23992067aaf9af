"""Find the user's DWSIM, and load it into this process through pythonnet."""

import importlib
import importlib.util
import json
import os
import re
import shutil
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hensoc.errors import InputError, missing_extra, suggest

FOLDER_SETTING = "HENSOC_DWSIM"
RUNTIME_SETTING = "HENSOC_DWSIM_RUNTIME"
RUNTIMES = ("mono", "netfx", "coreclr")

_MAIN = "DWSIM.Automation.dll"
_REQUIRED = (_MAIN, "DWSIM.Interfaces.dll", "DWSIM.GlobalSettings.dll")
_IF_PRESENT = (
    "CapeOpen.dll",
    "System.Drawing.Common.dll",
    "DWSIM.SharedClasses.dll",
    "DWSIM.Thermodynamics.dll",
    "DWSIM.UnitOperations.dll",
)
_UNIX_FOLDERS = [Path("/usr/local/lib/dwsim"), Path("/opt/dwsim"), Path("/Applications/DWSIM.app")]
_INSIDE = (".", "Contents/MonoBundle", "Contents/MacOS")  # where a macOS bundle has the assemblies
_DESKTOP_10 = "DWSIM.UI.Desktop.Avalonia*"
_DOTNET_OF_DWSIM_10 = 10


@dataclass(frozen=True)
class Installation:
    folder: Path
    runtime: str


@dataclass(frozen=True)
class Engine:
    """The .NET objects that the connector uses."""

    automation: Any
    settings: Any
    property_types: tuple[Any, ...]


def find_installation() -> Installation:
    """The folder that the environment names, or else the first usual one that holds a DWSIM that can be driven."""
    setting = os.environ.get(FOLDER_SETTING, "").strip().strip('"')
    named = Path(setting).expanduser()
    places = [named.parent if named.is_file() else named] if setting else _usual_folders()
    folders = [place / inside for place in places for inside in _INSIDE]
    for folder in folders:
        if (folder / _MAIN).is_file():
            return Installation(folder.resolve(), _runtime(folder))
    for folder in folders:
        if any(folder.glob(_DESKTOP_10)):
            raise InputError(
                f"{folder} holds the desktop program of DWSIM 10, which lacks {_MAIN}, so no other program can drive "
                f"it. Install a DWSIM from 8.3 to 9 as well, and if need be set {FOLDER_SETTING} to its folder."
            )
    if setting:
        raise InputError(f"{FOLDER_SETTING} is '{setting}', but that folder holds no {_MAIN}.")
    raise InputError(
        f"DWSIM was not found. Install a version from 8.3 to 9 from dwsim.org, or set the environment variable "
        f"{FOLDER_SETTING} to the folder that holds {_MAIN}."
    )


def _usual_folders() -> list[Path]:
    local, programs = (os.environ.get(name) for name in ("LOCALAPPDATA", "ProgramFiles"))
    roots = [*((Path(local), Path(local, "Programs")) if local else ()), *((Path(programs),) if programs else ())]
    folders = []
    for root in roots:
        # Old versions have their number in the folder's name.
        folders += [root / "DWSIM", *sorted(root.glob("DWSIM?*"), reverse=True)]
    folders += _UNIX_FOLDERS
    launcher = shutil.which("dwsim")
    return [*folders, Path(launcher).resolve().parent] if launcher else folders


def _runtime(folder: Path) -> str:
    chosen = os.environ.get(RUNTIME_SETTING, "").strip().lower()
    if chosen and chosen not in RUNTIMES:
        raise InputError(f"{RUNTIME_SETTING} is '{chosen}'. {suggest(chosen, RUNTIMES)}")
    if chosen:
        return chosen
    dotnet = _dotnet_version(_configuration(folder))
    if sys.platform == "win32":
        # DWSIM 9 has a configuration for .NET 8 there too, but its engine needs the Framework's WinForms.
        return "coreclr" if dotnet >= _DOTNET_OF_DWSIM_10 else "netfx"
    return "mono" if _configuration(folder) is None else "coreclr"


def _configuration(folder: Path) -> Path | None:
    """Only a program that is built for .NET 8 or later has one."""
    found = (path for path in folder.glob("*.runtimeconfig.json") if path.name.lower().startswith("dwsim"))
    return min(found, default=None)


def _configured(configuration: Path | None) -> dict[str, Any]:
    try:
        return dict(json.loads(configuration.read_bytes())["runtimeOptions"]) if configuration else {}
    except (OSError, ValueError, LookupError, TypeError):
        return {}


def _dotnet_version(configuration: Path | None) -> int:
    major = re.match(r"net(\d+)\.", str(_configured(configuration).get("tfm")))
    return int(major[1]) if major else 0


def require_pythonnet() -> None:
    if importlib.util.find_spec("pythonnet") is None:
        raise missing_extra("dwsim", "The DWSIM connector")


def start_engine() -> Engine:
    """Load DWSIM. A process can do this once, and cannot undo it."""
    require_pythonnet()
    installation = find_installation()
    folder, runtime = installation.folder, installation.runtime
    try:
        if sys.platform == "win32":
            importlib.import_module("ctypes").windll.ole32.CoInitialize(None)
        with tempfile.TemporaryDirectory(prefix="hensoc-") as scratch:
            importlib.import_module("pythonnet").load(runtime, **runtime_options(installation, Path(scratch)))
        sys.path.append(str(folder))
        clr = importlib.import_module("clr")
        for name in (*(name for name in _IF_PRESENT if (folder / name).is_file()), *_REQUIRED):
            clr.AddReference(str(folder / name))
        kinds = importlib.import_module("DWSIM.Interfaces.Enums").PropertyType
        engine = Engine(
            automation=importlib.import_module("DWSIM.Automation").Automation3(),
            settings=importlib.import_module("DWSIM.GlobalSettings").Settings,
            property_types=(kinds.ALL, kinds.RO, kinds.RW, kinds.WR),
        )
    except Exception as error:
        raise InputError(
            f"DWSIM in {folder} did not load on the runtime '{runtime}': {dotnet_message(error.__cause__ or error)} "
            f"Check that {_runtime_name(installation)} is installed, "
            f"or set {RUNTIME_SETTING} to one of {', '.join(RUNTIMES)}."
        ) from error
    if not hasattr(engine.automation, "CalculateFlowsheet4"):
        raise InputError(f"The DWSIM in {folder} cannot report solver errors. Install a version from 8.3 to 9.")
    return engine


def _runtime_name(installation: Installation) -> str:
    names = {"mono": "Mono 6.8 or later", "netfx": ".NET Framework 4.6.2 or later"}
    dotnet = _dotnet_version(_configuration(installation.folder))
    return names.get(installation.runtime, f"the .NET {dotnet} runtime" if dotnet else "the .NET runtime")


def runtime_options(installation: Installation, scratch: Path) -> dict[str, str]:
    """DWSIM's own configuration asks for the frameworks that it needs, unless the user has set pythonnet's."""
    configuration = _configuration(installation.folder)
    users_own = any(name.startswith("PYTHONNET_CORECLR_") for name in os.environ)
    if installation.runtime != "coreclr" or users_own or configuration is None:
        return {}
    if "includedFrameworks" in _configured(configuration):
        # A self-contained program's runtime cannot be hosted, so the installed one of the same version stands in.
        framework = {"name": "Microsoft.NETCore.App", "version": f"{_dotnet_version(configuration)}.0.0"}
        configuration = scratch / configuration.name
        configuration.write_text(json.dumps({"runtimeOptions": {"framework": framework}}), encoding="utf-8")
    return {"runtime_config": str(configuration)}


def dotnet_message(error: BaseException) -> str:
    """An exception's first line as a sentence, without the .NET stack trace."""
    lines = str(getattr(error, "Message", error)).strip().splitlines()
    return (lines[0] if lines else type(error).__name__).rstrip(".") + "."
