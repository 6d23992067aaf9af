"""The DWSIM connector. It runs inside a worker process."""

import math
from collections.abc import Sequence
from dataclasses import replace

from hensoc import units
from hensoc.case.schema import Case
from hensoc.case.toml_input import to_number
from hensoc.connectors.base import Description
from hensoc.connectors.dwsim.flowsheet import read_flowsheet
from hensoc.connectors.dwsim.installation import dotnet_message
from hensoc.connectors.dwsim.mapping import Binding, bind_variables, split_groups
from hensoc.connectors.dwsim.properties import UA, coded_property
from hensoc.connectors.dwsim.session import Session
from hensoc.connectors.pointwise import PointConnector, SolveError
from hensoc.connectors.simulator_settings import simulator_file
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.variables import Variable

PRECISION = 1e-3
"""DWSIM's exchangers stop iterating when the duty moves by less than this share."""


class DwsimConnector(PointConnector):
    def __init__(self, case: Case, allow_scripts: bool) -> None:
        flowsheet = read_flowsheet(simulator_file(case))
        if flowsheet.scripts and not allow_scripts:
            raise InputError(
                f"{flowsheet.path} carries code that would run with your rights: {listing(flowsheet.scripts)}. "
                "If you trust it, pass --allow-scripts."
            )
        bindings = bind_variables(case, flowsheet)
        self._session = Session(flowsheet)
        bindings = [self._confirmed(case, binding) if binding.coded else binding for binding in bindings]
        self._splits = split_groups(bindings)
        # UA is written through U, so any new area must be there first.
        self._inputs = sorted((b for b in bindings if b.role != "output"), key=lambda b: b.quantity.code == UA)
        self._outputs = [binding for binding in bindings if binding.role == "output"]
        self._tags = list(dict.fromkeys(binding.block.tag for binding in self._outputs))
        variables = {binding.name: self._variable(case, binding) for binding in bindings}
        for group in self._splits:
            variables |= _adding_up(case, group, variables)
        handles = (tuple(binding.name for binding in group if binding.role == "handle") for group in self._splits)
        splits = tuple(filter(None, handles))
        self.description = Description(
            case.name, variables, "cost", splits=splits, precision=PRECISION, simulator_hash=self._session.version
        )

    def _confirmed(self, case: Case, binding: Binding) -> Binding:
        tag, code = binding.block.tag, binding.quantity.code
        codes = self._session.codes(tag)
        if code not in codes:
            message = f"{tag} has no property code '{code}'. {suggest(code, sorted(codes))}"
            raise case.error(("simulator", "variables", binding.name), message)
        return replace(binding, quantity=coded_property(code, self._session.unit(tag, code)))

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
        limit = case.limits.get(binding.name)
        if (
            binding.role == "handle"
            and math.isinf(quantity.upper)
            and (limit is None or None in (limit.min, limit.max))
        ):
            raise case.error(place, "a handle needs a range: give its min and max under [limits].")
        span = limit.max - (limit.min or 0.0) if limit and limit.max is not None else None
        return Variable(binding.name, quantity.unit, binding.role, quantity.lower, quantity.upper, value, span)

    def _read(self, binding: Binding) -> float:
        return binding.quantity.from_dwsim(self._session.read(binding.block.tag, binding.quantity.code))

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
                    binding.block.tag, binding.quantity.code, binding.quantity.to_dwsim(point[binding.name])
                )
        for group in self._splits:
            self._session.write_ratios(group[0].block.tag, [point[binding.name] for binding in group])
        self._read_back(point, "did not accept")
        self._session.solve(self._tags)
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
