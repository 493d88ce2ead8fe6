"""`Fit`: what every way of fitting returns."""

from collections.abc import Iterable
from concurrent.futures import Executor
from contextlib import suppress
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import ndtri

from pymc_ms._messages import listing
from pymc_ms._progress import progress
from pymc_ms.checks._goodness import bootstrap_test, data_of, predictive_test
from pymc_ms.checks._survival import influence_table, survival_table
from pymc_ms.checks._tables import FinalEvents, Prevalence, VisitPairs, exact_final_states
from pymc_ms.errors import ModelError
from pymc_ms.inference._diagnosis import diagnose
from pymc_ms.inference._draws import to_array, to_dataset
from pymc_ms.inference._prior_draws import sample_prior
from pymc_ms.inference._profile import Profile
from pymc_ms.inference._result import MAP, ML, POSTERIOR, PRIOR
from pymc_ms.interface._checks import Check, PearsonTest
from pymc_ms.interface._panel import Panel
from pymc_ms.interface._predictions import Predictions
from pymc_ms.model._blocks import variable_name
from pymc_ms.model._compat import get_group, groups_of, leave_one_out, power_scaling
from pymc_ms.model._coordinates import Coordinates, prior_coordinates
from pymc_ms.model._design import EFFECT, SPLINE
from pymc_ms.model._options import check_count
from pymc_ms.model._priors import read_priors
from pymc_ms.plots import _checks as figures
from pymc_ms.plots._coefficients import plot_prior_posterior
from pymc_ms.prediction._estimand import read_times
from pymc_ms.prediction._uncertainty import check_prob
from pymc_ms.storage._fits import load_fit, save_fit

#: Kallioinen and others (2024) take a sensitivity above this as worth a look.
_SENSITIVE = 0.05


