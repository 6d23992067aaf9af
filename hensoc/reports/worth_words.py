"""An amount of a case's objective as heat, money and CO₂."""

from typing import Protocol

from hensoc.reports.numbers import number


class Priced(Protocol):
    """What a unit of the objective is worth: a flowsheet's `Worth`, or a model's `ObjectiveWorth`."""

    @property
    def kilowatts(self) -> float | None: ...
    @property
    def money(self) -> float | None: ...
    @property
    def co2(self) -> float | None: ...
    @property
    def currency(self) -> str: ...


def rounded(value: float) -> str:
    """To the two figures that an estimate has.

    >>> rounded(32_649), rounded(0.01234)
    ('33,000', '0.012')
    """
    return number(float(f"{value:.2g}"), 2)


def measures(unit: str, worth: Priced | None) -> list[tuple[float, str]]:
    """Each factor from the objective's unit, with the unit that it leads to. Without a worth, that unit itself."""
    if worth is None:
        return [(1.0, unit)]
    known = (worth.kilowatts, "kW"), (worth.money, f"{worth.currency} a year".strip()), (worth.co2, "t of CO₂ a year")
    return [(factor, name) for factor, name in known if factor] or [(1.0, unit)]


def amount_in_words(amount: float, unit: str, worth: Priced | None, ends: tuple[float, float] | None = None) -> str:
    """Such as "120 kW (95 % range 40 to 260), or 32,000 USD a year and 230 t of CO₂ a year"."""
    (factor, name), *others = measures(unit, worth)
    words = f"{rounded(amount * factor)} {name}".strip()
    if ends:
        words += f" (95 % range {rounded(ends[0] * factor)} to {rounded(ends[1] * factor)})"
    return f"{words}, or {' and '.join(f'{rounded(amount * x)} {each}' for x, each in others)}" if others else words
