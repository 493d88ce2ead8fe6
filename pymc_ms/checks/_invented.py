"""The probability of each of many endings, given a subject's own rows up to some position."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.data._observations import Histories, Observation, group_patterns, possible_states
from pymc_ms.design._study import Problem
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.kernels._choice import is_markov, make_likelihood
from pymc_ms.kernels.semi_markov._branches import MOST_LATENT_TIMES, TooManyLatentTimesError
from pymc_ms.likelihood._accuracy import MOST_ROUNDS, Target, TooManyMovesError, choose_rule

#: The error allowed in each log probability. Sampling error is larger up to millions of rows.
_ACCURACY = 1e-3


class Endings:
    """Collects invented rows, each of which follows a real position, and evaluates them together.

    Unlike a prediction's, these histories keep the real rows' covariates and frozen hazards.
    """

    def __init__(self, problem: Problem, histories: Histories) -> None:
        self._problem, self._histories = problem, histories
        self._numbers = {seen: code for code, seen in enumerate(histories.observations)}
        self._observations = list(histories.observations)
        self._parts: list[tuple[NDArray, ...]] = []
        self._size = 0

    def code(self, seen: Observation) -> int:
        """The number of an observation."""
        if seen not in self._numbers:
            self._numbers[seen] = len(self._observations)
            self._observations.append(seen)
        return self._numbers[seen]

    def add(self, after: NDArray, codes: NDArray, times: NDArray, source: NDArray) -> NDArray:
        """Rows with the covariates of the positions ``source``. Gives their places in the results.

        The arguments are broadcast together. The code −1 marks a row that cannot happen.
        """
        columns = np.broadcast_arrays(after, codes, times, source)
        self._parts.append(tuple(column.ravel() for column in columns))
        first, self._size = self._size, self._size + columns[0].size
        return np.arange(first, self._size).reshape(columns[0].shape)

    def prepare(self, coefficients: NDArray) -> None:
        """Plan the histories, and choose a rule that serves near these coefficients."""
        problem, real = self._problem, self._histories
        after, codes, times, source = map(np.concatenate, zip(*self._parts, strict=True))
        self._kept = np.flatnonzero(codes >= 0)
        pasts, self._past = np.unique(after[self._kept], return_inverse=True)
        # Each past is a history too, whose probability is divided out.
        columns = [
            np.r_[own[self._kept], whole]
            for own, whole in zip(
                (after, codes, times, source),
                (pasts - 1, real.codes[pasts], real.times[pasts], pasts),
                strict=True,
            )
        ]
        first = _restarts(problem, real)[np.r_[after[self._kept], pasts]]
        histories = self._join(first, *columns)
        patterns, which = group_patterns(histories.codes, histories.bounds)
        self._possible = np.array(
            [
                all(possible_states(problem.graph, [histories.observations[c] for c in pattern]))
                for pattern in patterns
            ],
            bool,
        )[which.astype(int)]
        if not self._possible.any():
            return
        histories = self._join(*(column[self._possible] for column in (first, *columns)))
        periods = problem.design.covariates.periods[histories.rows]
        begins = np.diff(periods, prepend=-1) != 0
        begins[histories.bounds[:-1]] = True
        self._periods, weights = periods[begins], np.ones(len(histories.bounds) - 1)
        target = Target(_ACCURACY * len(weights), weights, problem.radius / 4, coarse=True)
        try:
            self._likelihood = make_likelihood(
                problem.design.process,
                histories,
                np.cumsum(begins) - 1,
                problem.options.threads or 1,
            )
            parameters = problem.design.parameters(coefficients)[self._periods]
            self._rule, error = choose_rule(self._likelihood, [parameters], target)
        except (TooManyLatentTimesError, TooManyMovesError):
            raise ModelError(
                f"This check would have to carry the unseen times of more than {MOST_LATENT_TIMES} events, "
                f"or more than {MOST_ROUNDS} unseen rounds of a cycle, which are the limits. Set "
                "the data beside those of fit.simulate() instead."
            ) from None
        if error > 10 * target.tol:
            warn(
                f"The check's probabilities have an estimated error of {error / len(weights):.1g}. "
                "Extreme values of weakly identified coefficients are the usual cause: use priors, "
                "or a simpler model.",
                FitWarning,
            )

    def __call__(self, coefficients: NDArray) -> NDArray:
        """The log probability of each ending, or its log density if it is a timed move."""
        loglik, given = np.full(len(self._possible), -np.inf), np.full(self._size, -np.inf)
        if self._possible.any():
            parameters = self._problem.design.parameters(coefficients)[self._periods]
            loglik[self._possible] = self._likelihood.evaluate(
                parameters, self._rule, gradient=False
            ).loglik
        size = len(self._kept)
        with np.errstate(invalid="ignore"):
            given[self._kept] = loglik[:size] - loglik[size:][self._past]
        return given

    def _join(
        self, first: NDArray, after: NDArray, codes: NDArray, times: NDArray, source: NDArray
    ) -> Histories:
        """The real positions from ``first`` to ``after``, and then the ending."""
        real, lengths = self._histories, after - first + 2
        bounds = np.r_[0, np.cumsum(lengths)]
        positions = np.arange(bounds[-1]) + np.repeat(first - bounds[:-1], lengths)
        starts, ends = bounds[:-1], bounds[1:] - 1
        positions[ends] = source
        own_codes, own_times = real.codes[positions], real.times[positions].astype(float)
        own_codes[ends], own_times[ends] = codes, times
        fresh = np.array([self.code(Observation(o.states, frozenset())) for o in real.observations])
        is_cut = ~np.isin(first, real.bounds)
        own_codes[starts[is_cut]] = fresh[real.codes[first[is_cut]]]
        return Histories(tuple(self._observations), bounds, own_times, own_codes, positions)


def _restarts(problem: Problem, histories: Histories) -> NDArray:
    """By position, the latest one at or before it from which nothing earlier matters."""
    process = problem.design.process
    remembers = any(hazard.event_slots for hazard in process.hazards)
    renews = np.array(
        [
            len(seen.states) == 1
            and (is_markov(process) or (bool(seen.jump_from) and not remembers))
            for seen in histories.observations
        ]
    )[histories.codes]
    renews[histories.bounds[:-1]] = True
    return np.maximum.accumulate(np.where(renews, np.arange(len(renews)), 0))
