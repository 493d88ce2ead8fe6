"""Joining fits to multiply imputed data."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, warn
from pymc_ms.backend._compat import make_idata
from pymc_ms.data._columns import runs
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.errors import DataError, FitWarning, ModelError
from pymc_ms.fit import Fit, fitted_of
from pymc_ms.inference._draws import evenly, to_dataset
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import MAP, ML, POOLED, POSTERIOR, Result

_CHAINS, _DRAWS = 4, 1000


@documented
def pool(fits: Iterable[Fit]) -> Fit:
    """Join fits of one model to multiply imputed data sets.

    Maxima are joined by Rubin's rules, with Student's t for the coefficients' intervals. The draws
    of posteriors are stacked. An average over the subjects is over all the data sets.

    Parameters
    ----------
    fits
        Two or more, all made in the same way, to the same subjects and visits.

    Returns
    -------
    Fit
        It predicts, and is saved, as any other. It has no likelihood, so make checks and
        comparisons on each of the fits.

    Examples
    --------
    $example_model
    >>> fits = []
    >>> for seed in range(3):  # a crude stand-in for an imputation model
    ...     flipped = cav["ihd"] ^ (cav["id"] % 30 == seed)
    ...     panel = ms.Panel(cav.assign(ihd=flipped), "id", time="years", exact=["dead"])
    ...     fits.append(ms.Model(dict.fromkeys(edges, ms.Exponential("ihd")), panel).fit_ml())
    >>> float(ms.pool(fits).estimates["well->ill.log_rate[ihd]"].round(1))
    0.4
    """
    given = (
        list(fits.values() if isinstance(fits, Mapping) else fits)
        if isinstance(fits, Iterable)
        else []
    )
    if len(given) < 2 or not all(isinstance(fit, Fit) for fit in given):
        raise ModelError("pool() takes a list of two or more fits, one to each imputed data set.")
    each = [fitted_of(fit) for fit in given]
    for number, own in enumerate(each):
        own.require(ML, MAP, POSTERIOR)
        own.require_likelihood("pool()", POOLED)
        _check_alike(each[0], own, f"fits[{number}]")
    pooled = Fitted(each[0].objective, each[0].priors, _result(each))
    pooled.imputations = _differences([own.study for own in each])
    return Fit(pooled)


def _check_alike(first: Fitted, other: Fitted, name: str) -> None:
    one, own = first.study, other.study
    ways = [(f.result.method, f.result.covariance is None, f.result.basis) for f in (first, other)]
    if ways[0] != ways[1]:
        raise ModelError(f"{name} was not fitted in the same way as the first. Fit all alike.")
    apart = listing(first.index.symmetric_difference(other.index))
    hazards = [
        [(h.family.cls, h.family.clock, list(h.constants)) for h in s.design.hazards]
        for s in (one, own)
    ]
    if (
        one.design.constraints != own.design.constraints
        or one.design.names != own.design.names
        or hazards[0] != hazards[1]
    ):
        raise ModelError(
            f"{name} is not of the same model as the first: its families, ties or coefficients "
            f"differ{f' ({apart})' * bool(apart)}. "
            "Fit one model, and give each category the same levels in every data set."
        )
    if one.is_incomplete or own.is_incomplete:
        raise ModelError("pool() is for completed data, and a fit with impute= needs no pooling.")
    one.require_data()
    own.require_data()
    try:
        recoded = own.design.on(one.design.covariates.recoded()).parameters(first.estimates)
    except (DataError, ModelError):
        recoded = np.nan * np.ones(1)
    if not np.allclose(recoded, one.design.parameters(first.estimates), rtol=1e-8, atol=1e-10):
        learnt = [factor for _, factor in one.design.covariates.learnt()]
        raise ModelError(
            f"{name} codes its covariates otherwise than the first, since a term learns a centre, "
            f"a scale or knots from its own data ({listing(dict.fromkeys(learnt))}). Its "
            "coefficients then mean something else. Write those as numbers, as in 'I(bmi - 27)'."
        )


def _differences(studies: Sequence[Study]) -> list[pd.DataFrame]:
    """Each data set's covariates in the order of the first one's rows, where some differ."""
    first, frames = studies[0].panel, []
    for number, study in enumerate(studies):
        panel, places = study.panel, study.panel.subjects.get_indexer(first.subjects)
        is_same = len(panel.subjects) == len(places) and (places >= 0).all()
        places = np.maximum(places, 0)
        rows = runs(panel.bounds, places)
        is_same = is_same and np.array_equal(panel.times[rows], first.times)
        starts = [
            p.rows[p.state_column].take(at).astype(str).tolist()
            for p, at in ((first, first.bounds[:-1]), (panel, panel.bounds[places]))
        ]
        if not (
            is_same and starts[0] == starts[1] and np.allclose(panel.weights[places], first.weights)
        ):
            raise ModelError(
                f"fits[{number}] is not to the same subjects, visits, first states and weights as "
                "the first. Imputed data sets differ only in the values that were missing."
            )
        frames.append(
            panel.rows[study.design.covariates.rows.columns].take(rows).reset_index(drop=True)
        )
    names = [n for n in frames[0] if not all(own[n].equals(frames[0][n]) for own in frames)]
    return [own[names] for own in frames] if names else []


def _result(each: Sequence[Fitted]) -> Result:
    results, size = [own.result for own in each], len(each)
    estimates = np.array([own.estimates for own in each])
    design, mean = each[0].study.design, estimates.mean(axis=0)
    messages = list(dict.fromkeys(message for own in results for message in own.warnings))
    if failed := [number for number, own in enumerate(results) if not own.converged]:
        messages.append(f"fits{failed} did not converge, so the pooled fit is unreliable.")
        warn(messages[-1], FitWarning)
    by_quantiles = np.any([own.by_quantiles for own in results], axis=0)
    result = Result(
        results[0].method,
        mean,
        partial(_stacked, design, each),
        by_quantiles,
        edf=float(np.mean([own.edf for own in each])),
        converged=not failed,
        quadrature_error=max(own.quadrature_error for own in results),
        warnings=messages,
        basis=POOLED,
    )
    if results[0].covariance is None:
        tables = [own.mixing for own in results if own.mixing is not None]
        worst = {"ess_bulk": "sum", "ess_tail": "sum", "r_hat": "max"}
        mixing = pd.concat(tables).groupby(level=0, sort=False).agg(worst) if tables else None
        remarks = [f"the stacked draws of {size} imputed data sets", *results[0].remarks]
        return result._replace(mixing=mixing, remarks=remarks)
    within = np.mean([np.asarray(own.covariance) for own in results], axis=0)
    between = (1 + 1 / size) * np.atleast_2d(np.cov(estimates[:, : len(within)].T))
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        freedom = (size - 1) * (1 + within.diagonal() / between.diagonal()) ** 2
    freedom = np.pad(np.where(freedom < 1e9, freedom, np.inf), (0, len(mean) - len(within)), "edge")
    if not by_quantiles.any() and np.isfinite(within).all():
        result = result._replace(make_idata=partial(_normal, design, mean, within + between))
    remarks = [f"pooled over {size} imputed data sets, by Rubin's rules", *results[0].remarks]
    return result._replace(covariance=within + between, freedom=freedom, remarks=remarks)


def _normal(design: Design, mean: NDArray, covariance: NDArray) -> Any:
    sd = np.sqrt(covariance.diagonal())
    scaled = covariance / np.maximum(np.outer(sd, sd), 1e-300)
    standard = np.random.default_rng(0).multivariate_normal(0 * mean, scaled, (_CHAINS, _DRAWS))
    return make_idata({"posterior": to_dataset(design, mean + sd * standard)})


def _stacked(design: Design, each: Sequence[Fitted]) -> Any:
    """Each data set has equally many draws, in chains of its own."""
    chains, length = np.min([own.draws.shape[:2] for own in each], axis=0)
    draws = [evenly(own.draws, chains * length).reshape(chains, length, -1) for own in each]
    return make_idata({"posterior": to_dataset(design, np.concatenate(draws))})
