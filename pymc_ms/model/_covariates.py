"""From formulas and covariates to design matrices."""

import copy
import math
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning, FormulaicError
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show
from pymc_ms.data._observations import Histories
from pymc_ms.data._panel import PanelData, changes
from pymc_ms.errors import DataError, ModelError
from pymc_ms.model._formulas import (
    INTERCEPT,
    MOST_COLUMNS,
    columns_named,
    explain,
    no_column,
    parse,
)
from pymc_ms.model._options import READING, START

#: The use of a covariate for the hazards of the gap that follows its row.
GAP = "gap"
_MOST_CELLS = 500_000_000


class Matrix(NamedTuple):
    """A formula's terms, with a row of values for each covariate period."""

    terms: list[str]
    values: NDArray


def _plain_name(factor: object) -> str:
    """The column behind ``x``, ``C(x)`` or ``C(x, ...)``."""
    return re.sub(r"^C\(`?([^`,()]*)`?[,)].*", r"\1", str(factor))


def _levels(coding: ModelSpec, names: Iterable[Hashable]) -> list[tuple[Hashable, list[Any]]]:
    """The levels of those columns that are coded as they stand."""
    states = [(_plain_name(factor), state) for factor, (_, state) in coding.encoder_state.items()]
    return [
        (name, state["categories"])
        for name in names
        for own, state in states
        if own == name and "categories" in state
    ]


def _check_width(formula: Any, frame: pd.DataFrame, where: str) -> None:
    sizes = {}
    for factor in {factor for term in formula for factor in term.factors}:
        name = _plain_name(factor.expr)
        is_coded = name in frame and (name != factor.expr or frame[name].dtype.kind == "O")
        sizes[factor] = frame[name].nunique() if is_coded else 1
    width = sum(math.prod(sizes[factor] for factor in term.factors) for term in formula)
    if width > MOST_COLUMNS or width * len(frame) > _MOST_CELLS:
        widest = max(sizes, key=sizes.__getitem__)
        raise ModelError(
            f"{where}: the formula gives about {width:,} columns of {len(frame):,} rows; the "
            f"limits are {MOST_COLUMNS:,} columns and {_MOST_CELLS:,} cells. {show(widest.expr)} "
            f"has {count(sizes[widest], 'level')}: convert it if it is a number, or make it a "
            "random effect, as in (1 | centre)."
        )


