"""The unbounded coordinates that a search moves in, with the log prior there."""

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.distributions.distribution import support_point
from pymc.pytensorf import compile as compile_function
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace

from pymc_ms._messages import listing
from pymc_ms.errors import ModelError
from pymc_ms.model._blocks import Frame, add_blocks
from pymc_ms.model._builder import joined
from pymc_ms.model._priors import GivenPrior
from pymc_ms.model._problem import Problem

# These graphs are tiny, so running them in Python is quicker than compiling them.
_INTERPRETED = Mode(linker="py", optimizer="fast_compile")


class Coordinates(Protocol):
    """A map from points, whose entries are all of order 1, to coefficients."""

    frame: Frame
    #: The coefficients whose prior has a bounded support.
    bounded: NDArray

    def coefficients(self, point: NDArray) -> NDArray:
        """The coefficients at a point."""

    def point(self, coefficients: NDArray, *, strict: bool = False) -> NDArray:
        """The inverse. Values that the prior excludes are replaced, or with ``strict`` refused."""

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        """The log prior, and the gradient by the point of that plus a function of coefficients."""


class FlatCoordinates:
    """Centred and scaled coefficients, with no prior."""

    def __init__(self, problem: Problem) -> None:
        self._scaling = problem.scaling
        self.frame = Frame(problem.scaling.prior_mean, problem.scaling.unit)
        self.bounded = np.zeros(len(problem.design.names), bool)

    def coefficients(self, point: NDArray) -> NDArray:
        return self._scaling.uncentre(self.frame.location + self.frame.scale * point)

    def point(self, coefficients: NDArray, *, strict: bool = False) -> NDArray:
        return (self._scaling.centre(coefficients) - self.frame.location) / self.frame.scale

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        with np.errstate(over="ignore", invalid="ignore"):
            by_centred = self._scaling.pull_back(self.coefficients(point), gradient)
        return 0.0, self.frame.scale * by_centred


class PriorCoordinates:
    """The value variables of the PyMC blocks, with their log prior and its Jacobian term."""

    def __init__(self, problem: Problem, priors: Mapping[int, GivenPrior]) -> None:
        scaling, self._names = problem.scaling, problem.design.names
        self.frame = Frame(scaling.prior_mean.copy(), scaling.unit.copy())
        self.bounded = np.zeros(len(self._names), bool)
        self._inside = np.zeros(len(self._names))
        for index, prior in priors.items():
            if prior.transform is not None:
                middle = support_point(prior.dist)
                self._inside[index], location = _function([], [middle, prior.to_line(middle)])()
                self.bounded[index] = True
                self.frame.location[index], self.frame.scale[index] = location, 1.0

        with pm.Model(model=None) as model:
            variables = add_blocks(scaling, priors, self.frame)
        point, given, gradient = (
            pt.tensor(dtype="float64", shape=self.bounded.shape) for _ in "abc"
        )
        blocks = list(zip(scaling.order, variables, strict=True))
        coefficients, log_prior = clone_replace(
            [model.replace_rvs_by_values([joined(problem, variables)])[0], model.logp()],
            {
                model.rvs_to_values[v]: model.rvs_to_values[v].type.filter_variable(
                    point[b.indices]
                )
                for b, v in blocks
            },
        )
        forward = [model.rvs_to_transforms[v].forward(v, *v.owner.inputs) for v in variables]
        inverse = clone_replace(
            joined(problem, forward),
            {v: v.type.filter_variable(given[b.indices]) for b, v in blocks},
        )
        pulled = pt.grad(log_prior, point) + pt.grad(
            None, point, known_grads={coefficients: gradient}
        )
        self._coefficients = _function([point], coefficients)
        self._point = _function([given], inverse)
        self._add_prior = _function([point, gradient], [log_prior, pulled])

    def coefficients(self, point: NDArray) -> NDArray:
        with np.errstate(all="ignore"):
            return self._coefficients(point)

    def point(self, coefficients: NDArray, *, strict: bool = False) -> NDArray:
        with np.errstate(all="ignore"):
            outside = ~np.isfinite(self._point(coefficients)) & self.bounded
            if strict and outside.any():
                raise ModelError(
                    f"init= puts {listing(np.array(self._names)[outside])} where its prior is "
                    "zero. Start inside the prior's range."
                )
            return self._point(np.where(outside, self._inside, coefficients))

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        with np.errstate(all="ignore"):
            log_prior, pulled = self._add_prior(point, gradient)
        return float(log_prior), pulled


def _function(inputs: list[Any], outputs: Any) -> Any:
    return compile_function(inputs, outputs, mode=_INTERPRETED)
