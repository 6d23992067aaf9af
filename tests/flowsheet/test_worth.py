import pytest

from hensoc.case.loading import case_from_data
from hensoc.flowsheet.solver import Flowsheet
from hensoc.flowsheet.worth import objective_worth


@pytest.mark.parametrize(("objective", "fuel"), [("F.fuel", 1), ("F.duty", 1 / 0.8), ("feed.outlet", 10 / 0.8)])
def test_the_furnace_efficiency_counts_once(objective, fuel):
    data = {
        "format": 1,
        "minimize": objective,
        "streams": {"feed": {"supply": 100, "target": 200, "mcp": 10, "path": ["F"]}},
        "heaters": {"F": {"fired": True}},
        "economics": {"fuel_price": 8, "efficiency": 0.8, "co2": 56, "hours": 8000},
    }
    worth, gigajoules = objective_worth(Flowsheet(case_from_data(data))), fuel * 8000 * 0.0036
    assert (worth.money, worth.co2) == pytest.approx((8 * gigajoules, 0.056 * gigajoules))
