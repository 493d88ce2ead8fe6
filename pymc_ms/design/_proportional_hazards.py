"""The design of a ``ph=`` formula, which may use times and events that are not columns."""

import re
from collections.abc import Mapping

import numpy as np
from formulaic.errors import FormulaicError
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.design._covariates import GAP, Covariates
from pymc_ms.design.formulas._parsing import columns_named, explain, mentioned
from pymc_ms.design.formulas._time_terms import (
    Threshold,
    TimeTerms,
    UnsupportedTermError,
    compared_names,
    read_time_terms,
)
from pymc_ms.errors import ModelError
from pymc_ms.families._base import FamilyData

ENTRY_TIME, DURATION, CALENDAR = "entry_time", "duration", "t"
_HIGHEST_POWER = 3
#: A time with a power, or a step.
Time = tuple[str, int] | Threshold


def times_used(family: FamilyData) -> dict[str, str | None]:
    """The names of the earlier times that the family's hazard depends on, and their events."""
    happened = sorted(family.event.happened) if family.event else []
    times = {ENTRY_TIME: None, **{f"{event}_time": event for event in happened}}
    return {name: event for name, event in times.items() if name in mentioned(family.ph or "")}


class Ratio:
    """A log hazard ratio, as a sum of terms that each multiply a power of one time, or a step.

    The formula is coded against an intercept, which is then left out.
    """

    def __init__(
        self, covariates: Covariates, family: FamilyData, formula: str, where: str
    ) -> None:
        self._formula, self._where = formula + " + 1", where
        running = [name for name in (DURATION, CALENDAR) if name in mentioned(formula)]
        clocks = {name: name for name in (*times_used(family), *running)}
        events = _event_values(family, where)
        _check_names(formula, {*clocks, *events}, events.keys() - clocks, covariates, where)
        if covariates.grows:  # the time column then runs as t does
            clocks |= dict.fromkeys(steps_in_time_column(formula, where, covariates), CALENDAR)
        #: The names that are not read from columns, with their values when every time is 0.
        self.given = dict.fromkeys(clocks, 0.0) | events
        self._clocks, self._time_terms = clocks, _read(formula, where, clocks)
        #: The steps. One in duration that is not above 0 acts throughout, and is none.
        self.steps = [
            step for step in self._time_terms.thresholds if step.clock == CALENDAR or step.value > 0
        ]
        terms, values, by_time = self._expand(covariates)
        # The effect of an event that has not happened is no term of this transition.
        self._acts = np.any([values, *by_time.values()], axis=(0, 1))
        self._acts |= np.array([mentioned(term).isdisjoint(self.given) for term in terms], bool)
        self._acts |= self._has_step(terms) & np.array(
            [mentioned(t).isdisjoint(events) for t in terms], bool
        )
        self.terms = [term for term, acts in zip(terms, self._acts, strict=True) if acts]
        #: The duration and the panel's time, each with a power that some term multiplies.
        self.time_effects = [
            (clock, power)
            for clock in (DURATION, CALENDAR)
            for power in range(1, _HIGHEST_POWER + 1)
            if (clock, power) in by_time and by_time[clock, power].any()
        ]

    def matrices(self, covariates: Covariates) -> tuple[NDArray, dict[Time, NDArray]]:
        """The terms' values at times of 0 and before any step; and what multiplies each time."""
        _, values, by_time = self._expand(covariates)
        return values[:, self._acts], {key: own[:, self._acts] for key, own in by_time.items()}

    def _at(self, covariates: Covariates, times: Mapping[str, float]) -> tuple[list[str], NDArray]:
        extra = self.given | {name: times.get(clock, 0.0) for name, clock in self._clocks.items()}
        terms, values = covariates.matrix(self._formula, self._where, GAP, extra)
        return terms[1:], values[:, 1:]

    def _has_step(self, terms: list[str]) -> NDArray:
        patterns = [rf"(^|:){re.escape(factor)}($|[:[])" for factor in self._time_terms.stepping]
        return np.array([any(re.search(p, term) for p in patterns) for term in terms], bool)

    def _expand(self, covariates: Covariates) -> tuple[list[str], NDArray, dict[Time, NDArray]]:
        terms, values = self._at(covariates, {})
        has_step = self._has_step(terms)
        by_time: dict[Time, NDArray] = {}
        for clock, degree in self._time_terms.degrees.items():
            if not (degree := degree or int(clock not in (DURATION, CALENDAR))):
                continue
            points = np.arange(1.0, degree + 1)
            gains = np.array([self._at(covariates, {clock: point})[1] - values for point in points])
            inverse = np.linalg.inv(points[:, None] ** np.arange(1, degree + 1))
            factors = np.tensordot(inverse, gains, 1) * ~has_step
            factors[np.abs(factors) < 1e-12 * (np.abs(gains).max(axis=0) + np.abs(values))] = 0.0
            by_time |= {(clock, power + 1): factor for power, factor in enumerate(factors)}
        if not has_step.any():
            return terms, values, by_time
        steps = {c: [step for step in self.steps if step.clock == c] for c in (DURATION, CALENDAR)}
        pieces = {clock: _time_in_each_piece(own, clock) for clock, own in steps.items()}
        early = {clock: times[0] for clock, times in pieces.items()}
        first = self._at(covariates, early)[1]
        for clock, own in steps.items():
            later = [self._at(covariates, early | {clock: time})[1] for time in pieces[clock][1:]]
            by_time |= dict(zip(own, np.diff([first, *later], axis=0) * has_step, strict=True))
        return terms, np.where(has_step, first, values), by_time


