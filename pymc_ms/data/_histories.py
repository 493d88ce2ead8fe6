"""Reading a panel against a graph: what each row says, and whether the rows are possible."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import CONTINUOUS, ENTRY, VISIT, latest
from pymc_ms.data._event_histories import read_event_histories
from pymc_ms.data._labels import find, state_number
from pymc_ms.data._observations import Histories, Observation
from pymc_ms.data._rows import PanelData
from pymc_ms.data.hidden._emissions import with_emissions
from pymc_ms.errors import DataError, DataWarning
from pymc_ms.graph import StateGraph, States

# Besides the three obstypes: a row at which the path begins, and a first row after delayed entry.
_START, _RECRUITED = 0, 4


class Hidden(NamedTuple):
    """What a model allows for beyond the rows' face value."""

    #: The misreadings that can happen, as (true, seen).
    errors: frozenset[tuple[int, int]] = frozenset()
    #: The states in which a path can start, if the model gives them probabilities.
    initial: States = frozenset()
    #: The states that have an outcome or prompt visits.
    emitting: States = frozenset()
    #: Gives what each row emits, and by row and state whether that state could have emitted it.
    emissions: Callable[[PanelData], tuple[NDArray, NDArray]] | None = None


def read_histories(
    panel: PanelData, graph: StateGraph, hidden: Hidden, is_strict: bool = False
) -> Histories:
    """Turn rows into observations.

    A row's states are cut down to those that could have emitted it. A first row's are not, unless
    ``is_strict``, since they say what the likelihood starts from or is conditional on.
    """
    if panel.events is not None:
        if any(hidden):
            raise DataError(
                "misclassification=, initial=, outcomes= and visit_rates= need a row for each "
                "visit. Make the data with ms.Panel(frame, ...) rather than from_events."
            )
        return read_event_histories(panel.events, graph)
    sets, which = _state_sets(panel, graph)
    exact = frozenset(state_number(label, graph, "in exact=") for label in panel.exact)
    confused = frozenset(state for pair in hidden.errors for state in pair)
    if exact & confused:
        raise DataError(
            f"{graph.name(exact & confused)} is in exact=, so it is always recorded correctly. "
            "Remove it from misclassification=, or from exact=."
        )
    subject = np.repeat(np.arange(len(panel.subjects)), np.diff(panel.bounds))
    final, blank = graph.absorbing - confused - hidden.emitting, panel.blank
    emits, can = hidden.emissions(panel) if hidden.emissions else (None, None)
    is_idle = _after_absorption(panel, final, sets, which, subject)
    rows = np.flatnonzero(
        ~is_idle if emits is None or panel.is_schedule else ~is_idle | (emits > 0)
    )
    subject, which, times, blank = subject[rows], which[rows], panel.times[rows], blank[rows]
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    initial = hidden.initial or graph.initial
    if blank[first].any():
        starts = _unknown_starts(panel, graph, hidden, exact)
        distinct = list(dict.fromkeys(starts))
        numbers = len(sets) + np.array([distinct.index(states) for states in starts])
        which[first] = np.where(blank[first], numbers, which[first])
        sets += distinct
    kinds = panel.obstypes[rows]
    kinds[blank & (kinds == ENTRY)] = VISIT
    enters = _enters_exact_state(sets, which, exact, first, blank)
    watched_on = np.roll(kinds == CONTINUOUS, -1)
    watched_on[first - 1] = False
    unwatched = _ends_unknown_stay(panel, rows, sets, which, kinds, first)
    kinds[unwatched] = VISIT
    kinds[(kinds == VISIT) & enters] = ENTRY
    unsure = (kinds == VISIT) & ~(watched_on | unwatched | blank | panel.verified[rows])
    unsure &= bool(confused)
    # Nothing happens at a watched row with no state, so the next row follows the one before it.
    is_anchor = ~(blank & (kinds == CONTINUOUS))

    earlier = _begins_earlier(panel, initial, [sets[i] for i in which[first]], kinds[first])
    if panel.delayed_entry:
        kinds[first] = _RECRUITED
    kinds[first[~earlier]] = _START
    is_anchor[first] |= kinds[first] != CONTINUOUS
    unsure[first[~earlier]] &= bool(hidden.initial)
    if panel.origins is not None:
        sets.append(initial)
        at = first[earlier]
        rows, subject = np.insert(rows, at, rows[at]), np.insert(subject, at, subject[at])
        which, kinds = np.insert(which, at, len(sets) - 1), np.insert(kinds, at, _START)
        times, unsure = np.insert(times, at, panel.origins[earlier]), np.insert(unsure, at, False)
        is_anchor = np.insert(is_anchor, at, True)

    shape = (_RECRUITED + 1, len(sets), len(sets), 2)
    before = np.where(kinds == CONTINUOUS, np.roll(which[latest(is_anchor)], 1), 0)
    codes, keys = pd.factorize(np.ravel_multi_index((kinds, which, before, unsure), shape))
    observations = []
    for kind, now, previous, is_unsure in zip(*np.unravel_index(keys, shape), strict=True):
        seen = _observation(graph, exact, kind, sets[now], sets[previous])
        if is_unsure:
            causes = (true for true, read in hidden.errors if read in seen.states)
            seen = seen._replace(states=seen.states.union(causes), reading=seen.states)
        if kind == _START and hidden.initial:
            seen = seen._replace(states=seen.states & hidden.initial)
        observations.append(seen)
    bounds = np.concatenate([[0], np.cumsum(np.bincount(subject))])
    histories = Histories(tuple(observations), bounds, times, codes, rows)
    if emits is None or can is None:
        return histories
    return with_emissions(panel, graph, histories, (emits, can), is_strict)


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
    """The distinct sets of states that rows stand for, and which one each row has.

    A row with no state stands for all of them.
    """
    for code in panel.state_sets:
        if code in graph.labels:
            raise DataError(
                f"The code {show(code)} in state_sets= is also a state. Give it another name."
            )
    members = [
        frozenset(state_number(label, graph, f"in state_sets[{show(code)}]") for label in labels)
        for code, labels in panel.state_sets.items()
    ]
    which, labels = pd.factorize(panel.rows[panel.state_column])
    sets = []
    for index, label in enumerate(labels):
        position = None if label in graph.labels else find(label, panel.state_sets)
        if position is not None:
            sets.append(members[position])
            continue
        where = ""
        if find(label, graph.labels) is None:
            where = f"in row {listing(panel.rows.index[which == index], 3)}"
        remedy = ", or list it in state_sets= if it stands for several states"
        sets.append(frozenset({state_number(label, graph, where, remedy)}))
    if (which < 0).any():
        sets.append(graph.states)
    distinct = list(dict.fromkeys(sets))
    return distinct, np.array([distinct.index(states) for states in sets])[which]


