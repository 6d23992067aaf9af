"""An SVG drawing that knows the room its labels take, so that a diagram can keep them apart."""

import unicodedata
from bisect import bisect
from collections.abc import Sequence
from html import escape
from typing import Literal, NamedTuple

INK, GREY = "#1c2530", "#55606c"
FONT_SIZE = 11
_LEAST_SCALE = 0.8  # smaller, the labels are hard to read
WIDEST = 1080 / _LEAST_SCALE
"""The widest drawing that fits a report's page."""
Anchor = Literal["start", "middle", "end"]
Point = tuple[float, float]


class Box(NamedTuple):
    left: float
    top: float
    right: float
    bottom: float

    def overlaps(self, other: "Box") -> bool:
        return (
            self.left < other.right and other.left < self.right and self.top < other.bottom and other.top < self.bottom
        )


def text_width(text: str, size: float = FONT_SIZE) -> float:
    """In pixels, with room for the widest of the usual sans-serif fonts."""

    def ems(character: str) -> float:
        if character in "MWmw@%&" or unicodedata.east_asian_width(character) in "WF":
            return 1.02
        return 0.36 if character in " .,:;'ijl" else 0.8 if character.isupper() else 0.65

    return size * sum(map(ems, text))


def shortened(name: str, most: int = 28) -> str:
    """The name without its middle, since names that start alike differ at their ends."""
    return name if len(name) <= most else f"{name[: most - 9]}…{name[-8:]}"


class Drawing:
    """Shapes lie under labels, whatever the order in which they were added. Coordinates may be negative."""

    def __init__(self) -> None:
        self._shapes: list[str] = []
        self._labels: list[str] = []
        self._taken: list[Box] = []
        self._extent = Box(0, 0, 1, 1)

    @property
    def extent(self) -> Box:
        return self._extent

    def line(self, *points: tuple[float, float], colour: str = INK, width: float = 1.5, dash: str = "none") -> None:
        style = f'fill="none" stroke="{colour}" stroke-width="{width}" stroke-dasharray="{dash}"'
        self._shapes.append(f'<polyline points="{self._points(points)}" {style} stroke-linejoin="round"/>')

    def polygon(self, *points: tuple[float, float], fill: str, stroke: str = "none", opacity: float = 1.0) -> None:
        style = f'fill="{fill}" fill-opacity="{opacity}" stroke="{stroke}"'
        self._shapes.append(f'<polygon points="{self._points(points)}" {style}/>')

    def circle(self, x: float, y: float, radius: float, fill: str, stroke: str = INK, tooltip: str = "") -> None:
        self._take(Box(x - radius, y - radius, x + radius, y + radius))
        title = f"<title>{escape(tooltip)}</title>" if tooltip else ""
        style = f'fill="{fill}" stroke="{stroke}" stroke-width="1.5"'
        self._labels.append(f'<circle cx="{x:.1f}" cy="{y:.1f}" r="{radius}" {style}>{title}</circle>')

    def text(
        self, x: float, y: float, text: str, anchor: Anchor = "middle", colour: str = INK, size: float = FONT_SIZE
    ) -> None:
        """A label whose middle is at height `y`. Dark text gets a white rim against lines behind it."""
        if not text:
            return
        self._take(label_box(x, y, text, anchor, size))
        rim = "" if colour == "white" else ' stroke="white" stroke-width="3" stroke-linejoin="round"'
        shown = escape("".join(character if character.isprintable() else " " for character in text))
        self._labels.append(
            f'<text x="{x:.1f}" y="{y + 0.35 * size:.1f}" font-size="{size}" text-anchor="{anchor}" '
            f'fill="{colour}"{rim}>{shown}</text>'
        )

    def is_free(self, box: Box) -> bool:
        return not any(map(box.overlaps, self._taken))

    def svg(self, description: str) -> str:
        """It shrinks a little to fit a page, and beyond that the page scrolls."""
        left, top, right, bottom = self._extent
        width, height = right - left + 16, bottom - top + 16
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{left - 8:.0f} {top - 8:.0f} {width:.0f} {height:.0f}" '
            f'style="width:100%;height:auto;min-width:{_LEAST_SCALE * width:.0f}px;'
            f'max-width:{1.15 * width:.0f}px" role="img" aria-label="{escape(description)}" '
            'font-family="sans-serif" paint-order="stroke">'
            f"{''.join(self._shapes + self._labels)}</svg>"
        )

    def _points(self, points: tuple[tuple[float, float], ...]) -> str:
        for x, y in points:
            self._cover(Box(x, y, x, y))
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)

    def _take(self, box: Box) -> None:
        self._taken.append(box)
        self._cover(box)

    def _cover(self, box: Box) -> None:
        left, top, right, bottom = self._extent
        self._extent = Box(min(left, box.left), min(top, box.top), max(right, box.right), max(bottom, box.bottom))


def label_box(x: float, y: float, text: str, anchor: Anchor = "middle", size: float = FONT_SIZE) -> Box:
    width = text_width(text, size)
    left = x - width * {"start": 0.0, "middle": 0.5, "end": 1.0}[anchor]
    return Box(left, y - 0.6 * size, left + width, y + 0.6 * size)


class FoldedDrawing(Drawing):
    """A wide drawing, cut at some values of x into bands that lie `pitch` below one another."""

    def __init__(self, cuts: Sequence[float], pitch: float) -> None:
        super().__init__()
        self._starts, self._cuts, self._pitch = [0.0, *cuts], cuts, pitch

    def line(self, *points: Point, colour: str = INK, width: float = 1.5, dash: str = "none") -> None:
        """It may cross a cut only horizontally."""
        band, piece = bisect(self._cuts, points[0][0]), [points[0]]
        for x, y in points[1:]:
            while (wanted := bisect(self._cuts, x)) != band:
                edge = self._cuts[band if wanted > band else band - 1], y
                super().line(
                    *(self._moved(point, band) for point in (*piece, edge)), colour=colour, width=width, dash=dash
                )
                band, piece = band + (1 if wanted > band else -1), [edge]
            piece.append((x, y))
        super().line(*(self._moved(point, band) for point in piece), colour=colour, width=width, dash=dash)

    def polygon(self, *points: Point, fill: str, stroke: str = "none", opacity: float = 1.0) -> None:
        band = bisect(self._cuts, points[0][0])
        super().polygon(*(self._moved(point, band) for point in points), fill=fill, stroke=stroke, opacity=opacity)

    def circle(self, x: float, y: float, radius: float, fill: str, stroke: str = INK, tooltip: str = "") -> None:
        super().circle(*self._moved((x, y)), radius, fill, stroke, tooltip)

    def text(
        self, x: float, y: float, text: str, anchor: Anchor = "middle", colour: str = INK, size: float = FONT_SIZE
    ) -> None:
        super().text(*self._moved((x, y)), text, anchor, colour, size)

    def is_free(self, box: Box) -> bool:
        band = bisect(self._cuts, (box.left + box.right) / 2)
        return super().is_free(Box(*self._moved(box[:2], band), *self._moved(box[2:], band)))

    def _moved(self, point: Point, band: int | None = None) -> Point:
        band = bisect(self._cuts, point[0]) if band is None else band
        return point[0] - self._starts[band], point[1] + band * self._pitch
