"""A spreadsheet of streams, read as a targeting problem or as the start of a case."""

import math
import os
from collections import Counter, defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hensoc import units
from hensoc.case.loading import case_from_data, example_names
from hensoc.case.quantities import MAX_NAME_LENGTH, Kind
from hensoc.case.schema import Case
from hensoc.case.toml_input import validate
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.utilities import Utility
from hensoc.tables.options import TableOptions
from hensoc.tables.reader import read_table
from hensoc.tables.spelling import fold
from hensoc.targeting import assumptions
from hensoc.targeting.columns import Row, stream_rows
from hensoc.targeting.headers import COLUMNS, KINDS
from hensoc.targeting.problem import TargetingProblem, complete_problem
from hensoc.targeting.segments import Segment, Segments

MAX_ROWS = 100_000
# Rounded figures may differ by this share when a row gives both its capacity rate and its duty.
_AGREEMENT = 0.02
_LARGEST_TEMPERATURE, _LARGEST_NUMBER = 1e4, 1e12
_AMBIENT = 20.0
_KIND_OF = {fold(word): kind for kind, words in KINDS.items() for word in words}


@dataclass(frozen=True)
class StreamTable:
    """Segments of one stream share its name. Other rows with a repeated name have been given a number."""

    path: Path
    segments: list[Segment]
    utilities: dict[str, Utility]
    notes: list[str]
    keys: dict[str, dict[str, Any]]
    """What each stream's rows say of it as a whole, as keys of a case."""

    def problem(self, dtmin: float | None = None) -> TargetingProblem:
        periods = {"nominal": Segments.of(self.segments)}
        zones = {name: keys["zone"] for name, keys in self.keys.items() if "zone" in keys}
        return complete_problem(
            _plain_name(self.path.stem), periods, dtmin, self.utilities, notes=self.notes, zones=zones
        )


def is_stream_table(source: str | os.PathLike[str]) -> bool:
    """Whether a command's argument is a table, and neither a case file nor a bundled example."""
    path = Path(source)
    if not os.path.exists(path):
        return bool(path.suffix) and path.suffix.lower() != ".toml" and os.fspath(source) not in example_names()
    return path.suffix.lower() != ".toml" and not path.is_dir()


def read_stream_table(path: str | os.PathLike[str], options: TableOptions | None = None) -> StreamTable:
    """Read one row for each stream, segment of a stream or utility."""
    headers = [name for names in COLUMNS.values() for name in names]
    table = read_table(
        Path(path),
        options,
        expect=headers,
        labels=COLUMNS["name"] + COLUMNS["kind"] + COLUMNS["period"] + COLUMNS["zone"],
    )
    if len(table) > MAX_ROWS:
        raise InputError(f"{table.source}: there are {len(table):,} rows, and the limit is {MAX_ROWS:,}.")
    rows = stream_rows(table)
    segments: list[Segment] = []
    utilities: dict[str, Utility] = {}
    keys: dict[str, dict[str, Any]] = {}
    negative: dict[bool, bool] = {}
    names, ends, unpriced = _Names(), _OpenEnds(), []
    negative_side = next((_direction(row) for row in rows if row.duty < 0 and _direction(row)), None)
    for index, row in enumerate(rows):
        if not row.has_numbers:
            table.note(f"Left out {table.line(index)}, which has no numbers.")
            continue
        try:
            kind = _kind(row, rows[max(index - 1, 0) : index + 2], negative_side)
            if kind not in ("hot", "cold"):
                name = names.new(row.name or kind)
                utilities[name] = _utility(row, kind)
                unpriced += [f"{utilities[name].price:g} for {name}"] * math.isnan(row.price)
                continue
            hot, duty = kind == "hot", _duty(row)
            if duty and (negative.setdefault(hot, duty < 0) != (duty < 0) or sum(negative.values()) == 2):
                raise InputError("a duty may be negative only if that marks every hot stream, or every cold one")
            if duty:
                name = ends.take(row, hot) or names.new(row.name or f"S{index + 1}")
                keys[name] = _keys_of_stream(row, keys.get(name))
        except InputError as error:
            place = table.place(index) + (f" ({row.name[:60]})" if row.name else "")
            raise InputError(f"{place}: {error}{'' if str(error).endswith(('.', '?')) else '.'}") from None
        if not duty:
            table.note(f"Left out {table.line(index)}, which has no heat load.")
            continue
        ends.leave(row, hot, name)
        low, high = sorted((row.supply, row.target))
        segments.append(Segment(name, hot, low, high, abs(duty), row.h, row.dt_contribution, bool(row.soft)))
    if not segments:
        raise InputError(f"{table.source}: no row is a process stream with a heat load.")
    if unpriced:
        table.note(f"Assumed a price per kW and year of {listing(unpriced)}. Give yours in a column 'price'.")
    if limited := [name for name, utility in utilities.items() if math.isfinite(utility.most_duty)]:
        table.note(f"The duty or flow of {listing(limited)} was read as the most that there is.")
    return StreamTable(Path(path), segments, utilities, table.notes, keys)


