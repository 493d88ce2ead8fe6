"""State probabilities at later times, conditional on a subject's history so far."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._observations import Observation
from pymc_ms.design._study import Study
from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._invented import Forecast, History, InventedHistories, joined
from pymc_ms.prediction._estimand import Draw, Function
from pymc_ms.prediction._extrapolation import RICHARDSON, AdvancingForecast, advancing_row
from pymc_ms.prediction.covariates._population import Population


class Past(NamedTuple):
    """What is given about one unit, up to the time from which it is predicted."""

    unit: int
    observations: Sequence[Observation]
    times: Sequence[float]


def starting(states: Iterable[int], unit: int, time: float, spent: float = 0.0) -> Past:
    """A unit that is in one of these states at this time, and has ``spent`` so long in it."""
    entry = Observation(frozenset(states), frozenset())
    if not spent:
        return Past(unit, [entry], [time])
    return Past(unit, [entry, entry._replace(conditions=True)], [time - spent, time])


class ConditionalProbabilities:
    """By past, lag and ending: the probability of that ending so long after that past.

    The lags are the same for all pasts, or have a row for each.
    """

    def __init__(
        self, study: Study, pasts: Sequence[Past], lags: NDArray, endings: Sequence[Observation]
    ) -> None:
        self._study, self._pasts, self._endings = study, pasts, endings
        self._lags = np.broadcast_to(lags, (len(pasts), lags.shape[-1]))
        # A start that has a probability of its own is divided out, by way of a lag of 0.
        self._divides = bool(study.design.process.initial)
        self._forecast: InventedHistories | None = None
        #: At a lag of 0 no ending can have come about, even under a hazard that is infinite there.
        last = [past.observations[-1].states for past in pasts]
        is_known = np.array([len(states) == 1 for states in last], bool)
        self._now = (is_known[:, None] & (self._lags <= 0))[..., None]
        at_once = [[states <= ending.states for ending in endings] for states in last]
        self._at_once = np.reshape(at_once, (len(pasts), 1, len(endings)))

    def prepare(
        self, population: Population, points: Sequence[Draw], accuracy: float, strict: bool = False
    ) -> Function:
        """As `Estimand.prepare`; ``strict`` as in `InventedHistories.rule`. The result pickles."""
        if population.growth is not None:
            invented = self._invented(advancing_row)
            forecast = AdvancingForecast(
                self._study, invented, population.growth, population.starts
            )
            return forecast.prepare(self._finish, points, accuracy)
        self._forecast = self._forecast or InventedHistories(
            self._study, joined(self._invented(int))
        )
        parameters = [population.parameters(*point) for point in points]
        return partial(
            self._evaluate, population, self._forecast.rule(parameters, accuracy, strict)
        )

    def forecasts(
        self, population: Population, points: Sequence[Draw], accuracy: float
    ) -> list[tuple[float, Forecast]]:
        """Forecasts whose probabilities, times their factors, add up to those of `prepare`.

        The population must have a row of its design for each unit. No start is divided out.
        """
        if population.growth is not None:
            advancing = AdvancingForecast(
                self._study, self._invented(advancing_row), population.growth, population.starts
            )
            pair = zip(RICHARDSON, advancing.pair(np.exp, points, accuracy), strict=True)
            return [(factor, Forecast(*own[:2], *own.designs)) for factor, own in pair]
        histories = InventedHistories(self._study, joined(self._invented(int)))
        rule = histories.rule([population.parameters(*point) for point in points], accuracy)
        return [(1.0, Forecast(histories, rule, population.design))]

    def _invented(self, row_of: Callable[[int], int]) -> list[History]:
        shortest = 1e-12 * self._study.exposure.span
        invented = [
            History(
                [*past.observations, ending],
                [*past.times, past.times[-1] + max(lag, shortest + 1e-15 * abs(past.times[-1]))],
                [row_of(past.unit)] * (len(past.times) + 1),
            )
            for past, lags in zip(self._pasts, self._lags.tolist(), strict=True)
            for lag in lags
            for ending in self._endings
        ]
        return invented + [
            History(past.observations, past.times, [row_of(past.unit)] * len(past.times))
            for past in self._pasts
            if self._divides
        ]

    def _evaluate(self, population: Population, rule: Packed | None, point: Draw) -> NDArray:
        assert self._forecast is not None
        return self._finish(self._forecast(population.parameters(*point), rule))

    def _finish(self, loglik: NDArray) -> NDArray:
        shape = (*self._lags.shape, len(self._endings))
        given = loglik[np.prod(shape) :, None, None] if self._divides else 0.0
        with np.errstate(invalid="ignore"):
            values = np.exp(np.minimum(loglik[: np.prod(shape)].reshape(shape) - given, 0.0))
        return np.where(self._now, self._at_once, values)


class ConditionalStates(ConditionalProbabilities):
    """An ending for each state. The dearest, a lone absorbing state, is what the rest leave."""

    def __init__(self, study: Study, pasts: Sequence[Past], lags: NDArray) -> None:
        graph = study.graph
        self._omitted = min(graph.absorbing) if len(graph.absorbing) == 1 else None
        states = [state for state in sorted(graph.states) if state != self._omitted]
        super().__init__(
            study, pasts, lags, [Observation(frozenset({s}), graph.states) for s in states]
        )

    def _finish(self, loglik: NDArray) -> NDArray:
        values = super()._finish(loglik)
        if self._omitted is not None:
            rest = np.maximum(1 - values.sum(axis=-1), 0)
            values = np.insert(values, self._omitted, rest, axis=-1)
        with np.errstate(invalid="ignore"):
            return values / values.sum(axis=-1, keepdims=True)
