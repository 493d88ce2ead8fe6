"""The power generalised Weibull family: H(t) = (1 + (t/scale)^shape)^(1/theta) − 1."""

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import LARGEST_EXPONENT, exp, expm1, log1p_unit
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, maximum, minimum, splat, where_less
from pymc_ms.families._base import (
    Clock,
    Family,
    Parameter,
    ParameterValue,
    hazard_ratio,
    tabulator,
    unless_saturated,
)


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> tuple[Lanes, ...]:
    log_shape, log_scale, log_theta = parameters[0], parameters[1], parameters[2]
    shape, power = exp(splat(log_shape)), exp(splat(-log_theta))
    log_factor = log_shape - log_theta + log_ratio
    return shape, power, splat(log_scale), splat(log_factor), hazard_ratio(splat(log_ratio))


@inlined
def _terms(log_time: Lanes, prepared: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    shape, power, log_scale, log_factor, ratio = prepared
    z = shape * (log_time - log_scale)  # log of w = (t/scale)^shape
    small = exp(minimum(z, -z))
    remainder = log1p_unit(small)
    exponent = minimum(power * (maximum(z, 0.0) + remainder), LARGEST_EXPONENT)  # log(1 + H)
    fraction = where_less(z, 0.0, small, 1.0) / (1.0 + small)  # w/(1 + w)
    baseline = expm1(exponent)
    ratio = unless_saturated(ratio, baseline)
    by_exponent = ratio * (1.0 + baseline)
    cumulative_by_z = by_exponent * power * fraction
    log_hazard_by_z = (1.0 - fraction) + power * fraction
    return (
        ratio * baseline,
        log_factor + exponent + minimum(z, 0.0) - remainder - log_time,
        cumulative_by_z * z,
        1.0 + log_hazard_by_z * z,
        cumulative_by_z * -shape,
        log_hazard_by_z * -shape,
        by_exponent * -exponent,
        -1.0 - exponent,
    )


class GenWeibull(Family):
    """The power generalised Weibull: H(t) = (1 + (t/scale)^shape)^(1/theta) − 1.

    The hazard can rise and then fall, or fall and then rise. ``theta=1`` is the Weibull.

    Parameters
    ----------
    shape, scale, theta
        A formula for ``log_shape``, ``log_scale`` or ``log_theta``, or a number that fixes the
        parameter.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.GenWeibull(ph="age")
    GenWeibull(ph='age')
    >>> fixed = {("well", "dead"): ms.GenWeibull(shape=2, scale=4, theta=3)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (
        Parameter("shape", "shape"),
        Parameter("scale", "scale"),
        Parameter("theta", "tail"),
    )
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self,
        shape: ParameterValue = "1",
        scale: ParameterValue = "1",
        theta: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        super().__init__({"shape": shape, "scale": scale, "theta": theta}, ph, clock)
