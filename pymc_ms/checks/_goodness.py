"""Pearson-type tests of a table, whose null distribution needs no schedule of visits.

Each subject has a vector r of observed minus expected counts, with mean 0 under the model. At
estimated coefficients its sum behaves as that of r + D·Σ·s at the true ones, where s is the
subject's score, Σ the covariance of the estimates, and D the derivative of the summed residuals.
A replicate gives each of those vectors a random sign (a wild bootstrap), in place of simulating
and refitting.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._arguments import check_count
from pymc_ms.checks._one_step import Counts
from pymc_ms.checks._record import Record
from pymc_ms.checks._resampling import Run, is_estimated, points_of, simulated_tables
from pymc_ms.checks._tables import FinalEvents, Tally, VisitPairs, pearson
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._replicate import replicate
from pymc_ms.inference._result import ML
from pymc_ms.likelihood._evaluator import radius_of

Table = FinalEvents | VisitPairs
#: The step of a difference quotient, as a fraction of the radius within which one rule serves.
_STEP = 1e-4
#: An expected count below this is the rounding error of an impossible cell.
_LEAST = 1e-9


class Outcome(NamedTuple):
    """A test's statistic, its replicates, and the table behind it."""

    statistic: float
    replicates: NDArray
    failed: int
    table: pd.DataFrame
    #: What was compared, in words.
    description: str
    #: Why there is nothing to test, if so. There are then no replicates.
    obstacle: str = ""


def residual_test(fitted: Fitted, table: Table, run: Run) -> Outcome:
    """Set the table beside its expectation at the fitted coefficients."""
    check_count(run.size, "replicates")
    weights, tally = fitted.study.weights, table.tally(fitted.study, fitted.estimates)
    counts = Counts(*np.mean([tally.counts(point) for point in points_of(fitted)], axis=0))
    observed, expected = (_by_cell(tally, own, weights, len(table.index)) for own in counts)
    used = np.flatnonzero(np.maximum(observed, expected) > _LEAST)
    observed, expected = observed[used], np.maximum(expected[used], _LEAST)
    frame = pd.DataFrame({"observed": observed, "expected": expected}, table.index[used])
    terms = pearson(observed, expected)
    residuals = _by_subject(tally, counts.observed - counts.expected, len(weights), used)

    obstacle, spare = "", np.zeros((0, len(used)))
    if np.abs(residuals).max(initial=0) < 1e-7:
        obstacle = "no row in this table could have turned out otherwise"
    elif is_estimated(fitted) and len(points_of(fitted)) == 1 and not fitted.is_filled:
        scores = _scores(fitted)
        if terms.sum() < 1 and _is_explained(residuals / np.sqrt(expected), scores, weights):
            obstacle = "the model has a coefficient for every count in this table that can vary"
        else:
            shifts, spare = _estimation(fitted, tally, scores, len(table.index))
            residuals, spare = residuals + shifts[:, used], spare[:, used]
    if obstacle:
        frame = frame.assign(lower=expected, upper=expected, contribution=terms)
        return Outcome(float(terms.sum()), np.empty(0), 0, frame, tally.description, obstacle)

    vectors, repeats = np.r_[residuals, spare], np.r_[weights, np.ones(len(spare))]
    sums, failed = replicate(partial(_signed_sum, vectors, repeats), *run)
    # A count of 0 shows nothing of its spread, for which the limits then take Poisson's.
    spread = np.maximum(repeats @ vectors**2, np.where(observed < 0.5, expected, 0))
    margin = 1.96 * np.sqrt(spread)
    frame = frame.assign(
        lower=np.maximum(expected - margin, 0), upper=expected + margin, contribution=terms
    )
    statistics = (np.array(sums) ** 2 / expected).sum(axis=1)
    return Outcome(float(terms.sum()), statistics, failed, frame, tally.description)


