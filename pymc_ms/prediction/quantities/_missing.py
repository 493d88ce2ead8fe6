"""What each subject's missing covariates probably are."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from pymc_ms._docstrings import documented
from pymc_ms._messages import listing, show
from pymc_ms.data._panel import Panel
from pymc_ms.errors import ModelError
from pymc_ms.inference._draws import evenly
from pymc_ms.inference._fitted import Fitted
from pymc_ms.likelihood._imputing import Completed, given_the_rows, held_at
from pymc_ms.prediction.covariates._new_groups import with_new_effects
from pymc_ms.prediction.quantities._histories import study_of

_DRAWS = 200


@documented
def missing_values(
    fitted: Fitted, column: Hashable = None, panel: Panel | None = None
) -> pd.DataFrame:
    """Each subject's distribution of a value that it lacks, given its rows and other covariates.

    That is at the estimates. After MCMC, or with random effects, it is a mean over the draws.

    Parameters
    ----------
    column
        One of those in ``impute=``. If there is only one, it need not be named.
    panel
        The rows of any subjects. By default they are the fitted ones.

    Returns
    -------
    pandas.DataFrame
        A row for each subject who lacks the value. A category has a column for each level, with its
        probability. A number has ``mean`` and ``sd``.

    Examples
    --------
    $example_panel
    >>> cav["ihd"] = cav["ihd"].where(cav["id"] % 5 > 0)
    >>> panel = ms.Panel(cav, "id", time="years", exact=["dead"])
    >>> edges = [("well", "ill"), ("well", "dead"), ("ill", "dead")]
    >>> transitions = dict.fromkeys(edges, ms.Exponential("ihd"))
    >>> fit = ms.Model(transitions, panel, impute={"ihd": "dage"}).fit_ml()
    >>> fit.missing_values().head(1).round(1).values
    array([[0.4, 0.6]])
    """
    names = list(fitted.study.specification.impute)
    if (column := names[0] if column is None and len(names) == 1 else column) not in names:
        raise ModelError(
            "missing_values() takes one of the columns in the Model's impute=, not "
            f"{show(column)}. Those are {listing(names) or 'none'}."
        )
    study, place = study_of(fitted, panel), names.index(column)
    is_point = fitted.result.covariance is not None and not study.design.groups
    draws = (
        fitted.estimates[None]
        if is_point
        else np.resize(evenly(fitted.draws, _DRAWS), (_DRAWS, len(fitted.index)))
    )
    draws = with_new_effects(study, draws, np.random.default_rng(0))
    held = held_at(study, draws.mean(axis=0))
    mixture = given_the_rows(held, draws.mean(axis=0)).mixture
    assert isinstance(held, Completed)
    assert mixture is not None
    assert mixture.shares_at is not None
    assert study.design.imputer is not None
    shares, values = np.mean([*map(mixture.shares_at, draws)], axis=0), held.copies.values[:, place]
    if (levels := study.design.imputer.columns[place].levels) is None:
        mean = np.bincount(mixture.owner, shares * values)
        squares = np.bincount(mixture.owner, shares * (values - mean[mixture.owner]) ** 2)
        table = pd.DataFrame({"mean": mean, "sd": np.sqrt(squares)})
    else:
        each = [
            np.bincount(mixture.owner, shares * (values == code)) for code in range(len(levels))
        ]
        table = pd.DataFrame(np.transpose(each), columns=pd.Index(levels, name=column))
    return table.set_axis(study.panel.subjects)[
        study.design.covariates.baseline[column].isna().to_numpy()
    ]
