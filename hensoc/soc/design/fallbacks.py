"""A validated law for the loss of each one sensor."""

from collections.abc import Sequence

import numpy as np

from hensoc.errors import listing
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import Candidate, performance_of
from hensoc.soc.design.methods.catalogue import CONSTANT
from hensoc.soc.design.methods.subsets import SubsetLaws
from hensoc.soc.design.validation import Outcome, validate
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.model import Fallback

MOST_SENSORS = 100
"""A model's size grows with the square of its sensors, so beyond this it has no fallbacks."""
_RUNS = 200


def design_fallbacks(study: Study, method: str, chosen: Candidate, constant: Law) -> dict[str, Fallback]:
    """By the sensor that has failed. Where the others cannot beat constant handles, the fallback is those."""
    problem, names = study.problem, chosen.fitted.law.sensors
    if not 0 < len(names) <= MOST_SENSORS:
        return {}
    sensors, estimated = problem.columns(names), chosen.performance.estimated
    trial = chosen.outcome.trial.take(np.arange(min(_RUNS, chosen.outcome.trial.count)))
    held, main = (validate(problem, law, trial) for law in (constant, chosen.fitted.law))

    def tried(name: str, law: Law) -> tuple[str, Law, Outcome]:
        return name, law, validate(problem, law, trial)

    def fallback(rest: Sequence[int]) -> Fallback:
        options, laws = [], SubsetLaws.of(study, sensors)
        if rest:
            refit = chosen.fitted.refit if laws.are_quick else None
            options.append(tried(method, refit(rest)) if refit else tried(laws.method, laws.law(rest)))
            if _trouble(options[0][2]) > _trouble(main) + 0.02:
                options.append(tried(laws.method, laws.retuned(rest)))
        options.append((CONSTANT.name, constant, held))
        name, law, outcome = min(options, key=lambda option: option[2].regrets(study.cost_scale).mean())
        return Fallback(law, performance_of(problem, outcome, estimated), name)

    # No step can be made without a free handle's position, whatever the law.
    spared = {name: sensor for name, sensor in zip(names, sensors, strict=True) if name not in study.handles.names}
    study.progress(f"Designing a fallback for the loss of each of {len(spared)} sensors")
    return {name: fallback([x for x in sensors if x != failed]) for name, failed in spared.items()}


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
        if each.validation and each.validation.violations / each.validation.runs > main_violations + 0.01
    ]
    if not unsafe:
        return []
    return [
        f"Without {'any one of ' * (len(unsafe) > 1)}{listing(unsafe)}, the fallback misses a target or limit more "
        "often than the full law does. Consider a second sensor there."
    ]
