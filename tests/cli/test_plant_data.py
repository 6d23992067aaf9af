import pytest

from hensoc.case.loading import case_data, case_from_data, load_case, write_case
from tests.monitoring.histories import saved, simulated_history

HOSTILE = "=<b>$x$"


def test_the_bundled_readings_reconcile(cli, tmp_path):
    found = cli("reconcile", "metered-train", "metered-train.csv", "--json", "--out", tmp_path).json
    assert (found["outliers"], found["suspects"]) == (["E5_THI"], [])
    simulated = cli("simulate", tmp_path / "calibrated.toml", "--json").json["values"]
    assert simulated["feed.outlet"] == pytest.approx(found["values"]["feed.outlet"], abs=0.01)
    assert "No sensor is suspect" in cli("reconcile", "metered-train", "metered-train.csv").out


def test_a_simulated_export_goes_through_reconcile_and_design_unedited(cli, tmp_path):
    case = load_case("two-branch")
    columns, _ = simulated_history(case, 0, 1000, days=2, extra=[("feed.mcp", 1), ("feed.outlet", 0.2)])
    columns[HOSTILE] = columns.pop("E1.hot_in")
    data = case_data(case) | {"exchangers": {"E1": {}, "E2": {}}, "disturbances": {}}
    data["measurements"][HOSTILE] = data["measurements"].pop("E1.hot_in") | {"of": "E1.hot_in"}
    write_case(case_from_data(data), tmp_path / "plant.toml")
    assert cli("reconcile", tmp_path / "plant.toml", saved(tmp_path, columns), "--out", tmp_path).status == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "Fouling" in page and "left on the table" in page and "=&lt;b&gt;$x$" in page and HOSTILE not in page
    design = cli("design", tmp_path / "calibrated.toml", "--samples", 1000, "--json").json
    assert design["methods"][design["chosen"]]["mean_loss"] < 0.01


def test_evaluate_takes_a_fitted_model(cli, tmp_path):
    columns, _ = simulated_history(
        load_case("two-branch"), 0, 4000, hold=12, move=0.15, extra=[("feed.outlet", 0.2), ("S.A", 0)], faults=False
    )
    assert cli("fit", "two-branch", saved(tmp_path, columns), "--out", tmp_path, "--json").json["validation"][
        "confirmed"
    ]
    assert "later moves confirm" in (tmp_path / "report.html").read_text(encoding="utf-8")
    instant = {name: values[2000:2001] for name, values in columns.items()}
    (row,) = cli("evaluate", tmp_path / "model.json", saved(tmp_path, instant, "now.csv"), "--json").json["rows"]
    assert row["status"].lower() == "good" and sum(row["setpoints"].values()) == pytest.approx(1)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--loops", "merge"), "--method alternating"),
        (("--exclude", "E1_THX"), "Did you mean"),
        (("--settling", "soon"), "--settling"),
    ],
)
def test_bad_flags_are_named(cli, flags, message):
    outcome = cli("reconcile", "metered-train", "metered-train.csv", *flags)
    assert outcome.status == 2 and message in outcome.err
