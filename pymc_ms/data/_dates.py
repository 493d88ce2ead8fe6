"""Dates and durations as plain times."""

import datetime
import re
from collections.abc import Hashable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show, warn
from pymc_ms.data._serial_dates import from_serial, warn_of_numbers
from pymc_ms.errors import DataError, DataWarning

_DAYS = {"years": 365.25, "months": 365.25 / 12, "weeks": 7.0, "days": 1.0}
#: From this year on, a date is more likely a placeholder, such as 9999-12-31.
_FAR_YEAR = 2200
_YEAR_FIRST = re.compile(r"\d{4}[-/.]\d\d?[-/.]\d\d?(?:[ T].*)?")
_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)((?: .*)?)")
_NAMED_MONTH = re.compile(r"(?:\d\d?[- ]?[A-Za-z]{3,9}|[A-Za-z]{3,9} \d\d?,?)[- ]?(\d{4}|\d\d)")


class _Unstated(str):
    """A default, which says nothing about times that are plain numbers."""


YEARS: str = _Unstated("years")


def unit_of(time_unit: object) -> pd.Timedelta:
    """The length of one unit of time."""
    if not isinstance(time_unit, str) or time_unit not in _DAYS:
        raise DataError(f"time_unit= is one of {listing(_DAYS)}, not {time_unit!r}.")
    return pd.Timedelta(days=_DAYS[time_unit])


def known_unit(frame: pd.DataFrame, name: Any, time_unit: str, dates: object) -> str | None:
    """The unit in which a column's times are counted; None for plain numbers under the default."""
    is_dated = is_moment(name) or (
        isinstance(name, Hashable) and name in frame and _looks_like_dates(frame[name])
    )
    return (
        str(time_unit)
        if is_dated or dates == "serial" or not isinstance(time_unit, _Unstated)
        else None
    )


def is_moment(value: object) -> bool:
    """Whether this is a date or a duration, and not a number or a column's name."""
    return isinstance(value, datetime.date | datetime.timedelta | np.datetime64 | np.timedelta64)


def _looks_like_dates(values: pd.Series) -> bool:
    if values.dtype.kind != "O" or not len(known := values.dropna()):
        return values.dtype.kind in "mM"
    first = known.iloc[0]
    patterns = (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH)
    return is_moment(first) or (
        isinstance(first, str) and any(p.fullmatch(first.strip()) for p in patterns)
    )


def read_dates(
    frame: pd.DataFrame, names: Sequence[Hashable], dayfirst: bool | None
) -> dict[Hashable, pd.Series]:
    """Those of these columns that hold dates, in UTC with no zone, or durations."""
    dated = [
        name
        for name in names
        if isinstance(name, Hashable) and name in frame and _looks_like_dates(frame[name])
    ]
    distinct = {name: pd.factorize(frame[name]) for name in dated if frame[name].dtype.kind == "O"}
    if dayfirst is None:
        dayfirst = _day_comes_first({name: values for name, (_, values) in distinct.items()})
    columns = {name: frame[name] for name in dated}
    for name, (codes, values) in distinct.items():
        parsed = _parse(list(values), name, bool(dayfirst))
        if (bad := parsed.isna()).any():
            raise DataError(
                f"Column {show(name)} holds dates, but also {listing(values[bad])} (row "
                f"{listing(frame.index[np.isin(codes, np.flatnonzero(bad))])}). Write each as in "
                "2020-04-03."
            )
        columns[name] = pd.Series(parsed.take(codes, fill_value=pd.NaT), frame.index)
    for name, own in columns.items():
        if own.dtype.kind == "M" and (far := (own.dt.year >= _FAR_YEAR).to_numpy()).any():
            warn(
                f"Column {show(name)} has a date in the year {own[far].dt.year.iloc[0]} (row "
                f"{listing(frame.index[far])}), which is read as it stands. If it stands for no "
                "date, make it missing.",
                DataWarning,
            )
    return {
        name: v.dt.tz_convert(None) if getattr(v.dt, "tz", None) else v
        for name, v in columns.items()
    }


