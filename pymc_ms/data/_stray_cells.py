"""Telling a column of numbers with a few bad cells from a column of labels."""

import re
import unicodedata

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show
from pymc_ms.errors import DataError

_NUMBER = re.compile(r"[+-]?(?:\d[\d.,' ]*|[.,]\d+)(?:[eE][+-]?\d+)?", re.ASCII)
#: Codes such as 007 are labels.
_PADDED = re.compile(r"0\d+")
#: What instruments and spreadsheets write in place of a number: <5, 12 mg/l, #DIV/0!, inf.
_FAILED_NUMBER = re.compile(
    r"[<>≤≥~≈]=? ?[+-]?[\d.,]+.*|[+-]?[\d.,]+ ?(?:%|[^\W\d]+/\w+| [^\W\d]+)|#.+|[+-]?inf(?:inity)?",
    re.IGNORECASE,
)
#: Up to this many distinct whole numbers may be grades, as in 1, 2, 3a, 3b, 4.
_GRADES = 10


def check_numbers(values: pd.Series, name: object) -> None:
    """Raise `DataError` if a column that a formula uses holds numbers and some other cells.

    It would otherwise be coded as a category, with a coefficient for each number. A column of
    labels passes, even if a few of them are numbers. Rows are named by the index of ``values``.
    """
    if values.dtype.kind == "f":
        stray = np.isinf(values.to_numpy())
    elif values.dtype.kind == "O":
        stray = _stray(values)
    else:
        return
    if stray.any():
        remedy = "" if values.dtype.kind == "f" else f" If its values are levels, write C({name})."
        raise DataError(
            f"Column {show(name)} holds numbers, but also {listing(values[stray].unique())} (row "
            f"{listing(values.index[stray].unique())}). Correct those cells, or make them missing, "
            f"as na_values= does in Panel.read.{remedy}"
        )


def _stray(values: pd.Series) -> np.ndarray:
    """Mask the cells that are not numbers, if the column seems to be one of numbers."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells that hold lists
        return np.zeros(len(values), bool)
    cells = [
        unicodedata.normalize("NFKC", str(cell)).replace("\N{MINUS SIGN}", "-").strip()
        for cell in distinct
    ]
    is_number = np.array([bool(_NUMBER.fullmatch(cell)) for cell in cells], bool)
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    numbers = [cell for cell, own in zip(cells, is_number, strict=True) if own]
    others = [cell for cell, own in zip(cells, is_number, strict=True) if not own]
    if not numbers or not others or any(map(_PADDED.fullmatch, numbers)):
        return np.zeros(len(values), bool)
    share = counts[is_number].sum() / counts.sum()
    has_failed = all(map(_FAILED_NUMBER.fullmatch, others))
    if len(numbers) > _GRADES or not all(cell.isdigit() for cell in numbers):
        # Measurements: most may be below a limit of detection.
        is_numeric = share > 0.5 or has_failed or len(numbers) > max(len(others), _GRADES)
    elif isinstance(values.dtype, pd.CategoricalDtype):  # levels were asked for
        is_numeric = share > 0.5 and has_failed and counts[~is_number].max() < counts.sum() / 10
    else:
        is_numeric = share > 0.5
    return np.r_[~is_number & is_numeric, False][codes]
