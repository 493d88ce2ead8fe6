"""The copies of each subject that stand for its missing values.

A subject has a *cell* for each combination of the levels that it lacks. Within a cell, the numbers
that it lacks take the nodes of a Gauss rule for a normal proposal, one column after another.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from numpy.polynomial.legendre import leggauss
from numpy.typing import NDArray

from pymc_ms._messages import listing
from pymc_ms.design.latent._imputed import Imputer
from pymc_ms.errors import ModelError

#: Of one subject: the numbers that it may lack, and its cells. And the rows of all copies.
MOST_NUMBERS, MOST_CELLS, MOST_ROWS = 3, 500, 20_000_000
#: The nodes for each number by which a proposal is adapted, and by which limits are checked.
USUAL_SIZE = 9
_NEGLIGIBLE, _FURTHEST = 1e-11, 8.5


class Copies(NamedTuple):
    """In order of subject."""

    owner: NDArray
    cell: NDArray
    values: NDArray
    #: Of the integral over the missing numbers.
    log_weights: NDArray
    #: The share of its cell that each has under the proposal.
    nominal: NDArray

    def total(self, log_densities: NDArray) -> tuple[NDArray, NDArray]:
        """The log of each subject's integral, and each copy's share of it."""
        return log_sums(log_densities + self.log_weights, self.owner)


class Proposal(NamedTuple):
    """By cell: the mean of the numbers, and a lower triangular root of their covariance."""

    mean: NDArray
    root: NDArray


def log_sums(logs: NDArray, owner: NDArray) -> tuple[NDArray, NDArray]:
    """The log of the sum of each owner's terms, and each term's share."""
    first = np.flatnonzero(np.diff(owner, prepend=-1))
    top = np.maximum.reduceat(logs, first)
    with np.errstate(invalid="ignore"):
        terms = np.where(logs == top[owner], 1.0, np.exp(logs - top[owner]))
    sums = np.add.reduceat(terms, first)
    return top + np.log(sums), terms / sums[owner]


class Nodes:
    """For some subjects' values. ``lengths`` are their numbers of rows."""

    def __init__(
        self, imputer: Imputer, values: NDArray, subjects: pd.Index, lengths: NDArray | int = 1
    ) -> None:
        self._imputer, lacks = imputer, np.isnan(values)
        sizes = [len(own.levels or [0]) for own in imputer.columns]
        self._n_cells = np.where(lacks, sizes, 1.0).prod(axis=1)
        self._lacking, self._lengths = lacks[:, imputer.numbers], lengths
        self._check(subjects)
        #: By cell, its subject and its values.
        self.owner = np.arange(len(values))
        for place in (place for place, size in enumerate(sizes) if size > 1):
            is_missing = np.isnan(values[:, place])
            cell, level = np.nonzero(is_missing[:, None] | (np.arange(sizes[place]) == 0))
            self.owner, values = self.owner[cell], values[cell]
            values[is_missing[cell], place] = level[is_missing[cell]]
        self.values = values
        self.has_numbers = bool(self._lacking.any())

    def fits(self, size: int) -> bool:
        """Whether so many nodes a number keep the copies' rows within their limit."""
        each = [size * (len(knots) - 1) for knots in self._imputer.knots]
        copies = self._n_cells * np.where(self._lacking, each, 1.0).prod(axis=1)
        return float((copies * self._lengths).sum()) <= MOST_ROWS

    def proposal(self, mean: NDArray | None = None, sd: NDArray | None = None) -> Proposal:
        """From moments by subject and number; by default those of the known values."""
        typical = [self._imputer.columns[place].typical[0] for place in self._imputer.numbers]
        mean, sd = np.reshape(typical, (-1, 2)).T if mean is None or sd is None else (mean, sd)
        mean, sd = (np.broadcast_to(own, self._lacking.shape)[self.owner] for own in (mean, sd))
        return Proposal(mean, sd[..., None] * np.eye(sd.shape[1]))

    def place(self, proposal: Proposal, size: int) -> Copies:
        """With ``size`` nodes for each missing number, between each two of its knots."""
        cell, values = np.arange(len(self.owner)), self.values
        logs, nominal = np.zeros(len(cell)), np.ones(len(cell))
        standard = np.zeros(proposal.mean.shape)
        for axis, place in enumerate(self._imputer.numbers):
            lacks, row = np.isnan(values[:, place]), proposal.root[cell, axis]
            mean, sd = proposal.mean[cell, axis] + (row * standard).sum(axis=1), row[:, axis]
            cuts = (self._imputer.knots[axis] - mean[lacks, None]) / sd[lacks, None]
            rule = _normal_rule(cuts, size)
            points, weights = np.zeros((2, len(cell), rule[0].shape[-1]))
            weights[:, 0] = 1.0
            points[lacks], weights[lacks] = rule
            kept = np.nonzero(weights * nominal[:, None] > _NEGLIGIBLE)
            points, weights = points[kept], weights[kept]
            each: list[Any] = [cell, values, logs, nominal, standard, lacks, mean, sd]
            cell, values, logs, nominal, standard, lacks, mean, sd = (own[kept[0]] for own in each)
            standard[:, axis], values[lacks, place] = points, (mean + sd * points)[lacks]
            logs = logs + lacks * (np.log(weights * sd * math.sqrt(2 * math.pi)) + points**2 / 2)
            nominal = nominal * weights
        return Copies(self.owner[cell], cell, values, logs, nominal)

    def adapted(self, proposal: Proposal, log_density: Callable[[Copies], NDArray]) -> Proposal:
        """Moved to each cell's own mean and covariance, by Naylor and Smith's iteration."""
        lacks = self._lacking[self.owner]
        for _ in range(15 * self.has_numbers):
            copies = self.place(proposal, USUAL_SIZE)
            logs = np.nan_to_num(log_density(copies) + copies.log_weights, nan=-np.inf)
            shares = log_sums(logs, copies.cell)[1][:, None]
            first = np.flatnonzero(np.diff(copies.cell, prepend=-1))
            offsets = copies.values[:, self._imputer.numbers] - proposal.mean[copies.cell]
            offsets = offsets * lacks[copies.cell]
            move = np.add.reduceat(shares * offsets, first)
            offsets = offsets - move[copies.cell]
            spread = np.add.reduceat((shares * offsets)[..., None] * offsets[:, None], first)
            before = proposal.root @ proposal.root.transpose(0, 2, 1)
            # What is added keeps nodes that miss the mass from collapsing on the nearest one.
            spread += (
                before * np.where(lacks, 0.09, 1.0)[:, None] + move[..., None] * move[:, None] / 9
            )
            sds = np.sqrt(np.einsum("caa->ca", before))
            change = np.abs(move / sds) + np.abs(np.log(np.einsum("caa->ca", spread) / sds**2))
            proposal = Proposal(proposal.mean + move, np.linalg.cholesky(spread))
            if change.max() < 0.7:
                break
        return proposal

    def _check(self, subjects: pd.Index) -> None:
        too_many = (self._lacking.sum(axis=1) > MOST_NUMBERS) | (self._n_cells > MOST_CELLS)
        remedy = "Impute some columns elsewhere, and join the fits with ms.pool."
        if too_many.any():
            raise ModelError(
                f"Subject {listing(subjects[too_many])} lacks too much for impute=. The limits are "
                f"{MOST_NUMBERS} numbers and {MOST_CELLS} combinations of levels. {remedy}"
            )
        if not self.fits(USUAL_SIZE):
            raise ModelError(
                f"impute= would copy the rows of the subjects who lack a value to over "
                f"{MOST_ROWS:,} rows, which is the limit. {remedy}"
            )


