"""Random synthesis problems, and running a method in the test's own process."""

import json
import math
from random import Random

from hensoc.case.loading import case_from_data, load_case
from hensoc.processes import header_text
from hensoc.synthesis.problem_from_case import pose, streams_only
from hensoc.synthesis.shortlist import Shortlist
from hensoc.synthesis.task import Task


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
