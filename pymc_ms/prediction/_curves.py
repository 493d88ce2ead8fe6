"""The probabilities of being in each state, or of having been there.

They are the likelihoods of invented histories. Where covariates advance, or a cycle is too fast
for the kernel, they come from the renewal solver.
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._observations import Observation
from pymc_ms.design._study import Study
from pymc_ms.graph import States
from pymc_ms.likelihood._invented import OutOfReachError
from pymc_ms.prediction._beginning import Beginning
from pymc_ms.prediction._conditional import (
    ConditionalProbabilities,
    ConditionalStates,
    Past,
    starting,
)
from pymc_ms.prediction._estimand import (
    Draw,
    Function,
    Prepare,
    joined,
)
from pymc_ms.prediction._projection import Projection, remembers_events
from pymc_ms.prediction.covariates._population import Population

_NOWHERE: States = frozenset()


def kernel_or_solver(
    study: Study,
    population: Population,
    by_kernel: Callable[[Sequence[Draw], float, bool], Function],
    by_solver: Callable[[Projection, Draw], NDArray] | None,
) -> Prepare:
    """The kernel, where it can give the probabilities; and otherwise the renewal solver."""

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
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
    if first.dtype != bool:  # a given mix, whose states the kernel would weigh equally
        shares, states = first[0], np.flatnonzero(first[0])
        each = (np.broadcast_to(np.arange(len(shares)) == state, first.shape) for state in states)
        curves = [state_curves(beginning._replace(first=own)) for own in each]
        return joined(curves, lambda values: np.tensordot(shares[states], values, 1))

    def by_kernel(points: Sequence[Draw], accuracy: float, strict: bool) -> Function:
        pasts = [
            starting(np.flatnonzero(states).tolist(), unit, start, spent)
            for unit, (states, start) in enumerate(zip(first, population.starts, strict=True))
        ]
        return ConditionalStates(study, pasts, lags).prepare(population, points, accuracy, strict)

    def by_solver(projection: Projection, point: Draw) -> NDArray:
        values = projection.probabilities(point, lags, spent, beginning.sources, _NOWHERE)
        return beginning.mix(point, values)

    return kernel_or_solver(study, population, by_kernel, by_solver)


def avoidance_curves(
    beginning: Beginning, target: States, barred: frozenset[tuple[int, int]] = frozenset()
) -> Prepare:
    """By unit and time, with a last axis of one: the probability of not having reached a set.

    Where hazards remember events, some ``barred`` moves can be avoided too.
    """
    study, population, first, _, spent, lags, _ = beginning
    others = study.graph.states - target
    is_outside = np.isin(sorted(study.graph.states), list(others))
    units, states = np.nonzero(first * is_outside)

    def by_kernel(points: Sequence[Draw], accuracy: float, strict: bool) -> Function:
        pasts = [
            starting([state], unit, population.starts[unit], spent)
            for unit, state in zip(units.tolist(), states.tolist(), strict=True)
        ]
        conditional = ConditionalProbabilities(
            study, pasts, lags[units], [Observation(others, others, barred=barred)]
        )
        inner = conditional.prepare(population, points, accuracy, strict) if pasts else None

        def evaluate(point: Draw) -> NDArray:
            values = np.zeros((*lags.shape, 1))
            if inner is not None:
                chances = beginning.probabilities(point)[units, states]
                np.add.at(values, units, inner(point) * chances[:, None, None])
            return values

        return evaluate

    def by_solver(projection: Projection, point: Draw) -> NDArray:
        values = projection.probabilities(point, lags, spent, beginning.sources, target)
        return beginning.mix(point, values)[..., is_outside].sum(axis=-1, keepdims=True)

    return kernel_or_solver(study, population, by_kernel, by_solver)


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
