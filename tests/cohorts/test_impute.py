"""``impute=`` against sums and integrals over the missing values."""

import pickle
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pymc_ms as ms

from cohorts.survival import EDGE, RATE, blanked, hessian, log_density, model_of, people, rows_of
from support import assert_gradient

WHOLE = people(300, 0)
BOTH, IMPUTE = blanked(WHOLE, "smoker", "bmi"), {"smoker": "z", "bmi": "z + smoker"}
VALUES = np.array([-4.0, 0.6, 0.09, 0.1, 0.9, 27.0, 1.8, 1.2, 1.1])
GRID = np.arange(0.0125, 56, 0.025)[:, None]


def joint(
    table, values, log_rate=lambda v, smoker, bmi: v[0] + v[1] * smoker + v[2] * bmi, grid=GRID
):
    """By smoker, bmi and subject: the terms of each subject's likelihood; and the log rate."""
    smoker, z, (a, b, m, mz, ms_, log_sd) = (
        np.arange(2.0)[:, None, None],
        table["z"].values,
        values[-6:],
    )
    lacks, seen = table["bmi"].isna().to_numpy(), table["smoker"].to_numpy()
    bmi = np.where(lacks, grid, table["bmi"].to_numpy())
    weights = np.where(lacks, grid[1] - grid[0], 1 / len(grid)) * (seen != 1 - smoker)
    weights = weights * special.expit((2 * smoker - 1) * (a + b * z))
    weights = weights * stats.norm.pdf(bmi, m + mz * z + ms_ * smoker, np.exp(log_sd))
    rates = log_rate(values, smoker, bmi)
    return weights * np.exp(log_density(table, rates)), rates


@pytest.fixture(scope="module")
def model():
    return model_of(BOTH, "smoker + bmi", impute=IMPUTE)


@pytest.fixture(scope="module")
def fit(model):
    return model.fit_ml()


def test_names_likelihood_and_gradient(model):
    assert model.coefficients[3:] == [
        *("smoker.logit[Intercept]", "smoker.logit[z]"),
        *("bmi.mu[Intercept]", "bmi.mu[z]", "bmi.mu[smoker]", "bmi.log_sigma[Intercept]"),
    ]
    expected = np.log(joint(BOTH, VALUES)[0].sum(axis=(0, 1)))
    assert np.abs(model.loglik(VALUES, pointwise=True) - expected).sum() < 1e-3
    assert_gradient(model, VALUES, 1e-6)
    assert "bmi: normal; imputed for" in model.describe()


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("np.log(bmi)", lambda smoker, bmi: np.log(bmi) / 3),
        ("I(bmi >= 30)", lambda smoker, bmi: 1.0 * (bmi >= 30)),
        (
            "np.maximum(bmi - 25, 0):smoker",
            lambda smoker, bmi: np.maximum(bmi - 25, 0) * smoker / 5,
        ),
    ],
)
def test_a_formula_may_transform_what_is_missing(formula, term):
    scale = {"np.log(bmi)": 1 / 3, "I(bmi >= 30)": 1}.get(formula, 0.2)
    values = np.r_[-2.0, 0.8, VALUES[3:]]
    terms = joint(BOTH, values, lambda v, smoker, bmi: v[0] + v[1] * term(smoker, bmi))[0]
    values[1] *= scale
    found = model_of(BOTH, formula, impute=IMPUTE).loglik(values)
    assert found == pytest.approx(np.log(terms.sum(axis=(0, 1))).sum(), abs=1e-3)


def test_nodes_follow_values_far_from_the_data(model):
    values = np.r_[-14.0, 0.6, 0.45, 0.1, 0.9, 31.0, -2.0, 1.2, 0.3]
    expected = np.log(joint(BOTH, values)[0].sum(axis=(0, 1))).sum()
    assert model.loglik(values) == pytest.approx(expected, abs=1e-3)


