"""The PyMC variable of one block: a vector of coefficients with their priors.

The variable is in the user's units. Centring and scaling live in its transform, so samplers
see well-conditioned coordinates and the posterior holds nothing but the coefficients.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform

from pymc_ms.model._design import Block
from pymc_ms.model._priors import GivenPrior
from pymc_ms.model._scaling import Scaling


class Frame(NamedTuple):
    """Sampler's coordinates: (centred or unbounded value − location)/scale, by coefficient."""

    location: NDArray
    scale: NDArray


def variable_name(block: Block) -> str:
    """The block's name in PyMC and ArviZ, which take a slash for a path."""
    return block.name.replace("/", "\N{DIVISION SLASH}")


def term_dim(block: Block) -> str:
    """The name of the dimension that the block's terms label."""
    return f"{variable_name(block)}_term"


class _BlockPrior(Transform):
    """The joint prior of a block's coefficients, and their map to the sampler's coordinates.

    ``shift`` is what other blocks add to the centred intercept.
    """

    name = "scaled"
    ndim_supp = 1

    def __init__(
        self, block: Block, scaling: Scaling, priors: Mapping[int, GivenPrior], frame: Frame
    ) -> None:
        indices = block.indices
        self._given = {i: priors[index] for i, index in enumerate(indices) if index in priors}
        self._bounded = {i: p for i, p in self._given.items() if p.transform is not None}
        self._is_default = np.array([i not in self._given for i in range(len(indices))])
        self._mean, self._sd = scaling.prior_mean[indices], scaling.prior_sd[indices]
        self._location, self._scale = frame.location[indices], frame.scale[indices]
        centring = scaling.centrings.get(block.name)
        self._is_intercept, self._means = np.zeros((2, len(indices)))
        if centring is not None and list(indices).index(centring.intercept) not in self._bounded:
            self._is_intercept[indices == centring.intercept] = 1.0
            self._means = centring.linear[indices]

    def _centre(self, value: Any, shift: Any, sign: float, mask: Any = 1.0) -> Any:
        if not (self._is_intercept * mask).any():
            return value
        moved = (value * self._means).sum(axis=-1) + shift
        return value + sign * self._is_intercept * moved[..., None]

    def forward(self, value: Any, *inputs: Any) -> Any:
        centred = self._centre(value, inputs[1], 1.0)
        for i, prior in self._bounded.items():
            centred = pt.set_subtensor(centred[..., i], prior.to_line(value[..., i]))
        return (centred - self._location) / self._scale

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._coefficients(value, inputs[1])

    def _coefficients(self, value: Any, shift: Any) -> Any:
        centred = self._location + self._scale * value
        for i, prior in self._bounded.items():
            centred = pt.set_subtensor(centred[..., i], prior.from_line(centred[..., i]))
        return self._centre(centred, shift, -1.0)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        total = pt.zeros(value.shape[:-1]) + np.log(self._scale).sum()
        for i, prior in self._bounded.items():
            total += prior.log_slope(self._location[i] + self._scale[i] * value[..., i])
        return total

    def logp(self, value: Any, shift: Any) -> Any:
        z = (self._centre(value, shift, 1.0, self._is_default) - self._mean) / self._sd
        default = -0.5 * z**2 - np.log(np.sqrt(2 * np.pi) * self._sd)
        total = (default * self._is_default.astype(float)).sum(axis=-1)
        for i, prior in self._given.items():
            total += pm.logp(prior.dist, value[..., i], warn_rvs=False)
        return pt.switch(pt.isnan(total), -np.inf, total)  # centring overflows at extreme shapes

    def draw(self, shift: Any, size: Any) -> Any:
        value = pm.Normal.dist(self._mean, self._sd)
        for i, prior in self._given.items():  # a copy each: one prior may serve many coefficients
            value = pt.set_subtensor(value[i], change_dist_size(prior.dist, ()))
        return self._centre(value, shift, -1.0, self._is_default)

    def support_point(self, rv: Any, size: Any, shift: Any) -> Any:
        return self._coefficients(pt.zeros(len(self._mean)), shift)


def add_blocks(scaling: Scaling, priors: Mapping[int, GivenPrior], frame: Frame) -> list[Any]:
    """Add every block to the current PyMC model. Returns the variables in ``scaling.order``."""
    model = pm.modelcontext(None)
    variables: list[Any] = []

    def evaluate(form: NDArray) -> Any:
        terms = [
            (variable * form[block.indices]).sum()
            for block, variable in zip(scaling.order, variables, strict=False)
            if form[block.indices].any()
        ]
        return sum(terms, pt.constant(form[-1], dtype="float64"))

    for block in scaling.order:
        prior, centring = (
            _BlockPrior(block, scaling, priors, frame),
            scaling.centrings.get(block.name),
        )
        model.add_coord(term_dim(block), block.terms)
        variable = pm.CustomDist(
            variable_name(block),
            np.float64(0) if centring is None else centring.shift(evaluate, pt.exp),
            dist=prior.draw,
            logp=prior.logp,
            support_point=prior.support_point,
            signature="()->(n)",
            class_name="Prior",
            default_transform=prior,
            dims=term_dim(block),
        )
        variables.append(variable)
    return variables
