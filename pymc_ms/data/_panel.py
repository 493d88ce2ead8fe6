"""`Panel`: checked rows of subject, time and state."""

import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data import _columns as columns
from pymc_ms.errors import DataError, DataWarning


class Panel:
    """Panel data: the states in which subjects were seen, and when.

    Parameters
    ----------
    frame
        One row per subject and observation, in any order. It is not changed. Other columns are
        covariates; one that changes within a subject holds from its row until the next.
    subject, time, state
        Column names. States are any labels.
    exact
        States whose entry is always recorded, at its true time, such as death. The state that
        was left is unknown. They are never passed through unrecorded.
    obstype
        A column, or one value for all rows. ``"visit"`` (the default): the state at that time.
        ``"entry"``: entered at exactly that time, from an unknown state. ``"continuous"``: no
        move since the previous row until this row's time. msm's codes 1, 3 and 2 also work.
    state_sets
        ``{code: [states]}``: a row with this code says only that the state is one of these.
    origin
        A number or a column: when the subject entered an initial state. By default each subject
        entered its first recorded state at its first row.
    delayed_entry
        With ``origin``. If true, the likelihood is conditional on the first row's state, and
        the time already spent in it is integrated out. If false, the first row is an outcome.
    weights
        A column of frequency weights, one per subject.

    Raises
    ------
    DataError
        With the rows at fault and a remedy.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        subject: Hashable = "subject",
        *,
        time: Hashable = "time",
        state: Hashable = "state",
        exact: Iterable[Hashable] | None = None,
        obstype: Hashable = None,
        state_sets: Mapping[Hashable, Iterable[Hashable]] | None = None,
        origin: Hashable = None,
        delayed_entry: bool = True,
        weights: Hashable = None,
    ) -> None:
        frame = columns.check_frame(frame)
        who, subjects = pd.factorize(columns.column(frame, subject, "subject"))
        times = columns.numbers(frame, time, "time")
        columns.column(frame, state, "state")
        if len({subject, time, state}) < 3:
            raise DataError("subject=, time= and state= must name three different columns.")
        self._subjects = pd.Index(np.asarray(subjects), name=subject).infer_objects()
        self._state_column = state
        self._exact = _labels(exact)
        self._state_sets = _checked_sets(state_sets)
        self._delayed_entry = bool(delayed_entry)

        order = np.lexsort((times, who))
        order = order[self._distinct_rows(frame.iloc[order], who[order], times[order])]
        #: Sorted by subject and time, under the user's own row labels, which messages quote.
        self._rows = frame.iloc[order].copy()
        self._times = times[order]
        self._bounds = np.concatenate([[0], np.cumsum(np.bincount(who[order]))])
        self._obstypes = columns.obstypes(self._rows, obstype)
        self._origins = self._read_origins(origin)
        self._weights = self._read_weights(weights)

    @property
    def subjects(self) -> pd.Index:
        """The subjects in order of first appearance: the order of every per-subject result."""
        return self._subjects

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the cleaned rows, sorted by subject and time."""
        return self._rows.reset_index(drop=True).copy()

    def state_table(self) -> pd.DataFrame:
        """Count the pairs of consecutive rows, by the state at the first and at the second."""
        states = self._rows[self._state_column]
        ordered = states.dtype.kind in "iuf" or isinstance(states.dtype, pd.CategoricalDtype)
        codes, labels = pd.factorize(states, sort=ordered)
        starts = np.setdiff1d(np.arange(len(codes)), self._bounds[1:] - 1)
        table = np.zeros((len(labels), len(labels)), int)
        np.add.at(table, (codes[starts], codes[starts + 1]), 1)
        names = list(labels)
        return pd.DataFrame(table, pd.Index(names, name="from"), pd.Index(names, name="to"))

    def __repr__(self) -> str:
        states = listing(self._rows[self._state_column].unique(), 10)
        exact = f"; exact: {listing(self._exact)}" if self._exact else ""
        size = f"{count(len(self._subjects), 'subject')}, {count(len(self._rows), 'row')}"
        return f"<Panel: {size}; states: {states}{exact}>"

    def _distinct_rows(self, rows: pd.DataFrame, who: NDArray, times: NDArray) -> NDArray:
        """Mask the first of each run of identical rows. Rows that only share a time are errors."""
        repeats = 1 + np.flatnonzero((np.diff(who) == 0) & (np.diff(times) == 0))
        keep = np.ones(len(rows), bool)
        if not len(repeats):
            return keep
        differs = pd.DataFrame({name: changes(rows[name], repeats) for name in rows.columns})
        clashes = np.flatnonzero(differs.any(axis=1))
        if len(clashes):
            at, names = repeats[clashes[0]], rows.columns[differs.iloc[clashes[0]].to_numpy()]
            name = self._state_column if self._state_column in names else names[0]
            more = f" There are {len(clashes) - 1:,} more such pairs." if len(clashes) > 1 else ""
            raise DataError(
                f"Subject {show(self._subjects[who[at]])} has two rows at time {times[at]:g} "
                f"(rows {listing(rows.index[at - 1 : at + 1])}) that differ in {show(name)}: "
                f"{listing(rows[name].iloc[at - 1 : at + 1])}.{more} Keep one, or give each its "
                "true time. If the time column holds gaps between visits, accumulate it first."
            )
        warn(
            f"Merged {count(len(repeats), 'row')} into an identical row of the same subject and "
            f"time: row {listing(rows.index[repeats])}.",
            DataWarning,
        )
        keep[repeats] = False
        return keep

    def _read_per_subject(self, name: Hashable, option: str) -> NDArray:
        values = columns.numbers(self._rows, name, option)
        return columns.per_subject(values, self._bounds, self._subjects, name)

    def _read_origins(self, origin: Hashable) -> NDArray | None:
        if origin is None:
            return None
        if isinstance(origin, Real) and not isinstance(origin, bool) and math.isfinite(origin):
            origins = np.full(len(self._subjects), float(origin))
        else:
            origins = self._read_per_subject(origin, "origin")
        late = origins > self._times[self._bounds[:-1]]
        if late.any():
            raise DataError(
                f"Subject {listing(self._subjects[late])} has a row before its origin. The origin "
                "is when the subject entered an initial state, on the scale of the time column."
            )
        return origins

    def _read_weights(self, name: Hashable) -> NDArray:
        if name is None:
            return np.ones(len(self._subjects))
        weights = self._read_per_subject(name, "weights")
        if (weights < 0).any() or not weights.any():
            raise DataError(
                f"Column {show(name)} must hold frequencies, none negative and not all zero. "
                f"Check subject {listing(self._subjects[weights <= 0])}."
            )
        return weights


def changes(values: pd.Series, positions: NDArray) -> NDArray:
    """Whether the value at each position differs from the one before. Missing equals missing."""
    try:
        codes, _ = pd.factorize(values)
    except TypeError:  # cells that hold lists
        codes, _ = pd.factorize(values.map(repr))
    return codes[positions] != codes[positions - 1]


def _labels(given: object) -> tuple[Hashable, ...]:
    if given is None:
        return ()
    return tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)


def _checked_sets(given: object) -> dict[Hashable, tuple[Hashable, ...]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(_labels(states) for states in given.values()):
        raise DataError(
            "state_sets= maps each code to a list of one or more states, such as "
            f"{{'alive': ['well', 'ill']}}, not {given!r}."
        )
    return {code: _labels(states) for code, states in given.items()}
