"""The report of a synthesis."""

from hensoc.flowsheet.periods import solution_at
from hensoc.flowsheet.solver import Flowsheet
from hensoc.reports.figures import MUTED, new_figure, to_svg
from hensoc.reports.grid import grid_diagram
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import Block, Details, Fact, Figure, ReportTable, Section, render_page
from hensoc.reports.synthesis_tables import (
    choice_table,
    cost_table,
    data_sheet_tables,
    synthesis_answer,
    target_table,
    unit_table,
)
from hensoc.synthesis.synthesize import Synthesis
from hensoc.synthesis.verification import Network
from hensoc.targeting.cross_pinch import against_pinch


def synthesis_report(synthesis: Synthesis, files: list[str]) -> str:
    """The page. `files` names the case file of each network."""
    best, targets = synthesis.best, synthesis.targets
    facts = [
        Fact("Total annual cost", f"{best.total_annual_cost:,.0f}", "by the exact log mean"),
        Fact("Hot utility", f"{number(best.hot_utility, 5)} kW", f"target {number(targets.hot_utility, 5)} kW"),
        Fact("Cold utility", f"{number(best.cold_utility, 5)} kW", f"target {number(targets.cold_utility, 5)} kW"),
        Fact("Units", str(len(best.units)), f"{number(best.area, 4)} m²"),
    ]
    others: list[Block] = [
        Details(
            f"{file}: {found.network.total_annual_cost:,.0f} a year",
            [_grid(synthesis, found.network, next(iter(best.periods))), unit_table(found.network)],
        )
        for file, found in list(zip(files, synthesis.found, strict=True))[1:]
    ]
    first, *rest = (_grid(synthesis, best, period) for period in best.periods)
    sections = [
        Section("Network", [first, *([Details("The other periods", rest)] if rest else []), unit_table(best)]),
        Section(
            "Data sheets",
            [
                *data_sheet_tables(best),
                "Flows and outlets are those through the unit, before a bypass rejoins. The duty is U times the area "
                "needed times the mean difference. The correction is for shells, and for curves that bend inside.",
            ],
        ),
        Section(
            "Cost and targets",
            [
                cost_table(best),
                target_table(synthesis),
                "Utilities are means over the year. No network can beat the energy targets. The cost target is an "
                "estimate from the composite curves, which a good network can beat.",
            ],
        ),
        Section(
            "Choice of networks",
            [
                choice_table(synthesis, files),
                "A network is easier to control with more subnetworks, and with lower relative orders, fewer opposing "
                "effects and a lower decoupling index. Degrees of freedom are those left for the cost.",
                *others,
            ],
        ),
    ]
    if steps := synthesis.found[0].steps:
        sections.append(Section("Design steps", [ReportTable(["Step", "What to do"], list(enumerate(steps, 1)))]))
    if len(synthesis.history) > 2:
        sections.append(Section("Progress", [_history(synthesis)]))
    notices = ["The run was interrupted. This is the best network until then."] * synthesis.interrupted
    title = f"Network synthesis: {best.case.name}"
    return render_page(title, synthesis_answer(synthesis), facts, sections, notices + synthesis.notes)


def _grid(synthesis: Synthesis, network: Network, period: str) -> Figure:
    values, dtmin = network.periods[period], synthesis.targets.problem.dtmin
    pinch = against_pinch(solution_at(Flowsheet(network.case), values), synthesis.targets.periods[period])
    caption = f"Simulated temperatures (°C) and duties{f' in period {period}' * (len(network.periods) > 1)}. "
    line = "the pinch" if synthesis.targets.periods[period].pinches else "the closed end of this threshold problem"
    heat = f"{quantity(sum(pinch.heat.values()), 'kW', 4)} cross it in all" if pinch.heat else "No heat crosses it"
    caption += f"Dashes mark {line}, at an approach of {dtmin:g} K. {heat}."
    caption += " Units in the shaded band span its temperature." * ("across" in pinch.positions.values())
    return Figure(grid_diagram(network.case, values, pinch=pinch), caption)


def _history(synthesis: Synthesis) -> Figure:
    seconds, costs = zip(*synthesis.history, strict=True)
    with new_figure(height=2.8) as figure:
        axes = figure.subplots()
        axes.step([*seconds, synthesis.seconds], [*costs, costs[-1]], where="post")
        axes.plot(seconds, costs, ".", color=MUTED)
        spread = min(max(costs) - min(costs), 0.05 * abs(min(costs))) + 1e-5 * abs(min(costs)) + 1e-9
        axes.set(xlabel="Seconds", ylabel="Cost a year", xlim=(0, None))
        axes.set_ylim(min(costs) - 0.1 * spread, min(costs) + 1.1 * spread)
        axes.yaxis.set_major_formatter("{x:,.0f}")
        return Figure(to_svg(figure), "The best verified cost as the run went on.")
