"""Balances in solved form: any vector of parameters gives a state that satisfies all of them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from hensoc.case.site import energy_per_flow, site_variables
from hensoc.case.site_table import SiteTable
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Flags, Floats


class Constant(NamedTuple):
    """What the case says of a figure that is the same in all rows, and how far to doubt that."""

    value: float
    deviation: float


class SolvedBalances(ABC):
    variables: dict[str, Variable]
    """All that a state has."""
    start: Floats
    """[parameter]: a first guess."""
    largest_step: Floats
    """[parameter]: how far one iteration may move each."""
    constants: dict[str, Constant]
    """The last parameters, in this order."""
    precision = 1e-14
    """The relative error of a state, from which finite-difference steps are chosen."""

    @property
    def varying(self) -> Flags:
        """[parameter]: all but the constants."""
        return np.arange(len(self.start)) < len(self.start) - len(self.constants)

    @abstractmethod
    def state(self, parameters: Floats, names: Sequence[str]) -> Floats:
        """[point, parameter] to [point, name]."""


class SiteBalances(SolvedBalances):
    """What feeds each header equals what draws on it (Yong 2018, section 3.4). The parameters are free flows."""

    def __init__(self, site: SiteTable) -> None:
        self.variables, self.constants = site_variables(site), {}
        names = list(site.units)
        feeds = np.array([np.isin(names, site.suppliers(header)) for header in site.headers], float)
        balance = feeds - np.array([np.isin(names, site.users(header)) for header in site.headers], float)
        # One flow for each header follows from the others, so that the rest stay flows that meters read.
        order, rank = qr(balance, mode="r", pivoting=True)[1], np.linalg.matrix_rank(balance)
        flows = np.zeros((len(names), len(names) - rank))
        flows[order[rank:]] = np.eye(len(names) - rank)
        flows[order[:rank]] = np.round(-np.linalg.lstsq(balance[:, order[:rank]], balance[:, order[rank:]])[0], 9)
        rows = zip((*names, *site.headers), (*flows, *(feeds @ flows)), strict=True)
        self._rows = {f"{name}.mass_flow": row for name, row in rows}
        self._rows |= {name: factor * self._rows[flow] for name, (flow, factor) in energy_per_flow(site).items()}
        self.start = np.zeros(flows.shape[1])
        self.largest_step = np.full(flows.shape[1], np.inf)

    def state(self, parameters: Floats, names: Sequence[str]) -> Floats:
        return parameters @ np.array([self._rows[name] for name in names]).T
