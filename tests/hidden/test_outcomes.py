"""Outcomes and prompted visits in the likelihood, against chains of phases, SciPy and msm."""

import pickle

import hidden_states as study
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hidden_states import CYCLE, ERLANG, MARKOV, exact_loglik, model_of, panel_of, rows_of
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import pymc_ms as ms

from phases import PhaseChain
from support import assert_gradient, fev_model, frame_of

pytestmark = pytest.mark.filterwarnings("ignore:Subjects are first seen at differing times")
ROWS = rows_of(12)
NORMAL = ms.Outcome(pm.Normal, mu="1", sigma="1")


def test_a_markov_model(either_kernel):
    model, values = model_of(MARKOV, panel_of(ROWS), tol=1e-7)
    np.testing.assert_allclose(
        model.loglik(values, pointwise=True), exact_loglik(MARKOV, ROWS), atol=1e-6
    )


@pytest.mark.parametrize("laws", [MARKOV, ERLANG, CYCLE])
def test_erlang_stays_and_the_gradient(laws):
    model, values = model_of(laws, panel_of(ROWS), tol=1e-7)
    np.testing.assert_allclose(
        model.loglik(values, pointwise=True), exact_loglik(laws, ROWS), atol=1e-6
    )
    assert_gradient(model, [values[name] for name in model.coefficients])


def test_delayed_entry_is_conditional_on_the_first_state_but_not_on_its_outcomes():
    rows = ROWS.assign(state=ROWS["state"].where(ROWS["subject"].duplicated(), "alive"))
    model, values = model_of(ERLANG, panel_of(rows, origin=0), tol=1e-7, initial={0: 1})
    chain, expected = PhaseChain(ERLANG), []
    for _, own in rows.groupby("subject"):
        before = expm((chain.within + chain.between) * own["time"].iloc[0])[0] * (chain.state < 2)
        vector = before / before.sum() * study.factors(next(own.itertuples()), True)[chain.state]
        for step in study.chain_of(ERLANG, own)[2]:
            vector = vector @ step
        expected.append(np.log(vector.sum()))
    np.testing.assert_allclose(model.loglik(values, pointwise=True), expected, atol=1e-6)


@given(st.randoms(use_true_random=False), st.floats(-50, 50))
def test_the_order_of_rows_and_the_origin_change_nothing(random, shift):
    rows = ROWS.sample(frac=1, random_state=random.randrange(99))
    model, values = model_of(MARKOV, panel_of(rows.assign(time=rows["time"] + shift)))
    assert model.loglik(values) == pytest.approx(exact_loglik(MARKOV, ROWS).sum(), abs=1e-8)


@pytest.mark.parametrize(
    ("dist", "given", "roles", "twin"),
    [
        (pm.Gamma, {"alpha": 3, "beta": 2}, "log_alpha log_beta", stats.gamma(3, scale=0.5)),
        (pm.Beta, {"alpha": 2, "beta": 5}, "log_alpha log_beta", stats.beta(2, 5)),
        (pm.LogNormal, {"mu": -1, "sigma": 0.4}, "mu log_sigma", stats.lognorm(0.4, 0, np.exp(-1))),
        (pm.NegativeBinomial, {"mu": 4, "alpha": 2}, "log_mu log_alpha", stats.nbinom(2, 1 / 3)),
        (pm.Geometric, {"p": 0.3}, "logit_p", stats.geom(0.3)),
    ],
)
def test_a_distribution_its_links_and_its_default_start(dist, given, roles, twin):
    y = twin.rvs(600, random_state=1)
    rows = pd.DataFrame({"subject": 0, "time": np.arange(600.0), "state": 0, "y": y})
    outcomes = {"y": {0: ms.Outcome(dist, **dict.fromkeys(given, "1"))}}
    model = ms.Model({(0, 1): ms.Exponential(0.01)}, ms.Panel(rows), outcomes=outcomes)
    assert list(model.coefficients) == [f"0~y.{role}[Intercept]" for role in roles.split()]
    links = {"log": np.log, "logit": lambda p: np.log(p / (1 - p)), "mu": float}
    values = [links[r.split("_")[0]](v) for r, v in zip(roles.split(), given.values(), strict=True)]
    logs = twin.logpmf(y) if hasattr(twin.dist, "pmf") else twin.logpdf(y)
    assert model.loglik(values) == pytest.approx(logs.sum() - 5.99, abs=1e-8)
    fit = model.fit_ml(starts=1)
    assert (abs(fit.estimates - values) < 3.5 * fit.summary()["sd"]).all()
    assert stats.kstest(fit.residuals().table["residual"], "norm").pvalue > 0.01


