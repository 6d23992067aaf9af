"""The figures of Yong (2018, chapter 3)."""

import csv
from pathlib import Path

import numpy as np
import pytest

from hensoc.case.loading import EXAMPLES, case_from_data, load_case
from hensoc.errors import InputError
from hensoc.monitoring.reconciliation.alternating import Alternating
from hensoc.monitoring.reconciliation.reconcile import reconcile
from tests.monitoring.histories import saved

PORTS = ("hot_in", "hot_out", "hot_mcp", "hot_mcp", "cold_in", "cold_out", "cold_mcp", "cold_mcp")


@pytest.fixture
def ten_rows(tmp_path):
    lines = (EXAMPLES / "metered-train.csv").read_text().splitlines()
    (tmp_path / "ten.csv").write_text("\n".join(line for row, line in enumerate(lines) if row not in (6, 11)) + "\n")
    return tmp_path / "ten.csv"


def test_the_default_reaches_the_true_optimum(ten_rows):
    result = reconcile("metered-train", ten_rows)
    assert result.sum_of_squares == pytest.approx(39.89, abs=0.005)
    assert result.values["feed.mcp"] == pytest.approx(500.04, abs=0.005)
    assert result.values["feed.supply"] == pytest.approx(29.57, abs=0.005)
    assert result.values["E1.duty"] == pytest.approx(49_970, abs=1)
    assert (result.redundancy, result.outliers, result.suspects, result.undetermined) == (43, [], [], [])


def test_the_outlier_in_row_six_is_found():
    result = reconcile("metered-train", EXAMPLES / "metered-train.csv")
    assert [(x.sensor, x.count, x.first) for x in result.history.left_out] == [("E5_THI", 1, "row 6")]
    assert (result.outliers, result.suspects) == (["E5_THI"], [])


def test_alternating_from_the_flows_sticks_where_table_3_2_does(ten_rows):
    result = reconcile("metered-train", ten_rows, alternating=Alternating("flows"))
    table = {"feed": 490.0, "H1": 402.6, "H2": 501.1, "H3": 294.7, "H4": 189.8, "H5": 291.9, "H6": 955.1}
    table |= {"hot_oil": 290.7, "water_1": 3137.6, "water_2": 3090.9}
    assert {name: result.values[f"{name}.mcp"] for name in table} == pytest.approx(table, abs=0.3)


def test_alternating_from_the_temperatures_ends_between_the_optimum_and_table_3_11(ten_rows):
    assert 39.89 < reconcile("metered-train", ten_rows, alternating=Alternating()).sum_of_squares < 291


LOOP_MEANS = {  # table 3.15
    "A1": (70.05, 60.06, 40.07, 39.87, 14.92, 19.87, 79.93, 79.94),
    "A22": (150.21, 110.02, 39.89, 40.77, 72.87, 95.60, 70.05, 70.07),
    "A21": (110.16, 70.03, 40.01, 39.91, 50.10, 72.90, 70.01, 69.95),
    "A3": (199.79, 99.99, 19.98, 19.42, 49.96, 183.60, 14.85, 14.96),
    "A4": (133.60, 132.60, 1702.30, 1699.50, 95.76, 120.19, 70.03, 70.01),
    "A5": (270.00, 269.00, 549.80, 550.60, 183.30, 219.96, 15.24, 14.96),
}
LOOP_PATHS = {"H1": ["A22", "A21", "A1"], "H2": ["A3"], "H3": ["A4"], "H4": ["A5"]}
LOOP_PATHS |= {"C1": ["A21", "A22", "A4"], "C2": ["A3", "A5"], "C3": ["A1"]}


def loop_problem(folder, paths=LOOP_PATHS):
    kinds = {"H": "hot", "C": "cold"}
    streams = {name: {"kind": kinds[name[0]], "supply": 100, "mcp": 50, "path": path} for name, path in paths.items()}
    sensors = {
        f"{unit}_{i}": {"of": f"{unit}.{port}", "noise": 0.3} for unit in LOOP_MEANS for i, port in enumerate(PORTS)
    }
    case = case_from_data(
        {"format": 1, "streams": streams, "exchangers": {unit: {} for unit in LOOP_MEANS}, "measurements": sensors}
    )
    return case, saved(folder, {f"{unit}_{i}": [x] for unit, row in LOOP_MEANS.items() for i, x in enumerate(row)})