def _time_in_each_piece(steps: list[Threshold], clock: str) -> list[float]:
    """A time before the first step, and one after each. Two steps may share a threshold."""
    if not steps:
        return [1.0]
    values = np.array([step.value for step in steps])
    low = 0.0 if clock == DURATION else values[0] - abs(values[0]) - 1
    bounds = np.r_[low, values, values[-1] + abs(values[-1]) + 1]
    return ((bounds[:-1] + bounds[1:]) / 2).tolist()


def steps_in_time_column(formula: str, where: str, covariates: Covariates) -> list[str]:
    """The names under which a formula compares the panel's time column with something."""
    names = [
        name
        for name, column in columns_named(formula, covariates.advancing).items()
        if np.array_equal(covariates.rows[column].to_numpy(), np.asarray(covariates.times))
    ]
    try:
        return sorted(compared_names(formula, where, names)) if names else []
    except (FormulaicError, SyntaxError):  # evaluating the formula says what is wrong with it
        return []


def _read(formula: str, where: str, clocks: Mapping[str, str]) -> TimeTerms:
    highest = {c: _HIGHEST_POWER if c in (DURATION, CALENDAR) else 1 for c in clocks.values()}
    try:
        found = read_time_terms(formula, where, clocks, highest)
    except UnsupportedTermError as error:
        names = {clocks[name] for name in mentioned(error.args[0]) if name in clocks}
        raise ModelError(_not_polynomial(where, names, error.args[0])) from None
    except (FormulaicError, SyntaxError) as error:
        raise ModelError(explain(formula, where, error, [])) from None
    if earlier := {step.clock for step in found.thresholds} - {DURATION, CALENDAR}:
        raise ModelError(_not_polynomial(where, earlier, formula))
    return found


def _not_polynomial(where: str, names: set[str], formula: str) -> str:
    if names.isdisjoint({DURATION, CALENDAR}):
        return f"{where}: {listing(sorted(names))} must enter linearly in {formula!r}."
    return (
        f"{where}: in {formula!r}, a term may hold one of duration and t, up to the power "
        f"{_HIGHEST_POWER}, as in 'x:duration + x:I(duration**2)'; or else steps at fixed numbers, "
        "as in 'x:I(t >= 2)' and 'I((t >= 1) & (t < 2))'. Earlier times enter linearly. For an "
        "effect of log time, put the covariate on a Weibull's shape. For a step at a time of the "
        "subject's own, add a row there at which a covariate changes."
    )


def _event_values(family: FamilyData, where: str) -> dict[str, float]:
    """The events that the formula names, and their times at 0."""
    edge, names = family.event, mentioned(family.ph or "")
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


def _check_names(
    formula: str, given: set[str], events: set[str], covariates: Covariates, where: str
) -> None:
    if clashes := given.intersection(covariates.available) - covariates.time_names:
        raise ModelError(
            f"{where}: {listing(sorted(clashes))} is reserved here, for an event or a time. Rename "
            "that column."
        )
    for inside in re.findall(r"\b(?!I\(|Q\()\w+\(([^)]*)", formula):
        if wrapped := events & mentioned(inside):
            raise ModelError(_not_polynomial(where, wrapped, formula))
