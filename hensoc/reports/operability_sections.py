"""An operability analysis as text and tables, for the terminal and for the report."""

import math
from collections.abc import Sequence

from hensoc.errors import listing
from hensoc.operability.analysis import Operability, OptimalOperation, ranked
from hensoc.operability.controllability import Controllability
from hensoc.operability.directions import Protection
from hensoc.operability.loop_design import LoopDesign
from hensoc.operability.loop_list import loop_list
from hensoc.reports.numbers import number, percent, quantity
from hensoc.reports.operability_words import (
    changed_holders,
    conflict_text,
    counted,
    index_text,
    saturations,
    served_share,
)
from hensoc.reports.page import Block, Details, ReportTable, Section

LOOPS, REGIONS = "Loops", "Active-constraint regions"
_ROWS_SHOWN = 10
_ROWS_FOLDED = 200
_PERIODS_SHOWN = 8


def sections(result: Operability) -> list[Section]:
    """Details are for the report alone."""
    found, operation = [], result.operation
    if operation is not None:
        if operation.loops is not None:
            found.append(Section(LOOPS, _loops(result, operation, operation.loops)))
        found.append(Section("Optimal operation", _optima(result, operation)))
        if operation.window.size:
            found += [Section(REGIONS, _regions(operation)), Section("Flexibility", _flexibility(operation))]
        if operation.loops is not None and (operation.loops.structure.loops or operation.loops.structure.overrides):
            found.append(Section("Split ranges", _split_ranges(operation, operation.loops)))
    if result.controllability.pairing.handles:
        found.append(Section("Best pairing from the layout", _pairing(result)))
    return [*found, Section("Degrees of freedom", _freedom(result.controllability))]


def ranking_table(results: Sequence[Operability]) -> ReportTable:
    header = ["rank", "case", "targets unheld", "relative order sum", "targets", "opposing effects", "decoupling index"]
    rows = []
    for place, result in ranked(results):
        layout, operation = result.controllability, result.operation
        pairing, flexibility = layout.pairing, operation.flexibility if operation else None
        rows.append(
            [
                *(place, result.case.source, len(layout.unheld), pairing.relative_order_sum, layout.targets),
                *(pairing.opposing_effects, round(pairing.decoupling_index, 2), len(layout.subnetworks)),
                index_text(flexibility) if flexibility else None,
            ]
        )
    caption = f"Ranked by targets unheld, then {', '.join(results[0].preference)}, then more subnetworks"
    return ReportTable([*header, "subnetworks", "flexibility index"], rows, caption)


def _folded(table: ReportTable, noun: str) -> list[Block]:
    """A long table's first rows, with more of them to unfold."""
    rest = table.rows[_ROWS_SHOWN:]
    if not rest:
        return [table]
    more = ReportTable(table.header, rest[:_ROWS_FOLDED])
    return [
        ReportTable(table.header, table.rows[:_ROWS_SHOWN], table.caption),
        f"{len(rest):,} more {noun} follow; --json lists them all.",
        Details(f"The next {len(more.rows):,}", [more]),
    ]


def _loops(result: Operability, operation: OptimalOperation, design: LoopDesign) -> list[Block]:
    def position(handle: str, value: float) -> str:
        if not math.isfinite(value):
            return "full"
        return quantity(value, "kW") if handle.endswith(".duty") else percent(value, 4)

    structure, blocks = design.structure, list[Block]()
    rows = [
        [
            *(signal.controller, signal.variable, quantity(signal.setpoint, operation.units[signal.variable])),
            *(signal.action, signal.role, signal.handle, " → ".join(number(end, 3) for end in signal.output) + " %"),
            " → ".join(position(signal.handle, end) for end in signal.travel),
            signal.selector,
        ]
        for signal in loop_list(structure)
    ]
    if rows:
        header = ["controller", "measures", "set point", "action", "role", "handle", "output", "handle moves"]
        blocks += [
            ReportTable([*header, "selector"], rows, "Loop list"),
            "Direct action raises the output when the measurement rises. A bypass's position is the share of the "
            "flow that goes around its exchanger.",
        ]
    if structure.parked:
        parked = [[name, position(name, value)] for name, value in structure.parked.items()]
        blocks.append(ReportTable(["handle", "position"], parked, "Handles that no loop moves"))
    if any(name.rpartition(".")[0] in result.case.splits for name in structure.parked):
        blocks.append("Splits stand at their nominal optimum. hensoc design gives the CVs that keep them optimal.")
    if holders := changed_holders(result):
        entries = "; ".join(f'{stream}: held_by = "{unit}"' for stream, unit in holders.items())
        blocks.append(f"For simulate and design to use these primaries, set in the streams' tables: {entries}.")
    return blocks


