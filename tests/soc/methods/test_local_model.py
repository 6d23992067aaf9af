from itertools import combinations

import numpy as np
import pytest

from hensoc.errors import InputError
from hensoc.soc.design.methods.local_model import LocalModel

# The evaporator of Kariwala, Cao and Janardhanan (2008).
NAMES = ["P2", "T2", "T3", "F2", "F100", "T201", "F3", "F5", "F200", "F1"]
EVAPORATOR = {
    "juu": [[0.006, -0.133], [-0.133, 16.737]],
    "jud": [[0.023, 0, -0.001], [-158.373, -1.161, 1.484]],
    "gy": np.transpose(
        [
            [-0.093, -0.052, -0.047, 0, -0.001, -0.094, -0.032, 0, 1, 0],
            [11.678, 6.559, 5.921, 0.141, 1.115, 2.170, 6.594, 0.859, 0, 1],
        ]
    ),
    "gyd": np.transpose(
        [
            [-3.626, -2.036, -1.838, 0.267, -0.317, -0.674, -2.253, -0.267, 0, 0],
            [0, 0, 0, 0, -0.018, 0, -0.066, 0, 0, 0],
            [1.972, 1.108, 1, 0, 0.020, 1, 0.673, 0, 0, 0],
        ]
    ),
    "wd": np.diag([0.25, 8, 5]),
    "wn": [1.285, 1, 1, 0.027, 0.189, 1, 0.494, 0.163, 4.355, 0.189],
}


def random_model(seed, sensors, handles, disturbances):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(handles, handles))
    return LocalModel(
        root @ root.T + np.eye(handles),
        *(rng.normal(size=shape) for shape in ((handles, disturbances), (sensors, handles), (sensors, disturbances))),
        rng.uniform(0.5, 1.5, disturbances),
        10 ** rng.uniform(-2, 0, sensors),
    )


@pytest.mark.parametrize(
    ("loss", "names"),
    [(55.636, "F3 F200"), (11.604, "F2 F100 F200"), (9.170, "F2 F100 T201 F3"), (7.479, " ".join(NAMES))],
)
def test_the_evaporator_has_the_known_best_sensors_and_losses(loss, names):
    model = LocalModel(**EVAPORATOR)
    best = model.best_sensors(len(names.split()), criterion="worst")
    assert [NAMES[index] for index in best.subsets[0]] == names.split()
    chosen = model.with_sensors(best.subsets[0])
    assert (best.losses[0], chosen.worst_loss(chosen.exact_local())) == pytest.approx((loss, loss), abs=6e-4)


@pytest.mark.parametrize("criterion", ["mean", "worst"])
@pytest.mark.parametrize("seed", range(12))
def test_branch_and_bound_equals_enumeration(seed, criterion):
    rng = np.random.default_rng(seed)
    handles = int(rng.integers(1, 4))
    model, count = random_model(seed, 11, handles, int(rng.integers(1, 9))), int(rng.integers(handles, 9))
    required = [4][: seed % 2]
    losses = {}
    for subset in combinations(range(11), count):
        if set(required) <= set(subset):
            part = model.with_sensors(subset)
            losses[subset] = getattr(part, f"{criterion}_loss")(part.exact_local())
    expected = sorted(losses, key=losses.get)[:3]
    found = model.best_sensors(count, required=required, criterion=criterion, keep=3)
    assert found.proven
    assert list(found.subsets) == expected
    assert found.losses == pytest.approx([losses[subset] for subset in expected])


def test_branch_and_bound_copes_with_twin_and_blind_sensors():
    gy, gyd = [[1, 0], [1, 0], [0, 0], [0, 1], [1, 0]], [[0], [0], [1], [0], [0]]
    model = LocalModel(np.eye(2), [[0], [0]], gy, gyd, [1], [0.1, 0.2, 0.1, 0.3, 0.4])
    best = model.best_sensors(3, keep=10)
    assert best.subsets[0] == (0, 1, 3)
    assert best.losses[0] == pytest.approx(0.5 * (1 / (1 / 0.1**2 + 1 / 0.2**2) + 0.3**2))
    assert len(best.subsets) == 6
    assert all(3 in subset for subset in best.subsets)
    assert model.with_sensors([0, 1, 2]).best_sensors(2).subsets == ()


def test_a_search_that_is_cut_short_says_so():
    found = random_model(0, 30, 3, 12).best_sensors(10, most_nodes=50)
    assert not found.proven
    assert len(found.subsets[0]) == 10


@pytest.mark.parametrize("seed", range(5))
def test_the_null_space_cancels_disturbances_and_exact_local_loses_least(seed):
    model = random_model(seed, 8, 2, 3)
    sensitivity = model.gyd - model.gy @ np.linalg.inv(model.juu) @ model.jud
    plain, extended, exact = model.null_space(), model.extended_null_space(), model.exact_local()
    assert np.abs(np.vstack([plain, extended]) @ sensitivity).max() < 1e-9
    for loss in (model.mean_loss, model.worst_loss):
        assert loss(exact) < loss(extended) < loss(plain)
        assert loss(exact) < loss(exact + 0.01 * np.abs(exact).mean() * np.random.default_rng(0).normal(size=(2, 8)))


def test_the_mean_loss_is_that_of_a_simulation():
    model, rng = random_model(3, 5, 2, 3), np.random.default_rng(0)
    combination = model.exact_local()
    d, n = model.wd[:, None] * rng.normal(size=(3, 100_000)), model.wn[:, None] * rng.normal(size=(5, 100_000))
    held = -np.linalg.solve(combination @ model.gy, combination @ (model.gyd @ d + n))
    off = held + np.linalg.solve(model.juu, model.jud @ d)
    assert model.mean_loss(combination) == pytest.approx(0.5 * (off * (model.juu @ off)).sum(0).mean(), rel=0.02)


@pytest.mark.parametrize("seed", range(5))
def test_the_maximum_gain_rule_equals_enumeration(seed):
    model = random_model(seed, 9, 2, 3)
    spans = np.abs(model.sensitivity) @ model.wd + model.wn
    scaled = model.gy / spans[:, None] @ np.linalg.inv(np.linalg.cholesky(model.juu)).T
    best = max(combinations(range(9), 2), key=lambda rows: np.linalg.svd(scaled[list(rows)])[1][-1])
    assert tuple(model.maximum_gain().argmax(axis=1)) == best


def test_too_few_sensors_have_no_null_space_but_an_extended_one():
    model = random_model(0, 4, 2, 3)
    with pytest.raises(InputError, match="up to 5 independent"):
        model.null_space()
    assert np.isfinite(model.mean_loss(model.extended_null_space()))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"juu": [[1, 0], [0, -1]]}, "positive definite"),
        ({"jud": [[1, 2], [3, 4]]}, "jud must be a matrix of finite numbers with 2 rows and 3 columns"),
        ({"wn": [0] * 10}, "above zero"),
        ({"wd": np.ones((3, 3))}, "diagonal"),
        ({"gy": "text"}, "gy must be a matrix"),
        ({"gyd": np.full((10, 3), np.nan)}, "gyd must be a matrix of finite"),
    ],
)
def test_bad_matrices_are_named(change, words):
    with pytest.raises(InputError, match=words):
        LocalModel(**EVAPORATOR | change)