def _after_absorption(
    panel: PanelData, final: States, sets: list[States], which: NDArray, subject: NDArray
) -> NDArray:
    """Mask the rows that add nothing to an absorbing state, and report those that repeat it."""
    blank, follows = panel.blank, np.diff(subject, prepend=-1) == 0
    before = np.roll(which[latest(~blank | ~follows)], 1)
    absorbed = np.array([states <= final for states in sets])[before] & follows
    repeats = absorbed & (which == before) & ~blank
    if repeats.any():
        warn(
            f"Ignored {count(repeats.sum(), 'row')} that only repeat an absorbing state: "
            f"row {listing(panel.rows.index[repeats])}.",
            DataWarning,
        )
    return repeats | (absorbed & blank)


def _unknown_starts(
    panel: PanelData, graph: StateGraph, hidden: Hidden, exact: States
) -> list[States]:
    """For each subject, the states that its first row allows if it has no state."""
    unrecorded = graph.states - exact or graph.states - graph.absorbing
    if panel.origins is None:
        return [hidden.initial or unrecorded] * len(panel.subjects)
    later = unrecorded if panel.delayed_entry else graph.states
    at_origin = panel.origins == panel.times[panel.bounds[:-1]]
    return [(hidden.initial or graph.initial) if own else later for own in at_origin]


def _ends_unknown_stay(
    panel: PanelData,
    rows: NDArray,
    sets: list[States],
    which: NDArray,
    kinds: NDArray,
    first: NDArray,
) -> NDArray:
    """Mask, and report, the continuous rows whose watched gap began at a row with no state.

    Such a row does not show whether its state was entered at its time, or held throughout.
    """
    blank, watched = panel.blank[rows], kinds == CONTINUOUS
    if not blank.any():
        return blank
    is_anchor = ~(blank & watched)
    is_anchor[first], watched[first] = True, False
    anchor = np.roll(latest(is_anchor), 1)
    is_open = np.array([[len(a) > 1 and bool(a & b) for b in sets] for a in sets])
    unknown = watched & ~blank & blank[anchor] & is_open[which[anchor], which]
    if panel.origins is not None and not panel.delayed_entry:  # watched since the origin
        unknown &= kinds[anchor] != CONTINUOUS
    if unknown.any():
        warn(
            f"Row {listing(panel.rows.index[rows[unknown]])} ends a watched gap that begins at a "
            "row with no state, so it is read as a visit. If the subject was watched before that "
            "row too, mark that row as 'continuous'; otherwise fill its state in.",
            DataWarning,
        )
    return unknown


def _enters_exact_state(
    sets: list[States], which: NDArray, exact: States, first: NDArray, blank: NDArray
) -> NDArray:
    """Mask the rows that show an exact state which the subject was not already in."""
    is_exact = np.array([states <= exact for states in sets])[which] & ~blank
    overlap = np.array([[bool(a & b) for b in sets] for a in sets])
    # A row such as "alive" can hide a continued stay, so look back past those.
    telling = is_exact | np.array([not states & exact for states in sets])[which]
    stated = ~blank
    telling[first] = stated[first] = True
    stayed = np.logical_and(
        *(overlap[which, np.roll(which[latest(own)], 1)] for own in (stated, telling & stated))
    )
    stayed[first] = False
    return is_exact & ~stayed


def _begins_earlier(
    panel: PanelData, starts: States, first_states: list[States], first_kinds: NDArray
) -> NDArray:
    """Mask the subjects whose path has to be followed from an origin before their first row."""
    if panel.origins is None:
        return np.zeros(len(first_states), bool)
    initial = np.array([bool(states & starts) for states in first_states])
    earlier = panel.origins < panel.times[panel.bounds[:-1]]
    if panel.delayed_entry:  # a known entry time leaves nothing earlier to integrate out
        earlier &= initial | (first_kinds != ENTRY)
    return earlier
