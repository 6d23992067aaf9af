"""The tutorial, run as written from an installed wheel with no extras. It holds both chains."""

import json
import re
import shlex
import socket
import subprocess
from contextlib import ExitStack

import pytest

from tests.contract.browser import browse
from tests.contract.installing import ROOT, Installation, uv
from tests.support import needs

TUTORIAL = (ROOT / "docs" / "tutorial.md").read_text(encoding="utf-8")
pytestmark = [pytest.mark.xdist_group("installed"), pytest.mark.timeout(1200)]


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("installed")
    uv("build", "--wheel", "--out-dir", folder)
    installation = Installation.create(folder / "environment")
    installation.install(next(folder.glob("*.whl")))
    return installation


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture(scope="module")
def followed(installed, tmp_path_factory):
    """The folder that the tutorial leaves, and what each command printed."""
    folder, printed = tmp_path_factory.mktemp("tutorial"), {}
    ports = {port: free_port() for port in re.findall(r"--port (\d+)", TUTORIAL)}
    text = re.sub("|".join(ports), lambda found: ports[found[0]], TUTORIAL)
    with ExitStack() as servers:
        for before, language, block in re.findall(r"(.*?)^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if language == "csv":
                (folder / re.findall(r"Save this as (\S+\.csv)", before)[-1]).write_text(block, encoding="utf-8")
                continue
            for command in map(shlex.split, block.splitlines()) if language == "sh" else [["python", "-c", block]]:
                if command[1] == "serve":
                    server = subprocess.Popen(command, cwd=folder, env=installed.environment, stdout=subprocess.PIPE)
                    servers.enter_context(server)
                    servers.callback(server.terminate)
                    assert server.stdout.readline(), command
                    continue
                done = installed.run(command, folder)
                assert done.returncode == 0 and "Warning" not in done.stderr, (command, done.stderr)
                printed.setdefault(command[1], []).append(done.stdout)
    return folder, printed


@pytest.mark.parametrize(
    ("command", "which", "words"),
    [
        ("simulate", 0, "feed.outlet is 97.27"),
        ("optimize", 0, "feed.outlet is 98.12"),
        ("optimize", 0, "0.345"),
        ("-c", 0, "GOOD"),
        ("target", 0, "750 kW of heating and 1,000 kW of cooling"),
        ("synthesize", 0, "hot utility, 750 kW"),
        ("design", 1, "Constant handles do at least as well"),
    ],
)
def test_the_tutorial_says_what_happens(followed, command, which, words):
    assert words in followed[1][command][which]


def test_the_model_from_the_history_is_close_to_optimal(followed):
    assert json.loads((followed[0] / "run" / "model.json").read_text())["validation"]["mean_loss"] < 0.001


def test_every_report_opens_with_no_console_message_and_no_request(followed, tmp_path):
    pages = sorted(followed[0].rglob("*.html"))
    assert len(pages) == 9
    for page in pages:
        rendered, messages, asked = browse(page, tmp_path)
        assert "<svg" in rendered and (messages, asked) == ([], []), page


def test_the_browser_check_sees_a_page_that_misbehaves(tmp_path):
    address = f"http://127.0.0.1:{free_port()}/picture.png"
    (page := tmp_path / "bad.html").write_text(f'<img src="{address}"><script>missing()</script>')
    _, messages, asked = browse(page, tmp_path)
    assert messages and address in asked


@pytest.mark.parametrize(
    ("arguments", "extra"),
    [
        ("simulate water-branches", "fluids"),
        ("optimize tespy-branches", "tespy"),
        ("design tespy-branches --scheduler tcp://127.0.0.1:{port}", "cluster"),
    ],
)
def test_without_an_extra_a_command_names_it(installed, tmp_path, arguments, extra):
    done = installed.run(["hensoc", *arguments.format(port=free_port()).split()], tmp_path)
    assert done.returncode == 2 and f"'{extra}' extra" in done.stderr and "Traceback" not in done.stderr


def test_it_installs_from_a_git_url(tmp_path):
    needs("git")
    if not (ROOT / ".git").exists():
        pytest.skip("this is not a git checkout")
    installation = Installation.create(tmp_path / "environment")
    installation.install(f"hensoc @ git+{ROOT.as_uri()}")
    done = installation.run(["hensoc", "simulate", "crude-preheat", "--json"], tmp_path)
    assert json.loads(done.stdout)["values"]["crude.outlet"] == pytest.approx(213.056, abs=5e-4)
