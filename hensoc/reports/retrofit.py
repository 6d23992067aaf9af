"""The retrofit report, and the files beside it: the stream matrix, the heat paths and each plan as a case."""

from collections.abc import Mapping
from pathlib import Path

from hensoc.case.loading import write_case
from hensoc.case.schema import Case
from hensoc.files import write_atomic
from hensoc.reports import retrofit_tables as tables
from hensoc.reports.figures import COLD, GOOD, MUTED, WARNING, new_figure, to_svg
from hensoc.reports.grid import grid_diagram
from hensoc.reports.numbers import number, quantity
from hensoc.reports.page import Block, Code, Details, Fact, Figure, ReportTable, Section, render_page
from hensoc.reports.stream_matrix import stream_matrix
from hensoc.reports.thermodynamic_grid import Height, thermodynamic_grid
from hensoc.retrofit.model import DutyModel, present_model
from hensoc.retrofit.plans import Plan
from hensoc.retrofit.retrofit_study import RetrofitStudy
from hensoc.retrofit.waste_heat.utility_raising import WasteHeat
from hensoc.tables.csv_writer import write_csv

_SHOWN, _FOLDED = 12, 300
_PLACEMENTS = "HI and HO put the match at the cooler's inlet or outlet; CI and CO at the heater's inlet or outlet."


def write_retrofit_report(study: RetrofitStudy, folder: Path) -> list[Path]:
    """Write report.html, stream-matrix.csv, heat-paths.csv and plan-N.toml, and return their paths."""
    plant = study.plant
    report, matrix, paths = (folder / name for name in ("report.html", "stream-matrix.csv", "heat-paths.csv"))
    plans = [folder / f"plan-{rank + 1}.toml" for rank in range(len(study.plans))]
    write_csv(matrix, stream_matrix(present_model(plant, plant.period), plant.present.values))
    write_csv(paths, tables.path_columns(study.paths))
    for rank, (plan, path) in enumerate(zip(study.plans, plans, strict=True), 1):
        comment = "\n".join([f"Retrofit plan {rank} for {plant.case.name}:", *(f"- {step}" for step in plan.steps)])
        write_case(plan.case, path, comment)
    write_atomic(report, retrofit_page(study))
    return [report, matrix, paths, *plans]


def retrofit_page(study: RetrofitStudy) -> str:
    plant, diagnosis = study.plant, study.diagnosis
    model, values = present_model(plant, plant.period), plant.present.values
    pinched = dict.fromkeys(end.unit for end in diagnosis.network_pinch)
    facts = [
        Fact("Heating now", quantity(round(diagnosis.heating, 4), "kW", 5)),
        Fact("Target", quantity(diagnosis.heating_target, "kW", 5), f"at a least approach of {plant.dtmin:g} K"),
        Fact("With area alone", quantity(diagnosis.max_extra_recovery, "kW", 5), "more can be recovered"),
    ]
    if study.most_profitable is not None:
        richest = study.plans[study.most_profitable]
        facts.append(Fact(f"Plan {study.most_profitable + 1}", quantity(richest.heat, "kW", 5), "less heating"))
    present: list[Block] = [
        Figure(grid_diagram(plant.case, values, highlight=pinched), "Green units form the network pinch."),
        tables.exchanger_table(study),
        _shifted_grid(study, plant.case, model, values, "capacity rate"),
        Details("The same with duty as the height", [_shifted_grid(study, plant.case, model, values, "duty")]),
    ]
    sections = [Section("The network as it is", present), Section("Heat paths", _path_blocks(study))]
    if study.plans:
        sections.insert(0, Section("Plans", _plan_blocks(study)))
    if study.waste_heat:
        sections.insert(bool(study.plans), Section("Waste heat", _waste_heat_blocks(study.waste_heat)))
    return render_page(f"Retrofit of {plant.case.name}", tables.retrofit_answer(study), facts, sections, study.notes)


def _shifted_grid(
    study: RetrofitStudy, case: Case, model: DutyModel, values: Mapping[str, float], height: Height
) -> Figure:
    pinches = [crossing.pinch.shifted for crossing in study.diagnosis.cross_pinch]
    caption = (
        f"The shifted retrofit thermodynamic grid: a bar's height is its {height}. Two lines join each exchanger's "
        "ends. The steeper a line, the closer the approach; a black one is at ΔTmin or closer."
    )
    return Figure(thermodynamic_grid(case, model, values, height, pinches), caption)


