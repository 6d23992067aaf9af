"""Laws for other states of the plant than the usual one: with an exchanger out, or with a handle in manual.

They are linear, as each covers a small part of the plant's range, and all share each call of the simulator.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from hensoc.errors import listing
from hensoc.numerics.arrays import Floats, Indices
from hensoc.numerics.memory import Memory
from hensoc.numerics.sqp import Shortcut
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.comparison import performance_of
from hensoc.soc.design.coverage import PlantCondition, coverages, joined_inputs
from hensoc.soc.design.methods.gradient import AROUND, CLOSE, UNDER_WAY, Laws
from hensoc.soc.design.optimum import descend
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
    before = usual.optimum.positions
    variants = _best(study, _options(study, model, before, trials, sizes), before)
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


@dataclass(frozen=True, eq=False)
class _Option:
    name: str
    is_outage: bool
    law: Law | None
    """None holds still."""
    coverage: Coverage
    trial: Trial


def _options(
    study: Study, model: Model, before: Floats, trials: dict[str, Trial], sizes: dict[str, str]
) -> list[_Option]:
    sensors, conditions, options = _sensors(study, model), {}, []
    for name, trial in trials.items():
        if 2 * (own := _solved(trial.take(np.arange(_VALIDATION_RUNS, trial.count)))).count >= _OUTAGE_RUNS:
            conditions[name] = PlantCondition(own.disturbances, own.optimum.positions, before, sizes.get(name, ""))
    if not (each := list(conditions.values())):
        return []
    found = zip(conditions, _samples(study, each, len(sensors)), coverages(study, sensors, each), strict=True)
    for name, samples, coverage in found:
        if coverage:
            laws = Laws(study, samples, sensors, most_degree=1)
            settings = replace(laws.first_settings, weights=_WEIGHTS)
            # With a handle held, the optimum is not known well enough to be pulled towards.
            law = laws.law(1, settings if name in sizes else replace(settings, proximal_weight=0.0))
            trial = trials[name].take(np.arange(_VALIDATION_RUNS))
            tried = None, law, replace(law, damping=_SHORT_STEPS)
            options += [_Option(name, name in sizes, x, coverage, trial) for x in tried]
    return options


def _best(study: Study, options: Sequence[_Option], before: Floats) -> dict[str, Variant]:
    """For each state, the law that does best in closed loop, unless that is to hold still."""
    if not options:
        return {}
    handles, before = study.handles, before[:_VALIDATION_RUNS]
    held = np.repeat([np.isin(handles.names, x.name) for x in options], _VALIDATION_RUNS, axis=0)
    best = np.vstack([x.trial.optimum.positions for x in options])
    bounds = np.where(held, best, handles.lower), np.where(held, best, handles.upper)
    # An outage begins at the usual optimum. Beside a held handle, the others begin where another run left them.
    upset = np.roll(before, 1, axis=0) - before
    start = np.vstack([before if x.is_outage else x.trial.optimum.positions + upset for x in options])
    inputs = joined_inputs(study, [x.trial.disturbances for x in options])
    runs = _followed(study, options, inputs, handles.project(start, *bounds), bounds)
    variants, least = {}, dict.fromkeys((x.name for x in options), np.inf)
    for index, option in enumerate(options):
        outcome = Outcome(option.trial, runs.take(slice(index * _VALIDATION_RUNS, (index + 1) * _VALIDATION_RUNS)))
        if (regret := _regret(study, outcome)) < least[option.name]:
            least[option.name] = regret
            if option.law:
                performance = performance_of(study.problem, outcome, False) if option.is_outage else None
                variants[option.name] = Variant(option.law, performance, option.coverage)
    return variants


def _regret(study: Study, outcome: Outcome) -> float:
    """Over all runs, as a law should miss least where nothing is feasible. One that still creeps is no worse for it."""
    trial, runs = outcome.trial, outcome.runs
    trial = replace(trial, optimum=replace(trial.optimum, violation=np.zeros(trial.count)))
    regrets = Outcome(trial, replace(runs, settled=np.ones(trial.count, dtype=bool))).regrets(study.cost_scale)
    return float(np.nan_to_num(regrets).mean())


def _followed(
    study: Study, options: Sequence[_Option], inputs: Inputs, positions: Floats, bounds: tuple[Floats, Floats]
) -> Runs:
    """Each option on its own runs."""
    problem, handles, errors = study.problem, study.handles, np.vstack([x.trial.errors for x in options])
    owners, moved = np.arange(len(positions)) // _VALIDATION_RUNS, np.zeros(len(positions))
    memory, steps = Memory(len(positions)), np.zeros(len(positions), dtype=np.intp)
    observed = problem.observe(positions, inputs, memory)
    live = np.flatnonzero(observed.ok)
    for _ in range(STEPS):
        setpoints, readings = positions[live], observed.readings[live] + errors[live]
        for index in np.unique(owners[live]).tolist():
            if law := options[index].law:
                own, columns = owners[live] == index, problem.columns(law.sensors)
                within = bounds[0][live[own]], bounds[1][live[own]]
                setpoints[own] = law.step(readings[own][:, columns], setpoints[own], within).setpoints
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
