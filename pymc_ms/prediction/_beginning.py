"""The first state and start time of each profile or subject, and the lags from there."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms.design._options import state_of
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.graph import States
from pymc_ms.prediction._closed_forms import product
from pymc_ms.prediction._doubtful_starts import check_start
from pymc_ms.prediction._estimand import (
    AVERAGED,
    OWN,
    Draw,
    Estimand,
    Function,
    Prepare,
    read_number,
    read_times,
)
from pymc_ms.prediction._request import (
    Request,
    check_clock,
    counts_from_start,
    population_for,
    read_starts,
)
from pymc_ms.prediction.covariates._population import Population, read_profiles


class Beginning(NamedTuple):
    """Each unit at its start."""

    study: Study
    population: Population
    #: By unit and state: its share as the first; or whether it may be that.
    first: NDArray
    #: Whether ``initial=`` gives their probabilities. Otherwise the shares do.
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

    def only(self, units: NDArray) -> "Beginning":
        """Some of the units."""
        population = self.population.only(units)
        return self._replace(population=population, first=self.first[units], lags=self.lags[units])

    def probabilities(self, point: Draw) -> NDArray:
        """By unit and first state."""
        with np.errstate(divide="ignore"):
            logits = np.log(1.0 * self.first)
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
    given = None if request.state is None else _shares(study, request.state)
    if np.ndim(request.start):
        request, starts = _with_own_starts(request)
    else:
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
        usual = np.isin(sorted(graph.states), list(initial) or [study.usual_first_state])
        first = np.tile(usual if given is None else given, (len(population.starts), 1))
    check_start(study, request, set(np.flatnonzero(first.any(axis=0)).tolist()))
    lags = np.maximum(times - population.starts[:, None] * (not is_relative), 0.0)
    is_modelled = bool(initial) and given is None
    return Beginning(study, population, first, is_modelled, spent, lags, is_relative)


def _shares(study: Study, state: Any) -> NDArray:
    """By state, from one state or from each one's probability."""
    if not isinstance(state, Mapping):
        return np.arange(len(study.graph.labels)) == state_of(state, study.graph, "state=")
    shares = np.zeros(len(study.graph.labels))
    for label, share in state.items():
        shares[state_of(label, study.graph, "state=")] = read_number(share, "state", 0)
    if abs(shares.sum() - 1) > 1e-6:
        raise ModelError(f"The probabilities in state= sum to {shares.sum():g}. Make that 1.")
    return shares


def _with_own_starts(request: Request) -> tuple[Request, NDArray]:
    """A start for each profile. A single profile is repeated, and labelled by its starts."""
    starts, profiles = read_times(request.start, -np.inf, "start"), read_profiles(request.profiles)
    if len(starts) > 1 and (profiles is None or len(profiles) not in (1, len(starts))):
        raise ModelError(
            "Several values of start= need profiles= with a row for each, or with one row for all. "
            "A model with no covariates takes profiles={}."
        )
    if profiles is not None and len(profiles) < len(starts):
        profiles = profiles.iloc[[0] * len(starts)].set_axis(starts)
    return request._replace(profiles=profiles), starts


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
        return lambda point: population.average(inner(point), point)

    label = f"{study.panel.time_label}{counted_from and ' since '}{counted_from}"
    coords = {"profile": population.labels, **coords}
    estimand = Estimand(name, coords, prepare, scale, population.descriptions, label)
    final = [study.graph.labels[state] for state in study.graph.absorbing]
    new, has_known = population.groups()
    are_set = {group.column for group in study.design.groups} <= set(population.scenario.columns)
    return estimand._replace(
        new_groups=new,
        fitted_effects=(AVERAGED if population.is_average and not are_set else OWN) * has_known,
        covariates=population.profiles,
        is_random=population.scenario.bootstrap,
        final=final,
    )
