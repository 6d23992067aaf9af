"""The cheapest duties and split fractions of one structure: a primal-dual interior point method, compiled by numba.

A period's `n` unknowns are the units' duties and then the branches' fractions; with several periods the installed areas
follow the last period's. Mixing is non-isothermal and the log mean is exact. Nothing is an equality: a split's
fractions sum to at most one, since more flow never harms a branch, and a stream's duties to at most its load, the rest
being charged as a shortfall. So every structure has a solution, and an infeasible one shows how far it falls short.
"""

from hensoc.synthesis.constraints import (
    TO_SINGULARITY,
    add_branches,
    add_linear,
    bound_branches,
    boundaries,
    changes,
    first_multipliers,
    linear_part,
    update_multipliers,
)
from hensoc.synthesis.newton import (
    APPROACH,
    AREA,
    CHANGE,
    DUAL,
    END,
    EXPONENT,
    FIXED,
    FUEL_BY_DUTY,
    FUEL_BY_END,
    GRADIENT,
    LAST_END,
    MOST,
    PRICE,
    PULL,
    RIGHT,
    SCALE,
    SIZE_COST,
    STEP,
    SURCHARGE,
    VALUE,
    WEIGHT,
    X,
    add_unit,
    evaluate,
    newton_step,
)
from hensoc.synthesis.wiring import COUNT, SHARE, SPLIT, START, Floats, Ints, compiled, inner

SOLVED, CUT_OFF, UNFINISHED, FAILED = range(4)

_SMALL_AREA = 1e-4  # m²; keeps the slope of a power law finite at zero
_START_TRIES = 150  # each takes a tenth off the duties that break an approach, which in the end leaves a millionth


@inner
def _law(links: Ints, e: int) -> int:
    """The column of `data` that has a unit's cost law: its utility's, if it has one."""
    return int(links[e, 0] if links[e, 0] > links[e, 1] else links[e, 1])


@inner
def _start(x: Floats, table: Floats, data: Floats, links: Ints, sums: Ints, n: int, sum_count: int) -> None:
    """A point inside every sum, with fractions in proportion to the branches' duties."""
    for i in range(n):
        x[i] = 0.0
    for e in range(len(table)):
        x[e] = 0.95 * table[e, START]
        for side in range(2):
            if links[e, SHARE + side] >= 0:
                x[links[e, SHARE + side]] += x[e]
    for r in range(sum_count):
        used, split = 0.0, sums[r, 0] == SPLIT
        for j in range(sums[r, 1]):
            used += x[sums[r, 2 + j]]
        room = 0.98 if split else 0.95 * data[MOST, sums[r, 0]]
        if split or used > room:
            for j in range(sums[r, 1]):
                x[sums[r, 2 + j]] *= room / used


@inner
def _ease(x: Floats, data: Floats, links: Ints, upstream: Ints, local: Floats, slopes: Floats, units: int) -> None:
    """Lower the duties of a start until the approaches hold, or, failing that, until no temperatures cross."""
    for attempt in range(_START_TRIES):
        eased = False
        for e in range(units):
            evaluate(x, data, links[e], upstream[e], local[e], slopes[e], e)
            wanted = 1.01 * local[e, APPROACH] + 0.3 if attempt < 12 else 0.0
            end = 0 if local[e, END] < local[e, END + 1] else 1
            if not local[e, END + end] > wanted:
                eased = True
                for j in range(links[e, COUNT]):
                    if slopes[e, end, j] < 0:
                        x[upstream[e, j, 0]] *= 0.9
        if not eased:
            break


