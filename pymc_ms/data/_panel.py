"""`Panel`: the data as users give and hold them, with its readers."""

from collections.abc import Hashable, Iterable, Mapping
from os import PathLike
from typing import Any, Self

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing
from pymc_ms.data._columns import column, unused_name
from pymc_ms.data._dates import YEARS, count_time, known_unit
from pymc_ms.data._frames import check_frame
from pymc_ms.data._intervals import Names, complete_stays, read_intervals
from pymc_ms.data._labels import as_labels
from pymc_ms.data._rows import PanelData, rows_of_events
from pymc_ms.data.files._cells import Roles
from pymc_ms.data.files._partitions import (
    Partitions,
    is_dask,
    is_many_files,
    panel_of,
    read_parquet,
)
from pymc_ms.data.files._read import read_file
from pymc_ms.data.hidden._survey import SURVEY_OPTIONS
from pymc_ms.errors import DataError, ModelError
from pymc_ms.plots._diagrams import plot_timelines


class Panel:
    """Panel data: the states in which subjects were seen, and when.

    Parameters
    ----------
    frame
        A pandas or Polars frame, with one row per subject and observation, in any order. It is not
        changed. Other columns are covariates; one that changes within a subject holds from its row
        until the next. A Dask DataFrame makes a *partitioned* panel, which stays on a cluster.
    subject, time, state
        Column names. States are any labels. ``state=None`` says that no state is ever seen.
    exact
        States whose entry is always recorded, at its true time, such as death. The state that
        was left is unknown. They are never passed through unrecorded.
    obstype
        A column, or one value for all rows. ``"visit"`` (the default): the state at that time.
        ``"entry"``: entered at exactly that time, from an unknown state. ``"continuous"``: no
        move since the previous row until this row's time. ``"prompted"``: a visit that the
        subject's condition brought about; see ``visit_rates`` in `Model`. msm's codes 1, 3 and 2
        also work.
    state_sets
        ``{code: [states]}``: a row with this code says only that the state is one of these.
    origin
        A number or a column: when the subject entered an initial state. By default each subject
        entered its first recorded state at its first row.
    delayed_entry
        With ``origin``. If true, the likelihood is conditional on the first row's state, and
        the time already spent in it is integrated out. If false, the first row is an outcome.
    verified
        A column that is true or 1 in the rows whose state is free of misclassification.
    weights
        A column of counts of identical subjects. Weights that are not whole numbers give a warning.
    sampling_weights, cluster, strata
        The columns of a survey's design, with one value a subject: inverse probabilities of
        selection, primary sampling units, and strata. Any of them makes intervals design-based.
        The weights' scale changes nothing, and each stratum may number its own clusters.
    time_unit
        For dates and durations: ``"years"`` (of 365.25 days), ``"months"``, ``"weeks"`` or
        ``"days"``. Dates count from ``origin``, a date too, or else from each subject's first row.
        For plain numbers it only names their unit, for a fit that serves as another's prior.
    dayfirst
        For dates that are text such as 03/04/2020, where the column itself does not show it.
    dates
        ``"serial"``: the time and origin columns hold a spreadsheet's day numbers, such as 43831
        for 1 January 2020. By default, times that look like those give a warning; ``False`` says
        that they are plain times.
    missing
        ``"raise"`` (the default) refuses a row that lacks its subject, time or state. With
        ``"keep"`` a row with no state stays: it says only that no ``exact`` state has been entered
        unrecorded, and it may change covariates. ``"carry"`` does the same, and gives a missing
        covariate the subject's previous value, with a warning. ``"drop"`` leaves such rows out,
        and a model then leaves out what lacks a covariate that it reads; a warning says what is
        lost.

    Raises
    ------
    DataError
        With the rows at fault and a remedy.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> ms.Panel(ms.datasets.cav(), "id", time="years", exact=["dead"])
    <Panel: 622 subjects, 2,846 rows; states: 'well', 'mild', 'severe', 'dead'; exact: 'dead'>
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
        options = {
            "subject": subject,
            "time": time,
            "state": state,
            "exact": exact,
            "obstype": obstype,
            "state_sets": state_sets,
            "origin": origin,
            "delayed_entry": delayed_entry,
            "verified": verified,
            "weights": weights,
            "time_unit": time_unit,
            "dayfirst": dayfirst,
            "dates": dates,
            "missing": missing,
            "sampling_weights": sampling_weights,
            "cluster": cluster,
            "strata": strata,
        }
        self._held: PanelData | Partitions = (
            Partitions(frame, options | {"exact": as_labels(exact)}).checked()
            if is_dask(frame)
            else panel_of(frame, options)
        )

    @property
    def _data(self) -> PanelData:
        if isinstance(self._held, Partitions):
            raise DataError(
                "This panel's rows are read only by the workers of ms.Model(..., client=client). "
                "For anything else, make a Panel of a pandas frame, such as frame.compute()."
            )
        return self._held

    @classmethod
    def read(
        cls,
        path: str | PathLike[str],
        subject: Hashable = "subject",
        *,
        sep: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        na_values: Iterable[object] | None = None,
        table: str | None = None,
        **options: Any,
    ) -> Self:
        """Read a file of rows.

        It reads delimited text, Excel, Parquet, Feather, Stata, SAS, SPSS and R files, also when
        they are gzipped. Columns are matched whatever their letter case and spacing. Messages give
        rows by their number in the file.

        Parameters
        ----------
        path
            The file. Its format is found from its content and its name. A folder of Parquet files,
            or a pattern with ``*``, makes a partitioned panel, which a cluster's workers read.
        subject
            The column of identifiers.
        sep, decimal
            Of a text file. They are found from the file; where it is ambiguous, an error says so.
        encoding
            Of the text in a delimited, Stata, SPSS, SAS, R or old Excel file, such as "cp1251".
        na_values
            Further spellings of a missing value, such as ``[-99]``. In Stata and SPSS files these
            may be codes or value labels.
        table
            The sheet of a workbook, or the object of an R file, if several have the columns.
        **options
            The options of `Panel`, such as ``time``, ``state`` and ``exact``.

        Returns
        -------
        Panel
            Of the file's rows.

        Examples
        --------
        >>> import pymc_ms as ms
        >>> ms.datasets.psor().to_csv("psor.csv", sep=";", decimal=",", index=False)
        >>> ms.Panel.read("psor.csv", "ptnum", time="months")
        <Panel: 305 subjects, 806 rows; states: 1, 3, 4, 2>
        """
        if is_many_files(path):
            if any(option is not None for option in (sep, decimal, encoding, na_values, table)):
                raise DataError(
                    "Many Parquet files are read as they stand, without sep=, decimal=, encoding=, "
                    "na_values= or table=. Clean a Dask DataFrame of them, and pass that to Panel."
                )
            return cls(read_parquet(path), subject, **options)
        named = {"subject": subject, "time": "time", "state": "state"}
        named |= {
            key: options[key]
            for key in (
                *list(named)[1:],
                "origin",
                "weights",
                "obstype",
                "verified",
                *SURVEY_OPTIONS,
            )
            if isinstance(options.get(key), str)
        }
        if options.get("state", "") is None:  # the checks of its cells then fall to the subject's
            named["state"] = subject
        sets = options.get("state_sets")
        labels = [*as_labels(options.get("exact")), *(sets if isinstance(sets, Mapping) else ())]
        numeric = [
            named[key] for key in ("time", "origin", "weights", "sampling_weights") if key in named
        ]
        roles = Roles(subject, named["state"], numeric, labels, as_labels(na_values), decimal)
        return cls(read_file(path, named, roles, sep, encoding, table), subject, **options)

    @classmethod
    def from_intervals(
        cls,
        frame: pd.DataFrame,
        subject: Hashable = "subject",
        *,
        start: Hashable = "start",
        stop: Hashable = "stop",
        from_state: Hashable = "from",
        to_state: Hashable = "to",
        status: Hashable = "status",
        duration: Hashable = None,
        time_unit: str = YEARS,
        dayfirst: bool | None = None,
        dates: str | bool | None = None,
        origin: Hashable = None,
        **options: Any,
    ) -> Self:
        """Make a panel from stays that were watched throughout.

        Its columns ``time`` and ``state`` take the place of those named here. Between stays that
        do not meet, the subject was not watched.

        Parameters
        ----------
        frame
            A row for each stay; or, as mstate has it, for each transition that it was at risk of.
        subject, start, stop, from_state, to_state
            Column names.
        status
            A column that is 1 where that move ended the stay. Words such as "censor" and "event"
            work too. If there is none, a stay is censored where ``to_state`` is missing, is
            "censor", or equals ``from_state``.
        duration
            In place of ``start`` and ``stop``: a column of the stays' lengths, in their order.
        time_unit, dayfirst, dates, origin
            As in `Panel`.
        **options
            The other options of `Panel`, such as ``weights`` and ``missing``.

        Returns
        -------
        Panel
            With a continuous row at the end of each stay.

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_ms as ms
        >>> stays = pd.DataFrame(
        ...     [(1, 0, 2, "well", "ill", 1), (1, 2, 5, "ill", "dead", 0)],
        ...     columns=["subject", "start", "stop", "from", "to", "status"],
        ... )
        >>> ms.Panel.from_intervals(stays).frame["state"].tolist()
        ['well', 'ill', 'ill']
        """
        frame = check_frame(frame)
        names = Names(
            subject,
            start,
            stop,
            from_state,
            to_state,
            None if status == "status" and status not in frame else status,
            duration,
        )
        exact, missing = as_labels(options.get("exact")), options.get("missing", "raise")
        frame = complete_stays(frame, names, exact, missing)
        column(frame, subject, "subject")
        if dates == "serial" and duration is not None:
            raise DataError("dates='serial' is for start= and stop=. Durations are not dates.")
        timed = [start, stop] if duration is None else [duration]
        unit = known_unit(frame, timed[0], time_unit, dates)
        origin = count_time(frame, timed, origin, subject, time_unit, dayfirst, dates)
        rows = read_intervals(frame, names, exact, missing)
        long = frame.drop(
            columns=[name for name in dict.fromkeys(names[1:]) if name in frame]
        ).iloc[rows.source]
        time, state, kind = (
            unused_name(name, long.columns) for name in ("time", "state", "obstype")
        )
        kinds = np.where(rows.watched, "continuous", "visit")
        long = long.assign(**{time: rows.times, state: rows.states, kind: kinds}).infer_objects()
        panel = cls(
            long,
            subject,
            time=time,
            state=state,
            obstype=kind,
            origin=origin,
            dates=False,
            **options,
        )
        data_of(panel).time_unit = unit
        return panel

    @classmethod
    def from_events(
        cls,
        frame: pd.DataFrame,
        events: Mapping[str, Mapping[str, Hashable]],
        *,
        terminal: Iterable[str] | None = None,
        subject: Hashable = None,
        origin: Hashable = 0,
        entry: Hashable = None,
        weights: Hashable = None,
        time_unit: str = YEARS,
        dayfirst: bool | None = None,
        dates: str | bool | None = None,
        missing: str = "raise",
        sampling_weights: Hashable = None,
        cluster: Hashable = None,
        strata: Hashable = None,
    ) -> Self:
        """Make a panel from one row per subject, with the times of events or bounds on them.

        Fit it with the transitions of `Events`, which names the states. In `Panel.frame` and
        `Panel.state_table`, a question mark follows an event that may have happened.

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
        weights, sampling_weights, cluster, strata
            As in `Panel`.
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

        Examples
        --------
        >>> import pandas as pd
        >>> import pymc_ms as ms
        >>> people = pd.DataFrame({"clear": [1], "found": [3], "end": [5], "died": [1]})
        >>> events = {
        ...     "dementia": {"left": "clear", "right": "found"},
        ...     "death": {"time": "end", "status": "died"},
        ... }
        >>> ms.Panel.from_events(people, events, terminal=["death"]).frame["state"].tolist()
        ['none', 'none', 'dementia', 'death']
        """
        dating = time_unit, dayfirst, dates
        options = {"weights": weights, "missing": missing}
        options |= zip(SURVEY_OPTIONS, (sampling_weights, cluster, strata), strict=True)
        return cls._of(
            rows_of_events(
                frame, events, terminal, subject, origin, entry, dating=dating, **options
            )
        )

    @property
    def subjects(self) -> pd.Index:
        """The subjects in order of first appearance: the order of every per-subject result."""
        return self._data.subjects

    @property
    def frame(self) -> pd.DataFrame:
        """A copy of the cleaned rows, sorted by subject and time."""
        return self._data.rows.reset_index(drop=True).copy()

    @property
    def paths(self) -> pd.DataFrame | None:
        """Of simulated data: every entry into a state, seen or not. Otherwise None."""
        return None if self._data.paths is None else self._data.paths.copy()

    @documented
    def state_table(self) -> pd.DataFrame:
        """Count the pairs of consecutive rows, by the state at the first and at the second.

        Rows with no state are left out, so the rows on either side of one make a pair.

        Returns
        -------
        pandas.DataFrame
            The counts, with the first state in the index and the second in the columns.

        Examples
        --------
        $example_panel
        >>> int(panel.state_table().loc["well", "ill"])
        166
        """
        states = self._data.states()
        who = np.repeat(np.arange(len(self._data.subjects)), np.diff(self._data.bounds))[
            ~self._data.blank
        ]
        ordered = states.dtype.kind in "iuf" or isinstance(states.dtype, pd.CategoricalDtype)
        codes, labels = pd.factorize(states, sort=ordered)
        starts = np.flatnonzero(np.diff(who) == 0)
        table = np.zeros((len(labels), len(labels)), int)
        np.add.at(table, (codes[starts], codes[starts + 1]), 1)
        names = list(labels)
        return pd.DataFrame(table, pd.Index(names, name="from"), pd.Index(names, name="to"))

    @documented
    def plot(self, subjects: int | Iterable[Hashable] = 30, *, ax: Axes | None = None) -> Axes:
        """Draw a timeline of each subject's recorded states.

        Parameters
        ----------
        subjects
            The subjects to draw, or a number of them from the first on.
        $ax

        $axes

        Examples
        --------
        $example_panel
        >>> ax = panel.plot(10)
        """
        chosen = (
            self.subjects[:subjects]
            if isinstance(subjects, int | np.integer)
            else pd.Index(list(subjects))
        )
        if len(unknown := chosen.difference(self.subjects)) or not len(chosen):
            raise DataError(
                f"There is no subject {listing(unknown) or 'to draw'}. See panel.subjects."
            )
        rows = self._data.rows[
            [self._data.subject_column, self._data.time_column, self._data.state_column]
        ]
        table = self.state_table()  # states that nobody leaves come last, as in a model's figures
        states = list(table.index[np.argsort(table.sum(axis=1).to_numpy() == 0, kind="stable")])
        return plot_timelines(
            rows[rows[self._data.subject_column].isin(chosen)], states, self._data.exact, ax
        )

    def __repr__(self) -> str:
        return repr(self._held)

    @classmethod
    def _of(cls, data: PanelData) -> Self:
        panel = cls.__new__(cls)
        panel._held = data  # noqa: SLF001
        return panel


def as_panel(data: PanelData) -> Panel:
    """What users hold of some checked rows."""
    return Panel._of(data)  # noqa: SLF001


def data_of(panel: object) -> PanelData:
    """The checked rows of what a user gave as a panel."""
    if not isinstance(panel, Panel):
        raise ModelError(
            f"The data must be a Panel, not {type(panel).__name__}. Make one with "
            "ms.Panel(frame, subject=..., time=..., state=...)."
        )
    return panel._data  # noqa: SLF001


def partitions_of(panel: object) -> Partitions | None:
    """Those of a partitioned panel."""
    held = panel._held if isinstance(panel, Panel) else None  # noqa: SLF001
    return held if isinstance(held, Partitions) else None
