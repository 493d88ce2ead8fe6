"""Reading the options that predictions share: for whom, from when, and which covariates advance."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_ms._messages import count, listing, show, suggestion, warn
from pymc_ms.data._columns import column_like
from pymc_ms.design._study import Study
from pymc_ms.errors import DataError, FitWarning, ModelError
from pymc_ms.prediction._estimand import read_number
from pymc_ms.prediction.covariates._growth import grows_in_a_mixture
from pymc_ms.prediction.covariates._population import Population, read_profiles
from pymc_ms.prediction.covariates._scenario import columns_read, read_scenario

Profiles: TypeAlias = pd.DataFrame | pd.Series | Mapping[Hashable, ArrayLike] | None
Standardize: TypeAlias = Mapping[Hashable, ArrayLike] | None
Changes: TypeAlias = Mapping[float, Mapping[Hashable, object]] | None
#: A state, or each one's probability.
FirstState: TypeAlias = Hashable | Mapping[Hashable, float]


class Request(NamedTuple):
    """The shared options, as the user gave them."""

    profiles: Any = None
    start: Any = None
    state: Any = None
    since_start: bool = False
    advance: Mapping[Hashable, float] | None = None
    duration: float | None = None
    standardize: Any = None
    changes: Any = None
    bootstrap: bool = False

    def under(self, standardize: Any, changes: Any, bootstrap: bool) -> "Request":
        """With the options that set covariates."""
        return self._replace(standardize=standardize, changes=changes, bootstrap=bootstrap)


def read_length(horizon: Any) -> float:
    """A horizon that is a length of time; None is infinity."""
    if horizon is not None and not (isinstance(horizon, int | float | np.number) and horizon > 0):
        raise ModelError(f"horizon= is one positive length of time, or None; got {horizon!r}.")
    return math.inf if horizon is None else float(horizon)


def origins_of(study: Study, request: Request, matter: bool, remedy: str = "start=") -> NDArray:
    """Each fitted subject's origin; or one for all, with a warning if it is a guess."""
    earliest, latest = study.origin_range
    if request.profiles is None and study.has_data:
        return study.histories.origins
    if matter and earliest < latest:
        warn(
            f"The subjects' origins range from {earliest:g} to {latest:g}, and a profile has none "
            f"of its own. It is taken to enter its first state at {study.default_start:g} on "
            f"the panel's scale. Give {remedy} to say what is meant.",
            FitWarning,
        )
    return np.array([study.default_start])


def read_starts(study: Study, request: Request, is_relative: bool) -> NDArray:
    """By fitted subject, or one for all. ``is_relative`` says that times count from there."""
    if not isinstance(request.since_start, bool | np.bool_):
        raise ModelError(f"since_start= is True or False, not {request.since_start!r}.")
    if request.start is None:
        return origins_of(
            study, request, study.is_dated or not is_relative or bool(request.changes)
        )
    return np.array([read_number(request.start, "start")])


def check_clock(study: Study, times: NDArray, cause: str) -> None:
    """Refuse a time before 0, if a clock reads the panel's time."""
    if times.min() < 0 and any(h.family.clock == "forward" for h in study.design.hazards):
        raise ModelError(f"{cause} leads back to {times.min():g}, but a forward clock starts at 0.")


def counts_from_start(
    study: Study, request: Request, starts: NDArray, times: NDArray, option: str
) -> bool:
    """Whether some times count from the starts. Those that come before a start are reported."""
    is_horizon = option == "horizon"
    own = starts[study.weights > 0] if len(starts) > 1 and request.start is None else starts
    if request.since_start or request.start is not None or np.ptp(own) == 0:
        begin = 0.0 if request.since_start else own.max()
        if times.min() < begin or (is_horizon and times.min() == begin):
            meaning = (
                "With since_start=True it is a length of time, so it must be positive."
                if request.since_start
                else "It is a time on the panel's own scale, not a length: give a later one, or "
                "pass since_start=True to count from the start."
            )
            raise ModelError(
                f"{option}= has {times.min():g}, but the prediction starts at {begin:g}. {meaning}"
            )
        return request.since_start
    spread = f"the subjects' origins, which range from {own.min():g} to {own.max():g}"
    is_early = times.max() <= own.min() if is_horizon else times.max() < own.min()
    if is_early and times.min() >= 0:
        counts_from_start(study, request._replace(since_start=True), starts, times, option)
        warn(
            f"{option}= lies before {spread}, so it is taken to count from each subject's own "
            "origin. Pass since_start=True to say so, or give times on the panel's scale.",
            FitWarning,
        )
        return True
    if late := int((own > times.min()).sum()):
        warn(
            f"{option}= has {times.min():g} on the panel's scale, which is before {late:,} of "
            f"{spread}. Until its origin a subject is taken to be in its first state, and to spend "
            "no time there. Pass since_start=True to count from each origin, or start= for a "
            "common one.",
            FitWarning,
        )
    return False