@inner
def _assemble(
    matrix: Floats,
    vectors: Floats,
    data: Floats,
    links: Ints,
    upstream: Ints,
    local: Floats,
    slopes: Floats,
    rows: Floats,
    at: int,
    at_ends: int,
    installed: int,
    units: int,
) -> None:
    """Add a period's units to the Newton system. `installed` is the first area among the unknowns, or else 0."""
    x = vectors[X]
    for e in range(units):
        row, area_row = at_ends + 2 * e, at_ends + 2 * units + e
        if installed:
            weight, outer, pull, push = rows[DUAL, area_row], rows[WEIGHT, area_row], rows[PULL, area_row], 0.0
            matrix[installed + e, installed + e] += outer
            vectors[RIGHT, installed + e] += pull
        else:
            # A concave cost's curvature is left out: its tangent lies above it, and keeps the matrix definite.
            area, law = local[e, AREA] + _SMALL_AREA, _law(links, e)
            power = data[EXPONENT, law]
            weight = push = data[SIZE_COST, law] * (1 + local[e, SURCHARGE]) * power * area ** (power - 1)
            outer, pull = (weight * (power - 1) / area if power > 1 else 0.0), 0.0
        add_unit(matrix, x[at:], data, links[e], upstream[e], local[e], slopes[e], rows, at, e, row, weight, outer)
        vectors[GRADIENT, at + e] += local[e, FUEL_BY_DUTY]
        for j in range(links[e, COUNT]):
            i, of_area = at + upstream[e, j, 0], slopes[e, 2, j]
            vectors[GRADIENT, i] += push * of_area + local[e, FUEL_BY_END] * slopes[e, 1, j]
            vectors[RIGHT, i] += (
                slopes[e, 0, j] * rows[PULL, row] + slopes[e, 1, j] * rows[PULL, row + 1] - pull * of_area
            )
            if installed:
                matrix[installed + e, i] -= outer * of_area


@inner
def _capital(
    matrix: Floats,
    vectors: Floats,
    data: Floats,
    links: Ints,
    local: Floats,
    rows: Floats,
    installed: int,
    at_areas: int,
    units: int,
    first: bool,
    scale: float,
) -> tuple[float, float]:
    """The cost of the units as needed, and of the areas installed. Begins the latter's rows of the Newton system."""
    needed = bought = fixed = 0.0
    x = vectors[X]
    for e in range(units):
        largest, law = 0.0, _law(links, e)
        factor, power = data[SIZE_COST, law] * (1 + local[0, e, SURCHARGE]), data[EXPONENT, law]
        fixed += data[FIXED, law]
        for p in range(len(local)):
            largest = local[p, e, AREA] if local[p, e, AREA] > largest else largest
        needed += factor * (largest + _SMALL_AREA) ** power
        if installed:
            i = installed + e
            x[i] = 1.5 * largest + _SMALL_AREA if first else x[i]
            area = x[i] + _SMALL_AREA
            cost = factor * area**power
            bought += cost
            for k in range(i):
                matrix[i, k] = 0.0
            matrix[i, i] = cost * power * (power - 1) / (area * area) if power > 1 else 0.0
            vectors[GRADIENT, i], vectors[RIGHT, i], vectors[SCALE, i] = power * cost / area, 0.0, scale / (area * area)
            for p in range(len(local)):
                rows[p, VALUE, at_areas + e] = x[i] - local[p, e, AREA]
    return needed + fixed, bought if installed else needed


@inner
def _inside(
    x: Floats,
    data: Floats,
    links: Ints,
    upstream: Ints,
    local: Floats,
    slopes: Floats,
    rows: Floats,
    at_ends: int,
    units: int,
    keep: float,
) -> bool:
    """Evaluate a period's units. False if an end difference has fallen under `keep` times its last value."""
    inside = True
    for e in range(units):
        evaluate(x, data, links[e], upstream[e], local[e], slopes[e], e)
        for end in range(2):
            rows[VALUE, at_ends + 2 * e + end] = local[e, END + end] - local[e, APPROACH]
            inside &= local[e, END + end] > keep * local[e, LAST_END + end]
    return inside


@inner
def _lasting(vectors: Floats, data: Floats, links: Ints, n: int, block: int, units: int) -> float:
    """The fixed cost of the units that the step does not drive toward zero duty."""
    fixed = 0.0
    for e in range(units):
        lasts = False
        for i in range(e, block, n):
            lasts |= vectors[STEP, i] > -0.4 * vectors[X, i]
        fixed += lasts * data[FIXED, _law(links, e)]
    return fixed


