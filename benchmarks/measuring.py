"""Timing, and the table that a benchmark prints."""

import platform
import resource
import time
from importlib.metadata import version


def once(work):
    """The seconds that one call takes, and its result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def median(work, calls):
    """The median seconds of a call, after one that is not counted."""
    work()
    return sorted(once(work)[0] for _ in range(calls))[calls // 2]


def peak_gigabytes():
    """The most memory that this process has held."""
    unit = 1 if platform.system() == "Darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def heading(*columns):
    print(f"\nPython {platform.python_version()}, PyMC {version('pymc')}, {platform.machine()}\n")
    line(*columns)
    line(*["---"] * len(columns))


def line(*cells):
    print("|", " | ".join(cells), "|", flush=True)
