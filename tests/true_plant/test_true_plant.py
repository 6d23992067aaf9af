import numpy as np
import pytest

from hensoc.case.loading import case_from_data
from hensoc.connectors.builtin import BuiltinConnector
from tests.true_plant import TrueNetwork, TruePlant, example, random_train


def test_it_gives_the_known_figures_of_crude_preheat():
    plant = TruePlant(example("crude-preheat"), heat_loss=0, stated_films=True)
    best = plant.best_positions({"crude.supply": np.array([132.909])})
    assert plant.network.steady({})["crude.outlet"] == pytest.approx(213.056, abs=1e-3)
    assert plant.network.steady(best)["crude.outlet"] == pytest.approx(213.198, abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_the_flowsheet_agrees_with_it_on_random_trains(seed):
    case = random_train(seed)
    theirs, ours = TrueNetwork(case).steady({}), BuiltinConnector(case_from_data(case)).evaluate({}).values
    for name in (name for name in theirs if name.endswith(("_out", ".duty", ".outlet"))):
        assert ours[name] == pytest.approx(theirs[name], rel=1e-6)
