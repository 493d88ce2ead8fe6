"""The level and the power of `markov_test`, on yearly visits with exact deaths."""

import sys
import warnings
from functools import partial

import numpy as np

import pymc_ms as ms

from measuring import heading, line
from running import replicates
from weibull_paths import simulate

SCALES, SUBJECTS = {(0, 1): 3, (0, 2): 12, (1, 2): 3, (1, 0): 4}, 300


def rejects(recovers, shape, seed):
    """Overall, and for death when ill, which alone has the shape."""
    laws = {
        e: (shape if e == (1, 2) else 1, s) for e, s in SCALES.items() if recovers or e != (1, 0)
    }
    panel = ms.Panel(simulate(laws, range(8), SUBJECTS, seed, exact=[2]), exact=[2])
    with warnings.catch_warnings(action="ignore", category=ms.FitWarning):
        test = ms.Model(dict.fromkeys(laws, ms.Exponential()), panel).fit_ml(starts=1).markov_test()
    return test.p_value < 0.05, test.table.loc["1->2", "p_value"] < 0.05


def main(size=120):
    heading("graph", "shape", "data sets", "rejected overall", "for that transition")
    for name, recovers, sets in (
        ("illness–death", False, size),
        ("with recovery", True, size // 4),
    ):
        for shape in (1, 0.7, 1.5):
            own = sets if shape == 1 else sets // 2
            rates = np.mean(replicates(partial(rejects, recovers, shape), own), axis=0)
            line(name, f"{shape:g}", str(own), *(f"{rate:.1%}" for rate in rates))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
