"""From rows of stays (start, stop, from, to, status) to rows of continuous observation."""

from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data import _columns as columns
from pymc_ms.data._frames import check_frame
from pymc_ms.data._incomplete import KEEPING
from pymc_ms.data._labels import plain
from pymc_ms.data._statuses import read_status, says_censored
from pymc_ms.data._ties import short_length
from pymc_ms.errors import DataError, DataWarning


class Names(NamedTuple):
    """The columns of a frame of stays."""

    subject: Hashable
    start: Hashable
    stop: Hashable
    source: Hashable
    target: Hashable
    status: Hashable
    duration: Hashable


class StayRows(NamedTuple):
    """The panel's rows. Each takes its covariates from a row of the given frame."""

    source: NDArray
    times: NDArray
    states: NDArray
    watched: NDArray


def complete_stays(
    frame: pd.DataFrame, names: Names, exact: Collection[Hashable], missing: str
) -> pd.DataFrame:
    """With ``missing="drop"``, leave out the stays that lack a subject, a time or their state.

    The time that a dropped stay covered is unwatched. One that ended in a move is refused, since
    the move would go with it.
    """
    needed = [names.subject, names.source]
    needed += [names.start, names.stop] if names.duration is None else []
    if missing != "drop" or not all(name in frame for name in needed):
        return frame
    lacks = frame[needed].isna()
    if not (dropped := lacks.any(axis=1).to_numpy()).any():
        return frame
    what, stays = listing(lacks.columns[lacks.any()]), frame[dropped]
    moved = _ends_in_move(stays, names, exact)
    moved = moved & (stays[names.source].to_numpy(object) != stays[names.target].to_numpy(object))
    if moved.any() or names.duration is not None:
        lost = "the move that ended it" if moved.any() else "the times of later stays"
        raise DataError(
            f"Row {listing(stays.index[moved] if moved.any() else stays.index)} lacks {what}, and "
            f"dropping that stay would lose {lost}. Fill the value in."
        )
    warn(
        f"Dropped {count(dropped.sum(), 'row')} in which {what} is missing: row "
        f"{listing(stays.index)}. None of them records a move.",
        DataWarning,
    )
    return check_frame(frame[~dropped])


def _with_sources(frame: pd.DataFrame, names: Names, exact: Collection[Hashable]) -> pd.DataFrame:
    """A stay with no state is in the one that its subject was left in at that time, if any."""
    source = columns.column(frame, names.source, "from_state", complete=False)
    if not source.hasnans:
        return frame
    states, moved = source.to_numpy(object).copy(), _ends_in_move(frame, names, exact)
    who, targets = frame[names.subject].to_numpy(), frame[names.target].to_numpy(object)
    start, stop = _times(frame, names)
    left_in: dict[tuple[Hashable, float], Hashable] = {}
    for row in np.lexsort((stop, start)):
        if pd.isna(states[row]):
            states[row] = left_in.get((who[row], start[row]))
        if moved[row]:
            left_in[who[row], stop[row]] = targets[row]
        else:
            left_in.setdefault((who[row], stop[row]), states[row])
    frame = frame.copy(deep=False)
    frame[names.source] = states
    return frame


def _times(frame: pd.DataFrame, names: Names) -> tuple[NDArray, NDArray]:
    """When each stay starts and stops."""
    if names.duration is None:
        start = columns.numbers(frame, names.start, "start")
        return start, columns.numbers(frame, names.stop, "stop")
    who = pd.factorize(frame[names.subject])[0]
    stop = pd.Series(columns.numbers(frame, names.duration, "duration")).groupby(who).cumsum()
    return stop.groupby(who).shift(fill_value=0.0).to_numpy(), stop.to_numpy()


def _ends_in_move(frame: pd.DataFrame, names: Names, exact: Collection[Hashable]) -> NDArray:
    """Mask the rows whose move ended their stay."""
    target = columns.column(frame, names.target, "to_state", complete=False)
    if names.status is None or names.status == names.target:
        states = {*exact, *frame[names.source].dropna()}
        words = [
            own for own in target.dropna().unique() if says_censored(own) and own not in states
        ]
        return (target.notna() & ~target.isin(words)).to_numpy()
    status = columns.column(frame, names.status, "status")
    moved, unclear = read_status(status, (), (), is_shared=False)
    if status.dtype.kind == "O":  # a vital status does not say whether another move happened
        is_vital = status.map(plain).isin(["alive", "living"]).to_numpy()
        differs = target.to_numpy(object) != frame[names.source].to_numpy(object)
        unclear |= is_vital & differs & target.notna().to_numpy()
    if unclear.any():  # a status may repeat the state that was entered
        names_target = status.map(plain).to_numpy(object) == target.map(plain).to_numpy(object)
        moved, unclear = moved | (unclear & names_target), unclear & ~names_target
    if unclear.any():
        raise DataError(
            f"Column {show(names.status)} for status= must hold 1 for a move and 0 or 'censor' for "
            f"none, but has {listing(status[unclear].unique())} (row "
            f"{listing(frame.index[unclear])}). Recode it; or pass status=None if to_state shows "
            "which stays are censored."
        )
    return moved


