"""There is no container engine here, so the files' commands run as plain processes, on loopback and free ports."""

import json
import os
import re
import shlex
import socket
import subprocess
import sys
import sysconfig
import tomllib
from pathlib import Path

import pytest

from hensoc.case.loading import case_from_data, write_case
from hensoc.services.bridge.starter import starter_data, write_bridge
from hensoc.services.client import Client, Credentials
from hensoc.services.probe import is_serving
from tests.connectors.plant import outlets
from tests.services.bridge.foreign_dcs import free_port
from tests.services.credentials import ADA, DCS, TOKENS, certify
from tests.services.running import PLUG_IN, refused, wait_until
from tests.soc.handmade import balance_model

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", " ")


class Host:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        certify(folder, "server", certify(folder, "ca"))
        (folder / "access.toml").write_text(TOKENS)
        listeners = {port: socket.create_server(("127.0.0.1", 0)) for port in ("50051", "50052", "50080", "8786")}
        self.ports = {port: listener.getsockname()[1] for port, listener in listeners.items()}
        for listener in listeners.values():
            listener.close()

    def start(self, command, environment=()):
        places = {"0.0.0.0": "127.0.0.1", "scheduler": "127.0.0.1", "/store": self.folder / "store", **self.ports}
        places |= {"/flowsheets": self.folder, "tcp://scheduler:8786": f"tcp://127.0.0.1:{self.ports['8786']}"}
        places |= {
            "service:50051": f"127.0.0.1:{self.ports['50051']}",
            "/bridge/bridge.toml": self.folder / "bridge.toml",
        }
        program, verb, *rest = command
        arguments = [str(places.get(word, word)).replace("/run/secrets", str(self.folder)) for word in rest]
        path = sys.executable if program == "python" else Path(sysconfig.get_path("scripts"), program)
        variables = {name: value.replace("/run/secrets", str(self.folder)) for name, value in dict(environment).items()}
        variables |= {"PYTHONPATH": str(ROOT)}
        self.processes.append(subprocess.Popen([path, verb, *arguments], env=os.environ | variables))
        return self.processes[-1]

    def client(self, token):
        wait_until(lambda: is_serving(self.ports["50052"]), 60)
        return Client(f"127.0.0.1:{self.ports['50051']}", Credentials(token, self.folder / "ca.pem"), timeout=200)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in reversed(self.processes):
            process.terminate()
            process.wait(60)


@pytest.mark.parametrize("stage", [0, 1], ids=["service", "dwsim"])
def test_the_images_command_serves_with_tls_and_passes_its_health_check(stage, tmp_path):
    command = json.loads(re.findall(r"^CMD (.*)", DOCKERFILE, re.MULTILINE)[stage])
    probe = json.loads(re.search(r"^HEALTHCHECK .* CMD (.*)", DOCKERFILE, re.MULTILINE)[1])
    with Host(tmp_path) as host:
        server = host.start(command)
        with host.client(ADA) as engineer:
            assert engineer.list_models() == []
        with host.client(None) as stranger, refused("UNAUTHENTICATED", "NO_CREDENTIALS"):
            stranger.list_models()
        assert host.start(probe).wait() == 0
        server.terminate()
        assert (server.wait(), host.start(probe).wait()) == (0, 1)


def test_the_image_is_built_from_what_exists_and_does_not_run_as_root():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert {"cluster"} <= set(re.findall(r"--extra (\w+)", DOCKERFILE)) <= set(extras)
    assert re.findall(r"pip install .* (\w+)", DOCKERFILE) == ["uv"]
    assert [" --locked " in line for line in re.findall(r"^RUN uv sync.*", DOCKERFILE, re.MULTILINE)] == [True, True]
    copied = [name for line in re.findall(r"^COPY (.*)", DOCKERFILE, re.MULTILINE) for name in line.split()[:-1]]
    sent = (ROOT / "docker" / "Dockerfile.dockerignore").read_text().split()
    assert "uv.lock" in copied and all((ROOT / name).exists() and f"!{name}" in sent for name in copied)
    for stage in DOCKERFILE.split("\nFROM ")[1:3]:
        assert re.findall(r"^USER (.*)", stage, re.MULTILINE)[-1] == "10001"


@pytest.fixture
def services():
    return pytest.importorskip("yaml").safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]


def test_every_container_rotates_its_log_and_publishes_on_loopback(services):
    assert all({"max-size", "max-file"} <= service["logging"]["options"].keys() for service in services.values())
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert ports and all(port.startswith("${HENSOC_BIND:-127.0.0.1}:") for port in ports)


def test_the_compose_files_commands_solve_points_on_a_worker_and_connect_the_bridge(services, model_file, tmp_path):
    pytest.importorskip("distributed")
    data = starter_data(balance_model()) | {"token_file": "token"}
    data["server"] |= {"url": f"opc.tcp://127.0.0.1:{free_port()}", "security": "None"}
    data["timing"]["scan"] = 0.5
    write_bridge(tmp_path / "bridge.toml", data)
    (tmp_path / "token").write_text(DCS)
    case = case_from_data({"format": 1, "maximize": "mixed", "simulator": {"connector": PLUG_IN}})
    write_case(case, tmp_path / "case.toml")
    with Host(tmp_path) as host:
        host.start(shlex.split(services["scheduler"]["command"]))
        host.start([*shlex.split(services["worker"]["command"]), "--host", "127.0.0.1", "--no-nanny"])
        command = services["service"]["command"].replace("${HENSOC_SIMULATOR:-dwsim}", PLUG_IN)
        host.start([*shlex.split(command), "--normal-priority"])
        with host.client(ADA) as client:
            values, _ = client.simulate(tmp_path / "case.toml", {"flow": [15, 30]})
            client.activate("balance", client.add_model(model_file()).version)
            host.start(shlex.split(services["bridge"]["command"]), services["bridge"]["environment"])
            # No control system answers, which the bridge can tell the service only with TLS and its token.
            (plant,) = wait_until(lambda: client.get_status().plants)
    assert "no session could be opened" in plant.gateway_message
    assert values["mixed"] == pytest.approx([outlets(0.5, flow)["mixed"] for flow in (15, 30)])
