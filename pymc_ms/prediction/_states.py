"""The probabilities of being in each state, or of having been there.

They are the likelihoods of invented histories. Where covariates advance, or a cycle is too fast
for the kernel, they come from the renewal solver.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._observations import Observation, possible_states
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.kernels._choice import is_markov
from pymc_ms.likelihood._invented import OutOfReachError
from pymc_ms.prediction._beginning import Beginning, averaged, read_beginning
from pymc_ms.prediction._conditional import (
    ConditionalProbabilities,
    ConditionalStates,
    Past,
    starting,
)
from pymc_ms.prediction._estimand import (
    Estimand,
    Evaluator,
    Point,
    Prepare,
    read_number,
    read_times,
)
from pymc_ms.prediction._population import Population
from pymc_ms.prediction._projection import Projection, remembers_events
from pymc_ms.prediction._request import (
    Request,
    check_clock,
    origins_of,
    population_for,
)

_NOWHERE: States = frozenset()


def _either(
    study: Study,
    population: Population,
    by_kernel: Callable[[Sequence[Point], float, bool], Evaluator],
    by_solver: Callable[[Projection, Point], NDArray] | None,
) -> Prepare:
    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        if by_solver is None or remembers_events(study):
            return by_kernel(points, accuracy, False)
        if population.growth is None:
            try:
                return by_kernel(points, accuracy, True)
            except OutOfReachError:
                pass
        projection = Projection(study, population, accuracy)
        return lambda point: np.minimum(by_solver(projection, point), 1.0)

    return prepare


def state_curves(beginning: Beginning) -> Prepare:
    """By unit, time and state."""
    study, population, first, _, spent, lags, _ = beginning

    def by_kernel(points: Sequence[Point], accuracy: float, strict: bool) -> Evaluator:
        pasts = [
            starting(np.flatnonzero(states).tolist(), unit, start, spent)
            for unit, (states, start) in enumerate(zip(first, population.starts, strict=True))
        ]
        return ConditionalStates(study, pasts, lags).prepare(population, points, accuracy, strict)

    def by_solver(projection: Projection, point: Point) -> NDArray:
        values = projection.probabilities(point, lags, spent, beginning.sources, _NOWHERE)
        return beginning.mix(point, values)

    return _either(study, population, by_kernel, by_solver)


def avoidance_curves(beginning: Beginning, target: States) -> Prepare:
    """By unit and time, with a last axis of one: the probability of not having reached a set."""
    study, population, first, _, spent, lags, _ = beginning
    others = study.graph.states - target
    is_outside = np.isin(sorted(study.graph.states), list(others))
    units, states = np.nonzero(first & is_outside)

    def by_kernel(points: Sequence[Point], accuracy: float, strict: bool) -> Evaluator:
        pasts = [
            starting([state], unit, population.starts[unit], spent)
            for unit, state in zip(units.tolist(), states.tolist(), strict=True)
        ]
        conditional = ConditionalProbabilities(
            study, pasts, lags[units], [Observation(others, others)]
        )
        inner = conditional.prepare(population, points, accuracy, strict) if pasts else None

        def evaluate(point: Point) -> NDArray:
            values = np.zeros((*lags.shape, 1))
            if inner is not None:
                chances = beginning.probabilities(point)[units, states]
                np.add.at(values, units, inner(point) * chances[:, None, None])
            return values

        return evaluate

    def by_solver(projection: Projection, point: Point) -> NDArray:
        values = projection.probabilities(point, lags, spent, beginning.sources, target)
        return beginning.mix(point, values)[..., is_outside].sum(axis=-1, keepdims=True)

    return _either(study, population, by_kernel, by_solver)


def _by_state(name: str, beginning: Beginning, times: NDArray, by_unit: Prepare) -> Estimand:
    study, counted_from = beginning.study, "the start" * beginning.is_relative
    coords = {"time": times, "state": study.graph.labels}
    return averaged(name, study, beginning.population, coords, by_unit, counted_from=counted_from)


def occupancy(study: Study, times: Any, request: Request) -> Estimand:
    """By profile, time and state."""
    beginning = read_beginning(study, request, times := read_times(times, -np.inf), "times")
    starts = beginning.population.starts
    estimand = _by_state("occupancy", beginning, times, state_curves(beginning))
    offset = (starts[0] if np.ptp(starts) == 0 else np.nan) if beginning.is_relative else 0.0
    return estimand._replace(start=request.start, state=request.state, offset=offset)


def survival(study: Study, times: Any, request: Request) -> Estimand:
    """By profile and time: the probability of not having been absorbed."""
    graph = study.graph
    if not graph.absorbing:
        raise ModelError(
            "No state is absorbing, so survival is always 1. Use occupancy() or first_passage()."
        )
    whole, alive = occupancy(study, times, request), sorted(graph.states - graph.absorbing)
    coords = {k: whole.coords[k] for k in ("profile", "time")}
    return whole.then(
        "survival", coords, lambda values: values[..., alive].sum(axis=-1), "probability"
    )


def first_passage(study: Study, times: Any, request: Request) -> Estimand:
    """By profile, time and state: the probability of having been there."""
    beginning = read_beginning(study, request, times := read_times(times, -np.inf), "times")
    curves = [avoidance_curves(beginning, frozenset({s})) for s in sorted(study.graph.states)]

    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        each = [curve(points, accuracy) for curve in curves]
        return lambda point: np.maximum(1 - np.concatenate([f(point) for f in each], axis=-1), 0)

    return _by_state("first passage", beginning, times, prepare)


def transition_probability(study: Study, times: Any, request: Request) -> Estimand:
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
    matter = study.is_dated if request.since_start else integrates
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

    def by_kernel(points: Sequence[Point], accuracy: float, strict: bool) -> Evaluator:
        pasts = [past(unit, state) for unit in range(len(before)) for state in range(size)]
        inner = ConditionalStates(study, pasts, lags).prepare(population, points, accuracy, strict)
        return lambda point: inner(point).reshape(-1, size, len(times), size).swapaxes(1, 2)

    def by_solver(projection: Projection, point: Point) -> NDArray:
        each = np.tile(lags, (len(before), 1))
        return projection.probabilities(point, each, spent, graph.states, _NOWHERE)

    return averaged(
        "transition probability",
        study,
        population,
        {"time": times, "from_state": graph.labels, "to_state": graph.labels},
        _either(study, population, by_kernel, None if before.any() else by_solver),
        counted_from="the origin" * bool(request.since_start),
    )


def from_first_rows(study: Study, lags: NDArray) -> tuple[Population, ConditionalStates]:
    """Each fitted subject's states after its first row, given that row and its covariates then."""
    histories = study.histories
    origin, first = histories.bounds[:-1], FollowUp(study.graph, histories, study.weights).first
    spent = histories.times[first] - histories.times[origin]
    on_calendar = histories.times[first] * study.is_dated
    apart = np.column_stack([histories.codes[origin], histories.codes[first], spent, on_calendar])
    population, pasts = Population(study, None, apart), []
    for unit, subject in enumerate(population.examples):
        positions = list(range(origin[subject], first[subject] + 1))
        seen = [histories.observations[code] for code in histories.codes[positions]]
        seen[-1] = seen[-1]._replace(conditions=len(seen) > 1)
        pasts.append(Past(unit, seen, histories.times[positions].tolist()))
    return population, ConditionalStates(study, pasts, lags)
