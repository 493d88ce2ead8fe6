"""Pareto-smoothed importance weights, and the verdict on them (Vehtari and others, 2024)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms.backend._compat import pareto_smoothed
from pymc_ms.inference._weights import effective_size, normalised, resample

#: With a heavier tail than this, no practical number of draws gives a reliable estimate.
MOST_K = 0.7
#: A tail is fitted to this many draws or more. Log weights within this of one another have none.
_FEWEST, _EQUAL = 50, 1e-9


class Correction(NamedTuple):
    """Weights by chain and draw, and the shape of their tail; NaN if there are too few to tell."""

    weights: NDArray
    pareto_k: float

    @classmethod
    def of(cls, log_weights: NDArray) -> "Correction":
        """From the logs of the exact density over the one that was sampled."""
        logs, k = np.nan_to_num(log_weights, nan=-np.inf, neginf=-np.inf).ravel(), np.nan
        logs = np.maximum(logs - logs.max(), -700.0)
        if np.ptp(logs) < _EQUAL:
            k = 0.0
        elif len(logs) >= _FEWEST:
            logs, k = pareto_smoothed(logs)
        return cls(normalised(logs).reshape(log_weights.shape), k)

    @property
    def efficiency(self) -> float:
        """What a draw is worth, against one from the exact posterior."""
        return effective_size(self.weights.ravel()) / self.weights.size

    def is_poor(self, least_efficiency: float) -> bool:
        """Whether the weights cannot be trusted, or cost too many draws."""
        return self.pareto_k > MOST_K or self.efficiency < least_efficiency

    def places(self, rng: np.random.Generator) -> NDArray:
        """By chain, the draws to keep. Repeats are neighbours, so ESS counts them as one."""
        return np.array([resample(own + 1e-300, len(own), rng) for own in self.weights])
