"""A model's log-likelihood as a function of its coefficients, with control of its error."""

import copy
import math
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial
from numbers import Real

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, silenced, warn
from pymc_ms.data._histories import read_histories
from pymc_ms.data._observations import Histories
from pymc_ms.data._possible import check_possible
from pymc_ms.data._rows import PanelData
from pymc_ms.design._advancing import find_advancing
from pymc_ms.design._assumptions import check_assumptions
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._design import Design
from pymc_ms.design._exposure import Exposure, clock_ranges, measure_exposure
from pymc_ms.design._missing import LeftOut, drop_incomplete
from pymc_ms.design._needs import BY_ROWS, BY_START, ONWARDS, Needs
from pymc_ms.design._options import Options, check_count, hidden_of, read_logits, read_piecewise
from pymc_ms.design._parameters import ParameterLayout, formulas_of
from pymc_ms.design._scaling import Scaling
from pymc_ms.design._specification import read_transitions
from pymc_ms.errors import DataError, DataWarning, FitWarning, ModelError
from pymc_ms.kernels._base import Likelihood
from pymc_ms.kernels._choice import make_likelihood
from pymc_ms.kernels._packing import Packed
from pymc_ms.kernels.semi_markov._branches import MOST_LATENT_TIMES, TooManyLatentTimesError
from pymc_ms.likelihood import _accuracy as accuracy
from pymc_ms.likelihood._accuracy import Choice, Target

