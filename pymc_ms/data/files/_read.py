"""From a file to a frame whose columns have the names that the options give."""

import gzip
import zlib
from collections.abc import Hashable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._messages import listing, show, suggestion
from pymc_ms.data._frames import check_frame
from pymc_ms.data.files._cells import Roles, fold, read_cells
from pymc_ms.data.files._formats import FORMATS, read_format
from pymc_ms.data.files._text import decode, read_text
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
    if suffix:
        frame = read_format(data, suffix, table, matches)
    else:
        frame, sep = read_text(decode(data, encoding), sep, matches)
        usual = None if sep == ";" else usual
    frame = check_frame(_named(frame, wanted))
    frame = read_cells(frame, roles, usual, typed=bool(suffix) and FORMATS[suffix][0] != "excel")
    if roles.missing and suffix:
        frame = frame.mask(frame.isin(list(roles.missing)))
    for name in (roles.subject, roles.state):  # most programs hold every number as a float
        if (
            frame[name].dtype.kind == "f"
            and (frame[name] % 1 == 0).all()
            and frame[name].abs().max() < 2**53
        ):
            frame[name] = frame[name].astype(np.int64)
    return frame


def _named(frame: pd.DataFrame, wanted: Mapping[str, Hashable]) -> pd.DataFrame:
    names: list[Hashable] = [" ".join(str(name).split()) for name in frame.columns]
    for option, name in wanted.items():
        alike = [place for place, own in enumerate(names) if own and fold(own) == fold(name)]
        if name not in names and len(alike) == 1:
            names[alike[0]] = name
        elif name not in names and option in ("subject", "time", "state"):
            raise DataError(
                f"The file has no one column {show(name)} for {option}=.{suggestion(name, names)} "
                f"Its columns seem to be {listing(filter(None, names), 20)}."
            )
    kept = [
        bool(name) or frame.iloc[:, i].fillna("").astype(str).str.strip().any()
        for i, name in enumerate(names)
    ]
    return frame.set_axis([name or f"column {i + 1}" for i, name in enumerate(names)], axis=1).loc[
        :, kept
    ]
