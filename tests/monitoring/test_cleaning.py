import numpy as np
import pytest

from hensoc.case.loading import load_case
from hensoc.errors import InputError
from hensoc.monitoring.cleaning import clean
from hensoc.monitoring.history import History, Tag, read_history
from hensoc.monitoring.reconciliation.reconcile import reconcile
from tests.monitoring.histories import hours, saved, simulated_history

THERMOMETER = Tag("T", "T", "°C", 0.2, lower=-273.15)
MINUTES = np.datetime64("2025-01-01", "ms") + np.arange(3000) * np.timedelta64(1, "m")


def signal(seed=0):
    return 100 + 3 * np.sin(np.arange(3000) / 400) + np.random.default_rng(seed).normal(0, 0.2, 3000)


def cleaned(values, tag=THERMOMETER, **options):
    history = History("simulated", [tag], values[:, None].copy(), MINUTES)
    clean(history, **options)
    return np.flatnonzero(np.isnan(history.values[:, 0])).tolist(), {x.reason: x.count for x in history.left_out}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("decimals", [4, 1, 0])
def test_a_healthy_signal_is_left_alone_however_it_is_rounded(seed, decimals):
    assert len(cleaned(signal(seed).round(decimals), Tag("T", "T", "°C", max(0.2, 0.4 * 10**-decimals)))[0]) == 0


def test_spikes_sentinels_and_frozen_runs_are_left_out_and_nothing_else():
    values = signal()
    values[[0, 500, 501]] += 4
    values[[900, 901]] = -9999, 1e30
    values[2000:2030] = values[2000]
    rows, reasons = cleaned(values)
    assert rows == [0, 500, 501, 900, 901, *range(2000, 2030)]
    assert reasons == {"impossible value": 2, "frozen": 30, "outlier": 3}


def test_a_transient_is_left_out_until_it_has_settled():
    values = signal()
    values[1000:] += 10 * (1 - np.exp(-np.arange(2000) / 10))
    rows, reasons = cleaned(values)
    assert set(reasons) == {"not steady"}
    assert set(range(1003, 1045)) <= set(rows) <= set(range(1000, 1085))
    assert cleaned(values, settling="0")[0] == []


def test_a_valve_may_rest_and_a_percentage_needs_its_unit():
    valve = Tag("V", "V", "", 0.005, 0, 1, rests=True)
    assert cleaned(np.full(3000, 0.4), valve)[0] == []
    with pytest.raises(InputError, match=r"V \[%\]"):
        cleaned(np.full(3000, 40.0), valve)


def test_rows_are_put_in_order_and_repeats_dropped(tmp_path):
    order = [2, 0, 1, 1, 3]
    path = saved(tmp_path, {"time": hours(4)[order], "V [%]": np.array([10.0, 20, 30, 40])[order]})
    history = read_history(path, [Tag("V", "V", "", 0.005, 0, 1), THERMOMETER])
    assert history.values[:, 0] == pytest.approx([0.1, 0.2, 0.3, 0.4])
    assert history.names == ["V"] and "no column for T" in " ".join(history.notes)


def test_crossed_temperatures_and_shutdowns_are_left_out(tmp_path):
    case = load_case("two-branch")
    columns, _ = simulated_history(case, 0, 300, extra=[("feed.mcp", 1)], faults=False)
    columns["E1.hot_out"][100:120] -= 60
    columns["feed.mcp"][200:210] = np.linspace(0, 0.1, 10)
    left_out = {x.reason: x.count for x in reconcile(case, saved(tmp_path, columns), settling="0").history.left_out}
    assert (left_out["impossible temperatures at E1"], left_out["feed is not flowing"]) == (20, 10)


def test_nothing_usable_is_an_error():
    with pytest.raises(InputError, match=r"no usable reading is left \(impossible value\)"):
        cleaned(np.full(3000, -9999.0))
