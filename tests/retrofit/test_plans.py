import math

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

from hensoc.case.loading import case_from_data, case_text, load_case, parse_case
from hensoc.flowsheet.periods import simulated_periods
from hensoc.flowsheet.topology import build_topology
from hensoc.retrofit.model import present_model
from hensoc.retrofit.plans import best_plans
from hensoc.retrofit.plant import existing_plant
from hensoc.retrofit.retrofit_study import retrofit
from hensoc.retrofit.sizing import design_at
from tests.retrofit.existing_networks import refinery_network, tangled_network, with_changes


def ends(case, name, values):
    hot_in, hot_out, *cold = (values[f"{name}.{port}"] for port in ("hot_in", "hot_out", "cold_in", "cold_out"))
    return np.array([hot_in, hot_out]) - (cold if case.exchangers[name].flow == "parallel" else cold[::-1])


def check_plans(study):
    """Read each plan back from its text, simulate it, and hold it to what it claims."""
    old = study.plant.case
    before, total = simulated_periods(old), sum(period.duration for period in old.all_periods.values())
    assert study.plans and not any("Left out" in note for note in study.notes)
    for plan in study.plans:
        case = parse_case(case_text(plan.case))
        saving = heat = 0.0
        for period, after in simulated_periods(case).items():
            now, weight = before[period], old.all_periods[period].duration / total
            saving += weight * (now["cost"] - after["cost"])
            heat += weight * sum(now[f"{name}.duty"] - after[f"{name}.duty"] for name in old.heaters)
            for name, stream in case.streams.items():
                assert after[f"{name}.outlet"] == approx(now[f"{name}.target"], abs=0.01)
                assert not stream.isothermal or after[f"{name}.remaining"] == approx(0, abs=0.01)
            for name in case.exchangers:
                kept = name in old.exchangers and name not in {change.unit for change in plan.changes}
                least = np.minimum(ends(old, name, now), old.dtmin) if kept else old.dtmin
                assert (ends(case, name, after) >= least - 0.02).all()
                if kept and name not in plan.added_area:
                    assert after[f"{name}.ua"] == approx(now[f"{name}.ua"])
        assert (plan.saving, plan.heat) == approx((saving, heat)) and saving > 0
        for name, added in plan.added_area.items():
            assert case.exchangers[name].area == approx(study.plant.areas.get(name, 0) + added)
        if costs := old.costs:
            piping = costs.fixed * sum(change.kind != "new match" for change in plan.changes)
            shells = sum(costs.fixed + costs.area * area**costs.exponent for area in plan.added_area.values())
            assert plan.capital == approx(shells + piping)


def case_of(streams, exchangers=(), **tables):
    """Streams as (supply, target, mcp, path); a unit that is no exchanger is a heater or a cooler."""
    data = {"format": 1, "dtmin": 10, "streams": {}, "heaters": {}, "coolers": {}}
    data["exchangers"] = {name: {"duty": duty} for name, duty in dict(exchangers).items()}
    for name, (supply, target, size, path) in streams.items():
        hot, size = name[0] == "H", size if isinstance(size, dict) else {"mcp": size}
        table = {"kind": "hot" if hot else "cold", "supply": supply, "target": target, "h": 1, "path": path.split()}
        data["streams"][name] = table | size
        for unit in sorted({*path.split()} - {*data["exchangers"], *tables.get("splits", ())}):
            data["coolers" if hot else "heaters"][unit] = {"price": 10 if hot else 100}
    return case_from_data(data | tables)


def test_preheat_train_beats_the_published_path():
    study = retrofit(load_case("preheat-retrofit"))
    check_plans(study)
    best, richest = study.plans[0], study.plans[study.most_profitable]
    assert best.heat > 657 and best.payback <= min(path.payback for path in study.paths)
    assert richest.heat > 2007.5 and richest.payback <= min(p.payback for p in study.paths if p.cooler == "CU61")
    assert {len(plan.changes) for plan in study.plans} == {0, 1, 2, 3}
    assert [plan.payback for plan in study.plans] == sorted(plan.payback for plan in study.plans)


