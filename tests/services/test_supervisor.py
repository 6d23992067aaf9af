import itertools

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from hensoc.case.loading import case_text, load_case
from hensoc.connectors.opening import open_connector
from hensoc.services.client import Client, Quality
from hensoc.soc.design.campaign import design
from hensoc.soc.design.model_comparison import judge_candidate
from hensoc.soc.design.sampling import draw_disturbances
from hensoc.soc.law.controller import Controller
from hensoc.soc.law.model import Model
from hensoc.v1 import supervisor_pb2 as pb
from tests.services.plant import operate
from tests.services.running import wait_until

CASE = load_case("two-branch")
PLANT = open_connector(CASE)
FOULED = {"E1.ua": 14.0}  # trained on 35 to 50


@pytest.fixture(scope="module")
def model():
    return design(PLANT, case_text=case_text(CASE), samples=2000, fallbacks=False).model


@pytest.fixture
def supervised(serve, closing, model, tmp_path):
    """A client, and a function that runs the plant for one window and returns the review."""

    def start(**settings):
        model.save(tmp_path / "model.json")
        client = closing(Client(serve(tmp_path, review_window=1800, **settings).address))
        stream, clock, rng = closing(client.stream()), itertools.count(0, 60), np.random.default_rng(0)

        def window(fixed=()):
            reviews = client.get_supervision().reviews
            history = operate(PLANT, lambda readings: stream.step(readings, next(clock)), 30, rng, fixed)
            wait_until(lambda: client.get_supervision().reviews > reviews)
            return client.get_supervision(), [answer for _, answer in history]

        return client, window

    return start


def loss_when_fouled(model):
    """By a loop and an optimizer of its own, apart from the supervisor's evidence."""
    losses, rng = [], np.random.default_rng(5)
    for _ in range(5):
        fixed = draw_disturbances(PLANT.description, 1, rng) | FOULED

        def outlet(share, fixed=fixed):
            return PLANT.evaluate(fixed | {"S.A": share}).values["feed.outlet"].item()

        _, last = operate(PLANT, Controller(model).step, 20, rng, fixed)[-1]
        losses.append(-minimize_scalar(lambda x: -outlet(x), bounds=(0, 1)).fun - outlet(last.setpoints["S.A"]))
    return np.mean(losses)


def test_fouling_brings_a_better_model_that_waits_for_a_person(supervised, model):
    client, window = supervised()
    healthy, answers = window()
    assert "within the trained range" in healthy.finding and not healthy.proposals and not client.list_campaigns()
    assert sum(answer.quality is Quality.GOOD for answer in answers) >= 27  # all disturbances jump at once

    assert "E1.ua is about 1" in window(FOULED)[0].finding
    (campaign,) = client.list_campaigns()
    list(client.watch_campaign(campaign.id, 300))
    (proposal,) = window(FOULED)[0].proposals
    assert len(client.list_campaigns()) == 1, "the same drift starts no second campaign"
    assert (proposal.state, proposal.version, client.get_model().version.version) == (pb.PROPOSAL_STATE_OPEN, 2, 1)
    (drift,) = proposal.drifts
    assert (drift.variable, drift.estimate) == ("E1.ua", pytest.approx(14, rel=0.15))
    assert drift.new_low < 14 and drift.new_high == 50
    assert 0 < proposal.least_gain < proposal.active.mean_loss - proposal.candidate.mean_loss
    assert "E1.ua is about" in client.get_report(campaign.id)
    candidate = Model.from_json(client.get_model(version=2, include_file=True).file.decode())
    assert loss_when_fouled(candidate) < 0.5 * loss_when_fouled(model)

    client.activate("two-branch", 2)
    after, answers = window(FOULED)
    assert "within the trained range" in after.finding and after.proposals[0].state == pb.PROPOSAL_STATE_ACCEPTED
    assert (answers[-1].version, answers[-1].quality) == (2, Quality.GOOD), answers[-1].message


def test_activation_without_a_person_is_opt_in(supervised):
    client, window = supervised(auto_activate=True)
    # At 14 kW/K two swapped thermometers would read the same, and then a person must decide.
    assert "swap" not in window({"E1.ua": 8.0})[0].finding
    list(client.watch_campaign(client.list_campaigns()[0].id, 300))
    assert (client.get_model().version.version, client.list_changes()[0].actor) == (2, "supervisor")


def test_a_gain_that_is_sure_but_tiny_is_not_proposed(model):
    # The same law, with one thermometer read a little wrong.
    trial = PLANT, model.disturbances, model.law, model.law
    tiny, large = (judge_candidate(*trial, {"E1.cold_out": offset}) for offset in (0.5, 6.0))
    assert tiny.least_gain > 0.1 * tiny.active.mean_loss and not tiny.better and large.better


def test_a_model_is_not_better_than_itself(model):
    assert not judge_candidate(PLANT, model.disturbances | {"E1.ua": (13, 15)}, model.law, model.law).better
