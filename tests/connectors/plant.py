"""A plug-in for tests: a feed split over two heaters, with a trim heater behind them. It misbehaves on request."""

import math
import os
import subprocess
import sys
import time

from hensoc import Description, PointConnector, Variable

FAULTS = {"hang": 1, "crash": 2, "nan": 3, "raise": 4, "forget": 5, "crash once": 6, "chatter": 7}


def outlets(share, flow, trim=0.0, cooling=0.0):
    """Each branch nears the temperature of a condensing vapour exponentially."""
    first = 150 - 120 * math.exp(-8 / max(share * flow, 1e-9))
    second = 120 - 90 * math.exp(-12 / max((1 - share) * flow, 1e-9))
    mixed = share * first + (1 - share) * second
    trimmed = mixed + 40 * math.sqrt(trim + 0.05) * 20 / flow
    return {"first": first, "second": second, "mixed": mixed, "trimmed": trimmed, "cooled": trimmed - 90 * cooling**2}


class Plant(PointConnector):
    """With the option `log`, each solve adds a line to that file."""

    def __init__(self, case):
        self.options = case.simulator.options
        variables = [Variable("S.A", "", "handle", 0, 1, 0.5), Variable("S.B", "", "handle", 0, 1, 0.5)]
        variables += [Variable("flow", "kW/K", "parameter", 1, 100, 20), Variable("fault", "", "parameter", 0, 9, 0)]
        if self.options.get("valves"):
            variables += [Variable(name, "", "handle", 0, 1, 0.4) for name in ("trim", "cooling")]
        variables += [Variable(name, "°C", "output") for name in outlets(0.5, 20)]
        named = {variable.name: variable for variable in variables}
        self.description = Description(case.name, named, "mixed", maximize=True, splits=(("S.A", "S.B"),))

    def log(self, line):
        if "log" in self.options:
            with open(self.options["log"], "a") as file:
                file.write(f"{line}\n")

    def solve(self, point):
        self.log(f"{os.getpid()} {sorted(point.items())}")
        time.sleep(self.options.get("seconds", 0))
        fault = {number: name for name, number in FAULTS.items()}.get(point["fault"])
        results = outlets(point["S.A"], point["flow"], point.get("trim", 0), point.get("cooling", 0))
        if fault == "hang":
            self.log(f"{subprocess.Popen(['sleep', '60']).pid} child")
            time.sleep(60)
        if fault == "crash once" and not os.path.exists(mark := self.options["log"] + ".crashed"):
            open(mark, "w").close()
            fault = "crash"
        if fault == "crash":
            print("licence lost", file=sys.stderr, flush=True)
            os._exit(3)
        if fault == "chatter":
            os.write(1, b'{"values": {}, "failure": "not a reply"}\n' * 5000)
            sys.stdin.read()
        if fault == "raise":
            raise ArithmeticError("no\nconvergence")
        return {} if fault == "forget" else results | ({"first": math.nan} if fault == "nan" else {})
