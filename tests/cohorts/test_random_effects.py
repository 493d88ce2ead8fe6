"""Random effects under ``fit_ml`` and ``fit_map``, and slopes, against integrals on a grid."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, special, stats

import pymc_ms as ms
from pymc_ms.likelihood._objective import MarginalObjective

from cohorts.survival import EDGE, RATE, blanked, hessian, log_density, model_of, people, rows_of
from support import assert_gradient

TABLE, SD = people(400, 3, effects=0.6, n_centres=16), f"{RATE}|centre.sd[Intercept]"
Z = np.linspace(-7, 7, 281)
SLOPES = "z + (1 + z | centre)"


def log_terms(table, values, by="centre", grid=Z):
    """By node and group, for the intercept, the effect of smoking, and the sd."""
    own = log_density(
        table, values[0] + values[1] * table["smoker"].values + values[2] * grid[:, None]
    )
    own = own @ pd.get_dummies(table[by]).to_numpy(float)
    return own + special.log_softmax(-(grid**2) / 2)[:, None]


def marginal(table, values, by="centre"):
    return special.logsumexp(log_terms(table, values, by), axis=0).sum()


def with_slopes(values):
    a, b, first, second, correlation = values
    u, v = (own.reshape(-1, 1) for own in np.meshgrid(Z[40:-40:3], Z[40:-40:3]))
    slope = b + second * (correlation * u + np.sqrt(1 - correlation**2) * v)
    own = log_density(TABLE, a + first * u + slope * TABLE["z"].to_numpy())
    own = own @ pd.get_dummies(TABLE["centre"]).to_numpy(float)
    return special.logsumexp(own + special.log_softmax(-(u**2 + v**2) / 2), axis=0).sum()


@pytest.fixture(scope="module")
def fit():
    return model_of(TABLE, "smoker + (1 | centre)").fit_ml()


@pytest.fixture(scope="module")
def sloped():
    return model_of(TABLE, SLOPES).fit_ml()


@pytest.mark.parametrize("by", ["centre", "subject"])
def test_the_maximum_and_its_covariance(by):
    fit = model_of(TABLE, f"smoker + (1 | {by})").fit_ml()
    best = optimize.minimize(lambda own: -marginal(TABLE, own, by), [-1.5, 0.7, 0.5])
    np.testing.assert_allclose(fit.estimates[:3], best.x, atol=2e-3)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert fit.aic == pytest.approx(2 * best.fun + 6, abs=2e-3)
    covariance = np.linalg.inv(-hessian(lambda own: marginal(TABLE, own, by), best.x))
    np.testing.assert_allclose(fit.cov.iloc[:3, :3], covariance, rtol=0.01, atol=1e-5)
    means = best.x[2] * Z @ special.softmax(log_terms(TABLE, best.x, by), axis=0)
    np.testing.assert_allclose(fit.estimates[3:], means, atol=3e-3)
    assert "integrated out" in repr(fit)


def test_correlated_slopes(sloped):
    names = [
        f"{RATE}|centre.{own}" for own in ("sd[Intercept]", "sd[z]", "corr[Intercept, z]", "z[0]")
    ]
    assert set(names) <= set(sloped.estimates.index)
    estimates, root = sloped.estimates.to_numpy()[:5], np.linalg.cholesky(sloped.cov.iloc[:5, :5])
    assert sloped.loglik == pytest.approx(with_slopes(estimates), abs=1e-3)
    slopes = optimize.approx_fprime(
        np.zeros(5), lambda own: with_slopes(estimates + root @ own), 1e-5
    )
    np.testing.assert_allclose(slopes, 0, atol=5e-3)
    bends = hessian(lambda own: with_slopes(estimates + root @ own), np.zeros(5), 0.02)
    np.testing.assert_allclose(-bends, np.eye(5), atol=0.02)
    assert (sloped.summary().loc[names[2], ["lower", "upper"]].abs() <= 1).all()


def test_gradients():
    model = model_of(
        blanked(TABLE, "smoker")[:150], "smoker + (1 + z + smoker | centre)", impute={"smoker": "z"}
    )
    assert_gradient(model, np.random.default_rng(0).uniform(-0.5, 0.5, len(model.coefficients)))
    objective = MarginalObjective(model._study, True)
    point = np.array([-1.5, 0.6, 0.1, 0.9, 0.25, -0.15, 0.1, 0.4, 2.0, -0.3])
    # The gradient is an integral of its own, so the two agree only where the nodes suffice.
    rule = objective.choose_rule(point, looser=30).quadrature._replace(size=9)
    directions = np.random.default_rng(1).normal(size=(2, 10))
    steps = objective.totals(np.r_[point + 1e-5 * directions, point - 1e-5 * directions], rule)
    slopes = directions @ objective.value_and_gradient(point, rule)[1]
    np.testing.assert_allclose(slopes, (steps[:2] - steps[2:]) / 2e-5, atol=1e-6)


def test_a_weight_counts_subjects_with_frailties_of_their_own():
    table, formula = TABLE[:150], "smoker + (1 | subject)"
    twice = pd.concat([table, table.assign(subject=table["subject"] + 150)])
    found = model_of(table.assign(w=2), formula, {"weights": "w"}, fix={"*.sd*": 0.8}).fit_ml()
    assert found.loglik == pytest.approx(
        marginal(twice, [*found.estimates[:2], 0.8], "subject"), abs=1e-3
    )


def test_the_mode_has_the_prior_of_the_log_sd():
    priors = {f"{RATE}[*": pm.Normal.dist(0, 2), SD: pm.Exponential.dist(3)}
    fit = model_of(TABLE, "smoker + (1 | centre)", priors=priors).fit_map()
    best = optimize.minimize(
        lambda v: (v[0] ** 2 + v[1] ** 2) / 8 + 3 * v[2] - np.log(v[2]) - marginal(TABLE, v),
        [-1.5, 0.7, 0.5],
        method="Nelder-Mead",
    )
    np.testing.assert_allclose(fit.estimates[:3], best.x, atol=2e-3)


def test_a_variance_at_zero_is_reported():
    alike = pd.concat(
        [TABLE[:40].assign(centre=k, subject=np.arange(40) + 40 * k) for k in range(5)]
    )
    with pytest.warns(ms.FitWarning, match="estimated at 0"):
        fit = model_of(alike, "smoker + (1 | centre)").fit_ml()
    assert fit.estimates[SD] == fit.summary().loc[SD, "lower"] == 0
    assert fit.loglik == pytest.approx(model_of(alike, "smoker").fit_ml().loglik, abs=1e-4)
    lower, upper = fit.profile_intervals(SD).loc[SD, ["lower", "upper"]]
    best = optimize.minimize(lambda own: -marginal(alike, [*own, upper]), [-1.5, 0.7])
    assert lower == 0
    assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.02)


def test_a_new_group_s_prediction_is_marginal(sloped):
    a, b, first, second, correlation = sloped.estimates[:5]
    sd = np.sqrt(first**2 + 2 * 1.5 * correlation * first * second + (1.5 * second) ** 2)
    expected = special.softmax(-(Z**2) / 2) @ np.exp(-2 * np.exp(a + 1.5 * b + sd * Z))
    prediction = sloped.survival([2], {"z": [1.5], "centre": ["new"]})
    assert prediction.estimate.item() == pytest.approx(expected, abs=1e-4)
    assert prediction.draws.mean().item() == pytest.approx(expected, abs=0.03)
    assert prediction.summary(method="delta")["sd"].item() < prediction.summary()["sd"].item() / 2
    with pytest.raises(ms.ModelError, match="fitted group's random effect"):
        sloped.survival([2], {"z": [1.5], "centre": [0]}).summary(method="delta")


def test_an_average_and_a_subject_s_forecast_integrate_frailties_out():
    fit = model_of(TABLE, "smoker + (1 | subject)").fit_ml()
    values = fit.estimates.to_numpy()[:3]
    shares = special.softmax(log_terms(TABLE, values, "subject"), axis=0)
    rates = np.exp(values[0] + values[1] * TABLE["smoker"].to_numpy() + values[2] * Z[:, None])
    alive = (shares * np.exp(-2 * rates)).sum(axis=0)
    assert fit.survival([2], draws=200).estimate.item() == pytest.approx(alive.mean(), abs=0.008)
    later = fit.predict(ms.Panel(rows_of(TABLE[:30]), exact=["b"]), [7]).estimate.sel(state="a")
    np.testing.assert_allclose(later[:, 0], (alive * ~TABLE["died"])[:30], atol=1e-4)


def test_a_centre_s_level_is_surer_than_its_effect(fit):
    """Its draws move against the intercept's, as its own events fix their sum."""
    own = fit.hazard([1], {"smoker": [0], "centre": [0]}).draws
    events = TABLE.query("centre == 0")["died"].sum()
    assert np.log(own).std().item() == pytest.approx(
        (events + fit.estimates[SD] ** -2) ** -0.5, rel=0.25
    )
    assert fit.cov.loc[f"{RATE}[Intercept]", f"{RATE}|centre[0]"] < 0


