"""Laws for other states of the plant than the usual one: with an exchanger out, or with a handle in manual.

They are linear, as each covers a small part of the plant's range, and all share each call of the simulator.
"""

from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from hensoc.errors import listing
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.numerics.memory import Memory
from hensoc.numerics.sqp import Shortcut
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import performance_of
from hensoc.soc.design.coverage import PlantCondition, coverages, joined_inputs
from hensoc.soc.design.methods.gradient import AROUND, CLOSE, UNDER_WAY, Laws
from hensoc.soc.design.optimum import Optimum, descend
from hensoc.soc.design.problem import Inputs, take
from hensoc.soc.design.samples import Samples, simulate_samples
from hensoc.soc.design.sampling import around
from hensoc.soc.design.validation import SETTLED_WITHIN, STEPS, Outcome, Runs, Trial
from hensoc.soc.law.control_law import Law
from hensoc.soc.law.handles import Handles
from hensoc.soc.law.model import Model, Variant
from hensoc.soc.law.safeguards import Coverage, Safeguards

MOST_VARIANTS = 24
"""Of each kind. Each adds a law and two covariances to the model, so a larger network gets none."""
_OUTAGE_RUNS, _MANUAL_RUNS, _VALIDATION_RUNS = 90, 1000, 30
"""Each run of an outage costs a descent to its optimum. A handle in manual needs none."""
_ACCURACY = 1e-5  # of the cost scale: such an optimum is only sampled around, and judged against
_DESCENT_STEPS = 30
_SAMPLES_PER_SENSOR = 30
_SPREADS = {CLOSE: 0.03, AROUND: 0.10, UNDER_WAY: 0.05}
_SHARES = (0.4, 0.4, 0.2)  # of the samples, in those groups
_WEIGHTS = (1.0, 1.0, 0.1)  # a linear law must also be about right on the way from the usual optimum
_SHORT_STEPS = 0.3
"""A curvature that was found for the usual plant may be too low for another, and then only this damping settles."""
_MANUAL_REACH = 0.3
"""Of its span: how far from its best position a handle in manual is covered."""


def with_coverage(study: Study, model: Model) -> Model:
    """The model with its safeguards."""
    sensors, training = _sensors(study, model), _solved(study.training)
    usual = PlantCondition(training.disturbances, training.optimum.positions, study.handles.start[None])
    return replace(model, safeguards=Safeguards(coverage=coverages(study, sensors, [usual])[0] if sensors else None))


def with_variants(study: Study, model: Model) -> Model:
    """The model with its outage and manual laws. A surrogate has no samples of those states."""
    if not (model.safeguards and model.safeguards.coverage) or study.effort.on_surrogate:
        return model
    sizes, handles, notes = _exchanger_sizes(study), _handles_to_hold(study.handles), []
    if len(sizes) > MOST_VARIANTS:
        notes.append(
            f"With more than {MOST_VARIANTS} exchangers there are no outage laws: the loop holds in an outage."
        )
        sizes = {}
    if len(handles) > MOST_VARIANTS:
        notes.append(f"With more than {MOST_VARIANTS} handles, one in manual is covered only near its best position.")
        handles = []
    study.progress(f"Designing laws for {len(sizes)} outages, and for {len(handles)} handles in manual")
    usual = _solved(study.training)
    usual = usual.take(np.resize(np.arange(usual.count), _VALIDATION_RUNS + _MANUAL_RUNS))
    trials = _with_outages(study, usual.take(np.arange(_VALIDATION_RUNS + _OUTAGE_RUNS)), sizes)
    trials |= {name: _with_one_held(study, usual, name) for name in handles}
    variants = _variants(study, model, usual, trials, sizes)
    if lacking := [name for name in sizes if name not in variants]:
        notes.append(f"No law does better than holding still with {listing(lacking)} out of service.")
    return replace(
        model,
        outages={name: variants[name] for name in sizes if name in variants},
        manual={name: variants[name] for name in handles if name in variants},
        notes=(*model.notes, *notes),
    )


def _sensors(study: Study, model: Model) -> list[int]:
    return study.problem.columns(sensor.name for sensor in model.sensors)


def _solved(trial: Trial) -> Trial:
    return trial.take(np.flatnonzero(np.isfinite(trial.optimum.cost)))


