"""Finding the covariates that advance with time, such as current age.

A column advances if x(t) = aᵢ + slope·t within every subject i, with one slope for all, up to the
rounding of the column and of the times.
"""

from collections.abc import Hashable, Iterable

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._panel import PanelData

#: Coarse rounding must be told from a covariate that merely changes: over follow-up, the column
#: has to grow by this many of its rounding steps in all.
_LEAST_STEPS = 8.0


def find_advancing(panel: PanelData, names: Iterable[Hashable]) -> dict[Hashable, float]:
    """The slope of each of these columns that advances."""
    subject = np.repeat(np.arange(len(panel.subjects)), np.diff(panel._bounds))
    slopes = {}
    for name in names:
        if panel._rows[name].dtype.kind in "iuf":
            values = panel._rows[name].to_numpy(float)
            known = np.isfinite(values)
            if slope := _common_slope(values[known], panel._times[known], subject[known]):
                slopes[name] = slope
    return slopes


def _common_slope(values: NDArray, times: NDArray, subject: NDArray) -> float:
    """The slope within subjects, or 0 if the rows do not lie on parallel lines."""
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    lengths = np.diff(first, append=len(values))
    gain, lag = (own - np.repeat(own[first], lengths) for own in (values, times))
    if not gain.any():
        return 0.0
    slope, floor = float(gain @ lag / (lag @ lag)), 1e-6 * np.abs(values).max()
    if np.abs(gain - slope * lag).max() <= 1e-3 * floor and len(np.unique(values)) > 2:
        return slope
    step = _rounding_step(values)
    slack = step + min(abs(slope) * _rounding_step(times), 0.1 * np.abs(gain).mean()) + floor
    if len(np.unique(values)) <= 3 or np.abs(gain).sum() < _LEAST_STEPS * step:
        return 0.0
    # Each subject's residuals lie in a band as wide as the rounding, given the true slope.
    error = 3 * slack / np.sqrt(lag @ lag)
    for candidate in (float(f"{slope:.1g}"), float(f"{slope:.2g}"), slope):
        residuals = gain - candidate * lag
        width = np.maximum.reduceat(residuals, first) - np.minimum.reduceat(residuals, first)
        allowed = 1.02 * slack + (candidate == slope) * error * np.maximum.reduceat(lag, first)
        is_near = abs(candidate - slope) <= max(error, 0.02 * abs(slope))
        if is_near and (width <= allowed).all() and abs(slope) * lag.max() > 1.5 * slack:
            return candidate
    return 0.0


def _rounding_step(values: NDArray) -> float:
    """The spacing of the grid on which all values lie, such as whole years; or 0."""
    distinct = np.unique(values)
    gaps = np.diff(distinct)
    gaps = gaps[gaps > 1e-9 * np.abs(distinct).max()]
    if not len(gaps):
        return 0.0
    least = float(gaps.min())
    for step in (least, *10.0 ** (np.floor(np.log10(least * 1.001)) - np.arange(3))):
        if np.abs(gaps / step - np.round(gaps / step)).max() < 0.02:
            return float(step)
    return 0.0
