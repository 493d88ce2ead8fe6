"""Stata's and SPSS's value labels: which columns are categories, and which stay numbers."""

import re
from collections.abc import Hashable, Mapping
from typing import Any

import pandas as pd

from pymc_ms._messages import show, warn
from pymc_ms.data._labels import plain
from pymc_ms.data.files._cells import Roles
from pymc_ms.errors import DataWarning

_NO_ANSWER = re.compile(
    r"refus|missing|unknown|know\b|declin|inapplicable|no (?:answer|response|data)|^(?:n/?a|dk)$"
    r"|not (?:applicable|asked|answered|available|done|measured|recorded|stated)",
    re.IGNORECASE,
)
_NINES = re.compile(r"9+[789]")


def apply_labels(
    frame: pd.DataFrame, labels: Mapping[Hashable, Mapping[Any, str]], roles: Roles, ordered: bool
) -> pd.DataFrame:
    """A column becomes a category if each of its values has a label. So does the state.

    ``na_values`` may give codes or labels. Codes with one label are one category. The categories
    follow their codes if ``ordered``, and otherwise the alphabet.
    """
    frame, absent, suspects = frame.copy(deep=False), {plain(value) for value in roles.missing}, []
    for name, own in labels.items():
        if frame[name].dtype.kind in "mM":
            continue
        codes = [
            code
            for code in sorted(frame[name].dropna().unique())
            if absent.isdisjoint([plain(code), plain(own.get(code, code))])
        ]
        values = frame[name] = frame[name].where(frame[name].isin(codes))
        bare = [code for code in codes if code not in own]
        merges = len({own.get(code, code) for code in codes}) < len(codes)
        is_number = name in roles.numeric or (bare and values.dtype.kind in "iuf")
        if name == roles.subject and (is_number or merges) or len(bare) == len(codes):
            continue
        if is_number and name != roles.state:
            suspects += [
                f"{code:g} ({show(own[code])}) in {show(name)}"
                for code in codes
                if code in own and _is_no_answer(code, own[code], bare)
            ]
            continue
        shown = {code: own.get(code, code) for code in codes}
        levels = list(dict.fromkeys(shown.values()))
        levels = levels if ordered else sorted(levels, key=str)
        frame[name] = pd.Categorical(values.map(shown), levels, ordered)
    if suspects:
        more = f" and {len(suspects) - 6:,} more" * (len(suspects) > 6)
        warn(
            f"Labelled codes are read as numbers: {', '.join(suspects[:6])}{more}. If they stand "
            "for missing values, list the codes or their labels in na_values=.",
            DataWarning,
        )
    return frame


def _is_no_answer(code: float, label: str, bare: list[float]) -> bool:
    """Whether a labelled code seems to stand for a missing value."""
    is_apart = bool(bare) and (
        code < 0 <= bare[0] or (code > 1.5 * bare[-1] and bool(_NINES.fullmatch(f"{code:.0f}")))
    )
    return is_apart or bool(_NO_ANSWER.search(label))
