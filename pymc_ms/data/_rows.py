"""`PanelData`: checked rows of subject, time and state, sorted by subject and time."""

import copy
import math
import re
from collections.abc import Hashable, Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data import _columns as columns
from pymc_ms.data._columns import changes, unused_name
from pymc_ms.data._dates import YEARS, count_time, known_unit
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
from pymc_ms.data.hidden._survey import SURVEY_OPTIONS, Survey, read_survey
from pymc_ms.errors import DataError, DataWarning


class PanelData:
    """The checked rows that a `Panel` holds. `Panel` describes the options."""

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
        time_unit: str = YEARS,
        dayfirst: bool | None = None,
        dates: str | bool | None = None,
        missing: str = "raise",
        sampling_weights: Hashable = None,
        cluster: Hashable = None,
        strata: Hashable = None,
    ) -> None:
        check_missing(missing)
        given = zip(SURVEY_OPTIONS, (sampling_weights, cluster, strata), strict=True)
        design = {option: name for option, name in given if name is not None}
        frame = check_frame(frame)
        if state is None:
            if missing == "drop":
                raise DataError("missing='drop' would drop every row, since state= is None.")
            state, missing = unused_name("state", frame.columns), missing.replace("raise", "keep")
            frame[state] = np.nan
        keys = Keys(subject, time, state)
        for option, name in keys._asdict().items():
            may_lack = missing == "drop" or (missing in KEEPING and option == "state")
            columns.column(frame, name, option, complete=not may_lack)
        if len(set(keys)) < 3:
            raise DataError("subject=, time= and state= must name three different columns.")
        self.missing, self.exact = missing, as_labels(exact)
        for option, name in ({"weights": weights, "verified": verified} | design).items():
            if not isinstance(name, Hashable):
                raise DataError(
                    f"{option}= takes the name of a column; got a {type(name).__name__}. Put the "
                    "values in the data, and give that column's name."
                )
        roles = [*keys, obstype, origin, verified, weights, *design.values()]
        covariates = [name for name in frame.columns if name not in roles]
        if missing in KEEPING:
            fill_per_subject(frame, subject, state, [origin, weights, *design.values()])
        if missing == "drop" and frame[list(keys)].isna().any(axis=None):
            dropping = Dropping(frame, keys, obstype, dayfirst, dates)
            dropping.report(self.exact, covariates)
            frame, obstype = dropping.rest()
        #: None where the times were plain numbers, of which nothing was said.
        self.time_unit = known_unit(frame, time, time_unit, dates)
        origin = count_time(frame, [time], origin, subject, time_unit, dayfirst, dates)
        who, subjects = pd.factorize(frame[subject])
        times = columns.numbers(frame, time, "time")
        self.subjects = pd.Index(np.asarray(subjects), name=subject).infer_objects()
        self.subject_column, self.time_column, self.state_column = subject, time, state
        self.state_sets = _checked_sets(state_sets)
        self.delayed_entry = bool(delayed_entry)

        order = np.argsort(who + 1j * times, kind="stable")  # quick where they are in order
        order = order[self._distinct_rows(frame, order, who[order], times[order])]
        #: Sorted by subject and time, under the user's own row labels, which messages quote.
        self.rows = frame.take(order).copy()
        self.times = times[order]
        self.bounds = np.concatenate([[0], np.cumsum(np.bincount(who[order]))])
        self.obstypes = self._read_obstypes(obstype)
        #: By row. A prompted row is a visit in every other respect.
        self.prompted = self.obstypes == columns.PROMPTED
        self.obstypes[self.prompted] = columns.VISIT
        self.verified = columns.flags(self.rows, verified, "verified", self.blank)
        self.origins = self._read_origins(origin)
        self.weights = self._read_weights(weights)
        self.columns = {
            "obstype": obstype,
            "origin": origin,
            "verified": verified,
            "weights": weights,
        } | design
        self.survey: Survey | None = None
        if design and weights is not None:
            raise DataError(
                f"weights= counts identical subjects, and does not go with {next(iter(design))}=. "
                "If they are inverse probabilities of selection, pass them as sampling_weights=. "
                "If they are counts, repeat the rows."
            )
        if design:
            self.survey, self.weights = read_survey(self.rows, self.bounds, self.subjects, design)
        self.paths: pd.DataFrame | None = None
        #: What each row says of each event, in a panel that `from_events` made.
        self.events: EventRows | None = None
        #: Whether the rows are only a schedule to simulate on; and the columns that were filled in.
        self.is_schedule = False
        self.filled: set[Hashable] = set()
        if missing == "carry":
            before, self.rows = self.rows, carry_forward(self.rows, self.bounds, covariates)
            self.filled = {
                name for name in covariates if before[name].count() < self.rows[name].count()
            }

    def as_schedule(self) -> Self:
        """A copy whose outcomes are not read."""
        other = copy.copy(self)
        other.is_schedule = True
        return other

    def set_events(self, rows: EventRows) -> None:
        self.events, self.origins = rows, rows.times[self.bounds[:-1]]

    def without(self, dropped: NDArray) -> Self:
        """A copy that lacks some rows, but no subject."""
        if self.events is not None:
            raise DataError(
                f"Row {listing(self.rows.index[dropped].unique())} lacks a covariate. Fill it in, "
                "or drop the subject."
            )
        other, kept = copy.copy(self), ~dropped
        other.rows, other.times = self.rows[kept], self.times[kept]
        other.obstypes, other.verified = self.obstypes[kept], self.verified[kept]
        other.prompted = self.prompted[kept]
        other.bounds = np.r_[0, np.cumsum(kept)][self.bounds]
        # A watched gap that has lost a row may hide that row's move.
        unwatched = (other.obstypes == columns.CONTINUOUS) & np.roll(dropped, 1)[kept]
        if unwatched.any():
            other.obstypes[unwatched] = columns.VISIT
            other.rows, name = columns.with_obstypes(
                other.rows,
                self.columns["obstype"],
                np.where(other.prompted, columns.PROMPTED, other.obstypes),
            )
            other.columns = self.columns | {"obstype": name}
        return other

    def carried(self, columns: Iterable[Hashable]) -> Self:
        """A copy in which these columns' missing values are the subject's previous ones.

        One warning counts them. Values before a subject's first known one stay missing.
        """
        other = copy.copy(self)
        names = [name for name in columns if name != self.state_column]
        other.rows = carry_forward(self.rows, self.bounds, names)
        return other

    @property
    def time_label(self) -> str:
        """For an axis: the time column, with its unit if that is known."""
        name, unit = re.sub("^time_+$", "time", str(self.time_column)), self.time_unit
        return f"{name} ({unit})" if unit and unit not in name.lower() else name

    @property
    def blank(self) -> NDArray:
        """Whether each row has no state."""
        return self.rows[self.state_column].isna().to_numpy()

    def of_subjects(self, chosen: NDArray) -> Self:
        """A copy with only these subjects, which are given by position and may repeat."""
        other, lengths = copy.copy(self), np.diff(self.bounds)
        kept = columns.runs(self.bounds, chosen)
        other.rows, other.times = self.rows.take(kept), self.times[kept]
        other.survey = self.survey and Survey(*(codes[chosen] for codes in self.survey))
        other.obstypes, other.verified = self.obstypes[kept], self.verified[kept]
        other.prompted = self.prompted[kept]
        other.subjects, other.weights = self.subjects[chosen], self.weights[chosen]
        other.bounds, other.paths = np.r_[0, np.cumsum(lengths[chosen])], None
        if self.origins is not None:
            other.origins = self.origins[chosen]
        if (events := self.events) is not None:
            subject = np.repeat(np.arange(len(chosen)), lengths[chosen])
            own = events.times[kept], events.statuses[kept], events.conditions[kept]
            other.events = EventRows(events.events, events.terminal, subject, *own)
        return other

    def with_columns(self, values: Mapping[Hashable, Any]) -> Self:
        """A copy with other values, by row, in some columns of covariates."""
        other = copy.copy(self)
        other.rows = self.rows.copy(deep=False)
        for name, own in values.items():
            other.rows[name] = own
        return other

    @property
    def survey_columns(self) -> dict[str, Hashable]:
        """Those that give the design, by their options."""
        return {option: self.columns[option] for option in SURVEY_OPTIONS if option in self.columns}

    def __repr__(self) -> str:
        states = listing(self.states().unique(), 10) or "none seen"
        exact = f"; exact: {listing(self.exact)}" if self.exact else ""
        size = f"{count(len(self.subjects), 'subject')}, {count(len(self.rows), 'row')}"
        return f"<Panel: {size}; states: {states}{exact}>"

    def states(self) -> pd.Series:
        """The recorded states. Whole numbers that a missing value made floats are whole again."""
        states = self.rows[self.state_column].dropna()
        is_widened = states.dtype.kind == "f" and self.blank.any() and (states % 1 == 0).all()
        return states.astype(np.int64) if is_widened else states

    def _read_obstypes(self, obstype: Hashable) -> NDArray:
        """A row with neither a state nor an obstype is watched if it lies in a watched gap."""
        kinds = columns.obstypes(self.rows, obstype, self.blank)
        if obstype in self.rows.columns and self.rows[obstype].hasnans:
            lacks = self.rows[obstype].isna().to_numpy()
            ends_gap = ~lacks
            ends_gap[self.bounds[1:] - 1] = True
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
            name = self.state_column if self.state_column in names else names[0]
            more = f" There are {len(clashes) - 1:,} more such pairs." if len(clashes) > 1 else ""
            raise DataError(
                f"Subject {show(self.subjects[who[at]])} has two rows at time {times[at]:g} "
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
        values = columns.numbers(self.rows, name, option)
        return columns.per_subject(values, self.bounds, self.subjects, name)

    def _read_origins(self, origin: Hashable) -> NDArray | None:
        if origin is None:
            return None
        if isinstance(origin, Real) and not isinstance(origin, bool) and math.isfinite(origin):
            origins = np.full(len(self.subjects), float(origin))
        else:
            origins = self._read_per_subject(origin, "origin")
        late = origins > self.times[self.bounds[:-1]]
        if late.any():
            raise DataError(
                f"Subject {listing(self.subjects[late])} has a row before its origin. The origin "
                "is when the subject entered an initial state, on the scale of the time column."
            )
        return origins

    def _read_weights(self, name: Hashable) -> NDArray:
        if name is None:
            return np.ones(len(self.subjects))
        weights = self._read_per_subject(name, "weights")
        if (weights < 0).any() or not weights.any():
            raise DataError(
                f"Column {show(name)} must hold frequencies, none negative and not all zero. "
                f"Check subject {listing(self.subjects[weights <= 0])}."
            )
        if (fractional := ~np.isclose(weights, weights.round(), rtol=1e-9, atol=0)).any():
            warn(
                f"Column {show(name)} has weights that are not whole numbers, such as "
                f"{weights[fractional][0]:g}. Weights are taken as counts of identical subjects, "
                "and standard errors, intervals and tests hold for counts only. Pass sampling "
                "or inverse-probability weights as sampling_weights=.",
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


def rows_of_events(
    frame: pd.DataFrame,
    events: Mapping[str, Mapping[str, Hashable]],
    terminal: Iterable[str] | None,
    subject: Hashable,
    origin: Any,
    entry: Hashable,
    *,
    dating: tuple[str, bool | None, str | bool | None] = (YEARS, None, False),
    **options: Any,
) -> PanelData:
    """From one row per subject, as `Panel.from_events` describes."""
    frame = check_frame(frame)
    original, unit = frame.columns, known_unit(frame, origin, dating[0], dating[2])
    events, origin, entry = count_event_times(frame, events, origin, entry, subject, dating)
    added = [name for name in frame.columns if name not in original]
    given = frame.index if subject is None else columns.column(frame, subject, "subject")
    subjects = pd.Index(given, tupleize_cols=False).to_flat_index()
    rows = EventReader(frame, subjects).rows(events, terminal, origin, entry)
    # In a formula, "<event>" and "<event>_time" mean the event and not what was recorded of it.
    read = {own[key] for own in events.values() for key in own if key != "code"}
    shadowed = read & {event + ending for event in events for ending in ("", "_time")}
    long = frame.drop(columns=[*shadowed, *added]).iloc[rows.subject]
    who, time, state = (unused_name(name, long.columns) for name in ("subject", "time", "state"))
    long = long.assign(**{time: rows.times, state: rows.labels()})
    if subject is None:
        long.insert(0, subject := who, subjects[rows.subject])
    panel = PanelData(long, subject, time=time, state=state, dates=False, **options)
    panel.set_events(rows)
    panel.time_unit = unit
    return panel
