from itertools import product

import numpy as np
import pytest
from scipy import stats

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.opening import open_connector
from hensoc.errors import InputError
from hensoc.operability.window import window_of
from hensoc.soc.design.campaign import design
from hensoc.soc.design.comparison import mean_interval, quantile_interval
from hensoc.soc.design.sampling import PLANS, draw_disturbances, unit_points


def test_the_factorial_is_gireis_grid_of_121_disturbances():
    description = open_connector(load_case("three-stream")).description
    drawn = draw_disturbances(description, 121, np.random.default_rng(0), "factorial")
    expected = list(product(np.linspace(180, 200, 11), np.linspace(0.45, 0.55, 11)))
    assert np.array(sorted(zip(*drawn.values(), strict=True))) == pytest.approx(np.array(expected))


def test_a_factorial_that_cannot_fit_is_refused():
    with pytest.raises(InputError, match="at least 4,294,967,296 points"):
        unit_points("factorial", 3000, 32, np.random.default_rng(0))


@pytest.mark.parametrize("plan", ["latin-hypercube", "sobol"])
def test_each_axis_is_stratified(plan):
    points = unit_points(plan, 64, 5, np.random.default_rng(0))
    assert (np.arange(64) == np.sort(np.floor(64 * points), axis=0).T).all()


def test_sobol_points_fill_every_square():
    points = unit_points("sobol", 64, 2, np.random.default_rng(0))
    assert len({tuple(cell) for cell in np.floor(8 * points)}) == 64


def test_mixtures_of_periods_follow_the_dirichlet_distribution():
    periods = {name: {"set": {"feed.mcp": mcp}} for name, mcp in (("low", 80), ("high", 120))}
    case = case_from_data(case_data(load_case("two-branch")) | {"disturbances": {}, "periods": periods})
    drawn = draw_disturbances(open_connector(case).description, 2000, np.random.default_rng(0))["feed.mcp"]
    assert stats.kstest((drawn - 80) / 40, stats.beta(0.5, 0.5).cdf).pvalue > 0.01
    result = design(open_connector(case), method="exact-local", samples=400, fallbacks=False)
    assert result.model.validation.mean_loss < 1e-3


@pytest.mark.parametrize("plan", PLANS)
def test_every_plan_gives_a_good_law_and_validation_stays_random(plan):
    result = design(open_connector(load_case("two-branch")), sampling=plan, samples=2400, fallbacks=False)
    assert result.model.validation.mean_loss < 0.001
    assert (len(np.unique(result.samples.disturbances["feed.mcp"])) == 2) == (plan == "factorial")
    assert len(np.unique(result.chosen.outcome.trial.disturbances["feed.mcp"])) == 1000


def test_the_confidence_intervals_cover_skewed_losses():
    rng, losses = np.random.default_rng(0), stats.chi2(1)
    means = np.array([mean_interval(rng.chisquare(1, 30)) for _ in range(300)])
    assert 0.91 < np.mean((means[:, 0] < 1) & (means[:, 1] > 1)) < 0.985
    tails = np.array([quantile_interval(rng.chisquare(1, 200), 0.95) for _ in range(300)])
    assert 0.93 < np.mean((tails[:, 0] < losses.ppf(0.95)) & (tails[:, 1] > losses.ppf(0.95))) < 0.995
    assert quantile_interval(np.arange(50.0), 0.95) is None
    assert mean_interval(np.zeros(10)) == (0, 0)


def test_design_and_operability_mix_the_periods_alike():
    """The heater is too small below a supply of 120 °C. The weight of one period in four follows Beta(1/2, 3/2)."""
    supplies = {"a": 150, "b": 150.001, "same": 150, "c": 149.999, "d": 100}
    case = case_from_data(
        {
            "format": 1,
            "streams": {
                "H": {"kind": "hot", "supply": 150, "mcp": 10, "path": ["E"]},
                "C": {"supply": 30, "target": 120, "mcp": 10, "path": ["E", "Q"]},
            },
            "exchangers": {"E": {"ua": 10, "bypass": "hot"}},
            "heaters": {"Q": {"price": 1, "max_duty": 450}},
            "periods": {name: {"set": {"H.supply": supply}} for name, supply in supplies.items()},
        }
    )
    description = open_connector(case).description
    window, expected = window_of(description), stats.beta(0.5, 1.5).sf(0.6)
    for drawn in (
        draw_disturbances(description, 4096, np.random.default_rng(0)),
        window.inputs(window.samples(4096, 0)),
    ):
        assert np.mean(drawn["H.supply"] < 120) == pytest.approx(expected, abs=0.012)
