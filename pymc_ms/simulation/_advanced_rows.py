"""The covariates of a real row, as they would stand at a later time."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.design._advancing import find_advancing
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._study import Study

_MOST_DECIMALS = 4


class AdvancedRows:
    """Copies of a panel's rows in which the columns that advance with time have done so."""

    def __init__(self, study: Study) -> None:
        self._study, panel = study, study.panel
        covariates = study.design.covariates
        keys = panel.subject_column, panel.time_column, panel.state_column
        taken = [
            *keys,
            *panel.columns.values(),
            *covariates.rows.columns,
            *study.specification.signs.columns,
        ]
        others = [name for name in panel.rows.columns if name not in taken]
        self._slopes = {**find_advancing(panel, others), **covariates.advancing}
        self._slopes.pop(panel.time_column, None)

    def frame(self, rows: NDArray, times: NDArray) -> pd.DataFrame:
        """These rows of the panel, at these times."""
        panel = self._study.panel
        frame = panel.rows.iloc[rows].reset_index(drop=True)
        frame[panel.time_column] = times
        if (is_moved := times != panel.times[rows]).any():
            for name in self._slopes:
                values = frame[name].to_numpy(float, na_value=np.nan, copy=True)
                values[is_moved] = self._advanced(name, rows[is_moved], times[is_moved])
                is_whole = frame[name].dtype.kind in "iu" and (values % 1 == 0).all()
                frame[name] = values.astype(np.int64) if is_whole else values
        return frame

    def parameters(
        self, coefficients: NDArray, source: NDArray, times: NDArray, *uses: str
    ) -> NDArray:
        """The parameters for some ``uses`` of the rows behind some positions, at these times."""
        frame = self.frame(self._study.histories.rows[source], times)
        design = self._study.design.on(Covariates.of_profiles(frame, uses))
        return design.parameters(coefficients)

    def _advanced(self, name: Hashable, rows: NDArray, times: NDArray) -> NDArray:
        """On each subject's own line; and rounded, if the real values are."""
        panel, slope = self._study.panel, self._slopes[name]
        values = panel.rows[name].to_numpy(float, na_value=np.nan)
        levels = values - slope * panel.times
        low, high = (pick.reduceat(levels, panel.bounds[:-1]) for pick in (np.fmin, np.fmax))
        subject = np.searchsorted(panel.bounds, rows, "right") - 1
        line = (low + high)[subject] / 2 + slope * times
        known, scatter = values[np.isfinite(values)], np.fmax.reduce(high - low)
        for decimals in range(_MOST_DECIMALS + 1):
            if scatter > 0.1 * 10.0**-decimals and (known.round(decimals) == known).all():
                return line.round(decimals)
        return line
