"""The full posterior by NUTS, as a `Result` with its log densities and its warnings."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pymc_ms._library_settings import ONE_AT_A_TIME
from pymc_ms._messages import warn
from pymc_ms.backend._compat import OBSERVED, SUBJECT_DIM, get_group, set_group, subject_labels
from pymc_ms.errors import FitWarning
from pymc_ms.inference import _warnings as fit_warnings
from pymc_ms.inference._draws import count_divergences, evenly, mixing, to_array
from pymc_ms.inference._result import POSTERIOR, Result
from pymc_ms.inference._switching import about_switching
from pymc_ms.inference.mcmc._arguments import Arguments, check_against
from pymc_ms.inference.mcmc._corrected import at_each
from pymc_ms.inference.mcmc._log_prior import log_prior
from pymc_ms.inference.mcmc._runs import Chains, Runs
from pymc_ms.inference.mcmc._sampler import Sampler
from pymc_ms.likelihood._effects import own_effects
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.simulation._paths import LastStates


def sample(sampler: Sampler, draws: int | None, arguments: Arguments, executor: Any) -> Result:
    """Sample, and add the log densities. With ``draws`` None, go on until convergence."""
    if not arguments.is_direct:
        check_against(
            sampler.model if "step" in arguments.options else sampler.priors_alone, arguments
        )
    chains, study = Runs(sampler, arguments, executor).until_done(draws), sampler.objective.study
    idata, posterior = chains.idata, get_group(chains.idata, "posterior")
    values = to_array(study.design, posterior)
    subjects = {SUBJECT_DIM: np.array(subject_labels(study.panel.subjects))}
    seen = xr.Dataset({OBSERVED: (SUBJECT_DIM, LastStates(study).seen())}, subjects)
    set_group(idata, "observed_data", seen)
    if "log_likelihood" in arguments.groups:
        pointwise = _pointwise(sampler.objective, chains, values, arguments.shown)
        if pointwise.shape[1] == values.shape[1]:
            coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")} | subjects
            group = xr.Dataset({OBSERVED: (tuple(coords), pointwise)}, coords)
            set_group(idata, "log_likelihood", group)
        else:
            note = "Computing each subject's log-likelihood was interrupted, so the fit has no LOO."
            chains = chains._replace(notes=(*chains.notes, note))
    if "log_prior" in arguments.groups:
        with ONE_AT_A_TIME:
            set_group(idata, "log_prior", log_prior(sampler.priors_alone, posterior))
    return _result(sampler, chains, values)


def _pointwise(objective: LocalObjective, chains: Chains, draws: NDArray, shown: object) -> NDArray:
    """A subject that is left out takes its own frailty along, so that is integrated out."""
    frailties = own_effects(objective)
    if frailties is None and chains.pointwise is not None:
        return chains.pointwise

    def terms(draw: NDArray) -> NDArray:
        if frailties is None:
            return objective.pointwise(draw, chains.rule)
        return frailties.marginal(draw, chains.rule)[frailties.cluster]

    return at_each(terms, draws, "Log-likelihood by subject", shown)


def _result(sampler: Sampler, chains: Chains, draws: NDArray) -> Result:
    objective, flat = sampler.objective, draws.reshape(-1, draws.shape[-1])
    study, table = objective.study, mixing(objective.design, draws)
    chains = chains._replace(error=chains.error + objective.error_of_nodes(evenly(draws, 8)))
    failures = fit_warnings.about_mixing(table, len(draws), count_divergences(chains.idata))
    failures += chains.failures
    messages = [*failures, *chains.notes, *fit_warnings.about_quadrature(study, chains.error)]
    searched, mean = flat[:, : study.design.n_searched], flat.mean(axis=0)
    stretches = [
        own.mean(axis=0) for chain in draws for own in np.array_split(chain, 8) if len(own)
    ]
    rivals = np.array([sampler.pilot.estimates, *sampler.pilot.rivals])
    switching = about_switching(study, np.array(stretches), "chains") or about_switching(
        study, rivals, "starts"
    )
    messages += switching
    if not switching and any(
        ((m < searched.min(0)) | (m > searched.max(0))).any() for m in sampler.pilot.rivals
    ):
        messages.append(
            "The posterior has another mode, nearly as high, which the chains did not visit. "
            "Compare the estimates in .modes, and use priors to say which is plausible."
        )
    messages += fit_warnings.about_held_covariates(study, mean)
    for message in messages:
        warn(message, FitWarning)
    loglik = float(objective.pointwise(mean, objective.choose_rule(mean).quadrature).sum())
    edf = float(len(mean))
    if study.design.splines or study.design.groups:
        edf = 2 * (loglik - float(objective.totals(evenly(draws, 400), chains.rule).mean()))
    return Result(
        method=POSTERIOR,
        estimates=mean,
        make_idata=partial(itself, chains.idata),
        by_quantiles=np.ones(len(mean), bool),
        loglik=loglik,
        edf=edf,
        converged=not failures,
        modes=sampler.pilot.modes,
        quadrature_error=chains.error,
        warnings=messages,
        mixing=table,
        pareto_k=chains.pareto_k,
    )


def itself(idata: Any) -> Any:
    """For `Result.make_idata`, where the draws are at hand. Unlike a lambda, it pickles."""
    return idata
