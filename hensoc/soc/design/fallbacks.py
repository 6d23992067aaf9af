"""A validated law for the loss of each one sensor."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hensoc.errors import listing
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import Candidate, performance_of
from hensoc.soc.design.methods.catalogue import CONSTANT
from hensoc.soc.design.methods.subsets import SubsetLaws
from hensoc.soc.design.validation import Outcome, validate_all
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Fallback
from hensoc.soc.law.polynomial import Polynomial

MOST_SENSORS = 100
"""A model's size grows with the square of its sensors, so beyond this it has no fallbacks."""
_RUNS = 200
_MOST_RETUNED = 4  # in a large network, where each takes as long as six fallbacks
_HARMFUL_SHARE = 0.1  # of the mean loss of constant handles
_MORE_VIOLATIONS = 0.01  # of the runs: worth a note
_MORE_TROUBLE = 0.02  # of the runs: less is chance


def design_fallbacks(study: Study, method: str, chosen: Candidate, constant: Law) -> dict[str, Fallback]:
    """By the sensor that has failed. Where the others cannot beat constant handles, the fallback is those."""
    problem, names = study.problem, chosen.fitted.law.sensors
    if not 0 < len(names) <= MOST_SENSORS:
        return {}
    sensors, estimated = problem.columns(names), chosen.performance.estimated
    trial = chosen.outcome.trial.take(np.arange(min(_RUNS, study.effort.tuning_runs // 2, chosen.outcome.trial.count)))
    # No step can be made without a free handle's position, whatever the law.
    spared = {name: sensor for name, sensor in zip(names, sensors, strict=True) if name not in study.handles.names}
    study.progress(f"Designing a fallback for the loss of each of {len(spared)} sensors")
    rests = {name: rest for name, failed in spared.items() if (rest := [x for x in sensors if x != failed])}
    laws = SubsetLaws.of(study, sensors)
    refit = chosen.fitted.refit if laws.are_quick else None
    first = {name: (refit or laws.law)(rest) for name, rest in rests.items()}
    held, main, *outcomes = validate_all(problem, [constant, chosen.fitted.law, *first.values()], trial)
    options: dict[str, list[tuple[str, Law, Outcome]]] = {name: [] for name in spared}
    for (name, law), outcome in zip(first.items(), outcomes, strict=True):
        options[name].append((method if refit else laws.method, law, outcome))
    troubled = [name for name in rests if _trouble(options[name][0][2]) > _trouble(main) + _MORE_TROUBLE]
    if study.effort.thrifty:
        troubled = sorted(troubled, key=lambda name: -options[name][0][2].violated.sum())[:_MOST_RETUNED]
    second = dict(zip(troubled, laws.retuned([rests[name] for name in troubled]), strict=True))
    for (name, law), outcome in zip(second.items(), validate_all(problem, [*second.values()], trial), strict=True):
        options[name].append((laws.method, law, outcome))

    harmful = _HARMFUL_SHARE * np.nan_to_num(held.losses).mean()
    blind = {name: kept for name in rests if (kept := _holding_its_branch(*options[name][0][1:], harmful))}
    for (name, law), outcome in zip(blind.items(), validate_all(problem, [*blind.values()], trial), strict=True):
        options[name] = [(options[name][0][0], law, outcome)]

    def best(tried: Sequence[tuple[str, Law, Outcome]]) -> Fallback:
        name, law, outcome = min(tried, key=lambda option: option[2].regrets(study.cost_scale).mean())
        return Fallback(law, performance_of(problem, outcome, estimated), name)

    return {
        name: best(tried + [(CONSTANT.name, constant, held)] * (name not in blind)) for name, tried in options.items()
    }


def _holding_its_branch(law: Law, outcome: Outcome, harmful: float) -> Law | None:
    """The law with the handle that it misplaces most left where it is, if it can lose more than `harmful`.

    When a sensor fails the handles are near their best, so a guess for one would be worse than no move. With
    constraints every handle may be needed.
    """
    handles, gradient = law.handles, law.gradient
    can_hold = law.anchor is None and not law.constraints and len(handles.independent) > 1
    if not (can_hold and isinstance(gradient, Polynomial) and np.nan_to_num(outcome.losses).max() > harmful):
        return None
    errors = np.nan_to_num(outcome.runs.positions - outcome.trial.optimum.positions) / handles.span
    row = handles.basis[(errors**2).mean(axis=0).argmax()]
    # Taking this off the gradient gives the step of the same programme, with that handle's move set to zero.
    towards = np.linalg.solve(law.curvature, row)
    keep = np.eye(len(row)) - np.outer(row, towards) / (row @ towards)
    parts = {x: keep @ part for x in ("constant", "linear", "quadratic") if (part := getattr(gradient, x)) is not None}
    return replace(law, gradient=replace(gradient, **parts))


def _trouble(outcome: Outcome) -> float:
    """The share of the runs that miss a target or limit, or do not settle. Other settings may mend that."""
    return float((outcome.violated | (outcome.judged & ~outcome.runs.settled)).mean())


def fallback_notes(chosen: Candidate, fallbacks: dict[str, Fallback]) -> list[str]:
    main_violations = chosen.performance.violations / chosen.performance.runs
    if len(chosen.fitted.law.sensors) > MOST_SENSORS:
        return [f"A model with more than {MOST_SENSORS} sensors has no fallbacks. Choose fewer with --max-sensors."]
    unsafe = [
        name
        for name, each in fallbacks.items()
        if each.validation and each.validation.violations / each.validation.runs > main_violations + _MORE_VIOLATIONS
    ]
    if not unsafe:
        return []
    return [
        f"Without {'any one of ' * (len(unsafe) > 1)}{listing(unsafe)}, the fallback misses a target or limit more "
        "often than the full law does. Consider a second sensor there."
    ]
