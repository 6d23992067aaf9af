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
from hensoc.soc.design.assessment import Assessment, assess, assessment_notes
from hensoc.soc.design.budget.spending import Spending, budget_for
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import Candidate, outcomes_of, performance_of, rival_notes
from hensoc.soc.design.design_checks import check_feasible, check_problem, check_sensors, flat_notes
from hensoc.soc.design.effort import MAX_SAMPLES, effort_for
from hensoc.soc.design.fallbacks import design_fallbacks, fallback_notes
from hensoc.soc.design.methods.base import Fitted, Method, NotApplicableError
from hensoc.soc.design.methods.catalogue import BASELINES, CONSTANT, DEFAULTS, RIVALS, better_default, method_named
from hensoc.soc.design.methods.gradient import Gradient
from hensoc.soc.design.objective_check import check_objective
from hensoc.soc.design.problem import ControlProblem
from hensoc.soc.design.samples import Samples, simulate_samples
from hensoc.soc.design.sampling import PLANS
from hensoc.soc.design.selection import Selection, allowed_sensors, select_sensors
from hensoc.soc.design.time_left import Countdown
from hensoc.soc.design.validation import STEPS, Outcome
from hensoc.soc.design.variants import with_coverage, with_variants
from hensoc.soc.law.model import Model

MIN_SAMPLES = 20
_SAMPLES_ON_A_SURROGATE = 8000
_OPTIMUM_RESOLVES, _SURROGATE_RESOLVES = 1e-6, 1e-4  # of the cost scale: losses that differ by less are equal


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
    assessment: Assessment | None = None
    """The chosen law's gain, and how it does in harder trials. Under a budget, these are estimated."""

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
    keep: Callable[[Model], None] = lambda model: None,
) -> Design:
    """Design controlled variables for any process. The same seed gives the same simulator calls and the same model.

    `compare` runs every method that applies. `max_sensors` chooses the best sensors, among them those in `require`;
    no law reads those in `exclude`. `budget` is the most simulator calls, and an expensive connector always has one.
    `sampling` is random, latin-hypercube, sobol or factorial. `fallbacks` adds a law for the loss of each sensor.
    `keep` is given the model as soon as its law is validated, before any fallback is designed.
    """
    asked = method_named(method) if isinstance(method, str) else method
    _check_options(samples, sampling)
    problem = ControlProblem(connector)
    check_problem(problem)
    check_objective(problem)
    sensors, required = allowed_sensors(problem, max_sensors, require, exclude)
    spending, effort = None, replace(effort_for(problem, samples), plan=sampling or "random")
    if (budget := budget_for(problem, budget)) is not None:
        spending = Spending(connector, budget, sampling or "sobol", seed, progress)
        problem = ControlProblem(spending.surrogate)
        effort = replace(effort_for(problem, samples or _SAMPLES_ON_A_SURROGATE), on_surrogate=True)
    else:
        check_simulator(connector, progress)
    layout = connector.simulator.case if isinstance(connector, BuiltinConnector) else None
    contenders = (asked,) if asked else DEFAULTS
    others = (*DEFAULTS, *RIVALS) if compare else (CONSTANT,) if asked or effort.thrifty else BASELINES
    countdown = Countdown(progress, _stages(contenders, others, max_sensors is not None, fallbacks))
    countdown.other_seconds = spending.seconds_left if spending else 0.0
    study = Study(problem, effort, seed, countdown, layout)

    countdown.begin("optimum")
    countdown(f"Finding the optimum at {study.effort.training_runs:,} disturbances")
    check_feasible(study)
    check_sensors(study, sensors)
    selection = None
    if max_sensors is not None:
        countdown.begin("selection")
        selection = select_sensors(study, sensors, required, max_sensors, asked)
        check_sensors(study, sensors := selection.sensors)

    fits = _fitted(study, countdown, contenders, others, sensors)
    countdown.begin("validation")
    countdown(f"Validating in closed loop on {study.effort.validation_runs:,} fresh disturbances")
    laws = {name: each.law for name, each in fits.fitted.items()}
    candidates = compared = fits.judged(problem, outcomes_of(problem, laws, study.validation), bool(spending))
    chosen, constant = compared[fits.chosen], compared[CONSTANT.name]
    if spending:
        countdown(f"Measuring the loss on the simulator, with the last {spending.ledger.left:,} calls")
        measured = spending.measure({name: laws[name] for name in (fits.chosen, CONSTANT.name)})
        candidates = compared | fits.judged(problem, measured, False)
        countdown.leave_out_other()

    countdown.begin("assessment")
    countdown("Trying the corners of the range, noise on every scan, and plants that differ from the case")
    assessment = assess(study, chosen.fitted.law, chosen.outcome, constant.fitted.law)
    negligible = (_SURROGATE_RESOLVES if spending else _OPTIMUM_RESOLVES) * study.cost_scale
    notes = [
        *_warnings(candidates[fits.chosen], candidates[CONSTANT.name]),
        *assessment_notes(study, assessment, chosen.performance),
        *(spending.notes(candidates[fits.chosen].performance, chosen.performance, negligible) if spending else ()),
        *rival_notes(compared, fits.chosen, negligible),
        *chosen.fitted.notes,
        *flat_notes(study),
    ]
    model = assemble_model(study, fits.chosen, candidates[fits.chosen], chosen.outcome, notes, case_text)
    model = with_coverage(study, model)
    keep(model)

    if fallbacks:
        countdown.begin("fallbacks")
        spare = design_fallbacks(study, fits.chosen, chosen, constant.fitted.law)
        model = replace(model, fallbacks=spare, notes=(*model.notes, *fallback_notes(chosen, spare)))
        countdown.begin("variants")
        model = with_variants(study, model)
    kept = chosen.fitted.samples or _ends(problem, chosen.outcome)
    result = Design(model, candidates, problem, kept, problem.calls, fits.skipped, selection, assessment=assessment)
    return replace(result, calls=spending.ledger.spent, budget=budget, estimates=compared) if spending else result


