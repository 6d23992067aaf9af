import os
import subprocess
import sys
from pathlib import Path

import pytest

from hensoc import files
from hensoc.errors import InputError
from hensoc.files import read_text, replacing, write_atomic


def test_an_interrupted_write_leaves_the_old_file_and_no_scrap(tmp_path):
    write_atomic(path := tmp_path / "model.json", "old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half of the n")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("model.json", "old")]


def test_a_file_that_cannot_be_read_is_named(tmp_path):
    write_atomic(path := tmp_path / "case.toml", b"a\n\x81\x8d")
    with pytest.raises(InputError, match=r"case.toml, line 2: .*encoding"):
        read_text(path, 100)
    with pytest.raises(InputError, match=r"case.toml: the file is larger"):
        read_text(path, 3)
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path, 100)


@pytest.fixture
def held_open(monkeypatch):
    """The names of files that cannot be replaced, as on Windows while a spreadsheet has them open."""
    names, replace = set(), os.replace

    def refusing(source, target):
        if Path(target).name in names:
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", refusing)
    monkeypatch.setattr(files, "_PAUSES", ())
    return names


def test_a_file_that_is_held_open_is_named_and_nothing_is_lost(tmp_path, held_open):
    (tmp_path / "a.csv").write_text("old")
    (tmp_path / "a-new.csv").write_text("the user's own")
    held_open.add("a.csv")
    with pytest.raises(PermissionError, match=r"spreadsheet.*a-new2\.csv"):
        write_atomic(tmp_path / "a.csv", "new")
    found = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert found == {"a.csv": "old", "a-new.csv": "the user's own", "a-new2.csv": "new"}


def test_a_command_goes_on_writing_and_reports_the_open_file_at_its_end(cli, tmp_path, held_open):
    (tmp_path / "report.html").write_text("old")
    held_open.add("report.html")
    with pytest.raises(InputError, match=r"report-new\.html"), files.finishing_despite_open_files():
        for name, text in (("report.html", "first"), ("b.csv", "other"), ("report.html", "best")):
            write_atomic(tmp_path / name, text)
    found = {file.name: file.read_text() for file in tmp_path.iterdir()}
    assert found == {"report.html": "old", "report-new.html": "best", "b.csv": "other"}

    outcome = cli("simulate", "two-branch", "--out", tmp_path)
    assert outcome.status == 2 and "open in another program" in outcome.err and "feed.outlet" in outcome.out
    assert "<svg" in (tmp_path / "report-new2.html").read_text("utf-8")


def test_piped_output_is_utf_8_whatever_the_locale():
    plain = {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0", "PYTHONIOENCODING": ""}
    command = [sys.executable, "-m", "hensoc", "simulate", "two-branch"]
    assert "°C" in subprocess.run(command, env=os.environ | plain, capture_output=True).stdout.decode("utf-8")
