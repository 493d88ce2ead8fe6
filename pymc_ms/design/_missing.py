"""What missing="drop" leaves out of the likelihood, where a covariate is needed and missing.

A visit after one at which the covariate is known loses nothing but itself: the earlier value holds.
Any other row is kept, with its event, and the gap that follows it is left out. The likelihood goes
on at the next row whose state is known, and whose clock is if a hazard reads that. Whether a gap is
left out depends on the rows before it alone, so that what is left is a partial likelihood.
"""

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, silenced, warn
from pymc_ms.data._columns import CONTINUOUS, VISIT, changes, latest
from pymc_ms.data._incomplete import KEEPING
from pymc_ms.data._observations import Histories, Observation, conditioned_at, possible_states
from pymc_ms.data._rows import PanelData
from pymc_ms.design._covariates import GAP, Lacking
from pymc_ms.design._needs import BY_PAST, BY_START, Needs
from pymc_ms.design.coefficients._kinds import READING, START
from pymc_ms.errors import DataWarning
from pymc_ms.graph import StateGraph, States

#: A row counts; or it and the gap before it are left out; or its subject's start is as well.
_KEPT, _LEFT_OUT, _WITH_START = 0, 1, 2


class LeftOut(NamedTuple):
    """A panel after dropping, and what of it the likelihood leaves out."""

    panel: PanelData
    #: A code for each row.
    rows: NDArray
    #: Whether each subject has lost all that it would have added to the likelihood.
    subjects: NDArray

    def of_subjects(self, chosen: NDArray) -> "LeftOut":
        """For some subjects, which are given by increasing position."""
        lengths = np.diff(self.panel.bounds)
        kept = np.repeat(np.isin(np.arange(len(lengths)), chosen), lengths)
        return LeftOut(self.panel.of_subjects(chosen), self.rows[kept], self.subjects[chosen])

    def apply(self, graph: StateGraph, histories: Histories, initial: States) -> Histories:
        """Mark the observations that are left out, and cut off those that nothing follows."""
        out, first = self.rows[histories.rows] > _KEPT, histories.bounds[:-1]
        out[first] = self.rows[histories.rows[first]] == _WITH_START
        if not out.any():
            return histories
        numbers = {seen: code for code, seen in enumerate(histories.observations)}
        observations, codes = list(histories.observations), histories.codes.copy()
        kept = np.ones(len(out), bool)
        for subject in np.unique(histories.subject_of[out]):
            start, end = histories.bounds[subject : subject + 2]
            history = [histories.observations[code] for code in codes[start:end]]
            length = 1 + max(np.flatnonzero(~out[start:end]), default=0)
            kept[start + length : end] = False
            for at, states in enumerate(possible_states(graph, history[:length])):
                if out[start + at]:
                    states = states if at else initial or states  # their probabilities sum to 1
                    seen = history[at]._replace(
                        states=states, unseen=frozenset(), reading=frozenset(), left_out=True
                    )
                    if seen not in numbers:
                        numbers[seen] = len(observations)
                        observations.append(seen)
                    codes[start + at] = numbers[seen]
        bounds = np.r_[0, np.cumsum(kept)][histories.bounds]
        columns = histories.times[kept], codes[kept], histories.rows[kept]
        return Histories(tuple(observations), bounds, *columns)


