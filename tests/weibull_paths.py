"""Weibull competing risks, simulated without the package."""

import numpy as np
import pandas as pd


def simulate(laws, visits, size, seed, *, start=0, exact=(), speed=None):
    """Panel rows of ``size`` subjects. ``laws`` maps each edge to (shape, scale).

    ``speed`` divides each subject's times. Rows stop at absorption.
    """
    rng = np.random.default_rng(seed)
    rows = []
    for subject in range(size):
        state, time, upcoming = start, 0.0, list(visits)
        while upcoming:
            draws = {b: rng.weibull(k) * scale for (a, b), (k, scale) in laws.items() if a == state}
            if not draws:
                if state not in exact:
                    rows.append((subject, upcoming[0], state))
                break
            following = min(draws, key=draws.get)
            time += draws[following] / (1 if speed is None else speed[subject])
            while upcoming and upcoming[0] < time:
                rows.append((subject, upcoming.pop(0), state))
            state = following
            if upcoming and state in exact:
                rows.append((subject, time, state))
    return pd.DataFrame(rows, columns=["subject", "time", "state"])


ILLNESS_DEATH = {(0, 1): (1.4, 4.0), (0, 2): (0.9, 12.0), (1, 2): (0.8, 3.0)}


def illness_death(size, seed):
    """Yearly visits and exact deaths. Covariate ``x`` lowers every log scale by 0.3."""
    x = np.random.default_rng(seed + 1).normal(size=size)
    frame = simulate(ILLNESS_DEATH, range(7), size, seed, exact=[2], speed=np.exp(0.3 * x))
    return frame.assign(x=x[frame["subject"]])
