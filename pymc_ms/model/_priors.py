"""Each coefficient's prior: the user's, or a default that follows the data's units."""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.distributions.transforms import _default_transform
from pymc.logprob.abstract import MeasurableOp
from pymc.printing import str_for_dist
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_ms._messages import show
from pymc_ms.errors import ModelError
from pymc_ms.model._design import Design
from pymc_ms.model._names import assign
from pymc_ms.model._scaling import Scaling


class GivenPrior(NamedTuple):
    """A user's prior on a coefficient, and the map from its support to the real line, if any."""

    dist: TensorVariable
    transform: Any

    def to_line(self, value: Any) -> Any:
        return self.transform.forward(value, *self.dist.owner.inputs)

    def from_line(self, value: Any) -> Any:
        return self.transform.backward(value, *self.dist.owner.inputs)

    def log_slope(self, value: Any) -> Any:
        return self.transform.log_jac_det(value, *self.dist.owner.inputs)


def read_priors(priors: object, design: Design) -> dict[int, GivenPrior]:
    """The priors that the user gave, by the position of their coefficient."""
    if isinstance(priors, dict):
        for key in priors:
            equal = design.constraints.get(key, key)
            if equal != key:
                reason = (
                    f"tied to {show(equal)}: use that name" if isinstance(equal, str) else "fixed"
                )
                raise ModelError(f"{show(key)} in priors= is {reason}.")
    given = assign(priors, design.names, "priors=")
    return {design.names.index(name): _checked(prior, name) for name, prior in given.items()}


def _is_random(variable: Any) -> bool:
    return variable.owner is not None and isinstance(variable.owner.op, MeasurableOp)


def _checked(prior: Any, name: str) -> GivenPrior:
    if not isinstance(prior, TensorVariable) or not _is_random(prior):
        raise ModelError(
            f"The prior of {show(name)} must be a PyMC distribution such as "
            f"pm.Normal.dist(0, 1), not {prior!r}. To hold a coefficient at a value, use fix=."
        )
    if prior.ndim or not prior.dtype.startswith("float"):
        raise ModelError(
            f"The prior of {show(name)} must be continuous and for one number. To give several "
            "coefficients the same prior, put * in the key."
        )
    if any(variable.name and _is_random(variable) for variable in ancestors([prior])):
        raise ModelError(
            f"The prior of {show(name)} uses a variable of another PyMC model. Make it with "
            ".dist() and plain numbers, as in pm.Normal.dist(0, 1)."
        )
    density = pm.logp(prior, np.float64(0.5), warn_rvs=False)
    if any(_is_random(variable) for variable in ancestors([density])):
        raise ModelError(
            f"The prior of {show(name)} has a random parameter. Give its parameters as numbers."
        )
    return GivenPrior(prior, _default_transform(prior.owner.op, prior))


def describe_priors(design: Design, scaling: Scaling, given: dict[int, GivenPrior]) -> list[str]:
    """A line of text for each coefficient's prior."""
    centred = {centring.intercept for centring in scaling.centrings.values()}
    return [
        str_for_dist(given[index].dist).rpartition(" ~ ")[2]
        if index in given
        else f"Normal({scaling.prior_mean[index] + 0:.3g}, {scaling.prior_sd[index]:.3g})  "
        + ("default, for the average subject" if index in centred else "default")
        for index in range(len(design.names))
    ]
