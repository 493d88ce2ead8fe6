"""`Model`: the class through which users specify and fit a multi-state model."""

from collections.abc import Hashable, Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from pymc_ms._arguments import check_count
from pymc_ms._borrow import Prior, with_fits_borrowed
from pymc_ms._docstrings import documented
from pymc_ms._library_settings import require_float64
from pymc_ms._messages import warn
from pymc_ms._types import Branching, Initial, Misclassification, Seed, VisitRates, Workers
from pymc_ms.backend._compat import make_idata
from pymc_ms.data._panel import Panel, data_of, partitions_of
from pymc_ms.design._options import Options
from pymc_ms.design._specification import Outcomes, Specification, Transitions
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._names import read_values
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.fit import Fit
from pymc_ms.inference._borrowing import with_borrowing
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._maximum import maximum
from pymc_ms.inference._requirements import require_coefficients
from pymc_ms.inference._result import GIVEN, ML, Result
from pymc_ms.inference.mcmc._arguments import read_arguments
from pymc_ms.inference.mcmc._pilot import run_pilot
from pymc_ms.inference.mcmc._sample import sample
from pymc_ms.inference.mcmc._sampler import Sampler
from pymc_ms.inference.prior._sample import sample_prior
from pymc_ms.inference.search._coordinates import prior_coordinates
from pymc_ms.inference.search._design_based import check_survey, rescaled
from pymc_ms.inference.search._optimise import SearchPlan
from pymc_ms.likelihood._cohort import Cohort
from pymc_ms.likelihood._dask import DaskObjective
from pymc_ms.likelihood._objective import Objective, local_objective
from pymc_ms.plots._diagrams import plot_graph
from pymc_ms.prediction._stated import with_quantities
from pymc_ms.priors._priors import read_priors
from pymc_ms.report._description import Text, describe_model, headline
from pymc_ms.report._latex import to_latex

if TYPE_CHECKING:
    from distributed import Client

Values: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike


@documented
class Model:
    """A multi-state model of a panel.

    A coefficient is named ``"{from}->{to}.{parameter}[{term}]"``, as in
    ``"well->mild.log_scale[Intercept]"``, and is always in the units of the data.

    Parameters
    ----------
    transitions
        Maps each ``(from, to)`` to a family: `Exponential`, `Weibull`, `GenWeibull`, `Gompertz`,
        `Gamma`, `LogNormal`, `LogLogistic`, `GammaProcess`, `Piecewise`, `PSpline` or `Custom`.
        Covariates enter it by formulas in the panel's columns, such as ``"age + C(arm)"``. The
        transitions out of a state compete. `Events` works too, and so does a `networkx.DiGraph`
        with a ``family`` on each edge.
    panel
        The data.
    priors
        ``{name: prior}``. ``*`` is the only wildcard, and the most specific key wins. A prior is a
        ``pm.X.dist(...)``, whose parameters may be random; a PreliZ distribution; `between`;
        `natural`; or an earlier `Fit`, which `borrow` can discount.
        The keys ``"median_sojourn[state]"``, ``"survival[time]"`` and
        ``"occupancy[state, time]"`` put a prior on that quantity. The time is a length, or is
        written ``70 from 60`` on the panel's scale. Other coefficients get weakly informative
        defaults, which `describe` shows.
    fix
        ``{name: value}``: hold coefficients at these values.
    tie
        ``[[name, ...], ...]``: make coefficients equal. A tie goes by its first name.
    branching
        ``{state: formula}`` or ``{state: {to: formula}}``: a multinomial logit picks the next
        state, against the last listed one, and each family is the sojourn given its destination.
    misclassification
        ``{(true, seen): formula}``: the log odds of that reading against a correct one, at each
        visit that is not verified. Here and in ``branching``, a number is a fixed probability.
    initial
        The true first state: ``{state: probability}``, ``"estimate"``, or ``{state: formula}``
        for log odds against the first state that is given no formula. Without it, a first row at
        the origin is taken as true.
    piecewise
        For Markov models. None follows the hazards through time, to ``tol``. ``"visits"``, or an
        array of times, freezes them at the left end of each gap or grid cell.
    tol
        The target absolute error of the total log-likelihood. The default is 1e-3 up to 1,000
        subjects, and 1e-6 a subject beyond. Subjects count by their weights.
    threads
        Threads of one likelihood evaluation, which change no bit of a result. By default there is
        one, or with semi-Markov cycles one a core. Searches and chains run on one thread each.
    client
        A `dask.distributed.Client`. The subjects are then kept in shards on its workers, where
        `loglik`, `fit_ml` and `fit_map` evaluate them. A partitioned `Panel` needs one.
    missing
        ``"drop"`` and ``"carry"`` act on covariates as they would in the `Panel`.
    advance
        Let covariates that advance with time, such as current age, grow between rows in the
        likelihood. By default they hold from row to row there, and grow only in predictions.
    outcomes
        ``{column: {state: Outcome}}``: each value of the column is a draw from the true state's
        distribution, at that row's covariates. A missing value adds nothing, and a state with no
        `Outcome` cannot produce a value. Columns are independent given the state.
    visit_rates
        ``{state: formula or rate}``: from a subject's first row to its last, the rows with the
        obstype ``"prompted"`` come as a Poisson process, at the true state's rate. A state that is
        not listed prompts none.
    impute
        ``{column: formula}``: a model for a covariate that is constant within a subject and missing
        for some. It is logistic for two values, multinomial for labels and normal for a number, and
        the likelihood sums or integrates over what is missing. A formula reads the first row, and
        may use the columns that are imputed before its own.

    Raises
    ------
    ModelError
        If the specification cannot be used.
    DataError
        If the data do not agree with it.

    Examples
    --------
    $example_panel
    >>> transitions = {
    ...     ("well", "ill"): ms.Weibull(ph="ihd"),
    ...     ("well", "dead"): ms.Exponential(),
    ...     ("ill", "dead"): ms.Weibull(),
    ... }
    >>> ms.Model(transitions, panel, priors={"*.log_hr[ihd]": ms.between(0.5, 3)})
    <Model: 3 states, 3 transitions, 6 free coefficients, 556 subjects>
    """

    def __init__(
        self,
        transitions: Transitions,
        panel: Panel,
        *,
        priors: Mapping[str, Prior] | None = None,
        fix: Mapping[str, float] | None = None,
        tie: Iterable[Iterable[str]] | None = None,
        branching: Branching = None,
        misclassification: Misclassification = None,
        initial: Initial = None,
        piecewise: str | ArrayLike | None = None,
        tol: float | None = None,
        threads: int | None = None,
        missing: str | None = None,
        client: "Client | None" = None,
        advance: bool = False,
        outcomes: Outcomes = None,
        visit_rates: VisitRates = None,
        impute: Mapping[Hashable, str] | None = None,
    ) -> None:
        options = Options(
            fix, tie, branching, misclassification, initial, piecewise, tol, threads, missing
        )._replace(advance=advance, outcomes=outcomes, visit_rates=visit_rates, impute=impute)
        specification, partitions = Specification.read(transitions, options), partitions_of(panel)
        cohort = None if partitions is None else Cohort(specification, partitions, client)
        self._study = Study(specification, data_of(panel)) if cohort is None else cohort.study
        if given := [part.name for part in self._study.design.parts if part.tensor]:
            raise ModelError(
                f"{given[0]} is a tensor, which belongs to a PyMC model of your own. Call "
                "ms.observe(name, transitions, panel) inside that model."
            )
        stated = read_priors(with_fits_borrowed(priors), self._study)
        self._priors = with_quantities(self._study, stated)
        self._sampler: Sampler | None = None
        #: What evaluates the likelihood, for all but MCMC.
        self._local = local_objective(self._study)
        self._objective: Objective = self._local
        if cohort is not None:
            self._objective = cohort.objective()
        elif client is not None:
            self._objective = DaskObjective(self._study, client)
        _ = self._objective.is_exact  # a model past the kernel's limits is refused now

    @property
    def coefficients(self) -> list[str]:
        """The names of the free coefficients, in order."""
        return list(self._study.design.names)

    @property
    def pymc_model(self) -> pm.Model:
        """The model as a plain `pm.Model`, with a variable for each parameter of each transition.

        The first use searches for the posterior's mode, to choose where chains start and a rule
        of integration that holds around there. Only `sample` checks that rule afterwards, and only
        `sample` rescales a posterior to a survey's design.
        """
        return self._prepared_sampler(progressbar=True).model

    @documented
    def describe(self) -> str:
        """The specification as text, with every prior.

        Returns
        -------
        str
            Each transition's family, and each coefficient's prior, tie or fixed value.

        Examples
        --------
        $example_model
        >>> print(model.describe().splitlines()[0])
        Markov model: 3 states, 3 transitions, 6 free coefficients, 556 subjects; tol=0.001
        """
        return describe_model(self._study, self._priors)

    @documented
    def plot_graph(self, *, ax: Axes | None = None) -> Axes:
        """Draw the state diagram, with each transition's family.

        Parameters
        ----------
        $ax

        $axes

        Examples
        --------
        $example_model
        >>> ax = model.plot_graph()
        """
        return plot_graph(
            self._study.graph,
            [family.cls.__name__ for family in self._study.specification.families],
            ax,
        )

    @documented
    def to_latex(self) -> str:
        """The likelihood written out for each type of history in the data. For acyclic graphs.

        Returns
        -------
        str
            LaTeX, to paste into a document that loads ``amsmath``.

        Examples
        --------
        $example_model
        >>> "int" in model.to_latex()
        True
        """
        self._study.require_data()
        return Text(to_latex(self._study))

    @documented
    def loglik(self, values: Values, pointwise: bool = False) -> float | NDArray:
        """The log-likelihood, to within ``tol``.

        Parameters
        ----------
        $values
        pointwise
            Give each subject's term, times its weight.

        Returns
        -------
        float or numpy.ndarray
            The total, or the terms in the order of ``panel.subjects``.

        Examples
        --------
        $example_model
        >>> round(model.loglik([-2.2, 0.5, -3.0, 0.0, -1.7, 0.0]), 1)
        -1306.9
        """
        coefficients = self._read(values)
        rule = self._objective.kept_rule(coefficients)
        if not pointwise:
            return float(self._objective.totals(coefficients[None], rule)[0])
        self._study.require_data()
        return self._objective.pointwise(coefficients, rule)

    @documented
    def loglik_and_grad(self, values: Values) -> tuple[float, NDArray]:
        """The log-likelihood, to within ``tol``, and its exact gradient by `coefficients`.

        The rule of integration is kept, so that a repeat call nearby costs one pass of the kernel.

        Parameters
        ----------
        $values

        Returns
        -------
        loglik : float
            The total over the subjects.
        gradient : numpy.ndarray
            In the order of `coefficients`.

        Examples
        --------
        $example_model
        >>> loglik, gradient = model.loglik_and_grad([-2.2, 0.5, -3.0, 0.0, -1.7, 0.0])
        >>> gradient.round(1)
        array([-129.8,  -76.2,  -31.5,   -8.6,    8.5,    2.8])
        """
        coefficients = self._read(values)
        rule = self._objective.kept_rule(coefficients)
        return self._objective.value_and_gradient(coefficients, rule)

    @documented
    def fit_ml(
        self,
        init: Values | None = None,
        starts: int | None = None,
        *,
        seed: int | None = None,
        sandwich: bool = False,
        executor: Workers = None,
        progressbar: bool = True,
    ) -> Fit:
        """Maximise the likelihood, less any spline's penalty. Priors play no part.

        The random effects of one grouping factor are integrated out.

        Parameters
        ----------
        $search
        sandwich
            Use the covariance that stays valid if the model is wrong, from the subjects' scores.
        $progressbar

        Returns
        -------
        Fit
            At the best optimum found, with Laplace's approximation for its intervals.

        Examples
        --------
        $example_model
        >>> round(model.fit_ml().loglik, 1)
        -1271.1
        """
        plan = SearchPlan(init, starts, seed, executor, progressbar)
        return self._fit(maximum(self._objective, None, plan, sandwich=sandwich))

    @documented
    def fit_map(
        self,
        init: Values | None = None,
        starts: int | None = None,
        *,
        seed: int | None = None,
        executor: Workers = None,
        progressbar: bool = True,
        importance: bool | int = False,
    ) -> Fit:
        """Find the posterior's mode, and Laplace's approximation there.

        Where a prior has bounds, the mode is that of the unbounded scale on which PyMC samples.
        The random effects of one grouping factor are integrated out.

        Parameters
        ----------
        $search
        $progressbar
        importance
            Correct Laplace's draws to the exact posterior by Pareto-smoothed importance sampling.
            The estimates are then posterior means, and a warning says if that did not suffice. True
            takes 4,000 draws, or 1,000 beyond 100,000 subjects. A number takes that many.

        Returns
        -------
        Fit
            At the highest mode found.

        Examples
        --------
        $example_model
        >>> float(model.fit_map().estimates["well->ill.log_rate[ihd]"].round(2))
        0.42
        """
        if not isinstance(importance, bool) and not (
            isinstance(importance, Integral) and importance >= 100
        ):
            raise ModelError(
                f"importance= is True, False, or 100 draws or more; got {importance!r}."
            )
        plan = SearchPlan(init, starts, seed, executor, progressbar, bool(importance))
        return self._fit(maximum(self._objective, self._priors, plan, importance=importance))

    @documented
    def sample(self, draws: int | None = None, *, executor: Workers = None, **kwargs: Any) -> Fit:
        """Sample the posterior with NUTS.

        Sampling is repeated with smaller steps if the default ``target_accept`` gives divergences,
        and with finer integrals if those miss ``tol`` across the draws. Where the likelihood is
        costly, the chains run on a cheap stand-in, and their draws are corrected to the exact
        posterior; see `Fit.pareto_k`.

        Parameters
        ----------
        draws
            The draws of each chain. By default there are 1,000, or 500 with semi-Markov cycles.
            They are doubled until the chains have converged, up to 8,000, where a warning is given.
        executor
            A `concurrent.futures` executor or a Dask client, on which each chain is a task. A seed
            then gives the same draws on every executor, though not those that it gives without one.
        **kwargs
            The arguments of `pm.sample`. The defaults are nutpie, ``chains=4`` and
            ``target_accept=0.9``. ``nuts_sampler`` may also be ``"pymc"``, or with the extra
            ``jax``, ``"numpyro"`` or ``"blackjax"``. An argument that nutpie lacks, such as
            ``callback``, selects PyMC's own NUTS. One that cannot work is refused.

        Returns
        -------
        Fit
            With the draws in ``idata``, and the verdict on them in ``converged``.

        Examples
        --------
        $example_model
        >>> model.sample(random_seed=1, progressbar=False).converged
        True
        """
        check_count(draws, "draws")
        arguments = read_arguments(kwargs, executor is not None)
        check_survey(self._study, self._priors)
        sampler = self._prepared_sampler(arguments.shown)
        result = sample(sampler, draws and int(draws), arguments, executor)
        if self._study.panel.survey is not None:
            result = rescaled(self._local, prior_coordinates(self._study, self._priors), result)
        return self._fit(with_borrowing(self._study, self._priors, result))

    @documented
    def sample_prior(
        self, draws: int = 1000, seed: Seed = None, *, random_seed: Seed = None
    ) -> Fit:
        """Draw from the prior, to predict and simulate from.

        The data set only the scales of the default priors.

        Parameters
        ----------
        draws
            The number of draws.
        seed, random_seed
            For the random numbers. The second is PyMC's name for the first.

        Returns
        -------
        Fit
            With the draws in the group ``prior`` of its ``idata``.

        Examples
        --------
        $example_model
        >>> model.sample_prior(200, seed=1).survival([5], {"ihd": [0]}).draws.shape
        (1, 200, 1, 1)
        """
        require_float64()
        require_coefficients(self._study.design)
        check_count(draws, "draws")
        return self._fit(
            sample_prior(self._study, self._priors, draws, random_seed if seed is None else seed)
        )

    @documented
    def at(self, values: Values) -> Fit:
        """The model at given coefficients, to predict and simulate from.

        Parameters
        ----------
        $values

        Returns
        -------
        Fit
            With no uncertainty.

        Examples
        --------
        $example_model
        >>> given = model.at(np.log([0.1, 1, 0.05, 1, 0.2, 1]))
        >>> given.hazard([1], {"ihd": [0]}).estimate.values.round(2)
        array([[[0.1 , 0.05, 0.2 ]]])
        """
        given = self._read(values)
        idata = partial(
            make_idata, {"posterior": to_dataset(self._study.design, given[None, None])}
        )
        return self._fit(
            Result(GIVEN, given, idata, np.zeros(len(given), bool), np.zeros((len(given),) * 2))
        )

    def __repr__(self) -> str:
        return f"<Model: {headline(self._study)}>"

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process has no cluster, and builds its own PyMC model."""
        self._study.require_data()
        local = {"_study": self._study, "_local": self._local, "_objective": self._local}
        return local | {"_priors": self._priors, "_sampler": None}

    def _fit(self, result: Result) -> Fit:
        if result.method not in (ML, GIVEN):
            for message in self._priors.warnings:
                warn(message, FitWarning)
            result = result._replace(warnings=[*result.warnings, *self._priors.warnings])
        return Fit(Fitted(self._local, self._priors, result))

    def _read(self, values: Values) -> NDArray:
        design = self._study.design
        return read_values(values, design.names, "values", design.n_searched)

    def _prepared_sampler(self, progressbar: object) -> Sampler:
        require_float64()
        self._study.require_data()
        if self._sampler is None:
            require_coefficients(self._study.design)
            objective, pilot = run_pilot(self._local, self._priors, progressbar)
            self._sampler = Sampler(objective, self._priors, pilot)
        return self._sampler
