"""The covariates that a prediction is for: given profiles, or the fitted subjects on average."""

import copy
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import column_like
from pymc_ms.data._follow_up import FollowUp
from pymc_ms.design._covariates import GAP
from pymc_ms.design._study import Study
from pymc_ms.design.latent._by_model import ByModel
from pymc_ms.errors import DataError, DataWarning, ModelError
from pymc_ms.prediction._estimand import Draw
from pymc_ms.prediction.covariates._growth import Growth, grows_in_a_mixture, profile_design
from pymc_ms.prediction.covariates._scenario import Scenario, columns_read

AVERAGE = "average"


class Population:
    """Distinct *units*, and the one of them or the average of them that each profile is.

    Parameters
    ----------
    study
        The fitted model.
    profiles
        A frame with a row for each; or None for the fitted subjects, at their first rows.
    apart
        Numbers by subject that must also be equal within a unit.
    starts
        When each subject or profile starts.
    slopes
        Of the columns that advance. A subject's are moved along their lines to its start.
    scenario
        What is set for all the fitted subjects, and what changes later.
    """

    def __init__(
        self,
        study: Study,
        profiles: pd.DataFrame | None,
        apart: NDArray | None = None,
        *,
        starts: NDArray | float = 0.0,
        slopes: Mapping[Hashable, float] | None = None,
        scenario: Scenario | None = None,
    ) -> None:
        self.scenario = scenario = scenario or Scenario()
        self.is_average, self.profiles = profiles is None, profiles
        #: The copies of the profiles, if some lack a covariate that the model imputes.
        self._copies: ByModel | None = None
        self.labels: list[Hashable] = [AVERAGE]
        self.descriptions = [AVERAGE]
        everyone = np.zeros(len(study.weights if profiles is None else profiles)) + starts
        if profiles is None:
            frame = self._of_subjects(study, apart, everyone, slopes or {})
        else:
            frame = self._of_profiles(study, profiles, everyone)
        #: When each unit starts; and how its covariates go on from there, if any advances.
        self.starts: NDArray = everyone[self.examples]
        self.growth: Growth | None = None
        self._study, self._frame, self._slopes = study, frame, slopes
        if slopes or scenario.changes or scenario.columns or profiles is not None:
            try:
                self._design_the_units()
            except ModelError as error:
                if "is not a column" not in str(error):
                    raise
                raise ModelError(
                    f"{error} Give it in profiles=; or to average over it as it is in the data, "
                    "use standardize= in place of profiles=."
                ) from None
        if profiles is not None or scenario.columns:
            self._warn_of_new_groups()

    @property
    def is_mixed(self) -> bool:
        """Whether a profile may be a mean over several units."""
        return self.is_average or self._copies is not None

    def groups(self) -> tuple[list[int], bool]:
        """The design's groups in which some unit's level is new, and whether any level is known."""
        design = self.design
        codes = {
            index: design.group_codes[index][self._periods]
            for index, group in enumerate(design.groups)
            if not set(group.slots) <= design.seen_slots
        }
        new = {design.groups[index].column for index, own in codes.items() if (own < 0).any()}
        needed = {index for index in codes if design.groups[index].column in new}
        needed |= {k for index in needed for k, _ in design.groups[index].partners}
        return sorted(needed), any((own >= 0).any() for own in codes.values())

    def only(self, units: NDArray) -> "Population":
        """Some units of an average, with a row of `design` for each."""
        other = copy.copy(self)
        other.starts, other.weights = self.starts[units], self.weights[units]
        other.examples, other._frame = self.examples[units], self._frame.iloc[units]  # noqa: SLF001
        other._design_the_units()  # noqa: SLF001
        return other

    def _design_the_units(self) -> None:
        design, frame, self._periods = self._study.design, self._frame, np.arange(len(self._frame))
        if not (self._slopes or self.scenario.changes):
            self.design = profile_design(design, frame)
        elif grows_in_a_mixture(design):
            self.design = profile_design(design, frame, self.starts)
        else:
            self.growth = Growth(
                design,
                frame,
                self._slopes or {},
                self._study.exposure.span,
                (self.starts, self.scenario.changes),
            )
            self.design = self.growth.design_at(self._periods, 0.0 * self._periods)

    def parameters(self, coefficients: NDArray, seed: int | None = None) -> NDArray:
        """By unit and slot, at the start."""
        return self.design.parameters_with_new_groups(coefficients, seed)[self._periods]

    def average(self, by_unit: NDArray, point: Draw) -> NDArray:
        """By profile, from values by unit. The seed is that of a draw of the Bayesian bootstrap."""
        if self._copies is not None:
            shares = self._copies.shares(point[0]).reshape(-1, *[1] * (by_unit.ndim - 1))
            first = np.flatnonzero(np.diff(self._copies.copies.owner, prepend=-1))
            return np.add.reduceat(np.where(shares > 0, by_unit[self.unit], 0.0) * shares, first)
        if not self.is_average:
            return by_unit[self.unit]
        weights = self._weights_at(*point)[self.subjects]
        means = []
        for units in self.unit.reshape(len(self.labels), -1):
            shares = np.bincount(units, weights / weights.sum(), len(by_unit))
            means.append(np.tensordot(shares[shares > 0], by_unit[shares > 0], 1))
        return np.array(means)

    def _weights_at(self, coefficients: NDArray, seed: int | None) -> NDArray:
        """By subject of the study, who may be a copy."""
        study, mixture = self._study, self._study.mixture
        owner = np.arange(len(study.weights)) if mixture is None else mixture.owner
        weights = np.bincount(owner, study.weights)
        if self.scenario.bootstrap and seed is not None:
            rng, survey = np.random.default_rng([seed, 1]), study.panel.survey
            if survey is None:
                weights = rng.gamma(weights)
            else:
                weights = weights * survey.resampled(rng)[np.diff(owner, prepend=-1) > 0]
        if mixture is None:
            return weights
        return weights[owner] * (
            mixture.shares_at(coefficients) if mixture.shares_at else mixture.shares
        )

    def within_the_data(self) -> NDArray:
        """By unit: how long its advancing covariates stay within their ranges in the data."""
        rows, lengths = self._study.design.covariates.rows, np.zeros(len(self.starts))
        for name, slope in (self._slopes or {}).items():
            seen = slope * rows[column_like(rows, name)].to_numpy(float)
            lengths = np.fmax(
                lengths, (np.nanmax(seen) - slope * self._frame[name].to_numpy(float)) / slope**2
            )
        return lengths

    def _merge(self, keys: list[NDArray], members: NDArray, weights: NDArray) -> None:
        table = np.column_stack([np.zeros(len(weights)), *keys])[members]
        _, examples, unit = np.unique(table, axis=0, return_index=True, return_inverse=True)
        order = np.argsort(examples)
        #: A subject or profile of each unit; and the unit of each of those that count.
        self.examples, self.unit = members[examples[order]], np.argsort(order)[unit.ravel()]
        self.weights = np.bincount(self.unit, weights[members])

    def _of_subjects(
        self,
        study: Study,
        apart: NDArray | None,
        starts: NDArray,
        slopes: Mapping[Hashable, float],
    ) -> pd.DataFrame:
        design = study.design
        if len(design.covariates.rows.columns) or study.sample_of:
            study.require_data()
        follow_up = FollowUp(study.graph, study.histories, study.weights)
        # With signs each position is a period. The origin's has the first row's values, and is the
        # one that is read for the first state, and for a subject who has no later row.
        has_signs = design.covariates.seen is not None
        periods = design.covariates.periods[
            study.histories.bounds[:-1] if has_signs else follow_up.first
        ]
        rows = design.covariates.rows
        frame = rows[columns_read(study, rows.columns)].iloc[follow_up.first].copy()
        counts = design.covariates.in_use[GAP][periods] & (study.weights > 0)
        #: The subjects that count: those whose covariates the likelihood reads.
        self.subjects = np.flatnonzero(
            counts & _is_complete(study, frame.drop(columns=self.scenario.columns), counts)
        )
        for name, slope in slopes.items():
            frame[name] = frame[name].to_numpy(float) + slope * (starts - follow_up.begins)
        if self.scenario.columns:
            return self._standardised(study, frame, apart)
        hidden = design.seen_slots
        predictors = [p for slot, p in enumerate(design.predictors) if slot not in hidden]
        columns = [column for p in predictors for column in (p.offset, *p.matrix.T)]
        each = zip(design.groups, design.group_codes, design.group_values, strict=True)
        codes = [own for group, *both in each if not set(group.slots) <= hidden for own in both]
        keys = (
            _codes(frame)
            if slopes or self.scenario.changes
            else [c[periods] for c in [*columns, *codes]]
        )
        self._merge(keys if apart is None else [*keys, apart], self.subjects, study.weights)
        self.design, self._periods = design, periods[self.examples]
        if design.covariates.grows and not slopes:  # the fitted periods have their growth built in
            self._periods = np.arange(len(self.examples))
            self.design = profile_design(design, frame.iloc[self.examples])
        return frame.iloc[self.examples]

    def _standardised(
        self, study: Study, frame: pd.DataFrame, apart: NDArray | None
    ) -> pd.DataFrame:
        """All the subjects once for each setting."""
        settings, size = self.scenario.settings, len(frame)
        copies = [frame.copy() for _ in settings]
        for own, setting in zip(copies, settings, strict=True):
            for name, value in setting.items():
                own[name] = value
        frame, shifts = pd.concat(copies), size * np.arange(len(settings))[:, None]
        keys = _codes(frame) + ([] if apart is None else [np.tile(apart, (len(settings), 1))])
        self._merge(keys, (shifts + self.subjects).ravel(), np.tile(study.weights, len(settings)))
        frame, self.examples = frame.iloc[self.examples], self.examples % size
        values = [tuple(setting.values()) for setting in settings]
        self.labels = [own if len(own) > 1 else own[0] for own in values]
        self.profiles = pd.DataFrame(settings, pd.Index(self.labels, tupleize_cols=False))
        self.descriptions = [
            ", ".join(f"{n} = {_short(v)}" for n, v in own.items()) for own in settings
        ]
        return frame

    def _of_profiles(self, study: Study, frame: pd.DataFrame, starts: NDArray) -> pd.DataFrame:
        filled, owner = frame, np.arange(len(frame))
        if _lacks_imputed(study, frame):
            assert study.anchor is not None
            self._copies = ByModel(study.design, frame, study.anchor)
            filled, owner = self._copies.frame, self._copies.copies.owner
        keys = [starts[owner], *_codes(filled[columns_read(study, filled.columns)])]
        self._merge(keys, np.arange(len(filled)), np.ones(len(filled)))
        filled, self.examples = filled.iloc[self.examples], owner[self.examples]
        self.labels, self.descriptions = list(frame.index), [str(label) for label in frame.index]
        varying = varying_columns(frame) or list(frame)
        if isinstance(frame.index, pd.RangeIndex) and varying:
            rows = frame[varying].astype(object).itertuples(index=False)
            self.descriptions = [
                ", ".join(f"{n} = {_short(v)}" for n, v in zip(varying, row, strict=True))
                for row in rows
            ]
        return filled

    def _warn_of_new_groups(self) -> None:
        for group, codes in zip(self.design.groups, self.design.group_codes, strict=True):
            unknown = self.design.labels_of(group)[codes < 0].dropna()
            if len(unknown := unknown[unknown != "new"]):
                warn(
                    f"{show(group.column)} has no level {listing(unknown.unique())} in the fitted "
                    "data, so that is taken as a new group. Write 'new' to say so.",
                    DataWarning,
                )


