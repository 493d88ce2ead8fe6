"""Probabilities as the likelihoods of invented histories, with control of their error."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.data._observations import Histories, Observation, group_patterns, possible_states
from pymc_ms.design._study import Problem
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.kernels._choice import make_likelihood
from pymc_ms.kernels._packing import Packed
from pymc_ms.kernels.semi_markov._branches import MOST_LATENT_TIMES, TooManyLatentTimesError
from pymc_ms.likelihood._accuracy import MOST_ROUNDS, Target, TooManyMovesError, choose_rule

#: From this accuracy on, coarse rules serve as references.
_COARSE = 1e-3


class OutOfReachError(ModelError):
    """The kernel cannot give these probabilities to their error."""


class History(NamedTuple):
    """Observations, their times, and the row of parameters that holds from each."""

    observations: Sequence[Observation]
    times: Sequence[float]
    rows: Sequence[int]


class Forecast:
    """The log probabilities of some histories. An impossible one has −inf.

    With ``relative``, each is held to a relative error, as a ratio of two of them needs.
    """

    def __init__(
        self, problem: Problem, invented: Iterable[History], relative: bool = False
    ) -> None:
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
        observations, lengths = tuple(numbers), np.diff(bounds)
        patterns, which = group_patterns(np.array(codes, int), np.array(bounds))
        possible = [
            all(possible_states(problem.graph, [observations[c] for c in p])) for p in patterns
        ]
        self._possible = np.array(possible, bool)[which.astype(int)]
        self._radius, self._relative = problem.radius / 4, relative
        if not self._possible.any():
            return
        kept = np.repeat(self._possible, lengths)
        starts, row = np.r_[0, np.cumsum(lengths[self._possible])], np.array(rows)[kept]
        histories = Histories(
            observations, starts, np.array(times, float)[kept], np.array(codes)[kept], row
        )
        begins = np.diff(row, prepend=-1) != 0
        begins[starts[:-1]] = True
        self._rows, process = row[begins], problem.design.process
        if isinstance(
            process.piecewise, str
        ):  # an invented history has no real visits to freeze at
            process = process._replace(piecewise=None)
        elif process.piecewise is not None and histories.times.min() < process.piecewise[0]:
            process = process._replace(piecewise=np.r_[histories.times.min(), process.piecewise])
        try:
            self._likelihood = make_likelihood(process, histories, np.cumsum(begins) - 1)
        except TooManyLatentTimesError:
            raise ModelError(
                f"This prediction must carry the unseen times of more than "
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
        if not self._possible.any():
            return None
        weights = np.ones(self._possible.sum())
        options = {"coarse": accuracy >= _COARSE, "absolute": not self._relative}
        target = Target(accuracy * len(weights), weights, self._radius, **options)
        try:
            choice = choose_rule(self._likelihood, [point[self._rows] for point in points], target)
        except TooManyMovesError:
            raise OutOfReachError(
                f"At some values a subject may go round a cycle more than {MOST_ROUNDS} times by "
                "the latest time, which is the limit. Ask for earlier times, or use fit.simulate()."
            ) from None
        if choice.error > 10 * target.tol:
            if strict:
                raise OutOfReachError
            warn(
                f"The prediction's probabilities have an estimated error of "
                f"{choice.error / len(weights):.1g}. Extreme values of weakly identified "
                "coefficients are the usual cause: use priors, or a simpler model.",
                FitWarning,
            )
        return choice.quadrature

    def __call__(self, parameters: NDArray, rule: Packed | None) -> NDArray:
        loglik = np.full(len(self._possible), -np.inf)
        if rule is not None:
            loglik[self._possible] = self._likelihood.evaluate(
                parameters[self._rows], rule, gradient=False
            ).loglik
        return loglik
