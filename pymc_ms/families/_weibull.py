"""The Weibull family: H(t) = (t/scale)^shape."""

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import LARGEST_EXPONENT, exp
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, minimum, splat
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue, tabulator


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> tuple[Lanes, float, float, float]:
    log_shape, log_scale = parameters[0], parameters[1]
    return exp(splat(log_shape)), log_shape, log_scale, log_ratio


@inlined
def _terms(log_time: Lanes, prepared: tuple[Lanes, float, float, float]) -> tuple[Lanes, ...]:
    shape, log_shape, log_scale, log_ratio = prepared
    log_baseline = shape * (log_time - log_scale)
    log_cumulative = minimum(log_baseline + log_ratio, LARGEST_EXPONENT)
    cumulative = exp(log_cumulative)
    return (
        cumulative,
        log_shape + log_cumulative - log_time,
        cumulative * log_baseline,
        1.0 + log_baseline,
        cumulative * -shape,
        -shape,
    )


class Weibull(Family):
    """A hazard that is a power of time: H(t) = (t/scale)^shape.

    Parameters
    ----------
    shape, scale
        A formula for ``log_shape`` or ``log_scale``, or a number that fixes the parameter.
        A positive effect on ``log_scale`` slows the transition.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.Weibull(scale="age")
    Weibull(scale='age')
    >>> fixed = {("well", "dead"): ms.Weibull(shape=2, scale=4)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (Parameter("shape", "shape"), Parameter("scale", "scale"))
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self,
        shape: ParameterValue = "1",
        scale: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        super().__init__({"shape": shape, "scale": scale}, ph, clock)
