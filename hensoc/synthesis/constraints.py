"""The constraints of the kernel, with their slacks and multipliers. Compiled by numba.

A period's constraints are, in order: the unknowns' lower bounds, the sums, the cap on hot utility, two approaches for
each unit and, with several periods, an installed area that is enough for each unit. A fraction's lower bound is the
share of the flow that keeps its branch within the stream's limit: the branch's heat, over what the whole stream could
still exchange before it got there.
"""

from hensoc.synthesis.newton import (
    CAPPED,
    CHANGE,
    DUAL,
    DUAL_CHANGE,
    END,
    FIRED,
    FUEL,
    FURTHEST,
    FURTHEST_FIRED,
    LAST_END,
    LEAST,
    MOST,
    PRICE,
    PULL,
    RIGHT,
    SCALE,
    SHORTFALL,
    SLACK,
    VALUE,
    WEIGHT,
    X,
)
from hensoc.synthesis.wiring import (
    COUNT,
    EARLIER_STAGE,
    ENDS_BRANCH,
    FRACTION,
    ITSELF,
    SAME_BRANCH,
    SHARE,
    SPLIT,
    Floats,
    Ints,
    inner,
)

_TO_BOUNDARY = 0.98  # the share of a slack or a multiplier that one step may take
TO_SINGULARITY = 0.85  # the same for a fraction, an area or an end difference


@inner
def bound_branches(
    x: Floats, data: Floats, links: Ints, upstream: Ints, slopes: Floats, rows: Floats, units: int
) -> None:
    """Raise each fraction's lower bound. Its slopes go into `slopes` of the branch's last unit, rows 3 and 4."""
    for e in range(units):
        for side in range(2):
            if links[e, ENDS_BRANCH + side]:
                heat = room = fired = 0.0
                for j in range(links[e, COUNT]):
                    relation, value = upstream[e, j, 1 + side], x[upstream[e, j, 0]]
                    if (relation == SAME_BRANCH) | (relation == ITSELF):
                        heat, fired = heat + value, fired + data[FIRED, links[upstream[e, j, 0], 0]]
                    room -= value * (relation == EARLIER_STAGE)
                room += data[FURTHEST_FIRED if fired else FURTHEST, links[e, side]]
                rows[VALUE, links[e, SHARE + side]] -= heat / room
                for j in range(links[e, COUNT]):
                    relation = upstream[e, j, 1 + side]
                    own = (relation == SAME_BRANCH) | (relation == ITSELF)
                    slopes[e, 3 + side, j] = (relation == FRACTION) - (
                        own + (relation == EARLIER_STAGE) * heat / room
                    ) / room


@inner
def add_branches(
    matrix: Floats, vectors: Floats, links: Ints, upstream: Ints, slopes: Floats, rows: Floats, at: int, units: int
) -> None:
    """Add the fractions' lower bounds to the Newton system. Their own curvature is slight, and is left out."""
    for e in range(units):
        for side in range(2):
            if links[e, ENDS_BRANCH + side]:
                row = links[e, SHARE + side]
                for j in range(links[e, COUNT]):
                    i, slope = at + upstream[e, j, 0], slopes[e, 3 + side, j]
                    if slope != 0:
                        vectors[RIGHT, i] += slope * rows[PULL, row]
                        for k in range(j + 1):
                            matrix[i, at + upstream[e, k, 0]] += rows[WEIGHT, row] * slope * slopes[e, 3 + side, k]


@inner
def linear_part(
    x: Floats,
    gradient: Floats,
    data: Floats,
    links: Ints,
    sums: Ints,
    local: Floats,
    rows: Floats,
    n: int,
    units: int,
    sum_count: int,
    cap: float,
) -> float:
    """The values of a period's linear constraints, and the gradient of its running cost, which is returned."""
    cost = 0.0
    for i in range(n):
        rows[VALUE, i], gradient[i] = x[i], 0.0
    for e in range(units):
        hot, cold = links[e, 0], links[e, 1]
        gradient[e] = data[PRICE, hot] + data[PRICE, cold]
        cost += gradient[e] * x[e] + local[e, FUEL]
        cap -= data[CAPPED, hot] * x[e]
        rows[VALUE, e] -= local[e, LEAST]
    rows[VALUE, n + sum_count] = cap
    for r in range(sum_count):
        room, price = (1.0, 0.0) if sums[r, 0] == SPLIT else (data[MOST, sums[r, 0]], data[SHORTFALL, sums[r, 0]])
        for j in range(sums[r, 1]):
            room -= x[sums[r, 2 + j]]
            gradient[sums[r, 2 + j]] -= price
        rows[VALUE, n + r] = room
        cost += price * room
    return cost


@inner
def update_multipliers(rows: Floats, m: int, barrier: float, reach: float, dual_reach: float) -> float:
    """Move a period's slacks and multipliers. Returns the largest gap between a slack and its constraint."""
    worst = 0.0
    for r in range(m):
        value = rows[VALUE, r]
        slack = rows[SLACK, r] + reach * rows[CHANGE, r]
        slack = value if value > slack else slack
        dual, least = rows[DUAL, r] + dual_reach * rows[DUAL_CHANGE, r], 0.01 * barrier / slack
        dual = dual if dual > least else least
        rows[SLACK, r], rows[DUAL, r], rows[WEIGHT, r] = slack, dual, dual / slack
        rows[PULL, r] = (barrier - dual * (value - slack)) / slack
        worst = slack - value if slack - value > worst else worst
    return worst


