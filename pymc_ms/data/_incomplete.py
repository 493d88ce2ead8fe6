"""What `missing=` does with rows that lack a subject, a time, a state or a covariate."""

from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data import _columns as columns
from pymc_ms.data._dates import read_dates
from pymc_ms.data._frames import check_frame
from pymc_ms.data._labels import find
from pymc_ms.data._serial_dates import from_serial
from pymc_ms.errors import DataError, DataWarning

#: The values of `missing=` under which a row with no state stays.
KEEPING = ("keep", "carry")


def check_missing(missing: object) -> None:
    """Refuse an unknown value of the option."""
    if not isinstance(missing, str) or missing not in ("raise", "drop", *KEEPING):
        raise DataError(f"missing= is 'raise', 'keep', 'carry' or 'drop', not {missing!r}.")


def fill_per_subject(
    frame: pd.DataFrame, subject: Hashable, state: Hashable, names: Iterable[object]
) -> None:
    """Give the rows with no state their subject's value of these columns, where they lack it."""
    for name in names:
        if isinstance(name, Hashable) and name in frame and frame[name].hasnans:
            own = frame[name].groupby(frame[subject].to_numpy()).transform("first")
            frame[name] = frame[name].mask(frame[name].isna() & frame[state].isna(), own.array)


def carry_forward(rows: pd.DataFrame, bounds: NDArray, names: Iterable[Hashable]) -> pd.DataFrame:
    """Last observation carried forward, in rows that are sorted by subject and time."""
    carried, filled, counts = rows.copy(deep=False), np.zeros(len(rows), bool), []
    for name in dict.fromkeys(names):
        lacks = rows[name].isna().to_numpy()
        is_source = ~lacks
        is_source[bounds[:-1]] = True
        source = columns.latest(is_source)
        if (own := lacks & ~lacks[source]).any():
            carried[name] = rows[name].take(source).infer_objects().array
            counts.append(f"{own.sum():,} of {show(name)}")
            filled = filled + own.astype(int)
    if counts:
        warn(
            f"Carried {count(filled.sum(), 'missing value')} forward from the subject's previous "
            f"row ({', '.join(counts)}): row {listing(rows.index[filled > 0].unique())}.",
            DataWarning,
        )
    return carried


class Keys(NamedTuple):
    """The names of the columns that every row needs."""

    subject: Hashable
    time: Hashable
    state: Hashable


