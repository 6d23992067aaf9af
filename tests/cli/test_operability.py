import csv
import re
from pathlib import Path

import pytest

from hensoc.case.loading import write_case
from tests.operability.networks import edited, heat_loop, network, one_exchanger

RANGE = {"H.supply": [185, 215]}


@pytest.fixture
def saved(tmp_path):
    def save(case, name="case"):
        write_case(case, tmp_path / f"{name}.toml")
        return tmp_path / f"{name}.toml"

    return save


def test_three_stream_as_json_with_its_files(cli, tmp_path):
    result = cli("operability", "three-stream", "--samples", 64, "--out", tmp_path, "--json").json
    assert (result["degrees_of_freedom"], result["regions_exact"], result["warnings"]) == (1, False, [])
    assert sorted(region["active"] for region in result["regions"]) == [["E1.bypass"], ["E2.bypass"]]
    assert result["nominal"]["values"]["cost"] == pytest.approx(145.006, abs=1e-3)
    assert result["split_range"]["integer_programme"]["links"] == [
        {"primary": "E2.bypass", "when": "min", "secondary": "E1.bypass", "rest": "min"}
    ]
    rows = csv.DictReader((tmp_path / "loops.csv").read_text(encoding="utf-8-sig").splitlines())
    columns = ("handle", "action", "output_from", "output_to", "handle_from", "handle_to")
    assert [[row[name] for name in columns] for row in rows if row["variable"] == "C2.outlet"] == [
        ["E2.bypass", "direct", "50.0", "100.0", "0.0", "1.0"],
        ["E1.bypass", "direct", "0.0", "50.0", "1.0", "0.0"],
    ]
    report = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert report.count("<svg") == 2
    assert "E1.bypass → C2.outlet: TC3, secondary" in report
    assert "The regions are sampled" in report


def test_the_terminal_says_exact_and_what_limits_the_range(cli, saved):
    out = cli(
        "operability", saved(one_exchanger(disturbances=RANGE, heaters={"HU": {"price": 1, "max_duty": 250}}))
    ).out
    assert "The regions are exact" in out
    # The heater takes 2000 − 20 (T − 100), which is 250 kW at 187.5 °C: half way down the range.
    assert "The flexibility index is 0.5:" in out
    assert "HU.duty at max" in out
    assert "No feasible operation exists on 8.3 % of the range" in out


def test_several_cases_are_ranked(cli, saved, tmp_path):
    cases = ["preheat-retrofit", "three-stream", saved(one_exchanger())]
    ranking = cli("operability", *cases, "--samples", 16, "--out", tmp_path / "run", "--json").json["ranking"]
    assert [(entry["rank"], entry["source"]) for entry in ranking] == [(1, str(cases[2])), (2, cases[1]), (3, cases[0])]
    assert "preheat-retrofit" in (tmp_path / "run" / "case-1" / "report.html").read_text(encoding="utf-8")


def test_the_order_of_preference_decides_a_ranking(cli, saved):
    """Two coolers are decoupled. A bypass alone on a heat loop is too, but has opposing effects."""
    loop = network({"H": (200, 110, 20, ["E1", "E2"]), "C": (30, None, 50, ["E2", "E1"])}, {"E1": 10, "E2": 12})
    cases = "three-stream", saved(loop)
    for prefer, first in (("opposing-effects", "three-stream"), ("decoupling,relative-order", "case.toml")):
        assert re.search(rf"\n +1 +\S*{first}", cli("operability", *cases, "--samples", 16, "--prefer", prefer).out)


def test_a_singular_network_is_analysed_and_cured_by_bypasses(cli):
    result = cli("operability", "preheat-retrofit", "--json").json
    assert (result["singular"], result["unheld"]) == (True, ["H5"])
    assert "Add a bypass on E7" in result["warnings"][0]
    assert not cli("operability", "preheat-retrofit", "--all-bypasses", "--json").json["singular"]


def test_without_sizes_only_the_layout_is_analysed(cli, saved, tmp_path):
    (tmp_path / "loops.csv").write_text("stale")
    case = edited(heat_loop(), lambda data: data["exchangers"]["E1"].pop("ua"))
    result = cli("operability", saved(case), "--out", tmp_path, "--json").json
    assert (result["heat_loops"], result["regions"]) == ([["E1", "E2"]], [])
    assert "give E1 a ua" in result["warnings"][0]
    assert not (tmp_path / "loops.csv").exists()


def test_held_splits_make_the_regions_exact_and_the_range_narrower(cli, saved):
    def edit(data):
        data["streams"]["H1"]["target"] = 85
        data["exchangers"]["E1"]["bypass"] = "hot"
        data["disturbances"] = {"H1.supply": [118, 122], "H2.supply": [135, 145]}
        data["limits"] = {"E2.hot_out": {"max": 90.5}}

    path = saved(edited("two-branch", edit))
    free, held = (cli("operability", path, "--samples", 16, "--splits", how, "--json").json for how in ("auto", "held"))
    assert (free["regions_exact"], free["held_splits"], held["regions_exact"]) == (False, {}, True)
    assert held["held_splits"]["S.A"] == pytest.approx(free["nominal"]["values"]["S.A"])
    assert held["flexibility"]["index"] < free["flexibility"]["index"]


