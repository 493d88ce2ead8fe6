"""The full posterior, by NUTS."""

import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_ms._messages import count, warn
from pymc_ms._parallel import cores
from pymc_ms._progress import progress
from pymc_ms.backend._builder import Observed, add_observed
from pymc_ms.backend._compat import OBSERVED, SUBJECT_DIM, get_group, set_group, subject_labels
from pymc_ms.errors import FitWarning
from pymc_ms.inference import _warnings as fit_warnings
from pymc_ms.inference._draws import count_divergences, evenly, mixing, to_array
from pymc_ms.inference._result import POSTERIOR, Result
from pymc_ms.inference.mcmc._arguments import Arguments, check_against
from pymc_ms.inference.mcmc._chains import (
    ONE_AT_A_TIME,
    Run,
    extended,
    finished_part,
    sample_here,
    sample_on,
)
from pymc_ms.inference.mcmc._log_prior import log_prior
from pymc_ms.inference.mcmc._pilot import RULE_FRACTION, Pilot
from pymc_ms.likelihood._effects import own_effects
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.priors._priors import Priors

CHECK_DRAWS = 24
#: The draws a chain where none are asked for: at first, and at most.
FIRST_DRAWS, MOST_DRAWS = 1000, 8000
#: The default target_accept, and those after divergences. Each step about doubles the work.
TARGET_ACCEPTS = 0.9, 0.97, 0.99, 0.998


def check_rule(observed: Observed, points: list[NDArray], shown: object) -> tuple[float, bool]:
    """The rule's mean error across some parameters, and whether a better rule was put in place."""
    objective, errors = observed.objective, []
    with progress("Checking the integrals", len(points), shown) as advance:
        for point in points:
            errors.append(objective.measure_error(point, observed.likelihood.rule))
            advance(1)
    error = float(np.mean(errors))
    if error <= objective.study.tol:
        return error, False
    choice = objective.choose_rule_across(points, RULE_FRACTION / 3)
    if choice.error < error / 2:
        observed.likelihood.rule = choice.quadrature
    return error, choice.error < error / 2


