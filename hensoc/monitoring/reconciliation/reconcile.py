"""Reconciling a table of readings with a case's balances, from cleaning to the test for faulty sensors."""

import os
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.special import chdtri

from hensoc.case.loading import load_case
from hensoc.case.schema import Case
from hensoc.case.tables import error_at
from hensoc.errors import InputError, listing
from hensoc.monitoring.cleaning import SETTLING, clean
from hensoc.monitoring.history import History, Tag, read_history, variable_tag, with_variables
from hensoc.monitoring.reconciliation.alternating import Alternating, alternate
from hensoc.monitoring.reconciliation.balances import SiteBalances, SolvedBalances
from hensoc.monitoring.reconciliation.gross_errors import GROSS, checked_share, critical_value, worst_sensor
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations, solve, uncertainties
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.plausibility import leave_out_impossible_rows
from hensoc.monitoring.reconciliation.result import Reconciliation, SensorCheck, Series, Suspect
from hensoc.monitoring.reconciliation.typical import assumptions, first_solution, typical_state, with_assumptions
from hensoc.numerics.arrays import Floats, Indices
from hensoc.tables.options import TableOptions

MAX_PARAMETERS = 1000
AVERAGED_ROWS = 25
"""Averaging is credited for this many rows at most, since part of a real sensor's error never averages out."""

_MOST_PERIODS = 12
_LEAST_ROWS_IN_PERIOD = 50
_UNDERSTATED = 1.5


def reconcile(
    case: Case | str | os.PathLike[str],
    data: str | os.PathLike[str],
    *,
    table: TableOptions | None = None,
    exclude: Collection[str] = (),
    settling: str = SETTLING,
    alternating: Alternating | None = None,
) -> Reconciliation:
    """Clean the readings in `data`, and find the nearest state that closes the case's mass and energy balances."""
    case = case if isinstance(case, Case) else load_case(case, allow_site=True)
    balances = balances_of(case)
    history = read_history(Path(data), tags_of(case, balances), table, exclude)
    return reconcile_history(case, balances, history, settling, alternating)


def balances_of(case: Case) -> SolvedBalances:
    balances = SiteBalances(case.site) if case.site else NetworkBalances(case)
    if (size := len(balances.start)) > MAX_PARAMETERS:
        raise case.error((), f"it has {size:,} unknowns, and the limit is {MAX_PARAMETERS:,}. Reconcile it in parts.")
    if not size:
        raise case.error(("site",), "its balances allow no flow at all.")
    return balances


def tags_of(case: Case, balances: SolvedBalances) -> list[Tag]:
    """The case's sensors on anything that the balances hold, and any column that is named as such a variable."""
    readable = {name: variable for name, variable in balances.variables.items() if not name.endswith(".ua")}
    sensors = case.measurements.items()
    listed = [
        variable_tag(name, readable[s.of or name], error_at(s.noise, readable[s.of or name].value or 0.0))
        for name, s in sensors
        if (s.of or name) in readable
    ]
    tags = with_variables(listed, (variable_tag(name, variable) for name, variable in readable.items()))
    targets = {readable[f"{name}.outlet"].same_as or f"{name}.outlet": s.target for name, s in case.streams.items()}
    return [replace(tag, setpoint=targets.get(readable[tag.variable].same_as or tag.variable)) for tag in tags]


def reconcile_history(
    case: Case,
    balances: SolvedBalances,
    history: History,
    settling: str = SETTLING,
    alternating: Alternating | None = None,
) -> Reconciliation:
    network = balances if isinstance(balances, NetworkBalances) else None
    clean(history, settling, (lambda rows: leave_out_impossible_rows(network, rows)) if network else None)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Mean of empty|All-NaN|Degrees of freedom")  # a sensor without readings
        return _Run(case, balances, history).finish(alternating)


