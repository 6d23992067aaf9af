"""A plug-in connector to copy from: a water feed split over two exchangers, solved by TESPy."""

import math
from importlib.metadata import version

from hensoc import Case, Description, InputError, PointConnector, SolveError, Variable

BRANCHES = {"A": ("E1", "H1"), "B": ("E2", "H2")}
SUPPLIES = {"feed": (26.85, 10.0), "H1": (126.85, 4.0), "H2": (156.85, 3.0)}


def _variables() -> dict[str, Variable]:
    variables = [Variable("S.A", "", "handle", 0, 1, 0.55), Variable("S.B", "", "handle", 0, 1, 0.45)]
    for stream, (temperature, flow) in SUPPLIES.items():
        variables.append(Variable(f"{stream}.supply", "°C", "parameter", 1, 200, temperature))
        variables.append(Variable(f"{stream}.mass_flow", "kg/s", "parameter", 0, value=flow))
    for exchanger, ua in (("E1", 20.0), ("E2", 18.0)):
        variables.append(Variable(f"{exchanger}.ua", "kW/K", "parameter", 0, value=ua))
        variables.append(Variable(f"{exchanger}.duty", "kW", "output"))
        variables += [Variable(f"{exchanger}.{end}", "°C", "output") for end in ("hot_in", "hot_out", "cold_out")]
    variables.append(Variable("feed.outlet", "°C", "output"))
    return {variable.name: variable for variable in variables}


class TespyBranches(PointConnector):
    """hensoc builds this once in each worker process, and calls `solve` for every point."""

    def __init__(self, case: Case) -> None:
        try:  # here and not at the top, so that only the workers pay for it
            from tespy.components import HeatExchanger, Merge, Sink, Source, Splitter
            from tespy.connections import Connection
            from tespy.networks import Network
        except ImportError as error:
            raise InputError("The TESPy example needs the 'tespy' extra: pip install '.[tespy]'") from error

        self.description = Description(
            case.name,
            _variables(),
            "feed.outlet",
            maximize=True,
            splits=(("S.A", "S.B"),),
            precision=1e-7,
            simulator_hash=version("tespy"),
        )
        split, merge = Splitter("split"), Merge("merge")
        self.exchangers = {name: HeatExchanger(name, pr1=1) for name, _ in BRANCHES.values()}
        self.pipes = {
            "feed": Connection(Source("feed"), "out1", split, "in1"),
            "feed.outlet": Connection(merge, "out1", Sink("product"), "in1"),
        }
        for port, (branch, (name, stream)) in enumerate(BRANCHES.items(), start=1):
            exchanger = self.exchangers[name]
            self.pipes[branch] = Connection(split, f"out{port}", exchanger, "in2")
            self.pipes[stream] = Connection(Source(stream), "out1", exchanger, "in1")
            self.pipes[f"{name}.cold_out"] = Connection(exchanger, "out2", merge, f"in{port}")
            self.pipes[f"{name}.hot_out"] = Connection(exchanger, "out1", Sink(f"{stream} out"), "in1")
        # The merge makes the branches' pressures equal, so only one of them may state its drop.
        self.exchangers["E1"].set_attr(pr2=1)
        self.network = Network(iterinfo=False)
        self.network.units.set_defaults(temperature="degC", pressure="bar", pressure_difference="bar")
        self.network.add_conns(*self.pipes.values())
        for stream in SUPPLIES:
            self.pipes[stream].set_attr(fluid={"Water": 1}, p=20)

    def solve(self, point: dict[str, float]) -> dict[str, float]:
        for stream in SUPPLIES:
            self.pipes[stream].set_attr(T=point[f"{stream}.supply"], m=point[f"{stream}.mass_flow"])
        self.pipes["A"].set_attr(m=point["S.A"] * point["feed.mass_flow"])
        for name, exchanger in self.exchangers.items():
            exchanger.set_attr(UA=point[f"{name}.ua"] * 1e3)
        # TESPy starts from its last solution. Without that start, a result depends on this point alone.
        for pipe in self.pipes.values():
            pipe.set_attr(m0=math.nan, p0=math.nan, h0=math.nan)
        self.network.solve("design", init_previous=False, print_results=False)
        if self.network.status != 0:
            raise SolveError(f"TESPy found no valid solution (status {self.network.status}).")
        results = {name: pipe.T.val for name, pipe in self.pipes.items() if name in self.description.variables}
        for name, stream in BRANCHES.values():
            results[f"{name}.duty"] = -self.exchangers[name].Q.val / 1e3
            results[f"{name}.hot_in"] = point[f"{stream}.supply"]
        return results
