"""A fit as a terminal or a notebook shows it."""

import html
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import count, show
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import GIVEN, MAP, ML, POOLED, POSTERIOR, PRIOR
from pymc_ms.report._coefficients import summary


def as_text(fitted: Fitted) -> str:
    table, formats = _shown(fitted)
    return "\n".join([*_headline(fitted), "", table.to_string(**formats)])


def as_html(fitted: Fitted) -> str:
    headline = "<br>".join(html.escape(line) for line in _headline(fitted))
    (table, formats) = _shown(fitted)
    content = f"<p>{headline}</p>{table.to_html(**formats)}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


def quality_lines(fitted: Fitted) -> list[str]:
    """How the fit was made, and how it ended."""
    study, result, method = fitted.study, fitted.result, fitted.result.method
    size = f"{count(study.size[0], 'subject')}, {count(len(fitted.index), 'coefficient')}"
    if method in (PRIOR, GIVEN):
        return [f"{method}: {size}"]
    quality = f"log-likelihood {fitted.loglik:.3f} (error {result.quadrature_error:.1g})"
    if method in (ML, MAP):
        method += ", corrected to the posterior" * (result.pareto_k is not None)
        quality += f", edf {fitted.edf:.2f}" * bool(study.design.splines or result.basis)
        quality += "" if result.basis == POOLED else f", AIC {fitted.aic:.2f}"
        quality += "" if result.basis else f", BIC {fitted.bic:.2f}"
    elif method == POSTERIOR:
        method += f", {len(fitted.draws)} × {fitted.draws.shape[1]:,} draws"
        quality += " at the posterior mean"
    quality += "" if result.pareto_k is None else f"; Pareto k {result.pareto_k:.2f}"
    lines = [f"{method}: {size}; {'' if fitted.result.converged else 'NOT '}converged"]
    lines += [quality] * (result.basis != POOLED) + list(result.remarks)
    if len(result.modes) > 1:
        others = ", ".join(f"{mode.loglik:.3f}" for mode in result.modes[1:])
        lines.append(f"other optima, in .modes: log-likelihood {others}")
    for row in () if result.borrowing is None else result.borrowing.to_dict("records"):
        chance = f", with posterior weight {row['posterior_weight']:.2f}" * bool(row["robust"])
        lines.append(f"borrowed for {show(row['key'])}: {row['events']:.0f} events' worth{chance}")
    return lines


def _headline(fitted: Fitted) -> list[str]:
    lines, result = quality_lines(fitted), fitted.result
    if result.method in (PRIOR, GIVEN):
        return lines
    if fitted.study.design.groups:
        lines.append("each group's own effect is in .summary()")
    if _weak(fitted):
        lines.append("? marks what is weakly identified; .summary() has where the search ended")
    return lines + [f"Warning: {message}" for message in result.warnings]


def _weak(fitted: Fitted) -> list[str]:
    """The coefficients of which a warning says that the search's estimate means little."""
    warned = [message for message in fitted.result.warnings if "is weakly identified" in message]
    return [name for name in fitted.index if any(show(name) in message for message in warned)]


def _shown(fitted: Fitted) -> tuple[pd.DataFrame, dict[str, Any]]:
    whole = dict.fromkeys(("ess_bulk", "ess_tail"), "{:.0f}".format)
    table = summary(fitted).drop(fitted.names(group.block for group in fitted.study.design.groups))
    formats = {"float_format": _figure, "formatters": whole, "index_names": False}
    if weak := _weak(fitted):
        table.loc[weak], formats["na_rep"] = np.nan, "?"
    return table, formats


def _figure(value: float) -> str:
    return f"{value:.3f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.2e}"
