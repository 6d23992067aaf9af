"""Synthesis: the first run after an install, and how time limits are kept."""

from benchmarks.synthesis_runs import synthesize, table, warm_up

_SECONDS = 30
_CASES = ("four-stream", "hydrotreater", "crude-unit", "fifteen-stream")
_SHORT_LIMITS = (5, 10)


def run() -> str:
    warm_up()
    rows = []
    for case in _CASES:
        first, later = synthesize(case, _SECONDS, cold=True), synthesize(case, _SECONDS)
        short = (f"{synthesize(case, seconds).wall:.1f}" for seconds in _SHORT_LIMITS)
        dearer = f"{first.cost / later.cost - 1:+.2%}"
        rows.append([case, first.text, later.text, dearer, f"{first.wall:.1f}", f"{later.wall:.1f}", *short])
    header = ["Case", "First run", "Later run", "Dearer by", "First, s", "Later, s"]
    return f"""
The first run has to compile its kernel. Both have a limit of {_SECONDS} s.
Times are wall times of the whole command. This topic takes 5 minutes.

{table([*header, *(f"With a limit of {seconds} s" for seconds in _SHORT_LIMITS)], rows)}
"""
