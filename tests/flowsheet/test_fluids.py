"""Real fluids and zones, against CoolProp called directly, TESPy and closed forms."""

from itertools import pairwise

import numpy as np
import pytest
from CoolProp.CoolProp import PropsSI
from scipy.optimize import brentq
from tespy.components import HeatExchanger, MovingBoundaryHeatExchanger, SectionedHeatExchanger, Sink, Source
from tespy.connections import Connection
from tespy.networks import Network

from hensoc.case.loading import case_from_data
from hensoc.errors import InputError
from hensoc.flowsheet.fluids import fluid_table
from hensoc.flowsheet.solver import Flowsheet


def fluid(name, pressure, supply, mass_flow):
    return {"fluid": name, "pressure": pressure, "supply": supply, "mass_flow": mass_flow}


def pair(hot, cold, **exchanger):
    streams = {"H": hot | {"kind": "hot", "path": ["E"]}, "C": cold | {"kind": "cold", "path": ["E"]}}
    return Flowsheet(case_from_data({"format": 1, "streams": streams, "exchangers": {"E": {"ua": 10} | exchanger}}))


def enthalpy(stream, celsius):
    return PropsSI("H", "T", celsius + 273.15, "P", stream["pressure"] * 1e5, stream["fluid"]) / 1e3


def profile(stream, heat):
    """CoolProp's temperatures after the stream has taken in each heat, kW."""
    reached = enthalpy(stream, stream["supply"]) + heat / stream["mass_flow"]
    return PropsSI("T", "H", reached * 1e3, "P", stream["pressure"] * 1e5, stream["fluid"]) - 273.15


def tespy_duties(streams, sizes, kind, guess=None):
    """Each stream is (its table, its side's port number, its path). With a guess, TESPy starts from that duty."""
    network, units = Network(iterinfo=False), {name: kind(name, pr1=1, pr2=1) for name in sizes}
    for name, (stream, port, path) in streams.items():
        stops = [(Source(name), 1), *((units[unit], port) for unit in path), (Sink(f"{name} end"), 1)]
        pipes = [Connection(a, f"out{i}", b, f"in{j}") for (a, i), (b, j) in pairwise(stops)]
        state = {"T": stream["supply"] + 273.15, "p": stream["pressure"] * 1e5, "m": stream["mass_flow"]}
        pipes[0].set_attr(fluid={stream["fluid"]: 1}, **state)
        network.add_conns(*pipes)
    if guess:
        for unit in units.values():
            unit.set_attr(Q=-guess * 1e3)
        network.solve("design")
    for name, unit in units.items():
        unit.set_attr(Q=None, UA=sizes[name] * 1e3)
    network.solve("design")
    assert network.status == 0
    return {name: -unit.Q.val / 1e3 for name, unit in units.items()}


STEAM, COOLING = fluid("Water", 3, 180, 0.5), fluid("Water", 5, 30, 4)
PHASE_CHANGES = {
    "condenser": (STEAM, COOLING),
    "evaporator": (fluid("Water", 10, 150, 3), fluid("R134a", 20, 20, 2.5)),
    "both sides": (STEAM, fluid("Ethanol", 1.5, 40, 1)),
    "supercritical": (fluid("CO2", 85, 110, 1), fluid("Water", 3, 15, 0.8)),
}


@pytest.mark.parametrize(
    ("name", "pressure"),
    [("Water", 1), ("Water", 250), ("CO2", 75), ("R410A", 20), ("Air", 1), ("INCOMP::T66", 5), ("INCOMP::MEG-30%", 2)],
)
def test_tables_follow_coolprop_to_a_millikelvin(name, pressure):
    table = fluid_table(name, pressure)
    celsius = np.random.default_rng(0).uniform(*table.temperatures[[0, -1]], 300)
    exact = enthalpy({"fluid": name, "pressure": pressure}, celsius)
    known = np.isfinite(exact)  # CoolProp has no value between the bubble and dew points of a blend
    assert known.mean() > 0.99
    assert np.interp(exact[known], table.enthalpies, table.temperatures) == pytest.approx(celsius[known], abs=1e-3)


@pytest.mark.parametrize(
    ("second", "kind", "within"), [("Water", HeatExchanger, 1e-5), ("Toluene", SectionedHeatExchanger, 3e-3)]
)
def test_a_network_with_a_loop_matches_tespy(second, kind, within):
    """E1 and E2 feed each other. Toluene's curve bows too far for a log mean."""
    streams = {
        "H1": (fluid("Water", 30, 210, 3), 1, ["E1", "E2"]),
        "H2": (fluid(second, 10, 160, 4), 1, ["E3"]),
        "C": (fluid("Water", 25, 25, 4), 2, ["E2", "E3", "E1"]),
    }
    sizes = {"E1": 9, "E2": 6, "E3": 7}
    tables = {n: s | {"path": path, "kind": "hot" if port == 1 else "cold"} for n, (s, port, path) in streams.items()}
    case = case_from_data({"format": 1, "streams": tables, "exchangers": {n: {"ua": ua} for n, ua in sizes.items()}})
    values, _ = Flowsheet(case).solve({})
    for name, duty in tespy_duties(streams, sizes, kind, guess=300).items():
        assert values[f"{name}.duty"][0] == pytest.approx(duty, rel=within)


