"""Whether a case can have controlled variables at all, and what its user should know first."""

import numpy as np

from hensoc.errors import InputError, listing
from hensoc.numerics.arrays import Floats
from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.problem import ControlProblem, Inputs
from hensoc.soc.design.sampling import disturbance_ranges

MAX_CVS, MAX_SENSORS = 100, 500


def check_problem(problem: ControlProblem) -> None:
    """What can be told without a simulation."""
    description = problem.description
    if not problem.handles.each:
        holders = [target.holder for target in description.targets if target.holder]
        held = f"Every handle holds a target ({listing(holders)})." if holders else "It has no handle."
        raise InputError(
            f"{description.name}: nothing is free to control. {held} "
            'Add a split, or a bypass to an exchanger with bypass = "hot", or remove a target.'
        )
    if not problem.sensors:
        raise InputError(f"{description.name}: too few sensors: there are none. List them under [measurements].")
    sizes = ("free handles", len(problem.handles.independent), MAX_CVS), ("sensors", len(problem.sensors), MAX_SENSORS)
    for what, count, most in sizes:
        if count > most:
            raise InputError(f"{description.name}: there are {count:,} {what}, and the limit for a design is {most}.")
    for split in description.splits:
        for name in set(split) & set(disturbance_ranges(description)):
            raise InputError(f"{description.name}: {name} cannot be a disturbance while control moves its split.")


def check_feasible(study: Study) -> None:
    problem, optimum = study.problem, study.training.optimum
    if optimum.feasible.any():
        return
    name = problem.description.name
    if np.isnan(optimum.cost).all():
        inputs = problem.inputs(optimum.positions[:1], {key: x[:1] for key, x in study.training.disturbances.items()})
        reason = problem.connector.evaluate(inputs).errors.get(0, "it gave no finite result.")
        raise InputError(f"{name}: the simulator failed at every disturbance. At the first: {reason}")
    nearest = int(np.nanargmin(optimum.violation))
    entry = problem.requirements[index := int((optimum.levels[nearest] / problem.scales).argmax())]
    what = f"the target of {entry.watched}" if entry.target else f"the {entry.side} of {entry.variable}"
    amount = f"{optimum.levels[nearest, index]:.3g} {entry.unit}".strip()
    raise InputError(
        f"{name}: no feasible point was found in {study.training.count:,} disturbances. At best, {what} is missed by "
        f"{amount}. Relax it, or add area or a utility; `hensoc optimize` shows the nearest operation."
    )


def check_sensors(study: Study, sensors: list[int]) -> None:
    """Feedback needs sensors that see the process, and that tell apart the moves which it has to decide."""
    problem, trial = study.problem, study.training.take(np.flatnonzero(study.training.optimum.feasible)[:200])
    handles, name, positions = problem.handles, problem.description.name, trial.optimum.positions

    def readings(at: Floats, disturbances: Inputs) -> Floats:
        return problem.observe(at, disturbances).readings[:, sensors]

    # A handle that the optimum never moves needs no feedback, and nor does a flat direction.
    spans = handles.span[handles.independent]
    moves = (positions - positions.mean(axis=0))[:, handles.independent] / spans
    _, sizes, axes = np.linalg.svd(moves - moves @ study.flat @ study.flat.T, full_matrices=False)
    needed = axes[sizes > 1e-2 * trial.count**0.5].T
    if not needed.size:
        return
    few = trial.take(np.arange(min(20, trial.count)))
    responses = np.nan_to_num(problem.differences(readings, few.optimum.positions, few.disturbances, 0.02)) * spans
    responses /= np.abs(responses).max(axis=(0, 2), keepdims=True) + 1e-6
    told = max(int(np.linalg.matrix_rank(response @ needed, tol=1e-5)) for response in responses)
    advice = "Add temperatures around the exchangers that the free handles affect to [measurements]."
    if all(problem.sensors[index].variable in handles.names for index in sensors):
        raise InputError(f"{name}: too few sensors: they show only the free handles, and no disturbance. {advice}")
    if told < needed.shape[1]:
        raise InputError(
            f"{name}: too few sensors: the optimum moves the free handles ({listing(handles.names)}) in "
            f"{needed.shape[1]} independent way{'s' * (needed.shape[1] > 1)}, and the sensors show {told}. {advice}"
        )


def flat_notes(study: Study) -> list[str]:
    if not (count := study.flat.shape[1]):
        return []
    names = [study.handles.names[index] for index in study.handles.independent]
    shares = (study.flat**2).sum(axis=1)
    alone = [name for name, share in zip(names, shares, strict=True) if share > 0.999]
    together = [name for name, share in zip(names, shares, strict=True) if 0.01 < share <= 0.999]
    what = [listing(alone)] * bool(alone) + [f"some joint moves of {listing(together)}"] * (count > len(alone))
    return [
        f"The cost does not depend on {', nor on '.join(what)}. The law leaves that alone unless a constraint needs it."
    ]
