"""States given all of a subject's rows, beside states given only its first.

Data from `Panel.from_events` may give only bounds on an event, and not the visits behind them, so
nothing can be predicted one step ahead. But under every ignorable schedule the mean of
P(state at t | all rows) is P(state at t | first row).
"""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms.checks._one_step import Counts
from pymc_ms.checks._record import Record
from pymc_ms.data._observations import Histories, Observation
from pymc_ms.design._study import Study
from pymc_ms.graph import States
from pymc_ms.likelihood._invented import History, InventedHistories, between_visits, joined

_ACCURACY = 1e-3


class Smoothed:
    """Counts by subject, time and state. ``times`` has a row for each subject.

    A subject counts as 0 before its first row.
    """

    def __init__(self, study: Study, record: Record, anchor: NDArray, times: NDArray) -> None:
        self._design, states = study.design, study.graph.states
        self._counted = (times >= record.begins[:, None]) & (record.weights[:, None] > 0)
        periods = study.design.covariates.periods

        def invented(histories: Histories, ends: NDArray, shift: int) -> Iterator[History]:
            plain = [seen._replace(conditions=False) for seen in histories.observations]
            for subject, (first, end) in enumerate(zip(histories.bounds, ends, strict=False)):
                own = History(
                    [plain[code] for code in histories.codes[first:end]],
                    histories.times[first:end].tolist(),
                    (periods[first:end] + shift).tolist(),
                )
                for time in times[subject, self._counted[subject]].tolist():
                    yield from (_with_state(own, time, s, states) for s in sorted(states))

        both = (
            *invented(study.histories, study.histories.bounds[1:], 0),
            *invented(
                record.histories, record.first + 1, (periods[-1] + 1) * bool(self._design.emitter)
            ),
        )
        process = between_visits(study.design.seen_process, study.histories.times.min())
        self._forecast = InventedHistories(study, joined(both), True, process)
        self._rule = self._forecast.rule([self._parameters(anchor)], _ACCURACY)
        self._shape = (2, *times.shape, len(states))

    def _parameters(self, coefficients: NDArray) -> NDArray:
        """A first row alone says nothing of the prompted visits after it, so it gets a copy."""
        parameters, emitter = self._design.parameters(coefficients), self._design.emitter
        return np.r_[parameters, emitter.unwatched(parameters)] if emitter else parameters

    def __call__(self, coefficients: NDArray) -> Counts:
        loglik = self._forecast(self._parameters(coefficients), self._rule)
        counts = np.zeros(self._shape)
        if len(loglik):
            counts[:, self._counted] = softmax(loglik.reshape(2, -1, self._shape[-1]), axis=-1)
        return Counts(*counts)


def _with_state(history: History, time: float, state: int, states: States) -> History:
    """The history, and also this state at this time, which is not before its first."""
    seen, times, rows = list(history.observations), history.times, history.rows
    at, here = bisect_right(times, time), frozenset({state})
    if times[at - 1] == time:
        seen[at - 1] = seen[at - 1]._replace(states=seen[at - 1].states & here)
        return History(seen, times, rows)
    after = seen[at] if at < len(seen) else Observation(here, states)
    seen.insert(at, Observation(here, after.unseen, barred=after.barred))
    return History(seen, [*times[:at], time, *times[at:]], [*rows[:at], rows[at - 1], *rows[at:]])
