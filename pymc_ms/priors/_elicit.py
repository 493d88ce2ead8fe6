"""`between` and `natural`: priors that are stated on the natural scale."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable
from scipy.special import ndtri

from pymc_ms.errors import ModelError


@dataclass(frozen=True)
class Between:
    """What `between` returns: the limits ``low`` and ``high``, and the ``prob`` between them."""

    low: float
    high: float
    prob: float

    def __repr__(self) -> str:
        return f"between({self.low:g}, {self.high:g}, prob={self.prob:g})"


def on_link(
    prior: Between, link: Callable[[Any], Any], name: str, needs: str
) -> tuple[float, float]:
    """The mean and standard deviation on the scale of a link."""
    with np.errstate(all="ignore"):
        ends = link(np.array([prior.low, prior.high]))
    if not np.isfinite(ends).all():
        raise ModelError(
            f"The prior of {name} is {prior!r}, but its limits are on the natural scale, and "
            f"must be {needs}."
        )
    return float(ends.mean()), float(np.ptp(ends) / 2 / ndtri((1 + prior.prob) / 2))


def as_dist(prior: Between, link: Callable[[Any], Any], name: str, needs: str) -> Any:
    """The normal distribution on the scale of a link."""
    return pm.Normal.dist(*map(np.float64, on_link(prior, link, name, needs)))


def between(low: float, high: float, prob: float = 0.95) -> Between:
    """A prior that puts ``prob`` between two limits, and half of the rest on either side.

    The limits are on the natural scale: a rate, shape, scale or hazard ratio for a ``log_``
    coefficient; for a ``logit``, the intercept's probability against the reference, or an odds
    ratio. The prior is normal on the coefficient's own scale.

    Parameters
    ----------
    low, high
        The limits.
    prob
        The prior probability between them.

    Returns
    -------
    Between
        A value for the ``priors=`` of a `Model`.

    Examples
    --------
    >>> import pymc_ms as ms
    >>> priors = {"well->mild.log_hr[ihd]": ms.between(0.8, 2.5)}
    """
    if not all(isinstance(v, Real) for v in (low, high, prob)) or not (
        -math.inf < low < high < math.inf and 0 < prob < 1
    ):
        raise ModelError(
            "between() takes finite limits, the lower first, and a prob between 0 and 1; got "
            f"{low!r}, {high!r} and {prob!r}."
        )
    return Between(float(low), float(high), float(prob))


@dataclass(frozen=True, eq=False)
class Natural:
    """What `natural` returns. It holds the distribution as ``dist``."""

    dist: Any


def natural(dist: TensorVariable) -> Natural:
    """A prior on the natural scale, in place of the coefficient's own.

    That scale is the one of `between`: a rate, shape, scale or hazard ratio for a ``log_``
    coefficient; for a ``logit``, the intercept's probability against the reference, or an odds
    ratio. So a gamma prior on a rate is conjugate.

    Parameters
    ----------
    dist
        A ``pm.X.dist(...)`` or a PreliZ distribution. It must keep within that scale.

    Returns
    -------
    Natural
        A value for the ``priors=`` of a `Model`.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_ms as ms
    >>> priors = {"well->dead.log_rate[Intercept]": ms.natural(pm.Gamma.dist(3, 10))}
    """
    return Natural(dist)
