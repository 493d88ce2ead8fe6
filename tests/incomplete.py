"""An illness–death cohort with covariates, centres and frailties, simulated in plain NumPy."""

import numpy as np
import pandas as pd

EDGES, VISITS = [(0, 1), (0, 2), (1, 2)], np.arange(0.0, 7.0, 1.5)
#: By transition: the log rate, and the effects of smoking and of a unit of bmi.
TRUTH = np.array([[-1.8, 0.7, 0.08], [-3.0, 0.3, 0.0], [-1.4, 0.3, 0.04]])


def cohort(size, rng, frailty=0.0, centres=0.0, n_centres=30):
    """``frailty`` is the sd of an effect on every move, and ``centres`` of one on falling ill."""
    z, centre = rng.normal(size=size), np.arange(size) % n_centres
    smoker, bmi = 1.0 * (rng.logistic(size=size) < z), 2 * z + 4 * rng.normal(size=size)
    logs = TRUTH @ [np.ones(size), smoker, bmi] + frailty * rng.normal(size=size)
    logs[0] += centres * rng.normal(size=n_centres)[centre]
    ill, well_for, ill_for = rng.exponential(np.exp(-logs))
    death = np.where(ill < well_for, ill + ill_for, well_for)
    times = VISITS + rng.uniform(-0.3, 0.3, (size, len(VISITS))) * (VISITS > 0)
    who, visit = np.nonzero(times < death[:, None])
    alive = {"subject": who, "time": times[who, visit], "state": 1 * (times[who, visit] > ill[who])}
    dead = np.flatnonzero(death < times[:, -1])
    rows = pd.concat(map(pd.DataFrame, [alive, {"subject": dead, "time": death[dead], "state": 2}]))
    people = pd.DataFrame({"z": z, "smoker": smoker, "bmi": bmi, "centre": centre})
    people["died"] = death < times[:, -1]
    return rows.join(people, on="subject").reset_index(drop=True)