def test_a_multinomial_logit():
    table = blanked(WHOLE, "stage")
    model, values = (
        model_of(table, "stage", impute={"stage": "z"}),
        [-1.5, 0.3, 0.9, -0.4, 0.2, -1, 0.5],
    )
    assert model.coefficients[-2:] == ["stage~III.logit[Intercept]", "stage~III.logit[z]"]
    z, levels = table["z"].to_numpy(), np.array(["I", "II", "III"])[:, None]
    terms = special.softmax([0 * z, -0.4 + 0.2 * z, -1 + 0.5 * z], axis=0)
    terms *= np.exp(log_density(table, np.array([[-1.5], [-1.2], [-0.6]])))
    terms *= (table["stage"].fillna("").to_numpy(str) == levels) | table["stage"].isna().to_numpy()
    np.testing.assert_allclose(model.loglik(values, True), np.log(terms.sum(axis=0)), atol=1e-10)
    shares = (terms / terms.sum(axis=0)).T[table["stage"].isna()]
    np.testing.assert_allclose(model.at(values).missing_values(), shares, atol=1e-10)


def test_the_maximum_and_its_covariance(fit):
    def loglik(values):
        return np.log(joint(BOTH, values, grid=GRID[20::40])[0].sum(axis=(0, 1))).sum()

    estimates, root = fit.estimates.to_numpy(), np.linalg.cholesky(fit.cov)
    assert fit.loglik == pytest.approx(loglik(estimates), abs=1e-3)
    slopes = optimize.approx_fprime(np.zeros(9), lambda own: loglik(estimates + root @ own), 1e-5)
    np.testing.assert_allclose(slopes, 0, atol=5e-3)
    bends = hessian(lambda own: loglik(estimates + root @ own), np.zeros(9), 0.02)
    np.testing.assert_allclose(-bends, np.eye(9), atol=5e-3)


def test_predictions_average_over_what_is_missing(fit):
    terms, rates = joint(BOTH, fit.estimates.to_numpy())
    shares, lacks = terms / terms.sum(axis=(0, 1)), BOTH["bmi"].isna().to_numpy()
    alive = (shares * np.exp(-2 * np.exp(rates))).sum(axis=(0, 1))
    assert fit.survival([2]).estimate.item() == pytest.approx(alive.mean(), abs=1e-6)
    later = fit.predict(ms.Panel(rows_of(BOTH), exact=["b"]), [7]).estimate.sel(state="a")
    np.testing.assert_allclose(later[:, 0], alive * ~BOTH["died"], atol=1e-5)
    table, mean = fit.missing_values("bmi"), (shares * GRID).sum(axis=(0, 1))
    np.testing.assert_allclose(table["mean"], mean[lacks], atol=1e-3)
    sd = np.sqrt((shares * (GRID - mean) ** 2).sum(axis=(0, 1)))
    np.testing.assert_allclose(table["sd"], sd[lacks], atol=1e-3)
    rates = rates[1] + 0 * rates
    treated = (shares * np.exp(-2 * np.exp(rates))).sum(axis=(0, 1)).mean()
    assert fit.survival([2], standardize={"smoker": [1]}).estimate.item() == pytest.approx(
        treated, abs=1e-6
    )


def test_a_draw_weighs_the_copies_by_its_own_coefficients(fit):
    found = fit.survival([2], draws=4).draws[0, 0].item()
    draw = np.concatenate([own[0, 0] for own in fit.idata.posterior.data_vars.values()])
    terms, rates = joint(BOTH, draw)
    alive = (terms * np.exp(-2 * np.exp(rates))).sum(axis=(0, 1)) / terms.sum(axis=(0, 1))
    assert found == pytest.approx(alive.mean(), abs=1e-5)


def test_a_profile_may_lack_what_is_imputed(fit):
    profiles = pd.DataFrame(
        {"z": [1.0, -1.0, 0.0], "smoker": [np.nan, 1, 0], "bmi": [30, np.nan, 25]}
    )
    terms, rates = joint(profiles.assign(died=False, end=0.0), fit.estimates.to_numpy())
    shares = terms / terms.sum(axis=(0, 1))

    def alive(time):
        return (shares * np.exp(-time * np.exp(rates))).sum(axis=(0, 1))

    np.testing.assert_allclose(fit.survival([2], profiles).estimate[:, 0], alive(2), atol=1e-6)
    medians = fit.sojourn(profiles=profiles).estimate.sel(statistic="50%")[:, 0]
    np.testing.assert_allclose(alive(medians.to_numpy()), 0.5, atol=1e-5)
    with pytest.raises(ms.ModelError, match="'z', which is not a column"):
        fit.survival([2], {"smoker": [1]})


