"""Whether a move may be made, and making it so that a split is written whole or not at all."""

import asyncio
import math
import time
from collections.abc import Mapping

from hensoc.errors import listing
from hensoc.services.bridge.connection import Connection
from hensoc.services.bridge.tag_map import HandleState, TagMap

# A Float has 24 bits. This allows for a few roundings on the way through a gateway.
_FLOAT_PRECISION = 2.0**-21
# As a share of a handle's largest move: more than rounding, and less than any valve can follow.
_SLACK = 1e-4
_SECONDS_BETWEEN_READ_BACKS = 0.1

States = Mapping[str, HandleState]


class WriteRefused(Exception):
    """The server answered, but did not take every value."""


def unreached(tags: TagMap, states: States) -> str:
    """Words for the handles in remote that are not at their setpoints, if there are any."""
    late = [
        tag
        for tag, state in states.items()
        if state.remote and abs(state.where - state.setpoint) > tags.handles[tag].tolerance
    ]
    return f"The last setpoint was not reached by {listing(late)}." if late else ""


def worth_making(tags: TagMap, states: States, setpoints: Mapping[str, float]) -> bool:
    """Whether some handle's move passes its deadband, or its setpoint is outside the operator's limits."""
    for tag, state in states.items():
        handle = tags.handles[tag]
        outside = max(state.low - state.setpoint, state.setpoint - state.high) > _SLACK * handle.max_move
        if state.remote and (outside or abs(setpoints[tag] - state.where) > handle.deadband):
            return True
    return False


def objection(tags: TagMap, states: States, setpoints: Mapping[str, float]) -> str:
    """Why these setpoints must not be written, if so. The law obeys the same rules, but limits change meanwhile."""
    for tag, state in states.items():
        handle, value = tags.handles[tag], setpoints[tag]
        slack = _SLACK * handle.max_move
        if not state.remote:
            continue
        if not abs(value - state.where) <= handle.max_move + slack:
            return f"The next move of {tag} is larger than its largest move."
        # A setpoint that is outside its limits already may come back in several moves.
        low, high = max(state.low, handle.lower), min(state.high, handle.upper)
        if not min(low, state.setpoint) - slack <= value <= max(high, state.setpoint) + slack:
            return f"The next setpoint of {tag} is outside its limits."
    for branches, total in tags.splits.items():
        moved = [tags.handles[tag] for tag in branches if states[tag].remote]
        after = sum(setpoints[tag] if states[tag].remote else states[tag].where for tag in branches)
        if moved and not abs(after - total) <= min(handle.tolerance for handle in moved):
            return f"The next setpoints of {listing(branches)} do not add up."
    return ""


async def write_setpoints(link: Connection, new: Mapping[str, float], old: Mapping[str, float], wait: float) -> None:
    """Both are by node. `wait` is how long a gateway may take to show what was written, s."""
    refused = await _write_and_read_back(link, new, wait)
    if not refused:
        return
    await link.write(old)
    astray = await _differing(link, old, wait)
    causes = listing([f"{node} ({cause})" for node, cause in refused.items()], most=3)
    outcome = f"CHECK {listing(astray)}: not restored" if astray else "The old setpoints are restored"
    raise WriteRefused(f"A write failed at {causes}. {outcome}.")


async def _write_and_read_back(link: Connection, values: Mapping[str, float], wait: float) -> dict[str, str]:
    return await link.write(values) or dict.fromkeys(await _differing(link, values, wait), "it reads back otherwise")


async def _differing(link: Connection, values: Mapping[str, float], wait: float) -> list[str]:
    deadline = time.monotonic() + wait
    while True:
        shown = await link.read(list(values))
        differing = [
            node
            for node, value in values.items()
            if not math.isclose(shown[node][0], value, rel_tol=_FLOAT_PRECISION, abs_tol=1e-30)
        ]
        if not differing or time.monotonic() > deadline:
            return differing
        await asyncio.sleep(_SECONDS_BETWEEN_READ_BACKS)
