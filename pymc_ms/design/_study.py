"""`Study`: a specification bound to its data. It holds the design, and evaluates nothing."""

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, silenced
from pymc_ms.data._observations import Histories
from pymc_ms.data._rows import PanelData
from pymc_ms.design._advancing import find_advancing
from pymc_ms.design._assumptions import check_assumptions
from pymc_ms.design._binding import Binding, BoundRows
from pymc_ms.design._design import Design
from pymc_ms.design._exposure import Exposure, clock_ranges, measure_exposure
from pymc_ms.design._missing import LeftOut
from pymc_ms.design._needs import BY_ROWS, BY_START, ONWARDS
from pymc_ms.design._options import read_piecewise
from pymc_ms.design._parameters import ParameterLayout
from pymc_ms.design._specification import Specification
from pymc_ms.design.coefficients._scaling import Scaling
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.design.latent._imputed import Levels, with_constants
from pymc_ms.design.latent._knots import find_knots
from pymc_ms.design.latent._nodes import Copies, Nodes
from pymc_ms.errors import DataError, DataWarning, ModelError


class Settled(NamedTuple):
    """What an earlier reading of the data has settled, and is not to be found out again."""

    #: What the formulas learnt.
    learnt: Any = None
    #: The slopes of the covariates that advance, and the range of the origins.
    advancing: Mapping[Hashable, float] | None = None
    origin_range: tuple[float, float] | None = None
    #: What missing="drop" has already left out of the panel.
    left_out: LeftOut | None = None
    #: Where the rows only stand in for data that are gone: the size and exposure of those.
    summary: tuple[tuple[int, float], Exposure] | None = None
    #: The levels of the columns in impute=.
    levels: Mapping[Hashable, Levels] = {}


class Mixture(NamedTuple):
    """What the subjects of a study stand for, if they are copies of real ones."""

    owner: NDArray
    #: Each one's share of its owner; and that at other coefficients, if it depends on them.
    shares: NDArray
    shares_at: Callable[[NDArray], NDArray] | None = None

    def pick(self, rng: np.random.Generator, coefficients: NDArray | None = None) -> NDArray:
        """A random copy of each owner."""
        at = self.shares_at
        shares = self.shares if at is None or coefficients is None else at(coefficients)
        order = np.lexsort((-shares / rng.exponential(size=len(shares)), self.owner))
        return order[np.diff(self.owner, prepend=-1) > 0]


