"""The fraction of subjects last seen in each state, observed and expected."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.stats import binom

from pymc_ms._arguments import check_count
from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, warn
from pymc_ms._types import Seed
from pymc_ms.checks._one_step import Counts, OneStep
from pymc_ms.checks._product_limit import ProductLimit
from pymc_ms.checks._record import Record
from pymc_ms.checks._resampling import Run, points_of, simulated_tables
from pymc_ms.checks._results import Check
from pymc_ms.checks._smoothed import Smoothed
from pymc_ms.data._follow_up import rounded
from pymc_ms.errors import DataWarning
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import PRIOR
from pymc_ms.plots import _checks as figures
from pymc_ms.prediction._estimand import read_times

#: Hazards are taken as constant within this many pieces of the longest follow-up.
_PIECES = 8


class Prevalence(NamedTuple):
    """The table; what it compares, in words; and from when its times count."""

    table: pd.DataFrame
    description: str
    since: str


def prevalence_table(fitted: Fitted, times: Any, since_start: bool | None, run: Run) -> Prevalence:
    """By time and state: the observed proportion, its 95% limits, and the expected one."""
    check_count(run.size, "replicates")
    study, record = fitted.study, Record(fitted.study)
    if from_origin := record.span == 0:  # each subject has one row, which is an outcome
        record = Record(study, from_origin=True)
    given, since_start = _read_times(record, times, since_start)
    times = rounded(given, record.span)
    description = (
        "the proportion last seen in each state with the proportion that the model expects"
    )
    if fitted.result.method == PRIOR:
        proportions = partial(_observed, times, since_start)
        simulated = pd.DataFrame(simulated_tables(fitted, proportions, run, from_origin)[0])
        columns = [
            proportions(record),
            simulated.mean(),
            *simulated.quantile([0.025, 0.975]).to_numpy(),
        ]
        description = (
            "the proportion last seen in each state with that in data simulated from the prior"
        )
    elif record.has_bounds or study.specification.signs.markers:
        columns = _smoothed(fitted, record, record.begins[:, None] * since_start + given)
        description = (
            "the proportion in each state, as estimated from each subject's own rows, with that "
            "which the model expects from the first rows"
        )
    else:
        columns = _one_step(fitted, record, times, since_start)
    index = pd.MultiIndex.from_product([given, study.graph.labels], names=["time", "state"])
    values = np.column_stack([np.ravel(column) for column in columns]).round(12)
    table = pd.DataFrame(values, index, ["observed", "expected", "lower", "upper"])
    clock = _clock(record, since_start)[np.r_[record.first, record.gaps + 1]]
    is_outside = (times < clock.min()) | (times > clock.max()) & ~record.follow_up.absorbed.all()
    if is_outside.any():
        table.loc[np.repeat(is_outside, len(study.graph.labels))] = np.nan
        scale = "since the first row" if since_start else "on the panel's scale"
        warn(
            f"Nobody is followed at time {listing(given[is_outside])}, so the proportions there "
            f"are NaN. Times were taken {scale}, where follow-up runs from {clock.min():g} to "
            f"{clock.max():g}; since_start={not since_start} takes them the other way.",
            DataWarning,
        )
    since = " since the origin" if from_origin else " since the first row"
    return Prevalence(table, description, since * since_start)


def _read_times(record: Record, times: Any, since_start: bool | None) -> tuple[NDArray, bool]:
    """Times that only make sense on the panel's scale, such as ages, are taken on it."""
    begins = record.begins
    lengths = record.histories.times[record.follow_up.last] - begins
    if times is None and since_start is not None and not since_start:
        low, high = np.quantile(np.r_[begins, begins + lengths], [0.025, 0.975])
        return np.linspace(low, high, 11), False
    if times is None:
        return np.linspace(0, np.quantile(lengths, 0.95), 11), True
    times = read_times(times, 0 if since_start else -np.inf)
    if since_start is None:
        as_lags = (times >= 0) & (times <= rounded(lengths.max(), record.span))
        as_times = (times >= begins.min()) & (times <= (begins + lengths).max())
        since_start = as_lags.sum() >= as_times.sum()
    return times, bool(since_start)


def _clock(record: Record, since_start: bool) -> NDArray:
    return record.lags if since_start else record.in_order(record.histories.times)


def _product_limit(record: Record, times: NDArray, since_start: bool) -> ProductLimit:
    """The last of its states holds the subjects who have not yet shown a single state."""
    size = len(record.graph.labels) + 1
    return ProductLimit(record, _clock(record, since_start), record.last_seen, size, times)


