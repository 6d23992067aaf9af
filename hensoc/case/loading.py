"""Loading, checking and writing case files."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from hensoc.case.schema import Case, case_model
from hensoc.case.site import site_variables
from hensoc.case.tables import Limit, Measurement, flatten_variables
from hensoc.case.toml_input import key_path, parse_toml, read_toml, to_number, validate
from hensoc.errors import InputError, suggest
from hensoc.files import write_atomic
from hensoc.flowsheet.network import Network
from hensoc.flowsheet.units.base import KINDS
from hensoc.flowsheet.variables import Variable, unknown_variable
from hensoc.units import conversion

EXAMPLES = Path(__file__).parent.parent / "examples"
MAX_ENTRIES = dict.fromkeys(KINDS, 2_000) | {"streams": 10_000, "splits": 1_000, "periods": 1_000}
_DIFFERENCES = ("noise", "bias", "offset", "margin", "max_step")
_BY_VARIABLE = ("disturbances", "limits", "measurements", "periods")


def example_names() -> list[str]:
    return sorted(path.stem for path in EXAMPLES.glob("*.toml"))


def load_case(case: str | os.PathLike[str], *, allow_site: bool = False) -> Case:
    """Read a case from a TOML file, or a bundled example by its name."""
    path, source = Path(case), os.fspath(case)
    if not os.path.isfile(path) and source in example_names():
        path = EXAMPLES / f"{source}.toml"
    elif not os.path.exists(path):
        raise InputError(f"{source}: there is no such file or bundled example. {suggest(path.stem, example_names())}")
    return case_from_data({"name": path.stem} | read_toml(path), source, path.absolute().parent, allow_site)


def parse_case(text: str, source: str = "case") -> Case:
    """Read a case from TOML text."""
    return case_from_data(parse_toml(text, source), source)


def case_from_data(
    data: Mapping[str, Any], source: str = "case", folder: Path | None = None, allow_site: bool = False
) -> Case:
    """Check a case given as plain tables, as `case_data` returns them."""
    for table, most in MAX_ENTRIES.items():
        if isinstance(data.get(table), dict) and len(data[table]) > most:
            raise InputError(f"{source}: {table}: there are {len(data[table]):,}, and the limit is {most:,}.")
    if "format" not in data:
        raise InputError(f"{source}: format: this key is missing. Start the file with the line: format = 1")
    # The tables keyed by variable can be read only once the network has told each variable's unit.
    network = validate(case_model(), {key: value for key, value in data.items() if key not in _BY_VARIABLE}, source)
    network._source = source
    if network.site and not allow_site:
        raise network.error(("site",), "a site's utility system is only for `hensoc reconcile`.")
    _check_network(network)
    variables = site_variables(network.site) if network.site else Network(network).variables
    case = validate(case_model(), {**data, **_in_own_units(data, network, variables)}, source)
    case._source, case._folder = source, folder
    if not (case.simulator and case.simulator.external):
        check_variables(case, variables)
    return case


def case_data(case: Case) -> dict[str, Any]:
    """A case as plain tables, without the keys that have their default."""
    return case.model_dump(mode="json", exclude_defaults=True, by_alias=True, warnings=False)


def case_text(case: Case, comment: str = "") -> str:
    """A case as TOML, under an optional comment."""
    printable = ("".join(filter(str.isprintable, line)) for line in comment.splitlines())
    return "".join(f"# {line}".rstrip() + "\n" for line in printable) + tomli_w.dumps(case_data(case))


def write_case(case: Case, path: str | os.PathLike[str], comment: str = "") -> None:
    """Write a case file that `load_case` reads back unchanged."""
    write_atomic(Path(path), case_text(case, comment))


def case_hash(case: Case) -> str:
    """SHA-256 of a case's content. Comments, layout and the order of keys do not count."""
    return hashlib.sha256(json.dumps(case_data(case), sort_keys=True).encode()).hexdigest()


def _check_network(case: Case) -> None:
    if case.maximize and case.minimize:
        raise case.error(("maximize",), "give either maximize or minimize.")
    if case.site and (case.streams or case.simulator):
        raise case.error(("site",), "a site needs a case file of its own, without streams or a simulator.")
    if not case.streams and not case.site and not (case.simulator and case.simulator.external):
        raise case.error(("streams",), "the case has no streams. Add a table such as [streams.H1].")
    for name, stream in case.streams.items():
        if stream.margin and case.objective != "cost":
            message = f"it counts in the cost, and the objective is {case.objective}. Leave out one of the two."
            raise case.error(("streams", name, "margin"), message)
    table_of: dict[str, str] = {}
    named: dict[str, Mapping[str, object]] = {
        "streams": case.streams,
        "exchangers": case.exchangers,
        **case.unit_tables,
    }
    for table, listed in named.items():
        for name in listed:
            if table_of.setdefault(name, table) != table:
                raise case.error((table, name), f"this name is already used under {table_of[name]}. Rename one.")


