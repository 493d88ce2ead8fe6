"""Integrals over one sojourn, by double-exponential rules."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.special import log_expit

from pymc_ms._messages import warn
from pymc_ms.errors import FitWarning
from pymc_ms.prediction._estimand import Evaluator, Point


def sojourn_nodes(breaks: NDArray, step: float, unit: float) -> tuple[NDArray, NDArray, NDArray]:
    """Log durations and log weights between ``breaks``, which may end at inf; and their pieces."""
    parts = []
    for piece, (low, high) in enumerate(zip(breaks, breaks[1:], strict=False)):
        u = np.arange(-6.2 if low == 0 else -3.0, 4.5 if high == np.inf else 3.0, step)
        with np.errstate(divide="ignore"):
            if high == np.inf:
                log_offset = np.log(max(unit, low)) + np.pi / 2 * np.sinh(u)
                log_weight = log_offset + np.log(np.pi / 2 * np.cosh(u) * step)
            else:
                log_offset = np.log(high - low) + log_expit(np.pi * np.sinh(u))
                log_weight = (
                    log_offset + log_expit(-np.pi * np.sinh(u)) + np.log(np.pi * np.cosh(u) * step)
                )
            parts.append(
                (np.logaddexp(np.log(low), log_offset), log_weight, np.full(len(u), piece))
            )
    log_durations, log_weights, pieces = map(np.concatenate, zip(*parts, strict=True))
    return log_durations, log_weights, pieces


def settled(
    with_step: Callable[[float], Evaluator],
) -> Callable[[Sequence[Point], float], Evaluator]:
    """An `Estimand.prepare` that halves the step until the result stops changing."""

    def prepare(points: Sequence[Point], accuracy: float) -> Evaluator:
        before = None
        for halvings in range(3, 10):
            function = with_step(0.5**halvings)
            values = np.array([function(point) for point in points])
            if before is not None:
                with np.errstate(invalid="ignore"):
                    change = np.nan_to_num(
                        np.abs(values - before) / (np.abs(values) + 1e-3), nan=0.0
                    )
                if change.mean(axis=0).max() <= 10 * accuracy:
                    return function
            before = values
        warn("An integral over a sojourn did not settle. Check for an extreme shape.", FitWarning)
        return function

    return prepare
