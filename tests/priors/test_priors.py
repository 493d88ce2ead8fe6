import numpy as np
import pandas as pd
import preliz
import pymc as pm
import pytest
from scipy import stats

import pymc_ms as ms
from pymc_ms.families._registry import FAMILIES

from support import frame_of
from weibull_paths import illness_death

FRAME = illness_death(200, seed=5)
PANEL = ms.Panel(FRAME, exact=[2])
MARKOV = dict.fromkeys([(0, 1), (0, 2), (1, 2)], ms.Exponential("x"))
RATE = "0->1.log_rate[Intercept]"


def prior_draws(priors, transitions=MARKOV, size=4000):
    fit = ms.Model(transitions, PANEL, priors=priors).sample_prior(size, seed=2)
    return fit, pd.DataFrame(fit._fitted.flat_draws, columns=fit.estimates.index)


def test_between_and_preliz():
    priors = {
        RATE: ms.between(0.05, 0.4),
        "*[x]": ms.between(0.5, 3, 0.8),
        "1->2*[x]": preliz.Uniform(1, 2),
    }
    _, draws = prior_draws(priors)
    np.testing.assert_allclose(np.exp(draws[RATE].quantile([0.025, 0.975])), [0.05, 0.4], rtol=0.07)
    np.testing.assert_allclose(
        np.exp(draws["0->2.log_rate[x]"].quantile([0.1, 0.9])), [0.5, 3], rtol=0.07
    )
    assert stats.kstest(draws["1->2.log_rate[x]"], stats.uniform(1, 1).cdf).pvalue > 0.01


def test_the_prior_is_sampled_without_the_likelihood(monkeypatch):
    model = ms.Model(MARKOV | {(0, 1): ms.PSpline(ph="x + (1 | subject)")}, PANEL)
    monkeypatch.setattr(model._objective.likelihood, "evaluate", None)
    assert np.isfinite(model.sample_prior(50).summary()).all(axis=None)


def test_a_conjugate_prior_gives_the_exact_posterior():
    """A Gamma(3, 2) prior, and five events in six units of time."""
    panel = ms.Panel(
        frame_of(*([(0, 0), (time, 1)] for time in [0.2, 0.5, 0.9, 1.4, 3.0])), exact=[1]
    )
    with pm.Model():
        ms.observe("panel", {(0, 1): ms.Exponential(pm.Gamma("rate", 3, 2))}, panel)
        idata = pm.sample(4000, chains=2, nuts_sampler="nutpie", random_seed=1, progressbar=False)
    draws = idata.posterior["rate"].to_numpy()[:, ::5].ravel()
    assert stats.kstest(draws, stats.gamma(8, scale=1 / 8).cdf).pvalue > 0.01


def test_an_earlier_fit_as_the_prior_keeps_its_correlations():
    frame = illness_death(1600, seed=5)
    first, second = (ms.Panel(part, exact=[2]) for _, part in frame.groupby(frame["subject"] % 2))
    earlier = ms.Model(MARKOV, first).fit_ml()
    model = ms.Model(MARKOV, second, priors=earlier)
    whole = ms.Model(MARKOV, ms.Panel(frame, exact=[2])).fit_ml()
    later, sd = model.fit_map(), whole.summary()["sd"]
    assert ((later.estimates - whole.estimates).abs() < 0.2 * sd).all()
    np.testing.assert_allclose(later.summary()["sd"], sd, rtol=0.06)
    prior, scale = model.sample_prior(4000, seed=1), np.sqrt(np.outer(*[np.diag(earlier.cov)] * 2))
    assert np.abs((prior.cov - earlier.cov) / scale).max(axis=None) < 0.08
    assert np.abs(earlier.cov / scale - np.eye(6)).max(axis=None) > 0.2


def test_a_hierarchical_prior_is_shared():
    shared = pm.Normal.dist(pm.Normal.dist(0, 1), pm.HalfNormal.dist(0.5))
    _, draws = prior_draws({"*[x]": shared})
    assert draws.filter(like="[x]").corr().iloc[0, 1] == pytest.approx(1 / 1.25, abs=0.03)
    model = ms.Model(MARKOV, PANEL, priors={"*[x]": shared})
    with pytest.raises(ms.ModelError, match="Use sample"):
        model.fit_map()
    assert "hierarchical" in model.describe()


