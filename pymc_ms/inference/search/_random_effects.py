"""From a fit with the random effects integrated out, to one that has them.

An effect's estimate is its mean given the rows, at the estimates. Its draws are normal around that
mean, which moves with each draw of the other coefficients to first order.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, warn
from pymc_ms.backend._compat import get_group, make_idata
from pymc_ms.design._design import Design
from pymc_ms.errors import FitWarning
from pymc_ms.inference._draws import to_array, to_dataset
from pymc_ms.inference._result import Mode, Result
from pymc_ms.likelihood._marginal import Spreads
from pymc_ms.likelihood._objective import MarginalObjective

#: An estimate within this many standard errors of a boundary is on it.
_ON_THE_BOUNDARY = 0.02


class _Report(NamedTuple):
    """From a search's coefficients to those that users see, near one optimum."""

    spreads: Spreads
    #: The signs and shifts that make its sds positive, and put its arcsines within ±π/2.
    signs: NDArray
    shifts: NDArray

    def __call__(self, values: NDArray) -> NDArray:
        """On the last axis. Past a boundary, a value is held there."""
        own, spreads = values * self.signs + self.shifts, self.spreads
        if spreads.is_signed:
            own[..., spreads.sds] = np.maximum(own[..., spreads.sds], 0.0)
            angles = own[..., spreads.correlations].clip(-np.pi / 2, np.pi / 2)
            own[..., spreads.correlations] = np.sin(angles)
        return own[..., np.argsort(spreads.places)]

    def covariance(self, values: NDArray, covariance: NDArray) -> NDArray:
        slopes, angles = self.signs.copy(), self.spreads.correlations
        if self.spreads.is_signed:
            slopes[angles] *= np.cos((values * self.signs + self.shifts)[angles])
        order = np.argsort(self.spreads.places)
        with np.errstate(invalid="ignore"):
            return (covariance * np.outer(slopes, slopes))[np.ix_(order, order)]


def _report(objective: MarginalObjective, estimates: NDArray) -> _Report:
    spreads, names, groups = (
        objective.spreads,
        objective.study.design.names,
        objective.design.groups,
    )
    signs, shifts = np.ones(len(estimates)), np.zeros(len(estimates))
    if not spreads.is_signed:
        return _Report(spreads, signs, shifts)
    signs[spreads.sds] = np.where(estimates[spreads.sds] < 0, -1.0, 1.0)
    turns = np.round(estimates[spreads.correlations] / np.pi)
    signs[spreads.correlations] = (-1) ** turns
    of_group = [signs[names.index(g.sd)] if isinstance(g.sd, str) else 1.0 for g in groups]
    for sign, group in zip(of_group, groups, strict=True) if spreads.may_flip else ():
        for partner, name in group.partners:
            if isinstance(name, str):
                signs[names.index(name)] *= sign * of_group[partner]
    shifts[spreads.correlations] = -np.pi * turns * signs[spreads.correlations]
    return _Report(spreads, signs, shifts)


def _on_boundaries(objective: MarginalObjective, result: Result) -> tuple[NDArray, list[str]]:
    """The estimates with those that are all but on a boundary put there, and warnings of them."""
    spreads, estimates = objective.spreads, result.estimates.copy()
    if not spreads.is_signed or result.covariance is None:
        return estimates, []
    names, units = np.array(objective.study.design.names), objective.study.scaling.unit
    slack = _ON_THE_BOUNDARY * np.fmin(np.sqrt(result.covariance.diagonal()[: len(units)]), units)
    none = spreads.sds[np.abs(estimates[spreads.sds]) < slack[spreads.sds]]
    groups, angles = objective.design.groups, spreads.correlations
    idle = [c for g in groups for k, c in g.partners if {g.sd, groups[k].sd} & set(names[none])]
    estimates[none] = estimates[np.isin(names, np.array(idle, str))] = 0.0
    whole = angles[np.abs(np.cos(estimates[angles])) < slack[angles]]
    estimates[whole] = np.pi * (np.floor(estimates[whole] / np.pi) + 0.5)
    messages = [
        f"The variance of the random effects is estimated at 0 for {listing(names[none])}: the "
        "groups differ no more than chance would have them. The fit is then the one without those "
        "effects. profile_intervals() gives the upper limit; or use a prior, with fit_map()."
    ] * bool(len(none))
    messages += [
        f"{listing(names[whole])} is estimated at its boundary of ±1, so the data cannot tell "
        "those effects apart. Write (1 + x || group) for no correlation, or use a prior, with "
        "fit_map()."
    ] * bool(len(whole))
    return estimates, messages


def with_effects(objective: MarginalObjective, result: Result, seed: int | None) -> Result:
    """``result`` has the coefficients of the objective's search."""
    design, size = objective.design, objective.spreads.size
    estimates, messages = _on_boundaries(objective, result)
    for message in messages:
        warn(message, FitWarning)
    here, rule = estimates[:size], objective.choose_rule(estimates[:size]).quadrature
    mean, covariance = objective.posterior(here, rule)
    steps = 1e-4 * np.diag(objective.study.scaling.unit)
    slopes = [(objective.posterior(here + s, rule)[0] - mean).T.ravel() / s.sum() for s in steps]
    variances, axes = np.linalg.eigh(covariance)
    given = _Given(
        here, mean.T.ravel(), np.array(slopes), axes * np.sqrt(variances.clip(0))[:, None]
    )
    report = _report(objective, estimates)
    by_quantiles = np.ones(len(design.names), bool)
    by_quantiles[: design.n_searched] = result.by_quantiles[: design.n_searched]
    nodes: Any = rule
    remark = (
        f"random effects integrated out, by adaptive Gauss–Hermite quadrature on {nodes.size} nodes"
    )
    return result._replace(
        estimates=np.r_[report(estimates), given.mean],
        make_idata=partial(
            _idata, (objective.study.design, design), result.make_idata, report, given, seed
        ),
        by_quantiles=by_quantiles,
        covariance=None
        if result.covariance is None
        else report.covariance(estimates, result.covariance),
        modes=[Mode(m.loglik, m.estimates[: design.n_searched], m.starts) for m in result.modes],
        warnings=[*result.warnings, *messages],
        remarks=[remark + " an axis" * (len(design.groups) > 1)],
        optima=(),
    )


class _Given(NamedTuple):
    """The effects given the rows: their mean at some coefficients, its slopes, and their roots."""

    coefficients: NDArray
    mean: NDArray
    slopes: NDArray
    #: By level.
    roots: NDArray


def _idata(
    designs: tuple[Design, Design], of_search: Any, report: _Report, given: _Given, seed: int | None
) -> Any:
    draws = to_array(designs[0], get_group(of_search(), "posterior"))
    shape, rng = draws.shape[:2], np.random.default_rng([seed or 0, 2])
    noise = np.einsum("lab,cdlb->cdal", given.roots, rng.normal(size=shape + given.roots.shape[:2]))
    moves = (draws[..., : len(given.coefficients)] - given.coefficients) @ given.slopes
    effects = given.mean + moves + noise.reshape(*shape, -1)
    return make_idata({"posterior": to_dataset(designs[1], np.dstack([report(draws), effects]))})
