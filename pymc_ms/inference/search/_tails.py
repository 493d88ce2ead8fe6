"""A map that draws in the long tail of a hazard which the data cannot tell from 0.

Where moves are unseen, the likelihood is nearer to normal in the hazards than in their logs, and
one route makes up for another in proportion to its hazard. Towards 0 it levels off, and the log
hazard follows its prior. So an offset is taken as a change in the hazard, through a softplus.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from pymc_ms.design._design import Design
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.inference.search._coordinates import Coordinates

#: By role, the direction in which the hazard falls.
_SIGNS = {"scale": 1.0, "rate": -1.0}
#: The log hazards that are bent have an sd in this range. The rest are normal enough, or are
#: unknown.
_BENT = 0.2, 1.2
#: About the sd of a log hazard in its tail.
_TAIL = 2.5


class Tails:
    """From offsets of a search's position, whose sds are given, to the offsets that are meant."""

    def __init__(self, design: Design, coordinates: Coordinates, sds: NDArray) -> None:
        signs = np.zeros(len(sds))
        for block in design.blocks[: len(design.parts)]:
            if block.terms[:1] == [INTERCEPT] and block.role in _SIGNS:
                signs[block.indices[0]] = _SIGNS[block.role]
        is_bent = (signs != 0) & ~coordinates.bounded & (sds > _BENT[0]) & (sds < _BENT[1])
        self._places, sds = np.flatnonzero(is_bent), sds[is_bent]
        #: The power of the hazard that is linear in an offset, with its sign; and the softplus's
        #: width.
        self._power = signs[is_bent] * np.minimum(1.0, 0.6 / sds)
        self._width = np.maximum(sds / _TAIL, 0.15)
        self._at_mode = np.logaddexp(0.0, 1 / self._width)

    def __bool__(self) -> bool:
        return bool(len(self._places))

    def bend(self, offsets: NDArray) -> NDArray:
        """The offsets that are meant."""
        bent = offsets.copy()
        bent[self._places] = np.log(self._at_mode / self._softplus(offsets)[1]) / self._power
        return bent

    def pull_back(self, offsets: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        """The log determinant of `bend`; and by the offsets, its gradient plus a given one."""
        (inner, outer), pulled = self._softplus(offsets), gradient.copy()
        rising = expit(inner)
        slopes = rising / (outer * self._width)
        own = self._power * (slopes - (1 - rising) / self._width)
        pulled[self._places] = gradient[self._places] * slopes + own
        return float(np.log(slopes).sum()), pulled

    def _softplus(self, offsets: NDArray) -> tuple[NDArray, NDArray]:
        inner = (1 - self._power * offsets[self._places]) / self._width
        return inner, np.logaddexp(0.0, inner)
