"""The forest plot of a fit's effects."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pymc_ms._docstrings import documented
from pymc_ms.design.formulas._parsing import INTERCEPT
from pymc_ms.inference._fitted import Fitted
from pymc_ms.kernels._packing import NONE
from pymc_ms.plots._coefficients import plot_forest
from pymc_ms.report._coefficients import is_log, summary
from pymc_ms.report._labels import Labels, term_label, transition_label
from pymc_ms.report._ratios import HAZARD_RATIO, TIME_RATIO, measure_of


@documented
def plot_effects(
    fitted: Fitted,
    coefficients: str | Iterable[str] | None = None,
    *,
    prob: float = 0.95,
    labels: Mapping[Hashable, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a forest plot by transition. Coefficients that are all logs are shown as ratios.

    An effect on a scale is a ratio of times, so that one above 1 delays the move. To plot a
    Weibull's hazard ratios, give its covariates as ``ph=``.

    Parameters
    ----------
    coefficients
        Names, or patterns with ``*``. The default is the covariates' effects.
    prob
        The probability of the intervals.
    labels
        As in `hazard_ratios`.
    $ax

    $axes

    Examples
    --------
    $example_fit
    >>> ax = fit.plot_effects("*[ihd]")
    """
    design = fitted.study.design
    blocks = [b for b in design.blocks[: len(design.parts)] if not b.kind.is_latent]
    effects = [name for name in fitted.names(blocks) if not name.endswith(f"[{INTERCEPT}]")]
    names = fitted.chosen(coefficients, effects or fitted.names(blocks))
    are_ratios = set(names) <= set(fitted.names(filter(is_log, design.blocks))) and not all(
        name.endswith(f"[{INTERCEPT}]") for name in names
    )
    groups, terms, measures = zip(*(_readable(fitted, n, labels or {}) for n in names), strict=True)
    named = {own: "log " * (not are_ratios) + own for own in (HAZARD_RATIO, TIME_RATIO)}
    what = named.get(measures[0]) if len(set(measures)) == 1 else None
    rows = [
        term + f" ({named.get(own, own)})" * bool(own and not what)
        for term, own in zip(terms, measures, strict=True)
    ]
    table = summary(fitted, prob, natural=are_ratios).loc[names].assign(group=groups).set_axis(rows)
    table = table.iloc[np.argsort(pd.factorize(table["group"])[0], kind="stable")]
    what = what or ("ratio, exp(coefficient)" if are_ratios else "coefficient")
    return plot_forest(table, are_ratios, f"{what}, with {100 * prob:g}% interval", ax)


def _readable(fitted: Fitted, name: str, labels: Labels) -> tuple[str, str, str]:
    """A coefficient's group, its label there, and what it measures or acts on."""
    design, graph, index = fitted.study.design, fitted.study.graph, fitted.index.get_loc(name)
    block = next(block for block in design.blocks if index in block.indices)
    term, (owner, _, parameter) = name[len(block.name) + 1 : -1], block.name.rpartition(".")
    tied = {own for own, equal in design.constraints.items() if equal == name}
    parts = [part for part in design.parts if part.edge != NONE and tied & set(part.names)]
    edges = dict.fromkeys(part.edge for part in parts)
    group = "\n".join(transition_label(graph, edge, labels, " → ") for edge in edges) or owner
    parameter = parameter.removeprefix("log_").replace("_", " ")
    if term == INTERCEPT:
        return group, parameter, ""
    measures = {TIME_RATIO if p.role == "scale" else measure_of(fitted, p)[0] for p in parts}
    is_plain = measures in ({HAZARD_RATIO}, {TIME_RATIO})
    return group, term_label(term, labels), measures.pop() if is_plain else parameter
