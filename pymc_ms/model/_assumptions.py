"""Warnings and errors about how the clocks meet the first rows."""

from collections.abc import Sequence

import numpy as np

from pymc_ms._messages import count, listing, warn
from pymc_ms.data._observations import Histories
from pymc_ms.data._panel import Panel
from pymc_ms.errors import DataError, DataWarning
from pymc_ms.families._base import Family
from pymc_ms.families._exponential import Exponential
from pymc_ms.graph import StateGraph
from pymc_ms.model._ratios import times_used


def check_assumptions(
    panel: Panel, graph: StateGraph, families: Sequence[Family], histories: Histories
) -> None:
    """Say what the likelihood assumes about each subject's start, where that may surprise."""
    first = histories.bounds[:-1]
    times, followed = histories.times[first], np.diff(histories.bounds) > 1
    if any(family._clock == "forward" for family in families) and (times < 0).any():
        raise DataError(
            f"Subject {listing(panel.subjects[times < 0])} starts at a negative time, but a "
            "forward clock starts at 0. Shift the time column."
        )
    starts = [observation.states for observation in histories.observations]
    remembers = {
        source
        for (source, _), family in zip(graph.edges, families, strict=True)
        if (family._clock == "reset" and not isinstance(family, Exponential)) or times_used(family)
    }
    timed = np.array([bool(s & remembers) for s in starts])[histories.codes[first]] & followed
    later = np.array([not s & graph.initial for s in starts])[histories.codes[first]] & timed
    if panel._origins is None and (later.any() or len(np.unique(times[timed])) > 1):
        cause = "Subjects are first seen at differing times"
        if later.any():
            cause = f"Subject {listing(panel.subjects[later], 3)} is first seen in a later state"
        warn(
            f"{cause}, and the hazards depend on when a state was entered. Each subject is taken "
            "to have entered its first recorded state at its first row. If it was earlier, pass "
            "origin= to the Panel; if that is right, give a column of first times as origin=.",
            DataWarning,
        )
    unsure = np.array([len(states) > 1 for states in starts])[histories.codes[first]] & followed
    for subject in np.flatnonzero(unsure):  # no matter if only one start leads to the next row
        start, then = (starts[code] for code in histories.codes[first[subject] :][:2])
        leads = [then.intersection([s, *graph.entered_from([s], graph.states)]) for s in start]
        is_ratio = histories.observations[histories.codes[first[subject] + 1]].conditions
        unsure[subject] = not is_ratio or sum(map(bool, leads)) > 1
    if unsure.any():
        warn(
            f"{count(unsure.sum(), 'subject')} may have started in any of several states "
            f"({listing(panel.subjects[unsure], 3)}). Those are taken to be equally likely. To "
            "avoid that, begin each with a row in a known state.",
            DataWarning,
        )
