"""The values, derivatives and linear algebra of the kernel's Newton steps. Compiled by numba.

Only scalar loops are used, and the functions are short, because both keep the first run's compiling to a few seconds.
"""

import math

import numpy as np

from hensoc.synthesis.wiring import (
    COUNT,
    EARLIER_STAGE,
    FRACTION,
    ITSELF,
    SAME_BRANCH,
    SHARE,
    Floats,
    Ints,
    inner,
)

# Rows of `data[period]`, by stream. For a utility OUTLET is its target and SLOPE is 0; for a process stream they are
# its supply and 1/mcp. MOST is a stream's load or a utility's largest duty. A utility's PRICE is weighted by the
# period's share of the year, and SHORTFALL is the price of heat that a stream lacks. FURTHEST is the heat at which the
# whole stream would be as hot or cold as a branch may get, and FURTHEST_FIRED the same for a branch with a furnace.
SUPPLY, OUTLET, SLOPE, MOST, RESISTANCE, PRICE, SHORTFALL, CAPPED, FURTHEST, FURTHEST_FIRED = range(10)
# GIVE is how far a return may slide toward the supply, and FIRED marks a price that then rises. The rest is the cost
# law of the units whose higher-numbered side this is; BY_HEAT marks a law of the duty, which stands in for the area.
GIVE, FIRED, FIXED, SIZE_COST, EXPONENT, BY_HEAT, DATA_ROWS = range(10, 17)
# Entries of `local[period, unit]`. The caller sets what is added to the two end differences, the least duty, the least
# approach, and by what share the unit's area costs more than its law says.
OFFSET, LEAST, APPROACH, SURCHARGE = 0, 2, 3, 4
END, AREA, BY_DUTY, BY_END, CURVATURE, LAST_END = 5, 7, 8, 9, 11, 14
# END has a return where it has slid as far as it may. FUEL is the cost of a stack that is hotter than its lowest, and
# its derivatives follow.
FUEL, FUEL_BY_DUTY, FUEL_BY_END, FUEL_CURVATURE, LOCAL_COLUMNS = range(16, 21)
# Rows of `vectors`, by unknown.
X, STEP, RIGHT, GRADIENT, SCALE, VECTORS = range(6)
# Rows of `rows[period]`, by constraint.
VALUE, SLACK, DUAL, CHANGE, DUAL_CHANGE, WEIGHT, PULL, ROWS = range(8)

_ROUNDING = (
    0.5  # K; a return starts to slide within this of its corner, and not at it, so that Newton's method converges
)


@inner
def evaluate(x: Floats, data: Floats, link: Ints, upstream: Ints, local: Floats, slopes: Floats, e: int) -> None:
    """One unit's end differences (the hot end first) and area in one period, with their derivatives."""
    hot, cold, duty = link[0], link[1], x[e]
    a = data[SUPPLY, hot] - data[OUTLET, cold] + local[OFFSET]
    b = data[OUTLET, hot] - data[SUPPLY, cold] + local[OFFSET + 1]
    hot_slope, cold_slope = data[SLOPE, hot], data[SLOPE, cold]
    hot_steep = hot_slope / x[link[SHARE]] if link[SHARE] >= 0 else hot_slope
    cold_steep = cold_slope / x[link[SHARE + 1]] if link[SHARE + 1] >= 0 else cold_slope
    hot_before = cold_before = 0.0
    for j in range(link[COUNT]):
        value, on_hot, on_cold = x[upstream[j, 0]], upstream[j, 1], upstream[j, 2]
        if on_hot == FRACTION:
            slopes[0, j], slopes[1, j] = hot_before * hot_steep / value, (hot_before + duty) * hot_steep / value
        elif on_cold == FRACTION:
            slopes[0, j], slopes[1, j] = (cold_before + duty) * cold_steep / value, cold_before * cold_steep / value
        else:
            shared = hot_slope * (on_hot == EARLIER_STAGE) + hot_steep * (on_hot == SAME_BRANCH)
            shared += cold_slope * (on_cold == EARLIER_STAGE) + cold_steep * (on_cold == SAME_BRANCH)
            one, two = shared + cold_steep * (on_hot == ITSELF), shared + hot_steep * (on_hot == ITSELF)
            hot_before += value * (on_hot == SAME_BRANCH)
            cold_before += value * (on_cold == SAME_BRANCH)
            slopes[0, j], slopes[1, j] = -one, -two
            a -= one * value
            b -= two * value
    hot_slides, cold_slides = data[GIVE, hot] > 0, data[GIVE, cold] > 0
    local[END], local[END + 1] = a + data[GIVE, cold], b + data[GIVE, hot]
    follows = local[FUEL] = local[FUEL_BY_DUTY] = local[FUEL_BY_END] = local[FUEL_CURVATURE] = 0.0
    lack = local[APPROACH] - (b if hot_slides else a)
    if (hot_slides | cold_slides) and lack > -_ROUNDING:
        rounded = lack < _ROUNDING
        follows = (lack + _ROUNDING) / (2 * _ROUNDING) if rounded else 1.0
        lift = _ROUNDING * follows * follows if rounded else lack
        a, b = a + cold_slides * lift, b + hot_slides * lift
        if data[FIRED, hot] > 0:
            span = data[SUPPLY, hot] - data[OUTLET, hot]
            cooling = span - (lift if lift < data[GIVE, hot] else data[GIVE, hot])
            by_lift = data[PRICE, hot] * duty * span / (cooling * cooling)
            local[FUEL_BY_DUTY] = data[PRICE, hot] * lift / cooling
            local[FUEL], local[FUEL_BY_END] = local[FUEL_BY_DUTY] * duty, -by_lift * follows
            local[FUEL_CURVATURE] = by_lift * (rounded / (2 * _ROUNDING) + 2 * follows * follows / cooling)
    if a > 0 and b > 0:
        # The log mean, the derivatives of its logarithm, and its second derivative in a times -a²/mean.
        r = math.log(a / b)
        if r * r < 1e-6:
            mean = (a + b) / 2 * (1 - r * r / 12)
            by_a, by_b, bend = (0.5 - r / 6) / mean, (0.5 + r / 6) / mean, 1 / 6
        else:
            mean = (a - b) / r
            by_a, by_b, bend = (1 / mean - 1 / a) / r, (1 / b - 1 / mean) / r, ((a + b) / mean - 2) / (r * r)
        by_duty = (data[RESISTANCE, hot] + data[RESISTANCE, cold]) / mean
        of_a, of_b = 1 - cold_slides * follows, 1 - hot_slides * follows
        if data[BY_HEAT, hot if hot > cold else cold] > 0:
            by_duty, of_a, of_b = 1.0, 0.0, 0.0
        area = duty * by_duty
        local[AREA], local[BY_DUTY] = area, by_duty
        local[BY_END], local[BY_END + 1] = -area * by_a * of_a, -area * by_b * of_b
        local[CURVATURE] = area * (2 * by_a * by_a + bend / (a * a)) * of_a * of_a
        local[CURVATURE + 1] = area * (2 * by_a * by_b - bend / (a * b)) * of_a * of_b
        local[CURVATURE + 2] = area * (2 * by_b * by_b + bend / (b * b)) * of_b * of_b


