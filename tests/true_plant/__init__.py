"""A simulated plant that shares no code with hensoc, and differs from its case as a real one would."""

from tests.true_plant.closed_loop import run_law
from tests.true_plant.network import TrueNetwork
from tests.true_plant.plant import TruePlant
from tests.true_plant.trains import example, random_train, without_films

__all__ = ["TrueNetwork", "TruePlant", "example", "random_train", "run_law", "without_films"]
