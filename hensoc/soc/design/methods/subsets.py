"""The default method's law for many subsets of the sensors, from one set of samples."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hensoc.soc.design.campaign_study import Study
from hensoc.soc.design.methods.gradient import Gradient, Laws, Settings, first_laws
from hensoc.soc.design.regression import MOST_FACTORS
from hensoc.soc.law.control_law import Law


class SubsetLaws:
    """Quadratic laws where a subset needs no pass over the samples, and otherwise linear ones."""

    def __init__(self, study: Study, sensors: Sequence[int]) -> None:
        self.study, self.sensors = study, list(sensors)
        self.are_quick = len(sensors) <= MOST_FACTORS
        self._degree = 2 if self.are_quick else 1
        self.method = Gradient(self._degree).name
        self._settings: Settings | None = None

    @classmethod
    def of(cls, study: Study, sensors: Sequence[int]) -> "SubsetLaws":
        return study.once(("subset laws", *sensors), lambda: cls(study, sensors))

    def _ready(self) -> tuple[Laws, Settings]:
        laws = first_laws(self.study, self.sensors)
        self._settings = self._settings or Gradient(self._degree).first_tuning(self.study, self.sensors)[0]
        return laws, self._settings

    def law(self, subset: Sequence[int]) -> Law:
        """With the settings that suit all the sensors."""
        laws, settings = self._ready()
        return laws.law(self._degree, settings, subset)

    def tuned(self, subset: Sequence[int]) -> Law:
        laws, settings = self._ready()
        return laws.law(self._degree, laws.tune(self._degree, settings, subset)[0], subset)

    def retuned(self, subsets: Sequence[Sequence[int]]) -> list[Law]:
        """For each subset, the best of a few more cautious laws: far quicker than tuning."""
        if not subsets:
            return []
        laws, settings = self._ready()
        cautious = [
            replace(settings, damping=0.3),
            replace(settings, proximal_weight=3 * max(1.0, settings.proximal_weight)),
            Settings(floor=0.5, proximal_weight=0.3),
        ]
        options = [laws.law(self._degree, each, subset) for subset in subsets for each in cautious]
        best = np.reshape(self.study.scores(options), (len(subsets), -1)).argmin(axis=1)
        return [options[row * len(cautious) + column] for row, column in enumerate(best)]
