"""Priors that are not normal: their kinks, and the marginal posteriors that they give.

Near a mode, all but one coefficient's own prior is taken as normal. That normal factor, times the
exact prior, is the coefficient's marginal, as in one step of expectation propagation.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_ms.backend._compat import evaluate, interpreted
from pymc_ms.priors._given import GivenPrior
from pymc_ms.priors._priors import Priors

_MOST_KINKS, _ZOOMS = 3, 7
#: A kink matters if the slope of the log density jumps by this much, per unit of the prior's range.
_SLIGHT = 0.2
#: The places of a marginal, in standard deviations from the mode.
_GRID = np.sinh(np.linspace(-4.6, 4.6, 6001))


class Kink(NamedTuple):
    """A place where the slope of a coefficient's log prior falls by ``jump``."""

    coefficient: int
    place: float
    jump: float

    def rounded(self, value: float, width: float) -> tuple[float, float]:
        """What stands for −jump·|value − place|/2, rounded over ``width``/jump; and its slope."""
        offset = value - self.place
        distance = np.hypot(offset, width / self.jump)
        return -self.jump * distance / 2, -self.jump * offset / (2 * distance or 1.0)


class Irregular:
    """One coefficient's prior, as a function of arrays."""

    def __init__(self, prior: GivenPrior) -> None:
        self._prior, values = prior, pt.dvector()
        logp = prior.logp(values)
        # A search works on the unbounded scale, so what it maximises has the Jacobian too.
        searched = logp + prior.log_slope(prior.to_line(values)) if prior.transform else logp
        slopes = pt.grad(logp.sum(), values, disconnected_inputs="ignore")
        self._function = interpreted([values], [logp, searched, slopes])

    def _at(self, values: NDArray) -> list[NDArray]:
        with np.errstate(all="ignore"):
            return self._function(values)

    def kinks(self) -> list[tuple[float, float]]:
        """Each place where the slope falls at once, with that fall. They are found by zooming."""
        far = np.geomspace(1e-9, 1e6, 1000)
        wide = evaluate(self._prior.middle()) + np.r_[-far[::-1], far]
        logs = np.nan_to_num(self._at(wide)[0], nan=-np.inf) + np.log(np.gradient(wide))
        grid = np.interp(np.linspace(0.002, 0.998, 200), softmax(logs).cumsum(), wide)
        found: list[tuple[float, float]] = []
        while len(found) < _MOST_KINKS:
            places = grid
            for _ in range(_ZOOMS):
                slopes = self._at(places)[2] + sum(j * np.sign(places - p) / 2 for p, j in found)
                falls = np.nan_to_num(slopes[:-2] - slopes[2:])
                # Near a bound a smooth density bends sharply too, but so do its neighbours.
                beside = np.pad(falls, 2, "edge") * (places is grid)
                at = int((falls - np.maximum(beside[:-4], beside[4:])).argmax())
                places = np.linspace(places[at], places[at + 2], 50)
            if falls[at] * np.ptp(grid) < _SLIGHT:
                break
            found.append((float(places.mean()), float(falls[at])))
        return found

    def bend(self, value: float, sd: float) -> tuple[float, float]:
        """The slope and the curvature of what a search takes as the log prior."""
        before, here, after = self._at(value + 1e-3 * sd * np.array([-1.0, 0, 1]))[1]
        return (after - before) / (2e-3 * sd), (2 * here - before - after) / (1e-3 * sd) ** 2

    def marginal(
        self, mode: float, sd: float, bend: tuple[float, float]
    ) -> tuple[NDArray, NDArray]:
        """Values and their chances, where Laplace's ``sd`` took this ``bend`` as the prior."""
        offsets, (slope, curvature) = sd * _GRID, bend
        logs = -slope * offsets - max(sd**-2 - curvature, 0.0) * offsets**2 / 2
        logs = np.nan_to_num(logs + self._at(mode + offsets)[0], nan=-np.inf, posinf=-np.inf)
        chances = np.exp(logs - logs.max()) * np.gradient(offsets)
        return mode + offsets, chances / chances.sum()


def irregular_priors(priors: Priors, size: int) -> tuple[dict[int, Irregular], list[Kink]]:
    """By searched coefficient, those that are not normal; and their kinks."""
    known: dict[tuple[int, str], tuple[Irregular, list[tuple[float, float]]]] = {}
    irregular, kinks = {}, []
    for index, prior in priors.given.items():
        if index < size and not is_normal(prior):
            if (key := (id(prior.dist), prior.link)) not in known:
                own = Irregular(prior.held())
                known[key] = own, own.kinks()
            irregular[index] = known[key][0]
            kinks += [Kink(index, *kink) for kink in known[key][1]]
    return irregular, kinks


def is_normal(prior: GivenPrior) -> bool:
    """Whether it is normal on the coefficient's own scale."""
    return isinstance(prior.dist.owner.op, pm.Normal.rv_type) and not prior.link
