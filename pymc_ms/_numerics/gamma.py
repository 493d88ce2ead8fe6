"""The incomplete gamma function on lanes, with its derivative by the shape.

With g = xᵃ·e⁻ˣ/Γ(a), the regularised functions are P = g·series and Q = g·fraction. Each
expansion is differentiated term by term, and gives NaN if it has not converged.
"""

import math

from pymc_ms._numerics.elementary import log
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, largest, maximum, splat

#: Enough for shapes up to about 100,000.
_MOST_TERMS = 3000


@inlined
def digamma(x: float) -> float:
    """The derivative of log Γ, for x > 0."""
    shift = 0.0
    while x < 16:
        shift, x = shift + 1 / x, x + 1
    z = 1 / (x * x)
    tail = z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132))))
    return math.log(x) - 0.5 / x - tail - shift


@inlined
def lower_series(a: float, x: Lanes) -> tuple[Lanes, Lanes]:
    """The series and the derivative of its log by a. It suits x up to a little above a."""
    term, harmonic = splat(1 / a), 1 / a
    value, slope = term, term * harmonic
    for n in range(1, _MOST_TERMS):
        inverse = 1 / (a + n)
        term, harmonic = term * (x * inverse), harmonic + inverse
        value, slope = value + term, slope + term * harmonic
        if not largest(term - 1e-16 * value) > 0:
            return value, -slope / value
    return splat(math.nan), slope


@inlined
def upper_fraction(a: float, x: Lanes) -> tuple[Lanes, Lanes]:
    """The continued fraction, by Lentz's method, and the derivative of its log by a."""
    b = x + (1 - a)
    d, inverse_c = 1.0 / b, splat(0.0)
    log_d_slope, log_c_slope = d, splat(0.0)
    value, slope = d, d
    for n in range(1, _MOST_TERMS):
        numerator, b = n * (a - n), b + 2.0
        by_a = d * (n + numerator * log_d_slope) - 1.0
        d = 1.0 / (b + numerator * d)
        log_d_slope = -d * by_a
        by_a = inverse_c * (n - numerator * log_c_slope) - 1.0
        c = b + numerator * inverse_c
        inverse_c = 1.0 / c
        log_c_slope = inverse_c * by_a
        change, slope_change = c * d - 1.0, log_c_slope + log_d_slope
        value, slope = value + value * change, slope + slope_change
        if not largest(maximum(change * change, 1e-4 * slope_change * slope_change)) > 1e-30:
            return value, slope
    return splat(math.nan), slope


@inlined
def log_gamma_terms(x: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log Γ(x) and its first two derivatives, for x ≥ 1."""
    product, first, second = splat(1.0), splat(0.0), splat(0.0)
    for step in range(14):
        inverse = 1.0 / (x + step)
        product, first, second = product * inverse, first + inverse, second + inverse * inverse
    x = x + 14.0
    r, log_x = 1.0 / x, log(x)
    z = r * r
    stirling = r * (1 / 12 - z * (1 / 360 - z * (1 / 1260 - z * (1 / 1680 - z / 1188))))
    tail = z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132))))
    curve = z * (1 / 6 - z * (1 / 30 - z * (1 / 42 - z * (1 / 30 - z * 5 / 66))))
    return (
        (x - 0.5) * log_x - x + math.log(2 * math.pi) / 2 + stirling + log(product),
        log_x - 0.5 * r - tail - first,
        r * (1.0 + 0.5 * r + curve) + second,
    )
