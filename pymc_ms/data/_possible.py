"""Refusing histories that no path through the graph agrees with."""

import numpy as np

from pymc_ms._messages import listing, show
from pymc_ms.data._observations import Histories, Observation, group_patterns, possible_states
from pymc_ms.data._rows import PanelData
from pymc_ms.errors import DataError
from pymc_ms.graph import StateGraph, States

_GAPS = "If the time column holds gaps between visits, accumulate it first."


def check_possible(panel: PanelData, graph: StateGraph, histories: Histories) -> None:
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
    if not step and panel.events is None:
        raise DataError(
            f"Subject {listing(panel.subjects[failed])} starts in a state to which initial= gives "
            f"no probability (row {show(panel.rows.index[histories.rows[at]])}). Correct the "
            "row, or add that state to initial=."
        )
    if panel.events is not None:
        row = show(panel.rows.index[at])
        raise DataError(
            f"Subject {listing(panel.subjects[failed])} has an impossible history: no transitions "
            f"give the events in row {row} by time {histories.times[at]:g}. Correct the row, or "
            "add a transition."
        )
    seen, before = histories.observations[histories.codes[at]], path[step - 1]
    rows = [f"row {show(label)}" for label in panel.rows.index[histories.rows[at - 1 : at + 1]]]
    if histories.rows[at - 1] == histories.rows[at]:
        rows[0] = "its origin"
    others = ""
    if len(failed) > 1:
        others = f" So do {len(failed) - 1:,} more: {listing(panel.subjects[failed[1:]])}."
    raise DataError(
        f"Subject {show(panel.subjects[failed[0]])} has an impossible history: "
        f"{graph.name(before)} at time {histories.times[at - 1]:g} ({rows[0]}), then "
        f"{graph.name(seen.reading or seen.states)} at time {histories.times[at]:g} "
        f"({rows[1]}).{others} " + _explain(graph, before, seen)
    )


def _explain(graph: StateGraph, before: States, seen: Observation) -> str:
    if seen.emits:
        return "Only those states can have produced the rows. Check their values, and the graph."
    if before <= graph.absorbing:
        return f"No transition leaves that absorbing state. Correct the rows, or add one. {_GAPS}"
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
        "No transitions lead that way. Correct the rows, add a transition, or allow for "
        f"misclassification=. {_GAPS}"
    )
