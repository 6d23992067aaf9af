"""A synthesis as a sentence and tables, for the terminal and the report alike."""

from hensoc.reports.numbers import number, percent
from hensoc.reports.page import ReportTable
from hensoc.synthesis.synthesize import Synthesis
from hensoc.synthesis.verification import Network

_SHEET = {
    "duty": "duty (kW)",
    "hot_in": "hot in (°C)",
    "hot_out": "hot out (°C)",
    "cold_in": "cold in (°C)",
    "cold_out": "cold out (°C)",
    "hot_mcp": "hot mcp (kW/K)",
    "cold_mcp": "cold mcp (kW/K)",
    "hot_mass_flow": "hot flow (kg/s)",
    "cold_mass_flow": "cold flow (kg/s)",
    "bypass": "share bypassed",
    "u": "U (kW/m² K)",
    "log_mean": "log mean (K)",
    "correction": "correction",
    "mean_difference": "mean difference (K)",
    "area_needed": "area needed (m²)",
}


def synthesis_answer(synthesis: Synthesis) -> str:
    best, bound = synthesis.best, synthesis.bound
    periods = f"all {len(best.periods)} periods" if len(best.periods) > 1 else "simulation"
    shells = sum(unit.shells or 0 for unit in best.units)
    soft = " that is not soft" * any(stream.soft for stream in best.case.streams.values())
    answer = (
        f"The cheapest network found costs {best.total_annual_cost:,.0f} a year, with {len(best.units)} units and "
        f"{number(best.area, 4)} m²{f' in {shells} shells' * bool(shells)}. It meets every target{soft} in {periods}."
    )
    if bound:
        gap = "" if bound.gap is None else f", a gap of {percent(bound.gap, 2)}"
        answer += f" SCIP's lower bound is {bound.value:,.0f}{gap}. It covers {bound.covers}."
    return answer


def unit_table(network: Network) -> ReportTable:
    several = len(network.periods) > 1
    duties = [f"{period}, kW" if several else "Duty, kW" for period in network.periods]
    shelled = any(unit.shells for unit in network.units)
    holds = {stream.held_by: name for name, stream in network.case.streams.items()}
    rows = [
        (
            unit.name,
            unit.hot,
            unit.cold,
            *(round(duty, 2) for duty in unit.duties.values()),
            round(unit.area, 2),
            *[unit.shells] * shelled,
            round(unit.approach, 2),
            exchanger.bypass if (exchanger := network.case.exchangers.get(unit.name)) else None,
            holds.get(unit.name),
            round(unit.annual_cost),
        )
        for unit in network.units
    ]
    header = [
        "Unit",
        "Hot",
        "Cold",
        *duties,
        "Area, m²",
        *["Shells"] * shelled,
        "Least approach, K",
        "Bypass",
        "Holds",
        "Capital a year",
    ]
    return ReportTable(header, rows, "Exchangers, heaters and coolers")


def data_sheet_columns(network: Network) -> dict[str, list[object]]:
    """A row for each unit in each period in which it works."""
    rows = [(unit, period, sheet) for unit in network.units for period, sheet in unit.sheets.items()]
    exchangers = network.case.exchangers
    return {
        "unit": [unit.name for unit, _, _ in rows],
        "service": [unit.service for unit, _, _ in rows],
        "period": [period for _, period, _ in rows],
        "hot side": [unit.hot for unit, _, _ in rows],
        "cold side": [unit.cold for unit, _, _ in rows],
        **{header: [getattr(sheet, key) for _, _, sheet in rows] for key, header in _SHEET.items()},
        "area (m²)": [unit.area for unit, _, _ in rows],
        "shells": [unit.shells for unit, _, _ in rows],
        "shells in series": [unit.shells_in_series for unit, _, _ in rows],
        "bypassed side": [exchangers[unit.name].bypass if unit.name in exchangers else None for unit, _, _ in rows],
    }


def data_sheet_tables(network: Network) -> list[ReportTable]:
    """The process side and the sizes, apart so that each fits a page, and without the columns that are empty."""
    columns, several = data_sheet_columns(network), len(network.periods) > 1
    headers = list(_SHEET.values())
    parts = {
        "Temperatures and flows through each unit": ["hot side", "cold side", *headers[:10]],
        "Sizes": [*headers[10:], "area (m²)", "shells", "shells in series"],
    }
    tables = []
    for caption, wanted in parts.items():
        shown = ["unit", *["period"] * several, *(header for header in wanted if any(columns[header]))]
        rows = zip(*(map(_rounded, columns[header]) for header in shown), strict=True)
        tables.append(ReportTable(shown, list(rows), caption))
    return tables


def _rounded(value: object) -> object:
    return round(value, 1 if abs(value) >= 10 else 3) + 0.0 if isinstance(value, float) else value


def cost_table(network: Network) -> ReportTable:
    total = network.total_annual_cost
    items = [
        (f"Fixed cost of {len(network.units)} units", network.fixed_cost),
        (f"Size of the units, {number(network.area, 4)} m²", network.area_cost),
        *(
            (f"{name}, {number(network.utility_duties[name], 5)} kW", cost)
            for name, cost in network.utility_costs.items()
        ),
        ("Total", total),
    ]
    rows = [(item, round(cost), f"{100 * cost / total:.1f} %" if total > 0 else None) for item, cost in items]
    return ReportTable(["Item", "Cost a year", "Share"], rows, "Cost", highlight=[len(rows) - 1])


def target_table(synthesis: Synthesis) -> ReportTable:
    best, targets, cheapest = synthesis.best, synthesis.targets, synthesis.cost_target
    at = f"at {targets.problem.dtmin:g} K"
    items = [
        (f"Hot utility {at}, kW", best.hot_utility, targets.hot_utility),
        (f"Cold utility {at}, kW", best.cold_utility, targets.cold_utility),
    ]
    if cheapest:
        label = f"Total annual cost at the best approach, {cheapest.dtmin:.3g} K"
        items.append((label, best.total_annual_cost, cheapest.total_annual_cost))
    rows = [
        (
            item,
            round(own, 1),
            round(goal, 1),
            round(own - goal, 1),
            f"{100 * (own / goal - 1):.1f} %" if goal > 0 else None,
        )
        for item, own, goal in items
    ]
    return ReportTable(
        ["Target", "Network", "Target value", "Above target", "Share"], rows, "Distance from the targets"
    )


def choice_table(synthesis: Synthesis, files: list[str]) -> ReportTable:
    rows = []
    for file, found, measures in zip(files, synthesis.found, synthesis.controllability, strict=True):
        network = found.network
        control: list[float | None] = [None] * 5
        if measures:
            counts = measures.subnetworks, measures.degrees_of_freedom, measures.relative_order_sum
            control = [*counts, measures.opposing_effects, round(measures.decoupling_index, 2)]
        row = (file, round(network.total_annual_cost), len(network.units), len(network.case.splits), *control)
        rows.append(row if synthesis.method == "search" else (*row, found.origin))
    header = ["File", "Cost a year", "Units", "Splits", "Subnetworks", "Degrees of freedom", "Relative orders"]
    header += ["Opposing effects", "Decoupling index", *["Found by"] * (synthesis.method != "search")]
    return ReportTable(header, rows, "Distinct networks", highlight=[0])
