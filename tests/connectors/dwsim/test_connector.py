"""The connector through pythonnet and Mono, against the double and its traps."""

import shutil
import zipfile

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.contract import check_contract
from hensoc.connectors.opening import Execution, open_connector
from hensoc.errors import InputError
from tests.connectors.flowsheets import (
    DATA,
    adjust,
    case_for,
    exchanger,
    spec,
    splitter,
    stored_points,
    stream,
    unit,
    write_flowsheet,
)

pytestmark = pytest.mark.usefixtures("double")

# Steam tables at 2 MPa (IAPWS-95), kJ/kg.
H_300K, H_320K, H_350K, H_400K = 114.40, 197.88, 323.35, 534.20


def loads(flowsheet):
    return len(flowsheet.with_name(flowsheet.name + ".loads").read_text().split())


def test_no_trap_yields_a_stale_or_false_result(two_branch, monkeypatch):
    reasons = {
        "skip": "skipped the solve",
        "partial": "left PRODUCT uncalculated",
        "nan": "E1.duty = nan",
        "overwrite": "overwrote E1.ua = 20: it reads 40",
        "busy": None,
        "long": None,
    }
    kelvin = {fault: 301 + number for number, fault in enumerate(reasons)}
    monkeypatch.setenv("DWSIM_DOUBLE_FAULTS", ",".join(f"{fault}@{at}" for fault, at in kelvin.items()))
    impossible = [
        ({"S.A": 0}, "E1: NTU could not be calculated"),
        ({"E1.ua": 0}, "E1: NTU could not be calculated"),
        ({"S.A": 1.2}, "above its greatest value"),
        ({"feed.mass_flow": -1}, "below its least value"),
        ({"E1.ua": -20}, "below its least value"),
        ({"feed.supply": -278.15}, "below its least value"),
        ({"feed.supply": np.nan}, "not a finite number"),
    ]
    faults = [({"feed.supply": kelvin[fault] - 273.15}, reason) for fault, reason in reasons.items()]
    with open_connector(load_case(two_branch)) as connector:
        for inputs, reason in faults + impossible:
            batch = connector.evaluate(inputs)
            if reason:
                assert reason in batch.errors[0]
                assert np.isnan(batch.values["feed.outlet"][0])
            else:
                assert not batch.errors
            after = connector.evaluate({}).values
            assert (after["E1.duty"][0], after["E2.duty"][0]) == pytest.approx((981.77, 1062.01), rel=1e-3)
        with pytest.raises(InputError, match="computed"):
            connector.evaluate({"E1.duty": 500})
    assert loads(two_branch.with_name("two-branch-hen.dwxmz")) == 1


def test_a_hang_inside_the_runtime_costs_only_its_point(two_branch, monkeypatch):
    monkeypatch.setenv("DWSIM_DOUBLE_FAULTS", "hang@301")
    two_branch.write_text(two_branch.read_text().replace("[simulator]", "[simulator]\ntimeout = 5"))
    with open_connector(load_case(two_branch)) as connector:
        batch = connector.evaluate({"feed.supply": np.array([301, 300]) - 273.15})
    assert "no answer within 5 s" in batch.errors[0]
    assert batch.values["feed.outlet"][1] == pytest.approx(348.922 - 273.15, abs=0.05)


