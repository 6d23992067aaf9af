"""Rows that no running network can produce."""

import numpy as np

from hensoc.monitoring.history import History
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.numerics.arrays import Floats

_DEVIATIONS = 4.0
_STOPPED = 0.05  # of a stream's flow when it runs


def leave_out_impossible_rows(balances: NetworkBalances, history: History) -> None:
    """Leave out shutdowns, and rows in which an exchanger's outlet does not lie between its two inlets."""
    variables = balances.variables
    columns = {variables[tag.variable].same_as or tag.variable: i for i, tag in reversed(list(enumerate(history.tags)))}

    def reading(name: str) -> tuple[Floats, float]:
        column = columns.get(variables[name].same_as or name)
        if column is None:
            return np.full(len(history), np.nan), 0.0
        return history.values[:, column], history.tags[column].noise

    for stream, flow in balances.flows.items():
        values = reading(flow)[0]
        if not np.isnan(values).all():
            history.leave_out(f"{stream} is not flowing", values <= _STOPPED * max(np.nanquantile(values, 0.9), 0))
    for name in balances.case.exchangers:
        (hot, hot_noise), (cold, cold_noise) = reading(f"{name}.hot_in"), reading(f"{name}.cold_in")
        reverse = hot < cold  # heat then flows the other way, which is possible
        crossed = np.zeros(len(history), bool)
        for side in ("hot", "cold"):
            outlet, noise = reading(f"{name}.{side}_out")
            slack = _DEVIATIONS * np.hypot(noise, max(hot_noise, cold_noise))
            crossed |= (outlet > np.where(reverse, cold, hot) + slack) | (outlet < np.where(reverse, hot, cold) - slack)
        if crossed.sum() > 0.5 * len(history.usable):
            history.notes.append(
                f"In most rows an outlet of {name} does not lie between its inlets. That is impossible, so one of its "
                "sensors is wrong or two are swapped. The rows were kept for the test of the sensors."
            )
        else:
            history.leave_out(f"impossible temperatures at {name}", crossed)
