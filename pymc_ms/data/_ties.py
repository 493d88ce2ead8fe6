"""Separating moves that were recorded at one instant, which hazards cannot explain."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, warn
from pymc_ms.errors import DataWarning

#: Times that differ by less than this fraction of the largest differ only by rounding.
_ROUNDING = 1e-9


def short_length(times: NDArray, most: int) -> float:
    """The length for a stay that has none: ``most`` of them fit within the step of the times."""
    distinct = np.unique(times[np.isfinite(times)])
    steps = np.diff(distinct)
    steps = steps[steps > _ROUNDING * np.abs(distinct).max()]
    return float(steps.min() / (1 + most)) if len(steps) else 1.0


def separate_events(
    bounds: tuple[NDArray, NDArray],
    is_final: NDArray,
    begins: NDArray,
    enters: NDArray,
    index: pd.Index,
) -> tuple[NDArray, NDArray]:
    """The bounds by subject and event, with a short stay between events that share a time.

    They happen in the order given, with a terminal one last. The first keeps the time, unless it
    is terminal and at entry. Other events at the origin or at entry stay before follow-up.
    """
    left, right = bounds
    exact, at_entry = left == right, right == enters[:, None]
    # By subject, event and other event.
    tied = exact[:, :, None] & exact[:, None, :] & (right[:, :, None] == right[:, None, :])
    rank = np.arange(len(is_final)) + len(is_final) * is_final
    before = (tied & (rank[:, None] > rank)).sum(axis=2)
    after = (tied & (rank[:, None] < rank) & ~is_final).sum(axis=2)
    steps = np.where(at_entry, np.where(is_final, exact, -after), before)
    steps[~is_final & (right == begins[:, None])] = 0
    if not steps.any():
        return left, right
    most = max(steps.max(), 0) - min(steps.min(), 0)
    length = short_length(np.column_stack([begins, enters, left, right]), most)
    warn(
        f"{count((steps != 0).sum(), 'event')} happened at the same instant as another event "
        "or as the start of follow-up, which hazards cannot explain: row "
        f"{listing(index[steps.any(axis=1)])}. They are taken in the order of events=, with a "
        f"terminal one last, and {length:g} apart, less than the step of the recorded times. So "
        "the last of them moves past its recorded time, and past anyone who was censored then. "
        "To keep its time, record the others a little earlier.",
        DataWarning,
    )
    # An event that had not happened by that instant had not by the last of the tied ones.
    censored = np.isinf(right)[:, :, None] & (left[:, :, None] == right[:, None, :])
    extended = (censored * np.maximum(steps, 0)[:, None, :]).max(axis=2)
    return left + (steps + extended) * length, right + steps * length
