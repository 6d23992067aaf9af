import math

import ht
import numpy as np
import pytest

from hensoc.flowsheet.physics import correction_factor, effectiveness, log_mean, transfer_units

ARRANGEMENTS = [("counter", 1), ("parallel", 1), ("cross", 1), ("shell", 1), ("shell", 2), ("shell", 5)]
IN_HT = {"counter": "counterflow", "parallel": "parallel", "cross": "crossflow", "shell": "S&T"}


@pytest.mark.parametrize(("flow", "shells"), ARRANGEMENTS)
def test_effectiveness_agrees_with_ht(flow, shells):
    rng = np.random.default_rng(1)
    for ntu, ratio in zip(10 ** rng.uniform(-2, 1.2, 60), rng.uniform(0.02, 0.98, 60), strict=True):
        expected = ht.effectiveness_from_NTU(ntu, ratio, IN_HT[flow], shells if flow == "shell" else None)
        assert effectiveness(ntu, ratio, flow, shells) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(("flow", "shells"), ARRANGEMENTS)
def test_effectiveness_at_its_limits(flow, shells):
    assert effectiveness(0.0, 0.5, flow, shells) == 0
    assert effectiveness(2.0, 0.0, flow, shells) == pytest.approx(1 - math.exp(-2))
    assert effectiveness(3.0, 1 - 1e-15, flow, shells) == pytest.approx(
        effectiveness(3.0, 1 - 1e-7, flow, shells), 1e-6
    )
    growing = effectiveness(np.array([1, 10, 1e3, 1e6, 1e30]), 1.0, flow, shells)
    assert np.all(np.diff(growing) >= -1e-15) and growing[-1] <= 1


@pytest.mark.parametrize(("flow", "shells"), ARRANGEMENTS)
def test_transfer_units_invert_effectiveness(flow, shells):
    ntu, ratio = np.array([0.1, 1.0, 2.5]), np.array([1.0, 0.3, 0.0])
    assert transfer_units(effectiveness(ntu, ratio, flow, shells), ratio, flow, shells) == pytest.approx(ntu)
    assert transfer_units(1.0, 0.5, flow, shells) == math.inf


@pytest.mark.parametrize(("shells", "factor"), [(1, 0.5349), (2, 0.9209)])
def test_shell_correction_factor(shells, factor):
    assert correction_factor(100, 60, 30, 70, "shell", shells) == pytest.approx(factor, abs=5e-5)


def test_log_mean():
    assert log_mean(30, 10) == pytest.approx(20 / math.log(3))
    assert log_mean([20, 20, 0], [20, 20 + 1e-13, 5]) == pytest.approx([20, 20, 0])
    with pytest.raises(ValueError, match="cross"):
        log_mean(-1, 5)