def test_saving_and_checks(sloped, tmp_path):
    profiles = {"z": [1.0, 1.0], "centre": [3, "new"]}
    for data in (True, False):
        sloped.save(tmp_path / "fit.nc", data=data)
        loaded = ms.load(tmp_path / "fit.nc")
        assert loaded.summary().equals(sloped.summary())
        assert loaded.survival([2], profiles).estimate.equals(
            sloped.survival([2], profiles).estimate
        )
    totals = sloped.goodness_of_fit(20, seed=1).table.sum()
    assert totals["expected"] == pytest.approx(TABLE["died"].sum(), rel=0.05)
    assert len(sloped.simulate(seed=1).subjects) == len(TABLE)


def test_prior_draws_have_the_stated_correlation():
    fix = {"*.sd[Intercept]": 0.5, "*.sd[z]": 2.0, "*.corr*": 0.7}
    draws = model_of(TABLE, SLOPES, fix=fix).sample_prior(500, seed=1).idata.prior
    found = np.cov([draws[f"{RATE}|centre{own}"].to_numpy().ravel() for own in ("", ".z")])
    np.testing.assert_allclose(found, [[0.25, 0.7], [0.7, 4]], rtol=0.06)


@pytest.mark.long
def test_nuts_agrees_with_importance_sampling_of_the_marginal_posterior():
    model = model_of(TABLE, SLOPES)
    tables = [
        fit.summary()[:5]
        for fit in (
            model.sample(random_seed=1, progressbar=False),
            model.fit_map(importance=4000, seed=1),
        )
    ]
    np.testing.assert_allclose(
        (tables[0]["estimate"] - tables[1]["estimate"]) / tables[0]["sd"], 0, atol=0.2
    )


