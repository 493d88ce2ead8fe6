"""The formats of spreadsheets and statistics programs."""

import codecs
import datetime
import importlib
import io
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_ms._filters import ignoring
from pymc_ms._messages import listing
from pymc_ms.data.files._encodings import decode, warn_of_western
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
_ALWAYS_UNICODE = ("excel", "parquet", "feather")
_UNICODE_STATA = tuple(b"<stata_dta><header><release>%d" % release for release in range(118, 122))
#: By column: the label of each code.
ValueLabels = dict[Any, dict[Any, str]]


def read_format(
    data: bytes,
    suffix: str,
    table: Any,
    matches: Callable[[Sequence[object]], int],
    encoding: str | None,
) -> tuple[pd.DataFrame, ValueLabels]:
    """The file's table, and its value labels.

    Of several tables, it is the one that ``table`` names or that has the wanted columns.
    """
    kind, name, extra = FORMATS[suffix]
    try:
        module = importlib.import_module(name)
    except ImportError:
        raise ImportError(
            f"Reading {suffix} files needs {name}. Run `pip install {name}`, or install pymc_ms "
            f"with its extra [{extra}]."
        ) from None
    try:
        with ignoring(""):  # about styles and classes that do not touch the cells
            tables, labels = _tables(io.BytesIO(data), kind, module, encoding)
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise DataError(
            f"The file cannot be read as {suffix} ({error!r}). It may be damaged: export it again."
            + " If its text is not UTF-8, pass encoding=." * (kind not in _ALWAYS_UNICODE)
        ) from None
    if kind == "stata" and not data.startswith(_UNICODE_STATA):
        tables[""], labels = _recode_stata(tables[""], labels, encoding)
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
    return frame if kind == "excel" else frame.set_axis(pd.RangeIndex(1, len(frame) + 1)), labels


def _tables(
    file: io.BytesIO, kind: str, module: Any, encoding: str | None
) -> tuple[dict[str, pd.DataFrame], ValueLabels]:
    if kind == "excel":
        return _sheets(file, encoding), {}
    if kind == "stata":
        with module.read_stata(file, iterator=True, convert_categoricals=False) as reader:
            frame, sets = reader.read(), reader.value_labels()
            named = zip(frame.columns, reader._lbllist, strict=True)  # pandas has no public list  # noqa: SLF001
            return {"": frame}, {name: sets[own] for name, own in named if own in sets}
    if kind in ("parquet", "feather"):
        frame = getattr(pd, f"read_{kind}")(file)
        return {"": frame.reset_index() if any(frame.index.names) else frame}, {}
    if kind in ("rds", "rda"):
        classes = {"Date": _r_times("D"), "POSIXct": _r_times("s"), "difftime": _r_durations}
        constructors = {**module.conversion.DEFAULT_CLASS_MAP, **classes}
        found = getattr(module, f"read_{kind}")(
            file, constructor_dict=constructors, default_encoding=encoding or "utf-8"
        )
        tables = found if kind == "rda" else {"": found}
        return {
            str(key): frame.rename(columns=str)
            for key, frame in tables.items()
            if isinstance(frame, pd.DataFrame)
        }, {}
    if encoding is not None:  # as iconv spells it
        encoding = codecs.lookup(encoding).name.replace("euc_", "euc-").replace("mac-roman", "mac")
    frame, notes = getattr(module, f"read_{kind}")(file, encoding=encoding)
    return {"": frame}, notes.variable_value_labels if kind == "sav" else {}


def _sheets(file: io.BytesIO, encoding: str | None) -> dict[str, pd.DataFrame]:
    """Each sheet's cells. An error such as #DIV/0! is text, where pandas would make it missing."""
    is_old = file.getvalue()[:2] != b"PK"
    # xlrd prints its notes on a file's oddities.
    options = {"encoding_override": encoding, "logfile": io.StringIO()} if is_old else {}
    with pd.ExcelFile(file, engine_kwargs=options) as book:
        sheets = book.parse(sheet_name=None, header=None, dtype=object, keep_default_na=False)
        for name, cells in sheets.items():
            if not len(errors := np.argwhere(cells.isna().to_numpy())):
                continue
            if is_old:
                texts = importlib.import_module("xlrd").error_text_from_code
                sheet = book.book.sheet_by_name(name)
                found = [texts.get(sheet.cell_value(row, place)) for row, place in errors.tolist()]
            else:
                rows = list(book.book[name].values)
                found = [rows[row][place] for row, place in errors]
            grid = cells.to_numpy(object, copy=True)
            grid[tuple(errors.T)] = found
            sheets[name] = pd.DataFrame(grid, dtype=object)
    return sheets


def _recode_stata(
    frame: pd.DataFrame, labels: ValueLabels, encoding: str | None
) -> tuple[pd.DataFrame, ValueLabels]:
    """Files from before Stata 14 do not state their encoding, and pandas takes it as Latin-1."""
    texts = [name for name in frame if frame[name].dtype.kind == "O"]
    found = {*frame.columns, *(label for own in labels.values() for label in own.values())}
    found.update(cell for name in texts for cell in frame[name].unique())
    raw = {
        text: text.encode("latin-1")
        for text in sorted(own for own in found if isinstance(own, str) and not own.isascii())
        if max(text) <= "\xff"
    }
    joined = b"\n".join(raw.values())
    if encoding is None:
        encoding = "utf-8"
        if "\N{REPLACEMENT CHARACTER}" in joined.decode(errors="replace"):
            warn_of_western(joined)
            return frame, labels
    right = {text: decode(own, encoding) for text, own in raw.items()}
    for name in texts:
        frame[name] = frame[name].map(lambda cell: right.get(cell, cell))
    return frame.rename(columns=right), {
        right.get(name, name): {code: right.get(label, label) for code, label in own.items()}
        for name, own in labels.items()
    }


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
