"""Design-based intervals against Binder's formula by hand, and against R's survey."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_ms as ms

from cohorts.survival import RATE, blanked, model_of, people, rows_of

TABLE = people(600, 2, effects=0.4, n_centres=24)
TABLE = TABLE.assign(region=TABLE["centre"] % 3, w=100 + 400 * (TABLE["subject"] % 4) ** 2)
DESIGN = {"sampling_weights": "w", "cluster": "centre", "strata": "region"}


@pytest.fixture(scope="module")
def fit():
    return model_of(TABLE, "smoker", DESIGN).fit_ml()


@pytest.mark.parametrize("left_out", [[], ["strata"], ["cluster"], ["sampling_weights", "strata"]])
def test_binder_s_formula(left_out):
    design = {option: name for option, name in DESIGN.items() if option not in left_out}
    fit = model_of(TABLE, "smoker", design).fit_ml()
    table = TABLE.assign(**{DESIGN[o]: TABLE["subject"] if o == "cluster" else 1 for o in left_out})
    x, w = np.c_[np.ones(len(table)), table["smoker"]], table["w"].to_numpy()
    expected = table["end"].to_numpy() * np.exp(x @ fit.estimates)
    scores = pd.DataFrame(x * (w * (table["died"] - expected)).to_numpy()[:, None])
    meat = sum(
        len(own) * np.cov(own.T)
        for _, own in scores.groupby([table["region"], table["centre"]]).sum().groupby(level=0)
    )
    bread = np.linalg.inv(x.T * w * expected @ x)
    np.testing.assert_allclose(bread @ scores.sum(), 0, atol=1e-4)
    np.testing.assert_allclose(fit.cov, bread @ meat @ bread, rtol=1e-3)
    assert fit.edf == pytest.approx(np.trace(bread @ meat) / w.mean(), rel=1e-3)


def test_r_s_survey():
    """svyglm(dead ~ ihd + offset(log(years)), quasipoisson) in survey 4.1, on each last row."""
    rows = ms.datasets.cav(progressive=True).replace({"mild": "well", "severe": "well"})
    rows = rows.assign(w=1 + rows["id"] % 5, psu=rows["id"] % 11, stratum=rows["id"] % 3)
    design = {"sampling_weights": "w", "cluster": "psu", "strata": "stratum"}
    panel = ms.Panel(rows, "id", time="years", exact=["dead"], **design)
    table = ms.Model({("well", "dead"): ms.Exponential("ihd")}, panel).fit_ml().summary()
    np.testing.assert_allclose(
        table[["estimate", "sd"]], [[-2.8563551, 0.1092655], [0.3824365, 0.1521466]], atol=2e-5
    )


def test_the_scale_of_the_weights_and_the_labels_of_clusters_change_nothing(fit):
    table = TABLE.assign(w=TABLE["w"] / 7777, centre=TABLE["centre"] // 3)
    other = model_of(table.sample(frac=1, random_state=1), "smoker", DESIGN).fit_ml()
    np.testing.assert_allclose(other.summary(), fit.summary(), atol=1e-5)
    assert other.aic == pytest.approx(fit.aic)


def test_predictions_carry_the_design(fit, tmp_path):
    alive = np.exp(-2 * np.exp(fit.estimates.iloc[0] + fit.estimates.iloc[1] * TABLE["smoker"]))
    assert fit.survival([2]).estimate.item() == pytest.approx(np.average(alive, weights=TABLE["w"]))
    logs = np.log(fit.hazard([1], {"smoker": [0]}).draws)
    assert logs.std().item() == pytest.approx(fit.summary()["sd"].iloc[0], rel=0.07)
    sds = [fit.survival([2], bootstrap=own).summary()["sd"].item() for own in (False, True)]
    assert sds[0] < sds[1] < 1.2 * sds[0]
    for data in (True, False):
        fit.save(tmp_path / "fit.nc", data=data)
        assert repr(ms.load(tmp_path / "fit.nc")) == repr(fit)
    assert "24 clusters in 3 strata" in repr(fit)
    again = ms.Model({("a", "b"): ms.Exponential()}, fit.simulate(seed=1))
    assert "Survey of 24 clusters in 3 strata" in again.describe()


def test_a_pseudo_posterior_has_the_design_s_covariance(fit):
    model = model_of(TABLE, "smoker", DESIGN, priors={"*": pm.Normal.dist(0, 10)})
    posterior = model.sample(random_seed=1, progressbar=False)
    assert "pseudo-posterior, rescaled" in repr(posterior)
    for own in (posterior, model.fit_map(), model.fit_map(importance=True)):
        np.testing.assert_allclose(own.estimates, fit.estimates, atol=0.02)
        np.testing.assert_allclose(own.summary()["sd"], fit.summary()["sd"], rtol=0.06)
    with pytest.raises(ms.ModelError, match="PSIS-LOO is not offered"):
        ms.compare({"only": posterior})


def test_a_prior_keeps_its_own_spread():
    priors = {f"{RATE}[smoker]": pm.Normal.dist(0.7, 0.01)}
    fit = model_of(TABLE, "smoker", DESIGN, priors=priors).fit_map()
    assert fit.summary()["sd"].iloc[1] == pytest.approx(0.01, rel=0.03)


def test_with_impute_a_cluster_of_copies_is_one_subject():
    table = blanked(TABLE[:200], "smoker")
    twice = pd.concat([table, table.assign(subject=table["subject"] + 200)]).assign(
        pair=np.tile(range(200), 2)
    )
    once = model_of(table, "smoker", impute={"smoker": "z"}).fit_ml(sandwich=True)
    fit = model_of(twice, "smoker", {"cluster": "pair"}, impute={"smoker": "z"}).fit_ml()
    np.testing.assert_allclose(fit.cov, once.cov * 200 / 199, rtol=1e-3, atol=1e-7)


def test_what_needs_a_likelihood_is_refused(fit):
    plain = model_of(TABLE, "1", DESIGN).fit_ml()
    assert list(ms.compare({"plain": plain, "smoker": fit}).columns[-2:]) == ["aic", "aic_diff"]
    calls = [fit.goodness_of_fit, fit.predictive_check, fit.prevalence, fit.kaplan_meier]
    calls += [fit.markov_test, fit.influence, fit.profile_intervals, lambda: fit.bic]
    for call in [*calls, lambda: ms.likelihood_ratio_test(plain, fit)]:
        with pytest.raises(ms.ModelError, match="not offered for a survey's design"):
            call()
    with pytest.raises(ms.ModelError, match="is a random effect"):
        model_of(TABLE, "(1 | centre)", DESIGN).fit_ml()
    with pytest.warns(ms.FitWarning, match="only 2 degrees of freedom"):
        model_of(TABLE, "smoker", {"cluster": "region"}).fit_ml()


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"w": lambda rows: rows["w"] * (rows["subject"] != 7)}, {}, "positive.*subject 7"),
        ({"w": lambda rows: rows["w"] + rows["time"]}, {}, "changes within subject"),
        ({"centre": lambda rows: rows["time"]}, {}, "changes within subject"),
        (
            {"centre": lambda rows: rows["centre"] * (rows["region"] != 2)},
            {},
            "Stratum 2.*one cluster",
        ),
        ({"region": lambda rows: rows["region"].mask(rows["subject"] == 3)}, {}, "is missing"),
        ({}, {"weights": "w"}, "does not go with"),
    ],
)
def test_a_faulty_design(changes, options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Panel(rows_of(TABLE).assign(**changes), **DESIGN, **options)


def test_a_coefficient_that_one_cluster_informs_is_named():
    table = TABLE.assign(first=1 * (TABLE["centre"] == 0))
    with pytest.warns(
        ms.FitWarning, match=r"information on 'a->b.log_rate\[first\]' comes from one"
    ):
        model_of(table, "smoker + first", DESIGN).fit_ml()
    with pytest.raises(ms.DataError, match="sampling_weights= takes the name of a column"):
        model_of(TABLE, "smoker", {"sampling_weights": TABLE["w"]})