def drop_incomplete(
    panel: PanelData,
    histories: Histories,
    needs: Needs,
    read: Callable[[PanelData], Histories],
    advancing: Mapping[Hashable, float],
    whole_rows: bool = False,
) -> LeftOut | None:
    """None if the likelihood reads no missing value. With ``whole_rows``, no gap is left out."""
    if not (spoilt := needs.lacking(panel, histories)):
        return None

    def find_lacking(panel: PanelData, histories: Histories) -> Lacking:
        # The rows of events are cut where their outcomes say, so they show no past to go by.
        is_cut = panel.events is not None and _hides_moves(needs.graph, histories)
        lacking = needs.lacking(panel, histories, BY_START if is_cut else BY_PAST)
        return {key: mask for key, mask in lacking.items() if key in spoilt}

    def read_again(panel: PanelData) -> tuple[Histories, Lacking]:
        with silenced(DataWarning):  # they were given at the first reading
            histories = read(panel)
        spoilt.update(needs.lacking(panel, histories))  # fewer rows may allow more paths
        return histories, find_lacking(panel, histories)

    lacking, names = find_lacking(panel, histories), listing({name: 0 for name, _ in spoilt})
    was_followed = _is_followed(histories, histories.starts_gap)
    panel, report = _drop_visits(panel, histories, lacking, advancing, names)
    if report:
        histories, lacking = read_again(panel)
    panel, more = _drop_readings(panel, histories, lacking, names)
    if more:
        histories, lacking = read_again(panel)
        report += more
    out, is_lacking = _leave_out(needs, histories, lacking)
    codes, first = np.zeros(len(panel.times), np.int8), histories.bounds[:-1]
    removed = _needless_rows(panel, histories, needs, out, whole_rows)
    if whole_rows:
        out &= np.roll(removed[histories.rows], 1)
    else:
        codes[histories.rows[out]] = _LEFT_OUT
        codes[histories.rows[first[out[first]]]] = _WITH_START
    lost = was_followed & ~_is_followed(histories, histories.starts_gap & ~np.roll(out, -1))
    lost = (lost & (not needs.models_start)) | out[first]
    if out.any():
        report.append(_report_gaps(panel, histories, out, is_lacking, names))
    if lost.any():
        report.append(f"That leaves {count(lost.sum(), 'subject')} with nothing to count.")
    if report:
        warn(" ".join(report), DataWarning)
    if removed.any():
        is_start = np.roll(removed, 1) & ~np.isin(np.arange(len(removed)), panel.bounds)
        codes[is_start] = _KEPT
        panel, codes = panel.without(removed), codes[~removed]
    return LeftOut(panel, codes, lost)


def _is_followed(histories: Histories, gaps: NDArray) -> NDArray:
    return np.logical_or.reduceat(gaps & ~histories.before_entry, histories.bounds[:-1])


def _hides_moves(graph: StateGraph, histories: Histories) -> bool:
    gaps, seen = (
        np.flatnonzero(histories.starts_gap & ~histories.before_entry),
        histories.observations,
    )
    pairs = np.unique(histories.codes[gaps] * len(seen) + histories.codes[gaps + 1])
    return any(
        graph.entered_from(seen[before].states, seen[after].unseen)
        for before, after in zip(*np.divmod(pairs, len(seen)), strict=True)
    )


def _jumps(histories: Histories) -> NDArray:
    return np.array([bool(seen.jump_from) for seen in histories.observations])[histories.codes]


def _drop_visits(
    panel: PanelData,
    histories: Histories,
    lacking: Lacking,
    advancing: Mapping[Hashable, float],
    names: str,
) -> tuple[PanelData, list[str]]:
    """Drop the visits over which an earlier value can hold, or keep their states if any is a move.

    The choice is one for all. To keep only the visits that show a move would bias its time.
    """
    rows = panel.rows
    lacks = {name: np.zeros(len(rows), bool) for name, _ in lacking}
    for (name, use), mask in lacking.items():
        lacks[name][histories.rows[mask & (use != START)]] = True
    watched_on = np.roll(panel.obstypes == CONTINUOUS, -1)
    watched_on[panel.bounds[1:] - 1] = False
    chosen = np.any(list(lacks.values()), axis=0) & (panel.obstypes == VISIT) & ~watched_on
    chosen[panel.bounds[:-1]] = chosen[histories.rows[_jumps(histories)]] = False
    source = latest(~chosen)
    for name, own in lacks.items():
        chosen &= ~own | rows[name].notna().to_numpy()[source]
    if panel.events is not None or not chosen.any():
        return panel, []
    which = f"{count(chosen.sum(), 'row')} in which {names} is missing: row "
    which += listing(rows.index[chosen])
    stated = np.flatnonzero(~panel.blank)
    moves = changes(rows[panel.state_column].iloc[stated], np.flatnonzero(chosen[stated]))
    if not moves.any() and not chosen[panel.bounds[1:] - 1].any():
        return panel.without(chosen), [f"Dropped {which}."]
    held, everyone = copy.copy(panel), np.arange(len(rows))
    held.rows = rows.copy(deep=False)
    for name, own in lacks.items():
        earlier = np.where(chosen & own, latest(rows[name].notna().to_numpy()), everyone)
        values: pd.Series = rows[name].take(earlier).set_axis(rows.index)
        if name in advancing:
            values = values + advancing[name] * (panel.times - panel.times[earlier])
        held.rows[name] = values
    return held, [
        f"Dropped the covariate of {which}. Some show a move or end follow-up, so their states "
        "are kept, and the previous value holds there, as it does over a row that is dropped."
    ]