def test_fev_has_msm_s_likelihood():
    values = [-6, -9, -6, 100, np.log(16), 54, np.log(18)]
    assert -2 * fev_model("1").loglik(values) == pytest.approx(52388.738194, abs=2e-6)


@pytest.mark.parametrize("unit", [1, 1e-3])
def test_fev_has_msm_s_optimum_from_the_default_starts_in_any_unit(unit):
    rows = ms.datasets.fev()
    fit = fev_model(rows=rows.assign(fev=unit * rows["fev"])).fit_ml()
    shift = rows["fev"].count() * np.log(unit)
    assert -2 * (fit.loglik + shift) == pytest.approx(51597.890872, abs=1e-4)
    found = fit.estimates
    np.testing.assert_allclose(found.iloc[:3], [-7.37372, -9.48071, -7.12962], atol=2e-3)
    np.testing.assert_allclose(
        found.filter(like="mu[") / unit, [100.2873, -8.7916, 54.106], atol=2e-3
    )
    np.testing.assert_allclose(
        np.exp(found.filter(like="sigma")) / unit, [16.185, 17.6763], atol=2e-3
    )


def test_a_new_patient_s_markers_update_the_state():
    model, values = model_of(ERLANG, panel_of(ROWS))
    rows = rows_of(1, seed=5)
    chain, vector, steps = study.chain_of(ERLANG, rows)
    for step in steps:
        vector = vector @ step
    vector = vector @ expm((chain.within + chain.between) * 1.5) / vector.sum()
    found = model.at(values).predict(panel_of(rows), [rows["time"].max() + 1.5]).estimate
    np.testing.assert_allclose(found.squeeze(), np.bincount(chain.state, vector), atol=1e-4)


def test_tensors_in_a_model_of_one_s_own():
    transitions = {edge: ms.Exponential(rate) for edge, (_, rate) in MARKOV.items()}
    signs = study.SIGNS
    with pm.Model() as model:
        count, rate = pm.Flat("count"), pm.Flat("rate")
        own = {0: ms.Outcome(pm.Poisson, mu=0.7), 1: ms.Outcome(pm.Poisson, mu=count)}
        options = {"outcomes": study.OUTCOMES | {"count": own}, "visit_rates": {0: 0.2, 1: rate}}
        priors = {"*": pm.Flat.dist()}
        seen = ms.observe(
            "p", transitions, panel_of(ROWS), priors=priors, **study.OPTIONS | options
        )
    names = [name for name in signs if "count" not in name and "visit" not in name]
    blocks = {name.split("[")[0]: [] for name in names}
    for name in names:
        blocks[name.split("[")[0]].append(signs[name])
    fixed = pm.do(model, {name: np.array(values) for name, values in blocks.items()})
    logp = fixed.compile_logp(fixed[seen.name], mode="FAST_COMPILE")
    point = fixed.initial_point() | {"count": 2.0, "rate": 0.9}
    assert logp(point) == pytest.approx(exact_loglik(MARKOV, ROWS).sum(), abs=1e-8)


