"""The log-logistic family: H(t) = log(1 + (t/scale)^shape)."""

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import exp, softplus
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, splat
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue, hazard_ratio, tabulator


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> tuple[Lanes, ...]:
    log_shape, ratio = splat(parameters[0]), hazard_ratio(splat(log_ratio))
    return exp(log_shape), splat(parameters[1]), log_shape + log_ratio, ratio


@inlined
def _terms(log_time: Lanes, prepared: tuple[Lanes, ...]) -> tuple[Lanes, ...]:
    shape, log_scale, log_factor, ratio = prepared
    z = shape * (log_time - log_scale)
    baseline = softplus(z)
    done, left = exp(z - baseline), exp(-baseline)
    return (
        ratio * baseline,
        log_factor + (z - baseline) - log_time,
        ratio * done * z,
        1.0 + left * z,
        ratio * done * -shape,
        left * -shape,
    )


class LogLogistic(Family):
    """Log-logistic times: S(t) = 1/(1 + (t/scale)^shape), with median ``scale``.

    With a shape above 1 the hazard rises and then falls.

    Parameters
    ----------
    shape, scale
        A formula for ``log_shape`` or ``log_scale``, or a number that fixes the parameter.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.LogLogistic(scale="age")
    LogLogistic(scale='age')
    >>> fixed = {("well", "dead"): ms.LogLogistic(shape=2, scale=4)}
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
