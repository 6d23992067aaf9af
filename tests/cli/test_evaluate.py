import csv
import subprocess
import sys

import pytest

from tests.soc.handmade import balance_model


@pytest.fixture
def run(cli, tmp_path):
    balance_model().save(tmp_path / "model.json")

    def evaluate(text, *flags):
        (tmp_path / "readings.csv").write_text(text, encoding="utf-8")
        return cli("evaluate", tmp_path / "model.json", tmp_path / "readings.csv", *flags)

    return evaluate


def test_each_row_gets_its_own_answer(run):
    good, fallback, bad = run("T1,T2,T3,S.A\n104,100,102,0.5\n104,Bad Input,102,0.3\n,100,102,0.5\n", "--json").json[
        "rows"
    ]
    assert (good["status"], good["cvs"]) == ("Good", pytest.approx({"S.A": 0.04}))
    assert good["setpoints"] == pytest.approx({"S.A": 0.48, "S.B": 0.52})
    assert (fallback["status"], fallback["fallback"]) == ("Uncertain", "T2")
    assert fallback["setpoints"]["S.A"] == pytest.approx(0.28)
    assert (bad["status"], bad["setpoints"]) == ("Bad", {}) and "T1" in bad["message"]


def test_units_in_the_header_are_converted(run):
    (row,) = run("T1 [degF];T2 [K];T3;S.A [%]\n219,2;373,15;102;50\n", "--json").json["rows"]
    assert row["setpoints"]["S.A"] == pytest.approx(0.48)


def test_a_sensor_that_the_table_lacks_is_named(run):
    outcome = run("T2,T3,S.A\n100,102,0.5\n")
    assert "no readings of T1." in outcome.err and "1 Bad" in outcome.out
    assert run("a,b\n1,2\n").status == 2


def test_times_reveal_a_frozen_sensor_and_the_csv_has_every_row(run, tmp_path):
    rows = [f"2024-05-01 10:{minute:02}:00,{104 + minute / 1e3},100,{102 + minute / 1e3},0.5" for minute in range(60)]
    outcome = run("\n".join(["time,T1,T2,T3,S.A", *rows]), "--csv", tmp_path / "answers.csv")
    assert "10 Good, 50 Uncertain" in outcome.out and "last 10 rows" in outcome.out
    assert "The last is Uncertain" in outcome.out.splitlines()[0] and len(outcome.out.splitlines()) < 40
    with (tmp_path / "answers.csv").open() as file:
        last = list(csv.DictReader(file))[59]
    assert last["time"] == "2024-05-01T10:59:00" and "T2 is frozen" in last["message"]


def test_an_input_is_never_overwritten(run, tmp_path):
    assert run("T1,T2,T3,S.A\n104,100,102,0.5\n", "--csv", tmp_path / "readings.csv").status == 2


def test_it_imports_nothing_heavy(run, tmp_path):
    run("T1,T2,T3,S.A\n104,100,102,0.5\n")
    command = [sys.executable, "-X", "importtime", "-m", "hensoc", "evaluate", tmp_path, tmp_path / "readings.csv"]
    imports = subprocess.run(command, capture_output=True, text=True, check=True).stderr.splitlines()
    packages = {line.rpartition("|")[2].strip().partition(".")[0] for line in imports}
    assert "numpy" in packages
    assert not packages & {"scipy", "sklearn", "matplotlib", "pyomo", "highspy", "numba", "grpc", "pint", "pyarrow"}
