"""A cohort with exact exponential deaths, whose likelihoods are closed forms or plain sums."""

import numpy as np
import pandas as pd

import pymc_ms as ms

EDGE, RATE = ("a", "b"), "a->b.log_rate"


def people(size, seed, effects=0.0, n_centres=10):
    """One row each. ``effects`` is the sd of the centres' intercepts, and half that of slopes."""
    rng = np.random.default_rng(seed)
    z, centre = rng.normal(size=size), np.arange(size) % n_centres
    smoker = 1.0 * (rng.logistic(size=size) < z)
    bmi = 27 + 2 * z + smoker + 3 * rng.normal(size=size)
    u, v = effects * rng.normal(size=(2, n_centres))
    log_rate = -1.5 + 0.7 * smoker + 0.1 * (bmi - 27) + u[centre] + (0.7 * v + 0.4 * u)[centre] * z
    time = rng.exponential(np.exp(-log_rate))
    columns = {"z": z, "smoker": smoker, "bmi": bmi, "centre": centre, "died": time < 5}
    columns |= {"stage": rng.choice(["I", "II", "III"], size, p=[0.5, 0.3, 0.2])}
    return pd.DataFrame(columns).assign(subject=range(size), end=time.clip(max=5))


def blanked(table, *names, share=0.3):
    """Missing at random, and more often after a death."""
    rng, table = np.random.default_rng(1), table.copy()
    for name in names:
        table[name] = table[name].mask(rng.random(len(table)) < share * (0.5 + 0.7 * table["died"]))
    return table


def rows_of(table):
    last = table.assign(time=table["end"], state=np.where(table["died"], "b", "a"))
    return pd.concat([table.assign(time=0.0, state="a"), last], ignore_index=True)


def model_of(table, formula, panel=None, **options):
    data = ms.Panel(rows_of(table), exact=["b"], **panel or {})
    return ms.Model({EDGE: ms.Exponential(formula)}, data, **options)


def log_density(table, log_rate):
    """Of each row's outcome. The last axis is by row."""
    return table["died"].to_numpy() * log_rate - table["end"].to_numpy() * np.exp(log_rate)


def hessian(function, at, step=1e-3):
    steps = step * np.eye(len(at))
    return np.array(
        [
            [
                sum(s * t * function(at + s * a + t * b) for s in (1, -1) for t in (1, -1))
                for b in steps
            ]
            for a in steps
        ]
    ) / (4 * step**2)
