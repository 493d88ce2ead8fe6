"""From one row per subject, with the times of events or bounds on them, to a panel's rows."""

from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.data import _columns as columns
from pymc_ms.data._dates import count_time, is_moment
from pymc_ms.data._event_names import read_terminal, state_name
from pymc_ms.data._statuses import has_code, read_status
from pymc_ms.data._ties import separate_events
from pymc_ms.errors import DataError

#: What a row says of one event. `LATER` is `NOT_YET`, and `BY_LATER` is `UNKNOWN`, for an event
#: that is known to happen in the end.
NOT_YET, LATER, UNKNOWN, BY_LATER, NOW, HAPPENED = range(6)

_SCHEMES = (
    {"time"},
    {"time", "status"},
    {"time", "status", "code"},
    {"time", "until"},
    {"left", "right"},
    {"left", "right", "status"},
    {"left", "right", "status", "code"},
    {"time", "left", "right"},
)
_TIMES = ("time", "until", "left", "right")


class EventRows(NamedTuple):
    """A row for each time at which something is learnt, sorted by subject and time."""

    events: list[str]
    terminal: list[str]
    #: The row of the given frame behind each.
    subject: NDArray
    times: NDArray
    #: By row and event.
    statuses: NDArray
    #: Whether the likelihood is conditional on everything up to this row.
    conditions: NDArray

    def labels(self) -> NDArray:
        """Each row's state as text, with a question mark on the events that may have happened."""
        distinct, which = np.unique(self.statuses, axis=0, return_inverse=True)
        labels = []
        for statuses in distinct:
            said = dict(zip(self.events, statuses, strict=True))
            ended = [event for event in self.terminal if said[event] >= NOW]
            marked = [e + "?" * int(s < NOW) for e, s in said.items() if s >= UNKNOWN]
            labels.append(state_name(ended or marked))
        return np.array(labels, object)[which.ravel()]


def count_event_times(
    frame: pd.DataFrame,
    events: Any,
    origin: Any,
    entry: Any,
    subject: Hashable,
    options: tuple[str, bool | None, str | bool | None],
) -> tuple[Any, Any, Any]:
    """Replace the dates in the columns of ``events`` by times, with the options of `count_time`.

    Returns ``events``, ``origin`` and ``entry`` on that scale. One date for all subjects becomes a
    new column.
    """

    def as_column(given: Any) -> Any:
        if is_moment(given) or (options[2] == "serial" and isinstance(given, Real)):
            name = columns.unused_name("date", frame.columns)
            frame[name] = given
            return name
        return given

    names = [entry := as_column(entry)]
    if isinstance(events, Mapping) and all(isinstance(own, Mapping) for own in events.values()):
        events = {
            event: {key: as_column(given) if key in _TIMES else given for key, given in own.items()}
            for event, own in events.items()
        }
        names = [own[key] for own in events.values() for key in own if key in _TIMES] + names
    names = [name for name in names if isinstance(name, Hashable) and name in frame]
    return events, count_time(frame, list(dict.fromkeys(names)), origin, subject, *options), entry


