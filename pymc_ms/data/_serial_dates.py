"""Dates that arrive as plain numbers: a spreadsheet's serial day numbers."""

import re
from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show, warn
from pymc_ms.errors import DataError, DataWarning

_EPOCH = pd.Timestamp("1899-12-30")
#: The day numbers of 1 January in these years.
_DAY = {
    year: (pd.Timestamp(year, 1, 1) - _EPOCH).days for year in (1800, 1927, 1970, 2000, 2060, 2200)
}
_DATE_WORD = re.compile(r"date|datum|fecha|дата|日付|日期|(?:^|[\W_])(?:dt|do[bd])|dt$|dtc$|dat$")
_AGE_WORD = re.compile(r"(?:^|[\W_])age")


def from_serial(values: pd.Series, name: Hashable) -> pd.Series:
    """The dates that day numbers stand for. Cells that are dates already stay as they are."""
    if values.dtype.kind in "mM":
        return values
    days = pd.to_numeric(values.astype(object), errors="coerce").astype(float)
    if (bad := (days == 0) | (days < _DAY[1800]) | (days > _DAY[2200])).any():
        raise DataError(
            f"With dates='serial', {show(name)} must hold day numbers, such as 43831 for 1 January "
            f"2020, but has {listing(values[bad].unique())} (row {listing(values.index[bad])}). "
            "Correct those, or leave dates= out."
        )
    dates = _EPOCH + pd.to_timedelta(days, unit="D").dt.round("ms")
    if (other := days.isna() & values.notna()).any():
        return values.astype(object).where(other, dates.astype(object).to_numpy())
    return dates


def warn_of_numbers(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Warn once if columns of times hold what seem to be dates.

    Times since an origin reach down towards 0, and ages in days stay below 100 years for most.
    """
    for name in names:
        if name not in frame or frame[name].dtype.kind not in "iuf" or frame[name].isna().all():
            continue
        low, middle, high = np.nanpercentile(frame[name].clip(-1e9, 1e9), [0, 50, 100])
        text = str(name).casefold()
        is_recent = low >= _DAY[1970] and middle >= _DAY[2000] and not _AGE_WORD.search(text)
        if high < _DAY[2060] and (is_recent or (low >= _DAY[1927] and _DATE_WORD.search(text))):
            warn(
                f"Column {show(name)} looks like a spreadsheet's serial dates ({low:g} is "
                f"{_EPOCH + pd.Timedelta(days=low):%Y-%m-%d}), but is read as plain times. Pass "
                "dates='serial' to read them as dates, or dates=False if they are times.",
                DataWarning,
            )
            return
        if low >= 19000101 and high <= 21001231 and _are_run_together(frame[name].dropna()):
            warn(
                f"Column {show(name)} looks like dates written as {low:.0f}, but is read as plain "
                "times. Convert it with pd.to_datetime(column, format='%Y%m%d'), or pass "
                "dates=False if they are times.",
                DataWarning,
            )
            return


def _are_run_together(values: pd.Series) -> bool:
    """Whether each number is a year, a month and a day."""
    return bool((values % 100).between(1, 31).all() and (values // 100 % 100).between(1, 12).all())
