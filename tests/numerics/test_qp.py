import numpy as np
import pytest
from scipy.optimize import minimize

from hensoc.numerics.qp import HARD, solve_qp
from hensoc.soc.law.handles import Handle, Handles


def nearest(start, constraints, bounds=None):
    return minimize(
        lambda x: 0.5 * np.sum((x - start) ** 2),
        np.zeros_like(start),
        jac=lambda x: x - start,
        constraints=constraints,
        bounds=bounds,
        method="SLSQP",
        options={"ftol": 1e-14},
    ).x


@pytest.mark.parametrize(("size", "count"), [(1, 2), (3, 2), (4, 9), (6, 14)])
def test_programmes_agree_with_scipy(size, count):
    rng = np.random.default_rng(size)
    gradient, rows, room = rng.normal(size=(20, size)), rng.normal(size=(20, count, size)), rng.random((20, count))
    rows[:, -1] = rows[:, 0]
    found, multipliers = solve_qp(3 * gradient, rows, room, np.full(count, HARD))
    for g, a, b, w in zip(gradient, rows, room, found, strict=True):
        assert w == pytest.approx(nearest(-3 * g, {"type": "ineq", "fun": lambda x, a=a, b=b: b - a @ x}), abs=1e-5)
    assert found + 3 * gradient == pytest.approx(-np.einsum("pr,prv->pv", multipliers, rows), abs=1e-8)


def test_rows_that_contradict_each_other_share_the_miss():
    found, _ = solve_qp(np.zeros((1, 1)), np.array([[[1.0], [-1.0]]]), np.array([[1.0, -3.0]]), np.full(2, 1e-9))
    assert found[0, 0] == pytest.approx(2.0)


def test_projection_onto_a_bounded_split_agrees_with_scipy():
    bounds = [(0.1, 0.5), (0.0, 1.0), (0.2, 0.6)]
    each = tuple(Handle(name, "", *bound, 1.0, 1 / 3, 0.1) for name, bound in zip("ABC", bounds, strict=True))
    points = np.random.default_rng(0).normal(0.3, 0.6, (30, 3))
    for point, found in zip(points, Handles(each, (("A", "B", "C"),)).project(points), strict=True):
        assert found == pytest.approx(nearest(point, {"type": "eq", "fun": lambda x: x.sum() - 1}, bounds), abs=1e-6)
