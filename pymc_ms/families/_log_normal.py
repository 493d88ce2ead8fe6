"""The log-normal family: S(t) = Φ((mu − log t)/sigma)."""

import math
from typing import Any

from numpy.polynomial import chebyshev
from numpy.typing import NDArray
from scipy.special import erfcx

from pymc_ms._numerics.elementary import exp, log, log1p
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, maximum, splat, where_less
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue, hazard_ratio, tabulator

_PIVOT, _LOG_ROOT = 5.0, math.log(2 * math.pi) / 2


def _scaled_mills_ratio(y: Any) -> Any:
    z = _PIVOT * (1 + y) / (1 - y)
    return (1 + z) * math.sqrt(math.pi / 2) * erfcx(z / math.sqrt(2))


# (1 + z) × P(Z > z)/φ(z) is a smooth function of (z − pivot)/(z + pivot), for all z ≥ 0.
_MILLS = tuple(map(float, chebyshev.cheb2poly(chebyshev.chebinterpolate(_scaled_mills_ratio, 22))))


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> tuple[Lanes, ...]:
    log_sigma, ratio = splat(parameters[1]), hazard_ratio(splat(log_ratio))
    return splat(parameters[0]), exp(-log_sigma), log_ratio - log_sigma, ratio


@inlined
def _terms(log_time: Lanes, prepared: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    mu, precision, log_factor, ratio = prepared
    z = (log_time - mu) * precision
    size, log_density = maximum(z, -z), -0.5 * z * z - _LOG_ROOT
    y, mills = (size - _PIVOT) / (size + _PIVOT), splat(0.0)
    for power in range(len(_MILLS) - 1, -1, -1):
        mills = mills * y + _MILLS[power]
    mills, density = mills / (1.0 + size), exp(log_density)
    log_mills, tail = log(mills), density * mills
    baseline = where_less(z, 0.0, -log1p(-tail), -log_density - log_mills)
    hazard = where_less(z, 0.0, density / (1.0 - tail), 1.0 / mills)  # of z
    return (
        ratio * baseline,
        where_less(z, 0.0, log_density + baseline, -log_mills) + log_factor - log_time,
        ratio * hazard * -precision,
        (z - hazard) * precision,
        ratio * hazard * -z,
        (z - hazard) * z - 1.0,
    )


class LogNormal(Family):
    """Log-normal times, as `pm.LogNormal`: the median is exp(mu).

    The hazard rises and then falls.

    Parameters
    ----------
    mu, sigma
        A formula for ``mu`` or ``log_sigma``, or a number that fixes the parameter.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.LogNormal(mu="age")
    LogNormal(mu='age')
    >>> fixed = {("well", "dead"): ms.LogNormal(mu=1, sigma=0.5)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (Parameter("mu", "scale", positive=False), Parameter("sigma", "spread"))
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self,
        mu: ParameterValue = "1",
        sigma: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        super().__init__({"mu": mu, "sigma": sigma}, ph, clock)
