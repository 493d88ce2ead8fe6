"""The first state and start time of each profile or subject, and the lags from there."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms.design._options import state_of
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.prediction._closed_forms import product
from pymc_ms.prediction._estimand import Draw, Estimand, Function, Prepare, read_number
from pymc_ms.prediction._population import Population
from pymc_ms.prediction._request import (
    Request,
    check_clock,
    counts_from_start,
    population_for,
    read_starts,
)


class Beginning(NamedTuple):
    """Each unit at its start."""

    study: Study
    population: Population
    #: By unit and state: whether it may be the first.
    first: NDArray
    #: Whether ``initial=`` gives their probabilities. Otherwise those are equal.
    is_modelled: bool
    #: The time already spent in that state.
    spent: float
    #: By unit and time.
    lags: NDArray
    is_relative: bool

    @property
    def sources(self) -> States:
        """The states in which any unit may be."""
        return frozenset(np.flatnonzero(self.first.any(axis=0)).tolist())

    def probabilities(self, point: Draw) -> NDArray:
        """By unit and first state."""
        logits = np.where(self.first, 0.0, -np.inf)
        if self.is_modelled:
            initial = self.study.design.process.initial
            logits[:, list(initial)] = self.population.parameters(*point)[:, list(initial.values())]
        return softmax(logits, axis=1)

    def mix(self, point: Draw, by_first_state: NDArray) -> NDArray:
        """By unit, time and state, from values that are by first state too."""
        return product(self.probabilities(point)[:, None, :, None], by_first_state).sum(axis=2)


def read_beginning(study: Study, request: Request, times: NDArray, option: str) -> Beginning:
    """The first state is ``state=``; or as ``initial=`` says; or each fitted subject's own."""
    graph, histories, initial = study.graph, study.histories, study.design.process.initial
    if request.duration is not None and request.state is None:
        raise ModelError("duration= is the time already spent in a state. Name it with state=.")
    spent = 0.0 if request.duration is None else read_number(request.duration, "duration", 0)
    given = None if request.state is None else state_of(request.state, graph, "state=")
    starts = read_starts(study, request, bool(request.since_start))
    is_relative = counts_from_start(study, request, starts, times, option)
    codes = histories.codes[histories.bounds[:-1]]
    is_own = request.profiles is None and given is None and not initial
    population = population_for(study, request, starts, is_relative, [codes] * is_own)
    check_clock(study, population.starts - spent, "That duration=")
    table = [[s in seen.states for s in sorted(graph.states)] for seen in histories.observations]
    if is_own:
        first = np.array(table)[codes[population.examples]]
    else:
        states = [given] if given is not None else list(initial) or [study.usual_first_state]
        first = np.tile(np.isin(sorted(graph.states), states), (len(population.starts), 1))
    lags = np.maximum(times - population.starts[:, None] * (not is_relative), 0.0)
    is_modelled = bool(initial) and given is None
    return Beginning(study, population, first, is_modelled, spent, lags, is_relative)


def averaged(
    name: str,
    study: Study,
    population: Population,
    coords: dict[str, Any],
    by_unit: Prepare,
    scale: str = "probability",
    counted_from: str = "",
) -> Estimand:
    """An estimand whose first axis is by profile, from a function whose first is by unit."""

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        inner = by_unit(points, accuracy)
        return lambda point: population.average(inner(point))

    label = f"{study.panel.time_column}{counted_from and ' since '}{counted_from}"
    coords = {"profile": population.labels, **coords}
    estimand = Estimand(name, coords, prepare, scale, population.descriptions, label)
    return estimand._replace(covariates=population.profiles)
