"""Synthesis: classic single-period problems."""

from benchmarks.synthesis_runs import CASES, synthesize, table, warm_up
from hensoc.case.loading import load_case

_SECONDS = 120
# The regression benchmark of OpenPinch states this one. No cost was found for the others' exact data.
_PUBLISHED = {"nine-stream": 2_905_509}


def run() -> str:
    warm_up()
    rows = []
    for name in ("nine-stream", "ten-stream", "eleven-stream", "fifteen-stream", "twenty-stream"):
        found, published = synthesize(name, _SECONDS, "--any-overshoot"), _PUBLISHED.get(name)
        exponent = load_case(CASES / f"{name}.toml").costs.exponent
        against = [f"{published:,}", f"{found.cost / published - 1:+.2%}"] if published else ["", ""]
        target = found.result["targets"]["total_annual_cost"]
        rows.append([name, exponent, found.text, found.result["unit_count"], *against, f"{target:,.0f}", found.seconds])
    header = ["Problem", "Exponent", "Cost", "Units", "Published", "Against it", "Cost target", "Wall / CPU, s"]
    return f"""
One run of {_SECONDS} s each, with a least approach of 1 K and `--any-overshoot`. The problems and their authors are in
`benchmarks/cases`. The search's settings were chosen on other problems. The published cost is the best that the
OpenPinch project reports for the same data; the journals may hold lower ones. The cost target is an estimate from the
composite curves. This topic takes 10 minutes.

{table(header, rows)}
"""