def test_a_network_sized_without_margin_for_its_periods_gets_a_structure(cli, saved, tmp_path):
    """In the period 'low' the exchanger is wide open just as the cooler is off."""
    streams = {"H": (190, 100, 20, ["E", "CU"]), "C": (40, 90, 50, ["E", "HU"])}
    periods = {"low": {"set": {"E.bypass": 0}}, "high": {"set": {"H.mcp": 22}}, "hot": {"set": {"H.supply": 200}}}
    case = network(streams, {"E": {"duty": 1800, "bypass": "hot"}}, periods=periods)
    result = cli("operability", saved(case), "--samples", 64, "--out", tmp_path, "--json").json
    assert [(region["active"], region["served"]) for region in result["regions"]] == [(["E.bypass"], True)]
    assert result["periods"]["low"]["values"]["HU.duty"] == pytest.approx(700)
    assert "weight of hot" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_names_stay_text_in_the_report_and_the_loop_list(cli, saved, tmp_path):
    hot = "H<script>$x$"
    streams = {hot: (190, 100, 20, ["=E", "CU"]), "C": (40, 80, 50, ["=E", "HU"])}
    case = network(streams, {"=E": 22}, disturbances={f"{hot}.supply": [185, 215]})
    assert cli("operability", saved(case), "--out", tmp_path).status == 0
    assert "<script" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ",'=E.bypass," in (tmp_path / "loops.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["four-stream"], "hensoc synthesize"),
        (["tespy-branches"], "external simulator"),
        (["three-stream", "--map", "H1.suply"], "Did you mean 'H1.supply'"),
        (["three-stream", "--prefer", "speed"], "relative-order"),
        (["power-plant", "--map", "a", "--map", "b", "--map", "c"], "at most two"),
    ],
)
def test_bad_input_gets_one_message(cli, arguments, cause):
    outcome = cli("operability", *arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_a_split_that_alone_holds_a_target_is_moved_in_every_period(cli, saved):
    def edit(data):
        del data["disturbances"]
        data["streams"]["H1"]["target"] = 85
        data["periods"] = {
            "cool": {"set": {"H1.supply": 112, "S.A": 0.2, "S.B": 0.8}},
            "warm": {"set": {"H1.supply": 128}},
        }

    result = cli("operability", saved(edited("two-branch", edit)), "--samples", 16, "--json").json
    assert [period["values"]["H1.outlet"] for period in result["periods"].values()] == pytest.approx([85, 85], abs=0.01)
    assert (result["singular"], result["infeasible_share"], result["loops"]) == (False, 0, [])
    assert "Only moving a split can hold it" in result["warnings"][0]


def test_the_terminal_has_titled_tables_and_ends_with_the_files(cli, saved, tmp_path):
    out = cli("operability", saved(one_exchanger(disturbances=RANGE)), "--out", tmp_path).out
    assert "\n\nOptimal operation\nvariable" in out
    assert "\n\n\n" not in out
    assert out.endswith(f"\n\nWrote {tmp_path / 'report.html'}, {tmp_path / 'loops.csv'}.\n")


def test_a_range_that_only_moving_splits_cover_is_flagged_for_the_loop_list(cli, saved):
    """The optimum gives E3 just enough flow with its bypass shut. So with the split parked, any warmer H3 is missed."""
    streams = {
        "H2": (230, None, 7, ["E2"]),
        "H3": (260, 150, 9, ["E3"]),
        "C": (58, 190, 20, ["S", "HU"]),
    }
    splits = {"S": {"branches": {"A": ["E2"], "B": ["E3"]}}}
    case = network(streams, {"E2": {"ua": 9}, "E3": 14}, splits=splits, disturbances={"H3.supply": [254, 262]})
    result = cli("operability", saved(case), "--samples", 16, "--json").json
    assert (result["infeasible_share"], result["infeasible_share_if_parked"]) == (0, 0.25)
    assert "must miss a target or limit on 25 % of the range" in result["warnings"][0]


def test_a_balanced_subnetwork_is_not_blamed_for_the_flexibility_of_another(cli, saved):
    streams = {
        "H1": (200, 150, 10, ["E1"]),
        "C1": (50, 100, 10, ["E1"]),
        "H2": (190, 100, 20, ["E2", "CU"]),
        "C2": (40, 60, 50, ["E2"]),
    }
    case = network(streams, {"E1": 6, "E2": 22}, disturbances={"H2.supply": [180, 200]})
    flexibility = cli("operability", saved(case), "--json").json["flexibility"]
    # C2 takes 1,000 kW, which is all that H2 has at 150 °C.
    assert (flexibility["index"], flexibility["limit"]["targets"]) == (pytest.approx(4, abs=1e-3), ["H2", "C2"])


def test_splits_are_held_if_no_loop_list_fits_them_moving(cli):
    """A synthesized network has no margin. Moving splits keep C2's bypasses shut; parked ones need E4's to open."""
    path = Path(__file__).parents[1] / "operability" / "nine-stream.toml"
    result = cli("operability", path, "--samples", 16, "--json").json
    primaries = {loop["variable"]: loop["handle"] for loop in result["loops"] if loop["role"] == "primary"}
    assert (primaries["C2.outlet"], bool(result["held_splits"])) == ("E4.bypass", True)
    assert all(region["served"] for region in result["regions"])
