"""The shifted retrofit thermodynamic grid diagram (Yong 2018): each unit as a bar along the temperature axis."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from hensoc.case.schema import Case
from hensoc.numerics.arrays import Floats
from hensoc.reports.drawing import GREY, INK, Drawing, shortened, text_width
from hensoc.reports.figures import COLD, HOT, PALETTE
from hensoc.reports.grid_layout import grid_layout
from hensoc.reports.numbers import number
from hensoc.retrofit.model import DutyModel

Height = Literal["capacity rate", "duty"]

_WIDTH, _TALLEST, _THINNEST, _LINE, _GAP = 860, 64, 4, 14, 16
_COLOURS = [colour for colour in PALETTE if colour not in (HOT, COLD, INK)]
_PINCHED = 0.05  # K


class _Bar(NamedTuple):
    """One side of a unit. `ends` are shifted temperatures, at the unit's hot end and at its cold end."""

    unit: int
    stream: str
    hot: bool
    ends: tuple[float, float]
    size: float


def thermodynamic_grid(
    case: Case, model: DutyModel, values: Mapping[str, float], height: Height, pinches: Sequence[float] = ()
) -> str:
    """The network as an <svg> element. `pinches` are shifted as in the problem table."""
    x = model.point(values)[None]
    rows = _rows(case, model, x, height)
    bars = [bar for row in rows for bar in row]
    low, high = min(min(bar.ends) for bar in bars), max(max(bar.ends) for bar in bars)
    low, high = low - 0.02 * (high - low) - 1, high + 0.02 * (high - low) + 1
    ticks = [tick for tick in MaxNLocator(12, steps=[1, 2, 5, 10]).tick_values(low, high) if low <= tick <= high]
    largest = max((bar.size for bar in bars if np.isfinite(bar.size)), default=0.0)
    picture = _Picture(model, low, high, largest or 1.0)
    for index, row in enumerate(rows):
        before = rows[index - 1][0] if index else row[0]
        picture.y += 3 * _GAP * (before.hot != row[0].hot)
        picture.draw_row(row, named=not index or before.stream != row[0].stream)
    picture.draw_links(model.end_differences(model.temperatures(x))[0] - model.approaches[:, None])
    picture.draw_axis(ticks, [pinch - model.plant.dtmin / 2 for pinch in pinches])
    if largest:
        picture.draw_scale(f"{number(largest, 4)} {'kW' if height == 'duty' else 'kW/K'}")
    return picture.drawing.svg(f"Shifted retrofit thermodynamic grid diagram of {case.name}, with {height} as height")


def _rows(case: Case, model: DutyModel, x: Floats, height: Height) -> list[list[_Bar]]:
    """A row for each stream and branch. Hot streams are lowered by ΔTmin, so that a pinched end is a vertical line."""
    temperatures, rates, plant = model.temperatures(x)[0], model.rates(x)[0], model.plant
    rows: dict[int, list[_Bar]] = defaultdict(list)
    for mark in grid_layout(case).marks:
        if mark.kind in ("exchanger", "utility"):
            unit, side, stream = model.units.index(mark.name), int(not mark.hot), case.streams[mark.stream]
            shift = plant.contribution(stream.dt_contribution) * (-1 if mark.hot else 1) - plant.dtmin / 2
            inlet, outlet = (temperatures[unit, 2 * side : 2 * side + 2] + shift).tolist()
            cocurrent = mark.name in case.exchangers and case.exchangers[mark.name].flow == "parallel"
            ends = (inlet, outlet) if mark.hot or cocurrent else (outlet, inlet)
            latent = abs(inlet - outlet) < 0.01 and x[0, unit] > 1e-6 * model.duty_scale
            size = x[0, unit] if height == "duty" else np.inf if latent or stream.isothermal else rates[unit, side]
            rows[mark.rows[0]].append(_Bar(unit, mark.stream, mark.hot, ends, float(size)))
    return [rows[row] for row in sorted(rows)]


