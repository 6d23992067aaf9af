"""What `design` checks of an external simulator before it trusts it, and what hensoc makes of a plug-in's units."""

import ast
from pathlib import Path

import pytest

import hensoc
from hensoc.case.loading import EXAMPLES, case_from_data, write_case
from hensoc.connectors import wire
from hensoc.connectors.contract import check_contract
from hensoc.connectors.quick_checks import check_simulator


class Heater(hensoc.PointConnector):
    """In kelvin. The option `lag` keeps a share of the last result, and the valve does nothing below `opens_at`."""

    def __init__(self, case):
        self.options, self.last = case.simulator.options, 0.0
        variables = [
            hensoc.Variable("u", "", "handle", 0, 1, 0.5),
            hensoc.Variable("valve", "", "handle", 0, 1, 0.1),
            hensoc.Variable("T_in", "K", "parameter", 1, 1000, 300),
            hensoc.Variable("rise", "K", "parameter", 0, 50, 10),
            hensoc.Variable("T_out", "K", "output"),
            hensoc.Variable("gain", "K", "output"),
        ]
        named = {variable.name: variable for variable in variables}
        self.description = hensoc.Description(case.name, named, "T_out", maximize=True, expensive=True)

    def solve(self, point):
        gain = point["rise"] * point["u"] - 4 * max(point["valve"] - self.options.get("opens_at", 0.1), 0)
        self.last = gain + self.options.get("lag", 0) * (self.last - gain)
        return {"T_out": point["T_in"] + self.last, "gain": self.last}


def heater(precision=None, tables=(), **options):
    table = {"connector": f"{__name__}:Heater", "in_process": True, "options": options, "precision": precision}
    return case_from_data({"format": 1, "simulator": table, "disturbances": {"T_in": [290, 310]}, **dict(tables)})


@pytest.mark.parametrize(
    ("options", "message"),
    [({"lag": 0.05}, "depend on the point before.*gain differs"), ({"opens_at": 2}, "moving valve changes none")],
)
def test_design_stops_after_a_few_solves_even_with_a_journal(tmp_path, options, message):
    for _ in range(2):
        execution = hensoc.Execution(journal=tmp_path / "journal")
        with hensoc.open_connector(heater(**options), execution) as connector:
            with pytest.raises(hensoc.InputError, match=message):
                hensoc.design(connector)
            assert execution.tally.solved < 10


def test_doctor_finds_the_idle_handle_too():
    with hensoc.open_connector(heater(opens_at=2)) as connector:
        assert [check.name for check in check_contract(connector) if not check.ok] == ["each handle has an effect"]


@pytest.mark.parametrize("case", [{"opens_at": 0.7}, {"lag": 1e-4, "precision": 1e-3}])
def test_a_dead_zone_or_a_stated_error_is_no_fault(case):
    execution = hensoc.Execution()
    with hensoc.open_connector(heater(**case), execution) as connector:
        check_simulator(connector)
    assert execution.tally.solved >= 5


def test_a_plug_ins_kelvin_is_a_temperature_or_a_difference_as_its_value_shows(cli, tmp_path):
    write_case(heater(), tmp_path / "kelvin.toml")
    values = cli("simulate", tmp_path / "kelvin.toml", "--set", "T_in=80 degC", "--json").json["values"]
    assert values["T_out"] == pytest.approx(358.15)
    settings = ["--set", "T_in=310 K", "--set", "rise=36 degF"]
    assert cli("simulate", tmp_path / "kelvin.toml", *settings, "--json").json["values"]["T_out"] == pytest.approx(320)
    with hensoc.open_connector(heater()) as connector:
        about = connector.description
    assert [about.variables[name].unit for name in ("T_out", "gain")] == ["kelvin", "K"]


def test_a_sensors_bias_and_a_limits_margin_cross_the_wire():
    tables = {
        "measurements": {"T_out": {"noise": 0.1, "bias": 0.0, "offset": -0.4, "unit": "degF"}, "gain": {}},
        "limits": {"T_out": {"min": 280, "max": 400, "margin": 0.0}, "gain": {"max": 9}},
    }
    with hensoc.open_connector(heater(tables=tables)) as connector:
        about = connector.description
    assert about.sensors[0] == hensoc.Sensor("T_out", "T_out", 0.1, 0.0, -0.4, "degF")
    assert [limit.margin for limit in about.limits] == [0.0, 0.0, None]
    assert wire.description_from(wire.description_message(about), about.case_hash) == about


def test_an_error_in_per_cent_is_of_the_nominal_result():
    with hensoc.open_connector(heater(tables={"measurements": {"gain": {"noise": "2 %"}}})) as connector:
        assert connector.description.sensors[0].noise == pytest.approx(0.02 * 5)


@pytest.mark.parametrize("file", sorted(EXAMPLES.glob("[!_]*.py")), ids=lambda file: file.name)
def test_the_example_plug_ins_use_only_the_public_interface(file: Path):
    imports = [node for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.ImportFrom)]
    assert {node.module for node in imports if node.module.startswith("hensoc")} == {"hensoc"}
