"""The first passage of a gamma process.

With a = rate·t and x the threshold, S is the regularised incomplete gamma function P(a, x). The
hazard is its derivative by a, so the gradient needs the second derivative too.
"""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import exp, log, log1p
from pymc_ms._numerics.gamma import log_gamma_terms
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, largest, maximum, minimum, splat, where_less
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue, hazard_ratio, tabulator


@inlined
def _series(a: Lanes, x: float) -> tuple[Lanes, Lanes, Lanes]:
    """Σ xⁿ/((a + 1)…(a + n)), and the first two derivatives of its log by a."""
    term = value = splat(1.0)
    harmonic = squares = first = second = splat(0.0)
    n = 0
    while largest(term - 1e-18 * value) > 0:
        n += 1
        inverse = 1.0 / (a + n)
        term = term * x * inverse
        harmonic = harmonic + inverse
        squares = squares + inverse * inverse
        value, first = value + term, first - term * harmonic
        second += term * (harmonic * harmonic + squares)
    slope = first / value
    return value, slope, second / value - slope * slope


@inlined
def _fraction(a: Lanes, x: float) -> tuple[Lanes, Lanes, Lanes]:
    """The continued fraction xᵃ·e⁻ˣ/Γ(a, x), and the first two derivatives of its log by a."""
    depth = int(14 + 120 / x + 4 * math.sqrt(x))
    value, first, second = x + (2 * depth + 1) - a, splat(-1.0), splat(0.0)
    for n in range(depth, 0, -1):
        inverse = 1.0 / value
        quotient = n * (a - n) * inverse
        slope = (n - quotient * first) * inverse
        second = -(2.0 * slope * first + quotient * second) * inverse
        value, first = x + (2 * n - 1) - a + quotient, slope - 1.0
    slope = first / value
    return value, slope, second / value - slope * slope


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> tuple[float, float, float, Lanes]:
    # Beyond this range the expansions are too long. NaN makes the likelihood 0.
    log_x = parameters[1] if -100 < parameters[1] < 10 else math.nan
    return parameters[0], log_x, log_ratio, hazard_ratio(splat(log_ratio))


@inlined
def _terms(log_time: Lanes, prepared: tuple[float, float, float, Lanes]) -> tuple[Lanes, ...]:
    log_rate, log_x, log_ratio, ratio = prepared
    a, x = exp(minimum(log_rate + log_time, 45.0)), math.exp(log_x)
    log_gamma, psi, trigamma = log_gamma_terms(a + 1.0)
    log_front, front_slope, switch = a * log_x - x - log_gamma, log_x - psi, x if x > 2 else 0.0

    series, slope, curve = _series(maximum(a, switch), x)
    cumulative, hazard = -log_front - log(series), -front_slope - slope  # the hazard is by a
    log_hazard, hazard_slope, pressure = log(hazard), (trigamma - curve) / hazard, a / series
    by_threshold = (a * slope - 1.0) / (series * hazard)
    if largest(switch - a) > 0:  # where S is near 1 those cancel, so work from 1 − S = a·r
        fraction, slope, curve = _fraction(minimum(a, switch), x)
        log_r, r_slope, r_curve = log_front - log(fraction), front_slope - slope, -trigamma - curve
        r, growth = exp(log_r), 1.0 + a * r_slope
        early, odds = -log1p(-a * r), r / (1.0 - a * r)
        cumulative = where_less(a, switch, early, cumulative)
        hazard = where_less(a, switch, odds * growth, hazard)
        log_hazard = where_less(a, switch, log_r + log(growth) + early, log_hazard)
        bend = (2.0 * r_slope + a * (r_curve + r_slope * r_slope)) / growth
        hazard_slope = where_less(a, switch, bend + hazard, hazard_slope)
        pressure = where_less(a, switch, a * odds * fraction, pressure)
        direct = fraction * (1.0 + a * front_slope) / growth
        by_threshold = where_less(a, switch, -direct - pressure, by_threshold)
    return (
        ratio * cumulative,
        log_hazard + (log_rate + log_ratio),
        ratio * a * hazard,
        1.0 + a * hazard_slope,
        ratio * -pressure,
        by_threshold,
    )


class GammaProcess(Family):
    """When damage passes a threshold: S(t) = P(Gamma(rate·t, 1) < threshold).

    The hazard rises from a positive value. The mean is about (threshold + ½)/rate.

    Parameters
    ----------
    rate, threshold
        A formula for ``log_rate`` or ``log_threshold``, or a number that fixes the parameter.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.GammaProcess(rate="age")
    GammaProcess(rate='age')
    >>> fixed = {("well", "dead"): ms.GammaProcess(rate=2, threshold=5)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (Parameter("rate", "rate"), Parameter("threshold", "shape"))
    _smooth = True
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self,
        rate: ParameterValue = "1",
        threshold: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        super().__init__({"rate": rate, "threshold": threshold}, ph, clock)
