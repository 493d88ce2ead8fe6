"""An estimand's values at a fit's estimates and draws, and bands from those."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit, ndtri
from scipy.stats import qmc

from pymc_ms._messages import count, warn
from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.likelihood._effects import product_rule
from pymc_ms.prediction._estimand import AVERAGED, Estimand, Function

#: The errors that are allowed in a probability: at the estimates, and on average across draws.
_AT_ESTIMATE, _ACROSS_DRAWS = 1e-7, 1e-5
_RULE_DRAWS, _STEP, _CHUNK = 5, 1e-3, 20
#: The nodes on each axis, by the number of a new group's effects; and the points for more.
_NODES, _POINTS = {1: 31, 2: 15, 3: 9}, 1024


class Source(NamedTuple):
    """What a fit offers."""

    estimates: NDArray
    #: Gives draws by chain, draw and coefficient, and the labels of the first two.
    draws: Callable[[], tuple[NDArray, dict[str, Any]]]
    #: Of a normal approximation; None where the draws are all that there is.
    covariance: NDArray | None
    #: The number of the design's groups of random effects.
    n_groups: int = 0


class Values(NamedTuple):
    """Functions that each give arrays of an estimand, with more axes in front."""

    at_estimate: Callable[[], NDArray] | None
    #: By chain and draw.
    draws: Callable[[], NDArray]
    coords: Callable[[], dict[str, Any]]
    #: A small step up and down each axis of the covariance.
    steps: Callable[[], NDArray] | None = None
    #: Where enough subjects are at risk, for a non-parametric estimate.
    reliable: NDArray | None = None
    #: Values that have the same can be combined draw by draw.
    origin: tuple[object, object] = None, None

    def estimate(self) -> NDArray:
        """At the estimates, or else the mean of the draws."""
        if self.at_estimate is not None:
            return self.at_estimate()
        draws = self.draws()
        return _mean(draws.reshape(-1, *draws.shape[2:]))

    def then(self, function: Callable[[NDArray], NDArray]) -> "Values":
        """The values of a function of the estimand. They are reliable where all its inputs are."""
        at_estimate, steps = self.at_estimate, self.steps

        def each(values: NDArray) -> NDArray:
            shape = function(np.ones(values.shape[2:])).shape
            cells = [[function(cell) for cell in line] for line in values]
            return np.reshape(cells, (*values.shape[:2], *shape))

        return Values(
            at_estimate and (lambda: function(at_estimate())),
            cache(lambda: each(self.draws())),
            self.coords,
            steps and (lambda: each(steps())),
            None
            if self.reliable is None
            else ~np.isnan(function(np.where(self.reliable, 1, np.nan))),
            self.origin,
        )

    def joined(self, other: "Values", function: Callable[[NDArray, NDArray], NDArray]) -> "Values":
        """The values of a function of two estimands."""

        def each(first: NDArray, second: NDArray) -> NDArray:
            lines = zip(first, second, strict=True)
            shape = function(np.ones(first.shape[2:]), np.ones(second.shape[2:])).shape
            return np.reshape(
                [[*map(function, *line)] for line in lines], (*first.shape[:2], *shape)
            )

        steps, others = self.steps, other.steps
        reliable = None
        if self.reliable is not None and other.reliable is not None:
            reliable = ~np.isnan(
                function(*(np.where(own, 1, np.nan) for own in (self.reliable, other.reliable)))
            )
        return Values(
            self.at_estimate and (lambda: function(self.estimate(), other.estimate())),
            cache(lambda: each(self.draws(), other.draws())),
            self.coords,
            (lambda: each(steps(), others())) if steps and others else None,
            reliable,
            self.origin,
        )


def values_of(estimand: Estimand, source: Source) -> Values:
    """Nothing is computed until it is asked for."""

    @cache
    def near_estimate() -> Any:
        if estimand.new_groups:
            return _over_new_groups(estimand, source)
        return estimand.prepare([(source.estimates, None)], _AT_ESTIMATE)

    def at_steps() -> NDArray:
        covariance = source.covariance
        assert covariance is not None
        if not np.isfinite(covariance).all():
            warn(
                "Some coefficients have no finite variance, and the bands hold them at their "
                "estimates. Fix them, or give them priors.",
                FitWarning,
            )
            covariance = np.where(np.isfinite(covariance), covariance, 0.0)
        sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
        variances, axes = np.linalg.eigh(covariance / np.outer(sd, sd))
        steps = _STEP * (sd[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T
        steps = np.pad(steps, ((0, 0), (0, len(source.estimates) - len(sd))))
        return np.array(
            [
                [near_estimate()((source.estimates + s * step, None)) for step in steps]
                for s in (1, -1)
            ]
        )

    @cache
    def at_draws() -> NDArray:
        draws = source.draws()[0]
        points = [(draws[place], seed) for seed, place in enumerate(np.ndindex(draws.shape[:2]))]
        values = _evaluate(estimand, points, _AT_ESTIMATE if len(points) == 1 else _ACROSS_DRAWS)
        return values.reshape(*draws.shape[:2], *values.shape[1:])

    # The means of the effects are less spread than the effects, so an average needs their draws.
    lacks_effects = source.covariance is not None and len(source.covariance) < len(source.estimates)
    if source.covariance is None or (lacks_effects and estimand.fitted_effects == AVERAGED):
        return Values(None, at_draws, lambda: source.draws()[1])
    return Values(
        cache(lambda: near_estimate()((source.estimates, None))),
        at_draws,
        lambda: source.draws()[1],
        None
        if estimand.is_random or (lacks_effects and estimand.fitted_effects)
        else cache(at_steps),
    )


def _over_new_groups(estimand: Estimand, source: Source) -> Function:
    """The mean over the effects of a new group, by quadrature."""
    size = len(estimand.new_groups)
    if size in _NODES:
        own, weights = product_rule(size, _NODES[size])
        own, weights = own[weights > 1e-9], weights[weights > 1e-9]
    else:
        own, weights = ndtri(qmc.Sobol(size, seed=0).random(_POINTS)), np.ones(_POINTS)
    nodes = np.zeros((len(own), source.n_groups))
    nodes[:, estimand.new_groups] = own
    typical = [(np.r_[source.estimates, z * nodes.any(axis=0)], None) for z in (-2, 0, 2)]
    function = estimand.prepare(typical, _AT_ESTIMATE)
    return lambda point: np.average(
        [function((np.r_[point[0], z], None)) for z in nodes], 0, weights
    )


def _evaluate(estimand: Estimand, points: list[Any], accuracy: float) -> NDArray:
    function = estimand.prepare(points[:: -(-len(points) // _RULE_DRAWS)], accuracy)
    results: list[NDArray] = []
    with (
        progress(f"Predicting {estimand.name}", len(points), True) as advance,
        ThreadPoolExecutor(cores()) as pool,
    ):
        for first in range(0, len(points), _CHUNK):  # between chunks Python can see a Ctrl-C
            results += pool.map(function, points[first : first + _CHUNK])
            advance(min(_CHUNK, len(points) - first))
    values = np.array(results)
    missing = np.isnan(values).reshape(len(values), -1)
    if failed := int((missing & ~missing.all(axis=0)).any(axis=1).sum()):
        warn(
            f"The prediction has no value at {count(failed, 'draw')} of {len(values):,}, whose "
            "coefficients are extreme. Summaries leave those out. Use priors, or a simpler model.",
            FitWarning,
        )
    return values


def draw_band(draws: NDArray, prob: float) -> dict[str, NDArray]:
    """The sd and the equal-tailed limits."""
    flat, tails = draws.reshape(-1, *draws.shape[2:]), [(1 - prob) / 2, (1 + prob) / 2]
    if not len(flat):
        return dict.fromkeys(("sd", "lower", "upper"), np.full(flat.shape[1:], np.nan))
    is_known = ~np.isnan(flat)
    sizes, quantile = is_known.sum(axis=0), np.quantile if is_known.all() else np.nanquantile
    method: Any = "nearest" if np.isinf(flat).any() else "linear"
    with np.errstate(all="ignore"):  # a cell may be infinite, or have no value
        limits = quantile(np.where(sizes > 0, flat, 0.0), tails, axis=0, method=method)
        squares = np.where(is_known, (flat - _mean(flat)) ** 2, 0.0).sum(axis=0)
        sd = np.sqrt(squares / (sizes - (len(flat) > 1)))
    band = {"sd": sd, "lower": limits[0], "upper": limits[1]}
    return {name: np.where(sizes > 0, values, np.nan) for name, values in band.items()}


def _mean(flat: NDArray) -> NDArray:
    """Over the draws that have a value; NaN where none has."""
    with np.errstate(all="ignore"):
        return np.nansum(flat, axis=0) / (~np.isnan(flat)).sum(axis=0)


def delta_band(values: Values, prob: float, scale: str) -> dict[str, NDArray]:
    """The sd and normal limits, on a scale that keeps them in range."""
    if values.steps is None:
        raise ModelError(
            "The delta method needs a fit by fit_ml() or fit_map(), and has no place for "
            "bootstrap=, uncertain values or a fitted group's random effect. Use method='draws'."
        )
    (up, down), estimate = values.steps(), values.estimate()
    with np.errstate(all="ignore"):
        sd = np.sqrt((((up - down) / (2 * _STEP)) ** 2).sum(axis=0))
        reach = np.multiply.outer([-1, 1], ndtri((1 + prob) / 2) * sd)
        limits = estimate + reach
        if scale == "probability":
            limits = expit(logit(estimate) + reach / (estimate * (1 - estimate)))
        elif scale == "positive":
            limits = estimate * np.exp(reach / estimate)
    lower, upper = np.where(np.isnan(limits), estimate, limits)
    return {"sd": sd, "lower": lower, "upper": upper}