def _plan_blocks(study: RetrofitStudy) -> list[Block]:
    blocks: list[Block] = [
        tables.plan_table(study),
        f"They are the best of {study.layouts_tried:,} changed layouts. Each was written as a case, plan-N.toml, and "
        "its figures come from simulating that. The marked one earns most.",
    ]
    if len(study.plans) > 1 and study.plant.case.costs:
        blocks.append(_saving_against_capital(study))
    for index, plan in enumerate(study.plans):
        heading = f"Plan {index + 1}: {quantity(plan.heat, 'kW', 5)}"
        work, grid, shifted = _plan_details(study, plan)
        if index in (0, study.most_profitable):
            blocks += [heading, work, grid, Details(f"Plan {index + 1} on the thermodynamic grid", [shifted])]
        else:
            blocks.append(Details(heading, [work, grid, shifted]))
    return blocks


def _plan_details(study: RetrofitStudy, plan: Plan) -> tuple[Code, Figure, Figure]:
    values, touched = plan.periods[study.plant.period], {*plan.added_area, *(change.unit for change in plan.changes)}
    return (
        Code("\n".join(plan.steps)),
        Figure(grid_diagram(plan.case, values, highlight=touched), "Green units are new, larger or moved."),
        _shifted_grid(study, plan.case, plan.model, values, "capacity rate"),
    )


def _saving_against_capital(study: RetrofitStudy) -> Figure:
    made = study.waste_heat.arrangements if study.waste_heat else []
    groups = (
        ("heat paths", MUTED, ".", [(path.capital, path.saving) for path in study.paths[:_FOLDED] if path.heat]),
        ("direct matches", COLD, ".", [(match.path.capital, match.path.saving) for match in study.direct_matches]),
        ("waste heat", WARNING, "s", [(each.capital, each.earnings) for each in made]),
        ("plans", GOOD, "o", [(plan.capital, plan.saving) for plan in study.plans]),
    )
    with new_figure(10, 3.8) as figure:
        axes = figure.subplots()
        for label, colour, marker, points in groups:
            if points:
                axes.plot(*zip(*points, strict=True), marker, color=colour, label=label)
        for index in {0, study.most_profitable or 0}:
            point = study.plans[index].capital or 0.0, study.plans[index].saving
            axes.annotate(f"plan {index + 1}", point, (-6, 5), textcoords="offset points", ha="right")
        axes.set(xlabel="Capital", ylabel="Saving a year", xlim=(0, None), ylim=(0, axes.get_ylim()[1] * 1.05))
        for axis in axes.xaxis, axes.yaxis:
            axis.set_major_formatter(lambda value, _: number(round(value, 9)))
        figure.legend(loc="outside right upper")
        return Figure(to_svg(figure), "The steeper the line from the origin to a point, the shorter its payback.")


def _path_blocks(study: RetrofitStudy) -> list[Block]:
    blocks: list[Block] = [
        "Along a path the exchangers gain and lose load by turns. Each path is moved as far as it goes, on its own."
        if study.paths
        else "No chain of exchangers leads from a cooler to a heater."
    ]
    for build, count in (tables.path_table, len(study.paths)), (tables.direct_match_table, len(study.direct_matches)):
        blocks += [build(study, _SHOWN)] if count else []
        blocks += [Details("More", [build(study, _FOLDED)])] if count > _SHOWN else []
    return blocks + [_PLACEMENTS] * bool(study.direct_matches)


def _waste_heat_blocks(made: WasteHeat) -> list[Block]:
    blocks: list[Block] = [tables.waste_heat_answer(made)] + [tables.waste_heat_table(made)] * bool(made.arrangements)
    header = ("period", "before cooler", "area, m²", "duty, kW", "share of the flow", "in, °C", "out, °C")
    for each in made.arrangements:
        rows = [
            (period, cooler, round(each.areas[cooler], 2), *(round(value, 3) for value in duty))
            for period, duties in each.periods.items()
            for cooler, duty in duties.items()
        ]
        blocks.append(
            Details(f"{each.kind.capitalize()}: {tables.arrangement_text(each)}", [ReportTable(header, rows)])
        )
    return blocks
