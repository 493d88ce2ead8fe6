"""The simulation studies of Aastveit, Cunen and Hjort, §6, at their full size.

The paper gives no visit schedule. Here visits begin at time 0 and are 0.3 to 0.9 apart, follow-up
ends at the last one before time 8, and half of the patients have x = 1.
"""

import sys
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_ms as ms

from measuring import heading, line
from running import replicates

EDGES = [(0, 1), (1, 2), (0, 2)]
FAR, NEAR = [(5, 3), (3, 4), (2, 4)], [(1.1, 0.9), (1, 1.1), (0.95, 1.1)]
WITH_X = dict.fromkeys(EDGES, ms.Weibull(shape="x"))
TERMS = {"α": "log_shape[Intercept]", "β": "log_shape[x]", "λ": "log_scale[Intercept]"}
NAMES = {f"{k}{a}{b}": f"{a}->{b}.{term}" for a, b in EDGES for k, term in TERMS.items()}
TRUTH = pd.Series([0.4, -0.9, 0.6, 1.6, -1.2, -0.5, 0.2, 0.0, 1.1], list(NAMES.values()))
#: The paper's means under the wrong form of model (Tables 2 and 3), and its Table 4.
THEIR_WRONG = {
    2: [0.41, -0.93, 1.26, 1.61, -1.21, 0.61, 0.22, -0.048, 1.30],
    3: [0.16, -0.52, 4.56, 1.64, -1.24, 0.61, 0.28, -0.044, 4.53],
}
THEIR_COVERAGE = {
    200: [0.94, 0.95, 0.92, 0.93, 0.92, 0.91, 0.93, 0.93, 0.92],
    500: [0.95, 0.95, 0.94, 0.93, 0.93, 0.94, 0.96, 0.93, 0.94],
    1000: [0.96, 0.95, 0.95, 0.94, 0.95, 0.96, 0.94, 0.94, 0.95],
}


def study(transitions, size, seed, **options):
    rng = np.random.default_rng([seed, size])
    times = np.cumsum(np.pad(rng.uniform(0.3, 0.9, (size, 27)), ((0, 0), (1, 0))), axis=1)
    visits = pd.DataFrame({"subject": np.arange(size).repeat(28), "time": times.ravel()})
    visits = visits.assign(x=visits["subject"] % 2).query("time < 8")
    return ms.simulate(transitions, visits, exact=[2], seed=rng, **options)


def fit_of(transitions, panel, **options):
    with warnings.catch_warnings(action="ignore", category=ms.FitWarning):  # they are counted
        return ms.Model(transitions, panel, **options).fit_ml(starts=1, progressbar=False)


def ill_at(times, laws, seed):
    truth = {edge: ms.Weibull(*law) for edge, law in zip(EDGES, laws, strict=True)}
    panel = study(truth, 1000, seed)
    fits = [
        fit_of(dict.fromkeys(EDGES, family), panel) for family in (ms.Weibull(), ms.Exponential())
    ]
    curves = [
        fit.occupancy(times).estimate[0, :, 1] for fit in [ms.Model(truth, panel).at({}), *fits]
    ]
    return np.array(curves), all(fit.converged for fit in fits)


def both_forms(table, seed):
    """The estimates under the right form of model, and under the wrong one."""
    branching = [None, {0: "x"}] if table == 2 else [{0: "1"}, None]
    truth = {"values": TRUTH, "branching": None if table == 2 else {0: 0.5}}
    panel = study(WITH_X, 1000, seed, **truth)
    fits = [fit_of(WITH_X, panel, branching=form) for form in branching]
    return [natural(fit.estimates) for fit in fits], all(fit.converged for fit in fits)


def natural(values):
    scales = {name: np.exp(value) for name, value in values.items() if "scale" in name}
    return values.to_dict() | scales


def covered(size, seed):
    fit = fit_of(WITH_X, study(WITH_X, size, seed, values=TRUTH))
    table = fit.summary()
    return ((table["lower"] < TRUTH) & (table["upper"] > TRUTH)).to_numpy(), fit.converged


def run(task, size):
    results, converged = zip(*replicates(task, size), strict=True)
    if not all(converged):
        print(f"\n{size - sum(converged)} of {size} did not converge; they are included.")
    return results


def main(share):
    for laws, times in ((FAR, [2, 3, 4, 6]), (NEAR, [0.5, 1, 2, 3])):
        means = np.mean(run(partial(ill_at, times, laws), int(100 * share)), axis=0)
        heading(f"§6.1, {laws}: ill at time", *map(str, times))
        for name, row in zip(["truth", "Weibull fits", "Markov fits"], means, strict=True):
            line(name, *(f"{value:.3f}" for value in row))
    for table in (2, 3):
        right, wrong = map(
            pd.DataFrame, zip(*run(partial(both_forms, table), int(100 * share)), strict=True)
        )
        columns = ["mean", "variance", "RMSE"]
        heading(f"Table {table}", "true", *columns, *(f"wrong form: {c}" for c in columns), "paper")
        for (symbol, name), theirs in zip(NAMES.items(), THEIR_WRONG[table], strict=True):
            true, cells = natural(TRUTH)[name], []
            for own in (right[name], wrong[name]):
                cells += [
                    f"{own.mean():.2f}",
                    f"{own.var():.2g}",
                    f"{np.sqrt(np.mean((own - true) ** 2)):.2g}",
                ]
            line(symbol, f"{true:.2f}", *cells, f"{theirs:.2f}")
        odds = (wrong if table == 2 else right).filter(like="logit").mean()
        print(f"\nMean log odds of 0->1: {odds.round(2).to_dict()}; π = {expit(odds.iloc[0]):.2f}")
    rates = {k: np.mean(run(partial(covered, k), int(500 * share)), axis=0) for k in THEIR_COVERAGE}
    heading("Table 4: coverage (paper)", *NAMES)
    for size, theirs in THEIR_COVERAGE.items():
        line(
            f"{size} patients",
            *(f"{a:.2f} ({b:.2f})" for a, b in zip(rates[size], theirs, strict=True)),
        )


if __name__ == "__main__":
    main(share=float(sys.argv[1]) if sys.argv[1:] else 1.0)
