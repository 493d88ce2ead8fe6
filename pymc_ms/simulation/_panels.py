"""Observing simulated paths at a schedule of visits, to give a panel."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import silenced
from pymc_ms.data._columns import CONTINUOUS, ENTRY, OBSTYPE_NAMES, PROMPTED, VISIT
from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._incomplete import KEEPING
from pymc_ms.data._labels import find, state_number
from pymc_ms.data._panel import unused_name
from pymc_ms.data._rows import PanelData
from pymc_ms.design._covariates import GAP
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import READING
from pymc_ms.design.coefficients._kinds import VISIT as VISITS
from pymc_ms.design.latent._by_model import by_model
from pymc_ms.errors import DataWarning
from pymc_ms.graph import States
from pymc_ms.simulation._advanced_rows import AdvancedRows
from pymc_ms.simulation._donors import closing_states
from pymc_ms.simulation._events import observe_events
from pymc_ms.simulation._given_visits import GivenVisits
from pymc_ms.simulation._paths import Paths, draw_paths, reading_probabilities
from pymc_ms.simulation._planned_visits import (
    Schedule,
    follow_states,
    follows_states,
    given_visits,
    plan_visits,
    to_horizon,
)
from pymc_ms.simulation._signs import draw_outcomes, prompted_visits, scheduled_only


def simulate(
    given: Study | GivenVisits, coefficients: NDArray, rng: np.random.Generator
) -> PanelData:
    """A new panel for the study's subjects, covariates and ways of observing.

    A study's rows are real data, from which the schedule is learnt.
    """
    study, closing, hidden = given if isinstance(given, GivenVisits) else (given, None, {})
    study.require_data()
    if study.is_incomplete:
        return _with_missing(given, study, coefficients, rng)
    observer, signs = _Observer(study, coefficients, rng), study.specification.signs
    if closing is None and not signs and follows_states(study):
        paths = observer.draw(to_horizon(study))
        schedule = follow_states(study, partial(observer.read, paths), rng)
        kept = paths.times <= schedule.times[schedule.bounds[1:] - 1][paths.subject]
        paths = Paths(*(column[kept] for column in paths))
    else:
        schedule = plan_visits(study, rng) if closing is None else given_visits(study)
        schedule = scheduled_only(study, schedule) if signs.visit_rates else schedule
        paths = observer.draw(schedule)
        schedule = observer.prompt(schedule, paths) if signs.visit_rates else schedule
    if study.panel.events is None:
        closing = closing_states(study) if closing is None else closing
        panel = observer.observe(schedule, paths, closing - signs.states, hidden)
    else:
        panel = observe_events(study, schedule, paths)
    names = panel.subject_column, panel.time_column, panel.state_column
    columns = (
        study.panel.subjects[paths.subject],
        paths.times,
        _labels(study.graph.labels, paths.states),
    )
    panel.paths = pd.DataFrame(dict(zip(names, columns, strict=True)))
    return panel


def _with_missing(
    given: Study | GivenVisits, study: Study, coefficients: NDArray, rng: np.random.Generator
) -> PanelData:
    """What a subject lacks is drawn given its other covariates, and is missing again afterwards."""
    filled = by_model(study, coefficients).picked(rng)
    panel = simulate(
        given._replace(study=filled) if isinstance(given, GivenVisits) else filled,
        coefficients,
        rng,
    )
    first = study.panel.bounds[study.panel.subjects.get_indexer(panel.subjects)].repeat(
        np.diff(panel.bounds)
    )
    return panel.with_columns(
        {name: study.panel.rows[name].array.take(first) for name in study.specification.impute}
    )


def _labels(labels: tuple[object, ...], codes: NDArray) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)[codes]


def _recorded_exactly(study: Study) -> NDArray:
    """By state: it is in exact=, or it is absorbing and all its rows are marked as entries."""
    graph, observations = study.graph, study.histories.observations
    exact = {state_number(label, graph, "in exact=") for label in study.panel.exact}
    for state in graph.absorbing:
        own = [bool(seen.jump_from) for seen in observations if seen.states == {state}]
        exact |= {state} if own and all(own) else set()
    return np.isin(np.arange(len(graph.labels)), list(exact))


class _Observer:
    """Paths at some coefficients, and what rows record of them."""

    def __init__(self, study: Study, coefficients: NDArray, rng: np.random.Generator) -> None:
        self._study, self._coefficients, self._rng = study, coefficients, rng
        seed, histories = int(rng.integers(2**63)), study.histories
        self._parameters = study.design.parameters_with_new_groups(coefficients, seed)
        self._rows, self._seed = AdvancedRows(study), seed
        #: The parameters from each time of the last schedule; and the prompted visits' keys.
        self._held = self._prompted = np.empty(0)
        self._follow_up = FollowUp(study.graph, histories, study.weights)
        observations, starts = histories.observations, histories.bounds[:-1]
        self._unsure = np.array([bool(seen.reading) for seen in observations])[histories.codes]
        is_start = self._follow_up.first == starts
        is_given = histories.before_entry[starts] | (not study.design.process.initial) & is_start
        #: The first rows on which the likelihood is conditional.
        self._given = self._follow_up.first[is_given]

    def draw(self, schedule: Schedule) -> Paths:
        """Covariates that advance are held from visit to visit, unless the model lets them grow."""
        study, parameters = self._study, self._parameters
        covariates = study.design.covariates
        held = covariates.periods[schedule.source]
        moved = schedule.times != study.histories.times[schedule.source]
        moved &= np.diff(schedule.subject, append=-1) == 0
        if covariates.advancing and not covariates.grows and moved.any():
            own = schedule.source[moved], schedule.times[moved]
            held[moved] = len(parameters) + np.arange(moved.sum())
            parameters = np.r_[
                parameters, self._rows.parameters(self._coefficients, *own, GAP, VISITS)
            ]
        self._held = parameters[held] if study.specification.signs.visit_rates else self._held
        return draw_paths(study, parameters, schedule, self._rng, held)

    def prompt(self, schedule: Schedule, paths: Paths) -> Schedule:
        """The schedule, with the visits that the paths prompt."""
        visits = prompted_visits(self._study, schedule, self._held, paths, self._rng)
        self._prompted = visits.subject + 1j * visits.times
        both = Schedule(*map(np.concatenate, zip(schedule, visits, strict=True)))
        return both.only(np.unique(both.subject + 1j * both.times, return_index=True)[1])

    def read(self, paths: Paths, visits: Schedule) -> NDArray:
        """The state that each visit records."""
        study, histories = self._study, self._study.histories
        subject, times, source, model, _ = visits
        seen, unsure = paths.states[paths.latest(subject, times)], self._unsure[model]
        if unsure.any():
            source, times = source[unsure], times[unsure]
            own = self._parameters[study.design.covariates.periods[source]]
            if (moved := times != histories.times[source]).any():
                at = source[moved], times[moved]
                own[moved] = self._rows.parameters(self._coefficients, *at, READING)
            chances = reading_probabilities(study.design.process, own, seen[unsure])
            uniforms = self._rng.random((len(own), 1))
            seen[unsure] = (chances.cumsum(axis=1)[:, :-1] < uniforms).sum(axis=1)
            given = unsure & np.isin(model, self._given)
            real = np.array([min(o.reading, default=0) for o in histories.observations])
            seen[given] = real[histories.codes[model[given]]]
        return seen

    def observe(
        self, schedule: Schedule, paths: Paths, closing: States, hidden: Mapping[Hashable, Hashable]
    ) -> PanelData:
        """The visits and the timed moves, until a closing state is on record.

        ``hidden`` gives what is written in place of some states.
        """
        study, follow_up = self._study, self._follow_up
        panel, histories = study.panel, study.histories
        visits = schedule.only(schedule.source >= follow_up.first[schedule.subject])
        is_first = np.diff(visits.subject, prepend=-1) > 0
        watched = (panel.obstypes[histories.rows[visits.model]] == CONTINUOUS) & ~is_first
        unread = visits.seen < 0
        visits.seen[unread] = self.read(paths, visits.only(unread))

        # A move is a row of its own if it is watched, or into an exact state.
        begins = follow_up.begins if panel.delayed_entry else histories.origins
        moves = np.flatnonzero(paths.times > begins[paths.subject])
        following = np.searchsorted(
            visits.subject + 1j * visits.times, paths.subject[moves] + 1j * paths.times[moves]
        )
        following = np.minimum(following, visits.bounds[1:][paths.subject[moves]] - 1)
        recorded = watched[following] | _recorded_exactly(study)[paths.states[moves]]
        moves, following = moves[recorded], following[recorded]

        def merged(at_visits: NDArray, at_moves: NDArray | int) -> NDArray:
            return np.insert(at_visits, following, at_moves)

        rows = Schedule(
            merged(visits.subject, paths.subject[moves]),
            merged(visits.times, paths.times[moves]),
            merged(visits.source, visits.source[following - ~is_first[following]]),
            merged(visits.model, -1),
            merged(visits.seen, paths.states[moves]),
        )
        kinds = merged(
            np.where(watched, CONTINUOUS, VISIT), np.where(watched[following], CONTINUOUS, ENTRY)
        )
        blank = panel.blank[histories.rows[rows.model]] & (rows.model >= 0)
        closes = np.isin(rows.seen, list(closing)) & ~blank
        earlier = np.cumsum(closes) - closes
        kept = earlier == earlier[rows.bounds[:-1]][rows.subject]
        (subject, times, source, model, seen), kinds = rows.only(kept), kinds[kept]

        frame = self._rows.frame(histories.rows[source], times)
        labels, given = _coarsen(study, seen, model), np.isin(model, self._given)
        unsure = self._unsure[model] & (model >= 0)
        if blank.any():
            labels = labels.astype(object).where(~blank[kept], None)
        if hidden:
            labels = pd.Index([hidden.get(label, label) for label in labels], dtype=object)
        frame[panel.state_column] = labels
        kinds[given] = panel.obstypes[histories.rows[source[given]]]
        if study.specification.signs.visit_rates:
            kinds[np.isin(subject + 1j * times, self._prompted)] = PROMPTED
        if study.specification.signs.markers:
            true = paths.states[paths.latest(subject, times)]
            draw_outcomes(study, (self._coefficients, self._seed), frame, (true, model), self._rng)
        return _assemble(study, frame, subject, kinds, unsure)


def _coarsen(study: Study, seen: NDArray, model: NDArray) -> pd.Index:
    """Where the real row had the code of a set, so has the new one, if its state is in that."""
    panel, graph, codes = study.panel, study.graph, seen.copy()
    if panel.state_sets:
        which, real = pd.factorize(panel.rows[panel.state_column])
        found = [None if label in graph.labels else find(label, panel.state_sets) for label in real]
        code_of = np.array([*(-1 if at is None else at for at in found), -1])[which][
            study.histories.rows[model]
        ]
        for index, members in enumerate(panel.state_sets.values()):
            inside = np.isin(seen, [state_number(label, graph, "") for label in members])
            codes[(code_of == index) & (model >= 0) & inside] = len(graph.labels) + index
    return _labels((*graph.labels, *panel.state_sets), codes)


def _assemble(
    study: Study, frame: pd.DataFrame, subject: NDArray, kinds: NDArray, unsure: NDArray
) -> PanelData:
    panel = study.panel
    options: dict[str, Any] = {
        "exact": panel.exact,
        "state_sets": panel.state_sets,
        "delayed_entry": panel.delayed_entry,
        "missing": "keep"
        if panel.missing in KEEPING or frame[panel.state_column].hasnans
        else "raise",
    }
    extra = {}
    if study.specification.signs.visit_rates:
        extra["obstype"] = OBSTYPE_NAMES[kinds]
    elif (panel.obstypes != VISIT).any():
        extra["obstype"] = kinds
    if study.design.process.errors:
        extra["verified"] = ~unsure
    if panel.origins is not None:
        extra["origin"] = panel.origins[subject]
    options |= panel.survey_columns
    if (study.weights != 1).any() and panel.survey is None:
        extra["weights"] = study.weights[subject]
    for option, values in extra.items():
        name = panel.columns.get(option)
        options[option] = name = (
            name if name in frame.columns else unused_name(option, frame.columns)
        )
        frame[name] = values
    with silenced(DataWarning):  # they were given for the real panel
        return PanelData(
            frame,
            panel.subject_column,
            time=panel.time_column,
            state=panel.state_column,
            **options,
        )