def _day_comes_first(columns: dict[Hashable, pd.Index]) -> bool | None:
    parts = [
        (name, value, m)
        for name, own in columns.items()
        for value in own
        if (m := _YEAR_LAST.fullmatch(str(value).strip()))
    ]
    shown = {place for _, _, match in parts for place in (1, 2) if int(match[place]) > 12}
    unclear = [(name, value) for name, value, match in parts if int(match[1]) != int(match[2])]
    if len(shown) != 1 and unclear:
        raise DataError(
            f"Column {show(unclear[0][0])} has dates such as {show(unclear[0][1])}, and does not "
            "show whether the day or the month comes first. Pass dayfirst=True or dayfirst=False."
        )
    return shown == {1}


def _parse(values: list[object], name: Hashable, dayfirst: bool) -> pd.Index:
    if isinstance(values[0], datetime.timedelta | np.timedelta64):
        return pd.to_timedelta([v if is_moment(v) else None for v in values], errors="coerce")
    standard = []
    for value in values:
        text = value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
        year_last, named = _YEAR_LAST.fullmatch(text), _NAMED_MONTH.fullmatch(text)
        if len(year_last[3] if year_last else named[1] if named else "") == 2:
            raise DataError(
                f"Column {show(name)} has the date {show(value)}, which hides its century. Write "
                "years in full."
            )
        if year_last:
            text = (
                f"{year_last[3]}-{year_last[1 + dayfirst]}-{year_last[2 - dayfirst]}{year_last[4]}"
            )
        elif named:
            text = str(pd.to_datetime(text, errors="coerce"))
        standard.append(
            re.sub(r"^(\d{4})[/.](\d+)[/.]", r"\1-\2-", text)
            if _YEAR_FIRST.fullmatch(text)
            else "?"
        )
    return pd.to_datetime(standard, format="ISO8601", errors="coerce", utc=True)


def _with_serial_dates(
    frame: pd.DataFrame, names: Sequence[Hashable], origin: object
) -> tuple[pd.DataFrame, object]:
    """A copy in which these columns are dates; and the origin, as a date if it was a number."""
    frame = frame.copy(deep=False)
    if isinstance(origin, Real):
        if origin == 0:
            raise DataError(
                "With dates='serial', origin= is a day number or a column of them, such as the "
                "date of birth or of enrolment."
            )
        origin = from_serial(pd.Series([origin]), "origin=").iloc[0]
    for name in [*names, origin]:
        if isinstance(name, Hashable) and name in frame:
            frame[name] = from_serial(frame[name], name)
    return frame, origin


def count_time(
    frame: pd.DataFrame,
    names: Sequence[Hashable],
    origin: object,
    subject: Hashable,
    time_unit: str,
    dayfirst: bool | None,
    dates: str | bool | None,
) -> object:
    """Replace the dates or durations in some columns by times. Returns the origin on that scale.

    Dates count from the origin, or with none from each subject's earliest.
    """
    unit, source = unit_of(time_unit), frame
    if dates == "serial":
        source, origin = _with_serial_dates(frame, names, origin)
    elif dates is None:
        warn_of_numbers(frame, names)
    elif dates is not False:
        raise DataError(f"dates= is 'serial', False or None, not {dates!r}.")
    found = read_dates(source, [*names, origin], dayfirst)  # type: ignore[list-item]
    start = found.get(origin) if isinstance(origin, Hashable) else None
    if is_moment(origin):
        start = read_dates(pd.DataFrame({0: [origin] * len(frame)}, frame.index), [0], dayfirst)[0]
    kinds = {
        found[name].dtype.kind if name in found else "f"
        for name in names
        if name in frame and frame[name].notna().any()
    }
    kinds |= set() if origin is None else {"f" if start is None else start.dtype.kind}
    if "M" in kinds and len(kinds) > 1:
        raise DataError(
            f"Of {listing([*names, *[origin] * (origin is not None)])}, some hold dates and some "
            "do not. With dates, origin= is a column of dates too, such as the date of birth."
        )
    if "M" in kinds:
        if start is None:
            start = (
                pd.concat(found.values(), axis=1)
                .min(axis=1)
                .groupby(frame[subject].to_numpy())
                .transform("min")
            )
        elif start.hasnans:
            raise DataError(
                f"Column {show(origin)} is missing in row {listing(frame.index[start.isna()])}. "
                "Fill it in."
            )
        for name in found.keys() & set(names):
            frame[name] = (found[name].to_numpy() - start.to_numpy()) / unit
        return None if origin is None else 0.0
    for name, values in found.items():
        frame[name] = values / unit
    return pd.Timedelta(origin) / unit if is_moment(origin) else origin
