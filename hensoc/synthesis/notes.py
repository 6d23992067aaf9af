"""What the user should know of a synthesized network."""

from hensoc.case.schema import Case
from hensoc.case.synthesis_table import SynthesisTable
from hensoc.errors import listing
from hensoc.synthesis.shortlist import Found
from hensoc.synthesis.verification import Branch, Network
from hensoc.tolerances import APPROACH_KEPT


def network_notes(found: list[Found], overshoot_saving: float | None) -> list[str]:
    best = found[0].network
    return _on_branches(best, overshoot_saving) + _warnings(best) + _without_freedom(found)


def _on_branches(network: Network, saving: float | None) -> list[str]:
    def places(branches: list[Branch], inside: bool = False) -> str:
        worst = sorted(branches, key=lambda branch: abs(branch.inside - branch.bound))
        temperatures = {(x.stream, x.unit): x.inside if inside else x.outlet for x in worst}
        return listing(f"{stream} in {unit} ({celsius:.4g} °C)" for (stream, unit), celsius in temperatures.items())

    notes, rules = [], network.case.synthesis or SynthesisTable()
    fired = rules.overshoot(fired=True) == 0 < rules.overshoot() and any(x.service == "furnace" for x in network.units)
    bound = (
        f"The bound on how far a branch may pass its target, {rules.overshoot():g} K{' or none in a furnace' * fired},"
    )
    held = [branch for branch in network.branches if branch.at_bound and not branch.stated]
    if held or saving:
        where = f"binds for {places(held)}" if held else "binds nowhere in this network, but rules out others"
        cost = {
            None: "What it costs was not measured.",
            0.0: "A short search without it found nothing cheaper.",
        }.get(saving, f"It costs about {saving or 0:,.0f} a year, by a short search without it.")
        notes.append(f"{bound} {where}. {cost} Change it with --max-overshoot, or lift it with --any-overshoot.")
    if own := [branch for branch in network.branches if branch.at_bound and branch.stated]:
        notes.append(f"A branch reaches its stream's own limit: {places(own)}.")
    if past := [x for x in network.branches if abs(x.inside - x.outlet) > max(abs(x.bound - x.outlet), 0.05)]:
        notes.append(
            f"Bounds on temperatures hold with the bypass rejoined. With it open, the flow inside goes further: "
            f"{places(past, inside=True)}."
        )
    return notes


def _warnings(network: Network) -> list[str]:
    warnings = []
    if close := [unit for unit in network.units if unit.approach_inside < unit.least_allowed - 100 * APPROACH_KEPT]:
        least = min(unit.approach_inside for unit in close)
        warnings.append(
            f"Approaches are measured with the bypass rejoined. With its bypass open, the flow inside "
            f"{listing(unit.name for unit in close)} comes closer than dtmin, down to {least:.2g} K."
        )
    if unheld := [
        name
        for name, stream in network.case.streams.items()
        if stream.path and stream.has_target and not stream.held_by
    ]:
        warnings.append(
            f"No unit holds the target of {listing(unheld)}: it is met because its subnetwork balances exactly, "
            "and is missed after any upset. Require a heater or cooler on it if that matters."
        )
    return warnings


def _without_freedom(found: list[Found]) -> list[str]:
    def has_free_handle(case: Case) -> bool:
        movable = len(case.utility_units) + sum(bool(exchanger.bypass) for exchanger in case.exchangers.values())
        return bool(case.splits) or movable > sum(bool(stream.held_by) for stream in case.streams.values())

    first = next((rank for rank, each in enumerate(found) if has_free_handle(each.network.case)), None)
    if first == 0:
        return []
    note = "Every handle of this network holds a target: plain loops run it, and `design` has nothing to optimise."
    if first is None:
        return [note]
    return [f"{note} Alternative {first} has a free handle, at {found[first].network.total_annual_cost:,.0f} a year."]
