"""The public interface as a list of facts. `python -m tests.contract.interface` adds the new ones to interface.txt."""

import contextlib
import dataclasses
import enum
import inspect
import io
import json
import shlex
import tempfile
import typing
from pathlib import Path

import typer

import hensoc
from hensoc.case.schema import Case, case_model
from hensoc.cli.main import build_app, main
from hensoc.services.client import Stream
from hensoc.soc.design.campaign import Design
from hensoc.soc.design.comparison import Candidate
from hensoc.soc.design.operating_point import OperatingPoint
from hensoc.soc.law.model import Model, Performance, TrainedSensor
from hensoc.synthesis.synthesize import Synthesis
from hensoc.synthesis.verification import Network
from hensoc.targeting.target_study import TargetStudy
from hensoc.targeting.targets import Targets

SNAPSHOT = Path(__file__).with_name("interface.txt")
STORED = Path(__file__).with_name("stored")

# Of these classes only the members that docs/python.md names are public, and not the constructor.
MEMBERS = {
    Case: "name",
    OperatingPoint: "values feasible violations active",
    Design: "model candidates skipped calls",
    Candidate: "performance",
    Model: "name method sensors validation disturbances notes save to_json from_json",
    TrainedSensor: "name variable unit noise low high",
    Performance: "runs mean_loss p95_loss max_loss relative_loss infeasible violations unsettled failed estimated",
    TargetStudy: "targets notes as_json",
    Targets: "hot_utility cold_utility area units total_annual_cost",
    Synthesis: "best found notes as_json",
    Network: "case total_annual_cost periods",
    Stream: "step close",
}

RUNS = {
    "new": "new",
    "import": f"import {Path(__file__).parents[1] / 'connectors/data/two-branch-hen.dwxmz'} --out imported.toml",
    "simulate": "simulate two-branch",
    "optimize": "optimize two-branch",
    "target": "target four-stream",
    "synthesize": "synthesize four-stream --method pinch --workers 1 --out network.toml",
    "retrofit": "retrofit preheat-retrofit --max-changes 0",
    "reconcile": "reconcile metered-train metered-train.csv",
    "operability": "operability three-stream",
    "design": "design two-branch --method gradient-linear --samples 200 --no-fallbacks",
    "evaluate": f"evaluate {STORED / 'model-1.json'} {STORED / 'readings.csv'}",
    "loop": f"loop three-stream {STORED / 'model-1.json'} --scenario {STORED / 'scenario-1.toml'} --steady",
    "export": f"export {STORED / 'model-1.json'}",
}


def call_facts(name, function):
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    yield f"{name} needs ({', '.join(x.name for x in parameters if x.default is x.empty)})"
    for index, x in enumerate(parameters):
        place = "" if x.kind is x.KEYWORD_ONLY else f" at {index}"
        default = f" = {x.default!r}" if x.default is None or type(x.default) in (bool, int, float, str, tuple) else ""
        yield f"{name} takes {x.name}{place}{default}"


def class_facts(kind):
    names = {name for name in dir(kind) if not name.startswith("_")} | set(getattr(kind, "model_fields", ()))
    names |= {field.name for field in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    if issubclass(kind, enum.Enum):
        yield from (f"{kind.__name__}.{member.name} is {member.value}" for member in kind)
        return
    if kind in MEMBERS:
        names &= set(MEMBERS[kind].split())
    elif issubclass(kind, Exception):
        names = set()
    else:
        yield from call_facts(kind.__name__, kind)
        names -= {"fit"}  # how a campaign calls a method is internal
    for name in names:
        yield f"{kind.__name__}.{name}"
        if inspect.isroutine(member := getattr(kind, name, None)):
            yield from call_facts(f"{kind.__name__}.{name}", member)


def python_facts():
    exported = {name: getattr(hensoc, name) for name in hensoc.__all__}
    facts = {f"exports {name}" for name in exported}
    for name, thing in exported.items():
        facts.update(class_facts(thing) if inspect.isclass(thing) else call_facts(name, thing))
    return {f"python {fact}" for fact in facts.union(*map(class_facts, MEMBERS))}


def choices(kind):
    if inspect.isclass(kind) and issubclass(kind, enum.Enum):
        return [member.value for member in kind]
    return [x for part in typing.get_args(kind) for x in ([part] if isinstance(part, str) else choices(part))]


def all_commands():
    for name, command in typer.main.get_command(build_app()).commands.items():
        inner = getattr(command, "commands", {})
        yield from ((f"{name} {verb}", each) for verb, each in inner.items()) if inner else [(name, command)]


def command_facts():
    facts = set()
    for name, command in all_commands():
        arguments = [x for x in command.params if x.param_type_name == "argument"]
        options = [x for x in command.params if x.param_type_name == "option"]
        required = [x.opts[0] for x in options if x.required]
        facts.add(f"{name} needs {sum(x.required for x in arguments)} arguments and {required}")
        facts |= {f"{name} takes argument {index + 1}" for index in range(len(arguments))}
        for x in options:
            kind = "as a switch" if x.is_flag else "with values" if x.multiple else "with a value"
            facts |= {f"{name} takes {flag} {kind}" for flag in (*x.opts, *x.secondary_opts)}
            facts |= {f"{name} takes {x.opts[0]} {choice}" for choice in choices(x.type_descriptor.annotation)}
    return {f"command {fact}" for fact in facts}


def case_facts():
    schema = case_model().model_json_schema()
    tables = {"Case": schema} | schema["$defs"]
    return {f"case {name} has {key}" for name, table in tables.items() for key in table.get("properties", ())}


def json_facts(command):
    printed = io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(printed):
        try:
            main([*shlex.split(RUNS[command]), "--json"])
        except SystemExit as stop:
            assert not stop.code
    result = json.loads(printed.getvalue())
    fields = list(result)
    for field, value in result.items():
        first = (
            next(iter(value.values() if isinstance(value, dict) else value), None)
            if isinstance(value, dict | list)
            else None
        )
        fields += [f"{field}[].{key}" for key in first] if isinstance(first, dict) else []
    return {f"json {command} gives {field}" for field in fields}


def released(prefix):
    return {line for line in SNAPSHOT.read_text(encoding="utf-8").splitlines() if line.startswith(prefix)}


if __name__ == "__main__":
    facts = released("").union(python_facts(), command_facts(), case_facts(), *map(json_facts, RUNS))
    SNAPSHOT.write_text("".join(f"{fact}\n" for fact in sorted(facts)), encoding="utf-8")