def prior_test(fitted: Fitted, record: Record, table: Table, run: Run) -> Outcome:
    """Set the table beside those of data simulated from the prior, and their mean."""
    simulated, failed = simulated_tables(fitted, table.count, run, from_origin=True)
    observed = table.count(record)
    centre = np.mean([observed, *simulated], axis=0)
    frame = pd.DataFrame({"observed": observed, "expected": simulated.mean(axis=0)}, table.index)
    frame["lower"], frame["upper"] = np.quantile(simulated, [0.025, 0.975], axis=0)
    frame["contribution"] = terms = pearson(observed, centre)
    statistics, obstacle = pearson(simulated, centre).sum(axis=1), ""
    if (simulated == observed).all():
        statistics, obstacle = statistics[:0], "every simulated table is the same as the data's"
    description = "the counts in the data with those in data simulated from the prior"
    return Outcome(float(terms.sum()), statistics, failed, frame[centre > 0], description, obstacle)


def _by_cell(tally: Tally, values: NDArray, weights: NDArray, size: int) -> NDArray:
    counted = tally.cell >= 0
    return np.bincount(tally.cell[counted], (values * weights[tally.subject, None])[counted], size)


def _by_subject(tally: Tally, values: NDArray, subjects: int, used: NDArray) -> NDArray:
    counted = np.isin(tally.cell, used)
    places = tally.subject[:, None] * len(used) + np.searchsorted(used, tally.cell)
    sums = np.bincount(places[counted], values[counted], subjects * len(used))
    return sums.reshape(subjects, len(used))


def _scores(fitted: Fitted) -> NDArray:
    """By subject, for one copy of it."""
    study = fitted.study
    scores = fitted.objective.scores(fitted.estimates, fitted.objective.kept_rule(fitted.estimates))
    return np.nan_to_num(scores / np.sqrt(np.maximum(study.weights, 1e-300))[:, None])


def _is_explained(residuals: NDArray, scores: NDArray, weights: NDArray) -> bool:
    """Whether the residuals are linear in the scores, so that fitting leaves none in their sum."""
    residuals, scores = (own * np.sqrt(weights)[:, None] for own in (residuals, scores))
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    left = residuals - scores @ np.linalg.lstsq(scores, residuals, rcond=1e-8)[0]
    return bool((left**2).sum() < 1e-5 * (residuals**2).sum())


def _estimation(
    fitted: Fitted, tally: Tally, scores: NDArray, size: int
) -> tuple[NDArray, NDArray]:
    """What each subject adds to the residuals by way of the estimates; and what a prior adds."""
    study, estimates, searched = fitted.study, fitted.estimates, scores.shape[1]
    covariance = np.nan_to_num(fitted.cov.to_numpy()[:searched, :searched], posinf=0.0, neginf=0.0)

    def total(point: NDArray) -> NDArray:
        return _by_cell(tally, np.subtract(*tally.counts(point)), study.weights, size)

    here, parameters = total(estimates), study.design.parameters(estimates)
    slopes = np.zeros((searched, size))
    for index, unit in enumerate(np.eye(len(estimates))[:searched]):
        with np.errstate(invalid="ignore", divide="ignore"):
            moves = np.abs(study.design.parameters(estimates + unit) - parameters)
            reach = (moves / radius_of(study)).max(initial=0, where=moves > 0)
        if 0 < reach < np.inf:
            slopes[index] = (total(estimates + _STEP / reach * unit) - here) * reach / _STEP
    influences, spare = scores @ covariance, np.zeros((0, searched))
    if (
        fitted.result.method != ML or fitted.study.design.splines
    ):  # the part of the covariance that is not the data's
        units = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        rest = covariance - influences.T @ (influences * study.weights[:, None])
        values, vectors = np.linalg.eigh(rest / units / units[:, None])
        spare = (vectors * np.sqrt(np.maximum(values, 0))).T * units
    return influences @ slopes, spare @ slopes


def _signed_sum(vectors: NDArray, repeats: NDArray, rng: np.random.Generator) -> NDArray:
    """Each vector counts ``repeats`` times, with a sign of its own each time."""
    whole = np.maximum(np.round(repeats), 1).astype(np.int64)
    return ((2 * rng.binomial(whole, 0.5) - whole) * np.sqrt(repeats / whole)) @ vectors
