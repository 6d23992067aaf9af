"""Each way in which an export can hide a unit, a quality or a value, in a table small enough to check by eye."""

import io
from datetime import datetime

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose

from hensoc.errors import InputError
from hensoc.monitoring.history import Tag, read_history
from hensoc.tables.options import TableOptions
from hensoc.tables.readings import read_readings
from hensoc.tables.sensor_units import Meter
from hensoc.targeting.stream_table import read_stream_table

A, B = "2025-03-17 00:00", "2025-03-17 01:00"
TRUE = [[100, 10], [0, 20]]
WITHOUT_THE_LAST = [[100, 10], [0, np.nan]]


@pytest.fixture
def save(tmp_path):
    def save(content, name="export"):
        if isinstance(content, openpyxl.Workbook):
            content.save(tmp_path / name)
        else:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


@pytest.fixture
def read(save):
    def read(content, meters=None, **options):
        paths = content if isinstance(content, list) else save(content)
        return read_readings(paths, {"T1": "°C", "F2": "kg/s"}, TableOptions(**options), meters=meters)

    return read


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


SAME = {
    "among unknown units": f"time,a,b,T1,c,F2\nEU,1/min,0-14 pH,DEGF,on/off,TPH\n{A},1,1,212,1,36\n{B},1,1,32,1,72",
    "limits, times last": f"F2,T1,Tag\n0,0,Min\nt/h,degF,Unit\n36,212,{A}\n72,32,{B}\n",
    "limits, serial numbers": "Tag,T1,F2\nMax,400,90\nUnit,degF,t/h\n45733,212,36\n45733.0416667,32,72\n",
    "a list of tags on top": f"T1,oil in,degF\nF2,oil flow,t/h\n\ntime,T1,F2\n{A},212,36\n{B},32,72\n",
    "a unit beside each": f"time,T1,Unit,F2,Unit\n{A},212,degF,36,t/h\n{B},0,degC,72,t/h\n",
    "a unit by name": f"time,T1,F2,F2_unit,T1 UoM\n{A},212,36,t/h,F\n{B},32,72,t/h,F\n",
    "a unit on the first row": f"tag,time,value,x\nT1,{A},212,degF\nT1,{B},32,\nF2,{A},36,t/h\nF2,{B},72,\n",
    "units typed": f"tag,time,value\nT1,{A},212 °F\nT1,{B},0\nF2,{A},36 t/h\nF2,{B},20\n",
    "a process unit": f"Unit,tag,time,value\nCDU,T1,{A},100\nCDU,T1,{B},0\nCDU,F2,{A},10\nCDU,F2,{B},20\n",
    "tags named once": f"tag,time,value\nT1,{A},100\n,{B},0\nF2,{A},10\n,{B},20\n",
    "trend control": f"T1 Time;T1 ValueY;F2 Time;F2 ValueY\n{A};100;{B};20\n{B};0;{A};10\n",
    "times on the right": f"T1,time,F2,time\n100,{A},20,{B}\n0,{B},10,{A}\n",
    "tags over serial numbers": "T1,,F2\n45733,100,45733,10\n45733.0416667,0,45733.0416667,20\n",
    "tags over two columns": f"T1,,F2,\nTime,Value (°F),Time,Value\n{A},212,{A},10\n{B},32,{B},20\n",
    "paths": f"time,\\\\PI01\\T1,plant/F2.PV\n{A},100,10\n{B},0,20\n",
    "a spoilt degree sign": f"time,T1 [\ufffdF],F2\n{A},212,10\n{B},32,20\n",
}


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_layouts(read, content):
    readings = read(content)
    assert_allclose(readings.values, TRUE, atol=1e-9)
    assert readings.times.tolist() == [datetime(2025, 3, 17, 0), datetime(2025, 3, 17, 1)]


MARKED = {
    "on the left": f"time,Quality,T1,Quality,F2\n{A},Good,100,Good,10\n{B},Good,0,Bad,20\n",
    "numbered": f"time,T1,Status,F2,Status.1\n{A},100,0,10,0\n{B},0,0,20,-254\n",
    "of a tag not asked for": f"time,T1,X,Quality,F2,Quality\n{A},100,1,Bad,10,Good\n{B},0,1,Bad,20,Bad\n",
    "under any name": f"time,T1,F2,Zustand,X\n{A},100,10,Good,1\n{B},0,20,Bad Input,1\n",
    "before the name": f"time,T1,F2,Q_T1,Q_F2\n{A},100,10,192,192\n{B},0,20,216,64\n",
    "two columns": "tag,time,value,Good,Substituted\n"
    f"T1,{A},100,True,False\nT1,{B},0,True,False\nF2,{A},10,True,False\nF2,{B},20,True,True\n",
}


