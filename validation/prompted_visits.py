"""The bias of ignoring prompted visits, and the coverage when they are modelled.

Patients are seen every three years, and come in between at a rate that is higher once they are ill.
The simulation is plain NumPy.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pymc_ms as ms

from measuring import heading, line
from running import replicates

SIZE, SCHEDULED, VISIT_RATES = 300, [0.0, 3.0, 6.0], np.array([0.1, 1.5])
#: Log shapes and log scales of falling ill, and the log rates of death when well and when ill.
ILLNESS, DEATHS = {"Markov": [0.0, 1.6], "Weibull": [0.4, 1.6]}, [-3.0, -1.5]


def panel_of(law, rng):
    (shape, scale), rows = np.exp(ILLNESS[law]), []
    for subject in range(SIZE):
        ill, (well_for, ill_for) = scale * rng.weibull(shape), rng.exponential(1 / np.exp(DEATHS))
        death = ill + ill_for if ill < well_for else well_for
        times = rng.uniform(0, SCHEDULED[-1], rng.poisson(VISIT_RATES[1] * SCHEDULED[-1]))
        times = times[rng.uniform(0, VISIT_RATES[1], len(times)) < VISIT_RATES[1 * (times > ill)]]
        for kind, own in (("visit", SCHEDULED), ("prompted", times)):
            rows += [(subject, t, int(t > ill), kind) for t in own if t < death]
        rows += [(subject, death, 2, "visit")] * int(death < SCHEDULED[-1])
    return pd.DataFrame(rows, columns=["subject", "time", "state", "kind"])


def errors(law, seed):
    """By analysis: each estimate's error, and whether its interval covers."""
    rows, found = panel_of(law, np.random.default_rng(seed)), []
    first, truth = ms.Weibull(), [*ILLNESS[law], *DEATHS]
    if law == "Markov":
        first, truth = ms.Exponential(), [-ILLNESS[law][1], *DEATHS]
    transitions = {(0, 1): first, (0, 2): ms.Exponential(), (1, 2): ms.Exponential()}
    for obstype, rates in ((None, None), ("kind", {0: "1", 1: "1"})):
        with warnings.catch_warnings(action="ignore", category=ms.FitWarning):
            model = ms.Model(
                transitions, ms.Panel(rows, exact=[2], obstype=obstype), visit_rates=rates
            )
            table = model.fit_ml(starts=1, progressbar=False).summary().iloc[: len(truth)]
        found += [table["estimate"] - truth, table["lower"].lt(truth) & table["upper"].gt(truth)]
    return pd.concat(found, axis=1, keys=range(4)).astype(float)


def main(size=200):
    heading("coefficient", "ignored: bias", "coverage", "modelled: bias", "coverage")
    for law in ILLNESS:
        for name, row in (sum(replicates(partial(errors, law), size)) / size).iterrows():
            cells = [f"{value:.0%}" if k % 2 else f"{value:.3f}" for k, value in enumerate(row)]
            line(f"{law}, `{name.removesuffix('[Intercept]')}`", *cells)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
