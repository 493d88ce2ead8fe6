"""The numbers that a decision needs, each with 1,000 draws. The ageing cohort is in ../shared."""

import sys
import warnings

import numpy as np
from posteriors import ELSA, elsa

import pymc_ms as ms

from measuring import heading, line, once
from weibull_paths import illness_death

AGES = np.arange(50, 100, 5)


def standardised(family):
    rows = illness_death(1000, 1)
    panel = ms.Panel(rows.assign(arm=rows["subject"] % 2), exact=[2])
    fit = ms.Model(dict.fromkeys([(0, 1), (0, 2), (1, 2)], family), panel).fit_ml(starts=1)
    fit.time_until(2, 5, {"x": 0, "arm": 0}, draws=4).summary()  # loads the solver
    return lambda: fit.time_until(2, 5, standardize={"arm": [0, 1]}).contrast(1, 0).summary()


def expectancies(is_markov, horizon, **options):
    fit = elsa(is_markov).fit_map(starts=1, progressbar=False)
    profiles = {"gender": "woman", "raeducl": "less", "y5010": (AGES - 50) / 10}
    fit.time_in_state(100, profiles, start=AGES, draws=4).summary()
    return lambda: fit.time_in_state(horizon, profiles, start=AGES, state=1, **options).summary()


WORKS = {
    "markov": (
        "a standardised contrast over 1,000 subjects: Markov",
        lambda: standardised(ms.Exponential("x + arm")),
        "10 s",
    ),
    "weibull": ("… Weibull", lambda: standardised(ms.Weibull(ph="x + arm")), "10 s"),
    "elsa-markov": (
        "life expectancies at 10 ages to 110, `elsa_simulated`: Markov",
        lambda: expectancies(True, 110),
        "5 s",
    ),
    "elsa-markov-held": (
        "… with no horizon, and age held",
        lambda: expectancies(True, np.inf, advance={}),
        "5 s",
    ),
    "elsa": ("… cyclic Weibull, to 110", lambda: expectancies(False, 110), "60 s"),
    "elsa-held": (
        "… with no horizon, and age held",
        lambda: expectancies(False, np.inf, advance={}),
        "60 s",
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    heading("work", "pymc_ms", "target")
    for name in sys.argv[1:] or WORKS:
        label, prepare, target = WORKS[name]
        if ELSA.exists() or "elsa" not in name:
            line(label, f"{once(prepare())[0]:.1f} s", target)
