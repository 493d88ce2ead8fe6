"""Maximising a smooth function: Fisher scoring at first, and then BFGS updates."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

#: The climb ends when a full step promises less than this.
_LEAST_GAIN = 1e-7
_LONGEST_STEP, _MOST_STEPS = 1.0, 300


def ascend(
    evaluate: Callable[[NDArray], tuple[float, NDArray]],
    curvature: Callable[[NDArray], NDArray],
    start: NDArray,
    box: float,
) -> tuple[NDArray, float]:
    """Climb until the top, or until some coordinate has moved by ``box``.

    ``curvature`` gives a positive definite guess at minus the Hessian.
    """
    position, (value, gradient), gain = start, evaluate(start), np.inf
    for count in range(_MOST_STEPS if np.isfinite(value) else 0):
        if gain > 10 or count % 40 == 0:  # far from the top, old updates mislead
            matrix = curvature(position)
            if not np.isfinite(matrix).all():
                matrix = np.eye(len(start)) * max(np.abs(gradient).max(), 1.0)
        step = _bounded_step(matrix, gradient, min(_LONGEST_STEP, box))
        if not step @ gradient > 2 * _LEAST_GAIN:
            break
        found = _search_line(evaluate, position, step, value, step @ gradient, box)
        if found is None:
            break
        step, new_value, new_gradient = found
        matrix = _update(matrix, step, gradient - new_gradient)
        position = position + step
        gain = new_value - value
        value = new_value
        gradient = new_gradient
        if np.abs(position - start).max() >= box:
            break
    return position, value


def _bounded_step(matrix: NDArray, gradient: NDArray, longest: float) -> NDArray:
    """Newton's step, cut along each axis of the matrix, so that a flat one slows no other."""
    curvatures, axes = np.linalg.eigh(matrix)
    floor = max(1e-15 * curvatures[-1], 1e-300)
    return axes @ np.clip(axes.T @ gradient / np.maximum(curvatures, floor), -longest, longest)


def _search_line(
    evaluate: Callable[[NDArray], tuple[float, NDArray]],
    position: NDArray,
    step: NDArray,
    value: float,
    slope: float,
    box: float,
) -> tuple[NDArray, float, NDArray] | None:
    """Shorten a step until it gains, or lengthen it while the slope stays steep."""
    length, best = 1.0, None
    for _ in range(30):
        new_value, gradient = evaluate(position + length * step)
        if new_value > (value + 1e-4 * length * slope if best is None else best[1]):
            best = length * step, new_value, gradient
            room = min(_LONGEST_STEP, box) / np.abs(best[0]).max()
            if length < 1 or gradient @ step < 0.7 * slope or room < 1.5:
                break
            length *= min(4.0, room)
        elif best is not None or length * slope < _LEAST_GAIN / 100:
            break
        else:
            parabola = length * slope / (2 * (length * slope + value - new_value))
            length *= min(max(parabola, 0.1), 0.5)
    return best


def _update(matrix: NDArray, step: NDArray, change: NDArray) -> NDArray:
    """BFGS, with Powell's damping to keep the matrix positive definite."""
    with np.errstate(all="ignore"):
        expected = matrix @ step
        bend, seen = step @ expected, step @ change
        if seen < 0.1 * bend:
            fraction = 0.9 * bend / (bend - seen)
            change = fraction * change + (1 - fraction) * expected
        updated = (
            matrix
            - np.outer(expected, expected / bend)
            + np.outer(change, change / (step @ change))
        )
    return updated if np.isfinite(updated).all() else matrix
