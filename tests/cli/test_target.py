import csv

import pytest
from pytest import approx


def test_json_of_a_case(cli):
    result = cli("target", "three-stream", "--json").json
    assert (result["hot_utility"], result["cold_utility"]) == approx((45, 30))
    assert result["pinches"] == [{"shifted": 85, "hot": 90, "cold": 80, "period": "nominal"}]
    assert cli("target", "three-stream", "--dtmin", 20, "--json").json["hot_utility"] == approx(55)


def test_a_table_gives_text_a_report_and_the_problem_table(cli, tmp_path):
    table = tmp_path / "<i>plant.csv"
    table.write_text("name,kind,supply,target,mcp,price\nH,,190,30,1,\nC,,80,160,1.5,\n<b>$x$,flue gas,1500,200,,9\n")
    outcome = cli("target", table, "--out", tmp_path / "out")
    assert "20 kW of heating and 60 kW of cooling" in outcome.out and "furnace efficiency 87.8 %" in outcome.out
    assert outcome.out.endswith(f"Wrote {tmp_path / 'out/report.html'}, {tmp_path / 'out/problem-table.csv'}.\n")
    assert "heating, kW" in outcome.out
    assert "Assumed a least approach of 10 K" in outcome.err
    page = (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert page.count("<svg") == 5 and "<b>$x$" not in page and "<i>plant" not in page
    with (tmp_path / "out" / "problem-table.csv").open(encoding="utf-8-sig") as file:
        assert [float(row["heat out (kW)"]) for row in csv.DictReader(file)] == approx([40, 0, 60])


def test_each_period_is_reported(cli, tmp_path):
    result = cli("target", "hydrotreater", "--json", "--out", tmp_path).json
    assert [pinch["period"] for pinch in result["pinches"]] == list(result["periods"]) == ["start", "middle", "end"]
    assert (tmp_path / "report.html").read_text(encoding="utf-8").count("<svg") == 3 * 4 + 1


def test_a_report_with_only_hot_streams(cli, tmp_path):
    (tmp_path / "hot.csv").write_text("supply,target,mcp\n100,50,2\n")
    assert cli("target", tmp_path / "hot.csv", "--json", "--out", tmp_path).json["cold_utility"] == 100


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["three-stream", "--dtmin", "-1"], "--dtmin must be between"),
        (["three-stream", "--dtmin", "nan"], "--dtmin must be between"),
        (["absent.csv"], "absent.csv: cannot be read"),
        (["three-streams"], "Did you mean 'three-stream'"),
    ],
)
def test_bad_input(cli, arguments, message):
    outcome = cli("target", *arguments)
    assert outcome.status == 2 and message in outcome.err
