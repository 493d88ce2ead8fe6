"""How much a fit took from earlier ones, and whether its data conflict with them.

Conflict is Box's prior predictive check under normal approximations. With a prior N(m, C) and a
posterior N(μ, V), the move μ − m has the covariance C − V over data from that prior.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import eigh
from scipy.special import expit, logit
from scipy.stats import chi2

from pymc_ms._messages import show, silenced, warn
from pymc_ms.backend._compat import get_group, make_idata
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._scaling import Scaling
from pymc_ms.errors import FitWarning
from pymc_ms.inference._draws import evenly, to_array, to_dataset
from pymc_ms.inference._result import POSTERIOR, Result
from pymc_ms.inference.search._coordinates import Coordinates, prior_coordinates
from pymc_ms.priors._priors import Priors
from pymc_ms.priors.earlier._borrowed import Source
from pymc_ms.priors.earlier._translation import jacobian

_CONFLICT = 1e-3
#: Directions whose variance the data cut by less than this are not tested. Draws are noisier.
_LEAST_CONTRACTION, _LEAST_IN_DRAWS = 0.01, 0.25


def _moments(
    scaling: Scaling, source: Source, result: Result, draws: NDArray | None
) -> tuple[NDArray, NDArray]:
    """The posterior mean and covariance of what a source's prior is on."""
    values, size = partial(source.values, scaling), len(scaling.unit)
    if draws is not None:
        each = np.array([values(draw) for draw in draws])
        return each.mean(axis=0), np.atleast_2d(np.cov(each.T))
    assert result.covariance is not None
    slopes = jacobian(values, result.estimates[:size], scaling.unit) / scaling.unit
    covariance = np.nan_to_num(result.covariance[:size, :size], posinf=0.0)
    return values(result.estimates[:size]), slopes @ covariance @ slopes.T


def _p_value(source: Source, mean: NDArray, covariance: NDArray, least: float) -> float:
    remaining, axes = eigh(covariance, source.prior.covariance)
    tested = remaining < 1 - least
    moves = (axes.T @ (mean - source.prior.mean))[tested]
    return float(chi2.sf(np.sum(moves**2 / (1 - remaining[tested])), max(tested.sum(), 1)))


def _draws_of(study: Study, result: Result) -> NDArray:
    return to_array(study.design, get_group(result.make_idata(), "posterior"))


def with_borrowing(study: Study, priors: Priors, result: Result) -> Result:
    """A posterior or its mode, with the table of `Fit.borrowing` and a warning of any conflict."""
    if not priors.joint.sources:
        return result
    scaling, rows = study.scaling, []
    draws = None
    if result.method == POSTERIOR:
        draws = evenly(_draws_of(study, result), 4000)[:, : study.design.n_searched]
    for source in priors.joint.sources:
        if source.robust and draws is not None:
            values = np.array([source.values(scaling, draw) for draw in draws])
            centred = np.array([scaling.centre(draw)[source.prior.indices] for draw in draws])
            log_odds = source.log_ratio(scaling, values, centred) - logit(source.robust)
            rows.append((float(expit(log_odds).mean()), np.nan))
        else:
            least = _LEAST_CONTRACTION if draws is None else _LEAST_IN_DRAWS
            rows.append((1.0, _p_value(source, *_moments(scaling, source, result, draws), least)))
    return _reported(result, priors.joint.sources, rows)


def robust_mode(study: Study, priors: Priors, fit: Callable[[Priors], Result]) -> Result:
    """Laplace's approximation under each part of a robust mixture, weighted by their evidence.

    The estimates are the mode under the part with more weight.
    """
    source, scaling = priors.joint.robust, study.scaling
    assert source is not None
    with silenced(FitWarning):  # only those of the part that counts are given
        without, borrowing = (fit(priors.component(borrows)) for borrows in (False, True))
    size, at = len(scaling.unit), borrowing.estimates[: len(scaling.unit)]
    held = dict(zip(study.design.names[size:], borrowing.estimates[size:], strict=True))
    default = prior_coordinates(study, priors.component(False)).smoothed(held)
    log_factor = (
        _log_evidence(default, borrowing)
        + source.log_ratio(
            scaling, source.values(scaling, at), scaling.centre(at)[source.prior.indices]
        )
        - _log_evidence(default, without)
    )
    chance = float(expit(log_factor - logit(source.robust)))
    assert without.covariance is not None
    assert borrowing.covariance is not None
    parts = (chance, borrowing), (1 - chance, without)
    apart = borrowing.estimates - without.estimates
    covariance = chance * borrowing.covariance + (1 - chance) * without.covariance
    result = (borrowing if chance >= 0.5 else without)._replace(
        covariance=covariance + chance * (1 - chance) * np.outer(apart, apart),
        make_idata=partial(_mixed_idata, study, without, borrowing, chance),
        by_quantiles=np.arange(len(apart)) < size,
        converged=without.converged and borrowing.converged,
        optima=sorted(
            [(c, o) for c, own in parts for _, o in own.optima], key=lambda pair: -pair[0]
        ),
    )
    for message in result.warnings:
        warn(message, FitWarning)
    rows = [
        (
            chance if own is source else 1.0,
            _p_value(own, *_moments(scaling, own, borrowing, None), _LEAST_CONTRACTION),
        )
        for own in priors.joint.sources
    ]
    return _reported(result, priors.joint.sources, rows)


def _log_evidence(coordinates: Coordinates, result: Result) -> float:
    """Laplace's, up to a constant, with these coordinates' prior density at the result's mode."""
    size = len(coordinates.bounded)
    point = coordinates.point(result.estimates[:size])
    log_prior = (
        coordinates.add_prior(point, np.zeros(size))[0] - point @ coordinates.penalty @ point / 2
    )
    assert result.covariance is not None
    spread = np.linalg.slogdet(result.covariance[:size, :size])[1] / 2
    return result.loglik + log_prior + spread - np.linalg.slogdet(coordinates.jacobian(point))[1]


def _mixed_idata(study: Study, without: Result, borrowing: Result, chance: float) -> Any:
    parts = [_draws_of(study, part) for part in (borrowing, without)]
    shape = parts[0].shape[:2]
    places = np.random.default_rng(0).permutation(np.prod(shape)).reshape(*shape, 1)
    draws = np.where(places < chance * places.size, *parts)
    return make_idata({"posterior": to_dataset(study.design, draws)})


def _reported(result: Result, sources: Sequence[Source], rows: list[tuple[float, float]]) -> Result:
    table, messages = [], []
    for source, (chance, p_value) in zip(sources, rows, strict=True):
        is_rejected = bool(source.robust) and logit(chance) + logit(source.robust) < np.log(0.05)
        is_conflict = bool(p_value < _CONFLICT or is_rejected)
        events = source.prior.events * source.weight * chance
        table.append(
            (source.key, source.weight, source.robust, chance, events, p_value, is_conflict)
        )
        if is_conflict:
            messages.append(
                f"The data conflict with the earlier fit that is the prior of {show(source.key)}"
                + (
                    f". Its probability fell from {1 - source.robust:.2g} to {chance:.2g}."
                    if source.robust
                    else f" (p = {p_value:.1g}), so the estimates may suit neither. Check that "
                    "the units and the patients are alike, or use ms.borrow(fit, robust=0.2)."
                )
            )
            warn(messages[-1], FitWarning)
    columns = ["key", "weight", "robust", "posterior_weight", "events", "p_value", "conflict"]
    frame = pd.DataFrame(table, columns=columns)
    return result._replace(borrowing=frame, warnings=[*result.warnings, *messages])
