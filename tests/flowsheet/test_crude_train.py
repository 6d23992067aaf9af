"""The units of a crude train, against an independent calculation of the example, TESPy and closed forms."""

import numpy as np
import pytest
from tespy.components import HeatExchanger, Sink, Source
from tespy.connections import Connection
from tespy.networks import Network
from tespy.tools import CharLine

from hensoc.case.loading import case_from_data
from hensoc.errors import InputError
from hensoc.flowsheet.solver import Flowsheet
from tests.cases import pair, solved
from tests.random_networks import random_train

CHANGED = ["crude.volume_flow=90000 bbl/d", "S1.A=0.6", "E5.bypass=0.3", "E10.ua=50"]


@pytest.mark.parametrize(
    ("settings", "figures", "cost"),
    [([], (236.793, 121.773, 6.3), 15_237_933), (CHANGED, (240.590, 125.800, 5.694), 13_348_530)],
)
def test_the_example_gives_its_reference_figures(cli, settings, figures, cost):
    values = cli("simulate", "crude-train", "--json", *(f"--set={x}" for x in settings)).json["values"]
    names = ("furnace.inlet", "desalter.inlet", "crude.pressure_drop")
    assert [values[name] for name in names] == pytest.approx(figures, abs=6e-4)
    assert values["cost"] == pytest.approx(cost, abs=2)


def test_the_example_has_its_reference_optimum(cli):
    values = cli("optimize", "crude-train", "--json").json["values"]
    assert [values[x] for x in ("S1.A", "S2.A", "SR.A", "E5.bypass")] == pytest.approx(
        [0.529, 0.46, 0.515, 0], abs=1e-3
    )
    assert values["cost"] == pytest.approx(15_223_502, abs=2)


def test_the_tables_show_the_drums(cli):
    rows = {line.split()[0]: line.split()[1:] for line in cli("simulate", "crude-train").out.splitlines() if line}
    assert rows["desalter"] == ["4", "121.773", "117.773"]
    assert rows["preflash"][:2] == ["0.05", "5"]


@pytest.mark.parametrize(("hot_share", "cold_share"), [(0.5, 1.0), (1.4, 0.7), (0.8, 1.5)])
def test_ua_follows_the_flow_as_in_tespy(tmp_path, hot_share, cold_share):
    """TESPy's UA is UA₀ × 2/(1/f₁ + 1/f₂): two films with half of the resistance each."""
    network, unit = Network(iterinfo=False), HeatExchanger("E", pr1=1, pr2=1)
    sides = {"H": (1, 90, 2, 0.6), "C": (2, 20, 3, 0.8)}
    pipes, streams, ratios = {}, {}, np.linspace(0.4, 1.6, 13)
    for name, (port, supply, flow, exponent) in sides.items():
        pipes[name] = Connection(Source(name), "out1", unit, f"in{port}")
        pipes[name].set_attr(fluid={"Water": 1}, T=supply + 273.15, p=5e5, m=flow)
        network.add_conns(pipes[name], Connection(unit, f"out{port}", Sink(f"{name} end"), "in1"))
        unit.set_attr(**{f"UA_char{port}": CharLine(x=ratios, y=ratios**exponent)})
        streams[name] = {"supply": supply, "mcp": None, "mass_flow": flow, "fluid": "Water", "pressure": 5}
    unit.set_attr(UA=8e3, design=["UA"], offdesign=["UA_char"])
    network.solve("design")
    network.save(design := str(tmp_path / "design.json"))
    pipes["H"].set_attr(m=2 * hot_share)
    pipes["C"].set_attr(m=3 * cold_share)
    network.solve("offdesign", design_path=design)
    assert network.status == 0

    case = pair(streams["H"], streams["C"], ua=8, films={"hot": 0.5, "cold": 0.5})
    values = solved(case, H__mass_flow=2 * hot_share, C__mass_flow=3 * cold_share)
    assert values["E.effective_ua"] == pytest.approx(unit.UA.val / 1e3, rel=1e-6)
    assert values["E.duty"] == pytest.approx(-unit.Q.val / 1e3, rel=1e-5)


def test_a_bypass_slows_the_film_and_lowers_the_pressure_drop():
    case = pair(ua=3, bypass="hot", films={"hot": 0.4}, pressure_drop={"hot": 0.8})
    values = solved(case, E__bypass=0.5, E__ua=2)
    assert 1 / values["E.effective_ua"] == pytest.approx(1 / 2 + 0.4 / 3 * (0.5**-0.6 - 1))
    assert values["H.pressure_drop"] == pytest.approx(0.8 * 0.5**1.8)


def heat_content(stream, celsius):
    """kJ/kg above 0 °C, by Watson and Nelson's correlation."""
    gravity = 141.5 / (131.5 + stream.api)
    at_half = 0.6811 - 0.308 * gravity + (0.000815 - 0.000306 * gravity) * (32 + 1.8 * celsius / 2)
    return 4.1868 * at_half * (0.055 * 11.8 + 0.35) * celsius


