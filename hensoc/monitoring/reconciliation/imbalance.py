"""The heat that does not balance in each exchanger, as its own instruments read it."""

import numpy as np

from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.summary import Summary

_LEAST = 0.01  # a smaller share is not worth a remark
_DEVIATIONS = 3.0


def imbalances(overall: Summary) -> dict[str, float]:
    """The heat losses that the readings need if they have no constant error, where those are beyond their noise."""
    balances, seen = overall.balances, overall.seen
    if not isinstance(balances, NetworkBalances) or overall.closes():
        return {}
    names = [f"{name}.heat_loss" for name in balances.case.exchangers]
    # A flow that only the heat balances show takes up the imbalance of one exchanger, and hides it.
    free = seen.without([seen.variables.index(x) for x in names])
    solved = overall.again(free)
    shares = balances.state(solved.parameters[None], names)[0]
    errors = np.linalg.norm(solved.near.sensitivity(names)[0] * seen.errors, axis=1)
    return {
        exchanger: float(share)
        for exchanger, name, share, error in zip(balances.case.exchangers, names, shares, errors, strict=True)
        if abs(share - balances.constants[name].value) > np.maximum(_LEAST, _DEVIATIONS * error)
    }