class Covariates:
    """Rows of covariates, grouped into periods within which the formulas' values are constant.

    Parameters
    ----------
    rows
        Under the labels that messages quote.
    subjects
        The subject of each row, by number and by label.
    begins
        Whether a period begins at each row.
    uses
        For `GAP`, `READING` and `START`: whether each row's values are read for that.
    weights
        By subject.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        subjects: tuple[NDArray, pd.Index],
        begins: NDArray,
        uses: Mapping[str, NDArray],
        weights: NDArray,
    ) -> None:
        self.rows, self._subjects, self._uses = rows, subjects, uses
        self.available: list[Any] = list(rows.columns)
        #: ``t`` may name the time column, since it stands for that time.
        self.time_names: set[str] = set()
        #: The period of each row, and the subject of each period.
        self.periods, self.subject = np.cumsum(begins) - 1, subjects[0][begins]
        #: Whether a period's values are read. A subject with one row has a period that is not.
        self.in_use = {use: np.bincount(self.periods, rows) > 0 for use, rows in uses.items()}
        #: How much each period counts in a mean: a subject's weight, shared among its periods.
        shares = self.in_use[GAP] * (weights / np.bincount(self.subject))[self.subject]
        self.weights = shares / (shares.sum() or 1.0)
        #: How each formula was coded in the fitted data, to code other data the same way.
        self.codings: dict[tuple[str, str], Any] = {}
        #: By formula, what its transforms learnt of data that are no longer here.
        self.given_states: Mapping[tuple[str, str], Any] = {}
        self._first_rows = np.flatnonzero(begins)
        #: The time of each row of a panel; None for profiles.
        self.times: NDArray | None = None
        #: The slope of each column that advances with time in the fitted data.
        self.advancing: dict[Hashable, float] = {}
        #: Whether the likelihood lets those columns grow between rows.
        self.grows = False

    @classmethod
    def of_panel(
        cls,
        panel: PanelData,
        histories: Histories,
        formulas: Iterable[tuple[str, str]],
        onwards: bool = False,
    ) -> "Covariates":
        """A row for each position of the histories. Each formula comes with its use.

        With ``onwards``, a last row's covariates hold afterwards, unless one is missing.
        """
        is_first = np.zeros(len(histories.times), bool)
        is_first[histories.bounds[:-1]] = True
        reads = np.array([bool(seen.reading) for seen in histories.observations])[histories.codes]
        uses = {GAP: histories.starts_gap, READING: reads, START: is_first}
        named = {
            (name, use)
            for formula, use in formulas
            for name in columns_named(formula, panel._rows.columns).values()
        }
        rows = panel._rows[[c for c in panel._rows.columns if any((c, u) in named for u in uses)]]
        rows, begins = rows.iloc[histories.rows], is_first.copy()
        if onwards:
            uses[GAP] = uses[GAP] | is_first | rows.notna().all(axis=1).to_numpy()
        for name in rows.columns:
            matters = (uses[GAP] & ((name, GAP) in named)) | ((name, READING) in named)
            begins |= matters & changes(rows[name], np.arange(len(rows)))
        covariates = cls(rows, (histories.subject_of, panel.subjects), begins, uses, panel._weights)
        covariates.available = list(panel._rows.columns)
        covariates.times = panel._times[histories.rows]
        covariates.time_names = {"t"} if panel._time_column == "t" else set()
        return covariates

    @classmethod
    def of_profiles(cls, profiles: pd.DataFrame, uses: Iterable[str] = (GAP,)) -> "Covariates":
        """One subject, with one period, for each row."""
        each, used = np.ones(len(profiles), bool), set(uses)
        masks = {use: each & (use in used) for use in (GAP, READING, START)}
        return cls(profiles, (np.arange(len(each)), profiles.index), each, masks, 1.0 * each)

    def states(self) -> dict[tuple[str, str], Any]:
        """What each formula's transforms learnt of the data, such as a mean or knots."""
        return {key: coding.transform_state for key, coding in self.codings.items()}

    def recoded(self) -> "Covariates":
        """A copy that another design can code."""
        return copy.copy(self)

    def is_categorical(self, name: Hashable) -> bool:
        """Whether some formula codes a column by its levels."""
        return any(
            own == name for coding in self.codings.values() for own, _ in _levels(coding, [name])
        )

    def column(self, name: str, where: str, complete: bool = True) -> pd.Series:
        """One column by period."""
        if not (found := columns_named(f"`{name}`", self.rows.columns)):
            raise ModelError(no_column(f"(1 | {name})", where, name, self.available))
        if complete:
            self._check_columns(found.values(), where, GAP)
        return self.rows[found[name]].iloc[self._first_rows]

    def matrix(
        self, formula: str, where: str, use: str = GAP, extra: Mapping[str, float] | None = None
    ) -> Matrix:
        """A formula's design, with ``extra`` constant columns. ``where`` is named in errors."""
        used = self.in_use[use]
        if formula.strip() == "1":
            return Matrix([INTERCEPT], np.ones((len(used), 1)))
        coding = self.codings.get((formula, use))
        if coding is not None and not used.any():
            return Matrix(
                list(coding.column_names), np.zeros((len(used), len(coding.column_names)))
            )
        names = {
            k: v
            for k, v in columns_named(formula, self.rows.columns).items()
            if k not in (extra or ())
        }
        self._check_columns(names.values(), where, use)
        frame = self.rows[list(names.values())].iloc[self._first_rows[used]]
        frame = frame.set_axis(list(names), axis=1).reset_index(drop=True).infer_objects()
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore" if coding else "default")
                warnings.simplefilter("error", DataMismatchWarning)
                if coding is None:
                    state = copy.deepcopy(self.given_states.get((formula, use), {}))
                    coding = ModelSpec(parse(formula, where), transform_state=state)
                    _check_width(coding.formula, frame, where)
                self._check_levels(coding, frame, where)
                table = coding.get_model_matrix(
                    frame.assign(**extra or {}), na_action="ignore", context={}
                )
            values = table.to_numpy(dtype=float)
        except (ModelError, DataError):
            raise
        except (FormulaicError, DataMismatchWarning, SyntaxError, TypeError, ValueError) as error:
            raise ModelError(explain(formula, where, error, self.available)) from None
        self.codings[formula, use] = table.model_spec
        if (bad := ~np.isfinite(values)).any():
            subjects = self._subjects[1][np.unique(self.subject[used][bad.any(axis=1)])]
            raise DataError(
                f"{where}: {listing(table.columns[bad.any(axis=0)])} is not finite for subject "
                f"{listing(subjects)}. Correct the values, or change the formula."
            )
        full = np.zeros((len(used), values.shape[1]))
        full[used] = values
        return Matrix([str(term) for term in table.columns], full)

    def _check_levels(self, coding: Any, frame: pd.DataFrame, where: str) -> None:
        for name, levels in _levels(coding, frame.columns):
            if not frame[name].isin(levels).all():
                unseen = frame[name][~frame[name].isin(levels)].unique()
                raise DataError(
                    f"{where}: {show(name)} has the level {listing(unseen)}, which the fitted data "
                    f"lack. Their levels are {listing(levels, 20)}."
                )

    def _check_columns(self, names: Iterable[Hashable], where: str, use: str) -> None:
        for name in names:
            if (missing := self.rows[name].isna().to_numpy() & self._uses[use]).any():
                rows = self.rows.index[missing].unique()
                subjects = self._subjects[1][np.unique(self._subjects[0][missing])]
                raise DataError(
                    f"{where}: covariate {show(name)} is missing in {count(len(rows), 'row')}: "
                    f"{listing(rows)} (subject {listing(subjects)}). Fill the values in, or drop "
                    "those rows with missing='drop' in the Panel."
                )
            if self.rows[name].dtype.kind in "mM":
                raise DataError(
                    f"{where}: covariate {show(name)} holds dates or durations. Turn it into a "
                    "number, such as years."
                )
