"""Plans for networks with films, heat losses, fouling and drums."""

import pytest

from hensoc.case.loading import case_data, case_from_data
from hensoc.errors import InputError
from hensoc.flowsheet.solver import Flowsheet
from hensoc.retrofit.retrofit_study import retrofit


def train(**changes):
    films = {"films": {"hot": 0.3, "cold": 0.45}, "pressure_drop": {"cold": 0.5}}
    data = {
        "format": 1,
        "dtmin": 10,
        "streams": {
            "crude": {"supply": 30, "target": 330, "mass_flow": 40, "api": 33, "h": 1},
            "gas_oil": {"supply": 260, "target": 60, "mass_flow": 16, "api": 30, "h": 1, "path": ["E1", "K1"]},
            "kerosene": {"supply": 190, "target": 60, "mass_flow": 12, "api": 45, "h": 1, "path": ["E2", "K2"]},
            "residue": {"supply": 340, "target": 120, "mass_flow": 22, "api": 15, "h": 1, "path": ["E3", "K3"]},
        },
        "splits": {"S": {"branches": {"A": ["E1"], "B": ["E2"]}, "fractions": {"A": 0.25}}},
        "exchangers": {
            "E1": {"area": 80, "u": 0.5, "heat_loss": 0.03, "fouling": {"rate": 0.5, "since": 4380}} | films,
            "E2": {"ua": 25} | films,
            "E3": {"ua": 45} | films,
        },
        "desalters": {"D": {"drop": 4}},
        "flashes": {"V": {"vapour": 0.08, "drop": 5}},
        "heaters": {"F": {"price": 250}},
        "coolers": {name: {"price": 10} for name in ("K1", "K2", "K3")},
        "limits": {"D.inlet": {"max": 135}},
        "costs": {"fixed": 20_000, "area": 1500, "exponent": 0.8, "annualization": 0.3},
    }
    data["streams"]["crude"]["path"] = ["S", "D", "E3", "V", "F"]
    return case_from_data(data | changes)


@pytest.fixture(scope="module")
def study():
    return retrofit(train(), max_changes=0)


def test_a_plan_saves_as_much_with_its_area_added_to_the_old_case(study):
    """The plan restates films, fouling and pressure drops at its own flows. The old case keeps them as they were."""
    old, plan = train(), study.plans[study.most_profitable]
    after, data = plan.periods["nominal"], case_data(old)
    assert abs(after["S.A"] - 0.25) > 0.1 and plan.added_area
    for name, added in plan.added_area.items():
        size = "area" if name == "E1" else "ua"
        data["exchangers"][name][size] += added * (1 if size == "area" else 0.5)
    for name, side in plan.new_bypasses.items():
        data["exchangers"][name]["bypass"] = side
    handles = {name: after[name] for name in ("S.A", *(f"{x}.bypass" for x in plan.new_bypasses))}
    values, _ = Flowsheet(case_from_data(data)).solve(handles)
    for name in ("cost", "D.inlet", "crude.pressure_drop", "E1.duty", "E2.effective_ua"):
        assert values[name][0] == pytest.approx(after[name], rel=1e-6)
    assert after["D.inlet"] == pytest.approx(135, abs=0.02)


def test_heat_that_the_vapour_takes_is_not_saved(study):
    """A kW into the crude before the flash leaves 8 % with the vapour, and a little more with the colder liquid."""
    path = next(path for path in study.paths if path.cooler == "K3")
    assert path.saving / path.heat == pytest.approx(250 + 10 / 0.92, rel=1e-3)


def test_the_heat_across_the_pinch_is_the_heating_above_the_target():
    case = train(exchangers={name: {"ua": 30} for name in ("E1", "E2", "E3")})
    found = retrofit(case, max_changes=0).diagnosis
    for pinch in found.cross_pinch:
        assert sum(pinch.heat.values()) == pytest.approx(found.heating - found.heating_target, rel=1e-4)


def test_a_drum_in_a_branch_is_refused_by_name():
    data = case_data(train())
    data["streams"]["crude"]["path"].remove("D")
    data["splits"]["S"]["branches"]["A"].append("D")
    with pytest.raises(InputError, match="retrofit cannot represent D in a branch"):
        retrofit(case_from_data(data))
