"""Importance weights: what they are worth, and equally weighted draws from them."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax


def normalised(log_weights: NDArray) -> NDArray:
    """Weights that sum to 1. A log that is no number counts as a weight of 0."""
    return softmax(np.nan_to_num(log_weights, nan=-1e300, neginf=-1e300))


def effective_size(weights: NDArray) -> float:
    """Kish's number of independent draws that some weights are worth."""
    return float(weights.sum() ** 2 / (weights @ weights))


def resample(weights: NDArray, size: int, rng: np.random.Generator) -> NDArray:
    """Systematic resampling. The places come in order, so a chain stays a chain."""
    totals = np.cumsum(weights)
    places = np.searchsorted(totals, (np.arange(size) + rng.random()) / size * totals[-1], "right")
    return np.minimum(places, len(weights) - 1)
