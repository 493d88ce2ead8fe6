"""Reading and checking the columns of a panel."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, suggestion
from pymc_ms.errors import DataError

VISIT, CONTINUOUS, ENTRY = 1, 2, 3  # msm's codes
_OBSTYPES = {"visit": VISIT, "continuous": CONTINUOUS, "entry": ENTRY}
_OBSTYPE_HELP = "Use 'visit', 'entry' or 'continuous', or msm's codes 1, 3 and 2."


def column(frame: pd.DataFrame, name: Hashable, option: str, complete: bool = True) -> pd.Series:
    """The column that an option names; with ``complete``, only if no value is missing."""
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise DataError(
            f"There is no column {show(name)} for {option}=.{suggestion(name, frame.columns)} "
            f"The columns are {listing(frame.columns, 20)}."
        )
    values = frame[name]
    if complete and values.isna().any():
        rows = frame.index[values.isna()]
        raise DataError(
            f"Column {show(name)} is missing in {count(len(rows), 'row')}: {listing(rows)}. "
            "Fill the values in."
            + " Or drop those rows with missing='drop'."
            * (option in ("subject", "time", "state"))
        )
    return values


def numbers(frame: pd.DataFrame, name: Hashable, option: str, complete: bool = True) -> NDArray:
    """A column as floats. With ``complete`` they are all finite."""
    values = column(frame, name, option, complete)
    if values.dtype.kind in "mMbc":
        raise DataError(
            f"Column {show(name)} holds {values.dtype}, but {option}= needs numbers. Convert it."
        )
    parsed = pd.to_numeric(values.astype(object) if values.dtype.kind == "O" else values, "coerce")
    floats = parsed.to_numpy(dtype=float, na_value=np.nan)
    bad = values.notna().to_numpy() & (~np.isfinite(floats) if complete else np.isnan(floats))
    if bad.any():
        raise DataError(
            f"Column {show(name)} must hold finite numbers, but has {listing(values[bad])} "
            f"(row {listing(frame.index[bad])}). Correct the values."
        )
    return floats


def flags(frame: pd.DataFrame, name: Hashable, option: str) -> NDArray:
    """A column of truth values; all false if there is none."""
    if name is None:
        return np.zeros(len(frame), bool)
    values = column(frame, name, option)
    if (bad := ~values.isin([0, 1, False, True])).any():
        raise DataError(
            f"Column {show(name)} for {option}= must hold true and false, or 1 and 0, but has "
            f"{listing(values[bad].unique())} (row {listing(frame.index[bad])}). Recode it."
        )
    return values.to_numpy(dtype=bool)


def _obstype_code(value: object) -> int | None:
    text = str(value).strip().casefold().removesuffix(".0")
    return int(text) if text in ("1", "2", "3") else _OBSTYPES.get(text)


def obstypes(frame: pd.DataFrame, obstype: Hashable) -> NDArray:
    """Each row's kind of observation, from a column or from one value."""
    if obstype is None:
        return np.full(len(frame), VISIT)
    if not isinstance(obstype, Hashable) or obstype not in frame.columns:
        code = _obstype_code(obstype)
        if code is None:
            raise DataError(
                f"obstype={show(obstype)} is neither a column nor a kind of observation. "
                + _OBSTYPE_HELP
            )
        return np.full(len(frame), code)
    which, values = pd.factorize(column(frame, obstype, "obstype"))
    codes = np.array([_obstype_code(value) or 0 for value in values])[which]
    if not codes.all():
        raise DataError(
            f"Column {show(obstype)} has {listing(frame[obstype][codes == 0].unique())} "
            f"(row {listing(frame.index[codes == 0])}). {_OBSTYPE_HELP}"
        )
    return codes


def per_subject(values: NDArray, bounds: NDArray, subjects: pd.Index, name: Hashable) -> NDArray:
    """Each subject's one value, from rows that are sorted by subject."""
    first = bounds[:-1]
    varies = np.minimum.reduceat(values, first) != np.maximum.reduceat(values, first)
    if varies.any():
        raise DataError(
            f"Column {show(name)} changes within subject {listing(subjects[varies])}. "
            "Give the same value on all of a subject's rows."
        )
    return values[first]
