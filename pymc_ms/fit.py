"""`Fit`: what every way of fitting returns. Its methods are the functions of the layers below."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from os import PathLike
from typing import Concatenate, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from pymc_ms._docstrings import documented
from pymc_ms._types import Draws, Seed, Visits
from pymc_ms.checks import _influence, _markov, _prevalence, _residuals, _survival, _tests
from pymc_ms.data._panel import Panel, as_panel
from pymc_ms.families._custom import Custom
from pymc_ms.families._outcome import Outcome
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import POOLED, Mode
from pymc_ms.prediction.quantities import (
    _durations,
    _histories,
    _missing,
    _states,
    _stays,
    _subjects,
    _transitions,
    _values,
)
from pymc_ms.report import (
    _coefficients,
    _description,
    _diagnosis,
    _forest,
    _printing,
    _prior_influence,
    _prior_predictive,
    _ratios,
    _subject,
)
from pymc_ms.simulation._given_visits import on_schedule
from pymc_ms.simulation._panels import simulate
from pymc_ms.storage import _fits

_P = ParamSpec("_P")
_R = TypeVar("_R")


def _method(
    function: Callable[Concatenate[Fitted, _P], _R],
) -> Callable[Concatenate["Fit", _P], _R]:
    """A function of a `Fitted` as a method of `Fit`, with its signature and its docstring."""

    @wraps(function)
    def method(self: "Fit", /, *arguments: _P.args, **options: _P.kwargs) -> _R:
        return function(self._fitted, *arguments, **options)

    signature = inspect.signature(function)
    first, *rest = signature.parameters.values()
    first = first.replace(name="self", annotation=inspect.Parameter.empty)
    vars(method)["__signature__"] = signature.replace(parameters=[first, *rest])
    method.__qualname__, method.__module__ = f"Fit.{function.__name__}", __name__
    return method


@documented
class Fit:
    """A fitted model, with its estimates, predictions and checks.

    `Model.fit_ml`, `Model.fit_map`, `Model.sample`, `Model.sample_prior` and `Model.at` return one.

    Examples
    --------
    $example_fit
    >>> fit.converged, round(fit.aic, 1)
    (True, 2554.1)
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    @property
    def estimates(self) -> pd.Series:
        """The mode, or the mean of the draws, by coefficient."""
        return pd.Series(
            self._fitted.result.estimates, self._fitted.index, name="estimate", copy=True
        )

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients: Laplace's, or that of the draws."""
        return self._fitted.cov

    @property
    def idata(self) -> Draws:
        """ArviZ data: MCMC draws with each subject's ``log_likelihood``; Laplace or prior draws."""
        return self._fitted.idata

    @property
    def loglik(self) -> float:
        """The log-likelihood at `estimates`, without any penalty; NaN for a pooled fit.

        For a maximum with random effects it is the marginal one.
        """
        return self._fitted.loglik

    @property
    def edf(self) -> float:
        """The number of free coefficients, or the effective number under a penalty or a survey."""
        return self._fitted.edf

    @property
    def aic(self) -> float:
        """−2·loglik + 2·edf; lower is better. For MCMC fits prefer `compare`."""
        return self._fitted.aic

    @property
    def bic(self) -> float:
        """−2·loglik + edf·log(number of subjects), counting subjects by their weights."""
        return self._fitted.bic

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, or the chains mixed with no divergences."""
        return self._fitted.result.converged

    @property
    def modes(self) -> list[Mode]:
        """The distinct optima found, best first, each with ``loglik``, ``estimates``, ``starts``.

        With priors they are the posterior's modes, ordered by posterior density.
        """
        return list(self._fitted.result.modes)

    @property
    def quadrature_error(self) -> float:
        """The estimated error of the total log-likelihood: at the mode, or averaged over draws."""
        return self._fitted.result.quadrature_error

    @property
    def pareto_k(self) -> float | None:
        """The diagnostic of an importance correction, good below 0.7; None where there was none."""
        return self._fitted.result.pareto_k

    @property
    def smoothing_path(self) -> pd.DataFrame | None:
        """Where AIC chose a smoothing: ``edf``, ``loglik`` and ``aic`` at each value tried."""
        path = self._fitted.result.smoothing_path
        return None if path is None else path.copy()

    # Coefficients
    summary = _method(_coefficients.summary)
    hazard_ratios = _method(_ratios.hazard_ratios)
    profile_intervals = _method(_coefficients.profile_intervals)
    plot_effects = _method(_forest.plot_effects)
    plot_smoothing = _method(_coefficients.plot_smoothing)

    # The model and its priors
    describe = _method(_description.describe)
    diagnose = _method(_diagnosis.diagnose)
    prior_shift = _method(_prior_influence.prior_shift)
    borrowing = _method(_prior_influence.borrowing)
    sensitivity = _method(_prior_influence.sensitivity)
    plot_prior_posterior = _method(_prior_influence.plot_prior_posterior)
    plot_prior_predictive = _method(_prior_predictive.plot_prior_predictive)

    # Predictions
    occupancy = _method(_states.occupancy)
    survival = _method(_states.survival)
    first_passage = _method(_states.first_passage)
    transition_probability = _method(_transitions.transition_probability)
    time_in_state = _method(_durations.time_in_state)
    time_until = _method(_durations.time_until)
    entries = _method(_values.entries)
    expected_value = _method(_values.expected_value)
    hazard = _method(_stays.hazard)
    cumulative_hazard = _method(_stays.cumulative_hazard)
    sojourn = _method(_stays.sojourn)
    next_state = _method(_stays.next_state)
    sojourn_density = _method(_stays.sojourn_density)
    predict = _method(_subjects.predict)

    # Each subject's history
    sample_paths = _method(_histories.sample_paths)
    most_likely_states = _method(_histories.most_likely_states)
    missing_values = _method(_missing.missing_values)
    plot_subject = _method(_subject.plot_subject)

    # Checks
    goodness_of_fit = _method(_tests.goodness_of_fit)
    predictive_check = _method(_tests.predictive_check)
    prevalence = _method(_prevalence.prevalence)
    kaplan_meier = _method(_survival.kaplan_meier)
    residuals = _method(_residuals.residuals)
    markov_test = _method(_markov.markov_test)
    influence = _method(_influence.influence)

    # Files
    save = _method(_fits.save)

    @documented
    def simulate(self, visits: Visits | None = None, seed: Seed = None) -> Panel:
        """Simulate a panel: at the estimates, or after MCMC or from the prior at one random draw.

        Its `Panel.paths` are the latent paths.

        Parameters
        ----------
        visits
            None: the fitted subjects, observed as they were, from their first rows on. Visits that
            the data do not give, as after a death, are drawn given the last state seen, the time
            and the covariates. Or one list of times for all of them; or a DataFrame of subjects,
            times and covariates.
        seed
            For the random numbers.

        Returns
        -------
        Panel
            With the columns and the options of the fitted one.

        Examples
        --------
        $example_fit
        >>> len(fit.simulate(seed=1).subjects)
        556
        """
        fitted, rng = self._fitted, np.random.default_rng(seed)
        if not isinstance(visits, pd.DataFrame | Panel):
            fitted.require_likelihood("simulate() without a DataFrame of visits", POOLED)
        is_point = fitted.result.covariance is not None
        values = fitted.estimates if is_point else rng.choice(fitted.flat_draws)
        if fitted.integrates:  # the means of the effects are less spread than the effects
            size = fitted.study.design.n_leading
            values = np.r_[values[:size], rng.choice(fitted.flat_draws)[size:]]
        given = fitted.study if visits is None else on_schedule(fitted.study, visits)
        return as_panel(simulate(given, values, rng))

    def __repr__(self) -> str:
        return _printing.as_text(self._fitted)

    def _repr_html_(self) -> str:
        return _printing.as_html(self._fitted)


def fitted_of(fit: Fit) -> Fitted:
    """The record behind a user's fit."""
    return fit._fitted  # noqa: SLF001


@documented
def load(
    path: str | PathLike[str],
    *,
    custom: Custom | Outcome | Callable[..., object] | Mapping[Hashable, object] | None = None,
) -> Fit:
    """Open what `Fit.save` wrote. No code is run from the file.

    Parameters
    ----------
    path
        The file.
    custom
        The model's `Custom` family, or ``{(from, to): family}`` if it has several. They are checked
        against the hazards that were saved. An `Outcome`'s distribution that is not PyMC's own is
        handed back in the same way, as ``{column: dist}`` or ``{(state, column): dist}``.

    Returns
    -------
    Fit
        It predicts as the saved one did.

    Raises
    ------
    DataError
        If the file is damaged, has a later format, or has a formula that could run code.

    Examples
    --------
    $example_fit
    >>> fit.save("fit.nc")
    >>> ms.load("fit.nc").estimates.equals(fit.estimates)
    True
    """
    return Fit(_fits.load_fit(path, custom))
