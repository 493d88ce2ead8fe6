"""`Survey`: how a panel's subjects were sampled."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show
from pymc_ms.data import _columns as columns
from pymc_ms.errors import DataError

#: The options of `Panel` that name a design's columns.
SURVEY_OPTIONS = "sampling_weights", "cluster", "strata"

#: A cluster with over this share of the information on something is alone in having it.
_LONE = 0.95


class Survey(NamedTuple):
    """By subject, the numbers of its cluster and its stratum. Clusters lie within strata."""

    cluster: NDArray
    stratum: NDArray

    @property
    def freedom(self) -> int:
        """The design's degrees of freedom."""
        return len(np.unique(self.cluster)) - len(np.unique(self.stratum))

    def __str__(self) -> str:
        strata = len(np.unique(self.stratum))
        return count(self.freedom + strata, "cluster") + f" in {strata:,} strata" * (strata > 1)

    def variance(self, terms: NDArray) -> NDArray:
        """Of the sum of some vectors by subject, with clusters drawn with replacement."""
        totals = pd.DataFrame(terms).groupby([self.stratum, self.cluster]).sum()
        by_stratum = totals.groupby(level=0)
        sizes = by_stratum.transform("size").to_numpy()[:, None]
        deviations = (totals - by_stratum.transform("mean")).to_numpy()
        return deviations.T @ (deviations * sizes / (sizes - 1))

    def lone_directions(self, terms: NDArray) -> NDArray:
        """Combinations of the vectors' columns, one a row, that nearly all lie in one cluster."""
        left, lengths, axes = np.linalg.svd(terms, full_matrices=False)
        kept = lengths > 1e-9 * lengths.max(initial=0)
        left, found = left[:, kept], []
        for cluster in np.flatnonzero(np.bincount(self.cluster, (left**2).sum(axis=1)) > _LONE):
            _, shares, own = np.linalg.svd(left[self.cluster == cluster], full_matrices=False)
            found += list(own[shares**2 > _LONE] / lengths[kept] @ axes[kept])
        return np.reshape(found, (len(found), terms.shape[1]))

    def resampled(self, rng: np.random.Generator) -> NDArray:
        """By subject, a factor of its weight in one Bayesian bootstrap of the clusters."""
        _, first, which = np.unique(self.cluster, return_index=True, return_inverse=True)
        factors = pd.Series(rng.exponential(size=len(first)))
        return (factors / factors.groupby(self.stratum[first]).transform("mean")).to_numpy()[which]


def read_survey(
    rows: pd.DataFrame, bounds: NDArray, subjects: pd.Index, names: Mapping[str, Hashable]
) -> tuple[Survey, NDArray]:
    """The design, and weights with a mean of 1. ``names`` has the columns by their options."""
    weights = np.ones(len(subjects))
    if (name := names.get("sampling_weights")) is not None:
        values = columns.numbers(rows, name, "sampling_weights")
        weights = columns.per_subject(values, bounds, subjects, name)
        if (weights <= 0).any():
            raise DataError(
                f"Column {show(name)} must hold positive sampling weights, but has "
                f"{listing(np.unique(weights[weights <= 0]))} for subject "
                f"{listing(subjects[weights <= 0])}. Correct them, or leave out subjects who are "
                "not part of the sample."
            )
    codes = {"cluster": np.arange(len(subjects)), "strata": np.zeros(len(subjects), int)}
    for option in codes.keys() & names.keys():
        own = pd.factorize(columns.column(rows, names[option], option))[0]
        codes[option] = columns.per_subject(own, bounds, subjects, names[option])
    stratum = codes["strata"]
    cluster = np.unique(stratum * len(rows) + codes["cluster"], return_inverse=True)[1]
    is_lonely = pd.Series(cluster).groupby(stratum).transform("nunique").to_numpy() < 2
    if is_lonely.any() and "strata" in names:
        labels = rows[names["strata"]].iloc[bounds[:-1][is_lonely]].unique()
        raise DataError(
            f"Stratum {listing(labels)} of {show(names['strata'])} has only one cluster, so its "
            "variance cannot be estimated. Merge it with a similar stratum."
        )
    if is_lonely.any():
        raise DataError(
            "The sample has only one cluster, so no variance can be estimated. Give cluster= the "
            "column of primary sampling units."
        )
    return Survey(cluster, stratum), weights / weights.mean()
