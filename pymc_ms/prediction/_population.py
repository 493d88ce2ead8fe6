"""Whom a prediction is for: given profiles, or the fitted subjects on average."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.data._follow_up import FollowUp
from pymc_ms.errors import DataError, DataWarning
from pymc_ms.families._exponential import Exponential
from pymc_ms.model._covariates import GAP, Covariates
from pymc_ms.model._design import Design
from pymc_ms.model._options import START
from pymc_ms.model._problem import Problem

AVERAGE = "average"


def default_start(problem: Problem) -> float:
    """When a prediction begins: at the common origin, if there is one.

    Otherwise at 0, unless the panel's time matters: then at the earliest start in the data.
    """
    starts = problem.histories.times[problem.histories.bounds[:-1]]
    is_dated = any(
        (h.family._clock == "forward" and not isinstance(h.family, Exponential))
        or any(t.is_calendar for t in h.time_slots)
        for h in problem.design.hazards
    )
    return float(starts.min()) if is_dated or np.ptp(starts) == 0 else 0.0


def usual_first_state(problem: Problem) -> int:
    """The initial state in which most subjects start."""
    histories = problem.histories
    counts = np.bincount(
        histories.codes[histories.bounds[:-1]], minlength=len(histories.observations)
    )
    pairs = list(zip(histories.observations, counts, strict=True))
    totals = {
        state: sum(n for seen, n in pairs if state in seen.states)
        for state in sorted(problem.graph.states)
    }
    initial = [state for state in totals if state in problem.graph.initial and totals[state]]
    return max(initial or totals, key=totals.__getitem__)


def parameters_with_new_groups(design: Design, coefficients: NDArray, seed: int | None) -> NDArray:
    """With a seed, a new group gets a random effect: the same for all its rows."""
    parameters = design.parameters(coefficients)
    if seed is not None and any((codes < 0).any() for codes in design.group_codes):
        rng = np.random.default_rng(seed)
        for group, codes in zip(design.groups, design.group_codes, strict=True):
            sd = coefficients[design.position(group.sd)] if isinstance(group.sd, str) else group.sd
            which = pd.factorize(
                design.covariates.column(group.column, "", False), use_na_sentinel=False
            )[0]
            effects = sd * rng.standard_normal(which.max() + 1)[which] * (codes < 0)
            parameters[:, group.slots] += effects[:, None]
    return parameters


class Population:
    """Distinct rows of parameters (*units*), and the average of them that each profile is.

    For the fitted subjects, a unit has the covariates of a first row. ``apart`` holds numbers by
    subject that must also be equal within a unit.
    """

    def __init__(self, problem: Problem, profiles: Any, apart: NDArray | None = None) -> None:
        self.is_average = profiles is None
        if profiles is None:
            self._of_subjects(problem, apart)
        else:
            self._of_profiles(problem, _read_profiles(profiles))

    def parameters(self, coefficients: NDArray, seed: int | None = None) -> NDArray:
        """By unit and slot."""
        return parameters_with_new_groups(self._design, coefficients, seed)[self._periods]

    def average(self, by_unit: NDArray) -> NDArray:
        """By profile, from values by unit."""
        if not self.is_average:
            return by_unit
        return np.tensordot(self.weights, by_unit, 1)[None] / self.weights.sum()

    def _of_subjects(self, problem: Problem, apart: NDArray | None) -> None:
        if len(problem.design.covariates.rows.columns):
            problem.require_data()
        design = problem.design
        first = FollowUp(problem.graph, problem.histories, problem.weights).first
        periods = design.covariates.periods[first]
        #: The subjects that count: those whose covariates the likelihood reads.
        self.subjects = np.flatnonzero(
            design.covariates.in_use[GAP][periods] & (problem.weights > 0)
        )
        columns = [column for p in design.predictors for column in (p.offset, *p.matrix.T)]
        keys = np.column_stack([column[periods] for column in [*columns, *design.group_codes]])
        keys = (keys if apart is None else np.column_stack([keys, apart]))[self.subjects]
        _, examples, unit = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        #: A subject of each unit; and the unit of each of `subjects`.
        self.examples, self.unit = self.subjects[examples], unit.ravel()
        self.weights = np.bincount(self.unit, problem.weights[self.subjects])
        self._design, self._periods, self.labels = design, periods[self.examples], [AVERAGE]
        self.descriptions = [AVERAGE]

    def _of_profiles(self, problem: Problem, frame: pd.DataFrame) -> None:
        self._design = problem.design.on(Covariates.of_profiles(frame, (GAP, START)))
        self._periods, self.labels = np.arange(len(frame)), list(frame.index)
        self.weights = np.ones(len(frame))
        varying = [name for name in frame if frame[name].nunique(dropna=False) > 1] or list(frame)
        self.descriptions = [str(label) for label in frame.index]
        if isinstance(frame.index, pd.RangeIndex) and varying:
            rows = frame[varying].astype(object).itertuples(index=False)
            self.descriptions = [
                ", ".join(f"{n} = {_short(v)}" for n, v in zip(varying, row, strict=True))
                for row in rows
            ]
        for group, codes in zip(self._design.groups, self._design.group_codes, strict=True):
            unknown = frame[group.column][codes < 0].dropna()
            if len(unknown := unknown[unknown != "new"]):
                warn(
                    f"{show(group.column)} has no level {listing(unknown.unique())} in the fitted "
                    "data, so that is taken as a new group. Write 'new' to say so.",
                    DataWarning,
                )


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _read_profiles(profiles: Any) -> pd.DataFrame:
    try:
        if isinstance(profiles, Mapping | pd.Series):
            columns = dict(profiles)
            is_one = all(np.ndim(values) == 0 for values in columns.values())
            profiles = pd.DataFrame(columns, index=pd.RangeIndex(1) if is_one else None)
    except ValueError:
        raise DataError(
            "The columns of profiles= differ in length. Give each a value for every profile."
        ) from None
    if not isinstance(profiles, pd.DataFrame) or not len(profiles):
        raise DataError(
            "profiles= takes a DataFrame with a row for each profile, or a dictionary of columns "
            f"such as {{'age': [50, 70]}}; got {profiles!r}."
        )
    return profiles if profiles.index.is_unique else profiles.reset_index(drop=True)
