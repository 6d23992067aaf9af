"""Plain names for DWSIM's property codes, their units and ranges, and when each is an input."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hensoc import units
from hensoc.case.simulator_table import PROPERTY_UNITS
from hensoc.connectors.dwsim.flowsheet import Block, Flowsheet

UA = "U*A"
"""DWSIM has no code for UA. It is read as U times the area, and written through U."""
BY_UA, BY_RATIOS = "CalcBothTemp_UA", "SplitRatios"
"""The modes in which an exchanger is rated by U and area, and a splitter is driven by its ratios."""

# DWSIM's unit text: hensoc's unit, and the factor and offset that lead to it.
_CONVERSIONS = {
    "K": (units.TEMPERATURE, 1.0, units.ABSOLUTE_ZERO),
    "K.": (units.DIFFERENCE, 1.0, 0.0),
    "Pa": (units.PRESSURE, 1e-5, 0.0),
    "m2": (units.AREA, 1.0, 0.0),
    "W/[m2.K]": (units.FILM_COEFFICIENT, 1e-3, 0.0),
    "W/K": (units.CAPACITY_RATE, 1e-3, 0.0),
    "kJ/[kg.K]": (units.SPECIFIC_HEAT, 1.0, 0.0),
    "-": (units.FRACTION, 1.0, 0.0),
}


@dataclass(frozen=True)
class Property:
    """A property as DWSIM has it. `unit`, the bounds and the conversions' results are in hensoc's units."""

    code: str
    unit: str
    factor: float = 1.0
    offset: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    field: str = ""
    """Its name in the file."""
    modes: tuple[str, ...] | None = None
    """The calculation modes in which it is an input; None for all of them."""

    def from_dwsim(self, value: float) -> float:
        return value * self.factor + self.offset

    def to_dwsim(self, value: float) -> float:
        return (value - self.offset) / self.factor


def coded_property(code: str, dwsim_unit: str) -> Property:
    """A property that has no plain name. A unit that hensoc has no counterpart of stays as it is."""
    unit, factor, offset = _CONVERSIONS.get(dwsim_unit, (dwsim_unit, 1.0, 0.0))
    return Property(code, unit, factor, offset, lower=offset or -math.inf)


def _named(*rows: tuple[str, str, str, tuple[str, ...] | None]) -> dict[str, Property]:
    scales = {unit: (factor, offset) for unit, factor, offset in _CONVERSIONS.values()}
    named = {}
    for name, code, field, modes in rows:
        unit = PROPERTY_UNITS[name]
        factor, offset = scales.get(unit, (1.0, 0.0))
        lower = -math.inf if name in ("enthalpy", "temperature_change") else offset
        named[name] = Property(code, unit, factor, offset, lower, math.inf if unit else 1.0, field, modes)
    return named


def _heater(prefix: str, duty_modes: tuple[str, ...]) -> dict[str, Property]:
    return _named(
        ("duty", f"{prefix}_3", "DeltaQ", duty_modes),
        ("outlet_temperature", f"{prefix}_2", "OutletTemperature", ("OutletTemperature",)),
        ("vapour_fraction", f"{prefix}_4", "OutletVaporFraction", ("OutletVaporFraction",)),
        ("temperature_change", f"{prefix}_5", "DeltaT", ("TemperatureChange",)),
    )


_BY_TEMPERATURE = ("Temperature_and_Pressure", "Temperature_and_VaporFraction")
_BY_VAPOUR = ("Pressure_and_VaporFraction", "Temperature_and_VaporFraction")
_BY_PRESSURE = ("Temperature_and_Pressure", "Pressure_and_Enthalpy", "Pressure_and_Entropy", _BY_VAPOUR[0])
_RATING = (BY_UA,)

PROPERTIES = {
    "stream": _named(
        ("temperature", "PROP_MS_0", "temperature", _BY_TEMPERATURE),
        ("pressure", "PROP_MS_1", "pressure", _BY_PRESSURE),
        ("mass_flow", "PROP_MS_2", "massflow", None),
        ("molar_flow", "PROP_MS_3", "molarflow", None),
        ("enthalpy", "PROP_MS_7", "enthalpy", ("Pressure_and_Enthalpy",)),
        ("vapour_fraction", "PROP_MS_27", "vapour.molarfraction", _BY_VAPOUR),
    ),
    "exchanger": _named(
        ("ua", UA, "", _RATING),
        ("u", "PROP_HX_0", "OverallCoefficient", (*_RATING, "CalcArea")),
        ("area", "PROP_HX_1", "Area", (*_RATING, "CalcTempHotOut", "CalcTempColdOut", "CalcBothTemp")),
        ("duty", "PROP_HX_2", "Q", ("CalcBothTemp",)),
        ("cold_out", "PROP_HX_3", "ColdSideOutletTemperature", ("CalcTempHotOut",)),
        ("hot_out", "PROP_HX_4", "HotSideOutletTemperature", ("CalcTempColdOut",)),
        ("lmtd", "PROP_HX_19", "LMTD", ()),
    ),
    "splitter": _named(*((f"ratio_{n}", f"SR{n}", f"SR{n}", (BY_RATIOS,)) for n in (1, 2, 3))),
    "heater": _heater("PROP_HT", ("HeatAdded", "HeatAddedRemoved")),
    "cooler": _heater("PROP_CL", ("HeatRemoved",)),
    "energy stream": _named(("duty", "PROP_ES_0", "EnergyFlow", None)),
}


def properties_of(block: Block) -> dict[str, Property]:
    """The plain names that a block has."""
    named = PROPERTIES.get(block.kind, {})
    if block.kind == "exchanger" and mode_of(block) == "CalcArea":
        given = "cold_out" if block.fields.get("DefinedTemperature") == "Cold_Fluid" else "hot_out"
        return named | {given: replace(named[given], modes=None)}
    # Heaters are often used to cool, and coolers to heat.
    if "duty" in named and (mode_of(block) == "HeatAddedRemoved" or (block.number(named["duty"].field) or 0.0) < 0):
        return named | {"duty": replace(named["duty"], lower=-math.inf)}
    return dict(list(named.items())[: len(block.outlets)]) if block.kind == "splitter" else named


def mode_of(block: Block) -> str:
    """The setting that decides which of a block's properties are inputs."""
    return block.fields.get(block.mode_key, "")


