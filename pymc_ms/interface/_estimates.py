"""The part of `Fit` that is about the coefficients."""

import html
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_ms._arguments import check_prob
from pymc_ms._messages import count, show
from pymc_ms.backend._compat import get_group
from pymc_ms.design._design import EFFECT, SD, Block
from pymc_ms.design._names import matching
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.errors import ModelError
from pymc_ms.inference._draws import to_array
from pymc_ms.inference._result import GIVEN, MAP, ML, POSTERIOR, PRIOR, Mode, Result
from pymc_ms.likelihood._objective import LocalObjective
from pymc_ms.plots._coefficients import plot_forest, plot_smoothing
from pymc_ms.priors._priors import Priors
from pymc_ms.report._description import Text, describe

#: A limit this far from its estimate in logs, a factor of ten billion, says that there is none.
_BOUNDLESS = 23.0


def _is_log(block: Block) -> bool:
    parameter = block.name.rpartition("|")[0] if block.role == EFFECT else block.name
    return block.role != SD and parameter.rpartition(".")[2].startswith(("log_", "logit"))


class Estimates:
    """Estimates, draws and tables of the coefficients."""

    def __init__(self, objective: LocalObjective, priors: Priors, result: Result) -> None:
        self._objective, self._priors, self._result = objective, priors, result
        self._study = study = objective.study
        self._index = pd.Index(study.design.names, name="coefficient")

    @property
    def estimates(self) -> pd.Series:
        """The mode, or the mean of the draws, by coefficient."""
        return pd.Series(self._result.estimates, self._index, name="estimate", copy=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The covariance of the coefficients: Laplace's, or that of the draws."""
        covariance = self._result.covariance
        if covariance is None:
            centred = self._flat_draws() - self._result.estimates
            covariance = centred.T @ centred / max(len(centred) - 1, 1)
        return pd.DataFrame(covariance, self._index, self._index, copy=True)

    @cached_property
    def idata(self) -> Any:
        """ArviZ data: MCMC draws with each subject's ``log_likelihood``; Laplace or prior draws."""
        return self._result.make_idata()

    @cached_property
    def loglik(self) -> float:
        """The log-likelihood at `estimates`, without any penalty."""
        if not math.isnan(self._result.loglik):
            return self._result.loglik
        self._study.require_data()
        estimates = self._result.estimates
        return float(
            self._objective.pointwise(estimates, self._objective.kept_rule(estimates)).sum()
        )

    @property
    def edf(self) -> float:
        """The number of free coefficients; with splines or random effects, the effective number."""
        return self._result.edf if math.isfinite(self._result.edf) else float(len(self._index))

    @property
    def aic(self) -> float:
        """−2·loglik + 2·edf; lower is better. For MCMC fits prefer `compare`."""
        return -2 * self.loglik + 2 * self.edf

    @property
    def bic(self) -> float:
        """−2·loglik + edf·log(number of subjects), counting subjects by their weights."""
        return -2 * self.loglik + self.edf * math.log(self._study.size[1])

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

    @property
    def smoothing_path(self) -> pd.DataFrame | None:
        """Where AIC chose a smoothing: ``edf``, ``loglik`` and ``aic`` at each value tried."""
        path = self._result.smoothing_path
        return None if path is None else path.copy()

    def summary(self, prob: float = 0.95, natural: bool = False) -> pd.DataFrame:
        """Tabulate the coefficients: ``estimate``, ``sd``, ``lower`` and ``upper``.

        MCMC fits add ``ess_bulk``, ``ess_tail`` and ``r_hat``.

        Parameters
        ----------
        prob
            The probability of the equal-tailed interval.
        natural
            Exponentiate the ``log_`` and ``logit`` coefficients, which keep their names: an
            intercept becomes a shape, scale, rate or odds, and an effect a ratio. ``sd`` follows
            by the delta method. A limit over ten billion times from its estimate is 0 or inf.
        """
        result, tails = self._result, [(1 - check_prob(prob)) / 2, (1 + prob) / 2]
        if result.covariance is None:
            sd = self._flat_draws().std(axis=0, ddof=len(self._flat_draws()) > 1)
        else:
            sd = np.sqrt(np.diag(result.covariance))
        limits = result.estimates + np.outer(ndtri(tails), sd)
        if result.by_quantiles.any():
            limits = np.where(
                result.by_quantiles, np.quantile(self._flat_draws(), tails, axis=0), limits
            )
        columns = {"estimate": result.estimates, "sd": sd, "lower": limits[0], "upper": limits[1]}
        table = pd.DataFrame(columns, self._index, copy=True)
        if natural:
            logs = self._names(filter(_is_log, self._study.design.blocks))
            located = ["estimate", "lower", "upper"]
            for limit, end in (("lower", -np.inf), ("upper", np.inf)):
                far = (table[limit] - table["estimate"]).abs() > _BOUNDLESS
                table.loc[far & table.index.isin(logs), limit] = end
            with np.errstate(over="ignore"):
                table.loc[logs, located] = np.exp(table.loc[logs, located])
            table.loc[logs, "sd"] *= table.loc[logs, "estimate"]
            table.columns.name = "exponentiated"
        return table if result.mixing is None else table.assign(**result.mixing)

    def describe(self) -> str:
        """The specification as text, with every prior."""
        return (
            Text(self._priors.saved[0])
            if self._priors.saved
            else describe(self._study, self._priors)
        )

    def plot_effects(
        self, coefficients: str | Iterable[str] | None = None, *, prob: float = 0.95, ax: Any = None
    ) -> Any:
        """Draw a forest plot: of the covariates' effects, or of these names or ``*`` patterns.

        If all are ``log_`` or ``logit`` coefficients, they are shown as ratios.
        """
        design = self._study.design
        blocks = [b for b in design.blocks[: len(design.parts)] if b.role != "spline"]
        effects = [name for name in self._names(blocks) if not name.endswith(f"[{INTERCEPT}]")]
        names = self._chosen(coefficients, effects or self._names(blocks))
        are_ratios = set(names) <= set(self._names(filter(_is_log, design.blocks))) and not all(
            name.endswith(f"[{INTERCEPT}]") for name in names
        )
        return plot_forest(self.summary(prob, natural=are_ratios).loc[names], are_ratios, prob, ax)

    def plot_smoothing(self, *, ax: Any = None) -> Any:
        """Draw AIC along `smoothing_path`."""
        if self._result.smoothing_path is None:
            raise ModelError(
                "No smoothing was chosen. That takes a PSpline, and fit_ml() or fit_map()."
            )
        return plot_smoothing(self._result.smoothing_path, ax)

    def _names(self, blocks: Iterable[Block]) -> list[str]:
        return [self._index[index] for block in blocks for index in block.indices]

    def _chosen(self, keys: str | Iterable[str] | None, default: list[str]) -> list[str]:
        given = [keys] if isinstance(keys, str) else default if keys is None else keys
        names = [
            name for key in given for name in matching(key, list(self._index), "coefficients=")
        ]
        if not names:
            raise ModelError("There is no coefficient to show. Name some in coefficients=.")
        return list(dict.fromkeys(names))

    def _posterior(self) -> Any:
        return get_group(self.idata, "prior" if self._result.method == PRIOR else "posterior")

    @cached_property
    def _draws(self) -> NDArray:
        return to_array(self._study.design, self._posterior())

    def _flat_draws(self) -> NDArray:
        return np.concatenate(self._draws)

    def _headline(self) -> list[str]:
        study, result, method = self._study, self._result, self._result.method
        size = f"{count(study.size[0], 'subject')}, {count(len(self._index), 'coefficient')}"
        if method in (PRIOR, GIVEN):
            return [f"{method}: {size}"]
        quality = f"log-likelihood {self.loglik:.3f} (error {self.quadrature_error:.1g})"
        if method in (ML, MAP):
            quality += f", edf {self.edf:.2f}" * bool(study.design.splines)
            quality += f", AIC {self.aic:.2f}, BIC {self.bic:.2f}"
        elif method == POSTERIOR:
            method += f", {len(self._draws)} × {self._draws.shape[1]:,} draws"
            quality += " at the posterior mean"
        lines = [f"{method}: {size}; {'' if self.converged else 'NOT '}converged", quality]
        if len(result.modes) > 1:
            others = ", ".join(f"{mode.loglik:.3f}" for mode in result.modes[1:])
            lines.append(f"other optima, in .modes: log-likelihood {others}")
        if study.design.groups:
            lines.append("each group's own effect is in .summary()")
        if self._weak():
            lines.append("? marks what is weakly identified; .summary() has where the search ended")
        return lines + [f"Warning: {message}" for message in result.warnings]

    def _weak(self) -> list[str]:
        """The coefficients of which a warning says that the search's estimate means little."""
        warned = [message for message in self._result.warnings if "is weakly identified" in message]
        return [name for name in self._index if any(show(name) in message for message in warned)]

    def _shown(self) -> tuple[pd.DataFrame, dict[str, Any]]:
        whole = dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format)
        table = self.summary().drop(self._names(group.block for group in self._study.design.groups))
        formats = {"float_format": _figure, "formatters": whole, "index_names": False}
        if weak := self._weak():
            table.loc[weak], formats["na_rep"] = np.nan, "?"
        return table, formats

    def __repr__(self) -> str:
        table, formats = self._shown()
        return "\n".join([*self._headline(), "", table.to_string(**formats)])

    def _repr_html_(self) -> str:
        headline = "<br>".join(html.escape(line) for line in self._headline())
        (table, formats) = self._shown()
        content = f"<p>{headline}</p>{table.to_html(**formats)}"
        return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def _figure(value: float) -> str:
    return f"{value:.3f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"