def _optima(result: Operability, operation: OptimalOperation) -> list[Block]:
    points = [("nominal", operation.nominal), *operation.periods.items()]
    shown = [(name, optimum) for name, optimum in points if optimum.values][: 1 + _PERIODS_SHOWN]
    if not shown:
        return ["There is no feasible operation at the nominal point."]
    unheld = [f"{stream}.outlet" for stream in operation.released]
    rows = []
    for name in dict.fromkeys([result.case.objective, *operation.handles, *unheld]):
        cells = []
        for _, optimum in shown:
            bounds = "/".join(sorted(bound for variable, bound in optimum.active if variable == name))
            cells += [round(optimum.values[name], 4), bounds]
        rows.append([name, operation.units[name], *cells])
    header = ["variable", "unit", *(text for name, _ in shown for text in (name, "at"))]
    blocks: list[Block] = [ReportTable(header, rows)]
    for name, optimum in shown:
        if limits := [entry for entry in optimum.active if entry[0] not in operation.handles]:
            blocks.append(f"Active limits, {name}: {saturations(limits)}.")
    if len(points) > 1 + _PERIODS_SHOWN:
        blocks.append("--json lists every period.")
    if operation.tie_order and result.controllability.heat_loops:
        order = listing(operation.tie_order, 60)
        blocks.append(f"Where the cost leaves a choice, these go as low as they can, in this order: {order}.")
    return blocks


def _regions(operation: OptimalOperation) -> list[Block]:
    found, window = operation.regions, operation.window
    over = listing(window.axes) if window.kind == "disturbances" else "all mixtures of the periods"
    how = "The regions are exact; their shares are counted on samples."
    if not found.exact:
        how = f"The regions are sampled at {found.samples:,} points, so small ones may be missed: {found.why_sampled}."
    blocks: list[Block] = [f"The range covers {over}. {how}"]
    if not found.regions:
        return [*blocks, "No point of it is feasible."]
    actives = [region.active for region in found.regions]
    always = frozenset.intersection(*actives)
    if always:
        blocks.append(f"Active in every region: {saturations(always)}.")
    # With many constraints, what differs from the largest region says more than the whole list.
    brief = max(len(active - always) for active in actives) <= 4
    served = set(operation.loops.verdict.served if operation.loops else ())
    indirect = operation.loops.verdict.indirect if operation.loops else {}
    rows = []
    for index, region in enumerate(found.regions):
        share = percent(region.share) if region.share else "tiny"
        change = (
            [region.active - always] if brief or not index else [region.active - actives[0], actives[0] - region.active]
        )
        texts = [saturations(part) or "none" for part in change] + [""] * (not brief and not index)
        rows.append([index + 1, share, *texts, "with care" if index in indirect else index in served])
    columns = ["also active" if always else "active"] if brief else ["active, beyond region 1", "no longer active"]
    return [*blocks, *_folded(ReportTable(["region", "share", *columns, "loops optimal"], rows), "regions")]


def _flexibility(operation: OptimalOperation) -> list[Block]:
    flexibility = operation.flexibility
    if flexibility is None:
        return ["The case has no target and no limit, so nothing restricts its range."]
    centre = "the nominal point" if operation.window.kind == "disturbances" else "the periods' average"
    text = (
        f"The flexibility index is {index_text(flexibility)}: the range can be scaled by that much about {centre}, "
        "and stay feasible. 1 is the stated range."
    )
    if not flexibility.exact:
        text += " It comes from a search, which can miss a worse point."
    if flexibility.conflict is None:
        return [text, "Nothing failed as far as the range was scaled."]
    rows = [[name, value, operation.units[name]] for name, value in flexibility.point.items()]
    point = ReportTable(["variable", "value", "unit"], rows, "The point that limits it")
    return [
        text,
        f"{'Beyond that' if flexibility.index else 'Even there'}, {conflict_text(flexibility.conflict)}.",
        point if len(rows) <= _ROWS_SHOWN else Details(point.caption, [point]),
    ]