def _exchanger_sizes(study: Study) -> dict[str, str]:
    """The input that takes each exchanger out of service when it is zero."""
    return {
        name.removesuffix(".ua"): name
        for name, variable in study.problem.description.variables.items()
        if name.endswith(".ua") and variable.role == "parameter" and variable.lower <= 0 and variable.value
    }


def _handles_to_hold(handles: Handles) -> list[str]:
    """Holding either of two branches holds both, so the first stands for them."""
    seconds = {split[1] for split in handles.splits if len(split) == 2}
    return [name for name in handles.names if name not in seconds] if len(handles.independent) > 1 else []


def _with_outages(study: Study, usual: Trial, sizes: dict[str, str]) -> dict[str, Trial]:
    if not sizes:
        return {}
    inputs = joined_inputs(study, [{**usual.disturbances, size: np.zeros(usual.count)} for size in sizes.values()])
    start = np.tile(usual.optimum.positions, (len(sizes), 1))
    shortcut = study.shortcut or Shortcut(None, _ACCURACY * study.cost_scale, _DESCENT_STEPS)
    optimum = descend(study.problem, inputs, start, shortcut)
    whole = Trial(inputs, optimum, np.tile(usual.errors, (len(sizes), 1)))
    return dict(zip(sizes, map(whole.take, np.arange(whole.count).reshape(len(sizes), -1)), strict=True))


def _with_one_held(study: Study, usual: Trial, name: str) -> Trial:
    """The other branches share the rest as before. That is near enough to their best to sample around."""
    handles, at, positions = study.handles, study.handles.names.index(name), usual.optimum.positions.copy()
    middle, reach = positions[:, at].mean(), _MANUAL_REACH * handles.span[at]
    ends = max(middle - reach, handles.lower[at]), min(middle + reach, handles.upper[at])
    # Operators favour the ends: a branch that is shut, a valve that is wide open.
    held = np.interp(study.rng(f"manual {name}").uniform(-0.1, 1.1, usual.count), (0, 1), ends)
    for group, total in zip(handles.groups, handles.totals, strict=True):
        if at in group:
            positions[:, group] *= ((total - held) / np.maximum(total - positions[:, at], SETTLED_WITHIN))[:, None]
    positions[:, at] = held
    return replace(usual, optimum=replace(usual.optimum, positions=handles.project(positions)))


def _variants(
    study: Study, model: Model, usual: Trial, trials: dict[str, Trial], sizes: dict[str, str]
) -> dict[str, Variant]:
    validation = np.arange(_VALIDATION_RUNS)
    sensors, before, conditions = _sensors(study, model), usual.optimum.positions, {}
    for name, trial in trials.items():
        if 2 * (own := _solved(trial.take(np.arange(_VALIDATION_RUNS, trial.count)))).count >= _OUTAGE_RUNS:
            best = own.optimum.positions
            conditions[name] = PlantCondition(own.disturbances, best, before, sizes.get(name, ""))
    if not conditions:
        return {}
    each = list(conditions.values())
    options: list[tuple[str, Law | None, Coverage]] = []
    for name, samples, coverage in zip(
        conditions, _samples(study, each, len(sensors)), coverages(study, sensors, each), strict=True
    ):
        if coverage:
            laws = Laws(study, samples, sensors, most_degree=1)
            settings = replace(laws.first_settings, weights=_WEIGHTS)
            fitted = laws.law(1, settings if name in sizes else replace(settings, proximal_weight=0.0))
            options += [(name, x, coverage) for x in (None, fitted, replace(fitted, damping=_SHORT_STEPS))]
    if not options:
        return {}

    # An outage begins at the usual optimum. A handle in manual stays where its trial has it.
    tried = [trials[name].take(validation) for name, _, _ in options]
    held = np.repeat([np.isin(study.handles.names, name) for name, _, _ in options], len(validation), axis=0)
    start = np.vstack(
        [
            before[validation] if name in sizes else x.optimum.positions
            for (name, _, _), x in zip(options, tried, strict=True)
        ]
    )
    inputs, errors = joined_inputs(study, [x.disturbances for x in tried]), np.vstack([x.errors for x in tried])
    runs = _followed(study, [law for _, law, _ in options], inputs, errors, start, held)

    variants, least = {}, dict.fromkeys(conditions, np.inf)
    for index, ((name, law, coverage), trial) in enumerate(zip(options, tried, strict=True)):
        outcome = Outcome(trial, runs.take(slice(index * len(validation), (index + 1) * len(validation))))
        if (regret := _regret(study, outcome)) < least[name]:
            least[name] = regret
            if law:
                # Only for an outage is the optimum known.
                performance = performance_of(study.problem, outcome, False) if name in sizes else None
                variants[name] = Variant(law, performance, coverage)
    return variants


