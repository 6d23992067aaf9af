"""One true history, written in random mixtures of layout, units, quality marks, time format and encoding."""

import csv
import io
import random
from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

from hensoc.errors import InputError
from hensoc.tables.readings import read_readings

ROWS = 30
SENSORS = {"TI101": "°C", "TI102": "°C", "FI101": "kg/s", "PI101": "bar", "ZI101": ""}
LEVELS = (250, 120, 20, 12, 0.4)
POUND, PSI = 0.45359237, 0.0689475729
# From hensoc's unit to each spelling, by the units' definitions.
SPELLINGS = {
    "°C": {"°C|degC|DEG C|DEG_C": lambda t: t, "°F|DEGF|Deg F": lambda t: 1.8 * t + 32, "K": lambda t: t + 273.15},
    "kg/s": {
        "t/h|T/H|tph|tonne/hr": lambda m: 3.6 * m,
        "KLB/HR|kpph": lambda m: 3.6 * m / POUND,
        "kg/h|KG/HR": lambda m: 3600 * m,
    },
    "bar": {
        "BARG|bar(g)": lambda p: p - 1.01325,
        "PSIG": lambda p: (p - 1.01325) / PSI,
        "kPag": lambda p: 100 * p - 101.325,
        "kg/cm2g": lambda p: (p - 1.01325) / 0.980665,
    },
    "": {"%|PCT": lambda x: 100 * x},
}
MARKS = [
    ("Quality", "Good", "Bad"),
    ("Quality", "GOOD", "Uncertain"),
    ("quality", 192, 0),
    ("OPCQuality", 192, 24),
    ("Status", 0, 2),
    ("StatusCode", "0x00000000", "0x80310000"),
    ("Confidence", 100, 0),
    ("Good", "TRUE", "FALSE"),
    ("Questionable", "False", "True"),
    ("Validity", 1, 0),
    ("Status", "", "I/O Timeout"),
]
TIME_FORMATS = ("%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M")


