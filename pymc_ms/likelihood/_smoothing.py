"""The probability of each state at each row given all the rows, and the most likely sequence.

Every row is given one more log emission for each state, which is 0. The gradient by it is that
state's smoothed probability. Making it −inf for all states but one holds the row in that state.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data.hidden._emissions import is_origin
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.kernels._choice import is_markov, make_likelihood
from pymc_ms.kernels._packing import NEVER, Packed
from pymc_ms.likelihood._accuracy import MOST_ROUNDS, Target, TooManyMovesError, choose_rule

#: A kind of emission beside those of the data.
_PROBE = 4
_ACCURACY = 1e-6
#: Without the Markov property this many sequences are followed, if they are not far less likely
#: than the best. One that is dropped though this near to the best of its last state is reported.
_BEAM, _HOPELESS, _NEAR = 16, 1e-6, 0.1


class Smoother:
    """For a study's subjects, each ``copies`` times in a row. Arrays are by position and state."""

    def __init__(self, study: Study, copies: int = 1) -> None:
        histories, self._design = study.histories, study.design
        lengths = np.diff(histories.bounds).repeat(copies)
        self.bounds = np.r_[0, np.cumsum(lengths)]
        shifts = histories.bounds[:-1].repeat(copies) - self.bounds[:-1]
        self._sources = at = np.arange(self.bounds[-1]) + shifts.repeat(lengths)
        marked = tuple(seen._replace(emits=seen.emits | _PROBE) for seen in histories.observations)
        codes = histories.codes + len(marked) * ~is_origin(histories)
        probed = histories._replace(
            observations=histories.observations + marked, bounds=self.bounds
        )
        probed = probed._replace(
            times=histories.times[at], codes=codes[at], rows=histories.rows[at]
        )
        process, self._size = study.design.seen_process, len(study.graph.labels)
        emitter = study.design.emitter
        self._first = (
            emitter.by_watch + len(emitter.rate_slots) if emitter else len(study.design.predictors)
        )
        slots = {**process.emission_slots, _PROBE: self._first}
        process = process._replace(emission_slots=slots, emissions=None)
        self._likelihood = make_likelihood(process, probed, np.arange(len(at)), None)
        self._rule: Packed | None = None

    def matrix(self, coefficients: NDArray) -> NDArray:
        """The kernel's parameters. Its last columns are the probes."""
        design, parameters = self._design, self._design.parameters(coefficients)
        wide = design.emitter.extend(parameters)[0] if design.emitter else parameters
        return np.pad(wide[design.covariates.periods[self._sources]], ((0, 0), (0, self._size)))

    def __call__(self, matrix: NDArray, subjects: NDArray | None = None) -> NDArray:
        """The smoothed probabilities. The rule is chosen at the first matrix."""
        if self._rule is None:
            weights = np.ones(len(self.bounds) - 1)
            target = Target(_ACCURACY * len(weights), weights, np.zeros(matrix.shape[1]))
            try:
                self._rule = choose_rule(self._likelihood, [matrix], target).quadrature
            except TooManyMovesError:
                raise ModelError(
                    f"At these values a subject may go round a cycle more than {MOST_ROUNDS} times "
                    "between two rows, which is the limit. Check the rates against the unit of "
                    "time."
                ) from None
        gradient = self._likelihood.evaluate(matrix, self._rule, subjects=subjects).gradient
        chances = np.maximum(gradient[:, self._first :], 0.0)
        return chances / np.maximum(chances.sum(axis=1, keepdims=True), 1e-300)


def most_likely(study: Study, coefficients: NDArray, smoothed: NDArray) -> tuple[NDArray, NDArray]:
    """By position, the jointly most likely states; and by subject, whether that is in doubt.

    Sequences grow row by row, ranked by their probability given all the rows. The best that ends in
    each state is always kept, which is Viterbi's algorithm if the process is Markov.
    """
    histories, size, is_exact = study.histories, smoothed.shape[1], is_markov(study.design.process)
    width, n_subjects = size if is_exact else max(_BEAM, 2 * size), len(study.weights)
    best, is_doubtful = smoothed.argmax(axis=1), np.zeros(n_subjects, bool)
    is_open = (smoothed.max(axis=1) < 1 - 1e-12) & ~is_origin(histories)
    if not is_open.any():
        return best, is_doubtful
    smoother, at = Smoother(study, width), np.flatnonzero(is_open)
    matrix, owner = smoother.matrix(coefficients), histories.subject_of[at]
    rank = np.arange(len(at)) - np.searchsorted(owner, owner)
    #: By open row and sequence: its place in the matrix, and the state that it is held in.
    places = (
        smoother.bounds[:-1].reshape(-1, width)[owner] + (at - histories.bounds[owner])[:, None]
    )
    held, chances = np.zeros(places.shape, int), np.tile(np.eye(width)[0], (n_subjects, 1))
    dropped = np.zeros(n_subjects)
    for step in range(rank.max() + 1):
        now = np.flatnonzero(rank == step)
        subjects = owner[now]
        live = (subjects[:, None] * width + np.arange(width))[chances[subjects] > 0]
        children = chances[subjects][..., None] * smoother(matrix, live)[places[now]]
        leaders = children.max(axis=1, keepdims=True)
        is_leader = np.arange(width)[:, None] == children.argmax(axis=1)[:, None]
        relative = (children / np.maximum(leaders, 1e-300)).reshape(len(now), -1)
        children, is_leader = children.reshape(len(now), -1), is_leader.reshape(len(now), -1)
        order = np.lexsort((-children, ~is_leader), axis=1)
        kept, lost = order[:, :width], order[:, width:]
        is_near = np.take_along_axis(relative, lost, 1) > _NEAR
        lost_chances = (np.take_along_axis(children, lost, 1) * is_near).max(axis=1)
        dropped[subjects] = np.maximum(dropped[subjects], lost_chances)
        is_followed = np.take_along_axis(relative > _HOPELESS, kept, 1)
        chances[subjects] = np.take_along_axis(children, kept, 1) * is_followed
        scale = np.maximum(chances[subjects].max(axis=1), 1e-300)  # a long sequence would underflow
        chances[subjects] /= scale[:, None]
        dropped[subjects] = np.minimum(dropped[subjects] / scale, 1e100)
        rows = np.flatnonzero((rank <= step) & np.isin(owner, subjects))
        held[rows] = np.take_along_axis(
            held[rows], kept[np.searchsorted(subjects, owner[rows])] // size, 1
        )
        held[now] = kept % size
        matrix[places[rows].ravel(), -size:] = NEVER * (1 - np.eye(size))[held[rows].ravel()]
    best[at] = held[np.arange(len(at)), chances.argmax(axis=1)[owner]]
    return best, (dropped > 1) & (not is_exact)
