"""A plant's readings in time order, with each sensor's noise and a record of what was left out."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hensoc import units
from hensoc.errors import InputError, listing, suggest
from hensoc.flowsheet.variables import Variable
from hensoc.numerics.arrays import Flags, Floats, Indices
from hensoc.tables.options import TableOptions
from hensoc.tables.readings import Paths, files_of, read_readings
from hensoc.tables.sensor_units import Meter
from hensoc.tables.times import Times

_USUAL_NOISE = {units.TEMPERATURE: 0.2}
_USUAL_FRACTION_NOISE = 0.005
_USUAL_RELATIVE_NOISE = 0.01


@dataclass(frozen=True)
class Tag:
    """A column of the plant's table, and the variable that it reads."""

    name: str
    variable: str
    unit: str
    noise: float = 0.0
    """Zero when it is not known. A history replaces that by the usual noise of its kind."""
    lower: float = -np.inf
    upper: float = np.inf
    """What is physically possible."""
    rests: bool = False
    """True for a handle, which may stand still and then jump without being faulty."""
    setpoint: float | None = None
    """A value at which a loop holds it, so that resting there is no sign of a frozen sensor."""
    optional: bool = False
    """The case does not list it, so it is used if the table has it and not missed otherwise."""
    plant_unit: str | None = None
    """The unit of its readings where the table states none."""
    density: float | None = None
    """kg/m³, for a flow that is metered by volume."""
    nominal: float | None = None
    """The case's own value. Readings far from it are likely in another unit."""

    @property
    def is_fraction(self) -> bool:
        return self.unit == units.FRACTION and self.lower >= 0 and self.upper <= 1


@dataclass(frozen=True)
class LeftOut:
    """Readings of one sensor, or whole rows where `sensor` is None."""

    reason: str
    sensor: str | None
    count: int
    first: str
    """The time, or the number of the row among the data."""


