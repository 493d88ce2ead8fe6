"""A small study with hidden states and Erlang stays, and its likelihood by a chain of phases."""

from functools import reduce
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.special import expit

import pymc_ms as ms

from phases import PhaseChain

MARKOV = {(0, 1): (1, 0.5), (1, 0): (1, 0.3), (0, 2): (1, 0.1), (1, 2): (1, 0.4)}
ERLANG = {(0, 1): (3, 1.5), (0, 2): (1, 0.1), (1, 2): (2, 0.8)}
CYCLE = {(0, 1): (2, 1.0), (1, 0): (2, 0.6), (1, 2): (1, 0.4)}
OUTCOMES = {
    "y": dict.fromkeys([0, 1], ms.Outcome(pm.Normal, mu="x", sigma="1")),
    "count": {0: ms.Outcome(pm.Poisson, mu=0.7), 1: ms.Outcome(pm.Poisson, mu="1")},
    "cough": {1: ms.Outcome(pm.Bernoulli, p="1"), 0: ms.Outcome(pm.Bernoulli, p=0.1)},
}
SIGNS = {
    **{"0~y.mu[Intercept]": 0.0, "0~y.mu[x]": 0.4, "0~y.log_sigma[Intercept]": np.log(0.8)},
    **{"1~y.mu[Intercept]": 1.5, "1~y.mu[x]": -0.2, "1~y.log_sigma[Intercept]": np.log(1.2)},
    **{"1~count.log_mu[Intercept]": np.log(2), "1~cough.logit_p[Intercept]": 0.3},
    "1.log_visit_rate[Intercept]": np.log(0.9),
}
RATES, MISREAD, ILL_AT_FIRST = {0: 0.2, 1: 0.9}, 0.15, 0.25
OPTIONS = {
    "outcomes": OUTCOMES,
    "visit_rates": {0: 0.2, 1: "1"},
    "misclassification": {(1, 0): MISREAD},
    "initial": {0: 1 - ILL_AT_FIRST, 1: ILL_AT_FIRST},
}


def rows_of(size, seed=0):
    """Any rows that can happen. They need not come from the model."""
    rng, frames = np.random.default_rng(seed), []
    for subject in range(size):
        n = rng.integers(2, 6)
        frame = pd.DataFrame(
            {
                "subject": subject,
                "time": np.cumsum(rng.uniform(0.2, 1.2, n)),
                "state": pd.Series(
                    rng.choice(np.array([0, "alive", "alive"], object), n), dtype=object
                ),
                "obstype": rng.choice(["visit", "prompted"], n),
                "x": rng.normal(size=n),
                "y": rng.normal(0.7, 1.2, n),
                "count": rng.poisson(1.2, n),
                "cough": rng.integers(2, size=n),
            }
        )
        frame[list(OUTCOMES)] = frame[list(OUTCOMES)].mask(rng.random((n, 3)) < 0.3)
        if subject % 3:
            last = (
                (2, "visit", np.nan, np.nan, np.nan) if subject % 3 == 1 else (1, "visit", 1, 1, 1)
            )
            frame.loc[n - 1, ["state", "obstype", *OUTCOMES]] = last
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)


def panel_of(rows, **options):
    return ms.Panel(rows, exact=[2], state_sets={"alive": [0, 1]}, obstype="obstype", **options)


def model_of(laws, panel, **options):
    """With the true values of its coefficients."""
    transitions = {
        edge: ms.Gamma(shape=float(stages)) if stages > 1 else ms.Exponential()
        for edge, (stages, _) in laws.items()
    }
    rates = {f"{a}->{b}.log_rate[Intercept]": np.log(rate) for (a, b), (_, rate) in laws.items()}
    return ms.Model(transitions, panel, **OPTIONS | options), rates | SIGNS


def factors(row, is_first):
    """By true state."""
    read = {0: [1, MISREAD, 0], 1: [0, 1 - MISREAD, 0], "alive": [1, 1, 0], 2: [0, 0, 1]}[row.state]
    live = np.nanprod(
        [
            stats.norm.pdf(row.y, [0.4 * row.x, 1.5 - 0.2 * row.x], [0.8, 1.2]),
            stats.poisson.pmf(row.count, [0.7, 2]),
            stats.bernoulli.pmf(row.cough, [0.1, expit(0.3)]),
            list(RATES.values()) if row.obstype == "prompted" and not is_first else [1, 1],
        ],
        axis=0,
    )
    return read * np.r_[live, 1]


def chain_of(laws, rows):
    """One subject's chain, its first vector, and a matrix for each later row."""
    chain = PhaseChain(laws)
    seen = [(r.time, factors(r, k == 0), r.state == 2) for k, r in enumerate(rows.itertuples())]
    first = np.take(seen[0][1] * [1 - ILL_AT_FIRST, ILL_AT_FIRST, 0], chain.state) * chain.fresh
    return chain, first, list(chain.steps(seen, [2], RATES))


def exact_loglik(laws, rows):
    chains = (chain_of(laws, own) for _, own in rows.groupby("subject"))
    return np.log([reduce(np.dot, steps, first).sum() for _, first, steps in chains])


def sequences(laws, rows):
    """Every sequence of true states at one subject's rows, and the probability of each."""
    chain, first, steps = chain_of(laws, rows)
    every, chances = np.array(list(product(range(3), repeat=len(rows)))), []
    for states in every:
        vector = first * (chain.state == states[0])
        for state, step in zip(states[1:], steps, strict=True):
            vector = vector @ step * (chain.state == state)
        chances.append(vector.sum())
    return every, np.array(chances) / sum(chances)
