"""Fitted survival beside the Kaplan–Meier curve, and the subjects with most influence."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_ms._messages import warn
from pymc_ms.checks._tables import Data, exact_final_states
from pymc_ms.data._follow_up import KaplanMeier
from pymc_ms.errors import DataWarning, ModelError
from pymc_ms.model._problem import Problem
from pymc_ms.prediction._states import from_first_rows

_POINTS = 41


def survival_table(
    problem: Problem, estimates: NDArray, by_first_state: bool, prob: float
) -> pd.DataFrame:
    """By group and time since the first row: Kaplan–Meier with its limits, and the fitted mean."""
    problem.require_data()
    data, graph = Data(problem.graph, problem.histories, problem.weights), problem.graph
    follow_up = data.follow_up()
    if not follow_up.absorbed.any():
        raise ModelError("Nobody is absorbed, so there is no survival curve. Use fit.prevalence().")
    if not set(data.recorded()[follow_up.last[follow_up.absorbed]].tolist()) <= set(
        exact_final_states(data)
    ):
        warn(
            "Some subjects are seen to be absorbed only at a later visit, so the Kaplan–Meier "
            "curve is too high. fit.prevalence() allows for that.",
            DataWarning,
        )
    lags = follow_up.lengths.max() * np.linspace(0, 1, _POINTS) ** 1.5
    population, futures = from_first_rows(problem, lags)
    values = futures.prepare(population, [(estimates, None)], 1e-5)((estimates, None))
    alive = np.delete(values, list(graph.absorbing), axis=-1).sum(axis=-1)[population.unit]
    groups = (
        data.recorded()[follow_up.first[population.subjects]]
        if by_first_state
        else 0 * population.unit
    )
    frames = []
    for group in np.unique(groups):
        own = population.subjects[groups == group]
        curve = KaplanMeier.of(
            follow_up.lengths[own], follow_up.absorbed[own], problem.weights[own]
        )
        with np.errstate(all="ignore"):  # limits on the log–log scale
            power = np.exp(
                ndtri((1 + prob) / 2) * np.sqrt(curve.log_variance) / -np.log(curve.survival)
            )
        name = "all" if not by_first_state else graph.labels[group] if group >= 0 else "unknown"
        columns = {
            "kaplan_meier": curve.survival,
            "lower": curve.survival**power,
            "upper": curve.survival ** (1 / power),
        }
        steps = pd.DataFrame(columns, curve.times)
        times = np.unique([*lags[lags < curve.times[-1]], *curve.times])
        frame = (
            steps.reindex(times, method="ffill", fill_value=1.0).rename_axis("time").reset_index()
        )
        fitted = np.average(alive[groups == group], axis=0, weights=problem.weights[own])
        frame.insert(0, "first_state", [name] * len(frame))
        frames.append(frame.assign(fitted=np.interp(times, lags, fitted)))
    return pd.concat(frames, ignore_index=True)


def influence_table(problem: Problem, estimates: NDArray, covariance: NDArray) -> pd.DataFrame:
    """By subject, most first: how far one Newton step would move the estimates without it."""
    problem.require_data()
    size, rule = problem.design.n_searched, problem.kept_rule(estimates)
    scores = problem.scores(estimates, rule) / np.sqrt(np.maximum(problem.weights, 1e-300))[:, None]
    covariance = np.where(np.isfinite(covariance), covariance, 0.0)[:size, :size]
    shifts = -scores @ covariance
    sizes = shifts / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    most = np.abs(sizes).argmax(axis=1)
    columns = {
        "distance": np.sqrt(np.maximum(-(shifts * scores).sum(axis=1), 0)),
        "coefficient": np.array(problem.design.names)[most],
        "shift_in_sd": sizes[np.arange(len(most)), most],
        "loglik": problem.pointwise(estimates, rule),
    }
    return pd.DataFrame(columns, problem.panel.subjects)
