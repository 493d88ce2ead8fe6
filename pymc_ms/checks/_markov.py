"""A score test of the Markov property, against hazards that change with the time in a state.

Each log hazard gets a term in the duration, whose score is computed at 0 by the semi-Markov kernel.
What the fit's own coefficients explain of it is taken out, so any consistent estimates will serve.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from pymc_ms._docstrings import documented
from pymc_ms.design._study import Study
from pymc_ms.errors import ModelError
from pymc_ms.inference._fitted import Fitted
from pymc_ms.inference._result import MAP, ML, POSTERIOR
from pymc_ms.kernels._choice import is_markov
from pymc_ms.likelihood._imputing import evaluator_for

#: With less than this share of a score's variance left, the model already has that term.
_NOTHING_LEFT = 1e-6


@dataclass(frozen=True, eq=False)
class MarkovTest:
    """What `Fit.markov_test` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        By transition: ``z``, which is positive if the hazard rises with the time in its state, and
        ``p_value``. They are NaN where the model already follows that time.
    statistic, df, p_value
        Of the χ² test of all transitions together.
    """

    table: pd.DataFrame
    statistic: float
    df: int
    p_value: float

    def __repr__(self) -> str:
        return (
            f"Markov test: χ² {self.statistic:.2f} on {self.df} df, p = {self.p_value:.3g}\nA "
            "small p means that some hazard changes with the time in its state, or that subjects "
            f"differ\nin ways that the model lacks. Try a Weibull there.\n\n{self.table.round(3)}"
        )


@documented
def markov_test(fitted: Fitted) -> MarkovTest:
    """Test whether a Markov fit's hazards depend on the time spent in their states.

    It is a score test of a linear trend in each log hazard, so nothing is refitted, and a risk that
    is high only at the very start can be missed. As in any semi-Markov model, each subject enters
    its first state at its origin. Where a transition has few moves, p is only rough.

    Returns
    -------
    MarkovTest
        With a ``table`` by transition, and the overall ``p_value``.

    Examples
    --------
    $example_fit
    >>> fit.markov_test().p_value < 0.05
    True
    """
    fitted.require(ML, MAP, POSTERIOR)
    study = fitted.study
    study.require_data()
    fitted.require_likelihood("markov_test()")
    if not is_markov(study.design.process):
        raise ModelError("This model is not Markov. Compare it with a Markov one by ms.compare.")
    if study.design.groups or study.design.process.piecewise is not None:
        raise ModelError(
            "markov_test() takes no random effects and no piecewise=. Fit without them."
        )
    families = [replace(f, ph=f"{f.ph or 1} + duration") for f in study.specification.families]
    wider = Study(study.specification._replace(families=families), study.panel, study.settled)
    names, known = wider.design.names, dict(zip(fitted.index, fitted.estimates, strict=True))
    values, evaluator = np.array([known.get(name, 0.0) for name in names]), evaluator_for(wider)
    scores = evaluator.scores(values, evaluator.choose_rule(values, looser=10).quadrature)
    scores = scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
    is_own = np.isin(names[: scores.shape[1]], list(known))
    rest = scores - scores[:, is_own] @ np.linalg.lstsq(scores[:, is_own], scores, rcond=1e-8)[0]
    totals, covariance = np.sqrt(wider.weights) @ rest, rest.T @ rest
    tested = np.flatnonzero(covariance.diagonal() > _NOTHING_LEFT)
    by_name = {names[index]: totals[index] / np.sqrt(covariance[index, index]) for index in tested}
    terms = (
        wider.design.constraints.get(f"{edge}.log_hr[duration]") for edge in study.graph.edge_names
    )
    z = np.array([by_name.get(str(name), np.nan) for name in terms])
    index = pd.Index(study.graph.edge_names, name="transition")
    table = pd.DataFrame({"z": z, "p_value": 2 * stats.norm.sf(np.abs(z))}, index)
    variances, axes = np.linalg.eigh(covariance[np.ix_(tested, tested)])
    kept = variances > _NOTHING_LEFT
    statistic, df = (
        float(((totals[tested] @ axes)[kept] ** 2 / variances[kept]).sum()),
        int(kept.sum()),
    )
    return MarkovTest(table, statistic, df, float(stats.chi2.sf(statistic, df)))
