"""The probabilities of a subject's possible next observations, given its rows so far."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Histories, Observation
from pymc_ms.design._study import Study
from pymc_ms.kernels._choice import is_markov
from pymc_ms.likelihood._invented import InventedHistories

#: The error allowed in each log probability. Sampling error is larger up to millions of rows.
_ACCURACY = 1e-3


class Endings:
    """Collects invented rows, each of which follows a real position, and evaluates them together.

    Unlike a prediction's, these histories keep the real rows' covariates and frozen hazards.
    """

    def __init__(self, study: Study, histories: Histories) -> None:
        self._study, self._histories = study, histories
        self._numbers = {seen: code for code, seen in enumerate(histories.observations)}
        self._observations = list(histories.observations)
        self._parts: list[tuple[NDArray, ...]] = []
        self._size = 0

    def code(self, seen: Observation) -> int:
        """The number of an observation."""
        if seen not in self._numbers:
            self._numbers[seen] = len(self._observations)
            self._observations.append(seen)
        return self._numbers[seen]

    def add(self, after: NDArray, codes: NDArray, times: NDArray, source: NDArray) -> NDArray:
        """Rows with the covariates of the positions ``source``. Gives their places in the results.

        The arguments are broadcast together. The code −1 marks a row that cannot happen.
        """
        columns = np.broadcast_arrays(after, codes, times, source)
        self._parts.append(tuple(column.ravel() for column in columns))
        first, self._size = self._size, self._size + columns[0].size
        return np.arange(first, self._size).reshape(columns[0].shape)

    def prepare(self, coefficients: NDArray) -> None:
        """Plan the histories, and choose a rule that serves near these coefficients."""
        study, real = self._study, self._histories
        after, codes, times, source = map(np.concatenate, zip(*self._parts, strict=True))
        self._kept = np.flatnonzero(codes >= 0)
        pasts, self._past = np.unique(after[self._kept], return_inverse=True)
        # Each past is a history too, whose probability is divided out.
        columns = [
            np.r_[own[self._kept], whole]
            for own, whole in zip(
                (after, codes, times, source),
                (pasts - 1, real.codes[pasts], real.times[pasts], pasts),
                strict=True,
            )
        ]
        first = _restarts(study, real)[np.r_[after[self._kept], pasts]]
        histories = self._join(first, *columns)
        histories = histories._replace(rows=study.design.covariates.periods[histories.rows])
        self._invented = InventedHistories(study, histories, True, study.design.seen_process)
        self._rule = self._invented.rule([study.design.parameters(coefficients)], _ACCURACY)

    def __call__(self, coefficients: NDArray) -> NDArray:
        """The log probability of each ending, or its log density if it is a timed move."""
        loglik = self._invented(self._study.design.parameters(coefficients), self._rule)
        size, given = len(self._kept), np.full(self._size, -np.inf)
        with np.errstate(invalid="ignore"):
            given[self._kept] = loglik[:size] - loglik[size:][self._past]
        return given

    def _join(
        self, first: NDArray, after: NDArray, codes: NDArray, times: NDArray, source: NDArray
    ) -> Histories:
        """The real positions from ``first`` to ``after``, and then the ending."""
        real, lengths = self._histories, after - first + 2
        bounds = np.r_[0, np.cumsum(lengths)]
        positions = np.arange(bounds[-1]) + np.repeat(first - bounds[:-1], lengths)
        starts, ends = bounds[:-1], bounds[1:] - 1
        positions[ends] = source
        own_codes, own_times = real.codes[positions], real.times[positions].astype(float)
        own_codes[ends], own_times[ends] = codes, times
        fresh = np.array([self.code(Observation(o.states, frozenset())) for o in real.observations])
        is_cut = ~np.isin(first, real.bounds)
        own_codes[starts[is_cut]] = fresh[real.codes[first[is_cut]]]
        return Histories(tuple(self._observations), bounds, own_times, own_codes, positions)


def _restarts(study: Study, histories: Histories) -> NDArray:
    """By position, the latest one at or before it from which nothing earlier matters."""
    process = study.design.process
    remembers = any(hazard.event_slots for hazard in process.hazards)
    renews = np.array(
        [
            len(seen.states) == 1
            and (is_markov(process) or (bool(seen.jump_from) and not remembers))
            for seen in histories.observations
        ]
    )[histories.codes]
    renews[histories.bounds[:-1]] = True
    return np.maximum.accumulate(np.where(renews, np.arange(len(renews)), 0))
