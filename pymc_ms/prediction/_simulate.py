"""The panel that a schedule of visits would see of random paths."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.data._columns import CONTINUOUS, ENTRY, VISIT
from pymc_ms.data._follow_up import FollowUp
from pymc_ms.data._labels import find, state_number
from pymc_ms.data._panel import PanelData, unused_name
from pymc_ms.likelihood.sojourns._sojourns import Paths
from pymc_ms.model._problem import Problem
from pymc_ms.model._schedule import Schedule, draw_paths, plan_visits, reading_probabilities
from pymc_ms.prediction._population import parameters_with_new_groups
from pymc_ms.prediction._simulate_events import observe_events


def simulate(problem: Problem, coefficients: NDArray, rng: np.random.Generator) -> Any:
    """A new panel for the problem's subjects, covariates and ways of observing."""
    problem.require_data()
    parameters = parameters_with_new_groups(problem.design, coefficients, int(rng.integers(2**63)))
    schedule = plan_visits(problem, rng)
    paths = draw_paths(problem, parameters, schedule, rng)
    if problem.panel._events is None:
        panel = _observe(problem, parameters, schedule, paths, rng)
    else:
        panel = observe_events(problem, schedule, paths)
    names = panel._subject_column, panel._time_column, panel._state_column
    columns = (
        problem.panel.subjects[paths.subject],
        paths.times,
        _labels(problem.graph.labels, paths.states),
    )
    panel._paths = pd.DataFrame(dict(zip(names, columns, strict=True)))
    return panel


def _labels(labels: tuple[object, ...], codes: NDArray) -> pd.Index:
    return pd.Index(labels, tupleize_cols=False)[codes]


def _recorded_exactly(problem: Problem) -> NDArray:
    """By state: it is in exact=, or it is absorbing and all its rows are marked as entries."""
    graph, observations = problem.graph, problem.histories.observations
    exact = {state_number(label, graph, "in exact=") for label in problem.panel._exact}
    for state in graph.absorbing:
        own = [bool(seen.jump_from) for seen in observations if seen.states == {state}]
        exact |= {state} if own and all(own) else set()
    return np.isin(np.arange(len(graph.labels)), list(exact))


def _observe(
    problem: Problem,
    parameters: NDArray,
    schedule: Schedule,
    paths: Paths,
    rng: np.random.Generator,
) -> PanelData:
    panel, histories, graph = problem.panel, problem.histories, problem.graph
    follow_up, exact = FollowUp(graph, histories, problem.weights), _recorded_exactly(problem)
    visits = Schedule(
        *(column[schedule.source >= follow_up.first[schedule.subject]] for column in schedule)
    )
    is_first = np.diff(visits.subject, prepend=-1) > 0
    watched = (panel._obstypes[histories.rows[visits.model]] == CONTINUOUS) & ~is_first

    # A move is a row of its own if it is watched, or into an exact state.
    begins = follow_up.begins if panel._delayed_entry else histories.times[histories.bounds[:-1]]
    moves = np.flatnonzero(paths.times > begins[paths.subject])
    following = np.searchsorted(
        visits.subject + 1j * visits.times, paths.subject[moves] + 1j * paths.times[moves]
    )
    following = np.minimum(following, visits.bounds[1:][paths.subject[moves]] - 1)
    recorded = watched[following] | exact[paths.states[moves]]
    moves, following = moves[recorded], following[recorded]

    def merged(at_visits: NDArray, at_moves: NDArray | int) -> NDArray:
        return np.insert(at_visits, following, at_moves)

    subject = merged(visits.subject, paths.subject[moves])
    times = merged(visits.times, paths.times[moves])
    true = merged(paths.states[paths.latest(visits.subject, visits.times)], paths.states[moves])
    source = merged(visits.source, visits.source[following - ~is_first[following]])
    model = merged(visits.model, -1)
    kinds = merged(
        np.where(watched, CONTINUOUS, VISIT), np.where(watched[following], CONTINUOUS, ENTRY)
    )
    ended = np.isin(true, list(graph.absorbing))
    kept = ~(np.roll(ended, 1) & (np.diff(subject, prepend=-1) == 0))
    subject, times, true, source, model, kinds = (
        a[kept] for a in (subject, times, true, source, model, kinds)
    )

    unsure = np.array([bool(seen.reading) for seen in histories.observations])[
        histories.codes[model]
    ] & (model >= 0)
    seen = true.copy()
    if unsure.any():
        own = parameters[problem.design.covariates.periods[source[unsure]]]
        chances = reading_probabilities(problem.design.process, own, true[unsure]).cumsum(axis=1)
        seen[unsure] = (chances[:, :-1] < rng.random((len(own), 1))).sum(axis=1)
    labels = _coarsen(problem, seen, model)
    starts = np.flatnonzero(np.diff(subject, prepend=-1))
    given = starts[
        histories.before_entry[histories.bounds[:-1]]
        | (not problem.design.process.initial) & (follow_up.first == histories.bounds[:-1])
    ]
    frame = panel._rows.iloc[histories.rows[source]].reset_index(drop=True)
    if unsure[given].any():  # the likelihood is conditional on these readings
        labels = labels.to_numpy(object, copy=True)
        labels[given] = frame[panel._state_column].to_numpy(object)[given]
    kinds[given] = panel._obstypes[histories.rows[source[given]]]
    return _assemble(problem, frame, (subject, times, labels), kinds, unsure)


def _coarsen(problem: Problem, seen: NDArray, model: NDArray) -> pd.Index:
    """Where the real row had the code of a set, so has the new one, if its state is in that."""
    panel, graph, codes = problem.panel, problem.graph, seen.copy()
    if panel._state_sets:
        which, real = pd.factorize(panel._rows[panel._state_column])
        found = [
            None if label in graph.labels else find(label, panel._state_sets) for label in real
        ]
        code_of = np.array([-1 if at is None else at for at in found])[which][
            problem.histories.rows[model]
        ]
        for index, members in enumerate(panel._state_sets.values()):
            inside = np.isin(seen, [state_number(label, graph, "") for label in members])
            codes[(code_of == index) & (model >= 0) & inside] = len(graph.labels) + index
    return _labels((*graph.labels, *panel._state_sets), codes)


def _assemble(
    problem: Problem,
    frame: pd.DataFrame,
    rows: tuple[NDArray, NDArray, object],
    kinds: NDArray,
    unsure: NDArray,
) -> PanelData:
    panel, (subject, times, labels) = problem.panel, rows
    frame[panel._time_column], frame[panel._state_column] = times, labels
    options: dict[str, Any] = {
        "exact": panel._exact,
        "state_sets": panel._state_sets,
        "delayed_entry": panel._delayed_entry,
    }
    extra = {}
    if (panel._obstypes != VISIT).any():
        extra["obstype"] = kinds
    if problem.design.process.errors:
        extra["verified"] = ~unsure
    if panel._origins is not None:
        extra["origin"] = panel._origins[subject]
    if (problem.weights != 1).any():
        extra["weights"] = problem.weights[subject]
    for option, values in extra.items():
        name = panel._columns.get(option)
        options[option] = name = (
            name if name in frame.columns else unused_name(option, frame.columns)
        )
        frame[name] = values
    return type(panel)(
        frame, panel._subject_column, time=panel._time_column, state=panel._state_column, **options
    )
