"""Random synthesis problems, and running a method in the test's own process."""

import json
import math
from random import Random

from hensoc.case.loading import case_from_data, case_text, load_case, parse_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.processes import header_text
from hensoc.soc.design.operating_point import simulate_point
from hensoc.synthesis.problem_from_case import pose, streams_only
from hensoc.synthesis.shortlist import Shortlist
from hensoc.synthesis.task import Task
from hensoc.targeting.targets import case_targets


def random_streams(seed, count=5, periods=1, latent=False, curved=False):
    """Case data with two hot utilities that together serve every stream."""
    random, streams = Random(seed), {}
    for index in range(count):
        low = random.randrange(40, 200, 5)
        high, hot, mcp = low + random.randrange(30, 150, 5), index % 2 == 0, random.choice([3, 10, 15, 20, 35, 60])
        stream = {"supply": high if hot else low - 10, "target": low if hot else high - 10, "mcp": mcp}
        if latent and random.random() < 0.35:
            stream = {"supply": low, "target": low, "duty": 50 * mcp, "kind": "hot" if hot else "cold"}
        elif curved and random.random() < 0.6:
            stream |= {"mass_flow": mcp / 2, "specific_heat": [[30, 1.6], [300, random.uniform(2, 4)]]}
            del stream["mcp"]
        streams[f"{'H' if hot else 'C'}{index // 2 + 1}"] = stream | {"h": random.choice([0.3, 0.5, 1, 2])}
    data = {
        "format": 1,
        "dtmin": random.choice([3, 10]),
        "streams": streams,
        "utilities": {
            "fired": {"kind": "hot", "supply": 400, "h": 1, "price": 110},
            "steam": {"kind": "hot", "supply": 170, "h": 4, "price": 60},
            "water": {"kind": "cold", "supply": 10, "target": 20, "h": 1, "price": 10},
        },
        "costs": {"fixed": random.choice([0, 2000, 8000]), "area": 300, "exponent": random.choice([0.6, 0.8, 1])},
    }
    for period in range(periods if periods > 1 else 0):
        changes = {}
        for name, stream in streams.items():
            size = next(key for key in ("mcp", "mass_flow", "duty") if key in stream)
            changes[f"{name}.{size}"] = stream[size] * random.uniform(0.7, 1.3)
            changes[f"{name}.supply"] = stream["supply"] + random.uniform(-5, 5)
        data.setdefault("periods", {})[f"p{period}"] = {"duration": period + 1, "set": changes if period else {}}
    return data


def posed(source):
    base, _ = streams_only(load_case(source) if isinstance(source, str) else case_from_data(source))
    return base, pose(base)


def search(task):
    from hensoc.synthesis.search import Search

    return Search(task).run(task)


def run_here(source, method=search, count=1, **settings):
    """The verified networks, cheapest first, and every message that the method sent."""
    base, problem = posed(source)
    messages, shortlist = [], Shortlist(base, problem, lambda found: None)
    method(Task(problem, lambda message: messages.append(json.loads(header_text(message))), **settings))
    shortlist.offers = [message for message in messages if "design" in message]
    found = shortlist.choose(count, True, math.inf)
    assert not shortlist.rejection, shortlist.rejection
    return found, messages


def random_site(seed):
    """As `random_streams`, with a furnace, limited and raised utilities, soft streams, segments and stated limits."""
    random, data = Random(seed), random_streams(seed, 3 + seed % 3, periods=1 + (seed % 4 == 3))
    data["utilities"] = {
        "fuel": {"kind": "hot", "supply": 1500, "target": 140, "ambient": 15, "h": 0.2, "price": 110},
        "steam": {"kind": "hot", "supply": 170, "h": 4, "price": 70, "raised": random.random() < 0.5},
        "flash": {"kind": "hot", "supply": random.randrange(110, 200), "h": 4, "max_duty": random.randrange(50, 900)},
        "water": {"kind": "cold", "supply": 15, "target": random.choice([25, 60, 90]), "h": 1, "price": 10},
    }
    if random.random() < 0.4:
        gas = {"kind": "hot", "supply": 420, "target": 120, "ambient": 15, "h": 0.3}
        data["utilities"]["turbine"] = gas | {"max_mcp": random.uniform(0.5, 4)}
    for stream in data["streams"].values():
        supply, target, draw = stream["supply"], stream["target"], random.random()
        if draw < 0.15:
            stream["soft"] = supply > target
        elif draw < 0.45:
            stream |= {"min_temperature": target - 3} if supply > target else {"max_temperature": target + 3}
        elif draw < 0.6 and "periods" not in data:
            middle, mcp = (supply + target) / 2, stream.pop("mcp")
            stream["segments"] = [
                {"to": middle, "mcp": mcp},
                {"to": middle, "duty": 20 * mcp},
                {"to": target, "mcp": mcp / 2},
            ]
    if seed % 5 == 4:
        data["costs"] |= {"shells": {"largest": 150}, "furnaces": {"fixed": 9000, "duty": 40, "exponent": 0.9}}
    return data


def assert_can_be_built(network):
    """By `simulate` on the written file, the targets, and the textbook's formulas."""
    case = parse_case(case_text(network.case))
    targets, connector, running = case_targets(case), BuiltinConnector(case), 0.0
    topology = connector.simulator.topology
    for name, period in case.all_periods.items():
        point, own = simulate_point(connector, period.set), targets.periods[name]
        values = point.values
        assert point.feasible, point.violations
        assert sum(values[f"{unit}.duty"] for unit in case.heaters) >= own.hot_utility - 0.05
        assert values["cost"] >= own.utility_cost - 1e-5 * abs(own.utility_cost) - 1
        running += targets.problem.weights[name] * values["cost"]
        for stream, table in case.streams.items():
            sign, stated = (-1, table.min_temperature) if table.side == "hot" else (1, table.max_temperature)
            for unit in topology.units_on[stream]:
                outlet = values[f"{unit}.{table.side}_out" if unit in case.exchangers else f"{unit}.outlet"]
                assert sign * (outlet - (stated or table.target + sign * 20)) < 0.01
        for utility, table in case.utilities.items():
            heaters = [unit for unit, heater in case.heaters.items() if heater.utility == utility]
            assert sum(values[f"{unit}.duty"] for unit in heaters) <= (table.max_duty or math.inf) + 1e-3
            if table.ambient is not None:
                assert all(values[f"{unit}.stack"] >= values[f"{unit}.inlet"] + case.dtmin - 1e-3 for unit in heaters)
                flow = sum(values[f"{unit}.duty"] / (table.supply - values[f"{unit}.stack"]) for unit in heaters)
                assert flow <= (table.max_mcp or math.inf) * (1 + 1e-5)
    capital = 0.0
    for unit in network.units:
        law, size, shells = case.costs, unit.area, unit.shells or 1
        if unit.service == "furnace" and case.costs.furnaces:
            law, size = case.costs.furnaces, max(unit.duties.values())
        capital += shells * (law.fixed + (law.area or law.duty) * (size / shells) ** law.exponent)
    assert math.isclose(network.total_annual_cost, running + capital, rel_tol=1e-7)
