"""Reading the rows of `Panel.from_events` against a graph."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.data._event_names import NO_EVENT, events_in
from pymc_ms.data._event_rows import BY_LATER, HAPPENED, LATER, NOT_YET, NOW, EventRows
from pymc_ms.data._observations import Histories, Observation
from pymc_ms.errors import DataError
from pymc_ms.graph import StateGraph, States


def read_event_histories(rows: EventRows, graph: StateGraph) -> Histories:
    """Turn what is known of each event into observations of the state."""
    happened = [events_in(label) for label in graph.labels]
    _check_graph(rows, graph, happened)
    bounds = np.concatenate([[0], np.cumsum(np.bincount(rows.subject))])
    is_first = np.diff(rows.subject, prepend=-1) > 0
    keys = np.column_stack([rows.statuses, is_first, rows.conditions])
    distinct, codes = np.unique(keys, axis=0, return_inverse=True)
    observations = tuple(_observation(rows, graph, happened, key) for key in distinct)
    return Histories(observations, bounds, rows.times, codes.ravel(), np.arange(len(keys)))


def _observation(
    rows: EventRows, graph: StateGraph, happened: list[frozenset[str]], key: NDArray
) -> Observation:
    *statuses, is_first, conditions = key

    def events(*wanted: int) -> set[str]:
        return {e for e, status in zip(rows.events, statuses, strict=True) if status in wanted}

    def without(excluded: set[str]) -> States:
        return frozenset(s for s in graph.states if excluded.isdisjoint(happened[s]))

    def having(required: set[str]) -> States:
        return frozenset(s for s in graph.states if required <= happened[s])

    terminal, now, done = set(rows.terminal), events(NOW), events(NOW, HAPPENED)
    ended, allowed = graph.states - without(terminal), without(events(NOT_YET, LATER))
    states = having(done & terminal or done)
    if not (done & terminal or now):
        states |= ended  # such a state does not show which events came before
    if is_first:
        return Observation(states & allowed, frozenset())
    unseen = allowed & without(now)
    jump_from = (unseen - ended) & having(done - now) if now else frozenset()
    if now and not jump_from:  # the graph lacks the state that would have been left
        states = frozenset()
    ready = having(events(LATER, BY_LATER, NOW, HAPPENED) - terminal)
    barred = frozenset((a, b) for a, b in graph.edges if b in ended and a not in ready)
    return Observation(states & allowed, unseen, jump_from, bool(conditions), barred)


def _check_graph(rows: EventRows, graph: StateGraph, happened: list[frozenset[str]]) -> None:
    terminal, modelled = set(rows.terminal), frozenset().union(*happened)
    if modelled != set(rows.events):
        raise DataError(
            f"The data have the events {listing(rows.events, 12)}, but the graph's states "
            f"({listing(graph.labels)}) are not named by just those. Use ms.Events with the same "
            f"events, or name states as in {NO_EVENT!r}, 'a' and 'a+b'."
        )
    for (source, target), name in zip(graph.edges, graph.edge_names, strict=True):
        before, after = happened[source], happened[target]
        new = after - before
        is_end = after == new and new <= terminal
        if (
            before & terminal
            or len(new) != 1
            or not (is_end or before < after and not new & terminal)
        ):
            raise DataError(
                f"The transition {show(name)} is not one event added to those that have happened, "
                f"or a move to a terminal event. The data's terminal= is {rows.terminal}: give the "
                "same to from_events and to the model."
            )