def test_three_outlets_units_codes_and_a_held_target(tmp_path):
    sheet = write_flowsheet(
        tmp_path / "three.dwxml",
        stream("F", 300, 10),
        stream("H", 400, 4),
        splitter("S", "F", ["A", "B", "C"], [0.5, 0.4, 0.1]),
        exchanger("E", ["A", "H"], ["A2", "H2"]),
        unit("Heater", "HT", ["B"], ["B2"], CalcMode="HeatAdded", DeltaQ=100),
        unit("Cooler", "CL", ["H2"], ["H3"], CalcMode="OutletTemperature", OutletTemperature=320),
    )
    variables = {name: {} for name in ("F.pressure", "B.mass_flow", "C.mass_flow", "B2.temperature", "CL.duty")}
    variables |= {"F.mass_flow": {"value": "18 t/h"}, "S.ratio_1": {"handle": True}, "HT.duty": {"handle": True}}
    variables |= {"E.ua": {}, "E.area": {}, "E.u": {}, "E.PROP_HX_31": {"value": 0}, "F.PROP_MS_5": {}}
    simulator = {
        "cost": {"HT.duty": 3, "CL.duty": 0.5},
        "targets": {"B2.temperature": {"value": "350 K", "held_by": "HT.duty"}},
    }
    case = case_for(sheet, variables, simulator, limits={"HT.duty": {"min": 0, "max": 700}})
    with open_connector(case) as connector:
        about = connector.description
        assert [check for check in check_contract(connector) if not check.ok] == []
        # DWSIM's own code for the second ratio would drop both of these.
        batch = connector.evaluate({"S.ratio_1": 0.1, "S.ratio_2": [0.6, 0.8], "E.area": 20, "E.ua": 4})
        assert "did not accept E.PROP_HX_31" in connector.evaluate({"E.PROP_HX_31": 0.5}).errors[0]
    values = batch.values
    assert about.free_handles == ["S.ratio_1", "S.ratio_2", "S.ratio_3"] and about.precision == 1e-3
    assert about.variables["F.pressure"].value == 20 and about.variables["F.PROP_MS_5"].unit == "kg/m3"
    assert values["B.mass_flow"] == pytest.approx([3, 4]) and values["C.mass_flow"] == pytest.approx([1.5, 0.5])
    assert values["E.u"] == pytest.approx(0.2)
    assert values["HT.duty"] == pytest.approx([3 * (H_350K - H_300K), 700], rel=1e-3)
    assert values["B2.temperature"][0] == pytest.approx(76.85, abs=1e-3) and values["B2.temperature"][1] < 70
    assert values["cost"] == pytest.approx(3 * values["HT.duty"] + 0.5 * values["CL.duty"])


def test_a_failed_recycle_does_not_spoil_later_points(tmp_path, monkeypatch):
    monkeypatch.setenv("DWSIM_DOUBLE_FAULTS", "poison@301,unconverged@302")
    sheet = write_flowsheet(
        tmp_path / "loop.dwxml",
        stream("F", 300, 2),
        unit("Mixer", "M", ["F", "R2"], ["A"]),
        unit("Heater", "HT", ["A"], ["B"], CalcMode="HeatAdded", DeltaQ=2 * (H_320K - H_300K)),
        splitter("S", "B", ["P", "R1"], [0.8, 0.2, 0]),
        unit("Recycle", "R", ["R1"], ["R2"]),
    )
    variables = {"F.temperature": {}, "P.temperature": {}, "S.ratio_1": {}}
    with open_connector(case_for(sheet, variables, maximize="P.temperature")) as connector:
        kelvin, product = np.array([301, 300, 302, 300, 300]), [0.8, 0.8, 0.5, 0.001, 0.7]
        batch = connector.evaluate({"F.temperature": kelvin - 273.15, "S.ratio_1": product})
    assert sorted(batch.errors) == [0, 2, 3]
    assert "R did not converge" in batch.errors[2] and "maximum number of iterations" in batch.errors[3]
    assert batch.values["P.temperature"][[1, 4]] == pytest.approx(46.85, abs=0.15)


