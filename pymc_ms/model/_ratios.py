"""The design of a ``ph=`` formula, which may use times and events that are not columns."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.errors import ModelError
from pymc_ms.families._base import Family
from pymc_ms.model._covariates import GAP, Covariates
from pymc_ms.model._formulas import mentioned

ENTRY_TIME, DURATION, CALENDAR = "entry_time", "duration", "t"
_HIGHEST_POWER = 3


def times_used(family: Family) -> dict[str, str | None]:
    """The names of the earlier times that the family's hazard depends on, and their events."""
    happened = sorted(family._event.happened) if family._event else []
    times = {ENTRY_TIME: None, **{f"{event}_time": event for event in happened}}
    return {name: event for name, event in times.items() if name in mentioned(family._ph or "")}


class Ratio:
    """A log hazard ratio, as a sum of terms that each multiply a power of one time, or none.

    The formula is coded against an intercept, which is then left out.
    """

    def __init__(self, covariates: Covariates, family: Family, formula: str, where: str) -> None:
        self._formula, self._where = formula + " + 1", where
        running = [name for name in (DURATION, CALENDAR) if name in mentioned(formula)]
        self._degrees = dict.fromkeys(times_used(family), 1) | dict.fromkeys(
            running, _HIGHEST_POWER
        )
        self._given = dict.fromkeys(self._degrees, 0.0) | _event_values(family, where)
        _check_names(formula, set(self._given), covariates, where)
        terms, values, by_time = self._expand(covariates)
        for scale in (-97.0, 1e3, 0.013) if self._degrees else ():
            point = {name: scale * (1 + index) for index, name in enumerate(self._degrees)}
            parts = [values, *(point[name] ** power * m for (name, power), m in by_time.items())]
            if (
                np.abs(self._at(covariates, point)[1] - sum(parts)) > 1e-9 * sum(map(abs, parts))
            ).any():
                raise ModelError(_not_polynomial(where, set(self._degrees), formula))
        # The effect of an event that has not happened is no term of this transition.
        self._acts = np.any([values, *by_time.values()], axis=(0, 1))
        self._acts |= np.array([mentioned(term).isdisjoint(self._given) for term in terms], bool)
        self.terms = [term for term, acts in zip(terms, self._acts, strict=True) if acts]
        #: The times, each with a power, that some term multiplies.
        self.times = [key for key, m in by_time.items() if key[0] not in running or m.any()]

    def matrices(self, covariates: Covariates) -> tuple[NDArray, dict[tuple[str, int], NDArray]]:
        """The terms' values with every time at 0, and what multiplies each of `times`."""
        _, values, by_time = self._expand(covariates)
        return values[:, self._acts], {key: by_time[key][:, self._acts] for key in self.times}

    def _at(self, covariates: Covariates, times: Mapping[str, float]) -> tuple[list[str], NDArray]:
        terms, values = covariates.matrix(self._formula, self._where, GAP, {**self._given, **times})
        return terms[1:], values[:, 1:]

    def _expand(
        self, covariates: Covariates
    ) -> tuple[list[str], NDArray, dict[tuple[str, int], NDArray]]:
        terms, values = self._at(covariates, {})
        by_time: dict[tuple[str, int], NDArray] = {}
        for name, degree in self._degrees.items():
            points = np.arange(1.0, degree + 1)
            gains = np.array([self._at(covariates, {name: point})[1] - values for point in points])
            inverse = np.linalg.inv(points[:, None] ** np.arange(1, degree + 1))
            factors = np.tensordot(inverse, gains, 1)
            factors[np.abs(factors) < 1e-12 * (np.abs(gains).max(axis=0) + np.abs(values))] = 0.0
            by_time |= {(name, power + 1): factor for power, factor in enumerate(factors)}
        return terms, values, by_time


def _not_polynomial(where: str, names: set[str], formula: str) -> str:
    if names.isdisjoint({DURATION, CALENDAR}):
        return f"{where}: {listing(sorted(names))} must enter linearly in {formula!r}."
    return (
        f"{where}: in {formula!r}, a term may hold one of duration and t, up to the power "
        f"{_HIGHEST_POWER}, as in 'x:duration + x:I(duration**2)'. Earlier times enter linearly. "
        "For an effect of log time, put the covariate on a Weibull's shape."
    )


def _event_values(family: Family, where: str) -> dict[str, float]:
    """The events that the formula names, and their times at 0."""
    edge, names = family._event, mentioned(family._ph or "")
    if edge is None:
        return {}
    values: dict[str, float] = {}
    for event in edge.events:
        used = {event: float(event in edge.happened), f"{event}_time": 0.0}
        if names & set(used) and (event == edge.name or event not in edge.after):
            raise ModelError(
                f"{where}: {show(event)} cannot happen before {show(edge.name)}, so it can have no "
                "effect on that. Remove it from effects=."
            )
        values |= {name: value for name, value in used.items() if name in names}
    return values


def _check_names(formula: str, given: set[str], covariates: Covariates, where: str) -> None:
    if clashes := given.intersection(covariates.available) - covariates.time_names:
        raise ModelError(
            f"{where}: {listing(sorted(clashes))} is reserved here, for an event or a time. Rename "
            "that column."
        )
    for inside in re.findall(r"\b(?!I\(|Q\()\w+\(([^)]*)", formula):
        if wrapped := given & mentioned(inside):
            raise ModelError(_not_polynomial(where, wrapped, formula))