@pytest.mark.parametrize(
    ("example", "ua", "guess"), [("condenser", 8, 600), ("condenser", 25, 1200), ("evaporator", 12, 550)]
)
def test_zones_match_the_moving_boundary_exchanger_of_tespy(example, ua, guess):
    hot, cold = PHASE_CHANGES[example]
    expected = tespy_duties(
        {"H": (hot, 1, ["E"]), "C": (cold, 2, ["E"])}, {"E": ua}, MovingBoundaryHeatExchanger, guess
    )
    assert pair(hot, cold, ua=ua).solve({})[0]["E.duty"][0] == pytest.approx(expected["E"], rel=1e-5)


@pytest.mark.parametrize("flow", ["counter", "parallel"])
@pytest.mark.parametrize("example", PHASE_CHANGES)
def test_the_duty_needs_the_given_ua_in_a_fine_integration(example, flow):
    hot, cold = PHASE_CHANGES[example]
    duty = pair(hot, cold, ua=5, flow=flow).solve({})[0]["E.duty"][0]
    heat = duty * (np.arange(300) + 0.5) / 300
    gaps = profile(hot, -heat) - profile(cold, heat if flow == "parallel" else duty - heat)
    assert np.mean(duty / gaps) == pytest.approx(5, rel=0.02)


def test_a_huge_condenser_stops_at_its_internal_pinch():
    """The water can reach no more than the dew point where the steam starts to condense."""
    water = fluid("Water", 20, 30, 1.5)
    dew, vapour = (PropsSI(name, "P", 3e5, "Q", 1, "Water") for name in "TH")
    pinched = 0.5 * (enthalpy(STEAM, 180) - vapour / 1e3) + 1.5 * (enthalpy(water, dew - 273.15) - enthalpy(water, 30))
    duties = pair(STEAM, water).solve({"E.ua": [1e3, 1e6, 1e12]})[0]["E.duty"]
    assert duties == pytest.approx(pinched, rel=1e-5)
    assert pinched < 0.75 * 1.5 * (enthalpy(water, 180) - enthalpy(water, 30))


@pytest.mark.parametrize("flow", ["counter", "parallel", "cross", "shell"])
@pytest.mark.parametrize("example", PHASE_CHANGES)
def test_duty_rises_with_size_without_a_jump_and_conserves_energy(example, flow):
    hot, cold = PHASE_CHANGES[example]
    ua = np.concatenate([[0], np.geomspace(0.01, 1e4, 60)])
    values, errors = pair(hot, cold, flow=flow).solve({"E.ua": ua})
    duty = values["E.duty"]
    assert not errors and duty[0] == 0
    assert (np.diff(duty) >= -1e-6).all() and (duty[2:] / duty[1:-1] <= ua[2] / ua[1] + 1e-9).all()
    assert (duty <= pair(hot, cold).solve({"E.ua": ua})[0]["E.duty"] * (1 + 1e-6)).all()
    assert values["H.outlet"][::20] == pytest.approx(profile(hot, -duty[::20]), abs=1e-3)
    assert values["C.outlet"][::20] == pytest.approx(profile(cold, duty[::20]), abs=1e-3)


@pytest.mark.parametrize("flow", ["counter", "parallel", "cross", "shell"])
def test_a_purely_condensing_side_gives_the_closed_form(flow):
    dew = PropsSI("T", "P", 3e5, "Q", 1, "Water") - 273.15
    simulator = pair(fluid("Water", 3, dew + 0.002, 2), {"supply": 30, "mcp": 12}, flow=flow)
    assert simulator.solve({})[0]["C.outlet"][0] == pytest.approx(dew - (dew - 30) * np.exp(-10 / 12), abs=1e-3)


def test_a_condenser_with_no_flow_equal_or_swapped_inlets():
    values, errors = pair(STEAM, COOLING).solve({"H.mass_flow": [0, 0.5, 0.5], "H.supply": [180, 30, 10]})
    assert not errors and values["E.duty"][:2] == pytest.approx(0, abs=1e-6) and -42 < values["E.duty"][2] < -40


def test_a_bypass_holds_a_target_behind_a_condenser():
    values, _ = pair(STEAM, COOLING | {"target": 60}, ua=20, bypass="cold").solve({})
    duty = 4 * (enthalpy(COOLING, 60) - enthalpy(COOLING, 30))
    plain = pair(STEAM, COOLING, ua=20)
    through = brentq(lambda flow: plain.solve({"C.mass_flow": flow})[0]["E.duty"][0] - duty, 0.1, 4)
    assert values["E.duty"][0] == pytest.approx(duty, rel=1e-5)
    assert values["E.bypass"][0] == pytest.approx(1 - through / 4, abs=1e-5)


