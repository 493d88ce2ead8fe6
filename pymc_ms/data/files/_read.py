"""From a file to a frame whose columns have the names that the options give."""

import gzip
import zlib
from collections.abc import Collection, Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show, suggestion
from pymc_ms.data._frames import check_frame
from pymc_ms.data._labels import plain
from pymc_ms.data.files._cells import Roles, fold, is_text, narrow, read_cells
from pymc_ms.data.files._encodings import check_encoding, decode
from pymc_ms.data.files._extra_rows import drop_extra_rows
from pymc_ms.data.files._formats import FORMATS, ValueLabels, read_format
from pymc_ms.data.files._text import read_text
from pymc_ms.data.files._value_labels import apply_labels
from pymc_ms.errors import DataError

_SIGNATURES = {b"PK\x03\x04": ".xlsx", b"PAR1": ".parquet", b"\xd0\xcf\x11\xe0": ".xls"}


def read_file(
    path: str | PathLike[str],
    wanted: Mapping[str, Hashable],
    roles: Roles,
    sep: str | None,
    encoding: str | None,
    table: Any,
) -> pd.DataFrame:
    """``wanted`` maps options to the columns that they may name. Rows keep the file's numbers."""
    if roles.decimal not in (None, ".", ","):
        raise DataError(f"decimal= is '.' or ',', not {roles.decimal!r}.")
    check_encoding(encoding)
    file = Path(path).expanduser()
    data, suffix = file.read_bytes(), file.suffix.lower()
    if suffix == ".gz":
        try:
            data, suffix = gzip.decompress(data), Path(file.stem).suffix.lower()
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"The file cannot be decompressed ({error}). Copy it again.") from None
    suffix = suffix if suffix in FORMATS else _SIGNATURES.get(data[:4], "")
    needed = {fold(wanted[option]) for option in ("subject", "time", "state")}

    def matches(cells: Sequence[object]) -> int:
        return len(needed.intersection(map(fold, cells)))

    usual: str | None = "."
    kind = FORMATS[suffix][0] if suffix else "text"
    labels: ValueLabels = {}
    if suffix:
        frame, labels = read_format(data, suffix, table, matches, encoding)
    else:
        frame, sep = read_text(decode(data, encoding), sep, matches)
        usual = None if sep == ";" else usual
    names = dict(zip(frame.columns, _names(frame, wanted), strict=True))
    frame = check_frame(_named(frame, wanted))
    if typed := kind not in ("text", "excel"):
        labels = {names[name]: own for name, own in labels.items() if names[name] in frame}
        frame = apply_labels(frame, labels, roles, ordered=kind == "stata")
    else:
        frame = drop_extra_rows(frame, roles.subject, wanted["time"], roles.state)
    frame = read_cells(frame, roles, usual, typed)
    if roles.missing:
        frame = _masked(frame, roles.missing)
    for name in (roles.subject, roles.state):  # most programs hold every number as a float
        if (
            frame[name].dtype.kind == "f"
            and (frame[name] % 1 == 0).all()
            and frame[name].abs().max() < 2**53
        ):
            frame[name] = frame[name].astype(np.int64)
    return frame


def _masked(frame: pd.DataFrame, missing: Collection[object]) -> pd.DataFrame:
    """Make these values missing among numbers and categories too: -99, -99.0 and "-99" alike."""
    absent = {plain(value) for value in missing}
    for name, values in frame.items():
        if isinstance(values.dtype, pd.CategoricalDtype):
            levels = [level for level in values.cat.categories if plain(level) in absent]
            frame[name] = values.cat.remove_categories(levels)
        elif values.dtype.kind in "iuf":
            codes = np.array([own for own in absent if isinstance(own, float)])
            # A code such as 99.9 is not the same number in single precision.
            frame[name] = values.mask(
                values.isin(codes.astype(np.result_type(values.to_numpy(), np.float32)))
            )
        elif values.dtype.kind == "O" and not is_text(values):
            frame[name] = values.mask(values.isin(list(missing)))
    return frame


def _names(frame: pd.DataFrame, wanted: Mapping[str, Hashable]) -> list[Hashable]:
    """The columns' names, in the spelling of the options where those name them."""
    names: list[Hashable] = [" ".join(narrow(str(name)).split()) for name in frame.columns]
    for option, name in wanted.items():
        alike = [place for place, own in enumerate(names) if own and fold(own) == fold(name)]
        if name not in names and len(alike) == 1:
            names[alike[0]] = name
        elif name not in names and option in ("subject", "time", "state"):
            raise DataError(
                f"The file has no one column {show(name)} for {option}=.{suggestion(name, names)} "
                f"Its columns seem to be {listing(filter(None, names), 20)}."
            )
    return names


def _named(frame: pd.DataFrame, wanted: Mapping[str, Hashable]) -> pd.DataFrame:
    names = _names(frame, wanted)
    kept = [
        bool(name) or frame.iloc[:, i].fillna("").astype(str).str.strip().any()
        for i, name in enumerate(names)
    ]
    return frame.set_axis([name or f"column {i + 1}" for i, name in enumerate(names)], axis=1).loc[
        :, kept
    ]
