"""A mixture of normal distributions, fitted to weighted draws, to propose more like them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp, softmax

from pymc_ms.inference._weights import effective_size, resample

_MOST_PARTS, _STEPS = 8, 12


class Proposal(NamedTuple):
    """Each part has its chance, its mean, and a root of its covariance."""

    chances: NDArray
    means: NDArray
    roots: NDArray

    @classmethod
    def standard(cls, size: int) -> "Proposal":
        """The standard normal distribution."""
        return cls(np.ones(1), np.zeros((1, size)), np.eye(size)[None])

    def draw(self, size: int, rng: np.random.Generator) -> NDArray:
        """By draw and value."""
        parts = resample(self.chances, size, rng)
        noise = rng.standard_normal((size, self.means.shape[1], 1))
        return self.means[parts] + (self.roots[parts] @ noise)[..., 0]

    def log_terms(self, values: NDArray) -> NDArray:
        """By part and draw, the log of its term in the density, up to one constant."""
        standard = (values - self.means[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)
        heights = np.log(self.chances) - np.linalg.slogdet(self.roots)[1]
        return heights[:, None] - (standard**2).sum(axis=-1) / 2

    def log_density(self, values: NDArray) -> NDArray:
        """Up to one constant."""
        return logsumexp(self.log_terms(values), axis=0)

    def mixed(self, other: "Proposal", chance: float) -> "Proposal":
        """With some chance of another in its place."""
        chances = np.r_[(1 - chance) * self.chances, chance * other.chances]
        return Proposal(chances, np.r_[self.means, other.means], np.r_[self.roots, other.roots])

    def log_ratio(self, values: NDArray) -> NDArray:
        """The log of its density over the standard normal one."""
        return self.log_density(values) + (values**2).sum(axis=1) / 2


def fit_proposal(values: NDArray, weights: NDArray, rng: np.random.Generator) -> Proposal:
    """By the EM algorithm."""
    worth, size = effective_size(weights), values.shape[1]
    n_parts = int(np.clip(worth // (8 * size), 1, _MOST_PARTS))
    points = values[rng.permutation(resample(weights, 2000, rng))]
    pooled = np.atleast_2d(np.cov(points.T)) + 1e-8 * np.eye(size)
    roots = np.tile(np.linalg.cholesky(pooled), (n_parts, 1, 1))
    fitted = Proposal(np.ones(n_parts), points[:n_parts], roots)
    for _ in range(_STEPS):
        belongs = softmax(fitted.log_terms(points), axis=0) / len(points) + 1e-12
        chances = belongs.sum(axis=1)
        means = belongs @ points / chances[:, None]
        offsets, steady = points - means[:, None], size / worth
        squares = (offsets * belongs[..., None]).transpose(0, 2, 1) @ offsets
        covariances = (squares + steady * pooled) / (chances + steady)[:, None, None]
        fitted = Proposal(chances / chances.sum(), means, np.linalg.cholesky(covariances))
    return fitted
