"""Delimited text: its separator, its header and its rows."""

import csv
import io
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
