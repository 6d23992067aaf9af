import numpy as np
import pytest
from scipy.optimize import minimize

from hensoc.case.loading import case_data, case_from_data, load_case
from hensoc.connectors.builtin import BuiltinConnector
from hensoc.errors import InputError
from hensoc.monitoring.calibration import calibrate
from hensoc.monitoring.reconciliation.alternating import Alternating
from hensoc.monitoring.reconciliation.reconcile import reconcile
from tests.monitoring.histories import fully_metered, noisy_rows, reconciled_rows, saved, simulated_history
from tests.random_networks import random_case

TWO_BRANCH = load_case("two-branch")
METERS = [("feed.mcp", 1.0), ("feed.outlet", 0.2), ("S.A", 0.002)]


def one_exchanger(**sensors):
    streams = {
        "H": {"kind": "hot", "supply": 150, "mcp": 10, "path": ["E"]},
        "C": {"kind": "cold", "supply": 20, "mcp": 20, "path": ["E"]},
    }
    return case_from_data({"format": 1, "streams": streams, "exchangers": {"E": {}}, "measurements": sensors})


@pytest.mark.parametrize("seed", range(8))
def test_exact_readings_give_back_the_simulated_state_from_a_wrong_guess(seed):
    case, truth = fully_metered(random_case(seed, 7, varying=True, flows=("counter", "parallel", "cross", "shell")))
    data = case_data(case)
    for stream in data["streams"].values():
        stream["mcp" if "mcp" in stream else "mass_flow"] *= 30
    data["exchangers"] = {name: table | {"ua": 1.0} for name, table in data["exchangers"].items()}
    result = reconciled_rows(case_from_data(data), {name: [truth[name]] for name in case.measurements})
    assert result.values == pytest.approx({name: truth[name] for name in result.values}, rel=1e-4, abs=1e-3)
    for unit in (name.partition(".")[0] for name in result.undetermined):  # only a pinch hides a size
        assert (
            min(
                truth[f"{unit}.hot_in"] - truth[f"{unit}.cold_out"], truth[f"{unit}.hot_out"] - truth[f"{unit}.cold_in"]
            )
            < 0.01
        )


def test_the_solution_is_that_of_a_constrained_solver(tmp_path):
    names = ["E.hot_in", "E.hot_out", "E.cold_in", "E.cold_out", "H.mcp", "C.mcp"]
    read, noise = np.array([150.4, 89.0, 20.3, 50.2, 10.1, 19.7]), np.array([0.5, 0.5, 0.3, 0.3, 0.1, 0.3])
    balance = {"type": "eq", "fun": lambda x: x[4] * (x[0] - x[1]) - x[5] * (x[3] - x[2])}
    peer = minimize(lambda x: (((x - read) / noise) ** 2).sum(), read, constraints=balance, method="SLSQP", tol=1e-14)
    case = one_exchanger(**{name: {"noise": error} for name, error in zip(names, noise, strict=True)})
    result = reconcile(case, saved(tmp_path, dict(zip(names, read[:, None], strict=True))))
    assert [result.values[name] for name in names] == pytest.approx(peer.x, abs=1e-4)
    assert result.chi_square == pytest.approx(peer.fun, rel=1e-6)
    ends = peer.x[0] - peer.x[3], peer.x[1] - peer.x[2]
    assert result.values["E.ua"] == pytest.approx(
        result.values["E.duty"] * np.log(ends[0] / ends[1]) / (ends[0] - ends[1]), rel=1e-5
    )


def test_uncertainties_and_false_alarms_with_ordinary_instruments():
    case, truth = fully_metered(random_case(3, 4, targets=False))
    rng, sensors = np.random.default_rng(0), case.measurements
    # Thermometers are 1 K off and meters 3 %, which is 5 and 6 times their noise.
    ordinary = {name: 6 if name.endswith("mcp") else 5 if sensors[name].noise == 0.2 else 0 for name in sensors}
    draws = [{name: size * rng.normal() for name, size in ordinary.items()} for _ in range(40)]
    results = [reconciled_rows(case, noisy_rows(case, truth, rng, biases=biases)) for biases in draws]
    assert np.mean([bool(result.suspects) for result in results]) <= 0.05
    for name in ("E1.ua", "E3.duty", "C1.mcp", "C1.outlet"):
        errors = [(x.values[name] - truth[name]) / x.uncertainty[name] for x in results if not x.suspects]
        assert np.sqrt(np.mean(np.square(errors))) == pytest.approx(1, abs=0.3)


