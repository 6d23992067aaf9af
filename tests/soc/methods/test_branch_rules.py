import numpy as np
import pytest
from scipy.optimize import brentq, minimize

from hensoc.case.loading import case_from_data, load_case
from hensoc.connectors.opening import open_connector
from hensoc.errors import InputError
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.effort import Effort
from hensoc.soc.design.methods.base import NotApplicableError
from hensoc.soc.design.methods.branch_rules import EqualTemperatures, Jaeschke
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.validation import Trial, run_loop, validate
from hensoc.soc.law.estimators import Branch, Stage


def study_of(case, runs=40):
    return Study(ControlProblem(open_connector(case)), Effort(200, 40, 40, runs, 1), 0, lambda text: None, case)


def rest_of(case, method):
    """The positions and the objective at which a rule rests, at the case's own values and with exact sensors."""
    study = study_of(case)
    problem, law = study.problem, method.fit(study, range(len(study.problem.sensors))).law
    ends = run_loop(problem, law, Trial({}, find_optimum(problem, {}, 1), np.zeros((1, len(problem.sensors)))))
    return ends.positions[0], problem.sign * ends.observed.cost[0], problem.sign * find_optimum(problem, {}, 1).cost[0]


def parallel(branches, feed=None, **more):
    """Each branch is a list of (the other stream's supply, its mcp, UA)."""
    feed = feed or {"kind": "cold", "supply": 60}
    data = {"format": 1, "streams": {"feed": feed | {"mcp": 100, "path": ["S"]}}, "exchangers": {}}
    paths = {name: [f"{name}{place}" for place in range(len(units))] for name, units in branches.items()}
    for name, units in branches.items():
        for unit, (supply, mcp, ua) in zip(paths[name], units, strict=True):
            kind = "hot" if feed["kind"] == "cold" else "cold"
            data["streams"][f"to{unit}"] = {"kind": kind, "supply": supply, "mcp": mcp, "path": [unit]}
            data["exchangers"][unit] = {"ua": ua}
    goal = {"maximize" if feed["kind"] == "cold" else "minimize": "feed.outlet"}
    return data | {"splits": {"S": {"branches": paths}}, "disturbances": {"feed.mcp": [98, 102]}} | goal | more


def test_two_branch_rests_at_the_known_split():
    positions, outlet, _ = rest_of(load_case("two-branch"), Jaeschke())
    assert (positions[0], outlet) == pytest.approx((0.3364, 98.1248), abs=1e-4)


def test_crude_preheat_reaches_the_known_temperature():
    assert rest_of(load_case("crude-preheat"), Jaeschke())[1] == pytest.approx(213.150, abs=1e-3)


@pytest.mark.parametrize(("name", "loss"), [("two-branch", 0.0079), ("crude-preheat", 0.049)])
def test_the_mean_loss_is_the_known_one(name, loss):
    study = study_of(load_case(name), runs=600 if name == "two-branch" else 200)
    law = Jaeschke().fit(study, range(len(study.problem.sensors))).law
    assert np.nanmean(validate(study.problem, law, study.validation).losses) == pytest.approx(loss, rel=0.15)


def test_case_vi_b_of_edvardsen_has_no_zero():
    case = case_from_data(parallel({"A": [(120, 30, 50), (140, 50, 80)], "B": [(80, 40, 65)]}))
    with pytest.raises(NotApplicableError, match="no split that makes the Jäschke temperatures equal"):
        rest_of(case, Jaeschke())


@pytest.mark.parametrize("seed", range(4))
def test_with_arithmetic_mean_driving_forces_the_rule_is_exact_for_any_series_and_prices(seed):
    rng = np.random.default_rng(seed)
    lines = [
        [(120 + 40 * place + rng.uniform(0, 20), *rng.uniform([30, 10, 0.5], [60, 30, 2])) for place in range(count)]
        for count in (4, 3)
    ]

    def run(line, flow):
        """The worth of the branch's heat, and its Jäschke temperature."""
        readings, worth = [60.0], 0.0
        for supply, mcp, ua, price in line:
            before = readings[-2] if len(readings) > 1 else readings[0]
            duty = (supply - before) / (1 / ua + 0.5 / flow + 0.5 / mcp)
            readings += [before + duty / flow, supply]
            worth += price * duty
        stages = tuple(Stage(1 + 2 * place, 2 + 2 * place, unit[3]) for place, unit in enumerate(line))
        return worth, Branch(0, stages).temperature(np.array([readings]))[0]

    def both(flow):
        return np.array([run(lines[0], flow), run(lines[1], 100 - flow)])

    best = minimize(
        lambda x: -both(x[0])[:, 0].sum(), [50], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-12}
    )
    assert brentq(lambda flow: np.subtract(*both(flow)[:, 1]), 15, 85) == pytest.approx(best.x[0], abs=1e-4)


def test_a_split_of_a_hot_stream_ends_near_its_optimum():
    data = parallel({"A": [(20, 90, 20)], "B": [(40, 120, 30)], "C": [(30, 60, 15)]}, {"kind": "hot", "supply": 200})
    _, outlet, optimum = rest_of(case_from_data(data), Jaeschke())
    assert 0 <= outlet - optimum < 1e-3


def test_prices_follow_from_the_utilities_and_can_be_given():
    data = parallel(
        {"A": [(150, 90, 20)], "B": [(150, 90, 20)]}, coolers={"dear": {"price": 2}, "cheap": {"price": 0.5}}
    )
    del data["maximize"]
    for stream, cooler in (("toA0", "dear"), ("toB0", "cheap")):
        data["streams"][stream] |= {"target": 30, "path": [stream[2:], cooler]}
    positions, cost, optimum = rest_of(case_from_data(data), Jaeschke())
    assert positions[0] > 0.65
    assert cost - optimum < 0.5
    assert rest_of(case_from_data(data), Jaeschke({"A0": 1, "B0": 1}))[0] == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(NotApplicableError, match="a price for C0, but no such"):
        rest_of(case_from_data(data), Jaeschke({"C0": 1}))


def test_equal_temperatures_are_equal():
    case = load_case("two-branch")
    values = open_connector(case).evaluate({"S.A": rest_of(case, EqualTemperatures())[0][0]}).values
    assert values["E1.cold_out"] == pytest.approx(values["E2.cold_out"], abs=5e-3)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("three-stream", {}, "only sets splits"),
        ("two-branch", {"exclude": ["E2.hot_in"]}, "needs a sensor on E2.hot_in"),
        ("stirred-reactor", {}, "needs the network's layout"),
    ],
)
def test_the_rule_says_why_it_does_not_apply(name, options, words):
    from hensoc.soc.design.campaign import design

    with pytest.raises(InputError, match=words):
        design(open_connector(load_case(name)), method="jaeschke", samples=200, **options)
