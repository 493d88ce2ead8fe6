"""What a check needs to know of a fit."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.checks._record import Record
from pymc_ms.design._study import Study
from pymc_ms.inference._replicate import replicate
from pymc_ms.simulation._panels import simulate

_GROUP_DRAWS = 8


class Run(NamedTuple):
    """The arguments of `replicate` that users give."""

    size: int
    seed: Any
    executor: Executor | None
    progressbar: object


class Fitted(NamedTuple):
    """A study with its coefficients."""

    study: Study
    estimates: NDArray
    #: Of the estimates; None if the data had no part in them.
    covariance: NDArray | None
    #: Whether a prior or a penalty had a part in them too.
    is_shrunk: bool
    #: Those of MCMC or from the prior; otherwise None.
    draws: NDArray | None

    @property
    def is_prior(self) -> bool:
        """Whether the draws come from the prior, so that no one value is to be checked."""
        return self.draws is not None and self.covariance is None

    @property
    def points(self) -> NDArray:
        """The coefficients over which expected counts are averaged.

        The mean of a random effect has already moved towards its group's outcomes. A draw of it
        stands in the same relation to the data as its true value.
        """
        if self.draws is None or not self.study.design.groups:
            return self.estimates[None]
        return self.draws[np.linspace(0, len(self.draws) - 1, _GROUP_DRAWS).astype(int)]

    def simulated(
        self, summary: Callable[[Record], NDArray], run: Run, from_origin: bool = False
    ) -> tuple[NDArray, int]:
        """A summary of each of many panels simulated at random draws; and how many more failed."""
        tables, failed = replicate(partial(self._summarise, summary, from_origin), *run)
        return np.array(tables), failed

    def _summarise(
        self, summary: Callable[[Record], NDArray], from_origin: bool, rng: np.random.Generator
    ) -> NDArray:
        assert self.draws is not None
        panel = simulate(self.study, rng.choice(self.draws), rng)
        return summary(Record(self.study, panel, from_origin))
