"""Expected lengths of time: ∫ exp(−discount·lag) P(in a state at that lag) d(lag), to a horizon."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_ms._docstrings import documented
from pymc_ms.data._labels import as_labels
from pymc_ms.design._options import state_of
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._beginning import averaged, read_beginning
from pymc_ms.prediction._estimand import Draw, Estimand, Function, read_number, read_times
from pymc_ms.prediction._integrated_curves import integrate_curves
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._projection import Projection, remembers_events
from pymc_ms.prediction._request import Profiles, Request


@documented
def time_in_state(
    fitted: Fitted,
    horizon: ArrayLike,
    profiles: Profiles = None,
    *,
    discount: float = 0.0,
    start: float | None = None,
    state: Hashable = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    draws: int | None = 1000,
) -> Prediction:
    """The expected time in each state, from the start to ``horizon``.

    Parameters
    ----------
    horizon
        When to stop counting: a time on the panel's scale, after the start, or ``np.inf``. With
        ``since_start`` it is a length of time. Several horizons add the dim ``time``.
    $profiles
    discount
        A rate: time t counts exp(−discount·(t − start)).
    $start
    $state
    $duration
    $since_start
    $advance
    $draws

    Returns
    -------
    Prediction
        With the dims ``profile`` and ``state``. With no horizon, it is ``inf`` for a state that
        may never be left, or that is returned to for ever.

    Examples
    --------
    $example_fit
    >>> fit.time_in_state(np.inf, {"ihd": [1]}).estimate.values.round(1)
    array([[6.5, 3.9, inf]])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    return predicted(
        fitted, time_in_state_estimand(fitted.study, horizon, request, discount), draws
    )


@documented
def time_until(
    fitted: Fitted,
    states: Hashable | Iterable[Hashable],
    horizon: ArrayLike,
    profiles: Profiles = None,
    *,
    start: float | None = None,
    state: Hashable = None,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    draws: int | None = 1000,
) -> Prediction:
    """The restricted mean time from the start until one of ``states`` is reached.

    Parameters
    ----------
    states
        One state or several.
    horizon
        When to stop counting: a time on the panel's scale, after the start, or ``np.inf``. With
        ``since_start`` it is a length of time. Several horizons add the dim ``time``.
    $profiles
    $start
    $state
    $duration
    $since_start
    $advance
    $draws

    Returns
    -------
    Prediction
        With the dim ``profile``. With no horizon, it is ``inf`` if those states may never be
        reached.

    Examples
    --------
    $example_fit
    >>> fit.time_until("dead", 10, {"ihd": [0, 1]}).estimate.values.round(1)
    array([7.7, 7. ])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    return predicted(fitted, time_until_estimand(fitted.study, states, horizon, request), draws)


def _expected_time(
    name: str, study: Study, horizon: Any, request: Request, discount: float, target: States
) -> Estimand:
    """In each state; or with a ``target``, in all before it is reached."""
    ends = read_times(horizon, -np.inf, "horizon", endless=True)
    if discount < 0 and np.isinf(ends).any():
        raise ModelError("A negative discount= needs a finite horizon.")
    beginning = read_beginning(study, request, ends, "horizon")
    others = sorted(study.graph.states - target)

    def by_solver(points: Sequence[Draw], accuracy: float) -> Function:
        projection = Projection(study, beginning.population, accuracy, discount=discount)
        given = beginning.lags, beginning.spent, beginning.sources, target

        def evaluate(point: Draw) -> NDArray:
            values = beginning.mix(point, projection.times(point, *given))
            return values[..., others].sum(axis=-1, keepdims=True) if target else values

        return evaluate

    whole = averaged(
        name,
        study,
        beginning.population,
        {"time": ends, "state": study.graph.labels},
        integrate_curves(beginning, discount, target) if remembers_events(study) else by_solver,
        "positive",
        "the start" * beginning.is_relative,
    )
    kept = {"profile": True, "time": np.ndim(horizon) > 0, "state": not target}
    places = tuple(slice(None) if is_kept else 0 for is_kept in kept.values())
    coords = {dim: whole.coords[dim] for dim in kept if kept[dim]}
    return whole.then(name, coords, lambda values: values[places], "positive")


def time_in_state_estimand(
    study: Study, horizon: Any, request: Request, discount: float
) -> Estimand:
    """By profile, horizon if there are several, and state."""
    rate = read_number(discount, "discount")
    return _expected_time("time in state", study, horizon, request, rate, frozenset())


def time_until_estimand(study: Study, states: Any, horizon: Any, request: Request) -> Estimand:
    """By profile, and horizon if there are several: the restricted mean time to some states."""
    graph = study.graph
    is_one = isinstance(states, Hashable) and states in graph.labels
    labels = [states] if is_one else as_labels(states)
    target = frozenset(state_of(label, graph, "states=") for label in labels)
    if not target:
        raise ModelError("states= is empty. Name the states whose first entry ends the time.")
    name = f"time until {graph.name(target)}"
    return _expected_time(name, study, horizon, request, 0.0, target)