def _proportions(numbers: NDArray) -> NDArray:
    known = np.maximum(numbers[:, :-1], 0)
    with np.errstate(invalid="ignore"):
        return known / known.sum(axis=1, keepdims=True)


def _observed(times: NDArray, since_start: bool, record: Record) -> NDArray:
    return _proportions(_product_limit(record, times, since_start).observed()).ravel()


def _one_step(fitted: Fitted, record: Record, times: NDArray, since_start: bool) -> list[NDArray]:
    lags = np.linspace(0, record.span, _PIECES + 1)[1:-1]
    cuts: dict[str, Any] = {"lags": lags, "times": times}
    if since_start:
        cuts = {"lags": times if len(times) > _PIECES else np.r_[times, lags]}
    one_step = OneStep(fitted.study, record, fitted.estimates, **cuts)
    counts = Counts(
        *(np.pad(own, ((0, 0), (0, 1))) for own in one_step.averaged(points_of(fitted)))
    )
    curve = _product_limit(record, times, since_start)
    numbers, covariance = curve.expected(one_step.steps, counts)
    expected, known = _proportions(numbers), numbers[:, :-1].sum(axis=1)
    slopes = np.eye(expected.shape[1]) - expected[..., None]
    with np.errstate(invalid="ignore", divide="ignore"):
        variance = np.einsum("tab,tbc,tac->ta", slopes, covariance[:, :-1, :-1], slopes)
        variance /= known[:, None] ** 2
    return [_proportions(curve.observed()), expected, *_limits(expected, variance)]


def _smoothed(fitted: Fitted, record: Record, times: NDArray) -> list[NDArray]:
    smoothed = Smoothed(fitted.study, record, fitted.estimates, times)
    observed, expected = np.mean([smoothed(point) for point in points_of(fitted)], axis=0)
    sums = [
        np.tensordot(record.weights, own, 1)
        for own in (observed, expected, (observed - expected) ** 2)
    ]
    with np.errstate(invalid="ignore"):
        total = sums[1].sum(axis=1, keepdims=True)
        return [sums[0] / total, sums[1] / total, *_limits(sums[1] / total, sums[2] / total**2)]


def _limits(proportion: NDArray, variance: NDArray) -> list[NDArray]:
    """The 95% limits of a binomial proportion that has this mean and variance."""
    varies = (variance > 1e-20) & (proportion > 0) & (proportion < 1)
    size = proportion[varies] * (1 - proportion[varies]) / variance[varies]
    size = np.clip(np.floor(size + 1e-6), 1, 1e9)
    limits = [proportion.copy(), proportion.copy()]
    for limit, level, outer in zip(limits, (0.025, 0.975), (np.minimum, np.maximum), strict=True):
        limit[varies] = outer(binom.ppf(level, size, proportion[varies]) / size, proportion[varies])
    return limits


@documented
def prevalence(
    fitted: Fitted,
    times: ArrayLike | None = None,
    *,
    replicates: int = 100,
    seed: Seed = 0,
    progressbar: bool = True,
    since_start: bool | None = None,
) -> Check:
    """The proportion last seen in each state over time: observed and expected.

    Both are Aalen–Johansen estimates over the same subjects at risk, one from the recorded
    moves and one from those that the model expects. So neither the visits, nor censoring, nor
    carrying the last state forward sets them apart.

    Parameters
    ----------
    times
        By default 11, which span the follow-up.
    replicates, seed, progressbar
        For a fit from `sample_prior`, whose expected proportions come from simulated data.
    since_start
        True counts times from each subject's first row. False takes them on the panel's
        scale, such as age; the proportions are then of those who have entered by then. The default
        is True, unless more of ``times`` lie within follow-up on the panel's scale.

    Returns
    -------
    Check
        Its ``table`` has, by time and state, ``observed``, ``expected``, and the pointwise
        95% limits ``lower`` and ``upper`` for the observed proportion.

    Examples
    --------
    $example_fit
    >>> fit.prevalence([5]).table[["observed", "expected"]].values.round(2).tolist()
    [[0.59, 0.56], [0.18, 0.17], [0.22, 0.27]]
    """
    fitted = fitted.for_check("prevalence()")
    run = Run(replicates, seed, None, progressbar)
    table, description, since = prevalence_table(fitted, times, since_start, run)
    label = fitted.study.panel.time_label + since
    return Check(
        table,
        partial(figures.plot_prevalence, time_label=label),
        f"Compares {description}, by {label}. Observed proportions that stay outside their 95% "
        "limits show where the model fits badly.",
    )