def read_intervals(
    frame: pd.DataFrame, names: Names, exact: Collection[Hashable], missing: str
) -> StayRows:
    """A stay may have a row for each transition that it was at risk of."""
    if missing in KEEPING:
        frame = _with_sources(frame, names, exact)
    who, subjects = pd.factorize(columns.column(frame, names.subject, "subject"))
    source = columns.column(frame, names.source, "from_state").to_numpy(object)
    target = columns.column(frame, names.target, "to_state", complete=False)
    moved = _ends_in_move(frame, names, exact)

    def refuse(faulty: NDArray, rows: NDArray, complaint: str) -> None:
        if faulty.any():
            at = rows[faulty]
            raise DataError(
                f"Subject {listing(subjects[np.unique(who[at])])} (row {listing(frame.index[at])}) "
                f"{complaint}"
            )

    rows = np.arange(len(frame))
    refuse(moved & target.isna().to_numpy(), rows, "moves, but to no state. Fill it in.")
    after = np.where(moved, target.to_numpy(object), source)
    if names.status not in (None, names.target) and (stays := moved & (after == source)).any():
        warn(
            f"In {count(stays.sum(), 'row')} the status records an event, but to_state is the same "
            f"as from_state: row {listing(frame.index[stays])}. No model counts those events. For "
            "recurrent events, give each its own state, as in 0, 1, 2; or if they are no events, "
            "set their status to 0.",
            DataWarning,
        )
    start, stop = _times(frame, names)
    refuse(stop < start, rows, "has a stay that stops before it starts. Correct the times.")

    keys = pd.DataFrame({"who": who, "start": start, "stop": stop, "from": pd.factorize(source)[0]})
    stay, moved = keys.groupby(list(keys), sort=False).ngroup().to_numpy(), after != source
    refuse(
        moved & (np.bincount(stay, moved)[stay] > 1),
        rows,
        "leaves one stay by two moves. Keep one status of 1.",
    )
    rows = np.lexsort((~moved, stay, stop, start, who))
    rows = rows[np.diff(stay[rows], prepend=-1) != 0]
    rows = rows[(stop[rows] > start[rows]) | moved[rows] | (np.diff(who[rows], prepend=-1) != 0)]
    follows, before = np.diff(who[rows], prepend=-1) == 0, np.roll(rows, 1)
    refuse(
        follows & (start[rows] < stop[before]), rows, "has stays that overlap. Correct the times."
    )
    joined = follows & (start[rows] == stop[before])
    refuse(
        joined & (source[rows] != after[before]),
        rows,
        "starts a stay in another state than the one before ended in. Add the move, or correct the "
        "states.",
    )

    ends = _lengthen(frame, rows, (start[rows], stop[rows]), joined, moved[rows])
    refuse(
        follows & (np.roll(ends, 1) > ends),
        rows,
        "has many moves at one instant. Give each its own time.",
    )
    # A row at which one stay ends and the next begins has the next one's covariates.
    covariates = np.where(np.roll(joined, -1), np.roll(rows, -1), rows)
    new, ended = np.flatnonzero(~joined), ends > start[rows]
    return StayRows(
        np.r_[rows[new], covariates[ended]],
        np.r_[start[rows[new]], ends[ended]],
        np.r_[source[rows[new]], after[rows[ended]]],
        np.r_[np.zeros(len(new), bool), np.ones(ended.sum(), bool)],
    )


def _lengthen(
    frame: pd.DataFrame,
    rows: NDArray,
    times: tuple[NDArray, NDArray],
    joined: NDArray,
    moved: NDArray,
) -> NDArray:
    """The stays' ends. One that ends by a move as soon as it starts is given a short length."""
    start, stop = times
    instant = (stop == start) & moved
    if not instant.any():
        return stop
    runs = pd.Series(instant).groupby(np.cumsum(~(instant & joined))).cumsum().to_numpy() * instant
    length = short_length(np.r_[start, stop], runs.max())
    warn(
        f"{count(instant.sum(), 'stay')} ended by a move as soon as they began, which hazards "
        f"cannot explain: row {listing(frame.index[rows[instant]])}. Each is given a length of "
        f"{length:g}, less than the step of the recorded times. To choose otherwise, change those "
        "rows.",
        DataWarning,
    )
    return stop + runs * length
