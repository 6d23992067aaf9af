"""The recommended loops: against the source's cases, and run as controllers on the simulator."""

import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.operability.analysis import analyse_operability, control_structure
from hensoc.operability.loop_list import loop_list
from hensoc.operability.structure import Override, Takeover
from hensoc.soc.design.optimum import find_optimum
from hensoc.soc.design.problem import ControlProblem
from tests.operability.closed_loop import settle
from tests.operability.networks import edited, figure_6, heat_loop, network, one_exchanger, random_network
from tests.random_networks import random_case


def condenser():
    data = {
        "H": {"kind": "hot", "supply": 120, "target": 120, "duty": 1500, "path": ["E", "CU"]},
        "C": {"supply": 40, "target": 80, "mcp": 50, "path": ["E", "HU"]},
    }
    shell = one_exchanger()
    return edited(
        shell,
        lambda tables: tables.update(
            streams=data, exchangers={"E": {"ua": 24, "bypass": "cold"}}, disturbances={"C.supply": [30, 45]}
        ),
    )


def test_case_1_1_pairs_the_two_bypasses_and_has_the_signs_of_tables_8_and_9():
    design = analyse_operability(load_case("three-stream"), samples=64).operation.loops
    assert [(loop.stream, loop.handle, loop.direction, loop.takeovers) for loop in design.structure.loops] == [
        ("H1", "cooler.duty", -1, ()),
        ("C1", "heater.duty", 1, ()),
        ("C2", "E2.bypass", -1, (Takeover("E1.bypass", "min", "min", 1),)),
    ]
    assert (design.optimal.complexity, design.relative_order_sum, design.verdict.served) == (1, 3, (0, 1))
    assert {(p.primary[0], p.secondary[0], p.signs, p.kind) for p in design.protections} == {
        (primary, "E1.bypass", "-", "I") for primary in ("cooler.duty", "heater.duty", "E2.bypass")
    }


def test_case_1_2_has_the_regions_of_table_12_and_unclear_signs():
    operation = analyse_operability(heat_loop(disturbances={"C.supply": [20, 40]})).operation
    assert [sorted(dict(region.active)) for region in operation.regions.regions] == [
        ["CU.duty", "E1.bypass"],
        ["E1.bypass", "E2.bypass"],
    ]
    hot, cold = operation.loops.structure.loops
    assert (hot.handle, [second.handle for second in hot.takeovers], cold.handle) == (
        "CU.duty",
        ["E2.bypass"],
        "HU.duty",
    )
    assert operation.loops.structure.parked == {"E1.bypass": 0}
    assert {p.signs for p in operation.loops.protections if p.primary[0] == "E2.bypass"} == {"±"}


def test_a_shared_secondary_gets_a_high_selector():
    structure = control_structure(one_exchanger(disturbances={"H.supply": [185, 215]}))
    shared = [(s.controller, s.output, s.travel, s.selector) for s in loop_list(structure) if s.handle == "E.bypass"]
    assert shared == [("TC1", (0, 50), (1, 0), "high"), ("TC2", (0, 50), (1, 0), "high")]


def test_a_limit_gets_an_override():
    case = edited("three-stream", lambda data: data.update(limits={"E1.cold_out": {"max": 108}}))
    assert control_structure(case).overrides == (Override("E1.cold_out", "max", 108, "E1.bypass", "min", -1),)


def test_a_chain_of_four_handles_has_no_structure_and_says_why():
    coolers = {f"CU{price}": {"price": price, "max_duty": 100} for price in (1, 2, 3, 4)}
    case = network({"H": (100, 50, 1, list(coolers))}, {}, coolers=coolers, disturbances={"H.supply": [60, 400]})
    design = analyse_operability(case).operation.loops
    assert design.optimal is None
    assert "CU4.duty must take over from CU3.duty" in design.why_none
    assert len(design.verdict.served) == 3


CASES = {
    "three-stream": lambda: load_case("three-stream"),
    "power-plant": lambda: load_case("power-plant"),
    "selector": lambda: one_exchanger(disturbances={"H.supply": [185, 215]}),
    "override": lambda: edited("three-stream", lambda data: data.update(limits={"E1.cold_out": {"max": 108}})),
    "bounded bypass": lambda: one_exchanger(disturbances={"H.supply": [185, 200]}, limits={"E.bypass": {"min": 0.05}}),
    "condenser": condenser,
} | {f"random {seed}": lambda seed=seed: random_network(seed, 2, 3 + seed % 4, spread=15) for seed in (0, 2, 22, 38)}


@pytest.mark.parametrize("name", CASES)
def test_the_loop_list_settles_at_the_nonlinear_optimum_in_every_region_that_it_claims(name):
    case = CASES[name]()
    operation = analyse_operability(case, samples=64).operation
    verdict, structure = operation.loops.verdict, operation.loops.structure
    examples = [operation.regions.regions[index].example for index in verdict.served if index not in verdict.indirect]
    assert len(examples) > 1
    inputs = {name: np.array([example[name] for example in examples]) for name in examples[0]}
    values = settle(case, structure, inputs)
    assert max(np.abs(values[loop.variable] - loop.setpoint).max() for loop in structure.loops) < 0.02
    assert values["cost"] == pytest.approx(
        find_optimum(ControlProblem(BuiltinConnector(case)), inputs, len(examples)).cost, rel=1e-3
    )


def test_a_takeover_that_acts_only_through_another_loop_is_flagged():
    """HU1 is the last unit on C1, so it reaches no other stream while the loops are open."""
    design = analyse_operability(random_network(46, 2, 5, spread=15)).operation.loops
    through_others = {
        (loop.stream, s.handle) for loop in design.structure.loops for s in loop.takeovers if loop.stream != "C1"
    }
    assert ("H0", "HU1.duty") in through_others & {pair for pairs in design.verdict.indirect.values() for pair in pairs}


def test_without_a_feasible_point_there_is_no_structure():
    with pytest.raises(InputError, match="no operation holds all targets"):
        control_structure(figure_6())


def test_a_job_that_only_the_splits_can_do_gets_no_takeover():
    """C1 has no heater. Once its holder is shut, opening any other bypass can only cool it further."""

    def edit(data):
        data["exchangers"] = {name: {"bypass": "hot"} | table for name, table in data["exchangers"].items()}
        del data["heaters"][data["streams"]["C1"]["path"].pop()]
        data["streams"]["C1"]["target"] = 145

    assert not any(loop.takeovers for loop in control_structure(edited(random_case(4, 3), edit)).loops)
