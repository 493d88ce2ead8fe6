"""Bringing any table to a pandas frame with plain dtypes. The given one is never changed."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import listing
from pymc_ms.errors import DataError

MOST_ROWS = 100_000_000


def check_frame(frame: Any) -> pd.DataFrame:
    """A table that has rows and distinct column names."""
    if type(frame).__module__.partition(".")[0] in ("polars", "pyarrow"):
        frame = _to_pandas(frame.collect() if hasattr(frame, "collect") else frame)
    if not isinstance(frame, pd.DataFrame):
        raise DataError(
            f"The data must be a pandas or Polars DataFrame, not {type(frame).__name__}. "
            "For a file, use ms.Panel.read(path)."
        )
    if not len(frame):
        raise DataError("The data have no rows. Check the filter that made them.")
    if len(frame) > MOST_ROWS:
        raise DataError(
            f"The data have {len(frame):,} rows; the limit is {MOST_ROWS:,}. Fit a sample of the "
            "subjects."
        )
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise DataError(f"Several columns are named {listing(repeated)}. Rename or drop them.")
    frame = frame.copy(deep=False)
    for name, dtype in frame.dtypes.items():
        if (
            not isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.DatetimeTZDtype)
            and dtype != "str"
        ):
            frame[name] = _plain(frame[name])
    return frame


def _to_pandas(table: Any) -> Any:
    try:
        return table.to_pandas()
    except ImportError:  # Polars does that through PyArrow
        return pd.DataFrame(table.to_dict(as_series=False))


def _plain(values: pd.Series) -> pd.Series:
    """A nullable or Arrow column as NumPy's types, with NaN for what is missing."""
    if values.dtype.kind in "iufb" and not values.hasnans:
        return values.astype(getattr(values.dtype, "numpy_dtype", float))
    if values.dtype.kind in "iufb" and not (
        values.dtype.kind in "iu" and values.abs().max() > 2**53
    ):
        return pd.Series(values.to_numpy(dtype=float, na_value=np.nan), values.index)
    return pd.Series(
        values.to_numpy(dtype=object, na_value=None), values.index, object
    ).infer_objects()
