"""Gompertz and spline hazards on data like those of Machado and van den Hout."""

import numpy as np
import pytest
from scipy import stats

import pymc_ms as ms

from studies import ELSA_TIES, elsa, elsa_transitions, elsa_truth
from weibull_paths import illness_death, simulate

AGES = np.linspace(8, 38, 7)
SPLINE = {(3, 4): ms.PSpline(ph="sex + education", clock="forward")}


@pytest.fixture(scope="module")
def panel():
    return elsa(seed=1)


@pytest.fixture(scope="module")
def gompertz(panel):
    return ms.Model(elsa_transitions(), panel, tie=ELSA_TIES).fit_ml(starts=1)


def test_the_gompertz_model_recovers_its_parameters(gompertz):
    errors = gompertz.estimates - elsa_truth()[gompertz.estimates.index]
    assert len(errors) == 22
    assert (errors.abs() < 3 * gompertz.summary()["sd"]).all()
    assert errors @ np.linalg.solve(gompertz.cov, errors) < stats.chi2.ppf(0.999, 22)


def hazard_of(fit):
    prediction = fit.hazard(AGES, {"sex": 0, "education": 0}).sel(transition="3->4")
    return prediction.summary(0.999, method="delta")


def test_a_spline_straightens_out_on_a_log_linear_hazard(panel, gompertz):
    fit = ms.Model(elsa_transitions() | SPLINE, panel, tie=ELSA_TIES).fit_ml(starts=1)
    assert fit.converged
    assert 21.99 < fit.edf < 23
    assert fit.aic <= gompertz.aic + 0.01
    np.testing.assert_allclose(
        hazard_of(fit)["estimate"], hazard_of(gompertz)["estimate"], rtol=0.15
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The transition 1->5 is weakly", "ignore:.*no finite variance")
def test_a_spline_recovers_a_hazard_that_is_not():
    def bend(t):
        return 1.2 * np.sin(t / 6)

    model = ms.Model(elsa_transitions() | SPLINE, elsa(2, bend=bend), tie=ELSA_TIES)
    fit = model.fit_ml(starts=1)
    band, truth, path = hazard_of(fit), np.exp(-2.6 + 0.05 * AGES + bend(AGES)), fit.smoothing_path
    assert ((band["lower"] < truth) & (truth < band["upper"])).all()
    assert 24 < fit.edf < 30
    assert fit.aic == pytest.approx(path["aic"].min(), abs=0.1)
    assert fit.aic < path["aic"].iloc[-1] - 10
    assert path["edf"].is_monotonic_decreasing
    assert list(fit.estimates.index) == model.coefficients


def test_a_fixed_smoothing_maximises_the_penalised_likelihood():
    panel = ms.Panel(simulate({(0, 1): (2.0, 3.0)}, range(7), 300, seed=1, exact=[1]), exact=[1])
    model = ms.Model({(0, 1): ms.PSpline(8, smoothing=5.0)}, panel)
    alpha, differences = model.fit_ml().estimates.to_numpy(), np.diff(np.eye(8), 2, axis=0)
    np.testing.assert_allclose(
        model.loglik_and_grad(alpha)[1], 5 * differences.T @ differences @ alpha, atol=0.01
    )


@pytest.mark.long
@pytest.mark.parametrize("shape", [1.0, 2.5])
def test_nuts_learns_the_smoothing_without_divergences(shape):
    panel = ms.Panel(simulate({(0, 1): (shape, 3.0)}, range(7), 400, seed=1, exact=[1]), exact=[1])
    fit = ms.Model({(0, 1): ms.PSpline()}, panel).sample(seed=1, progressbar=False)
    times = np.array([1.0, 2, 3, 4])
    band, truth = fit.hazard(times).summary(0.998), shape / 3 * (times / 3) ** (shape - 1)
    assert fit.converged
    assert ((band["lower"] < truth) & (truth < band["upper"])).all()
    assert (fit.estimates["0->1.log_smoothing[Intercept]"] > 3.5) == (shape == 1)


def test_the_sandwich_against_its_closed_form():
    """For exponential survival times it is Σ(event − rate·time)²/events²."""
    frame = illness_death(300, seed=3).replace({"state": {1: 0}})
    fit = ms.Model({(0, 2): ms.Exponential()}, ms.Panel(frame, exact=[2])).fit_ml(sandwich=True)
    last = frame.groupby("subject").last()
    events = last["state"] == 2
    scores = events - last["time"] * events.sum() / last["time"].sum()
    assert fit.cov.iloc[0, 0] == pytest.approx((scores**2).sum() / events.sum() ** 2, rel=1e-3)
