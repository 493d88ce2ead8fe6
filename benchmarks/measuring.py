"""Timing, and the table that a benchmark prints."""

import platform
import re
import resource
import time
from importlib.metadata import version
from pathlib import Path


def once(work):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median(work, calls):
    """The median seconds of a call, after one that is not counted."""
    work()
    return sorted(once(work)[0] for _ in range(calls))[calls // 2]


def in_turns(works, rounds):
    """The mean seconds of each call. They take turns, so a slow spell of the machine hits all."""
    times = [[median(work, 3) for work in works] for _ in range(rounds)]
    return [sum(column) / rounds for column in zip(*times, strict=True)]


def peak_gigabytes():
    """The most memory that this process has held."""
    if (status := Path("/proc/self/status")).exists():  # getrusage would count the parent's too
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e9
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def heading(*columns):
    print(f"\nPython {platform.python_version()}, PyMC {version('pymc')}, {platform.machine()}\n")
    line(*columns)
    line(*["---"] * len(columns))


def line(*cells):
    print("|", " | ".join(cells), "|", flush=True)
