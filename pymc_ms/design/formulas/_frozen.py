"""The values of those parts of a formula that read the fitted rows as a whole.

A summary such as a mean is a `Constant`. A function of one column that the other rows define, such
as a rank, is a `Lookup`. What reads the order of the rows, or several columns, is `Computed`.
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show
from pymc_ms.errors import DataError

_REMEDY = "Compute that term as a column, and fit again."


class Rows(NamedTuple):
    """Columns under their names in a formula; and, unless they are profiles, whose and when."""

    frame: pd.DataFrame
    subjects: pd.Index | None = None
    times: NDArray | None = None

    def take(self, positions: Any) -> "Rows":
        frame = self.frame.take(positions).reset_index(drop=True)
        if self.subjects is None or self.times is None:
            return Rows(frame)
        return Rows(frame, self.subjects[positions], self.times[positions])

    def append(self, other: "Rows") -> "Rows":
        frame = pd.concat([own.frame for own in (self, other) if len(own.frame)], ignore_index=True)
        if self.subjects is None or self.times is None or other.times is None:
            return Rows(frame)
        return Rows(frame, self.subjects.append(other.subjects), np.append(self.times, other.times))


class Constant(NamedTuple):
    """A number, a label or a small array."""

    value: Any

    def at(self, rows: Rows, source: str) -> Any:
        return self.value


class Lookup(NamedTuple):
    """A result for each distinct value of one column."""

    column: str
    inputs: NDArray
    results: NDArray
    is_series: bool
    #: Whether the results follow the order of the inputs alone. New inputs are then interpolated.
    is_rank: bool

    def at(self, rows: Rows, source: str) -> Any:
        given = rows.frame[self.column]
        found = pd.Index(self.inputs, tupleize_cols=False).get_indexer(given)
        results, is_new = self.results[found], found < 0
        if is_new.any() and self.is_rank:
            between = np.interp(given.to_numpy(float), self.inputs, self.results.astype(float))
            results = np.where(is_new, between, results)
        elif is_new.any():
            raise DataError(
                f"{show(source)} was computed from the fitted data as a whole, in which "
                f"{show(self.column)} is never {listing(given[is_new].unique())}. {_REMEDY}"
            )
        return pd.Series(results) if self.is_series else results


class Computed(NamedTuple):
    """A result for each covariate period of the fitted subjects, in order of subject and time."""

    subjects: NDArray
    times: NDArray
    inputs: dict[str, NDArray]
    results: NDArray
    is_series: bool

    def at(self, rows: Rows, source: str) -> Any:
        if rows.subjects is not None and rows.times is not None:
            codes, labels = pd.factorize(self.subjects)
            who = pd.Index(labels, tupleize_cols=False).get_indexer(rows.subjects)
            found = np.searchsorted(codes + 1j * self.times, who + 1j * rows.times, "right") - 1
            found = np.maximum(found, np.searchsorted(codes, who))
            if (who >= 0).all() and all(
                agree(rows.frame[name], values[found]) for name, values in self.inputs.items()
            ):
                return pd.Series(self.results[found]) if self.is_series else self.results[found]
        raise DataError(
            f"{show(source)} depends on the other rows of the fitted data, so it has no value for "
            f"other covariates or subjects. {_REMEDY}"
        )


Frozen = Constant | Lookup | Computed
_KINDS: dict[str, Any] = {"constant": Constant, "lookup": Lookup, "fitted": Computed}


def agree(first: Any, second: Any) -> bool:
    """Whether two arrays hold the same values, up to rounding."""
    a, b = np.asarray(first), np.asarray(second)
    if a.shape != b.shape:
        return False
    if a.dtype.kind in "biuf" and b.dtype.kind in "biuf":
        return bool(np.allclose(a, b, rtol=1e-11, atol=0, equal_nan=True))
    lacks = pd.isna(a)
    return bool((lacks == pd.isna(b)).all() and (a[~lacks] == b[~lacks]).all())


def to_plain(frozen: Frozen) -> tuple[str, list[Any]]:
    """As lists, tuples and dictionaries, for a file."""
    key = next(key for key, kind in _KINDS.items() if isinstance(frozen, kind))
    return key, [_pack(field) for field in frozen]


def from_plain(kind: str, fields: Sequence[Any]) -> Frozen:
    """The inverse of `to_plain`."""
    return _KINDS[kind](*(_unpack(*field) for field in fields))


def _pack(value: Any) -> tuple[str, Any]:
    if isinstance(value, pd.Series):
        return "series", [_pack(value.index), _pack(value.to_numpy())]
    if isinstance(value, dict):
        return "dict", {key: _pack(item) for key, item in value.items()}
    if hasattr(value, "__array__") and np.ndim(value):
        array = np.asarray(value)
        return ("numbers" if array.dtype.kind in "biuf" else "labels"), array.tolist()
    return "plain", value.item() if isinstance(value, np.ndarray) else value


def _unpack(kind: Hashable, content: Any) -> Any:
    if kind == "series":
        index, values = (_unpack(*part) for part in content)
        return pd.Series(values, index)
    if kind == "dict":
        return {key: _unpack(*item) for key, item in content.items()}
    if kind == "plain":
        return content
    return np.array(content, None if kind == "numbers" else object)
