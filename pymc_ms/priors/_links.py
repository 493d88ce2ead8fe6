"""The link scale of a quantity, on which it is nearly linear in the coefficients.

That is the log of a median, and log(−log) of a survival probability or of one less an occupancy.
Where a function takes ``xp``, that is NumPy or `pytensor.tensor`.
"""

import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_ms._messages import show
from pymc_ms.priors._derived import Quantity
from pymc_ms.priors._elicit import Between, as_dist

_LEAST, _NEAREST_TO_ONE = 1e-200, 1e-13
#: A tilt levels off this many spreads from the centre, so that the stated prior sets the tails.
_REACH = 4.0


def link(quantity: Quantity, value: Any, xp: Any = np) -> Any:
    """From the natural scale."""
    if quantity.time is None:
        return xp.log(value)
    return xp.log(-(xp.log(value) if quantity.falls else xp.log1p(-value)))


def unlink(quantity: Quantity, linked: Any, xp: Any = np) -> Any:
    """To the natural scale."""
    if quantity.time is None:
        return xp.exp(linked)
    return xp.exp(-xp.exp(linked)) if quantity.falls else -xp.expm1(-xp.exp(linked))


def from_curve(quantity: Quantity, probabilities: Any, xp: Any = np) -> Any:
    """The quantity on its link scale, from its curve's probabilities on the last axis."""
    probabilities = xp.clip(probabilities, np.float64(_LEAST), np.float64(1 - _NEAREST_TO_ONE))
    if quantity.time is not None:
        return link(quantity, probabilities[..., 0], xp)
    assert quantity.curve is not None
    return _log_median(np.log(quantity.curve.lengths), xp.log(-xp.log(probabilities)), xp)


def _log_median(logs: NDArray, hazards: Any, xp: Any) -> Any:
    """Where some log cumulative hazards pass log(log 2), by monotone cubic interpolation.

    The ``logs`` of their times are evenly spaced. Beyond them the outer pieces go on as lines.
    """
    rises = xp.maximum(hazards[..., 1:] - hazards[..., :-1], np.float64(1e-9))
    passed = (math.log(math.log(2)) - hazards[..., :-1]) / rises
    part = xp.clip(passed, 0, 1)
    unevenness = (rises[..., 1:] - rises[..., :-1]) / (rises[..., 1:] + rises[..., :-1])
    later, earlier = part[..., 1:], part[..., :-1]
    bends = unevenness * (later * (1 - later) ** 2 + earlier**2 * (1 - earlier))
    beyond = xp.minimum(passed[..., 0], 0) + xp.maximum(passed[..., -1] - 1, 0)
    steps = part.sum(axis=-1) + bends.sum(axis=-1) + xp.clip(beyond, -1000, 1000)
    return logs[0] + (logs[1] - logs[0]) * steps


def stated_normal(quantity: Quantity) -> Any:
    """What `between` stands for, on the link scale."""
    needs = "positive" if quantity.time is None else "between 0 and 1"
    return as_dist(quantity.prior, lambda value: link(quantity, value), show(quantity.key), needs)


def log_stated(quantity: Quantity, linked: Any) -> Any:
    """The log of the stated density on the link scale, as a tensor."""
    if isinstance(quantity.prior, Between):
        return pm.logp(stated_normal(quantity), linked)
    log_slope = linked if quantity.time is None else linked - pt.exp(linked)
    return pm.logp(quantity.prior, unlink(quantity, linked, pt)) + log_slope


def polynomials(quantity: Quantity, linked: Any, degree: int) -> list[Any]:
    """The first normalised Hermite polynomials of the standardised value, levelled off far out."""
    standard = (linked - quantity.centre) / quantity.spread
    x = standard / (1 + (standard / _REACH) ** 8) ** 0.125
    whole = [x, (x**2 - 1) / 2**0.5, (x**3 - 3 * x) / 6**0.5, (x**4 - 6 * x**2 + 3) / 24**0.5]
    return whole[:degree]


def log_tilt(quantity: Quantity, linked: Any, xp: Any = np) -> Any:
    """The log of the factor that undoes what the other priors say of the quantity."""
    linked = xp.clip(linked, *map(np.float64, quantity.fitted_range))
    terms = polynomials(quantity, linked, len(quantity.tilt))
    return sum(np.float64(weight) * term for weight, term in zip(quantity.tilt, terms, strict=True))
