"""`Fitted`: the record that a `Fit` holds, and that predictions, checks and reports read."""

import copy
import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.backend._compat import get_group, groups_of
from pymc_ms.data._columns import runs
from pymc_ms.design._study import Mixture, Study
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._names import matching
from pymc_ms.design.latent._by_model import by_model
from pymc_ms.errors import ModelError
from pymc_ms.inference._draws import to_array, to_dataset
from pymc_ms.inference._result import MAP, ML, POOLED, POSTERIOR, PRIOR, SURVEY, Result
from pymc_ms.inference.prior._sample import sample_prior
from pymc_ms.likelihood._imputing import given_the_rows, held_at
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.priors._priors import Priors

_WITHOUT_LIKELIHOOD = {
    SURVEY: "a survey's design, under which subjects are not independent and equally likely. Use "
    "the design-based intervals, and the AIC of ms.compare; or as a guide, fit without the design.",
    POOLED: "a pooled fit, which has no one data set. Use it on each of the fits that were pooled.",
}


def _stacked(study: Study, imputations: Sequence[pd.DataFrame]) -> Study:
    """Each subject once for each imputed data set."""
    size, bounds = len(imputations), study.panel.bounds
    owner = np.arange(len(study.weights)).repeat(size)
    shifts = np.tile(bounds[-1] * np.arange(size), len(study.weights))
    rows = pd.concat(imputations).take(runs(bounds, owner) + shifts.repeat(np.diff(bounds)[owner]))
    copies = study.repeated(owner, {name: values.array for name, values in rows.items()})
    return copies.mixed(Mixture(owner, np.full(len(owner), 1 / size)))


class Fitted:
    """A study with its priors and the result of fitting it. What takes work is computed once."""

    #: Of a pooled fit: for each data set, the columns in which they differ.
    imputations: Sequence[pd.DataFrame] = ()
    #: Whether the study has one draw of the missing values in place of the real rows.
    is_filled = False

    def __init__(self, objective: LocalObjective, priors: Priors, result: Result) -> None:
        self.objective, self.study, self.priors, self.result = (
            objective,
            objective.study,
            priors,
            result,
        )
        self.estimates = result.estimates
        self.index = pd.Index(self.study.design.names, name="coefficient")

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients: Laplace's, or that of the draws."""
        covariance = self.result.covariance
        if covariance is None or self.integrates:
            centred = self.flat_draws - self.flat_draws.mean(axis=0)
            whole = centred.T @ centred / max(len(centred) - 1, 1)
            if covariance is not None:
                whole[: len(covariance), : len(covariance)] = covariance
            covariance = whole
        return pd.DataFrame(covariance, self.index, self.index, copy=True)

    @property
    def integrates(self) -> bool:
        """Whether it is a maximum with the random effects integrated out."""
        covariance = self.result.covariance
        return covariance is not None and len(covariance) < len(self.index)

    def study_for(self, profiles: object) -> Study:
        """For a prediction. With no profiles, an incomplete subject is a mixture of its copies."""
        if profiles is None:
            return self._population
        study = copy.copy(self.study)
        study.anchor = self.estimates
        return study

    @cached_property
    def _population(self) -> Study:
        study = self.study
        if self.imputations and study.has_data:
            return _stacked(study, self.imputations)
        if not (study.has_data and study.is_incomplete):
            return study
        if self.result.method == PRIOR:
            return by_model(study)
        return given_the_rows(held_at(study, self.estimates), self.estimates)

    def for_check(self, name: str) -> "Fitted":
        """With one draw of any missing values, which is to the rows as the true values are."""
        self.study.require_data()
        self.require_likelihood(name)
        if not self.study.is_incomplete:
            return self
        other = copy.copy(self)
        other.study, other.is_filled = self._population.picked(np.random.default_rng(0)), True
        return other

    def require_likelihood(self, name: str, *bases: str) -> None:
        """Refuse what needs one likelihood of independent subjects. ``bases`` may name one case."""
        basis = self.result.basis or SURVEY * (self.study.panel.survey is not None)
        if basis in (bases or _WITHOUT_LIKELIHOOD):
            raise ModelError(f"{name} is not offered for {_WITHOUT_LIKELIHOOD[basis]}")

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: MCMC draws with each subject's ``log_likelihood``; Laplace or prior draws."""
        return self.result.make_idata()

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood at the estimates, without any penalty."""
        if not math.isnan(self.result.loglik) or self.result.basis == POOLED:
            return self.result.loglik
        self.study.require_data()
        estimates = self.result.estimates
        return float(self.objective.pointwise(estimates, self.objective.kept_rule(estimates)).sum())

    @property
    def edf(self) -> float:
        """The number of free coefficients; with splines or random effects, the effective number."""
        return self.result.edf if math.isfinite(self.result.edf) else float(len(self.index))

    @property
    def aic(self) -> float:
        """−2·loglik + 2·edf; lower is better."""
        self.require_likelihood("AIC", POOLED)
        return -2 * self.loglik + 2 * self.edf

    @property
    def bic(self) -> float:
        """−2·loglik + edf·log(number of subjects), counting subjects by their weights."""
        self.require_likelihood("BIC")
        return -2 * self.loglik + self.edf * math.log(self.study.size[1])

    @property
    def posterior(self) -> Any:
        """The group of `idata` that holds the draws."""
        if not len(self.index):  # ArviZ 0 keeps no empty group
            return to_dataset(self.study.design, np.empty((1, 1, 0)))
        return get_group(self.idata, "prior" if self.result.method == PRIOR else "posterior")

    @cached_property
    def draws(self) -> NDArray:
        """By chain, draw and coefficient."""
        return to_array(self.study.design, self.posterior)

    @property
    def flat_draws(self) -> NDArray:
        """By draw and coefficient."""
        return np.concatenate(self.draws)

    @cached_property
    def prior_draws(self) -> pd.DataFrame:
        """Of a MAP or MCMC fit, with a column for each coefficient."""
        self.require(MAP, POSTERIOR)
        if self.priors.saved and "prior" not in groups_of(self.idata):
            raise ModelError("A flat prior has no draws. Give every coefficient a proper one.")
        idata = (
            self.idata
            if self.priors.saved
            else sample_prior(self.study, self.priors, 2000, 0).make_idata()
        )
        return pd.DataFrame(
            to_array(self.study.design, get_group(idata, "prior"))[0], columns=self.index
        )

    def require(self, *methods: str) -> None:
        """Refuse a fit that was made in another way."""
        calls = {ML: "fit_ml()", MAP: "fit_map()", POSTERIOR: "sample()"}
        if self.result.method not in methods:
            raise ModelError(
                f"This needs a fit from {' or '.join(calls[method] for method in methods)}."
            )

    def names(self, blocks: Iterable[Block]) -> list[str]:
        """Of the coefficients in some blocks."""
        return [self.index[index] for block in blocks for index in block.indices]

    def chosen(self, keys: str | Iterable[str] | None, default: list[str]) -> list[str]:
        """The names that ``coefficients=`` stands for."""
        given = [keys] if isinstance(keys, str) else default if keys is None else keys
        names = [name for key in given for name in matching(key, list(self.index), "coefficients=")]
        if not names:
            raise ModelError("There is no coefficient to show. Name some in coefficients=.")
        return list(dict.fromkeys(names))
