"""Whole paths given all of a subject's rows: the cells and factors that their sampler needs."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp

from pymc_ms._messages import show
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.kernels._multinomial import EMISSION
from pymc_ms.kernels._packing import IMPOSSIBLE, NONE
from pymc_ms.kernels.sojourns._sojourns import Sojourns
from pymc_ms.simulation._bridge_kernel import Cells, bridger

#: A subject has about this many cells, and each gap at least so many. A kept path is one of so
#: many.
_CELLS, _FEWEST_CELLS, _TRIES = 40, 2, 6
#: Paths are drawn again, with more cells and tries, if the log weights vary by more than this.
_MOST_VARIANCE, _ATTEMPTS = 0.15, 3


class Factors(NamedTuple):
    """At some coefficients."""

    parameters: NDArray
    #: By position and state: the log factor of its row; and the rate of prompted visits after it.
    logs: NDArray
    visit_rates: NDArray


class Bridges:
    """The paths of a study's subjects, from their origins to their last rows."""

    def __init__(self, study: Study) -> None:
        self._study, self._histories, graph = study, study.histories, study.graph
        self._machine = Sojourns(study.design.process).machine[:]
        edges = [(a, b) for a in sorted(graph.states) for b in graph.successors[a]]
        observations, self._targets = study.histories.observations, [b for _, b in edges]
        #: By observation and edge: it may be taken unseen, and it may be the move that is seen.
        self._moves = np.array(
            [[b in o.unseen and (a, b) not in o.barred for a, b in edges] for o in observations]
        )
        self._jumps = np.array(
            [[a in o.jump_from and (a, b) not in o.barred for a, b in edges] for o in observations]
        )

    def factors(self, coefficients: NDArray) -> Factors:
        """For all subjects."""
        design, histories = self._study.design, self._histories
        process, periods = design.seen_process, design.covariates.periods
        parameters = design.parameters(coefficients)
        wide = process.emissions.extend(parameters)[0] if process.emissions else parameters
        logs = np.full((len(periods), len(process.graph.labels)), -np.inf)
        keys = 2 * histories.codes + np.isin(np.arange(len(periods)), histories.bounds)
        for key in np.unique(keys):
            seen, at = histories.observations[key // 2], np.flatnonzero(keys == key)
            for state in seen.states:
                options = process.factors(seen, state, bool(key % 2)) + process.emitted(seen, state)
                logs[at, state] = sum(_log_factor(wide[periods[at]], own) for own in options)
        rates = np.zeros(logs.shape)
        for state, slot in process.visit_slots.items():
            rates[:, state] = np.exp(wide[periods, slot])
        return Factors(parameters, np.where(logs > IMPOSSIBLE, logs, -np.inf), rates)

    def draw(
        self, factors: Factors, subject: int, size: int, rng: np.random.Generator
    ) -> tuple[NDArray, bool]:
        """A row of draw, time and state for each stay; and whether their weights were even."""
        remembers = any(hazard.event_slots for hazard in self._study.design.hazards)
        for attempt in range(_ATTEMPTS):
            cells = self._cells(factors, subject, _CELLS * 3**attempt)
            tries = _TRIES * 4 ** (attempt + remembers)
            stays, logs = bridger()(self._machine, cells[:], factors.parameters, rng, (size, tries))
            if not np.isfinite(logs).any():
                continue
            variance = logs.size * np.exp(logsumexp(2 * logs) - 2 * logsumexp(logs)) - 1
            is_whole = np.isfinite(logs).any(axis=1).all()
            if is_whole and (
                variance * _TRIES / tries <= _MOST_VARIANCE or attempt == _ATTEMPTS - 1
            ):
                return stays, bool(variance / tries <= 0.1)
        raise ModelError(
            f"At these values the rows of subject {show(self._study.panel.subjects[subject])} are "
            "all but impossible, so it has no history to draw. Check them, and the unit of time."
        )

    def _cells(self, factors: Factors, subject: int, size: int) -> Cells:
        histories, grid = self._histories, self._study.design.process.piecewise
        first, end = histories.bounds[subject : subject + 2]
        rows = histories.times[first:end].astype(float)
        lengths = np.diff(rows)
        counts = np.maximum(np.ceil(size * lengths / (lengths.sum() or 1)), _FEWEST_CELLS).astype(
            int
        )
        gap = np.repeat(np.arange(len(counts)), counts)
        # Cells are shorter next to rows, where the chance of what follows changes fastest.
        parts = (np.arange(len(gap)) - np.repeat(np.cumsum(counts) - counts, counts)) / counts[gap]
        times = np.r_[rows[gap] + lengths[gap] * np.sin(np.pi / 2 * parts) ** 2, rows[-1]]
        if isinstance(grid, np.ndarray):
            times = np.r_[times, grid[(grid > rows[0]) & (grid < rows[-1])]]
        times = np.unique(times)
        gap = np.searchsorted(rows, times[:-1], "right") - 1
        frozen = np.full(len(gap), np.nan) if grid is None else rows[gap]
        if isinstance(grid, np.ndarray):
            frozen = grid[np.maximum(np.searchsorted(grid, times[:-1], "right") - 1, 0)]
        codes, is_row = histories.codes[first + gap + 1], (times[1:] == rows[gap + 1])[:, None]
        logs, can_jump = factors.logs[first + gap + 1], self._jumps[codes] & is_row
        return Cells(
            times,
            self._study.design.covariates.periods[first + gap],
            frozen,
            factors.visit_rates[first + gap],
            np.where(can_jump.any(axis=1, keepdims=True), -np.inf, np.where(is_row, logs, 0.0)),
            np.where(self._moves[codes], 0.0, -np.inf),
            np.ascontiguousarray(np.where(can_jump, logs[:, self._targets], -np.inf)),
            factors.logs[first],
        )


def _log_factor(parameters: NDArray, options: tuple[int, ...]) -> NDArray:
    """By row of parameters, one of a process's `factors`."""
    slots, flags = np.reshape(options, (-1, 2)).T
    if flags[0] == EMISSION:
        return parameters[:, slots[0]]
    logits = np.where(slots == NONE, 0.0, parameters[:, slots])
    return (
        logsumexp(logits[:, flags > 0], axis=1) - logsumexp(logits, axis=1)
        if flags.any()
        else np.full(len(parameters), -np.inf)
    )