@pytest.mark.parametrize(
    ("seed", "features"),
    [
        (0, {}),
        (5, {}),
        (1, {"periods": True}),
        (2, {"varying": True}),
        (3, {"flows": ("shell", "parallel")}),
        (4, {"flows": ("cross", "counter"), "periods": True}),
    ],
)
def test_every_plan_for_a_tangled_network_holds_when_simulated(seed, features):
    check_plans(retrofit(tangled_network(seed, 3, **features), max_changes=1 if features else 2))


def test_no_single_path_or_direct_match_earns_more_than_the_best_plan():
    study = retrofit(refinery_network(2, 6), max_changes=1)
    check_plans(study)
    measures = [*study.paths, *(match.path for match in study.direct_matches)]
    assert study.plans[study.most_profitable].net_saving >= max(m.saving - 0.3 * m.capital for m in measures) - 1


def test_one_new_match_is_sized_at_its_economic_optimum():
    streams = {"H": (200, 100, 10, "K"), "C": (100, 200, 10, "F")}
    study = retrofit(case_of(streams, costs={"fixed": 1000, "area": 400}), max_changes=1)
    # With equal rates both ends are 100 − Q/10 apart, and U is 0.5.
    best = minimize_scalar(lambda q: 1000 + 400 * 2 * q / (100 - q / 10) - 110 * q, bounds=(0, 900), method="bounded")
    plan = study.plans[study.most_profitable]
    assert (plan.heat, plan.net_saving) == (approx(best.x, rel=2e-3), approx(-best.fun, rel=1e-5))
    assert best.x == approx(1000 - 10 * math.sqrt(8000 / 11), rel=1e-4)


CHEAP = {"costs": {"fixed": 1, "area": 0.1}}


def best_of_kind(case, kind):
    study = retrofit(case, max_changes=1)
    check_plans(study)
    return max((p for p in study.plans if [c.kind for c in p.changes] == [kind]), key=lambda plan: plan.heat)


def test_resequencing_puts_the_hotter_stream_last():
    streams = {"H1": (200, 110, 1, "E1 K1"), "H2": (110, 30, 1, "E2 K2"), "C": (20, 250, 1, "E1 E2 F")}
    plan = best_of_kind(case_of(streams, {"E1": 40, "E2": 20}, **CHEAP), "resequence")
    assert plan.case.streams["C"].path[:2] == ["E2", "E1"] and plan.heat == approx(80 + 90 - 60, abs=0.01)


def test_repiping_moves_an_exchanger_to_a_better_stream():
    streams = {"H1": (60, 40, 1, "E K1"), "H2": (200, 100, 1, "K2"), "C": (20, 190, 1, "E F")}
    case = case_of(streams, {"E": 10}, **CHEAP)
    case = with_changes(case, coolers={"K1": {"price": 10, "max_duty": 20}})
    plan = best_of_kind(case, "repipe")
    assert build_topology(plan.case).exchangers["E"]["hot"].stream == "H2" and plan.heat == approx(90, abs=0.01)


def test_splitting_lets_two_hot_streams_reach_the_same_cold_end():
    streams = {"H1": (110, 30, 1, "E1 K1"), "H2": (110, 30, 3, "E2 K2"), "C": (20, 150, 4, "E1 E2 F")}
    plan = best_of_kind(case_of(streams, {"E1": 50, "E2": 50}, **CHEAP), "split")
    assert plan.heat == approx(320 - 100, abs=0.05)
    assert plan.case.splits["SP1"].start["A"] == approx(0.25, abs=1e-3)
    assert plan.steps[-1] == "share of the flow: SP1.A 25 %, SP1.B 75 %"


def test_a_limit_of_the_case_is_kept():
    streams = {"H": (200, 60, 2, "E K"), "C": (20, 190, 3, "E F")}
    study = retrofit(case_of(streams, {"E": 100}, limits={"E.hot_out": {"min": 130}}), max_changes=0)
    check_plans(study)
    assert (study.plans[0].heat, study.paths[0].heat, study.diagnosis.max_extra_recovery) == approx((40,) * 3, abs=0.01)