def case_from_table(
    path: str | os.PathLike[str], options: TableOptions | None = None, dtmin: float | None = None
) -> tuple[Case, list[str]]:
    """A complete case without exchangers, and notes on everything that was assumed to complete it."""
    table = read_stream_table(path, options)
    problem, pieces = table.problem(dtmin), defaultdict[str, list[Segment]](list)
    for segment in table.segments:
        pieces[segment.stream].append(segment)
    streams = {name: _as_stream(segments, problem.dtmin) | table.keys[name] for name, segments in pieces.items()}
    data = {
        "format": 1,
        "name": problem.name,
        "dtmin": problem.dtmin,
        "streams": streams,
        "utilities": {name: utility.model_dump(exclude_none=True) for name, utility in problem.utilities.items()},
        "costs": problem.costs.model_dump(),
    }
    notes = problem.notes + problem.assumed
    if uneven := [name for name, own in pieces.items() if len({f"{x.h} {x.contribution}" for x in own}) > 1]:
        notes.append(
            f"The segments of {listing(uneven)} share their mean film coefficient and largest ΔT contribution."
        )
    return case_from_data(data, str(path), Path(path).absolute().parent), notes


def _as_stream(segments: list[Segment], dtmin: float) -> dict[str, Any]:
    hot, duty = segments[0].hot, sum(segment.duty for segment in segments)
    segments = sorted(segments, key=lambda segment: segment.low + segment.high, reverse=hot)
    pieces = [
        {"to": _rounded(x.low if hot else x.high)}
        | (
            {"duty": _rounded(x.duty)}
            if _rounded(x.high) == _rounded(x.low)
            else {"mcp": _rounded(x.duty / (x.high - x.low))}
        )
        for x in segments
    ]
    stream: dict[str, Any] = {
        "supply": _rounded(segments[0].high if hot else segments[0].low),
        "target": pieces[-1]["to"],
    }
    if stream["supply"] == stream["target"]:
        stream |= {"kind": "hot" if hot else "cold", "duty": _rounded(duty)}
    else:
        stream |= {"segments": pieces} if len(pieces) > 1 else {"mcp": pieces[0]["mcp"]}
    # The mean that keeps the area: resistances add in proportion to the heat.
    stream["h"] = _rounded(duty / sum(x.duty / (assumptions.STREAM_H if math.isnan(x.h) else x.h) for x in segments))
    if not all(math.isnan(segment.contribution) for segment in segments):
        stream["dt_contribution"] = _rounded(max(np.nan_to_num(x.contribution, nan=dtmin / 2) for x in segments))
    return stream


class _Names:
    """Hands out names that a case accepts, numbering those that repeat."""

    def __init__(self) -> None:
        self._uses: Counter[str] = Counter()

    def new(self, wanted: str) -> str:
        name = wanted = _plain_name(wanted)
        while self._uses[name]:
            self._uses[wanted] += 1
            name = f"{wanted} ({self._uses[wanted]})"
        self._uses[name] += 1
        return name


class _OpenEnds:
    """Where each stream so far begins and ends, so that a later row of that name, or of none, can extend it."""

    def __init__(self) -> None:
        self._streams: dict[tuple[str, str, bool, str, float], str] = {}
        self._last_name = ""

    def take(self, row: Row, hot: bool) -> str | None:
        name = row.name or self._last_name
        after = self._streams.pop((name, row.zone, hot, "end", row.supply), None)
        return after or self._streams.pop((name, row.zone, hot, "start", row.target), None)

    def leave(self, row: Row, hot: bool, stream: str) -> None:
        self._last_name = row.name or self._last_name
        if self._last_name:
            self._streams[self._last_name, row.zone, hot, "end", row.target] = stream
            self._streams[self._last_name, row.zone, hot, "start", row.supply] = stream


def _plain_name(text: str) -> str:
    text = text if text.isprintable() else "".join(c if c.isprintable() else " " for c in text)
    return text.strip()[: MAX_NAME_LENGTH - 20] or "stream"


def _rounded(value: float) -> float:
    return float(f"{value:.12g}")


def _direction(row: Row) -> str | None:
    return "hot" if row.supply > row.target else "cold" if row.supply < row.target else None


