"""Finding the covariates that advance with time, such as current age.

A column advances if x(t) = aᵢ + slope·t within every subject i, with one slope for all, up to the
rounding of the column and of the times.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar

from pymc_ms._messages import listing, show, warn
from pymc_ms.data._rows import PanelData
from pymc_ms.errors import DataWarning

#: Coarse rounding must be told from a covariate that merely changes: over follow-up, the column
#: has to grow by this many of its rounding steps in all.
_LEAST_STEPS = 8.0
#: The fraction of the rows that may lie off the lines.
_MOST_STRAYS = 0.2
#: Ratios between units of time. Rounding leaves a range of slopes open, and one of these, times a
#: power of ten, is preferred.
_UNITS = [r**sign for r in (1, 365.25, 12, 365.25 / 7, 365.25 / 12, 7, 24) for sign in (1, -1)]
#: A year in years, months, weeks and days.
_YEARS = (1.0, 1 / 12, 7 / 365.25, 1 / 365.25)


def find_advancing(panel: PanelData, names: Iterable[Hashable]) -> dict[Hashable, float]:
    """The slope of each of these columns that advances."""
    subject = np.repeat(np.arange(len(panel.subjects)), np.diff(panel.bounds))
    is_last = np.diff(subject, append=-1) != 0
    slopes = {}
    for name in (name for name in names if panel.rows[name].dtype.kind in "iuf"):
        values = panel.rows[name].to_numpy(float, na_value=np.nan)
        known = np.isfinite(values)
        if name == panel.time_column and np.array_equal(values, panel.times):
            slopes[name] = 1.0
            continue
        columns = values, panel.times, subject, is_last
        # No hazard reads a last row, so that may hold a copy of the row before, or a placeholder.
        slope = _common_slope(columns, known, least_rows=0)
        slope = slope or _common_slope(columns, known & ~is_last, least_rows=3)
        if not slope and (carried := _carried(values, subject, is_last)).any():
            slope = _common_slope(columns, known & ~carried, least_rows=10)
        if not slope and (strays := _strays(*(own[known] for own in columns[:3]))).any():
            rows = np.flatnonzero(known)
            if slope := _common_slope(columns, rows[~strays], least_rows=10):
                warn(
                    f"{show(name)} advances with time, by {slope:g} a unit, except in row "
                    f"{listing(panel.rows.index[rows[strays]])} (subject "
                    f"{listing(panel.subjects[np.unique(subject[rows[strays]])])}). It is taken to "
                    "advance, and those values are used as they stand. Check them.",
                    DataWarning,
                )
        if slope:
            slopes[name] = slope
    return slopes


def _carried(values: NDArray, subject: NDArray, is_last: NDArray) -> NDArray:
    """Mask the rows that repeat the one before, if that is for want of a value.

    A product such as age × sex repeats too, but in all rows of some subjects and none of the rest.
    """
    is_later = np.diff(subject, prepend=-1) == 0
    repeats = is_later & (np.diff(values, prepend=np.nan) == 0)
    moves = np.bincount(subject, is_later & ~repeats) > 0
    pauses = np.bincount(subject, repeats & ~is_last) > 0
    return repeats & ((pauses & moves).sum() > (pauses & ~moves).sum())


def _strays(values: NDArray, times: NDArray, subject: NDArray) -> NDArray:
    """Mask the rows off their subject's line, if they are few: slips, or carried values."""
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    if len(values) - len(first) < 10:
        return np.zeros(len(values), bool)
    gain, lag = (
        own - np.repeat(own[first], np.diff(first, append=len(own))) for own in (values, times)
    )
    far = lag >= np.median(lag[lag > 0])
    slope = np.median(gain[far] / lag[far])
    offsets = pd.Series(values - slope * times).groupby(subject)
    distance = (offsets.obj - offsets.transform("median")).abs().to_numpy()
    strays = distance > 3 * np.quantile(distance, 1 - _MOST_STRAYS) + 1e-9 * np.abs(values).max()
    return strays & (np.quantile(distance, 1 - _MOST_STRAYS) < 0.25 * np.median(np.abs(gain[far])))


def _common_slope(columns: Sequence[NDArray], rows: NDArray, least_rows: int) -> float:
    """The slope within subjects, or 0 if the rows do not lie on parallel lines.

    It takes ``least_rows`` rows besides first ones.
    """
    values, times, subject, is_last = (own[rows] for own in columns)
    first = np.flatnonzero(np.diff(subject, prepend=-1))
    lengths = np.diff(first, append=len(values))
    gain, lag = (own - np.repeat(own[first], lengths) for own in (values, times))
    n_values = len(np.unique(values))
    if not (gain @ lag) or np.isin(values, (0, 1)).all() or len(values) - len(first) < least_rows:
        return 0.0
    slope, floor = float(gain @ lag / (lag @ lag)), 1e-6 * np.abs(values).max()
    if np.abs(gain - slope * lag).max() <= 1e-3 * floor:
        slope = float(f"{slope:.13g}")
        return slope if n_values > 2 or slope == 1 else 0.0
    step = _rounding_step(values)
    if n_values <= 3 or np.abs(gain).sum() < _LEAST_STEPS * step:
        return 0.0
    if _counts_rows(values[~is_last], subject[~is_last]):
        return 0.0
    slack = step + min(abs(slope) * _rounding_step(times), 0.1 * np.abs(gain).mean()) + floor

    def width(candidate: float) -> float:
        """Given the true slope, each subject's residuals lie in a band as wide as the rounding."""
        residuals = gain - candidate * lag
        return np.max(np.maximum.reduceat(residuals, first) - np.minimum.reduceat(residuals, first))

    if width(slope) > slack + abs(slope) * lag.max():
        return 0.0
    if abs(slope) * lag.max() <= 2 * slack:
        # Most subjects gain one step or none, as many a count does. Only whole years are trusted.
        error = step / np.linalg.norm(np.maximum.reduceat(lag, first))
        is_years = step == 1 and (n_values >= 10 or values.min() > 1800) and least_rows < 10
        near = [c for c in _YEARS if abs(c - slope) <= 2 * error + 0.02 * c] if is_years else []
        return next((c for c in near if width(c) <= 1.001 * slack), 0.0)
    bounds = sorted((slope / 2, 2 * slope))
    best = minimize_scalar(width, bounds=bounds, options={"xatol": 1e-9 * abs(slope)}).x
    usual = np.sign(slope) * np.outer([step or 1.0, 1.0], _UNITS).ravel()
    usual *= 10.0 ** np.round(np.log10(best / usual))
    for candidate in (*usual, best):
        if width(candidate) <= 1.001 * slack:
            return float(f"{candidate:.12g}")
    return 0.0


def _counts_rows(values: NDArray, subject: NDArray) -> bool:
    """Whether a column starts from nothing and gains the same at each row, however long the gap."""
    is_first = np.diff(subject, prepend=-1) > 0
    gains = np.diff(values, prepend=0.0)[~is_first]
    if not len(gains) or not np.allclose(gains, gains[0]):
        return False
    return bool(np.allclose(values[is_first], 0) or np.allclose(values[is_first], gains[0]))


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
