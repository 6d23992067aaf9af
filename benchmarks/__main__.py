"""Run benchmarks and write their figures into docs/benchmarks.md: `python -m benchmarks [TOPIC]...`."""

import importlib
import os
import platform
import re
import sys
import textwrap
import time
from contextlib import suppress
from pathlib import Path

import psutil

from hensoc.files import write_atomic

FOLDER = Path(__file__).parent
PAGE = FOLDER.parent / "docs" / "benchmarks.md"
MOST_OTHER_LOAD = 0.15
"""Cores that other programs may use while a benchmark runs. With more, its figures are printed and not recorded."""


def topics() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("[a-z]*.py") if "\ndef run(" in path.read_text(encoding="utf-8"))


def machine() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    processor = named[1] if named else platform.machine()
    return f"{os.cpu_count()} cores of {processor}, Python {platform.python_version()}"


def busy_seconds_of_others() -> float:
    """Processor time so far, without that of this process and of its children, whether they have ended or not."""
    whole, own = psutil.cpu_times(), psutil.Process()
    ours = 0.0
    for process in (own, *own.children(recursive=True)):
        with suppress(psutil.Error):
            ours += sum(process.cpu_times()[:4])
    return whole.user + whole.system + getattr(whole, "nice", 0.0) - ours


def rerun(topic: str) -> bool:
    """Returns whether the figures were recorded."""
    began, others = time.monotonic(), busy_seconds_of_others()
    module = importlib.import_module(f"benchmarks.{topic}")
    origin = textwrap.fill(f"`python -m benchmarks {topic}`, on {machine()}.", 120)
    title = (module.__doc__ or topic).splitlines()[0].rstrip(".")
    section = f"<!-- {topic} -->\n## {title}\n\n{module.run().strip()}\n\n{origin}\n<!-- end -->"
    print(section, flush=True)
    load = (busy_seconds_of_others() - others) / (time.monotonic() - began)
    if load > MOST_OTHER_LOAD:
        print(f"{topic} is not recorded: other programs used {load:.2f} cores meanwhile.", file=sys.stderr)
        return False
    page = PAGE.read_text(encoding="utf-8")
    old = re.search(rf"<!-- {topic} -->.*?<!-- end -->", page, re.DOTALL)
    write_atomic(PAGE, page.replace(old[0], section) if old else f"{page}\n{section}\n")
    return True


if __name__ == "__main__":
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if unknown := set(sys.argv[1:]) - set(topics()):
        sys.exit(f"unknown topic {unknown.pop()}; choose from: {', '.join(topics())}")
    if refused := [name for name in sys.argv[1:] or topics() if not rerun(name)]:
        sys.exit(f"run again on an idle machine: {' '.join(refused)}")
