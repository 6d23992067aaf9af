"""Every method on the same disturbances"""

from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.reports.numbers import number
from hensoc.soc.design.campaign import Design, design
from hensoc.soc.design.comparison import beats
from hensoc.soc.design.methods.catalogue import METHODS

CASES = ("two-branch", "water-branches", "crude-preheat", "three-stream", "power-plant", "stirred-reactor")


def _designed(name: str, **options: object) -> Design:
    with open_connector(load_case(name)) as connector:
        return design(connector, fallbacks=False, **options)


def _cell(result: Design, method: str) -> str:
    if method in result.skipped:
        return "–"
    found = result.candidates[method].performance
    troubles = ((found.violations, "v"), (found.unsettled, "u"))
    text = " ".join(
        [number(found.mean_loss or 0.0, 2), *(f"({count} {letter})" for count, letter in troubles if count)]
    )
    return f"**{text}**" if method == result.model.method else text


def run() -> str:
    results = {name: _designed(name, compare=True) for name in CASES}
    units = [f"{name}, {result.model.objective.unit}".removesuffix(", ") for name, result in results.items()]
    rows = [["method", *units, "calls on two-branch"], ["---"] * (len(CASES) + 2)]
    for method in METHODS:
        calls = results["two-branch"].candidates[method].calls
        rows.append([method, *(_cell(result, method) for result in results.values()), f"{calls:,}"])
    better = [
        ", ".join(name for name, each in result.candidates.items() if beats(each, result.chosen, 0.0)) or "none"
        for result in results.values()
    ]
    rows.append(["better than the default beyond the 95 % intervals", *better, ""])
    return (
        "Mean loss in 1,000 closed loops, with the default's choice in bold. Runs that miss a target or limit\n"
        "(v) have no loss, so read a loss together with them; u are unsettled runs. A dash is a method that does not\n"
        "apply.\n\n" + "\n".join(f"| {' | '.join(row)} |" for row in rows)
    )
