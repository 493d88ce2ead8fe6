"""`Model`: the class through which users specify and fit a multi-state model."""

import math
from collections.abc import Hashable, Iterable, Mapping
from functools import cached_property
from numbers import Integral, Real
from typing import Any, TypeAlias

import networkx as nx
import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike, NDArray

from pymc_ms.data._panel import Panel
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family
from pymc_ms.inference._fit import Fit
from pymc_ms.inference._modes import find_optima
from pymc_ms.inference._optimise import fit_at_best
from pymc_ms.inference._sample import Sampler
from pymc_ms.model._coordinates import Coordinates, FlatCoordinates, PriorCoordinates
from pymc_ms.model._description import describe, headline
from pymc_ms.model._names import read_values
from pymc_ms.model._priors import read_priors
from pymc_ms.model._problem import Problem
from pymc_ms.model._transitions import read_transitions

Values: TypeAlias = Mapping[str, float] | pd.Series | ArrayLike


class Model:
    """A multi-state model of a panel.

    A coefficient is named ``"{from}->{to}.{parameter}[{term}]"``, as in
    ``"well->mild.log_scale[Intercept]"``, and is always in the units of the data.

    Parameters
    ----------
    transitions
        Maps each ``(from, to)`` to a family. A `networkx.DiGraph` with a ``family`` on each
        edge works too. The transitions out of a state compete.
    panel
        The data.
    priors
        ``{name: pm.X.dist(...)}``. ``*`` is the only wildcard, and the most specific key wins.
        Other coefficients get weakly informative defaults, which `describe` shows.
    fix
        ``{name: value}``: hold coefficients at these values.
    tie
        ``[[name, ...], ...]``: make coefficients equal. A tie goes by its first name.
    tol
        The target absolute error of the total log-likelihood. The default is 1e-3 up to 1,000
        subjects, and 1e-6 a subject beyond.
    threads
        Threads of one likelihood evaluation; the default is one. MCMC runs one thread a chain.

    Raises
    ------
    ModelError
        If the specification cannot be used.
    DataError
        If the data do not agree with it.
    """

    def __init__(
        self,
        transitions: Mapping[tuple[Hashable, Hashable], Family] | nx.DiGraph,
        panel: Panel,
        *,
        priors: Mapping[str, Any] | None = None,
        fix: Mapping[str, float] | None = None,
        tie: Iterable[Iterable[str]] | None = None,
        tol: float | None = None,
        threads: int | None = None,
    ) -> None:
        graph, families = read_transitions(transitions)
        if not isinstance(panel, Panel):
            raise ModelError(
                f"The data must be a Panel, not {type(panel).__name__}. Make one with "
                "ms.Panel(frame, subject=..., time=..., state=...)."
            )
        if tol is not None and not (isinstance(tol, Real) and 0 < float(tol) < math.inf):
            raise ModelError(f"tol= must be a positive number, such as 1e-3; got {tol!r}.")
        _check_count(threads, "threads")
        self._problem = Problem(
            graph, families, panel, fix=fix, tie=tie, tol=tol, threads=threads or 1
        )
        self._priors = read_priors(priors, self._problem.design)
        self._sampler: Sampler | None = None

    @property
    def coefficients(self) -> list[str]:
        """The names of the free coefficients, in order."""
        return list(self._problem.design.names)

    @property
    def pymc_model(self) -> pm.Model:
        """The model as a plain `pm.Model`, with a variable for each parameter of each transition.

        The first use searches for the posterior's mode, to choose where chains start and a rule
        of integration that holds around there. Only `sample` checks that rule afterwards.
        """
        return self._prepared_sampler(progressbar=True).pymc.model

    def describe(self) -> str:
        """The specification as text, with every prior."""
        return describe(self._problem, self._priors)

    def loglik(self, values: Values, pointwise: bool = False) -> float | NDArray:
        """The log-likelihood, to within ``tol``.

        Parameters
        ----------
        values
            A mapping by name, or an array in the order of `coefficients`.
        pointwise
            Give each subject's term, times its weight, in the order of ``panel.subjects``.
        """
        coefficients = read_values(values, self._problem.design.names, "values")
        terms = self._problem.pointwise(coefficients, self._problem.kept_rule(coefficients))
        return terms if pointwise else float(terms.sum())

    def loglik_and_grad(self, values: Values) -> tuple[float, NDArray]:
        """The log-likelihood, to within ``tol``, and its exact gradient by `coefficients`.

        The rule of integration is kept, so that a repeat call nearby costs one pass of the kernel.
        """
        coefficients = read_values(values, self._problem.design.names, "values")
        return self._problem.value_and_gradient(coefficients, self._problem.kept_rule(coefficients))

    def fit_ml(
        self,
        init: Values | None = None,
        starts: int | None = None,
        *,
        seed: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Maximise the likelihood. Priors play no part.

        Parameters
        ----------
        init
            Run one local search from these values. A mapping may leave coefficients out.
        starts
            The number of searches. Without ``init`` the default is 4 to 12, by the number of
            transitions that have a shape.
        seed
            Seeds the random starts and the Laplace draws. The default is a fixed seed.
        progressbar
            Show progress when the work is long.
        """
        return self._optimise(FlatCoordinates(self._problem), init, starts, seed, progressbar)

    def fit_map(
        self,
        init: Values | None = None,
        starts: int | None = None,
        *,
        seed: int | None = None,
        progressbar: bool = True,
    ) -> Fit:
        """Find the posterior's mode and its Laplace approximation. Options are as in `fit_ml`.

        Where a prior has bounds, the mode is that of the unbounded scale on which PyMC samples.
        """
        return self._optimise(self._prior_coordinates, init, starts, seed, progressbar)

    def sample(self, draws: int = 1000, **kwargs: Any) -> Fit:
        """Sample the posterior with NUTS. Takes the arguments of `pm.sample`.

        The defaults are nutpie with a low-rank metric, ``chains=4``, ``tune=400`` and
        ``target_accept=0.95``. If the integrals miss ``tol`` across the draws, they are refined
        and the sampling is repeated.
        """
        shown = kwargs.get("progressbar", True) and not kwargs.get("quiet", False)
        return self._prepared_sampler(shown).sample({"draws": draws, **kwargs})

    def __repr__(self) -> str:
        return f"<Model: {headline(self._problem)}>"

    @cached_property
    def _prior_coordinates(self) -> PriorCoordinates:
        self._require_coefficients()
        return PriorCoordinates(self._problem, self._priors)

    def _prepared_sampler(self, progressbar: object) -> Sampler:
        if self._sampler is None:
            coordinates = self._prior_coordinates
            self._sampler = Sampler(self._problem, self._priors, coordinates, progressbar)
        return self._sampler

    def _optimise(
        self,
        coordinates: Coordinates,
        init: Values | None,
        starts: int | None,
        seed: int | None,
        progressbar: bool,
    ) -> Fit:
        self._require_coefficients()
        _check_count(starts, "starts")
        problem, rng = self._problem, np.random.default_rng(0 if seed is None else seed)
        begin = None if init is None else self._complete(init, coordinates)
        found = find_optima(problem, coordinates, begin, starts, rng, progressbar)
        return fit_at_best(problem, coordinates, found, rng)

    def _complete(self, init: Values, coordinates: Coordinates) -> NDArray:
        """Fill in what ``init`` leaves out, with intercepts that suit the effects that it gives."""
        names, scaling = self._problem.design.names, self._problem.scaling
        usual = coordinates.coefficients(coordinates.point(scaling.uncentre(scaling.start())))
        given = read_values(init, names, "init=", np.full(len(names), np.nan))
        absent = np.isnan(given)
        centred = scaling.centre(np.where(absent, usual, given))
        adjusted = scaling.uncentre(np.where(absent, scaling.centre(usual), centred))
        return np.where(absent, np.where(coordinates.bounded, usual, adjusted), given)

    def _require_coefficients(self) -> None:
        if not self._problem.design.names:
            raise ModelError(
                "Every parameter is fixed, so there is nothing to fit. Give a formula in place "
                "of a number, or evaluate the model with loglik({})."
            )


def _check_count(value: object, option: str) -> None:
    if value is not None and not (isinstance(value, Integral) and int(value) >= 1):
        raise ModelError(f"{option}= must be a whole number, 1 or more; got {value!r}.")
