"""Hold every prediction and check against an independent simulator, on seeded random studies.

Each fault is printed in one line with its seed. To look at one again, call
``audit(seed, only="occupancy")`` from tests/simulated_studies/audit.py.
"""

import argparse
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
from scipy import stats
from simulated_studies.audit import audit
from simulated_studies.generator import Study


def results(seeds, processes, **options):
    if processes == 1:
        yield from map(partial(audit, **options), seeds)
        return
    with ProcessPoolExecutor(processes, get_context("spawn")) as pool:
        yield from pool.map(partial(audit, **options), seeds)


def pooled_faults(answers):
    """What only many studies can show: too many small p-values, or scores that lean one way."""
    for name in sorted({name for study in answers for name in study}):
        values = [study[name] for study in answers if name in study]
        if name.startswith("p-value"):
            tested = np.ravel(values)[~np.isnan(np.ravel(values))]
            for level in 0.05, 0.002:
                small = int((10**tested <= level).sum())
                print(f"{name}: at most {level} in {small} of {len(tested)} studies")
                if stats.binom.sf(small - 1, len(tested), level) < 1e-3:
                    yield f"{name} is too often below {level}"
        elif name.startswith("score"):
            z = np.sum(values, axis=0) / np.sqrt(len(values))
            print(f"{name}: pooled z-scores of {np.round(z, 1)} over {len(values)} studies")
            if np.abs(z).max() > 4.5:
                yield f"{name} leans one way"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("stop", type=int, nargs="?", default=500, help="one past the last seed")
    parser.add_argument("--processes", type=int, default=os.environ.get("WORKERS", os.cpu_count()))
    parser.add_argument("--only", default="", help="ask only the questions whose names hold this")
    parser.add_argument("--share", type=float, default=1, help="ask this share of each study's")
    given = parser.parse_args()

    seeds, failed, answers = range(given.first, given.stop), [], []
    found = results(seeds, given.processes, only=given.only, share=given.share)
    for seed, (faults, answered) in zip(seeds, found, strict=True):
        answers.append(answered)
        if faults:
            failed.append(seed)
            print(f"seed {seed} is: {Study(seed)}")
            print(*(f"seed {seed}: {fault}" for fault in faults), sep="\n", flush=True)
    pooled = list(pooled_faults(answers))
    numbers = sum(np.size(answer) for study in answers for answer in study.values())
    print(
        f"{len(seeds)} studies, {numbers:,} numbers. Studies with faults: {failed or 'none'}.",
        *pooled,
        sep="\n",
    )
    return bool(failed or pooled)


if __name__ == "__main__":
    sys.exit(main())
