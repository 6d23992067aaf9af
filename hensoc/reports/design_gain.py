"""A design's gain, its harder trials and its margins, in words and in tables."""

from typing import Any

from hensoc.case.ordinary import THERMOMETER_BIAS
from hensoc.errors import listing
from hensoc.json_data import to_data
from hensoc.reports.numbers import percent, quantity
from hensoc.reports.worth_words import amount_in_words, measures, rounded
from hensoc.soc.design.campaign import Design
from hensoc.soc.design.gain import LEAST_WIDTH, PLANTS, Gain, Gains
from hensoc.soc.design.harder_trials import OrdinaryPlant

Rows = tuple[list[str], list[list[Any]]]
"""A table's header and its rows."""


def _measures(design: Design) -> list[tuple[float, str]]:
    return measures(design.model.objective.unit, design.model.objective.worth)


def _cost_measure(design: Design) -> tuple[float, str]:
    """Money where that is known."""
    return next((x for x in _measures(design) if x[1].endswith("a year")), _measures(design)[0])


def _priced(design: Design, amount: float) -> str:
    factor, unit = _cost_measure(design)
    return f"{rounded(amount * factor)} {unit}".strip()


def condition(plant: OrdinaryPlant) -> str:
    parts = ["UA follows the flow as usual"] * plant.films
    return " and ".join(parts + [f"thermometers are {THERMOMETER_BIAS:g} K off"] * plant.thermometers)


def gain_answer(design: Design) -> str:
    """The gain on the case, and on an ordinary plant. Empty if there is none to state."""
    if not design.assessment or not design.assessment.gains:
        return ""
    objective, gain, ordinary = design.model.objective, design.assessment.gains.over_present, design.assessment.ordinary
    if gain.mean > 0:
        words = amount_in_words(gain.mean, objective.unit, objective.worth, (gain.low, gain.high))
        answer = f"The law gains {words}, over the present positions{', by the surrogate' * bool(design.budget)}."
    else:
        answer = "The law gains nothing over the present positions."
    if ordinary and ordinary.gains and gain.mean > 0:
        other = ordinary.gains.over_present
        expected = amount_in_words(other.mean, objective.unit, objective.worth, (other.low, other.high))
        answer += f" If {condition(ordinary)}, expect {expected if other.mean > 0 else 'no gain'}"
        share = ordinary.performance.violations / ordinary.performance.runs
        answer += f", with a target or limit passed in {percent(share, 2)} of the runs." if share else "."
    return answer


def _all_gains(design: Design) -> list[tuple[str, Gains]]:
    if not (found := design.assessment):
        return []
    plants = [("the case", found.gains), ("ordinary", found.ordinary.gains if found.ordinary else None)]
    return [(name, gains) for name, gains in plants if gains]


def gain_table(design: Design) -> Rows:
    (factor, first), *others = _measures(design)
    gains = [
        (plant, over, gain)
        for plant, each in _all_gains(design)
        for over, gain in (("the present positions", each.over_present), ("the best constant ones", each.over_constant))
    ]
    misses = any(gain.missing for _, _, gain in gains)

    def cells(gain: Gain) -> list[Any]:
        mean, *valued = (float(f"{gain.mean * x:.2g}") for x in (factor, *(x for x, _ in others)))
        ends = "\N{NO-BREAK SPACE}to\N{NO-BREAK SPACE}".join(rounded(x * factor) for x in (gain.low, gain.high))
        return [mean, ends, *valued, *[percent(gain.missing, 2)] * misses]

    header = ["plant", "gain over", first or "mean", "95 % range", *(name for _, name in others)]
    return header + ["those pass a limit at"] * misses, [[plant, over, *cells(gain)] for plant, over, gain in gains]


