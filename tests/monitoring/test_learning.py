"""What a history teaches, judged by a plant that shares no code with the flowsheet."""

from pathlib import Path

import numpy as np
import pytest

import hensoc
from hensoc.case.loading import case_data, case_from_data
from hensoc.monitoring.calibration import calibrate
from hensoc.monitoring.learning.step_test import HOLD, STEP, WANTED
from hensoc.monitoring.reconciliation.reconcile import reconcile
from hensoc.monitoring.relearning import relearn
from tests.monitoring.histories import saved
from tests.monitoring.trial import errors_in_deviations, on_the_plant, study, true_gain
from tests.true_plant import TruePlant, random_train

DATA = Path(__file__).parent / "data"
TRAIN = random_train(11, splits=1)
ROWS = 1400


@pytest.fixture(scope="module")
def studied(tmp_path_factory):
    events = {"outages": [("E1", 1100, 50)], "cleanings": [("E2", 900)]}
    return study(TRAIN, 3, tmp_path_factory.mktemp("train"), count=ROWS, **events)


def test_ordinary_errors_are_estimated_and_no_sensor_is_suspect(studied):
    checks, biases = studied.result.sensors, studied.plant.biases
    errors = np.array([(x.offset - biases[tag], x.bias) for tag, x in checks.items() if x.unit == "°C"])
    assert not studied.result.suspects
    assert np.abs(errors[:, 0] / errors[:, 1]).max() < 3 and errors[:, 1].mean() < 0.9


def test_the_outage_and_both_cleanings_are_found_and_nothing_else(studied):
    events = [(x.kind, x.unit, x.last) for x in studied.result.events]
    expected = [("cleaning", "E2", 900), ("out of service", "E1", 1149), ("cleaning", "E1", 1150)]
    assert events == [(kind, unit, pytest.approx(row, abs=10)) for kind, unit, row in expected]


def test_sizes_films_rates_and_the_gain_are_within_their_uncertainties(studied):
    sizes, shares = errors_in_deviations(studied)
    assert np.abs(sizes).max() < 3 and np.abs(shares).max() < 3
    for name, condition in studied.calibration.conditions.items():
        assert all(condition.learned) and condition.fouling.rate
        assert condition.law.rate == pytest.approx(studied.plant.fouling_rates[name], rel=0.15)
    gain = studied.calibration.hindsight.over_present
    assert true_gain(studied) == pytest.approx(gain.mean, abs=gain.high - gain.low) and gain.low > gain.mean / 2


def test_the_law_that_is_designed_from_it_holds_on_the_plant(studied):
    model = hensoc.design(studied.calibration.case, fallbacks=False, samples=3000).model
    outcome = on_the_plant(studied, model, runs=20)
    assert outcome.loss < min(outcome.constant_loss / 8, 3 * model.validation.mean_loss) and outcome.good >= 0.9


def test_a_served_plant_is_learned_again_only_where_it_has_changed(studied):
    columns, _ = studied.plant.history(4, 400, outages=[])
    times, case = columns.pop("time").astype("M8[ms]"), studied.calibration.case
    assert relearn(case, times, columns)[1] is None
    data = case_data(case)
    data["exchangers"]["E1"] |= {"films": {"hot": 0.0, "cold": 0.0}, "film_uncertainty": {"hot": 0.1, "cold": 0.1}}
    found, mended = relearn(case_from_data(data), times, columns)
    assert "E1.cold_film" in [drift.variable for drift in found.drifts]
    assert mended.exchangers["E1"].films.cold == pytest.approx(studied.plant.network.films["E1"]["cold"], abs=0.07)


def test_fouling_that_levels_off_gets_its_limit_and_time(tmp_path):
    plant, ages = TruePlant(TRAIN, 5, fouling=0), np.arange(600) % 300 * 24.0
    clean = 1 / plant.network.nominal["E1.ua"]
    sizes = {"E1.ua": 1 / (clean * (1 - 0.6 * np.expm1(-ages / 1500)))}
    case = study(TRAIN, 5, tmp_path, plant, count=600, step=24, outages=[], weather=sizes).calibration.case
    exchanger = case.exchangers["E1"]
    assert exchanger.fouling.time == pytest.approx(1500, rel=0.15)
    assert exchanger.fouling.limit / exchanger.surface * exchanger.ua == pytest.approx(0.6, rel=0.15)
    assert case.exchangers["E2"].fouling is None


def test_the_step_test_that_is_proposed_teaches_the_film(tmp_path):
    plant = TruePlant(TRAIN, 6, fouling=0)

    def calibrated(count, **inputs):
        values = plant.network.steady({"feed.supply": np.full(count, plant.network.nominal["feed.supply"])} | inputs)
        return calibrate(
            reconcile(case_from_data(TRAIN), saved(tmp_path, plant.read(values, np.random.default_rng(0))))
        )

    before = calibrated(30)
    assert before.case.exchangers["E1"].films.cold == 0.4 and "typical shares" in " ".join(before.notes)
    (test,) = (test for test in before.step_tests if "E1 hot" in test.exchangers)
    turns = np.resize(np.repeat([1, -1], HOLD - 2), test.hours // HOLD * (HOLD - 2))  # two hours are for settling
    after = calibrated(len(turns), **{test.move: plant.network.nominal[test.move] * (1 + STEP * turns)})
    assert after.conditions["E1"].film_errors[0] < 1.5 * WANTED
    assert after.conditions["E1"].films[0] == pytest.approx(plant.network.films["E1"]["hot"], abs=3 * WANTED)


def test_an_outage_widens_no_range():
    result = reconcile(DATA / "two.toml", DATA / "one-cleaning.csv")
    assert [(x.kind, x.unit) for x in result.events] == [("out of service", "E1"), ("cleaning", "E1")]
    assert calibrate(result, gains=False).case.disturbances["H1.mcp"] == pytest.approx((120, 120), rel=0.03)


def test_a_falling_rate_is_not_taken_for_fouling():
    calibration = calibrate(reconcile(DATA / "two.toml", DATA / "rate-cut.csv"), gains=False)
    assert not any(table.fouling for table in calibration.case.exchangers.values())
    assert "Flow and fouling cannot be told apart in E1, E2" in " ".join(calibration.notes)


def test_a_quiet_plant_teaches_nothing_false(tmp_path):
    plant = TruePlant(TRAIN, 8)
    still = {name: np.full(ROWS, plant.network.nominal[name]) for name in TRAIN["disturbances"]}
    quiet = study(TRAIN, 8, tmp_path, plant, count=ROWS, outages=[], move=0, weather=still)
    sizes, shares = errors_in_deviations(quiet)
    offsets = [(x.offset - plant.biases[tag]) / x.bias for tag, x in quiet.result.sensors.items() if x.unit == "°C"]
    assert np.abs([*sizes, *shares, *offsets]).max() < 3
    assert not any(any(condition.learned) for condition in quiet.calibration.conditions.values())
