"""Whether readings are like those that a model has seen. Numpy only."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hensoc.numerics.arrays import Flags, Floats
from hensoc.soc.law.model import Model
from hensoc.soc.law.readings import Reason
from hensoc.soc.law.safeguards import Consistency, Region
from hensoc.soc.law.tags import SHARE_ROUNDING, Tags

# Training saw a finite sample, so a healthy plant passes its extremes now and then.
_RANGE_ALLOWANCE = 0.05
_NOISE_ALLOWANCE = 2
DISTANCE_ALLOWANCE = 1.5
_SWAP_EVIDENCE = 12  # of a squared distance: the swapped readings are 400 times as likely
_ORDINARY_SIGMAS = 4  # of the chi-squared distribution
_LEAST_VARIANCE = 1e-12  # of a correlation matrix: below it is rounding


class Doubt(NamedTuple):
    reason: Reason
    words: str
    suspects: Sequence[str] = ()


def whitening_of(covariance: Floats, limit: float) -> Floats:
    """W, such that W @ (x − mean) is longer than 1 where the squared Mahalanobis distance passes `limit`."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    variances, axes = np.linalg.eigh(covariance / np.outer(scale, scale))
    return (axes / np.sqrt(limit * np.maximum(variances, _LEAST_VARIANCE))).T / scale


class Envelope:
    """Each of these sensors' range, and how they vary with the positions: as in training, or in another region."""

    def __init__(self, model: Model, tags: Tags, sensors: Sequence[str], region: Region | None = None) -> None:
        self._tags = tags
        self.columns = columns = tags.columns_of(sensors)
        self._sensors = [model.sensors[column] for column in columns]
        low, high, noise = np.array([(x.low, x.high, x.noise) for x in self._sensors]).reshape(-1, 3).T
        if region:
            low, high = region.low[columns], region.high[columns]
        allowance = _RANGE_ALLOWANCE * (high - low) + _NOISE_ALLOWANCE * np.hypot(noise, tags.rounding[columns])
        self.low, self.high = low - allowance, high + allowance
        """For each of the sensors: the readings that count as within its range."""

        self.joint = np.array([], dtype=np.intp)
        self.mean, self.whitening, self._limit, self._log_volume = np.zeros(0), np.zeros((0, 0)), 1.0, 0.0
        """Readings are inconsistent where whitening @ (values[joint] − mean) is longer than 1."""
        self._apart = [at for at, sensor in enumerate(self._sensors) if sensor.variable not in tags.handles.names]
        if consistency := region.consistency if region else model.consistency:
            self._learn(consistency, len(model.sensors))
        self._from_readings = np.zeros((len(columns), len(self.joint)))
        self._from_positions = np.zeros((len(tags.positions), len(self.joint)))
        if self.joint.size:
            self._from_readings[self._apart], self._from_positions[:] = np.split(self.whitening.T, [len(self._apart)])
        self._origin = self.whitening @ self.mean

    def _learn(self, consistency: Consistency, sensors: int) -> None:
        tags, apart = self._tags, self.columns[self._apart]
        stored = np.r_[apart, sensors + np.arange(len(tags.positions))]
        floor = np.r_[tags.rounding[apart], SHARE_ROUNDING * tags.handles.span]
        covariance = consistency.covariance[np.ix_(stored, stored)] + np.diag(floor**2)
        self._limit = DISTANCE_ALLOWANCE * max(consistency.limit, len(stored))
        self.joint, self.mean = np.r_[apart, tags.positions], consistency.mean[stored]
        self.whitening = whitening_of(covariance, self._limit)
        self._log_volume = float(np.linalg.slogdet(covariance)[1])

    def _whitened(self, readings: Floats, positions: Floats) -> Floats:
        return readings.dot(self._from_readings) + positions.dot(self._from_positions) - self._origin

    def holds(self, readings: Floats, positions: Floats) -> Flags:
        """Which instants are inside. Readings are [instant, sensor], for its own sensors."""
        whitened = self._whitened(readings, positions)
        inside: Flags = np.add.reduce(whitened * whitened, axis=1) <= 1
        in_range = (readings >= self.low) & (readings <= self.high)
        return inside if np.count_nonzero(in_range) == in_range.size else inside & in_range.all(axis=1)

    def surprise(self, readings: Floats, positions: Floats) -> Floats:
        """Minus twice the log-likelihood, to compare envelopes of the same sensors by. Infinite outside."""
        whitened = self._whitened(readings, positions)
        distance = np.add.reduce(whitened * whitened, axis=1)
        if np.count_nonzero(inside := distance <= 1):
            inside &= ((readings >= self.low) & (readings <= self.high)).all(axis=1)
        return np.where(inside, self._limit * distance + self._log_volume, np.inf)

    @cached_property
    def _precision(self) -> Floats:
        return self._limit * self.whitening.T @ self.whitening

    def swapped(self, readings: Floats, positions: Floats, handles_only: bool) -> Doubt | None:
        """Two tags of one instant that, each in the other's place, would make it an ordinary one."""
        values, size, precision = np.r_[readings[self._apart], positions], len(self.joint), self._precision
        slope = precision @ (values - self.mean)
        # The change in the squared Mahalanobis distance, for every pair at once.
        gaps, own = values - values[:, None], np.diag(precision)
        changes = gaps * (2 * (slope[:, None] - slope) + gaps * (own[:, None] + own - 2 * precision))
        first = len(self._apart) if handles_only else 0
        pair = first + np.array(divmod(int(changes[first:, first:].argmin()), size - first))
        change, ordinary = changes[pair[0], pair[1]], size + _ORDINARY_SIGMAS * math.sqrt(2 * size)
        if not (change < -_SWAP_EVIDENCE and slope @ (values - self.mean) + change < ordinary):
            return None
        names = [self._tags.names[column] for column in self.joint[pair]]
        return Doubt(Reason.INCONSISTENT, f"{names[0]} and {names[1]} read as if they were swapped.", names)

    def doubts(self, readings: Floats, positions: Floats) -> list[Doubt]:
        """Why each of these instants, which are all outside, is so."""
        beyond = np.maximum(self.low - readings, readings - self.high) / (self.high - self.low)
        # How far each reading is from what all the others predict, in its own standard deviations.
        misfits = np.abs(self._whitened(readings, positions) @ self.whitening) / np.linalg.norm(self.whitening, axis=0)
        doubts = []
        for row, count in enumerate((beyond > 0).sum(axis=1).tolist()):
            if not count:
                name = self._tags.names[self.joint[misfits[row].argmax()]]
                words = f"The readings do not fit each other as in training; {name} fits least."
                doubts.append(Doubt(Reason.INCONSISTENT, words, [name]))
                continue
            order = np.argsort(-beyond[row], kind="stable")[:count].tolist()
            sensor = self._sensors[order[0]]
            reading = f"{readings.item(row, order[0]):.6g} {sensor.unit}".strip()
            words = f"{sensor.name} reads {reading}, outside its trained range, {sensor.low:.5g} to {sensor.high:.5g}."
            if count > 1:
                words += " So is 1 other sensor." if count == 2 else f" So are {count - 1} other sensors."
            doubts.append(Doubt(Reason.OUT_OF_RANGE, words, [self._sensors[at].name for at in order]))
        return doubts
