"""The option ``impute=``: a distribution for each covariate that some subjects lack.

A category has a multinomial logit against its first level, and a number is normal. A subject's
*values* are a float for each such column: the number, the level's place, or NaN if it is missing.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import log_softmax

from pymc_ms._messages import count, listing, show, warn
from pymc_ms.data._columns import column, column_like, numbers
from pymc_ms.data._labels import find
from pymc_ms.data._rows import PanelData
from pymc_ms.design._covariates import Covariates
from pymc_ms.design.formulas._column_types import as_fitted
from pymc_ms.design.formulas._parsing import columns_named, split_groups
from pymc_ms.errors import DataError, DataWarning, ModelError

#: Of a category, in order; None for a number.
Levels: TypeAlias = Sequence[Any] | None
MOST_LEVELS = 20
#: A normal distribution is a poor model for a number with no more values than this.
_FEW_VALUES = 4


class Imputed(NamedTuple):
    """One column."""

    column: Hashable
    levels: Levels
    #: For each parameter, its value for the known values alone, and its unit.
    typical: Sequence[tuple[float, float]]
    slots: Sequence[int] = ()

    @property
    def names(self) -> list[str]:
        """Of its parameters."""
        if self.levels is None:
            return [f"{self.column}.mu", f"{self.column}.log_sigma"]
        if len(self.levels) == 2:
            return [f"{self.column}.logit"]
        return [f"{self.column}~{level}.logit" for level in self.levels[1:]]

    def read(self, frame: pd.DataFrame) -> NDArray:
        """Its values in some rows, which may lack the column."""
        if (name := column_like(frame, self.column)) is None:
            return np.full(len(frame), np.nan)
        if self.levels is None:
            return numbers(frame, name, "impute", complete=False)
        codes, labels = pd.factorize(frame[name])
        exact = {level: place for place, level in enumerate(self.levels)}
        places = [exact.get(label, find(label, self.levels)) for label in labels]
        if None in places:
            raise DataError(
                f"{show(name)} has the level {show(labels[places.index(None)])}, which the fitted "
                f"data lack. Their levels are {listing(self.levels, MOST_LEVELS)}."
            )
        return np.array([*places, np.nan], float)[codes]


class Imputer:
    """All the columns, in the order in which each may depend on those before it."""

    def __init__(self, columns: Sequence[Imputed]) -> None:
        self.columns = columns
        self.slots = [slot for own in columns for slot in own.slots]
        #: The places of the columns that are numbers.
        self.numbers = [place for place, own in enumerate(columns) if own.levels is None]
        #: For each of those, the ends of the range that formulas read, and where they bend between.
        self.knots: list[NDArray] = []

    def read(self, frame: pd.DataFrame) -> NDArray:
        """The values, by row and column."""
        return np.column_stack([own.read(frame) for own in self.columns])

    def written(self, values: NDArray) -> dict[Hashable, Any]:
        """The inverse, as formulas are given it. A number is held within the range they read."""
        knots = dict(zip(self.numbers, self.knots, strict=True))
        return {
            own.column: given.clip(knots[place][0], knots[place][-1])
            if own.levels is None
            else pd.Series(own.levels).array.take(given.astype(int))
            for place, (own, given) in enumerate(zip(self.columns, values.T, strict=True))
        }

    def log_density(self, parameters: NDArray, values: NDArray) -> tuple[NDArray, NDArray]:
        """Of each row of complete values under its row of parameters; and that by `slots`."""
        total, slopes, rows = np.zeros(len(values)), [], np.arange(len(values))
        with np.errstate(all="ignore"):
            for own, given in zip(self.columns, values.T, strict=True):
                linked = parameters[:, own.slots]
                if own.levels is None:
                    z = (given - linked[:, 0]) * (precision := np.exp(-linked[:, 1]))
                    total -= z**2 / 2 + linked[:, 1] + math.log(2 * math.pi) / 2
                    slopes.append(np.column_stack([z * precision, z**2 - 1]))
                else:
                    logs = log_softmax(np.column_stack([0 * total, linked]), axis=1)
                    total += logs[rows, given.astype(int)]
                    slopes.append((given[:, None] == range(1, logs.shape[1])) - np.exp(logs[:, 1:]))
        return total, np.hstack(slopes)


def check_impute(given: object) -> None:
    """Refuse an option that cannot be read."""
    if given is None:
        return
    if not isinstance(given, Mapping) or not all(isinstance(f, str) for f in given.values()):
        raise ModelError(
            "impute= maps each column to a formula for it, as in {'smoker': 'age + sex', 'bmi': "
            f"'1'}}; got {given!r}."
        )
    for place, (name, formula) in enumerate(given.items()):
        where = f"impute[{show(name)}]"
        if later := list(columns_named(formula, list(given)[place:]).values()):
            raise ModelError(
                f"{where} uses {listing(later)}, but a formula may use only the columns that are "
                "imputed before its own. Reorder them, or take that out."
            )
        if split_groups(formula, where)[1]:
            raise ModelError(f"{where} takes no random effects. Put C(group) in their place.")


def with_constants(
    panel: PanelData, names: Sequence[Hashable], taken: Sequence[Hashable]
) -> PanelData:
    """The panel, with a subject's one known value of each of these columns on all its rows."""
    subject, filled = np.repeat(np.arange(len(panel.subjects)), np.diff(panel.bounds)), {}
    keys = [panel.subject_column, panel.time_column, panel.state_column, *panel.columns.values()]
    for name in names:
        if name in keys or name in taken:
            raise ModelError(f"{show(name)} in impute= is no covariate. Take it out of there.")
        values = column(panel.rows, name, "impute", complete=False)
        codes = pd.Series(pd.factorize(values)[0]).where(values.notna().to_numpy()).groupby(subject)
        if (changes := (codes.min() < codes.max()).to_numpy()).any():
            raise DataError(
                f"{show(name)} changes within subject {listing(panel.subjects[changes])}, and "
                "impute= is for a covariate that is constant within a subject. Let its previous "
                "value hold with missing='carry'; or impute it elsewhere, fit each completed data "
                "set, and join the fits with ms.pool."
            )
        known = np.where(values.notna(), np.arange(len(values)), 0)
        source = np.maximum.reduceat(np.maximum(known, panel.bounds[subject]), panel.bounds[:-1])
        if values.hasnans:
            filled[name] = values.array.take(source[subject])
    return panel.with_columns(filled)


