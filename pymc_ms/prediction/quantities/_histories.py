"""What each subject's true history was, given all of its rows."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._arguments import check_count
from pymc_ms._docstrings import documented
from pymc_ms._messages import count, listing, show, warn
from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms._types import Seed
from pymc_ms.data._columns import unused_name
from pymc_ms.data._panel import Panel, data_of
from pymc_ms.data.hidden._emissions import is_origin
from pymc_ms.design._study import Study
from pymc_ms.errors import DataError, DataWarning, FitWarning, ModelError
from pymc_ms.inference._draws import evenly
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import POOLED
from pymc_ms.likelihood._imputing import given_the_rows, held_at
from pymc_ms.likelihood._smoothing import Smoother, most_likely
from pymc_ms.prediction.covariates._new_groups import with_new_effects
from pymc_ms.simulation._bridges import Bridges

#: The most draws of the coefficients that paths are shared among, and that probabilities average.
_FOR_PATHS, _FOR_PROBABILITIES = 25, 200
#: Subjects whose sequences are searched at once.
_BATCH = 500


def study_of(fitted: Fitted, panel: Panel | None) -> Study:
    """Of the fitted rows or of others, with a coefficient for each new group."""
    if panel is None:
        fitted.study.require_data()
        fitted.require_likelihood("A history without panel=", POOLED)
    study = fitted.study if panel is None else fitted.study.on(data_of(panel))
    if panel is not None:
        study.design = study.design.with_new_levels()
    if (is_cut := study.histories.left_out).any():
        subjects = study.panel.subjects[np.unique(study.histories.subject_of[is_cut])]
        raise DataError(
            f"missing='drop' left out follow-up of subject {listing(subjects)}, so its history is "
            "not known. Fill its covariates in, or give a Panel of the other subjects."
        )
    return study


def _labels(study: Study, states: NDArray) -> pd.Index:
    return pd.Index(study.graph.labels, tupleize_cols=False)[states]


@documented
def sample_paths(
    fitted: Fitted, panel: Panel | None = None, draws: int = 100, seed: Seed = None
) -> pd.DataFrame:
    """Draw whole histories, given each subject's rows: when did this patient probably fall ill?

    A history runs from the subject's origin to its last row. The draws are shared among up to 25
    of the fit's posterior or Laplace draws, so they carry the uncertainty of the coefficients.

    Parameters
    ----------
    panel
        The rows of any subjects. By default they are the fitted ones.
    draws
        The histories of each subject.
    seed
        For the random numbers.

    Returns
    -------
    pandas.DataFrame
        One row for each stay: ``subject``, ``draw``, ``state``, and the time it was ``entered``.

    Examples
    --------
    $example_fit
    >>> patient = ms.Panel(cav[cav["id"] == 100003], "id", time="years", exact=["dead"])
    >>> paths = fit.sample_paths(patient, seed=1)
    >>> bool(paths.query("state == 'ill'")["entered"].between(1.18, 2.01).all())
    True
    """
    check_count(draws, "draws")
    study, rng = study_of(fitted, panel), np.random.default_rng(seed)
    has_own_draws = len(fitted.flat_draws) > 1 or len(study.design.names) > len(fitted.index)
    has_own_draws |= study.is_incomplete
    groups = np.array_split(np.arange(draws), min(draws, _FOR_PATHS if has_own_draws else 1))
    points = with_new_effects(study, rng.choice(fitted.flat_draws, len(groups)), rng)
    copied = given_the_rows(held_at(study, points[0]), points[0]) if study.is_incomplete else None
    bridges, subjects, parts = Bridges(study), range(len(study.weights)), []
    is_even = np.ones(len(subjects), bool)
    with (
        progress("Drawing histories", len(groups), True) as advance,
        ThreadPoolExecutor(cores()) as pool,
    ):
        for numbers, point in zip(groups, points, strict=True):
            bridges = Bridges(copied.picked(rng, point)) if copied else bridges
            task = partial(bridges.draw, bridges.factors(point))
            results = pool.map(
                task, subjects, [len(numbers)] * len(subjects), rng.spawn(len(subjects))
            )
            for subject, (stays, is_sound) in enumerate(results):
                parts.append(np.c_[np.full(len(stays), subject), stays + [numbers[0], 0, 0]])
                is_even[subject] &= is_sound
            advance(1)
    if not is_even.all():
        warn(
            f"The histories of subject {listing(study.panel.subjects[~is_even])} are only roughly "
            "those of the model, whose moves are very fast or very sharply timed for them.",
            FitWarning,
        )
    table = np.concatenate(parts)
    subject, draw, times, states = table[np.argsort(table[:, 0], kind="stable")].T
    columns = {
        "subject": study.panel.subjects[subject.astype(int)],
        "draw": draw.astype(int),
        "state": _labels(study, states.astype(int)),
        "entered": times,
    }
    return pd.DataFrame(columns)


@documented
def most_likely_states(fitted: Fitted, panel: Panel | None = None) -> pd.DataFrame:
    """The jointly most likely true states at each subject's rows, at the estimates.

    For a Markov model that is Viterbi's path. For another it is found by a beam search, and a
    warning names the subjects for whom a more likely one may exist.

    Parameters
    ----------
    panel
        The rows of any subjects. By default they are the fitted ones.

    Returns
    -------
    pandas.DataFrame
        `Panel.frame`, with ``true_state``, and the ``probability`` of that state at that row given
        all the subject's rows. After MCMC that is a mean over the draws.

    Examples
    --------
    $example_fev
    >>> fit.most_likely_states().query("ptnum == 1")["true_state"].unique().tolist()
    ['clear', 'bos', 'dead']
    """
    study, rng = study_of(fitted, panel), np.random.default_rng(0)
    if study.is_incomplete:
        lacks = (
            study.design.covariates.baseline[list(study.specification.impute)].isna().any(axis=1)
        )
        raise ModelError(
            f"most_likely_states() needs every covariate, and subject "
            f"{listing(study.panel.subjects[lacks.to_numpy()])} lacks one in impute=. Use "
            "predict() or sample_paths(), which average over it, or give a Panel of the other "
            "subjects."
        )
    is_point = fitted.result.covariance is not None
    draws = fitted.estimates[None] if is_point else evenly(fitted.flat_draws, _FOR_PROBABILITIES)
    is_new = len(study.design.names) > len(fitted.index)
    draws = with_new_effects(
        study, np.resize(draws, (_FOR_PROBABILITIES if is_new else len(draws), len(draws[0]))), rng
    )
    point = np.r_[fitted.estimates, draws.mean(axis=0)[len(fitted.index) :]]
    states, chances = (np.full(len(study.panel.rows), np.nan) for _ in range(2))
    doubtful: list[object] = []
    for first in range(0, len(study.weights), _BATCH):
        part = study.part(np.arange(first, min(first + _BATCH, len(study.weights))))
        smoother = Smoother(part)
        smoothed = smoother(smoother.matrix(point))
        best, is_doubtful = most_likely(part, point, smoothed)
        doubtful += list(part.panel.subjects[is_doubtful])
        if len(draws) > 1:
            smoothed = np.mean([smoother(smoother.matrix(draw)) for draw in draws], axis=0)
        is_row = ~is_origin(part.histories)
        rows = study.panel.bounds[first] + part.histories.rows[is_row]
        states[rows], chances[rows] = best[is_row], smoothed[np.arange(len(best)), best][is_row]
    if not (chances != 0).all():
        owners = np.searchsorted(study.panel.bounds, np.flatnonzero(chances == 0), "right") - 1
        raise DataError(
            "At these values the rows of subject "
            f"{listing(study.panel.subjects[np.unique(owners)])} are all but impossible. Check "
            "them, and the units of their outcomes and of time."
        )
    if doubtful:
        warn(
            f"{count(len(doubtful), 'subject')} ({listing(doubtful, 3)}) have many sequences that "
            "are about as likely, so the one given may not be the very best. sample_paths() shows "
            "them.",
            FitWarning,
        )
    frame = study.panel.rows.reset_index(drop=True).copy()
    for name in frame.columns.intersection(["true_state", "probability"]):
        frame = frame.rename(columns={name: (other := unused_name(name, frame.columns))})
        warn(f"The panel's own column {show(name)} is named {show(other)} here.", DataWarning)
    # The rows that only repeat an absorbing state are in that state.
    frame["true_state"] = _labels(study, pd.Series(states).ffill().to_numpy(int))
    return frame.assign(probability=pd.Series(chances).ffill())
