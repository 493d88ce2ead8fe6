"""`Estimand`: a predicted quantity, as a labelled function of the coefficients."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.errors import ModelError

#: Coefficients, and a seed for the random effects of new groups, or None for effects of 0.
Draw: TypeAlias = tuple[NDArray, int | None]
Function: TypeAlias = Callable[[Draw], NDArray]
#: Gives a function, with an error of about the second argument around the given points.
Prepare: TypeAlias = Callable[[Sequence[Draw], float], Function]

#: How an estimand reads the effects of fitted groups: those of given ones, or all in an average.
OWN, AVERAGED = "own", "averaged"


class Estimand(NamedTuple):
    """A function of the coefficients, with labelled axes."""

    name: str
    coords: dict[str, Any]
    prepare: Prepare
    #: The range of its values: "probability", "positive" or "any".
    scale: str
    #: What plots call each profile, and the time axis.
    profiles: Sequence[str] = ()
    time_label: str = "time"
    #: Whether it is a step function of time.
    steps: bool = False
    #: The covariates of each profile, if they were given.
    covariates: pd.DataFrame | None = None
    #: To set a non-parametric curve beside it: the start and the first state, if they were given;
    #: and what turns its times into the panel's, or NaN if nothing does.
    start: float | None = None
    state: Hashable = None
    offset: float = 0.0
    #: Whether its draws have a randomness of their own, beyond that of the coefficients.
    is_random: bool = False
    #: The absorbing states, which figures show last.
    final: Sequence[Hashable] = ()
    #: The design's groups whose effects it reads at a new level; and `OWN`, `AVERAGED` or nothing.
    new_groups: Sequence[int] = ()
    fitted_effects: str = ""

    def then(
        self,
        name: str,
        coords: dict[str, Sequence[Any]],
        function: Callable[[NDArray], NDArray],
        scale: str,
    ) -> "Estimand":
        """A function of this one."""

        def prepare(points: Sequence[Draw], accuracy: float) -> Function:
            inner = self.prepare(points, accuracy)
            return lambda point: function(inner(point))

        return self._replace(name=name, coords=coords, prepare=prepare, scale=scale)


def joined(parts: Sequence[Prepare], combine: Callable[[list[NDArray]], NDArray]) -> Prepare:
    """A function of the values of several others."""

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        each = [part(points, accuracy) for part in parts]
        return lambda point: combine([function(point) for function in each])

    return prepare


def read_times(
    times: Any, earliest: float, option: str = "times", endless: bool = False
) -> NDArray:
    """One or more times, none before ``earliest``. Only if ``endless`` may one be infinite."""
    try:
        values = np.atleast_1d(np.asarray(times, float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if (
        values.ndim != 1
        or not len(values)
        or not (np.isfinite(values) | (endless & (values == np.inf))).all()
    ):
        raise ModelError(
            f"{option}= takes one or more finite numbers{', or np.inf' * endless}; got {times!r}."
        )
    if values.min() < earliest:
        raise ModelError(
            f"{option}= has {values.min():g}, but the prediction starts at {earliest:g}. Times are "
            "on the panel's own scale: give later ones, or an earlier start=."
        )
    return values


def read_number(value: Any, option: str, least: float = -np.inf) -> float:
    """One finite number, no less than ``least``."""
    values = read_times(value, -np.inf, option)
    if len(values) > 1 or values[0] < least:
        bound = f", {least:g} or more" * bool(np.isfinite(least))
        raise ModelError(f"{option}= takes one number{bound}; got {value!r}.")
    return float(values[0])