@dataclass
class History:
    source: str
    tags: list[Tag]
    values: Floats
    """[row, tag]; NaN where there is no usable reading."""
    times: Times | None = None
    notes: list[str] = field(default_factory=list)
    left_out: list[LeftOut] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    """Doubts about how the table was read, which bear on every result."""

    def __len__(self) -> int:
        return len(self.values)

    @property
    def names(self) -> list[str]:
        return [tag.name for tag in self.tags]

    @property
    def noise(self) -> Floats:
        return np.array([tag.noise for tag in self.tags])

    @property
    def usable(self) -> Indices:
        """The rows that have any reading left."""
        return np.flatnonzero(~np.isnan(self.values).all(axis=1))

    @property
    def spacing(self) -> np.timedelta64 | None:
        """The usual time between rows."""
        steps = np.diff(self.times) if self.times is not None else np.zeros(0, "m8[ms]")
        steps = np.sort(steps[steps > np.timedelta64(0)])
        return steps[len(steps) // 2] if len(steps) else None

    def when(self, row: int) -> str:
        if self.times is None:
            return f"row {row + 1}"
        return str(self.times[row].astype("M8[s]")).replace("T", " ").removesuffix(":00")

    def leave_out(self, reason: str, rows: Flags, column: int | None = None) -> None:
        """Blank one tag's readings in these rows, or else the whole rows, and record why."""
        found = np.flatnonzero(rows)
        cells = (found, slice(None) if column is None else slice(column, column + 1))
        found = found[~np.isnan(self.values[cells]).all(axis=1)]
        if len(found):
            self.values[cells] = np.nan
            sensor = None if column is None else self.tags[column].name
            self.left_out.append(LeftOut(reason, sensor, len(found), self.when(int(found[0]))))


def read_history(
    paths: Paths, tags: Sequence[Tag], options: TableOptions | None = None, exclude: Collection[str] = ()
) -> History:
    """The tags that the tables have. A tag that is not there by its name is looked for by its variable's."""
    by_name = {tag.name: tag for tag in tags}
    first_on = {tag.variable: tag.name for tag in reversed(tags)}
    aliases = {name: variable for variable, name in first_on.items() if variable not in by_name}
    wanted = {tag.name: tag.unit or ("" if tag.is_fraction else None) for tag in tags}
    meters = {tag.name: Meter(tag.plant_unit, tag.density, tag.nominal) for tag in tags if tag.name not in exclude}
    wanted |= {name: None for name in exclude if name in wanted}  # so that a unit which cannot be read stops nothing
    source, screened = str(files_of(paths)[0]), list[LeftOut]()

    def screen(name: str, times: Times, values: Floats) -> None:
        from hensoc.monitoring.cleaning import clean_sensor  # which is written in terms of a History

        entries = History(source, [by_name[name]], values[:, None], times)
        if name not in exclude:
            complete_noise(entries)
            clean_sensor(entries, 0, averaged_later=True)
            screened.extend(entries.left_out)

    readings = read_readings(paths, wanted, options, aliases, keep_absent=False, meters=meters, screen=screen)
    history = History(readings.source, [by_name[name] for name in readings.names], readings.values, readings.times)
    history.notes += readings.notes
    history.warnings += readings.warnings
    history.left_out += screened
    if absent := [name for name in readings.absent if not by_name[name].optional]:
        history.notes.append(f"The table has no column for {listing(absent)}.")
    if empty := [
        name for name, column in zip(readings.names, readings.values.T, strict=True) if np.isnan(column).all()
    ]:
        history.notes.append(f"There is no reading at all of {listing(empty)}.")
    for name in exclude:
        if name not in readings.names:
            raise InputError(f"--exclude: {history.source} has no sensor '{name}'. {suggest(name, readings.names)}")
        history.leave_out("excluded", np.ones(len(history), bool), readings.names.index(name))
    _put_in_order(history)
    complete_noise(history)
    return history


def variable_tag(name: str, variable: Variable, noise: float = 0.0, plant_unit: str | None = None) -> Tag:
    # A split's fixed branch is no handle, but it too is set by hand.
    rests = variable.role == "handle" or variable.upper == 1
    tag = Tag(name, variable.name, variable.unit, noise, variable.lower, variable.upper, rests)
    nominal = variable.value if variable.role == "parameter" else None
    return replace(tag, plant_unit=plant_unit, density=variable.density, nominal=nominal)


def with_variables(listed: Sequence[Tag], others: Iterable[Tag]) -> list[Tag]:
    """The case's sensors, and as optional ones the variables that none of them reads."""
    taken = {name for tag in listed for name in (tag.name, tag.variable)}
    return [*listed, *(replace(tag, optional=True) for tag in others if tag.name not in taken)]


def _put_in_order(history: History) -> None:
    if history.times is None:
        return
    times = history.times
    dated = np.flatnonzero(~np.isnat(times))
    if len(dated) < len(times):
        history.notes.append(f"Left out {len(times) - len(dated):,} rows without a readable time.")
    order = dated[np.argsort(times[dated], kind="stable")]
    # Exports that overlap repeat rows, which would count twice and look like a frozen sensor.
    twins = np.flatnonzero(np.diff(times[order]) == np.timedelta64(0)) + 1
    later, earlier = history.values[order[twins]], history.values[order[twins - 1]]
    twins = twins[((later == earlier) | (np.isnan(later) & np.isnan(earlier))).all(axis=1)]
    if len(twins):
        history.notes.append(f"Left out {len(twins):,} rows that repeat another row, time and all.")
        order = np.delete(order, twins)
    if not np.array_equal(order, np.arange(len(times))):
        for column in history.values.T:  # in place, since a year of minutes is too large to copy
            column[: len(order)] = column[order]
        history.values, history.times = history.values[: len(order)], times[order]


def complete_noise(history: History) -> None:
    assumed = []
    for index, (tag, column) in enumerate(zip(history.tags, history.values.T, strict=True)):
        if tag.noise > 0:
            continue
        sizes = np.abs(column[(column != 0) & ~np.isnan(column)])
        relative = _USUAL_RELATIVE_NOISE * (float(np.median(sizes)) if len(sizes) else 1.0)
        noise = _USUAL_FRACTION_NOISE if tag.is_fraction else _USUAL_NOISE.get(tag.unit, relative)
        history.tags[index] = replace(tag, noise=noise)
        assumed.append(tag.name)
    if assumed:
        history.notes.append(
            f"The case gives no noise for {listing(assumed, most=5)}. It was taken as 0.2 K for a temperature, "
            "0.005 for a fraction and 1 % for anything else."
        )