@compiled
def solve(
    table: Floats,
    data: Floats,
    cap: float,
    links: Ints,
    upstream: Ints,
    sums: Ints,
    local: Floats,
    slopes: Floats,
    vectors: Floats,
    rows: Floats,
    matrix: Floats,
    factor: Floats,
    n: int,
    sum_count: int,
    tolerance: float,
    cutoff: float,
    most_steps: int,
) -> tuple[int, float, int]:
    """Returns a status, the annual cost and the number of steps. The solution is left in `vectors` and `local`.

    It stops early, with an estimate of the cost, once the dual of its quadratic model lies above `cutoff`.
    `cap` is the most heat from all hot utilities together.
    """
    units, periods = len(table), len(data)
    block, at_ends = periods * n, n + sum_count + 1
    installed, at_areas = (block if periods > 1 else 0), at_ends + 2 * units
    total, m = (block + units, at_areas + units) if installed else (block, at_areas)
    x, step, gradient = vectors[X], vectors[STEP], vectors[GRADIENT]
    for p in range(periods):
        _start(x[p * n :], table, data[p], links, sums, n, sum_count)
        _ease(x[p * n :], data[p], links, upstream, local[p], slopes[p], units)
    barrier = reach = dual_reach = shift = size = 0.0
    steps, status = 0, UNFINISHED
    while True:
        inside, running = True, 0.0
        for p in range(periods):
            own = x[p * n :]
            inside &= _inside(
                own, data[p], links, upstream, local[p], slopes[p], rows[p], at_ends, units, 0.1 if steps else 0.0
            )
            running += linear_part(
                own, gradient[p * n :], data[p], links, sums, local[p], rows[p], n, units, sum_count, cap
            )
            bound_branches(own, data[p], links, upstream, slopes[p], rows[p], units)
        if not inside:
            if not reach > 1e-9:
                return FAILED, 0.0, steps
            reach /= 2
            for i in range(total):
                x[i] -= reach * step[i]
            continue
        needed, bought = _capital(
            matrix, vectors, data[0], links, local, rows, installed, at_areas, units, steps == 0, size / block
        )
        if status == SOLVED or steps == most_steps:
            return status, running + needed, steps
        if steps == 0:
            size = needed + 1e-6
            for e in range(units):
                for side in range(2):
                    size += x[e] * periods * abs(data[0, PRICE, links[e, side]])
            barrier = size / (m * periods)
        worst = 0.0
        for p in range(periods):
            if steps == 0:
                first_multipliers(rows[p], data[p], sums, gradient[block:], n, sum_count, at_areas, m, periods, barrier)
            worst += update_multipliers(rows[p], m, barrier, reach, dual_reach)
            add_linear(matrix, vectors, data[p], links, sums, rows[p], p * n, n, units, sum_count, size / block)
            add_branches(matrix, vectors, links, upstream, slopes[p], rows[p], p * n, units)
            _assemble(
                matrix,
                vectors,
                data[p],
                links,
                upstream,
                local[p],
                slopes[p],
                rows[p],
                p * n,
                at_ends,
                installed,
                units,
            )
        shift = newton_step(matrix, factor, vectors, n, block, total, 0.3 * shift if shift > 0.004 else 0.0)
        if shift < 0:
            return FAILED, 0.0, steps

        slope, limit, dual_limit, held, moved = 0.0, 1.0, 1.0, 0.0, 0.0
        for i in range(total):
            slope += gradient[i] * step[i]
        for p in range(periods):
            excess = changes(
                x[p * n :],
                step[p * n :],
                data[p],
                links,
                upstream,
                sums,
                local[p],
                slopes[p],
                rows[p],
                n,
                units,
                sum_count,
            )
            for i in range(block, total):
                rows[p, CHANGE, at_areas + i - block] += step[i]
                excess = -step[i] / (TO_SINGULARITY * x[i]) if -step[i] > excess * TO_SINGULARITY * x[i] else excess
            limit, dual_limit, by_value, by_change = boundaries(
                rows[p], m, excess if excess > limit else limit, dual_limit
            )
            held, moved = held + by_value, moved + by_change
        reach, dual_reach = 1 / limit, 1 / dual_limit
        floor = (
            running
            + bought
            + (slope - moved - abs(slope - moved)) / 2
            - held
            + _lasting(vectors, data[0], links, n, block, units)
        )
        if steps > 0 and floor > cutoff and reach + dual_reach > 0.25:
            return CUT_OFF, floor, steps
        for i in range(total):
            x[i] += reach * step[i]
        steps += 1
        if barrier * m * periods > tolerance * size:
            barrier *= 0.06 if reach + dual_reach > 1.6 else 0.45 if reach + dual_reach > 1 else 0.6
        elif reach > 0.9 and abs(slope) <= 10 * tolerance * size and worst < 1e4 * tolerance:
            status = SOLVED
