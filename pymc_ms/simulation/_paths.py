"""Random paths through a schedule of visits, and the chances of misreading them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import show
from pymc_ms.data._observations import Histories
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.kernels._choice import is_markov
from pymc_ms.kernels._cuts import cuts_on_grid, insert_cuts
from pymc_ms.kernels._process import Process
from pymc_ms.kernels.sojourns._sojourns import Sojourns
from pymc_ms.simulation._kernel import MOST_MOVES, Cohort, simulator
from pymc_ms.simulation._planned_visits import Schedule, plan_visits


class Paths(NamedTuple):
    """Every entry into a state, sorted by subject and time."""

    subject: NDArray
    times: NDArray
    states: NDArray

    def latest(self, subjects: NDArray, times: NDArray) -> NDArray:
        """The index of each subject's last entry at or before a time."""
        keys = self.subject + 1j * self.times  # complex numbers sort by their real part first
        return np.searchsorted(keys, subjects + 1j * times, "right") - 1


class NoPathError(Exception):
    """A subject's path has too many moves, or never agrees with its first row."""

    def __init__(self, subject: int, too_long: bool) -> None:
        super().__init__(subject, too_long)
        self.subject, self.too_long = subject, too_long


def _run(process: Process, cohort: Cohort, parameters: NDArray, rng: np.random.Generator) -> Paths:
    """One random path for each subject."""
    lengths, done, parts = np.zeros(len(cohort.starts), np.int64), 0, []
    inputs = (
        Sojourns(process).machine[:],
        tuple(map(np.ascontiguousarray, cohort)),
        np.ascontiguousarray(parameters),
    )
    while done < len(lengths):
        times, states = np.empty(3 * MOST_MOVES), np.empty(3 * MOST_MOVES, np.int64)
        first, done = done, simulator()(*inputs, rng, done, (times, states, lengths))
        if lengths[done - 1] <= 0:
            raise NoPathError(done - 1, bool(lengths[done - 1]))
        size = lengths[first:done].sum()
        parts.append((times[:size], states[:size]))
    times, states = map(np.concatenate, zip(*parts, strict=True))
    return Paths(np.repeat(np.arange(len(lengths)), lengths), times, states)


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
    study: Study,
    parameters: NDArray,
    schedule: Schedule,
    rng: np.random.Generator,
    held: NDArray | None = None,
) -> Paths:
    """A path for each subject to the end of its schedule, given what the likelihood is given.

    ``held`` is the row of parameters that holds from each planned time: by default its source's.
    """
    study.require_covariates()
    histories = study.histories
    process = study.design.process
    periods = study.design.covariates.periods
    first, size = histories.bounds[:-1], len(study.graph.labels)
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
    held = (periods[schedule.source] if held is None else held)[kept]
    schedule = schedule.only(kept)
    pieces = Histories(
        histories.observations,
        schedule.bounds,
        schedule.times,
        0 * schedule.source,
        np.arange(len(held)),
    )
    checked, frozen = np.where(skips | (lead == 0), -1, pieces.bounds[:-1] + lead), pieces.times
    if isinstance(grid := process.piecewise, np.ndarray):
        cuts = cuts_on_grid(pieces, grid, np.flatnonzero(pieces.starts_gap))
        pieces, sources = insert_cuts(pieces, study.graph.states, *cuts)
        checked = np.where(checked < 0, -1, np.searchsorted(sources, checked))
        frozen = grid[np.searchsorted(grid, pieces.times, "right") - 1]
    frozen = frozen + (np.nan if grid is None else 0.0)
    cohort = Cohort(
        pieces.bounds,
        pieces.times.astype(float),
        held[pieces.rows],
        frozen,
        starts,
        accepted,
        checked,
    )
    try:
        return _run(process, cohort, parameters, rng)
    except NoPathError as error:
        cause = (
            f"makes over {MOST_MOVES:,} moves"
            if error.too_long
            else "almost never reaches its first row's state"
        )
        raise ModelError(
            f"At these values subject {show(study.panel.subjects[error.subject])} {cause}, so it "
            "cannot be simulated. Check the values, or the priors, against the unit of time."
        ) from None


class LastStates:
    """What stands for a history in PyMC's observed data: the number of its last state."""

    def __init__(self, study: Study) -> None:
        self._study = study

    def seen(self) -> NDArray:
        """In the real data. A set of states counts as its first."""
        histories = self._study.histories
        states = np.array([min(s.reading or s.states) for s in histories.observations], float)
        return states[histories.codes[histories.bounds[1:] - 1]]

    def simulate(
        self, parameters: NDArray, rng: np.random.Generator, size: object = None
    ) -> NDArray:
        """At the end of a simulated follow-up."""
        schedule = plan_visits(self._study, rng)
        paths = draw_paths(self._study, parameters.reshape(parameters.shape[-2:]), schedule, rng)
        return paths.states[np.cumsum(np.bincount(paths.subject)) - 1].astype(float)