def _split_ranges(operation: OptimalOperation, design: LoopDesign) -> list[Block]:
    blocks: list[Block] = []
    if design.optimal is None:
        blocks.append(
            f"No split-range structure is optimal in every region (P1 has no solution): {design.why_none}. The loop "
            f"list is the best that was found, by {design.method}. It is optimal on {percent(served_share(operation))}"
            " of the feasible range; elsewhere it costs more or misses a target."
        )
    else:
        blocks.append(
            f"The integer programmes give a structure with {counted(design.optimal.complexity, 'link')} (P1) and a "
            f"relative order sum of {design.relative_order_sum} (P2). It fits every region."
        )
        if design.verdict.ranges != design.optimal:
            blocks.append("The loop list uses other pairs, since their gains keep their sign in more of the range.")
        links = [[saturations([a]), saturations([b])] for a, b in design.optimal.secondaries.items()]
        blocks += [ReportTable(["when", "takes over, from its rest"], links, "By integer programme")] if links else []
    if not design.protections:
        return [*blocks, "By directional effects, no saturated handle can relieve another."]
    cheapest = {protection.primary: protection for protection in reversed(design.protections)}
    first = sorted(cheapest.values(), key=lambda protection: protection.primary)
    others = [protection for protection in design.protections if cheapest[protection.primary] is not protection]
    table = _protection_table(first, "By directional effects at the nominal optimum, whatever the disturbances")
    blocks += _folded(table, "pairs")
    if others:
        blocks.append(Details("Other handles that could take over", [_protection_table(others[:_ROWS_FOLDED], "")]))
    if not all(protection.clear for protection in first):
        blocks.append("± marks parallel opposing effects: the sign found here may not hold at other points.")
    return blocks


def _protection_table(protections: Sequence[Protection], caption: str) -> ReportTable:
    rows = [[saturations([p.primary]), saturations([p.secondary]), p.signs, p.kind] for p in protections]
    return ReportTable(["when", "can take over, from its rest", "product of signs", "type"], rows, caption)


def _pairing(result: Operability) -> list[Block]:
    influences, pairing = result.controllability.influences, result.controllability.pairing

    def entry(row: int, column: int) -> str:
        return number(influences.orders[row, column]) + " ±" * bool(influences.opposing[row, column])

    rows = []
    for stream, handle in pairing.handles.items():
        place = influences.targets.index(stream), influences.handles.index(handle)
        rows.append([stream, handle, int(influences.orders[place]), bool(influences.opposing[place])])
    every = [
        [handle, *(entry(row, column) for row in range(len(influences.targets)))]
        for column, handle in enumerate(influences.handles)
    ]
    return [
        f"P3, by {', then '.join(result.preference)}: relative order sum {pairing.relative_order_sum} (at best "
        f"{len(rows)}), {counted(pairing.opposing_effects, 'loop')} with parallel opposing effects, decoupling index "
        f"{pairing.decoupling_index:.2f}. It takes no account of cost or saturation."
        + ("" if pairing.proven else " The search stopped before it had ruled out a better pairing."),
        ReportTable(["target", "handle", "relative order", "opposing effects"], rows),
        Details("All relative orders; ± marks opposing effects", [ReportTable(["handle", *influences.targets], every)]),
    ]


def _freedom(layout: Controllability) -> list[Block]:
    def groups(members: Sequence[Sequence[str]]) -> str:
        return listing((f"({listing(group, 12)})" for group in members), 6)

    rows = [
        ["independent handles", layout.handles, ""],
        ["targets", layout.targets, ""],
        ["left for the cost", layout.degrees_of_freedom, ""],
        ["heat loops", len(layout.heat_loops), groups(layout.heat_loops)],
        ["subnetworks", len(layout.subnetworks), groups(layout.subnetworks)],
        ["targets that cannot be held", len(layout.unheld), listing(layout.unheld)],
    ]
    return [ReportTable(["", "count", "which"], rows)]
