"""The probabilities of being in each state, or of having been there."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._observations import Observation, possible_states
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.likelihood._choice import is_markov
from pymc_ms.model._options import state_of
from pymc_ms.model._problem import Problem
from pymc_ms.prediction._estimand import Estimand, Evaluator, Point, read_times
from pymc_ms.prediction._futures import Futures, Past, StateFutures, starting
from pymc_ms.prediction._population import Population, default_start, usual_first_state


def beginnings(
    problem: Problem, profiles: Any, start: float | None, state: Hashable
) -> tuple[Population, list[Past], float]:
    """Each unit at the start: in ``state``; or by initial=; or as the fitted subjects were."""
    histories = problem.histories
    begin = default_start(problem) if start is None else read_times(start, -np.inf, "start")[0]
    if begin < 0 and any(hazard.family._clock == "forward" for hazard in problem.design.hazards):
        raise ModelError(f"start={begin:g} is negative, but a forward clock starts at 0.")
    codes, initial = histories.codes[histories.bounds[:-1]], problem.design.process.initial
    is_own = profiles is None and state is None and not initial
    population = Population(problem, profiles, codes if is_own else None)
    if is_own:
        each = [histories.observations[code].states for code in codes[population.examples]]
    else:
        usual = [
            usual_first_state(problem)
            if state is None
            else state_of(state, problem.graph, "state=")
        ]
        each = [frozenset(initial if initial and state is None else usual)] * len(
            population.weights
        )
    return population, [starting(states, unit, begin) for unit, states in enumerate(each)], begin


def describe(
    name: str,
    problem: Problem,
    population: Population,
    coords: dict[str, Any],
    prepare: Any,
    scale: str = "probability",
) -> Estimand:
    """An estimand whose first axis is by profile."""
    coords = {"profile": population.labels, **coords}
    return Estimand(
        name, coords, prepare, scale, population.descriptions, str(problem.panel._time_column)
    )


def _averaged(futures: Futures, population: Population, arrange: Any = None) -> Any:
    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        inner = futures.prepare(population, points, accuracy)
        return lambda point: population.average(arrange(inner(point)) if arrange else inner(point))

    return prepare


def occupancy(
    problem: Problem, times: Any, profiles: Any, start: float | None, state: Hashable
) -> Estimand:
    """By profile, time and state."""
    population, pasts, begin = beginnings(problem, profiles, start, state)
    times = read_times(times, begin)
    futures = StateFutures(problem, pasts, times - begin)
    coords = {"time": times, "state": problem.graph.labels}
    return describe("occupancy", problem, population, coords, _averaged(futures, population))


def survival(
    problem: Problem, times: Any, profiles: Any, start: float | None, state: Hashable
) -> Estimand:
    """By profile and time: the probability of not having been absorbed."""
    graph, whole = problem.graph, occupancy(problem, times, profiles, start, state)
    if not graph.absorbing:
        raise ModelError(
            "No state is absorbing, so survival is always 1. Use occupancy() or first_passage()."
        )
    alive = sorted(graph.states - graph.absorbing)
    coords = {k: whole.coords[k] for k in ("profile", "time")}
    return whole.then(
        "survival", coords, lambda values: values[..., alive].sum(axis=-1), "probability"
    )


def avoidance(
    problem: Problem,
    times: Any,
    profiles: Any,
    start: float | None,
    state: Hashable,
    targets: Sequence[States],
) -> Estimand:
    """By profile, time and set of states: the probability of never yet having been in the set."""
    population, pasts, begin = beginnings(problem, profiles, start, state)
    times, graph = read_times(times, begin), problem.graph
    now, parts = StateFutures(problem, pasts, np.zeros(1)), []
    for target in targets:
        pairs = [
            (past.unit, s) for past in pasts for s in sorted(past.observations[0].states - target)
        ]
        outside = Observation(graph.states - target, graph.states - target)
        futures = Futures(
            problem, [starting([s], unit, begin) for unit, s in pairs], times - begin, [outside]
        )
        parts.append((futures, np.array(pairs, int).reshape(-1, 2).T))

    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        first = now.prepare(population, points, accuracy)
        inner = [
            (futures.prepare(population, points, accuracy), places) for futures, places in parts
        ]

        def evaluate(point: Point) -> NDArray:
            shares, values = first(point)[:, 0], np.zeros((len(pasts), len(times), len(targets)))
            for index, (function, (units, states)) in enumerate(inner):
                np.add.at(
                    values[..., index],
                    units,
                    function(point)[..., 0] * shares[units, states][:, None],
                )
            return population.average(values)

        return evaluate

    return describe(
        "avoidance", problem, population, {"time": times, "state": range(len(targets))}, prepare
    )


def first_passage(
    problem: Problem, times: Any, profiles: Any, start: float | None, state: Hashable
) -> Estimand:
    """By profile, time and state: the probability of having been there."""
    graph = problem.graph
    never = avoidance(
        problem, times, profiles, start, state, [frozenset({s}) for s in sorted(graph.states)]
    )
    return never.then(
        "first passage",
        {**never.coords, "state": graph.labels},
        lambda p: np.maximum(1 - p, 0),
        "probability",
    )


def transition_probability(
    problem: Problem, start: float, times: Any, profiles: Any, duration: float | None
) -> Estimand:
    """By profile, time, the state at ``start`` and the state then."""
    graph = problem.graph
    begin = read_times(start, -np.inf, "start")[0]
    population = Population(problem, profiles)
    times, origin = read_times(times, begin), default_start(problem)
    spent = None if duration is None else read_times(duration, 0, "duration")[0]
    entry = (
        begin
        if is_markov(problem.design.process)
        else min(origin, begin)
        if spent is None
        else begin - spent
    )
    if entry < 0 and any(hazard.family._clock == "forward" for hazard in problem.design.hazards):
        raise ModelError(
            "That start= and duration= lead back before 0, where a forward clock starts."
        )
    initial, pasts = frozenset(problem.design.process.initial or [usual_first_state(problem)]), []
    integrates = spent is None and entry < begin
    for unit in range(len(population.weights)):
        for state in sorted(graph.states):
            here = frozenset({state})
            past = [
                Observation(initial, frozenset()),
                Observation(here, graph.states, conditions=True),
            ]
            if not (integrates and all(possible_states(graph, past))):
                past = [
                    Observation(here, frozenset()),
                    Observation(here, frozenset(), conditions=True),
                ]
            is_fresh = entry == begin or state in graph.absorbing
            pasts.append(
                starting(here, unit, begin) if is_fresh else Past(unit, past, [entry, begin])
            )
    futures = StateFutures(problem, pasts, times - begin)
    size = len(graph.labels)

    def arrange(values: NDArray) -> NDArray:
        return values.reshape(-1, size, len(times), size).transpose(0, 2, 1, 3)

    coords = {"time": times, "from_state": graph.labels, "to_state": graph.labels}
    return describe(
        "transition probability",
        problem,
        population,
        coords,
        _averaged(futures, population, arrange),
    )


def from_first_rows(problem: Problem, lags: NDArray) -> tuple[Population, StateFutures]:
    """Each fitted subject's states after its first row, given that row and its covariates then."""
    histories = problem.histories
    origin, first = histories.bounds[:-1], FollowUp(problem.graph, histories, problem.weights).first
    is_dated = any(h.family._clock == "forward" or h.time_slots for h in problem.design.hazards)
    spent = histories.times[first] - histories.times[origin]
    apart = np.column_stack(
        [histories.codes[origin], histories.codes[first], spent, histories.times[first] * is_dated]
    )
    population, pasts = Population(problem, None, apart), []
    for unit, subject in enumerate(population.examples):
        positions = list(range(origin[subject], first[subject] + 1))
        seen = [histories.observations[code] for code in histories.codes[positions]]
        seen[-1] = seen[-1]._replace(conditions=len(seen) > 1)
        pasts.append(Past(unit, seen, histories.times[positions].tolist()))
    return population, StateFutures(problem, pasts, lags)
