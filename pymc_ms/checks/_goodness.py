"""Pearson-type tests, with a parametric bootstrap or from the posterior predictive."""

from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.checks._replicate import replicate
from pymc_ms.checks._tables import Data, FinalEvents, Prevalence, VisitPairs, pearson
from pymc_ms.data._histories import read_histories
from pymc_ms.errors import ModelError
from pymc_ms.inference._search import ROUGH, Search
from pymc_ms.model._coordinates import Coordinates
from pymc_ms.model._options import doubt_of
from pymc_ms.model._problem import Problem
from pymc_ms.model._schedule import UNCENSORED
from pymc_ms.prediction._simulate import simulate
from pymc_ms.prediction._states import from_first_rows

Table = FinalEvents | VisitPairs | Prevalence
#: Each interval is split in this many steps, over which the chance of being followed is averaged.
_STEPS = 3


class Outcome(NamedTuple):
    """A test's statistic, its replicates, and the table behind it."""

    statistic: float
    replicates: NDArray
    failed: int
    table: pd.DataFrame


def data_of(problem: Problem) -> Data:
    """The fitted data, if they can be simulated subject by subject."""
    problem.require_data()
    if (problem.weights != 1).any():
        raise ModelError(
            "This check simulates each subject once. Repeat the rows in place of weights=."
        )
    return Data(problem.graph, problem.histories, problem.weights)


class _Expectation:
    """Foucher's equation (13). Replicates share the real data's subjects, cells and integrals."""

    def __init__(self, problem: Problem, estimates: NDArray, table: FinalEvents) -> None:
        self.table, edges = table, table.edges
        follow_up = data_of(problem).follow_up()
        steps = np.arange(_STEPS * (len(edges) - 1) + 1) / _STEPS
        ends = np.r_[edges[:-1], max(edges[-1], follow_up.lengths.max())]
        self._lags = np.interp(steps, np.arange(len(edges)), ends)
        if follow_up.absorbed.all():  # replicates are then followed for longer than anyone was
            self._lags[-1] *= UNCENSORED
        self._population, futures = from_first_rows(problem, self._lags)
        self._states = futures.prepare(self._population, [(estimates, None)], 1e-3)

    def __call__(self, data: Data, coefficients: NDArray) -> NDArray:
        """An absorbed subject is followed on as the censored ones were."""
        follow_up, lags, subjects = data.follow_up(), self._lags, self._population.subjects
        absorbed = self._states((coefficients, None))[..., self.table.states]
        lengths, censoring = follow_up.lengths[subjects, None], follow_up.censoring()
        followed = np.clip((lengths - lags[:-1]) / np.diff(lags), 0, 1)
        later = censoring.at((lags[:-1] + lags[1:]) / 2) / np.maximum(censoring.at(lengths), 1e-300)
        followed += (1 - followed) * np.minimum(later, 1) * follow_up.absorbed[subjects, None]
        steps = np.einsum("il,ilk->lk", followed, np.diff(absorbed, axis=1)[self._population.unit])
        return steps.reshape(-1, _STEPS, len(self.table.states)).sum(axis=1).ravel()


def _refit(
    problem: Problem,
    coordinates: Coordinates | None,
    estimates: NDArray,
    expectation: _Expectation,
    rng: np.random.Generator,
) -> float:
    again = problem.on(simulate(problem, estimates, rng))
    if coordinates is not None:
        search = Search(again, coordinates)
        point = search.approach(coordinates.point(estimates[: problem.design.n_searched]))[0]
        optimum = search.finish(point, 6, ROUGH)
        if not optimum.converged:
            raise ModelError("A refit did not converge. A coefficient may be weakly identified.")
        estimates = coordinates.coefficients(optimum.point)
    data = data_of(again)
    return float(pearson(expectation.table.count(data), expectation(data, estimates)).sum())


def bootstrap_test(
    problem: Problem, coordinates: Coordinates | None, estimates: NDArray, intervals: int, *run: Any
) -> Outcome:
    """Foucher's test (§4). With no ``coordinates``, nothing is refitted."""
    data = data_of(problem)
    table = FinalEvents(data, intervals)
    expectation = _Expectation(problem, estimates, table)
    observed, expected = table.count(data), expectation(data, estimates)
    statistics, failed = replicate(
        partial(_refit, problem, coordinates, estimates, expectation), *run
    )
    terms = pearson(observed, expected)
    frame = pd.DataFrame(
        {"observed": observed, "expected": expected, "contribution": terms}, table.index
    )
    return Outcome(float(terms.sum()), np.array(statistics), failed, frame)


def _simulated_table(
    problem: Problem, draws: NDArray, table: Table, rng: np.random.Generator
) -> NDArray:
    panel = simulate(problem, rng.choice(draws), rng)
    histories = read_histories(panel, problem.graph, doubt_of(problem.logits))
    return table.count(Data(problem.graph, histories, panel._weights))


def predictive_test(
    problem: Problem,
    draws: NDArray,
    table: Table,
    size: int,
    seed: Any,
    executor: Executor | None,
    progressbar: object,
) -> Outcome:
    """Set a table beside those of data simulated from random draws, and their mean."""
    tables, failed = replicate(
        partial(_simulated_table, problem, draws, table), size, seed, executor, progressbar
    )
    observed, simulated = table.count(data_of(problem)), np.array(tables)
    frame = pd.DataFrame(
        {"observed": observed, "expected": pd.DataFrame(simulated).mean().to_numpy()}, table.index
    )
    frame["lower"], frame["upper"] = pd.DataFrame(simulated).quantile([0.025, 0.975]).to_numpy()
    centre = (
        np.nanmean([observed, *simulated], axis=0)
        if not isinstance(table, Prevalence)
        else observed
    )
    frame["contribution"] = pearson(observed, centre)
    statistics = np.nansum(pearson(simulated, centre), axis=1)
    is_used = (centre > 0) | isinstance(table, Prevalence)
    return Outcome(float(frame["contribution"].sum()), statistics, failed, frame[is_used])
