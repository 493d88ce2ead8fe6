"""The unbounded coordinates that a search moves in, with the log prior there."""

import copy
import math
import threading
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.replace import clone_replace
from scipy.linalg import block_diag

from pymc_ms._messages import listing
from pymc_ms.backend._compat import evaluate, interpreted
from pymc_ms.backend._spline_prior import free_precision, usual_log_smoothing
from pymc_ms.backend._variables import Variables
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._parameterisation import Parameterisation
from pymc_ms.errors import ModelError
from pymc_ms.inference.search._irregular import Irregular, Kink, irregular_priors, is_normal
from pymc_ms.priors._priors import Priors

#: A PyTensor function has one set of working arrays, and searches run on several threads.
_INTERPRETER = threading.Lock()


class Coordinates:
    """The default `Parameterisation`, with no prior but the splines' penalty."""

    has_priors = False

    def __init__(self, study: Study) -> None:
        self._splines = study.design.splines
        self.parameterisation = Parameterisation.default(study.scaling)
        #: The coefficients whose prior has a bounded support.
        self.bounded = np.zeros(study.design.n_searched, bool)
        #: The free log smoothings, by name.
        self.smoothings = {
            s.log_smoothing: usual_log_smoothing(s)
            for s in self._splines
            if isinstance(s.log_smoothing, str)
        }
        self.penalty = self.spline_penalty()
        #: The priors that are not normal, and their kinks.
        self.irregular: dict[int, Irregular] = {}
        self.kinks: list[Kink] = []
        self._rounding: tuple[float, NDArray | None] = 1.0, None

    def with_kinks(self, width: float, straight_at: NDArray | None = None) -> Self:
        """A copy with the kinks rounded over another width; or as their tangents at some values."""
        other = copy.copy(self)
        vars(other)["_rounding"] = width, straight_at
        return other

    def smooth_bend(self, index: int, value: float, sd: float) -> tuple[float, float]:
        """`Irregular.bend`, with the kinks as they are taken here."""
        values = value + 1e-3 * sd * np.array([-1.0, 0, 1])
        own = [kink for kink in self.kinks if kink.coefficient == index]
        before, here, after = (sum(self._unkink(k, v)[0] for k in own) for v in values)
        slope, curvature = self.irregular[index].bend(value, sd)
        slope += (after - before) / (2e-3 * sd)
        return slope, curvature + (2 * here - before - after) / (1e-3 * sd) ** 2

    def _unkink(self, kink: Kink, value: float) -> tuple[float, float]:
        """What is added to the log prior to round a kink, and the slope of that."""
        width, straight_at = self._rounding
        anchor = value if straight_at is None else straight_at[kink.coefficient]
        (height, slope), sharp = kink.rounded(anchor, width), kink.rounded(value, 0.0)
        return height + slope * (value - anchor) - sharp[0], slope - sharp[1]

    def smoothed(self, smoothings: Mapping[str, float]) -> Self:
        """A copy with some log smoothings changed."""
        other = copy.copy(self)
        other.smoothings = {**self.smoothings, **smoothings}
        other.penalty = other.spline_penalty()
        return other

    def log_smoothing(self, given: str | float) -> float:
        """A spline's, from its name or its fixed value."""
        return self.smoothings[given] if isinstance(given, str) else given

    def spline_penalty(self) -> NDArray:
        """P, such that the search subtracts ½·pointᵀ·P·point."""
        penalty = np.zeros((len(self.bounded),) * 2)
        for spline in self._splines:
            own = np.ix_(spline.block.indices, spline.block.indices)
            penalty[own] = math.exp(self.log_smoothing(spline.log_smoothing)) * spline.penalty
        return penalty

    def coefficients(self, point: NDArray) -> NDArray:
        """The coefficients at a point."""
        return self.parameterisation.coefficients(point)

    def point(self, coefficients: NDArray, *, strict: bool = False) -> NDArray:
        """The inverse. Values that the prior excludes are replaced, or with ``strict`` refused."""
        return self.parameterisation.point(coefficients)

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        """The log prior, and the gradient by the point of that plus a function of coefficients."""
        return 0.0, self.parameterisation.pull_back(point, gradient)

    def jacobian(self, point: NDArray) -> NDArray:
        """The derivative of each coefficient by the point."""
        by_prior = self.add_prior(point, np.zeros(len(point)))[1]
        return np.array([self.add_prior(point, row)[1] - by_prior for row in np.eye(len(point))])