def population_for(
    study: Study,
    request: Request,
    starts: NDArray,
    is_relative: bool,
    apart: list[NDArray] | None = None,
) -> Population:
    """The units. Those that differ only in their starts are merged, where that changes nothing."""
    profiles = read_profiles(request.profiles)
    slopes = read_slopes(study, request.advance)
    check_clock(study, starts, "The start")
    scenario = read_scenario(
        study, profiles, request.standardize, request.changes, request.bootstrap
    )
    if profiles is not None:
        if request.advance is None:
            _warn_of_drift(study)
        slopes = _in_profiles(study, profiles, slopes, starts, is_relative)
        return Population(study, profiles, starts=starts, slopes=slopes, scenario=scenario)
    on_calendar = study.is_dated or any(f.clock == "forward" for f in study.specification.families)
    keys = [
        np.zeros(len(study.weights))
        + starts * (on_calendar or not is_relative or bool(scenario.changes))
    ]
    population = Population(
        study,
        None,
        np.column_stack(keys + (apart or [])),
        starts=starts,
        slopes=slopes,
        scenario=scenario,
    )
    _warn_of_changes(study, [*slopes, *study.design.covariates.advancing, *scenario.columns])
    return population


def read_slopes(study: Study, advance: Any) -> dict[Hashable, float]:
    """The slope of each column that is to advance."""
    covariates = study.design.covariates
    read = columns_read(study, covariates.rows.columns)
    if advance is None:
        found = {name: slope for name, slope in covariates.advancing.items() if name in read}
        if held := [name for name in found if covariates.is_categorical(name)]:
            warn(
                f"{listing(held)} advances with time, but a formula takes its values as levels, so "
                "the prediction holds it still. Use it as a number, or pass advance={}.",
                FitWarning,
            )
        return {name: slope for name, slope in found.items() if name not in held}
    if not isinstance(advance, Mapping):
        raise ModelError(
            "advance= maps columns to their growth in a unit of time, as in {'age': 1}; {} holds "
            f"all still. Got {advance!r}."
        )
    for name, slope in advance.items():
        if name not in read:
            raise ModelError(
                f"{show(name)} in advance= is not a covariate of the hazards."
                f"{suggestion(name, read)} Those are {listing(read, 20) or 'none'}."
            )
        is_number = covariates.rows[name].dtype.kind in "iuf" and isinstance(slope, Real)
        if not is_number or covariates.is_categorical(name) or not math.isfinite(slope):
            raise ModelError(
                f"advance= takes a finite slope for a column that is used as a number; got "
                f"{slope!r} for {show(name)}."
            )
    slopes = {name: float(slope) for name, slope in advance.items() if slope}
    if slopes and grows_in_a_mixture(study.design):
        found = read_slopes(study, None)
        if set(found) == set(slopes) and np.allclose([found[n] / slopes[n] for n in found], 1):
            return found
        raise ModelError(
            "With branching= and Model(advance=True), covariates grow as they do in the data, or "
            "not at all. Leave advance= out, or pass advance={}."
        )
    return slopes


