"""Pieces that errors and warnings share."""

import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from types import FrameType

import numpy as np

_PACKAGE = os.path.dirname(__file__) + os.sep
_SILENCED: ContextVar[tuple[type[Warning], ...]] = ContextVar("silenced", default=())
_COLLECTED: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar(
    "collected", default=None
)


@contextmanager
def collected() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Gather what `warn` would say on this thread, so that a worker can hand it to the user."""
    messages: list[tuple[str, type[Warning]]] = []
    token = _COLLECTED.set(messages)
    try:
        yield messages
    finally:
        _COLLECTED.reset(token)


@contextmanager
def silenced(*categories: type[Warning]) -> Iterator[None]:
    """Keep `warn` from giving these categories, on this thread alone.

    `warnings.catch_warnings` swaps the filters of the whole process. Two threads that use it can
    restore each other's filters, and so silence every later warning.
    """
    token = _SILENCED.set((*_SILENCED.get(), *categories))
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    if issubclass(category, _SILENCED.get()):
        return
    if (messages := _COLLECTED.get()) is not None:
        messages.append((message, category))
        return
    level = 1
    frame: FrameType | None = sys._getframe()  # noqa: SLF001
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def show(value: object) -> str:
    """Quote a label as the user would type it."""
    return repr(value.item() if isinstance(value, np.generic) else value)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(show(item) for item in items[:most])
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def count(number: int, noun: str) -> str:
    """``"1 row"``, ``"1,200 rows"``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def suggestion(given: object, choices: Iterable[object]) -> str:
    """``" Did you mean …?"`` with the nearest choice, or nothing if none is near."""
    by_text = {str(choice).casefold(): choice for choice in choices}
    nearest = get_close_matches(str(given).casefold(), by_text, n=1, cutoff=0.5)
    return f" Did you mean {show(by_text[nearest[0]])}?" if nearest else ""
