"""`Evaluator`: the log-likelihood of some subjects in this process, with control of its error.

With θ = design(coefficients), it is Σᵢ wᵢ·log Lᵢ(θ). A *rule* is a choice of quadrature nodes for
each subject. It stays fixed while a search or a chain moves nearby, so that this is smooth.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.design._linear import Linear
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.kernels._base import Likelihood
from pymc_ms.kernels._choice import make_likelihood
from pymc_ms.kernels._distinct import distinct
from pymc_ms.kernels._packing import Packed
from pymc_ms.kernels.markov._likelihood import MERGED_RULE, MarkovLikelihood
from pymc_ms.kernels.semi_markov._branches import MOST_LATENT_TIMES, TooManyLatentTimesError
from pymc_ms.likelihood import _accuracy as accuracy
from pymc_ms.likelihood._accuracy import Choice, Target

#: A rule chosen at one point serves while no log parameter moves further than this.
_RADIUS = 0.1
_ROUGH_ROUNDS = 4


class UnreachableError(ModelError):
    """The likelihood cannot be computed at these values."""


class Terms(NamedTuple):
    """Each subject's log-likelihood, and its gradient by period and slot."""

    loglik: NDArray
    gradient: NDArray


def radius_of(study: Study) -> NDArray:
    """How far each of the kernels' parameters may move while one rule serves."""
    return _RADIUS * study.scaling.slot_units()


