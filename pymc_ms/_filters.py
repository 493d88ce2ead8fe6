"""Ignoring a library's warnings on one thread.

`warnings.catch_warnings` acts on the whole process, and two threads that overlap in it can leave
its filters in place for good.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _OnThisThread:
    """Stands in for the regular expression of a warning filter."""

    def __init__(self, pattern: str) -> None:
        self.pattern, self.thread = pattern, threading.get_ident()

    def match(self, message: str) -> bool:
        return self.thread == threading.get_ident() and bool(re.match(self.pattern, message))


@contextmanager
def ignoring(pattern: str, category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore the libraries' warnings that begin with a regular expression."""
    message = _OnThisThread(pattern)
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", message, category, None, 0))
    try:
        yield
    finally:
        message.thread = -1  # in case another thread has copied the filters
        with suppress(ValueError):
            filters.remove(entry)