def _normal_rule(cuts: NDArray, size: int) -> tuple[NDArray, NDArray]:
    """By row, the Gauss rules of the standard normal density on the pieces between some cuts."""
    if not len(cuts) or (np.abs(cuts) > 6).all():
        points, weights = hermegauss(size)
        return points, weights / weights.sum()
    edges = np.pad(cuts, ((0, 0), (1, 1)), constant_values=(-np.inf, np.inf))
    edges = edges.clip(-_FURTHEST, _FURTHEST)[..., None]
    middle, half = (edges[:, 1:] + edges[:, :-1]) / 2, np.diff(edges, axis=1) / 2
    grid, masses = leggauss(96)
    masses = masses * np.exp(-((middle + half * grid) ** 2) / 2) / math.sqrt(2 * math.pi)
    total = masses.sum(axis=-1, keepdims=True)
    # Stieltjes's recurrence gives the Jacobi matrix, whose eigenvalues are the nodes.
    jacobi, latest = np.zeros((*masses.shape[:2], size + 1, size + 1)), np.sqrt(masses / total)
    earlier = 0 * latest
    for k in range(size):
        jacobi[..., k, k] = (grid * latest**2).sum(axis=-1)
        rest = (grid - jacobi[..., k, k, None]) * latest - jacobi[..., k, k - 1, None] * earlier
        jacobi[..., k + 1, k] = np.linalg.norm(rest, axis=-1)
        earlier, latest = latest, rest / jacobi[..., k + 1, k, None]
    points, axes = np.linalg.eigh(jacobi[..., :-1, :-1])
    rule = middle + half * points, half * total * axes[..., 0, :] ** 2
    return rule[0].reshape(len(cuts), -1), rule[1].reshape(len(cuts), -1)
