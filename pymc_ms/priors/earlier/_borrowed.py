"""The joint prior that earlier fits give: normal, or a mixture of that and the defaults."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from pymc_ms.design.coefficients._scaling import Scaling
from pymc_ms.priors.earlier._translation import Earlier, Translation


@dataclass(frozen=True, eq=False)
class Borrowed:
    """What `borrow` returns: an earlier fit with its ``weight`` and its ``robust`` probability."""

    earlier: Earlier = field(repr=False)
    weight: float
    robust: float


class Source(NamedTuple):
    """One earlier fit's part of the joint prior."""

    key: str
    prior: Translation
    weight: float
    robust: float

    def values(self, scaling: Scaling, coefficients: NDArray) -> NDArray:
        """What its prior is on, from the searched coefficients."""
        own = scaling.centre(coefficients) if self.prior.is_centred else coefficients
        return own[self.prior.indices]

    def log_ratio(self, scaling: Scaling, values: Any, centred: Any) -> Any:
        """log(its density / the defaults') at its `values`, for arrays or tensors."""
        indices, mean, covariance = self.prior[:3]
        whiten, sd = np.linalg.inv(np.linalg.cholesky(covariance)), scaling.prior_sd[indices]
        own = ((values - mean)[..., None, :] * whiten).sum(axis=-1)
        default = (centred - scaling.prior_mean[indices]) / sd
        return (default**2 - own**2).sum(axis=-1) / 2 + np.log(whiten.diagonal() * sd).sum()


class Joint(NamedTuple):
    """A normal prior on several coefficients, from earlier fits."""

    indices: NDArray
    mean: NDArray
    covariance: NDArray
    #: Whether each is the centred value, which for an intercept is that of the average subject.
    is_centred: NDArray
    sources: Sequence[Source]

    @classmethod
    def of(cls, sources: Sequence[Source]) -> "Joint":
        priors = [source.prior for source in sources]
        return cls(
            np.array([i for prior in priors for i in prior.indices], np.int64),
            np.array([mean for prior in priors for mean in prior.mean]),
            block_diag(np.empty((0, 0)), *(prior.covariance for prior in priors)),
            np.array([prior.is_centred for prior in priors for _ in prior.indices], bool),
            sources,
        )

    @property
    def robust(self) -> Source | None:
        """The source, if any, in place of which the default priors may hold."""
        return next((source for source in self.sources if source.robust), None)

    def component(self, borrows: bool) -> "Joint":
        """One part of the mixture: with the robust source, or with the defaults in its place."""
        return Joint.of([s._replace(robust=0.0) for s in self.sources if borrows or not s.robust])