def test_a_biased_sensor_alone_is_named_and_left_out():
    case, truth = fully_metered(random_case(3, 4, targets=False))
    rng = np.random.default_rng(1)
    # Those that a second sensor in the same pipe checks, as well as the balances.
    variables = BuiltinConnector(case).description.variables
    inner = [
        name for name in case.measurements if name.endswith("_in") and (variables[name].same_as or "").endswith("_out")
    ]
    named = []
    for trial in range(20):
        name = inner[trial % len(inner)]
        result = reconciled_rows(case, noisy_rows(case, truth, rng, 10, {name: rng.choice([-10, 10])}))
        named.append(result.suspects == [name] and abs(result.values[name] - truth[name]) < 0.3)
    assert np.mean(named) >= 0.95


def test_sensors_that_cannot_be_told_apart_are_a_group(tmp_path):
    sensors = {"T1": "E.hot_in", "T2": "E.hot_out", "T3": "E.cold_in", "T4": "E.cold_out", "F1": "H.mcp", "F2": "C.mcp"}
    case = one_exchanger(**{name: {"of": of, "noise": 0.1} for name, of in sensors.items()})
    data = saved(tmp_path, {"T1": [150], "T2": [90], "T3": [20], "T4": [56], "F1": [10], "F2": [20]})
    result = reconcile(case, data)
    assert [set(suspect.sensors) for suspect in result.gross_errors] == [set(sensors)]
    assert "E.duty" in result.undetermined
    assert reconcile(case, data, exclude=["T4"]).values["E.cold_out"] == pytest.approx(50)


def test_two_faults_and_a_meter_in_the_wrong_unit_are_all_found():
    case, truth = fully_metered(random_case(3, 6, targets=False, splits=False))
    columns = noisy_rows(case, truth, np.random.default_rng(2), 10, {"E5.cold_in": 15})
    columns["E6.hot_mcp"] *= 3.6
    result = reconciled_rows(case, columns)
    assert sorted(result.suspects) == ["E5.cold_in", "E6.hot_mcp"]


def test_thermometers_alone_do_not_determine_flows(tmp_path):
    truth = {name: float(value[0]) for name, value in BuiltinConnector(TWO_BRANCH).evaluate({}).values.items()}
    result = reconcile(
        TWO_BRANCH, saved(tmp_path, {name: [truth[name]] for name in (*TWO_BRANCH.measurements, "feed.outlet")})
    )
    assert result.values["S.A"] == pytest.approx(0.35)
    assert {"feed.mcp", "E1.ua", "E2.duty"} <= set(result.undetermined)
    calibration = calibrate(result)
    assert result.assumed == {"feed.mcp": 100}
    assert calibration.case.exchangers["E2"].ua == pytest.approx(80, rel=1e-4)
    assert "feed.mcp = 100" in calibration.notes[0]


def test_values_of_the_case_that_the_readings_contradict_are_not_assumed(tmp_path):
    # With the case's supply of 150 °C, no flow of H could give up heat and leave at 170.
    readings = {"H.outlet": [170], "C.supply": [20], "C.outlet": [50], "C.mcp": [20]}
    data = case_data(one_exchanger()) | {"disturbances": {"H.mcp": [5, 15]}}
    result = reconcile(case_from_data(data), saved(tmp_path, readings))
    assert result.values["E.duty"] == pytest.approx(600)
    assert not result.assumed and "contradict" in result.notes[-1]


def test_a_sparsely_metered_plant_keeps_its_rows(tmp_path):
    case = load_case("power-plant")
    columns, _ = simulated_history(case, 0, 100, days=1, faults=False)
    result = reconcile(case, saved(tmp_path, columns), settling="0")
    assert len(result.history.usable) > 90 and not result.suspects


def test_condensing_steam(tmp_path):
    streams = {
        "steam": {"kind": "hot", "supply": 150, "target": 150, "duty": 5000, "path": ["E"]},
        "C": {"kind": "cold", "supply": 20, "mcp": 20, "path": ["E"]},
    }
    case = case_from_data({"format": 1, "streams": streams, "exchangers": {"E": {}}})
    result = reconcile(case, saved(tmp_path, {"E.hot_in": [160], "C.supply": [0], "C.outlet": [80], "C.mcp": [10]}))
    assert result.values["E.ua"] == pytest.approx(10 * np.log(2))
    assert calibrate(result).case.streams["steam"].target == 160


def test_crossed_temperatures_give_no_size_and_no_case(tmp_path):
    readings = {"H.supply": [100], "H.outlet": [60], "C.supply": [20], "C.outlet": [120], "C.mcp": [4]}
    result = reconcile(one_exchanger(), saved(tmp_path, readings))
    assert "E.ua" in result.undetermined and any("No UA gives" in text for text in result.warnings)
    assert calibrate(result).case is None


