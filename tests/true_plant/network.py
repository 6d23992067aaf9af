"""The steady state of a case's network, by sweeping along its streams until nothing changes.

Inputs and results have hensoc's names and units, and are arrays with an entry for each operating point. Enthalpy is
quadratic in temperature. A heater or cooler holds its stream's target as far as it can; a bypass stays where it is put.
"""

import numpy as np

BARREL = 0.158987295
UNITS = {"bbl/d": BARREL / 24, "t/h": 1 / 3.6, "MW": 1000.0}
EXPONENTS = {"hot": 0.6, "cold": 0.8}


def number(value):
    if isinstance(value, str):
        size, unit = value.split()
        return float(size) * UNITS[unit]
    return float(value)


class Liquid:
    """A stream's flow key, its kg/s for one unit of that, and its specific heat c0 + c1 T."""

    def __init__(self, stream):
        self.key = next(key for key in ("mcp", "mass_flow", "volume_flow") if key in stream)
        self.mass, self.c0, self.c1 = 1.0, 1.0, 0.0
        if "api" in stream:
            gravity, factor = 141.5 / (131.5 + stream["api"]), 4.1868 * (0.055 * stream.get("watson_k", 11.8) + 0.35)
            per_fahrenheit = factor * (0.000815 - 0.000306 * gravity)
            self.c0, self.c1 = factor * (0.6811 - 0.308 * gravity) + 32 * per_fahrenheit, 1.8 * per_fahrenheit
            self.mass = 999.016 * gravity / 3600 if self.key == "volume_flow" else 1.0
        elif isinstance(heat := stream.get("specific_heat", 1.0), list):
            (low, at_low), (high, at_high) = heat
            self.c1 = (at_high - at_low) / (high - low)
            self.c0 = at_low - self.c1 * low
        else:
            self.c0 = heat

    def heat(self, temperature):
        return (self.c0 + self.c1 * temperature / 2) * temperature

    def temperature(self, heat):
        return 2 * heat / (self.c0 + np.sqrt(self.c0**2 + 2 * self.c1 * heat))


def effectiveness(ntu, ratio, flow, shells):
    """Incropera's table 11.3."""
    ratio = np.minimum(ratio, 1 - 1e-7)
    if flow == "parallel":
        return (1 - np.exp(-ntu * (1 + ratio))) / (1 + ratio)
    if flow == "counter":
        decay = np.exp(-ntu * (1 - ratio))
        return (1 - decay) / (1 - ratio * decay)
    assert flow == "shell", flow
    root = np.hypot(1, ratio)
    one = 2 / (1 + ratio + root / np.tanh(np.maximum(ntu, 1e-9) / shells * root / 2))
    power = ((1 - one) / (1 - one * ratio)) ** shells
    return (1 - power) / (1 - ratio * power)


