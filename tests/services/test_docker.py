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
from hensoc.services.client import Client, Credentials
from hensoc.services.probe import is_serving
from tests.connectors.plant import outlets
from tests.services.credentials import ADA, TOKENS, certify
from tests.services.running import PLUG_IN, refused, wait_until

ROOT = Path(__file__).parents[2]
DOCKERFILE = (ROOT / "docker" / "Dockerfile").read_text().replace("\\\n", " ")


class Host:
    def __init__(self, folder):
        self.folder, self.processes = folder, []
        certify(folder, "server", certify(folder, "ca"))
        (folder / "access.toml").write_text(TOKENS)
        listeners = {port: socket.create_server(("127.0.0.1", 0)) for port in ("50051", "50052", "8786")}
        self.ports = {port: listener.getsockname()[1] for port, listener in listeners.items()}
        for listener in listeners.values():
            listener.close()

    def start(self, command):
        places = {"0.0.0.0": "127.0.0.1", "scheduler": "127.0.0.1", "/store": self.folder / "store", **self.ports}
        places |= {"/flowsheets": self.folder, "tcp://scheduler:8786": f"tcp://127.0.0.1:{self.ports['8786']}"}
        program, verb, *rest = command
        arguments = [str(places.get(word, word)).replace("/run/secrets", str(self.folder)) for word in rest]
        path = sys.executable if program == "python" else Path(sysconfig.get_path("scripts"), program)
        self.processes.append(subprocess.Popen([path, verb, *arguments], env=os.environ | {"PYTHONPATH": str(ROOT)}))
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
        with host.client(ADA) as engineer, host.client(None) as stranger, refused("UNAUTHENTICATED", "NO_CREDENTIALS"):
            assert engineer.list_models() == []
            stranger.list_models()
        assert host.start(probe).wait() == 0
        server.terminate()
        assert (server.wait(), host.start(probe).wait()) == (0, 1)


def test_the_image_is_built_from_what_exists_and_does_not_run_as_root():
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    assert set(",".join(re.findall(r"pip install .*\[(.*)\]", DOCKERFILE)).split(",")) <= set(extras)
    copied = [name for line in re.findall(r"^COPY (.*)", DOCKERFILE, re.MULTILINE) for name in line.split()[:-1]]
    sent = (ROOT / "docker" / "Dockerfile.dockerignore").read_text().split()
    assert copied and all((ROOT / name).exists() and f"!{name}" in sent for name in copied)
    for stage in DOCKERFILE.split("\nFROM ")[1:3]:
        assert re.findall(r"^USER (.*)", stage, re.MULTILINE)[-1] == "10001"


def test_the_compose_files_commands_solve_points_on_a_dask_worker(tmp_path):
    pytest.importorskip("distributed")
    services = pytest.importorskip("yaml").safe_load((ROOT / "docker" / "compose.yaml").read_text())["services"]
    case = case_from_data({"format": 1, "maximize": "mixed", "simulator": {"connector": PLUG_IN}})
    write_case(case, tmp_path / "case.toml")
    with Host(tmp_path) as host:
        host.start(shlex.split(services["scheduler"]["command"]))
        host.start([*shlex.split(services["worker"]["command"]), "--host", "127.0.0.1", "--no-nanny"])
        command = services["service"]["command"].replace("${HENSOC_SIMULATOR:-dwsim}", PLUG_IN)
        host.start([*shlex.split(command), "--normal-priority"])
        with host.client(ADA) as client:
            values, _ = client.simulate(tmp_path / "case.toml", {"flow": [15, 30]})
    assert values["mixed"] == pytest.approx([outlets(0.5, flow)["mixed"] for flow in (15, 30)])
