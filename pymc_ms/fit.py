"""`Fit`: what every way of fitting returns."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from pymc_ms._arguments import check_prob
from pymc_ms._messages import listing
from pymc_ms._progress import progress
from pymc_ms.backend._blocks import variable_name
from pymc_ms.backend._compat import get_group, groups_of, power_scaling
from pymc_ms.design._design import EFFECT, SPLINE
from pymc_ms.errors import ModelError
from pymc_ms.inference._draws import to_array, to_dataset
from pymc_ms.inference._result import MAP, ML, POSTERIOR
from pymc_ms.inference.mcmc._prior_draws import sample_prior
from pymc_ms.inference.search._profile import Profile
from pymc_ms.interface._fit_checks import Checks
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.plots._coefficients import plot_prior_posterior
from pymc_ms.priors._priors import read_priors
from pymc_ms.report._diagnosis import diagnose
from pymc_ms.storage._fits import load_fit, save_fit

#: Kallioinen and others (2024) take a sensitivity above this as worth a look.
_SENSITIVE = 0.05


class Fit(Checks):
    """A fitted model, with its estimates, predictions and checks.

    `Model.fit_ml`, `Model.fit_map`, `Model.sample`, `Model.sample_prior` and `Model.at` return one.

    The methods that give a `Prediction` share these options:

    - ``profiles``: a DataFrame, or a dictionary of columns, with a row of covariates for each
      profile. None averages over the fitted subjects, at their first rows, within each draw.
    - ``start``, ``state``: when the subject enters its first state, and which. By default at the
      data's origin, and in the usual first state; for the average, in each subject's own.
    - ``draws``: the most draws to use, spread evenly over the chains. None uses all.
    """

    def diagnose(self) -> str:
        """A short report on what may be wrong with the fit, and what to do about it."""
        self._require(ML, MAP, POSTERIOR)
        size, contraction = self._study.design.n_searched, None
        if self._result.method != ML:
            with suppress(ModelError):  # a flat prior has no spread to compare with
                contraction = self.prior_shift()["contraction"].to_numpy()[:size]
        return diagnose(self._study, self._result, contraction)

    def profile_intervals(
        self,
        coefficients: str | Iterable[str] | None = None,
        prob: float = 0.95,
        *,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Profile-likelihood intervals of an ML fit, for these names or ``*`` patterns, or for all.

        They need no normal approximation. A limit is infinite where the likelihood never falls far
        enough, or does so only past the kernel's limits.
        """
        self._require(ML)
        self._study.require_data()
        usual = self._names(b for b in self._study.scaling.order if b.role != SPLINE)
        names = self._chosen(coefficients, [n for n in self._index if n in usual])
        z = ndtri((1 + check_prob(prob)) / 2)
        table = self.summary().loc[names]
        if others := [name for name in names if name not in usual]:
            raise ModelError(
                f"{listing(others)} belongs to a spline. Use the bands of fit.hazard()."
            )
        with progress("Profiling", len(names), progressbar) as advance:
            for name, sd in table["sd"].items():
                profile = Profile(self._study, self._result.estimates, self._index.get_loc(name))
                table.loc[name, ["lower", "upper"]] = [
                    profile.limit(sign, z, sd) for sign in (-1, 1)
                ]
                advance(1)
        return table[["estimate", "lower", "upper"]]

    def save(self, path: str | PathLike[str], *, data: bool = True) -> None:
        """Write one netCDF file, which `load` and ArviZ open. An existing file is replaced.

        With ``data=False`` the subjects' rows and log-likelihoods are left out. The loaded fit then
        predicts for profiles and new subjects, but not for the population, and has no checks.
        """
        groups, priors = groups_of(self.idata), self._priors
        if self._result.method in (MAP, POSTERIOR) and "prior" not in groups and not priors.saved:
            with suppress(ModelError):  # a flat prior has no draws
                groups["prior"] = to_dataset(self._study.design, self._prior_draws.to_numpy()[None])
        has_own = (
            priors.saved[1]
            if priors.saved
            else bool(priors.given or priors.quantities or len(priors.joint.mean))
        )
        text = (
            self.describe() if data else self.describe().replace(repr(self._study.panel) + "\n", "")
        )
        save_fit(
            path,
            self._study,
            self._result,
            groups,
            {"description": text, "has_priors": has_own},
            data,
        )

    def prior_shift(self) -> pd.DataFrame:
        """How far each coefficient moved from its prior.

        ``shift`` is in prior standard deviations. ``contraction`` is 1 − (sd/prior sd)²: near 0
        the data have said little.
        """
        prior, table = self._prior_draws, self.summary()[["estimate", "sd"]]
        table.insert(0, "prior_mean", prior.mean())
        table.insert(1, "prior_sd", prior.std())
        table["shift"] = (table["estimate"] - table["prior_mean"]) / table["prior_sd"]
        return table.assign(contraction=1 - (table["sd"] / table["prior_sd"]) ** 2)

    def sensitivity(self) -> pd.DataFrame:
        """ArviZ's power-scaling sensitivity of each coefficient to the prior and the likelihood."""
        self._require(POSTERIOR)
        names = [variable_name(block) for block in self._study.design.blocks if block.terms]
        prior, likelihood = (
            np.concatenate([part[name] for name in names])
            for part in power_scaling(self.idata, names)
        )
        conflict = np.where(
            likelihood > _SENSITIVE, "prior and data may conflict", "the prior dominates"
        )
        diagnosis = np.where(prior > _SENSITIVE, conflict, "")
        return pd.DataFrame(
            {"prior": prior, "likelihood": likelihood, "diagnosis": diagnosis}, self._index
        )

    def plot_prior_posterior(
        self, coefficients: str | Iterable[str] | None = None, *, ax: Any = None
    ) -> Any:
        """Draw the prior and the posterior of these names or ``*`` patterns, a panel for each."""
        usual = self._names(b for b in self._study.design.blocks if b.role not in (EFFECT, SPLINE))
        posterior = pd.DataFrame(self._flat_draws(), columns=self._index)[
            self._chosen(coefficients, usual)
        ]
        return plot_prior_posterior(self._prior_draws, posterior, ax)

    @cached_property
    def _prior_draws(self) -> pd.DataFrame:
        self._require(MAP, POSTERIOR)
        if self._priors.saved and "prior" not in groups_of(self.idata):
            raise ModelError("A flat prior has no draws. Give every coefficient a proper one.")
        idata = (
            self.idata
            if self._priors.saved
            else sample_prior(self._study, self._priors, 2000, 0).make_idata()
        )
        return pd.DataFrame(
            to_array(self._study.design, get_group(idata, "prior"))[0], columns=self._index
        )


def load(path: str | PathLike[str], *, custom: Any = None) -> Fit:
    """Open what `Fit.save` wrote. No code is run from the file.

    Parameters
    ----------
    path
        The file.
    custom
        The model's `Custom` family, or ``{(from, to): family}`` if it has several. They are checked
        against the hazards that were saved.

    Raises
    ------
    DataError
        If the file is damaged, has a later format, or has a formula that could run code.
    """
    study, result, notes = load_fit(path, custom)
    priors = read_priors(None, study.design)._replace(
        saved=(notes["description"], notes["has_priors"])
    )
    return Fit(LocalObjective(study), priors, result)
