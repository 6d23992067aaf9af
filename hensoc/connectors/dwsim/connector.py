"""The DWSIM connector. It runs inside a worker process."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hensoc import units
from hensoc.case.quantities import Name
from hensoc.case.schema import Case
from hensoc.case.toml_input import TomlTable, to_number
from hensoc.connectors.base import Description
from hensoc.connectors.dwsim.as_built import as_built, departures
from hensoc.connectors.dwsim.flowsheet import Flowsheet, python_net_fault, read_flowsheet
from hensoc.connectors.dwsim.installation import dotnet_message
from hensoc.connectors.dwsim.mapping import Binding, bind_variables, split_groups
from hensoc.connectors.dwsim.properties import UA, coded_property
from hensoc.connectors.dwsim.session import Session
from hensoc.connectors.pointwise import PointConnector, SolveError
from hensoc.connectors.simulator_settings import handle_span, simulator_file, simulator_options
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.variables import Variable

PRECISION = 1e-3
"""DWSIM's exchangers stop iterating when the duty moves by less than this share."""
_AS_BUILT = ("simulator", "options", "as_built")


class DwsimOptions(TomlTable):
    as_built: tuple[Name, ...] = ()
    """Exchangers to rate by their saved U and area, and splitters to drive by their saved ratios."""


