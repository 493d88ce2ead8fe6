"""The rows of a sheet that are no observations: units, totals and repeats of the header."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.data.files._cells import fold
from pymc_ms.errors import DataWarning

_TOTAL = re.compile(
    r"(?:.* )?(?:(?:sub)?total[se]?|totaal|sum|summe|somme|suma|gesamt\w*|mean|average|median|count"
    r"|итого|всего|合計|合计|总计|総計|합계)(?:[ :(].*)?"
)


def drop_extra_rows(
    frame: pd.DataFrame, subject: Hashable, time: Hashable, state: Hashable
) -> pd.DataFrame:
    """Leave those rows out, with a warning. None of them has a state that another row has."""
    states = frame[state]
    codes, labels = pd.factorize(states)
    is_empty = np.array([*(not str(label).strip() for label in labels), True])[codes]
    is_odd = is_empty | ~states.duplicated(keep=False).to_numpy()
    is_header = np.logical_and.reduce(
        [_has(frame[name], re.compile(re.escape(fold(name)))) for name in (subject, time, state)]
    )
    kinds = {
        "the header again": is_header,
        "units": (np.arange(len(frame)) == 0)
        & is_odd
        & ~is_header
        & _is_units(frame, subject, time),
        "totals": _are_totals(frame, subject, is_odd),
    }
    extra = np.logical_or.reduce(list(kinds.values()))
    if not extra.any() or extra.all():
        return frame
    found = [
        f"row {listing(frame.index[rows])}, which holds {kind} "
        f"({show(_text_of(frame[rows].iloc[0]))})"
        for kind, rows in kinds.items()
        if rows.any()
    ]
    warn(f"Left out {'; and '.join(found)}.", DataWarning)
    return frame[~extra]


def _has(values: pd.Series, pattern: re.Pattern[str]) -> NDArray:
    if values.dtype.kind != "O":
        return np.zeros(len(values), bool)
    codes, cells = pd.factorize(values)
    return np.array([*(bool(pattern.fullmatch(fold(cell))) for cell in cells), False])[codes]


def _text_of(row: pd.Series) -> str:
    return ", ".join([text for cell in row.dropna() if (text := str(cell).strip())][:4])


def _is_units(frame: pd.DataFrame, subject: Hashable, time: Hashable) -> bool:
    """Whether the first row is no subject's, and has no number where the next row has a time."""
    if len(frame) < 2:
        return False
    first, second = (frame.iloc[place].dropna().astype(str).str.strip() for place in (0, 1))
    is_subject = bool(first.get(subject)) and frame[subject].duplicated(keep=False).iloc[0]
    has_number = first.str.fullmatch(r"[\d\s.,:/eET+-]*\d").any()
    return not (is_subject or has_number) and any(map(str.isdigit, second.get(time, "")))


def _are_totals(frame: pd.DataFrame, subject: Hashable, is_odd: NDArray) -> NDArray:
    """Rows that begin with a word such as "Total", and belong to no subject."""
    odd, totals = frame[is_odd], np.zeros(len(frame), bool)
    is_nobody = ~odd[subject].isin(frame[subject][~is_odd]).to_numpy()
    says_so = _has(odd[subject], _TOTAL) | _has(odd.iloc[:, 0], _TOTAL)
    totals[is_odd] = is_nobody & says_so
    return totals
