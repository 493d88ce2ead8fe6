import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_ms as ms

from support import cav_model, frame_of, in_new_process
from weibull_paths import illness_death

TIMES = [0.2, 0.5, 0.9, 1.4, 3.0]
NAME = "a->b.log_rate[Intercept]"


def survival_model(prior):
    """Five exact exponential times, so the likelihood is rate⁵·exp(−6·rate)."""
    panel = ms.Panel(frame_of(*([(0, "a"), (time, "b")] for time in TIMES)), exact=["b"])
    return ms.Model({("a", "b"): ms.Exponential()}, panel, priors={NAME: prior})


def test_map_and_its_curvature_against_a_closed_form():
    fit = survival_model(pm.Normal.dist(1, 0.5)).fit_map()
    mode = optimize.brentq(lambda b: 5 - 6 * np.exp(b) - 4 * (b - 1), -3, 3)
    assert fit.estimates[NAME] == pytest.approx(mode, abs=1e-3)
    assert fit.cov.loc[NAME, NAME] == pytest.approx(1 / (6 * np.exp(mode) + 4), rel=1e-3)
    assert fit.loglik == pytest.approx(5 * fit.estimates[NAME] - 6 * np.exp(fit.estimates[NAME]))


def test_map_under_a_bounded_prior_has_the_jacobian_and_stays_inside():
    with pytest.warns(ms.FitWarning, match="rules out every rate below 1"):
        model = survival_model(pm.Uniform.dist(0, 2))
    with pytest.warns(ms.FitWarning, match="Laplace's interval is poor"):
        fit = model.fit_map()
    mode = optimize.brentq(lambda b: 5 - 6 * np.exp(b) + 1 / b - 1 / (2 - b), 1e-6, 1.9)
    assert fit.estimates[NAME] == pytest.approx(mode, abs=1e-3)
    assert 0 < fit.summary().loc[NAME, "lower"] < mode < fit.summary().loc[NAME, "upper"] < 2
    with pytest.raises(ms.ModelError, match="where its prior is zero"):
        model.fit_map(init=[-1.0])


@pytest.fixture(scope="module")
def flat_model():
    return survival_model(pm.Flat.dist())


def test_nuts_gives_the_exact_posterior(flat_model):
    fit = flat_model.sample(2000, random_seed=1, progressbar=False)
    row = fit.summary().loc[NAME]
    assert row["estimate"] == pytest.approx(special.digamma(5) - np.log(6), abs=0.03)
    assert row["sd"] == pytest.approx(np.sqrt(special.polygamma(1, 5)), rel=0.06)
    limits = np.log(stats.gamma(5, scale=1 / 6).ppf([0.025, 0.975]))
    np.testing.assert_allclose(row[["lower", "upper"]], limits, atol=0.1)
    assert fit.converged
    assert fit.pareto_k is None


def test_a_short_run_says_that_it_did_not_converge(flat_model):
    with pytest.warns(ms.FitWarning, match="Take more draws"):
        fit = flat_model.sample(20, chains=2, seed=1, progressbar=False)
    assert not fit.converged


def test_options_that_would_leave_no_fit(flat_model):
    with pytest.raises(ms.ModelError, match="pm.sample"):
        flat_model.sample(return_inferencedata=False)


def test_a_rule_is_not_chosen_for_draws_that_no_chain_would_reach():
    transitions = {(0, 1): ms.Weibull(), (0, 2): ms.Exponential(), (1, 2): ms.Weibull()}
    model = ms.Model(transitions, ms.Panel(illness_death(150, seed=2), exact=[2]))
    pilot = model._prepared_sampler(False).pilot
    near, far = pilot.estimates + 0.02, pilot.estimates + 1.0
    assert model.loglik(far) < model.loglik(near) - 40
    kept = pilot._replace(draws=np.array([far, near])).plausible(model._local, 2)
    np.testing.assert_array_equal(kept, [near])


@pytest.mark.slow
def test_a_rule_that_fails_across_the_draws_is_refined():
    transitions = {(0, 1): ms.Weibull(), (0, 2): ms.Exponential(), (1, 2): ms.Weibull()}
    model = ms.Model(transitions, ms.Panel(illness_death(150, seed=2), exact=[2]))
    assert model.pymc_model is not None
    likelihood = model._objective.likelihood
    coarsest = np.zeros(len(likelihood.plan.times), int)
    model._sampler.refine(likelihood.quadrature(coarsest, coarsest[:0]))
    fit = model.sample(random_seed=1, progressbar=False)
    assert fit.quadrature_error < 1e-3
    assert list(fit.summary().columns[4:]) == ["ess_bulk", "ess_tail", "r_hat"]
    assert sorted(az.summary(fit.idata).index) == sorted(model.coefficients)
    assert az.loo(fit.idata, pointwise=True).pareto_k.shape == (150,)


@pytest.mark.slow
def test_a_seed_gives_the_same_draws_from_new_and_from_cached_code(tmp_path):
    code = (
        "import pymc_ms as ms, studies; panel = studies.elsa(seed=1, size=300); "
        "model = ms.Model(studies.elsa_transitions(), panel, tie=studies.ELSA_TIES); "
        "fit = model.sample(10, tune=20, chains=1, seed=1, target_accept=0.9, progressbar=False); "
        "print(fit.estimates.tolist())"
    )
    flags = f"base_compiledir={tmp_path}"
    new, cached = (in_new_process(code, PYTENSOR_FLAGS=flags) for _ in range(2))
    assert new.startswith(b"[")
    assert new == cached


@pytest.mark.slow
def test_default_sampling_of_the_heart_transplant_model():
    fit = cav_model().sample(random_seed=2026, progressbar=False)
    table = fit.summary()
    assert table["r_hat"].max() <= 1.01
    assert table["ess_bulk"].min() >= 400
    assert fit.idata.sample_stats["diverging"].sum() == 0
    assert fit.quadrature_error < 1e-3
    assert len(az.summary(fit.idata)) == 19
    assert az.loo(fit.idata, pointwise=True).pareto_k.max() < 0.7


@pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning")
def test_a_printed_fit_hides_the_figures_of_what_is_weakly_identified():
    panel = ms.Panel(frame_of(*([(0, "a"), (time, "b")] for time in TIMES)), exact=["b", "c"])
    fit = ms.Model(dict.fromkeys([("a", "b"), ("a", "c")], ms.Exponential()), panel).fit_ml()
    known, unknown = (line.split() for line in repr(fit).splitlines()[-2:])
    assert float(known[1]) == pytest.approx(np.log(5 / 6), abs=2e-3)
    assert unknown == ["a->c.log_rate[Intercept]", *"????"]
    assert np.isfinite(fit.summary()["estimate"]).all()
