"""What checks of fit return."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count
from pymc_ms.checks._goodness import Outcome
from pymc_ms.plots._checks import plot_counts


@dataclass(frozen=True, eq=False)
class Check:
    """A ``table`` that sets the data beside the model, and its figure."""

    table: pd.DataFrame
    _plot: Callable[..., Any] = field(repr=False)

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the table."""
        return self._plot(self.table, ax=ax)

    def __repr__(self) -> str:
        return repr(self.table)


class PearsonTest:
    """Observed and expected counts, and how often simulated data fit as badly."""

    def __init__(self, method: str, outcome: Outcome) -> None:
        self._method = method
        #: Σ (observed − expected)²/expected.
        self.statistic: float = outcome.statistic
        #: The statistic of each replicate, and the number of further ones that failed.
        self.replicates: NDArray = outcome.replicates
        self.failed: int = outcome.failed
        #: The share of replicates, counting the data as one, whose statistic is at least as large.
        self.p_value = float(
            (1 + np.sum(self.replicates >= self.statistic)) / (1 + len(self.replicates))
        )
        #: Each cell's ``observed`` and ``expected`` count, and its ``contribution``.
        self.table: pd.DataFrame = outcome.table

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the observed against the expected counts."""
        return plot_counts(self.table, f"{self._method}: p = {self.p_value:.2g}", ax)

    def __repr__(self) -> str:
        size = count(len(self.replicates), "replicate") + f" ({self.failed} more failed)" * bool(
            self.failed
        )
        result = f"statistic {self.statistic:.2f}, p = {self.p_value:.3g}"
        return f"{self._method}: {result}, from {size}\n\n{self.table.round(2)}"
