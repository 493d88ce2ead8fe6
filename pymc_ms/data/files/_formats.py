"""The formats of spreadsheets and statistics programs."""

import datetime
import importlib
import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

from pymc_ms._messages import listing
from pymc_ms.data.files._text import HEADER_ROWS
from pymc_ms.errors import DataError

#: By suffix: the kind of file, the module that reads it, and the extra that installs that.
FORMATS = {
    **dict.fromkeys([".xlsx", ".xlsm"], ("excel", "openpyxl", "excel")),
    ".xls": ("excel", "xlrd", "excel"),
    **dict.fromkeys([".parquet", ".pq"], ("parquet", "pyarrow", "parquet")),
    **dict.fromkeys([".feather", ".arrow"], ("feather", "pyarrow", "parquet")),
    ".dta": ("stata", "pandas", ""),
    ".sas7bdat": ("sas7bdat", "pyreadstat", "sas"),
    ".xpt": ("xport", "pyreadstat", "sas"),
    **dict.fromkeys([".sav", ".zsav"], ("sav", "pyreadstat", "spss")),
    ".rds": ("rds", "rdata", "r"),
    **dict.fromkeys([".rda", ".rdata"], ("rda", "rdata", "r")),
}


def read_format(
    data: bytes, suffix: str, table: Any, matches: Callable[[Sequence[object]], int]
) -> pd.DataFrame:
    """The file's table. Of several, the one that ``table`` names or that has the wanted columns."""
    kind, name, extra = FORMATS[suffix]
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"Reading {suffix} files needs {name}. Run `pip install {name}`, or install pymc_ms "
            f"with its extra [{extra}]."
        ) from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and classes that do not touch the cells
            tables = _tables(io.BytesIO(data), kind, module)
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise DataError(
            f"The file cannot be read as {suffix} ({error!r}). It may be damaged: export it again."
        ) from None
    if kind == "excel":
        tables = {key: _under_header(cells, matches) for key, cells in tables.items() if cells.size}
    if table is not None and table not in tables:
        raise DataError(f"The file has no table {table!r}. Its tables are {listing(tables)}.")
    most = max((matches(frame.columns) for frame in tables.values()), default=0)
    best = (
        [table]
        if table is not None
        else [key for key, frame in tables.items() if matches(frame.columns) == most]
    )
    if len(best) != 1:
        raise DataError(
            f"The file has the tables {listing(best)}. Choose one with table=."
            if best
            else "The file holds no table."
        )
    frame = tables[best[0]]
    return frame if kind == "excel" else frame.set_axis(pd.RangeIndex(1, len(frame) + 1))


def _tables(file: io.BytesIO, kind: str, module: Any) -> dict[str, pd.DataFrame]:
    if kind == "excel":
        return pd.read_excel(
            file, sheet_name=None, header=None, dtype=object, keep_default_na=False
        )
    if kind in ("parquet", "feather", "stata"):
        frame = getattr(pd, f"read_{kind}")(file)
        return {"": frame.reset_index() if any(frame.index.names) else frame}
    if kind in ("rds", "rda"):
        classes = {"Date": _r_times("D"), "POSIXct": _r_times("s"), "difftime": _r_durations}
        constructors = {**module.conversion.DEFAULT_CLASS_MAP, **classes}
        found = getattr(module, f"read_{kind}")(file, constructor_dict=constructors)
        tables = found if kind == "rda" else {"": found}
        return {
            str(key): frame.rename(columns=str)
            for key, frame in tables.items()
            if isinstance(frame, pd.DataFrame)
        }
    options = {"apply_value_formats": True} if kind == "sav" else {}
    return {"": getattr(module, f"read_{kind}")(file, **options)[0]}


def _r_times(unit: Any) -> Callable[[Any, Any], Any]:
    return lambda values, _: pd.to_datetime(pd.Series(values, dtype=float), unit=unit).to_numpy()


def _r_durations(values: Any, attributes: Any) -> Any:
    seconds = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}[
        str(attributes["units"][0])
    ]
    return pd.to_timedelta(pd.Series(values, dtype=float) * seconds, unit="s").to_numpy()


def _under_header(cells: pd.DataFrame, matches: Callable[[Sequence[object]], int]) -> pd.DataFrame:
    """A sheet's cells by row number. A column with any text in it becomes text throughout."""
    top = [
        (matches(row), -number)
        for number, row in enumerate(cells[:HEADER_ROWS].to_numpy().tolist())
    ]
    header = -max(top)[1]
    body = cells[header + 1 :].map(
        lambda cell: None if isinstance(cell, str) and not cell.strip() else cell
    )
    body = body.dropna(how="all").infer_objects()
    for place in body.columns[[dtype.kind == "O" for dtype in body.dtypes]]:
        body[place] = body[place].astype(object).map(_as_text, na_action="ignore")
    return body.set_axis(body.index + 1).set_axis(
        [str(name) for name in cells.iloc[header]], axis=1
    )


def _as_text(cell: object) -> str:
    if isinstance(cell, float) and not cell.is_integer():
        return f"{cell:.17e}"  # no decimal mark can be mistaken in this form
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