def describe_column(
    covariates: Covariates, name: Hashable, settled: Mapping[Hashable, Levels]
) -> Imputed:
    """Two values are two levels. More are levels if they are labels, or a formula takes them so."""
    known = as_fitted(covariates.baseline[name].dropna())
    levels = settled.get(name)
    if name not in settled:
        if (size := known.nunique()) < 2:
            raise DataError(
                f"{show(name)} has {count(size, 'known value')}, so its distribution cannot be "
                "learnt. Take it out of the model."
            )
        if size == 2 or known.dtype.kind not in "iuf" or covariates.is_categorical(name):
            levels = pd.factorize(known, sort=True)[1].tolist()
        elif size <= _FEW_VALUES and len(known) > 3 * size:
            warn(
                f"{show(name)} has only {size} values, but is imputed as a normal number. To "
                "impute those very values, make it a pandas Categorical, or put C() around it.",
                DataWarning,
            )
        if any(isinstance(level, str) and not level.strip() for level in levels or ()):
            raise DataError(
                f"{show(name)} in impute= has blank text, which would be a level of its own. If "
                "that means missing, replace it by None."
            )
    if levels is None:
        values = numbers(known.to_frame(name), name, "impute")
        spread = float(values.std()) or 1.0
        return Imputed(name, None, [(float(values.mean()), spread), (math.log(spread), 1.0)])
    if len(levels) > MOST_LEVELS:
        raise ModelError(
            f"{show(name)} in impute= has {len(levels):,} levels, and the limit is {MOST_LEVELS}. "
            "Merge some, or convert it if it is a number."
        )
    own = Imputed(name, levels, [])
    logs = np.log(np.bincount(own.read(known.to_frame(name)).astype(int), None, len(levels)) + 0.5)
    return own._replace(typical=[(float(log - logs[0]), 1.0) for log in logs[1:]])