@pytest.mark.parametrize("content", MARKED.values(), ids=MARKED)
def test_marked_readings_are_left_out_and_counted(read, content):
    readings = read(content)
    assert_allclose(readings.values, WITHOUT_THE_LAST)
    assert any(note.startswith("Left out 1 readings whose") for note in readings.notes)


def test_one_quality_at_the_end_is_about_the_whole_row(read):
    content = f"time,T1,F2,Status\n{A},100,10,OK\n{B},0,20,Fault\n"
    assert_allclose(read(content).values, [[100, 10], [np.nan, np.nan]])
    assert_allclose(read(content, columns={"quality": "none"}).values, TRUE)


def test_codes_that_mean_opposite_things_to_different_historians_need_the_flag(read):
    content = f"tag,time,value,quality\nT1,{A},100,1\nT1,{B},0,1\nF2,{A},10,0\nF2,{B},20,0\n"
    with pytest.raises(InputError, match=r"which of 0, 1 is good.*--good-quality"):
        read(content)
    assert_allclose(read(content, good_quality=("0",)).values, [[np.nan, 10], [np.nan, 20]])


def test_what_looks_like_a_unit_or_a_quality_and_is_not_used_is_named(read):
    readings = read(f"All temperatures are in deg F\ntime,T1,F2,Quality\n{A},100,10,97.3\n{B},0,20,96.8\n")
    assert_allclose(readings.values, TRUE)
    assert "'Quality' was not used" in readings.warnings[0] and "'degF' on line 1 was not used" in readings.warnings[1]


def test_a_unit_that_changes_halfway_is_named(read):
    readings = read(f"time,T1 [degC],F2\n{A},100,10\ntime,T1 [degF],F2\n{B},32,20\n")
    assert "'degF' among its values, on line 3" in readings.warnings[0]


def test_flags_name_the_columns(read):
    content = f"a,b,c,d,e,f\nT1,{A},1,212,degF,y\nT1,{B},1,32,degF,y\nX,{A},1,36,t/h,y\nX,{B},1,72,t/h,n\n"
    with pytest.raises(InputError, match="--value-column"):
        read(content)
    columns = {"tag": "a", "time": "b", "value": "d", "unit": "e", "quality": "f", "F2": "X"}
    assert_allclose(read(content, columns=columns).values, WITHOUT_THE_LAST, atol=1e-9)
    with pytest.raises(InputError, match="no column is called 'g'"):
        read(content, columns={"value": "g"})


def test_all_faults_of_a_header_are_shown_at_once(read, save):
    with pytest.raises(InputError, match=r"(?s)'T1'.*row of units says K.*'F2'.*density"):
        read(f"time,T1 [°F],F2\n,K,GPM\n{A},1,2\n")
    with pytest.raises(InputError, match=r"(?s)'target'.*'supply'.*cannot be converted.*'duty'.*two ways"):
        read_stream_table(save("supply [bar],duty [MBtu/h],end point\n1,2,3\n"))


def test_the_table_overrules_the_case_with_a_warning(read):
    meters = {"T1": Meter("degF"), "F2": Meter("BPD", density=800)}
    readings = read(f"time,T1 [K],F2\n{A},373.15,86400\n", meters)
    assert_allclose(readings.values, [[100, 800 * 0.158987294928]])
    assert readings.warnings == ["The table gives T1 in K and the case in degF. K was used."]
    assert "F2 in BPD, as the case says" in readings.notes[-1]


@pytest.mark.parametrize(
    ("row", "advice"), [("482,20", "T1=°F"), ("523,20", "T1=K"), ("250,158.7", "F2=klb/h"), ("235,11", None)]
)
def test_readings_far_from_the_case_suggest_their_unit(read, row, advice):
    warnings = read(f"T1,F2\n{row}\n", {"T1": Meter(nominal=250), "F2": Meter(nominal=20)}).warnings
    assert [advice in text for text in warnings] == [True] * bool(advice)


def test_a_sheet_for_each_tag_with_a_list_of_units(read):
    book = workbook(
        Tags=[["Tag", "Description", "Unit"], ["T1", "oil in", "DEGF"], ["F2", "oil", "T/H"]],
        T1=[["Time", "Value"], [A, 212], [B, 32]],
        F2=[["Time", "Value"], [A, 36], [B, 72]],
        Summary=[["T1", "F2"], [122, 54]],
    )
    assert_allclose(read(book).values, TRUE, atol=1e-9)


