"""Simulated studies in the image of the papers' own, whose data are not public."""

import math

import numpy as np
import pandas as pd

import pymc_ms as ms

#: Machado and van den Hout's slopes and effects (Table 3). The paper gives no intercepts, nor
#: slopes for 2->3 and 3->4; these give about its Table 1. Time is age − 49.
ELSA = {
    (1, 2): (-1.0, 0.030, 0.552, -0.281),
    (2, 3): (-0.9, 0.035, 0.178, -0.836),
    (3, 4): (-2.6, 0.050, 0.141, -0.445),
    (2, 1): (-0.8, -0.031),
    (3, 2): (-0.4, -0.031),
    (4, 3): (-0.3, -0.031),
    (1, 5): (-5.3, 0.042, 0.477),
    (2, 5): (-5.0, 0.042, 0.477),
    (3, 5): (-4.8, 0.042, 0.477),
    (4, 5): (-3.8, 0.042, 0.477),
}
ELSA_TIES = [
    [f"{edge}.slope[Intercept]" for edge in ("2->1", "3->2", "4->3")],
    ["*->5.slope[Intercept]"],
    ["*->5.log_hr[sex]"],
]


def elsa_transitions():
    formulas = {2: None, 3: "sex", 4: "sex + education"}
    return {
        edge: ms.Gompertz(ph=formulas[len(values)], clock="forward")
        for edge, values in ELSA.items()
    }


def elsa_truth():
    terms = ["log_rate[Intercept]", "slope[Intercept]", "log_hr[sex]", "log_hr[education]"]
    return pd.Series(
        {
            f"{a}->{b}.{t}": v
            for (a, b), own in ELSA.items()
            for t, v in zip(terms, own, strict=False)
        }
    )


def elsa(seed, size=1000, bend=lambda t: 0 * t):
    """Visits about every two years, by thinning. ``bend`` adds to the log hazard of 3->4."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(size):
        x = (int(rng.random() < 0.456), int(rng.random() < 0.442))
        state = 1 + rng.choice(4, p=[0.13, 0.35, 0.41, 0.11])
        visits = np.cumsum([rng.uniform(1, 36), *rng.uniform(1.5, 2.8, rng.integers(2, 6))])
        time = visits[0]
        for visit in visits:
            while state != 5 and (time := time + rng.exponential(1 / 20)) < visit:
                exits = {
                    b: np.exp(np.dot(v, (1, time, *x)[: len(v)]) + bend(time) * ((a, b) == (3, 4)))
                    for (a, b), v in ELSA.items()
                    if a == state
                }
                state = [*exits, state][
                    np.searchsorted(np.cumsum([*exits.values()]), 20 * rng.random())
                ]
            time = min(time, visit)
            rows.append((subject, time, state, *x))
            if state == 5:
                break
    return ms.Panel(
        pd.DataFrame(rows, columns=["subject", "time", "state", "sex", "education"]), exact=[5]
    )


#: Foucher and others, Tables 2 and 3. States: 1 and 2 of kidney function, 3 dialysis, 4 death.
KIDNEY = {
    (1, 2): ms.GenWeibull(ph="induction + male + old_donor"),
    (1, 3): ms.Exponential(ph="ischaemia"),
    (1, 4): ms.Exponential(),
    (2, 3): ms.Exponential(ph="mismatch + pra + pra:duration"),
    (2, 4): ms.Exponential(ph="delayed + male + male:duration + male:I(duration**2)"),
}
KIDNEY_BRANCHING = {1: {2: "delayed + old_donor", 3: "1"}, 2: "mismatch"}
KIDNEY_TRUTH = [
    *(*np.log([0.77, 68.8, 0.25]), 0.36, -0.26, 0.96, 1.87, 0.73, -2.03),
    *(-np.log(42.84), 5.02, -2.81, -np.log(109.83)),
    *(-np.log(12.66), 0.88, 1.09, -0.48, 1.13, 0.93),
    *(-np.log(6.54), 2.03, 1.54, -4.30, 1.30),
]


def kidney(seed, size=839):
    """Visits twice a year, for up to nine years. The covariates' frequencies are invented."""
    rng = np.random.default_rng(seed)
    shares = {
        "induction": 0.3,
        "male": 0.6,
        "old_donor": 0.2,
        "ischaemia": 0.4,
        "mismatch": 0.3,
        "pra": 0.25,
        "delayed": 0.3,
    }
    people = pd.DataFrame(
        {name: (rng.random(size) < share).astype(int) for name, share in shares.items()}
    )
    visits = (
        people.loc[people.index.repeat(rng.integers(2, 19, size))]
        .rename_axis("subject")
        .reset_index()
    )
    visits["time"] = 0.5 * visits.groupby("subject").cumcount()
    names = ms.Model(
        KIDNEY, ms.Panel(visits.assign(state=1)), branching=KIDNEY_BRANCHING
    ).coefficients
    values = dict(zip(names, KIDNEY_TRUTH, strict=True))
    return ms.simulate(
        KIDNEY, visits, exact=[3, 4], seed=seed, values=values, branching=KIDNEY_BRANCHING
    )


#: Gomon and Putter's Table 1: each Markov hazard as a Weibull's (shape, scale).
_CONSTANT = {(1, 2): (1, 10.0), (1, 3): (1, 20.0)}
SCENARIOS = {
    1: _CONSTANT | {(2, 3): (1, 10.0)},
    2: _CONSTANT | {(2, 3): (1, 10.0)},
    3: {(1, 2): (0.5, 5.0), (1, 3): (0.5, 10.0), (2, 3): (2, 10 / math.gamma(1.5))},
    4: _CONSTANT | {(2, 4): (1, 10.0)},
}


def scenario(number, size, seed):
    """Five more visits at gaps of up to 4.4 years, and none after 15."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(np.pad(rng.uniform(0, 4.4, (size, 5)), ((0, 0), (1, 0))), axis=1)
    first = 1 + (number == 2) * rng.integers(2, size=size)
    visits = pd.DataFrame(
        {"subject": np.arange(size).repeat(6), "time": times.ravel(), "state": first.repeat(6)}
    )
    families = {edge: ms.Weibull(*law, clock="forward") for edge, law in SCENARIOS[number].items()}
    return ms.simulate(families, visits.query("time <= 15"), exact=[3, 4] * (number == 4), seed=rng)


REGISTRY = {
    (0, 1): ms.Weibull(scale="x"),
    (0, 2): ms.Weibull(scale="x"),
    (1, 2): ms.Weibull(scale="x"),
}
REGISTRY_TRUTH = np.array([0.3, 1.6, -0.3, -0.1, 2.5, -0.2, -0.2, 1.1, 0.1])


def registry(size, seed=1):
    """Illness and death with a continuous covariate. Four more visits, one to two years apart."""
    rng = np.random.default_rng(seed)
    times = np.cumsum(np.pad(rng.uniform(1, 2, (size, 4)), ((0, 0), (1, 0))), axis=1)
    visits = pd.DataFrame({"subject": np.arange(size).repeat(5), "time": times.ravel()})
    visits["x"] = rng.normal(size=size).repeat(5)
    terms = ("log_shape[Intercept]", "log_scale[Intercept]", "log_scale[x]")
    names = [f"{a}->{b}.{term}" for a, b in REGISTRY for term in terms]
    values = dict(zip(names, REGISTRY_TRUTH, strict=True))
    return ms.simulate(REGISTRY, visits, exact=[2], seed=rng, values=values)
