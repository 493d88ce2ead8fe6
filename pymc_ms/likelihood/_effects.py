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


class Peak(NamedTuple):
    """By cluster: the mode of the standardised effects, and a root of the inverse curvature."""

    mode: NDArray
    root: NDArray


class Effects:
    """Some of a design's random effects, given by their places among the coefficients.

    With an effect they must have those that it is correlated with.
    """

    def __init__(self, evaluator: Evaluator, indices: NDArray) -> None:
        self.evaluator, self.indices, design = evaluator, indices, evaluator.design
        n_subjects, place = len(evaluator.weights), pd.Index(indices)
        pairs, self._places, self._reach = [], [], np.zeros(len(design.groups))
        for index, group in enumerate(design.groups):
            own = place.get_indexer(group.block.indices)
            each = np.append(own, -1)[design.group_codes[index]]
            pairs.append(np.array([evaluator.subject, n_subjects + each])[:, each >= 0])
            self._places.append(own[own >= 0])
            size = np.sqrt(np.mean(design.group_values[index] ** 2))
            self._reach[index] = size / evaluator.units[group.slots[0]] * (own >= 0).any()
        ends, size = np.hstack(pairs), n_subjects + len(indices)
        links = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (size, size))
        self.n_clusters, clusters = sparse.csgraph.connected_components(links, directed=False)
        #: The cluster of each subject; and of each effect, with its axis there.
        self.cluster, owner = clusters[:n_subjects], clusters[n_subjects:]
        self.cells = owner, pd.Series(owner).groupby(owner).cumcount().to_numpy()
        self.n_axes = int(self.cells[1].max()) + 1

    def coefficients(self, given: NDArray, standard: NDArray) -> NDArray:
        """The given ones, with these effects from their standardised values by cluster and axis."""
        coefficients, root = given.copy(), self.evaluator.design.root(given)
        coefficients[self.indices] = self._times(root, standard[self.cells])
        return coefficients

    def around(self, peak: Peak, points: NDArray, log_weights: NDArray) -> Nodes:
        """The nodes of a rule for a standard normal, with the terms of the effects' own density."""
        standard = peak.mode + np.einsum("cab,nb->nca", peak.root, points)
        log_terms = np.linalg.slogdet(peak.root)[1] - (standard**2).sum(axis=-1) / 2
        return Nodes(standard, log_terms + log_weights[:, None])

    def nodes(self, given: NDArray, rule: Packed, rng: np.random.Generator | None = None) -> Nodes:
        """Of a quadrature rule; or with ``rng``, a few random ones. It starts from ``given``."""
        standard, logs = self.around(self.peak(given, rule), *_points(self.n_axes, rng))
        return Nodes(standard, logs + [self.loglik(given, own, rule) for own in standard])

    def marginal(self, given: NDArray, rule: Packed) -> NDArray:
        """By cluster, the log-likelihood with these effects integrated out."""
        return logsumexp(self.nodes(given, rule).log_terms, axis=0)

    def draw(self, given: NDArray, rule: Packed, rng: np.random.Generator) -> NDArray:
        """The coefficients, with these effects drawn given the rows, by importance resampling."""
        standard, log_terms = self.nodes(given, rule, rng)
        totals = softmax(np.maximum(log_terms, -1e300), axis=0).cumsum(axis=0)
        chosen = (totals[:-1] < rng.random(self.n_clusters)).sum(axis=0)
        return self.coefficients(given, standard[chosen, np.arange(self.n_clusters)])

    def loglik(self, given: NDArray, standard: NDArray, rule: Packed) -> NDArray:
        """By cluster, at some standardised effects."""
        terms = self.evaluator.pointwise(self.coefficients(given, standard), rule)
        return np.bincount(self.cluster, terms, self.n_clusters)

    def peak(self, given: NDArray, rule: Packed, near: Peak | None = None) -> Peak:
        """By Newton's method, from an earlier peak or else from the effects in ``given``."""
        lower = self.evaluator.design.root(given)
        longest = 1 / max((np.linalg.norm(lower, axis=1) * self._reach).max(), 0.25)
        if near is None:
            mode = np.zeros((self.n_clusters, self.n_axes))
            mode[self.cells] = self._times(np.linalg.pinv(lower), given[self.indices]).clip(-4, 4)
        else:
            mode = near.mode
        for _ in range(_MOST_STEPS):
            slopes = self._slopes(given, mode, rule)
            moved = [self._slopes(given, mode + s, rule) for s in _DIFFERENCE * np.eye(self.n_axes)]
            bends = np.stack(slopes - moved, axis=1) / _DIFFERENCE
            curvatures, axes = np.linalg.eigh((bends + bends.transpose(0, 2, 1)) / 2)
            root = axes / np.sqrt(np.maximum(curvatures, 0.7))[:, None] @ axes.transpose(0, 2, 1)
            whitened = np.einsum("cab,ca->cb", root, slopes)
            move = np.einsum("cab,cb->ca", root, whitened)
            mode = mode + move / np.maximum(np.abs(move).max(axis=1, keepdims=True) / longest, 1)
            if np.abs(whitened).max() < 0.3:
                break
        return Peak(mode, root)

    def _times(self, matrix: NDArray, values: NDArray) -> NDArray:
        """A matrix by group, applied to each level's values."""
        product = np.zeros(len(values))
        for row, column in zip(*np.nonzero(matrix), strict=True):
            if len(self._places[row]) == len(self._places[column]):
                product[self._places[row]] += matrix[row, column] * values[self._places[column]]
        return product

    def _slopes(self, given: NDArray, standard: NDArray, rule: Packed) -> NDArray:
        gradient = self.evaluator.value_and_gradient(self.coefficients(given, standard), rule)[1]
        slopes = -standard
        slopes[self.cells] += self._times(
            self.evaluator.design.root(given).T, gradient[self.indices]
        )
        return slopes


def product_rule(n_axes: int, size: int) -> tuple[NDArray, NDArray]:
    """The Gauss–Hermite points of a standard normal that matter, and weights, heaviest first."""
    roots, weights = hermegauss(size)
    points, each = (np.array([*product(own, repeat=n_axes)]) for own in (roots, weights))
    weights = each.prod(axis=1) / weights.sum() ** n_axes
    order = np.argsort(-weights, kind="stable")[: np.sum(weights > 1e-13)]
    return points[order], weights[order]


def over_space(n_axes: int, size: int) -> tuple[NDArray, NDArray]:
    """The same with log weights for an integral over all of space, divided by (2π)^(n_axes/2)."""
    points, weights = product_rule(n_axes, size)
    return points, np.log(weights) + (points**2).sum(axis=1) / 2


def _points(n_axes: int, rng: np.random.Generator | None) -> tuple[NDArray, NDArray]:
    """As `over_space`, from random points if there are many axes or an ``rng``."""
    if rng is None and n_axes in _NODES:
        return over_space(n_axes, _NODES[n_axes])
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
        pairs = np.unique(np.column_stack([codes, evaluator.subject])[codes >= 0], axis=0)
        if len(pairs) == len(set(pairs[:, 0])):
            indices += group.block.indices.tolist()
    return Effects(evaluator, np.array(indices)) if indices else None
