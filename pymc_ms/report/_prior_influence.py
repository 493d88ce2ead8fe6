"""How much a fit owes to its priors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from pymc_ms._docstrings import documented
from pymc_ms._types import Panels
from pymc_ms.backend._blocks import variable_name
from pymc_ms.backend._compat import power_scaling
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import POSTERIOR
from pymc_ms.plots import _coefficients as figures
from pymc_ms.report._coefficients import summary

#: Kallioinen and others (2024) take a sensitivity above this as worth a look.
_SENSITIVE = 0.05


@documented
def prior_shift(fitted: Fitted) -> pd.DataFrame:
    """How far each coefficient of a MAP or MCMC fit moved from its prior.

    Returns
    -------
    pandas.DataFrame
        By coefficient: ``prior_mean``, ``prior_sd``, ``estimate``, ``sd``; the ``shift``, in prior
        standard deviations; and the ``contraction``, 1 − (sd/prior sd)², which is near 0 where the
        data have said little.

    Examples
    --------
    $example_model
    >>> bool(model.fit_map().prior_shift()["contraction"].min() > 0.9)
    True
    """
    prior, table = fitted.prior_draws, summary(fitted)[["estimate", "sd"]]
    table.insert(0, "prior_mean", prior.mean())
    table.insert(1, "prior_sd", prior.std())
    table["shift"] = (table["estimate"] - table["prior_mean"]) / table["prior_sd"]
    return table.assign(contraction=1 - (table["sd"] / table["prior_sd"]) ** 2)


@documented
def sensitivity(fitted: Fitted) -> pd.DataFrame:
    """ArviZ's power-scaling sensitivity of an MCMC fit to its prior and its likelihood.

    Returns
    -------
    pandas.DataFrame
        By coefficient: the sensitivities ``prior`` and ``likelihood``, and a ``diagnosis`` in words
        where the first is above 0.05.

    Examples
    --------
    $example_model
    >>> list(model.sample(random_seed=1, progressbar=False).sensitivity().columns)
    ['prior', 'likelihood', 'diagnosis']
    """
    fitted.require(POSTERIOR)
    fitted.require_likelihood("sensitivity()")
    names = [variable_name(block) for block in fitted.study.design.blocks if block.terms]
    prior, likelihood = (
        np.concatenate([part[name] for name in names])
        for part in power_scaling(fitted.idata, names)
    )
    conflict = np.where(
        likelihood > _SENSITIVE, "prior and data may conflict", "the prior dominates"
    )
    diagnosis = np.where(prior > _SENSITIVE, conflict, "")
    return pd.DataFrame(
        {"prior": prior, "likelihood": likelihood, "diagnosis": diagnosis}, fitted.index
    )


@documented
def plot_prior_posterior(
    fitted: Fitted, coefficients: str | Iterable[str] | None = None, *, ax: Panels | None = None
) -> Panels:
    """Draw the prior and the posterior of a MAP or MCMC fit, with a panel for each coefficient.

    Parameters
    ----------
    coefficients
        Names, or patterns with ``*``. The default is all but splines and random effects.
    ax
        Axes for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        The axes, or an array of them if there are several.

    Examples
    --------
    $example_model
    >>> axes = model.fit_map().plot_prior_posterior("*[ihd]")
    """
    usual = fitted.names(b for b in fitted.study.design.blocks if not b.kind.is_latent)
    posterior = pd.DataFrame(fitted.flat_draws, columns=fitted.index)[
        fitted.chosen(coefficients, usual)
    ]
    return figures.plot_prior_posterior(fitted.prior_draws, posterior, ax)


@documented
def borrowing(fitted: Fitted) -> pd.DataFrame:
    """How much a MAP or MCMC fit took from each earlier fit in its priors.

    Returns
    -------
    pandas.DataFrame
        By the prior's ``key``: the ``weight`` and ``robust`` of `borrow`, and these columns.

        - ``posterior_weight``: the probability that the earlier fit applies.
        - ``events``: its worth, as its events on the transitions concerned times both weights.
        - ``p_value``: of a test that the data agree with it. NaN for a robust prior under MCMC.
        - ``conflict``: whether that is below 0.001, or the odds that it applies fell twentyfold.

    Examples
    --------
    $example_fit
    >>> transitions = dict.fromkeys(edges, ms.Exponential("ihd"))
    >>> later = ms.Model(transitions, panel, priors={"*": ms.borrow(fit, robust=0.2)}).fit_map()
    >>> later.borrowing()["conflict"].tolist()
    [False]
    """
    if fitted.result.borrowing is None:
        raise ModelError("This needs fit_map() or sample(), with an earlier fit in priors=.")
    return fitted.result.borrowing.set_index("key")
