import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

import oracle
from support import CAV_EDGES, TABLE_1, cav_model, cav_panel, frame_of, shared
from weibull_paths import ILLNESS_DEATH, illness_death


@pytest.fixture(scope="module")
def local():
    return cav_model().fit_ml(init=TABLE_1)


def test_a_search_from_table_1_gives_table_1(local):
    np.testing.assert_allclose(local.estimates, TABLE_1, atol=0.011)
    assert local.loglik == pytest.approx(-1374.25618, abs=1e-3)
    assert local.converged
    assert local.quadrature_error < 1e-3
    assert len(local.modes) == 1
    assert local.aic == pytest.approx(2786.5, abs=0.05)
    assert local.bic == pytest.approx(-2 * local.loglik + 19 * np.log(556))


def test_the_covariance_has_the_curvature_of_an_independent_likelihood(local):
    """Along a column of the covariance, one standard deviation has a second difference of -1."""
    frame, peak = ms.datasets.cav(progressive=True), local.estimates.to_numpy()
    middle = oracle.cav_loglik(frame, peak)
    for index in (4, 13, 16, 17):
        step = 0.02 * local.cov.iloc[index].to_numpy() / np.sqrt(local.cov.iloc[index, index])
        sides = oracle.cav_loglik(frame, peak + step) + oracle.cav_loglik(frame, peak - step)
        assert (sides - 2 * middle) / 0.02**2 == pytest.approx(-1, abs=0.005)


def test_default_starts_find_the_higher_optimum_and_list_both():
    with pytest.warns(ms.FitWarning, match="mild->dead is weakly identified") as record:
        fit = cav_model().fit_ml()
    assert len(record) == 1
    # The ridge is at -1368.894 where the shape is 0.09, and peaks near a shape of 0.025.
    assert fit.loglik == pytest.approx(-1368.864, abs=2e-3)
    assert fit.converged
    assert fit.modes[0].loglik == fit.loglik
    assert fit.modes[1].loglik == pytest.approx(-1374.25618, abs=1e-3)
    assert "weakly identified" in repr(fit)


def test_smms_occupancy_at_its_optimum(local):
    ours = local.occupancy([5], {"dage": 1, "ihd": 1}).estimate[0, 0]
    np.testing.assert_allclose(ours, [0.3937, 0.1911, 0.1190, 0.2962], atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "deviance", "reference"),
    [("1", 2877.0686, "msm_cav_progressive"), ("dage + ihd", 2821.2067, "msm_cav_progressive_cov")],
)
def test_exponential_models_match_msm(formula, deviance, reference):
    fit = ms.Model(dict.fromkeys(CAV_EDGES, ms.Exponential(formula)), cav_panel()).fit_ml()
    assert -2 * fit.loglik == pytest.approx(deviance, abs=1e-3)
    states = dict(zip("1234", ["well", "mild", "severe", "dead"], strict=True))
    for row in shared(f"reference/{reference}.json")["estimates"]:
        term, edge = row["name"].replace("log_q", "Intercept").replace("_st", "").split("[")
        ours = fit.summary().loc[f"{states[edge[0]]}->{states[edge[2]]}.log_rate[{term}]"]
        assert ours["estimate"] == pytest.approx(row["estimate"], abs=0.01 * row["se"])
        assert ours["sd"] == pytest.approx(row["se"], rel=0.002)


def test_summary(local):
    table, natural = local.summary(0.9), local.summary(natural=True)
    assert list(table.columns) == ["estimate", "sd", "lower", "upper"]
    np.testing.assert_allclose(table["upper"] - table["estimate"], 1.6448536 * table["sd"])
    shape = natural.loc["well->mild.log_shape[Intercept]", ["estimate", "lower", "upper"]]
    np.testing.assert_allclose(shape, [1.52, 1.35, 1.71], atol=0.01)
    with pytest.raises(ms.ModelError, match="prob="):
        local.summary(95)


