"""List a flowsheet's variables, and draft a case for it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from hensoc.connectors.drafting import FLOW_SWING, TEMPERATURE_SWING, Draft, Listing, is_usable_name, toml_string
from hensoc.connectors.dwsim.as_built import as_built, fixed_blocks, why_not_switchable
from hensoc.connectors.dwsim.flowsheet import Block, Flowsheet, python_net_fault, read_flowsheet
from hensoc.connectors.dwsim.properties import properties_of, saved_value, why_computed
from hensoc.errors import InputError, listing

# DWSIM cannot solve an exchanger with no flow, so no branch is ever shut.
_LEAST_RATIO = 0.05
_LONGEST_PROPERTY = 20  # characters, after a tag
_DRAFTED = ("temperature", "ua", "duty", "ratio_1", "ratio_2", "ratio_3")
_DRAFTED_INPUTS = ("mass_flow", "outlet_temperature", "hot_out", "cold_out")


@dataclass(frozen=True)
class Listed:
    """A variable that has a plain name. `value` is the saved one: None for a result that was never solved."""

    block: Block
    property: str
    role: Literal["handle", "parameter", "output"]
    unit: str
    value: float | None

    def name(self) -> str:
        return f"{self.block.tag}.{self.property}"


def draft_case(path: Path, file: str, run_as_built: bool = False) -> Draft:
    """`file` is the flowsheet's path as seen from the case."""
    flowsheet = read_flowsheet(path)
    if run_as_built:
        flowsheet = as_built(flowsheet, switchable(flowsheet))
    variables = list_variables(flowsheet)
    return Draft(
        headline=f"{path.name}: {len(flowsheet.blocks)} streams and units; {', '.join(flowsheet.property_packages)}",
        variables={item.name(): Listing(item.role, item.unit, item.value) for item in variables},
        text=starter_case(flowsheet, variables, file),
        notes=list(remarks(flowsheet, variables)),
        scripts=flowsheet.scripts,
    )


def list_variables(flowsheet: Flowsheet) -> list[Listed]:
    """The variables of all active blocks whose tag can be part of a name. Split ratios are taken as handles."""
    variables = []
    for block in nameable(flowsheet):
        for name, quantity in properties_of(block).items():
            computed = why_computed(flowsheet, block, quantity)
            value = None if computed and not block.calculated else saved_value(block, quantity)
            role: Literal["handle", "parameter"] = "handle" if block.kind == "splitter" else "parameter"
            variables.append(Listed(block, name, "output" if computed else role, quantity.unit, value))
    return variables


def nameable(flowsheet: Flowsheet) -> list[Block]:
    """The active blocks that a case can name."""
    counts = Counter(block.tag for block in flowsheet.blocks)
    return [
        block
        for block in flowsheet.blocks
        if block.active and counts[block.tag] == 1 and is_usable_name(block.tag, _LONGEST_PROPERTY)
    ]


def remarks(flowsheet: Flowsheet, variables: list[Listed]) -> Iterator[str]:
    """What an engineer should know before running this flowsheet."""
    if flowsheet.scripts:
        yield f"It carries code, and runs only with --allow-scripts: {listing(flowsheet.scripts)}."
    if flowsheet.python_net_scripts:
        yield python_net_fault(flowsheet)
    if not flowsheet.compounds or not flowsheet.property_packages:
        yield "It has no compounds or no property package, so DWSIM will not solve it."
    if unsolved := [block.tag for block in flowsheet.blocks if block.active and block.inlets and not block.calculated]:
        yield f"It was saved unsolved, so these have no results: {listing(unsolved)}."
    named = {block.tag for block in nameable(flowsheet)}
    if left_out := {repr(block.tag) for block in flowsheet.blocks if block.active and block.tag not in named}:
        yield f"Left out, because the tag is empty, repeated or no usable name: {listing(sorted(left_out))}."
    if not any(variable.role == "handle" for variable in variables):
        yield "No splitter is set by its ratios. To optimize or design, mark an input with handle = true."
    yield from _remarks_on_modes(flowsheet)
    if reversed_ := [item.block.tag for item in _utilities(variables) if _price(item) < 0]:
        yield f"These heaters cool, or coolers heat, so their duty and their price are negative: {listing(reversed_)}."
    if lagging := [block.tag for block in flowsheet.lagging_blocks]:
        yield f"DWSIM moves these once a solve, so each point takes two solves or more: {listing(lagging)}."
    if recycles := [block.tag for block in flowsheet.of_kind("recycle")]:
        yield f"A recycle's tolerance, by default 0.1 K, blurs gradients. Tighten it in: {listing(recycles)}."
    rated = (item.block for item in variables if item.property == "ua" and item.role != "output")
    if boiling := [block.tag for block in rated if _changes_phase(flowsheet, block)]:
        yield f"A side boils or condenses, and DWSIM's UA mode looks for no internal pinch: {listing(boiling)}."
    if idle := [block.tag for block in flowsheet.of_kind("adjust") if not block.adjusts_while_solving]:
        yield f"Adjust blocks run only with the simultaneous solver, so these will not: {listing(idle)}."


