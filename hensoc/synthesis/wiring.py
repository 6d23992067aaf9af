"""What each unit's temperatures depend on, worked out from where the units sit. Compiled by numba."""

import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]

# Columns of a layout's table: these four for the hot side, the same for the cold side, and a duty to start from.
STREAM, STAGE, BRANCH, ORDER = range(4)
START = 8
# Columns of `links[unit]`, each of the first five for the hot side and then the cold: the stream, the unknown that is
# the branch's fraction (-1 when unsplit), the rows of `sums` for the stream and the split, whether a branch ends with
# it; the number of dependencies.
SHARE, _STREAM_ROW, _SPLIT_ROW, ENDS_BRANCH, COUNT, LINK_COLUMNS = 2, 4, 6, 8, 10, 11
# `upstream[unit, k]` holds an unknown, and how it lies to the unit on the hot side and on the cold side.
UNRELATED, EARLIER_STAGE, SAME_BRANCH, ITSELF, FRACTION = range(5)
# `sums[row]` holds a stream (or SPLIT), the number of members, and the members.
SPLIT = -1
# numba's cache notices a change only in a function's own file, and not in those of the functions that it calls.
_EDITION = zlib.crc32(b"".join(Path(__file__).with_stem(x).read_bytes() for x in ("constraints", "newton", "wiring")))


def compiled(function: Callable[..., Any], inner: bool = False) -> Any:
    """The function in machine code, free of the GIL. It allocates nothing, which keeps compiling short."""
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract", "arcp"}, "_nrt": False}
    options |= {"no_cpython_wrapper": inner, "no_cfunc_wrapper": True}
    function.__qualname__ += f"_{_EDITION:x}"
    try:
        return numba.njit(function, cache=not inner, **options)
    except RuntimeError:  # no folder can be written, so every run compiles
        return numba.njit(function, **options)


def inner(function: Callable[..., Any]) -> Any:
    """As `compiled`, for a function that only compiled code calls."""
    return compiled(function, inner=True)


@compiled
def wire(table: Floats, streams: int, most: Floats, links: Ints, upstream: Ints, sums: Ints) -> tuple[int, int, int]:
    """Fill the three index tables. Returns a period's number of unknowns, the number of sums, and a fingerprint.

    The fingerprint is the same for two tables of one structure. Stream numbers from `streams` on are utilities.
    Each stream or utility whose heat has a finite `most` gets a sum.
    """
    units = len(table)
    unknowns, rows = units, 0
    for e in range(units):
        for side in range(2):
            at = 4 * side
            stream = int(table[e, at + STREAM])
            links[e, side], links[e, SHARE + side], links[e, ENDS_BRANCH + side] = stream, -1, 0
            if most[stream] == np.inf:
                continue
            on_stream, in_stage, in_branch, split, last = e, e, e, False, True
            for k in range(units):
                if table[k, at + STREAM] == stream:
                    on_stream = k if k < on_stream else on_stream
                    if table[k, at + STAGE] == table[e, at + STAGE]:
                        in_stage = k if k < in_stage else in_stage
                        if table[k, at + BRANCH] != table[e, at + BRANCH]:
                            split = True
                        else:
                            in_branch = k if k < in_branch else in_branch
                            last &= table[k, at + ORDER] <= table[e, at + ORDER]
            links[e, ENDS_BRANCH + side] = split and last
            if on_stream == e:
                links[e, _STREAM_ROW + side], sums[rows, 0], sums[rows, 1] = rows, stream, 0
                rows += 1
            row = links[on_stream, _STREAM_ROW + side]
            sums[row, 2 + sums[row, 1]] = e
            sums[row, 1] += 1
            if split and in_branch == e:
                if in_stage == e:
                    links[e, _SPLIT_ROW + side], sums[rows, 0], sums[rows, 1] = rows, SPLIT, 0
                    rows += 1
                row = links[in_stage, _SPLIT_ROW + side]
                sums[row, 2 + sums[row, 1]] = links[e, SHARE + side] = unknowns
                sums[row, 1] += 1
                unknowns += 1
            elif split:
                links[e, SHARE + side] = links[in_branch, SHARE + side]
    fingerprint = 0
    for e in range(units):
        count, mark = 0, (links[e, 0] * 1009 + links[e, 1] + 1) * 0x2545F4914F6CDD1D
        for k in range(units):
            related = False
            for side in range(2):
                at, relation = 4 * side, UNRELATED
                if k == e:
                    relation = ITSELF
                elif links[k, side] == links[e, side] and links[e, side] < streams:
                    if table[k, at + STAGE] < table[e, at + STAGE]:
                        relation = EARLIER_STAGE
                    elif (
                        table[k, at + STAGE] == table[e, at + STAGE]
                        and table[k, at + BRANCH] == table[e, at + BRANCH]
                        and table[k, at + ORDER] < table[e, at + ORDER]
                    ):
                        relation = SAME_BRANCH
                upstream[e, count, 1 + side] = relation
                if relation != UNRELATED:
                    related = True
                    term = (((links[k, 0] * 1009 + links[k, 1]) * 8 + relation) * 2 + side) * 0x1E3779B97F4A7C15
                    mark += (term ^ (term >> 29)) * 0x3F58476D1CE4E5B9
            if related:
                upstream[e, count, 0] = k
                count += 1
        # The kernel fills a triangle, so the unknowns must stay in rising order.
        first = 0 if links[e, SHARE] < links[e, SHARE + 1] else 1
        for turn in range(2):
            side = first ^ turn
            if links[e, SHARE + side] >= 0:
                upstream[e, count, 0] = links[e, SHARE + side]
                upstream[e, count, 1 + side], upstream[e, count, 2 - side] = FRACTION, UNRELATED
                count += 1
        links[e, COUNT] = count
        mark = (mark ^ (mark >> 31)) * 0x14D049BB133111EB
        fingerprint += mark ^ (mark >> 27)
    return unknowns, rows, fingerprint
