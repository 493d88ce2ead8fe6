"""From formulas and covariates to design matrices."""

import copy
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import changes
from pymc_ms.data._observations import VALUE, Histories
from pymc_ms.data._rows import PanelData
from pymc_ms.data._stray_cells import check_numbers
from pymc_ms.data.hidden._emissions import is_origin
from pymc_ms.design.coefficients._kinds import IMPUTE, READING, START, VISIT
from pymc_ms.design.formulas._coding import Coding, Learnt, Saved, uncoded_names
from pymc_ms.design.formulas._frozen import Rows
from pymc_ms.design.formulas._parsing import (
    INTERCEPT,
    columns_named,
    explain,
    names_read,
    no_column,
    parse,
)
from pymc_ms.design.hidden._signs import Seen
from pymc_ms.errors import DataError, DataWarning, ModelError

#: The use of a covariate for the hazards of the gap that follows its row.
GAP = "gap"
USES = GAP, READING, START, VISIT, IMPUTE
#: By column and use, the positions at which a value is needed and missing.
Lacking = dict[tuple[Hashable, str], NDArray]


class Matrix(NamedTuple):
    """A formula's terms, with a row of values for each covariate period."""

    terms: list[str]
    values: NDArray


def uses_of(histories: Histories) -> dict[str, NDArray]:
    """For each use, the positions whose covariates are there for it."""
    is_first = np.zeros(len(histories.times), bool)
    is_first[histories.bounds[:-1]] = True
    reads = [bool(seen.reading or seen.emits & VALUE) for seen in histories.observations]
    return {
        GAP: histories.starts_gap,
        READING: np.array(reads)[histories.codes],
        START: is_first & ~histories.left_out,
        IMPUTE: is_first,
        VISIT: histories.starts_gap & ~is_origin(histories),
    }


