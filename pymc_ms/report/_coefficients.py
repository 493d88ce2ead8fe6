"""Tables and figures of a fit's coefficients."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats
from scipy.special import ndtri

from pymc_ms._arguments import check_prob
from pymc_ms._docstrings import documented
from pymc_ms._messages import listing
from pymc_ms._progress import progress
from pymc_ms.design.coefficients._blocks import Block
from pymc_ms.design.coefficients._kinds import EFFECT, SD
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import ML
from pymc_ms.inference.search._profile import Profile
from pymc_ms.plots import _coefficients as figures

#: A limit this far from its estimate in logs, a factor of ten billion, says that there is none.
_BOUNDLESS = 23.0


def is_log(block: Block) -> bool:
    parameter = block.name.rpartition("|")[0] if block.role == EFFECT else block.name
    return not block.kind.is_positive and parameter.rpartition(".")[2].startswith(("log_", "logit"))


@documented
def summary(fitted: Fitted, prob: float = 0.95, natural: bool = False) -> pd.DataFrame:
    """Tabulate the coefficients.

    Parameters
    ----------
    prob
        The probability of the equal-tailed interval.
    natural
        Exponentiate the ``log_`` and ``logit`` coefficients, which keep their names: an
        intercept becomes a shape, scale, rate or odds, and an effect a ratio. ``sd`` follows
        by the delta method. A limit over ten billion times from its estimate is 0 or inf.

    Returns
    -------
    pandas.DataFrame
        By coefficient: ``estimate``, ``sd``, ``lower`` and ``upper``. MCMC fits add ``ess_bulk``,
        ``ess_tail`` and ``r_hat``.

    Examples
    --------
    $example_fit
    >>> fit.summary(natural=True).loc["well->ill.log_rate[ihd]"].round(2).to_dict()
    {'estimate': 1.54, 'sd': 0.24, 'lower': 1.13, 'upper': 2.09}
    """
    result, tails = fitted.result, [(1 - check_prob(prob)) / 2, (1 + prob) / 2]
    sd = np.empty(0) if result.covariance is None else np.sqrt(np.diag(result.covariance))
    if len(sd) < len(fitted.index):
        sd = np.r_[sd, fitted.flat_draws[:, len(sd) :].std(axis=0, ddof=len(fitted.flat_draws) > 1)]
    limits = result.estimates + sd * stats.t.ppf(
        np.c_[tails], np.inf if result.freedom is None else result.freedom
    )
    if result.by_quantiles.any():
        limits = np.where(
            result.by_quantiles, np.quantile(fitted.flat_draws, tails, axis=0), limits
        )
    columns = {"estimate": result.estimates, "sd": sd, "lower": limits[0], "upper": limits[1]}
    table = pd.DataFrame(columns, fitted.index, copy=True)
    if natural:
        logs = fitted.names(filter(is_log, fitted.study.design.blocks))
        located = ["estimate", "lower", "upper"]
        for limit, end in (("lower", -np.inf), ("upper", np.inf)):
            far = (table[limit] - table["estimate"]).abs() > _BOUNDLESS
            table.loc[far & table.index.isin(logs), limit] = end
        with np.errstate(over="ignore"):
            table.loc[logs, located] = np.exp(table.loc[logs, located])
        table.loc[logs, "sd"] *= table.loc[logs, "estimate"]
        table.columns.name = "exponentiated"
    return table if result.mixing is None else table.assign(**result.mixing)


@documented
def profile_intervals(
    fitted: Fitted,
    coefficients: str | Iterable[str] | None = None,
    prob: float = 0.95,
    *,
    progressbar: bool = True,
) -> pd.DataFrame:
    """Profile-likelihood intervals of an ML fit. They need no normal approximation.

    Parameters
    ----------
    coefficients
        Names, or patterns with ``*``. The default is all but splines, random effects and
        correlations.
    prob
        The confidence level.
    $progressbar

    Returns
    -------
    pandas.DataFrame
        By coefficient: ``estimate``, ``lower`` and ``upper``. A limit is infinite where the
        likelihood never falls far enough, or does so only past the kernel's limits.

    Examples
    --------
    $example_fit
    >>> fit.profile_intervals("well->ill.log_rate[ihd]").values.round(2)
    array([[0.43, 0.13, 0.74]])
    """
    fitted.require(ML)
    fitted.study.require_data()
    fitted.require_likelihood("profile_intervals()")
    blocks = [*fitted.study.scaling.order, *(b for b in fitted.study.design.blocks if b.role == SD)]
    usual = fitted.names(block for block in blocks if not block.kind.is_latent)
    names = fitted.chosen(coefficients, [n for n in fitted.index if n in usual])
    z = ndtri((1 + check_prob(prob)) / 2)
    table = summary(fitted).loc[names]
    if others := [name for name in names if name not in usual]:
        raise ModelError(
            f"{listing(others)} belongs to a spline, or is a random effect or a correlation, and "
            "has no profile. Use the bands of fit.hazard(), or fit.summary()."
        )
    with progress("Profiling", len(names), progressbar) as advance:
        for name, sd in table["sd"].items():
            profile = Profile(fitted.study, fitted.result.estimates, fitted.index.get_loc(name))
            table.loc[name, ["lower", "upper"]] = [profile.limit(sign, z, sd) for sign in (-1, 1)]
            advance(1)
    return table[["estimate", "lower", "upper"]]


@documented
def plot_smoothing(fitted: Fitted, *, ax: Axes | None = None) -> Axes:
    """Draw AIC against the smoothing of each spline, along `Fit.smoothing_path`.

    Parameters
    ----------
    $ax

    $axes

    Examples
    --------
    >>> import pymc_ms as ms
    >>> truth = {("well", "dead"): ms.Weibull(2, 3)}
    >>> panel = ms.simulate(truth, [0, 4], subjects=300, exact=["dead"], seed=1)
    >>> ax = ms.Model({("well", "dead"): ms.PSpline(6)}, panel).fit_ml().plot_smoothing()
    """
    if fitted.result.smoothing_path is None:
        raise ModelError(
            "No smoothing was chosen. That takes a PSpline, and fit_ml() or fit_map()."
        )
    return figures.plot_smoothing(fitted.result.smoothing_path, ax)
