import codecs
import unicodedata

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from hensoc.case.loading import (
    EXAMPLES,
    case_data,
    case_from_data,
    case_hash,
    case_text,
    example_names,
    load_case,
    parse_case,
)
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from tests.cases import pair, solved

TEXT = (EXAMPLES / "three-stream.toml").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", example_names())
def test_examples_load_from_any_folder_and_survive_being_written(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = load_case(name)
    assert case.name == name
    assert case_hash(parse_case(case_text(case))) == case_hash(case)


ACCENTED = TEXT.replace("streams.H1", 'streams."Wärme 1"').replace('"H1.', '"Wärme 1.')


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + ACCENTED.encode(),
        ACCENTED.encode("utf-16"),
        ACCENTED.encode("utf-16-be"),
        ACCENTED.encode("cp1252"),
        ACCENTED.replace("\n", "\r\n").encode(),
        ACCENTED.replace("\n", "\r").encode(),
        unicodedata.normalize("NFD", ACCENTED).encode(),
        ACCENTED.replace(" = ", "\u00a0= ").encode(),
        ACCENTED.replace("mcp = 1.5", 'mcp = "1,5"').encode(),
        ACCENTED.replace("supply = 190", 'supply = "374 °F"').replace("mcp = 1.0", 'mcp = "3600 kJ/h/K"').encode(),
        ACCENTED.replace('"C2.mcp" =', "C2.mcp =").encode(),
    ],
    ids=range(11),
)
def test_a_case_as_people_save_it_gives_the_same_result(content, tmp_path):
    (tmp_path / "plant.toml").write_bytes(content)
    case = load_case(tmp_path / "plant.toml")
    assert solved(case)["cost"] == pytest.approx(145.006, abs=5e-4)
    assert case.disturbances == {"Wärme 1.supply": (180, 200), "C2.mcp": (0.45, 0.55)}


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("supply = 190", "suply = 190", "streams.H1.suply: unknown key. Did you mean 'supply'"),
        ("[coolers]", "[cooler]", "cooler: unknown key. Did you mean 'coolers'"),
        ("mcp = 1.5", "mcp = 1,5", "line 15.*decimals with a point"),
        ("mcp = 1.5", 'mcp = "1,500"', "streams.C1.mcp.*two ways"),
        ("mcp = 1.5", 'mcp = "1.5 kW"', "streams.C1.mcp.*cannot be converted to kW/K"),
        ("mcp = 1.5", "mcp = nan", "streams.C1.mcp.*finite"),
        ("mcp = 1.5", "mcp = true", "streams.C1.mcp.*number"),
        ("supply = 190", "supply = 374 degF", "in quotes"),
        ("format = 1", "format = 2", "format.*upgrade hensoc"),
        ("format = 1", "", "format: this key is missing"),
        ('["E1", "heater"]', '["E1", "haeter"]', "streams.C1.path.*Did you mean 'heater'"),
        ('["E1", "heater"]', '["heater"]', "exchangers.E1: no cold stream passes it"),
        ("[180, 200]", "[200, 180]", "lower end first"),
        ('"H1.supply"', '"H1.suply"', "H1 has: H1.supply"),
        ('"H1.supply"', '"H1.outlet"', "H1.outlet is computed"),
        ('"E1.hot_out"', '"TI-101"', 'If TI-101 is a tag.*of = "'),
        ("target = 130", 'target = 130\nheld_by = "E9"', "streams.C2.held_by"),
    ],
)
def test_a_fault_is_named_with_its_file_and_place(old, new, words):
    with pytest.raises(InputError, match=f"^plant.toml: .*{words}"):
        parse_case(TEXT.replace(old, new), "plant.toml")


def test_quantities_in_tables_of_variables_take_their_variables_unit():
    case = parse_case(TEXT.replace("[180, 200]", '["356 degF", "473.15 K"]').replace("{}", '{ noise = "0.9 degF" }', 1))
    assert case.disturbances["H1.supply"] == pytest.approx((180, 200))
    assert case.measurements["E1.hot_out"].noise == pytest.approx(0.5)


def test_the_hash_follows_content_and_not_layout():
    assert case_hash(parse_case("# a remark\n" + TEXT.replace(" = ", "="))) == case_hash(parse_case(TEXT))
    assert case_hash(parse_case(TEXT.replace("0.523", "0.524"))) != case_hash(parse_case(TEXT))


def nested_splits(depth):
    data = case_data(pair())
    data["streams"]["C"]["path"] = ["S0"]
    data["splits"] = {
        f"S{i}": {"branches": {"A": [f"S{i + 1}" if i + 1 < depth else "E"], "B": []}} for i in range(depth)
    }
    return data


@pytest.mark.parametrize(
    ("read", "words"),
    [
        (lambda: parse_case(TEXT + "#" * 5 * 2**20), "limit of 4 MiB"),
        (lambda: parse_case("a = " + "[" * 100_000), "nested too deeply"),
        (lambda: parse_case("a." * 100_000 + "b = 1"), "nested more than 16 deep"),
        (lambda: case_from_data({"format": 1, "streams": {f"s{i}": {} for i in range(10_001)}}), "limit is 10,000"),
        (lambda: case_from_data(nested_splits(22)), "nested more than 20 deep"),
    ],
)
def test_input_past_a_limit_is_refused(read, words):
    with pytest.raises(InputError, match=words):
        read()


def leaves(data, place=()):
    for key, value in data.items() if isinstance(data, dict) else enumerate(data):
        yield (*place, key)
        if isinstance(value, dict | list):
            yield from leaves(value, (*place, key))


WORDS = st.sampled_from(
    ["E1", "S", "H1.supply", "hot", "", "1e999", "5 degF", "1 m^9^9", "a.b", "cost", "=1+1", "\x00"]
)
JUNK = st.recursive(
    st.one_of(WORDS, st.floats(), st.integers(), st.booleans(), st.text(max_size=5)),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS, inner, max_size=2),
    max_leaves=4,
)


@settings(max_examples=300)
@given(st.sampled_from(["three-stream", "two-branch", "hydrotreater"]), st.integers(0, 10_000), JUNK)
def test_any_value_in_any_place_gives_a_result_or_a_message(name, choice, junk):
    data = holder = case_data(load_case(name))
    places = list(leaves(data))
    *way, key = places[choice % len(places)]
    for step in way:
        holder = holder[step]
    holder[key] = junk
    try:
        batch = BuiltinConnector(case_from_data(data, "plant.toml")).evaluate({})
    except InputError as error:
        assert str(error).startswith("plant.toml: ")
    else:
        assert batch.errors or all(abs(values[0]) < 1e300 for values in batch.values.values())


@settings(max_examples=300)
@given(st.integers(0, len(TEXT)), st.integers(0, 12), st.text(alphabet="[]{}\"'=.,#\n \\-e9é\x00", max_size=4))
@example(0, 0, "[")
def test_any_slip_of_the_hand_gives_a_case_or_a_message(start, length, typed):
    try:
        assert parse_case(TEXT[:start] + typed + TEXT[start + length :], "plant.toml").streams
    except InputError as error:
        assert str(error).startswith("plant.toml: ")
