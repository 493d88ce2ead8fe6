"""The table of hazard ratios for a paper."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_ms._arguments import check_prob
from pymc_ms._docstrings import documented
from pymc_ms._messages import listing
from pymc_ms.design._parameters import ParameterDesign
from pymc_ms.design.coefficients._kinds import BRANCH, RATIO
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.errors import ModelError
from pymc_ms.families._exponential import Exponential
from pymc_ms.families._gompertz import Gompertz
from pymc_ms.families._piecewise import Piecewise
from pymc_ms.families._weibull import Weibull
from pymc_ms.inference._fitted import Fitted
from pymc_ms.kernels._packing import NONE
from pymc_ms.report._coefficients import summary
from pymc_ms.report._labels import term_label, transition_label
from pymc_ms.report._table import Table

HAZARD_RATIO, TIME_RATIO = "hazard ratio", "time ratio"


@documented
def hazard_ratios(
    fitted: Fitted, prob: float = 0.95, *, labels: Mapping[Hashable, str] | None = None
) -> pd.DataFrame:
    """Tabulate the covariates' effects by transition, with readable labels.

    An effect on a Weibull's scale is turned into its hazard ratio, if the shape has no covariates.
    An effect that is no hazard ratio says what it is. A level is set against the first one, in a
    Categorical's order or else the sorted one; an interaction multiplies its main effects. The
    table's ``to_latex``, ``to_html``, ``to_excel`` and ``to_csv`` keep your text as text.

    Parameters
    ----------
    prob
        The probability of the intervals.
    labels
        Other names for states, ``(from, to)`` pairs, columns or terms.

    Returns
    -------
    pandas.DataFrame
        ``transition``, ``covariate``, ``measure``, ``estimate``, ``lower`` and ``upper``. After
        MCMC the estimate is the exponential of the posterior mean of the log ratio.

    Examples
    --------
    $example_fit
    >>> fit.hazard_ratios(labels={"ihd": "Ischaemic"}).round(2).values[0].tolist()
    ['well to ill', 'Ischaemic', 'hazard ratio', 1.54, 1.13, 2.09]
    """
    design, graph, labels, rows = fitted.study.design, fitted.study.graph, labels or {}, []
    table = summary(fitted, check_prob(prob))[["estimate", "lower", "upper"]]
    for part in sorted((own for own in design.parts if own.edge != NONE), key=lambda own: own.edge):
        measure, shape = measure_of(fitted, part)
        for term, name in zip(part.terms, part.names, strict=True):
            if term != INTERCEPT and measure:
                equal = design.constraints[name]
                logs = table.loc[equal].to_numpy() if isinstance(equal, str) else np.full(3, equal)
                logs = logs if shape is None else _times_shape(fitted, equal, shape, prob)
                transition = transition_label(graph, part.edge, labels, " to ")
                with np.errstate(over="ignore"):
                    rows.append((transition, term_label(term, labels), measure, *np.exp(logs)))
    if not rows:
        raise ModelError(
            f"No transition has a covariate. The coefficients are {listing(fitted.index)}."
        )
    return Table(rows, columns=["transition", "covariate", "measure", *table.columns])


def measure_of(fitted: Fitted, part: ParameterDesign) -> tuple[str, str | float | None]:
    """What the exponential of an effect is; and the log shape, if minus that must multiply it."""
    design = fitted.study.design
    family, parameter = design.hazards[part.edge].family, part.name.rpartition(".")[2]
    hazard_ratio = HAZARD_RATIO + ", given the destination" * design.branches(part.edge)
    if part.role in ("step", "spline"):
        return "", None
    if part.role == BRANCH:
        return "odds ratio of the destination", None
    if part.role == RATIO or (
        part.role == "rate" and any(map(family.is_a, (Exponential, Gompertz, Piecewise)))
    ):
        return hazard_ratio, None
    if part.role == "scale" and family.is_a(Weibull):
        shape = next(own for own in design.parts if (own.edge, own.role) == (part.edge, "shape"))
        if shape.terms in ([], [INTERCEPT]) and not shape.groups:
            return hazard_ratio, design.constraints[shape.names[0]] if shape.terms else shape.offset
    if part.role == "scale":
        return TIME_RATIO, None
    if parameter.startswith("log_"):
        return f"ratio of the {parameter.removeprefix('log_')}", None
    return f"exp(change in the {parameter})", None


def _times_shape(fitted: Fitted, effect: str | float, shape: str | float, prob: float) -> NDArray:
    """The estimate and limits of −shape × effect: from draws, or else by the delta method."""
    names, tails = list(fitted.index), [(1 - prob) / 2, (1 + prob) / 2]

    def at(values: NDArray, name: str | float) -> NDArray:
        return (
            values[..., names.index(name)] if isinstance(name, str) else name + 0 * values[..., 0]
        )

    covariance, estimates = fitted.result.covariance, fitted.estimates
    free = [names.index(name) for name in (effect, shape) if isinstance(name, str)]
    estimate = -np.exp(at(estimates, shape)) * at(estimates, effect)
    if covariance is None or fitted.result.by_quantiles[free].any():
        draws = -np.exp(at(fitted.flat_draws, shape)) * at(fitted.flat_draws, effect)
        return np.r_[draws.mean() if covariance is None else estimate, np.quantile(draws, tails)]
    slopes = np.array([-np.exp(at(estimates, shape)), estimate])[
        [isinstance(n, str) for n in (effect, shape)]
    ]
    with np.errstate(invalid="ignore"):
        sd = np.nan_to_num(np.sqrt(slopes @ covariance[np.ix_(free, free)] @ slopes), nan=np.inf)
    return np.r_[estimate, estimate + ndtri(tails) * sd]
