from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import stats

import pymc_ms as ms
from pymc_ms.checks import _goodness
from pymc_ms.data._panel import as_panel

from weibull_paths import simulate

EDGES = [(0, 1), (0, 2), (1, 2)]
AGEING = {(0, 1): (2.5, 4.0), (0, 2): (2.5, 6.0), (1, 2): (2.0, 2.0)}
CONSTANT = {(0, 1): (1, 5.0), (0, 2): (1, 12.0), (1, 2): (1, 3.0)}


def study(laws, seed, size=200, exact=(2,)):
    """Yearly visits, and censoring after three to seven years."""
    frame = simulate(laws, range(8), size, seed, exact=exact)
    return ms.Panel(frame[frame["time"] <= 3 + frame["subject"] % 5], exact=exact)


def fit_of(family, panel):
    return ms.Model(dict.fromkeys(EDGES, family), panel).fit_ml(starts=1)


@pytest.fixture(scope="module")
def fits():
    panel = study(AGEING, seed=1, size=400)
    return {"markov": fit_of(ms.Exponential(), panel), "weibull": fit_of(ms.Weibull(), panel)}


def test_the_test_of_final_events_rejects_a_wrong_model_and_not_the_right_one(fits):
    wrong, right = (fit.goodness_of_fit(60, seed=1) for fit in fits.values())
    assert wrong.p_value < 0.02 < 0.05 < right.p_value
    assert right.statistic == pytest.approx(right.table["contribution"].sum())
    assert right.table["expected"].sum() == pytest.approx(right.table["observed"].sum(), rel=0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning")
def test_the_test_of_final_events_holds_its_level():
    p_values = np.array(
        [
            fit_of(ms.Exponential(), study(CONSTANT, s)).goodness_of_fit(19, s).p_value
            for s in range(120)
        ]
    )
    assert stats.binomtest(int((p_values <= 0.1).sum()), 120, 0.1).pvalue > 0.01
    assert stats.chisquare(np.histogram(p_values - 0.01, 5, (0, 1))[0]).pvalue > 0.01


def test_the_result_is_the_same_in_other_processes(fits):
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        remote = fits["markov"].goodness_of_fit(7, seed=1, executor=executor)
    assert np.array_equal(remote.replicates, fits["markov"].goodness_of_fit(7, seed=1).replicates)


def test_a_failed_replicate_is_counted(fits, monkeypatch):
    def flaky(vectors, repeats, rng):
        if rng.random() < 0.5:
            raise ms.ModelError("No luck.")
        return vectors[0]

    monkeypatch.setattr(_goodness, "_signed_sum", flaky)
    with pytest.warns(ms.FitWarning, match="of 20 failed.*No luck"):
        test = fits["markov"].goodness_of_fit(20, seed=1)
    assert 0 < test.failed == 20 - len(test.replicates)
    assert "failed" in repr(test)


@pytest.mark.parametrize("table", ["final", "visits"])
def test_predictive_checks(fits, table):
    wrong, right = (fit.predictive_check(100, seed=1, table=table) for fit in fits.values())
    assert wrong.p_value < 0.05 < right.p_value


def test_with_nothing_exact_the_table_is_of_visits():
    fit = fit_of(ms.Exponential(), study(CONSTANT, seed=1, exact=()))
    test = fit.predictive_check(50, seed=1)
    assert (
        test.table["observed"].sum()
        == as_panel(fit._fitted.study.panel).state_table().to_numpy().sum()
    )
    assert test.p_value > 0.05
    with pytest.raises(ms.ModelError, match="predictive_check"):
        fit.goodness_of_fit()
    with pytest.warns(ms.DataWarning, match="curve is too high"):
        fit.kaplan_meier()


def test_prevalence(fits):
    wrong, right = (
        fit.prevalence([1, 2, 4]).table.eval("lower <= observed <= upper") for fit in fits.values()
    )
    assert right.all()
    assert not wrong.all()


def test_kaplan_meier_against_scipy_and_the_fitted_curve(fits):
    fit = fits["weibull"]
    table, last = (
        fit.kaplan_meier().table,
        as_panel(fit._fitted.study.panel).frame.groupby("subject").last(),
    )
    curve = stats.ecdf(stats.CensoredData.right_censored(last["time"], last["state"] != 2)).sf
    np.testing.assert_allclose(table["kaplan_meier"], curve.evaluate(table["time"]))
    np.testing.assert_allclose(
        table["lower"][-50:],
        curve.confidence_interval(method="log-log").low.evaluate(table["time"][-50:]),
    )
    np.testing.assert_allclose(table["fitted"], fit.survival(table["time"]).estimate[0], atol=2e-3)


def test_influence_against_a_refit(fits):
    fit = fits["markov"]
    subject, row = next(fit.influence().table.iterrows())
    frame = as_panel(fit._fitted.study.panel).frame
    without = fit_of(ms.Exponential(), ms.Panel(frame[frame["subject"] != subject], exact=[2]))
    shift = (without.estimates - fit.estimates) / fit.summary()["sd"]
    assert shift[row["coefficient"]] == pytest.approx(row["shift_in_sd"], rel=0.15)


def test_compare_and_the_likelihood_ratio_test(fits):
    table, test = ms.compare(fits), ms.likelihood_ratio_test(*fits.values())
    assert list(table.index) == ["weibull", "markov"]
    assert test.df == 3
    assert test.statistic == pytest.approx(table.loc["markov", "aic_diff"] + 6)
    assert test.p_value == pytest.approx(stats.chi2.sf(test.statistic, 3))
    with pytest.raises(ms.ModelError, match="not fits of the same outcomes"):
        ms.compare({**fits, "other": fit_of(ms.Exponential(), study(AGEING, seed=2, size=400))})


@pytest.mark.slow
def test_psis_loo_is_near_aic(fits):
    panel = as_panel(fits["markov"]._fitted.study.panel)
    families = {"markov": ms.Exponential(), "weibull": ms.Weibull()}
    sampled = {
        name: ms.Model(dict.fromkeys(EDGES, f), panel).sample(600, seed=1, progressbar=False)
        for name, f in families.items()
    }
    table = ms.compare(sampled)
    np.testing.assert_allclose(-2 * table["elpd"], ms.compare(fits)["aic"], atol=3.5)
    assert table.loc["markov", "elpd_diff"] > 4 * table.loc["markov", "diff_se"]
    assert "pareto_k" in sampled["weibull"].influence().table
    assert sampled["markov"].goodness_of_fit(50, seed=1).p_value < 0.05
    with pytest.raises(ms.ModelError, match="Compare either"):
        ms.compare({"a": fits["markov"], "b": sampled["markov"]})
