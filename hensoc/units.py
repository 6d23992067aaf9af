"""Conversion between the units that people write and hensoc's own."""

import math
import re
import unicodedata
from functools import cache, lru_cache
from typing import Any

from hensoc.errors import InputError

TEMPERATURE = "°C"
DIFFERENCE = "K"
"""As a wanted unit, K is a temperature difference: 9 degF is then 5."""
KELVIN = "kelvin"
"""A temperature that an external simulator keeps in K: as a wanted unit, 80 degC is 353.15."""
TEMPERATURES = (TEMPERATURE, KELVIN)
POWER = "kW"
CAPACITY_RATE = "kW/K"
MASS_FLOW = "kg/s"
SPECIFIC_HEAT = "kJ/(kg K)"
PRESSURE = "bar"
AREA = "m²"
FILM_COEFFICIENT = "kW/(m² K)"
VOLUME_FLOW = "m³/h"
DENSITY = "kg/m³"
DURATION = "h"
FOULING_RESISTANCE = "m² K/kW"
FOULING_RATE = "m² K/kW/year"
"""A year has 8,760 hours, and a month is a twelfth of it."""
FRACTION = ""
ABSOLUTE_ZERO = -273.15

_ATMOSPHERE_BAR = 1.01325
_LONGEST_UNIT = 60
_QUANTITY = re.compile(r"([-+]?(?:\d[\d.,]*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)", re.DOTALL)
# No numbers but one-digit powers get through, so the unit parser is never asked to do arithmetic.
_PLAIN_UNIT = re.compile(r"(?:[A-Za-z_µμ%]+(?:\^-?\d)?(?![A-Za-z_µμ%^])|[ */()])*")
_WORD = re.compile(r"[A-Za-z_µμ]+")
_GAUGE_OR_ABSOLUTE = re.compile(
    r"(m?bar|[hkm]?pa|psi|kgf?/cm\^?2|ksc)[ _-]?\(?(?:(g|gauge|gage|ü)|a|abs)?\)?", re.IGNORECASE
)

