"""A spline's penalty as a random-walk prior, in coordinates that suit any smoothing.

A non-centred walk diverges where the data determine the curve, and a centred one where they do
not. Here the coordinates standardise the normal approximation to the spline's posterior at the
current smoothing, which is non-centred in just the directions that the data say little about.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.transforms import Transform
from scipy.linalg import eigh

from pymc_ms.design._design import Design, Spline
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._parameterisation import Parameterisation

#: Prior standard deviations of what the penalty leaves free: the mean log hazard, and the root
#: mean square of its linear and its quadratic part.
_FREE_SPREAD = (2.0, 1.0, 1.0)
SMOOTHING_SPREAD = 2.5


def usual_log_smoothing(spline: Spline) -> float:
    """The centre of the default prior: a curve may bend about as much whatever its knots."""
    return 4.0 + (2 * spline.order - 1) * math.log((len(spline.block.terms) - 3) / 7)


def centre_of_smoothing(design: Design, block: Block) -> float:
    """The same, from the block of a log smoothing."""
    return next((usual_log_smoothing(s) for s in design.splines if s.block.edge == block.edge), 4.0)


def prior_axes(spline: Spline) -> tuple[NDArray, NDArray]:
    """Columns along which the prior is standard normal at a smoothing of 1; 1 for the penalised."""
    fractions, basis = eigh(spline.penalty, free_precision(spline) + spline.penalty)
    return basis, 1.0 * (fractions > 0.5)


def free_precision(spline: Spline) -> NDArray:
    """Of the normal prior on what the penalty leaves free."""
    size = len(spline.block.terms)
    basis = np.linalg.qr(np.vander(np.linspace(-1, 1, size), spline.order, increasing=True))[0]
    return basis / (size * np.square(_FREE_SPREAD[: spline.order])) @ basis.T


class SplinePrior(Transform):
    """Its context is the shift of centring, and the log smoothing.

    With ``held``, the penalty is left to the search, and the coordinates are plain.
    """

    name = "scaled"
    ndim_supp = 1

    def __init__(self, spline: Spline, parameterisation: Parameterisation, held: bool) -> None:
        indices = spline.block.indices
        self._penalty = spline.penalty
        self._free, self._axes = free_precision(spline), prior_axes(spline)
        self._mean = parameterisation.scaling.prior_mean[indices]
        self._held = held
        self._rank = len(indices) - spline.order
        usual = usual_log_smoothing(spline)
        prior_covariance = np.linalg.inv(self._free + math.exp(usual) * self._penalty)
        covariance, log_smoothing = parameterisation.splines.get(
            spline.block.name, (prior_covariance, usual)
        )
        roughness, self._basis = eigh(self._penalty, np.linalg.inv(covariance))
        self._roughness = np.maximum(roughness, 0.0)
        self._information = np.maximum(1 - math.exp(log_smoothing) * roughness, 1e-6)
        if held:
            self._basis = np.eye(len(indices))
            self._roughness = 0 * roughness
            self._information = 1 + 0 * roughness
        self._inverse = np.linalg.inv(self._basis)
        self._evidence = self._inverse @ parameterisation.location[indices]

    def _precision(self, context: Any) -> Any:
        return self._information + pt.exp(context[..., 1:]) * self._roughness

    def forward(self, value: Any, *inputs: Any) -> Any:
        precision = self._precision(inputs[1])
        rotated = _times(self._inverse, value + inputs[1][..., :1])
        return (rotated - self._evidence / precision) * pt.sqrt(precision)

    def backward(self, value: Any, *inputs: Any) -> Any:
        precision = self._precision(inputs[1])
        rotated = self._evidence / precision + value / pt.sqrt(precision)
        return _times(self._basis, rotated) - inputs[1][..., :1]

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        stretch = np.linalg.slogdet(self._basis)[1] - 0.5 * pt.log(self._precision(inputs[1])).sum(
            axis=-1
        )
        return pt.zeros(value.shape[:-1]) + stretch

    def logp(self, value: Any, context: Any) -> Any:
        offset, log_smoothing = value + context[..., :1] - self._mean, context[..., 1]
        total = -0.5 * (offset * _times(self._free, offset)).sum(axis=-1)
        if self._held:
            return total
        walk = pt.diff(value, len(self._mean) - self._rank, axis=-1)
        constant = (
            np.linalg.slogdet((self._free + self._penalty) / (2 * np.pi))[1]
            + self._rank * log_smoothing
        )
        return total + 0.5 * (constant - pt.exp(log_smoothing) * (walk**2).sum(axis=-1))

    def draw(self, context: Any, size: Any) -> Any:
        basis, is_penalised = self._axes
        z = pm.Normal.dist(0, pt.exp(-0.5 * context[1] * is_penalised), shape=len(basis))
        return self._mean + basis @ z - context[0]

    def support_point(self, rv: Any, size: Any, context: Any) -> Any:
        return self.backward(pt.zeros(len(self._mean)), size, context)


def _times(matrix: NDArray, vectors: Any) -> Any:
    return (matrix * vectors[..., None, :]).sum(axis=-1)
