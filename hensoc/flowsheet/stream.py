"""A process stream's keys."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from hensoc.case.quantities import (
    CapacityRate,
    Density,
    Difference,
    FilmCoefficient,
    Kind,
    MassFlow,
    Name,
    Power,
    Pressure,
    SpecificHeat,
    Temperature,
    VolumeFlow,
)
from hensoc.case.toml_input import Number, TomlTable
from hensoc.errors import InputError
from hensoc.flowsheet.petroleum import petroleum_density

MAX_SEGMENTS = 200
BARREL = 0.158987295
"""m³."""

_SIZES = ("mcp", "mass_flow", "volume_flow", "duty", "segments")
_SUBSTANCE = ("specific_heat", "fluid", "pressure", "api")
_SUBSTANCES = ({"specific_heat"}, {"fluid", "pressure"}, {"api"}, {"api", "specific_heat"})


class StreamSegment(TomlTable):
    """A piece of a stream with one capacity rate. It starts where the one before it ends."""

    to: Temperature
    """Where it ends, °C."""
    mcp: Annotated[CapacityRate, Field(gt=0)] | None = None
    """Heat capacity rate, kW/K."""
    duty: Annotated[Power, Field(gt=0)] | None = None
    """In place of mcp, kW. A segment that ends where it starts boils or condenses."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.mcp is None) == (self.duty is None):
            raise InputError("give either mcp or duty")
        return self


