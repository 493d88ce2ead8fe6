"""The subjects with most influence on the estimates.

Leaving out subject i moves the estimates by about −V·sᵢ, for its score sᵢ and the covariance V.
The distance of that move is √(sᵢᵀ·V·sᵢ).
"""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._arguments import check_count
from pymc_ms._docstrings import documented
from pymc_ms.backend._compat import leave_one_out
from pymc_ms.checks._results import Check
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import MAP, ML, POSTERIOR
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.plots import _checks as figures


def influence_table(
    objective: LocalObjective, estimates: NDArray, covariance: NDArray
) -> pd.DataFrame:
    """By subject, most first: how far one Newton step would move the estimates without it."""
    objective.study.require_data()
    size, rule = objective.study.design.n_searched, objective.kept_rule(estimates)
    scores = (
        objective.scores(estimates, rule)
        / np.sqrt(np.maximum(objective.study.weights, 1e-300))[:, None]
    )
    covariance = np.where(np.isfinite(covariance), covariance, 0.0)[:size, :size]
    shifts = -scores @ covariance
    sizes = shifts / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    most = np.abs(sizes).argmax(axis=1)
    columns = {
        "distance": np.sqrt(np.maximum(-(shifts * scores).sum(axis=1), 0)),
        "coefficient": np.array(objective.study.design.names)[most],
        "shift_in_sd": sizes[np.arange(len(most)), most],
        "loglik": objective.pointwise(estimates, rule),
    }
    return pd.DataFrame(columns, objective.study.panel.subjects)


@documented
def influence(fitted: Fitted, subjects: int | None = 10) -> Check:
    """The subjects without whom the estimates would move most.

    Parameters
    ----------
    subjects
        How many to list; None lists all.

    Returns
    -------
    Check
        In its ``table``, by subject, ``distance`` is that move in standard deviations, by one
        Newton step. ``coefficient`` moves most, by ``shift_in_sd``. MCMC fits add ``elpd`` and
        ``pareto_k`` from PSIS-LOO.

    Examples
    --------
    $example_fit
    >>> fit.influence(3).table["distance"].values.round(2)
    array([0.28, 0.26, 0.21])
    """
    check_count(subjects, "subjects")
    fitted.require(ML, MAP, POSTERIOR)
    fitted.require_likelihood("influence()")
    if fitted.integrates:
        raise ModelError("influence() takes random effects only after sample().")
    table = influence_table(fitted.objective, fitted.result.estimates, fitted.cov.to_numpy())
    if fitted.result.method == POSTERIOR:
        table = table.join(leave_one_out(fitted.idata, table.index))
    return Check(
        table.sort_values("distance", ascending=False)[:subjects],
        figures.plot_influence,
        "How far the estimates would move without each subject, in standard deviations. Look "
        "at the rows of any subject with a distance near 1 or more.",
    )
