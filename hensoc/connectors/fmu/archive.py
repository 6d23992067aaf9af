"""Read what an FMU says of itself. Nothing in it is run."""

import importlib
import math
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from hensoc import units
from hensoc.connectors.pointwise import explain
from hensoc.errors import InputError, listing, missing_extra

MAX_UNPACKED_BYTES = 2 * 2**30
MAX_DESCRIPTION_BYTES = 64 * 2**20
MAX_ENTRIES = 50_000

_DESCRIPTION = "modelDescription.xml"
_REAL_TYPES = ("Real", "Float64", "Float32")
_UNBOUNDED = 1e30  # exporters write the largest double for "no bound"


@dataclass(frozen=True)
class Signal:
    """A variable of the FMU that is one real number. Its figures are in its own unit."""

    name: str
    reference: int
    type: str
    causality: str
    unit: str
    """As hensoc writes it: K is a difference, and a temperature is in kelvin."""
    start: float | None
    lower: float
    upper: float
    nominal: float | None

    @property
    def settable(self) -> bool:
        return self.causality in ("input", "parameter")


@dataclass(frozen=True)
class Fmu:
    path: Path
    description: Any
    """FMPy's ModelDescription."""
    signals: dict[str, Signal]
    others: frozenset[str]
    """The names of its arrays, integers, switches and texts."""
    platforms: tuple[str, ...]
    start_time: float
    step: float | None
    """The communication step that it suggests, s."""
    duration: float | None
    """The length of the run that it suggests, s."""

    def why_not_here(self) -> str:
        """Why it cannot run on this machine, or nothing."""
        if (here := fmpy().platform) in self.platforms:
            return ""
        return f"it has no binary for {here}, only: {listing(self.platforms) or 'none'}. Export it for this system"


def fmpy() -> Any:
    try:
        return importlib.import_module("fmpy")
    except ImportError as error:
        raise missing_extra("fmu", "An FMU") from error


def read_fmu(path: Path) -> Fmu:
    library = fmpy()
    differences = _checked_differences(path)
    try:
        description = library.read_model_description(str(path), validate=False)
        signals = {x.name: _signal(x, differences) for x in description.modelVariables if _is_one_real(x)}
        run = description.defaultExperiment
        start, stop, step = (_number(getattr(run, key, None)) for key in ("startTime", "stopTime", "stepSize"))
    except Exception as error:  # FMPy raises plain exceptions for a faulty description
        raise InputError(f"{path}: its {_DESCRIPTION} cannot be read: {explain(error)}") from error
    if not description.fmiVersion.startswith(("2.", "3.")) or description.coSimulation is None:
        kind = "co-simulation" if description.coSimulation else "model exchange or scheduled execution"
        raise InputError(
            f"{path}: this is FMI {description.fmiVersion} for {kind}. Export it as FMI 2 or 3 for co-simulation."
        )
    step = step or _number(getattr(description.coSimulation, "fixedInternalStepSize", None))
    duration = (stop or 0.0) - (start or 0.0)
    return Fmu(
        path=path,
        description=description,
        signals=signals,
        others=frozenset(x.name for x in description.modelVariables) - signals.keys(),
        platforms=tuple(library.supported_platforms(str(path))),
        start_time=start or 0.0,
        step=step if step and step > 0 else None,
        duration=duration if duration > 0 else None,
    )


def _checked_differences(path: Path) -> set[str]:
    """Check the archive's limits, and find the variables that are marked as differences. FMPy drops that mark."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()
            if len(entries) > MAX_ENTRIES or sum(entry.file_size for entry in entries) > MAX_UNPACKED_BYTES:
                limits = f"{MAX_UNPACKED_BYTES / 2**30:g} GiB unpacked or {MAX_ENTRIES:,} entries"
                raise InputError(f"{path}: the FMU is over the limit of {limits}.")
            if any(x.file_size > MAX_DESCRIPTION_BYTES for x in entries if x.filename.endswith("Description.xml")):
                raise InputError(f"{path}: its description is over the limit of {MAX_DESCRIPTION_BYTES // 2**20} MiB.")
            with archive.open(_DESCRIPTION) as document:
                return set(_marked_relative(document))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}.") from error
    except KeyError:
        raise InputError(f"{path}: this archive is no FMU, since it holds no {_DESCRIPTION}.") from None
    except DefusedXmlException as error:
        raise InputError(f"{path}: its {_DESCRIPTION} declares a document type, which no FMU does.") from error
    except (zipfile.BadZipFile, zlib.error, EOFError, SyntaxError, RuntimeError, ValueError, LookupError) as error:
        raise InputError(f"{path}: not a readable FMU ({error}). Export it again.") from error


def _marked_relative(document: Any) -> Iterator[str]:
    """FMI 2 has the mark on the variable's child, and FMI 3 on the variable itself."""
    for _, element in iterparse(document, forbid_dtd=True):
        if element.tag in ("ScalarVariable", *_REAL_TYPES) and "name" in element.attrib:
            if any(part.get("relativeQuantity") in ("true", "1") for part in (element, *element)):
                yield from (part.get("name", "") for part in (element, *element))
            element.clear()


def _is_one_real(variable: Any) -> bool:
    return variable.type in _REAL_TYPES and not variable.dimensions


def _number(text: object) -> float | None:
    value = None if text is None else float(str(text))
    return value if value is not None and abs(value) < _UNBOUNDED else None


def _signal(variable: Any, differences: set[str]) -> Signal:
    def stated(key: str) -> Any:
        own = getattr(variable, key, None)
        return getattr(variable.declaredType, key, None) if own is None else own

    unit = stated("unit") or ""
    if variable.name in differences or getattr(variable.declaredType, "relativeQuantity", False) is True:
        unit = units.DIFFERENCE if unit == "degC" else unit
    else:
        unit = {"K": units.KELVIN, "degC": units.TEMPERATURE}.get(unit, unit)
    lower, upper = _number(stated("min")), _number(stated("max"))
    return Signal(
        name=variable.name,
        reference=variable.valueReference,
        type=variable.type,
        causality=variable.causality,
        unit=units.FRACTION if unit == "1" else unit,
        start=_number(variable.start),
        lower=(0.0 if unit == units.KELVIN else -math.inf) if lower is None else lower,
        upper=math.inf if upper is None else upper,
        nominal=_number(stated("nominal")),
    )
