"""Random small trains, and their cheapest schedules by a calculation that shares nothing with hensoc."""

from itertools import product

import numpy as np

from hensoc.case.loading import case_from_data

PERIOD, FEED, SUPPLY, U, FUEL = 1400.0, 150.0, 100.0, 0.5, 6.0
GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5


class SmallTrain:
    """The feed passes each exchanger in turn. With `split`, the first two are in parallel."""

    def __init__(self, seed, count=3, periods=7, split=False, **rules):
        rng, self.split, self.periods, self.rules = np.random.default_rng(seed), split, periods, rules
        self.names = [f"E{number + 1}" for number in range(count)]
        self.hot = 200 + 40 * np.arange(count) + rng.uniform(-25, 25, count)
        self.rate, self.area, self.fouling, self.since, self.takes, self.cost = rng.uniform(
            (40, 60, 0.5, 0, 50, 2000), (130, 250, 2.5, 6000, 300, 15000), (count, 6)
        ).T

    def case(self, **tables):
        path = ["S", *self.names[2:]] if self.split else self.names
        streams, exchangers = {"feed": {"kind": "cold", "supply": SUPPLY, "mcp": FEED, "path": path}}, {}
        for i, name in enumerate(self.names):
            streams[f"H{i}"] = {"kind": "hot", "supply": self.hot[i], "mcp": self.rate[i], "path": [name]}
            law = {"rate": self.fouling[i], "since": self.since[i]}
            exchangers[name] = {"area": self.area[i], "u": U, "fouling": law}
        each = {key: dict(zip(self.names, getattr(self, key), strict=True)) for key in ("takes", "cost")}
        data = {"format": 1, "maximize": "feed.outlet", "streams": streams, "exchangers": exchangers}
        data |= {"economics": {"fuel_price": FUEL}, "cleaning": {"periods": self.periods, "period": PERIOD} | each}
        data["cleaning"] |= self.rules
        splits = {"S": {"branches": {"A": ["E1"], "B": ["E2"]}}} if self.split else {}
        return case_from_data(data | {"splits": splits} | tables)

    def outlet(self, ua):
        """At the best split, for UAs [point, exchanger]."""

        def heated(i, inlet, flow):
            least, most = np.minimum(flow, self.rate[i]), np.maximum(flow, self.rate[i])
            decay = np.exp(-ua[:, i, None] / least * (1 - least / most))
            return inlet + (1 - decay) / (1 - least / most * decay) * least * (self.hot[i] - inlet) / flow

        temperature, share = SUPPLY, np.linspace(1e-9, 1 - 1e-9, 201)
        if self.split:
            temperature = share * heated(0, SUPPLY, share * FEED) + (1 - share) * heated(1, SUPPLY, (1 - share) * FEED)
        for i in range(2 * self.split, len(self.names)):
            temperature = heated(i, temperature, FEED)
        return temperature.max(axis=1)

    def ua(self, ages):
        return np.where(ages < 0, 0.0, self.area / (1 / U + self.fouling * np.abs(ages) / 8760))

    def period_costs(self, period, last, coldest=-np.inf):
        """For each row of `last`, which has every exchanger's latest cleaning, from 1, or 0."""
        takes, turnaround = self.takes.copy(), self.rules.get("turnaround")
        for group in self.rules.get("together", ()):
            members = np.isin(self.names, group)
            takes[members] = takes[members].max()
        back = np.where(last > 0, (last - 1) * PERIOD + takes * (last != turnaround), -self.since)
        edges, clean = (period - 1) * PERIOD + np.unique([0, *takes, PERIOD]), self.outlet(U * self.area[None])
        costs = (last == period) @ self.cost * (period != turnaround)
        for start, length in zip(edges, np.diff(edges), strict=False):
            for node in GAUSS:
                lost = FEED * (clean - self.outlet(self.ua(start + node * length - back)))
                costs = costs + lost * length / 2 * 0.0036 * FUEL
            if np.isfinite(coldest):
                costs[self.outlet(self.ua(start + length - 1e-6 - back)) < coldest] = np.inf
        return costs

    def allowed(self, period, cleaned):
        rules, names = self.rules, {name for name, now in zip(self.names, cleaned, strict=True) if now}
        if period == rules.get("turnaround"):
            return all(cleaned)
        return (
            len(names) <= (0 if period in rules.get("forbidden", ()) else rules.get("at_once", len(cleaned)))
            and not names & set(rules.get("no_bypass", ()))
            and all(len(names & set(group)) in (0, len(group)) for group in rules.get("together", ()))
        )

    def least_cost(self, coldest=-np.inf):
        totals = {(0,) * len(self.names): 0.0}
        for period in range(1, self.periods + 1):
            choices = [x for x in product((False, True), repeat=len(self.names)) if self.allowed(period, x)]
            reached = {}
            for (last, total), cleaned in product(totals.items(), choices):
                state = tuple(period if now else before for before, now in zip(last, cleaned, strict=True))
                reached[state] = min(total, reached.get(state, np.inf))
            costs = self.period_costs(period, np.array(list(reached)), coldest)
            totals = {state: total + cost for (state, total), cost in zip(reached.items(), costs, strict=True)}
        return min(totals.values())

    def cost_of(self, schedule, coldest=-np.inf):
        """Infinite if it breaks a rule."""
        last, total = np.zeros(len(self.names), dtype=int), 0.0
        for period in range(1, self.periods + 1):
            cleaned = [period in schedule[name] or period == self.rules.get("turnaround") for name in self.names]
            last[cleaned] = period
            total += self.period_costs(period, last[None], coldest)[0] if self.allowed(period, cleaned) else np.inf
        return total
