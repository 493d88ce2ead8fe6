"""Independent draws from the priors on coefficients, before any prior on a quantity."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy.special import ndtr, ndtri

from pymc_ms.backend._compat import draw
from pymc_ms.backend._spline_prior import SMOOTHING_SPREAD, centre_of_smoothing, prior_axes
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import CORRELATION, SD, SMOOTHING
from pymc_ms.design.latent._groups import root_rows
from pymc_ms.errors import ModelError
from pymc_ms.priors._priors import Priors
from pymc_ms.priors._spreads import SPREAD_SCALE, default_scale


def default_intercepts(study: Study, priors: Priors) -> NDArray:
    """The intercepts whose priors are the independent normal defaults."""
    others = [i for spline in study.design.splines for i in spline.block.indices]
    others += [*priors.given, *priors.joint.indices]
    return np.setdiff1d(np.flatnonzero(study.scaling.level), others).astype(int)


def independent_draws(
    study: Study, priors: Priors, intercepts: NDArray, rng: np.random.Generator
) -> NDArray:
    """By draw and coefficient. ``intercepts`` has the `default_intercepts`, standardised."""
    design, scaling, size = study.design, study.scaling, len(intercepts)
    values = rng.standard_normal((size, len(design.names)))
    values[:, default_intercepts(study, priors)] = intercepts
    searched, standard = values[:, : design.n_searched], values.copy()
    searched[:] = scaling.prior_mean + scaling.prior_sd * searched
    for block in design.blocks:
        normal = standard[:, block.indices]
        if block.role == SD and block.terms:
            values[:, block.indices] = default_scale(study, block) * np.abs(normal)
        elif block.role == CORRELATION:
            tail = ndtr(-1 / SPREAD_SCALE)
            values[:, block.indices] = SPREAD_SCALE * ndtri(tail + (1 - 2 * tail) * ndtr(normal))
        elif block.role == SMOOTHING:
            usual = centre_of_smoothing(design, block)
            values[:, block.indices] = usual + SMOOTHING_SPREAD * standard[:, block.indices]
    is_centred = np.ones(values.shape, bool)
    for index, own in _given_draws(priors, size, rng).items():
        values[:, index], is_centred[:, index] = own, False
    for source in priors.joint.sources:
        indices, mean, covariance = source.prior[:3]
        cells = np.ix_(rng.random(size) >= source.robust, indices)
        values[cells] = mean + standard[cells] @ np.linalg.cholesky(covariance).T
        is_centred[cells] = source.prior.is_centred

    def value_of(given: str | float) -> NDArray | float:
        return values[:, [design.position(given)]] if isinstance(given, str) else given

    for spline in design.splines:
        (basis, is_penalised), own = prior_axes(spline), spline.block.indices
        spreads = np.exp(-0.5 * value_of(spline.log_smoothing) * is_penalised)
        values[:, own] = scaling.prior_mean[own] + (standard[:, own] * spreads) @ basis.T
    for group, row in zip(design.groups, root_rows(design.groups, value_of), strict=True):
        terms = (entry * standard[:, design.groups[k].block.indices] for k, entry in row.items())
        values[:, group.block.indices] = sum(terms)
    with np.errstate(over="ignore", invalid="ignore"):
        for centring in scaling.centrings.values():
            shift = centring.shift(lambda form: searched @ form[:-1] + form[-1], np.exp)
            own = centring.intercept
            values[:, own] -= np.where(is_centred[:, own], shift[:, None], 0.0)
    return values


def _given_draws(priors: Priors, size: int, rng: np.random.Generator) -> dict[int, NDArray]:
    """Those with random parameters are drawn together, since they may share them."""
    alone = {i: prior.draw((size,)) for i, prior in priors.given.items() if not prior.inputs}
    pooled = {i: prior.draw() for i, prior in priors.given.items() if prior.inputs}
    seeds = rng.integers(2**30, size=2)
    draws: dict[Any, Any] = {}
    try:
        if alone:
            draws |= zip(alone, draw(pt.stack([*alone.values()]), 1, seeds[0])[0], strict=True)
        if pooled:
            draws |= zip(pooled, draw(pt.stack([*pooled.values()]), size, seeds[1]).T, strict=True)
    except NotImplementedError:
        raise ModelError(
            "A flat prior has no draws. Give every coefficient a proper one."
        ) from None
    return draws
