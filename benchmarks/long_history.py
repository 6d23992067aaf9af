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


def write(path: Path, days: int) -> None:
    """A wide export in which one cell in 2,000 is a historian's word."""
    rng = np.random.default_rng(0)
    schema = pa.schema([(name, pa.string()) for name in ("time", *TAGS)])
    with csv.CSVWriter(path, schema, write_options=csv.WriteOptions(quoting_style="none")) as writer:
        for minutes in np.array_split(np.arange(days * DAY), days // 7):
            columns = [pa.array(np.datetime64("2025-01-01", "s") + 60 * minutes).cast(pa.string())]
            for index in range(len(TAGS)):
                values = 100 + index + 5 * np.sin(minutes / (900 + index)) + rng.normal(0, 0.2, len(minutes))
                column = pa.array(values.round(2), mask=rng.random(len(minutes)) < 5e-4)
                columns.append(column.cast(pa.string()).fill_null("I/O Timeout"))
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
        "Processor time and peak memory of the whole process. The baseline is pyarrow alone, told the file's format.",
        "",
        "| days | CSV, MB | read and clean, s | ms a day | peak, MB | times pyarrow's bare read |",
        "|--:|--:|--:|--:|--:|--:|",
    ]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "simulated.csv"
        for days in (91, 182, 365):
            write(path, days)
            own, bare = (run_python("-m", __name__, how, path) for how in ("hensoc", "pyarrow"))
            seconds, peak, baseline = float(own.output), own.megabytes, float(bare.output)
            lines.append(
                f"| {days} | {path.stat().st_size / 1e6:.0f} | {seconds:.1f} | {1000 * seconds / days:.0f} | "
                f"{peak:,.0f} | {seconds / baseline:.1f} |"
            )
    return "\n".join(lines)


if __name__ == "__main__":
    measure(sys.argv[1], Path(sys.argv[2]))
