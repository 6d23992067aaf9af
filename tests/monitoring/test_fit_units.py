"""A history in the plant's own units and in two files gives a model in hensoc's units, which reads such exports."""

import pytest

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.monitoring.fitting.fit import fit
from tests.monitoring.histories import saved, simulated_history

CASE = load_case("two-branch")


def test_fit_and_evaluate_use_the_sensors_units(cli, tmp_path):
    plain, _ = simulated_history(CASE, 0, hold=24, move=0.15, extra=[("feed.outlet", 0.2), ("S.A", 0.0)])
    temperatures, data = [*CASE.measurements, "feed.outlet"], case_data(CASE)
    data["measurements"] = {name: {"noise": 0.2, "unit": "DEG_F"} for name in temperatures} | {"S.A": {"unit": "PCT"}}
    exported = plain | {name: 1.8 * plain[name] + 32 for name in temperatures} | {"S.A": 100 * plain["S.A"]}
    parts = {"late.csv": slice(4000, None), "early.csv": slice(4100)}
    files = [saved(tmp_path, {x: column[rows] for x, column in exported.items()}, name) for name, rows in parts.items()]
    model = fit(case_from_data(data), files).model
    (tmp_path / "model.json").write_text(model.to_json(), encoding="utf-8")
    assert all(40 < x.low < x.high < 170 for x in model.sensors if x.name in temperatures)

    def setpoints(columns, *flags):
        latest = saved(tmp_path, {name: column[-3:] for name, column in columns.items()})
        rows = cli("evaluate", tmp_path, latest, "--json", *flags).json["rows"]
        return [row["setpoints"]["S.A"] for row in rows]

    stated = {f"{name} [degC]": plain[name] for name in temperatures} | {"S.A [fraction]": plain["S.A"]}
    found = setpoints(exported, "--unit", "S.A=PCT")  # a fitted model keeps no unit for a handle
    assert found == pytest.approx(setpoints(stated), abs=1e-6) and all(0.1 < x < 0.7 for x in found)
