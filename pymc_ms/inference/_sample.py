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
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference import _doubts as doubts
from pymc_ms.inference._chains import sample_here, sample_on
from pymc_ms.inference._draws import count_divergences, evenly, mixing, to_array
from pymc_ms.inference._pilot import RULE_SHARE, Pilot
from pymc_ms.inference._prior_draws import log_prior
from pymc_ms.inference._result import POSTERIOR, Result
from pymc_ms.model._builder import OBSERVED, SUBJECT_DIM, Observed, subject_labels
from pymc_ms.model._compat import get_group, set_group, with_low_rank_metric
from pymc_ms.model._priors import Priors
from pymc_ms.model._problem import Problem

CHECK_DRAWS = 24
#: The default target_accept; and the one after divergences, which about doubles the work.
_BOLD, _CAUTIOUS = 0.9, 0.97


def check_rule(observed: Observed, points: list[NDArray], shown: object) -> tuple[float, bool]:
    """The rule's mean error across some parameters, and whether a better rule was put in place."""
    problem, errors = observed.problem, []
    with progress("Checking the integrals", len(points), shown) as advance:
        for point in points:
            errors.append(problem.measure_error(point, observed.likelihood.rule))
            advance(1)
    error = float(np.mean(errors))
    if error <= problem.tol:
        return error, False
    choice = problem.choose_rule_across(points, RULE_SHARE / 3)
    if choice.error < error / 2:
        observed.likelihood.rule = choice.quadrature
    return error, choice.error < error / 2


class Sampler:
    """A PyMC model that holds one multi-state model and nothing else."""

    def __init__(self, problem: Problem, priors: Priors, pilot: Pilot) -> None:
        self._problem, self._priors, self._pilot = problem, priors, pilot
        with pm.Model(model=None) as self.model:
            self.observed = Observed(OBSERVED, problem, priors, pilot.setup)

    def sample(self, options: dict[str, Any], executor: Any) -> Result:
        """Sample; and again, once for each cause, after divergences or a rule that missed tol."""
        nested = options.get("nuts") or options.get("nuts_sampler_kwargs") or {}
        may_slow = options.get("step") is None and "target_accept" not in {*options, *nested}
        design, options = self._problem.design, self._complete(options, may_slow)
        wanted = options.pop("idata_kwargs")
        keep = {group: wanted.pop(group, True) for group in ("log_likelihood", "log_prior")}
        options |= {"idata_kwargs": wanted} if wanted else {}
        shown, may_refine = options.get("progressbar", True) and not options.get("quiet"), True
        while True:
            idata = self._run(options, executor, shown)
            draws = to_array(design, get_group(idata, "posterior"))
            points = [design.parameters(draw) for draw in evenly(draws, CHECK_DRAWS)]
            error, refined = check_rule(self.observed, points, shown)
            if may_slow and (divergences := count_divergences(idata)):
                may_slow, options["target_accept"] = False, _CAUTIOUS
                cause = f"{count(divergences, 'divergence')}; sampling again with smaller steps"
            elif may_refine and refined:
                may_refine = False
                cause = f"the integrals' error was {error:.2g}; sampling again with a finer rule"
            else:
                break
            if shown:
                print(f"pymc_ms: {cause}.", file=sys.stderr)
        if keep["log_likelihood"]:
            self._add_pointwise(idata, draws, shown)
        if keep["log_prior"]:
            set_group(idata, "log_prior", log_prior(self.model, get_group(idata, "posterior")))
        return self._result(idata, draws, error)

    def _run(self, options: dict[str, Any], executor: Any, shown: object) -> Any:
        if executor is None:
            return sample_here(self.model, options)
        setup = self._pilot.setup._replace(rule=self.observed.likelihood.rule)
        build = partial(_model_of, self._problem, self._priors, self._pilot._replace(setup=setup))
        return sample_on(executor, build, options, shown)

    def _complete(self, given: dict[str, Any], sets_accept: bool) -> dict[str, Any]:
        options = {"chains": 4, "tune": 400, "compute_convergence_checks": False, **given}
        # PyMC takes half of the cores to be hyperthreads, and would leave those idle.
        options["cores"] = options.get("cores") or min(options["chains"] or 4, cores())
        if "seed" in options:
            options.setdefault("random_seed", options.pop("seed"))
        if options.get("step") is None:
            options.setdefault("nuts_sampler", "nutpie")
            options |= {"target_accept": _BOLD} if sets_accept else {}
            if options["nuts_sampler"] == "nutpie":
                options = with_low_rank_metric(options)
        options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
        needed = {variable.name for variable in [*self.model.free_RVs, *self.model.deterministics]}
        if (
            "model" in options
            or not options.get("return_inferencedata", True)
            or not needed <= set(options.get("var_names") or needed)
        ):
            raise ModelError(
                "A Fit needs ArviZ data of every coefficient, so sample() does not take model=, "
                "return_inferencedata=False or a partial var_names=. Call "
                "pm.sample(model=model.pymc_model, ...) instead."
            )
        return options

    def _add_pointwise(self, idata: Any, draws: NDArray, shown: object) -> None:
        problem, posterior = self._problem, get_group(idata, "posterior")
        values = np.empty((*draws.shape[:2], len(problem.weights)))
        pointwise = partial(problem.pointwise, rule=self.observed.likelihood.rule)
        with (
            progress("Log-likelihood by subject", values[..., 0].size, shown) as advance,
            ThreadPoolExecutor(cores()) as pool,
        ):
            results = pool.map(pointwise, draws.reshape(-1, draws.shape[-1]))
            for index, terms in zip(np.ndindex(draws.shape[:2]), results, strict=True):
                values[index] = terms
                advance(1)
        coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        coords[SUBJECT_DIM] = np.array(subject_labels(problem.panel.subjects))
        set_group(idata, "log_likelihood", xr.Dataset({OBSERVED: (tuple(coords), values)}, coords))

    def _result(self, idata: Any, draws: NDArray, error: float) -> Result:
        problem, flat = self._problem, draws.reshape(-1, draws.shape[-1])
        table = mixing(problem.design, draws)
        failures = doubts.about_mixing(table, len(draws), count_divergences(idata))
        messages = failures + doubts.about_quadrature(problem, error)
        searched = flat[:, : problem.design.n_searched]
        if any(((m < searched.min(0)) | (m > searched.max(0))).any() for m in self._pilot.rivals):
            messages.append(
                "The posterior has another mode, nearly as high, which the chains did not visit. "
                "Compare the estimates in .modes, and use priors to say which is plausible."
            )
        for message in messages:
            warn(message, FitWarning)
        mean = flat.mean(axis=0)
        loglik = float(problem.pointwise(mean, problem.choose_rule(mean).quadrature).sum())
        edf = float(len(mean))
        if problem.design.splines or problem.design.groups:
            rule = self.observed.likelihood.rule
            edf = 2 * (
                loglik
                - float(np.mean([problem.pointwise(d, rule).sum() for d in evenly(draws, 400)]))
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
            doubts=messages,
            mixing=table,
        )


def _model_of(problem: Problem, priors: Priors, pilot: Pilot) -> pm.Model:
    return Sampler(problem, priors, pilot).model


def _itself(idata: Any) -> Any:
    return idata
