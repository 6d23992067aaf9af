"""Files shaped like real exports, through the commands. They were made from an exchanger with a UA of 60 kW/K."""

from pathlib import Path

import numpy as np
import pytest

import hensoc
from hensoc.case.loading import load_case
from hensoc.monitoring.history import Tag, read_history
from hensoc.monitoring.reconciliation.reconcile import reconcile

EXPORTS = Path(__file__).parent / "exports"


@pytest.mark.parametrize(
    ("file", "case", "flags"),
    [
        *((name, "one", ()) for name in ("units-above.csv", "units-below.csv", "unit-column.csv", "unix-time.csv")),
        *((name, "one", ()) for name in ("capital-units.csv", "value-column.csv", "tag-over-time.csv")),
        ("zip-time.xlsx", "one", ()),
        ("quality-long.csv", "five", ()),
        ("quality-wide.csv", "five", ()),
        ("interval-sentinel.csv", "five", ("--interval", "1h")),
        ("volume-flow.csv", "one-density", ()),
        ("no-units.csv", "one-tph", ("--unit", "FI101=T/H", "--unit", "fi102=tph")),
    ],
)
def test_an_export_gives_the_true_ua(cli, file, case, flags):
    result = cli("reconcile", EXPORTS / f"{case}.toml", EXPORTS / file, *flags, "--json").json
    assert result["values"]["E1.ua"] == pytest.approx(60, rel=0.015)
    assert not [text for text in result["warnings"] if "unit" in text]


def test_flows_without_a_unit_draw_a_warning_until_the_case_states_it(cli, tmp_path):
    outcome = cli("reconcile", EXPORTS / "one-tph.toml", EXPORTS / "no-units.csv")
    top = " ".join(outcome.out.splitlines()[:6])
    assert "3.8 times" in top and 'unit = "t/h"' in top
    assert "FI101, FI102 in kg/s" in outcome.out + outcome.err
    case = tmp_path / "case.toml"
    case.write_text((EXPORTS / "one-tph.toml").read_text().replace('.mass_flow",', '.mass_flow", unit = "t/h",'))
    result = reconcile(load_case(case), EXPORTS / "no-units.csv")
    assert result.values["E1.ua"] == pytest.approx(60, rel=0.01) and not result.history.warnings


def test_a_history_may_come_in_several_files(cli, tmp_path):
    header, *rows = (EXPORTS / "capital-units.csv").read_text().splitlines()
    for name, part in ("a.csv", rows[:4]), ("b.csv", rows[3:]):
        (tmp_path / name).write_text("\n".join([header, *part]))
    for files in ([tmp_path / "b.csv", tmp_path / "a.csv"], [tmp_path / "*.csv"]):
        result = cli("reconcile", EXPORTS / "one.toml", *files, "--json").json
        assert (result["rows"], result["values"]["E1.ua"]) == (len(rows), pytest.approx(60, rel=0.01))


def test_values_stored_on_change_are_averaged_by_time(cli):
    result = cli("reconcile", EXPORTS / "five.toml", EXPORTS / "event-mean.csv", "--interval", "1h", "--json").json
    assert result["values"]["crude.mass_flow"] == pytest.approx((55 * 50 + 5 * 35) / 60, abs=0.1)


def test_dates_that_a_spreadsheet_swapped_are_put_back(cli):
    history = read_history(EXPORTS / "mixed-dates.xlsx", [Tag("TI101", "TI101", "°C")])
    assert np.array_equal(history.times, np.datetime64("2025-06-01") + np.arange(60))
    result = cli("reconcile", EXPORTS / "one.toml", EXPORTS / "mixed-dates.xlsx", "--json").json
    ua = result["fouling"]["E1"]["ua"]
    assert (np.diff(ua) < 0.5).all() and ua[0] > 57 and ua[-1] < 43
    assert "swapped" in result["warnings"][0]


def test_a_shutdown_is_named_and_is_no_fouling(cli):
    result = cli("reconcile", EXPORTS / "thermometers.toml", EXPORTS / "stopped.csv", "--json").json
    assert result["fouling"]["E1"]["ua"] == pytest.approx([60] * len(result["fouling"]["E1"]["at"]), rel=0.02)
    assert [entry["count"] for entry in result["left_out"] if "stopped" in entry["reason"]] == [25]


def test_a_heat_loss_is_named(cli):
    result = cli("reconcile", EXPORTS / "one.toml", EXPORTS / "imbalance.csv", "--json").json
    assert result["values"]["E1.ua"] == pytest.approx(59, abs=1) and "imbalance" in " ".join(result["warnings"])


def test_one_stamp_of_zero_loses_only_its_row():
    history = read_history(EXPORTS / "unix-time.csv", [Tag("TI101", "TI101", "°C")])
    assert (len(history), history.when(0)) == (23, "2025-03-17 00:00")


def test_a_row_of_errors_is_not_a_missing_stream(cli):
    assert "750 kW of heating" in cli("target", EXPORTS / "good.xlsx", "--dtmin", 10).out
    outcome = cli("target", EXPORTS / "ref-row.xlsx", "--dtmin", 10)
    assert outcome.status == 2 and "row 3" in outcome.err and "#REF!" in outcome.err


def test_the_command_line_takes_units_as_plants_write_them(cli):
    assert "750 kW of heating" in cli("target", EXPORTS / "good.xlsx", "--dtmin", "18 DEG_F").out
    assert "cannot be converted" in cli("target", EXPORTS / "good.xlsx", "--dtmin", "18 kW").err
    values = cli("simulate", "crude-train", "--set", "crude.volume_flow=86400 BPD", "--json").json["values"]
    assert values["crude.volume_flow"] == pytest.approx(3600 * 0.158987294928)


@pytest.mark.parametrize("file", ["or-in-units.csv", "flow-heat-capacity.csv"])
def test_stream_tables_from_templates(cli, file):
    # 12 kW/K over 150 K less 10 kW/K over 140 K, with no pinch
    assert "400 kW of heating" in cli("target", EXPORTS / file, "--dtmin", 10).out


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("two-branch") / "model.json"
    hensoc.design("two-branch").model.save(path)
    return path


@pytest.mark.parametrize("file", ["percent-cell.xlsx", "merged-unit.xlsx", "long-unit-column.csv"])
def test_workbooks_give_the_answer_of_the_plain_readings(cli, model, file):
    plain, other = (cli("evaluate", model, EXPORTS / name, "--json").json for name in ("plain-readings.xlsx", file))
    assert other["rows"][0]["status"] == plain["rows"][0]["status"] != "Bad"
    assert other["rows"][0]["setpoints"] == pytest.approx(plain["rows"][0]["setpoints"], abs=1e-3)
    assert not other["warnings"]
