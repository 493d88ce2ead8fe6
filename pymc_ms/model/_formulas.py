"""From formulas and a panel's covariates to design matrices."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula, SimpleFormula
from formulaic.errors import FormulaicError
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, suggestion
from pymc_ms.data._observations import Histories
from pymc_ms.data._panel import Panel, changes
from pymc_ms.errors import DataError, ModelError

INTERCEPT = "Intercept"


class Matrix(NamedTuple):
    """A formula's terms, with a row of values for each covariate period."""

    terms: list[str]
    values: NDArray


def mentioned(formula: str) -> set[str]:
    """The names in a formula that may be columns."""
    quoted = {a or c for a, _, c in re.findall(r"`([^`]*)`|\bQ\((['\"])(.*?)\2\)", formula)}
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", " ", formula)
    words = set(re.findall(r"(?<![\w.])[^\W\d][\w.]*+(?!\s*[(]|\s*=[^=])", bare))
    methods = set(re.findall(r"(?<![\w.])([^\W\d]\w*)\.", bare))
    return quoted | words | methods


class Covariates:
    """A panel's covariates, cut into periods within which the formulas' values are constant."""

    def __init__(self, panel: Panel, histories: Histories, formulas: Iterable[str]) -> None:
        names = set().union(*(mentioned(formula) for formula in formulas))
        self.available = list(panel._rows.columns)
        frame = panel._rows[[name for name in self.available if name in names]]
        frame, starts_gap = frame.iloc[histories.rows], histories.starts_gap
        begins = np.zeros(len(frame), bool)
        for name in frame.columns:
            begins |= changes(frame[name], np.arange(len(frame))) & starts_gap
        begins[histories.bounds[:-1]] = True
        #: The period that holds from each position of the histories, and each period's subject.
        self.periods = np.cumsum(begins) - 1
        self.subject = histories.subject_of[begins]
        #: A subject with a single row has a period, but its covariates are never read.
        self.in_use = starts_gap[begins]
        #: How much each period counts in a mean: a subject's weight, shared among its periods.
        weights = self.in_use * (panel._weights / np.bincount(self.subject))[self.subject]
        self.weights = weights / weights.sum()
        self._missing = frame[starts_gap].isna()
        self._missing_subjects = panel.subjects[histories.subject_of[starts_gap]]
        self._frame = frame[begins & starts_gap].reset_index(drop=True)
        for name in self._frame.select_dtypes("category"):
            self._frame[name] = self._frame[name].cat.remove_unused_categories()
        self._matrices: dict[str, Matrix] = {}

    def matrix(self, formula: str, where: str) -> Matrix:
        """The design of a parameter's formula. ``where`` names the parameter in errors."""
        if formula not in self._matrices:
            self._matrices[formula] = self.evaluate(formula, where, {})
        return self._matrices[formula]

    def evaluate(self, formula: str, where: str, extra: Mapping[str, float]) -> Matrix:
        """The design of a formula, with ``extra`` constant columns."""
        if formula.strip() == "1":
            return Matrix([INTERCEPT], np.ones((len(self.in_use), 1)))
        self._check_columns(formula, where)
        try:
            parsed = Formula(formula)
            if not isinstance(parsed, SimpleFormula):
                raise ModelError(
                    f"{where}: give only the right-hand side of a formula, such as 'age + sex', "
                    f"with no '~' or '|'; got {formula!r}."
                )
            with np.errstate(all="ignore"):
                table = parsed.get_model_matrix(
                    self._frame.assign(**extra), na_action="ignore", context={}
                )
            values = table.to_numpy(dtype=float)
        except ModelError:
            raise
        except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
            raise ModelError(self._explain(formula, where, error, extra)) from None
        bad = ~np.isfinite(values)
        if bad.any():
            subjects = self._missing_subjects.unique()[
                np.unique(self.subject[self.in_use], return_inverse=True)[1][bad.any(axis=1)]
            ]
            raise DataError(
                f"{where}: {listing(table.columns[bad.any(axis=0)])} is not finite for subject "
                f"{listing(subjects.unique())}. Correct the values, or change the formula."
            )
        full = np.zeros((len(self.in_use), values.shape[1]))
        full[self.in_use] = values
        return Matrix([str(term) for term in table.columns], full)

    def _check_columns(self, formula: str, where: str) -> None:
        for name in sorted(mentioned(formula).intersection(self._frame.columns)):
            missing = self._missing[name].to_numpy()
            if missing.any():
                rows = self._missing.index[missing].unique()
                raise DataError(
                    f"{where}: covariate {show(name)} is missing in {count(len(rows), 'row')}: "
                    f"{listing(rows)} (subject {listing(self._missing_subjects[missing].unique())}"
                    f"). Fill the values in, or drop the rows before making the Panel."
                )
            if self._frame[name].dtype.kind in "mM":
                raise DataError(
                    f"{where}: covariate {show(name)} holds dates or durations. Turn it into a "
                    "number, such as years."
                )

    def _explain(self, formula: str, where: str, error: Exception, extra: Iterable[str]) -> str:
        unknown = re.search(r"NameError: (?:name ['`]|`)([^'`]+)", str(error))
        if unknown and unknown[1] not in extra:
            return (
                f"{where}: the formula {formula!r} uses {unknown[1]!r}, which is not a column."
                f"{suggestion(unknown[1], self.available)} The columns are "
                f"{listing(self.available, 20)}. Put a name with spaces between backticks."
            )
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        return f"{where}: cannot read the formula {formula!r}. {reason}"


def check_rank(values: NDArray, terms: list[str], where: str) -> None:
    """Raise `ModelError` if some columns are constant or combine to give another."""
    if len(values) <= len(terms):  # too few rows to tell; a fit reports what they cannot inform
        return
    if INTERCEPT in terms:
        others = [i for i, term in enumerate(terms) if term != INTERCEPT]
        terms, values = [terms[i] for i in others], values[:, others]
        flat = np.ptp(values, axis=0) <= 1e-13 * np.abs(values).max(axis=0, initial=0)
        values = values - values.mean(axis=0)
    else:
        flat = ~values.any(axis=0)
    if flat.any():
        raise ModelError(
            f"{where}: {listing(pd.Index(terms)[flat])} is constant, so its effect cannot be "
            "estimated. Remove it from the formula."
        )
    if len(terms) > 1:
        _, sizes, directions = np.linalg.svd(values / np.linalg.norm(values, axis=0), False)
        involved = (np.abs(directions[sizes < 1e-9]) > 1e-6).any(axis=0)
        if involved.any():
            raise ModelError(
                f"{where}: {listing(pd.Index(terms)[involved], 12)} are collinear, so their "
                "effects cannot be told apart. Remove one from the formula."
            )