def _in_profiles(
    study: Study,
    profiles: pd.DataFrame,
    slopes: Mapping[Hashable, float],
    starts: NDArray,
    is_relative: bool,
) -> dict[Hashable, float]:
    """The slopes under the profiles' own names. The time column is filled in, if it is absent."""
    found, time = {}, study.panel.time_column
    for name, slope in slopes.items():
        own = column_like(profiles, name)
        if own is None and name == time:
            profiles[name], own = starts + np.zeros(len(profiles)), name
        if own is not None:
            values = pd.to_numeric(profiles[own], errors="coerce").to_numpy(float)
            if not np.isfinite(values).all():
                raise DataError(
                    f"{show(own)} advances with time, so each profile needs a number for it; got "
                    f"{listing(profiles[own][~np.isfinite(values)])}."
                )
            if study.is_dated or not is_relative:
                _warn_of_start(study, name, values, starts + 0 * values)
            found[own] = slope
    return found


def _warn_of_start(study: Study, name: Hashable, values: NDArray, start: NDArray) -> None:
    """On an age scale, a covariate that is the age says when a profile starts. So does start=."""
    covariates = study.design.covariates
    is_staggered = np.ptp(study.panel.times[study.panel.bounds[:-1]]) > 0
    if name == study.panel.time_column:
        expected, slack = start, 1e-9 * study.exposure.span
    elif study.has_data and name in covariates.advancing and (study.is_dated or is_staggered):
        assert covariates.times is not None
        slope, own = covariates.advancing[name], covariates.rows[name].to_numpy(float)
        offsets = own - slope * covariates.times
        slack = np.nanmax(offsets) - np.nanmin(offsets)
        if slack > 0.05 * (np.nanmax(own) - np.nanmin(own)):
            return
        expected, slack = np.nanmean(offsets) + slope * start, slack + 1e-6 * np.nanmax(np.abs(own))
    else:
        return
    if (differs := np.abs(values - expected) > slack).any():
        warn(
            f"In the data {show(name)} follows the panel's time, and is {expected[differs][0]:.6g} "
            f"at {start[differs][0]:g}, where this prediction starts. A profile has "
            f"{values[differs][0]:g}, and grows from that. Give the start= that goes with it.",
            FitWarning,
        )


def _warn_of_changes(study: Study, advancing: list[Hashable]) -> None:
    """The average holds each covariate at its first value, which later rows may contradict."""
    histories, rows = study.histories, study.design.covariates.rows
    subject, changing = histories.subject_of[histories.starts_gap], {}
    for name in columns_read(study, rows.columns):
        if name not in advancing:
            distinct = rows[name][histories.starts_gap].groupby(subject).nunique()
            changing[name] = int((distinct > 1).sum())
    if names := [name for name, size in changing.items() if size]:
        warn(
            f"{listing(names)} changes during the follow-up of "
            f"{count(max(changing.values()), 'subject')}. The average holds it at each subject's "
            "first value, which may be a mere placeholder, so it is not the cohort's own curve. "
            "Give profiles= with the values to predict at.",
            FitWarning,
        )


def _warn_of_drift(study: Study) -> None:
    """A column that was computed from age moves one way with time, but along no common line."""
    histories, covariates, drifting = study.histories, study.design.covariates, []
    gaps = np.flatnonzero(histories.starts_gap & np.roll(histories.starts_gap, -1))
    gaps = gaps[histories.rows[gaps] != histories.rows[gaps + 1]]
    subject = histories.subject_of[gaps]
    for name in columns_read(study, covariates.rows.columns) if study.has_data else ():
        values = covariates.rows[name]
        if name in covariates.advancing or values.dtype.kind not in "iuf" or values.nunique() < 10:
            continue
        signs = np.nan_to_num(np.sign(np.diff(values.to_numpy(float))[gaps]))
        moving = np.isin(subject, subject[signs != 0]).sum()
        if abs(signs.sum()) >= max(10, 0.98 * np.abs(signs).sum(), 0.4 * moving):
            drifting.append(name)
    if drifting:
        warn(
            f"{listing(drifting)} moves steadily with time in the data, but not at one slope, so "
            "the prediction holds it still. If it was computed from a covariate that advances, "
            "write that in the formula instead, as in 'age:sex' or 'I(age**2)'. If holding it is "
            "meant, say with advance= what grows.",
            FitWarning,
        )
