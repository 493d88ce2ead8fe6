"""Running many seeded replicates, here or on an executor, and counting those that fail."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from pymc_ms._arguments import check_count
from pymc_ms._messages import count, silenced, warn
from pymc_ms._parallel import run_all
from pymc_ms._progress import progress
from pymc_ms.errors import DataError, FitWarning, ModelError

_CHUNK = 5


def _attempt(task: Callable[[np.random.Generator], Any], seeds: list[Any]) -> list[Any]:
    results = []
    for seed in seeds:
        try:
            with silenced(FitWarning):
                results.append(task(np.random.default_rng(seed)))
        except (DataError, ModelError, np.linalg.LinAlgError) as error:
            results.append(error)
    return results


def replicate(
    task: Callable[[np.random.Generator], Any],
    size: int,
    seed: Any,
    executor: Executor | None,
    progressbar: object,
) -> tuple[list[Any], int]:
    """The results, and the number of failures. Each has its own seed, whatever the executor."""
    check_count(size, "replicates")
    seeds = np.random.SeedSequence(np.random.default_rng(seed).integers(2**63)).spawn(size)
    chunks, results = [seeds[first : first + _CHUNK] for first in range(0, size, _CHUNK)], []
    with progress("Replicates", size, progressbar) as advance:
        for chunk in run_all(partial(_attempt, task), chunks, executor):
            results += chunk
            advance(len(chunk))
    errors = [result for result in results if isinstance(result, Exception)]
    if len(errors) == size:
        raise ModelError(f"Every replicate failed. The first: {errors[0]}")
    if errors:
        warn(
            f"{count(len(errors), 'replicate')} of {size} failed, and did not count. The first: "
            f"{errors[0]}",
            FitWarning,
        )
    return [result for result in results if not isinstance(result, Exception)], len(errors)