def test_files_that_cannot_be_one_history_are_refused(read, save):
    first = save(f"time,T1,F2\n{A},100,10\n{B},0,20\n", "first")
    with pytest.raises(InputError, match=r"more than one value.*agree"):
        read([first, save(f"time,T1,F2\n{A},101,11\n{B},1,21\n", "second")])
    with pytest.raises(InputError, match=r"offset from UTC.*--timezone"):
        read([first, save(f"time,T1,F2\n{B}Z,1,21\n", "second")])
    with pytest.raises(InputError, match="second: it has no dates"):
        read([first, save("T1,F2\n1,21\n", "second")])
    with pytest.raises(InputError, match="no dates"):
        read([save("T1\n1\n", "first"), save("F2\n21\n", "second")])


def test_a_column_of_days_does_not_hide_the_times(read):
    rows = "".join(f"2025-03-17 0{hour}:00,2025-03-17,1,2\n" for hour in range(5))
    assert len(set(read("TS,Day,T1,F2\n" + rows).times)) == 5


def test_cells_are_read_as_the_spreadsheet_shows_them(read):
    book = workbook(Data=[[], [None, "time", "T1", "F2"], [None, A, 212, "#REF!"], [None, B, 32, "=1+1"]])
    for cell in ("C3", "C4"):
        book["Data"][cell].number_format = '0.0 "°F"'
    readings = read(book)
    assert_allclose(readings.values, [[100, np.nan], [0, np.nan]], atol=1e-9)
    assert "'#REF!', '#NOT CALCULATED'" in " ".join(readings.notes)


def test_a_parquet_column_that_is_not_needed_stops_nothing(read):
    others = {"raw": [b"\xff", b"\xfe"], "spoilt": [7.25, 7.5], "map": pa.array([{"a": 1}, None])}
    content = io.BytesIO()
    pyarrow.parquet.write_table(pa.table({"T1": [100, 0], **others, "F2": [10, 20]}), content)
    start = pyarrow.parquet.ParquetFile(content).metadata.row_group(0).column(2).dictionary_page_offset
    content.getbuffer()[start : start + 8] = b"\xff" * 8
    assert_allclose(read(content.getvalue()).values, TRUE)


def test_empty_cells_of_a_table_stored_on_change_hold_the_last_value(read):
    rows = [("00:00", 100, 10), ("00:15", "", 30), ("00:30", 0, ""), ("00:45", "", "Bad")]
    content = "time,T1,F2\n" + "".join(f"2025-03-17 {clock},{t},{f}\n" for clock, t, f in rows)
    assert_allclose(read(content, interval="1h").values, [[50, (10 + 2 * 30) / 3]])


def test_a_sampled_tag_is_not_held_across_an_outage(read):
    minutes = [*range(0, 60, 10), 350]
    rows = "".join(f"2025-03-17 {m // 60:02}:{m % 60:02},{0 if m < 60 else 100},1\n" for m in minutes)
    assert_allclose(read("time,T1,F2\n" + rows, interval="1h").column("T1"), [0, 100])


def test_spikes_and_failure_codes_go_before_averaging(save):
    values = 100 + np.random.default_rng(0).normal(0, 0.2, 120)
    values[[7, 70]] = -9999, 160
    rows = "".join(f"2025-03-17 {m // 60:02}:{m % 60:02},{value}\n" for m, value in enumerate(values))
    history = read_history(save("time,T\n" + rows), [Tag("T", "T", "°C", 0.2, -273.15)], TableOptions(interval="1h"))
    assert_allclose(history.values, 100, atol=0.1)
    assert {entry.reason: entry.count for entry in history.left_out} == {"impossible value": 1, "outlier": 1}


def test_a_failure_code_that_holds_for_long_is_not_averaged(save):
    rows = "".join(f"F,2025-03-17 00:{minute},{value}\n" for minute, value in (("00", 20), (10, 9999), (50, 22)))
    history = read_history(save("tag,time,value\n" + rows), [Tag("F", "F", "kg/s")], TableOptions(interval="1h"))
    assert_allclose(history.values, [[21]])