@pytest.fixture(scope="module")
def year(tmp_path_factory):
    columns, truth = simulated_history(TWO_BRANCH, 5, extra=METERS)
    return reconcile(TWO_BRANCH, saved(tmp_path_factory.mktemp("year"), columns)), truth


def test_a_simulated_year_gives_each_ua_over_time_within_three_per_cent(year):
    result, truth = year
    calibration = calibrate(result)
    assert not result.suspects and not result.assumed and not result.warnings
    for name, trend in calibration.fouling.items():
        true = truth[f"{name}.ua"]
        assert result.values[f"{name}.ua"] == pytest.approx(np.median(true), rel=0.01)
        # In the week of a cleaning, the median is on one side of it or the other.
        cleaned = np.abs(trend.rows[:, None] - np.flatnonzero(np.diff(true) > 0)).min(axis=1, initial=9999) < 100
        assert trend.values[~cleaned] == pytest.approx(true[trend.rows[~cleaned]], rel=0.03)
    for name, (low, high) in calibration.case.disturbances.items():
        seen = np.quantile(truth[name], [0.01, 0.99])
        if name.endswith(".ua"):  # its range goes on for the fouling of three more months
            assert high == pytest.approx(seen[1], abs=0.06 * (high - low))
            assert -0.06 < (seen[0] - low) / (high - low) < 0.4
        else:  # the history nearly fills the case's range, which is therefore kept
            assert (low, high) == pytest.approx(TWO_BRANCH.disturbances[name], abs=0.06 * (high - low))


def test_what_was_left_on_the_table_is_the_true_loss(year):
    result, truth = year
    past, connector = calibrate(result).hindsight, BuiltinConnector(TWO_BRANCH)
    inputs = {name: truth[name][past.rows] for name in TWO_BRANCH.disturbances}
    grid = [connector.evaluate(inputs | {"S.A": share}).values["feed.outlet"] for share in np.linspace(0.1, 0.7, 241)]
    assert past.losses.mean() == pytest.approx(
        np.mean(np.max(grid, axis=0) - truth["feed.outlet"][past.rows]), rel=0.08
    )


def test_a_sensor_that_fails_midway_is_named_with_its_period(tmp_path):
    case = case_from_data(case_data(fully_metered(TWO_BRANCH)[0]))
    columns, truth = simulated_history(case, 1, 1200, faults=False)
    columns["E1.cold_in"][800:] += 2.0
    result = reconcile(case, saved(tmp_path, columns))
    (suspect,) = result.gross_errors
    assert suspect.sensors == ["E1.cold_in"] and suspect.biases[0] == pytest.approx(2, abs=0.2)
    assert "2025-01-29" < suspect.first < "2025-02-08"
    assert result.values["E1.ua"] == pytest.approx(np.median(truth["E1.ua"]), rel=0.02)


def test_understated_noise_is_raised_and_blames_no_sensor():
    case, truth = fully_metered(TWO_BRANCH)
    clean = noisy_rows(case, truth, np.random.default_rng(0), 30)
    result = reconciled_rows(case, {name: truth[name] + 6 * (values - truth[name]) for name, values in clean.items()})
    assert result.steady and not result.suspects
    assert result.sensors["E1.hot_in"].noise == pytest.approx(1.2, rel=0.2)


def test_a_network_with_targets_calibrates_and_its_loss_is_not_negative(tmp_path):
    case = load_case("three-stream")
    extra = [(name, 0.2) for name in ("H1.supply", "H1.outlet", "C1.supply", "C1.outlet", "C2.supply")]
    columns, _ = simulated_history(case, 0, 600, days=2, move=0.3, extra=[*extra, ("H1.mcp", 0.002)], faults=False)
    calibration = calibrate(reconcile(case, saved(tmp_path, columns)))
    assert [table.ua for table in calibration.case.exchangers.values()] == pytest.approx([0.523, 1.322], rel=0.03)
    assert calibration.hindsight.losses.min() > -0.01 and calibration.hindsight.losses.mean() > 0.1


@pytest.mark.parametrize("start", ["temperatures", "flows"])
@pytest.mark.parametrize("seed", range(3))
def test_alternating_keeps_an_exact_state_with_splits_and_loops(tmp_path, seed, start):
    case, truth = fully_metered(random_case(seed, 6))
    data = saved(tmp_path, {name: [truth[name]] for name in case.measurements})
    values = reconcile(case, data, alternating=Alternating(start)).values
    assert values == pytest.approx({name: truth[name] for name in values}, rel=1e-3, abs=0.01)


def test_alternating_refuses_a_history(tmp_path):
    columns, _ = simulated_history(TWO_BRANCH, 0, 60, days=1, faults=False)
    with pytest.raises(InputError, match="not one steady state"):
        reconcile(TWO_BRANCH, saved(tmp_path, columns), alternating=Alternating())
