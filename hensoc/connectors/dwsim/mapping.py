"""Bind a case's variables to a flowsheet's properties. This needs no DWSIM, so mistakes show before it starts."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from hensoc.case.schema import Case
from hensoc.case.simulator_table import MappedVariable
from hensoc.connectors.dwsim.flowsheet import Block, Flowsheet
from hensoc.connectors.dwsim.properties import UA, Property, properties_of, why_computed
from hensoc.connectors.simulator_settings import simulator_table, varied_inputs
from hensoc.errors import InputError, suggest
from hensoc.flowsheet.variables import Role

_FLOW_CODES = ("PROP_MS_2", "PROP_MS_3", "PROP_MS_4")


@dataclass(frozen=True)
class Binding:
    name: str
    block: Block
    quantity: Property
    role: Role
    value: float | str | None
    coded: bool
    """Whether it has no plain name, so that DWSIM must confirm the code and tell its unit."""

    @property
    def is_ratio(self) -> bool:
        return self.block.kind == "splitter" and not self.coded


def bind_variables(case: Case, flowsheet: Flowsheet) -> list[Binding]:
    """The case's variables, and after them any outlets of a splitter that it left out."""
    table = simulator_table(case)
    if not table.variables:
        raise case.error(("simulator", "variables"), "no variable is mapped. `hensoc import` writes this table.")
    set_by_case = varied_inputs(case)
    bindings = []
    for name, entry in table.variables.items():
        try:
            bindings.append(_bind(flowsheet, name, entry, name in set_by_case))
        except InputError as error:
            raise case.error(("simulator", "variables", name), str(error)) from None
    bindings += list(_missing_outlets(bindings))
    # Properties that say the same thing are one input: the one that the case sets, or else the first.
    wanted = {
        binding.name
        for binding in bindings
        if binding.name in set_by_case or binding.role == "handle" or binding.value is not None
    }
    writers: dict[tuple[str, str], str] = {}
    for binding in sorted(bindings, key=lambda binding: binding.name not in wanted):
        if binding.role != "output":
            first = writers.setdefault(_what_it_sets(binding), binding.name)
            if first != binding.name and (binding.name in wanted or binding.is_ratio):
                raise case.error(("simulator", "variables", binding.name), f"{first} already sets this. Keep one.")
    bindings = [item if item.name in writers.values() else replace(item, role="output") for item in bindings]
    for group in split_groups(bindings):
        handles = [binding.name for binding in group if binding.role == "handle"]
        if len(handles) == 1:
            message = "one outlet cannot move alone: make another outlet of this splitter a handle too."
            raise case.error(("simulator", "variables", handles[0]), message)
    return bindings


def split_groups(bindings: list[Binding]) -> list[list[Binding]]:
    """The ratios of each splitter that is set, in the order of its outlets."""
    groups: dict[str, list[Binding]] = {}
    for binding in bindings:
        if binding.is_ratio and binding.role != "output":
            groups.setdefault(binding.block.tag, []).append(binding)
    return [sorted(group, key=lambda binding: binding.quantity.code) for group in groups.values()]


def _bind(flowsheet: Flowsheet, name: str, entry: MappedVariable, set_by_case: bool) -> Binding:
    tag, wanted = entry.address(name)
    if entry.unit is not None:
        raise InputError("unit is for an FMU. DWSIM's variables have hensoc's units, and a number may carry its own.")
    if not tag:
        raise InputError("give tag and property, or call the variable TAG.property.")
    block = flowsheet.block(tag)
    if not block.active:
        raise InputError(f"{tag} is deactivated in the flowsheet, so its values are never solved.")
    named = properties_of(block)
    quantity = named.get(wanted) or next((known for known in named.values() if known.code == wanted), None)
    coded = quantity is None
    # Plain names are in lower case, and DWSIM's codes are not.
    if coded and re.fullmatch(r"[a-z_\d]+|SR\d", wanted):
        raise InputError(f"the {block.kind} {tag} has no property '{wanted}'. {suggest(wanted, named)}")
    quantity = quantity or Property(wanted, "")
    computed = why_computed(flowsheet, block, quantity)
    is_set = entry.handle or entry.value is not None or set_by_case
    if is_set and computed:
        raise InputError(f"this cannot be set: {computed}.")
    is_input = is_set if coded else not computed
    role: Role = "handle" if entry.handle else "parameter" if is_input else "output"
    return Binding(name, block, quantity, role, entry.value, coded)


def _missing_outlets(bindings: list[Binding]) -> Iterator[Binding]:
    for group in split_groups(bindings):
        block, listed = group[0].block, {binding.quantity.code for binding in group}
        role: Role = "handle" if any(binding.role == "handle" for binding in group) else "parameter"
        for plain, quantity in properties_of(block).items():
            if quantity.code not in listed:
                yield Binding(f"{block.tag}.{plain}", block, quantity, role, None, False)


def _what_it_sets(binding: Binding) -> tuple[str, str]:
    code = binding.quantity.code
    return binding.block.tag, "flow" if code in _FLOW_CODES else "PROP_HX_0" if code == UA else code
