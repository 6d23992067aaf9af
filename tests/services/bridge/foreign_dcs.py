"""A plant for the balance model behind node-opcua. Its best split is 0.3, and it starts at 0.5."""

import json
import random
import shutil
import socket
import subprocess
from pathlib import Path

from hensoc.services.bridge.certificates import ensure_certificate
from hensoc.services.simulated_dcs.supervision import Supervision

SCRIPT = Path(__file__).parents[1] / "node" / "opcua_server.js"
NAMESPACE, PASSWORD = "urn:tests:dcs", "a password for tests"
BEST, FLOW, SCAN, WATCHDOG = 0.3, 200.0, 5.0, 30.0
BRANCHES = ("A", "B")
OFF, ADVISORY, ON = 0, 1, 2


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def _nodes():
    def node(kind, value, writable=False, unit=None):
        return {"type": kind, "value": value, "writable": writable, "unit": unit}

    nodes = {
        "request": node("Int32", ADVISORY),
        "mode": node("Byte", OFF, True),
        "watchdog": node("UInt16", 0, True),
        "heartbeat": node("Int16", 0),
        "alarm": node("Boolean", False, True),
        "message": node("String", "", True),
        "clock": node("Double", 1.8e9),
        "TI;1": node("Float", 0),
        "TI2": node("Float", 0, unit="degree_celsius"),
        "TI3": node("Double", 0),
    }
    for x in BRANCHES:
        nodes |= {
            f"{x}.flow": node("Float", 0),
            f"{x}.ratio": node("Float", 50, True),
            f"{x}.cas": node("Boolean", True),
        }
        nodes |= {f"{x}.low": node("Float", 0), f"{x}.high": node("Float", 100), f"{x}.next": node("Double", 0, True)}
    return nodes


def at(name):
    return f"nsu={NAMESPACE};s={name}"


class ForeignDcs:
    """The nodes live in node-opcua. The process and the control system's logic run here, one `scan` at a time.

    It never withdraws the operator's request, so it is the bridge alone that must wait for a fresh one.
    """

    def __init__(self, folder, more_nodes=None):
        self._nodes = _nodes() | (more_nodes or {})
        self.folder, self.port, self._rng = folder, free_port(), random.Random(0)
        ensure_certificate(folder / "bridge.der", folder / "bridge.key", "bridge")
        (folder / "password").write_text(PASSWORD + "\n")
        self.start([NAMESPACE])

    def start(self, namespaces):
        settings = {"folder": str(self.folder), "port": self.port, "client": str(self.folder / "bridge.der")}
        settings |= {"password": PASSWORD, "namespaces": namespaces, "nodes": self._nodes}
        (path := self.folder / "settings.json").write_text(json.dumps(settings))
        self.process = subprocess.Popen(
            ["node", SCRIPT, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        )
        shutil.copy(self._answer()["certificate"], self.folder / "server.pem")

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def reset(self):
        self.faults, self.writes, self.values = {}, [], {}
        self.set({name: node["value"] for name, node in self._nodes.items()})
        self.watch, self.working, self.stuck = Supervision(WATCHDOG), dict.fromkeys(BRANCHES, 50.0), False
        self.share, self.writes = 0.5, []
        self.scan()

    def set(self, values):
        self.process.stdin.write(json.dumps({"values": values, "faults": self.faults}) + "\n")
        self.process.stdin.flush()
        answer = self._answer()
        self.values = answer["values"]
        self.writes += answer["writes"]

    def _answer(self):
        lines = (line for line in self.process.stdout if line.startswith("answer "))
        return json.loads(next(lines).removeprefix("answer "))

    def scan(self, seconds=SCAN):
        self.set({})
        values, watch = self.values, self.watch
        watch.scan(values["request"], values["mode"], values["watchdog"], seconds)
        changes = {"clock": values["clock"] + seconds}
        for x in BRANCHES:
            if watch.take and values[f"{x}.cas"]:
                self.working[x] = values[f"{x}.ratio"]
            if not (watch.in_control and values[f"{x}.cas"]):
                changes[f"{x}.ratio"] = self.working[x]
        if not self.stuck:
            self.share = self.working["A"] / sum(self.working.values())
        first, second, third = (100 + side * 40 * (self.share - BEST) + self._rng.gauss(0, 0.01) for side in (1, -1, 0))
        changes |= {"TI;1": 32 + 1.8 * first, "TI2": second, "TI3": third + 273.15}
        self.set(changes | {"A.flow": FLOW * self.share, "B.flow": FLOW * (1 - self.share)})

    def bridge_data(self, service, **timing):
        def point(name, unit, low, high):
            return {"node": at(name), "unit": unit, "range": [low, high]}

        written = ["mode", "watchdog", "alarm", "message", "A.ratio", "B.ratio", "A.next", "B.next"]
        files = {"certificate": "bridge.der", "key": "bridge.key", "trusted": "server.pem", "password_file": "password"}
        return {
            "format": 1,
            "model": "balance",
            "service": service,
            "server": {"url": f"opc.tcp://127.0.0.1:{self.port}", "user": "apc", "writable": list(map(at, written))}
            | files,
            "timing": {"scan": SCAN, "interval": 20, "average": 10, "watchdog": WATCHDOG, "timeout": 60} | timing,
            "status": {x: at(x) for x in ("request", "mode", "watchdog", "heartbeat", "alarm", "message", "clock")},
            "sensors": {
                "T1": point("TI;1", "degF", 0, 500),
                "T2": point("TI2", "degC", 0, 250),
                "T3": point("TI3", "K", 250, 500),
            },
            "handles": {
                f"S.{x}": {
                    "position": point(f"{x}.flow", "t/h", 0, 250),
                    "setpoint": point(f"{x}.ratio", "%", 0, 100),
                    "remote": at(f"{x}.cas"),
                    "low": at(f"{x}.low"),
                    "high": at(f"{x}.high"),
                    "recommendation": at(f"{x}.next"),
                }
                for x in BRANCHES
            },
        }
