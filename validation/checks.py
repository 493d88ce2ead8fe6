"""The false-alarm rate and the power of the checks, under many ignorable schedules of visits.

The data come from tests/schedules.py, which shares no code with the package. The arguments are the
number of data sets for each row, and the number of subjects in each.
"""

import sys
import warnings
from functools import partial

import numpy as np
from schedules import STUDIES, fitted

import pymc_ms as ms

from measuring import heading, line
from running import replicates

LEVEL = 0.05


def alarms(name, size, wrong, seed):
    """Whether each test rejects, and the share of prevalences outside their limits."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ms.FitWarning)
        fit = fitted(name, seed, size, wrong)
    check = partial(fit.predictive_check, 99, seed, progressbar=False)
    try:
        final = check(table="final").p_value <= LEVEL
    except ms.ModelError:  # nothing is timed exactly
        final = np.nan
    outside = np.nan
    if not wrong:
        shares = fit.prevalence([5, 10]).table
        outside = 1 - shares.eval("lower <= observed <= upper").mean()
    return final, check(table="visits").p_value <= LEVEL, outside


def rates(name, size, wrong, sets):
    means = np.mean(replicates(partial(alarms, name, size, wrong), sets), axis=0)
    return ["–" if np.isnan(mean) else f"{mean:.1%}" for mean in means]


def main(sets=100, size=300):
    heading(
        "schedule",
        "false alarms: final",
        "visits",
        "prevalence",
        "power: final",
        "visits",
    )
    for name in STUDIES:
        line(name, *rates(name, size, False, sets), *rates(name, size, True, sets // 4)[:2])


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
