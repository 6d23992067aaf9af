"""What a history teaches about a plant."""

from dataclasses import dataclass

import numpy as np

from hensoc.case.ordinary import FILM_SPREAD, TYPICAL_FILMS
from hensoc.flowsheet.units.exchanger import SIDES
from hensoc.monitoring.learning.blocks import Blocks
from hensoc.monitoring.learning.fouling_rates import FoulingLaw
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.sensors import Instruments
from hensoc.numerics.arrays import Floats

_MOST_FOULED = 3.0
"""A stated size that is more times the cleanest one seen is taken for a guess, and not for the clean exchanger."""
_NO_FILM = 1e-6  # the uncertainty of a share that is not in doubt


@dataclass(frozen=True, eq=False)
class LearnedExchanger:
    """Resistances are 1/UA, in K/kW, at the flows that `own` stands for."""

    own: Floats
    """[side]: `NetworkBalances.film_factors` at the case's own flows if it states films, else at the usual ones."""
    films: Floats
    film_errors: Floats
    """[side]."""
    course: Floats
    course_errors: Floats
    """[block]."""
    scatter: float
    """The standard deviation of a block about the model, as a share of its resistance."""
    law: FoulingLaw
    cleanings: list[int]
    """The first block after each."""
    course_draws: Floats
    film_draws: Floats
    """[draw, block] and [draw, side]: errors that the history cannot rule out."""

    def at_own_flows(self, effective_ua: Floats, factors: Floats) -> Floats:
        """The UA that is left once the flow's effect is taken out. `factors` is [point, side]."""
        resistance = 1 / effective_ua - (factors / self.own - 1) @ self.films
        return 1 / np.where(resistance > 0, resistance, np.nan)


@dataclass(frozen=True, eq=False)
class Learned:
    blocks: Blocks
    states: Floats
    """[block, parameter]."""
    instruments: Instruments
    exchangers: dict[str, LearnedExchanger]
    state_draws: Floats
    """[draw, block, parameter]: the errors of the states that go with each exchanger's draws."""


def expected_films(balances: NetworkBalances, name: str) -> tuple[Floats, Floats]:
    """[side]: the case's shares, or else the typical ones, and their standard deviations."""
    table, sides = balances.case.exchangers[name], balances.topology.exchangers[name]
    shares, spread = [], []
    for side in SIDES:
        # A film that condenses or boils does not follow the flow as a liquid's does.
        latent = balances.case.streams[sides[side].stream].isothermal
        shares.append(getattr(table.films, side) if table.films else 0.0 if latent else TYPICAL_FILMS[side])
        doubt = getattr(table.film_uncertainty, side) if table.film_uncertainty else FILM_SPREAD[side]
        spread.append(_NO_FILM if latent else max(doubt, _NO_FILM))
    return np.array(shares), np.array(spread)


def clean_resistance(balances: NetworkBalances, name: str, cleanest_seen: float) -> float:
    """That of the case's size, if that is credible as the clean exchanger's."""
    stated = balances.flowsheet.places[name].design.get("ua", 0.0)
    return 1 / stated if 1 < stated * cleanest_seen < _MOST_FOULED else cleanest_seen
