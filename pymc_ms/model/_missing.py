"""Dropping the rows whose covariates a model needs and lacks."""

from collections.abc import Iterable

import numpy as np

from pymc_ms._messages import count, listing, warn
from pymc_ms.data._panel import PanelData
from pymc_ms.errors import DataWarning
from pymc_ms.model._formulas import columns_named
from pymc_ms.model._options import READING


def drop_incomplete(panel: PanelData, formulas: Iterable[tuple[str, str]]) -> PanelData:
    """A subject's last row stays if only hazards need the covariate, and so does every subject."""
    rows, bounds = panel._rows, panel._bounds
    lacks = np.zeros(len(rows), bool)
    names: list[object] = []
    is_last = np.isin(np.arange(len(rows)), bounds[1:] - 1)
    for formula, use in formulas:
        for name in columns_named(formula, rows.columns).values():
            own = rows[name].isna().to_numpy() & (~is_last | (use == READING))
            lacks, names = lacks | own, names + [name] * bool(own.any())
    lacks[(bounds[1:] - 1)[np.logical_and.reduceat(lacks, bounds[:-1])]] = False
    if not lacks.any():
        return panel
    kept = panel._without(lacks)
    alone = np.sum((np.diff(kept._bounds) == 1) & (np.diff(bounds) > 1))
    warn(
        f"Dropped {count(lacks.sum(), 'row')} in which {listing(dict.fromkeys(names))} is missing: "
        f"row {listing(rows.index[lacks])}. That leaves {count(alone, 'more subject')} with a "
        "single row.",
        DataWarning,
    )
    return kept
