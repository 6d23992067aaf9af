import io
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from hensoc.errors import InputError
from hensoc.tables.options import TableOptions
from hensoc.tables.readings import read_readings

MOMENTS = [datetime(2024, 1, 2, 0, 30), datetime(2024, 1, 13, 12, 5), datetime(2024, 10, 3, 17, 45)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "export"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_readings(path, {"T1": "°C", "F 2": "kg/s"}, TableOptions(**options))

    return read


def wide(stamps, header="time"):
    return f"{header};T1;F 2\n" + "".join(f"{stamp};{row};1\n" for row, stamp in enumerate(stamps))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%Y/%m/%d %H:%M:%S", "%Y%m%dT%H%M%S", "%Y%m%d%H%M%S"),
        *("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M:%S %p", "%d.%m.%y %H:%M", "%d.%m.%Y %H.%M.%S", "%d-%b-%y %H:%M:%S"),
        *("%B %d, %Y %I:%M %p", "%a, %d %b %Y %H:%M:%S GMT", "%Y年%m月%d日 %H:%M"),
    ],
)
def test_date_spellings(read, spelling):
    assert read(wide(moment.strftime(spelling) for moment in MOMENTS)).times.tolist() == MOMENTS


def test_dates_as_numbers_and_in_two_columns(read):
    serial = [f"{(moment - datetime(1899, 12, 30)) / timedelta(days=1):.6f}" for moment in MOMENTS]
    unix = [round(moment.replace(tzinfo=UTC).timestamp()) for moment in MOMENTS]
    apart = [moment.strftime("%d.%m.%Y;%H:%M") for moment in MOMENTS]
    for content in (wide(serial), wide(unix), wide(1000 * s for s in unix), wide(apart, "Date;Time")):
        assert read(content).times.tolist() == MOMENTS


def test_a_counter_is_not_a_date(read):
    assert read(wide([0, 60, 120])).times is None


def test_ambiguous_dates_need_the_flag(read):
    content = wide(["01/02/2024", "01/03/2024"])
    with pytest.raises(InputError, match=r"line 2.*--date-order dmy \(2024-02-01\) or --date-order mdy \(2024-01-02\)"):
        read(content)
    assert read(content, date_order="mdy").times.tolist() == [datetime(2024, 1, 2), datetime(2024, 1, 3)]
    with pytest.raises(InputError, match=r"day first.*month first"):
        read(wide(["13/02/2024", "02/14/2024"]))
    with pytest.raises(InputError, match="--date-order ymd"):
        read(wide(["24/01/13", "24/01/14"]))


def test_a_run_through_midnight_shows_the_day(read):
    assert read(wide(["02/01/2024 23:00", "02/02/2024 00:00"])).times[0] == np.datetime64("2024-02-01T23:00")


def test_offsets_and_zones(read):
    times = read(wide(["2024-07-01 12:00+02:00", "2024-07-01 12:00 CEST", "2024-07-01 04:30 -0530"])).times
    assert set(times.tolist()) == {datetime(2024, 7, 1, 10)}
    with pytest.raises(InputError, match=r"'CST'.*--timezone"):
        read(wide(["2024-01-01 12:00 CST"]))
    with pytest.raises(InputError, match="skipped '2024-03-31 02:30'"):
        read(wide(["2024-03-31 02:30"]), timezone="Europe/Oslo")
    with pytest.raises(InputError, match="not known"):
        read(wide(["2024-03-31 02:30"]), timezone="../Oslo")


@pytest.mark.parametrize("start", [datetime(2024, 3, 30, 22), datetime(2024, 10, 26, 22)])
@pytest.mark.parametrize("direction", [1, -1])
def test_clock_changes(read, start, direction):
    true = [start + timedelta(minutes=20 * step) for step in range(18)][::direction]
    clocks = [f"{moment.replace(tzinfo=UTC).astimezone(ZoneInfo('Europe/Oslo')):%F %R}" for moment in true]
    assert read(wide(clocks), timezone="Europe/Oslo").times.tolist() == true
    long = "tag,time,value\n" + "".join(f"{t},{c},{n}\n" for t in ("T1", "F 2") for n, c in enumerate(clocks))
    readings = read(long, timezone="Europe/Oslo")
    assert readings.times.tolist() == sorted(true)
    assert_array_equal(readings.column("F 2"), np.arange(18)[::direction])
    if start.month == 10:
        assert np.isnan(read(long).column("T1")).sum() == 3
        assert "--timezone" in " ".join(read(long).notes)


def test_a_long_table_with_units_and_quality(read):
    readings = read(
        "Export\nTimestamp,TagName,Value,Units,Quality\n"
        "2024-01-01 01:00,t1,212,degF,Good\n2024-01-01 00:00,t1,32,degF,Good\n2024-01-01 00:00,other,1,,Good\n"
        "2024-01-01 00:00,F_2,3.6,t/h,Good\n2024-01-01 01:00,F_2,0,t/h,Bad - Comm Failure\n"
    )
    assert_allclose(readings.values, [[0, 1], [100, np.nan]], atol=1e-9)
    assert any("1 readings whose Quality" in note for note in readings.notes)


def test_tags_read_at_their_own_times_need_an_interval(read):
    rows = [("T1", "00:01", 1), ("T1", "00:07", 3), ("F 2", "00:02", 5), ("T1", "00:12", 4), ("T1", "00:21", "Bad")]
    long = "tag,time,value\n" + "".join(f"{tag},2024-01-01 {clock},{value}\n" for tag, clock, value in rows)
    with pytest.raises(InputError, match="--interval"):
        read(long)
    by_time = [(6 * 1 + 3 * 3) / 9, (2 * 3 + 8 * 4) / 10, 4]
    assert_allclose(read(long, interval="10min").values.T, [by_time, [5, 5, 5]])


def test_each_tag_may_have_its_own_time_column(read):
    readings = read("time,T1,time,F 2\n2024-01-01,1,2024-01-02,20\n2024-01-02,2,2024-01-03,30\n")
    assert_array_equal(readings.values, [[1, np.nan], [2, 20], [np.nan, 30]])


def test_a_list_of_tags_and_values_is_one_instant(read):
    assert read("sensor,value\nT1,5\nF 2,6\n").values.tolist() == [[5, 6]]


def test_missing_sensors(read):
    assert read("T1,x\n1,2\n").absent == ("F 2",)
    with pytest.raises(InputError, match=r"no column is one of the sensors \(T1, F 2\).*'a', 'b'"):
        read("a,b\n1,2\n")


def test_times_in_workbooks_and_parquet(read):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in [["when", "T1"], *([moment, "#N/A"] for moment in MOMENTS)]:
        book.active.append(row)
    book.save(content)
    assert read(content.getvalue()).times.tolist() == MOMENTS
    content = io.BytesIO()
    stamps = pa.array([moment.replace(tzinfo=UTC) for moment in MOMENTS], pa.timestamp("ns", "Asia/Tokyo"))
    pyarrow.parquet.write_table(pa.table({"T1": [1, None, np.inf], "time": stamps}), content)
    readings = read(content.getvalue())
    assert readings.times.tolist() == MOMENTS
    assert_array_equal(readings.column("T1"), [1, np.nan, np.nan])
