"""Where a model's formulas step or bend in a covariate, and where they stop having a value.

A quadrature rule over a missing number converges quickly only if it is cut at those places.
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d
from scipy.special import ndtr

from pymc_ms._messages import show, silenced, warn
from pymc_ms.design._covariates import USES, Covariates
from pymc_ms.design._design import Design
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.errors import DataError, DataWarning, ModelError

#: A number is integrated this many standard deviations beyond its known values.
_REACH = 6.0
_GRID, _EXAMPLES, _MOST_KNOTS, _COMMONEST = 400, 3, 12, 50
#: More than this share of a distribution beyond the range of a formula gives a warning.
_MOST_BEYOND = 0.01


class _Probe:
    """The columns of a design, for a few rows in which one covariate is set."""

    def __init__(self, design: Design, name: Hashable) -> None:
        rows = design.covariates.rows
        places = np.linspace(0, len(rows) - 1, _EXAMPLES).astype(int)
        known = {own: values.dropna() for own, values in rows.items()}
        self._rows = pd.DataFrame({n: v.iloc[places % len(v)].array for n, v in known.items()})
        self._design, self._name = design, name

    def __call__(self, values: NDArray) -> NDArray:
        """On a last axis, after those of the values."""
        rows = self._rows.iloc[np.tile(np.arange(_EXAMPLES), values.size)].copy()
        rows[self._name] = values.ravel().repeat(_EXAMPLES)
        with silenced(DataWarning):
            design = self._design.on(Covariates.of_profiles(rows, USES))
        return np.c_[design.linear.columns, *design.group_values].reshape(*values.shape, -1)

    def limit(self, inner: float, outer: float) -> float:
        """The furthest that the formulas have a value, from ``inner`` towards ``outer``."""
        for step in range(22):
            trial = inner + (outer - inner) * (1.0, 1e-9, 0.5)[min(step, 2)]
            try:
                self(np.array([trial]))
                inner = trial
            except (DataError, ModelError):
                outer = trial
            if (step, trial) in ((0, inner), (1, outer)):
                break
        return inner


def find_knots(design: Design, name: Hashable) -> NDArray:
    """The two ends of the range that is read of a column, with its steps and bends between."""
    known = design.covariates.baseline[name].dropna().to_numpy(float)
    mean, sd = known.mean(), known.std() or 1.0
    wanted = known.min() - _REACH * sd, known.max() + _REACH * sd
    if not _is_transformed(design, name):
        return np.array([-np.inf, np.inf])
    probe = _Probe(design, name)
    low, high = probe.limit(known.min(), wanted[0]), probe.limit(known.max(), wanted[1])
    commonest = pd.Series(known).value_counts().index[:_COMMONEST].to_numpy()
    near = probe(np.clip(np.add.outer(1e-9 * sd * np.array([0, -1, 1]), commonest), low, high))
    jumps = np.abs(near[1:] - near[0]) > 1e-3 * (np.ptp(near[0], axis=0) + 1e-3)
    if (is_singled_out := jumps.all(axis=0).any(axis=1)).any():
        raise ModelError(
            f"A formula tests whether {show(name)} equals {commonest[is_singled_out][0]:g}, but "
            "that column is imputed as a normal number, which equals nothing exactly. If it holds "
            "codes, make it a pandas Categorical. Or make the test a column, and impute that."
        )
    if (beyond := ndtr((low - mean) / sd) + ndtr((mean - high) / sd)) > _MOST_BEYOND:
        warn(
            f"{show(name)} is imputed as normal, which puts {beyond:.0%} of it outside {low:.3g} "
            f"to {high:.3g}, where a formula has no value. It is held at those limits. If it is "
            "skewed, make a column of its log and impute that.",
            DataWarning,
        )
    grid = np.linspace(low, high, _GRID)
    columns = probe(grid)
    scale = np.abs(columns).max(axis=0) + 1e-300
    rough = np.abs(np.diff(columns, 4, axis=0)) / scale
    wide = np.pad(rough, ((5, 5), (0, 0)), "edge")
    height = (rough * (rough > 20 * np.maximum(wide[:-10], wide[10:]) + 1e-11)).max(axis=1)
    peaks = np.flatnonzero((height > 0) & (height == maximum_filter1d(height, 9)))
    peaks = peaks[np.diff(peaks, prepend=-9) > 4]
    if not 0 < len(peaks) <= _MOST_KNOTS:  # many are each slight, as those of a rank are
        return np.array([low, high])
    windows = grid[np.add.outer(peaks, [0, 4])]
    for _ in range(8):
        ends = np.clip(windows + np.diff(windows) * [-0.3, 0.3], low, high)
        grid = np.linspace(ends[:, 0], ends[:, 1], 65, axis=1)
        columns = probe(grid)
        rough = np.abs(np.diff(columns, 4, axis=1)).max(axis=2)
        closer = np.take_along_axis(grid, np.add.outer(rough.argmax(axis=1), [0, 4]), axis=1)
        windows = np.where(rough.max(axis=1, keepdims=True) > 1e-12 * scale.max(), closer, windows)
    return np.r_[low, windows.mean(axis=1), high]


def _is_transformed(design: Design, name: Hashable) -> bool:
    """Whether some factor computes with the column, and is more than the column itself."""
    learnt = design.covariates.learnt()
    return any(columns_named(factor, [name]) for _, factor in learnt)
