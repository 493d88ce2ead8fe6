"""Converting a visit schedule into a placeholder panel for the simulator to fill in."""

from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_ms.data._panel import Panel, data_of
from pymc_ms.data._rows import PanelData
from pymc_ms.design._study import Study
from pymc_ms.errors import DataError
from pymc_ms.graph import States
from pymc_ms.simulation._advanced_rows import AdvancedRows
from pymc_ms.simulation._donors import closing_states

_ROW = "row of the fitted panel"


class GivenVisits(NamedTuple):
    """A study whose rows are a schedule to keep to, and the states that end follow-up."""

    study: Study
    closing: States
    #: What is written in place of each state that the fitted rows never show.
    hidden: Mapping[Hashable, Hashable] = {}


def visit_frame(
    visits: Any, names: tuple[Hashable, Hashable], everyone: pd.DataFrame
) -> pd.DataFrame:
    """Rows of subject and time. One list of times serves each row of ``everyone``."""
    subject, time = names
    if isinstance(visits, Panel):
        data = data_of(visits)
        return visits.frame.rename(columns={data.subject_column: subject, data.time_column: time})
    if isinstance(visits, pd.DataFrame):
        return visits.copy()
    if isinstance(visits, pd.Series) and visits.index.is_unique:  # its labels are the subjects
        visits = visits.to_dict()
    try:
        given = dict(visits) if isinstance(visits, Mapping) else dict(enumerate(visits))
        if subject in given and time in given:
            return pd.DataFrame(given)
        if all(np.ndim(times) == 0 for times in given.values()):
            times = np.array(list(given.values()), float)
            frame = everyone.iloc[np.repeat(np.arange(len(everyone)), len(times))].reset_index(
                drop=True
            )
            frame[time] = np.tile(times, len(everyone))
            return frame
        who = pd.Index(list(given)).repeat([len(times) for times in given.values()])
        return pd.DataFrame({subject: who, time: np.concatenate(list(given.values()), dtype=float)})
    except (TypeError, ValueError):
        raise DataError(
            f"visits= takes a list of times, a list of them for each subject, or a DataFrame with "
            f"the columns {subject!r} and {time!r}; got {type(visits).__name__}."
        ) from None


def hold_first_states(
    frame: pd.DataFrame, names: tuple[Hashable, Hashable, Hashable], default: Hashable
) -> None:
    """Give every row its subject's first state, or the default if the frame has no states."""
    subject, time, state = names
    if state in frame and subject in frame and time in frame:
        order = np.argsort(frame[time].to_numpy(), kind="stable")
        first = frame.iloc[order].groupby(subject, observed=True)[state].transform("first")
        if first.hasnans:
            first = pd.Series([default if pd.isna(label) else label for label in first])
        frame[state] = first.to_numpy()[np.argsort(order)]
    else:
        frame[state] = pd.Categorical.from_codes(
            np.zeros(len(frame), int), pd.Index([default], tupleize_cols=False)
        )


def on_schedule(study: Study, visits: Any) -> GivenVisits:
    """The model for another schedule. Each subject starts in its first state at its first visit."""
    panel, graph = study.panel, study.graph
    names = panel.subject_column, panel.time_column, panel.state_column
    everyone = pd.DataFrame({_ROW: panel.bounds[:-1]})
    usual = graph.labels[study.usual_first_state]
    if not isinstance(visits, pd.DataFrame | Panel):
        study.require_data()
    frame = visit_frame(visits, names[:2], everyone)
    if _ROW in frame:  # one list of times for all the fitted subjects
        frame = AdvancedRows(study).frame(frame[_ROW].to_numpy(), frame[names[1]].to_numpy())
        if panel.events is not None or panel.origins is not None:
            del frame[names[2]]
    hold_first_states(frame, names, usual)
    exact = [*panel.exact, *(panel.events.terminal if panel.events else ())]
    options: dict[str, Any] = {
        "time": names[1],
        "state": names[2],
        "exact": exact,
        "state_sets": panel.state_sets,
    }
    verified = (
        panel.columns["verified"]
        if isinstance(visits, pd.DataFrame) and panel.columns["verified"] in frame
        else None
    )
    template = PanelData(frame, names[0], verified=verified, dates=False, **options)
    if study.specification.signs.visit_rates:  # the new marks go into the fitted column
        template.columns = {**template.columns, "obstype": panel.columns["obstype"]}
    return GivenVisits(study.on(template, is_template=True), closing_states(study), _hidden(study))


def _hidden(study: Study) -> dict[Hashable, Hashable]:
    """For each state that only its signs show: the code of its smallest set, or None."""
    panel, shown = study.panel, set(study.panel.states())
    labels = (study.graph.labels[state] for state in study.specification.signs.states)
    sets = sorted(panel.state_sets.items(), key=lambda pair: len(pair[1]))
    return {
        label: next((code for code, members in sets if label in members), None)
        for label in labels
        if label not in shown and label not in panel.exact and study.has_data
    }