@inner
def add_unit(
    matrix: Floats,
    x: Floats,
    data: Floats,
    link: Ints,
    upstream: Ints,
    local: Floats,
    slopes: Floats,
    rows: Floats,
    at: int,
    e: int,
    row: int,
    weight: float,
    outer: float,
) -> None:
    """Add a unit's approaches (constraints `row` and the next), area and fuel to the Newton matrix's lower triangle.

    The area's second derivatives count `weight` times, and the square of its gradient `outer` times.
    """
    by_duty, by_a, by_b = local[BY_DUTY], local[BY_END], local[BY_END + 1]
    duty_a, duty_b = weight * by_a / x[e], (weight * by_b + local[FUEL_BY_END]) / x[e]
    aa, ab = weight * local[CURVATURE] + rows[WEIGHT, row], weight * local[CURVATURE + 1]
    bb = weight * local[CURVATURE + 2] + rows[WEIGHT, row + 1] + local[FUEL_CURVATURE]
    force_a, force_b = weight * by_a - rows[DUAL, row], weight * by_b + local[FUEL_BY_END] - rows[DUAL, row + 1]
    for j in range(link[COUNT]):
        i, one, two, own = upstream[j, 0], slopes[0, j], slopes[1, j], upstream[j, 1] == ITSELF
        line = matrix[at + i]
        slopes[2, j] = own * by_duty + one * by_a + two * by_b
        with_a, with_b = one * aa + two * ab + own * duty_a, one * ab + two * bb + own * duty_b
        with_area = outer * slopes[2, j]
        for k in range(j + 1):
            line[np.uint64(at + upstream[k, 0])] += (
                with_a * slopes[0, k] + with_b * slopes[1, k] + with_area * slopes[2, k]
            )
        if i >= e:
            line[at + e] += one * duty_a + two * duty_b
        for side in range(2):
            if upstream[j, 1 + side] == FRACTION:
                twist = data[SLOPE, link[side]] / (x[i] * x[i])
                line[at + i] -= 2 * (force_a * one + force_b * two) / x[i]
                line[at + e] += twist * (force_a if side else force_b)
                for k in range(j):
                    if upstream[k, 1 + side] == SAME_BRANCH:
                        line[at + upstream[k, 0]] += twist * (force_a + force_b)


@inner
def newton_step(matrix: Floats, factor: Floats, vectors: Floats, n: int, block: int, total: int, shift: float) -> float:
    """Solve by Cholesky's method, skipping the zeros between the periods, of `n` rows each and `block` in all.

    Returns the shift of the diagonal that made the matrix positive definite, or -1 if none did.
    """
    step = vectors[STEP]
    i = 0
    while i < total:
        start = i - i % n if i < block else 0
        row, value, first = factor[i], 0.0, start
        for j in range(start, i + 1):
            if j >= block:
                first = 0
            elif j == first + n:
                first = j
            other = factor[j]
            value = matrix[i, j]
            for k in range(np.uint64(first), np.uint64(j)):
                value -= row[k] * other[k]
            row[j] = value * other[j]
        value += shift * vectors[SCALE, i]
        if value > 1e-15 * abs(matrix[i, i]):
            row[i] = 1 / math.sqrt(value)
            value = vectors[RIGHT, i] - vectors[GRADIENT, i]
            for k in range(np.uint64(start), np.uint64(i)):
                value -= row[k] * step[k]
            step[i] = value * row[i]
            i += 1
        elif shift < 1e6:
            shift, i = shift * 6 + 0.003, 0
        else:
            return -1.0
    while i > 0:
        i -= 1
        row = factor[i]
        value = step[i] = step[i] * row[i]
        for k in range(np.uint64(i - i % n if i < block else 0), np.uint64(i)):
            step[k] -= row[k] * value
    return shift
