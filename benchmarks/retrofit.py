"""Retrofit and waste heat."""

import tempfile
import time
from pathlib import Path

from hensoc.case.loading import load_case
from hensoc.case.schema import Case
from hensoc.reports.retrofit import write_retrofit_report
from hensoc.retrofit.plant import existing_plant
from hensoc.retrofit.retrofit_study import retrofit
from hensoc.retrofit.search import search_designs
from hensoc.retrofit.waste_heat.stages import NewUtility
from tests.retrofit.existing_networks import YONG_TABLE_5_4, coolers_only, refinery_network

WIDER = 4


def study_row(label: str, case: Case) -> str:
    start = time.process_time()
    study = retrofit(case)
    with tempfile.TemporaryDirectory() as folder:
        write_retrofit_report(study, Path(folder))
    seconds = time.process_time() - start
    path = min((path for path in study.paths if path.payback), key=lambda path: path.payback)
    measures = (path, study.plans[0], study.plans[study.most_profitable])
    cells = " | ".join(f"{each.heat:,.0f} kW, {each.payback:.2f} y" for each in measures)
    above = study.diagnosis.heating - study.diagnosis.heating_target
    return f"| {label} | {seconds:.0f} | {study.layouts_tried:,} | {above:,.0f} kW | {cells} |"


def share_of_wider_search(case: Case) -> float:
    plant, weight = existing_plant(case), case.costs.annualization
    found = (search_designs(plant, weight, 3, effort=effort).designs for effort in (1, WIDER))
    usual, wider = (max(design.gain(weight) for design in designs) for designs in found)
    return usual / wider


def run() -> str:
    preheat = load_case("preheat-retrofit")
    cases = {"preheat-retrofit": preheat} | {f"20 exchangers, seed {seed}": refinery_network(seed) for seed in (1, 2)}
    water = retrofit(coolers_only(YONG_TABLE_5_4), max_changes=0, waste_heat=NewUtility(50, 90, 5)).waste_heat
    made = ", ".join(f"{each.heat:,.0f} kW ({each.kind})" for each in water.arrangements)
    return "\n".join(
        [
            "Processor time for the whole study with up to three changes, its report and its files. The random",
            "networks have 13 streams, each with a heater or cooler. Each measure has its saved heating and payback.",
            "",
            "| network | s | layouts tried | above the target | quickest path | plan 1 | most profitable plan |",
            "|---|---:|---:|---:|---:|---:|---:|",
            *(study_row(label, case) for label, case in cases.items()),
            "",
            f"On preheat-retrofit the search finds {share_of_wider_search(preheat):.1%} of the net saving of one with "
            f"{WIDER} times the effort.",
            "",
            "Hot water from 50 to 90 °C at 5 K from the three streams of Yong's (2018) table 5.4, where his parallel",
            f"design makes 659 kW and the limit is {water.limit:,.0f} kW: {made}.",
        ]
    )
