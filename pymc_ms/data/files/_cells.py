"""From columns of text to numbers, truth values and labels."""

import re
import unicodedata
from collections.abc import Collection, Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_ms._messages import listing, show, warn
from pymc_ms.data._stray_cells import NUMBERS, PADDED
from pymc_ms.errors import DataError, DataWarning

_MISSING = {"", ".", "na", "n/a", "nan", "null", "#n/a", "#null!", "<na>"}
#: These can be labels, so they are missing only among numbers.
_MISSING_NUMBER = {"-", "--", "–", "?", "none", "missing", "unknown"}
_WHOLE = re.compile(r"[+-]?(?:0|[1-9]\d{0,17})")
_WHOLE_ID = re.compile(r"(?:0|[1-9]\d*)(?:\.0)?")
_SPELLINGS = str.maketrans(
    {"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\N{NARROW NO-BREAK SPACE}": " "}
    | {chr(ord(plain) + 0xFEE0): plain for plain in "0123456789+-."}  # their full-width forms
)
_NARROW = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | {0x3000: 0x20}


class Roles(NamedTuple):
    """What the options say about the columns."""

    subject: Hashable
    state: Hashable
    #: These must be numbers or dates.
    numeric: Collection[Hashable]
    #: The states that the options name, in the spelling to keep.
    labels: Collection[Hashable]
    missing: Collection[object]
    decimal: str | None


def narrow(text: str) -> str:
    """Compose accents, and narrow full-width Latin text unless another script is mixed in."""
    text = unicodedata.normalize("NFC", text)
    plain = text.translate(_NARROW)
    return plain if all(ord(letter) < 0x250 for letter in plain) else text


def fold(text: object) -> str:
    """A form that ignores letter case, width and spacing."""
    return " ".join(unicodedata.normalize("NFKC", str(text)).casefold().replace("_", " ").split())


class _Column:
    """Its distinct cells, and the decimal marks under which all of them are numbers."""

    def __init__(self, name: Hashable, values: pd.Series, roles: Roles) -> None:
        self.name, self.index = name, values.index
        self.codes, distinct = pd.factorize(values.to_numpy(object))
        cells = [str(cell).strip() for cell in distinct]
        if not "".join(cells).isascii():
            cells = [narrow(cell.translate(_SPELLINGS)).strip() for cell in cells]
            first: dict[str, str] = {}  # text that differs only in width follows its first form
            cells = [first.setdefault(cell.translate(_NARROW), cell) for cell in cells]
        if name == roles.subject and all(map(_WHOLE_ID.fullmatch, filter(None, cells))):
            cells = [cell.partition(".")[0] for cell in cells]
        self.cells = np.array(cells, object)
        kept = {str(label).casefold() for label in roles.labels} if name == roles.state else set()
        folded = pd.Index([cell.casefold() for cell in cells], dtype=object)
        self.absent = folded.isin(
            (_MISSING - kept) | {str(value).casefold() for value in roles.missing}
        )
        self.no_number = self.absent | folded.isin(
            _MISSING_NUMBER if name not in (roles.state, roles.subject) else ()
        )
        self.present = self.cells[~self.no_number].tolist()
        self.is_whole = all(map(_WHOLE.fullmatch, self.present))
        self.marks = [
            mark
            for mark, pattern in NUMBERS.items()
            if self.is_whole or all(map(pattern.fullmatch, self.present))
        ]
        if name == roles.subject and not (
            self.is_whole and all(cell[0] != "+" for cell in self.present)
        ):
            self.marks = []
        if name not in roles.numeric and any(map(PADDED.fullmatch, self.present)):
            self.marks = []

    def spread(self, distinct: NDArray, absent: NDArray) -> NDArray:
        """By row, from the values of the cells that are not absent."""
        if not absent.any() and self.codes.min(initial=0) >= 0:
            return distinct[self.codes]
        values = np.full(len(absent) + 1, np.nan, float if distinct.dtype.kind in "ifb" else object)
        values[np.flatnonzero(~absent)] = distinct
        return values[self.codes]

    def numbers(self, mark: str) -> NDArray:
        if self.is_whole:
            return self.spread(np.array(self.present, object).astype(np.int64), self.no_number)
        text = re.sub(r"[, ']" if mark == "." else r"[. ']", "", "\n".join(self.present)).replace(
            ",", "."
        )
        return self.spread(np.array(text.split("\n"), object).astype(float), self.no_number)