class Dropping:
    """The rows that lack a subject, a time or a state, and what is lost with them."""

    def __init__(
        self,
        frame: pd.DataFrame,
        keys: Keys,
        obstype: Hashable,
        dayfirst: bool | None,
        dates: object,
    ) -> None:
        self._frame, self._keys, self._obstype = frame, keys, obstype
        self._lacks = frame[list(keys)].isna()
        self.dropped: NDArray = self._lacks.any(axis=1).to_numpy()
        self._who, self._subjects = pd.factorize(frame[keys.subject])
        #: Numbers in the order of the times.
        self._times: NDArray
        times = frame[keys.time]
        times = from_serial(times, keys.time) if dates == "serial" else times
        if dated := read_dates(times.to_frame(keys.time), [keys.time], dayfirst):
            self._times = dated[keys.time].rank(method="dense").to_numpy()
        else:
            self._times = columns.numbers(frame, keys.time, "time", complete=False)
        self._kinds = columns.obstypes(frame, obstype, self.dropped)
        #: The continuous rows whose gap may hold a dropped row, and so that row's move.
        self.unwatched: NDArray = self._unwatched()

    def rest(self) -> tuple[pd.DataFrame, Hashable]:
        """The other rows, and the ``obstype=`` that reads them."""
        frame = check_frame(self._frame[~self.dropped])
        if not self.unwatched.any():
            return frame, self._obstype
        kinds = np.where(self.unwatched, columns.VISIT, self._kinds)[~self.dropped]
        return columns.with_obstypes(frame, self._obstype, kinds)

    def report(self, exact: Sequence[Hashable], covariates: Iterable[Hashable]) -> None:
        """Warn once of the dropped rows, and of the events and changes that they recorded."""
        index, lacks, states = self._frame.index, self._lacks, self._frame[self._keys.state]
        message = (
            f"Dropped {count(self.dropped.sum(), 'row')} in which "
            f"{listing(lacks.columns[lacks.any()])} is missing: row {listing(index[self.dropped])}."
        )
        if (events := self._events(exact)).any():
            known = self._subjects[np.unique(self._who[events & (self._who >= 0)])]
            message += (
                f" Row {listing(index[events])} recorded an event "
                f"({listing(states[events].unique())}) that is now lost"
                + f" to subject {listing(known)}"
                * bool(len(known))
                + ", so its hazard will be too low. Give the row its subject and its best known "
                "time."
            )
        if names := [name for name in covariates if self._changes(name)]:
            message += (
                f" Those rows changed {listing(names)}, which now changes only at the next row."
            )
        if self.unwatched.any():
            message += (
                f" A dropped row may have recorded a move, so row {listing(index[self.unwatched])} "
                "is read as a visit, not as the end of a watched gap."
            )
        if (self.dropped & ~lacks.iloc[:, :2].any(axis=1)).any():
            message += " With missing='keep', a row with no state stays and nothing is lost."
        warn(message, DataWarning)

    def _events(self, exact: Sequence[Hashable]) -> NDArray:
        """Mask the dropped rows of a dated move, or of a state that the subject shows no more."""
        codes, labels = pd.factorize(self._frame[self._keys.state])
        is_exact = np.array([*(find(label, exact) is not None for label in labels), False])[codes]
        pairs = self._who * (len(labels) + 1) + codes
        only_here = ~np.isin(pairs, pairs[~self.dropped]) & (self._who >= 0)
        is_dated = is_exact | (self._kinds != columns.VISIT)
        return self.dropped & (codes >= 0) & (is_dated | only_here)

    def _changes(self, name: Hashable) -> bool:
        """Whether a dropped row holds a new value of this column, for a gap that follows."""
        placed = np.flatnonzero((self._who >= 0) & ~np.isnan(self._times))
        order = placed[np.lexsort((self._times[placed], self._who[placed]))]
        who, values = self._who[order], self._frame[name].take(order)
        inner = (np.diff(who, prepend=-1) == 0) & (np.diff(who, append=-1) == 0)
        at = np.flatnonzero(inner & self.dropped[order] & values.notna().to_numpy())
        return bool(len(at) and columns.changes(values, at).any())

    def _unwatched(self) -> NDArray:
        watched = (self._kinds == columns.CONTINUOUS) & ~self.dropped
        unwatched = np.zeros(len(watched), bool)
        if not watched.any():
            return unwatched
        kept = np.flatnonzero(~self.dropped)
        rows_of = {
            who: kept[at] for who, at in pd.Series(kept).groupby(self._who[kept]).indices.items()
        }
        for row in np.flatnonzero(self.dropped).tolist():
            for who in self._owners(row, kept, len(rows_of)):
                if (own := rows_of.get(who)) is not None:
                    unwatched[self._ends_of_gaps(row, own)] = True
        return unwatched & watched

    def _owners(self, row: int, kept: NDArray, n_subjects: int) -> list[int]:
        """A row's subject; or if it has none, those of its neighbours."""
        if self._who[row] >= 0:
            return [self._who[row]]
        if np.count_nonzero(np.diff(self._who[kept])) >= n_subjects:
            raise DataError(
                f"Row {show(self._frame.index[row])} has no subject, so a move may be missing from "
                "any subject's watched stay. Fill the subject in, or remove the row yourself."
            )
        place = int(np.searchsorted(kept, row))
        return list(self._who[kept[max(place - 1, 0) : place + 1]])

    def _ends_of_gaps(self, row: int, own: NDArray) -> NDArray:
        """Of a subject's rows, those that end a gap in which a dropped row may lie."""
        times, order = self._times[own], np.argsort(self._times[own], kind="stable")
        if not np.isnan(self._times[row]):
            later = own[order][times[order] > self._times[row]]
            return later[:1] if self._times[row] not in times else later[:0]
        is_placed = own[0] < row < own[-1] and (np.diff(times) >= 0).all()
        return own[own > row][:1] if is_placed else own[order][1:]
