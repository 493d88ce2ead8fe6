"""The times at which the fitted subjects would be seen, and random paths through them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import show
from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._observations import Histories
from pymc_ms.errors import ModelError
from pymc_ms.likelihood._choice import is_markov
from pymc_ms.likelihood._cuts import cuts_on_grid, insert_cuts
from pymc_ms.likelihood._process import Process
from pymc_ms.likelihood.sojourns._paths import MOST_MOVES, Cohort
from pymc_ms.likelihood.sojourns._sojourns import NoPathError, Paths, Sojourns
from pymc_ms.model._problem import Problem

#: If nobody is censored, subjects are followed for this many times the longest follow-up.
UNCENSORED = 10.0


class Schedule(NamedTuple):
    """Planned times, sorted by subject and time. They begin where the histories do."""

    subject: NDArray
    times: NDArray
    #: The position in the histories whose covariates hold.
    source: NDArray
    #: The position whose way of observing is copied: the subject's own, or a donor's.
    model: NDArray

    @property
    def bounds(self) -> NDArray:
        return np.r_[0, np.cumsum(np.bincount(self.subject))]


def plan_visits(problem: Problem, rng: np.random.Generator) -> Schedule:
    """The real rows; and in place of a subject's absorption, a donor's later visits."""
    histories, own = problem.histories, np.arange(len(problem.histories.times))
    follow_up = FollowUp(problem.graph, histories, problem.weights)
    donors = follow_up.donors(rng)
    absorbed = np.flatnonzero(follow_up.absorbed & (follow_up.lengths > 0))
    if not len(absorbed):
        return Schedule(histories.subject_of, histories.times, own, own)
    last, donor = follow_up.last[absorbed], donors[absorbed]
    is_jump = np.array([bool(seen.jump_from) for seen in histories.observations])[
        histories.codes[last]
    ]
    kept = np.setdiff1d(own, last[is_jump], assume_unique=True)

    counts = np.where(donor < 0, 0, follow_up.last[donor] - follow_up.first[donor])
    which = np.repeat(np.arange(len(absorbed)), counts)
    model = np.arange(counts.sum()) + np.repeat(
        follow_up.last[donor] + 1 - np.cumsum(counts), counts
    )
    times = histories.times[model] + (follow_up.begins[absorbed] - follow_up.begins[donor])[which]
    later = times > histories.times[last - is_jump][which]
    alone = np.flatnonzero(donor < 0)
    reach = follow_up.lengths.max() * (UNCENSORED if follow_up.absorbed.all() else 1 + 1e-9)
    which, model = np.r_[which[later], alone], np.r_[model[later], last[alone]]
    times = np.r_[times[later], follow_up.begins[absorbed[alone]] + reach]

    subject = np.r_[histories.subject_of[kept], absorbed[which]]
    times = np.r_[histories.times[kept], times]
    order = np.lexsort((times, subject))
    return Schedule(
        subject[order], times[order], np.r_[kept, last[which] - 1][order], np.r_[kept, model][order]
    )


def reading_probabilities(process: Process, parameters: NDArray, true: NDArray) -> NDArray:
    """For each row of parameters and its true state, the probability of each reading."""
    logits = np.where(np.arange(len(process.graph.labels)) == true[:, None], 0.0, -np.inf)
    for (state, seen), slot in process.errors.items():
        logits[:, seen] = np.where(true == state, parameters[:, slot], logits[:, seen])
    return _softmax(logits)


def _softmax(logits: NDArray) -> NDArray:
    odds = np.exp(logits - logits.max(axis=1, keepdims=True))
    return odds / odds.sum(axis=1, keepdims=True)


def _masks(histories: Histories, size: int, positions: NDArray, field: str = "states") -> NDArray:
    table = [
        [state in getattr(seen, field) for state in range(size)] for seen in histories.observations
    ]
    return np.array(table, float)[histories.codes[positions]]


def draw_paths(
    problem: Problem, parameters: NDArray, schedule: Schedule, rng: np.random.Generator
) -> Paths:
    """A path for each subject to the end of its schedule, given what the likelihood is given."""
    histories = problem.histories
    process = problem.design.process
    periods = problem.design.covariates.periods
    first, size = histories.bounds[:-1], len(problem.graph.labels)
    lead = np.add.reduceat(histories.before_entry.astype(int), first)
    starts, accepted = _masks(histories, size, first), _masks(histories, size, first + lead)
    if process.initial:
        logits = np.full(starts.shape, -np.inf)
        logits[:, list(process.initial)] = parameters[periods[first]][
            :, list(process.initial.values())
        ]
        starts = _softmax(logits)
    readings = _masks(histories, size, first + lead, "reading")
    for state in range(size) if process.errors else ():
        chances = reading_probabilities(
            process, parameters[periods[first + lead]], np.full(len(first), state)
        )
        accepted[:, state] *= np.where(readings.any(axis=1), (chances * readings).sum(axis=1), 1)

    skips = (
        (lead > 0) & ((accepted > 0).sum(axis=1) == 1) & is_markov(process)
    )  # the past is irrelevant
    starts[skips] = accepted[skips]
    kept = np.arange(len(schedule.times)) >= (schedule.bounds[:-1] + lead * skips)[schedule.subject]
    schedule = Schedule(*(column[kept] for column in schedule))
    pieces = Histories(
        histories.observations,
        schedule.bounds,
        schedule.times,
        0 * schedule.source,
        schedule.source,
    )
    checked, frozen = np.where(skips | (lead == 0), -1, pieces.bounds[:-1] + lead), pieces.times
    if isinstance(grid := process.piecewise, np.ndarray):
        cuts = cuts_on_grid(pieces, grid, np.flatnonzero(pieces.starts_gap))
        pieces, sources = insert_cuts(pieces, problem.graph.states, *cuts)
        checked = np.where(checked < 0, -1, np.searchsorted(sources, checked))
        frozen = grid[np.searchsorted(grid, pieces.times, "right") - 1]
    source = (
        pieces.rows
        - (~histories.starts_gap & (np.diff(histories.subject_of, prepend=-1) == 0))[pieces.rows]
    )
    frozen = frozen + (np.nan if grid is None else 0.0)
    cohort = Cohort(
        pieces.bounds,
        pieces.times.astype(float),
        periods[source],
        frozen,
        starts,
        accepted,
        checked,
    )
    try:
        return Sojourns(process).paths(cohort, parameters, rng)
    except NoPathError as error:
        cause = (
            f"makes over {MOST_MOVES:,} moves"
            if error.too_long
            else "almost never reaches its first row's state"
        )
        raise ModelError(
            f"At these values subject {show(problem.panel.subjects[error.subject])} {cause}, so it "
            "cannot be simulated. Check the values, or the priors, against the unit of time."
        ) from None


class LastStates:
    """What stands for a history in PyMC's observed data: the number of its last state."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem

    def seen(self) -> NDArray:
        """In the real data. A set of states counts as its first."""
        histories = self._problem.histories
        states = np.array([min(s.reading or s.states) for s in histories.observations], float)
        return states[histories.codes[histories.bounds[1:] - 1]]

    def simulate(
        self, parameters: NDArray, rng: np.random.Generator, size: object = None
    ) -> NDArray:
        """At the end of a simulated follow-up."""
        schedule = plan_visits(self._problem, rng)
        paths = draw_paths(self._problem, parameters.reshape(parameters.shape[-2:]), schedule, rng)
        return paths.states[np.cumsum(np.bincount(paths.subject)) - 1].astype(float)
