"""A model's log-likelihood as a function of its coefficients, with control of its error."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, silenced, warn
from pymc_ms.data._histories import read_histories
from pymc_ms.data._observations import Histories
from pymc_ms.data._panel import PanelData
from pymc_ms.data._possible import check_possible
from pymc_ms.errors import DataError, DataWarning, FitWarning, ModelError
from pymc_ms.likelihood import _accuracy as accuracy
from pymc_ms.likelihood._accuracy import Choice, Target
from pymc_ms.likelihood._base import Likelihood
from pymc_ms.likelihood._choice import make_likelihood
from pymc_ms.likelihood._packing import Packed
from pymc_ms.likelihood.semi_markov._branches import MOST_PINS, TooManyPinsError
from pymc_ms.model._advancing import find_advancing
from pymc_ms.model._assumptions import check_assumptions
from pymc_ms.model._covariates import Covariates
from pymc_ms.model._design import Design
from pymc_ms.model._exposure import Exposure, clock_ranges, measure_exposure
from pymc_ms.model._missing import drop_incomplete
from pymc_ms.model._options import Options, check_count, doubt_of, read_logits, read_piecewise
from pymc_ms.model._parts import Parts, formulas_of
from pymc_ms.model._scaling import Scaling
from pymc_ms.model._transitions import read_transitions

#: A rule chosen at one point serves while no log parameter moves further than this.
_RADIUS = 0.1


class UnreachableError(ModelError):
    """The likelihood cannot be computed at these values."""


class Problem:
    """The data, the design and the kernel of one model.

    A *template* is a schedule to simulate on: only its first rows' states are read.
    """

    def __init__(
        self, transitions: object, panel: PanelData, options: Options, is_template: bool = False
    ) -> None:
        self.graph, self.families = graph, families = read_transitions(transitions)
        _check_arguments(panel, options)
        self.logits = read_logits(options, graph, graph.states - graph.absorbing)
        if "drop" in (panel._missing, options.missing):
            panel = drop_incomplete(panel, formulas_of(families, self.logits))
        self.options, self.panel, self.weights = options, panel, panel._weights
        #: The number of subjects and their total weight; and whether their rows are here.
        self.size, self.has_data = (len(self.weights), float(self.weights.sum())), True
        self.histories = self._read(panel, is_template)
        if isinstance(options.initial, str):  # nobody can have started in the other states
            first = np.unique(self.histories.codes[self.histories.bounds[:-1]])
            possible = frozenset().union(*(self.histories.observations[c].states for c in first))
            self.logits = read_logits(options, graph, possible)
            self.histories = self._read(panel, is_template)
        followed = self.histories.starts_gap & ~self.histories.before_entry
        if not self.weights[self.histories.subject_of[followed]].any():
            raise DataError(
                "No subject has two rows, so no move could be seen. Check subject=; if the first "
                "row is itself an outcome, pass origin= and delayed_entry=False."
            )
        covariates = Covariates.of_panel(panel, self.histories, formulas_of(families, self.logits))
        covariates.given_states = options.states or {}
        covariates.advancing = (
            find_advancing(panel, covariates.rows.columns)
            if options.advancing is None
            else dict(options.advancing)
        )
        covariates.grows = bool(options.advance)
        starts = self.histories.times[self.histories.bounds[:-1]][self.weights > 0]
        #: The earliest and the latest time at which a fitted subject's path begins.
        self.origin_range = options.origin_range or (float(starts.min()), float(starts.max()))
        layout = Parts(graph, families, self.logits, covariates, clock_ranges(self.histories))
        layout.process = layout.process._replace(piecewise=read_piecewise(options.piecewise))
        self.design = Design(layout, covariates, options, panel._subject_column, not is_template)
        self._kept: tuple[NDArray, Choice] | None = None
        if is_template:
            return
        check_assumptions(panel, layout.process, self.histories)
        self._scale(measure_exposure(graph, self.histories, self.weights))

    def stand_for(self, size: tuple[int, float], exposure: Exposure) -> None:
        """Let a template stand for data of which only these summaries are left."""
        self.size, self.has_data = size, False
        self._scale(exposure)

    def require_data(self) -> None:
        """Refuse what needs the fitted subjects' rows, if those are gone."""
        if not self.has_data:
            raise ModelError(
                "This needs the subjects' rows, which the fit was saved without. Give profiles= or "
                "visits=, or load a fit that was saved with data=True."
            )

    def _scale(self, exposure: Exposure) -> None:
        self.exposure, self.scaling = exposure, Scaling(self.design, exposure)
        self.tol = self.options.tol or max(1e-3, 1e-6 * self.size[1])
        #: How far each slot may move while one rule serves.
        self.radius = _RADIUS * self.scaling.slot_units()

    def on(
        self, panel: PanelData, *, onwards: bool = False, is_template: bool = False
    ) -> "Problem":
        """The same coefficients, knots and scaling, for other data.

        With ``onwards``, the covariates of last rows are read too.
        """
        other, formulas = copy.copy(self), formulas_of(self.families, self.logits)
        if panel._missing == "drop":
            panel = drop_incomplete(panel, formulas)
        other.panel = panel
        other.weights = panel._weights
        other.histories = self._read(panel, is_template)
        other.design = self.design.on(
            Covariates.of_panel(panel, other.histories, formulas, onwards)
        )
        other._kept, other.has_data = None, True
        vars(other).pop("likelihood", None)
        return other

    def part(self, subjects: NDArray) -> "Problem":
        """For some of the subjects, in increasing order, with their share of ``tol``."""
        with silenced(DataWarning):  # they were given for the whole
            part = self.on(self.panel._of_subjects(subjects))
        part.size = len(subjects), float(part.weights.sum())
        part.tol = self.tol * max(part.size[1] / self.size[1], 1e-9)
        return part

    def without_scaling(self) -> "Problem":
        """A part that can be evaluated but not searched, and holds nothing of other subjects."""
        bare = copy.copy(self)
        del bare.scaling
        return bare

    def _read(self, panel: PanelData, is_template: bool) -> Histories:
        histories = read_histories(panel, self.graph, doubt_of(self.logits))
        if not is_template:
            check_possible(panel, self.graph, histories)
        return histories

    @cached_property
    def likelihood(self) -> Likelihood:
        """The kernel with its plan, which simulation has no need of."""
        process, periods = self.design.process, self.design.covariates.periods
        try:
            return make_likelihood(process, self.histories, periods, self.options.threads or 1)
        except TooManyPinsError as error:
            raise ModelError(
                f"The likelihood of subject {listing(self.panel.subjects[error.args[0]])} must "
                f"carry the unseen times of more than {MOST_PINS} events past later events, which "
                "is the limit. Remove the time of an event from effects=, or give its exact times."
            ) from None

    @property
    def is_exact(self) -> bool:
        """Whether no integral is needed, so that every rule is the same."""
        return not len(self.likelihood.integrated)

    def pointwise(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """Each subject's log-likelihood, times its weight."""
        parameters = self.design.parameters(coefficients)
        return self._weigh(self.likelihood.evaluate(parameters, rule, gradient=False).loglik)

    def value_and_gradient(self, coefficients: NDArray, rule: Packed) -> tuple[float, NDArray]:
        """The total log-likelihood and its gradient; −inf and zeros where either is no number."""
        result = self.likelihood.evaluate(self.design.parameters(coefficients), rule)
        value = float(self._weigh(result.loglik).sum())
        gradient = self.design.pull_back(result.gradient, self.weights, len(coefficients))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(len(coefficients))
        return value, gradient

    def scores(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """Each subject's gradient by the searched coefficients, times the root of its weight."""
        gradient = self.likelihood.evaluate(self.design.parameters(coefficients), rule).gradient
        return self.design.scores(gradient) * np.sqrt(self.weights)[:, None]

    def information(self, coefficients: NDArray, rule: Packed) -> NDArray:
        """The sum of the outer products of `scores`."""
        scores = self.scores(coefficients, rule)
        with np.errstate(over="ignore", invalid="ignore"):
            return scores.T @ scores

    def choose_rule(self, coefficients: NDArray, *, looser: float = 1.0) -> Choice:
        """A rule that meets ``looser × tol`` at and around one point."""
        target = Target(looser * self.tol, self.weights, self.radius, rough=looser > 1)
        return self._choose([self.design.parameters(coefficients)], target)

    def choose_rule_across(self, points: list[NDArray], share: float) -> Choice:
        """A rule that meets ``share × tol`` on average over some matrices of parameters."""
        return self._choose(points, Target(share * self.tol, self.weights, self.radius / 4))

    def measure_error(self, parameters: NDArray, rule: Packed) -> float:
        """Estimate the error of the total log-likelihood under a rule."""
        target = Target(self.tol, self.weights, 0 * self.radius)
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
            return bool((np.abs(moves) <= self.radius).all())

    def kept_rule(self, coefficients: NDArray) -> Packed:
        """A rule that meets ``tol`` here: the last one, if that was chosen nearby."""
        if self._kept is None or not self.is_near(coefficients, self._kept[0]):
            self._kept = coefficients.copy(), self.choose_rule(coefficients)
        choice = self._kept[1]
        if choice.error > self.tol:
            warn(
                f"The log-likelihood at these values has an estimated error of {choice.error:.2g}, "
                f"above tol={self.tol:g}, with the finest rule. A shape far outside 0.05 to 20, or "
                "a hazard far too high for the data, is the usual cause.",
                FitWarning,
            )
        return choice.quadrature

    def _choose(self, parameters: list[NDArray], target: Target) -> Choice:
        with self._naming_the_subject():
            return accuracy.choose_rule(self.likelihood, parameters, target)

    def _weigh(self, loglik: NDArray) -> NDArray:
        if np.isnan(loglik).any():
            raise UnreachableError(
                f"Subject {listing(self.panel.subjects[np.isnan(loglik)])} needs over 1 GiB of "
                "working memory at this accuracy. Raise tol=, or simplify the graph."
            )
        return np.where(self.weights > 0, loglik, 0.0) * self.weights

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


def _check_arguments(panel: object, options: Options) -> None:
    if not isinstance(panel, PanelData):
        raise ModelError(
            f"The data must be a Panel, not {type(panel).__name__}. Make one with "
            "ms.Panel(frame, subject=..., time=..., state=...)."
        )
    tol = options.tol
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise ModelError(f"tol= must be a positive number, such as 1e-3; got {tol!r}.")
    check_count(options.threads, "threads")
    if not isinstance(options.advance, bool | np.bool_):
        raise ModelError(
            f"advance= is True or False in a Model, not {options.advance!r}. Slopes, as in "
            "advance={'age': 1}, are an option of predictions."
        )
    if options.missing not in (None, "raise", "drop"):
        raise ModelError(f"missing= is 'raise' or 'drop', not {options.missing!r}.")
