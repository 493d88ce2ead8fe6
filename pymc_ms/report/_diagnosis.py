"""One report on how far a fit can be trusted."""

import textwrap
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.inference import _warnings as fit_warnings
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import MAP, ML, POSTERIOR, Result
from pymc_ms.report._description import Text
from pymc_ms.report._prior_influence import prior_shift

_UNCONVERGED = "did not converge", "effective sample size", "Pareto k"


@documented
def diagnose(fitted: Fitted) -> str:
    """A short report on what may be wrong with the fit, and what to do about it.

    Returns
    -------
    str
        The report.

    Examples
    --------
    $example_fit
    >>> print(fit.diagnose().splitlines()[0])
    Convergence: Fine. The search ended at a maximum.
    """
    fitted.require(ML, MAP, POSTERIOR)
    size, contraction = fitted.study.design.n_searched, None
    if fitted.result.method != ML:
        with suppress(ModelError):  # a flat prior has no spread to compare with
            contraction = prior_shift(fitted)["contraction"].to_numpy()[:size]
    return _report(fitted.study, fitted.result, contraction)


def _report(study: Study, result: Result, contraction: NDArray | None) -> Text:
    """``contraction`` is by searched coefficient, where there are priors."""

    def warned(*words: str) -> list[str]:
        return [message for message in result.warnings if any(word in message for word in words)]

    sections = {"Convergence": warned(*_UNCONVERGED) or ["Fine. The search ended at a maximum."]}
    if result.method == POSTERIOR and result.mixing is not None:
        r_hat, ess = result.mixing["r_hat"].max(), result.mixing["ess_bulk"].min()
        mixed = f"Fine. r_hat is at most {r_hat:.3f}, and the bulk ESS at least {ess:.0f}."
        sections["Convergence"] = warned(*_UNCONVERGED) or [mixed]
        sections["Divergences"] = warned("divergence") or ["Fine. There were none."]
    rivals = ["Fine. The searches met no other."]
    if len(result.modes) > 1:
        heights = ", ".join(f"{mode.loglik:.2f}" for mode in result.modes[1:])
        rivals = [
            f"Besides the best, at a log-likelihood of {result.modes[0].loglik:.2f}, the searches "
            f"met {heights}. Compare their estimates in .modes; if one is near the best, report "
            "both, or use priors."
        ]
    sections["Rival optima"] = warned("another mode", "label switching") or rivals
    sections["Quadrature error"] = warned("estimated error") or [
        f"Fine. It is about {result.quadrature_error:.1g}, within tol={study.tol:g}."
    ]
    sections["Sparse transitions"] = fit_warnings.about_sparseness(study, result.method != ML) or [
        "Moves between hidden states cannot be counted."
        if study.specification.signs.markers
        else f"Fine. Each has over {fit_warnings.FEW_EVENTS} events."
    ]
    uninformed = warned("weakly identified")
    if contraction is not None and (contraction < 0.5).any():
        names = np.array(study.design.names[: len(contraction)])[contraction < 0.5]
        uninformed.append(
            f"The prior gives over half of the precision of {listing(names, 12)}. Check that you "
            "believe those priors, and see how results change with others."
        )
    informed = "Fine. The data inform every coefficient" + (
        "." if result.method == ML else " more than its prior does."
    )
    sections["Uninformed coefficients"] = uninformed or [informed]
    paragraphs = (
        textwrap.fill(
            f"{title}: {' '.join(lines)}", 100, subsequent_indent="    ", break_on_hyphens=False
        )
        for title, lines in sections.items()
    )
    return Text("\n".join(paragraphs))