def test_saving_and_pickling(tmp_path):
    model, values = model_of(ERLANG, panel_of(ROWS))
    fit = model.at(values)
    fit.save(tmp_path / "fit.nc")
    for again in (ms.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert again.describe() == fit.describe()
        pd.testing.assert_frame_equal(again.most_likely_states(), fit.most_likely_states())


def test_a_distribution_of_one_s_own_is_handed_back(tmp_path):
    def shifted(mu, sigma=1):
        return pm.Laplace.dist(mu + 1, sigma)

    outcomes = {"y": {0: ms.Outcome(shifted, mu="1"), 1: NORMAL}}
    fit = model_of(MARKOV, panel_of(ROWS), outcomes=outcomes)[0].at(np.full(8, 0.1))
    fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(ms.ModelError, match="a file holds no code"):
        ms.load(path)
    with pytest.raises(ms.ModelError, match="not the one that was fitted"):
        ms.load(path, custom={"y": lambda mu: shifted(mu, 2)})
    again = ms.load(path, custom={"y": shifted})
    pd.testing.assert_frame_equal(again.most_likely_states(), fit.most_likely_states())


def two_states(size=150):
    """A marker and no state column."""
    rng = np.random.default_rng(0)
    states = np.cumsum(rng.random((size, 6)) < 0.2, axis=1) % 2 ^ rng.integers(2, size=(size, 1))
    rows = {"subject": np.arange(size).repeat(6), "time": np.tile(np.arange(6.0), size)}
    return ms.Panel(pd.DataFrame(rows | {"y": rng.normal(3 * states.ravel())}), state=None)


EITHER_WAY = dict.fromkeys([("a", "b"), ("b", "a")], ms.Exponential())
FREE = {"outcomes": {"y": dict.fromkeys("ab", NORMAL)}, "initial": {"b": "1"}}


def test_label_switching_between_starts_is_reported_and_priors_prevent_it():
    with pytest.warns(ms.FitWarning) as said:
        ms.Model(EITHER_WAY, two_states(), **FREE).fit_ml(starts=12, seed=1)
    assert any("label switching between starts" in str(own.message) for own in said)
    priors = {"a~y.mu*": pm.Normal.dist(3, 0.5), "b~y.mu*": pm.Normal.dist(0, 0.5)}
    fit = ms.Model(EITHER_WAY, two_states(), priors=priors, **FREE).fit_map(starts=12, seed=1)
    np.testing.assert_allclose(fit.estimates.filter(like="mu["), [3, 0], atol=0.15)
    rate = -np.log(1 - 2 * 0.2) / 2
    np.testing.assert_allclose(np.exp(fit.estimates.iloc[:2]), rate, atol=0.08)


@pytest.mark.slow
def test_label_switching_between_chains_is_reported():
    starts = [{"a~y.mu": np.array([a]), "b~y.mu": np.array([3 - a])} for a in (0.0, 3.0)]
    model = ms.Model(EITHER_WAY, two_states(), **FREE)
    with pytest.warns(ms.FitWarning) as said:
        fit = model.sample(100, tune=100, chains=2, initvals=starts, seed=1)
    assert any("label switching between chains" in str(own.message) for own in said)
    assert not fit.converged


def test_the_posterior_and_loo():
    priors = {"a~y.mu*": pm.Normal.dist(0, 0.5), "b~y.mu*": pm.Normal.dist(3, 0.5)}
    model = ms.Model(EITHER_WAY, two_states(), priors=priors, **FREE)
    fit, mode = model.sample(400, chains=2, seed=1), model.fit_map()
    np.testing.assert_allclose((fit.estimates - mode.estimates) / mode.summary()["sd"], 0, atol=0.3)
    np.testing.assert_allclose(fit.summary()["sd"], mode.summary()["sd"], rtol=0.2)
    pointwise = fit.idata.log_likelihood["panel"].sum("subject").mean()
    assert float(pointwise) == pytest.approx(mode.loglik - len(mode.estimates) / 2, abs=0.6)


@pytest.mark.slow
def test_a_random_effect_on_an_outcome():
    rng = np.random.default_rng(0)
    effects, site = rng.normal(0, 2, 8), np.arange(240) // 30
    rows = {"subject": np.arange(240) // 3, "time": np.arange(240) % 3, "state": 0, "site": site}
    panel = ms.Panel(pd.DataFrame(rows | {"y": rng.normal(effects[site])}))
    outcomes = {"y": {0: ms.Outcome(pm.Normal, mu="(1 | site)", sigma=1.0)}}
    model = ms.Model({(0, 1): ms.Exponential(0.01)}, panel, outcomes=outcomes)
    found = model.sample(seed=1).estimates
    means = panel.frame.groupby("site")["y"].mean()
    by_site = found.filter(regex=r"site.*\[\d\]").to_numpy() + found["0~y.mu[Intercept]"]
    np.testing.assert_allclose(by_site, means, atol=0.08)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (
            [(0, 0, 1, "visit"), (1, 0, -2, "visit")],
            r"-2.* \(row 1\), outside the support of 'Poisson'",
        ),
        ([(0, 0, 1, "visit"), (1, 0, 0.5, "visit")], "outside the support"),
        ([(0, 0, 1, "visit"), (1, 1, 2, "visit")], r"Row 1 \(subject 0\) has a value that"),
        ([(0, 0, 1, "visit"), (1, 1, None, "prompted")], r"Row 1 \(subject 0\) was prompted"),
    ],
)
def test_a_value_that_cannot_be_is_named_by_its_row(rows, message):
    panel = ms.Panel(frame_of(rows, columns=("time", "state", "y", "kind")), obstype="kind")
    options = {"outcomes": {"y": {0: ms.Outcome(pm.Poisson, mu="1")}}, "visit_rates": {0: "1"}}
    with pytest.raises(ms.DataError, match=message):
        ms.Model({(0, 1): ms.Exponential()}, panel, **options)


