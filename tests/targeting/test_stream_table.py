import openpyxl
import pytest
from pytest import approx

from hensoc.case.loading import case_text, parse_case
from hensoc.errors import InputError
from hensoc.targeting.stream_table import case_from_table, read_stream_table
from hensoc.targeting.target_study import target
from hensoc.targeting.targets import case_targets

# Each is Girei's three-stream problem: 45 kW of heating and 30 kW of cooling at 10 K.
SPELLINGS = [
    "name,supply,target,mcp\nH1,190,30,1\nC1,80,160,1.5\nC2,20,130,0.5",
    "Stream;T in [°C];T out [°C];Q [MW]\nH1;190;30;0,16\nC1;80;160;0,12\nC2;20;130;0,055",
    "Study\n\nNo.\tTs (K)\tTt (K)\tCP (W/K)\n1\t463.15\t303.15\t1000\n2\t353.15\t433.15\t1500\n3\t293.15\t403.15\t500",
    "Tag,Inlet,Outlet,Heat Load\n,°F,°F,kJ/h\nH1,374,86,576000\nC1,176,320,432000\nC2,68,266,198000",
    "Tin,Tout,mass flow (t/h),cp (kJ/kg K)\n190,30,1.8,2\n80,160,1.8,3\n20,130,0.9,2",
    "name,type,supply,target,ΔH\nH1,Hot,190,30,-160\nC1,Cold,80,160,120\nC2,C,20,130,55",
    "name,supply,target,mcp,duty\nH1,190,100,1,\n,100,30,,70\nC1,80,160,1.5,120\nC2,20,130,0.5,",
    "name,supply,target,mcp,dt_contribution\nH1,190,30,1,2\nC1,80,160,1.5,8\nC2,20,130,0.5,8",
    "Supply temperature TS,Target temperature TT,Heat capacity flowrate CP (MW·K−1)\n"
    "190,30,.001\n80,160,.0015\n20,130,.0005",
    "Source,Ts (°F),Tt,H (kW),ΔT cont\nR1,374,86,160,9\nP1,176,320,120,9\nP2,68,266,55,9",
    "Ts,Tt,F (kg/s),Cp\n190,30,0.5,2\n80,160,0.5,3\n20,130,0.25,2",
    "Ts,Tt,flow,Cp,CP\n190,30,0.5,2,1\n80,160,0.5,3,1.5\n20,130,0.25,2,0.5",
    "Inlet T [C],Outlet T [C],MCp [kJ/C-h],DT Cont. [C],HTC\n"
    "190,30,3600,Global,---\n80,160,5400,Global,1\n20,130,1800,5,1",
    "Ts (°C),Tt (°C),Tin (K),Tout (K),CP\n190,30,463,303,1\n80,160,353,433,1.5\n20,130,293,403,0.5",
]


@pytest.fixture
def table(tmp_path):
    def write(text):
        path = tmp_path / "streams.csv"
        path.write_text(text + "\n", encoding="utf-8")
        return path

    return write


@pytest.mark.parametrize("text", SPELLINGS)
def test_tables_as_people_write_them(table, text):
    for targets in target(table(text), 10).targets, case_targets(case_from_table(table(text), dtmin=10)[0]):
        assert (targets.hot_utility, targets.cold_utility) == approx((45, 30))


def test_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    for row in ["Streams"], [], ["Name", "Supply", "Target", "CP"], ["H1", 190, 30, 1], ["C1", 80, 160, 1.5]:
        book.active.append(row)
    book.save(tmp_path / "streams.xlsx")
    assert target(tmp_path / "streams.xlsx").targets.hot_utility == approx(20)


def test_segments_are_one_stream_and_a_repeated_name_is_another(table):
    rows = "steam,150,120,30\nsteam,120,120,500\nsteam,120,90,60\nfeed,20,100,400\nfeed,30,60,90"
    path = table("name,supply,target,duty\n" + rows)
    segments = read_stream_table(path).segments
    assert [(s.stream, s.hot) for s in segments] == [("steam", True)] * 3 + [("feed", False), ("feed (2)", False)]
    targets = target(path).targets
    assert (targets.hot_utility, targets.cold_utility, targets.units) == (0, approx(100), 3)