#: A rule chosen at one point serves while no log parameter moves further than this.
_RADIUS = 0.1
_REMEDIES = {
    BY_START: "A simulated path can read it there, so fill the values in.",
    ONWARDS: "A prediction can read it from there on. Fill the values in; missing='carry' in the "
    "Panel lets a subject's previous value hold.",
}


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
        _check_arguments(options)
        self.logits = read_logits(options, graph, graph.states - graph.absorbing)
        self.histories = self._read(panel, is_template)
        if isinstance(options.initial, str):  # nobody can have started in the other states
            first = np.unique(self.histories.codes[self.histories.bounds[:-1]])
            possible = frozenset().union(*(self.histories.observations[c].states for c in first))
            self.logits = read_logits(options, graph, possible)
            with silenced(DataWarning):  # they were given at the first reading
                self.histories = self._read(panel, is_template)
        self._needs, advancing = Needs(graph, families, self.logits), options.advancing
        remedies = {panel.missing, options.missing}
        left_out = (
            options.left_out if options.left_out and options.left_out.panel is panel else None
        )
        if options.missing == "carry" and left_out is None:
            panel = panel.carried(self._needs.columns(panel))
        if advancing is None:
            advancing = find_advancing(panel, self._needs.columns(panel))
        if "drop" in remedies and left_out is None:
            left_out = self._drop(panel, advancing)
            if left_out is not None and options.missing != "carry":
                options = options._replace(missing="drop")
        self._bind(panel, left_out)
        panel = self.panel
        #: Building a problem on `panel` with these gives the same likelihood again.
        self.options: Options = options._replace(left_out=left_out, advancing=advancing)
        #: The number of subjects that count and their total weight; and whether rows are here.
        self.size, self.has_data = self._count(), True
        followed = self.histories.starts_gap & ~self.histories.before_entry
        if not self.weights[self.histories.subject_of[followed]].any():
            if left_out is not None:
                raise DataError(
                    "missing='drop' leaves no follow-up. Fill the covariates in, or take those "
                    "that are missing out of the formulas."
                )
            raise DataError(
                "No subject has two rows, so no move could be seen. Check subject=; if the first "
                "row is itself an outcome, pass origin= and delayed_entry=False."
            )
        covariates = self._covariates(BY_START if is_template else BY_ROWS)
        covariates.saved, covariates.advancing = options.states, dict(advancing)
        covariates.grows = bool(options.advance)
        starts = self.histories.times[self.histories.bounds[:-1]][self.weights > 0]
        #: The earliest and the latest time at which a fitted subject's path begins.
        self.origin_range = options.origin_range or (float(starts.min()), float(starts.max()))
        layout = ParameterLayout(
            graph, families, self.logits, covariates, clock_ranges(self.histories)
        )
        layout.process = layout.process._replace(piecewise=read_piecewise(options.piecewise))
        self.design = Design(layout, covariates, options, panel.subject_column, not is_template)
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

    def require_covariates(self) -> None:
        """Refuse to simulate the fitted subjects if a new path could read a missing covariate."""
        lacking = self._needs.lacking(self.panel, self.histories, BY_START)
        chosen = [self.histories.subject_of[mask] for mask in lacking.values()]
        if self.left_out is not None:
            rows = np.flatnonzero(self.left_out.rows)
            chosen.append(np.searchsorted(self.panel.bounds, rows, "right") - 1)
        if len(subjects := np.unique(np.concatenate([np.zeros(0, int), *chosen]))):
            columns = [c for c in self._needs.columns(self.panel) if self.panel.rows[c].hasnans]
            raise DataError(
                f"A simulated path of subject {listing(self.panel.subjects[subjects])} could read "
                f"{listing({name: 0 for name, _ in lacking} or columns)} where it is missing. Give "
                "those rows the value that would hold, or simulate on visits= that have it."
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
        other, left_out = copy.copy(self), None
        remedies = {panel.missing, self.options.missing, None if onwards else self.panel.missing}
        if "carry" in remedies and panel is not self.panel:
            panel = panel.carried(self._needs.columns(panel))
        other.histories = self._read(panel, is_template)
        if panel is self.panel and not (onwards or is_template):
            left_out = self.left_out
        elif "drop" in remedies and not is_template:
            left_out = other._drop(panel, self.design.covariates.advancing, onwards)
        other._bind(panel, left_out)
        return other._coded(BY_START if is_template else ONWARDS if onwards else BY_ROWS, onwards)

    def part(self, subjects: NDArray) -> "Problem":
        """For some of the subjects, in increasing order, with their fraction of ``tol``."""
        part, left_out = copy.copy(self), self.left_out and self.left_out.of_subjects(subjects)
        panel = left_out.panel if left_out else self.panel.of_subjects(subjects)
        with silenced(DataWarning):  # they were given for the whole
            part.histories = self._read(panel, is_template=True)  # and the whole was checked
            part._bind(panel, left_out)
            part._coded(BY_ROWS)
        part.options = self.options._replace(left_out=left_out)
        part.size = part._count()
        part.tol = self.tol * max(part.size[1] / self.size[1], 1e-9)
        return part

    def without_scaling(self) -> "Problem":
        """A part that can be evaluated but not searched, and holds nothing of other subjects."""
        bare = copy.copy(self)
        del bare.scaling
        return bare

    def _drop(
        self, panel: PanelData, advancing: Mapping[Hashable, float], whole_rows: bool = False
    ) -> LeftOut | None:
        """Apply missing="drop" to the panel behind `histories`, and read what is left."""
        read = partial(self._read, is_template=True)
        left_out = drop_incomplete(panel, self.histories, self._needs, read, advancing, whole_rows)
        if left_out is not None:
            with silenced(DataWarning):  # they were given at the first reading
                self.histories = read(left_out.panel)
        return left_out

    def _bind(self, panel: PanelData, left_out: LeftOut | None) -> None:
        self.panel, self.left_out = left_out.panel if left_out else panel, left_out
        self.weights = self.panel.weights
        if left_out is not None:
            initial = hidden_of(self.logits).initial
            self.histories = left_out.apply(self.graph, self.histories, initial)

    def _count(self) -> tuple[int, float]:
        counted = self.weights[~self.left_out.subjects] if self.left_out else self.weights
        return len(counted), float(counted.sum())

    def _covariates(self, scope: str, onwards: bool = False) -> Covariates:
        panel, histories, needs = self.panel, self.histories, self._needs
        covariates = Covariates.of_panel(
            panel,
            histories,
            formulas_of(self.families, self.logits),
            needs.lacking(panel, histories, scope),
            needs.read_later(panel, histories) if onwards else None,
        )
        covariates.events, covariates.remedy = needs.events, _REMEDIES.get(scope, "")
        return covariates

    def _coded(self, scope: str, onwards: bool = False) -> "Problem":
        """Finish a copy that has other rows."""
        self.design = self.design.on(self._covariates(scope, onwards))
        self._kept, self.has_data = None, True
        vars(self).pop("likelihood", None)
        return self

    def _read(self, panel: PanelData, is_template: bool) -> Histories:
        histories = read_histories(panel, self.graph, hidden_of(self.logits))
        if not is_template:
            check_possible(panel, self.graph, histories)
        return histories

    @cached_property
    def likelihood(self) -> Likelihood:
        """The kernel with its plan, which simulation has no need of."""
        process, periods = self.design.process, self.design.covariates.periods
        try:
            return make_likelihood(process, self.histories, periods, self.options.threads or 1)
        except TooManyLatentTimesError as error:
            raise ModelError(
                f"The likelihood of subject {listing(self.panel.subjects[error.args[0]])} must "
                f"carry the unseen times of more than {MOST_LATENT_TIMES} events past later "
                "events, which "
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
        target = Target(looser * self.tol, self.weights, self.radius, coarse=looser > 1)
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
                f"above tol={self.tol:g}, with the finest rule. "
                "A shape far outside 0.05 to 20, or "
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


def _check_arguments(options: Options) -> None:
    tol = options.tol
    if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
        raise ModelError(f"tol= must be a positive number, such as 1e-3; got {tol!r}.")
    check_count(options.threads, "threads")
    if not isinstance(options.advance, bool | np.bool_):
        raise ModelError(
            f"advance= is True or False in a Model, not {options.advance!r}. Slopes, as in "
            "advance={'age': 1}, are an option of predictions."
        )
    if options.missing not in (None, "raise", "drop", "keep", "carry"):
        raise ModelError(
            f"missing= is 'raise', 'drop', 'keep' or 'carry', not {options.missing!r}."
        )
