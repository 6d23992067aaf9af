import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.monitoring.fitting.fit import fit
from hensoc.soc.law.model import Model
from tests.monitoring.histories import hours, saved, simulated_history, true_losses, wandering

CASE = load_case("two-branch")
RECORDED = [("feed.outlet", 0.2), ("S.A", 0.0)]
BARE = 'format = 1\nmaximize = "feed.outlet"\n'
BARE += '[handles]\n"S.A" = { split = "S" }\n"S.B" = { split = "S" }\n[measurements]\n'
BARE += "".join(f'"{name}" = {{ noise = 0.2, unit = "°C" }}\n' for name in CASE.measurements)


@pytest.fixture
def bare(tmp_path):
    (tmp_path / "bare.toml").write_text(BARE, encoding="utf-8")
    return tmp_path / "bare.toml"


def test_simulated_years_give_a_third_of_the_best_constant_splits_loss(tmp_path, bare):
    ratios = []
    for seed in range(3):
        columns, _ = simulated_history(CASE, seed, hold=24, move=0.15, extra=RECORDED)
        result = fit(bare, saved(tmp_path, columns))
        assert result.later.confirmed
        loss, constant = true_losses(CASE, Model.from_json(result.model.to_json()).law)
        ratios.append(loss / constant)
    assert constant == pytest.approx(0.063, abs=0.008)
    assert np.mean(ratios) <= 1 / 3 and max(ratios) < 1


@pytest.mark.parametrize("method", ["girei-linear", "girei-quadratic", "steps"])
def test_disturbances_that_stand_still_between_neighbours(tmp_path, method):
    """Girei's own setting: each disturbance is held while the split goes through its range."""
    rng = np.random.default_rng(0)
    inputs = {name: rng.uniform(*ends, 150).repeat(16) for name, ends in CASE.disturbances.items()}
    values = BuiltinConnector(CASE).evaluate(inputs | {"S.A": np.tile(np.linspace(0.2, 0.52, 16), 150)}).values
    columns = {
        name: np.insert(values[name], range(16, 2400, 16), np.nan)
        for name in (*CASE.measurements, "S.A", "feed.outlet")
    }
    days = hours(24 * 150).reshape(150, 24)[:, :17].ravel()[:-1]
    loss, constant = true_losses(CASE, fit(CASE, saved(tmp_path, {"time": days} | columns), method=method).model.law)
    assert loss < constant / 3


def test_gireis_regression_is_refused_where_it_would_do_harm(tmp_path):
    columns, _ = simulated_history(CASE, 100, 5000, hold=24, move=0.15, extra=RECORDED)
    with pytest.raises(InputError, match="worse here than a constant"):
        fit(CASE, saved(tmp_path, columns), method="girei-linear")


def split_by(share):
    return lambda inputs: np.column_stack([share(inputs), 1 - share(inputs)])


def daily(values):
    return values[::24].repeat(24)[: len(values)]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"move": 0.0}, "hardly moved"),
        ({"move": 0.003}, "hardly moved"),
        ({"hold": 1500}, "hardly moved"),
        ({"move": 0.012, "days": 1}, "lost in drift and noise"),
        ({"steer": split_by(lambda d: 0.35 + 0.005 * (d["H1.supply"] - 120))}, "follows the disturbances"),
        ({"steer": split_by(lambda d: d["H1.mcp"] / (d["H1.mcp"] + d["H2.mcp"]))}, "follows the disturbances"),
        ({"steer": split_by(lambda d: 0.35 + 0.008 * daily(d["H1.supply"] - 120))}, "only with the disturbances"),
    ],
)
def test_a_history_that_cannot_show_the_gradient_is_refused_with_a_step_test(tmp_path, options, cause):
    columns, _ = simulated_history(CASE, 0, 3000, extra=RECORDED, **options)
    with pytest.raises(InputError, match=rf"cannot be known.*{cause}.*Run a step test.*switch S\.A between"):
        fit(CASE, saved(tmp_path, columns))