def saved_value(block: Block, quantity: Property) -> float | None:
    """The value in the file, in hensoc's unit."""
    if quantity.code == UA:
        coefficient, area = block.number("OverallCoefficient"), block.number("Area")
        value = None if coefficient is None or area is None else coefficient * area
    else:
        value = block.number(quantity.field)
    # Twelve digits drop the rounding of the conversion, so that 300 K is 26.85 °C.
    return None if value is None else float(f"{quantity.from_dwsim(value):.12g}")


def why_computed(flowsheet: Flowsheet, block: Block, quantity: Property) -> str:
    """Why DWSIM would overwrite or ignore a value written to this property. Empty for a real input."""
    if block.kind in ("stream", "energy stream") and not block.is_feed:
        return f"it comes from {block.inlets[0]}, and only a feed can be set"
    if block.kind == "energy stream":
        if not any(mode_of(flowsheet.by_id(end)) == "EnergyStream" for end in block.outlet_ids):
            return "the unit that it feeds computes it"
    elif block.kind == "splitter" and len(block.outlets) < 2:
        return "the splitter has one outlet"
    elif quantity.modes is not None and mode_of(block) not in quantity.modes:
        return f"{block.tag} computes it in its mode, {mode_of(block)}"
    codes = {"PROP_HX_0", "PROP_HX_1"} if quantity.code == UA else {quantity.code}
    for logic, code in setters_of(flowsheet, block):
        if code in codes or block.kind == "splitter":
            return f"the {logic.kind} block {logic.tag} sets it"
    return ""


def setters_of(flowsheet: Flowsheet, block: Block) -> Iterator[tuple[Block, str]]:
    """Each logical block that writes to this one during a solve, and the code that it writes."""
    for logic in flowsheet.logical_blocks:
        for role, link in logic.links.items():
            writes = role.startswith("Target") or (role == "Manipulated" and logic.adjusts_while_solving)
            if writes and link.id == block.id:
                yield logic, link.code