class EventReader:
    """Reads the columns of a frame that has one row for each of ``subjects``."""

    def __init__(self, frame: pd.DataFrame, subjects: pd.Index) -> None:
        self._frame, self._subjects = frame, subjects
        if subjects.has_duplicates:
            raise DataError(
                f"Subject {listing(subjects[subjects.duplicated()].unique())} has several rows, "
                "but from_events takes one a subject. For a row a visit, use ms.Panel(frame)."
            )

    def rows(self, schemes: object, terminal: object, origin: Any, entry: Any) -> EventRows:
        """Cut each subject's follow-up at its origin, its entry and the bounds of its events."""
        if not isinstance(schemes, Mapping) or not schemes:
            raise DataError(
                "events= maps each event to its columns, as in "
                f"{{'death': {{'time': 'age', 'status': 'died'}}}}; got {schemes!r}."
            )
        events = list(schemes)
        final = read_terminal(events, terminal, DataError)
        begins = self._times(origin, "origin")
        enters = begins if entry is None else self._times(entry, "entry")
        self._refuse(enters < begins, "enters before its origin. Check entry= and origin=.")
        bounds = [self._bounds(name, schemes, begins) for name in schemes]
        left, right = np.transpose(bounds, (1, 2, 0))
        is_final = np.isin(events, final)
        self._check_order(events, is_final, left, right, enters)
        left, right = separate_events((left, right), is_final, begins, enters, self._frame.index)
        end = right[:, is_final].min(axis=1, initial=np.inf)
        left[:, is_final] = np.maximum(left[:, is_final], enters[:, None])

        cuts = np.column_stack([begins, enters, left, right])
        cuts = np.sort(np.where(cuts <= end[:, None], cuts, np.inf), axis=1)
        keep = np.isfinite(cuts) & np.column_stack(
            [np.ones(len(cuts), bool), cuts[:, 1:] > cuts[:, :-1]]
        )
        subject, times = np.nonzero(keep)[0], cuts[keep]
        left, right, at = left[subject], right[subject], times[:, None]
        statuses = np.select(
            [(at == left) & (at == right) & (at > begins[subject, None]), at >= right, at <= left],
            [NOW, HAPPENED, np.where(np.isfinite(right), LATER, NOT_YET)],
            np.where(np.isfinite(right), BY_LATER, UNKNOWN),
        )
        conditions = (times == enters[subject]) & (times > begins[subject])
        return EventRows(events, final, subject, times, statuses, conditions)

    def _times(self, given: Hashable, option: str, complete: bool = True) -> NDArray:
        """One number for all subjects, or a column."""
        if isinstance(given, Real) and not isinstance(given, bool) and np.isfinite(float(given)):
            return np.full(len(self._frame), float(given))
        return columns.numbers(self._frame, given, option, complete)

    def _bounds(
        self, name: str, schemes: Mapping[str, Any], origins: NDArray
    ) -> tuple[NDArray, NDArray]:
        """The event fell in (left, right]: equal if it was seen, and up to infinity if censored."""
        scheme = schemes[name]
        if not isinstance(scheme, Mapping) or set(scheme) not in _SCHEMES:
            raise DataError(
                f"The event {show(name)} needs a dictionary of columns with the keys 'time', and "
                "perhaps 'status' or 'until'; or 'left' and 'right', and perhaps 'status' or "
                f"'time'. A 'status' may have a 'code'. Got {scheme!r}."
            )
        absent = np.full(len(origins), np.nan)
        time, until, left, right = (
            self._times(scheme[key], f"{name}'s {key}", False) if key in scheme else absent
            for key in _TIMES
        )
        self._refuse(time > until, f"has {show(name)} after its 'until'. Correct either.")
        is_seen = ~np.isnan(time)
        left = np.where(is_seen, time, until if "until" in scheme else left)
        right = np.where(is_seen, time, np.where(np.isnan(right), np.inf, right))
        if "status" in scheme:
            happened = self._happened(name, schemes)
            self._refuse(happened & np.isinf(right), f"had {show(name)}, but no time. Fill it in.")
            right = np.where(happened, right, np.inf)
        left = np.where(~(left > -np.inf) & np.isfinite(right), origins, left)
        self._refuse(
            ~np.isfinite(left),
            f"has no time for {show(name)}. Give the last time at which it had not happened, "
            "through 'status', 'until' or 'left'; if nothing is known, that is the origin.",
        )
        self._refuse(right < left, f"has bounds on {show(name)} in the wrong order. Correct them.")
        self._refuse(
            left < origins,
            f"has a time for {show(name)} before its origin. Check origin=. If the subject began "
            "with that event, give the origin as its time.",
        )
        return left, right

    def _happened(self, name: str, schemes: Mapping[str, Any]) -> NDArray:
        """What an event's status column says."""
        scheme = schemes[name]
        status = columns.column(self._frame, scheme["status"], f"{name}'s status")
        if "code" in scheme:
            return has_code(status, scheme["code"])
        others = {
            key: own for key, own in schemes.items() if key != name and isinstance(own, Mapping)
        }
        is_shared = any(own.get("status") == scheme["status"] for own in others.values())
        happened, unclear = read_status(status, [name], others, is_shared)
        self._refuse(
            unclear,
            f"has a value of {show(scheme['status'])} that is not 0 (censored) or 1 (event), nor "
            f"an event's name: {listing(status[unclear].unique())}. Add 'code' to {show(name)}, "
            "with the value that means it; any other value then censors it.",
        )
        return happened

    def _check_order(
        self, events: list[str], is_final: NDArray, left: NDArray, right: NDArray, enters: NDArray
    ) -> None:
        known, exact = np.isfinite(right), left == right
        for a, first in enumerate(events):
            for b, second in enumerate(events):
                if a == b:
                    continue
                both, names = known[:, a] & known[:, b], f"{show(first)} and {show(second)}"
                self._refuse(
                    both & is_final[a] & is_final[b],
                    f"had both {names}, which are terminal. Keep the first, and censor the other.",
                )
                tied = exact[:, a] & exact[:, b] & (right[:, a] == right[:, b])
                self._refuse(
                    both & is_final[a] & (left[:, b] >= right[:, a]) & ~tied,
                    f"had {show(second)} after {show(first)}, which is terminal. Correct either.",
                )
            self._refuse(
                is_final[a] & np.where(exact[:, a], right[:, a] < enters, right[:, a] <= enters),
                f"had {show(first)}, which is terminal, at or before entry. Correct the times.",
            )

    def _refuse(self, faulty: NDArray, complaint: str) -> None:
        if faulty.any():
            rows = listing(self._frame.index[faulty])
            raise DataError(f"Subject {listing(self._subjects[faulty])} (row {rows}) {complaint}")