def _in_own_units(data: Mapping[str, Any], case: Case, variables: Mapping[str, Variable]) -> dict[str, Any]:
    """The tables keyed by variable, with each string quantity converted to its variable's unit."""

    def convert(value: Any, variable: Any, *place: str) -> Any:
        if isinstance(value, list):
            return [convert(item, variable, *place) if isinstance(item, str) else item for item in value]
        if not isinstance(value, str) or not isinstance(variable, str):
            return value
        if case.simulator and case.simulator.external:
            unit = case.simulator.unit_of(variable)
            if unit is None and place[-1] in ("noise", "bias") and value.rstrip().endswith("%"):
                return value  # a share of the reading
            if unit is None:
                raise case.error(place, "only the simulator knows this variable's unit, so write a plain number in it.")
        else:
            unit = _known(case, variables, variable, place).unit
        if place[-1] in ("noise", "bias") and value.rstrip().endswith("%") and unit not in ("", "%"):
            return value  # a share of the reading
        difference = place[-1] in _DIFFERENCES or variable.endswith("pressure_drop")
        density = variables[variable].density if variable in variables else None
        try:
            return to_number(value, unit, difference=difference, density=density)
        except InputError as error:
            raise case.error(place, f"{error}.") from None

    def entries(table: Any, *place: str) -> Iterator[tuple[str, Any]]:
        try:
            yield from flatten_variables(table).items()
        except InputError as error:
            raise case.error(place, f"{error}.") from None

    def converted(table: str, name: str, entry: Any) -> Any:
        if table == "disturbances":
            return convert(entry, name, table, name)
        if not isinstance(entry, dict):
            return entry
        if table == "periods" and isinstance(entry.get("set"), dict):
            settings = entries(entry["set"], table, name, "set")
            return entry | {"set": {key: convert(value, key, table, name, "set", key) for key, value in settings}}
        numeric = {
            "limits": Limit.model_fields.keys(),
            "measurements": Measurement.model_fields.keys() - {"of", "unit"},
        }
        keys = entry.keys() & numeric.get(table, set())
        return entry | {key: convert(entry[key], entry.get("of", name), table, name, key) for key in keys}

    return {
        table: {
            name: converted(table, name, entry)
            for name, entry in (data[table].items() if table == "periods" else entries(data[table], table))
        }
        for table in _BY_VARIABLE
        if isinstance(data.get(table), dict)
    }


def _known(case: Case, variables: Mapping[str, Variable], name: str, place: tuple[str, ...]) -> Variable:
    if name not in variables:
        raise case.error(place, unknown_variable(name, variables))
    return variables[name]


def check_variables(case: Case, variables: Mapping[str, Variable]) -> None:
    """Check that every variable that the case names exists and can take the part that it is given."""

    def check_input(name: str, values: tuple[float, ...], place: tuple[str, ...]) -> Variable:
        variable = _known(case, variables, name, place)
        if variable.role == "output":
            raise case.error(place, f"{name} is computed, so it cannot be set. Set what it depends on.")
        for value in values:
            if not variable.lower <= value <= variable.upper:
                raise case.error(place, f"{value:g} is outside its range, {variable.lower:g} to {variable.upper:g}.")
        return variable

    if not case.site:
        _known(case, variables, case.objective, ("maximize" if case.maximize else "minimize",))
    for name, (low, high) in case.disturbances.items():
        if check_input(name, (low, high), ("disturbances", name)).role == "handle":
            raise case.error(("disturbances", name), "this is a handle, which control moves. Bound it under [limits].")
        if low > high:
            raise case.error(("disturbances", name), f"write the lower end first: [{high:g}, {low:g}].")
    for period, table in case.periods.items():
        for name, value in table.set.items():
            check_input(name, (value,), ("periods", period, "set", name))
    for name, limit in case.limits.items():
        if _known(case, variables, name, ("limits", name)).role != "handle" and limit.max_step is not None:
            raise case.error(("limits", name, "max_step"), "only a handle has a largest step.")
    for name, sensor in case.measurements.items():
        if sensor.of is None and name not in variables:
            advice = f'If {key_path(name)} is a tag, say what it reads with of = "...".'
            raise case.error(("measurements", name), f"{unknown_variable(name, variables)} {advice}")
        variable = _known(case, variables, sensor.of or name, ("measurements", name, "of"))
        if sensor.unit is not None:
            try:
                conversion(sensor.unit, variable.unit, density=variable.density)
            except InputError as error:
                raise case.error(("measurements", name, "unit"), f"{error}. It reads {variable.name}.") from None