class Margin(TomlTable):
    """What processing a stream earns, before the fuel and utilities of this case."""

    tonne: Number | None = None
    """For each tonne."""
    barrel: Number | None = None
    """For each barrel at 15.6 °C."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.tonne is None) == (self.barrel is None):
            raise InputError("give either tonne or barrel")
        return self


class Stream(TomlTable):
    """A process stream. Its size is mcp, a flow with what it is made of, a duty, segments, or other streams."""

    kind: Kind | None = None
    """Whether it gives or takes heat. Needed when supply and target do not tell."""
    supply: Temperature | None = None
    """Inlet temperature, °C."""
    sources: list[Name] = Field(default_factory=list, alias="from")
    """It starts as these streams end, mixed. It then has no supply or flow of its own."""
    target: Temperature | None = None
    """Required outlet temperature, °C."""
    soft: Annotated[bool, Field(strict=True)] = False
    """Whether it may stop short of its target, as an exhaust that can be vented does."""
    max_temperature: Temperature | None = None
    """The hottest that any branch of it may get, °C."""
    min_temperature: Temperature | None = None
    """The coldest that any branch of it may get, °C."""
    removes: Power | None = None
    """For a pumparound, in place of a target: the heat that it must give up along its path, kW."""
    mcp: CapacityRate | None = None
    """Heat capacity rate, kW/K."""
    mass_flow: MassFlow | None = None
    """kg/s."""
    volume_flow: VolumeFlow | None = None
    """m³/h at 15.6 °C. It needs api or density."""
    density: Density | None = None
    """kg/m³ at 15.6 °C."""
    api: Annotated[Number, Field(ge=-10, le=100)] | None = None
    """The API gravity of a petroleum liquid. It gives the density and, unless that is stated, the specific heat."""
    watson_k: Annotated[Number, Field(ge=9, le=14)] = 11.8
    """The characterization factor that goes with api."""
    specific_heat: SpecificHeat | None = None
    """kJ/(kg K): a number, or [temperature, value] pairs."""
    fluid: str | None = None
    """A CoolProp fluid name."""
    pressure: Pressure | None = None
    """The fluid's absolute pressure, bar."""
    duty: Power | None = None
    """Heat between supply and target, kW. With equal temperatures the stream boils or condenses."""
    segments: Annotated[list[StreamSegment], Field(min_length=1, max_length=MAX_SEGMENTS)] | None = None
    """Its pieces in flow order. Its target is by default the last one's end, and its variable mcp is their mean."""
    margin: Margin | None = None
    """It makes the flow a free handle, and counts against the cost. Bound the flow under [limits]."""
    zone: Name | None = None
    """The plant or section that it belongs to, for targeting."""
    h: FilmCoefficient | None = None
    """Film coefficient, kW/(m² K)."""
    dt_contribution: Difference | None = None
    """This stream's share of the least approach, K. By default half of dtmin."""
    path: list[Name] = Field(default_factory=list)
    """The units that it passes, in flow order."""
    held_by: Name | None = None
    """The heater, cooler or bypassed exchanger whose loop holds the target."""

    @property
    def side(self) -> Kind:
        """Hot or cold, whether stated or implied."""
        if self.kind:
            return self.kind
        falls = self.target is not None and self.supply is not None and self.target < self.supply
        return "hot" if falls or self.removes is not None else "cold"

    @property
    def isothermal(self) -> bool:
        return self.duty is not None and self.target == self.supply

    @property
    def corners(self) -> list[tuple[float, float]]:
        """Of a stream in segments: its temperature, and the heat in kW exchanged so far, at the end of each."""
        corners = [(self.supply or 0.0, 0.0)]
        for segment in self.segments or ():
            start, heat = corners[-1]
            corners.append((segment.to, heat + (segment.duty or (segment.mcp or 0.0) * abs(segment.to - start))))
        return corners

    @property
    def ends_latent(self) -> bool:
        """Whether it ends by boiling or condensing, so that its outlet temperature cannot tell how far it has come."""
        if self.segments:
            return self.corners[-2][0] == self.segments[-1].to == self.target
        return self.isothermal

    @property
    def has_target(self) -> bool:
        """Whether its outlet is prescribed, by a temperature or by the heat that it removes."""
        return (self.target is not None and not self.soft) or self.removes is not None

    @property
    def substance(self) -> tuple[object, ...] | None:
        """All that decides its enthalpy per kilogram, if it states that."""
        if self.specific_heat is not None:
            return (self.specific_heat,)
        if self.fluid is not None:
            return (self.fluid, self.pressure)
        return None if self.api is None else (self.api, self.watson_k)

    @property
    def standard_density(self) -> float | None:
        """kg/m³ at 15.6 °C."""
        return self.density if self.api is None else petroleum_density(self.api)

    @property
    def mass_per_flow(self) -> float:
        """The kg/s in one unit of its stated flow."""
        return 1.0 if self.volume_flow is None else (self.standard_density or 0.0) / 3600

    @property
    def margin_per_flow(self) -> float:
        """What one unit of its stated flow earns in an hour."""
        if self.margin is None:
            return 0.0
        kilograms = 3600 * self.mass_per_flow
        if self.margin.barrel is None:
            return (self.margin.tonne or 0.0) * kilograms / 1000
        return self.margin.barrel * kilograms / (self.standard_density or 1.0) / BARREL

    @model_validator(mode="before")
    @classmethod
    def _target_of_segments(cls, data: Any) -> Any:
        segments = data.get("segments") if isinstance(data, dict) else None
        if isinstance(segments, list) and segments and isinstance(segments[-1], dict) and "to" in segments[-1]:
            return {"target": segments[-1]["to"]} | data
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_size()
        self._check_segments()
        self._check_range()
        if self.margin and not self._given("mass_flow", "volume_flow"):
            raise InputError("a margin needs the stream's own mass_flow or volume_flow")
        if self.margin and self.margin.barrel is not None and self.standard_density is None:
            raise InputError("a margin for a barrel needs density or api")
        if self._given("api", "density") == {"api", "density"}:
            raise InputError("give api or density, not both: the one follows from the other")
        if self.api is None and self.watson_k != Stream.model_fields["watson_k"].default:
            raise InputError("watson_k needs api")
        if self.removes is not None and (self.target is not None or self.kind == "cold"):
            raise InputError("removes is for a hot stream, in place of its target")
        if (self.duty is not None and self.target is None) or (self.held_by and not self.has_target):
            raise InputError(f"{'held_by' if self.duty is None else 'duty'} needs a target")
        if self.target is None or self.supply is None or self.target == self.supply:
            if self.kind is None and self.removes is None:
                raise InputError('its temperatures do not tell hot from cold: add kind = "hot" or kind = "cold"')
        elif self.kind and (self.kind == "hot") != (self.target < self.supply):
            raise InputError(f"a {self.kind} stream cannot go from {self.supply:g} to {self.target:g} °C")
        return self

    def _check_segments(self) -> None:
        ends = [temperature for temperature, _ in self.corners]
        if self.segments and ends[0] == ends[-1]:
            raise InputError("its segments end where they start. For one temperature, give target and duty")
        sign = -1 if self.side == "hot" else 1
        for start, segment in zip(ends, self.segments or (), strict=False):
            if sign * (segment.to - start) < 0:
                raise InputError(f"a segment of a {self.side} stream cannot go from {start:g} to {segment.to:g} °C")
            if segment.to == start and segment.duty is None:
                raise InputError(f"the segment that stays at {start:g} °C needs a duty, not an mcp")

    def _check_range(self) -> None:
        if self.soft and (self.target is None or self.held_by):
            raise InputError("soft needs a target, which is the furthest that the stream may go, and has no held_by")
        for key, end in (("supply", self.supply), ("target", self.target)):
            if end is not None and self.max_temperature is not None and end > self.max_temperature:
                raise InputError(f"its {key} of {end:g} °C is above its max_temperature")
            if end is not None and self.min_temperature is not None and end < self.min_temperature:
                raise InputError(f"its {key} of {end:g} °C is below its min_temperature")

    def _check_size(self) -> None:
        sizes, substance = self._given(*_SIZES), self._given(*_SUBSTANCE)
        if self.sources:
            if own := self._given("supply", *_SIZES):
                raise InputError(
                    f"it takes its supply and flow from other streams, so leave out {', '.join(sorted(own))}"
                )
            sound = not substance or substance in _SUBSTANCES
        elif self.supply is None:
            raise InputError("supply is missing. Give its inlet temperature, or the streams that it comes `from`")
        elif sizes in ({"mass_flow"}, {"volume_flow"}):
            sound = substance in _SUBSTANCES
        else:
            sound = len(sizes) == 1 and not substance and self.density is None
        if not sound:
            raise InputError(
                "give exactly one of: mcp; mass_flow with specific_heat; mass_flow with fluid and pressure; "
                "mass_flow with api; duty; segments. A volume_flow may stand for the mass_flow. "
                f"It has {', '.join(sorted(sizes | substance | self._given('density'))) or 'none of them'}"
            )
        if self.volume_flow is not None and self.standard_density is None:
            raise InputError("volume_flow needs density or api")

    def _given(self, *keys: str) -> set[str]:
        return {key for key in keys if getattr(self, key) is not None}
