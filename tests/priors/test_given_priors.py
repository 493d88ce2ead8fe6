"""Priors on the natural scale, and warnings of priors that would not act as they were meant."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_ms as ms

from support import frame_of
from weibull_paths import illness_death

RATE = "0->1.log_rate[Intercept]"
#: Five events in six units of time.
DEATHS = ms.Panel(frame_of(*([(0, 0), (t, 1)] for t in [0.2, 0.5, 0.9, 1.4, 3.0])), exact=[1])


def of_rate(prior):
    return ms.Model({(0, 1): ms.Exponential()}, DEATHS, priors={RATE: prior})


def test_a_gamma_prior_on_a_rate_is_conjugate():
    model = of_rate(ms.natural(pm.Gamma.dist(3, 2)))
    table = model.fit_map().summary()
    np.testing.assert_allclose(table[["estimate", "sd"]], [[0, 8**-0.5]], atol=1e-3)
    draws = np.exp(model.sample_prior(1000, seed=1).idata.prior["0->1.log_rate"]).values.ravel()
    assert stats.kstest(draws, stats.gamma(3, scale=1 / 2).cdf).pvalue > 0.01
    assert "on the natural scale" in model.describe()


def test_a_beta_prior_on_a_probability_is_conjugate():
    panel = ms.Panel(frame_of(*([(0, 0), (1, to)] for to in [1] * 7 + [2] * 3)), exact=[1, 2])
    model = ms.Model(
        dict.fromkeys([(0, 1), (0, 2)], ms.Exponential(1.0)),
        panel,
        branching={0: "1"},
        priors={"*logit*": ms.natural(pm.Beta.dist(2, 5))},
    )
    table = model.fit_map().summary()[["estimate", "sd"]]
    np.testing.assert_allclose(table, [[np.log(9 / 8), np.sqrt(1 / 9 + 1 / 8)]], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("dist", "shape", "rate", "limits"),
    [(pm.Gamma.dist(3, 2), 8, 8, (0, np.inf)), (pm.Uniform.dist(0.5, 1.2), 6, 6, (0.5, 1.2))],
)
def test_nuts_gives_the_exact_posterior_of_a_rate(dist, shape, rate, limits):
    fit = of_rate(ms.natural(dist)).sample(3000, random_seed=1, progressbar=False)
    draws = np.exp(fit.idata.posterior["0->1.log_rate"]).values[:, ::6].ravel()
    law = stats.gamma(shape, scale=1 / rate)
    uniform = (law.cdf(draws) - law.cdf(limits[0])) / np.ptp(law.cdf(limits))
    assert stats.kstest(uniform, "uniform").pvalue > 0.01


def test_a_natural_prior_must_keep_to_its_scale():
    with pytest.raises(ms.ModelError, match="natural scale only from 0 to inf"):
        of_rate(ms.natural(pm.Normal.dist(1, 1)))


def test_a_positive_prior_on_a_log_rate_warns():
    with pytest.warns(ms.FitWarning, match="rules out every rate below 1.*ms.natural"):
        of_rate(pm.Gamma.dist(3, 10))


def test_a_range_for_a_log_normals_mu_says_its_scale():
    with pytest.warns(ms.FitWarning, match="taken on mu itself"):
        ms.Model({(0, 1): ms.LogNormal()}, DEATHS, priors={"*.mu*": ms.between(1, 2)})


def test_a_key_that_others_override_warns():
    priors = {"0->1.log_rate*": pm.Normal.dist(0, 10), "*[x]": ms.between(1, 2)}
    transitions = {(0, 1): ms.Exponential("x"), (0, 2): ms.Weibull(), (1, 2): ms.Weibull()}
    with pytest.warns(ms.FitWarning, match=r"'\*\[x\]' in priors= is unused"):
        ms.Model(transitions, ms.Panel(illness_death(50, seed=1), exact=[2]), priors=priors)


def test_two_cohorts_share_one_hyperprior():
    shared = pm.Normal.dist(pm.Normal.dist(0, 1), 0.5)
    with pm.Model() as model:
        for name in ("one", "two"):
            ms.observe(name, {(0, 1): ms.Exponential()}, DEATHS, priors={RATE: shared})
    both = [model["0->1.log_rate"], model["two::0->1.log_rate"]]
    draws = pm.draw(both, 1000, random_seed=1, mode="FAST_COMPILE")
    assert np.corrcoef(np.squeeze(draws))[0, 1] == pytest.approx(1 / 1.25, abs=0.04)
