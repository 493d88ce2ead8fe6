"""Laplace's approximation: a normal distribution at an optimum, with covariance (−Hessian)⁻¹."""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._local import FLAT, Optimum


class Laplace:
    """A normal distribution on the search's coordinates, from the observed information.

    Directions with no curvature are left out. The coefficients that lie along them get an
    infinite variance, and the others the variance that they have with those directions held.
    With ``meat``, the variance of the score, the covariance is the sandwich.
    """

    def __init__(
        self, optimum: Optimum, coordinates: Coordinates, meat: NDArray | None = None
    ) -> None:
        self._coordinates, self.point = coordinates, optimum.point
        curvatures, directions = np.linalg.eigh(optimum.information)
        curved = curvatures > FLAT
        self._root = optimum.stretch @ (directions[:, curved] / np.sqrt(curvatures[curved]))
        if meat is not None:
            variances, axes = np.linalg.eigh(self._root.T @ meat @ self._root)
            self._root = self._root @ (axes * np.sqrt(np.maximum(variances, 1e-300)))
        flat = directions[:, ~curved]
        self._flat = np.linalg.qr(optimum.stretch @ flat)[0]
        #: The standard deviation of each coordinate.
        self.sd = np.linalg.norm(self._root, axis=1)
        self.sd[np.linalg.norm(np.hstack([flat, self._flat]), axis=1) > 1e-2] = np.inf

    def root(self) -> NDArray:
        """R, such that R·Rᵀ is the covariance of the point."""
        return self._root

    def covariance(self) -> NDArray:
        """The covariance of the coefficients, by the delta method."""
        jacobian = self._coordinates.jacobian(self.point)
        spread = jacobian @ self._root
        covariance = spread @ spread.T
        along_flat = np.linalg.norm(jacobian @ self._flat, axis=1)
        free = along_flat > 1e-2 * self._coordinates.parameterisation.scale
        covariance[free] = covariance[:, free] = np.nan
        covariance[free, free] = np.inf
        return covariance

    def draw(self, size: int, rng: np.random.Generator) -> NDArray:
        """Draws of the coefficients, one a row."""
        points = self.point + rng.standard_normal((size, self._root.shape[1])) @ self._root.T
        return np.array([self._coordinates.coefficients(point) for point in points])
