"""Seeded replicates on all cores. WORKERS in the environment sets another number."""

import os
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context


@cache
def pool():
    return ProcessPoolExecutor(int(os.environ.get("WORKERS", os.cpu_count())), get_context("spawn"))


def replicates(task, size):
    """The results of ``task(seed)``, which do not depend on the number of workers."""
    return list(pool().map(task, range(size)))
