"""Coordinates that straighten the ridge between a shape and its scale.

Data fix the cumulative hazard near their own times, shape × log(time/scale), much better than
either parameter. As the shape falls the log scale runs off like 1/shape, along a curve that an
optimiser can only creep round. Searching in shape × log scale makes that ridge a straight line.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_ms.design._design import Design
from pymc_ms.design.coefficients._scaling import Scaling
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.inference.search._coordinates import Coordinates

#: Beyond these shapes a hazard is all but a point mass, and its integrals become very slow.
_SHAPE_LIMITS = 0.008, 400.0


class ShapeScale:
    """The map from a search's positions to the points of some coordinates."""

    def __init__(self, design: Design, coordinates: Coordinates) -> None:
        intercepts = {
            (block.edge, block.role): block.indices[0]
            for block in design.blocks[: len(design.parts)]
            if block.terms[:1] == [INTERCEPT] and not coordinates.bounded[block.indices[0]]
        }
        pairs = [
            (index, intercepts[edge, "shape"])
            for (edge, role), index in intercepts.items()
            if role == "scale" and (edge, "shape") in intercepts
        ]
        self._scales, self._shapes = np.array(pairs, np.int64).reshape(-1, 2).T
        self._neutral = coordinates.parameterisation.location[self._shapes]
        self._counts = -1.0 * np.bincount(self._shapes, minlength=design.n_searched)

    def ridges(self, scaling: Scaling, estimates: NDArray) -> dict[str, tuple[int, NDArray]]:
        """The same for a sampler's `Parameterisation`, where a shape is made before its scale."""
        ridges, made = {}, np.zeros(len(estimates), bool)
        for block in scaling.order:
            if block.indices[0] in self._scales and (
                shape := scaling.starting_values.sibling(block, "shape")
            ):
                move = scaling.mean(shape.slot)
                move[-1] = -move[:-1] @ estimates
                if not move[:-1][~made].any():
                    ridges[block.name] = block.indices[0], move
            made[block.indices] = True
        return ridges

    def _shape(self, position: NDArray) -> NDArray:
        return np.exp(self._neutral + position[self._shapes])

    def is_extreme(self, position: NDArray) -> bool:
        """Whether a shape has run off towards 0 or infinity. A point serves as a position."""
        shapes = self._shape(position)
        return bool(((shapes < _SHAPE_LIMITS[0]) | (shapes > _SHAPE_LIMITS[1])).any())

    def point(self, position: NDArray) -> NDArray:
        """The point at a position."""
        point = position.copy()
        point[self._scales] /= self._shape(position)
        return point

    def position(self, point: NDArray) -> NDArray:
        """The inverse of `point`."""
        position = point.copy()
        position[self._scales] *= self._shape(point)
        return position

    def volume(self, position: NDArray) -> tuple[float, NDArray]:
        """The log determinant of `stretch`, up to a constant, and its gradient by the position."""
        return float(self._counts.dot(position)), self._counts

    def stretch(self, point: NDArray) -> NDArray:
        """The derivative of the point by the position."""
        return np.array([self.pull_back(point, row) for row in np.eye(len(point))])

    def pull_back(self, point: NDArray, gradient: NDArray) -> NDArray:
        """Turn a gradient by the point into one by the position."""
        pulled = gradient.copy()
        pulled[self._shapes] -= gradient[self._scales] * point[self._scales]
        pulled[self._scales] /= self._shape(point)
        return pulled