def test_saving_simulation_and_checks(fit, tmp_path):
    profile = {"z": [0.5], "smoker": [np.nan], "bmi": [np.nan]}
    fit.save(tmp_path / "whole.nc")
    fit.save(tmp_path / "bare.nc", data=False)
    for other in (ms.load(tmp_path / "whole.nc"), pickle.loads(pickle.dumps(fit))):
        assert other.survival([2]).estimate.item() == pytest.approx(
            fit.survival([2]).estimate.item()
        )
    bare = ms.load(tmp_path / "bare.nc").survival([2], profile).estimate.item()
    assert bare == pytest.approx(fit.survival([2], profile).estimate.item(), abs=1e-6)
    first = fit.simulate(seed=1).frame.groupby("subject").head(1)
    np.testing.assert_array_equal(first[["smoker", "bmi"]], BOTH[["smoker", "bmi"]])
    assert fit.goodness_of_fit(100, seed=1).p_value > 0.05
    assert fit.markov_test().p_value > 0.01
    curve = fit.kaplan_meier().table.iloc[-1]
    assert curve["lower"] < curve["fitted"] < curve["upper"]
    deaths = fit.sample_paths(draws=3, seed=1).query("state == 'b'").groupby("subject")["entered"]
    np.testing.assert_allclose(deaths.mean(), BOTH["end"][BOTH["died"]])
    assert fit.influence(1).table["distance"].item() < 1
    with pytest.raises(ms.ModelError, match="needs every covariate"):
        fit.most_likely_states()


def test_the_pymc_model_has_the_same_likelihood(model, fit):
    own = model.pymc_model
    values = {rv: fit.estimates.filter(like=f"{rv.name}[").to_numpy() for rv in own.free_RVs}
    terms = pm.logp(own["panel"], own.rvs_to_values[own["panel"]], warn_rvs=False)
    expected = np.log(joint(BOTH, fit.estimates.to_numpy())[0].sum(axis=(0, 1)))
    np.testing.assert_allclose(terms.eval(values, mode="FAST_COMPILE"), expected, atol=1e-4)


def test_nuts_against_a_grid():
    table = blanked(WHOLE[:60], "smoker", share=0.5)
    priors = {"*": pm.Normal.dist(0, 2)}
    model = model_of(table, "smoker", impute={"smoker": "1"}, priors=priors)
    axis = np.linspace(-4, 4, 81)
    a, b, c = (own[..., None] for own in np.meshgrid(axis, axis, axis[20:-20], sparse=True))
    seen = table["smoker"].to_numpy()
    terms = [
        (seen != 1 - k) * special.expit((2 * k - 1) * c) * np.exp(log_density(table, a + k * b))
        for k in (0, 1)
    ]
    weights = special.softmax(
        np.log(sum(terms) + 1e-300).sum(axis=-1) - (a**2 + b**2 + c**2)[..., 0] / 8
    )
    means = [(weights * own[..., 0]).sum() for own in (a, b, c)]
    for fit in (model.sample(random_seed=1, progressbar=False), model.fit_map(importance=True)):
        np.testing.assert_allclose(fit.estimates, means, atol=0.03)


@settings(max_examples=4)
@given(st.sampled_from([1e-3, 40.0]), st.floats(-100, 100), st.integers(0, 9))
def test_units_labels_and_order_change_nothing(fit, unit, origin, seed):
    table = BOTH.assign(
        bmi=(BOTH["bmi"] + origin) * unit, smoker=BOTH["smoker"].map({0: "no", 1: "yes"})
    )
    other = model_of(table.sample(frac=1, random_state=seed), "smoker + bmi", impute=IMPUTE).fit_ml(
        starts=1
    )
    assert other.loglik + BOTH["bmi"].count() * np.log(unit) == pytest.approx(fit.loglik, abs=2e-3)
    assert other.estimates[f"{RATE}[bmi]"] * unit == pytest.approx(fit.estimates.iloc[2], abs=1e-4)


