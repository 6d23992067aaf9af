"""A unit from one file of its own must work in every analysis."""

import csv
import math

import pytest
from scipy.optimize import minimize_scalar

from hensoc.flowsheet.units.base import KINDS

CASE = """format = 1
maximize = "feed.outlet"
[streams]
feed = { kind = "cold", supply = 60, mcp = 20, path = ["S"] }
H1 = { kind = "hot", supply = 200, mcp = 15, path = ["E1"] }
H2 = { kind = "hot", supply = 200, mcp = 15, path = ["P", "E2"] }
[splits]
S = { branches = { A = ["E1"], B = ["E2"] } }
[exchangers]
E1 = { ua = 12 }
E2 = { ua = 12 }
[pipes]
P = { loss = 6 }
[dynamics]
cells = 2
scan = 10
[disturbances]
"H2.supply" = [180, 220]
"P.loss" = [4, 8]
[measurements]
"feed.supply" = { noise = 0.05 }
"feed.mcp" = { noise = 0.02 }
"H1.supply" = { noise = 0.05 }
"H2.supply" = { noise = 0.05 }
"P.outlet" = { noise = 0.05 }
"E1.hot_out" = { noise = 0.05 }
"E2.hot_out" = { noise = 0.05 }
"E1.cold_out" = { noise = 0.05 }
"E2.cold_out" = { noise = 0.05 }
"feed.outlet" = { noise = 0.05 }
"""


def by_hand(share, loss=6.0):
    """The feed's outlet."""
    heat = 0
    for rate, hot in ((20 * share, 200), (20 * (1 - share), 10 + 190 * math.exp(-loss / 15))):
        decay = math.exp(-12 * (1 / rate - 1 / 15))
        heat += (hot - 60) * rate * (1 - decay) / (1 - rate / 15 * decay)
    return 60 + heat / 20


@pytest.fixture
def case(tmp_path, monkeypatch):
    from tests.flowsheet.bare_pipe import BarePipe

    KINDS.pop("pipes", None)  # so that no other test meets it
    monkeypatch.setitem(KINDS, "pipes", BarePipe)
    (path := tmp_path / "case.toml").write_text(CASE)
    return path


def test_simulate_draws_and_solves_it(cli, case):
    assert cli("simulate", case, "--json").json["values"]["feed.outlet"] == pytest.approx(by_hand(0.5))
    assert "Pipes" in cli("simulate", case, "--out", case.parent).out


def test_a_law_designed_on_it_finds_the_optimum_in_the_loop(cli, case):
    design = cli("design", case, "--method", "gradient-linear", "--samples", 600, "--out", case.parent / "run")
    assert design.status == 0, design.err
    scenario = case.with_name("scenario.toml")
    scenario.write_text('format = 1\nduration = "1 h"\n[[events]]\nat = "1 min"\nset = { "P.loss" = 7.8 }\n')
    run = cli("loop", case, case.parent / "run" / "model.json", "--scenario", scenario, "--out", case.parent)
    assert run.status == 0, run.err
    with case.with_name("trend.csv").open(encoding="utf-8-sig") as file:
        *_, last = csv.DictReader(file)
    best = minimize_scalar(lambda share: -by_hand(share, 7.8), bounds=(0.3, 0.74))
    assert -best.fun - by_hand(0.5, 7.8) > 0.9
    assert float(next(x for key, x in last.items() if key.startswith("feed.outlet"))) == pytest.approx(
        -best.fun, abs=0.05
    )


def test_reconcile_looks_through_it(cli, case):
    values = cli("simulate", case, "--set", "E2.ua=9", "--json").json["values"]
    names = [line.split('"')[1] for line in CASE.splitlines() if "noise" in line and "P." not in line]
    case.with_name("readings.csv").write_text(",".join(names) + "\n" + ",".join(str(values[x]) for x in names))
    found = cli("reconcile", case, case.with_name("readings.csv"), "--json").json["values"]
    assert (found["P.outlet"], found["E2.ua"]) == pytest.approx((10 + 190 * math.exp(-6 / 15), 9), rel=1e-3)