def read_cells(
    frame: pd.DataFrame, roles: Roles, usual_mark: str | None, typed: bool
) -> pd.DataFrame:
    """Convert the columns of text. ``usual_mark`` is the decimal mark if no cell shows it.

    In a ``typed`` file text was saved as text, so only the columns that must be numbers change.
    """
    columns = [
        _Column(name, frame[name], roles)
        for name in frame
        if frame[name].dtype.kind == "O" and is_text(frame[name])
    ]
    shown = {column.marks[0] for column in columns if len(column.marks) == 1}
    converted = {}
    for column in columns:
        if column.marks and column.present and not (typed and column.name not in roles.numeric):
            converted[column.name] = column.numbers(_mark(column, roles.decimal, shown, usual_mark))
        else:
            converted[column.name] = _labels(column, roles, typed)
    return pd.DataFrame(
        {name: converted.get(name, frame[name].array) for name in frame}, frame.index
    ).infer_objects()


def is_text(values: pd.Series) -> bool:
    """Whether a column holds nothing but text, and is no category."""
    return not isinstance(values.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(
        values
    ) in ("string", "empty")


def _mark(column: _Column, given: str | None, shown: set[str], usual: str | None) -> str:
    marked = (cell for cell in column.present if "." in cell or "," in cell)
    if (example := next(marked, None)) is None or given in column.marks:
        return given or "."
    if given is not None:
        raise DataError(
            f"Column {show(column.name)} has numbers such as {show(example)}, which do not go with "
            f"decimal={given!r}."
        )
    if len(column.marks) == 1 or len(shown) == 1:
        return column.marks[0] if len(column.marks) == 1 else min(shown)
    if usual is None or shown or "," in example:
        raise DataError(
            f"Column {show(column.name)} has numbers such as {show(example)}, whose mark could be "
            "a decimal one or a separator of thousands. Pass decimal=',' or decimal='.'."
        )
    return usual


def _labels(column: _Column, roles: Roles, typed: bool) -> NDArray:
    cells = column.cells[~column.absent]
    if column.name == roles.state:
        counts = np.bincount(column.codes + 1, minlength=len(column.cells) + 1)[1:][~column.absent]
        preferred = [
            *cells[np.argsort(counts, kind="stable")],
            *(s for s in roles.labels if isinstance(s, str)),
        ]
        spelling = {" ".join(label.casefold().split()): label for label in preferred}
        cells = np.array([spelling[" ".join(cell.casefold().split())] for cell in cells], object)
    elif column.name != roles.subject and len(cells) and not typed:
        if {cell.casefold() for cell in cells} <= {"true", "false"}:
            return column.spread(
                np.array([cell.casefold() == "true" for cell in cells]), column.absent
            )
        _warn_of_labels(column, cells, roles)
    return column.spread(cells, column.absent)


def _warn_of_labels(column: _Column, cells: NDArray, roles: Roles) -> None:
    """Refuse text among times, and report labels that differ only in letter case."""
    is_number = np.array([any(p.fullmatch(cell) for p in NUMBERS.values()) for cell in cells])
    distinct = pd.Index(cells).unique()
    if is_number.mean() > 0.5:
        if column.name not in roles.numeric:  # `check_numbers` refuses it if a formula uses it
            return
        marks = [
            [cell for cell in cells if not pattern.fullmatch(cell)] for pattern in NUMBERS.values()
        ]
        odd = min(marks, key=len)
        rows = column.index[np.isin(column.codes, np.flatnonzero(pd.Index(column.cells).isin(odd)))]
        found = f"{listing(odd)} (row {listing(rows)})"
        raise DataError(
            f"Column {show(column.name)} holds numbers, but also {found}. Correct those cells, or "
            "list them in na_values=."
        )
    if (twins := distinct.str.casefold().duplicated(keep=False)).any():
        warn(
            f"Column {show(column.name)} has {listing(distinct[twins])}, which are kept apart. If "
            "they mean the same, correct them.",
            DataWarning,
        )
