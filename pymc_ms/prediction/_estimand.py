"""What every predicted quantity has in common."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from pymc_ms.errors import ModelError

#: Coefficients, and a seed for the random effects of new groups, or None for effects of 0.
Point: TypeAlias = tuple[NDArray, int | None]
Evaluator: TypeAlias = Callable[[Point], NDArray]


class Estimand(NamedTuple):
    """A function of the coefficients, with labelled axes."""

    name: str
    coords: dict[str, Any]
    #: Gives the function, with an error of about the second argument around the given points.
    prepare: Callable[[Sequence[Point], float], Evaluator]
    #: The range of its values: "probability", "positive" or "any".
    scale: str
    #: What plots call each profile, and the time axis.
    profiles: Sequence[str] = ()
    time_label: str = "time"
    #: Whether it is a step function of time.
    steps: bool = False

    def then(
        self,
        name: str,
        coords: dict[str, Sequence[Any]],
        function: Callable[[NDArray], NDArray],
        scale: str,
    ) -> "Estimand":
        """A function of this one."""

        def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
            inner = self.prepare(points, accuracy)
            return lambda point: function(inner(point))

        return self._replace(name=name, coords=coords, prepare=prepare, scale=scale)


def read_times(times: Any, earliest: float, option: str = "times") -> NDArray:
    """One or more finite times, none before ``earliest``."""
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise ModelError(f"{option}= takes one or more finite numbers; got {times!r}.")
    if values.min() < earliest:
        raise ModelError(
            f"{option}= has {values.min():g}, but the prediction starts at {earliest:g}. Times are "
            "on the panel's own scale: give later ones, or an earlier start=."
        )
    return values
