"""The probabilities of being in each state, or of having been there."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_ms._docstrings import documented
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._beginning import Beginning, averaged, read_beginning
from pymc_ms.prediction._curves import avoidance_curves, state_curves
from pymc_ms.prediction._estimand import (
    Estimand,
    Prepare,
    joined,
    read_times,
)
from pymc_ms.prediction._interpolation import interpolated
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._request import Changes, FirstState, Profiles, Request, Standardize


@documented
def occupancy(
    fitted: Fitted,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    start: ArrayLike | None = None,
    state: FirstState = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
    draws: int | None = 1000,
) -> Prediction:
    """The probability of being in each state.

    Parameters
    ----------
    times
        One or more times on the panel's scale, none before the start. If the subjects' origins
        differ, times before them give a warning that says how they were taken.
    $profiles
    $start
    $state
    $duration
    $since_start
    $advance
    $scenario
    $draws

    Returns
    -------
    Prediction
        With the dims ``profile``, ``time`` and ``state``.

    Examples
    --------
    $example_fit
    >>> fit.occupancy([5], {"ihd": [1]}).estimate.values.round(2)
    array([[[0.46, 0.23, 0.31]]])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    return predicted(fitted, occupancy_estimand(fitted.study_for(profiles), times, request), draws)


@documented
def survival(
    fitted: Fitted,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    start: ArrayLike | None = None,
    state: FirstState = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
    draws: int | None = 1000,
) -> Prediction:
    """The probability of being in no absorbing state.

    Parameters
    ----------
    times
        One or more times on the panel's scale, none before the start. If the subjects' origins
        differ, times before them give a warning that says how they were taken.
    $profiles
    $start
    $state
    $duration
    $since_start
    $advance
    $scenario
    $draws

    Returns
    -------
    Prediction
        With the dims ``profile`` and ``time``.

    Examples
    --------
    $example_fit
    >>> fit.survival([5, 10]).estimate.values.round(2)
    array([[0.73, 0.47]])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    return predicted(fitted, survival_estimand(fitted.study_for(profiles), times, request), draws)


@documented
def first_passage(
    fitted: Fitted,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    start: ArrayLike | None = None,
    state: FirstState = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
    draws: int | None = 1000,
) -> Prediction:
    """The probability of having been in each state, which is its cumulative incidence.

    Parameters
    ----------
    times
        One or more times on the panel's scale, none before the start. If the subjects' origins
        differ, times before them give a warning that says how they were taken.
    $profiles
    $start
    $state
    $duration
    $since_start
    $advance
    $scenario
    $draws

    Returns
    -------
    Prediction
        With the dims ``profile``, ``time`` and ``state``.

    Examples
    --------
    $example_fit
    >>> round(fit.first_passage([10]).estimate.sel(state="ill").item(), 2)
    0.49
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted, first_passage_estimand(fitted.study_for(profiles), times, request), draws
    )


def _by_state(name: str, beginning: Beginning, times: NDArray, by_unit: Prepare) -> Estimand:
    study, counted_from = beginning.study, "the start" * beginning.is_relative
    coords = {"time": times, "state": study.graph.labels}
    return averaged(name, study, beginning.population, coords, by_unit, counted_from=counted_from)


def occupancy_estimand(study: Study, times: Any, request: Request) -> Estimand:
    """By profile, time and state."""
    beginning = read_beginning(study, request, times := read_times(times, -np.inf), "times")
    starts = beginning.population.starts
    estimand = _by_state("occupancy", beginning, times, interpolated(beginning, state_curves))
    offset = (starts[0] if np.ptp(starts) == 0 else np.nan) if beginning.is_relative else 0.0
    return estimand._replace(start=request.start, state=request.state, offset=offset)


def survival_estimand(study: Study, times: Any, request: Request) -> Estimand:
    """By profile and time: the probability of not having been absorbed."""
    graph = study.graph
    if not graph.absorbing:
        raise ModelError(
            "No state is absorbing, so survival is always 1. Use occupancy() or first_passage()."
        )
    whole, alive = occupancy_estimand(study, times, request), sorted(graph.states - graph.absorbing)
    coords = {k: whole.coords[k] for k in ("profile", "time")}
    return whole.then(
        "survival", coords, lambda values: values[..., alive].sum(axis=-1), "probability"
    )


def first_passage_estimand(study: Study, times: Any, request: Request) -> Estimand:
    """By profile, time and state: the probability of having been there."""
    beginning = read_beginning(study, request, times := read_times(times, -np.inf), "times")

    def make(own: Beginning) -> Prepare:
        curves = [avoidance_curves(own, frozenset({state})) for state in sorted(study.graph.states)]
        return joined(curves, lambda each: np.maximum(1 - np.concatenate(each, axis=-1), 0))

    return _by_state("first passage", beginning, times, interpolated(beginning, make))
