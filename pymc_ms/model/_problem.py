"""A model's log-likelihood as a function of its coefficients, with control of its error."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.data._histories import check_possible, read_histories
from pymc_ms.data._panel import Panel
from pymc_ms.errors import DataError, FitWarning, ModelError
from pymc_ms.families._base import Family
from pymc_ms.graph import StateGraph
from pymc_ms.likelihood.semi_markov import _accuracy as accuracy
from pymc_ms.likelihood.semi_markov._accuracy import Choice, Target
from pymc_ms.likelihood.semi_markov._branches import MOST_PINS, TooManyPinsError
from pymc_ms.likelihood.semi_markov._layout import Packed
from pymc_ms.likelihood.semi_markov._likelihood import Likelihood
from pymc_ms.model._assumptions import check_assumptions
from pymc_ms.model._design import Design
from pymc_ms.model._exposure import measure_exposure
from pymc_ms.model._formulas import Covariates
from pymc_ms.model._scaling import Scaling

#: A rule chosen at one point serves while no log parameter moves further than this.
_RADIUS = 0.1


class UnreachableError(ModelError):
    """The likelihood cannot be computed at these values."""


class Problem:
    """The data, the design and the kernel of one model."""

    def __init__(
        self,
        graph: StateGraph,
        families: list[Family],
        panel: Panel,
        *,
        fix: object,
        tie: Iterable[Iterable[str]] | None,
        tol: float | None,
        threads: int,
    ) -> None:
        self.graph, self.panel, self.weights = graph, panel, panel._weights
        self.histories = read_histories(panel, graph)
        check_possible(panel, graph, self.histories)
        if not ((np.diff(panel._bounds) > 1) | self._first_row_is_outcome())[
            self.weights > 0
        ].any():
            raise DataError(
                "No subject has two rows, so no move could be seen. Check subject=; if the first "
                "row is itself an outcome, pass origin= and delayed_entry=False."
            )
        check_assumptions(panel, graph, families, self.histories)
        formulas = [v for f in families for v in (*f._values.values(), f._ph) if isinstance(v, str)]
        covariates = Covariates(panel, self.histories, formulas)
        self.design = Design(graph, families, covariates, fix, tie)
        self.exposure = measure_exposure(graph, self.histories, self.weights)
        self.scaling = Scaling(self.design, graph, self.exposure)
        try:
            self.likelihood = Likelihood(
                graph, self.design.hazards, self.histories, covariates.periods, threads
            )
        except TooManyPinsError as error:
            raise ModelError(
                f"The likelihood of subject {listing(panel.subjects[error.args[0]])} must carry "
                f"the unseen times of more than {MOST_PINS} events past later events, which is the "
                "limit. Remove the time of an event from effects=, or give its exact times."
            ) from None
        self.tol = max(1e-3, 1e-6 * self.weights.sum()) if tol is None else tol
        self._radius = _RADIUS * self.scaling.slot_units()
        self._kept: tuple[NDArray, Choice] | None = None

    def pointwise(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """Each subject's log-likelihood, times its weight."""
        parameters = self.design.parameters(coefficients)
        return self._weigh(self.likelihood.evaluate(parameters, rule, gradient=False).loglik)

    def value_and_gradient(self, coefficients: NDArray, rule: Packed) -> tuple[float, NDArray]:
        """The total log-likelihood and its gradient; −inf and zeros where either is no number."""
        result = self.likelihood.evaluate(self.design.parameters(coefficients), rule)
        value = float(self._weigh(result.loglik).sum())
        gradient = self.design.pull_back(result.gradient, self.weights)
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(coefficients))
        return value, gradient

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        """A rule that meets ``looser × tol`` at and around one point."""
        target = Target(looser * self.tol, self.weights, self._radius, rough=looser > 1)
        return self._choose([coefficients], target)

    def choose_rule_across(self, draws: Iterable[NDArray], share: float) -> Choice:
        """A rule that meets ``share × tol`` on average over draws."""
        return self._choose(draws, Target(share * self.tol, self.weights, self._radius / 4))

    def measure_error(self, coefficients: NDArray, rule: Packed) -> float:
        """Estimate the error of the total log-likelihood under a rule."""
        target = Target(self.tol, self.weights, 0 * self._radius)
        parameters = self.design.parameters(coefficients)
        with self._naming_the_subject():
            return accuracy.measure_error(self.likelihood, parameters, rule, target)

    def is_near(self, parameters: NDArray, anchor: NDArray) -> bool:
        """Whether a rule chosen at ``anchor`` still serves."""
        with np.errstate(invalid="ignore"):
            return bool((np.abs(parameters - anchor) <= self._radius).all())

    def kept_rule(self, coefficients: NDArray) -> Packed:
        """A rule that meets ``tol`` here: the last one, if that was chosen nearby."""
        parameters = self.design.parameters(coefficients)
        if self._kept is None or not self.is_near(parameters, self._kept[0]):
            self._kept = parameters, self.choose_rule(coefficients)
        choice = self._kept[1]
        if choice.error > self.tol:
            warn(
                f"The log-likelihood at these values has an estimated error of {choice.error:.2g}, "
                f"above tol={self.tol:g}, with the finest rule. A shape far outside 0.05 to 20, or "
                "a hazard far too high for the data, is the usual cause.",
                FitWarning,
            )
        return choice.quadrature

    def _choose(self, points: Iterable[NDArray], target: Target) -> Choice:
        parameters = [self.design.parameters(point) for point in points]
        with self._naming_the_subject():
            return accuracy.choose_rule(self.likelihood, parameters, target)

    def _weigh(self, loglik: NDArray) -> NDArray:
        if np.isnan(loglik).any():
            raise UnreachableError(
                f"Subject {listing(self.panel.subjects[np.isnan(loglik)])} needs over 1 GiB of "
                "working memory at this accuracy. Raise tol=, or simplify the graph."
            )
        return np.where(self.weights > 0, loglik, 0.0) * self.weights

    def _first_row_is_outcome(self) -> NDArray:
        return (np.diff(self.histories.bounds) > 1) & (not self.panel._delayed_entry)

    @contextmanager
    def _naming_the_subject(self) -> Iterator[None]:
        try:
            yield
        except accuracy.TooManyMovesError as error:
            position = self.likelihood.gaps.position[error.position]
            subject = self.panel.subjects[self.histories.subject_of[position]]
            start, end = self.histories.times[position : position + 2]
            raise UnreachableError(
                f"At these values subject {show(subject)} may go round a cycle more than "
                f"{accuracy.MOST_ROUNDS} times unseen between times {start:g} and {end:g}, which "
                "is the limit. Visits so far apart say little about such fast moves: merge the "
                "states of that cycle, or check the rates against the unit of time."
            ) from None
