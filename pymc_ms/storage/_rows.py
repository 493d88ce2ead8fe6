"""The panel in a saved fit: the real rows, or invented ones that code covariates the same way."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_ms._messages import silenced
from pymc_ms.data._event_rows import EventRows
from pymc_ms.data._rows import PanelData
from pymc_ms.design._study import Study
from pymc_ms.errors import DataWarning, ModelError
from pymc_ms.storage._values import read_frame, write_frame

_INVENTED, _FEW_VALUES = 200, 30


def write_panel(panel: PanelData) -> tuple[xr.Dataset, dict[str, Any]]:
    """The cleaned rows, and the options that read them."""
    arrays, notes = write_frame(panel.rows)
    names = {
        "subject": panel.subject_column,
        "time": panel.time_column,
        "state": panel.state_column,
    }
    options = {
        "exact": panel.exact,
        "state_sets": panel.state_sets,
        "delayed_entry": panel.delayed_entry,
        "missing": panel.missing,
    }
    description: dict[str, Any] = {
        "columns": notes,
        "options": names | options | panel.columns,
        "events": None,
        "time_unit": panel.time_unit,
    }
    if (events := panel.events) is not None:
        arrays = arrays.assign(
            statuses=(("row", "event"), events.statuses), conditions=("row", events.conditions)
        )
        description["events"] = events.events, events.terminal
    return arrays, description


def read_panel(arrays: xr.Dataset, description: Mapping[str, Any]) -> PanelData:
    """The inverse of `write_panel`."""
    panel = PanelData(read_frame(arrays, description["columns"]), **description["options"])
    panel.time_unit = description.get("time_unit")
    if description["events"] is not None:
        subject = np.repeat(np.arange(len(panel.subjects)), np.diff(panel.bounds))
        (events, terminal) = description["events"]
        statuses = arrays["statuses"]
        conditions = arrays["conditions"]
        panel.set_events(
            EventRows(
                events, terminal, subject, panel.times, statuses.to_numpy(), conditions.to_numpy()
            )
        )
    return panel


def invent_panel(study: Study) -> PanelData:
    """Invented rows that keep only each covariate's levels, or its approximate range."""
    panel, rows, rng = study.panel, study.design.covariates.rows, np.random.default_rng(0)
    names = panel.subject_column, panel.time_column, panel.state_column
    if names[0] in rows:
        raise ModelError(
            "This fit has a coefficient for each subject, so it cannot be saved without them."
        )
    groups, pools = {group.column: group.levels for group in study.design.groups}, {}
    for name in rows.columns.drop(list(names), errors="ignore"):
        values = study.design.covariates.values_read(name).infer_objects()
        pool = values.drop_duplicates()
        if name in groups:
            pool = pd.Series(groups[name])
        elif (
            values.dtype.kind in "iuf"
            and len(pool) > _FEW_VALUES
            and not study.design.covariates.is_categorical(name)
        ):
            low, high = (float(f"{limit:.3g}") for limit in values.quantile([0.1, 0.9]))
            pool = pd.Series(np.linspace(max(low, values.min()), min(high, values.max()), 21)[1:-1])
        else:
            pool = pool.iloc[np.argsort(pool.astype(str).to_numpy())]
        pools[name] = pool.reset_index(drop=True)
    size = max([_INVENTED, *map(len, pools.values())])
    columns = {
        n: p.iloc[np.arange(size) % len(p) if n in groups else rng.permutation(size) % len(p)].array
        for n, p in pools.items()
    }
    frame = (
        pd.DataFrame({names[0]: range(size), **columns})
        .iloc[np.arange(size).repeat(2)]
        .reset_index(drop=True)
    )
    frame[names[1]] = study.default_start + np.tile([0, study.exposure.span], size)
    frame[names[2]] = [study.graph.labels[study.usual_first_state]] * len(frame)
    exact = [*panel.exact, *(panel.events.terminal if panel.events else ())]
    with silenced(DataWarning):  # they were given for the real panel
        invented = PanelData(
            frame,
            names[0],
            time=names[1],
            state=names[2],
            exact=exact,
            state_sets=panel.state_sets,
        )
    invented.time_unit = panel.time_unit
    return invented