@inner
def add_linear(
    matrix: Floats,
    vectors: Floats,
    data: Floats,
    links: Ints,
    sums: Ints,
    rows: Floats,
    at: int,
    n: int,
    units: int,
    sum_count: int,
    scale: float,
) -> None:
    """Begin a period's block of the Newton system with its duties' bounds, sums and cap."""
    for i in range(n):
        capped = data[CAPPED, links[i, 0]] if i < units else 0.0
        for k in range(i + 1):
            matrix[at + i, at + k] = rows[WEIGHT, n + sum_count] * data[CAPPED, links[k, 0]] if capped else 0.0
        matrix[at + i, at + i] += rows[WEIGHT, i] * (i < units)
        vectors[RIGHT, at + i] = rows[PULL, i] * (i < units) - capped * rows[PULL, n + sum_count]
        vectors[SCALE, at + i] = scale / (vectors[X, at + i] * vectors[X, at + i])
    for r in range(sum_count):
        for j in range(sums[r, 1]):
            i = at + sums[r, 2 + j]
            vectors[RIGHT, i] -= rows[PULL, n + r]
            for k in range(j + 1):
                matrix[i, at + sums[r, 2 + k]] += rows[WEIGHT, n + r]


@inner
def changes(
    x: Floats,
    step: Floats,
    data: Floats,
    links: Ints,
    upstream: Ints,
    sums: Ints,
    local: Floats,
    slopes: Floats,
    rows: Floats,
    n: int,
    units: int,
    sum_count: int,
) -> float:
    """How a step changes a period's constraints, but for the installed areas. Returns by how much to shorten it."""
    limit, capped, at_ends = 1.0, 0.0, n + sum_count + 1
    for i in range(n):
        rows[CHANGE, i] = step[i]
        excess = -step[i] / (TO_SINGULARITY * x[i]) if i >= units else 0.0
        limit = excess if excess > limit else limit
    for r in range(sum_count):
        rows[CHANGE, n + r] = 0.0
        for j in range(sums[r, 1]):
            rows[CHANGE, n + r] -= step[sums[r, 2 + j]]
    for e in range(units):
        capped -= data[CAPPED, links[e, 0]] * step[e]
        one = two = area = 0.0
        for j in range(links[e, COUNT]):
            change = step[upstream[e, j, 0]]
            one, two, area = (
                one + slopes[e, 0, j] * change,
                two + slopes[e, 1, j] * change,
                area + slopes[e, 2, j] * change,
            )
        for side in range(2):
            if links[e, ENDS_BRANCH + side]:
                change = 0.0
                for j in range(links[e, COUNT]):
                    change += slopes[e, 3 + side, j] * step[upstream[e, j, 0]]
                rows[CHANGE, links[e, SHARE + side]] = change
        rows[CHANGE, at_ends + 2 * e], rows[CHANGE, at_ends + 2 * e + 1] = one, two
        rows[CHANGE, at_ends + 2 * units + e] = -area
        local[e, LAST_END], local[e, LAST_END + 1] = local[e, END], local[e, END + 1]
        one, two = one / local[e, END], two / local[e, END + 1]
        excess = -(one if one < two else two) / TO_SINGULARITY
        limit = excess if excess > limit else limit
    rows[CHANGE, n + sum_count] = capped
    return limit


@inner
def boundaries(rows: Floats, m: int, limit: float, dual_limit: float) -> tuple[float, float, float, float]:
    """By how much to shorten the primal and dual steps, and the new multipliers times the values and the changes."""
    held = moved = 0.0
    for r in range(m):
        value, slack, dual, change = rows[VALUE, r], rows[SLACK, r], rows[DUAL, r], rows[CHANGE, r]
        wanted = rows[PULL, r] - rows[WEIGHT, r] * change
        held, moved = held + wanted * value, moved + wanted * change
        rows[CHANGE, r], rows[DUAL_CHANGE, r] = change + value - slack, wanted - dual
        excess, dual_excess = -rows[CHANGE, r] / (_TO_BOUNDARY * slack), (dual - wanted) / (_TO_BOUNDARY * dual)
        limit = excess if excess > limit else limit
        dual_limit = dual_excess if dual_excess > dual_limit else dual_limit
    return limit, dual_limit, held, moved


@inner
def first_multipliers(
    rows: Floats,
    data: Floats,
    sums: Ints,
    marginal: Floats,
    n: int,
    sum_count: int,
    at_areas: int,
    m: int,
    periods: int,
    barrier: float,
) -> None:
    for r in range(m):
        rows[SLACK, r] = rows[VALUE, r] if rows[VALUE, r] > 1e-6 else 0.1 - rows[VALUE, r]
        rows[DUAL, r] = barrier / rows[SLACK, r] if r < at_areas else marginal[r - at_areas] / periods
        rows[CHANGE, r] = rows[DUAL_CHANGE, r] = 0.0
    for r in range(sum_count):
        if sums[r, 0] != SPLIT:
            rows[DUAL, n + r] += data[SHORTFALL, sums[r, 0]]
