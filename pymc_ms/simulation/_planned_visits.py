"""The times at which the fitted subjects would be seen in a simulation."""

from collections.abc import Callable
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from pymc_ms.data._columns import changes
from pymc_ms.design._study import Study
from pymc_ms.simulation._donors import Donors, Visits

_DONORS: WeakKeyDictionary[Study, Donors] = WeakKeyDictionary()


class Schedule(NamedTuple):
    """Planned times, sorted by subject and time. They begin where the histories do."""

    subject: NDArray
    times: NDArray
    #: The position in the histories whose covariates hold.
    source: NDArray
    #: The position whose way of observing is copied: the subject's own, or a donor's.
    model: NDArray
    #: The state that is recorded, where later visits already depend on it; otherwise −1.
    seen: NDArray

    @property
    def bounds(self) -> NDArray:
        return np.r_[0, np.cumsum(np.bincount(self.subject))]

    def only(self, chosen: NDArray) -> "Schedule":
        return Schedule(*(column[chosen] for column in self))


def donors_of(study: Study) -> Donors:
    """Made once for all of a study's simulations."""
    if study not in _DONORS:
        _DONORS[study] = Donors(study)
    return _DONORS[study]


def given_visits(study: Study) -> Schedule:
    """The rows as they stand."""
    histories, own = study.histories, np.arange(len(study.histories.times))
    return Schedule(histories.subject_of, histories.times, own, own, np.full(len(own), -1))


def plan_visits(study: Study, rng: np.random.Generator) -> Schedule:
    """The real visits; and after a subject's absorption, visits like those of others."""
    donors, given = donors_of(study), given_visits(study)
    follow_up, periods = donors.follow_up, study.design.covariates.periods
    carries = donors.is_watched | (np.diff(periods, prepend=-1) > 0)
    parts = [given.only(~donors.is_cut & (~donors.is_move | carries))]
    planned = np.maximum.accumulate(np.where(donors.is_planned, given.source, 0))
    last = follow_up.last[donors.is_closed]
    visits = donors.visits(planned[last])
    least = np.where(donors.is_cut[last], given.times[last] - visits.times, -1.0)
    while len(least):
        times, models = donors.draw(visits, least, rng)
        visits, part = _advance(donors, visits, times, models)
        parts.append(part)
        least = np.full(len(part.times), -1.0)
    return _joined(donors, parts)


def follows_states(study: Study) -> bool:
    """Whether visits depend on the state last seen, and can do so in a simulation.

    That needs paths that can be drawn before their visits are known.
    """
    donors, covariates = donors_of(study), study.design.covariates
    starts_gap = study.histories.starts_gap
    later = 1 + np.flatnonzero(starts_gap[:-1] & starts_gap[1:])
    grown = covariates.advancing if covariates.grows else ()
    held = (values for name, values in covariates.rows.items() if name not in grown)
    return (
        not donors.is_watched
        and not isinstance(study.design.process.piecewise, str)
        and not any(changes(values, later).any() for values in held)
        and donors.tree.reads_state
    )


def to_horizon(study: Study) -> Schedule:
    """The rows up to each subject's first, and one as late as any visit can be."""
    donors, given = donors_of(study), given_visits(study)
    follow_up = donors.follow_up
    subject = np.flatnonzero(follow_up.lengths > 0)
    first, times = follow_up.first[subject], np.maximum(donors.horizon, given.times[follow_up.last])
    ends = Schedule(subject, times[subject], first, first, given.seen[first])
    return _joined(donors, [given.only(given.source <= follow_up.first[given.subject]), ends])


def follow_states(
    study: Study, read: Callable[[Schedule], NDArray], rng: np.random.Generator
) -> Schedule:
    """Visits that follow the simulated states.

    A subject keeps its real visits until its states call for others than its real states did.
    """
    donors, given = donors_of(study), given_visits(study)
    first = donors.follow_up.first
    parts = [given.only(given.source < first[given.subject]), given.only(first)]
    visits, own = donors.visits(first), first
    while len(own):
        part = parts[-1]
        part.seen[:] = read(part)
        visits = visits._replace(
            seen=np.where(donors.is_single[part.model], part.seen, visits.seen)
        )
        goes_on = ~np.isin(part.seen, list(donors.closing))
        goes_on &= donors.follow_up.lengths[visits.subject] > 0
        visits, own = visits.only(goes_on), own[goes_on]
        following = donors.following[own]
        agrees = (own >= 0) & (donors.leaf(visits) == donors.leaf(donors.visits(own)))
        agrees &= (following >= 0) | ~donors.is_closed[visits.subject]
        is_cut = agrees & (following >= 0) & donors.is_cut[following]
        times = np.where(following < 0, np.nan, given.times[following])
        keeps, models = agrees & ~is_cut, following.copy()
        least = np.where(is_cut, times - visits.times, -1.0)
        times[~keeps], models[~keeps] = donors.draw(visits.only(~keeps), least[~keeps], rng)
        own = np.where(keeps, following, -1)[np.isfinite(times)]
        visits, part = _advance(donors, visits, times, models)
        parts.append(part._replace(source=np.where(own < 0, part.source, own)))
    schedule = _joined(donors, parts)
    end = schedule.times[schedule.bounds[1:] - 1]
    is_blank = ~donors.is_planned & ~donors.is_move & (given.source > first[given.subject])
    return _joined(donors, [schedule, given.only(is_blank & (given.times < end[given.subject]))])


def _advance(
    donors: Donors, visits: Visits, times: NDArray, models: NDArray
) -> tuple[Visits, Schedule]:
    """Go on to the next visits of those who have one."""
    visits = Visits(visits.subject, times, times - visits.times, visits.seen)
    visits, models = visits.only(np.isfinite(times)), models[np.isfinite(times)]
    source = donors.source(visits.subject, visits.times)
    models = np.where(models < 0, donors.usual(visits.subject), models)
    return visits, Schedule(visits.subject, visits.times, source, models, np.full(len(source), -1))


def _joined(donors: Donors, parts: list[Schedule]) -> Schedule:
    """In order, one row at a time. A real last row that others follow gives up its covariates."""
    schedule = Schedule(*map(np.concatenate, zip(*parts, strict=True)))
    schedule = schedule.only(
        np.unique(schedule.subject + 1j * schedule.times, return_index=True)[1]
    )
    is_followed = np.diff(schedule.subject, append=-1) == 0
    is_last = schedule.source == donors.follow_up.last[schedule.subject]
    return schedule._replace(source=schedule.source - (is_followed & is_last))