def _remarks_on_modes(flowsheet: Flowsheet) -> Iterator[str]:
    fixed = fixed_blocks(flowsheet)
    if tags := [block.tag for block in fixed if block.kind == "exchanger"]:
        yield f"Not rated by U and area, so they do not respond as a built exchanger does: {listing(tags)}."
    if tags := [block.tag for block in fixed if block.kind == "splitter"]:
        yield f"These splitters fix flows, so they are no handles: {listing(tags)}."
    if offered := switchable(flowsheet):
        yield f"Import with --as-built to run these by their saved U and area, or ratios: {listing(offered)}."
    for block in fixed:
        if reason := why_not_switchable(flowsheet, block):
            yield f"{block.tag} cannot be run as built: {reason}."
    if switched := [block.tag for block in flowsheet.blocks if block.switched]:
        yield f"Run as built, with a check that the saved state comes back. The file is unchanged: {listing(switched)}."


def switchable(flowsheet: Flowsheet) -> list[str]:
    """The tags of the blocks that fix an outlet or a flow, and can be run as built."""
    named = {block.id for block in nameable(flowsheet)}
    return [x.tag for x in fixed_blocks(flowsheet) if x.id in named and not why_not_switchable(flowsheet, x)]


def _changes_phase(flowsheet: Flowsheet, exchanger: Block) -> bool:
    def vapour(end: str) -> float:
        return flowsheet.by_id(end).number("vapour.molarfraction") or 0.0

    sides = zip(exchanger.inlet_ids, exchanger.outlet_ids, strict=False)
    return exchanger.calculated and any(abs(vapour(a) - vapour(b)) > 1e-3 for a, b in sides)


def _utilities(variables: list[Listed]) -> list[Listed]:
    return [item for item in variables if item.property == "duty" and item.block.kind in ("heater", "cooler")]


def _price(duty: Listed) -> int:
    """A heater that cools has a negative duty, and must not be paid for it."""
    return -1 if (duty.block.number("DeltaQ") or 0.0) < 0 else 1


def starter_case(flowsheet: Flowsheet, variables: list[Listed], file: str) -> str:
    drafted = [
        item
        for item in variables
        if item.property in _DRAFTED or (item.property in _DRAFTED_INPUTS and item.role != "output")
    ]
    if not drafted:
        reason = "active stream whose tag is its own and a usable name" if flowsheet.blocks else "streams"
        raise InputError(f"{flowsheet.path}: the flowsheet has no {reason}.")
    utilities = _utilities(drafted)
    switched = ", ".join(toml_string(block.tag) for block in flowsheet.blocks if block.switched)
    lines = [
        "# A first draft from a DWSIM flowsheet. The cost, the limits and the disturbances are guesses: check each.",
        "format = 1",
        f"name = {toml_string(flowsheet.path.stem)}",
        *([] if utilities else [f"maximize = {toml_string(_likely_objective(flowsheet, drafted).name())}"]),
        "\n[simulator]",
        'connector = "dwsim"',
        f"file = {toml_string(file)}",
        *([f"options = {{ as_built = [{switched}] }}"] if switched else []),
        "\n# A name of the form TAG.property needs no more. For any other, give tag and property.",
        "[simulator.variables]",
    ]
    for item in drafted:
        saved = "" if item.value is None else f", saved as {item.value:.6g} {item.unit}".rstrip()
        entry = "{ handle = true }" if item.role == "handle" else "{}"
        lines.append(f"{toml_string(item.name())} = {entry}  # {item.role}{saved}")
    tables = {
        "simulator.cost": [(item, str(_price(item))) for item in utilities],
        "limits": [(item, f"{{ min = {_least(item):g} }}") for item in drafted if item.role == "handle"],
        "disturbances": [(item, swing) for item in drafted if (swing := _swing(item))],
    }
    for table, entries in tables.items():
        if entries:
            lines += [f"\n[{table}]", *(f"{toml_string(item.name())} = {text}" for item, text in entries)]
    lines.append("\n# Without [measurements], every temperature above is a sensor with an error of 0.2 K.\n")
    return "\n".join(lines)


def _likely_objective(flowsheet: Flowsheet, drafted: list[Listed]) -> Listed:
    """The temperature of a product from a mixer, or else an exchanger's duty, or else any result."""
    mixed = {tag for block in flowsheet.of_kind("mixer") for tag in block.outlets}

    def rank(item: Listed) -> tuple[bool, bool, bool]:
        product = item.block.tag in mixed and not item.block.outlets
        return item.role == "output", product, item.block.kind == "exchanger" and item.property == "duty"

    return max(drafted, key=rank)


def _least(ratio: Listed) -> float:
    return min(_LEAST_RATIO, (ratio.value or 0.0) / 2)


def _swing(item: Listed) -> str:
    if item.role != "parameter" or item.block.kind != "stream" or not item.value:
        return ""
    if item.property == "mass_flow":
        return f"[{item.value * (1 - FLOW_SWING):.4g}, {item.value * (1 + FLOW_SWING):.4g}]" if item.value > 0 else ""
    # A vapour may be saturated, and would be liquid if it were any colder.
    down = 0.0 if item.block.number("vapour.molarfraction") else TEMPERATURE_SWING
    return f"[{item.value - down:.8g}, {item.value + TEMPERATURE_SWING:.8g}]"
