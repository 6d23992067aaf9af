"""The named variables of a site's utility system."""

from hensoc import units
from hensoc.case.site_table import SiteTable
from hensoc.flowsheet.variables import Variable


def energy_per_flow(site: SiteTable) -> dict[str, tuple[str, float]]:
    """For each power and duty: the flow that it is proportional to, and the factor in kJ/kg."""
    factors = {}
    for name, unit in site.units.items():
        heat = site.headers[unit.header].specific_duty
        if unit.specific_work is not None:
            loss = unit.efficiency if unit.kind == "turbine" else 1 / unit.efficiency
            factors[f"{name}.power"] = f"{name}.mass_flow", unit.specific_work * loss
        elif heat is not None and unit.kind in ("furnace", "heater", "cooler", "tower"):
            factors[f"{name}.duty"] = f"{name}.mass_flow", heat
    return factors


def site_variables(site: SiteTable) -> dict[str, Variable]:
    """The flow through every header and unit, and the powers and duties that follow from them."""
    flows = [Variable(f"{name}.mass_flow", units.MASS_FLOW, "output", 0) for name in (*site.headers, *site.units)]
    energies = [Variable(name, units.POWER, "output", 0) for name in energy_per_flow(site)]
    return {variable.name: variable for variable in (*flows, *energies)}
