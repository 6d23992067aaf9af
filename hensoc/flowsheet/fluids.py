"""Real fluids: CoolProp's enthalpy at one pressure, tabulated once so that batches only interpolate."""

import functools
import importlib
import re
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from hensoc.errors import InputError, missing_extra, suggest
from hensoc.numerics.arrays import Floats
from hensoc.units import ABSOLUTE_ZERO

# The table is refined until interpolation is off by less than this many kelvin.
_TOLERANCE = 1e-4
# Above the critical pressure, zones follow the curve to within this many kelvin.
_ZONE_TOLERANCE = 0.25
# CoolProp refuses a state this close to saturation, as it cannot tell the phase.
_SATURATION_GAP = 1e-3
# Boiling is spread over twice this many kelvin, so that the table can be read both ways.
_PLATEAU_SLOPE = 1e-6
# Other back ends load libraries or write files, and mixtures need a flash that CoolProp does not do reliably.
_NAME = re.compile(r"(HEOS::|IF97::)?[\w(),-]+|INCOMP::\w+(-[\d.]+%|\[[\d.]+\])?")
_ADVICE = {
    "IF97": "Write Water, which has no steps between regions.",
    "INCOMP": "A solution needs a concentration within its data, as in INCOMP::MEG-30%.",
}


@dataclass(frozen=True, eq=False)
class FluidTable:
    """Enthalpy (kJ/kg) against temperature (°C), both rising. `bends` are the enthalpies at which zones divide."""

    temperatures: Floats
    enthalpies: Floats
    bends: Floats


@functools.lru_cache(maxsize=256)
def fluid_table(fluid: str, pressure: float) -> FluidTable:
    """The table of a CoolProp fluid at an absolute pressure in bar, over the whole range of its data."""
    coolprop = _coolprop()
    pascal = pressure * 1e5

    def constant(name: str, default: float) -> float:
        try:
            return float(coolprop.PropsSI(name, fluid))
        except ValueError:
            return default

    def enthalpy(kelvin: Floats) -> Floats:
        try:
            return np.atleast_1d(coolprop.PropsSI("H", "T", kelvin, "P", pascal, fluid)) / 1e3
        except ValueError:
            return np.full_like(kelvin, np.inf)

    if not _NAME.fullmatch(fluid):
        raise InputError(
            f"'{fluid}' is not a pure CoolProp fluid or an INCOMP:: liquid. For a mixture, give specific_heat "
            "or use a flowsheet."
        )
    low, high = constant("Tmin", np.nan), constant("Tmax", np.nan)
    if np.isnan(low):
        names = coolprop.FluidsList()
        names += [f"INCOMP::{name}" for name in coolprop.get_global_param_string("incompressible_list_pure").split(",")]
        raise InputError(f"CoolProp has no fluid '{fluid}'. {suggest(fluid, names)}")
    critical = constant("pcrit", np.inf)
    if constant("ptriple", np.inf) < pascal < critical:
        try:
            ends = [[coolprop.PropsSI(name, "P", pascal, "Q", quality, fluid) for quality in (0, 1)] for name in "TH"]
        except ValueError as error:
            raise InputError(f"CoolProp finds no boiling point of {fluid} at {pressure:g} bar.") from error
        saturation = np.array(ends) / [[1], [1e3]]
        saturation[0] += [-_PLATEAU_SLOPE, _PLATEAU_SLOPE]
        liquid = _tabulate(enthalpy, low, saturation[0, 0] - _SATURATION_GAP)
        vapour = _tabulate(enthalpy, saturation[0, 1] + _SATURATION_GAP, high)
        nodes, bends = np.hstack([liquid, saturation, vapour]), saturation[1]
    else:
        nodes, bends = _tabulate(enthalpy, low, high), np.empty(0)
    if nodes.shape[1] < 3 or pascal > constant("pmax", np.inf) or np.any(np.diff(nodes) <= 0):
        advice = _ADVICE.get(fluid.partition("::")[0], "The pressure is absolute.")
        raise InputError(f"CoolProp has no usable data for {fluid} at {pressure:g} bar. {advice}")
    if pascal >= critical:
        bends = _corners(*nodes)
    return FluidTable(nodes[0] + ABSOLUTE_ZERO, nodes[1], bends)


def _coolprop() -> ModuleType:
    try:
        return importlib.import_module("CoolProp.CoolProp")
    except ImportError as error:
        raise missing_extra("fluids", "A stream with a `fluid`") from error


def _tabulate(enthalpy: Callable[[Floats], Floats], low: float, high: float) -> Floats:
    """Rows of temperature and enthalpy in one phase. Intervals are halved where the curve bends or the data end."""
    kelvin = np.linspace(low, high, 65) if low < high else np.empty(0)
    values = enthalpy(kelvin)
    unsure = np.arange(len(kelvin) - 1)
    for _ in range(16):
        if not len(unsure):
            break
        middle = (kelvin[unsure] + kelvin[unsure + 1]) / 2
        exact, left, right = enthalpy(middle), values[unsure], values[unsure + 1]
        with np.errstate(invalid="ignore", divide="ignore"):
            error = np.abs((left + right) / 2 - exact) / (right - left) * 2 * (middle - kelvin[unsure])
        halve = (error > _TOLERANCE) | (np.isfinite(left) != np.isfinite(right))
        at = unsure[halve]
        kelvin, values = np.insert(kelvin, at + 1, middle[halve]), np.insert(values, at + 1, exact[halve])
        moved = at + np.arange(len(at))
        unsure = np.column_stack([moved, moved + 1]).ravel()
    return np.array([kelvin, values])[:, np.isfinite(values)]


def _corners(kelvin: Floats, enthalpy: Floats) -> Floats:
    """The corners of a polyline that follows the curve (Douglas and Peucker 1973)."""
    off = np.abs(kelvin - np.interp(enthalpy, enthalpy[[0, -1]], kelvin[[0, -1]]))
    at = int(off.argmax())
    if off[at] <= _ZONE_TOLERANCE:
        return np.empty(0)
    before, after = _corners(kelvin[: at + 1], enthalpy[: at + 1]), _corners(kelvin[at:], enthalpy[at:])
    return np.concatenate([before, [enthalpy[at]], after])