def gain_remarks(design: Design) -> list[str]:
    """What the gain leaves out, and where there is none."""
    if not (found := design.assessment) or not found.gains:
        return []
    remarks, gain = [], found.gains.over_present
    if gain.missing:
        price = f" Meeting it costs {_priced(design, gain.price_of_meeting)}." if gain.price_of_meeting > 0 else ""
        remarks.append(
            f"At {percent(gain.missing, 2)} of the disturbances the present positions pass a target or limit that can "
            f"be met. No gain is counted there.{price}"
        )
    if dearer := found.dearer:
        where = f", mostly at {listing(dearer.where)}" if dearer.where else ""
        cause = f" The cause is the margin of {dearer.margin}." if dearer.margin else ""
        remarks.append(
            f"At {percent(dearer.share, 2)} of the disturbances the law is dearer than holding still{where}: there by "
            f"{_priced(design, dearer.mean)} on average, and by {_priced(design, dearer.worst)} at worst.{cause}"
        )
    else:
        remarks.append("In no run is the law dearer than present positions that meet every target and limit.")
    return remarks


def gain_assumptions(design: Design) -> str:
    worth, ordinary = design.model.objective.worth, design.assessment and design.assessment.ordinary
    sentences = [
        "The gain assumes that the law is always on, and that the disturbances fill their ranges.",
        f"Its range is over {PLANTS} plants, each with its own sensor errors and parameters, and each keeping "
        f"to {100 * LEAST_WIDTH:g} to 100 % of every range.",
        worth.assumption if worth else "",
        f"On the ordinary plant {condition(ordinary)}. `hensoc reconcile` learns the real figures from a history."
        if ordinary
        else "",
    ]
    return " ".join(filter(None, sentences))


def margins_table(design: Design) -> Rows:
    factor, unit = _cost_measure(design)
    rows = [
        [
            f"{x.constraint.variable} {x.constraint.side}",
            quantity(x.constraint.margin, x.constraint.unit, 3),
            percent(x.share, 2),
            *(float(f"{cost * factor:.2g}") for cost in (x.mean, x.worst)),
        ]
        for x in (design.assessment.margins if design.assessment else ())
    ]
    return ["limit", "margin", "binds at", f"mean cost, {unit}".removesuffix(", "), "worst"], rows


def margin_advice(design: Design) -> str:
    settable = [x for x in (design.assessment.margins if design.assessment else ()) if x.settable]
    if not settable:
        return ""
    limit = max(settable, key=lambda x: x.mean).constraint
    line = f'"{limit.variable}" = {{ {limit.side} = {limit.bound:g}, margin = {limit.margin / 2:.2g} }}'
    return (
        f"To set a margin, write it under [limits], as in {line}. A smaller one costs less, and is passed more often."
    )


def assessment_fields(design: Design) -> dict[str, Any]:
    """For JSON. Amounts are in the objective's unit, and each gain also has them in kW, money and CO₂."""
    if not (found := design.assessment):
        return {}
    worth = design.model.objective.worth

    def valued(gain: Gain) -> dict[str, Any]:
        factors = {name: getattr(worth, name, None) for name in ("kilowatts", "money", "co2")}
        ends = {"mean": gain.mean, "low": gain.low, "high": gain.high}
        return to_data(gain) | {name: x and {key: x * end for key, end in ends.items()} for name, x in factors.items()}

    def both(gains: Gains | None) -> dict[str, Any] | None:
        return {name: valued(gain) for name, gain in vars(gains).items()} if gains else None

    ordinary = found.ordinary
    return {
        "gain": both(found.gains),
        "worth": to_data(worth),
        "ordinary_plant": ordinary
        and to_data(ordinary.performance) | {"assumes": condition(ordinary), "gain": both(ordinary.gains)},
        "corners": to_data(found.corners),
        "scan_noise": to_data(found.scan_noise),
        "margins": [
            {name: getattr(x.constraint, name) for name in ("variable", "side", "margin", "unit")}
            | {"share": x.share, "mean_cost": x.mean, "worst_cost": x.worst}
            for x in found.margins
        ],
        "dearer_than_holding_still": to_data(found.dearer),
    }
