"""Fitting by maximum likelihood or at the posterior's mode."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._arguments import check_count
from pymc_ms._messages import warn
from pymc_ms.backend._compat import make_idata
from pymc_ms.design._design import Design
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._names import read_values
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference import _warnings as fit_warnings
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._result import MAP, ML, Mode, Result
from pymc_ms.inference._switching import about_switching
from pymc_ms.inference.search._at_kinks import about_intervals, settle_on_kinks
from pymc_ms.inference.search._coordinates import Coordinates
from pymc_ms.inference.search._design_based import labelled, score_variances
from pymc_ms.inference.search._laplace import Laplace
from pymc_ms.inference.search._local import Search
from pymc_ms.inference.search._modes import Found, find_optima
from pymc_ms.inference.search._smoothing import choose_smoothing, effective_df
from pymc_ms.likelihood._objective import Objective

_CHAINS, _DRAWS = 4, 1000
#: Modes within this log density of the best may hold a real fraction of the posterior.
RIVAL = 4.0


class SearchPlan(NamedTuple):
    """The options that `Model.fit_ml` and `Model.fit_map` share."""

    init: Any
    starts: int | None
    seed: int | None
    executor: Any
    progressbar: bool
    #: Whether Laplace's draws will be corrected.
    is_corrected: bool = False


def optimise(
    objective: Objective, coordinates: Coordinates, plan: SearchPlan, sandwich: bool = False
) -> Result:
    """Search from several starts, and approximate the posterior or likelihood at the best end."""
    check_count(plan.starts, "starts")
    study, begin = objective.study, None
    if plan.executor is not None and objective.client is not None:
        raise ModelError("This model already runs on its client=. Leave executor= out.")
    rng = np.random.default_rng(0 if plan.seed is None else plan.seed)
    if plan.init is not None:
        given = read_values(plan.init, study.design.names, "init=", 0, np.nan)
        begin = complete_start(study, coordinates, given[: study.design.n_searched])
    found = find_optima(
        objective, coordinates, begin, plan.starts, rng, plan.progressbar, plan.executor
    )
    return _fit_at_best(
        objective,
        coordinates,
        found,
        rng,
        sandwich=sandwich,
        progressbar=plan.progressbar,
        is_corrected=plan.is_corrected,
    )


def complete_start(study: Study, coordinates: Coordinates, given: NDArray) -> NDArray:
    """Fill in the NaNs of starting values, with intercepts that suit the effects that are given."""
    scaling, absent = study.scaling, np.isnan(given)
    usual = coordinates.coefficients(coordinates.point(scaling.uncentre(scaling.start())))
    centred = scaling.centre(np.where(absent, usual, given))
    adjusted = scaling.uncentre(np.where(absent, scaling.centre(usual), centred))
    return np.where(absent, np.where(coordinates.bounded, usual, adjusted), given)


def list_modes(study: Study, coordinates: Coordinates, found: list[Found]) -> list[Mode]:
    """The optima in the user's terms."""
    index = pd.Index(study.design.names[: study.design.n_searched], name="coefficient")
    return [
        Mode(
            f.optimum.loglik, pd.Series(coordinates.coefficients(f.optimum.point), index), f.starts
        )
        for f in found
    ]


def _laplace_idata(
    design: Design, laplace: Laplace, held: NDArray, rng: np.random.Generator
) -> Any:
    draws = np.hstack([laplace.draw(_CHAINS * _DRAWS, rng), np.tile(held, (_CHAINS * _DRAWS, 1))])
    return make_idata({"posterior": to_dataset(design, draws.reshape(_CHAINS, _DRAWS, -1))})


def _fit_at_best(
    objective: Objective,
    coordinates: Coordinates,
    found: list[Found],
    rng: np.random.Generator,
    *,
    sandwich: bool = False,
    progressbar: object = False,
    is_corrected: bool = False,
) -> Result:
    """The Laplace approximation at the best optimum, with a warning for each fault that it has."""
    path = None
    if coordinates.smoothings:
        coordinates, point, path = choose_smoothing(
            objective, coordinates, found[0].optimum.point, progressbar
        )
        found = [Found(Search(objective, coordinates).finish(point), found[0].starts)]
    best, bends = settle_on_kinks(objective, coordinates, found[0].optimum)
    found = [Found(best, found[0].starts), *found[1:]]
    laplace = Laplace(best, coordinates)
    messages = (
        about_intervals(objective.study.design, coordinates, laplace, bends)
        if best.converged and not is_corrected
        else []
    )
    if not best.converged:
        messages.append(
            "The search did not converge, so the estimates and intervals are unreliable. Try "
            "other init= values, a simpler model, or priors that rule out extreme values."
        )
    messages += fit_warnings.about_quadrature(objective.study, best.quadrature_error)
    messages += fit_warnings.about_held_covariates(
        objective.study, coordinates.coefficients(best.point)
    )
    # Both for the average subject and as it stands: either alone can be large by the coding.
    sd = np.minimum(
        laplace.sd, np.sqrt(laplace.covariance().diagonal()) / coordinates.parameterisation.scale
    )
    messages += fit_warnings.about_identification(objective.study, sd, coordinates.has_priors)
    rivals = [f.optimum.point for f in found if f.optimum.value > best.value - RIVAL]
    messages += about_switching(
        objective.study, np.array([*map(coordinates.coefficients, rivals)]), "starts"
    )
    if not coordinates.has_priors:
        messages += fit_warnings.about_sparseness(objective.study, False, but=messages)
    for message in messages:
        warn(message, FitWarning)
    edf = effective_df(objective, coordinates, best.point, best.rule)
    if objective.study.panel.survey is not None:
        of_scores, of_prior, doubts = score_variances(objective, coordinates, best.point)
        edf = float(np.trace(laplace.root().T @ of_scores @ laplace.root()))
        laplace = Laplace(best, coordinates, of_scores + of_prior)
    elif sandwich:
        laplace = Laplace(
            best,
            coordinates,
            Search(objective, coordinates).score_information(best.point, best.rule),
        )
    held = np.array(
        [
            coordinates.smoothings.get(name, 0.0)
            for name in objective.study.design.names[len(best.point) :]
        ]
    )
    result = Result(
        method=MAP if coordinates.has_priors else ML,
        estimates=np.r_[coordinates.coefficients(best.point), held],
        make_idata=partial(_laplace_idata, objective.study.design, laplace, held, rng.spawn(1)[0]),
        by_quantiles=np.pad(coordinates.bounded, (0, len(held))),
        covariance=np.pad(laplace.covariance(), (0, len(held))),
        loglik=float(best.loglik),
        edf=edf,
        converged=best.converged,
        modes=list_modes(objective.study, coordinates, found),
        quadrature_error=best.quadrature_error,
        warnings=messages,
        smoothing_path=path,
        remarks=["sandwich covariance"] * sandwich,
        optima=[(1.0, best)] * is_corrected,
    )
    if objective.study.panel.survey is None:
        return result
    return labelled(objective.study, result, "design-based intervals and AIC", doubts)