def varying_columns(frame: pd.DataFrame) -> list[Hashable]:
    """Those in which some profiles differ."""
    return [name for name in frame if frame[name].nunique(dropna=False) > 1]


def _lacks_imputed(study: Study, frame: pd.DataFrame) -> bool:
    names = columns_read(study, pd.Index(list(study.specification.impute), dtype=object))
    return any((own := column_like(frame, name)) is None or frame[own].hasnans for name in names)


def _codes(frame: pd.DataFrame) -> list[NDArray]:
    return [pd.factorize(frame[name])[0] for name in frame]


def _is_complete(study: Study, first_rows: pd.DataFrame, counts: NDArray) -> NDArray:
    """Mask the subjects whose first row has every covariate, and report the others that count."""
    lacks = first_rows.isna() & counts[:, None]
    lacking, names = lacks.any(axis=1).to_numpy(), listing(lacks.columns[lacks.any()])
    if lacking.sum() == counts.sum() > 0:
        raise DataError(
            f"The average is over the subjects' first rows, and each of those lacks {names}. Give "
            "profiles= with the values to predict at."
        )
    if lacking.any():
        warn(
            f"The average leaves out {count(lacking.sum(), 'subject')} whose first row lacks "
            f"{names} ({listing(study.panel.subjects[lacking], 3)}). It is biased if those "
            "differ from the rest: give profiles= with the values to predict at.",
            DataWarning,
        )
    return ~lacking


def _short(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def read_profiles(profiles: Any) -> pd.DataFrame | None:
    """A frame with distinct labels, from a frame, a dictionary of columns or one row."""
    if profiles is None:
        return None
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
    return profiles.copy() if profiles.index.is_unique else profiles.reset_index(drop=True)
