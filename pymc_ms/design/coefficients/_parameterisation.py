"""`Parameterisation`: the map between the coefficients and the point that an algorithm moves.

    point = (centre(coefficients) − location) / scale

Users, predictions and saved files see only the coefficients, in the units of the data. Searches
and NUTS see only the point, whose entries are all of order 1. A search takes the location and the
scale from the default priors, and NUTS takes them from a search. The transforms of the PyMC
variables apply this same record, block by block.
"""

from collections.abc import Mapping
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design.coefficients._scaling import Scaling


class Parameterisation(NamedTuple):
    """Of the searched coefficients. Under a bounded prior, its transform replaces the centring."""

    scaling: Scaling
    location: NDArray
    scale: NDArray
    #: For NUTS, by spline: its covariance in the search, and the log smoothing there.
    splines: Mapping[str, tuple[NDArray, float]] = {}
    #: For NUTS, by group: about how much its data say of each random effect, as a precision.
    groups: Mapping[str, NDArray] = {}
    #: For NUTS, by log scale on a ridge: its intercept, and an affine form for the shape's move.
    ridges: Mapping[str, tuple[int, NDArray]] = {}

    @classmethod
    def default(cls, scaling: Scaling) -> Self:
        """With the point 0 at the means of the default priors."""
        return cls(scaling, scaling.prior_mean.copy(), scaling.unit.copy())

    def around(self, point: NDArray, spread: NDArray) -> Self:
        """With the origin moved to ``point``, and each entry's ``spread`` as its unit."""
        return self._replace(location=self.location + self.scale * point, scale=self.scale * spread)

    def coefficients(self, point: NDArray) -> NDArray:
        """The coefficients at a point."""
        return self.scaling.uncentre(self.location + self.scale * point)

    def point(self, coefficients: NDArray) -> NDArray:
        """The inverse of `coefficients`."""
        return (self.scaling.centre(coefficients) - self.location) / self.scale

    def pull_back(self, point: NDArray, gradient: NDArray) -> NDArray:
        """Turn a gradient by the coefficients into one by the point."""
        with np.errstate(over="ignore", invalid="ignore"):
            by_centred = self.scaling.pull_back(self.coefficients(point), gradient)
        return self.scale * by_centred
