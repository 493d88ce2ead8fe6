"""Simulation-based calibration under each kind of prior.

Two log rates are drawn from what the prior is documented to mean, by NumPy and SciPy alone. The
data are few, so that the prior matters. The truth's rank among the posterior draws should be
uniform.
"""

import sys
import warnings
from functools import cache, partial

import numpy as np
import pymc as pm
from scipy import stats

import pymc_ms as ms

from measuring import heading, line
from running import replicates
from weibull_paths import simulate

TRANSITIONS = dict.fromkeys([(0, 1), (1, 0)], ms.Exponential())
VISITS, DRAWS, THIN = range(4), 99, 3
#: The default prior: one event in the span of the follow-up.
DEFAULT = stats.norm(-np.log(VISITS[-1]), 2)


def panel_at(log_rates, size, rng):
    laws = {edge: (1, np.exp(-value)) for edge, value in zip(TRANSITIONS, log_rates, strict=True)}
    return ms.Panel(simulate(laws, VISITS, size, rng))


@cache
def earlier():
    return ms.Model(TRANSITIONS, panel_at([-1, -0.7], 80, 1)).fit_ml(starts=1)


def power(rng):
    truth = rng.multivariate_normal(earlier().estimates, earlier().cov / 0.3)
    return {"*": ms.borrow(earlier(), 0.3)}, truth


def robust(rng):
    borrowed = rng.multivariate_normal(earlier().estimates, earlier().cov)
    truth = DEFAULT.rvs(2, rng) if rng.random() < 0.3 else borrowed
    return {"*": ms.borrow(earlier(), robust=0.3)}, truth


def on_a_quantity(rng):
    """The other priors hold given the quantity, so the truth is their nearest draw."""
    draws = rng.normal(-1, 0.7, (20_000, 2))
    up, total = np.exp(draws[:, 0]), np.exp(draws).sum(axis=1)
    ill = up / total * -np.expm1(-2 * total)
    priors = {"*": pm.Normal.dist(-1, 0.7), "occupancy[1, 2]": pm.Beta.dist(12, 28)}
    return priors, draws[np.abs(ill - rng.beta(12, 28)).argmin()]


def hierarchical(rng):
    prior = pm.Normal.dist(pm.Normal.dist(-1, 0.5), pm.LogNormal.dist(-1, 0.3))
    return {"*": prior}, rng.normal(rng.normal(-1, 0.5), rng.lognormal(-1, 0.3), 2)


def independent(prior, twin, link=np.asarray):
    return lambda rng: ({"*": prior}, link(twin.rvs(2, rng)))


KINDS = {
    "`between`": independent(ms.between(0.2, 0.8), stats.norm(np.log(0.4), np.log(2) / 1.96)),
    "`natural`, gamma": independent(
        ms.natural(pm.Gamma.dist(4, 10)), stats.gamma(4, 0, 0.1), np.log
    ),
    "Laplace": independent(pm.Laplace.dist(-1, 0.3), stats.laplace(-1, 0.3)),
    "truncated normal": independent(
        pm.TruncatedNormal.dist(-1, 0.5, upper=-0.8), stats.truncnorm(-np.inf, 0.4, -1, 0.5)
    ),
    "hierarchical": hierarchical,
    "an earlier fit, with weight 0.3": power,
    "an earlier fit, robust": robust,
    "on an occupancy": on_a_quantity,
}


def ranks(kind, seed):
    rng = np.random.default_rng([seed, len(kind)])
    priors, truth = KINDS[kind](rng)
    with warnings.catch_warnings(action="ignore"):
        model = ms.Model(TRANSITIONS, panel_at(truth, 10, rng), priors=priors)
        groups = {"log_likelihood": False, "log_prior": False}
        options = {"tune": 150, "chains": 1, "target_accept": 0.9, "idata_kwargs": groups}
        fit = model.sample(THIN * DRAWS, random_seed=seed, progressbar=False, **options)
    return (fit._fitted.flat_draws[::THIN] < truth).sum(axis=0)


def main(size=50):
    heading("prior", "p, first rate", "p, second rate", "90% intervals that cover")
    for kind in KINDS:
        found = np.array(replicates(partial(ranks, kind), size))
        tests = [stats.chisquare(np.bincount(own // 10, minlength=10)).pvalue for own in found.T]
        line(kind, *(f"{p:.2f}" for p in tests), f"{((found >= 5) & (found < 95)).mean():.0%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
