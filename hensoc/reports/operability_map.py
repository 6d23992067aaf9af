"""The map of the active-constraint regions."""

import numpy as np
from matplotlib.artist import Artist
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch, Polygon

from hensoc.numerics.arrays import Floats
from hensoc.operability.analysis import OptimalOperation
from hensoc.operability.regions import RegionMap, area, outline
from hensoc.reports.drawing import INK, shortened
from hensoc.reports.figures import MUTED, PALETTE, new_figure, to_svg
from hensoc.reports.operability_words import saturations
from hensoc.reports.page import Figure

_LEAST_LABELLED_AREA = 0.004


def region_map(operation: OptimalOperation, drawn: RegionMap) -> Figure:
    window, regions = operation.window, operation.regions.regions
    flat, axes_count = len(drawn.axes) == 1, len(drawn.axes)
    low, span = np.zeros(2), np.ones(2)
    labels = [f"weight of {window.axes[axis]}" for axis in drawn.axes]
    if window.kind == "disturbances":
        rows = [window.variables.index(window.axes[axis]) for axis in drawn.axes]
        low[:axes_count], span[:axes_count] = window.origin[rows], window.spans[rows, drawn.axes]
        labels = [f"{window.variables[row]}, {operation.units[window.variables[row]]}".rstrip(", ") for row in rows]
    by_region: dict[int, list[Floats]] = {}
    for index, polygon in sorted(drawn.patches, key=lambda patch: patch[0]):
        by_region.setdefault(index, []).append(polygon)
    always = frozenset.intersection(*(region.active for region in regions))

    with new_figure(9, 2.4 if flat else 4.6) as figure:
        axes = figure.subplots()
        gap = {"facecolor": "white", "edgecolor": MUTED, "hatch": "///", "linewidth": 0}
        axes.add_patch(Polygon(low + span * outline(window, drawn.axes), **gap))  # type: ignore[arg-type]
        legend: list[Artist] = []
        for order, (index, polygons) in enumerate(by_region.items()):
            colour = tuple(0.55 + 0.45 * np.array(to_rgb(PALETTE[order % len(PALETTE)])))
            shapes = [low + span * polygon for polygon in polygons]
            axes.add_collection(PolyCollection(shapes, facecolors=[colour], edgecolors=[colour], linewidths=0.6))
            if sum(map(area, polygons)) > _LEAST_LABELLED_AREA:
                x, y = low + span * _middle(polygons)
                axes.text(x, y, str(index + 1), ha="center", va="center", color=INK, fontsize=11)
            if len(by_region) <= len(PALETTE):
                text = saturations(regions[index].active - always, most=2) or "nothing more is active"
                legend.append(Patch(facecolor=colour, label=f"{index + 1}: {shortened(text, 64)}"))
        if sum(area(polygon) for _, polygon in drawn.patches) < area(outline(window, drawn.axes)) - 1e-4:
            legend.append(Patch(label="infeasible", **gap))  # type: ignore[arg-type]
        if window.kind == "disturbances":
            x, y = low + span * [*window.centre[list(drawn.axes)], 0.2][:2]
            legend += axes.plot(x, y, "o", color=INK, label="nominal", clip_on=False)
        axes.set(xlim=(low[0], low[0] + span[0]), ylim=(low[1], low[1] + span[1]), xlabel=shortened(labels[0], 60))
        axes.grid(False)
        axes.set(yticks=[]) if flat else axes.set(ylabel=shortened(labels[1], 60))
        figure.legend(handles=legend, loc="outside right upper")
        svg = to_svg(figure)
    caption = "Exact regions." if operation.regions.exact else "Sampled regions: each cell shows its middle."
    if window.kind == "periods":
        caption += f" The rest of the weight is that of {window.first_period}."
    elif window.size > axes_count:
        caption += " The other disturbances are at their nominal values, so some regions may not show."
    return Figure(svg, caption)


def _middle(polygons: list[Floats]) -> Floats:
    """The middle of the piece that lies nearest to the middle of them all."""
    middles = np.array([polygon.mean(axis=0) for polygon in polygons])
    overall = np.average(middles, axis=0, weights=[area(polygon) for polygon in polygons])
    return np.asarray(middles[np.linalg.norm(middles - overall, axis=1).argmin()])