def test_laplace_draws(local):
    table = az.summary(local.idata, kind="stats", round_to="none").astype(float)
    assert list(table.index) == list(local.estimates.index)
    np.testing.assert_allclose(table["sd"], np.sqrt(np.diag(local.cov)), rtol=0.05)
    assert ((table["mean"] - local.estimates) / table["sd"]).abs().max() < 0.06


FRAME = illness_death(300, seed=7)


def weibull_fit(frame, method="fit_ml", **formulas):
    transitions = dict.fromkeys(ILLNESS_DEATH, ms.Weibull(**formulas))
    return getattr(ms.Model(transitions, ms.Panel(frame, exact=[2])), method)(starts=1)


def test_simulated_coefficients_are_recovered():
    table = weibull_fit(FRAME, scale="x").summary()
    truth = np.ravel([[*np.log(law), -0.3] for law in ILLNESS_DEATH.values()])
    assert ((table["estimate"] - truth) / table["sd"]).abs().max() < 3


@pytest.mark.parametrize("method", ["fit_ml", "fit_map"])
@pytest.mark.parametrize("where", ["scale", "ph"])
def test_raw_units_of_time_and_covariates_give_the_same_fit(method, where):
    raw = FRAME.assign(time=FRAME["time"] * 3.15e7, x=5e5 + 2e3 * FRAME["x"])
    one, other = (weibull_fit(frame, method, **{where: "x"}) for frame in (FRAME, raw))
    deaths = (FRAME["state"] == 2).sum()
    assert other.loglik + deaths * np.log(3.15e7) == pytest.approx(one.loglik, abs=2e-3)
    effects = [fit.summary().filter(like="[x]", axis=0) for fit in (one, other)]
    np.testing.assert_allclose(2e3 * effects[1], effects[0], atol=1e-3)


def test_init_may_be_partial_and_starts_are_reproducible():
    model = ms.Model(dict.fromkeys(ILLNESS_DEATH, ms.Exponential("x")), ms.Panel(FRAME, exact=[2]))
    first, second = (model.fit_ml(starts=3, seed=4) for _ in range(2))
    pd.testing.assert_series_equal(first.estimates, second.estimates)
    assert [mode.starts for mode in first.modes] == [3]
    partial = model.fit_ml(init={"0->1.log_rate[x]": 1.0})
    np.testing.assert_allclose(partial.estimates, first.estimates, atol=1e-3)


def test_a_transition_with_no_events_is_named_and_spares_the_others():
    transitions = {**dict.fromkeys(ILLNESS_DEATH, ms.Exponential()), (0, 3): ms.Exponential()}
    panel = ms.Panel(FRAME, exact=[2])
    with pytest.warns(ms.FitWarning, match=r"'0->3.log_rate\[Intercept\]' \(0 events\)"):
        fit = ms.Model(transitions, panel).fit_ml()
    without = ms.Model(dict.fromkeys(ILLNESS_DEATH, ms.Exponential()), panel).fit_ml()
    np.testing.assert_allclose(fit.summary()[:3], without.summary(), atol=2e-3)


def test_a_search_that_runs_off_says_so():
    panel = ms.Panel(frame_of(*[[(0, "a"), (1, "b")]] * 5), exact=["b"])
    with pytest.warns(ms.FitWarning) as record:
        fit = ms.Model({("a", "b"): ms.Weibull()}, panel).fit_ml()
    assert not fit.converged
    assert "did not converge" in str(record[0].message)
    assert "NOT converged" in repr(fit)


def test_state_names_stay_text_in_html_and_in_arviz():
    name = "<b>I/II</b>"
    panel = ms.Panel(frame_of(*([(0, name), (t, "b")] for t in (1, 2, 4) * 4)), exact=["b"])
    fit = ms.Model({(name, "b"): ms.Exponential()}, panel).fit_ml()
    assert fit.estimates.iloc[0] == pytest.approx(np.log(3 / 7), abs=1e-3)
    assert "<b>" not in fit._repr_html_()
    assert "&lt;b&gt;I/II" in fit._repr_html_()
    assert len(az.summary(fit.idata)) == 1