def _stages(contenders: Sequence[Method], others: Sequence[Method], selects: bool, fallbacks: bool) -> dict[str, float]:
    """About how long each takes, against the others, on the bundled cases."""
    fits = {x.name: 3.0 if isinstance(x, Gradient) else 0.4 * (x is not CONSTANT) for x in (*contenders, *others)}
    stages = {"optimum": 2.5, "selection": 10.0 * selects, "validation": 0.7, "assessment": 4.0}
    return {**stages, **fits, "fallbacks": 3.0 * fallbacks, "variants": 2.0 * fallbacks}


def _check_options(samples: int | None, sampling: str | None) -> None:
    if samples is not None and not MIN_SAMPLES <= samples <= MAX_SAMPLES:
        raise InputError(f"The number of samples must be from {MIN_SAMPLES} to {MAX_SAMPLES:,}, not {samples:,}.")
    if sampling is not None and sampling not in PLANS:
        raise InputError(f"There is no sampling plan '{sampling}'. {suggest(sampling, PLANS)}")


@dataclass
class _Fits:
    """By method: the law, the calls that it took, and the reason where there is none."""

    chosen: str = ""
    fitted: dict[str, Fitted] = field(default_factory=dict)
    calls: dict[str, int] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def judged(self, problem: ControlProblem, outcomes: dict[str, Outcome], estimated: bool) -> dict[str, Candidate]:
        return {
            name: Candidate(self.fitted[name], outcome, performance_of(problem, outcome, estimated), self.calls[name])
            for name, outcome in outcomes.items()
        }


def _fitted(
    study: Study, countdown: Countdown, contenders: Sequence[Method], others: Sequence[Method], sensors: Sequence[int]
) -> _Fits:
    fits, methods = _Fits(), [*contenders, *others]
    if study.effort.thrifty and contenders is DEFAULTS:
        countdown.begin(contenders[0].name)
        countdown("Fitting and tuning a linear and a quadratic law")
        contenders, rest = better_default(study, sensors)
        methods = [*contenders, *rest, *others]
    for each in methods:
        if each.name in fits.fitted or each.name in fits.skipped:
            continue
        countdown.begin(each.name)
        countdown(f"Fitting {each.name}")
        try:
            fits.fitted[each.name], fits.calls[each.name] = study.counted(partial(each.fit, study, sensors))
        except NotApplicableError as reason:
            if each in contenders:
                raise InputError(f"{study.problem.description.name}: {each.name} does not apply: {reason}") from None
            fits.skipped[each.name] = str(reason)
    fits.chosen, *rivals = names = [each.name for each in contenders]
    if rivals:
        fits.chosen = study.best_of(dict(zip(names, study.scores([fits.fitted[x].law for x in names]), strict=True)))
    return fits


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
