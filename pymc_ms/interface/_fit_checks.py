"""The methods of `Fit` that set the model beside its data."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from pymc_ms._arguments import check_count, check_prob
from pymc_ms.backend._compat import leave_one_out
from pymc_ms.checks._fitted import Fitted, Run
from pymc_ms.checks._goodness import Table, prior_test, residual_test
from pymc_ms.checks._influence import influence_table
from pymc_ms.checks._prevalence import prevalence_table
from pymc_ms.checks._record import Record
from pymc_ms.checks._results import Check, PearsonTest
from pymc_ms.checks._survival import survival_table
from pymc_ms.checks._tables import FinalEvents, VisitPairs
from pymc_ms.errors import ModelError
from pymc_ms.inference._result import MAP, ML, POSTERIOR, PRIOR
from pymc_ms.interface._predictions import Predictions
from pymc_ms.plots import _checks as figures


class Checks(Predictions):
    """Checks of fit."""

    def goodness_of_fit(
        self,
        replicates: int = 400,
        seed: Any = None,
        *,
        executor: Executor | None = None,
        intervals: int = 5,
        progressbar: bool = True,
    ) -> PearsonTest:
        """Test the exactly seen final events, by kind and time since the first row.

        This is Foucher's table. The expected count is the integrated hazard of the subjects at
        risk, given each one's rows so far. The p-value allows for the estimation of the
        coefficients, and holds under any schedule of visits that depends only on what was recorded.

        Parameters
        ----------
        replicates
            The number of resamplings of the subjects' residuals. For a fit from `sample_prior`,
            the number of simulated data sets.
        seed
            The result is the same whatever the executor.
        executor
            Runs the replicates, such as a `concurrent.futures.ProcessPoolExecutor`.
        intervals
            The number of time intervals, which have about equally many events.
        progressbar
            Show progress when the work is long.

        Returns
        -------
        PearsonTest
            With ``p_value``, ``statistic``, ``table`` and ``plot()``. If there is nothing to test,
            a warning says why and ``p_value`` is NaN.
        """
        run = Run(replicates, seed, executor, progressbar)
        return self._test("Goodness of fit", "final", intervals, run)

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
        """Test what each subject did next against what its rows so far predict.

        Parameters
        ----------
        replicates, seed, executor, progressbar
            As in `goodness_of_fit`.
        table
            ``"final"``, as in `goodness_of_fit`; or ``"visits"``, the state at each visit and each
            exactly timed move, by time, the last state seen and the gap since then. The default
            is the first if the data allow it.
        intervals
            The number of time intervals: by default 5 for ``"final"`` and 3 for ``"visits"``.

        Returns
        -------
        PearsonTest
            As from `goodness_of_fit`.
        """
        run = Run(replicates, seed, executor, progressbar)
        return self._test("Predictive check", table, intervals, run)

    def prevalence(
        self,
        times: ArrayLike | None = None,
        *,
        replicates: int = 100,
        seed: Any = 0,
        progressbar: bool = True,
        since_start: bool | None = None,
    ) -> Check:
        """The proportion last seen in each state over time: observed and expected.

        Both are Aalen–Johansen estimates over the same subjects at risk, one from the recorded
        moves and one from those that the model expects. So neither the visits, nor censoring, nor
        carrying the last state forward sets them apart.

        Parameters
        ----------
        times
            By default 11, which span the follow-up.
        replicates, seed, progressbar
            For a fit from `sample_prior`, whose expected proportions come from simulated data.
        since_start
            True counts times from each subject's first row. False takes them on the panel's
            scale, such as age; the proportions are then of those who have entered by then. The default
            is True, unless more of ``times`` lie within follow-up on the panel's scale.

        Returns
        -------
        Check
            Its ``table`` has, by time and state, ``observed``, ``expected``, and the pointwise
            95% limits ``lower`` and ``upper`` for the observed proportion.
        """
        run = Run(replicates, seed, None, progressbar)
        table, description, since = prevalence_table(self._fitted(), times, since_start, run)
        label = self._time_label + since
        return Check(
            table,
            partial(figures.plot_prevalence, time_label=label),
            f"Compares {description}, by {label}. Observed proportions that stay outside their 95% "
            "limits show where the model fits badly.",
        )

    def kaplan_meier(self, *, by_first_state: bool = False, prob: float = 0.95) -> Check:
        """Kaplan–Meier survival since the first row, beside the survival that the model gives.

        That is the subjects' mean fitted survival. Where covariates change, an absorbing state can
        be misread, or the length of follow-up depends on the fitted risk, Kaplan–Meier does not
        estimate that mean. The fitted curve then comes from the hazards of the subjects at risk.

        Parameters
        ----------
        by_first_state
            Give a curve for each state at the first row.
        prob
            The level of the pointwise limits.

        Returns
        -------
        Check
            Its ``table`` has ``first_state``, ``time``, ``kaplan_meier``, ``lower``, ``upper`` and
            ``fitted``.
        """
        table, description = survival_table(self._fitted(), bool(by_first_state), check_prob(prob))
        return Check(
            table,
            partial(figures.plot_survival, time_label=self._time_label),
            f"Compares {description}. A fitted curve that stays outside the limits fits badly.",
        )

    def influence(self, subjects: int | None = 10) -> Check:
        """The subjects without whom the estimates would move most.

        Parameters
        ----------
        subjects
            How many to list; None lists all.

        Returns
        -------
        Check
            In its ``table``, by subject, ``distance`` is that move in standard deviations, by one
            Newton step. ``coefficient`` moves most, by ``shift_in_sd``. MCMC fits add ``elpd`` and
            ``pareto_k`` from PSIS-LOO.
        """
        check_count(subjects, "subjects")
        self._require(ML, MAP, POSTERIOR)
        table = influence_table(self._objective, self._result.estimates, self.cov.to_numpy())
        if self._result.method == POSTERIOR:
            table = table.join(leave_one_out(self.idata, table.index))
        return Check(
            table.sort_values("distance", ascending=False)[:subjects],
            figures.plot_influence,
            "How far the estimates would move without each subject, in standard deviations. Look "
            "at the rows of any subject with a distance near 1 or more.",
        )

    @property
    def _time_label(self) -> str:
        return str(self._study.panel.time_column)

    def _fitted(self) -> Fitted:
        study, method = self._study, self._result.method
        study.require_data()
        return Fitted(
            study,
            self._result.estimates,
            self.cov.to_numpy() if method in (ML, MAP, POSTERIOR) else None,
            method != ML or bool(study.design.splines),
            self._flat_draws() if method in (POSTERIOR, PRIOR) else None,
        )

    def _test(self, method: str, name: str | None, intervals: int | None, run: Run) -> PearsonTest:
        check_count(intervals, "intervals")
        if name not in (None, "final", "visits"):
            raise ModelError(f"table= is 'final' or 'visits', not {name!r}.")
        fitted = self._fitted()
        record = Record(fitted.study, from_origin=True)
        table: Table = (
            FinalEvents(record, intervals or 5)
            if name == "final" or (name is None and record.final)
            else VisitPairs(record, intervals or 3)
        )
        if fitted.is_prior:
            return PearsonTest(method, prior_test(fitted, record, table, run))
        return PearsonTest(method, residual_test(fitted, table, run))

    def _require(self, *methods: str) -> None:
        calls = {ML: "fit_ml()", MAP: "fit_map()", POSTERIOR: "sample()"}
        if self._result.method not in methods:
            raise ModelError(
                f"This needs a fit from {' or '.join(calls[method] for method in methods)}."
            )
