"""The gamma family: S(t) = Q(shape, rate·t), the upper incomplete gamma function."""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import LARGEST_EXPONENT, exp, log, log1p_unit
from pymc_ms._numerics.gamma import digamma, lower_series, upper_fraction
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, minimum, splat, where_less
from pymc_ms.families._base import (
    Clock,
    Family,
    Parameter,
    ParameterValue,
    hazard_ratio,
    tabulator,
    unless_saturated,
)

_Prepared = tuple[float, float, float, float, float, Lanes]


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> _Prepared:
    # Beyond this range the terms below cancel to noise. NaN makes the likelihood 0.
    shape = math.exp(parameters[0]) if abs(parameters[0]) < 12 else math.nan
    ratio = hazard_ratio(splat(log_ratio))
    return shape, parameters[1], math.lgamma(shape), digamma(shape), log_ratio, ratio


@inlined
def _terms(log_time: Lanes, prepared: _Prepared) -> tuple[Lanes, ...]:
    shape, log_rate, log_gamma, psi, log_ratio, ratio = prepared
    log_x = minimum(log_rate + log_time, LARGEST_EXPONENT)
    x, switch = exp(log_x), shape + 2.5
    log_g, log_g_slope = shape * log_x - x - log_gamma, shape * (log_x - psi)
    # Each expansion is given an easy argument in the lanes that the other serves.
    series, series_slope = lower_series(shape, where_less(x, switch, x, 0.0))
    fraction, fraction_slope = upper_fraction(shape, where_less(x, switch, 1e20, x))
    lower = where_less(x, switch, exp(log_g) * series, 0.0)
    odds, log_fraction = lower / (1.0 - lower), log(fraction)
    early = where_less(odds, 1.0, log1p_unit(minimum(odds, 1.0)), log(1.0 + odds))
    early_slope = odds * (log_g_slope + shape * series_slope)

    cumulative = where_less(x, switch, early, -log_g - log_fraction)
    by_shape = where_less(x, switch, early_slope, -log_g_slope - shape * fraction_slope)
    time_hazard = where_less(x, switch, odds / series, 1.0 / fraction)
    ratio = unless_saturated(ratio, cumulative)
    return (
        ratio * cumulative,
        where_less(x, switch, log_g + early, -log_fraction) - log_time + log_ratio,
        ratio * by_shape,
        log_g_slope + by_shape,
        ratio * time_hazard,
        shape - x + time_hazard,
    )


class Gamma(Family):
    """Gamma-distributed times, as `pm.Gamma`: the mean is shape/rate.

    The hazard rises (shape above 1) or falls (below 1) towards ``rate``.

    Parameters
    ----------
    shape, rate
        A formula for ``log_shape`` or ``log_rate``, or a number that fixes the parameter.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.Gamma(rate="age")
    Gamma(rate='age')
    >>> fixed = {("well", "dead"): ms.Gamma(shape=2, rate=0.5)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (Parameter("shape", "shape"), Parameter("rate", "rate"))
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self,
        shape: ParameterValue = "1",
        rate: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        super().__init__({"shape": shape, "rate": rate}, ph, clock)
