"""Bringing each sensor's readings into its own unit, and saying what was assumed."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hensoc import units
from hensoc.errors import InputError, listing
from hensoc.tables.aligning import Track
from hensoc.tables.headings import clean_unit, is_unit
from hensoc.tables.spelling import quoted
from hensoc.tables.store import Cells

# What a plant is likely to mean when its readings are far from the case, the most usual first.
_LIKELY_UNITS = (
    *("°C", "°F", "K", "kg/s", "t/h", "kg/h", "klb/h", "lb/h", "t/d", "lb/s", "m3/h", "BPD", "kBPD", "GPM"),
    *("kW", "MW", "W", "MMBtu/h", "Gcal/h", "GJ/h", "kW/K", "W/K", "MW/K", "bar", "kPa", "psi", "MPa", "Pa"),
)
_USUAL_SHARES = (0.4, 1.7)  # of the case's value; t/h for kg/s at half rate gives 1.8
_USUAL_KELVINS = 30.0  # 20 °C read in °F is 48 too high
_UNUSUAL_KELVINS = 100.0


@dataclass(frozen=True)
class Meter:
    """What the case or the model knows of how a sensor reports."""

    plant_unit: str | None = None
    """The unit of its readings where the table states none."""
    density: float | None = None
    """kg/m³, for a flow that may be given by volume or by mass."""
    nominal: float | None = None
    usual: tuple[float, float] = (math.inf, -math.inf)
    """Readings in this range draw no warning, however far from the nominal one."""


class SensorUnits:
    """A unit comes from the user's flag, the cell, the row, the heading, a list of tags, or the case: the first."""

    def __init__(
        self, names: Sequence[str], wanted: Sequence[str | None], meters: Sequence[Meter], given: dict[int, str]
    ) -> None:
        self._names, self._wanted, self._meters, self._given = names, wanted, meters, given
        self.listed: dict[int, str] = {}
        """From a list of tags and their units, on another sheet or above the header."""
        self.faults: list[str] = []
        self._warnings: list[str] = []
        self._stated: dict[int, str] = {}
        self._assumed: dict[int, str] = {}

    def wanted(self, sensor: int) -> tuple[str | None, float | None]:
        """The unit to convert to, and the density that may be needed for it."""
        return self._wanted[sensor], self._meters[sensor].density

    def convert(self, track: Track, heading_unit: str | None, by_row: Sequence[Cells | None]) -> None:
        """Convert a track's values in place. `by_row` holds columns of units, of which the first filled one counts."""
        sensor = track.sensor
        columns = [] if sensor in self._given else [cells for cells in by_row if cells is not None]
        unit = self._given.get(sensor) or heading_unit or self.listed.get(sensor)
        if not columns:
            self._apply(track, unit, None)
            return
        rows = track.rows()
        rows = rows[~np.isnan(track.values[rows])]
        for cells in columns:
            codes, stated = cells.codes[rows], set()
            remaining = np.ones(len(rows), bool)
            for code in np.unique(codes).tolist():
                if text := clean_unit(cells.words[code]):
                    stated.add(text)
                    remaining &= codes != code
                    self._apply(track, text, rows[codes == code])
            rows = rows[remaining]
            if unit is None and len(stated) == 1 and cells is by_row[-1]:  # often only a tag's first row has it
                unit = stated.pop()
        if len(rows):
            self._apply(track, unit, rows)

    def _apply(self, track: Track, stated: str | None, rows: NDArray[np.intp] | None) -> None:
        sensor, name = track.sensor, self._names[track.sensor]
        (wanted, density), in_case = self.wanted(sensor), self._meters[sensor].plant_unit
        if wanted is None:
            return
        if stated and in_case and not is_unit(stated) and not units.converts(stated, wanted, density):
            self._warnings.append(f"{quoted(stated)} at {name} is no unit that hensoc knows, so {in_case} was used.")
            stated = None
        unit = stated or in_case or wanted
        (self._stated if stated else self._assumed)[sensor] = unit
        try:
            factor, offset = units.conversion(unit, wanted, density=density)
        except InputError as error:
            self.faults.append(f"{track.table.source}, {track.label}: {error}.")
            return
        if stated and in_case and sensor not in self._given:
            expected = units.conversion(in_case, wanted, density=density)
            if not np.allclose(expected, (factor, offset)):
                self._warnings.append(
                    f"The table gives {name} in {stated} and the case in {in_case}. {stated} was used."
                )
        if (factor, offset) != (1, 0):
            rows = track.rows() if rows is None else rows
            with np.errstate(over="ignore"):
                converted = track.values[rows] * factor + offset
            track.values[rows] = np.where(np.isinf(converted), np.nan, converted)

    def refuse_faults(self) -> None:
        if faults := list(dict.fromkeys(self.faults)):
            more = [f"and {len(faults) - 20} more."] if len(faults) > 20 else []
            advice = "--column SENSOR=HEADING picks a column, and --unit SENSOR=UNIT overrules a unit."
            raise InputError("\n  ".join([*faults[:20], *more, advice]))

    def notes(self) -> list[str]:
        groups = defaultdict(list)
        for sensor, unit in sorted(self._assumed.items()):
            origin = ", as the case says" if self._meters[sensor].plant_unit else ""
            groups[f"{f'in {unit}' if unit else 'as fractions'}{origin}"].append(self._names[sensor])
        parts = [f"{listing(names)} {how}" for how, names in groups.items()]
        return [f"Readings without a unit were read as: {'; '.join(parts)}."] if parts else []

    def warnings(self, sensors: Sequence[int], values: NDArray[np.float64]) -> list[str]:
        """Doubts about the units, given the converted readings of these sensors."""
        found = list(self._warnings)
        for sensor, column in zip(sensors, values.T, strict=True):
            if doubt := self._far_from_nominal(sensor, column) or self._unlike_its_kind(sensor):
                found.append(doubt)
        return list(dict.fromkeys(found))

    def _unlike_its_kind(self, sensor: int) -> str | None:
        wanted, density = self.wanted(sensor)
        if sensor not in self._assumed or self._meters[sensor].plant_unit or not wanted:
            return None
        others = {unit for other, unit in self._stated.items() if self._wanted[other] == wanted}
        fitting = [unit for unit in sorted(others) if units.converts(unit, wanted, density)]
        if not fitting or any(np.allclose(units.conversion(u, wanted, density=density), (1, 0)) for u in fitting):
            return None
        name = self._names[sensor]
        return (
            f"{name} has no unit and was read in {wanted}, but others are in {fitting[0]}. {_advice(name, fitting[0])}"
        )

    def _far_from_nominal(self, sensor: int, column: NDArray[np.float64]) -> str | None:
        (wanted, density), nominal = self.wanted(sensor), self._meters[sensor].nominal
        readings = column[:: 1 + len(column) // 10_000]
        readings = readings[np.isfinite(readings) & (readings != 0)]  # a plant at rest says nothing of the unit
        is_temperature = wanted in units.TEMPERATURES
        if not wanted or nominal is None or not len(readings) or not (is_temperature or nominal > 0):
            return None

        def distance(value: float) -> float:
            if is_temperature:
                return abs(value - nominal)
            return abs(math.log(value / nominal)) if value > 0 else math.inf

        usual, name = float(np.median(readings)), self._names[sensor]
        if self._meters[sensor].usual[0] <= usual <= self._meters[sensor].usual[1]:
            return None
        if (
            distance(usual) < _USUAL_KELVINS
            if is_temperature
            else _USUAL_SHARES[0] < usual / nominal < _USUAL_SHARES[1]
        ):
            return None
        read_in = self._stated.get(sensor) or self._assumed.get(sensor, wanted)
        factor, offset = units.conversion(read_in, wanted, density=density)
        written, distances = (usual - offset) / factor, {}
        for unit in _LIKELY_UNITS:
            if units.converts(unit, wanted, density):
                factor, offset = units.conversion(unit, wanted, density=density)
                distances[unit] = distance(written * factor + offset)
        best = min(distances, key=distances.__getitem__, default=None)
        explains = best is not None and distances[best] < 0.6 * distance(usual)
        if is_temperature and not explains and distance(usual) < _UNUSUAL_KELVINS:
            return None
        against = f"{nominal:.4g} {wanted} of the case"
        against = f"against the {against}" if is_temperature else f"{usual / nominal:.2g} times the {against}"
        advice = _advice(name, best) if best and explains else "Check its unit and its tag."
        return f"{name} reads about {usual:.4g} {wanted}, {against}. {advice}"


def _advice(name: str, unit: str) -> str:
    return f'If it is in {unit}, give the sensor unit = "{unit}" in the case, or add --unit "{name}={unit}".'
