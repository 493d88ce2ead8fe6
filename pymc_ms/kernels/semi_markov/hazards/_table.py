"""Compiled: where a hazard table lies on the tape."""

from typing import NamedTuple

from pymc_ms._numerics.jit import inlined


class Table(NamedTuple):
    """Where a hazard table starts on the tape, and the length of its rows."""

    start: int
    size: int


@inlined
def row(table: Table, index: int) -> int:
    """Where a row of the table starts on the tape."""
    return table.start + index * table.size
