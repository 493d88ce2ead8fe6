"""Reading a panel against a graph: what each row says, and whether the rows are possible."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import CONTINUOUS, ENTRY, VISIT
from pymc_ms.data._event_histories import read_event_histories
from pymc_ms.data._labels import find, state_number
from pymc_ms.data._observations import Histories, Observation, group_patterns, possible_states
from pymc_ms.data._panel import Panel
from pymc_ms.errors import DataError, DataWarning
from pymc_ms.graph import StateGraph, States

# Besides the three obstypes: a row at which the path begins, and a first row after delayed entry.
_START, _RECRUITED = 0, 4


def read_histories(panel: Panel, graph: StateGraph) -> Histories:
    """Turn rows into observations. Raises `DataError` for a history that the graph forbids."""
    if panel._events is not None:
        return read_event_histories(panel._events, graph)
    sets, which = _state_sets(panel, graph)
    exact = frozenset(state_number(label, graph, "in exact=") for label in panel._exact)
    subject = np.repeat(np.arange(len(panel.subjects)), np.diff(panel._bounds))
    rows = np.flatnonzero(~_after_absorption(panel, graph, sets, which, subject))
    subject, which, times = subject[rows], which[rows], panel._times[rows]
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    kinds = panel._obstypes[rows]
    kinds[(kinds == VISIT) & _enters_exact_state(sets, which, exact, first)] = ENTRY

    earlier = _begins_earlier(panel, graph, [sets[i] for i in which[first]], kinds[first])
    if panel._delayed_entry:
        kinds[first] = _RECRUITED
    kinds[first[~earlier]] = _START
    if panel._origins is not None:
        sets.append(graph.initial)
        at = first[earlier]
        rows, subject = np.insert(rows, at, rows[at]), np.insert(subject, at, subject[at])
        which, kinds = np.insert(which, at, len(sets) - 1), np.insert(kinds, at, _START)
        times = np.insert(times, at, panel._origins[earlier])

    shape = (_RECRUITED + 1, len(sets), len(sets))
    before = np.where(kinds == CONTINUOUS, np.roll(which, 1), 0)
    codes, keys = pd.factorize(np.ravel_multi_index((kinds, which, before), shape))
    observations = tuple(
        _observation(graph, exact, kind, sets[now], sets[previous])
        for kind, now, previous in zip(*np.unravel_index(keys, shape), strict=True)
    )
    bounds = np.concatenate([[0], np.cumsum(np.bincount(subject))])
    return Histories(observations, bounds, times, codes, rows)


def _observation(
    graph: StateGraph, exact: States, kind: int, states: States, previous: States
) -> Observation:
    if kind == _START:
        return Observation(states, frozenset())
    if kind == _RECRUITED:  # nobody kept records before recruitment, so any state can be unseen
        return Observation(states, graph.states, conditions=True)
    if kind == CONTINUOUS:
        return Observation(states, frozenset(), frozenset() if states & previous else previous)
    jump_from = graph.states - states if kind == ENTRY else frozenset()
    return Observation(states, graph.states - exact, jump_from)


def _state_sets(panel: Panel, graph: StateGraph) -> tuple[list[States], NDArray]:
    """The distinct sets of states that rows stand for, and which one each row has."""
    for code in panel._state_sets:
        if code in graph.labels:
            raise DataError(
                f"The code {show(code)} in state_sets= is also a state. Give it another name."
            )
    members = [
        frozenset(state_number(label, graph, f"in state_sets[{show(code)}]") for label in labels)
        for code, labels in panel._state_sets.items()
    ]
    which, labels = pd.factorize(panel._rows[panel._state_column])
    sets = []
    for index, label in enumerate(labels):
        position = None if label in graph.labels else find(label, panel._state_sets)
        if position is not None:
            sets.append(members[position])
            continue
        where = ""
        if find(label, graph.labels) is None:
            where = f"in row {listing(panel._rows.index[which == index], 3)}"
        remedy = ", or list it in state_sets= if it stands for several states"
        sets.append(frozenset({state_number(label, graph, where, remedy)}))
    distinct = list(dict.fromkeys(sets))
    return distinct, np.array([distinct.index(states) for states in sets])[which]


def _after_absorption(
    panel: Panel, graph: StateGraph, sets: list[States], which: NDArray, subject: NDArray
) -> NDArray:
    """Mask, and report, the rows that only repeat an absorbing state."""
    absorbed = np.array([states <= graph.absorbing for states in sets])[which]
    repeats = absorbed & (np.diff(which, prepend=-1) == 0) & (np.diff(subject, prepend=-1) == 0)
    if repeats.any():
        warn(
            f"Ignored {count(repeats.sum(), 'row')} that only repeat an absorbing state: "
            f"row {listing(panel._rows.index[repeats])}.",
            DataWarning,
        )
    return repeats


def _enters_exact_state(
    sets: list[States], which: NDArray, exact: States, first: NDArray
) -> NDArray:
    """Mask the rows that show an exact state which the subject was not already in."""
    is_exact = np.array([states <= exact for states in sets])[which]
    overlap = np.array([[bool(a & b) for b in sets] for a in sets])
    # A row such as "alive" can hide a continued stay, so look back past those.
    telling = is_exact | np.array([not states & exact for states in sets])[which]
    telling[first] = True
    latest = np.maximum.accumulate(np.where(telling, np.arange(len(which)), 0))
    stayed = overlap[which, np.roll(which, 1)] & overlap[which, np.roll(which[latest], 1)]
    stayed[first] = False
    return is_exact & ~stayed


def _begins_earlier(
    panel: Panel, graph: StateGraph, first_states: list[States], first_kinds: NDArray
) -> NDArray:
    """Mask the subjects whose path has to be followed from an origin before their first row."""
    if panel._origins is None:
        return np.zeros(len(first_states), bool)
    initial = np.array([bool(states & graph.initial) for states in first_states])
    earlier = panel._origins < panel._times[panel._bounds[:-1]]
    if panel._delayed_entry:  # a known entry time leaves nothing earlier to integrate out
        earlier &= initial | (first_kinds != ENTRY)
    return earlier


def check_possible(panel: Panel, graph: StateGraph, histories: Histories) -> None:
    """Raise `DataError` if no path through the graph agrees with some subject's rows."""
    patterns, which = group_patterns(histories.codes, histories.bounds)
    paths = [
        list(possible_states(graph, [histories.observations[code] for code in pattern]))
        for pattern in patterns
    ]
    failed = np.flatnonzero(np.array([not path[-1] for path in paths])[which])
    if not len(failed):
        return
    path = paths[which[failed[0]]]
    step = path.index(frozenset())
    at = histories.bounds[failed[0]] + step
    if panel._events is not None:
        row = show(panel._rows.index[at])
        raise DataError(
            f"Subject {listing(panel.subjects[failed])} has an impossible history: no transitions "
            f"give the events in row {row} by time {histories.times[at]:g}. Correct the row, or "
            "add a transition."
        )
    seen, before = histories.observations[histories.codes[at]], path[step - 1]
    rows = [f"row {show(label)}" for label in panel._rows.index[histories.rows[at - 1 : at + 1]]]
    if histories.rows[at - 1] == histories.rows[at]:
        rows[0] = "its origin"
    others = ""
    if len(failed) > 1:
        others = f" So do {len(failed) - 1:,} more: {listing(panel.subjects[failed[1:]])}."
    raise DataError(
        f"Subject {show(panel.subjects[failed[0]])} has an impossible history: "
        f"{graph.name(before)} at time {histories.times[at - 1]:g} ({rows[0]}), then "
        f"{graph.name(seen.states)} at time {histories.times[at]:g} ({rows[1]}).{others} "
        + _explain(graph, before, seen)
    )


def _explain(graph: StateGraph, before: States, seen: Observation) -> str:
    if before <= graph.absorbing:
        return "No transition leaves that absorbing state. Correct the rows, or add a transition."
    if seen.states.intersection(graph.entered_from(before, graph.states)):
        return (
            "The way between them leads through a state that would have been recorded, given "
            "exact= and obstype=. Add the missing row, or the direct transition."
        )
    if seen.states & before:
        return (
            "The second row is marked as an entry, but the state cannot be entered again. "
            "Mark it as 'visit' or 'continuous'."
        )
    return (
        "No transitions lead that way. Correct the rows, or add a transition. If the time column "
        "holds gaps between visits, accumulate it first."
    )
