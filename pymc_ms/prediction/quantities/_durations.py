"""Expected lengths of time: ∫ exp(−discount·lag) P(in a state at that lag) d(lag), to a horizon."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from pymc_ms._docstrings import documented
from pymc_ms.data._labels import as_labels
from pymc_ms.design._options import state_of
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.inference._fitted import Fitted
from pymc_ms.prediction._expectation import expectation
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._request import Changes, FirstState, Profiles, Request, Standardize


@documented
def time_in_state(
    fitted: Fitted,
    horizon: ArrayLike,
    profiles: Profiles = None,
    *,
    discount: float = 0.0,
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
    """The expected time in each state, from the start to ``horizon``.

    Parameters
    ----------
    $horizon
    $profiles
    $discount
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
        With the dims ``profile`` and ``state``. With no horizon, it is ``inf`` for a state that
        may never be left, or that is returned to for ever.

    Examples
    --------
    $example_fit
    >>> fit.time_in_state(np.inf, {"ihd": [1]}).estimate.values.round(1)
    array([[6.5, 3.9, inf]])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    whole = expectation(fitted, horizon, request, discount)
    coords = whole.coords | {"state": fitted.study.graph.labels}
    return predicted(fitted, whole._replace(name="time in state", coords=coords), draws)


@documented
def time_until(
    fitted: Fitted,
    states: Hashable | Iterable[Hashable],
    horizon: ArrayLike,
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
    """The restricted mean time from the start until one of ``states`` is reached.

    Parameters
    ----------
    states
        One state or several.
    $horizon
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
        With the dim ``profile``. With no horizon, it is ``inf`` if those states may never be
        reached.

    Examples
    --------
    $example_fit
    >>> fit.time_until("dead", 10, {"ihd": [0, 1]}).estimate.values.round(1)
    array([7.7, 7. ])
    """
    request = Request(profiles, start, state, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    target = _target(fitted.study, states)
    whole, name = (
        expectation(fitted, horizon, request, 0.0, target),
        f"time until {fitted.study.graph.name(target)}",
    )
    return predicted(
        fitted, whole.then(name, whole.coords, lambda own: own[..., 0], "positive"), draws
    )


def _target(study: Study, states: Any) -> States:
    graph = study.graph
    is_one = isinstance(states, Hashable) and states in graph.labels
    labels = [states] if is_one else as_labels(states)
    if not (target := frozenset(state_of(label, graph, "states=") for label in labels)):
        raise ModelError("states= is empty. Name the states whose first entry ends the time.")
    return target
