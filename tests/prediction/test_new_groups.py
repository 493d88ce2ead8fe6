"""New subjects' random effects are inferred from their rows, and LOO integrates frailties out."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_ms as ms

RATE, SD = 0.5, 0.8
GRID = np.linspace(-6, 6, 601)


def history(subject, n_moves, centre="a", end=4.0):
    """Evenly spaced moves between two states, all seen."""
    times = np.linspace(0, end, n_moves + 2)
    states = [k % 2 for k in range(n_moves + 1)] + [n_moves % 2]
    return pd.DataFrame({"subject": subject, "time": times, "state": states, "centre": centre})


def panel_of(*histories):
    return ms.Panel(pd.concat(histories, ignore_index=True), obstype="continuous")


FITTED = panel_of(*(history(i, i % 7, "abc"[i % 3]) for i in range(30)))


def model_of(formula):
    moves = dict.fromkeys([(0, 1), (1, 0)], ms.Exponential(formula))
    ties = [["*.log_rate[Intercept]"]] + [["*|centre.sd*"]] * ("centre" in formula)
    return ms.Model(moves, FITTED, tie=ties)


def given(formula):
    model = model_of(formula)
    values = {name: SD for name in model.coefficients if ".sd[" in name}
    return model.at(values | {"0->1.log_rate[Intercept]": np.log(RATE)})


def loglik(n_moves, effect, rate=RATE):
    return n_moves * (np.log(rate) + effect) - 4 * rate * np.exp(effect)


def stays(effect):
    """The chance of the same state half a unit of time later."""
    return (1 + np.exp(-RATE * np.exp(effect))) / 2


def predicted(fit, *histories):
    return fit.predict(panel_of(*histories), [4.5]).estimate.sel(state=0).to_numpy().ravel()


def test_a_new_subject_s_frailty():
    new = [history(100 + n, n) for n in (0, 4, 30)]
    weights = [
        special.softmax(loglik(n, GRID) + stats.norm(0, SD).logpdf(GRID)) for n in (0, 4, 30)
    ]
    expected = np.array(weights) @ stays(GRID)
    np.testing.assert_allclose(predicted(given("(1 | subject)"), *new), expected, atol=1e-5)


def test_a_new_centre_s_effect_comes_from_all_its_subjects_and_a_known_one_s_stays():
    new = history(100, 0, "d"), history(101, 12, "d"), history(102, 12, "a")
    weights = special.softmax(loglik(0, GRID) + loglik(12, GRID) + stats.norm(0, SD).logpdf(GRID))
    expected = [weights @ stays(GRID)] * 2 + [stays(0)]
    np.testing.assert_allclose(predicted(given("(1 | centre)"), *new), expected, atol=1e-5)


@pytest.mark.parametrize("counts", [(2, 10), (0, 2, 10, 4, 6)])
def test_new_subjects_of_a_new_centre(counts):
    total = GRID[:, None] + GRID
    own = [np.exp(loglik(n, total)) * stats.norm(0, SD).pdf(GRID) for n in counts]
    centre = stats.norm(0, SD).pdf(GRID) * np.prod([w.sum(axis=1) for w in own], axis=0)
    means = [(w * stays(total)).sum(axis=1) / np.maximum(w.sum(axis=1), 1e-300) for w in own]
    new = [history(100 + i, n, "d") for i, n in enumerate(counts)]
    found = predicted(given("(1 | subject) + (1 | centre)"), *new)
    np.testing.assert_allclose(found, np.array(means) @ centre / centre.sum(), atol=6e-3)


@pytest.fixture(scope="module")
def posterior():
    return model_of("(1 | subject)").sample(random_seed=1, progressbar=False)


@pytest.mark.long
def test_a_history_has_one_forecast_under_its_own_label_and_a_new_one(posterior):
    tables = [
        posterior.predict(panel_of(history(subject, 6)), [4.5], draws=2000).summary()
        for subject in (6, 100)
    ]
    np.testing.assert_allclose(*(t[["estimate", "lower", "upper"]] for t in tables), atol=0.015)


@pytest.mark.long
def test_loo_reads_the_likelihood_with_the_subject_s_frailty_integrated_out(posterior):
    draws = posterior.idata.posterior
    rate = np.exp(draws["0->1.log_rate"].to_numpy())[0, :50]
    sd = draws["0->1.log_rate|subject.sd"].to_numpy()[0, :50]
    weights = special.softmax(stats.norm.logpdf(GRID))
    expected = [np.log(np.exp(loglik(i % 7, sd * GRID, rate)) @ weights) for i in range(30)]
    stored = posterior.idata.log_likelihood["panel"].to_numpy()[0, :50]
    np.testing.assert_allclose(stored, np.transpose(expected), atol=1e-4)
    assert ms.compare({"frailty": posterior})["high_k"].item() == 0


def test_a_weight_says_no_more_about_a_frailty():
    fit, rows = given("(1 | subject)"), history(100, 4).assign(w=5)
    weighted = ms.Panel(rows, obstype="continuous", weights="w")
    found = fit.predict(weighted, [4.5]).estimate.sel(state=0).item()
    assert found == pytest.approx(predicted(fit, rows).item())
    counted = ms.Panel(FITTED.frame.assign(w=2), obstype="continuous", weights="w")
    model = ms.Model(dict.fromkeys([(0, 1), (1, 0)], ms.Exponential("(1 | subject)")), counted)
    with pytest.warns(ms.DataWarning, match="share one frailty"):
        assert model.pymc_model.observed_RVs