def test_refusals():
    moving = ms.Panel(
        pd.concat([rows_of(TABLE), TABLE.assign(time=1e-6, state="a", centre=99)]), exact=["b"]
    )
    with pytest.raises(ms.ModelError, match="changes within subject"):
        ms.Model({EDGE: ms.Exponential("(1 | centre)")}, moving).fit_ml()
    for formula, message in [
        ("(1 | centre) + (1 | stage)", "by one column"),
        ("(1 + z + bmi + stage | centre)", "up to 4 random effects"),
        ("(1 | centre) + (z | centre)", "one random effect"),
    ]:
        with pytest.raises(ms.ModelError, match=message):
            model_of(TABLE, formula).fit_ml()
    with pytest.raises(ms.ModelError, match="between −1 and 1"):
        model_of(TABLE, SLOPES, priors={"*.corr*": pm.Normal.dist()})
    assert not any(".corr" in name for name in model_of(TABLE, "(1 + z || centre)").coefficients)


def test_a_standardised_new_group_does_not_depend_on_the_others_listed():
    fit = model_of(TABLE, "smoker + (1 | centre)").fit_ml()
    alone, among = (
        fit.survival([2], standardize={"centre": own}, draws=5).estimate[0].item()
        for own in (["new"], ["new", 1])
    )
    assert among == pytest.approx(alone, abs=1e-7)