def test_one_known_row_serves_a_subject(model):
    rows = rows_of(BOTH)
    rows.loc[rows["time"] == 0, "bmi"] = np.nan
    other = ms.Model(
        {EDGE: ms.Exponential("smoker + bmi")}, ms.Panel(rows, exact=["b"]), impute=IMPUTE
    )
    assert other.loglik(VALUES) == model.loglik(VALUES)


def test_codes_are_not_taken_for_a_normal_number_unremarked():
    table = blanked(people(300, 3), "stage")
    table["code"] = table["stage"].map({"I": 1, "II": 2, "III": 3})
    warned = partial(pytest.warns, ms.DataWarning, match="only 3 values")
    with warned(), pytest.raises(ms.ModelError, match="tests whether 'code' equals 3"):
        model_of(table, "I(code == 3)", impute={"code": "1"})
    with warned():
        model_of(table, "I(code >= 3)", impute={"code": "1"})
    fits = [
        model_of(table.astype({"code": "category"}), formula, impute={name: "1"}).fit_ml()
        for name, formula in (("code", "I(code == 3)"), ("stage", "I(stage == 'III')"))
    ]
    np.testing.assert_allclose(*(fit.estimates for fit in fits), atol=1e-5)
    with pytest.raises(ms.DataError, match="blank text"):
        model_of(table.fillna({"stage": ""}), "stage", impute={"stage": "1"})
    with pytest.raises(ms.ModelError, match="groups of a random effect"):
        model_of(table, "(1 | stage)", impute={"stage": "1"})


def test_the_time_beyond_the_follow_up_is_that_of_the_mixture():
    table = blanked(people(300, 3), "z")
    fit = model_of(table.assign(end=table["end"] / 2), "z", impute={"z": "1"}).fit_ml()
    within, whole = fit.time_until("b", [2.5, np.inf], {"z": [np.nan]}).estimate[0]
    assert within / whole > 0.5  # so no warning is due


def test_refusals():
    rows = rows_of(BOTH).assign(dose=lambda own: own["time"].gt(0) * own["z"])
    rows[[f"x{k}" for k in range(4)]] = np.outer(rows["bmi"], [1, 2, 3, 4]) ** 2
    panel = ms.Panel(rows, exact=["b"])
    for impute, message in [
        ({"dose": "1"}, r"changes within subject.*missing='carry'.*ms\.pool"),
        ({"smoker": "bmi", "bmi": "1"}, "imputed before its own"),
        ({"smoker": "bmi"}, "'bmi' is missing"),
        ({"smoker": "(1 | centre)"}, "no random effects"),
        ({"time": "1"}, "no covariate"),
        ({"smokre": "1"}, "Did you mean 'smoker'"),
        ({f"x{k}": "1" for k in range(4)}, "limits are 3 numbers"),
        (["smoker"], "maps each column"),
    ]:
        with pytest.raises((ms.DataError, ms.ModelError), match=message):
            ms.Model({EDGE: ms.Exponential("z")}, panel, impute=impute)
    with pytest.warns(ms.DataWarning, match="make a column of its log"):
        model_of(BOTH.assign(crp=np.exp(BOTH["bmi"] / 4 - 6)), "np.log(crp)", impute={"crp": "1"})
    with pytest.raises(ms.ModelError, match="not fits of the same outcomes"):
        ms.compare(
            {
                n: model_of(WHOLE, "smoker", impute=i).fit_ml()
                for n, i in [(1, None), (2, {"smoker": "1"})]
            }
        )


def test_a_description_counts_what_was_imputed_or_dropped():
    table = blanked(people(200, 3), "smoker")
    kept = table.dropna()
    text = model_of(table, "smoker", impute={"smoker": "1"}).fit_ml().describe()
    assert f"'smoker' is missing for {200 - len(kept)} subjects" in text
    with pytest.warns(ms.DataWarning):
        text = model_of(table, "smoker", {"missing": "drop"}).fit_ml().describe()
    assert f"{len(kept)} subjects. Follow-up, in time: {kept['end'].sum():,.0f} in all" in text
    assert f"They have {2 * len(kept)} rows" in text
    assert f"left out {200 - len(kept)} whole subjects" in text
