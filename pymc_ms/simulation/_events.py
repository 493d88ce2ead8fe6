"""Observing simulated paths as `Panel.from_events` recorded each event: exactly, or in bounds."""

from typing import Any

import numpy as np

from pymc_ms._messages import silenced
from pymc_ms.data._event_names import events_in
from pymc_ms.data._event_rows import BY_LATER, HAPPENED, NOW, UNKNOWN
from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._panel import unused_name
from pymc_ms.data._rows import PanelData, rows_of_events
from pymc_ms.design._study import Study
from pymc_ms.errors import DataWarning
from pymc_ms.simulation._paths import Paths
from pymc_ms.simulation._planned_visits import Schedule


def observe_events(study: Study, schedule: Schedule, paths: Paths) -> PanelData:
    """An event that is ever seen exactly is watched until the last row that tells of it.

    Any other is seen at the rows that tell of it, which are all the visits that the data reveal.
    """
    panel, histories, rows = study.panel, study.histories, study.panel.events
    assert rows is not None
    first, subject, size = schedule.bounds[:-1], schedule.subject, len(study.weights)
    times = {}
    for event in rows.events:
        has = np.array([event in events_in(label) for label in study.graph.labels])[paths.states]
        times[event] = np.full(size, np.inf)
        np.minimum.at(times[event], paths.subject[has], paths.times[has])
    end = np.min([np.full(size, np.inf), *(times[event] for event in rows.terminal)], axis=0)
    names = [panel.time_column, panel.state_column]
    frame = panel.rows.iloc[histories.bounds[:-1]].drop(columns=names).reset_index(drop=True)
    entries = FollowUp(study.graph, histories, study.weights).begins

    def add(name: str, values: object) -> str:
        frame[name := unused_name(name, frame.columns)] = values
        return name

    schemes = {}
    for index, event in enumerate(rows.events):
        statuses, time = rows.statuses[:, index], times[event]
        tells = ~np.isin(statuses[schedule.model], (UNKNOWN, BY_LATER))
        is_exact = (statuses == NOW).any()
        tells |= is_exact & (statuses[schedule.source] == HAPPENED)
        tells &= is_exact | (schedule.times < end[subject]) | (event in rows.terminal)
        left = np.maximum.reduceat(
            np.where(tells & (schedule.times < time[subject]), schedule.times, -np.inf), first
        )
        right = np.minimum.reduceat(
            np.where(tells & (schedule.times >= time[subject]), schedule.times, np.inf), first
        )
        if is_exact:
            left = np.where(right < np.inf, time, np.minimum(left, end))
            right = np.where(right < np.inf, time, right)
        left = np.maximum(left, schedule.times[first])
        schemes[event] = {"left": add(f"{event} left", left), "right": add(f"{event} right", right)}
    origin, entry = add("origin", schedule.times[first]), add("entry", entries)
    design: dict[str, Any] = panel.survey_columns
    with silenced(DataWarning):  # they were given for the real panel
        return rows_of_events(
            frame,
            schemes,
            terminal=rows.terminal,
            subject=panel.subject_column,
            weights=panel.columns["weights"],
            **design,
            origin=origin,
            entry=entry,
        )
