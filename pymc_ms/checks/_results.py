"""What checks of fit return."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from numpy.typing import NDArray

from pymc_ms._docstrings import documented
from pymc_ms._messages import count, warn
from pymc_ms.checks._goodness import Outcome
from pymc_ms.errors import FitWarning
from pymc_ms.plots._checks import plot_counts

_WIDTH, _MOST_ROWS = 88, 80


@dataclass(frozen=True, eq=False)
class Check:
    """What `Fit.prevalence`, `Fit.kaplan_meier`, `Fit.residuals` and `Fit.influence` return.

    Attributes
    ----------
    table : pandas.DataFrame
        The data beside the model. Each of those methods lists its columns.
    """

    table: pd.DataFrame
    _plot: Callable[..., Any] = field(repr=False)
    _description: str = field(repr=False)

    @documented
    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the table.

        Parameters
        ----------
        $ax

        $axes

        Examples
        --------
        $example_fit
        >>> ax = fit.prevalence().plot()
        """
        return self._plot(self.table, ax=ax)

    def __repr__(self) -> str:
        return f"{fill(self._description, _WIDTH)}\n\n{self.table!r}"


class PearsonTest:
    """Observed and expected counts, and how often they would differ as much under the model.

    `Fit.goodness_of_fit` and `Fit.predictive_check` return one.

    Attributes
    ----------
    statistic : float
        Σ (observed − expected)²/expected.
    p_value : float
        The fraction of replicates, counting the data as one, with as large a statistic. It is NaN
        if there is nothing to test.
    table : pandas.DataFrame
        Each cell's ``observed`` and ``expected`` count, the 95% limits ``lower`` and ``upper`` for
        the observed, and its ``contribution`` to the statistic.
    replicates : numpy.ndarray
        The statistic of each replicate.
    failed : int
        The number of further replicates that failed.
    """

    def __init__(self, method: str, outcome: Outcome) -> None:
        self._method, self._description = method, outcome.description
        self._obstacle = outcome.obstacle and (
            f"There is nothing to test: {outcome.obstacle}. This is no evidence that the model "
            "fits. Try the other table=, more intervals=, or a comparison with a larger model."
        )
        self.statistic: float = outcome.statistic
        self.replicates: NDArray = outcome.replicates
        self.failed: int = outcome.failed
        as_large = np.sum(self.replicates >= self.statistic * (1 - 1e-9))
        self.p_value = float((1 + as_large) / (1 + len(self.replicates)))
        self.table: pd.DataFrame = outcome.table
        if self._obstacle:
            self.p_value = math.nan
            warn(self._obstacle, FitWarning)

    @documented
    def plot(self, *, ax: Axes | None = None) -> Axes:
        """Draw the observed against the expected counts.

        Parameters
        ----------
        $ax

        $axes

        Examples
        --------
        $example_fit
        >>> ax = fit.goodness_of_fit(100, seed=1).plot()
        """
        result = "nothing to test" if self._obstacle else f"p = {self.p_value:.2g}"
        return plot_counts(self.table, f"{self._method}: {result}", ax)

    def __repr__(self) -> str:
        size = count(len(self.replicates), "replicate")
        size += f" ({self.failed} more failed)" * bool(self.failed)
        result = f"statistic {self.statistic:.2f}, p = {self.p_value:.3g}, from {size}"
        meaning = self._obstacle or (
            "A small p, such as one below 0.05, means that they differ by more than chance, so the "
            "model fits badly; the cells with the largest contribution show where. A large p does "
            "not prove the model right."
        )
        words = fill(f"Compares {self._description}. {meaning}", _WIDTH)
        head = f"{self._method}: {'nothing to test' if self._obstacle else result}"
        return f"{head}\n{words}\n\n{self.table.round(2).to_string(max_rows=_MOST_ROWS)}"
