"""The design campaign: fit each method, choose in closed loop, and validate on fresh disturbances."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from hensoc.connectors.base import Connector
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.connectors.quick_checks import check_simulator
from hensoc.errors import InputError, suggest
from hensoc.soc.design.assembly import assemble_model
from hensoc.soc.design.budget.spending import Spending, budget_for
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import Candidate, outcomes_of, performance_of, rival_notes
from hensoc.soc.design.design_checks import check_feasible, check_problem, check_sensors, flat_notes
from hensoc.soc.design.effort import MAX_SAMPLES, effort_for
from hensoc.soc.design.fallbacks import design_fallbacks, fallback_notes
from hensoc.soc.design.methods.base import Fitted, Method, NotApplicableError
from hensoc.soc.design.methods.catalogue import BASELINES, CONSTANT, DEFAULTS, RIVALS, method_named
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.samples import Samples, simulate_samples
from hensoc.soc.design.sampling import PLANS
from hensoc.soc.design.selection import Selection, allowed_sensors, select_sensors
from hensoc.soc.design.validation import STEPS, Outcome
from hensoc.soc.law.model import Model

MIN_SAMPLES = 20
_SAMPLES_ON_A_SURROGATE = 8000


@dataclass(frozen=True, eq=False)
class Design:
    model: Model
    candidates: dict[str, Candidate]
    """By method. Under a budget, the chosen law and constant handles are measured and the others are estimated."""
    problem: ControlProblem
    """Under a budget, this is the surrogate."""
    samples: Samples
    """What the chosen law was fitted to or, for a method that fits none, where its validation runs ended."""
    calls: int
    """The points that the simulator was asked for in all."""
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each method that does not apply does not."""
    selection: Selection | None = None
    budget: int | None = None
    estimates: dict[str, Candidate] = field(default_factory=dict)
    """Under a budget: every method on the surrogate."""

    @property
    def chosen(self) -> Candidate:
        return self.candidates[self.model.method]

    @property
    def compared(self) -> dict[str, Candidate]:
        """Every method, on the same disturbances and sensor errors."""
        return self.estimates or self.candidates


def design(
    connector: Connector,
    *,
    case_text: str | None = None,
    method: str | Method | None = None,
    seed: int = 0,
    samples: int | None = None,
    progress: Callable[[str], None] = lambda text: None,
    compare: bool = False,
    max_sensors: int | None = None,
    require: Sequence[str] = (),
    exclude: Sequence[str] = (),
    budget: int | None = None,
    sampling: str | None = None,
    fallbacks: bool = True,
) -> Design:
    """Design controlled variables for any process. The same seed gives the same simulator calls and the same model.

    `compare` runs every method that applies. `max_sensors` chooses the best sensors, among them those in `require`;
    no law reads those in `exclude`. `budget` is the most simulator calls, and an expensive connector always has one.
    `sampling` is random, latin-hypercube, sobol or factorial. `fallbacks` adds a law for the loss of each sensor.
    """
    asked = method_named(method) if isinstance(method, str) else method
    _check_options(samples, sampling)
    problem = ControlProblem(connector)
    check_problem(problem)
    sensors, required = allowed_sensors(problem, max_sensors, require, exclude)
    spending, effort = None, replace(effort_for(problem, samples), plan=sampling or "random")
    if (budget := budget_for(problem, budget)) is not None:
        spending = Spending(connector, budget, sampling or "sobol", seed, progress)
        problem = ControlProblem(spending.surrogate)
        effort = replace(effort_for(problem, samples or _SAMPLES_ON_A_SURROGATE), on_surrogate=True)
    else:
        check_simulator(connector, progress)
    layout = connector.simulator.case if isinstance(connector, BuiltinConnector) else None
    study = Study(problem, effort, seed, progress, layout)
    progress(f"Finding the optimum at {study.effort.training_runs:,} disturbances")
    check_feasible(study)
    check_sensors(study, sensors)

    selection = None
    if max_sensors is not None:
        selection = select_sensors(study, sensors, required, max_sensors, asked)
        check_sensors(study, sensors := selection.sensors)

    contenders = (asked,) if asked else DEFAULTS
    others = (*DEFAULTS, *RIVALS) if compare else (CONSTANT,) if asked else BASELINES
    fitted, calls, skipped = _fitted(study, contenders, others, sensors)
    names = [each.name for each in contenders]
    chosen = study.best_of(dict(zip(names, study.scores([fitted[name].law for name in names]), strict=True)))
    laws = {name: each.law for name, each in fitted.items()}

    def judged(outcomes: dict[str, Outcome], estimated: bool) -> dict[str, Candidate]:
        return {
            name: Candidate(fitted[name], outcome, performance_of(problem, outcome, estimated), calls[name])
            for name, outcome in outcomes.items()
        }

    progress(f"Validating in closed loop on {study.effort.validation_runs:,} fresh disturbances")
    candidates = compared = judged(outcomes_of(problem, laws, study.validation), bool(spending))
    if spending:
        candidates = compared | judged(spending.measure({x: laws[x] for x in (chosen, CONSTANT.name)}), False)
    spare = design_fallbacks(study, chosen, compared[chosen], laws[CONSTANT.name]) if fallbacks else {}
    notes = [
        *_warnings(candidates[chosen], candidates[CONSTANT.name]),
        *(
            spending.notes(candidates[chosen].performance, compared[chosen].performance, 1e-4 * study.cost_scale)
            if spending
            else ()
        ),
        *rival_notes(compared, chosen, (1e-4 if spending else 1e-6) * study.cost_scale),
        *fitted[chosen].notes,
        *flat_notes(study),
        *(fallback_notes(compared[chosen], spare) if fallbacks else ()),
    ]
    model = assemble_model(study, chosen, laws[chosen], candidates[chosen].performance, notes, case_text, spare)
    kept = fitted[chosen].samples or _ends(problem, compared[chosen].outcome)
    result = Design(model, candidates, problem, kept, problem.calls, skipped, selection)
    return replace(result, calls=spending.ledger.spent, budget=budget, estimates=compared) if spending else result


