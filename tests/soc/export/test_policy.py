"""The exported block must give `Controller`'s verdicts, call by call, in sound loops and in faulty ones."""

import re
from collections import Counter
from dataclasses import replace
from functools import cache
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

from hensoc.soc.export.declarations import parts_of
from hensoc.soc.export.structured_text import LREAL, REAL, structured_text
from hensoc.soc.law.controller import Controller
from hensoc.soc.law.model import load_model
from hensoc.soc.law.polynomial import Polynomial
from hensoc.soc.law.readings import Timing
from hensoc.soc.law.safeguards import Consistency, Coverage, Region, Response, Safeguards
from hensoc.soc.law.trust import Hold
from tests.soc.export.controller import FunctionBlock
from tests.soc.export.test_structured_text import call
from tests.soc.handmade import balance_model, random_model

STORED = Path(__file__).parents[2] / "contract" / "stored"
SLOPES = np.array([[20.0, 0.0], [-20.0, 0.0], [0.0, 0.0]])


def model_with(predicts):
    """T1 − T2 is 40 K times the split's distance from its best."""
    if not predicts:
        return replace(balance_model(), safeguards=Safeguards(), consistency=None)
    slopes = Polynomial(np.full(2, 0.5), np.full(2, 0.2), SLOPES.ravel(), np.zeros((6, 2)))
    nowhere = Region(np.zeros(3), np.zeros(3), Consistency(np.zeros(5), np.eye(5), 1.0))
    usual = Consistency(np.full(2, 0.5), np.eye(2), 1.0)
    coverage = Coverage(usual, nowhere, nowhere, Response(slopes, np.full((3, 2), 0.5)))
    return replace(balance_model(), safeguards=Safeguards(coverage=coverage), consistency=None)


@cache
def block_for(predicts):
    return FunctionBlock(structured_text(model_with(predicts)))


def misread(trouble, step, readings, first):
    if trouble == "frozen" and step < 40:
        return readings | {name: first[name] for name in ("T1", "T2", "T3")}
    if trouble == "swapped" and step < 40:
        return readings | {"T1": readings["T2"], "T2": readings["T1"]}
    if trouble == "one frozen" and step > 3:
        return readings | {"T1": first["T1"]}
    if trouble == "frozen late" and step > 40:
        return readings | {"T3": 102.0}
    if trouble == "failing" and (step in (5, 30) or 10 < step < 20):
        return readings | {"T2" if step < 30 else "T1": None}
    return readings


def run_both(predicts, trouble, seed):
    """The holds that the block gave."""
    block, rng = block_for(predicts).restarted(), np.random.default_rng(seed)
    controller, holds, first = Controller(model_with(predicts), Timing(frozen_after=1e9)), Counter(), None
    position = felt = 0.62
    for step in range(55):
        best = 0.5 + (0.08 if trouble == "upset" and step > 4 else 0.0)
        felt += (0.3 if trouble == "slow" else 1.0) * (position - felt)
        truth = np.array([102.0, 102.0, 102.0]) + SLOPES[:, 0] * (felt - best) + rng.normal(0, 0.1, 3)
        readings = dict(zip(("T1", "T2", "T3"), truth.tolist(), strict=True)) | {"S.A": position, "S.B": 1 - position}
        readings = misread(trouble, step, readings, first := first or readings)
        served, outputs = controller.step(readings, 60.0 * step), call(block, readings)
        assert outputs["apply"] == served.apply, (step, served, outputs)
        holds[Hold(outputs["hold"])] += 1
        if outputs["hold"] == Hold.STOPPED:
            assert (outputs["reason"], f"T{outputs['suspect']}") == (served.reason, served.suspects[0])
        if served.apply:
            position = served.setpoints["S.A"]
            assert outputs["sp_S_A"] == pytest.approx(position, abs=1e-9)
        if trouble == "operator" and step % 9 == 8:
            position += 0.03
    return holds


TROUBLES = ["none", "frozen", "one frozen", "frozen late", "swapped", "failing", "upset", "slow", "operator"]


@pytest.mark.parametrize("predicts", [True, False])
def test_the_block_moves_and_holds_as_the_controller_does(predicts):
    holds = {trouble: run_both(predicts, trouble, seed) for seed, trouble in enumerate(TROUBLES)}
    assert not holds["none"][Hold.STOPPED] and holds["swapped" if predicts else "frozen"][Hold.STOPPED]
    assert set(sum(holds.values(), Counter())) == set(Hold)


def test_each_table_has_one_meaning_and_each_literal_fits_a_real():
    source = structured_text(random_model(9))
    assert not re.search(r"\bFOR\b|E-?(3[1-9]|[4-9]\d|\d{3})\b", re.sub(r"\(\*.*?\*\)", "", source, flags=re.DOTALL))
    names = {x.name for x in parts_of(structured_text(balance_model())).sections["VAR CONSTANT"]}
    assert {"HANDLE_UPPER", "HANDLE_BASIS", "SPLIT1", "CV_HANDLE"} <= names


def test_plcopen_xml_holds_the_same_block(cli):
    text, xml = (cli("export", STORED / "model-1.json", "--format", kind).out for kind in ("st", "plcopen"))
    pou = ElementTree.fromstring(xml.encode()).find(".//{*}pou")
    assert pou.find("{*}body/{*}ST/{*}xhtml").text in text
    head = text[text.index("VAR_INPUT") : text.rindex("END_VAR")]
    declared = [name for names in re.findall(r"^    (\w[\w, ]*) :", head, re.MULTILINE) for name in names.split(", ")]
    assert [x.get("name") for x in pou.iterfind(".//{*}variable")] == declared
    upper = pou.find(".//{*}variable[@name='HANDLE_UPPER']")
    expected = load_model(STORED / "model-1.json").law.handles.upper.tolist()
    assert [float(x.get("value")) for x in upper.iterfind(".//{*}simpleValue")] == expected


def test_a_block_is_cut_to_fit_and_says_what_it_left_out(cli, tmp_path):
    random_model(9).save(path := tmp_path / "model.json")
    whole = parts_of(structured_text(random_model(9), precision=REAL)).memory
    assert whole < 0.6 * parts_of(structured_text(random_model(9), precision=LREAL)).memory
    cut = cli("export", path, "--real", "--max-kb", whole / 1000 - 0.01)
    assert "no fallback for TI-3" in cut.err and parts_of(cut.out).memory < whole and "LREAL" not in cut.out
    refused = cli("export", path, "--max-kb", 1)
    assert refused.status == 2 and "the main law alone takes" in refused.err
