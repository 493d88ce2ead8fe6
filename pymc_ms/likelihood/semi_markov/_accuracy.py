"""Choosing each subject's rule to meet a tolerance, and measuring the error of a rule."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.likelihood.semi_markov._layout import Packed
from pymc_ms.likelihood.semi_markov._levels import BY_COST, REFERENCES
from pymc_ms.likelihood.semi_markov._likelihood import Evaluation, Likelihood

#: The most rounds of unseen moves in one gap. A round goes at least once around a cycle.
MOST_ROUNDS = 64
_ROUNDING = 1e-14
#: No subject gets more than this many equal shares of the tolerance.
_MOST_SHARES = 30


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
    rough: bool = False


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
        most_cyclic_gaps = np.bincount(gaps.subject, gaps.cyclic).max()
        self._negligible = self.budget / (4 * most_cyclic_gaps) if most_cyclic_gaps else None
        #: The rounds that matter in each gap, and the level that each subject ended on.
        self.rounds = np.ones(len(gaps.subject), np.int64)
        self.levels = np.full(len(likelihood.everyone), REFERENCES[0])
        self.uncertainty = np.zeros(len(likelihood.everyone))

        self._refuse_early(pending)
        self.value = self._evaluate(REFERENCES[0], pending)
        owner = np.repeat(
            likelihood.everyone, np.diff(likelihood.first_period, append=len(parameters))
        )
        for level in REFERENCES[1 : 3 if target.rough else None]:
            if not len(pending):
                break
            finer = self._evaluate(level, pending)
            pending = pending[~np.isnan(finer.loglik[pending])]  # outgrew the tape
            change, excess = self.compare(finer)
            self.uncertainty[pending], self.levels[pending] = change[pending], level
            self.value.loglik[pending] = finer.loglik[pending]
            own = np.isin(owner, pending)
            self.value.gradient[own] = finer.gradient[own]
            pending = pending[excess[pending] > self.budget]

    def compare(self, other: Evaluation) -> tuple[NDArray, NDArray]:
        """Each subject's error at the point, and its error beyond rounding in the radius."""
        loglik, first = self.value.loglik, self._likelihood.first_period
        with np.errstate(invalid="ignore"):
            error = np.where(other.loglik == loglik, 0.0, np.abs(other.loglik - loglik))
        error[np.isnan(error)] = np.inf
        radius = self._target.radius
        drift = np.add.reduceat(np.abs(other.gradient - self.value.gradient) @ radius, first)
        steepness = np.add.reduceat(np.abs(self.value.gradient) @ radius, first)
        rounding = _ROUNDING * (1 + np.abs(np.nan_to_num(loglik, neginf=0.0)) + steepness)
        return error, np.maximum(error + drift / np.maximum(steepness, 1.0) - rounding, 0.0)

    def _refuse_early(self, subjects: NDArray) -> None:
        """Count rounds on a cheap rule, so that a hopeless case is found in moments."""
        if self._negligible is None:
            return
        try:
            self._evaluate(BY_COST[1], subjects)
        except TooManyMovesError as doubt:
            self._evaluate(REFERENCES[1], self._likelihood.gaps.subject[[doubt.position]])
            self.rounds[:] = 1

    def _evaluate(self, level: int, subjects: NDArray) -> Evaluation:
        """Evaluate with at least one round more than matters in every gap."""
        likelihood, gaps = self._likelihood, self._likelihood.gaps
        open_gaps = gaps.cyclic & np.isin(gaps.subject, subjects)
        levels, rounds = np.full(len(gaps.subject), level), self.rounds + 1
        while True:
            quadrature = likelihood.quadrature(levels, rounds)
            result = likelihood.evaluate(
                self.parameters, quadrature, subjects=subjects, negligible=self._negligible
            )
            if self._negligible is None:
                return result
            short = open_gaps & (result.rounds_used >= rounds)
            if not short.any():
                self.rounds[open_gaps] = np.maximum(result.rounds_used[open_gaps], 1)
                return result
            if rounds[short].max() > MOST_ROUNDS:
                raise TooManyMovesError(int(np.argmax(short & (rounds > MOST_ROUNDS))))
            rounds = np.where(short, np.minimum(2 * rounds, MOST_ROUNDS + 1), rounds)


def choose_rule(likelihood: Likelihood, points: Sequence[NDArray], target: Target) -> Choice:
    """Give each subject the cheapest level whose error, averaged over the points, is in budget."""
    references = [Reference(likelihood, point, target) for point in points]
    subject_of_gap, pending = likelihood.gaps.subject, likelihood.integrated
    rounds = np.max([reference.rounds for reference in references], axis=0)
    levels = np.max([reference.levels for reference in references], axis=0)
    errors = np.mean([reference.uncertainty for reference in references], axis=0)
    cost = np.argsort([*BY_COST, *REFERENCES[:2]])
    cost[list(REFERENCES[:2])] = cost[REFERENCES[2]]
    budget, spent = references[0].budget, 0.0
    for level in BY_COST:
        pending = pending[cost[levels[pending]] > cost[level]]
        if not len(pending):
            break
        # What easy subjects leave of their share goes to hard ones, where nodes cost most.
        left = (0.8 * target.tol - spent) / max(target.weights[pending].sum(), 2.0)
        allowed = min(left, _MOST_SHARES * budget)
        quadrature = likelihood.quadrature(np.full(len(subject_of_gap), level), rounds)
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
        levels[passed], errors[passed] = level, error[passed]
        pending = np.setdiff1d(pending, passed)
    rounds = rounds + np.isin(levels, REFERENCES)[subject_of_gap]
    quadrature = likelihood.quadrature(levels[subject_of_gap], rounds)
    return Choice(quadrature, _total(errors, target.weights))


def measure_error(
    likelihood: Likelihood, parameters: NDArray, quadrature: Packed, target: Target
) -> float:
    """Estimate a rule's error at one point, as the sum of the subjects' absolute errors."""
    reference = Reference(likelihood, parameters, target)
    value = likelihood.evaluate(parameters, quadrature, subjects=likelihood.integrated)
    unsettled = np.where(reference.uncertainty > reference.budget, reference.uncertainty, 0.0)
    return _total(reference.compare(value)[0] + unsettled, target.weights)


def _total(errors: NDArray, weights: NDArray) -> float:
    return float(errors[weights > 0] @ weights[weights > 0])
