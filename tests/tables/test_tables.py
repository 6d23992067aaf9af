import csv
import io
import subprocess
import sys
from datetime import datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hensoc.errors import InputError
from hensoc.tables import delimited
from hensoc.tables.csv_writer import csv_text, write_csv
from hensoc.tables.options import TableOptions
from hensoc.tables.reader import read_table

CLEAN = "name,supply,duty\nÖl,150.5,1234.5\nH 2,-20,0.25\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(path, TableOptions(**options), expect=["name", "supply", "duty"])

    return read


def assert_is_clean_table(table):
    assert table.require("name").text() == ["Öl", "H 2"]
    assert_allclose(table.require("supply").numbers("°C", strict=True), [150.5, -20], rtol=1e-9)
    assert_allclose(table.require("duty").numbers("kW", strict=True), [1234.5, 0.25], rtol=1e-9)


SAME_TABLE = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "padding": CLEAN.replace(",", " , "),
    "pipes": "| name | supply | duty |\n|---|---|---|\n| Öl | 150.5 | 1234.5 |\n| H 2 | -20 | 0.25 |\n",
    "aligned": 'name   supply  duty\nÖl     150.5  1234.5\n"H 2"  -20    0.25\n',
    "german": "name;supply;duty\nÖl;150,5;1.234,5\nH 2;-20;0,25\n",
    "french": "name;supply;duty\nÖl;150,5;1\u202f234,5\nH 2;−20;0,25\n",
    "swiss": "name;supply;duty\nÖl;150.5;1'234.5\nH 2;20-;.25\n",
    "quoted commas": 'name,supply,duty\nÖl,"150,5","1234,5"\nH 2,(20),"2,5E-1"\n',
    "thousands": 'name,supply,duty\nÖl,+150.5,"1,234.5"\nH 2,-２０,0.25\n',
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "titles": "Plant 4, duty list\nExported,2024-01-31\n\n" + CLEAN,
    "groups": "Stream,Data,\n" + CLEAN,
    "fence": f"```csv\n{CLEAN}```\n",
    "empty rows": CLEAN.replace("\n", ",\n,,,\n  \n"),
    "total and footer": CLEAN + "Total,130.5,1234.75\nPrinted by the historian\n",
    "repeated header": "name,supply,duty\nÖl,150.5,1234.5\nname,supply,duty\nH 2,-20,0.25",
    "letter case": CLEAN.replace("name,supply", " NAME ,Supply"),
    "units in header": 'name,supply [°F],"duty, MW"\nÖl,302.9,1.2345\nH 2,-4,0.00025\n',
    "units after a word": "name,supply in °F,duty_MW\nÖl,302.9,1.2345\nH 2,-4,0.00025\n",
    "units row": "name,supply,duty\nThe stream,Where it starts,Its load\n-,K,(W)\nÖl,423.65,1234500\nH 2,253.15,250\n",
    "units above": ",K,W\nname,supply,duty\nÖl,423.65,1234500\nH 2,253.15,250\n",
    "units in cells": "name,supply,duty\nÖl,150.5 °C,1.2345 MW\nH 2,-4°F,0.25\n",
    "mac degree sign": "name,supply (°C),duty\nÖl,150.5,1234.5\nH 2,-20,0.25\n".encode("mac_roman"),
}


@pytest.mark.parametrize("content", SAME_TABLE.values(), ids=SAME_TABLE)
def test_a_resaved_table_reads_the_same(read, content):
    assert_is_clean_table(read(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("name;duty\nA;1.234\nB;12\n", r"line 2, column 'duty'.*1.234 or 1234.*--decimal"),
        ('name,duty\nA,"1,234"\nB,12\n', r"1234 or 1.234.*--decimal"),
        ("name;duty\nA;1,5\nB;2.5\nC;1.250\n", "line 4.*--decimal"),
        ("name,duty\nA,1,5\n", "line 2: 3 cells stand under 2"),
        ('name,duty\n"A,1\nB,2\nC,3\n', "line 2: a quote"),
        ("name,duty\nA,about 5\n", "line 2, column 'duty': 'about 5' is not a number"),
        ("name,duty\nA,1e999\n", "is not a number"),
        ("name,duty\nA,5 kg\n", "line 2.*cannot be converted"),
        ("name,duty [kg/s]\nA,5\n", "cannot be converted"),
        ("name,duty\n,horses\nA,5\n", "'horses' is not a unit"),
        ("name,duty,DUTY \nA,5,6\n".replace("duty", "Duty"), "columns 2 and 3 are both called"),
        ("name,load\nA,5\n", "no column is called 'duty'.*'load'"),
        ("name,duty\n", "no row of data"),
        ("", "empty"),
        ("<html><table></table></html>", "HTML"),
        (b"\x1f\x8b\x08\x00\x00\x00\xff\xfe" * 9, "not"),
        (b"PK\x03\x04 broken", "no workbook"),
        (b"PAR1 broken", "Parquet"),
        ("name,duty\nНефть,5\n".encode("cp1251"), "--encoding"),
        ("name,duty\n" + "x" * 3_000_000, "longer than the limit"),
    ],
    ids=lambda value: ascii(value[:30]),
)
def test_a_doubtful_table_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content).require("duty").numbers("kW", strict=True)


def test_flags_settle_what_the_file_does_not(read):
    assert read("name;duty\nA;1.234\n", decimal="comma").require("duty").numbers() == [1234]
    assert read("name;duty\nA;1.234\n", decimal="point").require("duty").numbers() == [1.234]
    assert read("name,duty\nНефть,5\n".encode("cp1251"), encoding="cp1251").require("name").text() == ["Нефть"]
    assert read("name:duty\nA:5\n", separator=":").require("duty").numbers() == [5]
    assert read("name,supply,duty\nx,y\n1,2\n", header_line=2).require("y").numbers() == [2]


