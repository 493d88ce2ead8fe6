"""`Fit`: what every way of fitting returns."""

import html
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_ms._messages import count
from pymc_ms.errors import ModelError
from pymc_ms.inference._draws import to_array
from pymc_ms.model._compat import get_group
from pymc_ms.model._problem import Problem


@dataclass(frozen=True, eq=False)
class Mode:
    """One optimum: its log-likelihood and coefficients, and how many searches ended there."""

    loglik: float
    estimates: pd.Series
    starts: int

    def __repr__(self) -> str:
        return f"<Mode: loglik {self.loglik:.4f}, from {count(self.starts, 'start')}>"


class Result(NamedTuple):
    """What a method of fitting hands to `Fit`."""

    method: str
    estimates: NDArray
    covariance: NDArray
    loglik: float
    converged: bool
    modes: list[Mode]
    quadrature_error: float
    #: Makes the ArviZ data, when they are first asked for.
    make_idata: Callable[[], Any]
    #: The coefficients whose interval comes from draws, and not from the normal distribution.
    by_quantiles: NDArray
    #: The warnings that the fit gave.
    doubts: list[str]
    mixing: pd.DataFrame | None = None


class Fit:
    """A fitted model, as `Model.fit_ml`, `Model.fit_map` and `Model.sample` return it."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self._problem, self._result = problem, result
        self._index = pd.Index(problem.design.names, name="coefficient")

    @property
    def estimates(self) -> pd.Series:
        """The mode, or after MCMC the posterior mean, by coefficient."""
        return pd.Series(self._result.estimates, self._index, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients: Laplace's, or that of the MCMC draws."""
        return pd.DataFrame(self._result.covariance, self._index, self._index, copy=True)

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: MCMC draws with each subject's ``log_likelihood``, or Laplace draws."""
        return self._result.make_idata()

    @property
    def loglik(self) -> float:
        """The log-likelihood at `estimates`."""
        return self._result.loglik

    @property
    def edf(self) -> float:
        """The degrees of freedom: the number of free coefficients."""
        return float(len(self._index))

    @property
    def aic(self) -> float:
        """−2·loglik + 2·edf; lower is better. For MCMC fits prefer ``az.loo``."""
        return -2 * self.loglik + 2 * self.edf

    @property
    def bic(self) -> float:
        """−2·loglik + edf·log(number of subjects), counting subjects by their weights."""
        return -2 * self.loglik + self.edf * math.log(self._problem.weights.sum())

    @property
    def converged(self) -> bool:
        """Whether the search reached a maximum, or the chains mixed with no divergences."""
        return self._result.converged

    @property
    def modes(self) -> list[Mode]:
        """The distinct optima found, best first, each with ``loglik``, ``estimates``, ``starts``.

        With priors they are the posterior's modes, ordered by posterior density.
        """
        return list(self._result.modes)

    @property
    def quadrature_error(self) -> float:
        """The estimated error of the total log-likelihood: at the mode, or averaged over draws."""
        return self._result.quadrature_error

    def summary(self, prob: float = 0.95, natural: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients: ``estimate``, ``sd``, ``lower`` and ``upper``.

        MCMC fits add ``ess_bulk``, ``ess_tail`` and ``r_hat``.

        Parameters
        ----------
        prob
            The probability of the equal-tailed interval.
        natural
            Exponentiate the ``log_`` coefficients, which keep their names: an intercept becomes
            a shape, scale or rate, and an effect a ratio. ``sd`` follows by the delta method.
        """
        if not 0 < prob < 1:
            raise ModelError(f"prob= must lie between 0 and 1, such as 0.95; got {prob!r}.")
        result, design, tails = self._result, self._problem.design, [(1 - prob) / 2, (1 + prob) / 2]
        sd = np.sqrt(np.diag(result.covariance))
        limits = result.estimates + np.outer(ndtri(tails), sd)
        if result.by_quantiles.any():
            draws = to_array(design, get_group(self.idata, "posterior"))
            limits = np.where(result.by_quantiles, np.quantile(draws, tails, axis=(0, 1)), limits)
        columns = {"estimate": result.estimates, "sd": sd, "lower": limits[0], "upper": limits[1]}
        table = pd.DataFrame(columns, self._index, copy=True)
        if natural:
            logs = self._index[[i for b in design.blocks if b.role != "slope" for i in b.indices]]
            located = ["estimate", "lower", "upper"]
            with np.errstate(over="ignore"):
                table.loc[logs, located] = np.exp(table.loc[logs, located])
            table.loc[logs, "sd"] *= table.loc[logs, "estimate"]
            table.columns.name = "exponentiated"
        return table if result.mixing is None else table.assign(**result.mixing)

    def _headline(self) -> list[str]:
        problem, result = self._problem, self._result
        size = f"{count(len(problem.weights), 'subject')}, {count(len(self._index), 'coefficient')}"
        quality = f"log-likelihood {self.loglik:.3f} (error {self.quadrature_error:.1g})"
        if result.mixing is None:
            quality += f", AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        else:
            quality += " at the posterior mean"
        lines = [f"{result.method}: {size}; {'' if self.converged else 'NOT '}converged", quality]
        if len(result.modes) > 1:
            others = ", ".join(f"{mode.loglik:.3f}" for mode in result.modes[1:])
            lines.append(f"other optima, in .modes: log-likelihood {others}")
        return lines + [f"Warning: {doubt}" for doubt in result.doubts]

    def _formats(self) -> dict[str, Any]:
        whole = dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format)
        return {"float_format": _figure, "formatters": whole, "index_names": False}

    def __repr__(self) -> str:
        return "\n".join([*self._headline(), "", self.summary().to_string(**self._formats())])

    def _repr_html_(self) -> str:
        headline = "<br>".join(html.escape(line) for line in self._headline())
        table = self.summary().to_html(**self._formats())
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{headline}</p>{table}</div>'


def _figure(value: float) -> str:
    return f"{value:.3f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"