class _Picture:
    def __init__(self, model: DutyModel, low: float, high: float, largest: float) -> None:
        self.model, self.low, self.high, self.largest = model, low, high, largest
        self.drawing, self.y = Drawing(), 0.0
        self.edges: dict[tuple[int, bool], tuple[_Bar, float]] = {}

    def x(self, temperature: float) -> float:
        return (temperature - self.low) / (self.high - self.low) * _WIDTH

    def colour(self, unit: int, hot: bool) -> str:
        return _COLOURS[unit % len(_COLOURS)] if unit < len(self.model.exchangers) else COLD if hot else HOT

    def draw_row(self, row: list[_Bar], named: bool) -> None:
        """Bars share the edge that faces the other kind of stream, and names stand on the far side."""
        hot, labels = row[0].hot, self._labels(row)
        heights = [max(_TALLEST * min(bar.size / self.largest, 1.0), _THINNEST) for bar in row]
        depth = max(heights) + _LINE * (1 + max(level for _, level in labels))
        edge, outward = (self.y + depth, -1) if hot else (self.y, 1)
        for bar, height, (centre, level) in zip(row, heights, labels, strict=True):
            middle, half = self.x(sum(bar.ends) / 2), max(abs(self.x(bar.ends[0]) - self.x(bar.ends[1])) / 2, 1.5)
            left, right, far = middle - half, middle + half, edge + outward * height
            colour, process = self.colour(bar.unit, hot), bar.unit < len(self.model.exchangers)
            corners = (left, edge), (right, edge), (right, far), (left, far)
            self.drawing.polygon(*corners, fill=colour, stroke=colour, opacity=0.35 if process else 0.85)
            at = edge + outward * (max(heights) + _LINE * (level + 0.6))
            if level or abs(centre - middle) > half or max(heights) - height > _LINE:
                self.drawing.line((middle, far), (centre, at - outward * 6), colour=GREY, width=0.6)
            self.drawing.text(centre, at, shortened(self.model.units[bar.unit]), colour=INK if process else colour)
            self.edges[bar.unit, hot] = bar, edge
        if named:
            name = shortened(row[0].stream)
            self.drawing.text(-14, edge + outward * 6, name, "end", HOT if hot else COLD, 12)
        self.y += depth + _GAP

    def draw_links(self, margins: Floats) -> None:
        for unit in range(len(self.model.exchangers)):
            (hot, top), (cold, bottom) = self.edges[unit, True], self.edges[unit, False]
            for warmer, colder, margin in zip(hot.ends, cold.ends, margins[unit], strict=True):
                colour, width = (INK, 1.8) if margin < _PINCHED else (self.colour(unit, True), 1.1)
                self.drawing.line((self.x(warmer), top), (self.x(colder), bottom), colour=colour, width=width)

    def draw_axis(self, ticks: list[float], pinches: list[float]) -> None:
        self.drawing.line((0, self.y), (_WIDTH, self.y), colour=GREY, width=1)
        for tick in ticks:
            self.drawing.line((self.x(tick), 0), (self.x(tick), self.y + 4), colour=GREY, width=0.4, dash="1 4")
            self.drawing.text(self.x(tick), self.y + 14, number(round(tick, 6)), colour=GREY)
        self.drawing.text(_WIDTH / 2, self.y + 34, "Temperature (°C), with hot streams lowered by ΔTmin")
        free_from = -np.inf
        for x in sorted(self.x(pinch) for pinch in pinches if self.low <= pinch <= self.high):
            self.drawing.line((x, -6), (x, self.y), width=1.2, dash="6 4")
            if x > free_from:
                self.drawing.text(x, -14, "pinch")
                free_from = x + text_width("pinch") + 4

    def draw_scale(self, label: str) -> None:
        x = _WIDTH + 24
        self.drawing.line((x - 4, 0), (x, 0), (x, _TALLEST), (x - 4, _TALLEST), colour=GREY, width=1)
        self.drawing.text(x + 5, _TALLEST / 2, label, "start", GREY)

    def _labels(self, row: list[_Bar]) -> list[tuple[float, int]]:
        """Each name's centre, and the first line on which it touches no other."""
        places, free_from = {}, defaultdict[int, float](lambda: -np.inf)
        for bar in sorted(row, key=lambda bar: sum(bar.ends)):
            half = text_width(shortened(self.model.units[bar.unit])) / 2 + 2
            centre = float(np.clip(self.x(sum(bar.ends) / 2), half - 8, _WIDTH + 16 - half))
            level = next(level for level in range(len(row)) if free_from[level] <= centre - half)
            places[bar.unit], free_from[level] = (centre, level), centre + half
        return [places[bar.unit] for bar in row]
