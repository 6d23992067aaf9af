"""Cases, models and scenarios for the tests of closed loops."""

from functools import cache

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.dynamics.closed_loop import run_scenario
from hensoc.dynamics.scenario import scenario_from_data
from hensoc.soc.design.campaign import design


def changed(name, **tables):
    return case_from_data(case_data(load_case(name)) | tables)


def quick_model(case, fallbacks=False):
    return design(BuiltinConnector(case), method="gradient-linear", samples=600, fallbacks=fallbacks).model


@cache
def model_of(name):
    return quick_model(load_case(name), fallbacks=name == "two-branch")


def scenario(duration, *events, **keys):
    return scenario_from_data({"format": 1, "duration": duration, "events": list(events)} | keys)


def run(case, model, events, **options):
    case = load_case(case) if isinstance(case, str) else case
    return run_scenario(case, BuiltinConnector(case), model, events, **options)


def at(result, seconds):
    """Every recorded variable at one time."""
    scan = round(seconds / result.times[1])
    return {name: column[scan] for name, column in result.record.values.items()}
