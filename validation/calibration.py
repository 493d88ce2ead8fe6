"""Simulation-based calibration of the posterior, by NUTS and by Laplace's approximation.

Coefficients are drawn from the prior, and data from those by a simulator that shares no code with
the package. If the posterior is right, the truth's rank among its draws is uniform.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy import stats

import pymc_ms as ms
from pymc_ms.inference._draws import count_divergences

from measuring import heading, line
from running import replicates
from weibull_paths import simulate

#: Subjects and visits; and by edge the prior's median scale, and whether the shape is free.
STUDIES = {
    "illness–death Weibull": (
        80,
        range(6),
        {(0, 1): (4, True), (0, 2): (10, True), (1, 2): (3, True)},
    ),
    "cyclic Weibull": (60, range(5), {(0, 1): (3, True), (1, 0): (4, True), (1, 2): (5, False)}),
    "reversible Markov": (
        80,
        range(6),
        {e: (s, False) for e, s in {(0, 1): 3, (1, 0): 3, (0, 2): 12, (1, 2): 4}.items()},
    ),
}
DRAWS, THIN = 99, 4


def priors_of(name):
    """The mean and standard deviation of each coefficient, in order."""
    priors = {}
    for (a, b), (scale, has_shape) in STUDIES[name][2].items():
        if has_shape:
            priors[f"{a}->{b}.log_shape[Intercept]"] = 0.2, 0.25
            priors[f"{a}->{b}.log_scale[Intercept]"] = np.log(scale), 0.4
        else:
            priors[f"{a}->{b}.log_rate[Intercept]"] = -np.log(scale), 0.4
    return priors


def model_at(name, truth, rng):
    (size, visits, edges), values, laws = STUDIES[name], iter(np.exp(truth)), {}
    for edge, (_, has_shape) in edges.items():
        laws[edge] = (next(values), next(values)) if has_shape else (1.0, 1 / next(values))
    families = {edge: ms.Weibull() if edges[edge][1] else ms.Exponential() for edge in edges}
    panel = ms.Panel(simulate(laws, visits, size, rng, exact=[2]), exact=[2])
    priors = {key: pm.Normal.dist(*moments) for key, moments in priors_of(name).items()}
    return ms.Model(families, panel, priors=priors)


def one_study(name, seed):
    rng = np.random.default_rng([seed, len(name)])
    truth = rng.normal(*np.transpose(list(priors_of(name).values())))
    model = model_at(name, truth, rng)
    with warnings.catch_warnings(action="ignore", category=ms.FitWarning):
        laplace = model.fit_map(starts=1, progressbar=False)
        fit = model.sample(THIN * DRAWS, chains=1, random_seed=seed, progressbar=False)
    centre, chain = laplace.estimates.to_numpy(), fit._fitted.flat_draws
    normal, objective = rng.multivariate_normal(centre, laplace.cov, DRAWS), model._local
    rule = objective.choose_rule(centre).quadrature

    def with_loglik(draws):
        return np.c_[draws, objective.totals(draws, rule)]

    true, sd = with_loglik(truth[None]), chain.std(axis=0)
    return {
        "NUTS": (with_loglik(chain[::THIN]) < true).sum(axis=0),
        "Laplace": (with_loglik(normal) < true).sum(axis=0),
        "shift": np.abs(centre - chain.mean(axis=0)) / sd,
        "ratio": laplace.summary()["sd"].to_numpy() / sd,
        "diverged": count_divergences(fit.idata) > 0,
        "corrected": fit.pareto_k is not None,
    }


def main(size, figure_path):
    figure, rows = plt.subplots(
        len(STUDIES), 7, figsize=(12, 5.5), layout="constrained", sharey=True
    )
    for name, axes in zip(STUDIES, rows, strict=True):
        studies = replicates(partial(one_study, name), size)
        found = {key: np.array([study[key] for study in studies]) for key in studies[0]}
        heading(
            f"{name}, {size} data sets", "NUTS p", "Laplace p", "Laplace's shift", "its sd ratio"
        )
        labels = [key.removesuffix("[Intercept]") for key in priors_of(name)] + ["log-likelihood"]
        for index, label in enumerate(labels):
            counts = [
                np.bincount(found[m][:, index] // 10, minlength=10) for m in ("NUTS", "Laplace")
            ]
            cells = [f"{stats.chisquare(own).pvalue:.2g}" for own in counts]
            for key in ("shift", "ratio"):
                cells.append(
                    f"{found[key][:, index].mean():.2f}" if index < len(labels) - 1 else ""
                )
            line(label, *cells)
            axes[index].axhspan(*stats.binom.interval(0.99, size, 0.1), color="0.9")
            axes[index].stairs(counts[0], range(0, 101, 10), color="#0072B2", linewidth=2)
            axes[index].set_title(label, fontsize="small")
        print(f"\nData sets with a divergence: {found['diverged'].sum()}")
        print(f"Corrected from a stand-in: {found['corrected'].sum()}")
        axes[0].set_ylabel(name, fontsize="small")
        for unused in axes[len(labels) :]:
            unused.remove()
    figure.supxlabel("rank of the truth among 99 NUTS draws; grey holds 99% of uniform counts")
    figure.savefig(figure_path, dpi=80)


if __name__ == "__main__":
    default = Path(__file__).parent.parent / "docs" / "figures" / "calibration.png"
    main(int(sys.argv[1]) if sys.argv[1:] else 60, sys.argv[2] if sys.argv[2:] else default)