def test_an_adjust_block_that_gives_up_fails_the_point_and_scripts_need_consent(tmp_path):
    sheet = write_flowsheet(
        tmp_path / "adjust.dwxml",
        stream("F", 300, 1),
        unit("Heater", "HT", ["F"], ["P"], CalcMode="HeatAdded", DeltaQ=10),
        adjust("ADJ", "HT", "P", 320, most=200),
        scripts="<ScriptItem><Title>on open</Title><ScriptText>pass</ScriptText></ScriptItem>",
    )
    case, ran = case_for(sheet, {"F.mass_flow": {}, "HT.duty": {}}, minimize="HT.duty"), "adjust.dwxml.script-ran"
    with pytest.raises(InputError, match=r"script 'on open'.*--allow-scripts"):
        open_connector(case)
    assert not (tmp_path / ran).exists()
    with open_connector(case, Execution(allow_scripts=True)) as connector:
        batch = connector.evaluate({"F.mass_flow": [5, 2]})
        sheet.write_text(sheet.read_text().replace("pass", "other"))
        with pytest.raises(InputError, match="changed during the run"):
            connector.evaluate({"F.mass_flow": 6})
    assert (tmp_path / ran).exists()
    assert "ADJ stopped at 309" in batch.errors[0]
    assert batch.values["HT.duty"][1] == pytest.approx(2 * (H_320K - H_300K), rel=1e-3)


@pytest.mark.parametrize(
    ("variable", "package", "message"),
    [
        ("E.PROP_HX_999", "Steam", "E has no property code 'PROP_HX_999'"),
        ("E.duty", "Unknown", "DWSIM cannot open it: Error loading Property Package"),
    ],
)
def test_what_only_dwsim_can_tell_is_refused_on_opening(tmp_path, variable, package, message):
    sheet = write_flowsheet(tmp_path / "one.dwxml", exchanger("E", ["A", "H"], ["A2", "H2"]), package=package)
    with pytest.raises(InputError, match=message):
        open_connector(case_for(sheet, {variable: {}}, maximize=variable))


def imported(cli, tmp_path, flowsheet, *flags):
    """The starter case for a flowsheet, and what `import` remarks."""
    copy = flowsheet if flowsheet.is_relative_to(tmp_path) else shutil.copy(flowsheet, tmp_path)
    case = tmp_path / f"{flowsheet.stem}{len(flags)}.toml"
    return case, " ".join(cli("import", copy, "--out", case, *flags, "--json").json["notes"])


def test_an_energy_recycle_carries_nothing_over_from_the_point_before(cli, tmp_path):
    case, notes = imported(cli, tmp_path, DATA / "energy-recycle.dwxml")
    with open_connector(load_case(case)) as connector:
        batch = connector.evaluate({"HOT.mass_flow": [4, 1, 2]})
    assert batch.values["HEAT.duty"] == pytest.approx(np.array([4, 1, 2]) * (H_400K - H_320K), rel=2e-3)
    assert "two solves or more: EREC" in notes


def test_spec_blocks_are_solved_until_they_stand_still_or_fail_the_point(tmp_path):
    sheet = write_flowsheet(
        tmp_path / "specs.dwxml",
        *(stream(tag, 300, 1) for tag in "ABC"),
        unit("Heater", "HT", ["C"], ["P"], CalcMode="HeatAdded", DeltaQ=10),
        # In this order a change of A takes two solves to reach C, and the first of them moves no result.
        spec("S2", ("B", "PROP_MS_2"), ("C", "PROP_MS_2"), 3),
        spec("S1", ("A", "PROP_MS_2"), ("B", "PROP_MS_2"), 2),
        # This one feeds back, with a gain of about 10 / (4.18 × C's flow).
        spec("S3", ("P", "PROP_MS_0"), ("HT", "PROP_HT_3"), -10, 3200),
    )
    case = case_for(
        sheet, {name: {} for name in ("A.mass_flow", "P.mass_flow", "P.temperature")}, maximize="P.mass_flow"
    )
    with open_connector(case) as connector:
        batch = connector.evaluate({"A.mass_flow": [1, 0.398, 2]})
    flows = np.array([6, 12])
    assert batch.values["P.mass_flow"][[0, 2]] == pytest.approx(flows)
    rises = 200 / (10 + flows * (H_320K - H_300K) / 20)
    assert batch.values["P.temperature"][[0, 2]] - 26.85 == pytest.approx(rises, rel=2e-3)
    assert list(batch.errors) == [1] and "still moved" in batch.errors[1]


