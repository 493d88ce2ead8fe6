"""Comparing fits of the same data."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp
from scipy.stats import chi2

from pymc_ms._docstrings import documented
from pymc_ms._messages import count, listing, warn
from pymc_ms.backend._compat import leave_one_out, log_likelihood_of
from pymc_ms.checks._pairing import outcomes_of, pair_subjects
from pymc_ms.errors import FitWarning, ModelError
from pymc_ms.fit import Fit, fitted_of
from pymc_ms.inference._result import MAP, ML, POOLED, POSTERIOR


class LikelihoodRatio(NamedTuple):
    """Twice the gain in log-likelihood, its degrees of freedom, and the χ² p-value."""

    statistic: float
    df: float
    p_value: float


def _check(fits: Sequence[Fit], names: Sequence[Hashable]) -> None:
    if not all(isinstance(fit, Fit) for fit in fits):
        raise ModelError("Compare fits, as fit_ml() or sample() return them, and not models.")
    for fit in fits:
        fitted_of(fit).require_likelihood("Comparing likelihoods", POOLED)
    if len({str(fitted_of(fit).study.panel.survey) for fit in fits}) > 1:
        raise ModelError("The fits differ in their surveys' designs. Give all the same Panel.")
    data = [outcomes_of(fitted_of(fit).study) for fit in fits]
    if different := [name for name, own in zip(names, data, strict=True) if own != data[0]]:
        raise ModelError(
            f"{listing(different)} and {listing(names[:1])} are not fits of the same outcomes, so "
            "their likelihoods cannot be compared. Use the same rows, time unit, exact= and "
            "delayed_entry=, and initial=, outcomes=, visit_rates= and impute= in all or in none."
        )
    if failed := [name for name, fit in zip(names, fits, strict=True) if not fit.converged]:
        warn(f"{listing(failed)} did not converge, so the comparison is unreliable.", FitWarning)


@documented
def compare(fits: Mapping[Hashable, Fit]) -> pd.DataFrame:
    """Rank fits of the same data, best first.

    Parameters
    ----------
    fits
        ``{name: fit}``: all from `Model.sample`, or all from `Model.fit_ml` and `Model.fit_map`.
        Their subjects may come in any order.

    Returns
    -------
    pandas.DataFrame
        By name, with its ``rank``. ML and MAP fits have ``loglik``, ``edf``, ``aic``, ``bic``,
        ``aic_diff`` and ``bic_diff``, and are ranked by AIC. Under a survey's design that is
        Lumley and Scott's, and there is no BIC. MCMC fits are ranked by PSIS-LOO,
        which leaves out one subject at a time: ``elpd``, its ``se``, ``p_loo``, the gap to the best
        as ``elpd_diff`` with ``diff_se``, and ``high_k``, the subjects for whom it is unreliable.
        ``diff_se`` pairs subjects by label, or by their rows where the panels' labels differ.

    Examples
    --------
    $example_fit
    >>> plain = ms.Model(dict.fromkeys(edges, ms.Exponential()), panel).fit_ml()
    >>> ms.compare({"plain": plain, "ihd": fit})["aic_diff"].round(1).to_dict()
    {'ihd': 0.0, 'plain': 8.4}
    """
    if not isinstance(fits, Mapping) or not fits:
        raise ModelError("compare() takes a dictionary such as {'markov': fit, 'weibull': other}.")
    _check(list(fits.values()), list(fits))
    methods = {fitted_of(fit).result.method for fit in fits.values()}
    index = pd.Index(list(fits), name="model", tupleize_cols=False)
    if methods <= {ML, MAP}:
        is_survey = fitted_of(next(iter(fits.values()))).study.panel.survey is not None
        criteria = ["aic"] if is_survey else ["aic", "bic"]
        columns = ["loglik", "edf", *criteria]
        table = pd.DataFrame(
            [[getattr(fit, name) for name in columns] for fit in fits.values()], index, columns
        )
        table = table.assign(**{f"{c}_diff": table[c] - table[c].min() for c in criteria})
        table = table.sort_values("aic")
    elif methods == {POSTERIOR}:
        table = _by_loo(list(fits.values()), index).sort_values("elpd", ascending=False)
    else:
        raise ModelError("Compare either fits from sample(), or fits from fit_ml() and fit_map().")
    table.insert(0, "rank", range(len(table)))
    return table


def _by_loo(fits: list[Fit], index: pd.Index) -> pd.DataFrame:
    studies = [fitted_of(fit).study for fit in fits]
    fitted_of(fits[0]).require_likelihood("PSIS-LOO")
    if any((study.weights != 1).any() for study in studies):
        raise ModelError(
            "PSIS-LOO leaves out one subject at a time. Repeat the rows in place of weights=."
        )
    loos = [leave_one_out(fit.idata, fitted_of(fit).study.panel.subjects) for fit in fits]
    elpd = np.array([loo["elpd"] for loo in loos])
    totals, root = elpd.sum(axis=1), math.sqrt(elpd.shape[1])
    best = int(totals.argmax())
    pairs = [
        pair_subjects((studies[best], study), (elpd[best], own))
        for study, own in zip(studies, elpd, strict=True)
    ]
    if unpaired := [name for name, pair in zip(index, pairs, strict=True) if pair is None]:
        warn(
            f"The subjects of {listing(unpaired)} have other labels than those of "
            f"{listing([index[best]])}, and their rows do not tell which is which, so diff_se is "
            "NaN. Give each subject the same label in every panel.",
            FitWarning,
        )
    columns = {
        "elpd": totals,
        "se": root * elpd.std(axis=1),
        "p_loo": [_within_sample(fit) for fit in fits] - totals,
        "elpd_diff": totals[best] - totals,
        "diff_se": [np.nan if pair is None else root * np.std(pair[0] - pair[1]) for pair in pairs],
        "high_k": [int((loo["pareto_k"] > 0.7).sum()) for loo in loos],
    }
    table = pd.DataFrame(columns, index)
    if high := int(table["high_k"].max()):
        warn(
            f"PSIS-LOO is unreliable for up to {count(high, 'subject')}. See fit.influence().",
            FitWarning,
        )
    return table


def _within_sample(fit: Fit) -> float:
    """The sum over subjects of the log of the posterior mean likelihood."""
    values = log_likelihood_of(fit.idata, fitted_of(fit).study.panel.subjects).to_numpy()
    return float(logsumexp(values, axis=(0, 1), b=1 / values[..., 0].size).sum())


@documented
def likelihood_ratio_test(smaller: Fit, larger: Fit) -> LikelihoodRatio:
    """Test an ML fit against that of a model which contains it.

    Nesting is for you to ensure. Where the smaller model lies on a boundary, as when a transition
    is absent, the p-value is too large.

    Parameters
    ----------
    smaller, larger
        Fits of the same data, from `Model.fit_ml`.

    Returns
    -------
    LikelihoodRatio
        The ``statistic``, its ``df``, and the χ² ``p_value``.

    Examples
    --------
    $example_fit
    >>> plain = ms.Model(dict.fromkeys(edges, ms.Exponential()), panel).fit_ml()
    >>> test = ms.likelihood_ratio_test(plain, fit)
    >>> round(test.statistic, 1), test.df
    (14.4, 3.0)
    """
    _check([smaller, larger], ["smaller", "larger"])
    for fit in (smaller, larger):
        fitted_of(fit).require(ML)
        fitted_of(fit).require_likelihood("A likelihood-ratio test")
    if smaller.edf > larger.edf:
        smaller, larger = larger, smaller
    statistic, df = 2 * (larger.loglik - smaller.loglik), larger.edf - smaller.edf
    if df <= 0 or statistic < -4 * (fitted_of(smaller).study.tol + fitted_of(larger).study.tol):
        raise ModelError(
            "The larger model must have more coefficients and no lower likelihood. If the models "
            "are nested, refit it with init= from the smaller; if not, use ms.compare."
        )
    return LikelihoodRatio(max(statistic, 0.0), df, float(chi2.sf(statistic, df)))
