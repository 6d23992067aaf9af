"""Reconciling a table of readings with a case's balances, from cleaning to the test for faulty sensors."""

import os
import warnings
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from hensoc.case.loading import load_case
from hensoc.case.schema import Case
from hensoc.errors import InputError, listing
from hensoc.monitoring.cleaning import SETTLING, clean
from hensoc.monitoring.history import History, read_history
from hensoc.monitoring.learning.learn import DRAWS
from hensoc.monitoring.reconciliation.alternating import Alternating, alternate
from hensoc.monitoring.reconciliation.balances import SiteBalances, SolvedBalances
from hensoc.monitoring.reconciliation.gross_errors import GROSS, FaultSearch, checked_share, critical_value
from hensoc.monitoring.reconciliation.imbalance import imbalances
from hensoc.monitoring.reconciliation.least_squares import Linearised, Observations, solve, uncertainties
from hensoc.monitoring.reconciliation.network_balances import NetworkBalances
from hensoc.monitoring.reconciliation.over_time import OverTime, cleanings_of, reconcile_rows
from hensoc.monitoring.reconciliation.plausibility import leave_out_impossible_rows
from hensoc.monitoring.reconciliation.result import Event, Reconciliation, SensorCheck
from hensoc.monitoring.reconciliation.sensors import Instruments, scale_noise, tags_of
from hensoc.monitoring.reconciliation.summary import Summary, solve_rows, summarise, thinned
from hensoc.monitoring.reconciliation.typical import assumptions, first_solution, with_assumptions
from hensoc.numerics.arrays import Floats, Indices
from hensoc.tables.options import TableOptions
from hensoc.tables.readings import Paths

MAX_PARAMETERS = 1000

_MOST_PERIODS = 12
_LEAST_ROWS_IN_PERIOD = 50
_UNDERSTATED = 1.5  # the factor from which readings scatter by more than their noise
_STEADY_BY_CHANCE = 1e-3
_NOISE_PAIRS = 60  # of neighbouring rows
_LEAST_NOISE_CHECKS = 30
_ASSUMPTION_ROWS = 20
_ASSUMPTION_HOLDS = 0.8  # the share of those rows that must fit as well with the assumptions as without
_SAME_CHI_SQUARE = 0.05
_POWER = 1.645  # deviations beyond the critical value, at which a test finds a bias 19 times in 20


def reconcile(
    case: Case | str | os.PathLike[str],
    data: Paths,
    *,
    table: TableOptions | None = None,
    exclude: Collection[str] = (),
    settling: str = SETTLING,
    alternating: Alternating | None = None,
) -> Reconciliation:
    """Clean the readings in `data`, and find the nearest state that closes the case's mass and energy balances."""
    case = case if isinstance(case, Case) else load_case(case, allow_site=True)
    balances = balances_of(case)
    history = read_history(data, tags_of(case, balances), table, exclude)
    try:
        return reconcile_history(case, balances, history, settling, alternating)
    except InputError as error:  # a doubt about the table is then the likeliest cause
        raise InputError("\n  ".join([str(error), *history.warnings])) from None


def balances_of(case: Case) -> SolvedBalances:
    balances = SiteBalances(case.site) if case.site else NetworkBalances(case)
    if (size := balances.varying.sum()) > MAX_PARAMETERS:
        raise case.error((), f"it has {size:,} unknowns, and the limit is {MAX_PARAMETERS:,}. Reconcile it in parts.")
    if not size:
        raise case.error(("site",), "its balances allow no flow at all.")
    return balances


def reconcile_history(
    case: Case,
    balances: SolvedBalances,
    history: History,
    settling: str = SETTLING,
    alternating: Alternating | None = None,
) -> Reconciliation:
    stops: list[Event] = []

    def check_rows(rows: History) -> None:
        if isinstance(balances, NetworkBalances):
            stops.extend(leave_out_impossible_rows(balances, rows))

    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Mean of empty|All-NaN|Degrees of freedom")  # a sensor without readings
        scale_noise(case, history)
        clean(history, settling, check_rows)
        return _Run(case, balances, history, stops).finish(alternating)


