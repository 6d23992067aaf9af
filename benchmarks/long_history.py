"""Reading and cleaning a year of simulated minute data with 100 tags."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks.measuring import run_python

TAGS = [f"TI-{index:03}" for index in range(100)]
DAY = 1440


def write(path: Path, days: int, layout: str) -> None:
    """An export in which one cell in 2,000 is a historian's word."""
    rng = np.random.default_rng(0)
    names = ("time", *TAGS) if layout == "wide" else ("tag", "time", "value")
    schema = pa.schema([(name, pa.string()) for name in names])

    def times(minutes: np.ndarray) -> pa.Array:
        return pa.array(np.datetime64("2025-01-01", "s") + 60 * minutes).cast(pa.string())

    def readings(index: np.ndarray | int, minutes: np.ndarray) -> pa.Array:
        values = 100 + index + 5 * np.sin(minutes / (900 + index)) + rng.normal(0, 0.2, len(minutes))
        return (
            pa.array(values.round(2), mask=rng.random(len(minutes)) < 5e-4).cast(pa.string()).fill_null("I/O Timeout")
        )

    every_minute = np.arange(days * DAY)
    with csv.CSVWriter(path, schema, write_options=csv.WriteOptions(quoting_style="none")) as writer:
        if layout == "long, tag after tag":
            stamps = times(every_minute)
            for index, tag in enumerate(TAGS):
                writer.write(
                    pa.table([pa.repeat(tag, len(stamps)), stamps, readings(index, every_minute)], schema=schema)
                )
            return
        for minutes in np.array_split(every_minute, days // 7):
            if layout == "wide":
                columns = [times(minutes), *(readings(index, minutes) for index in range(len(TAGS)))]
            else:
                row, index = np.divmod(np.arange(len(minutes) * len(TAGS)), len(TAGS))
                columns = [pa.array(TAGS).take(index), times(minutes).take(row), readings(index, minutes[row])]
            writer.write(pa.table(columns, schema=schema))


def measure(how: str, path: Path) -> None:
    """Print the processor seconds. This runs in a process of its own."""
    if how == "pyarrow":
        csv.read_csv(path, convert_options=csv.ConvertOptions(null_values=["I/O Timeout"]))
    else:
        from hensoc.monitoring.cleaning import clean
        from hensoc.monitoring.history import Tag, read_history

        history = read_history(path, [Tag(name, name, "°C", 0.2) for name in TAGS])
        clean(history)
        assert len(history.usable) > 0.9 * len(history)
    print(time.process_time())


def run() -> str:
    lines = [
        "Processor time and peak memory of the whole process. A long table has the columns tag, time and value.",
        "",
        "| layout | days | CSV, MB | read and clean, s | peak, MB | times the wide table |",
        "|---|--:|--:|--:|--:|--:|",
    ]
    wide = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "simulated.csv"
        for layout, days in (("wide", 91), ("wide", 365), ("long, time after time", 365), ("long, tag after tag", 365)):
            write(path, days, layout)
            own = run_python("-m", __name__, "hensoc", path)
            seconds = float(own.output)
            lines.append(
                f"| {layout} | {days} | {path.stat().st_size / 1e6:,.0f} | {seconds:.1f} | {own.megabytes:,.0f} | "
                f"{seconds / wide.setdefault(days, seconds):.1f} |"
            )
            if (layout, days) == ("wide", 365):
                bare = float(run_python("-m", __name__, "pyarrow", path).output)
    return "\n".join([*lines, "", f"Told the format, pyarrow alone reads the year's wide table in {bare:.1f} s."])


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2]))
