"""Simulating what is seen of hidden states: prompted visits, and the values of outcomes."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms.data.hidden._emissions import is_origin
from pymc_ms.design._covariates import Covariates
from pymc_ms.design._study import Study
from pymc_ms.design.coefficients._kinds import READING
from pymc_ms.design.formulas._parsing import columns_named
from pymc_ms.errors import ModelError
from pymc_ms.simulation._paths import Paths
from pymc_ms.simulation._planned_visits import Schedule

_MOST_VISITS = 50_000_000


def scheduled_only(study: Study, schedule: Schedule) -> Schedule:
    """Without the prompted visits, but for first and last rows, and changes of covariates."""
    covariates = study.design.covariates
    is_prompted = study.panel.prompted[study.histories.rows[schedule.model]]
    for name in set(covariates.rows.columns) - set(covariates.advancing):
        is_prompted &= (
            np.diff(pd.factorize(covariates.rows[name])[0][schedule.source], prepend=-2) == 0
        )
    is_first = study.histories.rows[schedule.source] == study.panel.bounds[schedule.subject]
    is_first &= schedule.times <= study.panel.times[study.panel.bounds[schedule.subject]]
    return schedule.only(~is_prompted | is_first | (np.diff(schedule.subject, append=-1) != 0))


def prompted_visits(
    study: Study, schedule: Schedule, parameters: NDArray, paths: Paths, rng: np.random.Generator
) -> Schedule:
    """A Poisson process along each path. ``parameters`` hold from each time of the schedule."""
    emitter, histories = study.design.emitter, study.histories
    assert emitter is not None
    planned = schedule.subject + 1j * schedule.times
    edges = np.unique(np.r_[planned, paths.subject + 1j * paths.times])
    subject, begins = edges.real.astype(int), edges.imag
    piece = np.searchsorted(planned, edges, "right") - 1
    lengths = np.diff(begins, append=0.0) * (np.diff(subject, append=-1) == 0)
    is_watched = begins >= study.panel.times[study.panel.bounds[subject]]
    states, rates = paths.states[paths.latest(subject, begins)], np.zeros(len(edges))
    for state, slot in emitter.rate_slots.items():
        own = (states == state) & is_watched & (lengths > 0)
        rates[own] = np.exp(np.minimum(parameters[piece[own], slot], 600))
    if not rates @ lengths <= _MOST_VISITS:
        raise ModelError(
            f"At these values there are over {_MOST_VISITS:,} prompted visits, so they cannot be "
            "simulated. Check the visit rates, or their priors, against the unit of time."
        )
    at = np.repeat(np.arange(len(edges)), rng.poisson(rates * lengths))
    # Each is recorded as some real prompted visit was; or else as the subject's last row.
    real = np.flatnonzero(study.panel.prompted[histories.rows] & ~is_origin(histories))
    real = np.setdiff1d(
        real, np.r_[histories.bounds[:-1], np.flatnonzero(is_origin(histories)) + 1]
    )
    models = rng.choice(real, len(at)) if len(real) else histories.bounds[subject[at] + 1] - 1
    times = begins[at] + lengths[at] * rng.random(len(at))
    return Schedule(subject[at], times, schedule.source[piece[at]], models, np.full(len(at), -1))


def draw_outcomes(
    study: Study,
    point: tuple[NDArray, int],
    frame: pd.DataFrame,
    rows: tuple[NDArray, NDArray],
    rng: np.random.Generator,
) -> None:
    """Fill in a frame's outcomes. ``rows`` gives each row's true state, and real position or −1.

    A row has a value where the real row had one. A timed move has one if any real move did.
    """
    emitter, seen, (states, models) = study.design.emitter, study.design.covariates.seen, rows
    assert emitter is not None
    assert seen is not None
    histories, signs = study.histories, emitter.signs
    is_jump = np.array([bool(own.jump_from) for own in histories.observations])[histories.codes]
    has_value = ~np.isnan(seen.values) | study.panel.is_schedule
    at_moves = has_value[is_jump].any(axis=0) | study.panel.is_schedule
    has_value = np.vstack([has_value, at_moves])[models]
    values = np.full(has_value.shape, np.nan)
    formulas = [formula for formula, use in study.specification.formulas if use == READING]
    read = [name for formula in formulas for name in columns_named(formula, frame.columns).values()]
    known = np.flatnonzero(frame[read].notna().all(axis=1) & has_value.any(axis=1))
    design = study.design.on(Covariates.of_profiles(frame.iloc[known], [READING]))
    parameters = design.parameters_with_new_groups(*point) if len(known) else np.empty((0, 0))
    for marker, slots in zip(signs.markers, emitter.slots, strict=True):
        place = signs.columns.index(marker.column)
        if (own := (states[known] == marker.state) & has_value[known, place]).any():
            values[known[own], place] = marker.outcome.draw(parameters[own][:, slots].T, rng)
    for name, column in zip(signs.columns, values.T, strict=True):
        frame[name] = column