_THOUSAND_OR_MILLION = "M is a thousand to some and a million to others. Write "
_AMBIGUOUS = {
    r"(?i)\bm ?btuh?\b": _THOUSAND_OR_MILLION + "kBtu or MMBtu",
    r"(?i)\bm ?(?:lb[sm]?|pph)\b": _THOUSAND_OR_MILLION + "klb",
    r"(?i)\bm ?(?:bbl|bp?s?d)\b": _THOUSAND_OR_MILLION + "kbbl",
    r"(?i)\bm ?gal\b": _THOUSAND_OR_MILLION + "gal or m3",
    r"(?i)\bgr\b": "gr is a gram to some and a grain to others. Write g",
    r"(?i)\bam\^?3": "an actual cubic metre is one at the line's temperature. Write a mass flow, or m3 at 15.6 °C",
    r"(?i)\bm ?kcal\b": _THOUSAND_OR_MILLION + "Mcal or Gcal",
    r"(?i)\b(?:mt|tons?|mtp[hd])\b": "write t for a metric tonne, or short_ton",
    r"\bm(?:J|Wh?|Wth?|Pa[ag]?|cal)(?![a-z])": "a small m is a thousandth. Write M for a million",
    r"\b(?:mg|MG|ml|ML)\b": "m is a thousandth and M a million. Write kg, t, L or m3",
    r"(?i)\b(?:k|m)m\^?3": "its prefix may count cubic metres or metres. Write m3",
    r"(?i)\bnm\^?3": "a normal cubic metre measures gas, at a state that differs between plants. Write a mass flow",
}
_REWRITINGS = [
    (re.compile(pattern, re.IGNORECASE), spelling)
    for pattern, spelling in (
        (r"\b(?:mm|in)_?(?:h2o|wc|wg)\b", lambda found: found[0][:2] + "_water"),
        (r"\bmm[ _-](?=btu|kcal|lb)", "MM"),
        (r"(?<=w)[ _]?\(?th\)?(?![a-z])", ""),
        (r"\bm3ph\b", "m3/h"),
        (r"\s+per\s+", "/"),
        (r"\bsq\.? ?(m|ft)\b", r"\g<1>2"),
        (r"\bcu\.? ?(m|ft)\b", r"\g<1>3"),
        (r"(?:(?<=\d)|(?<=kg)|(?<=lb)|(?<=hr)|(?<=[\d/]h))(?=(?:deg ?)?[CFK]\b)", " "),
        (r"(?:°|\bdeg(?:rees?)?[._]?|\bgr(?:ad|d)|\bo)\s*C(?:elsius)?\b|\bC\b", " degC"),
        (r"(?:°|\bdeg(?:rees?)?[._]?|\bo)\s*F(?:ahrenheit)?\b|\bF\b", " degF"),
        (r"(?:°|\bdeg(?:rees?)?[._]?|\bo)\s*R\b|\bR\b", " degR"),
        (r"(?:°|\bdeg(?:rees?)?[._]?)\s*K\b|\bK\b", " K"),
        (r"\*\*", "^"),
        (r"(?<=[a-z])(-?\d)", r"^\1"),
        (r"(?<=\d)(?=[a-z])", " "),
        (r"[·⋅×.]|(?<=[a-z\d])-(?=[a-z ])", " "),
    )
]
# Pint's name, and what plants write for it in any letter case.
_SPELLINGS = {
    **{name: name for name in ("W", "kW", "MW", "GW", "Wh", "kWh", "MWh", "J", "kJ", "MJ", "GJ", "TJ", "kg", "g")},
    **{name: name for name in ("Pa", "hPa", "kPa", "MPa", "bar", "mbar", "psi", "atm", "mmHg", "cm", "mm", "ft")},
    "megawatt": "mwt",
    "kilowatt": "kwt",
    "celsius": "celsius celcius centigrade",
    "fahrenheit": "fahrenheit",
    "kelvin": "kelvin",
    "millibar": "millibar millibars",
    "percent": "pct percent pc",
    "m": "m sm",  # a stream's volume is that at standard conditions
    "liter": "l ltr litre litres liter liters",
    "kiloliter": "kl",
    "gallon": "gal usgal",
    "oil_barrel": "bbl bbls barrel barrels stb",
    "kilooil_barrel": "kbbl",
    "t": "t te tonne tonnes",
    "kilotonne": "kt",
    "lb": "lb lbs lbm",
    "klb": "klb klbs klbm",
    "megapound": "mmlb mmlbs",
    "s": "s sec",
    "minute": "min",
    "h": "h hr hrs hour hours",
    "day": "d day days",
    "week": "week weeks",
    "plant_month": "mo month months",
    "plant_year": "a y yr year years",
    "Btu_it": "btu",
    "kBtu_it": "kbtu",
    "MMBtu": "mmbtu",
    "cal_it": "cal",
    "kcal_it": "kcal",
    "Mcal_it": "mcal",
    "Gcal_it": "gcal mmkcal",
    "(Btu_it/h)": "btuh",
    "(MMBtu/h)": "mmbtuh",
    "(t/h)": "tph",
    "(t/day)": "tpd",
    "(kg/h)": "kgph kgh",
    "(lb/h)": "pph lbh",
    "(klb/h)": "kpph klbh",
    "(m^3/h)": "cmh",
    "(liter/s)": "lps",
    "(liter/h)": "lph",
    "(liter/minute)": "lpm",
    "(gallon/minute)": "gpm usgpm",
    "(gallon/h)": "gph",
    "(oil_barrel/h)": "bph",
    "(oil_barrel/day)": "bpd bpsd bopd",
    "(kilooil_barrel/day)": "kbpd kbd kbpsd",
}
_PINT_NAME = {word.casefold(): name for name, words in _SPELLINGS.items() for word in words.split()}
# What else shows that a cell is a unit: the rewritings' own words, the ambiguous ones, and those of other instruments.
_OTHER_WORDS = {"degc", "degf", "degr", "k", "force_kilogram", "mm_water", "in_water", "mbtu", "mlb", "mbpd", "mt"}
_OTHER_WORDS |= {"ton", "tons", "mtph", "nm", "rpm", "hz", "ppm", "kv", "ma", "scfh", "scfm", "mmscfd"}


@cache
def _registry() -> Any:
    import pint

    registry = pint.UnitRegistry()
    registry.define("MMBtu = 1e6 * Btu_it")
    registry.define("plant_year = 8760 * hour")
    registry.define("plant_month = 730 * hour")
    registry.define("mm_water = 9.80665 * pascal")
    registry.define("in_water = 25.4 * mm_water")
    return registry


def _spelled_out(text: str) -> tuple[str, bool]:
    """The unit with one spelling for degrees, powers and products, and whether it is a gauge pressure."""
    unit = text[: _LONGEST_UNIT + 1].replace("º", "°").replace("˚", "°")
    unit = re.sub(r"(?:Â°|\ufffd)(?=[CF]\b)", "°", unit)  # a degree sign that passed through a wrong encoding
    unit = unicodedata.normalize("NFKC", unit).replace("−", "-").strip()
    if unit.casefold() in ("-", "fraction", "frac"):
        unit = ""
    if pressure := _GAUGE_OR_ABSOLUTE.fullmatch(unit):
        unit = "force_kilogram/cm^2" if pressure[1].casefold().startswith(("kg", "ksc")) else pressure[1]
    unit = re.sub(r"(?i)^(k?)b/d$", r"\1bpd", unit)
    for pattern, spelling in _REWRITINGS:
        unit = pattern.sub(spelling, unit)  # type: ignore[call-overload]
    # Engineers write kJ/kg K for kJ/(kg K): all that follows a slash divides.
    if "(" not in unit and "/" in unit:
        unit = "/".join(f"({part.strip()})" for part in unit.split("/"))
    return unit, bool(pressure and pressure[2])