class _Run:
    def __init__(self, case: Case, balances: SolvedBalances, history: History) -> None:
        self.case, self.balances, self.history = case, balances, history
        self.variables = [tag.variable for tag in history.tags]
        self.suspects: list[Suspect] = []
        self.rows = history.usable
        self.centre = first_solution(balances, self._mean(history.values))
        if not self._is_steady():
            self._check_noise()
        self.steady = self._is_steady()

    def finish(self, alternating: Alternating | None) -> Reconciliation:
        balances, history = self.balances, self.history
        if alternating and not (self.steady and isinstance(balances, NetworkBalances)):
            cause = "a site's balances are linear" if self.case.site else "these rows are not one steady state"
            raise InputError(
                f"{history.source}: {cause}, so the alternating method does not apply. Leave --method out."
            )
        if self.steady:
            self._find_faults(self.rows, 1)
            seen, series = self._summary(self.rows)[0], None
            self.centre = self._solved(seen)
            assumed = self._assume(seen, seen)
        else:
            seen, assumed, series = self._over_time()
        names = list(balances.variables)
        near = Linearised(balances, seen, self.centre[None])
        spread = near.uncertainty(names)[0]
        loose = Linearised(balances, with_assumptions(seen, assumed), self.centre[None]).uncertainty(names)[0]
        if alternating and isinstance(balances, NetworkBalances):
            self.centre, notes = alternate(balances, seen, self.centre, alternating)
            history.notes += [*notes, "The uncertainties are the simultaneous method's. This one's are larger."]
        state = balances.state(self.centre[None], names)[0]
        known, completed = (np.isfinite(state + error) for error in (spread, loose))
        values = {name: float(state[i]) for i, name in enumerate(names) if known[i]}
        residuals = seen.residuals(balances, self.centre[None])[0]
        return Reconciliation(
            self.case,
            history,
            "alternating" if alternating else "simultaneous",
            values,
            {name: float(spread[i]) for i, name in enumerate(names) if known[i]},
            {name: variable.unit for name, variable in balances.variables.items()},
            self._sensor_checks(seen, near, values),
            self.suspects,
            float((residuals**2).sum()),
            int(near.redundancy[0]),
            float(((residuals * seen.errors) ** 2).sum()),
            self.steady,
            assumed,
            {name: float(state[i]) for i, name in enumerate(names) if completed[i]},
            series,
        )

    def _observations(self, rows: Indices) -> Observations:
        return Observations(self.variables, self.history.values[rows], self.history.noise)

    def _mean(self, values: Floats) -> Observations:
        counts = np.array([np.count_nonzero(~np.isnan(column)) for column in values.T])
        means = np.array([[np.nanmean(column) for column in values.T]])
        return Observations(self.variables, means, self.history.noise / np.sqrt(np.clip(counts, 1, AVERAGED_ROWS)))

    def _solved(self, seen: Observations) -> Floats:
        parameters, converged = solve(self.balances, seen, self.centre)
        if not converged[0]:
            worst = np.argsort(-np.abs(seen.residuals(self.balances, parameters)[0, : len(self.variables)]))[:3]
            raise InputError(
                f"{self.history.source}: no state with positive flows fits these readings. Check the units and the "
                f"paths, first at {listing(self.history.names[index] for index in worst)}."
            )
        return parameters[0]

    def _assume(self, overall: Observations, sample: Observations) -> dict[str, float]:
        """Settle what the readings leave open, and move the centre there; unless the readings contradict that."""
        if not (assumed := assumptions(self.balances, overall, self.centre)):
            return {}
        centre = solve(self.balances, with_assumptions(overall, assumed), self.centre)[0][0]
        free, bound = (
            (seen.residuals(self.balances, solve(self.balances, seen, start)[0]) ** 2).sum(axis=1)
            for seen, start in ((sample, self.centre), (with_assumptions(sample, assumed), centre))
        )
        if np.mean(bound < free + 0.01) < 0.8:
            self.history.notes.append("The case's own values contradict the readings, so they fill no gap in them.")
            return {}
        self.centre = centre
        return assumed

    def _is_steady(self) -> bool:
        """Whether no sensor varies by much more than its noise."""
        for tag, column in zip(self.history.tags, self.history.values.T, strict=True):
            freedom = np.count_nonzero(~np.isnan(column)) - 1
            most = _UNDERSTATED**2 * chdtri(freedom, 1e-3 / len(self.variables)) / max(freedom, 1)
            if freedom > 0 and np.nanvar(column, ddof=1) > most * tag.noise**2:
                return False
        return True

    def _check_noise(self) -> None:
        """Raise all noise alike if the misfit scatters from row to row by much more than the stated noise explains."""
        seen = self._observations(_thinned(self.rows, 100))
        parameters = solve(self.balances, seen, self.centre)[0]
        redundancy = np.median(uncertainties(self.balances, seen, parameters, self.variables[:1])[1])
        changes = (np.diff(seen.residuals(self.balances, parameters), axis=0) ** 2).sum(axis=1) / 2
        if redundancy >= 1 and redundancy * len(changes) >= 30:
            factor = float(np.sqrt(np.nanmedian(changes) / chdtri(redundancy, 0.5)))
            if factor > _UNDERSTATED:
                self.history.tags = [replace(tag, noise=tag.noise * factor) for tag in self.history.tags]
                self.history.notes.append(
                    f"The balances scatter {factor:.2g} times as much as the sensors' noise explains, so all noise "
                    "was raised by that factor."
                )

    def _summary(self, rows: Indices) -> tuple[Observations, Floats]:
        """Rows as one, and its solution.

        Balances multiply flows by temperatures, so a plain mean of different states would not close them. Instead
        each row is solved, and the usual misfit is added to the mean state.
        """
        seen = self._mean(self.history.values[rows])
        if not self.steady:
            each = self._observations(_thinned(rows, 4 * AVERAGED_ROWS))
            parameters = solve(self.balances, each, self.centre)[0]
            misfit = np.nanmedian(each.values - self.balances.state(parameters, self.variables), axis=0)
            seen = replace(
                seen, values=self.balances.state(np.median(parameters, axis=0)[None], self.variables) + misfit
            )
        return seen, first_solution(self.balances, seen)[None]

    def _find_faults(self, rows: Indices, periods: int) -> None:
        """Leave out the worst sensor in these rows and solve again, until the rest pass."""
        history, within = self.history, np.zeros(len(self.history), bool)
        within[rows[0] : rows[-1] + 1] = True
        seen, parameters = self._summary(rows)
        while finding := worst_sensor(self.balances, seen, parameters, history.noise, periods):
            names = [history.names[column] for column in finding.columns]
            suspect = Suspect(names, finding.biases, finding.statistic, history.when(rows[0]), history.when(rows[-1]))
            self._record(suspect)
            for column in finding.columns:
                history.leave_out("suspect", within, column)
            seen, parameters = self._summary(rows)
        self.centre = parameters[0] if periods == 1 else self.centre

    def _record(self, suspect: Suspect) -> None:
        """Findings in different periods that share a sensor are taken for one fault."""
        for index, other in enumerate(self.suspects):
            if set(other.sensors) & set(suspect.sensors):
                biases = dict(zip((*other.sensors, *suspect.sensors), (*other.biases, *suspect.biases), strict=True))
                statistic = max(other.statistic, suspect.statistic)
                self.suspects[index] = Suspect(
                    list(biases), list(biases.values()), statistic, other.first, suspect.last
                )
                return
        self.suspects.append(suspect)

    def _over_time(self) -> tuple[Observations, dict[str, float], Series]:
        """Reconcile row by row. Returns the readings of the typical state, the assumptions, and the series."""
        balances, history = self.balances, self.history
        periods = np.array_split(self.rows, int(np.clip(len(self.rows) // _LEAST_ROWS_IN_PERIOD, 1, _MOST_PERIODS)))
        for period in periods:
            self._find_faults(period, len(periods))
        self.rows = history.usable
        overall, parameters = self._summary(self.rows)
        self.centre = parameters[0]
        assumed = self._assume(overall, self._observations(_thinned(self.rows, 20)))
        rows = _thinned(self.rows, int(np.clip(3e6 / len(balances.start) ** 2, 200, 9000)))
        if len(rows) < len(self.rows):
            history.notes.append(f"{len(rows):,} of the {len(self.rows):,} usable rows were reconciled, evenly spaced.")
        seen = with_assumptions(self._observations(rows), assumed)
        parameters, sound = solve(balances, seen, self.centre)
        names = list(balances.variables)
        spread, redundancy = uncertainties(balances, seen, np.where(sound[:, None], parameters, self.centre), names)
        residuals = seen.residuals(balances, parameters)
        scatter = np.where(np.isnan(seen.values), 0, residuals - np.nanmedian(residuals, axis=0))
        least = np.minimum((scatter**2).sum(axis=1), (residuals**2).sum(axis=1))
        sound &= least <= chdtri(np.maximum(redundancy, 1), 1e-4)
        history.leave_out("the balances do not close", np.isin(np.arange(len(history)), rows[~sound]))
        if not sound.any():
            raise InputError(f"{history.source}: the balances close in no row. Check the units, paths and noise.")
        state = np.where(np.isnan(spread), np.nan, balances.state(parameters, names))[sound]
        series = Series(
            rows[sound], dict(zip(names, state.T, strict=True)), dict(zip(names, spread[sound].T, strict=True))
        )
        self.centre = typical_state(balances, parameters[sound], series)
        misfit = np.where(np.isnan(seen.values), np.nan, residuals * seen.errors)[sound, : len(self.variables)]
        typical = balances.state(self.centre[None], self.variables) + np.nanmean(misfit, axis=0)
        return replace(overall, values=typical), assumed, series

    def _sensor_checks(self, seen: Observations, near: Linearised, values: dict[str, float]) -> dict[str, SensorCheck]:
        share = checked_share(near, seen)
        least = (critical_value(int((share > 0).sum())) + 1.645) * seen.errors / np.sqrt(np.where(share, share, np.nan))
        return {
            tag.name: SensorCheck(
                tag.variable,
                tag.unit,
                tag.noise,
                float(seen.values[0, index]),
                values.get(tag.variable, np.nan),
                float(np.maximum(least[index], GROSS * tag.noise)),
            )
            for index, tag in enumerate(self.history.tags)
        }


def _thinned(rows: Indices, most: int) -> Indices:
    return rows if len(rows) <= most else rows[np.linspace(0, len(rows) - 1, most).round().astype(int)]
