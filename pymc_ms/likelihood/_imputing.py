"""The likelihood of subjects who lack covariates: a weighted sum over copies that have them.

    Lᵢ = Σ_c weight_c · p(values_c | the other covariates) · L(rows | values_c)

Where a number is missing, the copies are the nodes of a quadrature rule. A `Completed` keeps one
set of them, as a chain needs. An `Imputing` chooses them as part of each rule, as a search needs.
"""

from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._study import Mixture, Study
from pymc_ms.design.latent._nodes import Copies, Proposal
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._accuracy import Choice
from pymc_ms.likelihood._evaluator import Evaluator, Terms

#: The nodes for each number: around its regression, and then around its own posterior.
_SIZES, _ADAPTED_SIZES = (5, 7, 9, 11, 14), (5, 7, 9, 13, 17, 23, 31, 41)
#: The part of the tolerance that the nodes get. A coarse rule adapts only past this error a copy.
_PART, _TOLERABLE = 0.5, 1e-3


class Completed(Evaluator):
    """Its kernel and its design are those of the copies, and its results are by real subject."""

    def __init__(self, study: Study, copies: Copies) -> None:
        self.copies, self.copied = copies, study.completed(copies)
        Evaluator.__init__(self, self.copied)
        self.weights, self._subjects = study.weights, study.panel.subjects
        self._owner, self.subject = copies.owner, copies.owner[self.subject]
        self._shares = np.minimum(3 * copies.nominal, 1.0)

    def terms(self, parameters: NDArray, rule: Packed, gradient: bool = True) -> Terms:
        loglik, slopes = super().terms(parameters, rule, gradient)
        density, by_slot = self.log_density(parameters)
        loglik, shares = self.copies.total(loglik + density)
        if gradient:
            assert self.design.imputer is not None
            slopes[self.likelihood.first_period[:, None], self.design.imputer.slots] = by_slot
            shares = shares[self.design.covariates.subject]
            slopes[~(shares > 0)] = 0.0
            slopes *= shares[:, None]
        return Terms(loglik, slopes)

    def log_joint(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """By copy, the log density of its values and its rows."""
        parameters = self.design.parameters(coefficients)
        return super().terms(parameters, rule, False).loglik + self.log_density(parameters)[0]

    def distance(self, other: "Completed", points: NDArray) -> float:
        """Between the two log-likelihoods, summed over subjects and averaged over some points."""
        with np.errstate(invalid="ignore"):
            apart = np.abs(self._roughly(points) - other._roughly(points))  # noqa: SLF001
        return float(np.nan_to_num(apart).sum(axis=1).mean())

    def _roughly(self, points: NDArray) -> NDArray:
        """A ladder of sizes asks for the same values twice."""
        latest = vars(self).get("_latest")
        if latest is None or not np.array_equal(latest[0], points):
            values = np.array([self.pointwise(point, self._rough) for point in points])
            latest = self._latest = points.copy(), values
        return latest[1]

    @cached_property
    def _rough(self) -> Packed:
        return self.rough_rule()

    def log_density(self, parameters: NDArray) -> tuple[NDArray, NDArray]:
        """By copy, that of its values alone, and its gradient by the imputer's slots."""
        assert self.design.imputer is not None
        first = parameters[self.likelihood.first_period]
        return self.design.imputer.log_density(first, self.copies.values)


class Rule(NamedTuple):
    """The copies, and the kernel's rule for them."""

    completed: Completed
    quadrature: Packed


class Imputing(Evaluator):
    """Its own design holds mere stand-ins for what is missing, and is never evaluated."""

    def __init__(self, study: Study) -> None:
        Evaluator.__init__(self, study)
        self._study, self._nodes = study, study.nodes()
        self._usual: dict[int, Completed] = {}

    @property
    def is_exact(self) -> bool:
        return super().is_exact and not self._nodes.has_numbers

    def terms(self, parameters: NDArray, rule: Any, gradient: bool = True) -> Terms:
        raise TypeError("The parameters of a stand-in have no likelihood. Evaluate a Completed.")

    def pointwise(self, coefficients: NDArray, rule: Any) -> NDArray:
        return rule.completed.pointwise(coefficients, rule.quadrature)

    def value_and_gradient(self, coefficients: NDArray, rule: Any) -> tuple[float, NDArray]:
        return rule.completed.value_and_gradient(coefficients, rule.quadrature)

    def scores(self, coefficients: NDArray, rule: Any) -> NDArray:
        return rule.completed.scores(coefficients, rule.quadrature)

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        completed, error = self.complete(np.atleast_2d(coefficients), looser)
        rest = 1 - _PART * self._nodes.has_numbers
        quadrature, more = completed.choose_rule(coefficients, looser=rest * looser)
        rule: Any = Rule(completed, quadrature)
        return Choice(rule, error + more)

    def error_at(self, coefficients: NDArray, rule: Any) -> float:
        error = rule.completed.error_at(coefficients, rule.quadrature)
        return error + self.error_of(rule.completed, coefficients[None])

    def error_of(self, completed: Completed, points: NDArray) -> float:
        """Of some copies as a rule over the missing numbers, on average over some coefficients."""
        finer, error = self.complete(points, 0.1)
        return completed.distance(finer, points) + error

    def complete(self, points: NDArray, looser: float = 1.0) -> tuple[Completed, float]:
        """The fewest copies that have their part of ``looser × tol``, and their error."""
        if not self._nodes.has_numbers:
            return self._around_the_regression(1), 0.0
        budget = _PART * looser * self.tol
        here, error = self._climb(self._around_the_regression, _SIZES, points, budget)
        if error <= max(budget, _TOLERABLE * len(self._nodes.owner) * (looser > 1)):
            return here, error

        def log_joint(copies: Copies) -> NDArray:
            own = Completed(self._study, copies)
            return own.log_joint(points.mean(axis=0), own.rough_rule())

        proposal = self._nodes.adapted(self._regression, log_joint)
        other = self._climb(
            lambda size: Completed(self._study, self._nodes.place(proposal, size)),
            _ADAPTED_SIZES,
            points,
            budget,
        )
        return other if other[1] < error else (here, error)

    def _climb(
        self, make: Any, sizes: tuple[int, ...], points: NDArray, budget: float
    ) -> tuple[Completed, float]:
        """Each size's error is taken as its distance from the next."""
        for here, finer in pairwise(map(make, filter(self._nodes.fits, sizes))):
            if (error := here.distance(finer, points)) <= budget:
                return here, error
        return finer, error

    def _around_the_regression(self, size: int) -> Completed:
        """These copies suit most coefficients, so they are kept."""
        if size not in self._usual:
            self._usual[size] = Completed(self._study, self._nodes.place(self._regression, size))
        return self._usual[size]

    @cached_property
    def _regression(self) -> Proposal:
        """Of each number on its formula, by least squares among the subjects who have it."""
        design, first = self.design, np.diff(self.subject, prepend=-1) > 0
        assert design.imputer is not None
        mean, sd = np.zeros((2, len(self.weights), len(design.imputer.numbers)))
        for axis, place in enumerate(design.imputer.numbers):
            own = design.imputer.columns[place]
            values, (mean[:, axis], sd[:, axis]) = (
                own.read(design.covariates.baseline),
                own.typical[0],
            )
            matrix = np.c_[design.predictors[own.slots[0]].matrix[first], np.ones(len(values))]
            if (known := ~np.isnan(values)).sum() > 5 * matrix.shape[1]:
                mean[:, axis] = matrix @ np.linalg.lstsq(matrix[known], values[known])[0]
                sd[:, axis] = max((values - mean[:, axis])[known].std(), sd[0, axis] / 100)
        return self._nodes.proposal(mean, sd)


class _Shares:
    """Each copy's share of its subject, given the rows. The latest few are kept."""

    def __init__(self, completed: Completed, rule: Packed) -> None:
        self._completed, self._rule = completed, rule
        self._latest: dict[bytes, NDArray] = {}

    def __call__(self, coefficients: NDArray) -> NDArray:
        latest, key = self._latest, coefficients.tobytes()
        if (shares := latest.get(key)) is None:
            logs = self._completed.log_joint(coefficients, self._rule)
            shares = self._completed.copies.total(np.nan_to_num(logs, nan=-np.inf))[1]
            self._latest = dict([*latest.items(), (key, shares)][-8:])
        return shares


def evaluator_for(study: Study) -> Evaluator:
    """The kind that a study needs."""
    return Imputing(study) if study.design.imputer else Evaluator(study)


def held_at(study: Study, coefficients: NDArray) -> Evaluator:
    """One whose rules are the kernel's alone, for coefficients near these."""
    own = evaluator_for(study)
    return own.complete(coefficients[None])[0] if isinstance(own, Imputing) else own


def given_the_rows(completed: Evaluator, coefficients: NDArray) -> Study:
    """The study of the copies, as a mixture by their posterior shares."""
    assert isinstance(completed, Completed)
    shares = _Shares(completed, completed.choose_rule(coefficients).quadrature)
    return completed.copied.mixed(Mixture(completed.copies.owner, shares(coefficients), shares))