def test_a_heater_that_cools_is_not_paid_for_it(cli, tmp_path):
    case, notes = imported(cli, tmp_path, DATA / "heater-that-cools.dwxml")
    assert cli("optimize", case, "--json").json["values"]["SPLIT.ratio_1"] == pytest.approx(0.553, abs=0.01)
    assert "negative: TRIM" in notes


def test_an_adjust_blocks_tolerance_is_in_display_units(tmp_path):
    heater = unit("Heater", "HT", ["F"], ["P"], CalcMode="HeatAdded", DeltaQ=10)
    block = adjust("ADJ", "HT", "P", 330, most=H_320K - H_300K, tolerance=2)
    sheet = write_flowsheet(tmp_path / "a.dwxml", stream("F", 300, 1), heater, block, units={"temperature": "F"})
    with open_connector(case_for(sheet, {"F.temperature": {}, "HT.duty": {}}, minimize="HT.duty")) as connector:
        # It stops 0.8 K and 1.5 K short, and 2 °F are 1.11 K.
        assert list(connector.evaluate({"F.temperature": np.array([309.2, 308.5]) - 273.15}).errors) == [1]


def as_designed(folder, area=25):
    """The flowsheet that DWSIM saved, as if its exchangers had fixed their outlets and its splitter a flow."""
    with zipfile.ZipFile(DATA / "two-branch-hen.dwxmz") as archive:
        text = archive.read(archive.namelist()[0]).decode("utf-8-sig")
    for pattern, new in (
        (">CalcBothTemp_UA</CalculationMode>", ">CalcTempHotOut</CalculationMode>"),
        (">CalcBothTemp_UA</CalculationMode>", ">CalcArea</CalculationMode>"),
        (">SplitRatios</OperationMode>", ">StreamMassFlowSpec</OperationMode>"),
        ("<StreamFlowSpec>0<", "<StreamFlowSpec>5.5<"),
        ("<SplitRatio>0.55<", "<SplitRatio>1<"),
        ("<Area>25<", f"<Area>{area}<"),
    ):
        assert pattern in text
        text = text.replace(pattern, new, 1)
    (folder / "designed.dwxml").write_text(text, encoding="utf-8")
    return folder / "designed.dwxml"


def test_a_flowsheet_drawn_for_design_runs_as_built_and_gives_what_dwsim_gave(cli, tmp_path):
    sheet = as_designed(tmp_path)
    saved = sheet.read_bytes()
    case, notes = imported(cli, tmp_path, sheet)
    assert "--as-built to run these by their saved U and area, or ratios: SPLIT, E1, E2" in notes
    with open_connector(load_case(case)) as connector:
        fixed = connector.evaluate({"FEED.mass_flow": 12, "E2.cold_out": 70}).values
    assert (fixed["E1.duty"][0], fixed["B_OUT.temperature"][0]) == pytest.approx((981.77, 70), rel=1e-3)

    inputs, stored = stored_points()
    names = {"S.A": "SPLIT.ratio_1", "feed.supply": "FEED.temperature", "feed.mass_flow": "FEED.mass_flow"}
    with open_connector(load_case(imported(cli, tmp_path, sheet, "--as-built")[0])) as connector:
        assert connector.description.variables["SPLIT.ratio_1"].value == pytest.approx(0.55)
        # A failed point must not bring the saved modes back.
        assert connector.evaluate({"SPLIT.ratio_1": 0}).errors
        values = connector.evaluate({names[name]: column for name, column in inputs.items()}).values
    for name in ("E1.duty", "E2.duty"):
        assert values[name] == pytest.approx(stored[name], rel=3e-3)
    assert sheet.read_bytes() == saved


def test_as_built_is_refused_where_the_saved_state_does_not_come_back(cli, tmp_path):
    case = imported(cli, tmp_path, as_designed(tmp_path, area=28), "--as-built")[0]
    with pytest.raises(InputError, match=r"as_built: .*E1 has a duty of 10\d\d.* kW, and was saved with 981\.7"):
        open_connector(load_case(case))
