"""Marking the rows that have an outcome or were prompted, and the states that they allow."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show
from pymc_ms.data._observations import PROMPT, Histories
from pymc_ms.data._rows import PanelData
from pymc_ms.errors import DataError
from pymc_ms.graph import StateGraph


def is_origin(histories: Histories) -> NDArray:
    """Mask the positions that stand for an origin before the first row, and are no rows."""
    return np.diff(histories.rows, append=-1) == 0


def with_emissions(
    panel: PanelData,
    graph: StateGraph,
    histories: Histories,
    emissions: tuple[NDArray, NDArray],
    is_strict: bool,
) -> Histories:
    """``emissions`` is what each row emits, and by row and state whether that state could have."""
    is_row = ~is_origin(histories)
    emits, can = (
        emissions[0][histories.rows] * is_row,
        emissions[1][histories.rows] | ~is_row[:, None],
    )
    is_first = np.zeros(len(emits), bool)
    is_first[histories.bounds[:-1]] = True
    keys = (histories.codes * 4 + emits) * 2 + is_first
    for column in can.T:
        keys = pd.factorize(2 * keys + column)[0]
    observations = []
    for at in np.unique(keys, return_index=True)[1]:
        seen = histories.observations[histories.codes[at]]
        possible = seen.states.intersection(np.flatnonzero(can[at]).tolist())
        if seen.states and not possible:
            rows = histories.rows[keys == keys[at]]
            subject = panel.subjects[histories.subject_of[at]]
            cause, remedy = (
                "has a value that",
                "Correct the value, make it missing, or change outcomes=.",
            )
            if emits[at] & PROMPT:
                cause = "was prompted, or has a value, in a way that"
                remedy = "Correct the row, or list its state in visit_rates= and outcomes=."
            raise DataError(
                f"Row {show(panel.rows.index[rows[0]])} (subject {show(subject)}) {cause} "
                f"{graph.name(seen.states)} cannot produce, and it allows no other state. There "
                f"{'is' if len(rows) == 1 else 'are'} {count(len(rows), 'such row')}: "
                f"{listing(panel.rows.index[rows])}. {remedy}"
            )
        is_kept = (is_first[at] or seen.conditions) and not is_strict
        observations.append(
            seen._replace(states=seen.states if is_kept else possible, emits=int(emits[at]))
        )
    distinct = list(dict.fromkeys(observations))
    codes = np.array([distinct.index(seen) for seen in observations])[keys]
    return histories._replace(observations=tuple(distinct), codes=codes)
