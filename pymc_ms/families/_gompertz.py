"""The Gompertz family: h(t) = rate·exp(slope·t)."""

import math

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import LARGEST_EXPONENT, exp, expm1
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, maximum, minimum, where_less
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue, tabulator

_SERIES = tuple((-1) ** power / math.factorial(power + 2) for power in range(7, -1, -1))


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> tuple[float, float]:
    return parameters[0] + log_ratio, parameters[1]


@inlined
def _terms(log_time: Lanes, prepared: tuple[float, float]) -> tuple[Lanes, ...]:
    log_rate, slope = prepared
    time = exp(log_time)
    z = slope * time
    w = maximum(maximum(z, -z), 1e-100)
    # Over (0, t), the mean hazard as a fraction of the highest, and that weighted by distance from
    # the lowest.
    mean = -expm1(-w) / w
    series = 0.0 * w
    for coefficient in _SERIES:
        series = series * minimum(w, 1.0) + coefficient
    weighted = where_less(w, 0.05, series, (1.0 - mean) / w)
    peak = exp(log_rate + log_time + maximum(z, 0.0))
    return (
        peak * mean,
        minimum(log_rate + z, LARGEST_EXPONENT - log_time),
        peak * mean,
        1.0 + 0.0 * w,
        peak * time * where_less(z, 0.0, mean - weighted, weighted),
        time,
    )


class Gompertz(Family):
    """A hazard that grows or fades exponentially: h(t) = rate·exp(slope·t).

    With a negative slope the transition may never happen.

    Parameters
    ----------
    rate, slope
        A formula for ``log_rate`` or ``slope``, or a number that fixes the parameter.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.Gompertz("sex", clock="forward")
    Gompertz(rate='sex', clock='forward')
    >>> fixed = {("well", "dead"): ms.Gompertz(rate=0.1, slope=0.2)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (Parameter("rate", "rate"), Parameter("slope", "slope", positive=False))
    _smooth = _polynomial = True
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self,
        rate: ParameterValue = "1",
        slope: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        super().__init__({"rate": rate, "slope": slope}, ph, clock)
