"""List an FMU's variables, and draft a case for it."""

import math
from collections.abc import Iterator
from pathlib import Path

from hensoc import units
from hensoc.connectors.drafting import FLOW_SWING, TEMPERATURE_SWING, Draft, Listing, is_usable_name, toml_string
from hensoc.connectors.fmu.archive import Fmu, Signal, read_fmu
from hensoc.connectors.fmu.connector import FmuOptions, conversion_of, converted, schedule_for
from hensoc.errors import InputError, listing

_OWN_UNITS = (
    units.POWER,
    units.CAPACITY_RATE,
    units.MASS_FLOW,
    units.PRESSURE,
    units.SPECIFIC_HEAT,
    units.FILM_COEFFICIENT,
    units.AREA,
)
_MOST_PARAMETERS = 50  # an exported library model has thousands, which would bury the draft


def draft_case(path: Path, file: str) -> Draft:
    """`file` is the FMU's path as seen from the case."""
    fmu = read_fmu(path)
    shown = [x for x in fmu.signals.values() if x.causality in ("input", "output", "parameter")]
    listed = {x.name: _listing(x) for x in shown if is_usable_name(x.name)}
    parameters = [name for name in listed if fmu.signals[name].causality == "parameter"]
    buried = parameters if len(parameters) > _MOST_PARAMETERS else []
    drafted = {name: item for name, item in listed.items() if name not in buried}
    if not any(item.role == "output" for item in drafted.values()):
        raise InputError(f"{path}: the FMU has no output that is a real number. Mark its results as outputs.")
    tool = fmu.description.generationTool or "an unnamed tool"
    headline = f"{path.name}: FMI {fmu.description.fmiVersion}, from {tool}"
    left_out = [x.name for x in shown if x.name not in listed]
    notes = list(_remarks(fmu, drafted, left_out, len(buried)))
    return Draft(headline, listed, _text(fmu, drafted, file), notes, ("the FMU's binary",))


def _listing(signal: Signal) -> Listing:
    unit = units.TEMPERATURE if signal.unit in units.TEMPERATURES else signal.unit
    unit = next((own for own in _OWN_UNITS if signal.unit and units.converts(signal.unit, own)), unit)
    if not signal.settable:
        return Listing("output", unit, None)
    factor, offset = conversion_of(signal, unit)
    # An input between two bounds that is no temperature or flow is most likely a valve.
    valve = signal.causality == "input" and unit in ("", "%") and math.isfinite(signal.upper - signal.lower)
    value = None if signal.start is None else converted(signal.start, factor, offset)
    return Listing("handle" if valve else "parameter", unit, value)


def _remarks(fmu: Fmu, drafted: dict[str, Listing], left_out: list[str], buried: int) -> Iterator[str]:
    yield "An FMU is a program, and runs only with --allow-scripts."
    if reason := fmu.why_not_here():
        yield f"It cannot run on this machine: {reason}."
    if not any(item.role == "handle" for item in drafted.values()):
        yield "No input looks like a valve. To optimize or design, mark one with handle = true."
    inputs = {name: item for name, item in drafted.items() if fmu.signals[name].causality == "input"}
    if unset := [name for name, item in inputs.items() if not fmu.signals[name].start]:
        yield f"These inputs start at zero, as they do when none was stated. Give each a value: {listing(unset)}."
    if bare := [name for name, item in drafted.items() if item.role == "output" and not item.unit]:
        yield f'These have no unit. Give each temperature one, such as unit = "kelvin": {listing(bare)}.'
    if left_out:
        yield f"Left out, because the name cannot be used in a case: {listing(map(repr, left_out))}."
    if buried:
        yield f"Its {buried:,} parameters keep their start values. Add those that vary to [simulator.variables]."


def _text(fmu: Fmu, drafted: dict[str, Listing], file: str) -> str:
    schedule = schedule_for(fmu, FmuOptions())
    results = [name for name, item in drafted.items() if item.role == "output"]
    lines = [
        "# A first draft from an FMU. The objective, the handles and the disturbances are guesses: check each.",
        "format = 1",
        f"name = {toml_string(fmu.path.stem)}",
        'minimize = "cost"' if "cost" in results else f"maximize = {toml_string(results[0])}",
        '\n[simulator]\nconnector = "fmu"',
        f"file = {toml_string(file)}",
        "\n[simulator.options]",
        f"step = {schedule.step:.12g}  # s of the model's time",
        f"least_time = {schedule.least_time:.12g}  # make it more than twice the longest dead time",
        "\n[simulator.variables]",
    ]
    for name, item in drafted.items():
        keys = [f"unit = {toml_string(item.unit)}"] * bool(item.unit) + ["handle = true"] * (item.role == "handle")
        start = "" if item.value is None else f", starts at {item.value:.6g}"
        lines.append(f"{toml_string(name)} = {'{ ' + ', '.join(keys) + ' }' if keys else '{}'}  # {item.role}{start}")
    swings = {name: _swing(fmu.signals[name], item) for name, item in drafted.items()}
    if any(swings.values()):
        lines += ["\n[disturbances]", *(f"{toml_string(name)} = {swing}" for name, swing in swings.items() if swing)]
    lines.append("\n# Without [measurements], every temperature above is a sensor with an error of 0.2 K.\n")
    return "\n".join(lines)


def _swing(signal: Signal, item: Listing) -> str:
    if signal.causality != "input" or item.role != "parameter" or item.value is None or not signal.start:
        return ""
    factor, offset = conversion_of(signal, item.unit)
    reach = TEMPERATURE_SWING if item.unit == units.TEMPERATURE else FLOW_SWING * abs(item.value)
    lower, upper = (converted(bound, factor, offset) for bound in (signal.lower, signal.upper))
    return f"[{max(item.value - reach, lower):.12g}, {min(item.value + reach, upper):.12g}]"
