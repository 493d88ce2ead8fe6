"""The curve behind a prior on a quantity: the prediction's own histories, for few subjects.

A sampler computes the quantity at every step. So the average over all subjects is replaced by a
weighted one over a few, found by non-negative least squares at some draws and tested at others.
"""

import copy
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import nnls

from pymc_ms._messages import show
from pymc_ms.data._observations import Observation
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.inference._weights import resample
from pymc_ms.likelihood._invented import Forecast, OutOfReachError
from pymc_ms.prediction._beginning import read_beginning
from pymc_ms.prediction._conditional import ConditionalProbabilities, starting
from pymc_ms.prediction._estimand import Estimand
from pymc_ms.prediction._request import Request
from pymc_ms.prediction._sojourns import Stays
from pymc_ms.prediction.quantities._states import occupancy_estimand
from pymc_ms.priors._derived import Curve, Quantity
from pymc_ms.priors._links import unlink

#: For a rough curve the few are picked from this many. They are picked at these numbers of draws,
#: and tested at more.
_ROUGH_UNITS, _FITTED, _TESTED = 200, (6, 12, 24, 48, 96), 24
DRAWS_NEEDED = _FITTED[-1] + _TESTED
#: The errors that are allowed of the few and of the integrals, in sds of the stated prior.
_OF_THE_FEW, _OF_INTEGRALS = 0.02, 0.005
#: A median is interpolated among these numbers of sds from the stated centre.
_GRID = np.linspace(-5, 5, 21)


def estimand_of(study: Study, quantity: Quantity) -> Estimand:
    """The prediction that a quantity is, as one number."""
    states = sorted(quantity.states)
    if quantity.time is None:
        whole = Stays(study, Request()).sojourn(study.exposure.span, [0.5])
        place = whole.coords["state"].index(study.graph.labels[states[0]])
        return whole.then(quantity.key, {}, lambda values: values[0, place, 1], "positive")
    request = Request(start=quantity.start, since_start=True)
    whole = occupancy_estimand(study, [quantity.time], request)
    return whole.then(quantity.key, {}, lambda values: values[0, 0, states].sum(), "probability")


class CurveMaker:
    """Makes a quantity's `Curve`, to be accurate around some draws."""

    def __init__(self, study: Study, quantity: Quantity) -> None:
        self._key, states, state = quantity.key, quantity.states, None
        if quantity.time is None:
            self._lengths = np.exp(quantity.centre + quantity.spread * _GRID)
            self._ending, state = Observation(states, frozenset()), study.graph.labels[min(states)]
            study = copy.copy(study)
            study.design = copy.copy(study.design)
            study.design.process = study.design.process._replace(initial={})
            #: The stated prior's sd, as a change in the curve.
            self._unit = min(quantity.spread, 1) / 4
        else:
            self._lengths = np.array([quantity.time])
            self._ending = Observation(states, study.graph.states)
            ends = unlink(quantity, quantity.centre + quantity.spread * np.array([-1, 1]))
            self._unit = np.ptp(ends) / 2
        request = Request(None, quantity.start, state, since_start=True)
        self._beginning = read_beginning(study, request, self._lengths, "times")

    def make(self, draws: NDArray, is_rough: bool) -> Curve:
        """From `DRAWS_NEEDED` draws. A rough one takes the fewest subjects."""
        weights = self._beginning.population.weights
        units, weights = np.arange(len(weights)), weights / weights.sum()
        if is_rough and len(units) > _ROUGH_UNITS:
            chosen = resample(weights, _ROUGH_UNITS, np.random.default_rng(0))
            units, counts = np.unique(chosen, return_counts=True)
            weights = counts / _ROUGH_UNITS
        if len(units) > _FITTED[0]:
            middle = self._lengths[len(self._lengths) // 2 :][:1]
            forecasts = self._forecasts(units, middle, draws, 3)

            def by_unit(draw: NDArray) -> NDArray:
                terms = [factor * np.exp(own.log_probabilities(draw)) for factor, own in forecasts]
                return np.sum(terms, axis=0)[: len(units)]

            allowed = np.inf if is_rough else _OF_THE_FEW * self._unit
            weights = _few_weights(by_unit, weights, draws, allowed)
            units, weights = units[weights > 0], weights[weights > 0]
        pairs = self._forecasts(units, self._lengths, draws, 3 if is_rough else 12)
        matrix = np.kron(weights, np.eye(len(self._lengths)))
        matrix = np.pad(
            matrix, ((0, 0), (0, len(pairs[0][1].histories.possible) - matrix.shape[1]))
        )
        if not (matrix @ pairs[0][1].histories.possible).any():
            raise ModelError(f"No subject can reach the state of {show(self._key)}. Remove it.")
        return Curve(self._lengths, [own for _, own in pairs], [f * matrix for f, _ in pairs])

    def _forecasts(
        self, units: NDArray, lengths: NDArray, draws: NDArray, size: int
    ) -> list[tuple[float, Forecast]]:
        """By unit and length. Draws at which a cycle is too fast are shrunk towards the middle."""
        study, population, first, *_ = self._beginning
        population, middle = population.only(units), np.median(draws, axis=0)
        pasts = [
            starting(np.flatnonzero(states).tolist(), unit, start)
            for unit, (states, start) in enumerate(
                zip(first[units], population.starts, strict=True)
            )
        ]
        conditional = ConditionalProbabilities(study, pasts, lengths, [self._ending])
        for width in (1.0, 0.7, 0.4):
            points = [(middle + width * (draw - middle), None) for draw in draws[:size]]
            with suppress(OutOfReachError):
                return conditional.forecasts(population, points, _OF_INTEGRALS * self._unit)
        return conditional.forecasts(population, [(middle, None)], _OF_INTEGRALS * self._unit)


def _few_weights(
    by_unit: Callable[[NDArray], NDArray], weights: NDArray, draws: NDArray, allowed: float
) -> NDArray:
    """Weights that are mostly 0 and give nearly the same average; or failing that, the given."""
    tested, rows = np.array([by_unit(draw) for draw in draws[-_TESTED:]]), [np.ones(len(weights))]
    for size in _FITTED:
        rows += [by_unit(draw) for draw in draws[len(rows) - 1 : size]]
        with suppress(RuntimeError):  # its iterations ran out
            few = nnls(np.array(rows), np.array(rows) @ weights, maxiter=100 * size)[0]
            few /= few.sum()
            if np.sqrt(np.mean((tested @ (few - weights)) ** 2)) <= allowed:
                return few
    return weights
