"""Giving a column of other data the type that it had in the fitted data: True for 1, "1" for 1."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show
from pymc_ms.data._labels import find
from pymc_ms.errors import DataError

_TRUTHS = {"true": 1.0, "false": 0.0}
_MOST_MATCHED = 1_000


def as_fitted(values: pd.Series) -> pd.Series:
    """A fitted column, without missing values, in the type that formulas are given."""
    values = values.infer_objects()
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    return values.astype(object).infer_objects() if values.dtype == "string" else values


class ColumnType:
    """The type of a fitted column, and its levels unless it holds numbers or booleans."""

    def __init__(self, name: str, fitted: pd.Series) -> None:
        self._name, self._dtype = name, fitted.dtype
        self.levels: list[Any] | None = None
        if isinstance(fitted.dtype, pd.CategoricalDtype):
            self.levels = list(fitted.cat.categories)
        elif fitted.dtype.kind not in "biuf" and fitted.iloc[:1].map(pd.api.types.is_scalar).all():
            self.levels = list(fitted.unique())

    def convert(self, values: pd.Series) -> tuple[pd.Series, list[Any]]:
        """A column without missing values in this type, and those labels that match no level."""
        if self.levels is not None:
            return self._as_labels(values, self.levels)
        if values.dtype == self._dtype or self._dtype.kind not in "biuf":
            return values, []
        numbers = values.to_numpy(float) if values.dtype.kind in "biuf" else self._read(values)
        if self._dtype.kind == "f":
            return pd.Series(numbers, values.index).astype(self._dtype), []
        with np.errstate(invalid="ignore"):  # a fraction of 0.4, or an age of 50.5, stays as it is
            whole = numbers.astype(getattr(self._dtype, "numpy_dtype", self._dtype))
        return pd.Series(whole if (whole == numbers).all() else numbers, values.index), []

    def _read(self, values: pd.Series) -> np.ndarray:
        codes, distinct = pd.factorize(values)
        cells = [_TRUTHS.get(str(cell).strip().casefold(), cell) for cell in distinct]
        numbers = pd.to_numeric(pd.Series(cells, dtype=object), errors="coerce").to_numpy(float)
        if np.isnan(numbers).any():
            kind = "True or False" if self._dtype.kind == "b" else "a number"
            raise DataError(
                f"{show(self._name)} is {kind} in the fitted data, but here it is "
                f"{listing(distinct[np.isnan(numbers)])}. Give it as it was fitted."
            )
        return numbers[codes]

    def _as_labels(self, values: pd.Series, levels: list[Any]) -> tuple[pd.Series, list[Any]]:
        codes, distinct = pd.factorize(values)
        exact = {level: level for level in levels}
        labels = np.empty(len(distinct), object)
        unseen: list[Any] = []
        for index, label in enumerate(distinct):
            if label not in exact and len(unseen) < _MOST_MATCHED:
                place = find(label, levels)
                label = label if place is None else levels[place]
            labels[index] = exact.get(label, label)
            unseen += [label] * (label not in exact)
        matched = pd.Series(labels, dtype=object).astype(object if unseen else self._dtype)
        return matched.take(codes).set_axis(values.index), unseen
