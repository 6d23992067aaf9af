import math

import numpy as np
import pytest
from pytest import approx

from hensoc.flowsheet.mean_difference import APPROXIMATIONS, relative_error

# With end differences of 8 and 1 K, worked by hand.
AT_EIGHT = {"arithmetic": 4.5, "Underwood": 3.375, "Chen": 36 ** (1 / 3), "Paterson": 1.5 + 4 * 2**0.5 / 3}


@pytest.mark.parametrize("name", APPROXIMATIONS)
def test_value_symmetry_and_equal_ends(name):
    mean = APPROXIMATIONS[name]
    assert (mean(8, 1), mean(1, 8), mean(7, 7)) == approx((AT_EIGHT[name], AT_EIGHT[name], 7))
    assert relative_error(name, 8) == approx(AT_EIGHT[name] * math.log(8) / 7 - 1)


def test_only_chen_lies_below_the_log_mean_and_underwood_is_closest():
    errors = {name: relative_error(name, np.geomspace(1.2, 1000, 50)) for name in APPROXIMATIONS}
    assert (errors["Chen"] < 0).all() and (errors["Underwood"] < -errors["Chen"]).all()
    assert (errors["Underwood"] > 0).all() and (errors["Underwood"] < errors["Paterson"]).all()
    assert (errors["Paterson"] < errors["arithmetic"]).all()
