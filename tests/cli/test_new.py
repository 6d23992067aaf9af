import json
import tomllib

import jsonschema
import pytest

from hensoc.case.loading import EXAMPLES, example_names, load_case


def test_a_case_from_an_example_runs_and_is_never_overwritten(cli, tmp_path):
    path = tmp_path / "plant.toml"
    assert cli("new", "three-stream", "--out", path).status == 0
    assert load_case(path).name == "plant"
    assert cli("simulate", path, "--json").json["values"]["cost"] == pytest.approx(145.006, abs=5e-4)
    path.write_text("my work")
    again = cli("new", "two-branch", "--out", path)
    assert again.status == 2 and "exists" in again.err and path.read_text() == "my work"


def test_a_case_from_a_stream_table_has_its_streams(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mill.csv").write_text("name;supply;target;mcp\nH1;190;30;1\nC1;80;160;1,5\nC2;20;130;0,5\n")
    assert cli("new", "mill.csv", "--dtmin", "10", "--json").json["files"] == ["mill.toml"]
    assert cli("target", "mill.toml", "--json").json["hot_utility"] == pytest.approx(45)


def test_alone_it_lists_the_examples(cli):
    assert list(cli("new", "--json").json["examples"]) == example_names()
    assert "Did you mean 'two-branch'" in cli("new", "two-brunch").err


def test_the_schema_accepts_every_example_and_rejects_a_typing_error(cli):
    validator = jsonschema.Draft202012Validator(schema := json.loads(cli("schema").out))
    validator.check_schema(schema)
    for name in example_names():
        validator.validate(data := tomllib.loads((EXAMPLES / f"{name}.toml").read_text(encoding="utf-8")))
    assert not validator.is_valid(data | {"dtmn": 10})
