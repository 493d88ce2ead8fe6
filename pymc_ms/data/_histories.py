"""Reading a panel against a graph: what each row says, and whether the rows are possible."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import CONTINUOUS, ENTRY, VISIT
from pymc_ms.data._event_histories import read_event_histories
from pymc_ms.data._labels import find, state_number
from pymc_ms.data._observations import Histories, Observation
from pymc_ms.data._panel import PanelData
from pymc_ms.errors import DataError, DataWarning
from pymc_ms.graph import StateGraph, States

# Besides the three obstypes: a row at which the path begins, and a first row after delayed entry.
_START, _RECRUITED = 0, 4


class Doubt(NamedTuple):
    """What a model allows for beyond the rows' face value."""

    #: The misreadings that can happen, as (true, seen).
    errors: frozenset[tuple[int, int]] = frozenset()
    #: The states in which a path can start, if the model gives them probabilities.
    initial: States = frozenset()


def read_histories(panel: PanelData, graph: StateGraph, doubt: Doubt) -> Histories:
    """Turn rows into observations."""
    if panel._events is not None:
        if any(doubt):
            raise DataError(
                "misclassification= and initial= need a row for each visit. Make the data with "
                "ms.Panel(frame, ...) rather than from_events."
            )
        return read_event_histories(panel._events, graph)
    sets, which = _state_sets(panel, graph)
    exact = frozenset(state_number(label, graph, "in exact=") for label in panel._exact)
    confused = frozenset(state for pair in doubt.errors for state in pair)
    if exact & confused:
        raise DataError(
            f"{graph.name(exact & confused)} is in exact=, so it is always recorded correctly. "
            "Remove it from misclassification=, or from exact=."
        )
    subject = np.repeat(np.arange(len(panel.subjects)), np.diff(panel._bounds))
    final = graph.absorbing - confused
    rows = np.flatnonzero(~_after_absorption(panel, final, sets, which, subject))
    subject, which, times = subject[rows], which[rows], panel._times[rows]
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    kinds = panel._obstypes[rows]
    kinds[(kinds == VISIT) & _enters_exact_state(sets, which, exact, first)] = ENTRY
    watched_on = np.roll(kinds == CONTINUOUS, -1)
    watched_on[first - 1] = False
    unsure = (kinds == VISIT) & ~watched_on & ~panel._verified[rows] & bool(confused)

    initial = doubt.initial or graph.initial
    earlier = _begins_earlier(panel, initial, [sets[i] for i in which[first]], kinds[first])
    if panel._delayed_entry:
        kinds[first] = _RECRUITED
    kinds[first[~earlier]] = _START
    unsure[first[~earlier]] &= bool(doubt.initial)
    if panel._origins is not None:
        sets.append(initial)
        at = first[earlier]
        rows, subject = np.insert(rows, at, rows[at]), np.insert(subject, at, subject[at])
        which, kinds = np.insert(which, at, len(sets) - 1), np.insert(kinds, at, _START)
        times, unsure = np.insert(times, at, panel._origins[earlier]), np.insert(unsure, at, False)

    shape = (_RECRUITED + 1, len(sets), len(sets), 2)
    before = np.where(kinds == CONTINUOUS, np.roll(which, 1), 0)
    codes, keys = pd.factorize(np.ravel_multi_index((kinds, which, before, unsure), shape))
    observations = []
    for kind, now, previous, is_unsure in zip(*np.unravel_index(keys, shape), strict=True):
        seen = _observation(graph, exact, kind, sets[now], sets[previous])
        if is_unsure:
            causes = (true for true, read in doubt.errors if read in seen.states)
            seen = seen._replace(states=seen.states.union(causes), reading=seen.states)
        if kind == _START and doubt.initial:
            seen = seen._replace(states=seen.states & doubt.initial)
        observations.append(seen)
    bounds = np.concatenate([[0], np.cumsum(np.bincount(subject))])
    return Histories(tuple(observations), bounds, times, codes, rows)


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


def _state_sets(panel: PanelData, graph: StateGraph) -> tuple[list[States], NDArray]:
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
    panel: PanelData, final: States, sets: list[States], which: NDArray, subject: NDArray
) -> NDArray:
    """Mask, and report, the rows that only repeat an absorbing state."""
    absorbed = np.array([states <= final for states in sets])[which]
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
    panel: PanelData, starts: States, first_states: list[States], first_kinds: NDArray
) -> NDArray:
    """Mask the subjects whose path has to be followed from an origin before their first row."""
    if panel._origins is None:
        return np.zeros(len(first_states), bool)
    initial = np.array([bool(states & starts) for states in first_states])
    earlier = panel._origins < panel._times[panel._bounds[:-1]]
    if panel._delayed_entry:  # a known entry time leaves nothing earlier to integrate out
        earlier &= initial | (first_kinds != ENTRY)
    return earlier
