"""Coordinates in which a posterior is near a standard normal distribution.

They are the search's positions, with the ridge between each shape and its scale straightened, and
with the curvature at the mode taken out.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._design import Design
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._local import Optimum
from pymc_ms.inference.search._shape_scale import ShapeScale
from pymc_ms.inference.search._tails import Tails

#: No direction is taken as flatter than this, which is flatter than any default prior.
_LEAST_CURVATURE = 0.1


class Whitened:
    """The map from a point to the searched coefficients, and the log prior of that point."""

    def __init__(
        self, design: Design, coordinates: Coordinates, optimum: Optimum, bends: bool = False
    ) -> None:
        """With ``bends``, the `Tails` of rare moves are drawn in too."""
        self.design, self.size, self._coordinates = design, len(optimum.point), coordinates
        self._ridges = ShapeScale(design, coordinates)
        self._mode = self._ridges.position(optimum.point)
        curvatures, axes = np.linalg.eigh(optimum.information)
        covariance = axes / np.maximum(curvatures, _LEAST_CURVATURE) @ axes.T
        # The symmetric root keeps each axis near one coefficient, where a diagonal metric can help.
        sds = np.sqrt(covariance.diagonal())
        variances, axes = np.linalg.eigh(covariance / np.outer(sds, sds))
        self._root = sds[:, None] * (axes * np.sqrt(np.maximum(variances, 1e-300)) @ axes.T)
        self._has_penalty = coordinates.penalty.any()
        self._tails = Tails(design, coordinates, sds * bends)

    def _position(self, offsets: NDArray) -> NDArray:
        return self._mode + (self._tails.bend(offsets) if self._tails else offsets)

    def coefficients(self, point: NDArray) -> NDArray:
        """At a point."""
        position = self._position(self._root.dot(point))
        return self._coordinates.coefficients(self._ridges.point(position))

    def within(self, other: "Whitened") -> tuple[NDArray, NDArray]:
        """Its origin and its axes, in another's coordinates."""
        inverse = np.linalg.inv(other._root)  # noqa: SLF001
        return inverse @ (self._mode - other._mode), inverse @ self._root  # noqa: SLF001

    def slopes(self) -> NDArray:
        """The derivative of each coefficient by the point, at the mode."""
        own = self._ridges.point(self._mode)
        return self._coordinates.jacobian(own) @ self._ridges.stretch(own) @ self._root

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        """The log prior, and the gradient by the point of that plus a function of coefficients."""
        position = self._position(offsets := self._root.dot(point))
        own, (log_slope, by_position) = self._ridges.point(position), self._ridges.volume(position)
        log_prior, gradient = self._coordinates.add_prior(own, gradient)
        if self._has_penalty:
            pull = self._coordinates.penalty @ own
            log_prior, gradient = log_prior - pull @ own / 2, gradient - pull
        gradient = self._ridges.pull_back(own, gradient) + by_position
        if self._tails:
            log_bend, gradient = self._tails.pull_back(offsets, gradient)
            log_slope += log_bend
        return log_prior + log_slope, gradient.dot(self._root)