class Export:
    def __init__(self, seed):
        self.random = pick = random.Random(seed)
        start = datetime(2025, pick.randint(1, 12), pick.randint(1, 27))
        step = timedelta(minutes=pick.choice([10, 60]))
        self.times = [start + row * step for row in range(ROWS)]
        noise = np.random.default_rng(seed)
        self.truth = np.array(LEVELS) * (1 + 0.02 * noise.standard_normal((ROWS, len(LEVELS))))
        self.marks = pick.choice([None, *MARKS])
        self.bad = noise.random(self.truth.shape) < 0.1
        self.units, self.values = {}, {}
        for (tag, unit), column, bad in zip(SENSORS.items(), self.truth.T, self.bad.T, strict=True):
            words, convert = pick.choice(list(SPELLINGS[unit].items()))
            self.units[tag] = pick.choice(words.split("|"))
            # A marked reading looks plausible, so that only its mark gives it away.
            wrong = (0.7 * convert(column)).tolist() if self.marks else ["No Data"] * ROWS
            self.values[tag] = [w if b else v for v, w, b in zip(convert(column).tolist(), wrong, bad, strict=True)]
        self.time_format = pick.choice([*TIME_FORMATS, "unix", "serial"])

    def stamp(self, row):
        moment = self.times[row]
        if self.time_format == "unix":
            return int(moment.replace(tzinfo=UTC).timestamp())
        if self.time_format == "serial":
            return (moment - datetime(1899, 12, 30)) / timedelta(days=1)
        return moment.strftime(self.time_format)

    def mark(self, tag, row):
        return [self.marks[1 + int(self.bad[row, list(SENSORS).index(tag)])]] if self.marks else []

    def wide(self, tags, rows):
        pick, quality = self.random, [self.marks[0]] if self.marks else []
        naming = pick.choice(["{} {}", "{}.{}", "{}::{}", "{1}", "two rows"])
        where = pick.choice(["heading", "above", "below"])
        own_times = pick.random() < 0.3 and naming != "two rows"
        names, parts, units, highs = [], [], [], []
        for tag in tags:
            if own_times or not names:
                names, parts = [*names, "Timestamp"], [*parts, ""]
                units, highs = [*units, "Unit"], [*highs, "Max"]
            names += [f"{tag} [{self.units[tag]}]" if where == "heading" else tag]
            names += ["" if naming == "two rows" else naming.format(tag, word) for word in quality]
            parts += ["Value", *quality]
            units += [self.units[tag], *[""] * len(quality)]
            highs += [1000, *[""] * len(quality)]
        head = [names, parts] if naming == "two rows" and quality else [names]
        extra = [highs] * pick.randint(0, 1)
        head = {"heading": head + extra, "above": [units, *extra, *head], "below": [*head, *extra, units]}[where]
        body = []
        for row in rows:
            body.append([])
            for index, tag in enumerate(tags):
                body[-1] += [self.stamp(row)] * (own_times or not index) + [self.values[tag][row], *self.mark(tag, row)]
        return head + body

    def long(self, tags, rows):
        pick = self.random
        unit_name = pick.choice([None, "Unit", "EngUnit", "Engineering Units", "UOM"])
        names = [pick.choice(x) for x in (["Tag", "TagName", "VarName"], ["DateTime", "Time"], ["Value", "VarValue"])]
        table = [[*names, unit_name or "Description", *([self.marks[0]] if self.marks else [])]]
        pairs = [(tag, row) for tag in tags for row in rows]
        for tag, row in sorted(pairs, key=pick.choice([lambda pair: pair, lambda pair: pair[1]])):
            name, unit = (tag, self.units[tag]) if unit_name else (f"{tag} ({self.units[tag]})", "Crude train")
            table.append([name, self.stamp(row), self.values[tag][row], unit, *self.mark(tag, row)])
        order = pick.sample(range(len(table[0])), len(table[0]))
        return [[cells[at] for at in order] for cells in table]

    def one_tag(self, tags, rows):
        (tag,) = tags
        head = [["Tag", tag], ["Unit", self.units[tag]], ["Time", "Value", *([self.marks[0]] if self.marks else [])]]
        return head + [[self.stamp(row), self.values[tag][row], *self.mark(tag, row)] for row in rows]

    def write(self, folder):
        pick, tags, rows = self.random, list(SENSORS), range(ROWS)
        layout = pick.choice([self.wide, self.wide, self.long, self.long, self.one_tag])
        pieces = pick.choice(
            [[(tags, rows)], [(tags, rows[:17]), (tags, rows[14:])], [(tags[:2], rows), (tags[2:], rows)]]
        )
        tables = [layout(*piece) for piece in ([([tag], rows) for tag in tags] if layout == self.one_tag else pieces)]
        kind = pick.choice(["text", "text", "text", "xlsx", *["parquet"] * (layout == self.long)])
        if kind == "xlsx":
            book = openpyxl.Workbook()
            book.active.append(["Exported from the historian"])
            for table in tables:
                sheet = book.create_sheet()
                for cells in table:
                    sheet.append(cells)
            book.save(folder / "export.xlsx")
            return [folder / "export.xlsx"]
        paths = [folder / f"export {index}" for index in range(len(tables))]
        for path, table in zip(paths, tables, strict=True):
            (self._parquet if kind == "parquet" else self._text)(path, table)
        return paths

    def _parquet(self, path, table):
        columns = {name: [str(cell) for cell in cells] for name, *cells in zip(*table, strict=True)}
        pyarrow.parquet.write_table(pa.table(columns), path)

    def _text(self, path, table):
        pick, text = self.random, io.StringIO()
        separator, mark = pick.choice([",.", ";,", ";.", "\t.", "\t,"])
        writer = csv.writer(text, delimiter=separator, lineterminator=pick.choice(["\n", "\r\n"]))
        writer.writerows([["Crude unit, March"], []] * pick.randint(0, 1))
        writer.writerows([repr(c).replace(".", mark) if isinstance(c, float) else c for c in row] for row in table)
        path.write_bytes(text.getvalue().encode(pick.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"])))


@pytest.mark.parametrize("seed", range(80))
def test_any_mixture_gives_the_true_history_or_names_what_is_ambiguous(tmp_path, seed):
    export = Export(seed)
    paths = export.write(tmp_path)
    try:
        readings = read_readings(paths, SENSORS)
    except InputError as error:
        assert "--date-order" in str(error) and export.time_format.startswith("%m/") and export.times[0].day <= 12
        return
    assert readings.times.tolist() == export.times
    assert_allclose(readings.values, np.where(export.bad, np.nan, export.truth), rtol=1e-7)
    assert readings.warnings == []
