"""The gRPC service and `hensoc evaluate`"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import grpc
import numpy as np
import psutil

from benchmarks.measuring import run_python
from hensoc.case.loading import load_case
from hensoc.connectors.opening import open_connector
from hensoc.services.client import Client, Quality
from hensoc.soc.design.campaign import design
from hensoc.tables.csv_writer import write_csv
from hensoc.v1 import campaigns_pb2, control_pb2, control_pb2_grpc

CASE = "crude-preheat"
CALLS = 3_000
BATCH = 10_000
STREAMED = 100_000


def _serve_empty(reply_file: str) -> None:
    """The baseline: a plain gRPC server that takes the same request, and returns a stored reply."""
    reply = control_pb2.EvaluateResponse.FromString(Path(reply_file).read_bytes())

    class Empty(control_pb2_grpc.ControlServiceServicer):
        def Evaluate(self, request: object, context: object) -> control_pb2.EvaluateResponse:
            return reply

    server = grpc.server(ThreadPoolExecutor(4))
    control_pb2_grpc.add_ControlServiceServicer_to_server(Empty(), server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    print(json.dumps({"address": f"127.0.0.1:{port}"}), flush=True)
    server.wait_for_termination()


@contextmanager
def _server(*arguments: object) -> Iterator[tuple[str, control_pb2_grpc.ControlServiceStub, psutil.Process]]:
    command = [sys.executable, "-m", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        try:
            address = json.loads(process.stdout.readline())["address"]
            with grpc.insecure_channel(address, [("grpc.enable_http_proxy", 0)]) as channel:
                yield address, control_pb2_grpc.ControlServiceStub(channel), psutil.Process(process.pid)
        finally:
            process.terminate()


def _plant(folder: Path) -> dict[str, np.ndarray]:
    """Designs the model, and returns noisy readings from where its closed loops ended."""
    found = design(open_connector(load_case(CASE)), fallbacks=False)
    found.model.save(folder / "model.json")
    outcome, problem = found.chosen.outcome, found.problem
    table = np.hstack([outcome.runs.observed.readings + outcome.trial.errors, outcome.runs.positions]).round(4)
    names = [*(sensor.name for sensor in problem.sensors), *problem.handles.names]
    return dict(zip(names, table.T, strict=True))


def _instants(columns: dict[str, np.ndarray]) -> list[control_pb2.Instant]:
    """With a quality and a source time on every reading, as a DCS sends them."""
    moment = {"seconds": 1_800_000_000}
    return [
        control_pb2.Instant(
            time=moment,
            readings=[
                control_pb2.Reading(tag=tag, value=value, quality=control_pb2.QUALITY_GOOD, source_time=moment)
                for tag, value in zip(columns, row, strict=True)
            ],
        )
        for row in zip(*columns.values(), strict=True)
    ]


def _latencies(calls: list[Callable], requests: list[control_pb2.EvaluateRequest]) -> np.ndarray:
    """[call, request] in µs. The calls take turns in blocks, so that all meet the same machine."""
    times: list[list[float]] = [[] for _ in calls]
    for block in range(-200, CALLS, 100):
        for call, taken in zip(calls, times, strict=True):
            for number in range(block, block + 100):
                start = time.perf_counter()
                call(requests[number % len(requests)])
                taken.append(1e6 * (time.perf_counter() - start))
    return np.array(times)[:, 200:]


def _latency_rows(client: Client, stub: control_pb2_grpc.ControlServiceStub, instants: list, folder: Path) -> list[str]:
    requests = [control_pb2.EvaluateRequest(instant=instant) for instant in instants]
    (folder / "reply").write_bytes(stub.Evaluate(requests[0]).SerializeToString())
    with _server("benchmarks.service", folder / "reply") as (_, empty, _):
        full, bare = np.median(_latencies([stub.Evaluate, empty.Evaluate], requests), axis=1)
    idle = np.percentile(_latencies([stub.Evaluate], requests), 99)
    campaign = client.start_campaign(CASE, samples=100_000)
    next(state for state in client.watch_campaign(campaign.id, 300) if "optimum" in state.message or state.state > 2)
    busy = np.percentile(_latencies([stub.Evaluate], requests), 99)
    assert client.get_campaign(campaign.id).state == campaigns_pb2.CAMPAIGN_STATE_RUNNING
    client.cancel_campaign(campaign.id)
    return [
        f"| one evaluation, median | {full:.0f} µs | an empty RPC with the same messages: {bare:.0f} µs "
        f"| {full / bare:.2f} | at most 2 |",
        f"| p99 while a campaign runs | {busy:.0f} µs | idle: {idle:.0f} µs | {busy / idle:.2f} | at most 2 |",
    ]


def _batch_rows(client: Client, columns: dict[str, np.ndarray], process: psutil.Process) -> list[str]:
    batch, memory = {tag: np.resize(column, BATCH) for tag, column in columns.items()}, []
    start = time.perf_counter()
    for _ in range(100):
        assert np.mean(client.evaluate_batch(batch).qualities == Quality.GOOD) > 0.95
        memory.append(process.memory_info().rss / 2**20)
    rate = 100 * BATCH / (time.perf_counter() - start)
    return [
        f"| batches of {BATCH:,}, with the Python client | {rate:,.0f} instants/s | | | at least 20,000 |",
        _memory_row("1,000,000 instants in batches", memory),
    ]


def stream_row(stub: control_pb2_grpc.ControlServiceStub, instants: list, process: psutil.Process, count: int) -> str:
    requests = [control_pb2.EvaluateStreamRequest(instant=instant) for instant in instants]
    replies = stub.EvaluateStream(requests[number % len(requests)] for number in range(count))
    memory = [process.memory_info().rss / 2**20 for number, _ in enumerate(replies) if number % (count // 100) == 0]
    return _memory_row(f"{count:,} instants in one stream", memory)


def _memory_row(what: str, memory: list[float]) -> str:
    early, late = max(memory[:20]), max(memory[-20:])
    figures = f"{late:.0f} MiB | first fifth: {early:.0f} MiB | {late / early:.2f}"
    return f"| server memory, last fifth of {what} | {figures} | flat |"


def _command_row(columns: dict[str, np.ndarray], folder: Path) -> str:
    write_csv(folder / "readings.csv", {tag: column[:10] for tag, column in columns.items()})

    commands = ("-m", "hensoc", "evaluate", folder, folder / "readings.csv"), ("-c", "import numpy")
    whole, bare = np.median([[run_python(*command).seconds for command in commands] for _ in range(5)], axis=0)
    figures = f"{whole:.2f} s | importing numpy: {bare:.2f} s | {whole / bare:.1f}"
    return f"| `hensoc evaluate`, 10 rows | {figures} | under 1 s |"


def run() -> str:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = _plant(folder)
        instants = _instants(columns)
        arguments = "hensoc", "serve", folder, "--port", 0, "--store", folder / "store", "--json"
        with _server(*arguments) as (address, stub, process), Client(address) as client:
            rows = _latency_rows(client, stub, instants, folder)
            rows += [*_batch_rows(client, columns, process), stream_row(stub, instants, process, STREAMED)]
        rows.append(_command_row(columns, folder))
    return "\n".join(
        [
            f"The default model of {CASE}: {len(columns)} readings an instant, on loopback without TLS. Client and",
            f"server are Python processes on the same machine. Latencies are of {CALLS:,} calls, one after another.\n",
            "| measure | hensoc | baseline | ratio | goal |",
            "|---|---|---|---|---|",
            *rows,
        ]
    )


if __name__ == "__main__":
    _serve_empty(sys.argv[1])
