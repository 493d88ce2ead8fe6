"""What is asked of the package, and how far its answer may lie from the simulator's."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# 500 studies compare about 200,000 numbers. At this limit, under 1 run in 100 has a false alarm.
Z = 5.5
PATHS = 20_000
CELL_ERROR = 1e-3  # of the simulator's cells, as a fraction of a quantity's range


class Question(NamedTuple):
    """``ask(analysis)`` must be within ``limit`` of ``right``, except where that is NaN."""

    name: str
    ask: Callable
    right: np.ndarray
    limit: np.ndarray
    needs_data: bool = False
    warns: bool | None = False  # None: it may
    twin: bool = True  # whether a saved or relabelled fit must give the same answer


def mean(samples, weights=None, reach=1.0):
    """The mean over the last axis, and its limit. No sample is further than ``reach`` from another.

    The limit is Bernstein's, which also holds for events that are rare or never seen.
    """
    samples = np.asarray(samples, float)
    weights = np.ones(samples.shape[-1]) if weights is None else weights
    weights = weights / weights.sum()
    centre = samples @ weights
    error = np.sqrt((samples - centre[..., None]) ** 2 @ weights**2)
    return centre, Z * error + reach * (Z**2 / 2 * weights.max() + CELL_ERROR)


def summed(values, scale=0.0):
    """Values that were summed over fine cells, and their limits."""
    values = np.asarray(values, float)
    return values, 1e-4 * np.abs(values) + 1e-5 * scale


def stack(answers):
    """Join (values, limits) pairs along a new first axis."""
    return tuple(np.array(part) for part in zip(*answers, strict=True))


def read(prediction, **labels):
    """A prediction's estimate, by label, with its dims in the order given."""
    estimate = prediction.estimate
    places = {dim: [list(estimate[dim].values).index(x) for x in xs] for dim, xs in labels.items()}
    values = estimate.isel(places).transpose(*labels, ...).values
    return values.reshape([len(xs) for xs in labels.values()])
