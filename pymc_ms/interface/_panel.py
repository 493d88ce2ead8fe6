"""`Panel`."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import listing
from pymc_ms.data._panel import PanelData
from pymc_ms.errors import DataError
from pymc_ms.plots._diagrams import plot_timelines


class Panel(PanelData):
    __doc__ = PanelData.__doc__

    def plot(self, subjects: int | Iterable[Hashable] = 30, *, ax: Any = None) -> Any:
        """Draw a timeline for each of these subjects, or of this many from the first on."""
        chosen = (
            self.subjects[:subjects]
            if isinstance(subjects, int | np.integer)
            else pd.Index(list(subjects))
        )
        if len(unknown := chosen.difference(self.subjects)) or not len(chosen):
            raise DataError(
                f"There is no subject {listing(unknown) or 'to draw'}. See panel.subjects."
            )
        rows = self._rows[[self._subject_column, self._time_column, self._state_column]]
        rows = rows.copy()
        rows[self._time_column] = self._times
        states = list(self.state_table().index)
        return plot_timelines(
            rows[rows[self._subject_column].isin(chosen)], states, self._exact, ax
        )
