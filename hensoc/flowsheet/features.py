"""What a case uses beyond streams, exchangers, splits, heaters and coolers, so that an approximation can refuse it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Literal

from hensoc.flowsheet.units.base import InlineUnit

if TYPE_CHECKING:
    from hensoc.case.schema import Case

Feature = Literal["inline units", "from", "removes", "films", "heat_loss", "pressure_drop", "margin"]
Use = tuple[Feature, tuple[str, ...]]


def features_of(case: "Case") -> Iterator[Use]:
    """Each use of a feature, with its place in the case."""
    for table, listed in case.unit_tables.items():
        yield from (("inline units", (table, name)) for name, unit in listed.items() if isinstance(unit, InlineUnit))
    for name, stream in case.streams.items():
        if stream.sources:
            yield "from", ("streams", name, "from")
        if stream.margin:
            yield "margin", ("streams", name, "margin")
        if stream.removes is not None:
            yield "removes", ("streams", name, "removes")
    for name, exchanger in case.exchangers.items():
        if exchanger.films:
            yield "films", ("exchangers", name, "films")
        if exchanger.heat_loss:
            yield "heat_loss", ("exchangers", name, "heat_loss")
        if exchanger.pressure_drop.hot or exchanger.pressure_drop.cold:
            yield "pressure_drop", ("exchangers", name, "pressure_drop")


def refuse_features(case: "Case", analysis: str, *refused: Feature) -> None:
    for feature, place in features_of(case):
        if feature in refused:
            raise case.error(place, f"{analysis} cannot represent this. Leave it out of a copy of the case.")
