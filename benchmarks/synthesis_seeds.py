"""Synthesis: the bundled cases over five seeds."""

from statistics import mean, median

from benchmarks.synthesis_runs import synthesize, table, warm_up

# The case, its time limit, and the lowest published cost.
_CASES = (("four-stream", 10, 154_997), ("hydrotreater", 60, 2_713_354), ("crude-unit", 60, 9_130_627))


def run() -> str:
    warm_up()
    rows = []

    def add(label: str, seconds: int, published: int, runs: list) -> None:
        costs = sorted(each.cost for each in runs)
        spread = [f"{cost:,.1f}" for cost in (costs[0], median(costs), costs[-1])]
        used = f"{max(each.wall for each in runs):.1f} / {mean(each.cpu for each in runs):.0f}"
        rows.append([label, seconds, len(runs), *spread, f"{published:,}", f"{costs[-1] / published - 1:+.2%}", used])

    for case, seconds, published in _CASES:
        add(case, seconds, published, [synthesize(case, seconds, "--seed", seed) for seed in range(5)])
    header = ["Case", "Limit, s", "Seeds", "Best", "Median", "Worst", "Published", "Worst against it", "Wall / CPU, s"]
    return f"""
Total annual cost, recomputed from the written network with the exact log mean, with every target and approach checked.
The bound on branch temperatures is the default one. Wall time is the longest, and CPU time the mean.
Part of crude-unit's utility data is assumed, so that comparison is close but not exact. This topic takes 11 minutes.

{table(header, rows)}
"""
