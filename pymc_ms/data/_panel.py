"""Checked rows of subject, time and state."""

import copy
import math
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data import _columns as columns
from pymc_ms.data._columns import changes, unused_name
from pymc_ms.data._dates import count_time
from pymc_ms.data._event_rows import EventReader, EventRows, count_event_times
from pymc_ms.data._frames import check_frame
from pymc_ms.data._incomplete import (
    KEEPING,
    Dropping,
    Keys,
    carry_forward,
    check_missing,
    fill_per_subject,
)
from pymc_ms.data._labels import as_labels
from pymc_ms.errors import DataError, DataWarning


class PanelData:
    """All of `Panel` that the layers below it need. `Panel` describes the options."""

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
        origin: Any = None,
        delayed_entry: bool = True,
        verified: Hashable = None,
        weights: Hashable = None,
        time_unit: str = "years",
        dayfirst: bool | None = None,
        dates: str | bool | None = None,
        missing: str = "raise",
    ) -> None:
        check_missing(missing)
        frame, keys = check_frame(frame), Keys(subject, time, state)
        for option, name in keys._asdict().items():
            may_lack = missing == "drop" or (missing in KEEPING and option == "state")
            columns.column(frame, name, option, complete=not may_lack)
        if len(set(keys)) < 3:
            raise DataError("subject=, time= and state= must name three different columns.")
        self._missing, self._exact = missing, as_labels(exact)
        roles = [*keys, obstype, origin, verified, weights]
        covariates = [name for name in frame.columns if name not in roles]
        if missing in KEEPING:
            fill_per_subject(frame, subject, state, [origin, weights])
        if missing == "drop" and frame[list(keys)].isna().any(axis=None):
            dropping = Dropping(frame, keys, obstype, dayfirst, dates)
            dropping.report(self._exact, covariates)
            frame, obstype = dropping.rest()
        origin = count_time(frame, [time], origin, subject, time_unit, dayfirst, dates)
        who, subjects = pd.factorize(frame[subject])
        times = columns.numbers(frame, time, "time")
        self._subjects = pd.Index(np.asarray(subjects), name=subject).infer_objects()
        self._subject_column, self._time_column, self._state_column = subject, time, state
        self._state_sets = _checked_sets(state_sets)
        self._delayed_entry = bool(delayed_entry)

        order = np.argsort(who + 1j * times, kind="stable")  # quick where they are in order
        order = order[self._distinct_rows(frame, order, who[order], times[order])]
        #: Sorted by subject and time, under the user's own row labels, which messages quote.
        self._rows = frame.take(order).copy()
        self._times = times[order]
        self._bounds = np.concatenate([[0], np.cumsum(np.bincount(who[order]))])
        self._obstypes = self._read_obstypes(obstype)
        self._verified = columns.flags(self._rows, verified, "verified", self._blank)
        self._origins = self._read_origins(origin)
        self._weights = self._read_weights(weights)
        self._columns = {
            "obstype": obstype,
            "origin": origin,
            "verified": verified,
            "weights": weights,
        }
        self._paths: pd.DataFrame | None = None
        #: What each row says of each event, in a panel that `from_events` made.
        self._events: EventRows | None = None
        if missing == "carry":
            self._rows = carry_forward(self._rows, self._bounds, covariates)

    @classmethod
    def from_events(
        cls,
        frame: pd.DataFrame,
        events: Mapping[str, Mapping[str, Hashable]],
        *,
        terminal: Iterable[str] | None = None,
        subject: Hashable = None,
        origin: Any = 0,
        entry: Hashable = None,
        weights: Hashable = None,
        time_unit: str = "years",
        dayfirst: bool | None = None,
        dates: str | bool | None = None,
        missing: str = "raise",
    ) -> Self:
        """Make a panel from one row per subject, with the times of events or bounds on them.

        States are named as by `Events`. In `frame` and `state_table`, a question mark follows an
        event that may have happened.

        Parameters
        ----------
        frame
            One row per subject. Other columns are covariates.
        events
            Maps each event to the columns that say how it was observed:

            - ``{"time": ..., "status": ...}``: at that time if the status is 1, and not by then
              if it is 0. Without a status, it happened to everyone. A status may also be a word
              such as "censor", or the name of this event or of a competing one. For other codes,
              add ``"code"``: the value, or the list of values, that means this event.
            - ``{"time": ..., "until": ...}``: at that time, or where that is missing, not by
              ``until`` (a column or a number). Nothing is known after that.
            - ``{"left": ..., "right": ...}``: in (left, right], or exactly then if they are
              equal. If ``right`` is missing, or a ``"status"`` is 0: not by ``left``. A
              ``"time"`` holds in place of the bounds where it is not missing.
        terminal
            The events after which nothing can happen, such as death.
        subject
            The column of identifiers. The default is the frame's index.
        origin
            A number or a column: when no event had happened yet, and the hazards began.
        entry
            A number or a column, for delayed entry: the likelihood is conditional on no terminal
            event by then, and on whatever else the row says up to then.
        weights
            A column of frequency weights.
        time_unit, dayfirst, dates
            As in `Panel`. With dates, ``origin`` is a date or a column of them.
        missing
            As in `Panel`, for covariates. A missing status is always an error.

        Returns
        -------
        Panel
            With a row for each time at which something was learnt of a subject.

        Warns
        -----
        DataWarning
            If events share an exact time. They are then set a short time apart, in the order of
            ``events``, with a terminal one last.
        """
        frame = check_frame(frame)
        original = frame.columns
        events, origin, entry = count_event_times(
            frame, events, origin, entry, subject, (time_unit, dayfirst, dates)
        )
        added = [name for name in frame.columns if name not in original]
        given = frame.index if subject is None else columns.column(frame, subject, "subject")
        subjects = pd.Index(given, tupleize_cols=False).to_flat_index()
        rows = EventReader(frame, subjects).rows(events, terminal, origin, entry)
        # In a formula, "<event>" and "<event>_time" mean the event and not what was recorded of it.
        read = {own[key] for own in events.values() for key in own if key != "code"}
        shadowed = read & {event + ending for event in events for ending in ("", "_time")}
        long = frame.drop(columns=[*shadowed, *added]).iloc[rows.subject]
        who, time, state = (
            unused_name(name, long.columns) for name in ("subject", "time", "state")
        )
        long = long.assign(**{time: rows.times, state: rows.labels()})
        if subject is None:
            long.insert(0, subject := who, subjects[rows.subject])
        panel = cls(
            long, subject, time=time, state=state, weights=weights, dates=False, missing=missing
        )
        panel._set_events(rows)
        return panel

    def _set_events(self, rows: EventRows) -> None:
        self._events, self._origins = rows, rows.times[self._bounds[:-1]]

    def _without(self, dropped: NDArray) -> Self:
        """A copy that lacks some rows, but no subject."""
        if self._events is not None:
            raise DataError(
                f"Row {listing(self._rows.index[dropped].unique())} lacks a covariate. Fill it in, "
                "or drop the subject."
            )
        other, kept = copy.copy(self), ~dropped
        other._rows, other._times = self._rows[kept], self._times[kept]
        other._obstypes, other._verified = self._obstypes[kept], self._verified[kept]
        other._bounds = np.r_[0, np.cumsum(kept)][self._bounds]
        # A watched gap that has lost a row may hide that row's move.
        unwatched = (other._obstypes == columns.CONTINUOUS) & np.roll(dropped, 1)[kept]
        if unwatched.any():
            other._obstypes[unwatched] = columns.VISIT
            other._rows, name = columns.with_obstypes(
                other._rows, self._columns["obstype"], other._obstypes
            )
            other._columns = self._columns | {"obstype": name}
        return other

    def _carried(self, columns: Iterable[Hashable]) -> Self:
        """A copy in which these columns' missing values are the subject's previous ones.

        One warning counts them. Values before a subject's first known one stay missing.
        """
        other = copy.copy(self)
        names = [name for name in columns if name != self._state_column]
        other._rows = carry_forward(self._rows, self._bounds, names)
        return other

    @property
    def _blank(self) -> NDArray:
        """Whether each row has no state."""
        return self._rows[self._state_column].isna().to_numpy()

    def _of_subjects(self, chosen: NDArray) -> Self:
        """A copy with only these subjects, which are given by increasing position."""
        other, lengths = copy.copy(self), np.diff(self._bounds)
        kept = np.repeat(np.isin(np.arange(len(lengths)), chosen), lengths)
        other._rows, other._times = self._rows[kept], self._times[kept]
        other._obstypes, other._verified = self._obstypes[kept], self._verified[kept]
        other._subjects, other._weights = self._subjects[chosen], self._weights[chosen]
        other._bounds, other._paths = np.r_[0, np.cumsum(lengths[chosen])], None
        if self._origins is not None:
            other._origins = self._origins[chosen]
        if (events := self._events) is not None:
            subject = np.repeat(np.arange(len(chosen)), lengths[chosen])
            columns = events.times[kept], events.statuses[kept], events.conditions[kept]
            other._events = EventRows(events.events, events.terminal, subject, *columns)
        return other

    @property
    def subjects(self) -> pd.Index:
        """The subjects in order of first appearance: the order of every per-subject result."""
        return self._subjects

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the cleaned rows, sorted by subject and time."""
        return self._rows.reset_index(drop=True).copy()

    @property
    def paths(self) -> pd.DataFrame | None:
        """Of simulated data: every entry into a state, seen or not. Otherwise None."""
        return None if self._paths is None else self._paths.copy()

    def state_table(self) -> pd.DataFrame:
        """Count the pairs of consecutive rows, by the state at the first and at the second.

        Rows with no state are left out, so the rows on either side of one make a pair.

        Returns
        -------
        pandas.DataFrame
            The counts, with the first state in the index and the second in the columns.
        """
        states = self._states()
        who = np.repeat(np.arange(len(self._subjects)), np.diff(self._bounds))[~self._blank]
        ordered = states.dtype.kind in "iuf" or isinstance(states.dtype, pd.CategoricalDtype)
        codes, labels = pd.factorize(states, sort=ordered)
        starts = np.flatnonzero(np.diff(who) == 0)
        table = np.zeros((len(labels), len(labels)), int)
        np.add.at(table, (codes[starts], codes[starts + 1]), 1)
        names = list(labels)
        return pd.DataFrame(table, pd.Index(names, name="from"), pd.Index(names, name="to"))

    def __repr__(self) -> str:
        states = listing(self._states().unique(), 10)
        exact = f"; exact: {listing(self._exact)}" if self._exact else ""
        size = f"{count(len(self._subjects), 'subject')}, {count(len(self._rows), 'row')}"
        return f"<Panel: {size}; states: {states}{exact}>"

    def _states(self) -> pd.Series:
        """The recorded states. Whole numbers that a missing value made floats are whole again."""
        states = self._rows[self._state_column].dropna()
        is_widened = states.dtype.kind == "f" and self._blank.any() and (states % 1 == 0).all()
        return states.astype(np.int64) if is_widened else states

    def _read_obstypes(self, obstype: Hashable) -> NDArray:
        """A row with neither a state nor an obstype is watched if it lies in a watched gap."""
        kinds = columns.obstypes(self._rows, obstype, self._blank)
        if obstype in self._rows.columns and self._rows[obstype].hasnans:
            lacks = self._rows[obstype].isna().to_numpy()
            ends_gap = ~lacks
            ends_gap[self._bounds[1:] - 1] = True
            kinds[lacks & (kinds[columns.earliest(ends_gap)] == columns.CONTINUOUS)] = (
                columns.CONTINUOUS
            )
        return kinds

    def _distinct_rows(
        self, frame: pd.DataFrame, order: NDArray, who: NDArray, times: NDArray
    ) -> NDArray:
        """Mask the first of each run of identical rows. Rows that only share a time are errors."""
        repeats = 1 + np.flatnonzero((np.diff(who) == 0) & (np.diff(times) == 0))
        keep = np.ones(len(order), bool)
        if not len(repeats):
            return keep
        rows = frame.take(order)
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
        if (fractional := ~np.isclose(weights, weights.round(), rtol=1e-9, atol=0)).any():
            warn(
                f"Column {show(name)} has weights that are not whole numbers, such as "
                f"{weights[fractional][0]:g}. Weights are taken as counts of identical subjects, "
                "and standard errors, intervals and tests hold for counts only. With sampling or "
                "inverse-probability weights, use the estimates alone, or refit on bootstrap "
                "samples of the subjects.",
                DataWarning,
            )
        return weights


def _checked_sets(given: object) -> dict[Hashable, tuple[Hashable, ...]]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(as_labels(states) for states in given.values()):
        raise DataError(
            "state_sets= maps each code to a list of one or more states, such as "
            f"{{'alive': ['well', 'ill']}}, not {given!r}."
        )
    return {code: as_labels(states) for code, states in given.items()}