def test_a_heater_is_not_asked_for_more_than_its_steam_can_reach():
    streams = {"H": (200, 60, 2, "E K"), "C": (20, 250, 3, "E LP F")}
    case = case_of(streams, {"E": 100}, utilities={"steam": {"kind": "hot", "supply": 110, "price": 1}})
    study = retrofit(with_changes(case, heaters={"LP": {"utility": "steam", "duty": 90}}), max_changes=0)
    check_plans(study)
    assert study.plans[0].periods["nominal"]["LP.outlet"] <= 100.01


def test_a_condensing_stream_gives_no_branch_more_than_its_latent_heat():
    streams = {"H": (150, 150, {"duty": 400}, "S K"), "C": (20, 130, 5, "E F")}
    splits = {"S": {"branches": {"A": ["E"], "B": []}, "fixed": ["A", "B"]}}
    study = retrofit(case_of(streams, {"E": 120}, splits=splits), max_changes=1)
    check_plans(study)
    assert (study.diagnosis.max_extra_recovery, study.plans[0].heat) == approx((200 - 120, 400 - 120), abs=0.05)


def test_boiling_water_keeps_its_approach_inside_the_exchanger():
    props = pytest.importorskip("CoolProp.CoolProp").PropsSI
    water = {"mass_flow": 1, "fluid": "Water", "pressure": 5}
    study = retrofit(case_of({"H": (300, 60, 10, "E K"), "C": (30, 200, water, "E F")}, {"E": 900}), max_changes=0)
    check_plans(study)
    boiling = props("T", "P", 5e5, "Q", 0, "Water") - 273.15
    preheat = (props("H", "P", 5e5, "Q", 0, "Water") - props("H", "P", 5e5, "T", 303.15, "Water")) / 1000
    assert study.plans[0].heat == approx(10 * (300 - boiling - 10) + preheat - 900, abs=0.5)


def test_a_branch_without_flow_gets_no_area():
    splits = {"S": {"branches": {"A": ["E"], "B": ["G"]}, "fractions": {"A": 1, "B": 0}}}
    case = case_of({"H": (200, 100, 2, "S K"), "C": (0, 150, 2, "E G F")}, {"E": 50, "G": 0}, splits=splits)
    (plan,) = retrofit(case, max_changes=0).plans
    assert (plan.heat, list(plan.added_area)) == (approx(150, abs=0.01), ["E"])


def test_a_stream_may_be_off_in_one_period():
    streams = {"H": (200, 100, 2, "K"), "C": (20, 150, 3, "F")}
    study = retrofit(case_of(streams, periods={"on": {}, "off": {"set": {"H.mcp": 0}}}), max_changes=1)
    assert study.plans[0].heat == approx(200 / 2, abs=0.01)


def test_nothing_is_proposed_that_does_not_pay():
    case = case_of({"H": (200, 100, 1, "K"), "C": (20, 150, 1, "F")}, costs={"fixed": 50_000, "area": 100})
    study = retrofit(case)
    assert not study.plans and "--payback" in study.notes[-1]
    assert 4 < retrofit(case, payback=10).plans[0].payback < 10


@pytest.mark.parametrize("rounding", [0, 1e-11, 1e-8])
def test_all_of_a_latent_heat_takes_a_finite_area(rounding):
    case = case_of({"H": (150, 150, {"duty": 400}, "E K"), "C": (20, 130, 5, "E F")}, {"E": 120}, **CHEAP)
    model = present_model(existing_plant(case), "nominal")
    x = model.point({"E.duty": 400 * (1 + rounding), "F.duty": 150})
    (plan,), _ = best_plans([design_at([model], [x])], 1.0)
    # UA = C ln(ΔT in / ΔT out), and U is 0.5.
    assert plan.case.exchangers["E"].area == approx(2 * 5 * math.log(130 / 50))
