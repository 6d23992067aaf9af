import asyncio
import os
import shutil

import pytest

from hensoc.services.bridge.running import silence_library
from tests.services.bridge.foreign_dcs import SCRIPT, ForeignDcs


@pytest.fixture(scope="session")
def foreign_server(tmp_path_factory):
    if not (shutil.which("node") and (SCRIPT.parent / "node_modules" / "node-opcua").exists()):
        (pytest.fail if os.getenv("CI") else pytest.skip)("run: npm ci --prefix tests/services/node")
    server = ForeignDcs(tmp_path_factory.mktemp("dcs"))
    yield server
    server.kill()


@pytest.fixture
def dcs(foreign_server):
    foreign_server.reset()
    return foreign_server


@pytest.fixture
def run(closing):
    """Runs a coroutine in the test's one event loop."""
    silence_library()
    return closing(asyncio.Runner()).run