class _NormalCoordinates(Coordinates):
    """With only normal priors: the same as below, and much quicker.

    The defaults are normal in the point, and the user's in the coefficients.
    """

    has_priors = True

    def __init__(self, study: Study, priors: Priors) -> None:
        super().__init__(study)
        self._precision = np.diag((study.scaling.unit / study.scaling.prior_sd) ** 2)
        for spline in study.design.splines:
            own = np.ix_(spline.block.indices, spline.block.indices)
            self._precision[own] = free_precision(spline)
        given = {i: prior.dist for i, prior in priors.given.items() if i < len(self.bounded)}
        moments = [value for dist in given.values() for value in dist.owner.inputs[-2:]]
        mean, sd = np.array(evaluate(moments) if given else [], float).reshape(-1, 2).T
        self._given = np.array([*given, *priors.joint.indices], int)
        self._mean = np.r_[mean, priors.joint.mean]
        self._is_centred = np.r_[np.zeros(len(given), bool), priors.joint.is_centred]
        self._given_precision = block_diag(np.diag(sd**-2), np.linalg.inv(priors.joint.covariance))
        self._precision[self._given, self._given] = 0.0

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        pull = self._precision.dot(point)
        if not len(self._given):
            return -float(pull.dot(point)) / 2, self.parameterisation.pull_back(
                point, gradient
            ) - pull
        gradient = gradient.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            _, location, scale, *_ = self.parameterisation
            both = location + scale * point, self.coefficients(point)
            offset = np.where(self._is_centred, *(own[self._given] for own in both)) - self._mean
            given_pull = self._given_precision @ offset
            log_prior = -float(pull @ point + given_pull @ offset) / 2
            gradient[self._given] -= given_pull * ~self._is_centred
            pull[self._given] += given_pull * self._is_centred * scale[self._given]
        return log_prior, super().add_prior(point, gradient)[1] - pull


class _PymcCoordinates(Coordinates):
    """The value variables of the PyMC blocks, with their log prior and its Jacobian term."""

    has_priors = True

    def __init__(self, study: Study, priors: Priors) -> None:
        super().__init__(study)
        size, self._names = len(self.bounded), study.design.names
        self._inside = np.zeros(size)
        with pm.Model(model=None) as model:
            for index, prior in priors.given.items():
                if prior.transform is not None and index < size:
                    prior = prior.held()
                    location = prior.to_line(prior.middle())  # which PyMC can put on a bound
                    location = pt.switch(pt.abs(location) < np.inf, location, 0.0)
                    self._inside[index], place = evaluate([prior.from_line(location), location])
                    self.bounded[index] = True
                    self.parameterisation.location[index] = place
                    self.parameterisation.scale[index] = 1.0
            variables = Variables(study, priors, self.parameterisation, held=True)
        point, given, gradient = (pt.tensor(dtype="float64", shape=(size,)) for _ in range(3))
        values = {model.rvs_to_values[v]: b for b, v in variables.blocks}
        coefficients, log_prior = clone_replace(
            [model.replace_rvs_by_values([variables.searched])[0], model.logp()],
            {v: v.type.filter_variable(point[b.indices]) for v, b in values.items()},
        )
        forward = [
            model.rvs_to_transforms[v].forward(v, *v.owner.inputs) for _, v in variables.blocks
        ]
        inverse = clone_replace(
            variables.joined(forward, size),
            {v: v.type.filter_variable(given[b.indices]) for b, v in variables.blocks},
        )
        pulled = pt.grad(log_prior, point) + pt.grad(
            None, point, known_grads={coefficients: gradient}
        )
        self._coefficients = interpreted([point], coefficients)
        self._point = interpreted([given], inverse)
        self._add_prior = interpreted([point, gradient], [log_prior, pulled])
        self._study, self._priors = study, priors
        self.irregular, self.kinks = irregular_priors(priors, size)

    def __reduce__(self) -> tuple[Any, ...]:
        """Its graphs hold classes that PyMC made on the fly, so another process builds its own."""
        state = {"smoothings": self.smoothings, "penalty": self.penalty}
        return _PymcCoordinates, (self._study, self._priors), state

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self))
        return other

    def coefficients(self, point: NDArray) -> NDArray:
        with _INTERPRETER, np.errstate(all="ignore"):
            return self._coefficients(point)

    def point(self, coefficients: NDArray, *, strict: bool = False) -> NDArray:
        with _INTERPRETER, np.errstate(all="ignore"):
            outside = ~np.isfinite(self._point(coefficients)) & self.bounded
            if strict and outside.any():
                raise ModelError(
                    f"init= puts {listing(self._names[i] for i in np.flatnonzero(outside))} where "
                    "its prior is zero. Start inside the prior's range."
                )
            return self._point(np.where(outside, self._inside, coefficients))

    def add_prior(self, point: NDArray, gradient: NDArray) -> tuple[float, NDArray]:
        added, gradient = 0.0, gradient.copy()
        coefficients = self.coefficients(point) if self.kinks else point
        with _INTERPRETER, np.errstate(all="ignore"):
            for kink in self.kinks:
                height, slope = self._unkink(kink, coefficients[kink.coefficient])
                added += height
                gradient[kink.coefficient] += slope
            log_prior, pulled = self._add_prior(point, gradient)
        return float(log_prior + added), pulled


def are_normal(priors: Priors) -> bool:
    """Whether the searched coefficients have one joint normal prior, apart from any spline's."""
    is_mixed = priors.is_hierarchical or priors.quantities or priors.joint.robust
    return all(map(is_normal, priors.given.values())) and not is_mixed


def prior_coordinates(study: Study, priors: Priors) -> Coordinates:
    """Those of a search for the posterior's mode."""
    return (_NormalCoordinates if are_normal(priors) else _PymcCoordinates)(study, priors)
