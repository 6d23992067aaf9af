"""Make a flowsheet that was drawn for design respond as a built plant does. The file itself is never changed.

An exchanger that fixes an outlet is rated by the U and area that DWSIM found for it, and a splitter that fixes flows
is driven by the ratios that those flows had.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from hensoc.connectors.dwsim.flowsheet import Block, Flowsheet
from hensoc.connectors.dwsim.properties import BY_RATIOS, BY_UA, mode_of, setters_of
from hensoc.errors import InputError

_RESPONDING = (BY_UA, "ShellandTube_Rating", BY_RATIOS)
# How closely the saved state must come back. DWSIM's exchangers stop at 0.1 % and its recycles at 0.1 K and 0.01 kg/s,
# and those errors add up along a flowsheet.
_SHARE, _KELVIN, _KG_PER_S = 0.01, 0.5, 0.01


def fixed_blocks(flowsheet: Flowsheet) -> list[Block]:
    """The exchangers and splitters whose mode fixes what a built one would let move."""
    blocks = flowsheet.of_kind("exchanger", "splitter")
    return [block for block in blocks if len(block.outlets) > 1 and mode_of(block) not in _RESPONDING]


def why_not_switchable(flowsheet: Flowsheet, block: Block) -> str:
    if block.kind not in ("exchanger", "splitter"):
        return "it is no exchanger or splitter"
    if not block.active:
        return "it is deactivated"
    if not block.calculated:
        return "it was saved unsolved"
    for logic, _ in setters_of(flowsheet, block):
        return f"the {logic.kind} block {logic.tag} sets it"
    if block.kind == "splitter":
        return "" if sum(_outlet_flows(flowsheet, block)) > 0 else "it was saved with no flow"
    sized = all((block.number(field) or 0.0) > 0 for field in ("OverallCoefficient", "Area", "Q"))
    return "" if sized else "its saved U, area or duty is not above zero"


def as_built(flowsheet: Flowsheet, tags: Iterable[str]) -> Flowsheet:
    """The flowsheet with these blocks switched. One that already responds stays as it is."""
    switched = {}
    for block in map(flowsheet.block, tags):
        if mode_of(block) in _RESPONDING:
            continue
        if reason := why_not_switchable(flowsheet, block):
            raise InputError(f"{block.tag} cannot be run as built: {reason}.")
        changes = {"CalculationMode": BY_UA}
        if block.kind == "splitter":
            flows = _outlet_flows(flowsheet, block)
            changes = {f"SR{number}": repr(flow / sum(flows)) for number, flow in enumerate(flows, start=1)}
            changes["OperationMode"] = BY_RATIOS
        switched[block.id] = replace(block, fields=block.fields | changes, switched=True)
    return replace(flowsheet, blocks=tuple(switched.get(block.id, block) for block in flowsheet.blocks))


def _outlet_flows(flowsheet: Flowsheet, splitter: Block) -> list[float]:
    return [max(outlet.number("massflow") or 0.0, 0.0) for outlet in map(flowsheet.by_id, splitter.outlet_ids)]


def departures(flowsheet: Flowsheet, read: Callable[[Block, str], float]) -> Iterator[str]:
    """Where a solve of the switched flowsheet, whose results `read` gives, leaves the state that was saved."""
    for block in flowsheet.of_kind("exchanger"):
        if block.switched:
            saved, found = block.number("Q") or 0.0, read(block, "PROP_HX_2")
            if not abs(found - saved) <= _SHARE * saved:
                yield f"{block.tag} has a duty of {found:.6g} kW, and was saved with {saved:.6g}"
    for block in flowsheet.of_kind("stream"):
        flow, kelvin = block.number("massflow"), block.number("temperature")
        if not block.calculated or flow is None or kelvin is None:
            continue
        if not abs((found := read(block, "PROP_MS_2")) - flow) <= _SHARE * abs(flow) + _KG_PER_S:
            yield f"{block.tag} carries {found:.6g} kg/s, and was saved with {flow:.6g}"
        elif flow > 0 and not abs((found := read(block, "PROP_MS_0")) - kelvin) <= _KELVIN:
            yield f"{block.tag} is at {found:.2f} K, and was saved at {kelvin:.2f}"
