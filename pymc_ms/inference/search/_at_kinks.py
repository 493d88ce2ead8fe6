"""The mode and the curvature under priors with kinks, and the check of Laplace's intervals."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_ms._messages import listing, show
from pymc_ms.design._design import Design
from pymc_ms.design.coefficients._kinds import CORRELATION, SD
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._laplace import Laplace
from pymc_ms.inference.search._local import Optimum, Search
from pymc_ms.likelihood._objective import Objective

#: The kinks are rounded less and less, so that each search begins near its end.
_WIDTHS = 0.1, 0.01, 0.002
_TAILS = np.array([0.025, 0.975])
#: An interval is poor if a limit is off by this part of its length.
_POOR = 0.12

#: By coefficient, the slope and the curvature that stand for those of its log prior.
Bends = dict[int, tuple[float, float]]


def settle_on_kinks(
    objective: Objective, coordinates: Coordinates, optimum: Optimum
) -> tuple[Optimum, Bends]:
    """Go on to the mode. A kink has no curvature, so it gets one for the right variance."""
    if not coordinates.kinks:
        return optimum, {}
    for width in _WIDTHS:
        optimum = Search(objective, coordinates.with_kinks(width)).finish(optimum.point, 60)
    mode = coordinates.coefficients(optimum.point)
    straight = coordinates.with_kinks(_WIDTHS[-1], straight_at=mode)
    smooth = Search(objective, straight).finish(optimum.point, 0).information
    slopes = coordinates.jacobian(optimum.point) @ optimum.stretch
    added, own = {}, {}
    for kink in coordinates.kinks:
        index = kink.coefficient
        added[index] = kink.jump**2 / 8
        own[index] = straight.smooth_bend(index, mode[index], 1 / kink.jump)
    for _ in range(10):
        information = smooth + sum(c * np.outer(slopes[i], slopes[i]) for i, c in added.items())
        variances = np.diag(slopes @ np.linalg.pinv(information, hermitian=True) @ slopes.T)
        bends = {i: (own[i][0], own[i][1] + added[i]) for i in added}
        for i, bend in bends.items():
            sd = np.sqrt(abs(variances[i]))
            values, chances = coordinates.irregular[i].marginal(mode[i], sd, bend)
            variance = chances @ (values - chances @ values) ** 2
            added[i] = max(added[i] + 1 / variance - sd**-2, 0.0)
    return optimum._replace(information=information), bends


def about_intervals(
    design: Design, coordinates: Coordinates, laplace: Laplace, bends: Bends
) -> list[str]:
    """A warning, where a prior makes a posterior far from normal."""
    mode, sds = coordinates.coefficients(laplace.point), np.sqrt(laplace.covariance().diagonal())
    poor: dict[str, tuple[float, NDArray, NDArray]] = {}
    for index, prior in coordinates.irregular.items():
        # The likelihood of a spread is skewed itself, so its prior tells nothing unless 0 is near.
        role = next(block.role for block in design.blocks if index in block.indices)
        is_spread = role == CORRELATION or (role == SD and sds[index] < mode[index] / 2)
        if is_spread or not 0 < sds[index] < np.inf:
            continue
        bend = bends.get(index) or prior.bend(mode[index], sds[index])
        values, chances = prior.marginal(mode[index], sds[index], bend)
        better = np.interp(_TAILS, np.cumsum(chances), values)
        given = mode[index] + ndtri(_TAILS) * sds[index]
        if coordinates.bounded[index]:
            steps = np.outer(ndtri(_TAILS), laplace.sd * (np.arange(len(mode)) == index))
            given = np.sort([coordinates.coefficients(laplace.point + s)[index] for s in steps])
        if (miss := np.abs(given - better).max() / np.ptp(better)) > _POOR:
            poor[design.names[index]] = miss, given, better
    if not poor:
        return []
    worst = max(poor, key=lambda name: poor[name][0])
    given, better = poor[worst][1:]
    return [
        f"Laplace's interval is poor for {listing(poor, 3)}, since a bound, a kink or the tails of "
        f"the prior make the posterior far from normal. For {show(worst)} it is {given[0]:.3g} to "
        f"{given[1]:.3g}, where the posterior's is about {better[0]:.3g} to {better[1]:.3g}. Use "
        "fit_map(importance=True) or sample()."
    ]