@pytest.mark.parametrize("held", [1, 12])
def test_moves_that_coincide_with_unrecorded_changes_are_refused(tmp_path, bare, held):
    rng = np.random.default_rng(0)
    inputs = {name: rng.uniform(*ends, 2400 // held).repeat(held) for name, ends in CASE.disturbances.items()}
    share = inputs["H1.mcp"] / (inputs["H1.mcp"] + inputs["H2.mcp"])
    values = BuiltinConnector(CASE).evaluate(inputs | {"S.A": share}).values
    columns = {name: values[name] + rng.normal(0, 0.2, 2400) for name in (*CASE.measurements, "feed.outlet")}
    with pytest.raises(InputError, match="only with the disturbances"):
        fit(bare, saved(tmp_path, {"time": hours(2400), "S.A": share} | columns))


def bowl(folder, limit="", turn=1.0, count=4000, step=60):
    """Two valves with the cost (a − d)² + (b + d)² + d, least at a = d, b = −d. Rows are `step` minutes apart."""
    rng = np.random.default_rng(0)
    d, spell = wandering(rng, count, 4 * 60 / step, -1, 1), np.arange(count) // (8 * 60 // step)
    a, b = rng.uniform(-1.5, 1.5, (2, spell[-1] + 1))[:, spell]
    late = np.where(np.arange(count) < 0.75 * count, 1.0, turn)
    exact = {"d": d, "load": a + 0.5 * d, "bill": late * ((a - d) ** 2 + (b + d) ** 2) + d}
    columns = {name: values + rng.normal(0, 0.02, count) for name, values in exact.items()}
    handles = "[handles]\na = { min = -2, max = 2 }\nb = { min = -2, max = 2 }\n"
    sensors = "[measurements]\nd = { noise = 0.02 }\nload = { noise = 0.02 }\n"
    (folder / "bowl.toml").write_text(f'format = 1\nminimize = "bill"\n{handles}{sensors}{limit}')
    times = hours(1)[0] + np.arange(count) * np.timedelta64(step, "m")
    return folder / "bowl.toml", saved(folder, {"time": times, "a": a, "b": b} | columns)


def settled(law, d):
    positions = np.zeros((1, 2))
    for _ in range(60):
        positions = law.step(np.array([[d, positions[0, 0] + 0.5 * d, *positions[0]]]), positions).setpoints
    return positions[0]


@pytest.mark.parametrize("rows", [{}, {"count": 24_000, "step": 4}])
def test_two_handles_reach_the_known_optimum(tmp_path, rows):
    law = fit(*bowl(tmp_path, **rows)).model.law
    assert law.curvature == pytest.approx(2 * np.eye(2), abs=0.1)
    assert settled(law, 0.6) == pytest.approx([0.6, -0.6], abs=0.04)


def test_a_measured_limit_is_kept(tmp_path):
    law = fit(*bowl(tmp_path, "[limits]\nload = { max = 0.5 }\n")).model.law
    assert settled(law, 0.6) == pytest.approx([0.5 - 0.3 - 2 * 0.02, -0.6], abs=0.04)


def test_a_plant_that_has_changed_fails_the_check_on_later_data(tmp_path):
    with pytest.raises(InputError, match="fit to the earlier moves fails"):
        fit(*bowl(tmp_path, turn=-0.5))


def test_a_held_target_stays_held(tmp_path):
    case = load_case("three-stream")
    duties = [("heater.duty", 0.05), ("cooler.duty", 0.05)]
    steps = np.random.default_rng(0).uniform(0, 0.8, 250).repeat(12)[:, None]
    columns, _ = simulated_history(case, 0, 3000, extra=duties, faults=False, steer=lambda _: steps)
    law = fit(case, saved(tmp_path, columns)).model.law
    assert ("E2.bypass", "min") in law.rows
    assert true_losses(case, law)[0] < 2.30  # Girei's best, with a model


@pytest.mark.parametrize(
    ("dropped", "message"), [("S.A", "position of every free handle"), ("feed.outlet", "column for the objective")]
)
def test_missing_columns_are_named(tmp_path, dropped, message):
    columns, _ = simulated_history(CASE, 0, 200, extra=RECORDED)
    del columns[dropped]
    with pytest.raises(InputError, match=message):
        fit(CASE, saved(tmp_path, columns))
