"""Small cases for tests, written in a line or two."""

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.soc.design.operating_point import simulate_point


def example(name, **tables):
    """A bundled example, with these tables in place of its own."""
    return case_from_data(case_data(load_case(name)) | tables)


def pair(hot=None, cold=None, **exchanger):
    """One exchanger E between H (150 °C, 2 kW/K) and C (50 °C, 4 kW/K). A key set to None is left out."""
    streams = {
        "H": {"kind": "hot", "supply": 150, "mcp": 2, "path": ["E"]} | (hot or {}),
        "C": {"kind": "cold", "supply": 50, "mcp": 4, "path": ["E"]} | (cold or {}),
    }
    return case_from_data({"format": 1, "streams": streams, "exchangers": {"E": exchanger or {"ua": 3}}})


def solved(case, **inputs):
    """Every variable at one point. An input's dot is written as two underscores."""
    case = load_case(case) if isinstance(case, str) else case
    return simulate_point(BuiltinConnector(case), {key.replace("__", "."): x for key, x in inputs.items()}).values
