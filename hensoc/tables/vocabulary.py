"""What historians call the columns of an export. Names are compared after `fold`."""

import re
from functools import lru_cache

from hensoc.tables.spelling import fold


def _names(text: str) -> tuple[str, ...]:
    return tuple(text.split("|"))


TIME_NAMES = _names(
    "time|timestamp|datetime|date/time|date & time|date|ts|local time|utc|time string|t_stamp|time ms|"
    "zeit|zeitstempel|datum|uhrzeit|heure|horodatage|fecha|hora|tid"
)
TAG_NAMES = _names(
    "tag|tag name|tag id|tag path|var name|sensor|sensor id|variable|signal|point|point name|pi point|item|name"
)
VALUE_NAMES = _names(
    "value|var value|tag value|tag val|float value|numeric value|value y|reading|val|pv|average|avg|mean|"
    "wert|messwert|valeur|valor"
)
UNIT_NAMES = _names(
    "eng unit|eng units|eng. unit|eng. units|engineering unit|engineering units|uom|unit of measure|units of measure|"
    "unit of measurement|units abbreviation|egu|eu|units|unit|einheit|unité|unidad"
)
GRADE_NAMES = _names(
    "quality|status|quality code|status code|quality detail|opc quality|data quality|quality flag|quality string|"
    "tag quality|value status|qual|qc|flag|flags|qualität|qualité|calidad|statut|estado"
)
"""Columns of words or codes, such as Good and 192."""
SCORE_NAMES = _names("confidence|conf|percent good|pct good|% good")
"""Columns of per cent."""
GOOD_FLAG_NAMES = _names("good|is good|valid|is valid|validity|ok|gültig")
BAD_FLAG_NAMES = _names(
    "bad|is bad|questionable|is questionable|substituted|is substituted|invalid|suspect|uncertain|error|failed"
)
QUALITY_NAMES = (*GRADE_NAMES, *SCORE_NAMES, *GOOD_FLAG_NAMES, *BAD_FLAG_NAMES)

_ROLES = {"time": TIME_NAMES, "tag": TAG_NAMES, "value": VALUE_NAMES, "unit": UNIT_NAMES, "quality": QUALITY_NAMES}
_ROLE_OF = {fold(name): role for role, names in _ROLES.items() for name in names}
ROLES = tuple(_ROLES)
_PUNCTUATION = ".:|/\\()[]#,;"


@lru_cache(maxsize=4096)
def bare_word(heading: str) -> str:
    """A folded heading without punctuation around it, or the number that tells repeats apart, as in Quality.2."""
    return re.sub(r"\d+$", "", fold(heading).strip(_PUNCTUATION)).strip(_PUNCTUATION)


def role_of(heading: str) -> str | None:
    """'time', 'tag', 'value', 'unit' or 'quality', if the heading is one of their names."""
    return _ROLE_OF.get(bare_word(heading))
