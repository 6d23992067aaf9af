"""The FMU connector, through FMPy, on a compiled model of the two-branch example."""

import contextlib
import re
import tempfile

import numpy as np
import pytest

import hensoc
from hensoc.case.loading import case_from_data
from hensoc.connectors.contract import check_contract
from hensoc.connectors.fmu import archive
from hensoc.connectors.plugins import build_simulator
from tests.connectors.fmu.building import FAULTS, compile_model, write_fmu
from tests.support import needs

CONSENT = hensoc.Execution(allow_scripts=True)
TEMPERATURES = ["feed.supply", "H1.supply", "H2.supply", "E1.cold_out", "E2.cold_out", "E1.hot_out", "E2.hot_out"]
MAPPED = {name: {"unit": "°C"} for name in (*TEMPERATURES, "feed.outlet")}
MAPPED |= {"S.A": {"handle": True}, "feed.mcp": {"unit": "kW/K"}, "duty": {"unit": "kW"}}
MAPPED |= {name: {} for name in ("lag", "dead_time", "fault", "rise")}
RANGES = {"feed.supply": [55, 65], "feed.mcp": [80, 120], "H1.supply": [105, 135], "H2.supply": ["398.15 K", 155]}


@pytest.fixture(scope="module")
def library(tmp_path_factory):
    return compile_model(needs("cc"), tmp_path_factory.mktemp("fmu"))


def fmu_case(path, variables=MAPPED, simulator=(), **tables):
    table = {"connector": "fmu", "file": path.name, "variables": variables, "options": {"least_time": 200}}
    data = {"format": 1, "maximize": "feed.outlet", "simulator": table | dict(simulator), **tables}
    return case_from_data(data, folder=path.parent)


@pytest.fixture(params=[2, 3])
def simulator(request, library, tmp_path):
    with build_simulator(fmu_case(write_fmu(tmp_path / "a.fmu", library, request.param)), True) as connector:
        yield connector


def test_the_steady_state_is_the_built_in_simulators_however_slow_the_model(simulator):
    random = np.random.default_rng(0)
    inputs = {"S.A": random.uniform(0.05, 0.95, 8), "feed.mcp": random.uniform(50, 150, 8), "H1.supply": 130}
    found = simulator.evaluate(inputs | {"lag": np.geomspace(1, 3000, 8), "dead_time": 90}).values
    with hensoc.open_connector(hensoc.load_case("two-branch")) as twin:
        expected = twin.evaluate(inputs).values
    for name in ("feed.outlet", "E1.cold_out", "E2.hot_out"):
        assert found[name] == pytest.approx(expected[name], abs=1e-4)
    assert found["duty"] == pytest.approx(expected["E1.duty"] + expected["E2.duty"], rel=1e-5)
    assert found["rise"] == pytest.approx(expected["feed.outlet"] - 60, abs=1e-4)


def test_a_run_that_goes_wrong_fails_its_point_alone(simulator):
    reasons = {
        "oscillates": "no steady state",
        "fails": "the medium froze",
        "ends": "discard|ended",
        "nan": "value of duty",
    }
    batch = simulator.evaluate({"fault": [*map(FAULTS.get, reasons), 0]})
    for index, reason in enumerate(reasons.values()):
        assert re.search(reason, batch.errors[index])
    assert batch.ok[4] and "no steady state" in simulator.evaluate({"lag": 1e6}).errors[0]


def test_an_imported_fmu_needs_consent_and_keeps_the_contract(cli, library, tmp_path):
    case = tmp_path / "a.toml"
    listed = cli("import", write_fmu(tmp_path / "a.fmu", library, 3), "--out", case, "--json").json["variables"]
    assert listed["feed.supply"] == {"role": "parameter", "unit": "°C", "value": 60}
    assert listed["E1.ua"] == {"role": "parameter", "unit": "kW/K", "value": 50}
    assert (listed["S.A"]["role"], listed["rise"]["unit"], listed["duty"]["unit"]) == ("handle", "K", "kW")
    with pytest.raises(hensoc.InputError, match=r"is a program.*--allow-scripts"):
        build_simulator(hensoc.load_case(case), False)
    assert cli("doctor", case, "--allow-scripts", "--json").json["ok"]