def test_rows_of_utilities_replace_the_assumed_ones(table):
    rows = "C,,100,200,1,\nLP,hot utility,160,,,50\nfire,flue gas,1500,300,,100\nCW,cold utility,20,30,,5"
    targets = target(table("name,kind,supply,target,mcp,price\n" + rows)).targets
    loads = {load.level.name: load.duty for load in targets.periods["nominal"].placement.loads}
    assert loads == approx({"LP": 50, "fire": 50, "CW": 0})
    assert targets.utility_cost == approx(50 * 50 + 100 * 50 * (1500 - 20) / (1500 - 300))


@pytest.mark.parametrize(
    ("rows", "prices"),
    [
        ("name,supply,target,mcp,cost ($/kW yr)\nC,20,100,1,\nsteam,150,149,,80\nCW,20,30,-,5", (80, 5)),
        ("name,type,supply,target,mcp\nC,Process,20,100,1\nsteam,Utility,150,149,\nCW,CU,20,30,", (120, 10)),
    ],
)
def test_utilities_known_by_their_price_or_without_one(table, rows, prices):
    read = read_stream_table(table(rows))
    assert [(each.kind, each.price) for each in read.utilities.values()] == [("hot", prices[0]), ("cold", prices[1])]
    assert any("Assumed a price" in note for note in read.notes) == ("cost" not in rows)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sign_of_a_duty_tells_condensing_from_boiling(table, sign):
    rows = f"supply,target,duty\n90,90,{-30 * sign}\n100,50,{-5 * sign}\n40,40,{20 * sign}\n20,30,{sign}"
    assert [segment.hot for segment in read_stream_table(table(rows)).segments] == [True, True, False, False]


def test_the_case_is_complete_and_every_assumption_is_stated(table):
    case, notes = case_from_table(table(SPELLINGS[0]))
    assert parse_case(case_text(case)).streams == case.streams
    assert all(stream.h for stream in case.streams.values()) and case_targets(case).total_annual_cost > 0
    for assumed in "least approach of 10 K", "film coefficient", "hot utility at", "cooling water", "a unit costs":
        assert any(assumed in note for note in notes)


def test_assumed_utilities_reach_streams_below_ambient(table):
    targets = target(table("supply,target,mcp\n10,-120,1\n600,900,1")).targets
    assert targets.periods["nominal"].placement.complete


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,supply,mcp\nH,100,1", "no column is called 'target'"),
        ("name,supply,target\nH,100,50", "add a column 'mcp' or 'duty'"),
        ("name,supply,target,mcp\nH,100,,1", r"line 2 \(H\): the target temperature is missing"),
        ("name,supply,target,mcp\nH,100,50,1\nC,20,hot,1", "line 3, column 'target'.* not a number"),
        ("name,supply,target,mcp\nH,100,-300,1", "absolute zero"),
        ("name,supply,target,mcp\nH,100,50,-1", "mcp must be between"),
        ("name,supply,target,duty\nH,100,100,50", "must say hot or cold"),
        ("name,kind,supply,target,mcp\nH,hot,100,100,5", "give its duty"),
        ("name,kind,supply,target,mcp\nH,cold,100,50,1", "a cold stream cannot go from 100 to 50"),
        ("name,supply,target,mcp,duty\nH,100,50,1,50000", "gives 50 kW and its duty is 50,000"),
        ("name,supply,target,duty\nA,100,50,-5\nB,90,50,5", "may be negative only"),
        ("name,supply,target,mcp (kg/s)\nH,100,50,1", "cannot be converted"),
        ("name,period,supply,target,mcp\nH,winter,100,50,1\nH,summer,110,50,1", "several periods"),
        ("supply,target,mcp,price (€/t)\n100,50,1,\n20,30,,3", "or Gcal, not in '€/t'"),
        ("supply,target,mcp,price ($/kg)\n100,50,1,\n20,30,,3", "per kW and year, or for"),
        ("supply,target,mcp,h\n100,50,1,800", "800 is too large for a film coefficient"),
        ("supply,target,flow,CP\n100,50,2,8", "may be a capacity rate or a specific heat"),
        ("supply,target,flow,specific heat,mcp\n100,50,2,4,2", "is 8 kW/K and its mcp is 2"),
        ("Tin,Tout,CP,Ts,Tt,mcp\n170,60,3,20,135,2", "hold supply temperatures"),
        ("name,supply,target,mcp\nH,100,50,0", "no row is a process stream"),
    ],
)
def test_bad_tables_are_refused_with_cause_and_place(table, text, message):
    with pytest.raises(InputError, match=message):
        read_stream_table(table(text))
