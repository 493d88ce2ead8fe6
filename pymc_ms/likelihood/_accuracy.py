"""Choosing each subject's quadrature rule to meet a tolerance, and estimating its error.

A rule's error is estimated as its distance from the log-likelihood under finer rules.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.kernels._base import Evaluation, Likelihood
from pymc_ms.kernels._packing import Packed

#: The most rounds of unseen moves in one gap. A round goes at least once around a cycle.
MOST_ROUNDS = 64
_ROUNDING = 1e-14
#: No subject gets more than this many equal parts of the tolerance.
_MOST_PARTS = 30


class TooManyMovesError(Exception):
    """The gap at ``position`` needs more than `MOST_ROUNDS` rounds."""

    def __init__(self, position: int) -> None:
        super().__init__(position)
        self.position = position


class Target(NamedTuple):
    """The accuracy that is wanted."""

    #: Of the total log-likelihood, in which each subject counts ``weights`` times.
    tol: float
    weights: NDArray
    #: How far each slot may move with the error still within ``tol``, to first order.
    radius: NDArray
    #: Give up early on hard subjects, as suits a search that is still far from its end.
    coarse: bool = False
    #: Measure errors in the probabilities, and not in their logs.
    absolute: bool = False
    #: By gap: whether it must take a steady level.
    steady: NDArray | bool = False
    #: By subject: the factor by which its error counts, if it is one term of a mixture.
    shares: NDArray | float = 1.0


class Choice(NamedTuple):
    """A rule, and its estimated error at the points that it was chosen for."""

    quadrature: Packed
    error: float


class Reference:
    """The log-likelihood at one point, refined subject by subject until it stops changing."""

    def __init__(self, likelihood: Likelihood, parameters: NDArray, target: Target) -> None:
        self.parameters = parameters
        self._likelihood, self._target = likelihood, target
        gaps, pending = likelihood.gaps, likelihood.integrated
        #: The error allowed for each subject.
        self.budget = target.tol / max(target.weights[pending].sum(), 1.0)
        self._negligible = self.budget / 2 if gaps.cyclic.any() else None
        ladder = likelihood.ladder
        first, *later = ladder.coarse_references if target.coarse else ladder.references
        #: The rounds that matter by gap and state, and the level that each subject ended on.
        self.rounds = np.ones(likelihood.rounds_shape, np.int64)
        self.levels = np.full(len(likelihood.everyone), first)
        self.uncertainty = np.zeros(len(likelihood.everyone))

        self._refuse_early(pending)
        self.value = self._evaluate(first, pending)[0]
        for level in later:
            if not len(pending):
                break
            finer, endless = self._evaluate(level, pending)
            pending = pending[~np.isnan(finer.loglik[pending])]  # outgrew the tape
            change, excess = self.compare(finer)
            change[endless] = excess[endless] = np.inf
            self.uncertainty[pending], self.levels[pending] = change[pending], level
            likelihood.copy(finer, self.value, pending)
            pending = pending[excess[pending] > self.budget]

    def compare(self, other: Evaluation) -> tuple[NDArray, NDArray]:
        """Each subject's error at the point, and its error beyond rounding in the radius."""
        loglik, first = self.value.loglik, self._likelihood.first_period
        with np.errstate(invalid="ignore"):
            error = np.where(other.loglik == loglik, 0.0, np.abs(other.loglik - loglik))
        error[np.isnan(error)] = np.inf
        radius = self._target.radius
        drift = np.add.reduceat(np.abs(other.gradient - self.value.gradient) @ radius, first)
        # The lesser of the two, so that a wild value cannot excuse itself.
        slopes = np.minimum(np.abs(self.value.gradient), np.abs(other.gradient))
        steepness = np.add.reduceat(slopes @ radius, first)
        size = np.nan_to_num(np.minimum(np.abs(loglik), np.abs(other.loglik)), posinf=0.0)
        rounding = _ROUNDING * (1 + size + steepness)
        excess = np.maximum(error + drift / np.maximum(steepness, 1.0) - rounding, 0.0)
        if self._target.absolute:
            size = np.exp(np.clip(np.fmax(loglik, other.loglik), -700, 0))
            return np.minimum(error, 1) * size, np.minimum(excess, 1) * size
        return error * self._target.shares, excess * self._target.shares

    def _refuse_early(self, subjects: NDArray) -> None:
        """Count rounds on a cheap rule, so that a hopeless case is found in moments."""
        if self._negligible is not None:
            ladder = self._likelihood.ladder
            endless = self._evaluate(ladder.coarse_references[0], subjects)[1]
            self._evaluate(next(k for k in ladder.references if k in ladder.steady), endless[:1])

    def _evaluate(self, level: int, subjects: NDArray) -> tuple[Evaluation, NDArray]:
        """Evaluate with at least one round more than matters in every gap.

        Also returns the subjects whose rounds do not die out. They can feed on the error of a
        rule that is too coarse, so only a steady level can prove them too many.
        """
        likelihood, gaps = self._likelihood, self._likelihood.gaps
        levels, rounds = np.full(len(gaps.subject), level), _with_spare(self.rounds)
        result = None
        while True:
            quadrature = likelihood.quadrature(levels, rounds)
            latest = likelihood.evaluate(
                self.parameters, quadrature, subjects=subjects, negligible=self._negligible
            )
            if self._negligible is None:
                return latest, subjects[:0]
            result = result or latest
            likelihood.copy(latest, result, subjects)
            short = (latest.rounds_used >= rounds).any(axis=1)
            done = np.isin(gaps.subject, subjects) & ~short
            self.rounds[done] = latest.rounds_used[done]
            subjects, endless = np.unique(gaps.subject[short]), rounds[:, 0] > MOST_ROUNDS
            if (short & endless).any() and level in likelihood.ladder.steady:
                raise TooManyMovesError(int(np.argmax(short & endless)))
            if endless[short].all():
                return result, subjects
            rounds[short] = np.minimum(2 * rounds[short], MOST_ROUNDS + 1)


