"""The stream matrix (Yong 2018): hot segments across, cold segments down, and each duty where two meet."""

from collections.abc import Mapping

from hensoc.retrofit.layout import units_on
from hensoc.retrofit.model import DutyModel

_SEGMENT = ("stream", "capacity rate (kW/K)", "inlet (°C)", "outlet (°C)")
_RESULTS = ("heater duty (kW)", "hot end less ΔTmin (K)", "cold end less ΔTmin (K)")


def stream_matrix(model: DutyModel, values: Mapping[str, float]) -> dict[str, list[object]]:
    """The table's columns. Four rows describe the hot segments, then come the cold ones, and the coolers last."""
    x = model.point(values)[None]
    temperatures, rates, duties = model.temperatures(x)[0], model.rates(x)[0], x[0].round(6).tolist()
    margins = (model.end_differences(temperatures[None])[0] - model.approaches[:, None]).round(6).tolist()
    case, count = model.plant.case, len(model.exchangers)

    def in_flow_order(side: str) -> list[int]:
        paths = (path for stream, path in model.structure.layout.items() if case.streams[stream].side == side)
        return [model.units.index(name) for path in paths for name in units_on(path) if name in model.units]

    def segment(unit: int, side: int) -> list[object]:
        stream = model.streams[unit][side]
        rate = None if case.streams[stream].isothermal else round(float(rates[unit, side]), 6)
        return [stream, rate, *temperatures[unit, 2 * side : 2 * side + 2].round(6).tolist()]

    hot, cold = in_flow_order("hot"), in_flow_order("cold")
    left, right = [None] * len(_SEGMENT), [None] * len(_RESULTS)
    rows: list[list[object]] = [
        [f"hot {label}", *left, *(segment(unit, 0)[index] for unit in hot), *right]
        for index, label in enumerate(_SEGMENT)
    ]
    for unit in cold:
        matches = [duties[unit] if other == unit else None for other in hot]
        results = [None, *margins[unit]] if unit < count else [duties[unit], None, None]
        rows.append([model.units[unit], *segment(unit, 1), *matches, *results])
    rows.append(["cooler duty (kW)", *left, *(None if unit < count else duties[unit] for unit in hot), *right])
    header = [
        "unit",
        *(f"cold {label}" for label in _SEGMENT),
        *(f"{model.units[u]}, hot side" for u in hot),
        *_RESULTS,
    ]
    return {heading: list(column) for heading, column in zip(header, zip(*rows, strict=True), strict=True)}
