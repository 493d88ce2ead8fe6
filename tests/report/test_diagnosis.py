"""The report on a fit, flat directions, and profile-likelihood intervals."""

import numpy as np
import pytest
from scipy import optimize, stats

import pymc_ms as ms

from support import frame_of
from weibull_paths import ILLNESS_DEATH, illness_death

FRAME = illness_death(200, seed=1)
TIGHT = {"0->3.log_rate[x]": ms.between(0.5, 2)}


def model_of(family, **more):
    transitions = dict.fromkeys(ILLNESS_DEATH, family) | more.pop("more", {})
    return ms.Model(transitions, ms.Panel(FRAME, exact=[2]), **more)


def test_a_sound_fit_is_fine_on_every_count():
    report = model_of(ms.Exponential("x")).fit_ml().diagnose()
    assert [line.split(": ")[1][:5] for line in report.splitlines()] == ["Fine."] * 5


def test_the_report_names_what_is_wrong_and_a_remedy():
    model = model_of(ms.Exponential(), more={(0, 3): ms.Exponential("x")}, priors=TIGHT)
    with pytest.warns(ms.FitWarning, match="0->3 is weakly identified"):
        report = " ".join(model.fit_ml().diagnose().split())
    assert "Sparse transitions: The transition 0->3 is sparse (0 events)" in report
    assert "Uninformed coefficients: The transition 0->3 is weakly identified" in report
    report = " ".join(model.fit_map().diagnose().split())
    assert "The prior gives over half of the precision of '0->3.log_rate[x]'" in report


def test_a_flat_direction_is_named_and_spares_the_other_intervals():
    """The same covariate on an exponential's rate and in its hazard ratio."""
    with pytest.warns(ms.FitWarning, match=r"log_rate\[x\]', '0->1.log_hr\[x\]'.*flat there"):
        fit = model_of(ms.Exponential("x"), more={(0, 1): ms.Exponential("x", ph="x")}).fit_ml()
    table, sound = fit.summary(), model_of(ms.Exponential("x")).fit_ml().summary()
    flat = ["0->1.log_rate[x]", "0->1.log_hr[x]"]
    assert np.isinf(table.loc[flat, "sd"]).all()
    np.testing.assert_allclose(table.drop(flat), sound.drop(flat[0]), atol=2e-3)


def test_profile_limits_against_a_closed_form():
    """Weibull survival times, where the best scale for each shape is known."""
    times = 3 * np.random.default_rng(0).weibull(1.5, 15)
    panel = ms.Panel(frame_of(*([(0, "a"), (time, "b")] for time in times)), exact=["b"])
    fit = ms.Model({("a", "b"): ms.Weibull()}, panel).fit_ml()

    def above_the_cut(log_shape):
        shape = np.exp(log_shape)
        law = stats.weibull_min(shape, scale=np.mean(times**shape) ** (1 / shape))
        return law.logpdf(times).sum() - fit.loglik + stats.chi2.ppf(0.9, 1) / 2

    row = fit.profile_intervals("*shape*", 0.9).iloc[0]
    limits = [optimize.brentq(above_the_cut, row["estimate"], end) for end in (-3, 3)]
    np.testing.assert_allclose(row[["lower", "upper"]], limits, atol=1e-3)


def test_with_no_events_the_profile_has_one_finite_limit():
    panel = ms.Panel(frame_of([(0, "a"), (4, "a")], [(0, "a"), (6, "a")]))
    with pytest.warns(ms.FitWarning, match="0 events"):
        fit = ms.Model({("a", "b"): ms.Exponential()}, panel).fit_ml()
    row = fit.profile_intervals().iloc[0]
    assert row["lower"] == -np.inf
    assert np.exp(row["upper"]) == pytest.approx(stats.chi2.ppf(0.95, 1) / 2 / 10, rel=0.01)
