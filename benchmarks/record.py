"""The record and the live page"""

import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np
from playwright.sync_api import sync_playwright

from benchmarks.service import CASE, _server
from hensoc.case.loading import case_text, load_case
from hensoc.connectors.opening import open_connector
from hensoc.services.record.entries import Call, Layout, Mode, PlantName
from hensoc.services.record.file import FILE_NAME, RecordFile
from hensoc.soc.design.campaign import design
from hensoc.soc.law.controller import Controller
from hensoc.soc.law.model import Model
from hensoc.soc.law.tags import Tags
from hensoc.v1 import control_pb2

START = 1_800_000_000
BLOCKS, BLOCK = 8, 1_500
YEAR_INTERVAL, YEAR_MEBIBYTES = 600, 8
MONTH_INTERVAL = 10


def _settled_plant(folder: Path) -> tuple[Model, list[dict[str, float]]]:
    """Designs the model, and returns noisy readings of the plant at the rest point of its loop."""
    case, rng = load_case(CASE), np.random.default_rng(0)
    plant = open_connector(case)
    model = design(plant, case_text=case_text(case), method="gradient-linear", samples=500, fallbacks=False).model
    model.save(folder / "model.json")
    controller, positions = Controller(model), {x.name: x.start for x in model.law.handles.each}
    for step in range(60):
        values = plant.evaluate(positions).values
        readings = [
            {x.name: values[x.variable].item() + x.noise * rng.normal() for x in model.sensors} | positions
            for _ in range(1 if step < 59 else 997)
        ]
        answer = controller.step(readings[0], 600.0 * step)
        positions = answer.setpoints if answer.apply else positions
    return model, readings


def _requests(kind: type, readings: list[dict[str, float]], first: int, count: int, interval: int) -> Iterator:
    made = [kind(instant={"readings": [{"tag": x, "value": y} for x, y in row.items()]}) for row in readings]
    for number in range(first, first + count):
        request = kind()
        request.CopyFrom(made[number % len(made)])
        request.instant.time.seconds = START + interval * number
        yield request


def _serve(folder: Path, store: str, *flags: object):
    common = "--port", 0, "--web-port", 0, "--review-window", 0, "--json"
    return _server("hensoc", "serve", folder, "--store", folder / store, *common, *flags)


def _overhead_rows(folder: Path, readings: list[dict[str, float]]) -> list[str]:
    """The servers take turns. A block outlasts the half second between writes, so their cost is in its mean."""
    seconds, work = np.zeros((BLOCKS, 2)), np.zeros(2)
    with _serve(folder, "with") as recording, _serve(folder, "without", "--record-days", 0) as plain:
        for block in range(-1, BLOCKS):
            requests = list(_requests(control_pb2.EvaluateRequest, readings, (block + 1) * BLOCK, BLOCK, 60))
            for side, (_, stub, process) in enumerate((recording, plain)):
                used, start = sum(process.cpu_times()[:2]), time.perf_counter()
                for request in requests:
                    stub.Evaluate(request)
                seconds[block, side] = time.perf_counter() - start
                time.sleep(0.6)
                work[side] += (sum(process.cpu_times()[:2]) - used) * (block >= 0)
    measures = {"time": np.median(seconds, axis=0) / BLOCK, "processor time in the server": work / BLOCKS / BLOCK}
    return [
        f"| a call's mean {name} | {1e6 * on:.0f} µs | without a record: {1e6 * off:.0f} µs | {on / off:.2f} "
        "| at most 1.1 |"
        for name, (on, off) in measures.items()
    ]


def _year_rows(folder: Path, readings: list[dict[str, float]]) -> list[str]:
    count = 365 * 86_400 // YEAR_INTERVAL
    with _serve(folder, "year", "--record-size", YEAR_MEBIBYTES) as (_, stub, process):
        replies = stub.EvaluateStream(_requests(control_pb2.EvaluateStreamRequest, readings, 0, count, YEAR_INTERVAL))
        memory = [process.memory_info().rss / 2**20 for number, _ in enumerate(replies) if number % (count // 100) == 0]
    early, late, size = max(memory[20:40]), max(memory[-20:]), (folder / "year" / FILE_NAME).stat().st_size / 2**20
    return [
        f"| memory in the last fifth of a year, {count:,} instants | {late:.0f} MiB | second fifth: {early:.0f} MiB "
        f"| {late / early:.2f} | flat |",
        f"| its record | {size:.1f} MiB | `--record-size {YEAR_MEBIBYTES}` | {size / YEAR_MEBIBYTES:.2f} | at most 1 |",
    ]


def _write_month(path: Path, model: Model, readings: list[dict[str, float]]) -> int:
    """Straight to the file, as a month of calls would take minutes."""
    tags, controller, count = Tags(model), Controller(model), 31 * 86_400 // MONTH_INTERVAL
    plant, layout, now = PlantName(model.name, ""), Layout.of(model, tags, 1), time.time()
    answered = [([row[tag] for tag in tags.names], controller.step(row, 600.0 * n)) for n, row in enumerate(readings)]

    def call(number: int) -> Call:
        (values, answer), at = answered[number % len(answered)], START + MONTH_INTERVAL * number
        made = Call(plant, layout, tags, at, now, "dcs", values, {}, answer, {}, Mode.ON, START, MONTH_INTERVAL, "on")
        made.applied = answer.setpoints if number % 30 == 0 else None
        return made

    with closing(RecordFile(path)) as file:
        for first in range(0, count, 10_000):
            file.write([call(number) for number in range(first, min(first + 10_000, count))])
    return count


def _month_rows(folder: Path, model: Model, readings: list[dict[str, float]]) -> list[str]:
    (folder / "month").mkdir()
    count = _write_month(folder / "month" / FILE_NAME, model, readings)
    size = (folder / "month" / FILE_NAME).stat().st_size
    drawn = "() => ['handles', 'sensor', 'loss'].every((x) => document.querySelector(`#chart-${x} path.js-line`))"
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    with _serve(folder, "month", "--web-port", port) as (_, stub, _), sync_playwright() as playwright:
        stub.Evaluate(next(_requests(control_pb2.EvaluateRequest, readings, count, 1, MONTH_INTERVAL)))
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(f"http://127.0.0.1:{port}/")
        start = time.perf_counter()
        page.goto(f"http://127.0.0.1:{port}/engineer?span={31 * 86_400}", wait_until="commit")
        page.wait_for_function(drawn, timeout=120_000)
        opened = time.perf_counter() - start
        page.locator("#network svg").wait_for(timeout=120_000)
        fitted = time.perf_counter() - start
    return [
        f"| a month of trends, {count:,} instants, drawn in Chromium with an empty cache | {opened:.2f} s | | "
        "| under 2 s |",
        f"| its gain, network and fouling, with the start of their process | {fitted:.1f} s | | | |",
        f"| an instant on disk | {size / count:.0f} bytes | | | |",
    ]


def run() -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        model, readings = _settled_plant(folder)
        rows = [*_overhead_rows(folder, readings), *_year_rows(folder, readings), *_month_rows(folder, model, readings)]
    return "\n".join(
        [
            f"A linear law of {CASE} at rest, with {len(readings[0])} readings an instant, and no supervisor.\n",
            "| measure | hensoc | baseline | ratio | goal |",
            "|---|---|---|---|---|",
            *rows,
        ]
    )
