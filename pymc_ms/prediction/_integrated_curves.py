"""Expected times as integrals of the kernel's probabilities, for hazards that remember events.

The renewal solver holds only the time at which a state was entered. Here the axis is cut
geometrically from the start, and at each kink, and each piece has a Gauss rule.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.errors import FitWarning
from pymc_ms.graph import States
from pymc_ms.prediction._beginning import Beginning
from pymc_ms.prediction._closed_forms import product
from pymc_ms.prediction._curves import avoidance_curves, state_curves
from pymc_ms.prediction._estimand import Draw, Function, Prepare

_SIZES = (5, 8, 12, 18, 28)
_RATIO, _MOST_STEPS = 4.0, 16
#: A probability that no longer matters, and the relative error that is aimed at.
_NEGLIGIBLE, _TOLERANCE = 1e-9, 1e-5


def integrate_curves(
    beginning: Beginning,
    discount: float,
    target: States,
    barred: frozenset[tuple[int, int]] = frozenset(),
) -> Prepare:
    """By unit, horizon and state; or on an axis of one, the time until what is avoided."""
    avoids = bool(target or barred)
    study, horizons, graph = beginning.study, beginning.lags, beginning.study.graph
    is_final = np.isin(sorted(graph.states), list(graph.absorbing))

    def curves(lags: NDArray, points: Sequence[Draw], accuracy: float) -> Function:
        own = beginning._replace(lags=np.broadcast_to(lags, (len(horizons), lags.shape[-1])))
        return (avoidance_curves(own, target, barred) if avoids else state_curves(own))(
            points, accuracy
        )

    def scan(points: Sequence[Draw]) -> tuple[float, float, Function]:
        """Lags before which little has happened, and after which nothing does; and the states."""

        def states_at(lag: float, accuracy: float) -> Function:
            own = beginning._replace(lags=np.full((len(horizons), 1), lag))
            return state_curves(own)(points, accuracy)

        near = far = min(study.exposure.span, horizons.max())
        first = np.array([beginning.probabilities(point) for point in points])
        for _ in range(_MOST_STEPS):
            early = states_at(near, 1e-4)
            if np.abs([early(point)[:, 0] for point in points] - first).max() < 0.02:
                break
            near /= _RATIO
        for step in range(_MOST_STEPS):
            last = states_at(far, 1e-7)
            moving = max(last(point)[..., ~is_final].sum(axis=-1).max() for point in points)
            is_over = moving * np.exp(-discount * far) < _NEGLIGIBLE
            if is_over or far >= horizons.max() or step == _MOST_STEPS - 1:
                break
            far = min(far * _RATIO, horizons.max())
        return near, far, last

    def with_rule(edges: NDArray, size: int, points: Sequence[Draw], accuracy: float) -> Function:
        roots, weights = leggauss(size)
        lengths, is_first = np.diff(edges)[..., None], edges[:, :-1, None] == 0
        x = np.where(is_first, ((1 + roots) / 2) ** 2, (1 + roots) / 2)  # it may start as a root
        lags = (edges[:, :-1, None] + lengths * x).reshape(len(edges), -1)
        weights = lengths * weights * np.where(is_first, 1 + roots, 1) / 2
        weights = weights.reshape(lags.shape) * np.exp(-discount * lags)
        matrix = weights[:, None] * (lags[:, None] < horizons[..., None])
        inner = curves(lags, points, accuracy / 10)
        return lambda point: matrix @ inner(point)

    @cache
    def report() -> None:
        warn("An integral over time missed its error. Try a nearer horizon.", FitWarning)

    def prepare(points: Sequence[Draw], accuracy: float) -> Function:
        near, far, last = scan(points)
        edges, before = _edges(beginning, near, far), None
        for size in _SIZES:
            fine = with_rule(edges, size, points, accuracy)
            values = np.array([fine(point) for point in points])
            floor = _NEGLIGIBLE * near
            if before is not None and (abs(values - before) <= _TOLERANCE * values + floor).all():
                break
            before = values
        else:
            report()
        rest = np.maximum(horizons - far, 0.0)[..., None]
        rest = (
            -np.expm1(-discount * rest) / discount * np.exp(-discount * far) if discount else rest
        )
        at_end = curves(np.array([far]), points, accuracy) if avoids else last

        def evaluate(point: Draw) -> NDArray:
            """After `far`, only what is absorbed adds time, unless the rest never settled."""
            moving = last(point)[..., ~is_final].sum(axis=-1, keepdims=True)
            if (product(moving, np.minimum(rest, far)) > 1e-6 * far).any():
                report()
            ends = at_end(point)
            return fine(point) + product(
                np.where(ends > 1e-7 + moving * (moving < 1e-6), ends, 0), rest
            )

        return evaluate

    return prepare


def _edges(beginning: Beginning, near: float, far: float) -> NDArray:
    """By unit, the sorted ends of the pieces."""
    study, starts = beginning.study, beginning.population.starts[:, None]
    hazards = study.design.hazards
    steps = near * _RATIO ** np.arange(-2, np.ceil(np.log(far / near) / np.log(_RATIO)))
    durations = [d - s for h in hazards for d in h.kinks("reset") for s in {0.0, beginning.spent}]
    shared = np.unique([0.0, far, *steps, *durations]) + 0 * starts
    dated = np.unique([time for hazard in hazards for time in hazard.kinks("forward")]) - starts
    edges = np.sort(np.clip(np.hstack([shared, dated, beginning.lags]), 0.0, far), axis=1)
    return edges[:, np.r_[True, np.diff(edges).any(axis=0)]]
