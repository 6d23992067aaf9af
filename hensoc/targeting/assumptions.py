"""Round figures that stand in for missing data, each with the note that tells the user so."""

import math

from hensoc.case.quantities import Kind
from hensoc.flowsheet.costs import Costs
from hensoc.flowsheet.utilities import Utility
from hensoc.targeting.segments import Segments
from hensoc.units import ABSOLUTE_ZERO

DTMIN = 10.0
STREAM_H = 0.5
UTILITY_H = 1.0
COSTS = Costs(fixed=10_000, area=800, exponent=0.8, annualization=0.2)
PRICES: dict[Kind, float] = {"hot": 120.0, "cold": 10.0}
_REFRIGERANT_PRICE = 200.0
_WATER_SUPPLY, _WATER_RETURN = 20.0, 30.0

DTMIN_NOTE = f"Assumed a least approach of {DTMIN:g} K. Set it with --dtmin."
COSTS_NOTE = (
    f"Assumed that a unit costs {COSTS.fixed:,.0f} + {COSTS.area:g} × A^{COSTS.exponent:g} (A in m²), "
    f"of which {COSTS.annualization:.0%} is charged a year."
)


def film_note(names: str, h: float) -> str:
    return f"Assumed a film coefficient of {h:g} kW/(m² K) for {names}."


def assumed_utilities(
    segments: Segments, kind: Kind, dtmin: float, price: float | None = None
) -> tuple[dict[str, Utility], str]:
    """Utilities of one kind that can take every stream to its target, and the note on them."""
    shifted = segments.shifted()
    price = PRICES[kind] if price is None else price
    if kind == "hot":
        hottest = shifted.high[~shifted.hot].max(initial=100.0) + dtmin / 2
        utilities = {"hot utility": _utility(kind, 10 * math.ceil(hottest / 10) + 40, price)}
    else:
        utilities = {"cooling water": _utility(kind, _WATER_SUPPLY, price, _WATER_RETURN)}
        coldest = shifted.low[shifted.hot].min(initial=_WATER_RETURN + dtmin) - dtmin / 2
        if coldest < _WATER_RETURN:
            supply = max(5 * math.floor(min(coldest, _WATER_SUPPLY) / 5) - 10, ABSOLUTE_ZERO + 1)
            utilities["refrigerant"] = _utility(kind, supply, max(_REFRIGERANT_PRICE, 2 * price))
    described = (
        f"{name} at {utility.supply:g}{f' to {utility.target:g}' if utility.target != utility.supply else ''} °C "
        f"for {utility.price:g}"
        for name, utility in utilities.items()
    )
    return utilities, f"Assumed {' and '.join(described)} per kW and year, with h = {UTILITY_H:g} kW/(m² K)."


def _utility(kind: Kind, supply: float, price: float, target: float | None = None) -> Utility:
    return Utility(kind=kind, supply=supply, target=supply if target is None else target, h=UTILITY_H, price=price)
