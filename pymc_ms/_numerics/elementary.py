"""exp and log on lanes, as polynomials. Their relative error is below 1e-15."""

import math

from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import (
    Lanes,
    exponent_as_low_bits,
    load,
    low_bits_as_exponent,
    mantissa,
    maximum,
    minimum,
    store,
    where_less,
)

#: exp saturates here, near 1e200, so that a sum of hazards cannot overflow.
LARGEST_EXPONENT = 460.0
#: Below this exp is 0. Stopping near 1e-290 keeps slow subnormal numbers out of later products.
SMALLEST_EXPONENT = -668.0
SMALLEST_NUMBER = 1e-305

_LOG2_HIGH = 0.693147180369123816490  # its last 21 bits are zero, so multiples of it are exact
_LOG2_LOW = 1.90821492927058770002e-10
_ROUNDER = 1.5 * 2.0**52 + 1023  # adding it leaves a rounded, biased exponent in the low bits
_TAYLOR = tuple(1 / math.factorial(power) for power in range(14))


@inlined
def _split_exp(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return (p, q) with exp(x) = p·(1 + q), p a power of two and |q| < 0.42."""
    bounded = minimum(maximum(x, SMALLEST_EXPONENT), LARGEST_EXPONENT)
    rounded = bounded * (1 / math.log(2)) + _ROUNDER
    twos = rounded - _ROUNDER
    r = bounded - twos * _LOG2_HIGH - twos * _LOG2_LOW
    r2 = r * r
    r4 = r2 * r2
    c = _TAYLOR
    low = (c[2] + c[3] * r) + (c[4] + c[5] * r) * r2
    middle = (c[6] + c[7] * r) + (c[8] + c[9] * r) * r2
    high = (c[10] + c[11] * r) + (c[12] + c[13] * r) * r2
    return low_bits_as_exponent(rounded), r + r2 * (low + r4 * (middle + r4 * high))


@inlined
def exp(x: Lanes) -> Lanes:
    """eˣ, saturating at ``LARGEST_EXPONENT`` and 0 below ``SMALLEST_EXPONENT``."""
    power, rest = _split_exp(x)
    return where_less(x, SMALLEST_EXPONENT, 0.0, power + power * rest)


@inlined
def expm1(x: Lanes) -> Lanes:
    """eˣ − 1, accurate near 0."""
    power, rest = _split_exp(x)
    return (power - 1.0) + power * rest


@inlined
def _log_ratio(s: Lanes) -> Lanes:
    """log((1 + s)/(1 − s)) for |s| ≤ 0.172."""
    z = s * s
    z2 = z * z
    low = (2 / 3 + 2 / 5 * z) + (2 / 7 + 2 / 9 * z) * z2
    high = (2 / 11 + 2 / 13 * z) + (2 / 15 + 2 / 17 * z + 2 / 19 * z2) * z2
    return 2.0 * s + s * z * (low + z2 * z2 * high)


@inlined
def log(x: Lanes) -> Lanes:
    """log x, with x below ``SMALLEST_NUMBER`` raised to it. NaN and infinity give NaN."""
    bounded = maximum(x, SMALLEST_NUMBER)
    fraction = mantissa(bounded)
    halved = where_less(fraction, math.sqrt(2.0), 0.0, 1.0)
    fraction = fraction - 0.5 * halved * fraction
    twos = (exponent_as_low_bits(bounded) - (2.0**52 + 1023)) + halved + 0.0 * x
    return twos * math.log(2) + _log_ratio((fraction - 1.0) / (fraction + 1.0))


@inlined
def log1p_unit(x: Lanes) -> Lanes:
    """log(1 + x) for x in [0, 1], accurate near 0."""
    halved = where_less(x, math.sqrt(2.0) - 1.0, 0.0, 1.0)
    return halved * math.log(2) + _log_ratio((x - halved) / (x + 2.0 + halved))


@inlined
def log1p(x: Lanes) -> Lanes:
    """log(1 + x), accurate near 0."""
    return where_less(maximum(x, -x), 0.25, _log_ratio(x / (x + 2.0)), log(1.0 + x))


@inlined
def softplus(x: Lanes) -> Lanes:
    """log(1 + eˣ)."""
    return maximum(x, 0.0) + log1p_unit(exp(minimum(x, -x)))


@inlined
def add_to(array: Lanes, index: int, value: Lanes) -> None:
    """Add to ``array[index : index + 4]``."""
    store(array, index, load(array, index) + value)
