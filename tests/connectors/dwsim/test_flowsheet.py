"""The reader, the mapping and the starter case. None of them needs DWSIM."""

import io
import random
import zipfile

import pytest

from hensoc.connectors.dwsim import flowsheet
from hensoc.connectors.dwsim.flowsheet import read_flowsheet
from hensoc.connectors.dwsim.mapping import bind_variables
from hensoc.connectors.dwsim.starter import draft_case
from hensoc.connectors.plugins import build_simulator
from hensoc.errors import InputError
from tests.connectors.flowsheets import DATA, adjust, case_for, exchanger, spec, splitter, stream, unit, write_flowsheet

SAVED = DATA / "two-branch-hen.dwxmz"
with zipfile.ZipFile(SAVED) as saved:
    XML = saved.read(saved.namelist()[0]).decode("utf-8-sig")


def archive(**entries):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as writer:
        for name, text in entries.items():
            writer.writestr(name.replace("_", "."), text)
    return content.getvalue()


def with_password(content):
    at = content.index(b"PK\x01\x02") + 8
    return content[:at] + b"\x01" + content[at + 1 :]


def test_a_flowsheet_that_dwsim_saved():
    sheet = read_flowsheet(SAVED)
    first = sheet.block("E1")
    assert (len(sheet.blocks), sheet.compounds, sheet.scripts) == (14, ("Water",), ())
    assert {*first.inlets, *first.outlets} == {"A_IN", "H1_IN", "A_OUT", "H1_OUT"}
    assert first.number("Q") == pytest.approx(981.77, abs=0.005)
    assert sheet.block("SPLIT").outlets == ("A_IN", "B_IN")
    assert [block.tag for block in sheet.blocks if block.is_feed] == ["FEED", "H1_IN", "H2_IN"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_plain_xml_reads_the_same(tmp_path, encoding):
    (tmp_path / "PLANT.DWXML").write_text(XML, encoding=encoding)
    assert read_flowsheet(tmp_path / "PLANT.DWXML").blocks == read_flowsheet(SAVED).blocks


REFUSED = {
    "ends in .dwxmz or .dwxml": ("a.dwsim", b""),
    "not a readable .dwxmz": ("a.dwxmz", b"<xml/>"),
    "Rename it to .dwxmz": ("a.dwxml", archive(a_xml="<a/>")),
    "this holds 2": ("a.dwxmz", archive(a_xml="<a/>", b_xml="<a/>")),
    "has a password": ("a.dwxmz", with_password(archive(a_xml="<a/>"))),
    "MiB unpacked": ("a.dwxmz", archive(a_xml="<a/>", a_db=bytes(2**21))),
    "100 entries": ("a.dwxmz", archive(**{f"n{number}": "" for number in range(101)})),
    "larger than the limit": ("a.dwxml", bytes(2**21)),
    "not a DWSIM flowsheet": ("a.dwxml", b"<html/>"),
    "XML is damaged": ("a.dwxml", XML[:5000].encode()),
    "100 levels": ("a.dwxml", b"<a>" * 200),
    "entities": ("a.dwxml", b'<!DOCTYPE a [<!ENTITY b "cc"><!ENTITY d "&b;&b;">]><a>&d;</a>'),
    "document type": ("a.dwxmz", archive(a_xml='<!DOCTYPE a [<!ENTITY b SYSTEM "a.dwxmz">]><a>&b;</a>')),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_no_sound_flowsheet_is_refused(tmp_path, monkeypatch, message):
    monkeypatch.setattr(flowsheet, "MAX_BYTES", 2**20)
    name, content = REFUSED[message]
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_flowsheet(tmp_path / name)


def test_a_damaged_archive_is_refused_or_reads_as_before(tmp_path):
    sound = archive(a_xml=write_flowsheet(tmp_path / "a.dwxml", stream("F")).read_text())
    blocks, dice, refused = read_flowsheet(tmp_path / "a.dwxml").blocks, random.Random(0), 0
    for at in range(len(sound)):
        (tmp_path / "a.dwxmz").write_bytes(sound[:at] + bytes([dice.randrange(256)]) + sound[at + 1 :])
        try:
            assert read_flowsheet(tmp_path / "a.dwxmz").blocks == blocks
        except InputError:
            refused += 1
    assert refused > len(sound) / 2


@pytest.mark.parametrize(
    ("old", "new", "found"),
    [
        ("<ScriptItems />", "<ScriptItems><ScriptItem><Title>x</Title></ScriptItem></ScriptItems>", "script 'x'"),
        ("UnitOperations.Mixer", "UnitOperations.CustomUO", "block 'MIX'"),
        ("<ObjectType>NodeIn", "<ObjectType>FlowsheetUO", "block 'MIX'"),
        ("<PropertyOverrides>{}", '<PropertyOverrides>{"Liquid/density": "x"}', "code in PropertyPackages"),
        ("<Results", r'<RGFData>{"S": "{\"grid\": {\"head\": {\"script\": \"x\"}}}"}</RGFData><Results', "spreadsheet"),
    ],
)
def test_every_kind_of_script_is_found(tmp_path, old, new, found):
    (tmp_path / "a.dwxml").write_text(XML.replace(old, new, 1), encoding="utf-8")
    assert found in read_flowsheet(tmp_path / "a.dwxml").scripts[0]


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({}, "no variable is mapped"),
        ({"temperature": {}}, "give tag and property"),
        ({"f.temperature": {}}, "nothing tagged 'f'. Did you mean 'F'"),
        ({"F.temprature": {}}, "Did you mean 'temperature'"),
        ({"S.ratio_3": {}}, "has no property 'ratio_3'"),
        ({"twin.temperature": {}}, "2 objects tagged 'twin'"),
        ({"off.temperature": {}}, "deactivated"),
        ({"A.temperature": {"value": 50}}, "it comes from S, and only a feed can be set"),
        ({"H.temperature": {"value": 50}}, "computes it in its mode, Pressure_and_Enthalpy"),
        ({"E.PROP_HX_2": {"handle": True}}, "computes it in its mode, CalcBothTemp_UA"),
        ({"HT.duty": {"handle": True}}, "the adjust block ADJ sets it"),
        ({"E.ua": {"value": 5}, "E.u": {"value": 1}}, "E.ua already sets this"),
        ({"F.mass_flow": {"value": 5}, "F.molar_flow": {"value": 1}}, "F.mass_flow already sets this"),
        ({"S.ratio_1": {"handle": True}, "S.ratio_2": {}}, "one outlet cannot move alone"),
    ],
)
def test_a_mapping_that_dwsim_would_ignore_is_refused_before_it_starts(tmp_path, variables, message):
    path = write_flowsheet(
        tmp_path / "a.dwxml",
        stream("twin"),
        stream("twin"),
        stream("off") | {"active": "false"},
        stream("H", spec="Pressure_and_Enthalpy"),
        splitter("S", "F", ["A", "B"], [0.5, 0.5, 0]),
        exchanger("E", ["A", "H"], ["A2", "H2"]),
        unit("Heater", "HT", ["B"], ["B2"], CalcMode="HeatAdded"),
        adjust("ADJ", "HT", "B2", 320, 100),
    )
    with pytest.raises(InputError, match=f"simulator.variables.*{message}"):
        bind_variables(case_for(path, variables), read_flowsheet(path))


