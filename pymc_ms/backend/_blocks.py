"""The prior of one block: a vector of coefficients, as one PyMC variable.

The variable is in the user's units. Centring and scaling live in its transform, so samplers
see well-conditioned coordinates and the posterior holds nothing but the coefficients. What the
block takes from other variables is one vector, its *context*, which begins with what other
blocks add to the centred intercept.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.transforms import Transform

from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._parameterisation import Parameterisation
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.priors._given import GivenPrior


def variable_name(block: Block) -> str:
    """The block's name in PyMC and ArviZ, which take a slash for a path.

    Each spread of some random effects is a variable of its own, so a slope's adds its term.
    """
    is_further = block.kind.is_hyperparameter and block.terms not in ([], [INTERCEPT])
    name = f"{block.name}_{block.terms[0]}" if is_further else block.name
    return name.replace("/", "\N{DIVISION SLASH}")


def term_dim(block: Block) -> str:
    """The name of the dimension that the block's terms label."""
    return f"{variable_name(block)}_term"


class BlockPrior(Transform):
    """The joint prior of a block's coefficients, and their map to the sampler's coordinates.

    Parameters
    ----------
    given
        The user's priors, by place in the block. Their random parameters follow in the context.
    joint
        The places that have a prior from an earlier fit, a lower triangle W, and whether it is
        the centred value of each. With the context from 1 on added, W·values is standard normal.
    ridge
        Masks a log scale's intercept. Its distance from the default prior's mean is divided by exp
        of the context's last entry, which is how far the log shape is from the pilot's. Data fix
        the product of the two, so this straightens the ridge that a sampler has to follow.
    """

    name = "scaled"
    ndim_supp = 1

    def __init__(
        self,
        block: Block,
        parameterisation: Parameterisation,
        given: Mapping[int, GivenPrior],
        joint: tuple[NDArray, NDArray, NDArray],
        ridge: NDArray,
    ) -> None:
        self._ridge, scaling = 1.0 * ridge, parameterisation.scaling
        indices, self._given, (self._joint, self._whiten, is_centred) = block.indices, given, joint
        self._is_default = ~np.isin(np.arange(len(indices)), [*given, *self._joint])
        self._is_centred = self._is_default | np.isin(range(len(indices)), self._joint[is_centred])
        self._mean, self._sd = scaling.prior_mean[indices], scaling.prior_sd[indices]
        self._location, self._scale = (
            parameterisation.location[indices],
            parameterisation.scale[indices],
        )
        centring = scaling.centrings.get(block.name)
        self._is_intercept, self._means = np.zeros((2, len(indices)))
        if centring is not None:
            self._is_intercept[:] = np.isin(indices, centring.intercept)
            self._means[:] = centring.linear[indices]
            self._is_intercept[[i for i, prior in given.items() if prior.transform is not None]] = (
                0.0
            )

    def _bound(self, context: Any, transformed: bool = True) -> dict[int, GivenPrior]:
        at, priors = 1 + len(self._joint), {}
        for i, prior in self._given.items():
            if prior.transform is not None or not transformed:
                priors[i] = prior.bind(
                    [
                        context[(0,) * (context.ndim - 1) + (at + k,)]
                        for k in range(len(prior.inputs))
                    ]
                )
            at += len(prior.inputs)
        return priors

    def _centre(self, value: Any, context: Any, sign: float, mask: Any = 1.0) -> Any:
        if not (self._is_intercept * mask).any():
            return value
        moved = (value * self._means).sum(axis=-1) + context[..., 0]
        return value + sign * self._is_intercept * mask * moved[..., None]

    def _stretch(self, centred: Any, context: Any, sign: float) -> Any:
        if not self._ridge.any():
            return centred
        return centred + self._ridge * (centred - self._mean) * pt.expm1(sign * context[..., -1:])

    def forward(self, value: Any, *inputs: Any) -> Any:
        centred = self._stretch(self._centre(value, inputs[1], 1.0), inputs[1], 1.0)
        for i, prior in self._bound(inputs[1]).items():
            centred = pt.set_subtensor(centred[..., i], prior.to_line(value[..., i]))
        return (centred - self._location) / self._scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        centred = self._stretch(self._location + self._scale * value, inputs[1], -1.0)
        for i, prior in self._bound(inputs[1]).items():
            centred = pt.set_subtensor(centred[..., i], prior.from_line(centred[..., i]))
        return self._centre(centred, inputs[1], -1.0)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        total = pt.zeros(value.shape[:-1]) + np.log(self._scale).sum()
        if self._ridge.any():
            total -= inputs[1][(0,) * (inputs[1].ndim - 1) + (-1,)]
        for i, prior in self._bound(inputs[1]).items():
            total += prior.log_slope(self._location[i] + self._scale[i] * value[..., i])
        return total

    def stated(self, value: Any, context: Any) -> Any:
        """The values that the priors are on: an intercept is centred, unless it has its own."""
        return self._centre(value, context, 1.0, self._is_centred)

    def centred(self, value: Any, context: Any) -> Any:
        """The values that the default priors would be on."""
        return self._centre(value, context, 1.0)

    def logp(self, value: Any, context: Any) -> Any:
        stated = self.stated(value, context)
        z = (stated - self._mean) / self._sd
        default = -0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * self._sd)
        total = (default * self._is_default.astype(float)).sum(axis=-1)
        for i, prior in self._bound(context, transformed=False).items():
            total += prior.logp(value[..., i])
        if len(self._joint):
            z = (stated[..., None, self._joint] * self._whiten).sum(axis=-1) + context[
                ..., 1 : 1 + len(self._joint)
            ]
            total += (np.log(self._whiten.diagonal() / np.sqrt(2 * np.pi)) - 0.5 * z**2).sum(
                axis=-1
            )
        return pt.switch(pt.isnan(total), -np.inf, total)  # centring overflows at extreme shapes

    def draw(self, context: Any, size: Any) -> Any:
        value = pm.Normal.dist(self._mean, self._sd)
        for i, prior in self._bound(context, transformed=False).items():
            value = pt.set_subtensor(value[i], prior.draw())
        if len(self._joint):
            z = pm.Normal.dist(-context[1 : 1 + len(self._joint)], shape=len(self._joint))
            value = pt.set_subtensor(value[self._joint], np.linalg.inv(self._whiten) @ z)
        return self._centre(value, context, -1.0, self._is_centred)

    def support_point(self, rv: Any, size: Any, context: Any) -> Any:
        return self.backward(pt.zeros(len(self._mean)), size, context)