def _drop_readings(
    panel: PanelData, histories: Histories, lacking: Lacking, names: str
) -> tuple[PanelData, list[str]]:
    """Make rows with no state of those whose misreading lacks a covariate.

    To leave out the gaps that end at them would keep just those that end in an exact state.
    """
    chosen = np.zeros(len(panel.times), bool)
    for (_, use), mask in lacking.items():
        chosen[histories.rows[mask & (use == READING)]] = True
    chosen[panel.bounds[:-1]] = False
    if not chosen.any():
        return panel, []
    other, state = copy.copy(panel), panel.state_column
    other.rows = panel.rows.copy(deep=False)
    other.rows[state] = panel.rows[state].mask(chosen)
    other.missing = panel.missing if panel.missing in KEEPING else "keep"
    return other, [
        f"Dropped the state of {count(chosen.sum(), 'row')} in which {names} is missing, so that "
        f"its misreading has no probability: row {listing(panel.rows.index[chosen])}."
    ]


def _leave_out(needs: Needs, histories: Histories, lacking: Lacking) -> tuple[NDArray, NDArray]:
    """The observations to leave out, and those of them whose own gap or row lacks a covariate."""
    is_lacking = np.zeros(len(histories.times), bool)
    for (_, use), mask in lacking.items():
        is_lacking |= np.roll(mask, 1) if use == GAP else mask
    out, known = is_lacking.copy(), {}
    for subject in np.unique(histories.subject_of[is_lacking]):
        own = slice(*histories.bounds[subject : subject + 2])
        key = histories.codes[own].tobytes(), is_lacking[own].tobytes()
        if key not in known:
            history = [histories.observations[code] for code in histories.codes[own]]
            known[key] = _until_resumed(needs, history, is_lacking[own].tolist())
        out[own] = known[key]
    return out, is_lacking


def _until_resumed(needs: Needs, history: list[Observation], out: list[bool]) -> list[bool]:
    """Also leave out what follows such a gap, until the state and its clock are known."""
    graph, entry = needs.graph, conditioned_at(history)
    if out[0]:
        return [True] * len(out)
    states = list(possible_states(graph, history))
    timed, is_lost = states[0], any(out[: entry + 1])
    for at, seen in enumerate(history[1:], 1):
        out[at] |= is_lost
        entered = graph.entered_from(states[at - 1], seen.unseen)
        timed = states[at] if seen.jump_from else timed.difference(entered)
        is_known = len(states[at]) == 1 and states[at] <= timed | needs.memoryless
        is_lost = out[at] and not (is_known and at >= entry and not needs.recalls_events)
    return out


def _needless_rows(
    panel: PanelData, histories: Histories, needs: Needs, out: NDArray, keep_ends: bool
) -> NDArray:
    """The rows at either end of a subject that can go, with no change to the likelihood.

    Follow-up is never cut at an event, which would look like censoring to a simulation.
    """
    removed, jumps = np.zeros(len(panel.times), bool), _jumps(histories)
    if panel.events is not None:
        return removed
    is_free = needs.is_markov and not needs.is_hidden
    is_free &= panel.origins is None or panel.delayed_entry
    for subject in np.unique(histories.subject_of[out]):
        start, end = histories.bounds[subject : subject + 2]
        first_row, end_row = panel.bounds[subject : subject + 2]
        second = start + np.sum(histories.rows[start:end] == first_row)
        counted = second + np.flatnonzero(~out[second:end])
        last = counted[-1] if len(counted) else second - 1
        if last < end - 1 and not keep_ends and not (len(counted) and jumps[last]):
            removed[histories.rows[last] + 1 : end_row] = True
        if is_free and len(counted):
            resumed = counted[0] - 1
            if len(histories.observations[histories.codes[resumed]].states) == 1:
                removed[first_row : histories.rows[resumed]] = True
    return removed


def _report_gaps(
    panel: PanelData, histories: Histories, out: NDArray, is_lacking: NDArray, names: str
) -> str:
    gaps = np.flatnonzero(np.roll(out, -1) & histories.starts_gap & ~histories.before_entry)
    subjects = panel.subjects[np.unique(histories.subject_of[out])]
    length = np.sum(histories.times[gaps + 1] - histories.times[gaps])
    text = (
        f"Dropped {count(len(gaps), 'gap')}, of total length {length:.4g}, because {names} is "
        f"missing: after row {listing(panel.rows.index[histories.rows[gaps]].unique())} (subject "
        f"{listing(subjects)}). What was seen up to the start of each is kept."
    )
    if later := np.sum(~is_lacking[gaps + 1]):
        text += (
            f" In {later:,} of them nothing is missing, but they follow a dropped gap that left "
            "the state or its clock unknown."
        )
    return text
