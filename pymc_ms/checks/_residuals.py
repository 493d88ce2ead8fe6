"""Residuals of the outcomes: each value's place in its distribution, given all else of its subject.

These are the ordinary pseudo-residuals of a hidden Markov model (Zucchini and others, 2016).
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri, softmax

from pymc_ms._docstrings import documented
from pymc_ms._types import Seed
from pymc_ms.checks._resampling import points_of
from pymc_ms.checks._results import Check
from pymc_ms.design._study import Study
from pymc_ms.design.hidden._emitter import Emitter
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.likelihood._smoothing import Smoother
from pymc_ms.plots import _checks as figures

#: No state's density is taken as further than this below the highest, in logs, so that the chance
#: which the other rows give it can be recovered.
_FLOOR = 20.0


def _cumulative(
    study: Study, point: NDArray, place: int, rng: np.random.Generator
) -> tuple[NDArray, NDArray]:
    """The positions that have a value of one column, and the probability of a lower one."""
    emitter, smoother = study.design.emitter, Smoother(study)
    assert emitter is not None
    matrix, signs = smoother.matrix(point), emitter.signs
    rows, values = emitter.values(matrix, place)
    logs, below = (
        np.full((len(rows), signs.n_states), -np.inf),
        np.zeros((2, len(rows), signs.n_states)),
    )
    can = np.zeros(signs.n_states, bool)
    for marker, slots in zip(signs.markers, emitter.slots, strict=True):
        if marker.column == signs.columns[place]:
            outcome, free, can[marker.state] = marker.outcome, matrix[rows][:, slots].T, True
            logs[:, marker.state] = np.nan_to_num(outcome.log_density(values, free)[0], nan=-np.inf)
            below[:, :, marker.state] = outcome.cdf(values, free, rng)
            if outcome.is_discrete:
                below[0, :, marker.state] -= np.exp(logs[:, marker.state])
            else:  # a censored distribution has a step too
                below[0, :, marker.state] = outcome.cdf(np.nextafter(values, -np.inf), free, rng)
    floored = np.maximum(logs, logs.max(axis=1, keepdims=True) - _FLOOR)
    own = np.ix_(rows, emitter.by_value + np.flatnonzero(can))
    matrix[own] = emitter.extend(_without(emitter, matrix, place))[0][own] + floored[:, can]
    with np.errstate(divide="ignore"):
        others = softmax(np.where(can, np.log(smoother(matrix)[rows]) - floored, -np.inf), axis=1)
    low, high = (others * below).sum(axis=-1)
    return rows, low + rng.random(len(rows)) * (high - low)


def _without(emitter: Emitter, matrix: NDArray, place: int) -> NDArray:
    """A design's parameters, with one column's values missing."""
    parameters = matrix[:, : emitter.width].copy()
    parameters[:, emitter.first + len(emitter.signs.columns) + place] = 0.0
    return parameters


@documented
def residuals(fitted: Fitted, seed: Seed = 0) -> Check:
    """Each outcome's residual, given all the other rows and values of its subject.

    Under the model each is standard normal, whatever the hidden state. Those of one subject are
    somewhat correlated. A discrete outcome's are spread at random within its step.

    Parameters
    ----------
    seed
        For the random numbers.

    Returns
    -------
    Check
        Its ``table`` has a row for each value: ``subject``, ``time``, ``outcome``, ``value`` and
        ``residual``. Its ``plot()`` sets them against the normal quantiles.

    Examples
    --------
    $example_fev
    >>> round(float(fit.residuals().table["residual"].std()), 1)
    0.9
    """
    fitted = fitted.for_check("residuals()")
    study, rng, tables = fitted.study, np.random.default_rng(seed), []
    seen, histories = study.design.covariates.seen, study.histories
    if seen is None or not study.specification.signs.markers:
        raise ModelError("Residuals are of outcomes=, and this model has none. See prevalence().")
    for place, name in enumerate(study.specification.signs.columns):
        rows, chances = _cumulative(study, points_of(fitted)[0], place, rng)
        columns = {
            "subject": study.panel.subjects[histories.subject_of[rows]],
            "time": histories.times[rows],
            "outcome": [name] * len(rows),
            "value": seen.values[rows, place],
            "residual": ndtri(np.clip(chances, 1e-16, 1 - 1e-16)),
        }
        tables.append(pd.DataFrame(columns))
    return Check(
        pd.concat(tables, ignore_index=True),
        figures.plot_residuals,
        "Each value's residual, which is standard normal if the model is right. Look for tails off "
        "the line in plot(), for a trend with time, and at the rows of any residual beyond 4.",
    )
