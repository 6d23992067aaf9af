"""A process exchanger, with its bypass."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from hensoc import units
from hensoc.case.quantities import Area, CapacityRate, FilmCoefficient, Flow, Fraction, Kind, Power, PressureDrop
from hensoc.case.toml_input import Number, TomlTable
from hensoc.errors import InputError
from hensoc.flowsheet.fouling import Fouling
from hensoc.flowsheet.inlet import Inlet
from hensoc.flowsheet.loops import Step
from hensoc.flowsheet.physics import conductance
from hensoc.flowsheet.solution import Quantity, Solution, output, setting, temperature
from hensoc.flowsheet.state import LEAST_FLOW, Mode, State, enthalpy, entry, flow, without_trickle
from hensoc.flowsheet.transfer import exchanger_duty, opening_for, ua_for
from hensoc.flowsheet.units.base import Place, Unit
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Floats, flagged

if TYPE_CHECKING:
    from hensoc.flowsheet.holders import Holder

SIDES: tuple[Kind, Kind] = ("hot", "cold")
PRESSURE_DROP_EXPONENT = 1.8
"""Turbulent flow, with a friction factor that falls as Re^-0.2."""


class FilmShares(TomlTable):
    """A share of 1/UA for each side."""

    hot: Fraction = 0.0
    cold: Fraction = 0.0


class FilmExponents(TomlTable):
    """The power of the flow that each film coefficient follows."""

    hot: Annotated[Number, Field(ge=0, le=1)] = 0.6
    cold: Annotated[Number, Field(ge=0, le=1)] = 0.8


class PressureDrops(TomlTable):
    """In bar."""

    hot: PressureDrop | None = None
    cold: PressureDrop | None = None


class Exchanger(Unit):
    """A process exchanger, sized by ua, by area or by duty, or left unsized to be estimated from data."""

    tables = ("exchangers",)
    two_sided = True
    has_duty = True

    ua: CapacityRate | None = None
    """Overall coefficient times area, kW/K."""
    area: Area | None = None
    """m². Without u, the coefficient comes from the two streams' h."""
    u: FilmCoefficient | None = None
    """Overall coefficient, kW/(m² K)."""
    duty: Power | None = None
    """Heat transferred at the case's own values, kW. The UA that does so is derived from it."""
    flow: Flow = "counter"
    """Cross flow has both sides unmixed. A shell has an even number of tube passes."""
    shells: Annotated[int, Field(ge=1, le=100, strict=True)] = 1
    """Shells in series, for flow = "shell"."""
    bypass: Kind | None = None
    """The side that has a bypass valve."""
    opening: Fraction | None = None
    """The share of the flow that bypasses at the start. By default 0."""
    films: FilmShares | None = None
    """Each film's share of 1/UA at the case's own flows. With them, UA follows the flow."""
    film_exponents: FilmExponents = FilmExponents()
    film_uncertainty: FilmShares | None = None
    """The standard deviation of each film's share."""
    pressure_drop: PressureDrops = PressureDrops()
    """At the case's own flows."""
    heat_loss: Annotated[Number, Field(ge=-0.5, le=0.5)] | None = None
    """The share of the hot side's heat that never reaches the cold side. Negative for an imbalance the other way."""
    fouling: Fouling | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        sizes = [key for key in ("ua", "area", "duty") if getattr(self, key) is not None]
        if len(sizes) > 1:
            raise InputError(f"give one of ua, area and duty, not {' and '.join(sizes)}")
        if self.shells > 1 and self.flow != "shell":
            raise InputError('shells needs flow = "shell"')
        if self.opening is not None and self.bypass is None:
            raise InputError('opening needs bypass = "hot" or bypass = "cold"')
        if self.films is None and (self.film_uncertainty or self.film_exponents != FilmExponents()):
            raise InputError(f"{'film_uncertainty' if self.film_uncertainty else 'film_exponents'} needs films")
        if self.films and self.films.hot + self.films.cold > 1 + 1e-9:
            raise InputError(f"the films' shares add up to {self.films.hot + self.films.cold:g}, which is more than 1")
        if self.fouling and not self.surface:
            raise InputError("fouling is a resistance for each m², so it needs area, or ua with u")
        return self

    @property
    def handle(self) -> str | None:
        return "bypass" if self.bypass else None

    @property
    def surface(self) -> float | None:
        """Its area in m², where that is stated or follows from ua and u."""
        return self.ua / self.u if self.ua is not None and self.u else self.area

    def clean_ua(self, place: Place) -> float | None:
        """Its size from ua or area. None when it is given by its duty, or not at all."""
        if self.area is None:
            return self.ua
        if self.u is not None:
            return self.u * self.area
        resistance = 0.0
        for passage in place.passages.values():
            if (film := place.network.case.streams[passage.stream].h) is None:
                raise place.error(f"area needs u, or an h for the stream {passage.stream}.")
            resistance += 1 / film
        return self.area / resistance

    def fouled(self, clean: Floats, hours: Floats | float | None = None) -> Floats:
        """UA at own flows this long after a cleaning; by default today."""
        if self.fouling is None or not self.surface:
            return clean
        return clean / (
            1 + clean * self.fouling.resistance(self.fouling.since if hours is None else hours) / self.surface
        )

    def quantities(self, place: Place) -> Iterator[Quantity]:
        name, network, clean = place.variable, place.network, self.clean_ua(place)
        today = None if clean is None else float(self.fouled(np.asarray(clean)))
        yield replace(setting(name("ua"), units.CAPACITY_RATE, today), read=partial(self._own_ua, place))
        if self.bypass:
            valve = Variable(name("bypass"), units.FRACTION, "handle", 0, 1, self.opening or 0.0)
            yield Quantity(valve, partial(self._opening, place))
        yield output(name("duty"), units.POWER, lambda x: without_trickle(x.state[entry("duty", place.name)]))
        for side in SIDES:
            way = place.passages[side]
            yield temperature(name(f"{side}_in"), way.inlet)
            yield temperature(name(f"{side}_out"), way.outlet)
            if not network.case.streams[way.stream].isothermal:
                yield output(name(f"{side}_mcp"), units.CAPACITY_RATE, partial(self._capacity_rate, place, side))
            if network.mass_per_flow(way.stream) is not None:
                yield network.mass_flow(name(f"{side}_flow"), way.inlet)
            if self.films:
                yield setting(name(f"{side}_film"), units.FRACTION, getattr(self.films, side), upper=1)
            if self.resists_flow(place, side):
                yield output(name(f"{side}_pressure_drop"), units.PRESSURE, partial(self.drop_in_pressure, place, side))
        yield output(name("effective_ua"), units.CAPACITY_RATE, partial(self.effective_ua, place))
        if self.heat_loss is not None:
            yield Quantity(Variable(name("heat_loss"), units.FRACTION, "parameter", -0.5, 0.5, self.heat_loss))

    def note_own_flows(self, place: Place, state: State) -> None:
        if (clean := self.clean_ua(place)) is not None:
            place.design["ua"] = clean
        for side, way in place.passages.items():
            place.design[side] = float(state[flow(way.inlet)][0])
            key = (
                "films"
                if self.films and getattr(self.films, side)
                else "pressure_drop" * self.resists_flow(place, side)
            )
            if key and not without_trickle(state[flow(way.inlet)])[0]:
                raise place.error(f"this holds at the case's own flows, and at those no {way.stream} passes it.", key)

    def heating(self, place: Place, side: Kind) -> float:
        return 1.0 if side == "cold" else -1 / (1 - (self.heat_loss or 0.0))

    def through(self, place: Place, side: Kind, solution: Solution) -> Floats | float:
        return 1 - solution[place.variable("bypass")] if side == self.bypass else 1.0

    def film_growth(self, place: Place, side: Kind, passing: Floats) -> Floats:
        """(m/m₀)⁻ⁿ − 1: how far a film's resistance exceeds that at own flows, with this flow through its side."""
        return (np.maximum(passing, LEAST_FLOW) / place.design[side]) ** -getattr(self.film_exponents, side) - 1

    def ua_at(self, place: Place, inputs: Mapping[str, Floats], hot_flow: Floats, cold_flow: Floats) -> Floats:
        """1/UA = 1/ua + Σ share/UA₀ × ((m/m₀)⁻ⁿ − 1), with these flows through its sides. NaN where negative."""
        ua = inputs[place.variable("ua")]
        if self.films is None:
            return ua
        relative = 1 + ua / max(place.design["ua"], LEAST_FLOW) * self._added_resistance(
            place, inputs, hot_flow, cold_flow
        )
        return ua / np.where(relative > 0, relative, np.nan)

    def rated_duty(
        self, place: Place, inputs: Mapping[str, Floats], hot: Inlet, cold: Inlet, bypass: Floats | None
    ) -> Floats:
        """The heat that the cold side gets from these inlets, kW."""
        hot, cold = self.passing(hot, cold, bypass)
        return exchanger_duty(
            self, self._net_of_loss(place, inputs, hot), cold, self.ua_at(place, inputs, hot.flow, cold.flow)
        )

    def is_linear(self, place: Place) -> bool:
        return True

    def duty_per_kelvin(self, place: Place, solution: Solution, bypass: Floats) -> Floats:
        """ε Cmin at a bypass opening, with the solution's mean specific heats, kW/K."""
        state, duty = solution.state, solution.state[entry("duty", place.name)]
        hot, cold = self._inlets(place, solution)
        hot = self._net_of_loss(place, state, hot)
        heats = hot.rate(-duty) / hot.flow, cold.rate(duty) / cold.flow
        hot, cold = self.passing(solution.inlet(place.passages["hot"]), solution.inlet(place.passages["cold"]), bypass)
        rates = self._net_of_loss(place, state, hot).flow * heats[0], cold.flow * heats[1]
        return conductance(self.ua_at(place, state, hot.flow, cold.flow), *rates, self.flow, self.shells)

    def opening_for(self, hot: Inlet, cold: Inlet, ua: Floats, duty: Floats) -> Floats:
        """The bypass opening that gives `duty`, with a UA that does not follow the flow."""
        full = exchanger_duty(self, hot, cold, ua)
        return opening_for(lambda bypass: exchanger_duty(self, *self.passing(hot, cold, bypass), ua), duty, full)

    def opening_to_deliver(self, place: Place, solution: Solution, duty: Floats, full: Floats | None = None) -> Floats:
        """The bypass opening that gives `duty` from the solution's inlets. `full` is its duty with none, if known."""
        hot, cold = (solution.inlet(place.passages[side]) for side in SIDES)
        rated = partial(self.rated_duty, place, solution.state, hot, cold)
        return opening_for(rated, duty, rated(None) if full is None else full)

    def steps(self, place: Place, mode: Mode, holder: "Holder | None") -> Iterator[Step]:
        network, sides, imposed = place.network, place.passages, place.name in mode.imposed
        if imposed and not holder:
            yield from (self._imposed_side(place, side) for side in SIDES)
            return
        given, valve = place.variable("duty"), place.variable("bypass") if self.bypass and not holder else None
        settings = [given] if imposed else [place.variable("ua"), *filter(None, [valve])]
        settings += [place.variable(f"{side}_film") for side in SIDES if self.films]
        settings += [] if self.heat_loss is None else [place.variable("heat_loss")]
        writes = (enthalpy(sides["hot"].outlet), enthalpy(sides["cold"].outlet), entry("duty", place.name))

        def run(state: State) -> None:
            hot, cold = network.inlet(state, sides["hot"]), network.inlet(state, sides["cold"])
            duty = (
                state[given] if imposed else self.rated_duty(place, state, hot, cold, state[valve] if valve else None)
            )
            if holder:
                duty = holder.deliver(state, duty, mode)
            outlets = hot.enthalpy - duty / self._net_of_loss(place, state, hot).flow, cold.enthalpy + duty / cold.flow
            state.update(zip(writes, (*outlets, duty), strict=True))

        yield Step((*network.inlet_keys(*sides.values()), *settings, *(holder.reads if holder else ())), writes, run)

    def _imposed_side(self, place: Place, side: Kind) -> Step:
        """With its duty given, neither side waits for the other, and so no loop passes through it."""
        way, given = place.passages[side], place.variable("duty")
        inlet, outlet, passing = enthalpy(way.inlet), enthalpy(way.outlet), flow(way.inlet)
        loss = () if self.heat_loss is None else (place.variable("heat_loss"),)
        delivered = (entry("duty", place.name),) if side == "cold" else ()

        def run(state: State) -> None:
            gained = state[given] if side == "cold" else -state[given] / (1 - (state[loss[0]] if loss else 0))
            state.update({outlet: state[inlet] + gained / state[passing]} | dict.fromkeys(delivered, state[given]))

        return Step((inlet, passing, given, *loss), (outlet, *delivered), run)

    def resists_flow(self, place: Place, side: Kind) -> bool:
        return getattr(self.pressure_drop, side) is not None

    def drop_in_pressure(self, place: Place, side: Kind, solution: Solution) -> Floats:
        passing = without_trickle(solution.state[flow(place.passages[side].inlet)]) * self.through(
            place, side, solution
        )
        return getattr(self.pressure_drop, side) * (passing / place.design[side]) ** PRESSURE_DROP_EXPONENT

    def follow_inputs(self, place: Place, state: State, given: Mapping[str, object]) -> None:
        """Given by its area alone, it gets the UA of its streams' present film coefficients."""
        if self.area is None or self.u is not None or place.variable("ua") in given:
            return
        hot, cold = (f"{way.stream}.h" for way in place.passages.values())
        if hot in given or cold in given:
            state[place.variable("ua")] = self.fouled(self.area / (1 / state[hot] + 1 / state[cold]))

    def sizing_duty(self, place: Place) -> float | None:
        if self.duty is None and self.clean_ua(place) is None:
            raise place.error(
                "it has no size. Give ua, area or duty, or estimate it from plant data with `hensoc reconcile`."
            )
        return self.duty

    def sized(self, place: Place, solution: Solution) -> Mapping[str, float]:
        if np.isfinite(ua := float(solution[place.variable("ua")][0])):
            place.design["ua"] = ua
            return {place.variable("ua"): ua}
        ends = " and ".join(
            f"{way.stream} from {solution.temperature(way.inlet)[0]:.5g}"
            f" to {solution.temperature(way.outlet)[0]:.5g} °C"
            for way in (place.passages["hot"], place.passages["cold"])
        )
        cause = "The temperatures cross, or a stream has too little heat: lower the duty."
        if np.isfinite(self.model_copy(update={"flow": "counter", "shells": 1}).effective_ua(place, solution)[0]):
            cause = f"The temperatures cross too far for {self.flow} flow: add shells, or use counter flow."
        raise place.error(f"{self.duty:g} kW would take {ends}. {cause}", "duty")

    def faults(self, place: Place, solution: Solution) -> Mapping[int, str]:
        if self.films is None:
            return {}
        shut = (solution.state[flow(place.passages[side].inlet)] for side in SIDES)
        valve = solution.state[place.variable("bypass")] if self.bypass and not _holds(place, solution) else 0.0
        flows = (whole * (1 - valve * (side == self.bypass)) for side, whole in zip(SIDES, shut, strict=True))
        cause = f"{place.name}.ua is more than its films alone allow at these flows. Lower it, or the films' shares."
        return dict.fromkeys(flagged(np.isnan(self.ua_at(place, solution.state, *flows))), cause)

    def _added_resistance(
        self, place: Place, inputs: Mapping[str, Floats], hot_flow: Floats, cold_flow: Floats
    ) -> Floats:
        """Over that at own flows, as a share of 1/UA₀."""
        hot, cold = (
            inputs[place.variable(f"{side}_film")] * self.film_growth(place, side, passing)
            for side, passing in zip(SIDES, (hot_flow, cold_flow), strict=True)
        )
        return hot + cold

    def passing(self, hot: Inlet, cold: Inlet, bypass: Floats | None) -> tuple[Inlet, Inlet]:
        """The inlets without what goes round it."""
        if bypass is None:
            return hot, cold
        return (hot.part(1 - bypass), cold) if self.bypass == "hot" else (hot, cold.part(1 - bypass))

    def _net_of_loss(self, place: Place, inputs: Mapping[str, Floats], hot: Inlet) -> Inlet:
        """A hot side that loses a share of its heat cools as a smaller flow would."""
        return hot if self.heat_loss is None else hot.part(1 - inputs[place.variable("heat_loss")])

    def _inlets(self, place: Place, solution: Solution) -> tuple[Inlet, Inlet]:
        """Without what goes round it."""
        valve = solution[place.variable("bypass")] if self.bypass else None
        return self.passing(solution.inlet(place.passages["hot"]), solution.inlet(place.passages["cold"]), valve)

    def effective_ua(self, place: Place, solution: Solution) -> Floats:
        """UA at the present flows. For a given duty it is inferred."""
        state = solution.state
        if place.name in solution.mode.imposed:
            hot, cold = self._inlets(place, solution)
            return ua_for(self, self._net_of_loss(place, state, hot), cold, state[entry("duty", place.name)])
        if self.films is None:
            return state[place.variable("ua")]
        flows = (state[flow(place.passages[side].inlet)] * self.through(place, side, solution) for side in SIDES)
        return self.ua_at(place, state, *flows)

    def _own_ua(self, place: Place, solution: Solution) -> Floats:
        """For a given duty it is inferred. An exchanger with no stated size is then taken to be clean."""
        if place.name not in solution.mode.imposed:
            return solution.state[place.variable("ua")]
        effective = solution[place.variable("effective_ua")]
        if self.films is None:
            return effective
        added = self._added_resistance(place, solution.state, *(side.flow for side in self._inlets(place, solution)))
        if "ua" not in place.design:
            return effective * (1 + added)
        left = 1 - effective / max(place.design["ua"], LEAST_FLOW) * added
        return effective / np.where(left > 0, left, np.nan)

    def _opening(self, place: Place, solution: Solution) -> Floats:
        state = solution.state
        if not _holds(place, solution):
            return state[place.variable("bypass")]
        return self.opening_to_deliver(
            place, solution, *(state[entry(key, place.name)] for key in ("duty", "capacity"))
        )

    def _capacity_rate(self, place: Place, side: Kind, solution: Solution) -> Floats:
        inlet, outlet = solution.inlet(place.passages[side]), solution.state[enthalpy(place.passages[side].outlet)]
        return without_trickle(inlet.mean_rate_to(outlet))


def _holds(place: Place, solution: Solution) -> bool:
    return entry("capacity", place.name) in solution.state
