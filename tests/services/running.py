"""Real server processes, and waiting for what they do."""

import json
import subprocess
import sys
import time
import urllib.error
import urllib.request
from contextlib import contextmanager

import pytest

from hensoc.services.client import Client, ServiceError

PLUG_IN = "tests.connectors.plant:Plant"


class Process:
    def __init__(self, *arguments):
        command = [sys.executable, "-m", "hensoc", "serve", "--json", "--normal-priority", *map(str, arguments)]
        self.process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        line = self.process.stdout.readline()
        assert line, self.process.communicate()[1]
        self.announced = json.loads(line)
        self.client = Client(self.announced["address"])

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        self.kill()
        self.process.stdout.close()
        self.process.stderr.close()


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return result


@contextmanager
def refused(code, reason, match=None):
    with pytest.raises(ServiceError, match=match) as caught:
        yield
    assert (caught.value.code.name, caught.value.reason) == (code, reason), caught.value


def fetch(url, token=None, body=None, context=None, **headers):
    """The status and the text of a request to the page."""
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    headers = {"Content-Type": "application/json"} | headers | ({"Authorization": f"Bearer {token}"} if token else {})
    request = urllib.request.Request(url, None if body is None else json.dumps(body).encode(), headers)
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}), urllib.request.HTTPSHandler(context=context))
    try:
        with opener.open(request, timeout=120) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
