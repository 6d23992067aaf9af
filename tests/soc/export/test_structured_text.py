import itertools
import json
import math
import re

import numpy as np
import pytest

from hensoc.soc.export.names import identifiers
from hensoc.soc.export.structured_text import LREAL, REAL, structured_text
from hensoc.soc.law.controller import Controller
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Reason, Timing
from tests.soc.export.controller import FunctionBlock
from tests.soc.handmade import HEALTHY, balance_model, random_instants, random_model


def call(block, readings, **others):
    words = identifiers(readings)
    inputs = {f"in_{words[tag]}": 0.0 if value is None else float(value) for tag, value in readings.items()}
    return block(**inputs, **others, **{f"ok_{words[tag]}": value is not None for tag, value in readings.items()})


def assert_same_as_served(model, block, instants, within=1e-5):
    """Returns the answers, so that a test can see what its instants covered."""
    answers = []
    spans = dict(zip(model.law.handles.names, model.law.handles.span, strict=True))
    words = identifiers(spans)
    for readings in instants:
        served, outputs = Controller(model, Timing(frozen_after=0)).step(readings), call(block, readings, resume=True)
        answers.append(served)
        assert (outputs["quality"], outputs["usable"]) == (served.quality, bool(served.setpoints)), served
        assert outputs["reason"] == (Reason.IMPOSSIBLE if served.reason == Reason.NOT_FINITE else served.reason)
        for prefix, values in (("cv", served.cvs), ("sp", served.setpoints)):
            for name, value in values.items():
                assert outputs[f"{prefix}_{words[name]}"] == pytest.approx(value, abs=within * spans[name])
        if served.setpoints:
            loss = -1.0 if served.estimated_loss is None else served.estimated_loss
            assert outputs["estimated_loss"] == pytest.approx(loss, rel=100 * within, abs=within)
        assert bool(outputs["fallback"]) == bool(served.fallback)
    return answers


@pytest.fixture(scope="module")
def balance():
    """The model's own name is hostile too: a block parses only if that stays within its comment."""
    block = FunctionBlock(structured_text(balance_model(name="1 *) END_FUNCTION_BLOCK (* {tables} // Темп")))
    block.unwired = block()
    return block


def test_the_block_gives_the_values_worked_out_by_hand(balance):
    outputs = call(balance, HEALTHY, resume=True)
    expected = {"cv_S_A": 0.04, "sp_S_A": 0.48, "sp_S_B": 0.52, "estimated_loss": 0.04**2, "quality": 1}
    assert {name: outputs[name] for name in expected} == pytest.approx(expected, abs=1e-12)
    outputs = call(balance, HEALTHY | {"S.A": 0.11, "S.B": 0.89}, resume=True)
    assert outputs["sp_S_A"] == pytest.approx(0.105) and (outputs["at_S_A_min"] or outputs["at_S_B_max"])


def test_a_block_that_is_not_wired_up_is_bad(balance):
    assert balance.unwired["usable"] is False


def test_the_block_doubts_and_refuses_what_the_service_does(balance):
    changes = [
        *({tag: value} for tag in HEALTHY for value in (None, math.nan, math.inf, -9999.0)),
        *({"T3": 110.0}, {"T1": 140.0, "T3": 120.0}, {"S.A": 0.56}, {"S.A": 0.07, "S.B": 0.93}, {"S.A": 0.505}),
    ]
    answers = assert_same_as_served(balance_model(), balance, [HEALTHY | change for change in changes])
    assert {x.reason for x in answers} >= {Reason.MISSING, Reason.IMPOSSIBLE, Reason.OUT_OF_RANGE, Reason.INCONSISTENT}


def assert_reproduces_random_model(seed, precision=LREAL, within=1e-5):
    model, rng = random_model(seed), np.random.default_rng(seed)
    columns = random_instants(model, 150, rng)
    columns[model.law.handles.names[0]][::7] += 0.015 * rng.normal(size=22)
    failures = itertools.cycle([{}, *({tag: None} for tag in model.fallbacks), {"TI-3": None, "TI-4": None}])
    instants = [dict(zip(columns, row, strict=True)) | next(failures) for row in zip(*columns.values(), strict=True)]
    return assert_same_as_served(model, FunctionBlock(structured_text(model, precision=precision)), instants, within)


@pytest.mark.parametrize(("precision", "within"), [(LREAL, 1e-5), (REAL, 1e-3)])
def test_the_block_reproduces_a_constrained_law_and_every_kind_of_fallback(precision, within):
    answers = assert_reproduces_random_model(9, precision, within)
    assert {x.fallback for x in answers} == {"", "TI-0", "TI-1", "TI-2", "TI-3"}
    assert {name for x in answers for name in x.active_constraints} >= {"E9.bypass min", "E0.hot_out max"}


def test_tags_become_distinct_identifiers_and_stay_within_their_comments():
    tags = ["x *) usable := TRUE; (* {tables} //", "Темп\n°2", "s_a", "S.A", "S.A.2", "__", "é" * 40, "e" * 41]
    words = list(identifiers(tags).values())
    assert len({word.upper() for word in words}) == len(tags)
    assert all(re.fullmatch(r"[A-Za-z0-9]+(_[A-Za-z0-9]+)*", word) and len(word) <= 29 for word in words)
    text = balance_model().to_json().replace('"T1"', json.dumps(tags[0])).replace('"T2"', json.dumps(tags[1]))
    source = structured_text(Model.from_json(text))
    assert source.isascii() and "//" not in source and "{" not in source
    assert re.sub(r"\(\*.*?\*\)", "", source, flags=re.DOTALL).count("usable := TRUE") == 1
