"""A default disturbance range for a network that was designed for one period."""

from itertools import product

import numpy as np

from hensoc.case.schema import Case
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.stream import Stream
from hensoc.numerics.arrays import Flags, Floats
from hensoc.synthesis.verification import misses
from hensoc.tolerances import VERIFIED_WITHIN

SWING = 5.0  # K
_MOST_STREAMS = 5  # each doubles the corners that are tried
_SWINGS = (SWING, 3.0, 2.0, 1.0, 0.5, 0.2)


def with_default_disturbances(case: Case) -> tuple[Case, str | None]:
    """The case with something that varies, and the note that says so if it had nothing.

    Up to five of the largest streams' supply temperatures swing, each way as far as the holders can follow.
    """
    if case.disturbances or len(case.periods) > 1:
        return case, None
    simulator, (period,) = Flowsheet(case), case.all_periods.values()
    design_point, _ = simulator.solve(period.set)
    streams = [name for name, stream in case.streams.items() if stream.path]
    # A supply that is off its boiling point would lose or gain all the latent heat.
    streams = [name for name in streams if not _starts_latent(case.streams[name])] or streams
    streams.sort(key=lambda name: -abs(sum(design_point[f"{u}.duty"][0] for u in simulator.topology.units_on[name])))
    names = [f"{name}.supply" for name in streams]
    nominal = np.array([design_point[name][0] for name in names])

    def held(changes: Floats) -> Flags:
        values, _ = simulator.solve(period.set | dict(zip(names, (nominal + changes).T, strict=True)))
        return np.max([*misses(simulator, values).values()], axis=0) <= VERIFIED_WITHIN

    one_at_a_time = np.concatenate([-np.eye(len(names)), np.eye(len(names))])
    for swing in _SWINGS:
        down, up = held(swing * one_at_a_time).reshape(2, -1)
        chosen = np.flatnonzero(down | up)[:_MOST_STREAMS]
        ends = swing * np.array([-1.0 * down, up])[:, chosen].T
        corners = np.zeros((2 ** len(chosen), len(names)))
        corners[:, chosen] = list(product(*ends))
        if len(chosen) and held(corners).all():
            extent = f"up to {swing:g} K, in the directions in which the network holds every target"
            break
    else:
        chosen, ends = np.arange(1), np.array([[-1.0, 1.0]])
        extent = "1 K, though the network has no room to hold every target"
    ranges = {
        names[i]: (float(nominal[i] + low), float(nominal[i] + high))
        for i, (low, high) in zip(chosen, ends, strict=True)
    }
    note = (
        f"Nothing varies in the case, so [disturbances] was filled in: large streams' supply temperatures move by "
        f"{extent}. Put in the plant's own ranges before designing its control."
    )
    return case.model_copy(update={"disturbances": ranges}), note


def _starts_latent(stream: Stream) -> bool:
    return stream.segments is not None and stream.segments[0].to == stream.supply
