"""The grid diagram of a network, with its temperatures, duties and control loops."""

import math
from collections.abc import Collection, Iterable, Mapping
from itertools import accumulate, pairwise, product

from hensoc.case.schema import Case
from hensoc.reports.drawing import GREY, INK, WIDEST, Anchor, Box, FoldedDrawing, Point, shortened, text_width
from hensoc.reports.figures import COLD, GOOD, HOT, PALETTE, WARNING
from hensoc.reports.grid_layout import Mark, grid_layout
from hensoc.reports.numbers import number, percent
from hensoc.reports.target_tables import pinch_text
from hensoc.targeting.cross_pinch import AgainstPinch

_ROW, _RADIUS, _LANE, _SMALL, _BADGE = 58, 9, 8, 10, 7
_LEAST_WIDTH, _RATE_WIDTH, _RIM = 480, 80, 70  # pixels; the rim is for labels and badges that stick out of a band
_ACROSS, _VESSEL = "#8a5a00", "#dfe4ea"
_FLOWS, _RANKS = ("mcp", "mass_flow", "volume_flow"), ("above", "across", "below")
_ROUNDED = ((1, 1, 0), (1, 1, 3), (-1, 1, 3), (-1, 1, 0), (-1, -1, 0), (-1, -1, 3), (1, -1, 3), (1, -1, 0))
# With more loops than this, their lines would hide the network, and their numbers alone pair the ends.
_MOST_LOOP_LINES = 8
_LOOP_COLOURS = [colour for colour in PALETTE if colour not in (HOT, COLD)]


def grid_diagram(
    case: Case,
    values: Mapping[str, float] | None = None,
    loops: Iterable[tuple[str, str, str]] = (),
    highlight: Collection[str] = (),
    pinch: AgainstPinch | None = None,
) -> str:
    """The network as an <svg> element, folded into bands if it is wider than the page.

    `values` is one simulated point. Each loop is (handle variable, controlled variable, label), and is listed
    below the diagram even if a variable has no place in it. Units named in `highlight` are filled. With a
    `pinch`, units stand left or right of it, and those that take heat across it are marked.
    """
    grid = _Grid(case, {name: float(value) for name, value in (values or {}).items() if math.isfinite(value)}, pinch)
    grid.draw_streams()
    grid.draw_links()
    for mark in grid.layout.marks:
        grid.draw_mark(mark, mark.name in highlight)
    grid.draw_pinch()
    grid.draw_loops(list(loops))
    return grid.drawing.svg(f"Grid diagram of {case.name}")