class Evaluator:
    """It holds only what evaluating needs, and nothing of subjects other than the study's own."""

    def __init__(self, study: Study) -> None:
        self.design, self.weights, self.tol = study.design, study.weights, study.tol
        self._histories, self._subjects = study.histories, study.panel.subjects
        self._radius, self._threads = radius_of(study), study.specification.options.threads
        self._span = study.exposure.span
        #: The subject behind each of the kernel's, and behind each period; and a unit of each slot.
        self._owner, self.subject = np.arange(len(self.weights)), self.design.covariates.subject
        self.units = study.scaling.slot_units()
        self._shares: NDArray | float = 1.0

    @cached_property
    def likelihood(self) -> Likelihood:
        """The kernel with its plan, which is made where it is first used."""
        process, periods = self.design.seen_process, self.design.covariates.periods
        try:
            return make_likelihood(process, self._histories, periods, self._threads)
        except TooManyLatentTimesError as error:
            raise ModelError(
                "The likelihood of subject "
                f"{listing(self._subjects[np.unique(self._owner[error.args[0]])])} must carry the "
                f"unseen times of more than {MOST_LATENT_TIMES} events past later events, which "
                "is the limit. Remove the time of an event from effects=, or give its exact times."
            ) from None

    @property
    def is_exact(self) -> bool:
        """Whether no integral is needed, so that every rule is the same."""
        return not len(self.likelihood.integrated)

    @property
    def has_cycles(self) -> bool:
        """Whether unseen moves are summed in rounds, which makes a fine rule dear."""
        return bool(self.likelihood.gaps.cyclic.any())

    @cached_property
    def _merged(self) -> tuple[Likelihood, Linear] | None:
        """For totals: a Markov likelihood in which equal gaps are merged, and its design."""
        likelihood, linear = self.likelihood, self.design.linear
        if (
            not isinstance(likelihood, MarkovLikelihood)
            or self.design.groups
            or self.design.emitter
            or self.design.imputer
            or not self.is_exact
        ):
            return None
        examples, rows = distinct(linear.columns.T)
        merged = likelihood.merged(rows, self.weights)
        return None if merged is None else (merged, linear.of_rows(examples))

    def terms(self, parameters: NDArray, rule: Packed, gradient: bool = True) -> Terms:
        """From the kernel's parameters, with no weights."""
        return Terms(*self.likelihood.evaluate(parameters, rule, gradient=gradient)[:2])

    def totals(self, draws: NDArray, rule: Packed) -> NDArray:
        """The total log-likelihood at each of some coefficients."""
        if self._merged is None:
            return np.array([self.pointwise(draw, rule).sum() for draw in draws])
        merged, linear = self._merged
        with np.errstate(over="ignore", invalid="ignore"):
            results = (merged.evaluate(linear.apply(d), MERGED_RULE, gradient=False) for d in draws)
            return np.array([result.loglik[0] for result in results])

    def pointwise(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """Each subject's log-likelihood, times its weight."""
        parameters = self.design.parameters(coefficients)
        return self.weigh(self.terms(parameters, rule, gradient=False).loglik)

    def value_and_gradient(self, coefficients: NDArray, rule: Packed) -> tuple[float, NDArray]:
        """The total log-likelihood and its gradient; −inf and zeros where either is no number."""
        if self._merged is None:
            loglik, slopes = self.terms(self.design.parameters(coefficients), rule)
            value, weights = float(self.weigh(loglik).sum()), self.weights[self.subject]
            gradient = self.design.pull_back(slopes, weights, len(coefficients))
        else:
            (merged, linear), gradient = self._merged, np.zeros(len(coefficients))
            with np.errstate(over="ignore", invalid="ignore"):
                result = merged.evaluate(linear.apply(coefficients), MERGED_RULE)
                by_searched = linear.pull_back(result.gradient, np.ones(len(result.gradient)))
            value, gradient[: len(by_searched)] = float(result.loglik[0]), by_searched
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(coefficients))
        return value, gradient

    def scores(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """Each subject's gradient by the searched coefficients, times the root of its weight."""
        gradient = self.terms(self.design.parameters(coefficients), rule).gradient
        return self.design.scores(gradient, self.subject) * np.sqrt(self.weights)[:, None]

    def information(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """The sum of the outer products of `scores`."""
        scores = self.scores(coefficients, rule)
        with np.errstate(over="ignore", invalid="ignore"):
            return scores.T @ scores

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        """A rule that meets ``looser × tol`` around one point; or on average, over rows of them."""
        points = [self.design.parameters(own) for own in np.atleast_2d(coefficients)]
        radius = self._radius / (4 if len(points) > 1 else 1)
        return self._choose(points, self._target(looser, radius)._replace(coarse=looser > 1))

    def choose_rule_across(self, points: list[NDArray], fraction: float) -> Choice:
        """A rule that meets ``fraction × tol`` on average over some matrices of parameters."""
        return self._choose(points, self._target(fraction, self._radius / 4))

    def rough_rule(self) -> Packed:
        """One level for everyone, whose error is a smooth function of the parameters."""
        likelihood, ladder = self.likelihood, self.likelihood.ladder
        level = next(k for k in ladder.references if k in ladder.steady or not self.has_cycles)
        rounds = np.full(likelihood.rounds_shape, _ROUGH_ROUNDS)
        return likelihood.quadrature(np.full(len(likelihood.gaps.subject), level), rounds)

    def measure_error(self, parameters: NDArray, rule: Packed) -> float:
        """Estimate the error of the total log-likelihood under a rule."""
        target = self._target(1.0, 0 * self._radius)
        with self._naming_the_subject():
            return accuracy.measure_error(self.likelihood, parameters, rule, target)

    def error_at(self, coefficients: NDArray, rule: Packed) -> float:
        """`measure_error` at some coefficients."""
        return self.measure_error(self.design.parameters(coefficients), rule)

    def is_near(self, coefficients: NDArray, anchor: NDArray) -> bool:
        """Whether a rule chosen at ``anchor`` still serves."""
        if self.is_exact or np.array_equal(coefficients, anchor):
            return True
        with np.errstate(invalid="ignore"):
            moves = self.design.parameters(coefficients) - self.design.parameters(anchor)
            return bool((np.abs(moves) <= self._radius).all())

    def _target(self, fraction: float, radius: NDArray) -> Target:
        return Target(fraction * self.tol, self.weights[self._owner], radius, shares=self._shares)

    def _choose(self, parameters: list[NDArray], target: Target) -> Choice:
        if len(parameters) > 1 and self.has_cycles:
            target = target._replace(steady=self._long_gaps())
        with self._naming_the_subject():
            return accuracy.choose_rule(self.likelihood, parameters, target)

    def _long_gaps(self) -> NDArray:
        """In these a cheap rule of a cycle can overshoot wildly, at one draw in a hundred."""
        gaps = self.likelihood.gaps
        lengths = np.diff(self._histories.times, append=0.0)[gaps.position]
        return gaps.cyclic & (lengths > max(self._span, 2.5 * np.median(lengths[gaps.cyclic])))

    def weigh(self, loglik: NDArray) -> NDArray:
        """Each subject's log-likelihood times its weight. One that is no number is an error."""
        if np.isnan(loglik).any():
            raise UnreachableError(
                f"Subject {listing(self._subjects[np.isnan(loglik)])} needs over 1 GiB of "
                "working memory at this accuracy. Raise tol=, or simplify the graph."
            )
        return np.where(self.weights > 0, loglik, 0.0) * self.weights

    @contextmanager
    def _naming_the_subject(self) -> Iterator[None]:
        try:
            yield
        except accuracy.TooManyMovesError as error:
            position = self.likelihood.gaps.position[error.position]
            subject = self._subjects[self._owner[self._histories.subject_of[position]]]
            start, end = self._histories.times[position : position + 2]
            raise UnreachableError(
                f"At these values subject {show(subject)} may go round a cycle more than "
                f"{accuracy.MOST_ROUNDS} times unseen between times {start:g} and {end:g}, which "
                "is the limit. Visits so far apart say little about such fast moves: merge the "
                "states of that cycle, or check the rates against the unit of time."
            ) from None
