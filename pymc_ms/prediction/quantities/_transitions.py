"""The probability of each later state, given the state at one time."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_ms._docstrings import documented
from pymc_ms.data._observations import Observation, possible_states
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.kernels._choice import is_markov
from pymc_ms.prediction._beginning import averaged
from pymc_ms.prediction._conditional import (
    ConditionalStates,
    Past,
    starting,
)
from pymc_ms.prediction._curves import kernel_or_solver
from pymc_ms.prediction._estimand import (
    Draw,
    Estimand,
    Function,
    read_number,
    read_times,
)
from pymc_ms.prediction._prediction import Prediction, predicted
from pymc_ms.prediction._projection import Projection
from pymc_ms.prediction._request import (
    Changes,
    Profiles,
    Request,
    Standardize,
    check_clock,
    origins_of,
    population_for,
)


@documented
def transition_probability(
    fitted: Fitted,
    start: float,
    times: ArrayLike,
    profiles: Profiles = None,
    *,
    duration: float | None = None,
    since_start: bool = False,
    advance: Mapping[Hashable, float] | None = None,
    standardize: Standardize = None,
    changes: Changes = None,
    bootstrap: bool = False,
    draws: int | None = 1000,
) -> Prediction:
    """The probability of each state at ``times``, by any path, given the state at ``start``.

    An average over subjects, missing values or new groups puts them all in that state. To learn
    about a subject from its being there, use `predict`.

    Parameters
    ----------
    start
        The time at which the state is given, on the panel's scale.
    times
        One or more times on the panel's scale, none before the start.
    $profiles
    duration
        The time already spent in that state. By default it is integrated out, over the paths
        from the origin.
    since_start
        Count ``start`` and ``times`` from each subject's own origin.
    $advance
    $scenario
    $draws

    Returns
    -------
    Prediction
        With the dims ``profile``, ``time``, ``from_state`` and ``to_state``.

    Examples
    --------
    $example_fit
    >>> matrix = fit.transition_probability(2, [7], {"ihd": [1]}).estimate
    >>> round(matrix.sel(from_state="ill", to_state="dead").item(), 2)
    0.58
    """
    request = Request(profiles, start, None, since_start, advance, duration)
    request = request.under(standardize, changes, bootstrap)
    return predicted(
        fitted, transition_probability_estimand(fitted.study_for(profiles), times, request), draws
    )


def transition_probability_estimand(study: Study, times: Any, request: Request) -> Estimand:
    """By profile, time, the state at the start and the state then.

    With ``since_start``, the start and the times count from each subject's origin.
    """
    graph, times = study.graph, read_times(times, -np.inf)
    begin = read_number(request.start, "start", 0 if request.since_start else -np.inf)
    if times.min() < begin:
        scale = "count from the origin" if request.since_start else "are on the panel's scale"
        raise ModelError(
            f"times= has {times.min():g}, but the prediction starts at {begin:g}. Both {scale}: "
            "give later times, or an earlier start."
        )
    remembers = not is_markov(study.design.process)
    integrates = remembers and request.duration is None
    spent = 0.0 if request.duration is None else read_number(request.duration, "duration", 0)
    spent *= remembers
    matter = (study.is_dated or bool(request.changes)) if request.since_start else integrates
    origins = origins_of(study, request, matter, "duration=")
    starts = begin + origins * bool(request.since_start)
    before = np.zeros(len(study.weights)) + np.maximum(starts - origins, 0) * integrates
    population = population_for(study, request, starts, True, [before])
    before = before[population.examples] if population.is_average else before[:1]
    before = np.broadcast_to(before, population.starts.shape)
    check_clock(study, population.starts - spent, "That duration=")
    initial = frozenset(study.design.process.initial or [study.usual_first_state])
    size, lags = len(graph.labels), times - begin

    def past(unit: int, state: int) -> Past:
        start, here = population.starts[unit], frozenset({state})
        if state in graph.absorbing:
            return starting(here, unit, start)
        seen = [Observation(initial, frozenset()), Observation(here, graph.states, conditions=True)]
        if before[unit] and all(possible_states(graph, seen)):
            return Past(unit, seen, [start - before[unit], start])
        return starting(here, unit, start, spent + before[unit])

    def by_kernel(points: Sequence[Draw], accuracy: float, strict: bool) -> Function:
        pasts = [past(unit, state) for unit in range(len(before)) for state in range(size)]
        inner = ConditionalStates(study, pasts, lags).prepare(population, points, accuracy, strict)
        return lambda point: inner(point).reshape(-1, size, len(times), size).swapaxes(1, 2)

    def by_solver(projection: Projection, point: Draw) -> NDArray:
        each = np.tile(lags, (len(before), 1))
        return projection.probabilities(point, each, spent, graph.states, frozenset())

    return averaged(
        "transition probability",
        study,
        population,
        {"time": times, "from_state": graph.labels, "to_state": graph.labels},
        kernel_or_solver(study, population, by_kernel, None if before.any() else by_solver),
        counted_from="the origin" * bool(request.since_start),
    )