def _regret(study: Study, outcome: Outcome) -> float:
    """Over all runs: where nothing is feasible, a law should still miss least."""
    optimum: Optimum = outcome.trial.optimum
    trial = replace(outcome.trial, optimum=replace(optimum, violation=np.zeros(len(optimum.cost))))
    return float(np.nan_to_num(Outcome(trial, outcome.runs).regrets(study.cost_scale)).mean())


def _followed(
    study: Study, laws: Sequence[Law | None], inputs: Inputs, errors: Floats, start: Floats, held: Flags
) -> Runs:
    """Each law on its own equal part of the runs, with the `held` handles staying put. None holds them all."""
    problem, handles, positions = study.problem, study.handles, start.copy()
    lower, upper = np.where(held, start, handles.lower), np.where(held, start, handles.upper)
    owners, moved = np.arange(len(start)) // (len(start) // len(laws)), np.zeros(len(start))
    memory, steps = Memory(len(start)), np.zeros(len(start), dtype=np.intp)
    observed = problem.observe(positions, inputs, memory)
    live = np.flatnonzero(observed.ok)
    for _ in range(STEPS):
        setpoints, readings = positions[live], observed.readings[live] + errors[live]
        for index in np.unique(owners[live]).tolist():
            if law := laws[index]:
                own = owners[live] == index
                bounds = lower[live[own]], upper[live[own]]
                setpoints[own] = law.step(
                    readings[own][:, problem.columns(law.sensors)], setpoints[own], bounds
                ).setpoints
        moved[live] = np.abs((setpoints - positions[live]) / handles.span).max(axis=1)
        going = moved[live] > SETTLED_WITHIN / 10  # further steps change no loss that is reported
        if not (live := live[going]).size:
            break
        positions[live], steps[live] = setpoints[going], steps[live] + 1
        observed.put(live, problem.observe(positions[live], take(inputs, live), memory.at(live), rough=True))
        live = live[observed.ok[live]]
    if memory.is_used:
        observed = problem.observe(positions, inputs, memory)
    return Runs(positions, observed, moved <= SETTLED_WITHIN, steps)


def _samples(study: Study, conditions: Sequence[PlantCondition], sensors: int) -> list[Samples]:
    rng, count = study.rng("variant samples"), _SAMPLES_PER_SENSOR * (sensors + len(study.handles.each))
    groups = rng.choice(list(_SPREADS), count, p=_SHARES)
    spreads = np.array([_SPREADS[group] for group in groups])
    inputs, positions, optima = [], [], []
    for condition in conditions:
        runs = np.resize(np.arange(len(condition.best)), count)
        best, before = condition.best[runs], condition.before[rng.integers(len(condition.before), size=count)]
        centres = best + (groups == UNDER_WAY)[:, None] * rng.random((count, 1)) * (before - best)
        inputs.append(take(condition.disturbances, runs))
        positions.append(around(study.handles, centres, spreads, rng))
        optima.append(best)
    # The condition rides along in the group's number, as the simulator may fail at some points.
    labels = np.concatenate([groups + len(_SPREADS) * index for index in range(len(conditions))])
    whole = simulate_samples(
        study.problem, np.vstack(positions), joined_inputs(study, inputs), labels, np.vstack(optima)
    )
    owners, groups = np.divmod(whole.groups, len(_SPREADS))
    return [_part(replace(whole, groups=groups), np.flatnonzero(owners == x)) for x in range(len(conditions))]


def _part(samples: Samples, rows: Indices) -> Samples:
    return Samples(take(samples.disturbances, rows), *(getattr(samples, x.name)[rows] for x in fields(Samples)[1:]))