class TrueNetwork:
    """`case` is a case file as tomllib reads it. `films` and `heat_loss`, by exchanger, replace what it states."""

    def __init__(self, case, films=None, heat_loss=None, exponents=EXPONENTS):
        self.case, self.exponents = case, exponents
        self.exchangers, self.splits = case["exchangers"], case.get("splits", {})
        self.films = films or {name: table.get("films", {}) for name, table in self.exchangers.items()}
        self.heat_loss = heat_loss or dict.fromkeys(self.exchangers, 0.0)
        self.liquids = {name: Liquid(stream) for name, stream in case["streams"].items()}
        self.nominal, self.sides = {}, {}
        for name, stream in case["streams"].items():
            key = self.liquids[name].key
            self.nominal |= {f"{name}.supply": float(stream["supply"]), f"{name}.{key}": number(stream[key])}
            self.sides[name] = stream.get("kind") or ("hot" if stream["target"] < stream["supply"] else "cold")
        for name, split in self.splits.items():
            shares = split.get("fractions") or dict.fromkeys(split["branches"], 1.0)
            self.nominal |= {f"{name}.{branch}": share / sum(shares.values()) for branch, share in shares.items()}
        for name, table in self.exchangers.items():
            self.nominal[f"{name}.ua"] = table["ua"] if "ua" in table else table["u"] * table["area"]
            if "bypass" in table:
                self.nominal[f"{name}.bypass"] = table.get("opening", 0.0)
        self._own = self._flows(self.nominal)

    def steady(self, inputs):
        """Every temperature, flow, duty and pressure drop, and the cost."""
        given = self.nominal | dict(inputs)
        values = dict(zip(given, np.broadcast_arrays(*map(np.atleast_1d, given.values())), strict=True))
        flows = self._flows(values)
        for name, table in self.exchangers.items():
            resistance = 1 / np.maximum(values[f"{name}.ua"], 1e-9)
            for side in ("hot", "cold"):
                passing = flows[name, side] * (1 - values[f"{name}.bypass"] if table.get("bypass") == side else 1)
                flows[name, side, "passing"] = passing = np.maximum(passing, 1e-9)
                growth = (passing / self._own[name, side]) ** -self.exponents[side] - 1
                resistance = resistance + self.films[name].get(side, 0) / self.nominal[f"{name}.ua"] * growth
                values[f"{name}.{side}_flow"] = flows[name, side]
            values[f"{name}.effective_ua"], values[f"{name}.duty"] = 1 / resistance, np.zeros_like(resistance)
        ends = {}
        for sweep in range(400):
            before = np.array([values[f"{name}.duty"] for name in self.exchangers])
            for name, stream in self.case["streams"].items():
                start = values[f"{name}.supply"]
                values[f"{name}.outlet"], drop = self._sweep(name, stream["path"], start, values, flows, ends)
                values[f"{name}.pressure_drop"] = drop + 0 * start
            after = np.array([values[f"{name}.duty"] for name in self.exchangers])
            if sweep > 1 and np.abs(after - before).max() < 1e-9 * np.abs(after).max() + 1e-12:
                return values | {"cost": self._cost(values)}
        raise ArithmeticError("the sweeps do not settle")

    def _flows(self, values):
        """The flow into each unit, by unit and side."""
        found = {}

        def follow(path, side, flow):
            for unit in path:
                found[unit, side] = flow
                if unit in self.splits:
                    paths = self.splits[unit]["branches"].items()
                    flow = sum(follow(p, side, flow * np.maximum(values[f"{unit}.{b}"], 1e-9)) for b, p in paths)
                flow = flow * (1 - self.case.get("flashes", {}).get(unit, {}).get("vapour", 0))
            return flow

        for name, liquid in self.liquids.items():
            follow(self.case["streams"][name]["path"], self.sides[name], values[f"{name}.{liquid.key}"] * liquid.mass)
        return found

    def _sweep(self, stream, path, temperature, values, flows, ends):
        """The temperature at the end of a path, and the pressure that it takes."""
        liquid, side, drop = self.liquids[stream], self.sides[stream], 0.0
        for unit in path:
            flow, inlet = flows[unit, side], temperature
            if unit in self.splits:
                heat, needs = 0.0, 0.0
                for branch, inner in self.splits[unit]["branches"].items():
                    end, need = self._sweep(stream, inner, inlet, values, flows, ends)
                    heat, needs = heat + values[f"{unit}.{branch}"] * liquid.heat(end), np.maximum(needs, need)
                    key = "mcp" if liquid.key == "mcp" else "mass_flow"
                    values[f"{unit}.{branch}.{key}"] = flow * values[f"{unit}.{branch}"]
                temperature, drop = liquid.temperature(heat), drop + needs
            elif unit in self.exchangers:
                temperature = self._exchange(unit, side, liquid, inlet, values, flows, ends)
                own = self.exchangers[unit].get("pressure_drop", {}).get(side, 0)
                drop = drop + own * (flows[unit, side, "passing"] / self._own[unit, side]) ** 1.8
                continue
            elif table := (self.case.get("heaters", {}) | self.case.get("coolers", {})).get(unit):
                sign, most = 1 if side == "cold" else -1, number(table.get("max_duty", np.inf))
                wanted = sign * flow * (liquid.heat(self.case["streams"][stream]["target"]) - liquid.heat(inlet))
                values[f"{unit}.duty"] = np.clip(wanted, 0, most)
                temperature = liquid.temperature(liquid.heat(inlet) + sign * values[f"{unit}.duty"] / flow)
            else:
                temperature = inlet - (self.case.get("desalters", {}) | self.case.get("flashes", {}))[unit]["drop"]
            values[f"{unit}.inlet"], values[f"{unit}.outlet"] = inlet, temperature
        return temperature, drop

    def _exchange(self, name, side, liquid, inlet, values, flows, ends):
        """One side's outlet, after its bypass has joined it again. The other side is as the last sweep left it."""
        table = self.exchangers[name]
        sign = {"hot": -1 / (1 - self.heat_loss[name]), "cold": 1}
        ends[name, side] = liquid, inlet
        if (name, "hot") in ends and (name, "cold") in ends:
            rates = []
            for each in ("hot", "cold"):
                (fluid, start), passing = ends[name, each], flows[name, each, "passing"] / abs(sign[each])
                end = fluid.temperature(fluid.heat(start) + np.sign(sign[each]) * values[f"{name}.duty"] / passing)
                rates.append(passing * (fluid.c0 + fluid.c1 * (start + end) / 2))
            least, ua = np.minimum(*rates), values[f"{name}.effective_ua"]
            share = effectiveness(
                ua / least, least / np.maximum(*rates), table.get("flow", "counter"), table.get("shells", 1)
            )
            values[f"{name}.duty"] = share * least * (ends[name, "hot"][1] - ends[name, "cold"][1])
        outlet = liquid.temperature(liquid.heat(inlet) + sign[side] * values[f"{name}.duty"] / flows[name, side])
        values[f"{name}.{side}_in"], values[f"{name}.{side}_out"] = inlet, outlet
        return outlet

    def _cost(self, values):
        economics, total = self.case.get("economics", {}), 0.0
        fired = economics.get("fuel_price", 0) * 0.0036 * economics.get("hours", 8400) / economics.get("efficiency", 1)
        for name, table in (self.case.get("heaters", {}) | self.case.get("coolers", {})).items():
            total = total + values[f"{name}.duty"] * (fired if table.get("fired") else table["price"])
        return total