@pytest.mark.long
def test_the_posterior_under_a_hierarchical_prior():
    shared = pm.Normal.dist(pm.Normal.dist(0, 1), pm.HalfNormal.dist(0.5))
    fit = ms.Model(MARKOV, PANEL, priors={"*[x]": shared}).sample(seed=1, progressbar=False)
    assert float(fit.idata.posterior["*[x].mu"].mean()) == pytest.approx(0.3, abs=0.2)
    assert fit.converged


@pytest.mark.slow
def test_shift_and_sensitivity_show_a_prior_that_fights_the_data():
    fit = ms.Model(MARKOV, PANEL, priors={RATE: ms.between(0.04, 0.06)}).sample(
        seed=1, progressbar=False
    )
    shift, sensitivity = fit.prior_shift(), fit.sensitivity()
    assert shift["shift"].abs().idxmax() == sensitivity["prior"].idxmax() == RATE
    assert "conflict" in sensitivity.loc[RATE, "diagnosis"]
    assert shift.loc["0->1.log_rate[x]", "contraction"] > 0.9


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({RATE: ms.between(-1, 2)}, "natural scale, and must be positive"),
        ({"survival[-1]": ms.between(0.2, 0.5)}, "needs a positive time"),
        ({"median_sojourn[7]": ms.between(1, 2)}, "is not a state"),
        ({"survival[5]": ms.between(20, 50)}, "between 0 and 1"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model(MARKOV, PANEL, priors=priors).fit_map()


def test_sparse_studies_get_finite_intervals():
    transitions = dict.fromkeys([(0, 1), (1, 0)], ms.Exponential(0.3)) | {
        (1, 2): ms.Exponential(0.2)
    }
    for seed in range(50):
        frame = ms.simulate(transitions, range(4), subjects=100, seed=seed).frame
        frame["group"] = np.random.default_rng(seed).choice(list("abcdefgh"), 100)[frame["subject"]]
        fit = ms.Model(
            dict.fromkeys(transitions, ms.Exponential("group")), ms.Panel(frame)
        ).fit_map(starts=1)
        assert fit.converged
        assert (fit.summary()[["lower", "upper"]].abs() < 8).all(axis=None)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_centre_of_the_default_priors_does_not_depend_on_the_unit_of_time(family):
    rows = ms.simulate({(0, 1): ms.Weibull(1.5, 3)}, [0, 2, 4], subjects=50, seed=1).frame
    survival = []
    for unit in 1, 365.25:
        given = family([unit]) if family is ms.Piecewise else family()
        model = ms.Model({(0, 1): given}, ms.Panel(rows.assign(time=unit * rows["time"])))
        scaling = model._study.scaling
        centre = dict(zip(model.coefficients, scaling.uncentre(scaling.prior_mean), strict=False))
        survival.append(np.exp(-model.at(centre).cumulative_hazard([3 * unit]).estimate.item()))
    assert survival[0] == pytest.approx(survival[1])
    assert 0.1 < survival[0] < 0.9


def test_prior_draws_are_those_of_the_pymc_model():
    """PyMC draws from the model's graph, and sample_prior by a route of its own."""
    frame = FRAME.assign(centre=FRAME["subject"] % 3, z=FRAME["subject"] % 2 + 3)
    panel = ms.Panel(frame, exact=[2])
    earlier = ms.Model({**MARKOV, (1, 2): ms.Weibull(ph="z")}, panel).fit_map(starts=1)
    transitions = {
        (0, 1): ms.PSpline(5, ph="z + (1 | centre)"),
        (0, 2): ms.Exponential("x + z"),
        (1, 2): ms.Weibull(ph="z"),
    }
    priors = {
        "0->*[z]": pm.Normal.dist(pm.Normal.dist(0, 1), 0.3),
        "0->2*[x]": pm.Truncated.dist(pm.StudentT.dist(3, mu=0, sigma=1), lower=0),
        "1->2.*": earlier,
    }
    model = ms.Model(transitions, panel, priors=priors)
    ours = model.sample_prior(4000, seed=1).idata.prior
    variables = [model.pymc_model[name] for name in ours.data_vars]
    theirs = pm.draw(variables, 600, random_seed=1, mode="FAST_COMPILE")
    both = [np.hstack([ours[v.name][0] for v in variables]), np.hstack(theirs)]
    assert stats.ks_2samp(*both).pvalue.min() > 1e-3
    assert np.abs(np.subtract(*(stats.spearmanr(own).statistic for own in both))).max() < 0.16
