"""The distinct rows of a table."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from numpy.typing import NDArray


def distinct(columns: Iterable[NDArray]) -> tuple[NDArray, NDArray]:
    """The first of each distinct row, in order of appearance; and which of those each row is."""
    which = np.zeros(1, np.int64)
    for column in columns:
        codes, values = pd.factorize(column, use_na_sentinel=False)
        which = pd.factorize(which * len(values) + codes)[0] if len(values) > 1 else which + codes
    return np.flatnonzero(np.diff(np.maximum.accumulate(which), prepend=-1)), which
