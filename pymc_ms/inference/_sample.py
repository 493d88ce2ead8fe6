"""The full posterior, by NUTS."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from pymc_ms._messages import warn
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.inference import _doubts as doubts
from pymc_ms.inference._draws import mixing, to_array
from pymc_ms.inference._fit import Fit, Result
from pymc_ms.inference._laplace import Laplace
from pymc_ms.inference._modes import find_optima
from pymc_ms.inference._optimise import list_modes
from pymc_ms.inference._progress import progress
from pymc_ms.model._blocks import Frame, variable_name
from pymc_ms.model._builder import OBSERVED, SUBJECT_DIM, PymcModel, subject_labels
from pymc_ms.model._compat import get_group, set_group, with_low_rank_metric
from pymc_ms.model._coordinates import PriorCoordinates
from pymc_ms.model._priors import GivenPrior
from pymc_ms.model._problem import Problem

_PILOT_STARTS = 4
#: A rule is chosen across this many draws, to this share of ``tol``, and checked on more.
_RULE_DRAWS, _RULE_SHARE, _CHECK_DRAWS = 12, 0.5, 24
#: A posterior has longer tails than its normal approximation.
_PILOT_WIDTH = 1.25
#: Modes within this log density of the best may hold a real share of the posterior.
_RIVAL = 4.0


class Sampler:
    """The PyMC model, set up from a pilot search for the posterior's mode.

    The pilot gives the rule of integration, and the origin and unit of the sampler's
    coordinates. Every chain thus starts within about one standard deviation of the best mode.
    """

    def __init__(
        self,
        problem: Problem,
        priors: Mapping[int, GivenPrior],
        coordinates: PriorCoordinates,
        progressbar: object,
    ) -> None:
        rng = np.random.default_rng(0)
        found = find_optima(problem, coordinates, None, _PILOT_STARTS, rng, progressbar)
        best, (location, scale) = found[0].optimum, coordinates.frame
        laplace = Laplace(best, coordinates)
        spread = np.clip(laplace.sd, 1e-8, 1.0)
        frame = Frame(location + scale * best.point, scale * spread)
        draws = laplace.draw(_RULE_DRAWS, rng, _PILOT_WIDTH, most=2.0)
        rule = problem.choose_rule_across(draws, _RULE_SHARE).quadrature
        self._problem, self._modes = problem, list_modes(problem, coordinates, found)
        self._rivals = [
            mode.estimates.to_numpy()
            for mode, f in zip(self._modes[1:], found[1:], strict=True)
            if f.optimum.value > best.value - _RIVAL
        ]
        self.pymc = PymcModel(problem, priors, frame, rule)

    def sample(self, options: dict[str, Any]) -> Fit:
        """Sample, check the rule across the draws, and if it fails refine it and sample again."""
        problem, options = self._problem, self._complete(options)
        keep_pointwise = options.get("idata_kwargs", {}).pop("log_likelihood", True)
        if not options.get("idata_kwargs"):
            options.pop("idata_kwargs", None)
        shown = options.get("progressbar", True) and not options.get("quiet", False)
        for is_last in (False, True):
            # pm.sample writes into the dictionaries that it is given.
            fresh = {k: dict(v) if isinstance(v, dict) else v for k, v in options.items()}
            idata = pm.sample(model=self.pymc.model, **fresh)
            draws = to_array(problem.design, get_group(idata, "posterior"))
            flat = draws.reshape(-1, draws.shape[-1])
            checked = flat[np.linspace(0, len(flat) - 1, min(_CHECK_DRAWS, len(flat))).astype(int)]
            error = self._mean_error(checked, shown)
            if error <= problem.tol or is_last:
                break
            choice = problem.choose_rule_across(checked, _RULE_SHARE / 3)
            if choice.error > error / 2:
                break
            if shown:
                print(f"pymc_ms: the integrals' error was {error:.2g}; sampling with a finer rule.")
            self.pymc.set_rule(choice.quadrature)
        if keep_pointwise:
            self._add_pointwise(idata, draws, shown)
        return self._fit(idata, draws, error)

    def _complete(self, given: dict[str, Any]) -> dict[str, Any]:
        options = {"chains": 4, "tune": 400, "compute_convergence_checks": False, **given}
        if "seed" in options:
            options.setdefault("random_seed", options.pop("seed"))
        if options.get("step") is None:
            options.setdefault("nuts_sampler", "nutpie")
            nested = options.get("nuts") or options.get("nuts_sampler_kwargs") or {}
            if "target_accept" not in nested:
                options.setdefault("target_accept", 0.95)
            if options["nuts_sampler"] == "nutpie":
                options = with_low_rank_metric(options)
        options["idata_kwargs"] = dict(options.get("idata_kwargs") or {})
        needed = {variable_name(block) for block in self._problem.scaling.order}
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

    def _mean_error(self, draws: NDArray, shown: object) -> float:
        errors = []
        with progress("Checking the integrals", len(draws), shown) as advance:
            for draw in draws:
                errors.append(self._problem.measure_error(draw, self.pymc.rule))
                advance(1)
        return float(np.mean(errors))

    def _add_pointwise(self, idata: Any, draws: NDArray, shown: object) -> None:
        problem, posterior = self._problem, get_group(idata, "posterior")
        values = np.empty((*draws.shape[:2], len(problem.weights)))
        with progress("Log-likelihood by subject", values[..., 0].size, shown) as advance:
            for index in np.ndindex(draws.shape[:2]):
                values[index] = problem.pointwise(draws[index], self.pymc.rule)
                advance(1)
        coords = {name: posterior[name].to_numpy() for name in ("chain", "draw")}
        coords[SUBJECT_DIM] = np.array(subject_labels(problem.panel.subjects))
        set_group(idata, "log_likelihood", xr.Dataset({OBSERVED: (tuple(coords), values)}, coords))

    def _fit(self, idata: Any, draws: NDArray, error: float) -> Fit:
        problem, flat = self._problem, draws.reshape(-1, draws.shape[-1])
        table, statistics = mixing(problem.design, draws), get_group(idata, "sample_stats")
        divergences = int(statistics["diverging"].sum()) if "diverging" in statistics else 0
        failures = doubts.about_mixing(table, len(draws), divergences)
        messages = failures + doubts.about_quadrature(problem, error)
        if any(((m < flat.min(axis=0)) | (m > flat.max(axis=0))).any() for m in self._rivals):
            messages.append(
                "The posterior has another mode, nearly as high, which the chains did not visit. "
                "Compare the estimates in .modes, and use priors to say which is plausible."
            )
        for message in messages:
            warn(message, FitWarning)
        mean = flat.mean(axis=0)
        result = Result(
            method=f"Posterior, {len(draws)} × {draws.shape[1]:,} draws",
            estimates=mean,
            covariance=(flat - mean).T @ (flat - mean) / max(len(flat) - 1, 1),
            loglik=float(problem.pointwise(mean, problem.choose_rule(mean).quadrature).sum()),
            converged=not failures,
            modes=self._modes,
            quadrature_error=error,
            make_idata=lambda: idata,
            by_quantiles=np.ones(len(mean), bool),
            doubts=messages,
            mixing=table,
        )
        return Fit(problem, result)