class Sampler:
    """A PyMC model that holds one multi-state model and nothing else."""

    def __init__(self, objective: LocalObjective, priors: Priors, pilot: Pilot) -> None:
        self._objective, self._priors, self._pilot = objective, priors, pilot
        with ONE_AT_A_TIME, pm.Model(model=None) as self.model:
            variable = add_observed(OBSERVED, objective, priors, pilot.setup)
        self.observed: Observed = variable.owner.op.observed

    def sample(self, draws: int | None, arguments: Arguments, executor: Any) -> Result:
        """Sample, and add the log densities. With ``draws`` None, go on until convergence."""
        check_against(self.model, arguments)
        idata, error, notes = self._runs(draws, arguments, executor)
        values = self._draws(idata)
        if "log_likelihood" in arguments.groups:
            self._add_pointwise(idata, values, arguments.shown)
        if "log_prior" in arguments.groups:
            with ONE_AT_A_TIME:
                set_group(idata, "log_prior", log_prior(self.model, get_group(idata, "posterior")))
        return self._result(idata, values, error, notes)

    def _runs(
        self, draws: int | None, arguments: Arguments, executor: Any
    ) -> tuple[Any, float, list[str]]:
        """The draws that were kept, the rule's error across them, and why they ended too soon.

        A run with divergences is replaced by one with smaller steps, and all are replaced if the
        rule was too coarse. Otherwise a run is kept, and the next doubles the draws.
        """
        options, design = arguments.options, self._objective.study.design
        accepts: list[float | None] = [None]
        if "step" not in options and "target_accept" not in arguments.nuts:
            accepts = list(TARGET_ACCEPTS if draws is None else TARGET_ACCEPTS[:2])
        kept, length, may_refine = None, 0, True
        while True:
            size, seed = draws or length or FIRST_DRAWS, arguments.seed
            if length and seed is not None:
                seed = int(np.random.default_rng([seed, length]).integers(2**30))
            run, is_whole = self._run(arguments, (size, seed, accepts[0]), executor, kept)
            idata = run if kept is None or not is_whole else extended(kept, run)
            values = self._draws(idata)
            points = [design.parameters(draw) for draw in evenly(values, CHECK_DRAWS)]
            error, refined = check_rule(self.observed, points, arguments.shown)
            if not is_whole:
                return idata, error, ["Sampling was interrupted. The fit has the draws so far."]
            if "trace" in options:  # which can be written only once
                return idata, error, []
            divergences = count_divergences(run)
            if divergences and len(accepts) > 1:
                del accepts[0]
                cause = f"{count(divergences, 'divergence')}; sampling again with smaller steps"
                if refined:
                    kept, length = None, 0
            elif may_refine and refined:
                may_refine, kept, length = False, None, 0
                cause = f"the integrals' error was {error:.2g}; sampling again with a finer rule"
            elif draws or not fit_warnings.about_mixing(mixing(design, values), len(values), 0):
                return idata, error, []
            elif values.shape[1] >= MOST_DRAWS:
                bound = f"sample() stopped at its bound of {MOST_DRAWS:,} draws a chain"
                return idata, error, [f"{bound}, before convergence. Pass draws= for more."]
            else:
                kept, length = idata, values.shape[1]
                cause = f"the chains have not mixed yet; going on to {2 * length:,} draws each"
            if arguments.shown:
                print(f"pymc_ms: {cause}.", file=sys.stderr)

    def _run(self, arguments: Arguments, run: Run, executor: Any, kept: Any) -> tuple[Any, bool]:
        """A run, and whether it ended by itself. If not, ``kept`` stands in where there is any."""
        setup = self._pilot.setup._replace(rule=self.observed.likelihood.rule)
        build = partial(_model_of, self._objective, self._priors, self._pilot._replace(setup=setup))
        try:
            if executor is None:
                idata = sample_here(self.model, arguments, run)
            else:
                idata = sample_on(executor, build, arguments, run)
            idata = finished_part(idata, [variable.name for variable in self.model.free_RVs])
        except KeyboardInterrupt:
            if kept is None:
                raise
            return kept, False
        is_whole = self._draws(idata).shape[:2] == (arguments.options["chains"], run[0])
        return idata if is_whole or kept is None else kept, is_whole

    def _draws(self, idata: Any) -> NDArray:
        return to_array(self._objective.study.design, get_group(idata, "posterior"))

    def _add_pointwise(self, idata: Any, draws: NDArray, shown: object) -> None:
        objective, posterior = self._objective, get_group(idata, "posterior")
        values = np.empty((*draws.shape[:2], len(objective.study.weights)))
        rule, frailties = self.observed.likelihood.rule, own_effects(objective)

        def pointwise(draw: NDArray) -> NDArray:
            """A subject that is left out takes its own frailty along, so that is integrated out."""
            if frailties is None:
                return objective.pointwise(draw, rule)
            return frailties.marginal(draw, rule)[frailties.cluster]

        with (
            progress("Log-likelihood by subject", values[..., 0].size, shown) as advance,
            ThreadPoolExecutor(cores()) as pool,
        ):
            results = pool.map(pointwise, draws.reshape(-1, draws.shape[-1]))
            for index, terms in zip(np.ndindex(draws.shape[:2]), results, strict=True):
                values[index] = terms
                advance(1)
        coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        coords[SUBJECT_DIM] = np.array(subject_labels(objective.study.panel.subjects))
        set_group(idata, "log_likelihood", xr.Dataset({OBSERVED: (tuple(coords), values)}, coords))

    def _result(self, idata: Any, draws: NDArray, error: float, notes: list[str]) -> Result:
        objective, flat = self._objective, draws.reshape(-1, draws.shape[-1])
        table = mixing(objective.study.design, draws)
        failures = fit_warnings.about_mixing(table, len(draws), count_divergences(idata))
        messages = failures + notes + fit_warnings.about_quadrature(objective.study, error)
        searched = flat[:, : objective.study.design.n_searched]
        if any(((m < searched.min(0)) | (m > searched.max(0))).any() for m in self._pilot.rivals):
            messages.append(
                "The posterior has another mode, nearly as high, which the chains did not visit. "
                "Compare the estimates in .modes, and use priors to say which is plausible."
            )
        mean = flat.mean(axis=0)
        messages += fit_warnings.about_held_covariates(objective.study, mean)
        for message in messages:
            warn(message, FitWarning)
        loglik = float(objective.pointwise(mean, objective.choose_rule(mean).quadrature).sum())
        edf = float(len(mean))
        if objective.study.design.splines or objective.study.design.groups:
            rule = self.observed.likelihood.rule
            edf = 2 * (
                loglik
                - float(np.mean([objective.pointwise(d, rule).sum() for d in evenly(draws, 400)]))
            )
        return Result(
            method=POSTERIOR,
            estimates=mean,
            make_idata=partial(_itself, idata),
            by_quantiles=np.ones(len(mean), bool),
            loglik=loglik,
            edf=edf,
            converged=not failures,
            modes=self._pilot.modes,
            quadrature_error=error,
            warnings=messages,
            mixing=table,
        )


def _model_of(objective: LocalObjective, priors: Priors, pilot: Pilot) -> pm.Model:
    return Sampler(objective, priors, pilot).model


def _itself(idata: Any) -> Any:
    return idata