def _check_options(samples: int | None, sampling: str | None) -> None:
    if samples is not None and not MIN_SAMPLES <= samples <= MAX_SAMPLES:
        raise InputError(f"The number of samples must be from {MIN_SAMPLES} to {MAX_SAMPLES:,}, not {samples:,}.")
    if sampling is not None and sampling not in PLANS:
        raise InputError(f"There is no sampling plan '{sampling}'. {suggest(sampling, PLANS)}")


def _fitted(
    study: Study, contenders: Sequence[Method], others: Sequence[Method], sensors: Sequence[int]
) -> tuple[dict[str, Fitted], dict[str, int], dict[str, str]]:
    """By method: the law, the calls that it took, and the reason where there is none."""
    fitted, calls, skipped = {}, {}, {}
    for each in (*contenders, *others):
        if each.name in fitted or each.name in skipped:
            continue
        study.progress(f"Fitting {each.name}")
        try:
            fitted[each.name], calls[each.name] = study.counted(partial(each.fit, study, sensors))
        except NotApplicableError as reason:
            if each in contenders:
                raise InputError(f"{study.problem.description.name}: {each.name} does not apply: {reason}") from None
            skipped[each.name] = str(reason)
    return fitted, calls, skipped


def _ends(problem: ControlProblem, outcome: Outcome) -> Samples:
    groups = np.zeros(outcome.trial.count, dtype=np.intp)
    return simulate_samples(problem, outcome.runs.positions, outcome.trial.disturbances, groups)


def _warnings(chosen: Candidate, constant: Candidate) -> list[str]:
    result, warnings = chosen.performance, []
    shortfalls = {
        "no operation meets every target and limit": result.infeasible,
        "the law ends past a target or limit that could have been met": result.violations,
        f"the law has not settled after {STEPS} steps": result.unsettled,
        "the simulator failed": result.failed,
    }
    for what, count in shortfalls.items():
        if count:
            warnings.append(f"At {100 * count / result.runs:.3g} % of the disturbances, {what}.")
    gains = constant.outcome.losses - chosen.outcome.losses
    no_safer = constant.performance.violations <= result.violations
    if chosen is not constant and no_safer and np.isfinite(gains).any() and np.nanmean(gains) <= 0:
        warnings.append("Constant handles do at least as well as this law, so feedback gains nothing here.")
    return warnings