class Study:
    """A model with its data: their histories, the design, and the scale of the coefficients.

    A *template* is a schedule to simulate on: only its first rows' states are read.
    """

    #: Where the subjects are copies.
    mixture: Mixture | None = None
    #: For a prediction: the coefficients around which a profile's missing values are integrated.
    anchor: NDArray | None = None

    def __init__(
        self,
        specification: Specification,
        panel: PanelData,
        settled: Settled | None = None,
        is_template: bool = False,
    ) -> None:
        settled, options, self.graph = (
            settled or Settled(),
            specification.options,
            specification.graph,
        )
        panel = panel.as_schedule() if is_template else panel
        panel, self._scope = _constant(specification, panel), BY_START if is_template else BY_ROWS
        self._binding = Binding(specification)
        histories = self._binding.histories(panel, not is_template)
        if isinstance(options.initial, str):  # nobody can have started in the other states
            first = np.unique(histories.codes[histories.bounds[:-1]])
            possible = frozenset().union(*(histories.observations[code].states for code in first))
            specification = specification.starting_in(possible)
            self._binding = Binding(specification)
            with silenced(DataWarning):  # they were given at the first reading
                histories = self._binding.histories(panel, not is_template)
        rows, advancing = self._first_reading(options.missing, panel, histories, settled)
        if rows.left_out is not None and settled.left_out is None and options.missing != "carry":
            specification = specification.with_options(missing="drop")
        self.specification, (self.panel, self.histories, self.left_out) = specification, rows
        #: With these, a study of `panel` has the same likelihood again.
        self.settled: Settled = settled._replace(left_out=rows.left_out, advancing=advancing)
        self._require_follow_up()

        covariates = self._binding.covariates(rows, self._scope)
        covariates.saved, covariates.advancing = settled.learnt, dict(advancing)
        covariates.grows = bool(options.advance)
        layout = ParameterLayout(
            self.graph,
            specification.families,
            specification.logits,
            covariates,
            clock_ranges(self.histories),
            specification.signs,
            (specification.impute, settled.levels),
        )
        layout.process = layout.process._replace(piecewise=read_piecewise(options.piecewise))
        self.design = Design(layout, covariates, options, panel.subject_column, not is_template)
        if imputer := self.design.imputer:
            if both := {group.column for group in self.design.groups} & set(specification.impute):
                raise ModelError(
                    f"{listing(both)} gives the groups of a random effect, and cannot be imputed. "
                    "Give those subjects a group of their own, such as 'unknown'."
                )
            columns = [imputer.columns[place].column for place in imputer.numbers]
            imputer.knots = [find_knots(self.design, name) for name in columns]
            self.nodes()  # which checks their limits

        starts = self.histories.origins[self.weights > 0]
        #: The earliest and the latest time at which a fitted subject's path begins.
        self.origin_range = settled.origin_range or (float(starts.min()), float(starts.max()))
        #: Whether the fitted rows are here; the number of subjects that count, and their weight.
        self.has_data = settled.summary is None
        self.size = settled.summary[0] if settled.summary else rows.size
        #: Where the rows are a sample of a partitioned panel: that panel, in words.
        self.sample_of = ""
        #: The target error of the total log-likelihood.
        self.tol = self._default_tol()
        if not is_template:
            check_assumptions(self.panel, self.design.seen_process, self.histories)
        if settled.summary or not is_template:
            self.exposure = (
                settled.summary[1]
                if settled.summary
                else measure_exposure(self.graph, self.histories, self.weights)
            )
            self.scaling = Scaling(self.design, self.exposure)

    @property
    def weights(self) -> NDArray:
        """By subject."""
        return self.panel.weights

    @property
    def is_incomplete(self) -> bool:
        """Whether some subject lacks a value that is imputed."""
        return any(self.panel.rows[name].hasnans for name in self.specification.impute)

    @property
    def is_dated(self) -> bool:
        """Whether some hazard depends on the panel's time."""
        return any(hazard.reads_the_calendar for hazard in self.design.hazards)

    @property
    def default_start(self) -> float:
        """When a profile begins: at the common origin, if there is one.

        Otherwise at 0, unless the panel's time matters: then at the earliest origin in the data.
        """
        earliest, latest = self.origin_range
        return earliest if self.is_dated or earliest == latest else 0.0

    @property
    def usual_first_state(self) -> int:
        """The initial state in which most subjects start."""
        histories = self.histories
        counts = np.bincount(
            histories.codes[histories.bounds[:-1]], self.weights, len(histories.observations)
        )
        pairs = list(zip(histories.observations, counts, strict=True))
        totals = {
            state: sum(n for seen, n in pairs if state in seen.states)
            for state in sorted(self.graph.states)
        }
        initial = [state for state in totals if state in self.graph.initial and totals[state]]
        return max(initial or totals, key=totals.__getitem__)

    def _default_tol(self) -> float:
        return self.specification.options.tol or max(1e-3, 1e-6 * self.size[1])

    def stand_for(
        self, size: tuple[int, float], events: NDArray, origins: tuple[float, float], name: str
    ) -> None:
        """Become the sample of a whole with this size, these events and this range of origins."""
        self.size, self.origin_range = size, (float(origins[0]), float(origins[1]))
        self.exposure, self.tol = self.exposure._replace(events=events), self._default_tol()
        self.has_data, self.sample_of = False, name

    def require_data(self) -> None:
        """Refuse what needs the fitted subjects' rows, if those are gone."""
        if self.sample_of:
            raise ModelError(
                "This needs the subjects' rows, which only the workers hold. A partitioned panel "
                "allows fit_ml(), fit_map(importance=True), and predictions for profiles= or for "
                "a Panel of some subjects."
            )
        if not self.has_data:
            raise ModelError(
                "This needs the subjects' rows, which the fit was saved without. Give profiles= or "
                "visits=, or load a fit that was saved with data=True."
            )

    def require_covariates(self) -> None:
        """Refuse to simulate the fitted subjects if a new path could read a missing covariate."""
        lacking = self._binding.needs.lacking(self.panel, self.histories, BY_START)
        chosen = [self.histories.subject_of[mask] for mask in lacking.values()]
        if self.left_out is not None:
            rows = np.flatnonzero(self.left_out.rows)
            chosen.append(np.searchsorted(self.panel.bounds, rows, "right") - 1)
        if len(subjects := np.unique(np.concatenate([np.zeros(0, int), *chosen]))):
            columns = [
                c for c in self._binding.needs.columns(self.panel) if self.panel.rows[c].hasnans
            ]
            raise DataError(
                f"A simulated path of subject {listing(self.panel.subjects[subjects])} could read "
                f"{listing({name: 0 for name, _ in lacking} or columns)} where it is missing. Give "
                "those rows the value that would hold, or simulate on visits= that have it."
            )

    def on(self, panel: PanelData, *, onwards: bool = False, is_template: bool = False) -> "Study":
        """The same coefficients, knots and scaling, for other data.

        With ``onwards``, the covariates of last rows are read too.
        """
        binding, fitted = self._binding, None if onwards else self.panel.missing
        panel = panel.as_schedule() if is_template else panel
        panel = panel if panel is self.panel else _constant(self.specification, panel)
        remedies = {panel.missing, self.specification.options.missing, fitted}
        if "carry" in remedies and panel is not self.panel:
            panel = panel.carried(binding.needs.columns(panel))
        histories = binding.histories(panel, not is_template)
        if panel is self.panel and not (onwards or is_template):
            rows = binding.rows(panel, histories, self.left_out)
        elif "drop" in remedies and not is_template:
            advancing = self.design.covariates.advancing
            rows = binding.complete_rows(panel, histories, advancing, onwards)
        else:
            rows = binding.rows(panel, histories, None)
        return self._with(rows, BY_START if is_template else ONWARDS if onwards else BY_ROWS)

    def part(self, subjects: NDArray) -> "Study":
        """For some of the subjects, in increasing order, with their part of ``tol``."""
        left_out = self.left_out and self.left_out.of_subjects(subjects)
        panel = left_out.panel if left_out else self.panel.of_subjects(subjects)
        with silenced(DataWarning):  # they were given for the whole, which was checked
            rows = self._binding.rows(panel, self._binding.histories(panel), left_out)
            part = self._with(rows, BY_ROWS)
        part.size, part.tol = rows.size, self.tol * max(rows.size[1] / self.size[1], 1e-9)
        return part

    def marginal(self) -> "Study":
        """With the coefficients of `Design.marginal`, for a search."""
        other = copy.copy(self)
        other.design = self.design.marginal()
        other.scaling = Scaling(other.design, self.exposure)
        return other

    def nodes(self) -> Nodes:
        """For the subjects' missing values."""
        imputer = self.design.imputer
        assert imputer is not None
        values = imputer.read(self.design.covariates.baseline)
        return Nodes(imputer, values, self.panel.subjects, np.diff(self.panel.bounds))

    def completed(self, copies: Copies) -> "Study":
        """With a subject for each copy, which has that copy's values."""
        assert self.design.imputer is not None
        lengths = np.diff(self.panel.bounds)[copies.owner]
        values = copies.values.repeat(lengths, axis=0)
        return self.repeated(copies.owner, self.design.imputer.written(values))

    def repeated(self, subjects: NDArray, columns: Mapping[Hashable, Any]) -> "Study":
        """With these subjects, some of them several times, and other values by row."""
        panel = self.panel.of_subjects(subjects).with_columns(columns)
        histories = self.histories.of_subjects(subjects, self.panel.bounds)
        with silenced(DataWarning):  # they were given for the real subjects
            return self._with(BoundRows(panel, histories, None), self._scope)

    def mixed(self, mixture: Mixture) -> "Study":
        """Of a study of copies: each counts by its share of its owner's weight."""
        other = copy.copy(self)
        other.mixture, other.panel = mixture, copy.copy(self.panel)
        other.panel.weights = self.weights * mixture.shares
        return other

    def picked(self, rng: np.random.Generator, coefficients: NDArray | None = None) -> "Study":
        """Of a mixture: one random copy of each real subject, with that subject's weight."""
        assert self.mixture is not None
        other = self.repeated(self.mixture.pick(rng, coefficients), {})
        other.panel.weights = np.bincount(self.mixture.owner, self.weights).round(12)
        return other

    def _with(self, rows: BoundRows, scope: str) -> "Study":
        other = copy.copy(self)
        other.mixture, vars(other)["_scope"] = None, scope
        (other.panel, other.histories, other.left_out), other.has_data = rows, True
        other.sample_of = ""
        other.settled = self.settled._replace(left_out=rows.left_out, summary=None)
        other.design = self.design.on(self._binding.covariates(rows, scope, scope == ONWARDS))
        return other

    def _first_reading(
        self, missing: str | None, panel: PanelData, histories: Histories, settled: Settled
    ) -> tuple[BoundRows, Mapping[Hashable, float]]:
        """The rows under ``missing=``, and the slopes of the covariates that advance."""
        binding, advancing = self._binding, settled.advancing
        if missing == "carry" and settled.left_out is None:
            panel = panel.carried(binding.needs.columns(panel))
        if advancing is None:
            advancing = find_advancing(panel, binding.needs.columns(panel))
        if "drop" in (panel.missing, missing) and settled.left_out is None:
            return binding.complete_rows(panel, histories, advancing), advancing
        return binding.rows(panel, histories, settled.left_out), advancing

    def _require_follow_up(self) -> None:
        followed = self.histories.starts_gap & ~self.histories.before_entry
        if self.weights[self.histories.subject_of[followed]].any():
            return
        if self.left_out is not None:
            raise DataError(
                "missing='drop' leaves no follow-up. Fill the covariates in, or take those that "
                "are missing out of the formulas."
            )
        raise DataError(
            "No subject has two rows, so no move could be seen. Check subject=; if the first row "
            "is itself an outcome, pass origin= and delayed_entry=False."
        )


def _constant(specification: Specification, panel: PanelData) -> PanelData:
    names = list(specification.impute)
    for name, formula in specification.impute.items():
        if outcomes := list(columns_named(formula, list(specification.signs.columns)).values()):
            raise ModelError(
                f"impute[{show(name)}] uses the outcome {listing(outcomes)}, which the likelihood "
                "has already. Take it out of that formula."
            )
    return with_constants(panel, names, specification.signs.columns) if names else panel