def test_a_campaign_beats_a_constant_split_five_times_over_and_a_hang_leaves_nothing(library, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    sensors = {name: {"noise": 0.2} for name in TEMPERATURES}
    case = fmu_case(
        write_fmu(tmp_path / "a.fmu", library), MAPPED, {"timeout": 3}, disturbances=RANGES, measurements=sensors
    )
    with hensoc.open_connector(case, CONSENT) as connector:
        assert [check for check in check_contract(connector) if not check.ok] == []
        model = hensoc.design(connector, method="gradient-linear", budget=150, samples=1000, fallbacks=False).model
        assert "no answer within 3 s" in connector.evaluate({"fault": FAULTS["hangs"]}).errors[0]
    assert not any(scratch.iterdir())

    # Judged on the built-in simulator, whose optimum a scan finds.
    random, losses = np.random.default_rng(5), []
    splits = np.linspace(0.1, 0.7, 601)
    with hensoc.open_connector(hensoc.load_case("two-branch")) as twin:
        for _ in range(20):
            upset = {name: random.uniform(*ends) for name, ends in case.disturbances.items()}
            errors, scan = random.normal(0, 0.2, len(sensors)), twin.evaluate(upset | {"S.A": splits}).values
            at = constant = 250
            for _ in range(12):
                readings = {name: scan[name][at] + error for name, error in zip(sensors, errors, strict=True)}
                setpoint = hensoc.evaluate(model, readings | {"S.A": splits[at]}).setpoints["S.A"]
                at = np.abs(splits - setpoint).argmin()
            losses.append(scan["feed.outlet"].max() - scan["feed.outlet"][[at, constant]])
    law, constant = np.mean(losses, axis=0)
    assert 0 <= law < constant / 5


def test_without_a_unit_key_a_temperature_stays_in_kelvin(library, tmp_path):
    variables = {"T": {"tag": "feed.supply", "value": "60 degC"}, "feed.outlet": {}}
    with build_simulator(fmu_case(write_fmu(tmp_path / "a.fmu", library), variables), True) as connector:
        assert connector.description.variables["T"].value == pytest.approx(333.15)
        assert connector.evaluate({}).values["feed.outlet"] == pytest.approx(98.12 + 273.15, abs=0.01)


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({}, "no variable is mapped"),
        ({"S.A": {}}, "none of these is a result"),
        ({"feed.outlett": {}}, "Did you mean 'feed.outlet'"),
        ({"duty": {"handle": True}}, "the FMU computes it"),
        ({"duty": {"unit": "bar"}}, "cannot be converted"),
        ({"feed.outlet": {"unit": "K"}}, "this is a temperature, so"),
        ({"rise": {"unit": "°C"}}, "this is a temperature difference"),
        ({"feed.mcp": {"handle": True}}, "a handle needs a range"),
        ({"S.A": {"value": 2}}, "outside 0 to 1"),
        ({"S.A": {}, "again": {"tag": "S.A"}}, "S.A already sets this"),
    ],
)
def test_a_faulty_mapping_is_refused(library, tmp_path, variables, message):
    with pytest.raises(hensoc.InputError, match=f"simulator.variables.*{message}"):
        build_simulator(fmu_case(write_fmu(tmp_path / "a.fmu", library), variables), True)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("CoSimulation", "ModelExchange", "Export it as FMI 2 or 3 for co-simulation"),
        ("<fmiModel", '<!DOCTYPE a [<!ENTITY b "c">]><fmiModel', "declares a document type"),
        ("</fmiModelDescription>", "", "not a readable FMU"),
        ('valueReference="3"', "", "cannot be read"),
        ("<ModelStructure/>", " " * 2**20, "over the limit"),
        ("", "", "no binary for"),
    ],
    ids=lambda text: text[:20],
)
def test_what_cannot_run_is_refused_with_the_reason(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr(archive, "MAX_DESCRIPTION_BYTES", 2**20)
    path = write_fmu(tmp_path / "a.fmu", None, edit=lambda text: text.replace(old, new))
    with pytest.raises(hensoc.InputError, match=rf"a\.fmu: .*{message}"):
        build_simulator(fmu_case(path), True)


def test_a_binary_that_does_not_load_stops_the_run(library, tmp_path):
    (broken := tmp_path / library.name).write_text("no library")
    with pytest.raises(hensoc.InputError, match=r"a\.fmu: .*Failed to load"), contextlib.chdir(tmp_path):
        build_simulator(fmu_case(write_fmu(tmp_path / "a.fmu", broken)), True)
