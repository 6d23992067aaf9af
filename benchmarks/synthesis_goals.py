"""Synthesis: the cost goals, with and without the bound on branch temperatures."""

from benchmarks.synthesis_runs import synthesize, table, warm_up

# The case, its time limit, and the cost to stay under with the default bound.
_GOALS = (("hydrotreater", 60, 2_570_000), ("crude-unit", 300, 9_000_000), ("nine-stream", 120, 2_905_509))
_LIFTED_SECONDS = 60


def run() -> str:
    warm_up()
    rows = []
    for case, seconds, goal in _GOALS:
        bounded, lifted = synthesize(case, seconds), synthesize(case, _LIFTED_SECONDS, "--any-overshoot")
        rows.append([case, seconds, f"{goal:,}", bounded.text, bounded.seconds, lifted.text])
    header = ["Case", "Limit, s", "Goal", "Cost", "Wall / CPU, s", f"With --any-overshoot, in {_LIFTED_SECONDS} s"]
    return f"""
Total annual cost, recomputed from the written network. This topic takes 11 minutes.

{table(header, rows)}
"""
