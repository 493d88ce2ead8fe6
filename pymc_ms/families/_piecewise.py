"""The piecewise constant family: h(t) = rate·exp(log_step[k]) in piece k."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_ms._numerics.elementary import add_to, exp
from pymc_ms._numerics.jit import compiled
from pymc_ms._numerics.lanes import WIDTH, load, maximum, minimum, splat, store, where_less
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Clock, Family, HazardRequest, Parameter, ParameterValue

#: A time is past a cut when it exceeds it by this fraction, so that rounding cannot decide.
PAST_A_CUT = 1e-13
MOST_CUTS = 200


@compiled
def _tabulate(request: HazardRequest) -> None:
    parameters, cuts, log_ratio, tape, log_times, out, size, _ = request
    log_rate = parameters[0] + log_ratio
    for i in range(out, out + size, WIDTH):
        time = exp(load(tape, log_times + i - out))
        store(tape, i, exp(splat(log_rate)) * minimum(time, cuts[0]))
        store(tape, i + size, log_rate)
        for piece in range(1, cuts.size + 1):
            start, end = cuts[piece - 1], cuts[piece] if piece < cuts.size else math.inf
            part = exp(splat(log_rate + parameters[piece])) * maximum(minimum(time, end) - start, 0)
            inside = where_less(start * (1 + PAST_A_CUT), time, 1.0, 0.0)
            inside = where_less(end * (1 + PAST_A_CUT), time, 0.0, inside)
            add_to(tape, i, part)
            add_to(tape, i + size, inside * parameters[piece])
            store(tape, i + (2 * piece + 2) * size, part)
            store(tape, i + (2 * piece + 3) * size, inside)
        store(tape, i + 2 * size, load(tape, i))
        store(tape, i + 3 * size, 1.0)


class Piecewise(Family):
    """A hazard that is constant between cuts.

    ``log_step[1]``, ``log_step[2]``, … compare each later piece with the first. The last piece
    has no end. An event that is seen exactly at a cut belongs to the piece before it.

    Parameters
    ----------
    cuts
        Increasing positive times, on the family's clock.
    rate
        A formula for ``log_rate``, the first piece's, or a number that fixes that rate.
    ph
        A formula for proportional hazards (``log_hr``), with no intercept.
    clock
        ``"reset"``: t is the time since the state was entered. ``"forward"``: the panel's time.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.Piecewise([1, 5], ph="age")
    Piecewise(cuts=[1.0, 5.0], ph='age')
    """

    _smooth = _stepwise = True
    _tabulate = _tabulate

    def __init__(
        self,
        cuts: ArrayLike,
        rate: ParameterValue = "1",
        *,
        ph: str | None = None,
        clock: Clock = "reset",
    ) -> None:
        try:
            times = np.atleast_1d(np.asarray(cuts, float))
        except (TypeError, ValueError):
            times = np.empty(0)
        if not (
            times.ndim == 1
            and 0 < len(times) <= MOST_CUTS
            and np.isfinite(times).all()
            and (np.diff(times, prepend=0) > 0).all()
        ):
            raise ModelError(
                f"Piecewise: cuts= takes 1 to {MOST_CUTS} increasing times above 0, such as "
                f"[1, 5]; got {cuts!r}."
            )
        self._cuts = tuple(times.tolist())
        steps = tuple(str(piece + 1) for piece in range(len(times)))
        self._parameters = (Parameter("rate", "rate"), Parameter("step", "step", labels=steps))
        super().__init__({"rate": rate}, ph, clock)

    def _settings(self) -> dict[str, Any]:
        return {"cuts": list(self._cuts)}

    def _constants(self, low: float, high: float) -> tuple[float, ...]:
        return self._cuts

    def _kinks(self, constants: tuple[float, ...], every: bool = False) -> tuple[float, ...]:
        return constants
