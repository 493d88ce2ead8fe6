"""Warnings and errors about what is assumed of the time before each subject's first row."""

import numpy as np

from pymc_ms._messages import count, listing, warn
from pymc_ms.data._observations import Histories
from pymc_ms.data._rows import PanelData
from pymc_ms.errors import DataError, DataWarning, ModelError
from pymc_ms.kernels._process import Process


def check_assumptions(panel: PanelData, process: Process, histories: Histories) -> None:
    """Say what the likelihood assumes about each subject's start, where that may surprise."""
    graph, families = process.graph, [hazard.family for hazard in process.hazards]
    _check_freezing(process, histories)
    if not process.visit_slots and (
        n_prompted := panel.prompted.sum() - panel.prompted[panel.bounds[:-1]].sum()
    ):
        warn(
            f"{count(n_prompted, 'row')} with the obstype 'prompted' are taken as scheduled "
            "visits, which biases the estimates. Pass visit_rates= to the Model, or mark them as "
            "'visit'.",
            DataWarning,
        )
    first = histories.bounds[:-1]
    times, followed = histories.times[first], np.diff(histories.bounds) > 1
    if any(family.clock == "forward" for family in families) and (times < 0).any():
        raise DataError(
            f"Subject {listing(panel.subjects[times < 0])} starts at a negative time, but a "
            "forward clock starts at 0. Shift the time column."
        )
    starts = [observation.states for observation in histories.observations]
    remembers = {
        source
        for (source, _), hazard in zip(graph.edges, process.hazards, strict=True)
        if not hazard.is_memoryless
    }
    timed = np.array([bool(s & remembers) for s in starts])[histories.codes[first]] & followed
    later = np.array([not s & graph.initial for s in starts])[histories.codes[first]] & timed
    if panel.origins is None and (later.any() or len(np.unique(times[timed])) > 1):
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
    unsure &= not process.initial
    for subject in np.flatnonzero(unsure):  # no matter if only one start leads to the next row
        start, then = (starts[code] for code in histories.codes[first[subject] :][:2])
        leads = [then.intersection([s, *graph.entered_from([s], graph.states)]) for s in start]
        is_ratio = histories.observations[histories.codes[first[subject] + 1]].conditions
        unsure[subject] = not is_ratio or sum(map(bool, leads)) > 1
    if unsure.any():
        warn(
            f"{count(unsure.sum(), 'subject')} may have started in any of several states "
            f"({listing(panel.subjects[unsure], 3)}). Those are taken to be equally likely. To "
            "avoid that, begin each with a row in a known state, or give initial=.",
            DataWarning,
        )


def _check_freezing(process: Process, histories: Histories) -> None:
    grid = process.piecewise
    named = list(zip(process.graph.edge_names, process.hazards, strict=True))
    if grid is None:
        return
    if remembering := [name for name, hazard in named if not hazard.is_memoryless]:
        raise ModelError(
            f"piecewise= is for Markov models, but {listing(remembering)} depends on when its "
            "state was entered. Pass clock='forward', or leave piecewise= out."
        )
    known = np.array([len(seen.states) == 1 for seen in histories.observations])[histories.codes]
    used = histories.starts_gap & ~(histories.before_entry & np.roll(known, -1))
    earliest = histories.times[used].min(initial=np.inf)
    if not isinstance(grid, str):
        if earliest < grid[0]:
            raise ModelError(
                f"The grid in piecewise= begins at {grid[0]:g}, but follow-up at {earliest:g}. "
                "Begin the grid no later than that."
            )
        earliest = grid[grid <= earliest][-1]
    if earliest <= 0 and (
        singular := [name for name, hazard in named if not hazard.family.is_smooth]
    ):
        raise ModelError(
            f"piecewise= would freeze {listing(singular)} at time 0, where that hazard is 0 or "
            "infinite. Leave piecewise= out, or shift the time column."
        )


def check_frailties(panel: PanelData, groupings: list[str]) -> None:
    """Weights multiply a subject's log-likelihood given its frailty, and not the marginal one."""
    if panel.subject_column in groupings and not np.isin(panel.weights, (0, 1)).all():
        warn(
            "The subjects that one weight stands for share one frailty under MCMC, which "
            "overstates the spread of the frailties. Repeat their rows under labels of their own, "
            "without weights=.",
            DataWarning,
        )