class DwsimConnector(PointConnector):
    def __init__(self, case: Case, allow_scripts: bool) -> None:
        flowsheet = read_flowsheet(simulator_file(case))
        if flowsheet.scripts and not allow_scripts:
            raise InputError(
                f"{flowsheet.path} carries code that would run with your rights: {listing(flowsheet.scripts)}. "
                "If you trust it, pass --allow-scripts."
            )
        if flowsheet.python_net_scripts:
            raise InputError(f"{flowsheet.path}: {python_net_fault(flowsheet)}")
        switched = simulator_options(case, DwsimOptions).as_built
        try:
            flowsheet = as_built(flowsheet, switched)
        except InputError as error:
            raise case.error(_AS_BUILT, str(error)) from None
        bindings = bind_variables(case, flowsheet)
        self._session = Session(flowsheet)
        if any(block.switched for block in flowsheet.blocks):
            self._require_saved_state(case, flowsheet)
        bindings = [self._confirmed(case, binding) if binding.coded else binding for binding in bindings]
        self._splits = split_groups(bindings)
        # UA is written through U, so any new area must be there first.
        self._inputs = sorted((b for b in bindings if b.role != "output"), key=lambda b: b.quantity.code == UA)
        self._outputs = [binding for binding in bindings if binding.role == "output"]
        self._results = [(binding.block, binding.quantity.code) for binding in self._outputs]
        variables = {binding.name: self._variable(case, binding) for binding in bindings}
        for group in self._splits:
            variables |= _adding_up(case, group, variables)
        handles = (tuple(binding.name for binding in group if binding.role == "handle") for group in self._splits)
        splits = tuple(filter(None, handles))
        self.description = Description(
            case.name, variables, "cost", splits=splits, precision=PRECISION, simulator_hash=self._session.version
        )

    def _require_saved_state(self, case: Case, flowsheet: Flowsheet) -> None:
        try:
            self._session.solve([(block, "") for block in flowsheet.blocks if block.switched])
            faults = list(departures(flowsheet, self._session.read))
        except SolveError as error:
            faults = [str(error).rstrip(".")]
        if faults:
            raise case.error(
                _AS_BUILT,
                f"run as built, the flowsheet does not give its saved state: {'; '.join(faults[:3])}. Solve and save "
                "it again in DWSIM. If that does not help, take the block off this list or change its mode there.",
            )

    def _confirmed(self, case: Case, binding: Binding) -> Binding:
        block, code = binding.block, binding.quantity.code
        codes = self._session.codes(block)
        if code not in codes:
            message = f"{block.tag} has no property code '{code}'. {suggest(code, sorted(codes))}"
            raise case.error(("simulator", "variables", binding.name), message)
        return replace(binding, quantity=coded_property(code, self._session.unit(block, code)))

    def _variable(self, case: Case, binding: Binding) -> Variable:
        quantity, place = binding.quantity, ("simulator", "variables", binding.name)
        if binding.role == "output":
            return Variable(binding.name, quantity.unit, "output")
        try:
            value = to_number(
                float(f"{self._read(binding):.12g}") if binding.value is None else binding.value, quantity.unit
            )
        except InputError as error:
            raise case.error(place, f"its value {error}." if binding.value is None else f"{error}.") from None
        if not quantity.lower <= value <= quantity.upper:
            raise case.error(place, f"its value, {value:g}, is outside {quantity.lower:g} to {quantity.upper:g}.")
        try:
            span = handle_span(case, binding.name, math.isfinite(quantity.upper)) if binding.role == "handle" else None
        except InputError as error:
            raise case.error(place, str(error)) from None
        return Variable(binding.name, quantity.unit, binding.role, quantity.lower, quantity.upper, value, span)

    def _read(self, binding: Binding) -> float:
        return binding.quantity.from_dwsim(self._session.read(binding.block, binding.quantity.code))

    def fixed_sums(self) -> Sequence[Sequence[str]]:
        return [[binding.name for binding in group] for group in self._splits]

    def solve(self, point: dict[str, float]) -> dict[str, float]:
        try:
            return self._solve(point)
        except Exception as error:  # .NET raises its own kinds
            self._session.recover()
            raise SolveError(str(error) if isinstance(error, SolveError) else dotnet_message(error)) from None

    def _solve(self, point: dict[str, float]) -> dict[str, float]:
        # Every input is written each time, so that no point inherits one from the point before.
        for binding in self._inputs:
            if not binding.is_ratio:
                self._session.write(
                    binding.block, binding.quantity.code, binding.quantity.to_dwsim(point[binding.name])
                )
        for group in self._splits:
            self._session.write_ratios(group[0].block, [point[binding.name] for binding in group])
        self._read_back(point, "did not accept")
        self._session.solve(self._results)
        self._read_back(point, "overwrote")
        results = {binding.name: self._read(binding) for binding in self._outputs}
        for binding in self._outputs:
            quantity, value = binding.quantity, results[binding.name]
            least = quantity.lower if quantity.unit in (units.TEMPERATURE, units.MASS_FLOW) else -math.inf
            if not math.isfinite(value) or value < least - 1e-9:
                raise SolveError(f"DWSIM gave {binding.name} = {value:g} {quantity.unit}, which is impossible.")
        return results

    def _read_back(self, point: dict[str, float], verb: str) -> None:
        for binding in self._inputs:
            wanted, found = point[binding.name], self._read(binding)
            if not math.isclose(found, wanted, rel_tol=1e-7, abs_tol=1e-7):
                raise SolveError(f"DWSIM {verb} {binding.name} = {wanted:g}: it reads {found:g}.")


def _adding_up(case: Case, group: list[Binding], variables: dict[str, Variable]) -> dict[str, Variable]:
    """A splitter's ratios, where those without a stated value share what the others leave."""
    values = {binding.name: variables[binding.name].value or 0.0 for binding in group}
    unstated = [binding.name for binding in group if binding.value is None]
    if len(unstated) == len(group):
        # As in DWSIM, whose saved last ratio may be out of date.
        unstated = unstated[-1:]
    rest = 1 - sum(value for name, value in values.items() if name not in unstated)
    if rest < -1e-9 or (not unstated and rest > 1e-9):
        raise case.error(("simulator", "variables", group[0].name), "the ratios of this splitter must add up to 1.")
    weights = {name: values[name] + 1e-300 for name in unstated}
    shares = {name: round(max(rest, 0.0) * (weight / sum(weights.values())), 15) for name, weight in weights.items()}
    return {name: replace(variables[name], value=share) for name, share in shares.items()}
