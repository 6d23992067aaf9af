"""What the synthesis benchmarks share: running the command, and costing the written network afresh."""

import json
import math
import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from hensoc.case.loading import load_case
from hensoc.flowsheet.periods import simulated_periods
from hensoc.flowsheet.topology import build_topology

CASES = Path(__file__).parent / "cases"


@dataclass(frozen=True)
class Run:
    """`cost` is None if no network was found. CPU seconds and memory are those of all the processes together."""

    cost: float | None
    result: dict
    wall: float
    cpu: float
    megabytes: float

    @property
    def text(self) -> str:
        return "none" if self.cost is None else f"{self.cost:,.0f}"

    @property
    def seconds(self) -> str:
        return f"{self.wall:.0f} / {self.cpu:.0f}"


def synthesize(case: str, seconds: float, *flags: object, cold: bool = False) -> Run:
    """Run the command on a bundled example or one of CASES. With `cold`, it finds no compiled kernel."""
    file = CASES / f"{case}.toml"
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        out, printed = Path(folder, "network.toml"), Path(folder, "printed.json")
        arguments = [file if file.exists() else case, "--time-limit", seconds, "--out", out, "--json", *flags]
        began, cpu, memory = time.monotonic(), {}, 0
        with printed.open("w") as stdout, (log := Path(folder, "log")).open("w") as stderr:
            process = psutil.Popen(
                [sys.executable, "-m", "hensoc", "synthesize", *map(str, arguments)],
                stdout=stdout,
                stderr=stderr,
                env=dict(os.environ) | ({"NUMBA_CACHE_DIR": folder} if cold else {}),
            )
            while process.poll() is None:
                with suppress(psutil.Error):
                    family = [process, *process.children()]
                    cpu |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
                    memory = max(memory, sum(member.memory_info().rss for member in family))
                time.sleep(0.2)
        wall, found = time.monotonic() - began, process.returncode == 0
        result = json.loads(printed.read_text()) if found else {}
        run = Run(recomputed_cost(out) if found else None, result, wall, sum(cpu.values()), memory / 1e6)
        print(case, seconds, *flags, run.text, run.seconds, "" if found else log.read_text(), file=sys.stderr)
        return run


def warm_up() -> None:
    """Have the kernel compiled."""
    synthesize("four-stream", 600, "--iterations", 100)


def recomputed_cost(file: Path) -> float:
    """The total annual cost of a written network of straight streams, by no code of the synthesis.

    It fails if a target is missed or an approach is under dtmin.
    """
    case = load_case(file)
    periods, passages = simulated_periods(case), build_topology(case).utility_units
    areas = {name: exchanger.area for name, exchanger in case.exchangers.items()}
    running, year = 0.0, sum(period.duration for period in case.all_periods.values())
    for period, v in periods.items():
        assert all(abs(v[f"{name}.outlet"] - v[f"{name}.target"]) < 5e-3 for name in case.streams)
        ends = {
            e: (v[f"{e}.hot_in"] - v[f"{e}.cold_out"], v[f"{e}.hot_out"] - v[f"{e}.cold_in"]) for e in case.exchangers
        }
        for name, unit in case.utility_units.items():
            utility, sign = case.utilities[unit.utility], 1 if name in case.heaters else -1
            a, b = sign * (utility.supply - v[f"{name}.outlet"]), sign * (utility.target - v[f"{name}.inlet"])
            a, b = ends[name] = a, b if name in case.heaters else max(b, min(case.dtmin, a))  # more water flows
            if v[f"{name}.duty"] > 1e-6:
                mean = a if math.isclose(a, b) else (a - b) / math.log(a / b)
                resistance = 1 / utility.h + 1 / v[f"{passages[name].stream}.h"]
                areas[name] = max(areas.get(name, 0.0), v[f"{name}.duty"] * resistance / mean)
            running += case.all_periods[period].duration / year * utility.price * v[f"{name}.duty"]
        assert all(min(both) > case.dtmin - 1e-4 for name, both in ends.items() if v[f"{name}.duty"] > 1e-6)
    costs = case.costs
    return running + costs.annualization * sum(costs.fixed + costs.area * a**costs.exponent for a in areas.values())


def table(header: list[str], rows: list[list[object]]) -> str:
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in (header, ["---"] * len(header), *rows))
