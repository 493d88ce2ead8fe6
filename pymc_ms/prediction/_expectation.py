"""Discounted expectations up to a horizon: of the time in each state, and of moves."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import silenced, warn
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.graph import States
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import GIVEN, PRIOR
from pymc_ms.prediction._beginning import Beginning, averaged, read_beginning
from pymc_ms.prediction._curves import avoidance_curves
from pymc_ms.prediction._estimand import (
    Draw,
    Estimand,
    Function,
    Prepare,
    joined,
    read_number,
    read_times,
)
from pymc_ms.prediction._integrated_curves import integrate_curves
from pymc_ms.prediction._interpolation import interpolated
from pymc_ms.prediction._projection import Projection, remembers_events
from pymc_ms.prediction._request import Request

_NOWHERE: States = frozenset()
#: The units of an average by which its reach is judged.
_JUDGED = 20


def expectation(
    fitted: Fitted,
    horizon: Any,
    request: Request,
    discount: Any,
    target: States = _NOWHERE,
    counts_moves: bool = False,
) -> Estimand:
    """By profile, horizon if there are several, and a last axis that has no labels yet.

    That has the states, and with ``counts_moves`` then the edges. With a ``target`` it has just the
    time until that is reached.
    """
    study, discount = fitted.study_for(request.profiles), read_number(discount, "discount")
    ends = read_times(horizon, -np.inf, "horizon", endless=True)
    if discount < 0 and np.isinf(ends).any():
        raise ModelError("A negative discount= needs a finite horizon.")
    beginning = read_beginning(study, request, ends, "horizon")
    if study.has_data and fitted.result.method not in (GIVEN, PRIOR):
        _warn_of_reach(beginning, fitted.estimates, discount, target)
    make = partial(_by_unit, discount=discount, target=target, counts_moves=counts_moves)
    whole = averaged(
        "",
        study,
        beginning.population,
        {"time": ends},
        interpolated(beginning, make),
        "positive",
        "the start" * beginning.is_relative,
    )
    if np.ndim(horizon):
        return whole
    return whole.then("", {"profile": whole.coords["profile"]}, lambda own: own[:, 0], "positive")


def _by_unit(beginning: Beginning, discount: float, target: States, counts_moves: bool) -> Prepare:
    study = beginning.study
    if remembers_events(study):
        moves = [_once(beginning, discount, edge) for edge in study.graph.edges * counts_moves]
        times = integrate_curves(beginning, discount, target)
        return joined([times, *moves], partial(np.concatenate, axis=-1))
    others, given = (
        sorted(study.graph.states - target),
        (beginning.spent, beginning.sources, target),
    )

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        options: dict[str, Any] = {"discount": discount, "counts_moves": counts_moves}
        projection = Projection(study, beginning.population, accuracy, **options)

        def evaluate(point: Draw) -> NDArray:
            values = beginning.mix(point, projection.times(point, beginning.lags, *given))
            return values[..., others].sum(axis=-1, keepdims=True) if target else values

        return evaluate

    return prepare


def _once(beginning: Beginning, discount: float, edge: tuple[int, int]) -> Prepare:
    """A move between events, which is made at most once, from the chance of not having made it."""
    is_endless, barred = np.isinf(beginning.lags), frozenset({edge})
    if is_endless.any() and not discount:
        raise ModelError(
            "Where a hazard reads the time of an earlier event, moves are counted to a finite "
            "horizon, or with a discount=. Give a far one."
        )
    ends = np.where(is_endless, 0.0, beginning.lags)
    factors = (np.exp(-discount * ends) * ~is_endless)[..., None]
    parts = [avoidance_curves(beginning._replace(lags=ends), _NOWHERE, barred)]
    parts += [integrate_curves(beginning, discount, _NOWHERE, barred)] if discount else []
    return joined(parts, lambda own: np.maximum(1 - factors * own[0] - discount * sum(own[1:]), 0))


def _warn_of_reach(
    beginning: Beginning, estimates: NDArray, discount: float, target: States
) -> None:
    """Say so if over half of the time that is counted lies where no subject was followed."""
    study, population = beginning.study, beginning.population
    histories, reach = study.histories, population.within_the_data()
    reach = np.maximum(reach, (histories.times[histories.bounds[1:] - 1] - histories.origins).max())
    if study.is_dated:
        reach = np.maximum(histories.times.max() - population.starts, 1e-9 * reach)
    horizons = beginning.lags.max(axis=1)
    if (horizons <= 2 * reach).all():
        return
    beginning = beginning._replace(lags=np.column_stack([np.minimum(reach, horizons), horizons]))
    if population.is_average and len(reach) > _JUDGED:
        beginning = beginning.only(np.linspace(0, len(reach) - 1, _JUDGED).astype(int))
    with silenced(FitWarning):
        values = _by_unit(beginning, discount, target, False)([(estimates, None)], 1e-4)(
            (estimates, None)
        )
    times = values[..., 0] if target else np.delete(values, list(study.graph.absorbing), -1).sum(-1)
    within, whole = (
        (beginning.population.weights @ times)[:, None]
        if population.is_average
        else population.average(times, (estimates, None)).T
    )
    with np.errstate(invalid="ignore"):
        shares = np.where(np.isfinite(whole), np.nan_to_num(1 - within / whole), 0.0)
    if shares.max() > 0.5:
        warn(
            f"{shares.max():.0%} of the expected time lies beyond the follow-up of the data, so it "
            "rests on how the hazards are extrapolated. Report a nearer horizon too, and compare "
            "other families.",
            FitWarning,
        )
