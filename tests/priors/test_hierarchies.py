"""Random effects, and multi-state models inside a user's own PyMC model."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_ms as ms

from support import assert_gradient
from weibull_paths import illness_death, simulate

EDGES = [(0, 1), (0, 2), (1, 2)]
PANEL = ms.Panel(illness_death(120, seed=5), exact=[2])
QUIET = {"random_seed": 1, "progressbar": False}


@pytest.mark.long
def test_twenty_centres():
    rng = np.random.default_rng(3)
    effects, centre = rng.normal(0, 0.5, 20), np.arange(800) % 20
    laws = {(0, 1): (1, 4.0), (0, 2): (1, 12.0), (1, 2): (1, 3.0)}
    frame = simulate(laws, [0, 2, 5], 800, seed=3, exact=[2], speed=np.exp(effects[centre]))
    panel = ms.Panel(frame.assign(centre=centre[frame["subject"]]), exact=[2])
    model = ms.Model(
        dict.fromkeys(EDGES, ms.Exponential("1 + (1 | centre)")), panel, tie=[["*.sd*"]]
    )
    fit = model.sample(**QUIET)
    row = fit.summary().loc["0->1.log_rate|centre.sd[Intercept]"]
    assert fit.converged
    assert row["lower"] < effects.std(ddof=1) < row["upper"] < 2 * row["lower"] + 0.1
    for method in (model.fit_ml, model.fit_map):
        assert abs(method().estimates[row.name] - row["estimate"]) < 0.6 * row["sd"]
    assert np.corrcoef(fit.estimates.filter(like="centre["), effects)[0, 1] > 0.9
    fastest, slowest = effects.argmax(), effects.argmin()
    bands = fit.survival(4, {"centre": [fastest, slowest, "new"]}).summary()
    assert bands["upper"][0] < bands["estimate"][2] < bands["lower"][1]
    assert bands["sd"][2] > 2 * bands["sd"][:2].max()


def test_a_frailty_is_shared_by_the_transitions():
    model = ms.Model(dict.fromkeys(EDGES, ms.Exponential(ph="(1 | subject)")), PANEL)
    assert len(model.coefficients) == 3 + 1 + 120
    x = PANEL.frame.groupby("subject")["x"].first()
    fixed = ms.Model(dict.fromkeys(EDGES, ms.Exponential(ph="x")), PANEL, fix={"*[x]": 1})
    values = np.r_[-1.0, -2, -1, 0.5, x]
    assert model.loglik(values) == pytest.approx(fixed.loglik(values[:3]))
    assert_gradient(model, values)


@pytest.mark.parametrize("formula", ["(1 | subject / x)", "x * (1 | subject)", "(1 | nobody)"])
def test_other_random_terms_are_refused(formula):
    with pytest.raises(ms.ModelError, match=r"random effects are by one column|not a column"):
        ms.Model(dict.fromkeys(EDGES, ms.Exponential(formula)), PANEL)


@pytest.fixture(scope="module")
def two_cohorts():
    with pm.Model() as model:
        effect, shape = pm.Normal("effect"), pm.LogNormal("shape", 0, 0.5)
        for name, panel in {
            "old": PANEL,
            "new": ms.Panel(illness_death(90, seed=8), exact=[2]),
        }.items():
            x = panel.frame.groupby("subject")["x"].first().to_numpy()
            families = [
                ms.Weibull(shape, 4 * pt.exp(effect * x)),
                ms.Exponential(),
                ms.Weibull(0.8),
            ]
            ms.observe(name, dict(zip(EDGES, families, strict=True)), panel)
    return model


def test_tensors_give_the_likelihood_of_the_same_formulas(two_cohorts):
    point = two_cohorts.initial_point() | {"effect": np.array(-0.3), "shape_log__": np.array(0.4)}
    names = ["0->2.log_rate", "1->2.log_scale"]
    outputs = [
        *two_cohorts.logp([two_cohorts["old"]], sum=False),
        *two_cohorts.replace_rvs_by_values([two_cohorts[n] for n in names]),
    ]
    loglik, *others = two_cohorts.compile_fn(
        outputs, inputs=two_cohorts.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(point)
    model = ms.Model(
        dict(zip(EDGES, [ms.Weibull(scale="x"), ms.Exponential(), ms.Weibull(0.8)], strict=True)),
        PANEL,
        tol=1e-6,
    )
    assert np.abs(loglik - model.loglik(np.r_[0.4, np.log(4), -0.3, *others], True)).sum() < 1e-3
    assert "new::0->2.log_rate" in two_cohorts.named_vars


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_pymc_works_on_two_cohorts(two_cohorts):
    with two_cohorts:
        prior = pm.sample_prior_predictive(20, random_seed=1)
        idata = pm.sample(300, tune=300, chains=2, nuts_sampler="nutpie", **QUIET)
        assert max(ms.check_integrals(idata).values()) < 1e-3
        approximation = pm.fit(300, **QUIET)
        # Last, as PyMC 5 then lists the observed variables in a way that breaks its logp.
        replicated = pm.sample_posterior_predictive(idata.isel(draw=slice(30)), **QUIET)
    assert prior.prior_predictive["new"].shape == (1, 20, 90)
    assert float(idata.posterior["effect"].mean()) == pytest.approx(-0.3, abs=0.15)
    dead = float((replicated.posterior_predictive["old"] == 2).mean())
    assert dead == pytest.approx(float((idata.observed_data["old"] == 2).mean()), abs=0.06)
    assert np.isfinite(approximation.hist).all()
    assert "MultiState" in pm.model_to_graphviz(two_cohorts).source


def test_a_random_effect_samples_on_both_generations():
    panel = ms.Panel(PANEL.frame.assign(centre=PANEL.frame["subject"] % 6), exact=[2])
    transitions = dict.fromkeys(EDGES, ms.Exponential()) | {(0, 1): ms.Exponential("(1 | centre)")}
    with ms.Model(transitions, panel).pymc_model:
        idata = pm.sample(50, tune=50, chains=1, nuts_sampler="nutpie", **QUIET)
    assert all(float(draws.std()) > 0 for draws in idata.posterior.data_vars.values())


def test_tensors_belong_in_a_pymc_model():
    with pytest.raises(ms.ModelError, match="ms.observe"):
        ms.Model(dict.fromkeys(EDGES, ms.Exponential(pt.dscalar())), PANEL)
    with pytest.raises(ms.ModelError, match="inside `with pm.Model"):
        ms.observe("panel", dict.fromkeys(EDGES, ms.Exponential()), PANEL)
    with pm.Model(), pytest.raises(ms.ModelError, match="each of the 120 subjects"):
        ms.observe(
            "panel", dict.fromkeys(EDGES, ms.Exponential(pm.HalfNormal("r", shape=3))), PANEL
        )


@pytest.mark.slow
def test_a_custom_family_fits_from_default_starts_and_runs_under_nutpie():
    custom = ms.Custom(
        lambda t, shape, scale: (t / scale) ** shape, ["shape", "scale"], shape="1", scale="x"
    )
    ours, theirs = (
        ms.Model(dict.fromkeys(EDGES, ms.Exponential()) | {(0, 1): f}, PANEL)
        for f in (custom, ms.Weibull(scale="x"))
    )
    reference = theirs.fit_ml().summary()
    np.testing.assert_allclose(ours.fit_ml().summary(), reference, atol=2e-3)
    assert (
        (ours.sample(**QUIET).estimates - reference["estimate"]).abs() < 0.7 * reference["sd"]
    ).all()
