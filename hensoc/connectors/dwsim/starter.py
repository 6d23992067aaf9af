"""List a flowsheet's variables, and draft a case for it."""

import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from hensoc.case.quantities import MAX_NAME_LENGTH
from hensoc.connectors.dwsim.flowsheet import Block, Flowsheet
from hensoc.connectors.dwsim.properties import properties_of, saved_value, why_computed
from hensoc.errors import InputError, listing

# DWSIM cannot solve an exchanger with no flow, so no branch is ever shut.
_LEAST_RATIO = 0.05
_TEMPERATURE_SWING = 5.0
_FLOW_SWING = 0.1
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


def list_variables(flowsheet: Flowsheet) -> list[Listed]:
    """The variables of all active blocks whose tag can be part of a name. Split ratios are taken as handles."""
    variables = []
    for block in _nameable(flowsheet):
        for name, quantity in properties_of(block).items():
            computed = why_computed(flowsheet, block, quantity)
            value = None if computed and not block.calculated else saved_value(block, quantity)
            role: Literal["handle", "parameter"] = "handle" if block.kind == "splitter" else "parameter"
            variables.append(Listed(block, name, "output" if computed else role, quantity.unit, value))
    return variables


def _nameable(flowsheet: Flowsheet) -> list[Block]:
    counts = Counter(block.tag for block in flowsheet.blocks)
    return [
        block
        for block in flowsheet.blocks
        if block.active
        and counts[block.tag] == 1
        and 0 < len(block.tag.strip()) < MAX_NAME_LENGTH - 20
        and all(unicodedata.category(character) != "Cc" for character in block.tag)
    ]


def remarks(flowsheet: Flowsheet, variables: list[Listed]) -> Iterator[str]:
    """What an engineer should know before running this flowsheet."""
    if flowsheet.scripts:
        yield f"It carries code, and runs only with --allow-scripts: {listing(flowsheet.scripts)}."
    if not flowsheet.compounds or not flowsheet.property_packages:
        yield "It has no compounds or no property package, so DWSIM will not solve it."
    if unsolved := [block.tag for block in flowsheet.blocks if block.active and block.inlets and not block.calculated]:
        yield f"It was saved unsolved, so these have no results: {listing(unsolved)}."
    named = {block.tag for block in _nameable(flowsheet)}
    if left_out := {repr(block.tag) for block in flowsheet.blocks if block.active and block.tag not in named}:
        yield f"Left out, because the tag is empty, repeated or no usable name: {listing(sorted(left_out))}."
    if not any(variable.role == "handle" for variable in variables):
        yield "No splitter is set by its ratios. To optimize or design, mark an input with handle = true."
    if fixed := [item.block.tag for item in variables if item.property == "ua" and item.role == "output"]:
        yield f"Not rated by U and area, so they do not respond as a built exchanger does: {listing(fixed)}."
    if recycles := [block.tag for block in flowsheet.of_kind("recycle")]:
        yield f"A recycle's tolerance, by default 0.1 K, blurs gradients. Tighten it in: {listing(recycles)}."
    rated = (item.block for item in variables if item.property == "ua" and item.role != "output")
    if boiling := [block.tag for block in rated if _changes_phase(flowsheet, block)]:
        yield f"A side boils or condenses, and DWSIM's UA mode looks for no internal pinch: {listing(boiling)}."
    if idle := [block.tag for block in flowsheet.of_kind("adjust") if not block.adjusts_while_solving]:
        yield f"Adjust blocks run only with the simultaneous solver, so these will not: {listing(idle)}."


def _changes_phase(flowsheet: Flowsheet, exchanger: Block) -> bool:
    vapour = {block.tag: block.number("vapour.molarfraction") or 0.0 for block in flowsheet.of_kind("stream")}
    sides = zip(exchanger.inlets, exchanger.outlets, strict=False)
    return exchanger.calculated and any(abs(vapour.get(a, 0) - vapour.get(b, 0)) > 1e-3 for a, b in sides)


def starter_case(flowsheet: Flowsheet, variables: list[Listed], file: str) -> str:
    """The text of a case that runs as it is. `file` is the flowsheet's path as seen from the case."""
    drafted = [
        item
        for item in variables
        if item.property in _DRAFTED or (item.property in _DRAFTED_INPUTS and item.role != "output")
    ]
    if not drafted:
        raise InputError(f"{flowsheet.path}: the flowsheet has no streams.")
    utilities = [item for item in drafted if item.property == "duty" and item.block.kind in ("heater", "cooler")]
    lines = [
        "# A first draft from a DWSIM flowsheet. The cost, the limits and the disturbances are guesses: check each.",
        "format = 1",
        f"name = {_quoted(flowsheet.path.stem)}",
        *([] if utilities else [f"maximize = {_quoted(_likely_objective(flowsheet, drafted).name())}"]),
        "\n[simulator]",
        'connector = "dwsim"',
        f"file = {_quoted(file)}",
        "\n# A name of the form TAG.property needs no more. For any other, give tag and property.",
        "[simulator.variables]",
    ]
    for item in drafted:
        saved = "" if item.value is None else f", saved as {item.value:.6g} {item.unit}".rstrip()
        entry = "{ handle = true }" if item.role == "handle" else "{}"
        lines.append(f"{_quoted(item.name())} = {entry}  # {item.role}{saved}")
    tables = {
        "simulator.cost": [(item, "1") for item in utilities],
        "limits": [(item, f"{{ min = {_least(item):g} }}") for item in drafted if item.role == "handle"],
        "disturbances": [(item, swing) for item in drafted if (swing := _swing(item))],
    }
    for table, entries in tables.items():
        if entries:
            lines += [f"\n[{table}]", *(f"{_quoted(item.name())} = {text}" for item, text in entries)]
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
        return f"[{item.value * (1 - _FLOW_SWING):.4g}, {item.value * (1 + _FLOW_SWING):.4g}]" if item.value > 0 else ""
    # A vapour may be saturated, and would be liquid if it were any colder.
    down = 0.0 if item.block.number("vapour.molarfraction") else _TEMPERATURE_SWING
    return f"[{item.value - down:.8g}, {item.value + _TEMPERATURE_SWING:.8g}]"


def _quoted(text: str) -> str:
    """A TOML string. Escapes also keep a tag from the Unicode tidying that case files get."""

    def plain(character: str) -> bool:
        tidy = unicodedata.is_normalized("NFC", character) and not unicodedata.combining(character)
        return tidy and character.isprintable() and character not in '"\\'

    return '"' + "".join(character if plain(character) else f"\\U{ord(character):08X}" for character in text) + '"'
