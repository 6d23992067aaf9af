"""Whole plants against a real server process, which is killed and started again in the middle of a run."""

import json
import socket
import subprocess
import sys

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.errors import InputError
from hensoc.services.server_link import ServerLink
from tests.dynamics.plants import at, changed, model_of, run, scenario

NAMES = ("crude-preheat", "power-plant")


class Served:
    def __init__(self, folder):
        self.folder, self.port = folder, 0
        for name in NAMES:
            model_of(name).save(folder / f"{name}.json")
        self.start(*(f"{name}.json" for name in NAMES))

    def start(self, *models):
        command = [sys.executable, "-m", "hensoc", "serve", *models, "--port", str(self.port), "--json"]
        self.process = subprocess.Popen(command, cwd=self.folder, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
        self.address = json.loads(self.process.stdout.readline())["address"]
        self.port = int(self.address.rpartition(":")[2])

    def kill(self):
        self.process.kill()
        self.process.communicate()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    server = Served(tmp_path_factory.mktemp("served"))
    yield server
    server.kill()


class Restarting(ServerLink):
    """Kills the server before one call, and starts it from its store alone before the next."""

    def __init__(self, served, model, call):
        super().__init__(served.address, model)
        self.served, self.countdown = served, call

    def step(self, readings, time):
        self.countdown -= 1
        if self.countdown == 0:
            self.served.kill()
        elif self.countdown == -1:
            self.served.start()
        return super().step(readings, time)


@pytest.mark.parametrize(
    ("name", "interval", "change", "resolution"),
    [
        ("crude-preheat", 100, {"HA1.mcp": 57, "E1.ua": 130, "HF2.supply": 255, "crude.mass_flow": 205}, 2e-5),
        ("power-plant", 240, {"flue_gas.supply": 152, "flue_gas.mcp": 360, "lp_feedwater.mcp": 540}, 2),
    ],
)
def test_a_served_plant_settles_as_designed_and_rides_through_faults(served, name, interval, change, resolution):
    model, handles = model_of(name), model_of(name).law.handles
    events = [
        {"at": 2 * interval, "set": change},
        {"at": 24 * interval, "sensor": model.law.sensors[-1], "lasts": 3 * interval},
    ]
    with Restarting(served, model, call=36) as link:
        plant = changed(name, dynamics={"scan": 4, "cells": 4})
        result = run(plant, model, scenario(44 * interval, *events, interval=interval, noise=0, bias=1), link=link)

    objective, sign = model.objective.variable, -1 if model.objective.maximize else 1
    for phase in (result.phases[1], result.phases[-1]):
        loss = sign * (at(result, phase.end)[objective] - phase.optimum)
        assert loss == pytest.approx(phase.predicted_loss, rel=0.05, abs=resolution)
        assert loss <= model.validation.max_loss + resolution
        assert phase.settling_time is not None
        assert phase.violation < 0.01

    calls = result.record.calls
    positions = np.array([result.record.values[handle] for handle in handles.names]).T
    assert np.abs(positions[calls[22].scan] - handles.start).max() > 0.02
    assert ((positions >= handles.lower) & (positions <= handles.upper)).all()
    assert not result.faults
    assert all(call.answer.quality.name != "GOOD" for call in calls[24:27])
    missed = [index for index, call in enumerate(calls) if call.answer is None]
    assert missed[0] == 35
    resumed = calls[missed[-1] + 1]
    assert resumed.answer.setpoints
    assert resumed.move < 1e-3
    assert max(phase.peak_violation for phase in result.phases[2:]) < 0.25


def test_the_server_answers_as_the_law_in_process_does(served):
    model = model_of("crude-preheat")
    events = [
        {"at": 120, "disconnect": True, "lasts": 120},
        {"at": 360, "sensor": "S.A", "fault": "missing", "lasts": 60},
    ]
    events = scenario(720, *events)
    with ServerLink(served.address, model) as link:
        remote = run(load_case("crude-preheat"), model, events, link=link, steady=True)
    local = run("crude-preheat", model, events, steady=True)
    assert remote.record.values["S.A"] == pytest.approx(local.record.values["S.A"], abs=1e-12)
    assert [call.answer and call.answer.version for call in remote.record.calls] == [1, 1, None, None, *[1] * 8]


def test_a_server_with_another_model_is_refused(served):
    with pytest.raises(InputError, match=r"does not serve this model. The active models, crude-preheat, power-plant,"):
        ServerLink(served.address, model_of("two-branch"))


def test_an_address_without_a_server_is_refused():
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no hensoc server answers"):
            ServerLink(f"127.0.0.1:{own.getsockname()[1]}", model_of("two-branch"))
