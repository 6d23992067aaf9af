"""Try each solver, extra and simulator on a small problem. Each runs in a process of its own, since it may crash."""

import importlib
import importlib.util
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from importlib.metadata import version
from typing import Literal

from hensoc.errors import InputError, missing_extra
from hensoc.processes import ChildLost, ChildProcess, Parent

_SECONDS = 180


@dataclass(frozen=True)
class Finding:
    part: str
    status: Literal["works", "missing", "broken"]
    detail: str


def _expect(found: float, expected: float, what: str) -> None:
    if not abs(found - expected) <= 1e-3 * abs(expected):
        raise InputError(f"it gives {found:g} for {what}, not {expected:g}.")


def _builtin() -> str:
    from hensoc.case.loading import load_case
    from hensoc.connectors.builtin import BuiltinConnector

    _expect(BuiltinConnector(load_case("two-branch")).evaluate({}).values["feed.outlet"][0], 98.1, "two-branch")
    return f"hensoc {version('hensoc')}"


def _solver(name: str, package: str) -> str:
    pyomo = importlib.import_module("pyomo.environ")
    model = pyomo.ConcreteModel()
    model.x = pyomo.Var(domain=pyomo.NonNegativeIntegers)
    model.limit = pyomo.Constraint(expr=2 * model.x <= 7)
    model.goal = pyomo.Objective(expr=model.x, sense=pyomo.maximize)
    pyomo.SolverFactory(name).solve(model)
    _expect(model.x.value, 3, "a small integer programme")
    return f"{package} {version(package)}"


def _fluids() -> str:
    from hensoc.flowsheet.fluids import fluid_table

    liquid, vapour = fluid_table("Water", 1.01325).bends
    _expect(vapour - liquid, 2256.5, "the latent heat of water")
    return f"CoolProp {version('coolprop')}"


def _tespy() -> str:
    from hensoc.case.loading import load_case
    from hensoc.connectors.plugins import build_simulator

    batch = build_simulator(load_case("tespy-branches"), False).evaluate({})
    if batch.errors:
        raise InputError(batch.errors[0])
    _expect(batch.values["E1.duty"][0], 981.8, "the example's first duty")
    return f"TESPy {version('tespy')}"


def _cluster() -> str:
    importlib.import_module("distributed")
    return f"Dask {version('distributed')} imports; no cluster was contacted"


def _fmu() -> str:
    return f"FMPy {version('fmpy')} imports, for {importlib.import_module('fmpy').platform}; no FMU was run"


def _dwsim() -> str:
    from hensoc.connectors.dwsim.installation import find_installation, start_engine

    installation = find_installation()
    return f"{start_engine().automation.GetVersion()} in {installation.folder}, on {installation.runtime}"


# Each part: its probe, and the extra and module that it needs.
PARTS: dict[str, tuple[Callable[[], str], str, str]] = {
    "built-in simulator": (_builtin, "", ""),
    "HiGHS": (lambda: _solver("highs", "highspy"), "", ""),
    "SCIP": (lambda: _solver("scip_direct", "pyscipopt"), "", ""),
    "real fluids": (_fluids, "fluids", "CoolProp"),
    "TESPy": (_tespy, "tespy", "tespy"),
    "Dask": (_cluster, "cluster", "distributed"),
    "FMU": (_fmu, "fmu", "fmpy"),
    "DWSIM": (_dwsim, "dwsim", "pythonnet"),
}


def check_installation() -> Iterator[Finding]:
    from hensoc.connectors.plugins import installed_plugins

    with ThreadPoolExecutor(2) as threads:
        yield from threads.map(check_part, [*PARTS, *(f"plug-in {name}" for name in installed_plugins())])


def check_part(part: str) -> Finding:
    _, extra, module = PARTS.get(part, (None, "", ""))
    if module and importlib.util.find_spec(module) is None:
        return Finding(part, "missing", str(missing_extra(extra, "It")))
    if part == "DWSIM":
        from hensoc.connectors.dwsim.installation import find_installation

        try:
            find_installation()
        except InputError as error:
            return Finding(part, "missing", str(error))
    child = ChildProcess("hensoc.connectors.checkup")
    try:
        child.send({"part": part})
        return Finding(part, **child.receive(_SECONDS).header)
    except ChildLost as lost:
        return Finding(part, "broken", f"it {lost}.")
    finally:
        child.close()


def _plugin(name: str) -> str:
    from hensoc.case.loading import case_from_data
    from hensoc.connectors.plugins import find_factory, installed_plugins

    find_factory(case_from_data({"format": 1, "simulator": {"connector": name}}))
    return f"{installed_plugins()[name]} imports"


def _probe_for_parent() -> None:
    parent = Parent()
    parent.ready()
    for request, _ in parent.requests():
        part = request["part"]
        try:
            detail = PARTS[part][0]() if part in PARTS else _plugin(part.removeprefix("plug-in "))
        except InputError as problem:
            parent.send({"status": "broken", "detail": str(problem)})
        else:
            parent.send({"status": "works", "detail": detail})


if __name__ == "__main__":
    _probe_for_parent()
