"""What a paper says of a fit beyond its model: the data, the method and the software."""

import platform
from importlib.metadata import version

import numpy as np

from pymc_ms._messages import count, listing, show
from pymc_ms._version import __version__
from pymc_ms.design._study import Study
from pymc_ms.inference._draws import count_divergences
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import GIVEN, POSTERIOR, PRIOR
from pymc_ms.inference._warnings import is_counted
from pymc_ms.report._printing import quality_lines


def account(fitted: Fitted) -> list[str]:
    """Three sections, as lines."""
    software = f"pymc_ms {__version__}, PyMC {version('pymc')}, Python {platform.python_version()}"
    sections = {"Data": _data(fitted.study), "Fit": _method(fitted), "Software": [software]}
    return [
        line for title, own in sections.items() for line in ["", title, *(f"  {x}" for x in own)]
    ]


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def _data(study: Study) -> list[str]:
    histories, exposure, lines = study.histories, study.exposure, []
    if study.has_data:
        is_gap = histories.starts_gap & ~histories.before_entry
        gaps, owner = np.diff(histories.times, append=0.0)[is_gap], histories.subject_of[is_gap]
        lengths = np.bincount(owner, gaps)[np.unique(owner)]
        panel, left_out = study.panel, study.left_out
        counts = (study.weights > 0) & (True if left_out is None else ~left_out.subjects)
        lines.append(
            f"{count(study.size[0], 'subject')}. Follow-up, in {panel.time_label}: "
            f"{_number(lengths.sum())} in all, median {_number(np.median(lengths))}."
        )
        if panel.events is None:  # whose rows are made here, and are no visits
            rows = count(np.diff(panel.bounds)[counts].sum(), "row")
            lines.append(f"They have {rows}, with a median gap of {_number(np.median(gaps))}.")
        if late := len(np.unique(histories.subject_of[histories.before_entry])):
            lines.append(f"Delayed entry for {count(late, 'subject')}.")
        if left_out is not None:
            lines.append(
                f"That is after missing='drop', which left out {left_out.subjects.sum():,} whole "
                "subjects. The model's warning counted the rows and gaps that others lost."
            )
        for name in study.specification.impute:
            lacking = panel.rows[name].iloc[panel.bounds[:-1]].isna().sum()
            lines.append(f"{show(name)} is missing for {count(lacking, 'subject')}, and imputed.")
    if study.panel.exact:
        lines.append(f"Entry into {listing(study.panel.exact, 20)} is timed exactly.")
    if moves := [
        f"{name} {exposure.events[edge]:,.0f}"
        for edge, name in enumerate(study.graph.edge_names)
        if is_counted(study, edge)
    ]:
        weighted = ", weighted" * bool((study.weights != 1).any())
        lines.append(f"Moves, by the shortest way between rows{weighted}: {', '.join(moves)}")
    return lines


def _method(fitted: Fitted) -> list[str]:
    result, lines = fitted.result, quality_lines(fitted)
    if result.method == POSTERIOR and result.mixing is not None:
        own = "" if result.basis else f"; {count(count_divergences(fitted.idata), 'divergence')}"
        lines.append(
            f"NUTS: r_hat at most {result.mixing['r_hat'].max():.3f}, bulk ESS at least "
            f"{result.mixing['ess_bulk'].min():,.0f}{own}"
        )
    elif result.modes:
        lines.append(f"the best optimum was reached by {result.modes[0].starts} of the searches")
    if result.method not in (GIVEN, PRIOR):
        is_drawn = result.covariance is None
        lines.append(
            "estimates are means, and intervals equal-tailed, of the draws"
            if is_drawn
            else "intervals are from a normal approximation at the optimum"
        )
    return lines + [f"Warning: {message}" for message in result.warnings]