def _with_spare(rounds: NDArray) -> NDArray:
    """One round more than any state of the gap needs, and at least two, for every state."""
    return np.ones_like(rounds) + rounds.max(axis=1, keepdims=True, initial=1)


def choose_rule(likelihood: Likelihood, points: Sequence[NDArray], target: Target) -> Choice:
    """Give each subject the cheapest level whose error, averaged over the points, is in budget."""
    if not len(likelihood.integrated):
        levels = np.zeros(len(likelihood.gaps.subject), np.int64)
        return Choice(likelihood.quadrature(levels, levels[:0]), 0.0)
    references = [Reference(likelihood, point, target) for point in points]
    subject_of_gap, pending = likelihood.gaps.subject, likelihood.integrated
    rounds = np.max([reference.rounds for reference in references], axis=0)
    levels = np.max([reference.levels for reference in references], axis=0)
    errors = np.mean([reference.uncertainty for reference in references], axis=0)
    is_reference = np.ones(len(levels), bool)
    budget, spent, steady = references[0].budget, 0.0, np.array(likelihood.ladder.steady)

    def steadied(own: NDArray) -> NDArray:
        if not np.any(target.steady):
            return own
        return np.where(target.steady, steady[np.searchsorted(steady, own)], own)

    for level in range(likelihood.ladder.size):
        pending = pending[levels[pending] > level]
        if not len(pending):
            break
        # What easy subjects leave of their allowance goes to hard ones, where nodes cost most.
        left = (0.8 * target.tol - spent) / max(target.weights[pending].sum(), 2.0)
        allowed = min(left, _MOST_PARTS * budget)
        quadrature = likelihood.quadrature(steadied(np.full(len(subject_of_gap), level)), rounds)
        error, excess = np.mean(
            [
                r.compare(likelihood.evaluate(r.parameters, quadrature, subjects=pending))
                for r in references
            ],
            axis=0,
        )
        # The reference is no yardstick for a subject on which it did not settle.
        passed = pending[np.maximum(excess, errors)[pending] <= allowed]
        spent += _total(excess[passed], target.weights[passed])
        levels[passed], errors[passed], is_reference[passed] = level, error[passed], False
        pending = np.setdiff1d(pending, passed)
    rounds = np.where(is_reference[subject_of_gap, None], _with_spare(rounds), rounds)
    quadrature = likelihood.quadrature(steadied(levels[subject_of_gap]), rounds)
    return Choice(quadrature, _total(errors, target.weights))


def measure_error(
    likelihood: Likelihood, parameters: NDArray, quadrature: Packed, target: Target
) -> float:
    """Estimate a rule's error at one point, as the sum of the subjects' absolute errors."""
    if not len(likelihood.integrated):
        return 0.0
    reference = Reference(likelihood, parameters, target)
    value = likelihood.evaluate(parameters, quadrature, subjects=likelihood.integrated)
    unsettled = np.where(reference.uncertainty > reference.budget, reference.uncertainty, 0.0)
    return _total(reference.compare(value)[0] + unsettled, target.weights)


def _total(errors: NDArray, weights: NDArray) -> float:
    return float(errors[weights > 0] @ weights[weights > 0])
