"""From formulas and covariates to design matrices."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show
from pymc_ms.data._observations import Histories
from pymc_ms.data._panel import PanelData, changes
from pymc_ms.errors import DataError, ModelError
from pymc_ms.model._formulas import INTERCEPT, explain, mentioned, no_column, parse
from pymc_ms.model._options import READING, START

#: The use of a covariate for the hazards of the gap that follows its row.
GAP = "gap"


class Matrix(NamedTuple):
    """A formula's terms, with a row of values for each covariate period."""

    terms: list[str]
    values: NDArray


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
        self._rows, self._subjects, self._uses = rows, subjects, uses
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
        self._first_rows = np.flatnonzero(begins)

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
        named = {(name, use) for formula, use in formulas for name in mentioned(formula)}
        rows = panel._rows[[c for c in panel._rows.columns if any((c, u) in named for u in uses)]]
        rows, begins = rows.iloc[histories.rows], is_first.copy()
        if onwards:
            uses[GAP] = uses[GAP] | is_first | rows.notna().all(axis=1).to_numpy()
        for name in rows.columns:
            matters = (uses[GAP] & ((name, GAP) in named)) | ((name, READING) in named)
            begins |= matters & changes(rows[name], np.arange(len(rows)))
        covariates = cls(rows, (histories.subject_of, panel.subjects), begins, uses, panel._weights)
        covariates.available = list(panel._rows.columns)
        covariates.time_names = {"t"} if panel._time_column == "t" else set()
        return covariates

    @classmethod
    def of_profiles(cls, profiles: pd.DataFrame, uses: Iterable[str] = (GAP,)) -> "Covariates":
        """One subject, with one period, for each row."""
        each, used = np.ones(len(profiles), bool), set(uses)
        masks = {use: each & (use in used) for use in (GAP, READING, START)}
        return cls(profiles, (np.arange(len(each)), profiles.index), each, masks, 1.0 * each)

    def column(self, name: str, where: str, complete: bool = True) -> pd.Series:
        """One column by period."""
        if name not in self._rows.columns:
            raise ModelError(no_column(f"(1 | {name})", where, name, self.available))
        if complete:
            self._check_columns([name], where, GAP)
        return self._rows[name].iloc[self._first_rows]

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
        names = [
            name for name in self._rows.columns if name in mentioned(formula) - set(extra or ())
        ]
        self._check_columns(names, where, use)
        frame = self._rows[names].iloc[self._first_rows[used]].reset_index(drop=True)
        for name in frame.select_dtypes("category"):
            frame[name] = frame[name].cat.remove_unused_categories()
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore" if coding else "default")
                warnings.simplefilter("error", DataMismatchWarning)
                self._check_levels(coding, frame, where)
                table = (coding or parse(formula, where)).get_model_matrix(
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
        for factor, (_, state) in coding.encoder_state.items() if coding else ():
            name = next((n for n in frame if str(factor).split(",")[0].strip("C()") == n), None)
            levels = state.get("categories")
            if name is not None and levels is not None and not frame[name].isin(levels).all():
                unseen = frame[name][~frame[name].isin(levels)].unique()
                raise DataError(
                    f"{where}: {show(name)} has the level {listing(unseen)}, which the fitted data "
                    f"lack. Their levels are {listing(levels, 20)}."
                )

    def _check_columns(self, names: Iterable[str], where: str, use: str) -> None:
        for name in names:
            if (missing := self._rows[name].isna().to_numpy() & self._uses[use]).any():
                rows = self._rows.index[missing].unique()
                subjects = self._subjects[1][np.unique(self._subjects[0][missing])]
                raise DataError(
                    f"{where}: covariate {show(name)} is missing in {count(len(rows), 'row')}: "
                    f"{listing(rows)} (subject {listing(subjects)}). Fill the values in, or drop "
                    "those rows with missing='drop' in the Panel."
                )
            if self._rows[name].dtype.kind in "mM":
                raise DataError(
                    f"{where}: covariate {show(name)} holds dates or durations. Turn it into a "
                    "number, such as years."
                )
