"""What the page and `reconcile` make of a record, against a plant that shares no code with the flowsheet."""

import re
from dataclasses import replace

import numpy as np
import pytest

from hensoc.services.client import Client
from hensoc.soc.law.model import TrainedSensor, load_model
from tests.contract.interface import STORED
from tests.services.running import fetch
from tests.true_plant import TrueNetwork, example

MIDNIGHT = 1_772_323_200  # 2026-03-01
PLANT = TrueNetwork(example("two-branch"))
FOULED = {"E1.ua": 30.0, "E2.ua": 70.0}
START, MOVED = 0.6, 0.35


def steady(share, sizes=()):
    inputs = FOULED | dict(sizes) | {"S.A": share, "S.B": 1 - share}
    return {
        name: np.asarray(x).item()
        for name, x in PLANT.steady({name: np.array([x]) for name, x in inputs.items()}).items()
    }


def words(html, part):
    """The text of the element with this id."""
    inside = re.search(rf'<(\w+) id="{part}".*?(?=\n<\w+ id=|\Z)', html, re.DOTALL)[0]
    return " ".join(re.sub(r"<[^>]*>", " ", inside).split())


def test_the_page_and_reconcile_find_the_plants_gain_fouling_and_faulty_sensor(serve, closing, cli, tmp_path):
    unmetered = load_model(STORED / "model-1-perceptron.json")
    meter = TrainedSensor("feed.mcp", "feed.mcp", "kW/K", 0.5, 80, 120)
    case = f'{unmetered.case}\n[measurements."feed.mcp"]\nnoise = 0.5\n'.replace("noise = ", "bias = 0.0\nnoise = ")
    model = replace(unmetered, name="metered", sensors=(*unmetered.sensors, meter), case=case, consistency=None)
    model.save(tmp_path / "metered.json")
    server, rng = (
        serve(tmp_path / "metered.json", STORED / "model-1-perceptron.json", web_port=0),
        np.random.default_rng(0),
    )
    client = closing(Client(server.address))

    def call(hour, share, name="metered", **offsets):
        values = steady(share)
        readings = {x.name: values[x.name] + 0.02 * rng.normal() + offsets.get(x.name, 0) for x in model.sensors}
        client.evaluate(readings | {"S.A": share}, name, time=MIDNIGHT + 3600 * hour)
        client.report_cycle("on", {"S.A": MOVED, "S.B": 1 - MOVED} if hour == 2 else None, model=name)
        return lambda: fetch(f"{server.page_url}panel/estimates?model={name}")[1]

    for hour in range(13):
        estimates = call(hour, START if hour <= 2 else MOVED)
    html = estimates()
    # The move is made in the first of ten hours, and the feed takes 100 kW for a kelvin.
    kilowatts = 0.95 * 100 * (steady(MOVED)["feed.outlet"] - steady(START)["feed.outlet"])
    shown = re.search(r"([\d.]+) kW ([\d.]+) MWh in 10 h", words(html, "gain"))
    assert (float(shown[1]), float(shown[2])) == pytest.approx((kilowatts, kilowatts / 100), rel=0.03)
    sizes = re.findall(r"E\d ([\d.]+) ±", words(html, "fouling"))
    assert list(map(float, sizes)) == pytest.approx(list(FOULED.values()), rel=0.02)
    clean = {name: max(PLANT.nominal[name], ua) for name, ua in FOULED.items()}
    gains = {x[:2]: 100 * (steady(MOVED, {x: clean[x]})["feed.outlet"] - steady(MOVED)["feed.outlet"]) for x in clean}
    listed = re.findall(r"(E\d) ([\d,.]+)", words(html, "cleanings"))
    assert [name for name, _ in listed] == sorted(gains, key=gains.get, reverse=True)
    assert {name: float(x.replace(",", "")) for name, x in listed} == pytest.approx(gains, rel=0.15)
    assert f"{steady(MOVED)['feed.outlet']:.1f} °C" in words(html, "network")

    (tmp_path / "case.toml").write_text(case, encoding="utf-8")
    client.export_record(tmp_path / "record.csv")
    reconciled = cli("reconcile", tmp_path / "case.toml", tmp_path / "record.csv", "--json").json
    assert {name: reconciled["values"][name] for name in FOULED} == pytest.approx(FOULED, rel=0.01)

    html = call(13, MOVED, **{"E1.hot_in": -60})()
    assert "cannot reproduce" in words(html, "network") and "±" not in words(html, "fouling")
    # Temperatures alone tell only the ratios of UAs and flows, and the spreads must say so.
    spreads = re.findall(r"± ([\d.]+)", words(call(0, MOVED, "two-branch")(), "fouling"))
    assert len(spreads) == 2 and all(float(x) > 0.1 * ua for x, ua in zip(spreads, FOULED.values(), strict=True))