@pytest.mark.parametrize("start", ["temperatures", "flows"])
@pytest.mark.parametrize(
    ("loops", "published"),  # tables 3.16, 3.18 and 3.20
    [("merge", (39.90, 70.03, 95.71)), ("separate-flows", (39.82, 69.92, 95.72)), ("imbalance", (39.96, 69.92, 95.75))],
)
def test_each_treatment_of_a_heat_loop(tmp_path, start, loops, published):
    case, data = loop_problem(tmp_path)
    # H3 cools by one kelvin, so with equal weights its two meters would pull the flows by 1.5 %.
    best, result = (
        reconcile(case, data, exclude=["A4_2", "A4_3"], alternating=how) for how in (None, Alternating(start, loops))
    )
    values = result.values
    assert (values["H1.mcp"], values["A4.cold_mcp"], values["A22.cold_out"]) == pytest.approx(published, rel=0.01)
    assert any("Heat loops" in note for note in result.notes)
    for unit in LOOP_MEANS:
        hot = values[f"{unit}.hot_mcp"] * (values[f"{unit}.hot_in"] - values[f"{unit}.hot_out"])
        cold = values[f"{unit}.cold_mcp"] * (values[f"{unit}.cold_out"] - values[f"{unit}.cold_in"])
        assert hot == pytest.approx(cold, rel=1e-9)
    if loops != "separate-flows":
        assert values["A21.cold_mcp"] == pytest.approx(values["A22.cold_mcp"], rel=1e-12)
        assert best.sum_of_squares < result.sum_of_squares
    elif start == "flows":
        assert abs(values["A21.cold_mcp"] / values["A22.cold_mcp"] - 1) == pytest.approx(0.0036, abs=0.003)


def test_a_loop_with_a_unit_in_between_cannot_be_merged(tmp_path):
    streams = {
        "H": {"kind": "hot", "supply": 200, "mcp": 10, "path": ["E1", "E2"]},
        "C": {"kind": "cold", "supply": 20, "mcp": 10, "path": ["E2", "Q", "E1"]},
    }
    case = case_from_data(
        {"format": 1, "streams": streams, "exchangers": {"E1": {}, "E2": {}}, "heaters": {"Q": {"price": 1}}}
    )
    readings = {
        "H.supply": 200,
        "E1.hot_out": 170.1,
        "H.outlet": 130,
        "C.supply": 20,
        "Q.inlet": 60,
        "Q.outlet": 80,
        "C.outlet": 110,
        "H.mcp": 10,
    }
    with pytest.raises(InputError, match="cannot be merged"):
        reconcile(case, saved(tmp_path, {k: [v] for k, v in readings.items()}), alternating=Alternating(loops="merge"))


def reconciled_site(folder, headers, units, meters):
    """`meters` are (variable, mean in kg/h or kJ/h), and weigh the same as numbers, as they do in the source."""
    sensors = {f"M{i}": {"of": variable, "noise": 20 / 3600} for i, (variable, _) in enumerate(meters)}
    case = case_from_data(
        {"format": 1, "site": {"headers": headers, "units": units}, "measurements": sensors}, allow_site=True
    )
    columns = {
        f"M{i} [{'kJ/h' if 'power' in variable else 'kg/h'}]": [mean] for i, (variable, mean) in enumerate(meters)
    }
    return {name: 3600 * value for name, value in reconcile(case, saved(folder, columns)).values.items()}


