"""The service's manual: its examples run, and its limits are the ones in force."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sysconfig
from pathlib import Path

import grpc
import pytest

from hensoc.case.toml_input import MAX_FILE_BYTES
from hensoc.connectors import wire
from hensoc.connectors.channel import MESSAGE_BYTES
from hensoc.services import limits
from hensoc.services.client import Client
from hensoc.services.settings import Retention
from hensoc.v1 import control_pb2, control_pb2_grpc
from tests.contract.interface import STORED
from tests.services.running import refused
from tests.soc.handmade import HEALTHY
from tests.support import needs

ROOT = Path(__file__).parents[2]
SERVICE, LIVE = ((ROOT / "docs" / name).read_text(encoding="utf-8") for name in ("grpc.md", "live.md"))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def test_the_examples_run(tmp_path):
    """As one shell session, on free ports. A stored model of the same case stands in for the slow design."""
    needs("openssl")
    (tmp_path / "run").mkdir()
    shutil.copy(STORED / "model-1.json", tmp_path / "run" / "model.json")
    blocks = [re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE) for page in (SERVICE, LIVE)]
    ordered = [*blocks[0][:2], *blocks[1], *blocks[0][2:]]  # the last sets credentials that the first server lacks
    assert {language for language, _ in ordered} == {"sh", "python"}
    script = "".join(text if language == "sh" else f"python - <<'END'\n{text}END\n" for language, text in ordered)
    first, second = free_port(), free_port()
    script = script.removeprefix("hensoc design three-stream --out run\n").replace("50051", first)
    script = script.replace("50052", second).replace("model.json &", f"model.json --port {first} &")
    environment = os.environ | {"HENSOC_SERVER": f"127.0.0.1:{first}", "PYTHONPATH": str(ROOT)}
    environment["PATH"] = os.pathsep.join([sysconfig.get_path("scripts"), environment["PATH"]])
    with (tmp_path / "printed").open("w") as printed:
        command = [needs("bash"), "-ec", script.replace(" &\n", " --web-port 0 &\n")]
        shell = subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=printed, start_new_session=True)
        try:
            assert shell.wait() == 0
        finally:
            os.killpg(shell.pid, signal.SIGKILL)
    text = (tmp_path / "printed").read_text()
    assert "{'E1.bypass': 0." in text and "1 instant: 1 Good" in text and f"localhost:{second} serves three" in text


def test_the_stated_limits_are_the_constants_in_force():
    table = SERVICE.partition("## Limits")[2].partition("\n\nThe")[0]
    assert [int(number.replace(",", "")) for number in re.findall(r"\d[\d,]*", table)] == [
        *(MESSAGE_BYTES / 2**20, MAX_FILE_BYTES / 2**20, limits.READINGS_PER_INSTANT, limits.INSTANTS_PER_BATCH),
        *(wire.POINTS_PER_REQUEST, wire.VALUES_PER_RESPONSE, limits.OPTIMA_PER_REQUEST, limits.SAMPLES_PER_CAMPAIGN),
        *(limits.BUDGET_PER_CAMPAIGN, limits.QUEUED_CAMPAIGNS, limits.PLANTS, limits.NAME_LENGTH),
        *(limits.COMMENT_LENGTH, limits.CONTROL_STREAMS, limits.BATCHES, limits.EXPORTS, limits.SIMULATIONS),
        *(limits.WATCHES, limits.OTHER_CALLS),
    ]
    assert f"{Retention.days} days by the server's clock, within {Retention.mebibytes / 1024:g} GiB" in LIVE
    assert f"the first {limits.UNWRITTEN_ENTRIES:,} entries" in LIVE


def test_a_full_batch_can_be_too_much_for_a_stock_client(serve, model_file, closing):
    address, size = serve(model_file()).address, limits.INSTANTS_PER_BATCH
    columns = {tag: [value] * size for tag, value in (HEALTHY | {"T2": float("nan")}).items()}
    request = control_pb2.EvaluateBatchRequest(readings=[{"tag": x, "values": y} for x, y in columns.items()])
    with pytest.raises(grpc.RpcError, match=f"larger than max.*{4 * 2**20}"):
        control_pb2_grpc.ControlServiceStub(closing(grpc.insecure_channel(address))).EvaluateBatch(request)
    raised = closing(grpc.insecure_channel(address, [("grpc.max_receive_message_length", 16 * 2**20)]))
    assert len(control_pb2_grpc.ControlServiceStub(raised).EvaluateBatch(request).qualities) == size
    with refused("RESOURCE_EXHAUSTED", "OVER_LIMIT"):
        closing(Client(address)).evaluate_batch({"T1": [104.0] * (size + 1)})