class Fit(Predictions):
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
        size, contraction = self._problem.design.n_searched, None
        if self._result.method != ML:
            with suppress(ModelError):  # a flat prior has no spread to compare with
                contraction = self.prior_shift()["contraction"].to_numpy()[:size]
        return diagnose(self._problem, self._result, contraction)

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
        self._problem.require_data()
        usual = self._names(b for b in self._problem.scaling.order if b.role != SPLINE)
        names = self._chosen(coefficients, [n for n in self._index if n in usual])
        z = ndtri((1 + check_prob(prob)) / 2)
        table = self.summary().loc[names]
        if others := [name for name in names if name not in usual]:
            raise ModelError(
                f"{listing(others)} belongs to a spline. Use the bands of fit.hazard()."
            )
        with progress("Profiling", len(names), progressbar) as advance:
            for name, sd in table["sd"].items():
                profile = Profile(self._problem, self._result.estimates, self._index.get_loc(name))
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
                groups["prior"] = to_dataset(
                    self._problem.design, self._prior_draws.to_numpy()[None]
                )
        has_own = (
            priors.saved[1]
            if priors.saved
            else bool(priors.given or priors.quantities or len(priors.joint.mean))
        )
        text = (
            self.describe()
            if data
            else self.describe().replace(repr(self._problem.panel) + "\n", "")
        )
        save_fit(
            path,
            self._problem,
            self._result,
            groups,
            {"description": text, "has_priors": has_own},
            data,
        )

    def goodness_of_fit(
        self,
        replicates: int = 400,
        seed: Any = None,
        *,
        executor: Executor | None = None,
        intervals: int = 5,
        progressbar: bool = True,
    ) -> PearsonTest:
        """Foucher's test of the exactly seen final events, by kind and time since the first row.

        Each replicate is simulated at the estimates, on the real visit schedule, and refitted.
        After MCMC this is `predictive_check` of the same table.

        Parameters
        ----------
        replicates
            The number of simulated data sets.
        seed
            The result is the same whatever the executor.
        executor
            Runs the replicates, such as a `concurrent.futures.ProcessPoolExecutor`.
        intervals
            The number of time intervals, which have about equally many events.
        progressbar
            Show progress when the work is long.
        """
        check_count(intervals, "intervals")
        problem, method = self._problem, self._result.method
        if method in (POSTERIOR, PRIOR):
            options = {"executor": executor, "intervals": intervals, "progressbar": progressbar}
            return self.predictive_check(replicates, seed, table="final", **options)  # type: ignore[arg-type]
        coordinates = self._coordinates() if method in (ML, MAP) else None
        run = replicates, seed, executor, progressbar
        return PearsonTest(
            "Bootstrap test",
            bootstrap_test(problem, coordinates, self._result.estimates, intervals, *run),
        )

    def predictive_check(
        self,
        replicates: int = 400,
        seed: Any = None,
        *,
        table: str | None = None,
        executor: Executor | None = None,
        intervals: int | None = None,
        progressbar: bool = True,
    ) -> PearsonTest:
        """Set a table of the data beside those of data simulated from the fit's draws.

        Nothing is refitted, so the p-value is conservative. ``table`` is ``"final"``, as in
        `goodness_of_fit`; or ``"visits"``, the states at consecutive rows, by time and gap.
        The default is the first if the data allow it. Other options are as there.
        """
        check_count(intervals, "intervals")
        data = data_of(self._problem)
        if (table := table or ("final" if exact_final_states(data) else "visits")) not in (
            "final",
            "visits",
        ):
            raise ModelError(f"table= is 'final' or 'visits', not {table!r}.")
        cells = (
            FinalEvents(data, intervals or 5)
            if table == "final"
            else VisitPairs(data, intervals or 3)
        )
        outcome = predictive_test(
            self._problem, self._flat_draws(), cells, replicates, seed, executor, progressbar
        )
        return PearsonTest("Predictive check", outcome)

    def prevalence(
        self,
        times: ArrayLike | None = None,
        *,
        replicates: int = 100,
        seed: Any = 0,
        progressbar: bool = True,
    ) -> Check:
        """The share last seen in each state at times since the first row: observed and expected.

        The expected share and its 95% limits come from simulated data, counted in the same way,
        so carrying the last state forward biases neither.
        """
        data = data_of(self._problem)
        usual = np.linspace(0, np.quantile(data.follow_up().lengths, 0.95), 11)
        cells = Prevalence(data, usual if times is None else read_times(times, 0))
        table = predictive_test(
            self._problem, self._flat_draws(), cells, replicates, seed, None, progressbar
        ).table
        return Check(
            table.drop(columns="contribution"),
            partial(figures.plot_prevalence, time_label=self._time_label),
        )

    def kaplan_meier(self, *, by_first_state: bool = False, prob: float = 0.95) -> Check:
        """Kaplan–Meier survival since the first row, beside the subjects' mean fitted survival."""
        table = survival_table(
            self._problem, self._result.estimates, by_first_state, check_prob(prob)
        )
        return Check(table, partial(figures.plot_survival, time_label=self._time_label))

    def influence(self, subjects: int | None = 10) -> Check:
        """The subjects without whom the estimates would move most; with None, all.

        ``distance`` is that move in standard deviations, by one Newton step. ``coefficient`` moves
        most, by ``shift_in_sd``. MCMC fits add ``elpd`` and ``pareto_k`` from PSIS-LOO.
        """
        check_count(subjects, "subjects")
        self._require(ML, MAP, POSTERIOR)
        table = influence_table(self._problem, self._result.estimates, self.cov.to_numpy())
        if self._result.method == POSTERIOR:
            table = table.join(leave_one_out(self.idata).set_axis(table.index))
        return Check(
            table.sort_values("distance", ascending=False)[:subjects], figures.plot_influence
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
        names = [variable_name(block) for block in self._problem.design.blocks if block.terms]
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
        usual = self._names(
            b for b in self._problem.design.blocks if b.role not in (EFFECT, SPLINE)
        )
        posterior = pd.DataFrame(self._flat_draws(), columns=self._index)[
            self._chosen(coefficients, usual)
        ]
        return plot_prior_posterior(self._prior_draws, posterior, ax)

    @property
    def _time_label(self) -> str:
        return str(self._problem.panel._time_column)

    @cached_property
    def _prior_draws(self) -> pd.DataFrame:
        self._require(MAP, POSTERIOR)
        if self._priors.saved and "prior" not in groups_of(self.idata):
            raise ModelError("A flat prior has no draws. Give every coefficient a proper one.")
        idata = (
            self.idata
            if self._priors.saved
            else sample_prior(self._problem, self._priors, 2000, 0).make_idata()
        )
        return pd.DataFrame(
            to_array(self._problem.design, get_group(idata, "prior"))[0], columns=self._index
        )

    def _coordinates(self) -> Coordinates:
        """Those of the search that gave this fit."""
        is_map = self._result.method == MAP
        if is_map and self._priors.saved and self._priors.saved[1]:
            raise ModelError(
                "A file keeps priors as text and draws, which cannot be refitted. Use "
                "predictive_check()."
            )
        coordinates = (
            prior_coordinates(self._problem, self._priors) if is_map else Coordinates(self._problem)
        )
        return coordinates.smoothed({name: self.estimates[name] for name in coordinates.smoothings})

    def _require(self, *methods: str) -> None:
        calls = {ML: "fit_ml()", MAP: "fit_map()", POSTERIOR: "sample()"}
        if self._result.method not in methods:
            raise ModelError(
                f"This needs a fit from {' or '.join(calls[method] for method in methods)}."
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
    problem, result, notes = load_fit(path, Panel, custom)
    priors = read_priors(None, problem.design)._replace(
        saved=(notes["description"], notes["has_priors"])
    )
    return Fit(problem, priors, result)