class _Run:
    def __init__(self, case: Case, balances: SolvedBalances, history: History, stops: list[Event]) -> None:
        self.case, self.balances, self.history, self.stops = case, balances, history, stops
        self.instruments = Instruments.of(case, balances, history)
        self.centre = first_solution(balances, self.instruments.mean(history.values))
        if not self._is_steady():
            self._check_noise()
        self.steady = self._is_steady()
        self.assumed: dict[str, float] = {}
        self._summaries: dict[tuple[Instruments, bytes, int], Summary] = {}

    def finish(self, alternating: Alternating | None) -> Reconciliation:
        balances, history = self.balances, self.history
        if alternating and not (self.steady and isinstance(balances, NetworkBalances)):
            cause = "a site's balances are linear" if self.case.site else "these rows are not one steady state"
            raise InputError(
                f"{history.source}: {cause}, so the alternating method does not apply. Leave --method out."
            )
        periods = 1 if self.steady else int(np.clip(len(history.usable) // _LEAST_ROWS_IN_PERIOD, 1, _MOST_PERIODS))
        suspects = FaultSearch(history, self.instruments, self._summary).run(np.array_split(history.usable, periods))
        overall, stated = self._summary(self.instruments, history.usable), self.instruments
        exact, past = overall.closes(), None
        # Balances that close within the noise need no offsets, and those that do not are fitted with them.
        seen = overall.seen if exact or alternating else stated.with_biases(overall.seen)
        self.centre = self._solved(seen, overall.parameters)
        if exact or alternating:
            self.centre[~balances.varying] = stated.usual[stated.tags :]
        offsets = np.zeros(len(stated.variables)) if exact else overall.offsets(stated)
        if self.steady:
            self._assume(seen, seen)
        else:
            sample = stated.shifted(offsets).observe(history.values[thinned(history.usable, _ASSUMPTION_ROWS)])
            self._assume(seen, sample)
            past = reconcile_rows(balances, history, stated, offsets, self.centre, self.assumed, self.stops)
            self.centre, self.instruments = past.centre, past.instruments
            seen = replace(overall.seen, values=past.readings)
            if not (past.learned or exact):
                seen = replace(stated.with_biases(seen), values=past.readings + offsets)
        result = self._result(seen, overall, past, alternating)
        if self.steady and not exact:
            result = replace(result, instruments=stated.shifted(offsets))
        return replace(result, gross_errors=suspects, sensors=self._sensor_checks(result, seen, overall, stated))

    def _result(
        self, seen: Observations, overall: Summary, past: OverTime | None, alternating: Alternating | None
    ) -> Reconciliation:
        balances, history, names = self.balances, self.history, list(self.balances.variables)
        causes = np.hstack([np.diag(overall.seen.errors), self.instruments.doubt])
        near = Linearised(balances, seen, self.centre[None])
        spread = np.linalg.norm(near.sensitivity(names)[0] @ causes, axis=1)
        bound = Linearised(balances, with_assumptions(seen, self.assumed), self.centre[None])
        settled = np.isfinite(bound.sensitivity(names)[0, :, 0])
        errors = causes @ np.random.default_rng(0).normal(size=(causes.shape[1], DRAWS))
        if alternating and isinstance(balances, NetworkBalances):
            self.centre, notes = alternate(balances, seen, self.centre, alternating)
            history.notes += [*notes, "The uncertainties are the simultaneous method's. This one's are larger."]
        state = balances.state(self.centre[None], names)[0]
        learned = past.learned if past else None
        if learned and isinstance(balances, NetworkBalances):
            solution = balances.solution(self.centre[None])
            for name, exchanger in learned.exchangers.items():
                size, factors = names.index(f"{name}.ua"), balances.film_factors(solution, name)
                state[size] = exchanger.at_own_flows(solution[f"{name}.effective_ua"], factors)[0]
                spread[size] = np.hypot(
                    spread[size], state[size] ** 2 * np.abs(factors[0] / exchanger.own - 1) @ exchanger.film_errors
                )
        known, residuals = np.isfinite(state + spread), seen.residuals(balances, self.centre[None])[0]
        return Reconciliation(
            self.case,
            history,
            "alternating" if alternating else "simultaneous",
            {name: float(state[i]) for i, name in enumerate(names) if known[i]},
            {name: float(spread[i]) for i, name in enumerate(names) if known[i]},
            {name: variable.unit for name, variable in balances.variables.items()},
            {},
            [],
            float((residuals**2).sum()),
            int(near.redundancy[0]),
            float(((residuals * seen.errors)[: len(history.tags)] ** 2).sum()),
            self.steady,
            balances,
            self.instruments,
            self.centre,
            (bound.gain[0, :, : len(errors)] @ errors).T,
            imbalances(overall),
            self.assumed,
            {name: float(state[i]) for i, name in enumerate(names) if settled[i] and np.isfinite(state[i])},
            past.series if past else None,
            learned,
            sorted([*self.stops, *cleanings_of(learned)], key=lambda event: event.last),
        )

    def _summary(self, instruments: Instruments, rows: Indices) -> Summary:
        asked = instruments, rows.tobytes(), len(self.history.left_out)
        if asked not in self._summaries:
            centre = None if self.steady else self.centre
            self._summaries[asked] = summarise(self.balances, self.history, instruments, rows, centre)
        return self._summaries[asked]

    def _solved(self, seen: Observations, start: Floats) -> Floats:
        parameters, converged = solve(self.balances, seen, start)
        if not converged[0]:
            worst = np.argsort(-np.abs(seen.residuals(self.balances, parameters)[0, : self.instruments.tags]))[:3]
            raise InputError(
                f"{self.history.source}: no state with positive flows fits these readings. Check the units and the "
                f"paths, first at {listing(self.history.names[index] for index in worst)}."
            )
        return parameters[0]

    def _assume(self, overall: Observations, sample: Observations) -> None:
        """Settle what the readings leave open, and move the centre there; unless the readings contradict that."""
        if not (assumed := assumptions(self.balances, overall, self.centre)):
            return
        centre = solve(self.balances, with_assumptions(overall, assumed), self.centre)[0][0]
        free, bound = (
            (seen.residuals(self.balances, solve(self.balances, seen, start)[0]) ** 2).sum(axis=1)
            for seen, start in ((sample, self.centre), (with_assumptions(sample, assumed), centre))
        )
        if np.mean(bound < free + _SAME_CHI_SQUARE) < _ASSUMPTION_HOLDS:
            self.history.notes.append("The case's own values contradict the readings, so they fill no gap in them.")
        else:
            self.centre, self.assumed = centre, assumed

    def _is_steady(self) -> bool:
        """Whether no sensor varies by much more than its noise."""
        for tag, column in zip(self.history.tags, self.history.values.T, strict=True):
            freedom = np.count_nonzero(~np.isnan(column)) - 1
            most = _UNDERSTATED**2 * chdtri(freedom, _STEADY_BY_CHANCE / len(self.history.tags)) / max(freedom, 1)
            if freedom > 0 and np.nanvar(column, ddof=1) > most * tag.noise**2:
                return False
        return True

    def _check_noise(self) -> None:
        """Raise all noise alike if the misfit scatters from row to row by much more than the stated noise explains."""
        usable, history = self.history.usable, self.history
        firsts = thinned(np.arange(len(usable) - 1), _NOISE_PAIRS)
        seen = self.instruments.observe(history.values[usable[np.r_[firsts, firsts + 1]]])
        parameters = solve_rows(self.balances, seen, self.centre)[0]
        redundancy = np.median(uncertainties(self.balances, seen, parameters, seen.variables[:1])[1])
        before, after = np.split(seen.residuals(self.balances, parameters)[:, : len(history.tags)], 2)
        if redundancy >= 1 and redundancy * len(firsts) >= _LEAST_NOISE_CHECKS:
            factor = float(np.sqrt(np.nanmedian(((after - before) ** 2).sum(axis=1) / 2) / chdtri(redundancy, 0.5)))
            if factor > _UNDERSTATED:
                history.tags = [replace(tag, noise=tag.noise * factor) for tag in history.tags]
                self.instruments = Instruments.of(self.case, self.balances, history)
                history.notes.append(
                    f"The balances scatter {factor:.2g} times as much as the sensors' noise explains, so all noise "
                    "was raised by that factor."
                )

    def _sensor_checks(
        self, result: Reconciliation, seen: Observations, overall: Summary, stated: Instruments
    ) -> dict[str, SensorCheck]:
        loose, found = stated.with_biases(overall.seen), result.instruments
        share = checked_share(Linearised(self.balances, loose, self.centre[None]), loose)
        least = (
            (critical_value(int((share > 0).sum())) + _POWER) * loose.errors / np.sqrt(np.where(share, share, np.nan))
        )
        measured = seen.values[0] + (found if result.learned else stated).offsets
        return {
            tag.name: SensorCheck(
                tag.variable,
                tag.unit,
                tag.noise,
                float(measured[index] if stated.used[index] else stated.usual[index]),
                result.values.get(tag.variable, np.nan),
                float(np.maximum(least[index], GROSS * tag.noise)),
                float(found.offsets[index]),
                float(found.bias[index]),
            )
            for index, tag in enumerate(self.history.tags)
        }
