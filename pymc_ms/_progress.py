"""A progress bar that appears only once the work has proved long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from importlib.util import find_spec

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    ProgressColumn,
    Task,
    TextColumn,
    TimeElapsedColumn,
)
from rich.text import Text

_PATIENCE = 1.5  # seconds


class _TimeLeft(ProgressColumn):
    def render(self, task: Task) -> Text:
        return Text(_left(task))


def _left(task: Task) -> str:
    """At the mean speed so far."""
    if not task.completed or not task.total:
        return ""
    seconds = (task.elapsed or 0.0) * max(task.total / task.completed - 1, 0)
    return f"about {timedelta(seconds=round(seconds))} left"


@contextmanager
def progress(label: str, total: int, shown: object) -> Iterator[Callable[[int], None]]:
    """Give a function to call with the amount newly done; 0 just shows that work goes on."""
    console = Console(stderr=True)
    plain = console.is_jupyter and find_spec("ipywidgets") is None  # rich needs it in a notebook
    columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn(), _TimeLeft()
    bar = Progress(*columns, console=console, transient=True, disable=plain)
    task, due, started = bar.add_task(label, total=total), time.monotonic() + _PATIENCE, False

    def advance(amount: int) -> None:
        nonlocal due, started
        if amount:
            bar.advance(task, amount)
        if shown and time.monotonic() > due and (console.is_terminal or console.is_jupyter):
            due, started = time.monotonic() + _PATIENCE, True
            bar.start()
            if plain:
                done = f"{bar.tasks[0].completed:.0f}/{total} {_left(bar.tasks[0])}"
                print(f"\r{label} {done}", end="", file=sys.stderr)

    try:
        yield advance
    finally:
        if started and plain:
            print(f"\r{label} {bar.tasks[0].completed:.0f}/{total}{' ' * 22}", file=sys.stderr)
        elif started:
            bar.stop()