def test_simulated_rows_give_the_true_values_back():
    model, values = model_of(MARKOV, panel_of(rows_of(1500)))
    panel = model.at(values).simulate(seed=1)
    fit = ms.Model(dict.fromkeys(MARKOV, ms.Exponential()), panel, **study.OPTIONS).fit_ml(starts=1)
    assert (abs(fit.estimates - pd.Series(values)) < 3.3 * fit.summary()["sd"]).all()
    residuals = fit.residuals().table.groupby("outcome")["residual"]
    np.testing.assert_allclose(residuals.agg(["mean", "std"]), [[0, 1]] * 3, atol=0.05)


def test_a_simulation_keeps_a_change_of_covariate_at_a_prompted_visit():
    rows = [(0, 0, 0, "visit"), (1, 0, 1, "prompted"), (10, 0, 1, "visit")]
    panel = ms.Panel(
        frame_of(*[rows] * 1000, columns=("time", "state", "x", "kind")), obstype="kind"
    )
    model = ms.Model({(0, 1): ms.Exponential("x")}, panel, visit_rates={0: 0.2, 1: 0.2})
    fit = model.at(np.log([0.01, 20]))
    last = fit.simulate(seed=1).frame.query("time == 10")
    assert last["state"].mean() == pytest.approx(-np.expm1(-0.01 - 9 * 0.2), abs=0.035)
    assert (fit.simulate([0, 5], seed=1).frame["kind"] == "prompted").mean() > 0.2
    with pytest.warns(ms.DataWarning, match="Pass obstype='kind'"):
        fit.predict(ms.Panel(panel.frame.head(3)), [11])


def test_a_parameter_that_the_distribution_lacks_is_refused():
    with pytest.raises(ms.ModelError, match="Normal has no parameter 'sd'"):
        ms.Outcome(pm.Normal, mu="1", sd=15)
    with pytest.raises(ms.ModelError, match="in its own formula"):
        model_of(MARKOV, panel_of(ROWS), outcomes={"y": {0: ms.Outcome(pm.Normal, mu="y")}})


def test_residuals_at_a_limit_of_detection_are_spread():
    y = np.maximum(np.random.default_rng(0).normal(size=300), 0)
    panel = ms.Panel(pd.DataFrame({"subject": 0, "time": np.arange(300.0), "state": 0, "y": y}))
    censored = ms.Outcome(lambda mu: pm.Censored.dist(pm.Normal.dist(mu, 1), 0, None), mu="1")
    fit = ms.Model({(0, 1): ms.Exponential(0.01)}, panel, outcomes={"y": {0: censored}}).at([0])
    assert stats.kstest(fit.residuals().table["residual"], "norm").pvalue > 0.01
