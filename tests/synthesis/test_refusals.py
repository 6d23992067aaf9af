import pytest

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.errors import InputError
from hensoc.synthesis.feasibility import check_feasible
from hensoc.synthesis.synthesize import synthesize
from hensoc.targeting.targets import case_targets
from tests.synthesis.problems import posed, random_streams

FOUR = case_data(load_case("four-stream"))
CURVED = FOUR["streams"] | {
    "H3": {"supply": 400, "target": 300, "mass_flow": 0.1, "specific_heat": [[300, 2], [400, 3]], "h": 1}
}


def utility(name, **changes):
    return {"utilities": FOUR["utilities"] | {name: FOUR["utilities"][name] | changes}}


def rules(**table):
    return {"synthesis": table}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (utility("HU", supply=380, target=380), r"streams.C1: .*376.85 °C.*386.85 °C.*HU, has 380"),
        (utility("CU", supply=95, target=99), r"streams.H\d: .*no utility .* cold enough"),
        ({"periods": {"a": {}, "b": {"set": {"C2.target": 420}}}}, r"streams.C2: .*420 °C in period b"),
        (rules(forbidden=[["HU", "C1"]]), "C1 cannot reach its target.*HU"),
        (rules(forbidden=[["H1", "CU"], ["H1", "C1"]]), r"streams.H1: .*short by at least 850 kW"),
        (utility("HU", supply=380, target=380) | {"streams": CURVED}, r"streams.C1: no utility is hot enough"),
        (rules(max_hot_utility=400), "400 kW is less than the streams need: 450 kW"),
        (rules(max_units=1), "max_units: .* at least 2"),
        (rules(min_subnetworks=4, required=[["H1", "C1"]]), "3 subnetworks at most"),
        (rules(required=[["H1", "C1"]], forbidden=[["C1", "H1"]]), "required and forbidden"),
        (rules(required=[["H1", "H2"]]), "both hot"),
        (rules(forbidden=[["H1", "c2"]]), "Did you mean 'C2'"),
        ({"streams": {"H": {"supply": 100, "kind": "hot", "mcp": 1}}}, "streams.H: synthesis needs a target"),
        ({"streams": random_streams(0, 121)["streams"]}, "121, and the limit for synthesis is 120"),
    ],
)
def test_a_problem_without_a_solution_is_refused_with_its_reason(change, words):
    with pytest.raises(InputError, match=words):
        synthesize(case_from_data(FOUR | change), iterations=1)


@pytest.mark.parametrize("seed", range(20))
def test_a_problem_that_utilities_alone_can_serve_is_never_refused(seed):
    base, problem = posed(random_streams(seed, 6, periods=1 + seed % 3, latent=seed % 2))
    assert check_feasible(base, problem, case_targets(base)) is None


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"method": "scipp"}, "Did you mean 'scip'"),
        ({"time_limit": float("nan")}, "time limit"),
        ({"workers": 0}, "workers"),
        ({"stages": 2}, "only the methods scip and sequential"),
        ({"method": "sequential", "adaptation": "D"}, "A, B, C"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        synthesize("four-stream", **settings)