@lru_cache(maxsize=4096)
def looks_like_unit(text: str) -> bool:
    """Whether a text is made of the words that plants write in units. It may still be ambiguous.

    >>> [looks_like_unit(text) for text in ("KLB/HR", "DEG_C", "Crude in", "12")]
    [True, True, False, False]
    """
    unit = _spelled_out(text)[0]
    words = [word.casefold() for word in _WORD.findall(unit)]
    known = all(word in _PINT_NAME or word in _OTHER_WORDS for word in words)
    return len(text) <= _LONGEST_UNIT and known and bool(words or "%" in unit) and bool(_PLAIN_UNIT.fullmatch(unit))


def _parse_unit(text: str) -> tuple[Any, bool]:
    """Pint's unit, and whether it is a pressure that counts from the atmosphere's."""
    unit, is_gauge = _spelled_out(text)
    for ambiguous, advice in _AMBIGUOUS.items():
        if re.search(ambiguous, unicodedata.normalize("NFKC", text[: _LONGEST_UNIT + 1])):
            raise InputError(f"'{text[:_LONGEST_UNIT]}' can be read in two ways: {advice}")
    unit = _WORD.sub(lambda word: _PINT_NAME.get(word[0].casefold(), word[0]), unit)
    unknown = InputError(f"'{text[:_LONGEST_UNIT]}' is not a unit that hensoc knows")
    if len(text) > _LONGEST_UNIT or not _PLAIN_UNIT.fullmatch(unit):
        raise unknown
    registry = _registry()  # outside the try: a broken installation is not the user's mistake
    try:
        parsed = registry.parse_units(unit.strip())
        registry.get_dimensionality(parsed)  # products with logarithmic units parse, but have none
    except Exception as error:  # pint's parser raises many unrelated kinds
        raise unknown from error
    return parsed, is_gauge


@lru_cache(maxsize=1024)
def conversion(
    unit: str, wanted: str, *, difference: bool = False, density: float | None = None
) -> tuple[float, float]:
    """The factor and offset for which `value * factor + offset` turns `unit` into `wanted`.

    A density, in kg/m³, converts between volume flows and mass flows.

    >>> [round(number, 4) for number in conversion("degF", TEMPERATURE)]
    [0.5556, -17.7778]
    """
    if unit.strip() == wanted:
        return 1.0, 0.0
    (source, from_gauge), (goal, to_gauge) = _parse_unit(unit), _parse_unit(wanted)
    mismatch = InputError(f"'{unit}' cannot be converted to {wanted or 'a plain number'}")
    if source.dimensionality != goal.dimensionality:
        volume, mass = (_parse_unit(flow)[0].dimensionality for flow in (VOLUME_FLOW, MASS_FLOW))
        if (source.dimensionality, goal.dimensionality) not in ((volume, mass), (mass, volume)):
            raise mismatch
        if not density:
            raise InputError(f"{mismatch} without the stream's density")
        if source.dimensionality == mass:
            return 1 / conversion(wanted, unit, density=density)[0], 0.0
        return conversion(unit, "m3/s")[0] * density * conversion(MASS_FLOW, wanted)[0], 0.0
    quantity = _registry().Quantity
    try:
        # A power of two as the probe keeps the factor free of the offset's rounding.
        offset, far = (float(quantity(probe, source).to(goal).magnitude) for probe in (0.0, 2.0**40))
    except Exception as error:  # pint refuses offset and logarithmic units in several ways
        raise mismatch from error
    factor = (far - offset) / 2.0**40
    if from_gauge != to_gauge:
        offset = (from_gauge - to_gauge) * float(quantity(_ATMOSPHERE_BAR, "bar").to(goal).magnitude)
    return factor, 0.0 if difference or wanted == DIFFERENCE else offset


def converts(unit: str, wanted: str, density: float | None = None) -> bool:
    """Whether `unit` is a known unit of the same kind as `wanted`."""
    try:
        conversion(unit, wanted, density=density)
    except InputError:
        return False
    return True


def parse_quantity(text: str, wanted: str, *, difference: bool = False, density: float | None = None) -> float:
    """A number with an optional unit, in the wanted unit.

    >>> round(parse_quantity("3600 kJ/h/K", CAPACITY_RATE), 9)
    1.0
    """
    match = _QUANTITY.fullmatch(text[:200].strip().replace("−", "-"))
    if not match:
        raise InputError(f"'{text[:60]}' is not a number, or a number with its unit")
    number, unit = match.groups()
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", number):
        whole, decimal = number.replace(",", ""), number.replace(",", ".")
        raise InputError(f"'{number}' can be read in two ways: write {whole} or {decimal}")
    try:
        value = float(number.replace(",", "."))
    except ValueError:
        raise InputError(f"'{number}' is not a number: use one decimal point and no thousands marks") from None
    factor, offset = conversion(unit, wanted, difference=difference, density=density) if unit else (1.0, 0.0)
    if not math.isfinite(value * factor):
        raise InputError(f"'{text[:60]}' is too large a number")
    return value * factor + offset
