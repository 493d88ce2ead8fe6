"""The values of the coefficients at which a check is made, and panels simulated at them."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.checks._record import Record
from pymc_ms.design._study import Study
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._replicate import replicate
from pymc_ms.inference._result import GIVEN, MAP, ML, POSTERIOR
from pymc_ms.simulation._panels import simulate

_GROUP_DRAWS = 8


class Run(NamedTuple):
    """The arguments of `replicate` that users give."""

    size: int
    seed: Any
    executor: Executor | None
    progressbar: object


def is_estimated(fitted: Fitted) -> bool:
    """Whether the data had a part in the coefficients."""
    return fitted.result.method in (ML, MAP, POSTERIOR)


def points_of(fitted: Fitted) -> NDArray:
    """The coefficients over which expected counts are averaged.

    The mean of a random effect has already moved towards its group's outcomes. A draw of it
    stands in the same relation to the data as its true value.
    """
    if fitted.result.method == GIVEN or not fitted.study.design.groups:
        return fitted.estimates[None]
    draws = fitted.flat_draws
    return draws[np.linspace(0, len(draws) - 1, _GROUP_DRAWS).astype(int)]


def simulated_tables(
    fitted: Fitted, summary: Callable[[Record], NDArray], run: Run, from_origin: bool = False
) -> tuple[NDArray, int]:
    """A summary of each of many panels simulated at random draws; and how many more failed."""
    task = partial(_summarise, fitted.study, fitted.flat_draws, summary, from_origin)
    tables, failed = replicate(task, *run)
    return np.array(tables), failed


def _summarise(
    study: Study,
    draws: NDArray,
    summary: Callable[[Record], NDArray],
    from_origin: bool,
    rng: np.random.Generator,
) -> NDArray:
    return summary(Record(study, simulate(study, rng.choice(draws), rng), from_origin))
