"""A program written against a release keeps working."""

import re
import runpy
import subprocess
import sys
from functools import partial
from pathlib import Path

import pytest

import hensoc
from hensoc.cli.main import COMMANDS
from tests.contract.installing import ROOT
from tests.contract.interface import (
    MEMBERS,
    RUNS,
    STORED,
    case_facts,
    command_facts,
    json_facts,
    python_facts,
    released,
)

PARTS = {"python ": python_facts, "command ": command_facts, "case ": case_facts}
PARTS |= {f"json {command} ": partial(json_facts, command) for command in RUNS}


@pytest.mark.parametrize("prefix", PARTS)
def test_nothing_released_has_gone_or_changed(prefix):
    present = PARTS[prefix]()
    assert released(prefix) - present == set(), "this breaks a released interface"
    assert present - released(prefix) == set(), "if this is meant to last, run: python -m tests.contract.interface"


def test_the_protos_do_not_break_the_released_ones():
    command = [Path(sys.executable).with_name("buf"), "breaking", "--against", STORED / "protos.binpb"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_manual_names_all_that_is_public():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "python.md").read_text(encoding="utf-8")))
    assert {*hensoc.__all__, *" ".join(MEMBERS.values()).split()} - words == set()
    commands = (ROOT / "docs" / "commands.md").read_text(encoding="utf-8")
    assert [name for name in COMMANDS if f"| `{name}" not in commands] == []


def test_the_reference_pages_are_those_of_the_code():
    for name, text in runpy.run_path(str(ROOT / "docs" / "reference" / "generate.py"))["pages"]().items():
        page = (ROOT / "docs" / "reference" / name).read_text(encoding="utf-8")
        assert page == text, "run: python docs/reference/generate.py"


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, path, anchor)


@pytest.mark.parametrize("command", COMMANDS)
def test_each_command_has_help_with_an_example(cli, command):
    assert f"Example: hensoc {command}" in cli(command, "--help").out


@pytest.mark.parametrize("arguments", [["--help"], ["evaluate", STORED / "model-1.json", STORED / "readings.csv"]])
def test_help_and_evaluate_import_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "hensoc", *arguments]
    imported = set(re.findall(r"\| +(\w+)", subprocess.run(command, capture_output=True, text=True, check=True).stderr))
    assert "typer" in imported
    assert imported & {"scipy", "sklearn", "matplotlib", "pyomo", "highspy", "pyscipopt", "numba", "grpc"} == set()


def test_evaluating_a_model_needs_numpy_only():
    script = f"""
import sys
before = set(sys.modules)
import hensoc
model = hensoc.load_model({str(STORED / "model-1.json")!r})
hensoc.evaluate(model, {{sensor.name: sensor.low for sensor in model.sensors}})
print(*{{name.partition(".")[0] for name in set(sys.modules) - before}} - sys.stdlib_module_names)
"""
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert {name for name in loaded if not name.startswith("_")} == {"hensoc", "numpy"}
