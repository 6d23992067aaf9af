"""hensoc import and hensoc doctor."""

import shutil
import sys

import pytest

from hensoc.case.loading import load_case
from hensoc.connectors import checkup
from hensoc.connectors.dwsim.flowsheet import read_flowsheet
from hensoc.connectors.dwsim.mapping import bind_variables
from hensoc.connectors.plugins import build_simulator
from hensoc.errors import InputError
from tests.connectors.flowsheets import DATA, exchanger, stream, unit, write_flowsheet


def test_an_imported_flowsheet_runs_with_no_editing(cli, tmp_path, monkeypatch, dwsim):
    monkeypatch.chdir(tmp_path)
    shutil.copy(DATA / "two-branch-hen.dwxmz", "my plant.dwxmz")
    listed = cli("import", "my plant.dwxmz", "--out", "cases/plant.toml", "--json").json["variables"]
    assert listed["FEED.temperature"] == {"role": "parameter", "unit": "°C", "value": 26.85}
    assert listed["E2.ua"] == {"role": "parameter", "unit": "kW/K", "value": 18}
    assert listed["SPLIT.ratio_1"] == {"role": "handle", "unit": "", "value": 0.55}
    assert listed["PRODUCT.temperature"]["value"] == pytest.approx(348.922 - 273.15, abs=1e-3)

    assert cli("doctor", "cases/plant.toml", "--json").json["ok"]
    best, peer = (cli("optimize", case, "--json").json["values"] for case in ("cases/plant.toml", "water-branches"))
    assert best["SPLIT.ratio_1"] == pytest.approx(peer["S.A"], abs=0.02)
    assert best["PRODUCT.temperature"] == pytest.approx(peer["feed.outlet"], abs=0.05)


def test_import_never_overwrites_edits(cli, tmp_path):
    arguments = ("import", DATA / "two-branch-hen.dwxmz", "--out", tmp_path / "a.toml")
    assert cli(*arguments).status == 0 and "981.77" in cli(*arguments).out
    (tmp_path / "a.toml").write_text("mine")
    assert "already exists" in cli(*arguments).err and (tmp_path / "a.toml").read_text() == "mine"


def test_import_keeps_odd_tags_and_tells_what_needs_care(cli, tmp_path):
    tags = ['a "b" \\ #c', "1.2", "Ka\u0308lte <3>", "水", " padded "]
    path = write_flowsheet(
        tmp_path / "odd.dwxml",
        *map(stream, [*tags, "twin", "twin"]),
        stream("V", 400, vapour=1),
        exchanger("E", ["V", "C"], ["L", "C2"]),
        exchanger("D", ["L", "C3"], ["L2", "C4"], mode="CalcArea"),
        unit("Heater", "HT", ["C2"], ["C5"], CalcMode="OutletTemperature", OutletTemperature=350, DeltaQ="NaN"),
        scripts="<ScriptItem/>",
    )
    notes = " ".join(cli("import", path, "--out", tmp_path / "odd.toml", "--json").json["notes"])
    for remark in ("--allow-scripts", "'twin'", "exchanger does: D.", "internal pinch: E.", "handle = true"):
        assert remark in notes
    case = load_case(tmp_path / "odd.toml")
    assert {binding.block.tag for binding in bind_variables(case, read_flowsheet(path))} >= set(tags)
    assert case.simulator.cost == {"HT.duty": 1} and case.disturbances["V.temperature"] == (126.85, 131.85)


def test_doctor_tells_working_missing_and_broken_apart(cli, monkeypatch, tmp_path):
    monkeypatch.setattr(
        checkup, "PARTS", {name: checkup.PARTS[name] for name in ("built-in simulator", "Dask", "DWSIM")}
    )
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.setenv("HENSOC_DWSIM", str(tmp_path))
    (tmp_path / "DWSIM.Automation.dll").write_text("not an assembly")
    outcome = cli("doctor")
    rows = {line.split("  ")[0]: " ".join(line.split()) for line in outcome.out.splitlines()}
    assert outcome.status == 1
    assert "works" in rows["built-in simulator"]
    assert "missing It needs the 'cluster' extra" in rows["Dask"]
    assert f"broken DWSIM in {tmp_path} did not load" in rows["DWSIM"]


@pytest.mark.parametrize("part", ["HiGHS", "SCIP", "real fluids", "TESPy", "Dask"])
def test_each_probe_passes_on_a_sound_installation(part):
    assert any(character.isdigit() for character in checkup.PARTS[part][0]())


@pytest.mark.parametrize(("module", "extra"), [("tespy.components", "tespy"), ("pythonnet", "dwsim")])
def test_a_simulator_without_its_extra_names_it(two_branch, monkeypatch, module, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=f"needs the '{extra}' extra"):
        build_simulator(load_case(two_branch if extra == "dwsim" else "tespy-branches"), False)
