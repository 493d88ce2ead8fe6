"""`fit_map` under priors that are far from normal, against the posterior on a grid."""

import re
import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ms as ms

from support import frame_of

RNG = np.random.default_rng(0)
X = RNG.integers(2, size=300)
TIMES = RNG.exponential(np.exp(1 - 0.15 * X))
DIED, TIMES = TIMES < 3, np.minimum(TIMES, 3)
ROWS = [[(0, 0, x), (t, int(d), x)] for t, d, x in zip(TIMES, DIED, X, strict=True)]
PANEL = ms.Panel(frame_of(*ROWS, columns=("time", "state", "x")), exact=[1])
GRID = np.linspace(-2, 3, 50_001)
#: With a flat prior on the intercept, both the profile and the marginal likelihood of the effect.
LOGLIK = GRID * DIED[X == 1].sum() - DIED.sum() * np.log(
    TIMES[X == 0].sum() + np.exp(GRID) * TIMES[X == 1].sum()
)


def fit_under(prior):
    priors = {"*[x]": prior, "*[Intercept]": pm.Flat.dist()}
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = ms.Model({(0, 1): ms.Exponential("x")}, PANEL, priors=priors).fit_map(starts=1)
    assert fit.converged
    return fit.summary().iloc[1], [str(warning.message) for warning in caught]


def exact(log_prior):
    chances = np.exp(LOGLIK + log_prior - (LOGLIK + log_prior).max())
    chances /= chances.sum()
    sd = np.sqrt(chances @ (GRID - chances @ GRID) ** 2)
    return GRID[chances.argmax()], sd, np.interp([0.025, 0.975], chances.cumsum(), GRID)


@pytest.mark.parametrize(("middle", "scale"), [(0, 0.05), (0.2, 0.05), (0, 0.2), (0, 2)])
def test_a_laplace_prior_gives_the_mode_and_the_sd(middle, scale):
    row, messages = fit_under(pm.Laplace.dist(middle, scale))
    mode, sd, limits = exact(stats.laplace(middle, scale).logpdf(GRID))
    assert row["estimate"] == pytest.approx(mode, abs=5e-4)
    assert row["sd"] == pytest.approx(sd, rel=0.03)
    miss = np.abs(row[["lower", "upper"]] - limits).max() / np.ptp(limits)
    assert miss > 0.1 if messages else miss < 0.14


@pytest.mark.parametrize(
    ("prior", "twin", "lower", "is_poor"),
    [
        (pm.TruncatedNormal.dist(0, 1, lower=1), stats.norm(), 1, True),
        (pm.Truncated.dist(pm.StudentT.dist(3, mu=0, sigma=1), lower=0), stats.t(3), 0, True),
        (pm.Truncated.dist(pm.Gamma.dist(1, 2), upper=3), stats.expon(0, 0.5), 0, True),
        (pm.Truncated.dist(pm.Laplace.dist(0, 1), lower=-2), stats.laplace(), -2, False),
        (pm.Triangular.dist(-1, 1, 0.15), stats.triang(0.575, -1, 2), -0.999, False),
        (pm.StudentT.dist(4, mu=0, sigma=0.3), stats.t(4, 0, 0.3), -2, False),
    ],
)
def test_an_interval_is_near_the_posterior_s_or_says_what_that_is(prior, twin, lower, is_poor):
    row, messages = fit_under(prior)
    limits = exact(np.where(lower <= GRID, twin.logpdf(GRID), -np.inf))[2]
    assert len(messages) == is_poor
    if is_poor:
        quoted = re.findall(r"the posterior's is about (\S+) to (\S+)\.", messages[0])[0]
        np.testing.assert_allclose(np.array(quoted, float), limits, atol=0.012)
    else:
        np.testing.assert_allclose(row[["lower", "upper"]], limits, atol=0.12 * np.ptp(limits))
