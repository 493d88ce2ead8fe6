"""Converting labels, options and frames to JSON and plain arrays, and back."""

import datetime
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def to_json(value: Any) -> Any:
    """What JSON lacks becomes an object with one key, which names its type."""
    value = (
        value.item() if isinstance(value, np.generic) and value.dtype.kind not in "mM" else value
    )
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping | pd.Series):
        return {"mapping": [[to_json(key), to_json(item)] for key, item in value.items()]}
    if isinstance(value, tuple):
        return {"tuple": [to_json(item) for item in value]}
    if isinstance(value, datetime.date | np.datetime64):
        return {"date": pd.Timestamp(value).isoformat()}
    if isinstance(value, list | set | frozenset | range | np.ndarray | pd.Index):
        return [to_json(item) for item in value]
    return str(value)


def from_json(value: Any) -> Any:
    """The inverse of `to_json`."""
    if isinstance(value, list):
        return [from_json(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    makers: dict[str, Any] = {"float": float, "mapping": dict, "tuple": tuple, "date": pd.Timestamp}
    return makers[kind](from_json(content))


def as_tuple(record: object, fields: tuple[str, ...]) -> tuple[Any, ...]:
    """A record's fields in the order that the file format fixes."""
    return tuple(getattr(record, field) for field in fields)


def write_frame(frame: pd.DataFrame) -> tuple[xr.Dataset, list[dict[str, Any]]]:
    """An array for each column, and notes that give the columns their names and types back."""
    arrays, notes = {}, []
    for place, (name, values) in enumerate(frame.items()):
        note: dict[str, Any] = {"name": name}
        if isinstance(values.dtype, pd.CategoricalDtype):
            array = values.cat.codes
            note = note | {"labels": values.cat.categories, "ordered": values.cat.ordered}
        elif values.dtype.kind in "mM":
            zone = getattr(values.dt, "tz", None)
            plain = (values.dt.tz_convert(None) if zone else values).to_numpy()
            array = plain.view(np.int64)
            note = note | {"dtype": str(plain.dtype), "zone": zone and str(zone)}
        elif values.dtype.kind in "iufb" and (values.dtype.kind == "f" or not values.hasnans):
            array = values
        else:
            cells = [cell if pd.api.types.is_hashable(cell) else str(cell) for cell in values]
            array, note["labels"] = pd.factorize(pd.Series(cells, dtype=object))
        arrays[f"column_{place}"] = "row", np.asarray(array)
        notes.append(note)
    return xr.Dataset(arrays), notes


def read_frame(arrays: xr.Dataset, notes: list[dict[str, Any]]) -> pd.DataFrame:
    """The inverse of `write_frame`."""
    columns = {}
    for place, note in enumerate(notes):
        values = arrays[f"column_{place}"].to_numpy()
        if "labels" in note:
            values = pd.Categorical.from_codes(
                values, pd.Index(note["labels"], tupleize_cols=False), note.get("ordered")
            )
            if "ordered" not in note and values.isna().any():  # whole numbers must stay whole
                values = np.append(values.categories.astype(object), np.nan)[values.codes]
            values = values if "ordered" in note else np.asarray(values)
        elif "dtype" in note:
            values = pd.Series(
                values.view(
                    {"d": "M", "t": "m"}[note["dtype"][0]] + "8[" + note["dtype"].partition("[")[2]
                )
            )
            values = values.dt.tz_localize("UTC") if note["zone"] else values
        columns[note["name"]] = values
    return pd.DataFrame(columns)
