"""The optimum of a network by SCIP, from balances written here. It shares nothing with the simulator but the case."""

import pyomo.environ as pyo

from hensoc.numerics.pyomo_solvers import solve


def pyomo_optimum(case, settings):
    """The best objective, for counter-current exchangers and constant capacity rates; None if nothing is feasible.

    The duty is a free variable under an exchanger's capacity where it has a bypass, so no holder logic is needed.
    Every exchanger must have its hot side the hotter, even when idle, so the cases must have their optimum there.
    """
    model = pyo.ConcreteModel()
    model.unknowns, model.rules = pyo.VarList(), pyo.ConstraintList()
    supplies = [settings.get(f"{name}.supply", stream.supply) for name, stream in case.streams.items()]
    ends = supplies + [stream.target for stream in case.streams.values() if stream.target is not None]

    def unknown(low, high):
        variable = model.unknowns.add()
        variable.bounds = low, high
        return variable

    values, sides = {}, {name: {} for name in case.exchangers}
    for name in (*case.exchangers, *case.utility_units):
        values[f"{name}.duty"] = unknown(0, 1e6)

    def walk(path, side, temperature, rate):
        for unit in path:
            after = unknown(min(ends), max(ends))
            if unit in case.splits:
                split = case.splits[unit]
                shares = {x: unknown(1e-3, 1) if x in split.movable else split.start[x] for x in split.branches}
                if split.movable:
                    model.rules.add(sum(shares.values()) == 1)
                parts = (
                    shares[x] * walk(way, side, temperature, rate * shares[x]) for x, way in split.branches.items()
                )
                model.rules.add(after == sum(parts))
            else:
                model.rules.add(rate * (after - temperature) == values[f"{unit}.duty"] * (1 if side == "cold" else -1))
                if unit in sides:
                    sides[unit][side] = temperature, after
                    values[f"{unit}.{side}_out"] = after
            temperature = after
        return temperature

    for (name, stream), supply in zip(case.streams.items(), supplies, strict=True):
        values[f"{name}.outlet"] = walk(stream.path, stream.side, supply, settings.get(f"{name}.mcp", stream.mcp))
        if stream.target is not None:
            model.rules.add(values[f"{name}.outlet"] == stream.target)
    for name, exchanger in case.exchangers.items():
        (hot_in, hot_out), (cold_in, cold_out) = sides[name]["hot"], sides[name]["cold"]
        # With ln(first/second) = 2z, the log mean is the geometric mean times sinh(z)/z, whose series has no pole.
        root, z = unknown(1e-3, 400), unknown(-4, 4)
        model.rules.add(hot_in - cold_out == root * pyo.exp(z))
        model.rules.add(hot_out - cold_in == root * pyo.exp(-z))
        series = 1 + z**2 / 6 + z**4 / 120 + z**6 / 5040 + z**8 / 362880 + z**10 / 39916800
        capacity = settings.get(f"{name}.ua", exchanger.ua) * root * series
        duty = values[f"{name}.duty"]
        model.rules.add(duty <= capacity if exchanger.bypass else duty == capacity)
    for name, limit in case.limits.items():
        model.rules.add((limit.min, values[name], limit.max))
    values["cost"] = sum(case.price_of(unit) * values[f"{name}.duty"] for name, unit in case.utility_units.items())
    model.goal = pyo.Objective(expr=values[case.objective], sense=pyo.maximize if case.maximize else pyo.minimize)
    result = solve(model, "scip", time_limit=60, gap=2e-5)
    assert result.status in ("optimal", "infeasible"), result
    return pyo.value(model.goal) if result.status == "optimal" else None
