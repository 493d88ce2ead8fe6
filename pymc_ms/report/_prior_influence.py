"""How much a fit owes to its priors."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms.backend._blocks import variable_name
from pymc_ms.backend._compat import power_scaling
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import POSTERIOR
from pymc_ms.plots import _coefficients as figures
from pymc_ms.report._coefficients import summary

#: Kallioinen and others (2024) take a sensitivity above this as worth a look.
_SENSITIVE = 0.05


def prior_shift(fitted: Fitted) -> pd.DataFrame:
    """How far each coefficient moved from its prior.

    ``shift`` is in prior standard deviations. ``contraction`` is 1 − (sd/prior sd)²: near 0
    the data have said little.
    """
    prior, table = fitted.prior_draws, summary(fitted)[["estimate", "sd"]]
    table.insert(0, "prior_mean", prior.mean())
    table.insert(1, "prior_sd", prior.std())
    table["shift"] = (table["estimate"] - table["prior_mean"]) / table["prior_sd"]
    return table.assign(contraction=1 - (table["sd"] / table["prior_sd"]) ** 2)


def sensitivity(fitted: Fitted) -> pd.DataFrame:
    """ArviZ's power-scaling sensitivity of each coefficient to the prior and the likelihood."""
    fitted.require(POSTERIOR)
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


def plot_prior_posterior(
    fitted: Fitted, coefficients: str | Iterable[str] | None = None, *, ax: Any = None
) -> Any:
    """Draw the prior and the posterior of these names or ``*`` patterns, a panel for each."""
    usual = fitted.names(b for b in fitted.study.design.blocks if not b.kind.is_latent)
    posterior = pd.DataFrame(fitted.flat_draws, columns=fitted.index)[
        fitted.chosen(coefficients, usual)
    ]
    return figures.plot_prior_posterior(fitted.prior_draws, posterior, ax)
