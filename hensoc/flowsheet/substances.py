"""What each stream of a case is made of, and how its flow is counted."""

from dataclasses import replace
from typing import TYPE_CHECKING

from hensoc import units
from hensoc.errors import InputError
from hensoc.flowsheet.fluids import fluid_table
from hensoc.flowsheet.media import ConstantHeat, Fluid, Isothermal, Medium, Segmented, VaryingHeat
from hensoc.flowsheet.petroleum import petroleum_specific_heat
from hensoc.flowsheet.stream import Stream
from hensoc.flowsheet.variables import Variable

if TYPE_CHECKING:
    from hensoc.case.schema import Case

_PETROLEUM_RANGE = (-50.0, 600.0)  # °C; wider than any liquid, so that the straight line never bends


def flow_of(case: "Case", name: str) -> Variable:
    """The variable that says how much of a stream there is. For a mixture it is an output."""
    stream = case.streams[name]
    if stream.sources:
        by_mass = mass_per_flow(case, name) is not None
        quantity, unit = ("mass_flow", units.MASS_FLOW) if by_mass else ("mcp", units.CAPACITY_RATE)
        return Variable(f"{name}.{quantity}", unit, "output")
    density = stream.standard_density
    if (volume := stream.volume_flow) is not None:
        return Variable(f"{name}.volume_flow", units.VOLUME_FLOW, "parameter", 0, value=volume, density=density)
    if stream.mass_flow is not None:
        return Variable(f"{name}.mass_flow", units.MASS_FLOW, "parameter", 0, value=stream.mass_flow, density=density)
    if stream.isothermal:
        return Variable(f"{name}.duty", units.POWER, "parameter", 0, value=stream.duty)
    mcp = stream.mcp
    if stream.segments:
        (start, _), *_, (end, heat) = stream.corners
        mcp = heat / abs(end - start)
    elif stream.duty is not None and stream.target is not None:
        mcp = stream.duty / abs(stream.target - first_supply(case, name))
    return Variable(f"{name}.mcp", units.CAPACITY_RATE, "parameter", 0, value=mcp)


def has_free_flow(case: "Case", name: str) -> bool:
    """Whether a stream's flow is a free handle: it has a margin, or it is the objective."""
    flow = flow_of(case, name)
    by_mass = (f"{name}.mass_flow", f"{name}.volume_flow")
    return flow.role != "output" and (case.streams[name].margin is not None or case.objective in (flow.name, *by_mass))


def first_supply(case: "Case", name: str) -> float:
    """A stream's stated supply temperature, or that of the first stream that it is mixed from."""
    stream = case.streams[name]
    return first_supply(case, stream.sources[0]) if stream.supply is None else stream.supply


def substance_of(case: "Case", name: str) -> Stream | None:
    """The stream that states what this one is made of: itself, or a source if all its sources are alike."""
    stream = case.streams[name]
    if stream.substance is not None:
        return stream
    first, *others = [substance_of(case, source) for source in stream.sources] or [None]
    return first if first and all(other and other.substance == first.substance for other in others) else None


def mass_per_flow(case: "Case", name: str) -> float | None:
    """The kg/s in one unit of a stream's flow. None where the case gives it no mass."""
    return case.streams[name].mass_per_flow if substance_of(case, name) else None


def check_mixture(case: "Case", name: str) -> None:
    """Refuse a mixture whose specific heat does not follow from what the case says."""
    stream, place = case.streams[name], ("streams", name, "from")
    for source in stream.sources:
        made_of = substance_of(case, source)
        if stream.substance is not None and made_of is None:
            raise case.error(place, f"{source} has no mass flow, so {name} cannot have a specific heat of its own.")
        if made_of and not isinstance(made_of.specific_heat, float) and substance_of(case, name) is None:
            advice = "Give each a mass flow, and the mixture its own specific_heat, api or fluid."
            raise case.error(place, f"these streams are of different substances, and that of {source} varies. {advice}")


def medium_of(case: "Case", name: str) -> Medium:
    """The medium of a case's stream. Its enthalpy is for one unit of the stream's flow."""
    stream, made_of = case.streams[name], substance_of(case, name)
    if stream.segments:
        return Segmented(stream.corners)
    if made_of is None:
        return Isothermal() if stream.isothermal else ConstantHeat(1.0)
    mass = stream.mass_per_flow
    if made_of.fluid is not None:
        return _fluid(case, name, made_of.fluid, made_of.pressure or 0.0)
    if isinstance(made_of.specific_heat, list):
        return VaryingHeat([(celsius, mass * value) for celsius, value in made_of.specific_heat])
    if made_of.specific_heat is not None:
        return ConstantHeat(mass * made_of.specific_heat)
    api, watson_k, supply = made_of.api or 0.0, made_of.watson_k, first_supply(case, name)
    medium = VaryingHeat([(end, mass * petroleum_specific_heat(end, api, watson_k)) for end in _PETROLEUM_RANGE])
    middle = supply if stream.target is None else (supply + stream.target) / 2
    medium.per_kelvin = mass * petroleum_specific_heat(middle, api, watson_k)
    return medium


def _fluid(case: "Case", name: str, fluid: str, pressure: float) -> Fluid:
    stream = case.streams[name]
    state, mass = f"{fluid} at {pressure:g} bar", stream.mass_per_flow
    try:
        table = fluid_table(fluid, pressure)
    except InputError as error:
        raise case.error(("streams", name, "fluid"), str(error)) from None
    table = replace(table, enthalpies=mass * table.enthalpies, bends=mass * table.bends)
    medium = Fluid(table, first_supply(case, name), state)
    low, high = medium.known_range
    for key, temperature in (("supply", stream.supply), ("target", stream.target)):
        if temperature is not None and not low <= temperature <= high:
            raise case.error(("streams", name, key), f"{medium.coverage}.")
    # A rounded saturation temperature may fall on the wrong side, and all the latent heat would be lost.
    if len(medium.bends) == 2 and stream.supply is not None:
        bubble, dew = medium.temperature(medium.bends).tolist()
        if stream.side == "hot" and bubble - 0.5 < stream.supply <= dew < bubble + 0.5:
            message = f"so this is liquid, but only just. For vapour write {dew + 0.006:.2f}; for liquid, raise"
        elif stream.side == "cold" and dew - 0.5 < bubble <= stream.supply < dew + 0.5:
            message = f"so this is vapour, but only just. For liquid write {bubble - 0.006:.2f}; for vapour, lower"
        else:
            return medium
        raise case.error(("streams", name, "supply"), f"{state} boils at {bubble:.3f} °C, {message} the pressure.")
    return medium
