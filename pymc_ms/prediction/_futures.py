"""The probabilities of what comes after a given past."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Observation
from pymc_ms.likelihood._packing import Packed
from pymc_ms.model._problem import Problem
from pymc_ms.prediction._estimand import Evaluator, Point
from pymc_ms.prediction._forecast import Forecast, History
from pymc_ms.prediction._population import Population


class Past(NamedTuple):
    """What is given about one unit, up to the time from which it is predicted."""

    unit: int
    observations: Sequence[Observation]
    times: Sequence[float]


def starting(states: Iterable[int], unit: int, time: float) -> Past:
    """A unit that enters one of these states at this time."""
    return Past(unit, [Observation(frozenset(states), frozenset())], [time])


class Futures:
    """By past, lag and ending: the probability of that ending so long after that past."""

    def __init__(
        self, problem: Problem, pasts: Sequence[Past], lags: NDArray, endings: Sequence[Observation]
    ) -> None:
        # A start that has a probability of its own is divided out, by way of a lag of 0.
        self._divides = bool(problem.design.process.initial)
        self._shape = (len(pasts), len(lags), len(endings))
        shortest = 1e-12 * problem.exposure.span
        invented = [
            History(
                [*past.observations, ending],
                [*past.times, past.times[-1] + max(lag, shortest + 1e-15 * abs(past.times[-1]))],
                [past.unit] * (len(past.times) + 1),
            )
            for past in pasts
            for lag in lags.tolist()
            for ending in endings
        ]
        invented += [
            History(p.observations, p.times, [p.unit] * len(p.times))
            for p in pasts
            if self._divides
        ]
        self._forecast, self._now = Forecast(problem, invented), np.flatnonzero(lags <= 0)
        #: At a lag of 0 no ending can have come about, even under a hazard that is infinite there.
        last = [past.observations[-1].states for past in pasts]
        self._known = [index for index, states in enumerate(last) if len(states) == 1]
        self._at_once = np.array(
            [[last[i] <= e.states for e in endings] for i in self._known], float
        )

    def prepare(
        self, population: Population, points: Sequence[Point], accuracy: float
    ) -> Evaluator:
        """As `Estimand.prepare`. The result can be pickled."""
        rule = self._forecast.rule([population.parameters(*point) for point in points], accuracy)
        return partial(self._evaluate, population, rule)

    def _evaluate(self, population: Population, rule: Packed | None, point: Point) -> NDArray:
        loglik, size = self._forecast(population.parameters(*point), rule), np.prod(self._shape)
        given = loglik[size:, None, None] if self._divides else 0.0
        values = np.exp(np.minimum(loglik[:size].reshape(self._shape) - given, 0.0))
        if self._known:
            values[np.ix_(self._known, self._now)] = self._at_once[:, None]
        return values


class StateFutures(Futures):
    """An ending for each state. The dearest, a lone absorbing state, is what the rest leave."""

    def __init__(self, problem: Problem, pasts: Sequence[Past], lags: NDArray) -> None:
        graph = problem.graph
        self._omitted = min(graph.absorbing) if len(graph.absorbing) == 1 else None
        states = [state for state in sorted(graph.states) if state != self._omitted]
        super().__init__(
            problem, pasts, lags, [Observation(frozenset({s}), graph.states) for s in states]
        )

    def _evaluate(self, population: Population, rule: Packed | None, point: Point) -> NDArray:
        values = super()._evaluate(population, rule, point)
        if self._omitted is not None:
            rest = np.maximum(1 - values.sum(axis=-1), 0)
            values = np.insert(values, self._omitted, rest, axis=-1)
        with np.errstate(invalid="ignore"):
            return values / values.sum(axis=-1, keepdims=True)
