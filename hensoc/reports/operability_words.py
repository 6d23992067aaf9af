"""The sentences that sum up an operability analysis."""

from collections.abc import Collection, Iterable

from hensoc.errors import listing
from hensoc.flowsheet.topology import build_topology, handle_of
from hensoc.operability.analysis import Operability, OptimalOperation, Optimum, unsized
from hensoc.operability.flexibility import Flexibility
from hensoc.operability.operation import Conflict
from hensoc.operability.split_range import Saturation
from hensoc.reports.numbers import number, percent


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def saturations(active: Iterable[Saturation], most: int = 40) -> str:
    return listing((f"{name} at {bound}" for name, bound in sorted(active)), most)


def conflict_text(conflict: Conflict) -> str:
    """What cannot be held, and what stands in the way."""
    obstacles = saturations(conflict.constraints, most=12)
    if not conflict.targets:
        return f"these cannot all be kept: {obstacles}" if obstacles else "the network cannot be simulated"
    targets = f"the target{'s' * (len(conflict.targets) > 1)} of {listing(conflict.targets)} cannot be held"
    return f"{targets}, even with {obstacles}" if obstacles else f"{targets} by any handle"


def index_text(flexibility: Flexibility) -> str:
    if flexibility.conflict is None:
        return f"over {number(flexibility.index, 3)}"
    # Rounding up would turn an index just short of 1 into a pass.
    return number(flexibility.index if flexibility.covers_range else min(flexibility.index, 0.999), 3)


def served_share(operation: OptimalOperation) -> float:
    """The part of the feasible range in which the recommended loops settle at the optimum."""
    regions, served = operation.regions.regions, operation.loops.verdict.served if operation.loops else ()
    feasible = sum(region.share for region in regions)
    return sum(regions[index].share for index in served) / feasible if feasible else 0.0


def answer(result: Operability) -> str:
    layout, operation = result.controllability, result.operation
    parts = [f"{counted(layout.degrees_of_freedom, 'degree')} of freedom left for the {_goal(result)}."]
    if layout.singular:
        parts = [f"The network is structurally singular: it cannot hold {listing(layout.unheld)} on target."]
    if operation is None:
        return parts[0]
    if operation.loops is None:
        return f"{parts[0]} No operation was found that meets all targets and limits."
    count, structure = len(operation.regions.regions), operation.loops.structure
    if operation.window.size:
        parts.append(f"The range has {counted(count, 'active-constraint region')}.")
    if not structure.loops and not structure.overrides:
        return " ".join([*parts, "No bypass, heater or cooler has a target to hold."])
    pairs = [f"{loop.handle} with {second.handle}" for loop in structure.loops for second in loop.takeovers]
    ranges = f"split range on {listing(pairs, 3)}" if pairs else "no split range"
    parts.append(f"Use {counted(len(structure.loops) + len(structure.overrides), 'loop')}, and {ranges}.")
    moved = any(split.movable for split in result.case.splits.values()) and not operation.held_splits
    that = "With the splits moved to their optimum, that" if moved else "That"
    that = "For splits that stay where they are, that" if operation.held_splits else that
    if len(operation.loops.verdict.served) < count:
        served, share = len(operation.loops.verdict.served), percent(served_share(operation))
        parts.append(f"{that} is optimal in {served:,} of the regions, {share} of the feasible range.")
    elif count > 1:
        parts.append(f"{that} is optimal in every region.")
    return " ".join(parts)


def _goal(result: Operability) -> str:
    return "cost" if result.case.objective == "cost" else f"objective, {result.case.objective}"


def notices(result: Operability) -> list[str]:
    """What the reader must not miss."""
    layout, operation, found = result.controllability, result.operation, []
    if layout.singular:
        remedy = (
            f"Add a bypass on {'one of ' * (len(layout.remedies) > 1)}{listing(layout.remedies)}, or"
            if layout.remedies
            else "Add"
        )
        found.append(
            f"No handle is left for {listing(layout.unheld)}; the pairing, regions and loops leave "
            f"{'it' if len(layout.unheld) == 1 else 'them'} out. {remedy} a heater or a cooler."
        )
    if layout.holders_clash:
        found.append(
            "The units that hold the targets in this case cannot do so independently, so simulate and design will "
            "not hold them all. Set held_by to the best pairing."
        )
    if operation is None:
        return [*found, f"Only the layout was analysed: give {listing(unsized(result.case))} a ua, area or duty."]
    for name, optimum in {"the nominal point": operation.nominal, **_periods(operation)}.items():
        if optimum.conflict is not None:
            found.append(f"At {name}, {conflict_text(optimum.conflict)}.")
        elif not optimum.feasible:
            found.append(f"At {name}, the operation shown misses a target or passes a limit.")
    if operation.held_splits:
        found.append(
            "Regions, flexibility and loops are for splits held at their nominal optimum. Moving the splits can "
            "widen the feasible range; --splits optimal includes that."
        )
    if (parked := operation.infeasible_if_parked or 0.0) > operation.regions.infeasible_share:
        found.append(
            f"The loop list alone, with the splits parked, must miss a target or limit on {percent(parked, 2)} of the "
            "range. Regions and flexibility are for splits that the CVs of hensoc design move; --splits held gives "
            "them without."
        )
    if operation.window.size and operation.regions.infeasible_share:
        found.append(f"No feasible operation exists on {percent(operation.regions.infeasible_share, 2)} of the range.")
    elif operation.flexibility and not operation.flexibility.covers_range and not layout.singular:
        found.append("No feasible operation exists at an extreme of the range: see the flexibility index.")
    if operation.loops is not None:
        found += _loop_notices(result, operation)
    return found


def _periods(operation: OptimalOperation) -> dict[str, Optimum]:
    return {f"period {name}": optimum for name, optimum in operation.periods.items()}


def _loop_notices(result: Operability, operation: OptimalOperation) -> list[str]:
    assert operation.loops is not None
    structure, found = operation.loops.structure, []
    if by_splits := [stream for stream in structure.unheld if stream not in result.controllability.unheld]:
        movable = any(split.movable for split in result.case.splits.values())
        found.append(
            f"No bypass, heater or cooler can act on {listing(by_splits)}, so the loop list has no loop for that."
            + " Only moving a split can hold it, as the CVs of hensoc design do." * movable
        )
    verdict = operation.loops.verdict
    if verdict.faulty:
        found.append(
            f"In {_regions(verdict.faulty)} a loop has the wrong sign, and no tuning makes these loops stable."
        )
    if verdict.indirect:
        pairs = sorted({f"{handle} on {name}" for pairs in verdict.indirect.values() for name, handle in pairs})
        found.append(
            f"In {_regions(verdict.indirect)} the effect of {listing(pairs, 4)} vanishes or changes sign as other "
            "loops open or close. That is stable only with suitable tuning: try it with hensoc loop."
        )
    return found


def _regions(indices: Collection[int]) -> str:
    return f"region{'s' * (len(indices) > 1)} {listing(str(index + 1) for index in indices)}"


def changed_holders(result: Operability) -> dict[str, str]:
    """The held_by entries with which the other commands would use the recommended primaries."""
    if result.operation is None or result.operation.loops is None:
        return {}
    holders = {name: handle_of(result.case, unit) for name, unit in build_topology(result.case).holders.items()}
    loops = result.operation.loops.structure.loops
    return {loop.stream: loop.handle.rpartition(".")[0] for loop in loops if holders.get(loop.stream) != loop.handle}