def test_a_stream_that_leaves_its_data_fails_only_that_point():
    simulator = pair(fluid("Water", 2, 20, 1), {"supply": -30, "mcp": 50}, bypass="hot")
    inputs = {"E.ua": [0.5, 10, 0.5, 0.5, 0.5], "E.bypass": [0, 0, 0.95, 1, 0], "H.supply": [20, 20, 20, 20, -5]}
    values, errors = simulator.solve(inputs)
    # The third point's water freezes inside the exchanger, though it is warm again once the bypass has rejoined.
    assert sorted(errors) == [1, 2, 4] and np.isnan(values["H.outlet"][[1, 2, 4]]).all()
    assert errors[4] == "H is at -5 °C in E, and the data of Water at 2 bar cover only 0.01 to 1727 °C."


@pytest.mark.parametrize(
    ("hot", "cold", "message"),
    [
        (fluid("Watter", 3, 90, 1), COOLING, "streams.H.fluid: .*Did you mean 'Water'"),
        (fluid("Water[0.5]&Ethanol[0.5]", 3, 90, 1), COOLING, "For a mixture"),
        (fluid("REFPROP::Water", 3, 90, 1), COOLING, "not a pure CoolProp fluid"),
        (fluid("INCOMP::MEG", 3, 90, 1), COOLING, "needs a concentration"),
        (fluid("INCOMP::MEG-30%", 3, 150, 1), COOLING, "streams.H.supply: .*cover only"),
        (fluid("Water", 3, 133.5, 1), COOLING, "liquid, but only just. For vapour write 133.53"),
        (STEAM, fluid("Water", 1.01325, 100, 1), "vapour, but only just. For liquid write 99.97"),
    ],
)
def test_doubtful_fluids_are_refused(hot, cold, message):
    with pytest.raises(InputError, match=message):
        pair(hot, cold)


def integrated_duty(hot, cold, ua):
    """Counter flow along CoolProp's own curves, and a function for the least gap at a duty."""
    curves = []
    for stream in (hot, cold):
        ends = (enthalpy(stream, x["supply"]) - enthalpy(stream, stream["supply"]) for x in (cold, hot))
        heats = stream["mass_flow"] * np.linspace(*ends, 400)
        curves.append((heats, profile(stream, heats)))

    def gaps(duty):
        heat = duty * np.linspace(0, 1, 4001)
        return np.interp(-heat, *curves[0]) - np.interp(duty - heat, *curves[1])

    def excess(duty):
        return np.trapezoid(1 / gaps(duty), dx=duty / 4000) - ua if gaps(duty).min() > 0 else 1e9

    return brentq(excess, 1e-6, min(-curves[0][0][0], curves[1][0][-1])), lambda duty: gaps(duty).min()


def test_carbon_dioxide_just_below_its_critical_pressure():
    gas, water = fluid("CO2", 73, 110, 1), fluid("Water", 3, 20, 0.8)
    assert pair(gas, water, ua=30).solve({})[0]["E.duty"][0] == pytest.approx(172.2, abs=0.1)


@pytest.mark.parametrize("seed", range(12))
def test_no_cross_and_the_integrated_duty_on_both_sides_of_the_critical_point(seed):
    rng = np.random.default_rng(seed)
    name = ("CO2", "Water", "Propane")[seed % 3]
    pressure = PropsSI("pcrit", name) / 1e5 * (rng.uniform(0.7, 0.99), rng.uniform(1.01, 1.4))[seed // 3 % 2]
    critical = PropsSI("Tcrit", name) - 273.15
    warm, cool = critical + rng.uniform(20, 80), max(critical - rng.uniform(20, 90), 5)
    if seed < 6:
        hot, cold = fluid(name, pressure, warm, 1), fluid("Nitrogen", 20, cool, rng.uniform(2, 14))
    else:
        hot, cold = fluid("Nitrogen", 20, warm, rng.uniform(2, 14)), fluid(name, pressure, cool, 1)
    sizes = [2, 10, 40, 300]
    for ua, duty in zip(sizes, pair(hot, cold).solve({"E.ua": sizes})[0]["E.duty"], strict=True):
        expected, least_gap = integrated_duty(hot, cold, ua)
        assert duty == pytest.approx(expected, rel=0.005)
        assert least_gap(duty) > -0.01


def test_a_table_with_a_hump_does_not_cross():
    """The hump holds 950 kJ/kg between 90 and 110 °C, so the water can pass the gas nowhere near there."""
    gas = {"supply": 200, "mass_flow": 1, "specific_heat": [[90, 2], [100, 97], [110, 2]]}
    duty = pair(gas, {"supply": 20, "mcp": 7}, ua=1e5).solve({})[0]["E.duty"][0]
    celsius = np.linspace(20, 200, 180_001)
    given = np.cumsum(np.interp(celsius, [90, 100, 110], [2, 97, 2])[::-1])[::-1] / 1000
    assert duty == pytest.approx((given + 7 * (celsius - 20)).min(), rel=1e-4)
