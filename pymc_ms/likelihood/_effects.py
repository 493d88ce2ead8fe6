"""Random effects given the rows and the other coefficients: integrals over them, and draws.

Subjects who share no such effect are independent. So the effects fall into *clusters*, and one pass
of the kernel evaluates a node of every cluster at once. Nodes are placed around each cluster's own
mode, by its curvature there (adaptive quadrature).
"""

from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray
from scipy import sparse, stats
from scipy.special import logsumexp, softmax

from pymc_ms.kernels._packing import Packed
from pymc_ms.likelihood._evaluator import Evaluator

#: The Gauss–Hermite nodes on each axis, by the number of effects in a cluster.
_NODES = {1: 11, 2: 7, 3: 5}
#: Beyond those, this many points of a t distribution with so many degrees of freedom.
_POINTS, _FREEDOM = 256, 8
_MOST_STEPS, _DIFFERENCE = 40, 1e-4


class Nodes(NamedTuple):
    """By node and cluster: the effects in their sds, and the log of the integrand's term."""

    standard: NDArray
    log_terms: NDArray


class Effects:
    """Some of a design's random effects, given by their places among the coefficients."""

    def __init__(self, evaluator: Evaluator, indices: NDArray) -> None:
        self._evaluator, self.indices, design = evaluator, indices, evaluator.design
        n_subjects, place = len(evaluator.weights), pd.Index(indices)
        links = sparse.lil_array((n_subjects + len(indices),) * 2, dtype=bool)
        self._sds: list[tuple[NDArray, int | float]] = []
        for group, codes in zip(design.groups, design.group_codes, strict=True):
            own = place.get_indexer(np.append(group.block.indices, -1)[codes])
            links[design.covariates.subject[own >= 0], n_subjects + own[own >= 0]] = True
            sd = design.position(group.sd) if isinstance(group.sd, str) else float(group.sd)
            self._sds.append((np.isin(indices, group.block.indices), sd))
        self._n_clusters, clusters = sparse.csgraph.connected_components(links, directed=False)
        #: The cluster of each subject; and of each effect, with its axis there.
        self.cluster, owner = clusters[:n_subjects], clusters[n_subjects:]
        self._cells = owner, pd.Series(owner).groupby(owner).cumcount().to_numpy()
        self.n_axes = int(self._cells[1].max()) + 1

    def coefficients(self, given: NDArray, standard: NDArray) -> NDArray:
        """The given ones, with these effects from their standardised values by cluster and axis."""
        coefficients = given.copy()
        coefficients[self.indices] = self._spreads(given) * standard[self._cells]
        return coefficients

    def nodes(self, given: NDArray, rule: Packed, rng: np.random.Generator | None = None) -> Nodes:
        """Of a quadrature rule; or with ``rng``, a few random ones. It starts from ``given``."""
        mode, root = self._mode(given, rule)
        points, log_weights = _points(self.n_axes, rng)
        standard = mode + np.einsum("cab,nb->nca", root, points)
        log_terms = np.array([self._loglik(given, own, rule) for own in standard])
        log_terms += np.linalg.slogdet(root)[1] - (standard**2).sum(axis=-1) / 2
        return Nodes(standard, log_terms + log_weights[:, None])

    def marginal(self, given: NDArray, rule: Packed) -> NDArray:
        """By cluster, the log-likelihood with these effects integrated out."""
        return logsumexp(self.nodes(given, rule).log_terms, axis=0)

    def draw(self, given: NDArray, rule: Packed, rng: np.random.Generator) -> NDArray:
        """The coefficients, with these effects drawn given the rows, by importance resampling."""
        standard, log_terms = self.nodes(given, rule, rng)
        totals = softmax(np.maximum(log_terms, -1e300), axis=0).cumsum(axis=0)
        chosen = (totals[:-1] < rng.random(self._n_clusters)).sum(axis=0)
        return self.coefficients(given, standard[chosen, np.arange(self._n_clusters)])

    def _spreads(self, given: NDArray) -> NDArray:
        terms = [own * (given[sd] if isinstance(sd, int) else sd) for own, sd in self._sds]
        return np.sum(terms, axis=0)

    def _loglik(self, given: NDArray, standard: NDArray, rule: Packed) -> NDArray:
        terms = self._evaluator.pointwise(self.coefficients(given, standard), rule)
        return np.bincount(self.cluster, terms, self._n_clusters)

    def _slopes(self, given: NDArray, standard: NDArray, rule: Packed) -> NDArray:
        gradient = self._evaluator.value_and_gradient(self.coefficients(given, standard), rule)[1]
        slopes = -standard
        slopes[self._cells] += self._spreads(given) * gradient[self.indices]
        return slopes

    def _mode(self, given: NDArray, rule: Packed) -> tuple[NDArray, NDArray]:
        """By Newton's method, with a root of the inverse curvature there."""
        mode, spreads = np.zeros((self._n_clusters, self.n_axes)), self._spreads(given)
        mode[self._cells] = np.clip(given[self.indices] / np.where(spreads, spreads, 1), -4, 4)
        longest = 1 / max(np.abs(spreads).max(), 0.25)
        for _ in range(_MOST_STEPS):
            slopes = self._slopes(given, mode, rule)
            moved = [self._slopes(given, mode + s, rule) for s in _DIFFERENCE * np.eye(self.n_axes)]
            bends = np.stack(slopes - moved, axis=1) / _DIFFERENCE
            curvatures, axes = np.linalg.eigh((bends + bends.transpose(0, 2, 1)) / 2)
            root = axes / np.sqrt(np.maximum(curvatures, 0.7))[:, None]
            whitened = np.einsum("cab,ca->cb", root, slopes)
            mode = mode + np.clip(np.einsum("cab,cb->ca", root, whitened), -longest, longest)
            if np.abs(whitened).max() < 0.3:
                break
        return mode, root


def _points(n_axes: int, rng: np.random.Generator | None) -> tuple[NDArray, NDArray]:
    """Points and log weights for an integral over all of space, divided by (2π)^(n_axes/2)."""
    if rng is None and n_axes in _NODES:
        roots, weights = hermegauss(_NODES[n_axes])
        logs = np.log(weights / weights.sum()) + roots**2 / 2
        points, terms = (np.array([*product(own, repeat=n_axes)]) for own in (roots, logs))
        return points, terms.sum(axis=1)
    size = _POINTS if rng is None else min(16 * n_axes, _POINTS)
    rng, freedom = rng or np.random.default_rng(0), _FREEDOM * n_axes
    strata = rng.permuted(np.tile(np.arange(size), (n_axes, 1)), axis=1).T
    points = stats.t.ppf((strata + rng.random(strata.shape)) / size, freedom)
    log_density = stats.t.logpdf(points, freedom) + np.log(2 * np.pi) / 2
    return points, -log_density.sum(axis=1) - np.log(size)


def own_effects(evaluator: Evaluator) -> Effects | None:
    """The frailties: the effects of those groupings in which no two subjects share a group."""
    design, indices = evaluator.design, []
    for group, codes in zip(design.groups, design.group_codes, strict=True):
        pairs = np.unique(np.column_stack([codes, design.covariates.subject])[codes >= 0], axis=0)
        if len(pairs) == len(set(pairs[:, 0])):
            indices += group.block.indices.tolist()
    return Effects(evaluator, np.array(indices)) if indices else None
