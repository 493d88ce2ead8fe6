"""The exponential family: h(t) = rate."""

from numpy.typing import NDArray

from pymc_ms._numerics.elementary import exp
from pymc_ms._numerics.jit import inlined
from pymc_ms._numerics.lanes import Lanes, splat
from pymc_ms.families._base import Clock, Family, Parameter, ParameterValue, tabulator


@inlined
def _prepare(parameters: NDArray, log_ratio: float) -> Lanes:
    return splat(parameters[0] + log_ratio)


@inlined
def _terms(log_time: Lanes, log_rate: Lanes) -> tuple[Lanes, ...]:
    cumulative = exp(log_rate + log_time)
    return cumulative, log_rate, cumulative, splat(1.0)


class Exponential(Family):
    """A constant hazard: h(t) = rate.

    Parameters
    ----------
    rate
        A formula for ``log_rate``, or a number that fixes the rate.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.Exponential("age + sex")
    Exponential(rate='age + sex')
    >>> fixed = {("well", "dead"): ms.Exponential(rate=0.25)}
    >>> ms.simulate(fixed, [0, 1, 2], subjects=100, seed=1).subjects.size
    100
    """

    _parameters = (Parameter("rate", "rate"),)
    _smooth = _polynomial = _stepwise = True
    _tabulate = tabulator(_prepare, _terms)

    def __init__(
        self, rate: ParameterValue = "1", *, ph: str | None = None, clock: Clock = "reset"
    ) -> None:
        super().__init__({"rate": rate}, ph, clock)
