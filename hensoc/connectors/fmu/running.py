"""One run of an FMU, from its initial state to a steady one."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hensoc.connectors.fmu.archive import Fmu, Signal, fmpy
from hensoc.connectors.pointwise import SolveError, explain
from hensoc.errors import InputError
from hensoc.numerics.arrays import Floats

_SAMPLES = 32  # readings in each stretch of time
_GOLDEN = (math.sqrt(5) - 1) / 2  # spaces the readings unevenly, so that no oscillation hides between them
_SOLVER_MARGIN = 100  # the FMU's own solver is asked to be this much finer than the steady state
_LEAST_SIZE = 1e-3  # by which a result that settles at zero is judged, unless the FMU states its nominal size
_WARNING = 1  # FMI's status from which a message tells of trouble


@dataclass(frozen=True)
class Schedule:
    """Times are the model's, in s."""

    step: float
    least_time: float
    most_time: float
    precision: float


def steady_state(
    fmu: Fmu, folder: Path, schedule: Schedule, inputs: Mapping[Signal, float], results: Sequence[Signal]
) -> list[float]:
    """The results once they stand still. Each point has a fresh instance, so none inherits the state of another."""
    with _instance(fmu, folder) as instance:
        instance.initialize(inputs, schedule.precision / _SOLVER_MARGIN)
        values = _settle(instance, schedule, results)
        for (signal, wanted), found in zip(inputs.items(), instance.read(list(inputs)), strict=True):
            if not math.isclose(found, wanted, rel_tol=1e-6, abs_tol=1e-12):
                raise SolveError(f"the FMU did not keep {signal.name} = {wanted:g}: it reads {found:g}.")
        instance.terminate()
        return values.tolist()


def check_loads(fmu: Fmu, folder: Path) -> None:
    """A missing library or licence must stop the run at once, and not fail each of its points."""
    try:
        with _instance(fmu, folder):
            pass
    except SolveError as error:
        raise InputError(f"{fmu.path}: {error}") from None


def _settle(instance: "_Instance", schedule: Schedule, results: Sequence[Signal]) -> Floats:
    """Steady means that nothing moved in the whole second half of the run, whose length doubles until that holds."""
    steps = max(math.ceil(schedule.least_time / schedule.step / 2), 1)
    least_sizes = [signal.nominal or _LEAST_SIZE for signal in results]
    instance.advance(steps, schedule.step)
    while True:
        moments = {steps + math.ceil(steps * (number * _GOLDEN % 1)) for number in range(_SAMPLES)} | {2 * steps}
        readings = []
        for moment in sorted(moments):
            instance.advance(moment, schedule.step)
            readings.append(instance.read(results))
        steps, stretch = 2 * steps, np.array(readings)
        if not (finite := np.isfinite(stretch).all(axis=0)).all():
            name = results[int(finite.argmin())].name
            raise SolveError(f"the FMU gave no finite value of {name} by {steps * schedule.step:g} s.")
        moves = np.ptp(stretch, axis=0) / np.maximum(np.abs(stretch).max(axis=0), least_sizes)
        if moves.max() <= schedule.precision:
            return stretch[-1]
        if 2 * steps * schedule.step > schedule.most_time:
            raise SolveError(
                f"the FMU reached no steady state in {steps * schedule.step:g} s of its time: "
                f"{results[int(moves.argmax())].name} still moved by {100 * moves.max():.2g} %."
            )


class _Instance:
    """FMI 2 and FMI 3 behind the same calls."""

    def __init__(self, fmu: Fmu, model: Any) -> None:
        self._fmu, self._model, self._steps = fmu, model, 0

    def initialize(self, inputs: Mapping[Signal, float], tolerance: float) -> None:
        model, start = self._model, self._fmu.start_time
        self._write(inputs, "parameter")
        if self._fmu.description.fmiVersion.startswith("2."):
            model.setupExperiment(tolerance=tolerance, startTime=start)
            model.enterInitializationMode()
        else:
            model.enterInitializationMode(tolerance=tolerance, startTime=start)
        self._write(inputs, "input")
        model.exitInitializationMode()

    def _write(self, values: Mapping[Signal, float], causality: str) -> None:
        for signal, value in values.items():
            if signal.causality == causality:
                getattr(self._model, f"set{signal.type}")([signal.reference], [value])

    def read(self, signals: Sequence[Signal]) -> Floats:
        values = np.empty(len(signals))
        for kind in {signal.type for signal in signals}:
            places = [place for place, signal in enumerate(signals) if signal.type == kind]
            values[places] = getattr(self._model, f"get{kind}")([signals[place].reference for place in places])
        return values

    def advance(self, until: int, step: float) -> None:
        """Go on until so many steps have been made in all. They have one length, which every FMU can take."""
        for number in range(self._steps, until):
            now = self._fmu.start_time + number * step
            news = self._model.doStep(now, step)
            if news is not None and news[1]:  # FMI 3's terminateSimulation
                raise SolveError(f"the FMU ended its run at {now:g} s.")
        self._steps = until

    def terminate(self) -> None:
        self._model.terminate()


@contextlib.contextmanager
def _instance(fmu: Fmu, folder: Path) -> Iterator[_Instance]:
    """Its failures become a SolveError with the last complaint that it logged."""
    complaints = [""]

    def log(*arguments: Any) -> None:
        *_, status, _category, message = arguments
        if status >= _WARNING:
            complaints[0] = " ".join((message or b"").decode(errors="replace").split())

    model = None
    try:
        model = fmpy().instantiate_fmu(str(folder), fmu.description, "CoSimulation", logger=log)
        yield _Instance(fmu, model)
    except Exception as error:  # FMPy raises plain exceptions too
        reason = str(error) if isinstance(error, SolveError) else f"the FMU failed: {explain(error)}"
        raise SolveError(f"{reason} It logged: {complaints[0]}" if complaints[0] else reason) from None
    finally:
        if model is not None:
            model.freeInstance()
