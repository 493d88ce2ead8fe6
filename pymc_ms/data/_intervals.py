"""From rows of stays (start, stop, from, to, status) to rows of continuous observation."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, warn
from pymc_ms.data import _columns as columns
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


class Rows(NamedTuple):
    """The panel's rows. Each takes its covariates from a row of the given frame."""

    source: NDArray
    times: NDArray
    states: NDArray
    watched: NDArray


def read_intervals(frame: pd.DataFrame, names: Names) -> Rows:
    """A stay may have a row for each transition that it was at risk of."""
    who, subjects = pd.factorize(columns.column(frame, names.subject, "subject"))
    source = columns.column(frame, names.source, "from_state").to_numpy(object)
    moved = columns.flags(frame, names.status, "status") if names.status is not None else None
    target = columns.column(frame, names.target, "to_state", complete=False)
    moved = target.notna().to_numpy() if moved is None else moved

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
    if names.duration is None:
        start, stop = (
            columns.numbers(frame, name, option)
            for name, option in zip(names[1:3], ("start", "stop"), strict=True)
        )
    else:
        stop = pd.Series(columns.numbers(frame, names.duration, "duration")).groupby(who).cumsum()
        start, stop = stop.groupby(who).shift(fill_value=0.0).to_numpy(), stop.to_numpy()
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
    return Rows(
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
    length = np.diff(np.unique([*start, *stop])).min(initial=np.inf) / (1 + runs.max())
    length = length if np.isfinite(length) else 1.0
    warn(
        f"{count(instant.sum(), 'stay')} ended by a move as soon as they began, which hazards "
        f"cannot explain: row {listing(frame.index[rows[instant]])}. Each is given a length of "
        f"{length:g}, less than the step of the recorded times. To choose otherwise, change those "
        "rows.",
        DataWarning,
    )
    return stop + runs * length