def test_steam_and_cooling_water_of_tables_3_24_and_3_25(tmp_path):
    table = {
        "A5": ("heater", "HP", [1233.5], 1233.9),
        "B13": ("heater", "HP", [89.7], 90.0),
        "B14": ("heater", "HP", [134.4], 134.8),
        "F1": ("furnace", "HP", [1459.0], 1458.7),
        "B5": ("cooler", "MP", [17.8], 18.1),
        "B8": ("cooler", "MP", [26.7], 27.0),
        "B11": ("cooler", "MP", [338.8], 339.1),
        "T1": ("turbine", "MP", [385.2, 384.3], 384.2),
        "B4": ("cooler", "LP", [77.3], 78.1),
        "B7": ("cooler", "LP", [116.1], 117.0),
        "B10": ("cooler", "LP", [1467.3], 1468.2),
        "F2": ("furnace", "LP", [783.4], 784.2),
        "A4": ("heater", "LP", [2832.6], 2831.8),
        "CT": ("tower", "CW", [31284.3, 31349.6], 31309.4),
        "A1": ("cooler", "CW", [17127.9, 17130.0], 17136.5),
        "B1": ("cooler", "CW", [4860.0, 4870.7], 4872.9),
        "B2": ("cooler", "CW", [2798.6, 2794.3], 2804.0),
        "B3": ("cooler", "CW", [6501.4, 6475.7], 6496.1),
    }
    units = {name: {"kind": kind, "header": header} for name, (kind, header, _, _) in table.items()}
    units["T1"] |= {"to": "LP", "specific_work": 163.5, "efficiency": 0.75}
    meters = [(f"{name}.mass_flow", mean) for name, row in table.items() for mean in row[2]] + [("T1.power", 47127.3)]
    values = reconciled_site(tmp_path, {"HP": {}, "MP": {}, "LP": {}, "CW": {"kind": "cooling"}}, units, meters)
    assert [values[f"{name}.mass_flow"] for name in table] == pytest.approx(
        [row[3] for row in table.values()], abs=0.15
    )
    assert values["T1.power"] == pytest.approx(47127.3, abs=0.1)


def test_the_refinery_of_table_3_27(tmp_path):
    rows = list(csv.DictReader((Path(__file__).parent / "data" / "yong-2018-table-3.27.csv").read_text().splitlines()))
    units = {}
    for row in rows:
        if row["name"] in units:
            units[row["name"]]["to"] = row["header"]
        else:
            units[row["name"]] = {"kind": row["kind"], "header": row["header"]}
    meters = [(f"{row['name']}.mass_flow", float(row["mean"])) for row in rows]
    values = reconciled_site(tmp_path, {"P1": {}, "P2": {}, "P3": {}}, units, meters)
    assert [values[name] for name, _ in meters] == pytest.approx([float(row["reconciled"]) for row in rows], abs=0.015)


SITE = """
format = 1
[site.headers]
HP = {}
LP = {}
oil = { kind = "heating", specific_duty = 200 }
[site.units]
boiler = { kind = "furnace", header = "HP" }
letdown = { kind = "valve", header = "HP", to = "LP" }
K1 = { kind = "compressor", header = "LP", to = "HP", specific_work = 300, efficiency = 0.75 }
reboiler = { kind = "heater", header = "HP" }
tracing = { kind = "heater", header = "LP" }
F2 = { kind = "furnace", header = "oil" }
O1 = { kind = "heater", header = "oil" }
O2 = { kind = "heater", header = "oil" }
"""


def test_compressors_hot_oil_and_flows_without_a_meter(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    readings = {"boiler.mass_flow": 10, "K1.power": 800, "tracing.mass_flow": 3, "F2.duty": 4000}
    result = reconcile(tmp_path / "site.toml", saved(tmp_path, {name: [value] for name, value in readings.items()}))
    flows = [result.values[f"{name}.mass_flow"] for name in ("K1", "letdown", "reboiler", "oil")]
    assert flows == pytest.approx([2, 5, 7, 20])
    # Each meter has a noise of 1 % and a constant error of 3 %.
    assert result.uncertainty["reboiler.mass_flow"] == pytest.approx(np.hypot(0.1, 0.03) * np.hypot(1, 3))
    assert set(result.undetermined) == {"O1.mass_flow", "O2.mass_flow", "O1.duty", "O2.duty"}
    assert "No reading is checked" in result.warnings[0]


def test_a_site_is_only_for_reconcile(tmp_path):
    (tmp_path / "site.toml").write_text(SITE)
    with pytest.raises(InputError, match="only for `hensoc reconcile`"):
        load_case(tmp_path / "site.toml")
