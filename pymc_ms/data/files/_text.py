"""Delimited text: its encoding, its separator, its header and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Sequence
from itertools import islice

import numpy as np
import pandas as pd

from pymc_ms._messages import listing
from pymc_ms.errors import DataError

#: The header must be among this many first rows.
HEADER_ROWS = 200
#: Rows at a time. More would outlive a pass of the garbage collector, which triples the time.
_CHUNK = 200
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes, encoding: str | None) -> str:
    """By a byte-order mark; else as UTF-8; else as the Western Windows code page."""
    start = data[:2000]
    known = encoding or next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if known is None and start.count(0) > len(start) / 5:
        known = "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    for name in [known] if known else ["utf-8", "cp1252"]:
        if not known and name == "cp1252" and not _is_western(data):
            break
        try:
            return data.decode(name).lstrip("\N{ZERO WIDTH NO-BREAK SPACE}").rstrip("\x1a")
        except (UnicodeError, LookupError):
            continue
    raise DataError(
        f"The file is not text in {known or 'UTF-8 or a Western code page'}. Pass its encoding, "
        "such as encoding='cp1251', or save it as UTF-8."
    )


def _is_western(data: bytes) -> bool:
    """Western text has few letters outside ASCII in a row. Any other script has many."""
    text = data.decode(errors="replace")
    stray = text.count("\N{REPLACEMENT CHARACTER}")
    if len(text) - len(text.encode("ascii", "ignore")) >= 2 * stray:
        line = text.count("\n", 0, text.index("\N{REPLACEMENT CHARACTER}")) + 1
        raise DataError(
            f"The file is mostly UTF-8, but line {line} is not. Retype what is garbled there; or "
            "if it has another encoding, pass that as encoding=."
        )
    return re.search(rb"[\x80-\xff]{4}", data) is None


def read_text(
    text: str, sep: str | None, matches: Callable[[Sequence[object]], int]
) -> tuple[pd.DataFrame, str]:
    """The cells under the header, by line number; and the separator.

    The header is the first row in which ``matches`` finds the most of the wanted columns.
    """
    if "\0" in text:
        raise DataError(
            "The file holds zero bytes, so it is damaged or is not text. Export it again."
        )
    lines = list(islice(io.StringIO(text[:2_000_000], newline=""), HEADER_ROWS))
    try:
        candidates = [
            (matches(cells), -number, len(cells), mark)
            for mark in ([sep] if sep else ",;\t|")
            for number, cells in enumerate(
                next(csv.reader([line], delimiter=mark, skipinitialspace=mark != "\t"), [])
                for line in lines
            )
            if "".join(cells).strip()
        ]
    except (csv.Error, TypeError, ValueError) as error:
        raise DataError(
            f"The file is not delimited text ({error}). Check sep=, or export it as CSV."
        ) from None
    if not candidates:
        raise DataError("The file is empty.")
    found, skipped, _, sep = (
        max(candidates) if max(candidates)[0] else max(candidates, key=lambda c: (c[2], c[1]))
    )
    reader = csv.reader(
        io.StringIO(text[sum(map(len, lines[:-skipped])) :], newline=""),
        delimiter=sep,
        skipinitialspace=sep != "\t",
        strict=True,
    )
    try:
        header = next(reader)
        blocks, numbers = [np.empty((0, len(header)), object)], []
        while chunk := [(reader.line_num - skipped, cells) for cells in islice(reader, _CHUNK)]:
            chunk = [
                (n, c if len(c) == len(header) else _fit(c, header, n, found))
                for n, c in chunk
                if "".join(c).strip()
            ]
            numbers += [number for number, _ in chunk]
            blocks.append(
                np.array([cells for _, cells in chunk], object).reshape(len(chunk), len(header))
            )
    except csv.Error as error:
        raise DataError(
            f"Line {reader.line_num - skipped} of the file cannot be read: {error}. Check its "
            "quotation marks."
        ) from None
    return pd.DataFrame(np.concatenate(blocks), np.array(numbers, int), header, dtype=object), sep


def _fit(cells: list[str], header: list[str], number: int, found: int) -> list[str]:
    """Only empty cells at the end may differ from the header."""
    named = len(header) - next((i for i, name in enumerate(reversed(header)) if name.strip()), 0)
    if found and (len(cells) < named or "".join(cells[len(header) :]).strip()):
        raise DataError(
            f"Line {number} of the file has {len(cells)} cells, but the header has {named}: "
            f"{listing(cells)}. Correct or remove that line. A decimal comma needs quotation marks "
            "in a file that is separated by commas."
        )
    return (cells + [""] * len(header))[: len(header)]
