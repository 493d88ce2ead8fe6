"""Telling a column of numbers with a few bad cells from a column of labels."""

import re
import unicodedata

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.errors import DataError, DataWarning

#: Codes such as 007, and long identifiers, are labels.
PADDED = re.compile(r"0\d+|\d{19,}")
#: By decimal mark: a number, perhaps with separators of thousands.
NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+[{mark}]?\d*|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+(?:[{mark}]\d+)?)",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}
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
        stray = _stray(values, name)
    else:
        return
    if stray.any():
        remedy = "" if values.dtype.kind == "f" else f" If its values are levels, write C({name})."
        raise DataError(
            f"Column {show(name)} holds numbers, but also {listing(values[stray].unique())} (row "
            f"{listing(values.index[stray].unique())}). Correct those cells, or make them missing, "
            f"as na_values= does in Panel.read.{remedy}"
        )


def _stray(values: pd.Series, name: object) -> NDArray:
    """Mask the cells that are not numbers, if the column seems to be one of numbers."""
    nothing = np.zeros(len(values), bool)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # cells that hold lists
        return nothing
    texts = (unicodedata.normalize("NFKC", str(cell)) for cell in distinct)
    cells = np.array([text.replace("\N{MINUS SIGN}", "-").strip() for text in texts], object)
    is_number = max((_match(pattern, cells) for pattern in NUMBERS.values()), key=np.sum)
    is_padded = _match(PADDED, cells)
    if is_padded.sum() * _GRADES > len(cells) or not is_number.any():
        return nothing
    if len(set(map(len, cells[is_number]))) > 1:  # among codes of one width, 007 is no slip
        is_number &= ~is_padded
    numbers, others = cells[is_number], cells[~is_number]
    is_whole = all(cell.isdigit() for cell in numbers)
    is_category = isinstance(values.dtype, pd.CategoricalDtype)
    if not len(others):
        is_text = all(isinstance(cell, str) for cell in distinct)
        if is_text and len(numbers) > _GRADES and not is_whole and not is_category:
            warn(
                f"Column {show(name)} holds numbers as text, so each of its {len(numbers):,} "
                f"values is a level. Convert it with pd.to_numeric, or write C({name}) if you mean "
                "that.",
                DataWarning,
            )
        return nothing
    counts = np.bincount(codes[codes >= 0], minlength=len(cells))
    n_bad, size = counts[~is_number].sum(), counts.sum()
    has_failed = _match(_FAILED_NUMBER, others).all()
    if len(numbers) > _GRADES or not is_whole:  # measurements; most may be too low to detect
        is_numeric = n_bad < size / 2 or has_failed or len(numbers) > max(len(others), _GRADES)
    elif is_category:  # levels were asked for
        is_numeric = has_failed and n_bad < size / 10
    else:  # a label that many rows have, such as "3+", is a grade too
        is_numeric = n_bad < size / 2 and (has_failed or n_bad <= max(3, size / 20))
    return np.r_[~is_number & is_numeric, False][codes]


def _match(pattern: re.Pattern[str], cells: NDArray) -> NDArray:
    return np.array([bool(pattern.fullmatch(cell)) for cell in cells], bool)
