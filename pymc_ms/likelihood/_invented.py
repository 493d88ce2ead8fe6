"""Probabilities as the likelihoods of invented histories, with control of their error.

Predictions, checks and priors on derived quantities all get theirs here, from the kernel that
fits the model.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.data._observations import Histories, Observation, group_patterns, possible_states
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.kernels._choice import make_likelihood
from pymc_ms.kernels._packing import Packed
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.semi_markov._branches import MOST_LATENT_TIMES, TooManyLatentTimesError
from pymc_ms.likelihood._accuracy import MOST_ROUNDS, Target, TooManyMovesError, choose_rule
from pymc_ms.likelihood._evaluator import radius_of

#: From this accuracy on, coarse rules serve as references.
_COARSE = 1e-3


class OutOfReachError(ModelError):
    """The kernel cannot give these probabilities to their error."""


class History(NamedTuple):
    """Observations, their times, and the row of parameters that holds from each."""

    observations: Sequence[Observation]
    times: Sequence[float]
    rows: Sequence[int]


def joined(invented: Iterable[History]) -> Histories:
    """Histories end to end, with a row of parameters in place of each position's row."""
    numbers: dict[Observation, int] = {}
    codes: list[int] = []
    times: list[float] = []
    rows: list[int] = []
    bounds = [0]
    for history in invented:
        codes += [numbers.setdefault(seen, len(numbers)) for seen in history.observations]
        times += history.times
        rows += history.rows
        bounds.append(len(codes))
    columns = np.array(bounds), np.array(times, float), np.array(codes, int), np.array(rows, int)
    return Histories(tuple(numbers), *columns)


class InventedHistories:
    """The log probabilities of some histories. An impossible one has −inf.

    Parameters
    ----------
    study
        The model.
    histories
        Their ``rows`` are the rows of parameters that hold from each position.
    relative
        Hold each to a relative error, as a ratio of two of them needs.
    process
        The one to follow as it stands. By default it is the model's, with no hazards frozen at
        visits, since an invented history has no real ones.
    """

    def __init__(
        self,
        study: Study,
        histories: Histories,
        relative: bool = False,
        process: Process | None = None,
    ) -> None:
        observations, bounds, times, codes, rows = histories
        patterns, which = group_patterns(codes, bounds)
        possible = [
            all(possible_states(study.graph, [observations[c] for c in p])) for p in patterns
        ]
        #: Masks the histories that the kernel is given.
        self.possible = np.array(possible, bool)[which.astype(int)]
        self._radius, self._relative = radius_of(study) / 4, relative
        if not self.possible.any():
            return
        lengths = np.diff(bounds)
        kept, starts = (
            np.repeat(self.possible, lengths),
            np.r_[0, np.cumsum(lengths[self.possible])],
        )
        histories = Histories(observations, starts, times[kept], codes[kept], rows[kept])
        begins = np.diff(histories.rows, prepend=-1) != 0
        begins[starts[:-1]] = True
        #: The row of parameters for each of the kernel's periods.
        self.rows = histories.rows[begins]
        process = process or between_visits(study.design.process, histories.times.min())
        try:
            self.likelihood = make_likelihood(process, histories, np.cumsum(begins) - 1)
        except TooManyLatentTimesError:
            raise ModelError(
                f"This prediction or check must carry the unseen times of more than "
                f"{MOST_LATENT_TIMES} events, "
                "which is the limit. Estimate it from fit.simulate() instead."
            ) from None
        except ModelError as error:
            raise OutOfReachError(*error.args) from None

    def rule(
        self, points: Sequence[NDArray], accuracy: float, strict: bool = False
    ) -> Packed | None:
        """A rule that gives each probability to about ``accuracy``, on average over parameters.

        If there is none, that is a warning; or with ``strict``, an `OutOfReachError`.
        """
        if not self.possible.any():
            return None
        weights = np.ones(self.possible.sum())
        options = {"coarse": accuracy >= _COARSE, "absolute": not self._relative}
        target = Target(accuracy * len(weights), weights, self._radius, **options)
        try:
            choice = choose_rule(self.likelihood, [point[self.rows] for point in points], target)
        except TooManyMovesError:
            raise OutOfReachError(
                f"At some values a subject may go round a cycle more than {MOST_ROUNDS} times by "
                "the latest time, which is the limit. Ask for earlier times, or use fit.simulate()."
            ) from None
        if choice.error > 10 * target.tol:
            if strict:
                raise OutOfReachError
            warn(
                f"The probabilities have an estimated error of "
                f"{choice.error / len(weights):.1g}. Extreme values of weakly identified "
                "coefficients are the usual cause: use priors, or a simpler model.",
                FitWarning,
            )
        return choice.quadrature

    def __call__(self, parameters: NDArray, rule: Packed | None) -> NDArray:
        loglik = np.full(len(self.possible), -np.inf)
        if rule is not None:
            loglik[self.possible] = self.likelihood.evaluate(
                parameters[self.rows], rule, gradient=False
            ).loglik
        return loglik


class Forecast(NamedTuple):
    """Invented histories with their rule, and the design that gives their rows of parameters."""

    histories: InventedHistories
    rule: Packed | None
    design: Design

    def log_probabilities(self, coefficients: NDArray) -> NDArray:
        """By history."""
        return self.histories(self.design.parameters(coefficients), self.rule)


def between_visits(process: Process, earliest: float) -> Process:
    """The process for histories that have no real visits, and none before ``earliest``."""
    if isinstance(process.piecewise, str):
        return process._replace(piecewise=None)
    if process.piecewise is not None and earliest < process.piecewise[0]:
        return process._replace(piecewise=np.r_[earliest, process.piecewise])
    return process