def test_a_single_column_may_have_decimal_commas(read):
    assert_array_equal(read("duty\n1,5\n2,25\n").require("duty").numbers(), [1.5, 2.25])


def test_words_are_left_out_and_reported(read):
    table = read("name,duty\nA,Bad\nB,I/O Timeout\nC,\nD,7\nE,inf\n")
    assert_array_equal(table.require("duty").numbers(), [np.nan, np.nan, np.nan, 7, np.nan])
    assert table.notes == ["Column 'duty': left out 3 cells with no number: 'Bad', 'I/O Timeout', 'inf' (line 2)."]


def test_a_line_that_was_cut_off_is_not_read(read):
    table = read("name,duty,supply\nA,1234,5\nB,12")
    assert table.require("duty").numbers() == [1234]
    assert "line 3: the file ends in the middle" in table.notes[0]


def test_places_count_the_lines_of_the_file(read):
    table = read('Title\n\nname,duty\n"two\nlines",1\n\nB,2\n')
    assert [table.line(row) for row in range(2)] == ["line 4", "line 7"]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


ROWS = [[], [None, "Made", datetime(2024, 1, 31)], [None, "name", "supply", "duty"]]
ROWS += [[None, "Öl", 150.5, "1234,5"], [None, "H 2", -20, 0.25]]


def test_a_workbook_is_read_from_the_sheet_that_has_the_columns(read):
    table = read(workbook(Notes=[["Read me"]], Empty=[], Streams=ROWS))
    assert_is_clean_table(table)
    assert table.place(1).endswith("sheet 'Streams', row 5")


def test_two_likely_sheets_need_the_flag(read):
    content = workbook(Summer=[["name", "supply", "duty"], ["A", 1, 2]], Winter=ROWS)
    with pytest.raises(InputError, match=r"Summer, Winter.*--sheet"):
        read(content)
    assert_is_clean_table(read(content, sheet="winter"))


def test_a_stray_cell_far_away_does_not_exhaust_memory(read):
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "name", 1
    content = io.BytesIO()
    book.save(content)
    with pytest.raises(InputError, match="stray cells"):
        read(content.getvalue())


def test_parquet(read):
    content = io.BytesIO()
    columns = {"name": pa.array(["Öl", "H 2"]).dictionary_encode(), "supply": [150.5, -20], "duty [W]": [1234500, 250]}
    pyarrow.parquet.write_table(pa.table(columns | {"extra": [[1], None]}), content)
    assert_is_clean_table(read(content.getvalue()))


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ",")])
def test_a_file_of_many_blocks_reads_as_it_was_written(read, monkeypatch, separator, mark):
    monkeypatch.setattr(delimited, "FIRST_BLOCK", 600)
    monkeypatch.setattr(delimited, "BLOCK", 900)
    random = np.random.default_rng(0)
    duty = random.normal(0, 1000, 2000).round(2)
    duty[:100] = duty[:100].round()
    duty[random.random(2000) < 0.02] = np.nan
    names = [f"two\nlines {row}" if row % 301 == 7 else f"{row:04}" for row in range(2000)]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator, lineterminator="\n")
    writer.writerow(["supply", "name", "duty"])
    for row, (name, value) in enumerate(zip(names, duty, strict=True)):
        writer.writerow([row, f"S{name}", "Bad" if np.isnan(value) else f"{value:.10g}".replace(".", mark)])
        writer.writerows({500: [[]], 900: [["supply", "name", "duty"]], 1300: [["", "", ""]]}.get(row, []))
    writer.writerow(["Total", "", 1])
    table = read(text.getvalue())
    assert_array_equal(table.require("duty").numbers(), duty)
    assert table.require("name").text() == [f"S{name}" for name in names]
    line = int(table.line(1800).split()[1])
    assert text.getvalue().split("\n")[line - 1].startswith(f"1800{separator}")


def test_a_small_text_file_needs_no_heavy_import(tmp_path):
    (tmp_path / "small.csv").write_text("time,T [°C]\n2024-01-31 10:00,1.5\n", encoding="utf-8")
    script = (
        "import sys; from hensoc.tables.readings import read_readings;"
        "read_readings('small.csv', {'T': '°C'}); print(*{'scipy', 'pyarrow', 'pint', 'pandas'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True).strip() == ""


def test_written_text_stays_text_and_reads_back(tmp_path):
    names = ["=1+1", "-A", '@x,"y"', "Öl"]
    assert csv_text({"name": names[:1], "duty": [-1.5]}) == "name,duty\n'=1+1,-1.5\n"
    write_csv(tmp_path / "out.csv", {"name": names, "duty": [0.1 + 0.2, None, np.nan, np.float64(2)]})
    table = read_table(tmp_path / "out.csv", expect=["name"])
    assert table.require("name").text() == names
    assert_array_equal(table.require("duty").numbers(), [0.1 + 0.2, np.nan, np.nan, 2])


def test_fullwidth_brackets_hold_a_unit(read):
    assert read("name,duty （MW）\nA,5\n").require("duty").numbers("kW").tolist() == [5000]


def test_a_degree_sign_does_not_choose_between_code_pages(read):
    with pytest.raises(InputError, match="--encoding"):
        read("name,duty,supply (°C)\nНефть Ђ,5,20\nѓаз,6,30\n".encode("cp1251"))
