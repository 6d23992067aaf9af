import csv
import dataclasses
import hashlib
import io
from collections import defaultdict
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize

from hensoc.errors import InputError
from hensoc.soc.export.formulas import formulas
from hensoc.soc.export.names import identifiers
from hensoc.soc.export.structured_text import structured_text
from hensoc.soc.law.controller import Controller
from tests.soc.handmade import balance_model, random_instants, random_model


def worked_out(text, readings, known=()):
    values = dict(known) | {f"in_{word}": readings[tag] for tag, word in identifiers(readings).items()}
    exec(
        text,
        {"MAX": max, "MIN": min, "ABS": abs, "TANH": np.tanh, "IF": lambda test, yes, no: yes if test else no},
        values,
    )
    return values


def step_as_described(values, handles, positions):
    """The five steps of the text, with SciPy for the minimisation. None where the constraints cannot all hold."""
    numbers, spans = range(1, len(handles.independent) + 1), handles.span[handles.independent]
    free = np.array([values[f"c{i}"] for i in numbers])
    curvature = np.array([[values[f"h_{i}_{j}"] for j in numbers] for i in numbers])
    constraints = [name.removeprefix("level_") for name in values if name.startswith("level_")]

    def room(scaled):
        goal = positions + handles.basis @ (move := scaled * spans)
        levels = [values[f"level_{k}"] + move @ [values[f"slope_{k}_{i}"] for i in numbers] for k in constraints]
        return np.r_[
            np.r_[goal - handles.lower, np.minimum(handles.upper - goal, 1e4)] / np.tile(handles.span, 2),
            -np.array(levels),
        ]

    found = minimize(
        lambda x: (x * spans + free) @ curvature @ (x * spans + free),
        np.zeros(len(free)),
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-12},
    )
    if not found.success:
        return None
    full = handles.basis @ (found.x * spans)
    return positions + min(values["damping"], *(handles.max_step / (np.abs(full) + 1e-300))) * full


@pytest.mark.parametrize("seed", range(8))
def test_following_the_text_gives_the_served_setpoints(seed):
    model = random_model(seed)
    handles, columns = model.law.handles, random_instants(model, 5, np.random.default_rng(seed))
    compared = 0
    for text, failed in zip(
        formulas(model).split("# ====")[1:], [{}, *({tag: None} for tag in model.fallbacks)], strict=True
    ):
        for row in zip(*columns.values(), strict=True):
            readings = dict(zip(columns, row, strict=True)) | failed
            expected = step_as_described(worked_out("#" + text, readings), handles, np.array(row[-len(handles.each) :]))
            if expected is not None:
                served = list(Controller(model).step(readings).setpoints.values())
                np.testing.assert_allclose(served / handles.span, expected / handles.span, atol=1e-4)
                compared += 1
    assert compared >= 12


def test_the_table_holds_the_formulas_numbers(cli, tmp_path):
    model = random_model(0)
    model.save(tmp_path / "model.json")
    readings = {tag: column[0] for tag, column in random_instants(model, 1, np.random.default_rng(0)).items()}
    expected = worked_out(cli("export", tmp_path, "--format", "formulas", "--no-fallbacks").out, readings)
    rows = list(csv.DictReader(io.StringIO(cli("export", tmp_path, "--format", "csv").out)))
    values = defaultdict(float, worked_out("", readings) | {"": 1.0})
    for row in (row for row in rows if row["law"] == "main"):
        if row["formula"]:
            values[row["quantity"]] = worked_out("x = " + row["formula"], {}, values)["x"]
            continue
        values[row["quantity"]] += float(row["coefficient"]) * values[row["factor_1"]] * values[row["factor_2"]]
    assert {row["law"] for row in rows} == {"main", *(f"without TI-{n}" for n in range(4))}
    for name in expected:
        assert values[name] == pytest.approx(expected[name], abs=1e-12)


@pytest.mark.parametrize("export", [formulas, structured_text])
def test_an_estimate_of_an_unknown_kind_is_refused(export):
    model = balance_model()
    law = dataclasses.replace(model.law, gradient=SimpleNamespace(shape=(3, 1), kind="oracle"))
    with pytest.raises(InputError, match="of the kind 'oracle' cannot be exported"):
        export(dataclasses.replace(model, law=law))


def test_the_command_writes_a_file_but_never_over_the_model(cli, tmp_path):
    balance_model().save(model := tmp_path / "model.json")
    assert cli("export", model, "--out", tmp_path / "block.st").status == 0
    assert (tmp_path / "block.st").read_text() == cli("export", model, "--json").json["text"]
    assert hashlib.sha256(model.read_bytes()).hexdigest()[:16] in (tmp_path / "block.st").read_text().splitlines()[0]
    assert cli("export", tmp_path, "--out", model).status == 2
    assert model.read_text() == balance_model().to_json()
