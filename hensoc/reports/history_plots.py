"""The time axis of plots of a plant's history."""

from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

from hensoc.monitoring.history import History
from hensoc.numerics.arrays import Indices

MOST_DOTS = 1500
"""In one plot. More would only make the page heavy."""


def moments(history: History, rows: Indices) -> np.ndarray:
    """The rows' times, or without times their numbers."""
    return rows + 1 if history.times is None else history.times[rows]


def label_time(axes: Any, history: History) -> None:
    if history.times is None:
        axes.set_xlabel("row")
        return
    locator = AutoDateLocator(minticks=3, maxticks=8)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