class _Grid:
    """Labels lie on the outer side of a stream, away from the other kind of stream, and valves on the inner side."""

    def __init__(self, case: Case, values: dict[str, float], pinch: AgainstPinch | None) -> None:
        self.case, self.values, self.pinch = case, values, pinch
        self.ranks = {name: _RANKS.index(position) for name, position in pinch.positions.items()} if pinch else {}
        self.layout = grid_layout(case, self.ranks)
        self.units = case.units
        self.places: dict[str, Point] = {}
        self.sides = {(mark.name, mark.hot): mark for mark in self.layout.marks if mark.kind == "exchanger"}
        self.bent = [n for n in case.exchangers if self.sides[n, True].column != self.sides[n, False].column]
        left, right = [6.0] * self.layout.columns, [6.0] * self.layout.columns
        for mark in self.layout.marks:
            upstream, downstream = self._room(mark)
            left[mark.column] = max(left[mark.column], upstream if mark.hot else downstream)
            right[mark.column] = max(right[mark.column], downstream if mark.hot else upstream)
        edges = list(accumulate((a + b for a, b in zip(left, right, strict=True)), initial=12.0))
        self.width = max(edges[-1] + 12, _LEAST_WIDTH)
        stretch = self.width / (edges[-1] + 12)
        self.columns = [(edge + room) * stretch for edge, room in zip(edges, left, strict=False)]
        self.edges = [edge * stretch for edge in edges]
        self.ends = {name: self._end_labels(name) for name in case.streams}
        self.margin = max((text_width(left) for left, _ in self.ends.values()), default=0) + 18
        names = max(max(text_width(shortened(name), 12) for name in case.streams), _RATE_WIDTH)
        beside = names + self.margin + max(text_width(right) for _, right in self.ends.values()) + _RIM
        self.cuts = _cuts(self.edges[1:-1], self.width, WIDEST - beside)
        self.pitch = self.y(self.layout.rows) + 0.8 * _ROW
        self.drawing = FoldedDrawing(self.cuts, self.pitch)

    def y(self, row: int) -> float:
        return row * _ROW + (row >= self.layout.hot_rows) * _LANE * len(self.bent)

    def draw_streams(self) -> None:
        ends, margin = self.ends, self.margin
        for name, row in self.layout.stream_rows.items():
            hot, y = self.case.streams[name].side == "hot", self.y(row)
            colour, (start, end), back = (HOT, (0, self.width), -9) if hot else (COLD, (self.width, 0), 9)
            self.drawing.line((start, y), (end + back, y), colour=colour, width=2)
            self.drawing.polygon((end, y), (end + back, y - 4.5), (end + back, y + 4.5), fill=colour)
            self.drawing.text(-6, y, ends[name][0], "end")
            self.drawing.text(self.width + 6, y, ends[name][1], "start")
            for band in range(len(self.cuts) + 1):
                self.drawing.text(-margin, y + band * self.pitch, shortened(name), "end", colour, 12)
            if (mcp := self.values.get(f"{name}.mcp", self.case.streams[name].mcp)) is not None:
                self.drawing.text(-margin, y + 15, f"{number(mcp, 4)} kW/K", "end", GREY, _SMALL)
            inner = y + (16 if hot else -16)
            self.places |= {f"{name}.{quantity}": (start, inner) for quantity in ("supply", *_FLOWS)}
            self.places |= {
                f"{name}.{quantity}": (end, inner)
                for quantity in ("outlet", "target", "remaining", "excess", "pressure_drop")
            }
        divides = {mark.name: mark for mark in self.layout.marks if mark.kind == "divide"}
        for mix in (mark for mark in self.layout.marks if mark.kind == "mix"):
            start, end, top = self.columns[divides[mix.name].column], self.columns[mix.column], self.y(mix.rows[0])
            for y in map(self.y, mix.rows[1:]):
                self.drawing.line((start, top), (start, y), (end, y), (end, top), colour=_colour(mix), width=2)

    def draw_links(self) -> None:
        for name in self.case.exchangers:
            hot, cold = self._centre(self.sides[name, True]), self._centre(self.sides[name, False])
            lane = (self.layout.hot_rows - 0.5) * _ROW + _LANE * (self.bent.index(name) if name in self.bent else 0)
            self.drawing.line(hot, (hot[0], lane), (cold[0], lane), cold, width=1.2)

    def draw_mark(self, mark: Mark, filled: bool) -> None:
        (x, y), name, drawing = self._centre(mark), mark.name, self.drawing
        # On a hot stream, downstream is to the right and the inner side is below; on a cold one, the reverse.
        sign, across = 1 if mark.hot else -1, self._across(name)
        anchor: Anchor = "start" if mark.hot else "end"
        if mark.kind == "divide":
            for branch, row in zip(self.case.splits[name].branches, mark.rows, strict=True):
                label = self._branch_label(name, branch)
                drawing.text(x + sign * 5, self.y(row) - sign * 10, label, anchor, GOOD if filled else GREY, _SMALL)
                self.places[f"{name}.{branch}"] = x + sign * 14, self.y(row) + sign * 12
            return
        drawing.text(
            x + sign * (5 if mark.kind == "mix" else 12),
            y - sign * 9,
            self._outlet(mark),
            anchor,
            _colour(mark),
            _SMALL,
        )
        inlet, outlet = (x - sign * 26, y + sign * 10), (x + sign * 26, y + sign * 10)
        if mark.kind == "mix":
            self.places[f"{name}.outlet"] = outlet
            drawing.text(x, y - sign * 23, across, colour=_ACROSS, size=_SMALL)
        elif mark.kind == "inline":
            self._draw_vessel(mark, x, y, sign, filled)
            self.places |= {f"{name}.inlet": inlet, f"{name}.outlet": outlet}
        elif mark.kind == "utility":
            heater = name in self.case.heaters
            drawing.circle(x, y, _RADIUS, HOT if heater else COLD, GOOD if filled else INK, name)
            utility = self.case.utility_of(name)
            fired = self.case.utility_units[name].fired or (utility is not None and utility.ambient is not None)
            drawing.text(x, y, "F" if fired else "H" if heater else "C", colour="white", size=_SMALL)
            drawing.text(x, y - sign * 23, shortened(name))
            drawing.text(x, y + sign * 18, self._duty(name), colour=_ACROSS if across else GREY, size=_SMALL)
            self.places |= {f"{name}.duty": inlet, f"{name}.inlet": inlet, f"{name}.outlet": outlet}
        else:
            side = "hot" if mark.hot else "cold"
            drawing.circle(x, y, _RADIUS, GOOD if filled else WARNING if across else "white", tooltip=name)
            if mark.hot:
                drawing.text(x, y - 23, shortened(name))
                self.places[f"{name}.duty"] = x + 12, y + 26
            else:
                drawing.text(x, y + 23, self._duty(name), colour=_ACROSS if across else GREY, size=_SMALL)
            self.places |= {f"{name}.{side}_in": inlet, f"{name}.{side}_out": outlet}
            if self.case.exchangers[name].bypass == side:
                self._draw_bypass(mark, x, y, sign)

    def draw_pinch(self) -> None:
        """Left of its lines every unit is above the pinch, and right of them below. Those between span it."""
        if self.pinch is None:
            return
        columns = [
            (mark.column, _RANKS[self.ranks[mark.name]]) for mark in self.layout.marks if mark.name in self.ranks
        ]
        last = max((column + 1 for column, position in columns if position != "below"), default=0)
        first = min([last, *(column for column, position in columns if position != "above")])
        top, bottom = -0.65 * _ROW, self.y(self.layout.rows - 1) + 0.65 * _ROW
        # Just inside its columns, so that a fold at the same edge leaves each line with them.
        left, right = self.edges[first] + (first < last), self.edges[last] - (first < last)
        for start, end in pairwise([left, *(cut for cut in self.cuts if left < cut < right), right]):
            self.drawing.polygon((start, top), (end, top), (end, bottom), (start, bottom), fill=WARNING, opacity=0.1)
        for x in {left, right}:
            self.drawing.line((x, top), (x, bottom), colour=_ACROSS, width=1.4, dash="6 4")
        self.drawing.text(left, top - 8, f"pinch, {pinch_text(self.pinch.pinch)}", "start", _ACROSS)

    def draw_loops(self, loops: list[tuple[str, str, str]]) -> None:
        left, bottom = self.drawing.extent.left, self.drawing.extent.bottom + 26
        for index, (handle, controlled, label) in enumerate(loops):
            colour, tag = _LOOP_COLOURS[index % len(_LOOP_COLOURS)], str(index + 1)
            ends = []
            for variable, fill in (handle, colour), (controlled, "white"):
                if variable in self.places:
                    ends.append(self._free_spot(self.places[variable]))
                    self._draw_badge(ends[-1], tag, colour, fill)
            if len(ends) == 2 and len(loops) <= _MOST_LOOP_LINES:
                self.drawing.line(ends[0], (ends[1][0], ends[0][1]), ends[1], colour=colour, width=1.3, dash="4 3")
            y = bottom + 19 * (index + 1)
            self._draw_badge((left + _BADGE, y), tag, colour, colour)
            text = f"{handle} → {controlled}" + (f": {label}" if label else "")
            self.drawing.text(left + 22, y, shortened(text, 140), "start")
        if loops:
            key = "Loops: a filled number marks the handle, an open one what it holds."
            self.drawing.text(left, bottom, key, "start", GREY, _SMALL)

    def _draw_vessel(self, mark: Mark, x: float, y: float, sign: int, filled: bool) -> None:
        """A flash drum stands upright, with its vapour leaving, and any other unit lies flat."""
        vapour = self._vapour(mark.name)
        wide, high = (7, 11) if vapour else (11, 7)
        corners = [(x + a * (wide - cut), y + b * (high - 3 + cut)) for a, b, cut in _ROUNDED]
        self.drawing.polygon(*corners, fill=GOOD if filled else _VESSEL, stroke=INK)
        self.drawing.text(x, y - sign * 23, shortened(mark.name))
        self.drawing.text(x, y + sign * 20, vapour, colour=GREY, size=_SMALL)

    def _draw_bypass(self, mark: Mark, x: float, y: float, sign: int) -> None:
        level, valve = y + sign * 16, x + sign * 8
        self.drawing.line((x - 16, y), (x - 16, level), (x + 16, level), (x + 16, y), colour=_colour(mark), width=1.1)
        corners = (valve - 4, level - 4), (valve + 4, level + 4), (valve + 4, level - 4), (valve - 4, level + 4)
        self.drawing.polygon(*corners, fill=_colour(mark))
        self.places[f"{mark.name}.bypass"] = x + sign * 12, level + sign * 12

    def _draw_badge(self, centre: Point, tag: str, colour: str, fill: str) -> None:
        self.drawing.circle(*centre, _BADGE + 2 * (len(tag) > 2), fill, colour)
        self.drawing.text(*centre, tag, colour=INK if fill == "white" else "white", size=8)

    def _free_spot(self, wanted: Point) -> Point:
        """The nearest place where a loop's number covers no label."""
        for dx, dy in sorted(product(range(-48, 49, 8), repeat=2), key=lambda step: step[0] ** 2 + 2 * step[1] ** 2):
            x, y = wanted[0] + dx, wanted[1] + dy
            if self.drawing.is_free(Box(x - _BADGE, y - _BADGE, x + _BADGE, y + _BADGE)):
                return x, y
        return wanted

    def _centre(self, mark: Mark) -> Point:
        return self.columns[mark.column], self.y(mark.rows[0])

    def _room(self, mark: Mark) -> tuple[float, float]:
        """The pixels that a mark and its labels need upstream and downstream of it."""
        if mark.kind == "divide":
            labels = (self._branch_label(mark.name, branch) for branch in self.case.splits[mark.name].branches)
            return 6, 6 + max(text_width(label, _SMALL) for label in labels)
        outlet, across = text_width(self._outlet(mark), _SMALL), text_width(self._across(mark.name), _SMALL)
        if mark.kind == "mix":
            return max(6, across / 2 + 3), max(6 + outlet, across / 2 + 3)
        below = text_width(self._vapour(mark.name) or self._duty(mark.name), _SMALL)
        half = max(text_width(shortened(mark.name)), below, 36) / 2 + 3
        return half, max(half, 14 + outlet)

    def _branch_label(self, split: str, branch: str) -> str:
        fraction = self.values.get(f"{split}.{branch}", self.case.splits[split].start[branch])
        return f"{shortened(f'{split}.{branch}')} {fraction:.0%}"

    def _outlet(self, mark: Mark) -> str:
        quantity = ("hot_out" if mark.hot else "cold_out") if mark.kind == "exchanger" else "outlet"
        return "" if mark.last else _degrees(self.values.get(f"{mark.name}.{quantity}"))

    def _across(self, name: str) -> str:
        heat = self.pinch.heat.get(name) if self.pinch else None
        return "" if heat is None else f"{number(heat, 3)} across"

    def _vapour(self, name: str) -> str:
        share = self.values.get(f"{name}.vapour", getattr(self.units[name], "vapour", None))
        return "" if share is None else f"{percent(share)} vapour"

    def _duty(self, name: str) -> str:
        stated = self.case.exchangers[name].duty if name in self.case.exchangers else None
        duty = self.values.get(f"{name}.duty", stated)
        return "" if duty is None else ", ".join(filter(None, (f"{number(round(duty, 4), 3)} kW", self._across(name))))

    def _end_labels(self, name: str) -> tuple[str, str]:
        """What stands left and right of the stream."""
        stream = self.case.streams[name]
        supply = _degrees(self.values.get(f"{name}.supply", stream.supply), " °C")
        if stream.sources:
            supply += f" from {shortened(', '.join(stream.sources))}"
        target = self.values.get(f"{name}.target", stream.target)
        outlet = self.values.get(f"{name}.outlet", target)
        end = _degrees(outlet, " °C")
        if outlet is not None and target is not None and abs(outlet - target) >= 0.1:
            end += f" ({'limit' if stream.soft else 'target'} {_degrees(target)})"
        return (supply, end) if stream.side == "hot" else (end, supply)


def _cuts(edges: list[float], width: float, room: float) -> list[float]:
    """The edges between columns at which to fold, for the fewest bands that fit, of about one width."""
    for bands in range(1, len(edges) + 2):
        cuts = sorted({min(edges, key=lambda edge: abs(edge - width * band / bands)) for band in range(1, bands)})
        if max(end - start for start, end in pairwise([0.0, *cuts, width])) <= room:
            return cuts
    return edges


def _colour(mark: Mark) -> str:
    return HOT if mark.hot else COLD


def _degrees(temperature: float | None, unit: str = "") -> str:
    return "" if temperature is None else f"{round(temperature, 1) + 0.0:g}{unit}"
