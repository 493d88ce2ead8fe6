"""Reading and checking the columns of a panel."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import count, listing, show, suggestion
from pymc_ms.errors import DataError

VISIT, CONTINUOUS, ENTRY = 1, 2, 3  # msm's codes
#: A visit that the subject's condition brought about. A panel holds it as a visit with a flag.
PROMPTED = 4
_OBSTYPES = {"visit": VISIT, "continuous": CONTINUOUS, "entry": ENTRY, "prompted": PROMPTED}
#: By code.
OBSTYPE_NAMES = np.array([None, *_OBSTYPES], object)
_OBSTYPE_HELP = "Use 'visit', 'entry', 'continuous' or 'prompted', or msm's codes 1, 3 and 2."
_REMEDIES = {
    **dict.fromkeys(
        ["subject", "time"], "Fill the values in. Or drop those rows with missing='drop'."
    ),
    "state": "Fill the values in, or pass missing='keep', under which such a row still shows "
    "survival and changes covariates. missing='drop' would lose that.",
}


def column(frame: pd.DataFrame, name: Hashable, option: str, complete: bool = True) -> pd.Series:
    """The column that an option names; with ``complete``, only if no value is missing."""
    if not isinstance(name, Hashable) or name not in frame.columns:
        raise DataError(
            f"There is no column {show(name)} for {option}=.{suggestion(name, frame.columns)} "
            f"The columns are {listing(frame.columns, 20)}."
            + " If states are never seen, pass state=None."
            * (option == "state")
        )
    values = frame[name]
    if complete and values.isna().any():
        rows = frame.index[values.isna()]
        raise DataError(
            f"Column {show(name)} is missing in {count(len(rows), 'row')}: {listing(rows)}. "
            + _REMEDIES.get(option, "Fill the values in.")
        )
    return values


def numbers(frame: pd.DataFrame, name: Hashable, option: str, complete: bool = True) -> NDArray:
    """A column as floats. With ``complete`` they are all finite."""
    values = column(frame, name, option, complete)
    if values.dtype.kind in "mMbc":
        raise DataError(
            f"Column {show(name)} holds {values.dtype}, but {option}= needs numbers. Convert it."
        )
    parsed = pd.to_numeric(values.astype(object) if values.dtype.kind == "O" else values, "coerce")
    floats = parsed.to_numpy(dtype=float, na_value=np.nan)
    bad = values.notna().to_numpy() & (~np.isfinite(floats) if complete else np.isnan(floats))
    if bad.any():
        raise DataError(
            f"Column {show(name)} must hold finite numbers, but has {listing(values[bad])} "
            f"(row {listing(frame.index[bad])}). Correct the values."
        )
    return floats


def _needed(frame: pd.DataFrame, name: Hashable, option: str, optional: NDArray | None) -> NDArray:
    """Mask the rows that have a value. Only the ``optional`` ones may lack it."""
    if optional is None or not optional.any():
        return column(frame, name, option).notna().to_numpy()
    column(frame[~optional], name, option)
    return frame[name].notna().to_numpy()


def flags(
    frame: pd.DataFrame, name: Hashable, option: str, optional: NDArray | None = None
) -> NDArray:
    """A column of truth values; false if there is none, and in ``optional`` rows that lack it."""
    if name is None:
        return np.zeros(len(frame), bool)
    given = _needed(frame, name, option, optional)
    values = frame[name] if given.all() else frame[name].astype(object).where(given, False)
    if (bad := ~values.isin([0, 1, False, True])).any():
        raise DataError(
            f"Column {show(name)} for {option}= must hold true and false, or 1 and 0, but has "
            f"{listing(values[bad].unique())} (row {listing(frame.index[bad])}). Recode it."
        )
    return values.to_numpy(dtype=bool)


def _obstype_code(value: object) -> int | None:
    text = str(value).strip().casefold().removesuffix(".0")
    return int(text) if text in ("1", "2", "3") else _OBSTYPES.get(text)


def obstypes(frame: pd.DataFrame, obstype: Hashable, optional: NDArray | None = None) -> NDArray:
    """Each row's kind of observation, from a column or from one value.

    An ``optional`` row that lacks it is a visit.
    """
    if obstype is None:
        return np.full(len(frame), VISIT)
    if not isinstance(obstype, Hashable) or obstype not in frame.columns:
        code = _obstype_code(obstype)
        if code is None:
            raise DataError(
                f"obstype={show(obstype)} is neither a column nor a kind of observation. "
                + _OBSTYPE_HELP
            )
        return np.full(len(frame), code)
    _needed(frame, obstype, "obstype", optional)
    which, values = pd.factorize(frame[obstype])
    codes = np.array([*(_obstype_code(value) or 0 for value in values), VISIT])[which]
    if not codes.all():
        raise DataError(
            f"Column {show(obstype)} has {listing(frame[obstype][codes == 0].unique())} "
            f"(row {listing(frame.index[codes == 0])}). {_OBSTYPE_HELP}"
        )
    return codes


def with_obstypes(
    frame: pd.DataFrame, obstype: Hashable, kinds: NDArray
) -> tuple[pd.DataFrame, Hashable]:
    """Put changed obstypes in a column, where `frame` shows them and a saved fit keeps them."""
    frame = frame.copy(deep=False)
    name = obstype if obstype in frame.columns else unused_name("obstype", frame.columns)
    is_coded = name in frame and frame[name].dtype.kind in "iuf" and PROMPTED not in kinds
    frame[name] = kinds if is_coded else OBSTYPE_NAMES[kinds]
    return frame, name


def unused_name(name: str, taken: pd.Index) -> str:
    """A name for a new column."""
    return unused_name(name + "_", taken) if name in taken else name


def latest(chosen: NDArray) -> NDArray:
    """For each position, the last chosen one up to it; or 0."""
    return np.maximum.accumulate(np.where(chosen, np.arange(len(chosen)), 0))


def earliest(chosen: NDArray) -> NDArray:
    """For each position, the first chosen one from it on; or the last position."""
    return len(chosen) - 1 - latest(chosen[::-1])[::-1]


def runs(bounds: NDArray, chosen: NDArray) -> NDArray:
    """The positions from ``bounds[i]`` up to ``bounds[i + 1]``, for each chosen i in turn."""
    lengths = np.diff(bounds)[chosen]
    return np.arange(lengths.sum()) + np.repeat(
        bounds[chosen] - lengths.cumsum() + lengths, lengths
    )


def changes(values: pd.Series, positions: NDArray) -> NDArray:
    """Whether the value at each position differs from the one before. Missing equals missing."""
    try:
        codes, _ = pd.factorize(values)
    except TypeError:  # cells that hold lists
        codes, _ = pd.factorize(values.map(repr))
    return codes[positions] != codes[positions - 1]


def per_subject(values: NDArray, bounds: NDArray, subjects: pd.Index, name: Hashable) -> NDArray:
    """Each subject's one value, from rows that are sorted by subject."""
    first = bounds[:-1]
    varies = np.minimum.reduceat(values, first) != np.maximum.reduceat(values, first)
    if varies.any():
        raise DataError(
            f"Column {show(name)} changes within subject {listing(subjects[varies])}. "
            "Give the same value on all of a subject's rows."
        )
    return values[first]


def column_like(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The column of this name, or else the first in another letter case, or else None."""
    alike = [own for own in frame if str(own).casefold() == str(name).casefold()]
    return name if name in alike else next(iter(alike), None)