@pytest.mark.parametrize("seed", range(12))
def test_mass_and_energy_close_on_a_random_train(seed):
    case, rng = random_train(seed, 4 + seed), np.random.default_rng(seed)
    sheet = Flowsheet(case)
    inputs = {name: rng.uniform(*ends, 5) for name, ends in case.disturbances.items()}
    inputs |= {f"{name}.A": rng.uniform(0.2, 0.8, 5) for name in case.splits}
    inputs |= {f"{name}.bypass": rng.uniform(0, 0.6, 5) for name, unit in case.exchangers.items() if unit.bypass}
    inputs |= {f"{name}.B": 1 - inputs[f"{name}.A"] for name in case.splits}
    values, errors = sheet.solve(inputs)
    assert not errors
    leaving = {}
    for name, stream in case.streams.items():
        on_it = [unit for unit, ways in sheet.topology.passages.items() if name in (x.stream for x in ways.values())]
        mass = values[f"{name}.mass_flow"]
        heat = mass * heat_content(stream, values[f"{name}.supply"])
        for unit in on_it:
            if unit in case.exchangers:
                lost = case.exchangers[unit].heat_loss or 0
                heat = heat + values[f"{unit}.duty"] * (1 if stream.side == "cold" else -1 / (1 - lost))
            elif unit in case.utility_units:
                heat = heat + values[f"{unit}.duty"] * (1 if unit in case.heaters else -1)
            elif unit in case.flashes:
                liquid, vapour = values[f"{unit}.liquid_flow"], values[f"{unit}.vapour_flow"]
                assert vapour == pytest.approx(case.flashes[unit].vapour * (liquid + vapour))
                before, after = (heat_content(stream, values[f"{unit}.{end}"]) for end in ("inlet", "outlet"))
                mass, heat = mass - vapour, heat - (liquid + vapour) * before + liquid * after
            elif unit in case.desalters:
                passing = sheet.flows_at(inputs)[f"flow {sheet.places[unit].passage.inlet}"] * stream.mass_per_flow
                before, after = (heat_content(stream, values[f"{unit}.{end}"]) for end in ("inlet", "outlet"))
                heat = heat - passing * (before - after)
        assert heat == pytest.approx(mass * heat_content(stream, values[f"{name}.outlet"]), rel=1e-8)
        leaving[name] = mass
    sources = case.streams["mixed"].sources
    assert values["mixed.mass_flow"] == pytest.approx(sum(leaving[name] for name in sources))
    cooled = (
        leaving[x]
        * (heat_content(case.streams[x], values[f"{x}.outlet"]) - heat_content(case.streams[x], values["mixed.supply"]))
        for x in sources
    )
    assert sum(cooled) == pytest.approx(0, abs=1e-5)
    for name in case.exchangers:
        hot_in, hot_out, cold_in, cold_out = (
            values[f"{name}.{x}"] for x in ("hot_in", "hot_out", "cold_in", "cold_out")
        )
        assert (np.sign(hot_in - cold_in) * np.array([hot_out - cold_in, hot_in - cold_out]) > -1e-9).all()


def pumparound(**tables):
    streams = {
        "PA": {"supply": 200, "mcp": 10, "removes": 900, "path": ["E1", "E2", "trim"]},
        "C": {"kind": "cold", "supply": 100, "mcp": 10, "path": ["E2", "E1"]},
    }
    units = {"exchangers": {"E1": {"ua": 4}, "E2": {"ua": 6}}, "coolers": {"trim": {"price": 1}}}
    return case_from_data({"format": 1, "streams": streams} | units | tables)


@pytest.mark.parametrize(("supply", "mcp"), [(200, 10), (230, 10), (200, 14)])
def test_a_pumparound_removes_its_duty_over_all_its_units(supply, mcp):
    values = solved(pumparound(), PA__supply=supply, PA__mcp=mcp)
    assert sum(values[f"{unit}.duty"] for unit in ("E1", "E2", "trim")) == pytest.approx(900)
    assert values["PA.outlet"] == pytest.approx(supply - 900 / mcp)


def test_the_optimum_keeps_a_limit_on_a_branch_flow(cli, tmp_path):
    (path := tmp_path / "case.toml").write_text("""format = 1
maximize = "C.outlet"
[streams]
C = { kind = "cold", supply = 20, mass_flow = 10, specific_heat = 2, path = ["S"] }
H = { kind = "hot", supply = 200, mcp = 30, path = ["E"] }
[splits]
S = { branches = { A = ["E"], B = [] } }
[exchangers]
E = { ua = 20 }
[limits]
"S.A.mass_flow" = { max = "25.2 t/h" }
""")
    assert cli("optimize", path, "--json").json["values"]["S.A"] == pytest.approx(0.7, abs=1e-4)


def test_streams_that_feed_each_other_are_refused():
    streams = {"A": {"kind": "hot", "from": ["B"], "path": ["Q"]}, "B": {"kind": "hot", "from": ["A"]}}
    with pytest.raises(InputError, match="nothing says how much flows"):
        Flowsheet(case_from_data({"format": 1, "streams": streams, "coolers": {"Q": {"price": 1}}}))
