"""Reading a status column: whether follow-up ended in an event, or was censored."""

from collections.abc import Collection, Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, suggestion, warn
from pymc_ms.data._labels import as_labels, plain
from pymc_ms.errors import DataWarning

_CENSORED = {"cens", "censor", "censored", "censoring", "(censor)", "(censored)"}
_NO = {0, "false", "f", "no", "n", "none", "alive", "living", "no event", "event-free", *_CENSORED}
_YES = {1, "true", "t", "yes", "y", "event"}
_DEATH = {"death", "dead", "died", "deceased"}


def says_censored(label: Hashable) -> bool:
    """Whether a label is a spelling of "censored"."""
    return plain(label) in _CENSORED


def _spellings(names: Collection[Hashable]) -> set[Hashable]:
    forms = {plain(name) for name in names}
    return forms | _DEATH if forms & _DEATH else forms


def read_status(
    status: pd.Series, own: Collection[Hashable], others: Collection[Hashable], is_shared: bool
) -> tuple[NDArray, NDArray]:
    """Mask the rows in which the event happened, and those whose status is not understood.

    Beside 1 and 0 in their spellings, a status may name the event (``own``), or a competing one
    (``others``), which censors it. If the column is not shared with another event, the only word
    in it beside a word for censoring is the event, as in R's ``Surv``.
    """
    codes, labels = pd.factorize(status)
    forms, names = [plain(label) for label in labels], _spellings(own)
    yes, no = _YES | names, (_NO | _spellings(others)) - names
    rest = {form for form in forms if form not in yes | no}
    is_alone = not is_shared and len(rest) == 1 and yes.isdisjoint(forms)
    if is_alone and all(isinstance(form, str) for form in forms) and _NO.intersection(forms):
        yes |= rest
    happened = np.array([form in yes for form in forms], bool)
    return happened[codes], ~(happened | [form in no for form in forms])[codes]


def has_code(status: pd.Series, code: object) -> NDArray:
    """Mask the rows whose status is this code, or one of these."""
    codes, labels = pd.factorize(status)
    wanted = {plain(label) for label in as_labels(code)}
    known = status.cat.categories if isinstance(status.dtype, pd.CategoricalDtype) else labels
    if absent := [own for own in as_labels(code) if plain(own) not in map(plain, known)]:
        warn(
            f"Column {show(status.name)} never has the code {listing(absent)}; its values are "
            f"{listing(labels)}.{suggestion(absent[0], labels)}",
            DataWarning,
        )
    return np.array([plain(label) in wanted for label in labels], bool)[codes]