def _kind(row: Row, neighbours: list[Row], negative_side: str | None) -> str:
    """`negative_side` is the side whose duties the table writes with a minus sign."""
    if row.kind and fold(row.kind) not in _KIND_OF:
        raise InputError(f"'{row.kind[:60]}' is no kind of stream. {suggest(row.kind, KINDS)}")
    stated = _KIND_OF.get(fold(row.kind))
    if stated in ("hot utility", "cold utility", "raised utility", "flue gas"):
        return stated
    side, implied = stated if stated in ("hot", "cold") else None, _direction(row)
    if side and implied and side != implied:
        raise InputError(f"a {side} stream cannot go from {row.supply:g} to {row.target:g} °C")
    side = side or implied
    only_priced = not math.isnan(row.price) and all(map(math.isnan, (row.mcp, row.duty, row.mass_flow)))
    if stated == "utility" or (only_priced and stated != "process"):
        if side is None:
            raise InputError("it stays at one temperature, so a column 'kind' must say hot utility or cold utility")
        return f"{side} utility"
    for role, temperature in ("supply", row.supply), ("target", row.target):
        if math.isnan(temperature):
            raise InputError(f"the {role} temperature is missing")
        if not units.ABSOLUTE_ZERO < temperature <= _LARGEST_TEMPERATURE:
            raise InputError(f"{temperature:g} °C is not between absolute zero and {_LARGEST_TEMPERATURE:g} °C")
    if side:
        return side
    if negative_side:
        return "hot" if (row.duty < 0) == (negative_side == "hot") else "cold"
    segments = (other for other in neighbours if other.name == row.name or not row.name)
    sides = {way for other in segments if row.supply in (other.supply, other.target) and (way := _direction(other))}
    if len(sides) != 1:
        raise InputError("it boils or condenses at one temperature, so a column 'kind' must say hot or cold")
    return sides.pop()


def _duty(row: Row) -> float:
    for role in ("mcp", "mass_flow", "specific_heat", "h", "dt_contribution"):
        if (value := getattr(row, role)) < 0 or value > _LARGEST_NUMBER:
            raise InputError(f"{role.replace('_', ' ')} must be between 0 and {_LARGEST_NUMBER:g}, not {value:g}")
    if row.h == 0:
        raise InputError("h must be above 0. Leave the cell empty if it is not known")
    span = abs(row.supply - row.target)
    product = row.mass_flow * row.specific_heat
    if span and abs(product - row.mcp) > _AGREEMENT * row.mcp:
        raise InputError(
            f"mass flow times specific heat is {product:,.6g} kW/K and its mcp is {row.mcp:,.6g} kW/K. "
            "Check the units in the header, or leave one of them empty"
        )
    from_rate = span * (product if math.isnan(row.mcp) else row.mcp)
    if math.isnan(row.duty):
        if math.isnan(from_rate) or not span:
            raise InputError("give its mcp or its duty" if span else "it stays at one temperature, so give its duty")
        return from_rate
    if abs(row.duty) > _LARGEST_NUMBER:
        raise InputError(f"a duty of {row.duty:g} kW is past the limit of {_LARGEST_NUMBER:g}")
    if span and abs(from_rate - abs(row.duty)) > _AGREEMENT * abs(row.duty):
        raise InputError(
            f"its capacity rate gives {from_rate:,.6g} kW and its duty is {abs(row.duty):,.6g} kW. "
            "Check the units in the header, or leave one of the two empty"
        )
    return row.duty


def _keys_of_stream(row: Row, earlier: dict[str, Any] | None) -> dict[str, Any]:
    """`earlier` are those of its segments so far."""
    if earlier is not None and earlier["soft"] != bool(row.soft):
        raise InputError("mark all of a stream's segments as soft, or give the soft part a name of its own")
    if not math.isnan(row.max_duty):
        raise InputError("a largest duty is for a utility. A stream that may give less is marked in a column 'soft'")
    if row.max_temperature < max(row.supply, row.target) or row.min_temperature > min(row.supply, row.target):
        raise InputError("its supply and target must lie within its lowest and highest temperature")
    keys = {"soft": bool(row.soft)} | ({"zone": _plain_name(row.zone)} if row.zone else {}) | (earlier or {})
    for key, strictest in ("max_temperature", min), ("min_temperature", max):
        if not math.isnan(bound := getattr(row, key)):
            keys[key] = strictest(_rounded(bound), keys.get(key, bound))
    return keys


def _utility(row: Row, kind: str) -> Utility:
    side: Kind = "cold" if kind == "cold utility" else "hot"
    keys = {key: getattr(row, key) for key in ("supply", "target", "h", "price", "dt_contribution")}
    if kind == "flue gas":
        keys["ambient"] = _AMBIENT if math.isnan(row.ambient) else row.ambient
    given: dict[str, Any] = {key: value for key, value in keys.items() if not math.isnan(value)}
    # Pinch programs write a duty of zero where they are to find it.
    if duty := abs(np.nan_to_num(row.duty)):
        given["max_duty"] = duty
    if not math.isnan(row.max_duty):
        given["max_duty"] = row.max_duty
    rate = row.mass_flow * row.specific_heat if math.isnan(row.mcp) else row.mcp
    if rate > 0 and _direction(row):
        given["max_mcp"] = rate
    given |= {"raised": kind == "raised utility", "return_limit": row.return_limit}
    return validate(Utility, {"kind": side, "price": assumptions.PRICES[side]} | given, kind)