STREAMS = {
    "a group above": ("Stream,Temperature (°F),,CP\n,Supply,Target,kW/K\nH1,392,212,10\n", {}),
    "words in two rows": ("Stream,Supply,Target,Heat capacity\n,temp,temp,flow rate\n,°F,°F,kW/K\nH1,392,212,10\n", {}),
    "by volume": ("name,supply,target,flow (m3/h),density,cp (kJ/kg K)\nH1,200,100,18,800,2.5\n", {}),
    "any heading": (
        "Strom,Ein,Aus,Wärmestrom\nH1,392,212,1\n",
        {
            "columns": {"name": "Strom", "supply": "Ein", "target": "Aus", "duty": "Wärmestrom"},
            "units": {"supply": "degF", "duty": "MWth"},
        },
    ),
}


@pytest.mark.parametrize(("content", "options"), STREAMS.values(), ids=STREAMS)
def test_stream_tables(save, content, options):
    (segment,) = read_stream_table(save(content), TableOptions(**options)).segments
    assert (segment.stream, segment.high, segment.low, segment.duty) == pytest.approx(("H1", 200, 100, 1000))


def test_merged_cells_in_a_stream_table(save):
    rows = [["Duty list"], ["Stream", "Temperature (°F)", None, "mcp (kW/K)"], [None, "Supply", "Target"]]
    book = workbook(Streams=[[None, *row] for row in [*rows, ["H1", 392, 212, 10], [None, 212, 122, 20]]])
    for cells in ("B1:E1", "B2:B3", "C2:D2", "E2:E3", "B4:B5"):
        book["Streams"].merge_cells(cells)
    segments = read_stream_table(save(book)).segments
    assert [(each.stream, round(each.low), round(each.duty)) for each in segments] == [
        ("H1", 100, 1000),
        ("H1", 50, 1000),
    ]


def hourly(header, *rows, start=0):
    return f"Time,{header}\n" + "".join(f"2025-03-17 {hour:02}:00,{row}\n" for hour, row in enumerate(rows, start))


def test_a_file_that_is_bad_throughout_is_judged_with_the_others(read, save):
    days = [save(hourly("T1,F2,Quality", "100,10,192"), "a"), save(hourly("T1,F2,Quality", "7,7,0", start=1), "b")]
    assert_allclose(read(days).values, [[100, 10], [np.nan, np.nan]])
    tags = [save(hourly("Value,Quality", "100,192"), "T1"), save(hourly("Value,Quality", "7,0"), "F2")]
    assert_allclose(read(tags).values, [[100, np.nan]])
    alone = read(hourly("T1,F2,Quality", "7,7,24"))
    assert np.isnan(alone.values).all() and "24" in alone.warnings[0]


@pytest.mark.parametrize(("good", "bad"), [(192, 24), ("Good", "Bad"), ("Good", "GoodNoData")])
@pytest.mark.parametrize("heading", ["{}.STS", "State of {}", "{} (Quality)"])
def test_a_quality_is_known_by_its_cells_and_goes_to_the_tag_that_it_names(read, heading, good, bad):
    header = ",".join(["T1", "F2", heading.format("F2"), heading.format("T1")])
    found = read(hourly(header, f"100,10,{good},{good}", f"7,20,{good},{bad}", f"0,7,{bad},{good}"))
    assert_allclose(found.values, [[100, 10], [np.nan, 20], [0, np.nan]])


def test_a_temperature_near_192_is_no_quality(read):
    assert_allclose(
        read(hourly("T1,F2,T3", "100,10,192", "0,20,193", "0,20,195", "0,30,20")).column("F2"), [10, 20, 20, 30]
    )


def test_a_tag_is_not_held_through_a_file_that_lacks_it(read, save):
    first, second = hourly("T1,F2", "1,10", "2,20", "3,30", "4,40"), hourly("T1", "5", "6", "7", "8", start=4)
    assert_allclose(read([save(first, "a"), save(second, "b")], interval="2h").column("F2"), [15, 35, np.nan, np.nan])


def test_values_of_one_time_are_not_averaged_in_silence(read):
    found = read(hourly("Tag,Item,Value", "T1,PV,100") + f"{A},T1,SP,80\n", interval="1h")
    assert "several values" in found.warnings[0]


def test_exports_pasted_together_with_their_columns_in_another_order_are_refused(read):
    with pytest.raises(InputError, match=r"line 3.*another header"):
        read(hourly("T1,F2", "100,10") + hourly("F2,T1", "20,0", start=1))


@pytest.mark.parametrize("unit", ["am3/h", "Mgal/d", "gr/s"])
def test_a_flow_that_the_unit_library_would_misread_is_refused(read, unit):
    with pytest.raises(InputError, match="two ways"):
        read(hourly(f"T1,F2 [{unit}]", "100,10"), meters={"F2": Meter(density=900.0)})