def _extend_onwards(
    rows: pd.DataFrame,
    histories: Histories,
    uses: dict[str, NDArray],
    lacking: Lacking,
    read_later: Mapping[Hashable, NDArray],
) -> Lacking:
    """Put the last rows that can serve in use. Gives what is lacking, also after the last rows."""
    last, lacking = histories.bounds[1:] - 1, dict(lacking)
    missing = {name: rows[name].isna().to_numpy() for name in read_later}
    serves = np.ones(len(last), bool)
    for name, is_read in read_later.items():
        serves &= ~(is_read & missing[name][last])
    serves |= uses[START][last]
    uses[GAP][last] = serves
    for name, is_read in read_later.items():
        own = lacking.get((name, GAP), np.zeros(len(rows), bool)).copy()
        own[last] = False
        own[last - ~serves] |= is_read & missing[name][last - ~serves]
        lacking[name, GAP] = own
    return lacking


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
        For each of `USES`, whether each row's values are read for that.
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
        fractions = self.in_use[GAP] * (weights / np.bincount(self.subject))[self.subject]
        self.weights = fractions / (fractions.sum() or 1.0)
        #: How each formula was coded in the fitted data, to code other data the same way.
        self.codings: dict[tuple[str, str], Coding] = {}
        #: For a loaded fit, what its formulas learnt.
        self.saved: Saved | None = None
        #: The names that stand for events, and what to advise for a missing value if not the usual.
        self.events: set[str] = set()
        self.remedy = ""
        #: None if every value in use is needed.
        self.lacking: Lacking | None = None
        self.known_by_parameter: dict[str, NDArray] = {}
        #: Copies share these, so that a stand-in stays still where the known values advance.
        self._stand_ins: dict[Hashable, NDArray] = {}
        self._reported: set[str] = set()
        self._first_rows = np.flatnonzero(begins)
        #: The time of each row of a panel; None for profiles.
        self.times: NDArray | None = None
        #: The slope of each column that advances with time in the fitted data.
        self.advancing: dict[Hashable, float] = {}
        #: Whether the likelihood lets those columns grow between rows.
        self.grows = False
        #: The outcomes and prompted visits of a panel's rows, each of which is then a period.
        self.seen: Seen | None = None

    @classmethod
    def of_panel(
        cls,
        panel: PanelData,
        histories: Histories,
        formulas: Iterable[tuple[str, str]],
        lacking: Lacking | None = None,
        onwards: Mapping[Hashable, NDArray] | None = None,
        seen: Seen | None = None,
    ) -> "Covariates":
        """A row for each position of the histories. Each formula comes with its use.

        Only the missing values in ``lacking`` are errors, if it is given. With ``onwards``, a last
        row's covariates hold afterwards, unless it lacks one that is read then. That option says,
        for each column with missing values, which subjects can read it after their last rows.
        """
        uses = uses_of(histories)
        named = {
            (name, use)
            for formula, use in formulas
            for name in columns_named(formula, panel.rows.columns).values()
        }
        rows = panel.rows[[c for c in panel.rows.columns if any((c, u) in named for u in uses)]]
        rows = rows.iloc[histories.rows]
        begins = (histories.left_out & uses[GAP]) | (seen is not None)
        begins[histories.bounds[:-1]] = True
        if onwards is not None:
            lacking = _extend_onwards(rows, histories, uses, lacking or {}, onwards)
        for name in rows.columns:
            matters = (uses[GAP] & ((name, GAP) in named)) | ((name, READING) in named)
            begins |= matters & changes(rows[name], np.arange(len(rows)))
        covariates = cls(rows, (histories.subject_of, panel.subjects), begins, uses, panel.weights)
        covariates.lacking, covariates.seen = lacking, seen
        covariates.available = list(panel.rows.columns)
        covariates.times = panel.times[histories.rows]
        covariates.time_names = {"t"} if panel.time_column == "t" else set()
        return covariates

    @classmethod
    def of_profiles(cls, profiles: pd.DataFrame, uses: Iterable[str] = (GAP,)) -> "Covariates":
        """One subject, with one period, for each row."""
        each, used = np.ones(len(profiles), bool), set(uses)
        masks = {use: each & (use in used) for use in USES}
        return cls(profiles, (np.arange(len(each)), profiles.index), each, masks, 1.0 * each)

    @property
    def known(self) -> pd.DataFrame:
        """By period and column, whether the value is there.

        Where it is not, the likelihood does not read it, and the design holds a mere stand-in.
        """
        return self.rows.take(self._first_rows).notna().reset_index(drop=True)

    @property
    def baseline(self) -> pd.DataFrame:
        """Each subject's first row."""
        return self.rows.take(self._first_rows[np.diff(self.subject, prepend=-1) > 0])

    def known_to(self, where: str) -> NDArray:
        """By period, whether a parameter has its own covariates, and no stand-in."""
        return self.known_by_parameter.get(where, np.ones(len(self.subject), bool))

    def learnt(self) -> dict[tuple[str, str], Learnt]:
        """By use and factor, what the formulas learnt of the data, such as a mean or knots."""
        return {
            (use, factor): learnt
            for (_, use), coding in self.codings.items()
            for factor, learnt in coding.learnt().items()
        }

    def recoded(self) -> "Covariates":
        """A copy that another design can code."""
        other = copy.copy(self)
        other.known_by_parameter = {}
        return other

    def is_categorical(self, name: Hashable) -> bool:
        """Whether some formula takes only those values of a column that the fitted data have."""
        return any(
            coding.takes_known_values(own)
            for (formula, _), coding in self.codings.items()
            for own, column in columns_named(formula, self.rows.columns).items()
            if column == name
        )

    def values_read(self, name: Hashable) -> pd.Series:
        """A column's known values, in the rows that some formula's coding has met."""
        uses = [
            self._uses[use]
            for formula, use in self.codings
            if name in columns_named(formula, self.rows.columns).values()
        ]
        return (self.rows[name][np.any(uses, axis=0)] if uses else self.rows[name]).dropna()

    def column(self, name: str, where: str, complete: bool = True) -> pd.Series:
        """One column by period."""
        if not (found := columns_named(f"`{name}`", self.rows.columns)):
            raise ModelError(no_column(f"(1 | {name})", where, name, self.available))
        if complete:
            self._check_columns(found.values(), where, GAP)
        return self.rows[found[name]].iloc[self._first_rows]

    def matrix(
        self, formula: str, where: str, use: str = GAP, extra: Mapping[str, Any] | None = None
    ) -> Matrix:
        """A formula's design, with ``extra`` constant columns. ``where`` is named in errors.

        A period in which no state reads the formula may lack its covariates. It gets the mean of
        the others, which changes no centre and no rank.
        """
        used, extra = self.in_use[use], extra or {}
        if formula.strip() == "1":
            return Matrix([INTERCEPT], np.ones((len(used), 1)))
        coding = self.codings.get((formula, use))
        if coding is not None and not used.any():
            return Matrix(coding.terms, np.zeros((len(used), len(coding.terms))))
        names = {
            k: v for k, v in columns_named(formula, self.rows.columns).items() if k not in extra
        }
        self._check_columns(names.values(), where, use)
        rows = self._rows_of(names, self._first_rows[used])
        try:
            with np.errstate(all="ignore"):
                if coding is None:
                    coding = self.codings[formula, use] = self._learn(formula, use, rows, extra)
                values, unseen = coding.matrix(rows, extra)
        except (ModelError, DataError) as error:
            raise type(error)(f"{where}: {str(error).removeprefix(': ')}") from None
        except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
            raise ModelError(explain(formula, where, error, self.available)) from None
        self._report(unseen)
        read = names_read(formula, frozenset(e for e in self.events if not np.any(extra.get(e, 1))))
        known = used.copy()
        known[used] = rows.frame[[name for name in names if name in read]].notna().all(axis=1)
        self.known_by_parameter[where] = known | ~used
        if (bad := ~np.isfinite(values) & known[used, None]).any():
            subjects = self._subjects[1][np.unique(self.subject[used][bad.any(axis=1)])]
            raise DataError(
                f"{where}: {listing(np.array(coding.terms)[bad.any(axis=0)])} is not finite for "
                f"{'profile' if self.times is None else 'subject'} {listing(subjects)}. Correct "
                "the values, or change the formula."
            )
        if known.all():
            return Matrix(coding.terms, np.array(values, order="C"))
        full = np.zeros((len(used), values.shape[1]))
        full[known] = values[known[used]]
        if known.any() and (used & ~known).any():
            weights = self.weights[known] if use == GAP and self.weights[known].any() else None
            mean = np.average(full[known], axis=0, weights=weights)
            mean = mean.clip(full[known].min(axis=0), full[known].max(axis=0))
            full[used & ~known] = self._stand_ins.setdefault((formula, use, *extra.items()), mean)
        return Matrix(coding.terms, full)

    def _rows_of(self, names: Mapping[str, Hashable], positions: NDArray) -> Rows:
        frame = self.rows[list(names.values())].take(positions)
        frame = frame.set_axis(list(names), axis=1).reset_index(drop=True)
        if self.times is None:
            return Rows(frame)
        return Rows(frame, self._subjects[1][self._subjects[0][positions]], self.times[positions])

    def _learn(self, formula: str, use: str, rows: Rows, extra: Mapping[str, Any]) -> Coding:
        parsed, columns = parse(formula, ""), columns_named(formula, self.rows.columns)
        for name in uncoded_names(parsed, rows.frame.columns) if self.saved is None else ():
            values = self.rows[columns[name]]
            # An infinity is harmless in a row that is not read, but text makes all the column text.
            is_text = values.dtype.kind == "O"
            check_numbers(values if is_text else values[self._uses[use]], columns[name])
        return Coding(parsed, rows, extra, self.saved and (self.saved, use))

    def _report(self, unseen: Mapping[str, list[Any]]) -> None:
        for name in unseen.keys() - self._reported:
            self._reported.add(name)
            warn(
                f"{show(name)} is {listing(unseen[name])} here, which it never is in the fitted "
                "data. The formula is applied to that as it stands, so check the spelling.",
                DataWarning,
            )

    def _check_columns(self, names: Iterable[Hashable], where: str, use: str) -> None:
        for name in names:
            if self.lacking is None:
                missing = self.rows[name].isna().to_numpy() & self._uses[use]
            else:
                missing = self.lacking.get((name, use), np.zeros(0, bool))
            if missing.any():
                raise DataError(f"{where}: {self._explain_missing(name, missing)}")
            if self.rows[name].dtype.kind in "mM":
                raise DataError(
                    f"{where}: covariate {show(name)} holds dates or durations. Turn it into a "
                    "number, such as years."
                )

    def _explain_missing(self, name: Hashable, missing: NDArray) -> str:
        rows, (who, labels) = self.rows.index[missing].unique(), self._subjects
        text = f"covariate {show(name)} is missing in "
        if self.times is None:
            return f"{text}profile {listing(rows)}. Give each profile a value."
        text += f"{count(len(rows), 'row')}: {listing(rows)} "
        text += f"(subject {listing(labels[np.unique(who[missing])])}). "
        if self.remedy:
            return text + self.remedy
        has_earlier = self.rows[name].notna().groupby(who).cummax().to_numpy()[missing]
        carry = "missing='carry' lets the subject's previous value hold, and loses no row."
        drop = "missing='drop' leaves out the follow-up that needs them, and counts it."
        if has_earlier.all():
            return f"{text}Fill the values in; or, in the Panel, {carry} Failing that, {drop}"
        others = f" Where there is an earlier value, {carry}" if has_earlier.any() else ""
        others = others or " For a covariate that is constant, the Model's impute= loses nothing."
        return f"{text}Fill the values in; or, in the Panel, {drop}{others}"