def notes_on(path, as_built=False):
    return " ".join(draft_case(path, path.name, as_built).notes)


def test_a_repeated_tag_is_left_out_with_a_remark():
    draft = draft_case(DATA / "repeated-tag.dwxml", "a.dwxml")
    assert "P1.temperature" in draft.variables and not any(name.startswith("HEAT") for name in draft.variables)
    assert "repeated or no usable name: 'HEAT'" in " ".join(draft.notes)


def test_a_file_of_version_3_reads_as_its_successor_does(tmp_path):
    assert draft_case(DATA / "version-3.dwxml", "a.dwxml").variables["F.temperature"].value == 26.85
    old = XML.replace("ObjectType>", "TipoObjeto>").replace("Properties>", "SPMProperties>")
    (tmp_path / "a.dwxml").write_text(old.replace("Name>", "Nome>"), encoding="utf-8")
    assert draft_case(tmp_path / "a.dwxml", "a").variables == draft_case(SAVED, "a").variables


def test_a_shell_and_tube_rating_responds_as_built():
    assert "built" not in notes_on(DATA / "shell-and-tube.dwxml")


def test_what_cannot_be_run_as_built_is_named_with_the_reason(tmp_path):
    path = write_flowsheet(
        tmp_path / "a.dwxml",
        exchanger("E", ["A", "H"], ["A2", "H2"], "CalcTempHotOut", Q=100),
        exchanger("crossed", ["A2", "G"], ["A3", "G2"], "CalcTempColdOut", Q=100, OverallCoefficient=-70),
        exchanger("held", ["A3", "K"], ["A4", "K2"], "CalcTempHotOut", Q=100),
        spec("SP", ("K", "PROP_MS_0"), ("held", "PROP_HX_3"), 1, -10),
    )
    draft = draft_case(path, path.name, True)
    assert 'as_built = ["E"]' in draft.text and draft.variables["E.ua"].role == "parameter"
    for reason in ("crossed cannot be run as built: its saved U", "held cannot be run as built: the spec block SP"):
        assert reason in " ".join(draft.notes)


def test_a_negative_duty_can_be_set_where_it_was_saved(tmp_path):
    heater = unit("Heater", "HT", ["F"], ["P"], CalcMode="HeatAdded", DeltaQ=-50)
    path = write_flowsheet(tmp_path / "a.dwxml", heater)
    assert bind_variables(case_for(path, {"HT.duty": {}}), read_flowsheet(path))[0].quantity.lower < -50


def test_python_net_is_refused_by_name(tmp_path):
    path = write_flowsheet(tmp_path / "a.dwxml", unit("CustomUO", "U", ["F"], ["P"], ExecutionEngine="PythonNET"))
    assert "these use it: block 'U'" in notes_on(path)
    with pytest.raises(InputError, match="Choose IronPython"):
        build_simulator(case_for(path, {"F.temperature": {}}), allow_scripts=True)
