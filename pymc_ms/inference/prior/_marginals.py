"""The tilts that give several quantities their stated marginals at once.

Of all priors with those marginals, the one nearest to the coefficients' own prior is that prior
times a factor for each quantity (Csiszár, 1975). Each factor here is the stated density times the
exponential of a polynomial, whose coefficients match the moments of weighted draws.
"""

import numpy as np
from numpy.typing import NDArray
from pymc.distributions.shape_utils import change_dist_size
from scipy.optimize import minimize
from scipy.special import logsumexp

from pymc_ms._messages import listing, show, warn
from pymc_ms.backend._compat import draw
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference._weights import effective_size, normalised
from pymc_ms.inference.prior._weighted import WeightedDraws
from pymc_ms.priors._derived import Quantity
from pymc_ms.priors._elicit import Between
from pymc_ms.priors._links import link, polynomials, stated_normal, unlink

_LEVELS = 0.025, 0.5, 0.975
#: How far a quantile may be from the stated one: as a probability, and in spreads of its link.
_PROBABILITY, _SPREADS = 0.02, 0.4
#: Statements that cannot all hold would send a coefficient of the tilt past any bound.
_STEEPEST = 12.0
#: With a quadratic term above this, a tilt outweighs the stated density.
_WIDENING = 2**-0.5
#: By degree, the penalty that keeps a tilt from following the noise of the draws.
_RIDGES = 0.002, 0.002, 0.02, 0.05


def stated_draws(quantity: Quantity) -> NDArray:
    """Many draws from the stated prior, on the link scale."""
    is_linked = isinstance(quantity.prior, Between)
    dist = stated_normal(quantity) if is_linked else quantity.prior
    try:
        values = draw(change_dist_size(dist, (100_000,)), 1, 0)[0]
    except NotImplementedError:
        raise ModelError(f"The prior of {show(quantity.key)} is flat. Remove it.") from None
    with np.errstate(all="ignore"):
        linked = values if is_linked else link(quantity, values)
    if (outside := np.isnan(linked).mean()) > 0.025:
        message = (
            f"The prior of {show(quantity.key)} puts {outside:.0%} on values that it cannot have. "
            f"Use {'pm.Gamma' if quantity.time is None else 'pm.Beta'} or ms.between."
        )
        if outside > 0.99:
            raise ModelError(message)
        warn(f"{message} This one is taken as truncated.", FitWarning)
    return linked[np.isfinite(linked)]


class Marginals:
    """The stated marginals of some quantities, from draws of each on its link scale."""

    def __init__(self, quantities: list[Quantity], stated: list[NDArray]) -> None:
        pairs = zip(quantities, stated, strict=True)
        self._moments = np.array([np.mean(polynomials(*pair, 4), axis=1) for pair in pairs])
        self._quantiles = np.array([np.quantile(own, _LEVELS) for own in stated])

    def match(self, sample: WeightedDraws) -> None:
        """Set the sample's tilts: quadratic, or quartic where that is not near enough."""
        worth = max(effective_size(normalised(sample.untilted)), effective_size(sample.weights()))
        if worth > 30:
            self._match(sample, 2, worth)
        if worth > 1000 and self._miss(sample.quantities, _reached(sample)) > 0.5:
            self._match(sample, 4, worth)

    def give_up(self, sample: WeightedDraws) -> None:
        """Drop a tilt that failed to widen the other priors, and piles them up at their ends."""
        if self._miss(sample.quantities, _reached(sample)) > 1:
            sample.quantities = [
                own._replace(tilt=()) if own.tilt[1:] and own.tilt[1] > _WIDENING else own
                for own in sample.quantities
            ]

    def report(self, sample: WeightedDraws, predicted: NDArray | None) -> list[str]:
        """A warning, if a marginal is not the stated one: in the sample, or in some other draws."""
        quantiles = _reached(sample) if predicted is None else np.quantile(predicted, _LEVELS, 0).T
        if self._miss(sample.quantities, quantiles) <= (1 if predicted is None else 5):
            return []
        lines = [
            "{} is {:.3g} to {:.3g} where {:.3g} to {:.3g} was stated".format(
                show(q.key), *sorted(unlink(q, reached[::2])), *sorted(unlink(q, stated[::2]))
            )
            for q, reached, stated in zip(
                sample.quantities, quantiles, self._quantiles, strict=True
            )
        ]
        return [
            f"The priors on {listing(q.key for q in sample.quantities)} cannot all hold, with "
            f"this model and its other priors. The 95% range of {'; of '.join(lines)}. Change or "
            "remove a statement, or use a family with more parameters."
        ]

    def _match(self, sample: WeightedDraws, degree: int, worth: float) -> None:
        pairs = zip(sample.quantities, sample.linked.T, strict=True)
        terms = np.concatenate([polynomials(*pair, degree) for pair in pairs])
        terms -= self._moments[:, :degree].reshape(-1, 1)
        logs = np.nan_to_num(sample.untilted, neginf=-1e300)
        ridge = np.tile(np.maximum(_RIDGES[:degree], 3 / worth), len(sample.quantities))

        def dual(tilts: NDArray) -> tuple[float, NDArray]:
            tilted = logs + tilts @ terms
            value = logsumexp(tilted) + ridge * tilts @ tilts / 2
            return value, terms @ normalised(tilted) + ridge * tilts

        bounds = [(-_STEEPEST, _STEEPEST)] * len(terms)
        tilts = minimize(dual, np.zeros(len(terms)), jac=True, bounds=bounds).x.reshape(-1, degree)
        sample.quantities = [
            quantity._replace(tilt=tuple(own.tolist()), fitted_range=(linked.min(), linked.max()))
            for quantity, own, linked in zip(sample.quantities, tilts, sample.linked.T, strict=True)
        ]

    def _miss(self, quantities: list[Quantity], quantiles: NDArray) -> float:
        """The largest error of any quantile, as a fraction of what is allowed."""
        misses = []
        for q, *both in zip(quantities, quantiles, self._quantiles, strict=True):
            errors = np.abs(np.subtract(*both)) / (_SPREADS * q.spread)
            if q.time is not None:
                errors = np.maximum(errors, np.ptp(unlink(q, np.array(both)), 0) / _PROBABILITY)
            misses.append(errors.max())
        return max(misses)


def _reached(sample: WeightedDraws) -> NDArray:
    """By quantity, its weighted quantiles."""
    weights, orders = sample.weights(), np.argsort(sample.linked.T)
    pairs = zip(sample.linked.T, orders, strict=True)
    return np.array([np.interp(_LEVELS, np.cumsum(weights[at]), own[at]) for own, at in pairs])
