"""The subjects with most influence on the estimates."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.likelihood._objective import LocalObjective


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
