"""Fits with cycles, delayed entry and events, against the R peers and against the truth."""

import numpy as np
import pandas as pd
import pytest

import pymc_ms as ms

from support import REVERSIBLE_EDGES, cav_panel, shared
from weibull_paths import simulate

PAQUID = {
    "dementia": {"left": "l", "right": "r", "status": "dementia"},
    "death": {"time": "t", "status": "death"},
}


def paquid_panel():
    return ms.Panel.from_events(shared("data/paq1000.csv"), PAQUID, terminal=["death"], entry="e")


@pytest.mark.usefixtures("either_kernel")
def test_smoothhazard_on_paq1000_from_default_starts():
    peer = shared("reference/smoothhazard_paq1000.json")
    edges = {"01": ("none", "dementia"), "02": ("none", "death"), "12": ("dementia", "death")}
    family = ms.Weibull(ph="certif", clock="forward")
    model = ms.Model(dict.fromkeys(edges.values(), family), paquid_panel())
    fit, laws = model.fit_ml(), peer["baseline"]
    theirs = [
        value
        for key in edges
        for value in (np.log(laws[f"a{key}"]), -np.log(laws[f"b{key}"]), peer["beta"][key])
    ]
    assert fit.converged
    assert fit.loglik == pytest.approx(-3071.4793, abs=1e-3)
    np.testing.assert_allclose(fit.estimates, theirs, atol=1e-3)
    np.testing.assert_allclose(fit.summary()["sd"][2::3], [*peer["beta_se"].values()], rtol=0.01)
    by_subject = shared("reference/smoothhazard_paq1000_per_subject.csv")["loglik"]
    assert np.abs(model.loglik(theirs, pointwise=True) - by_subject).sum() < 1e-3


def test_events_equal_a_graph_with_ties():
    family, panel = ms.Weibull(clock="forward"), paquid_panel()
    events = ms.Events(dict.fromkeys(PAQUID, family), ["death"], effects={"death": "dementia"})
    shape = "*->death.log_shape[Intercept]"
    tied = ms.Model(dict.fromkeys(events, family), panel, tie=[[shape]]).fit_ml()
    fit = ms.Model(events, panel).fit_ml()
    assert fit.loglik == pytest.approx(tied.loglik, abs=2e-3)
    well, demented = tied.estimates.filter(like="death.log_scale")
    ratio = np.exp(tied.estimates["none->death.log_shape[Intercept]"]) * (well - demented)
    assert fit.estimates["dementia->death.log_hr[dementia]"] == pytest.approx(ratio, abs=1e-3)


def test_the_reversible_model_reduces_to_msm():
    panel = cav_panel(ms.datasets.cav())
    model = ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Weibull()), panel, fix={"*log_shape*": 0})
    fit = model.fit_ml(starts=1)
    assert len(panel.subjects) == 622
    assert -2 * fit.loglik == pytest.approx(3968.7979, abs=1e-3)
    errors = [0.07056, 0.11212, 0.15069, 0.11554, 0.64708, 0.25325, 0.12853]
    np.testing.assert_allclose(fit.summary()["sd"], errors, rtol=0.01)


def test_the_reversible_weibull_model_fits_every_patient():
    model = ms.Model(dict.fromkeys(REVERSIBLE_EDGES, ms.Weibull()), cav_panel(ms.datasets.cav()))
    fit = model.fit_ml(starts=1)
    assert fit.converged
    assert fit.quadrature_error < 1e-3
    assert fit.loglik == pytest.approx(-1947.4153, abs=2e-3)
    assert np.isfinite(model.loglik(fit.estimates, pointwise=True)).sum() == 622


@pytest.mark.slow
def test_nuts_recovers_a_relapsing_disease_under_delayed_entry():
    laws = {(0, 1): (1.5, 3.0), (1, 0): (1.0, 4.0), (1, 2): (1.0, 5.0)}
    frame = simulate(laws, [0.5, 1.5, 2.5], 120, seed=4, exact=[2]).query("time >= 0.5")
    frame = frame[frame.groupby("subject")["time"].transform("min") == 0.5]
    transitions = {(0, 1): ms.Weibull(), (1, 0): ms.Exponential(), (1, 2): ms.Exponential()}
    panel = ms.Panel(frame, exact=[2], origin=0)
    fit = ms.Model(transitions, panel, tol=0.01).sample(500, chains=2, seed=1, progressbar=False)
    table = fit.summary()
    assert fit.converged
    assert (np.abs(table["estimate"] - np.log([1.5, 3, 1 / 4, 1 / 5])) < 3 * table["sd"]).all()


@pytest.mark.slow
def test_nuts_and_ml_recover_the_effect_of_an_unseen_time():
    """Onset at rate 0.3; death at rate 0.1, times exp(1.5 − 0.3 × onset) after onset."""
    rng, size = np.random.default_rng(0), 400
    onset, healthy = rng.exponential([1 / 0.3, 1 / 0.1], (size, 2)).T
    ill = onset + rng.exponential(10 * np.exp(0.3 * onset - 1.5))
    death = np.where(healthy < onset, healthy, ill)
    last_visit = np.floor(np.minimum(death, 8))
    frame = pd.DataFrame({"t": np.minimum(death, 8), "died": death < 8})
    frame["l"] = np.minimum(np.floor(onset), last_visit)
    frame["r"] = np.where(onset < last_visit, np.ceil(onset), np.nan)
    schemes = {"ill": {"left": "l", "right": "r"}, "death": {"time": "t", "status": "died"}}
    families = dict.fromkeys(schemes, ms.Exponential())
    events = ms.Events(families, ["death"], effects={"death": "ill + ill_time"})
    model = ms.Model(events, ms.Panel.from_events(frame, schemes, terminal=["death"]))
    for fit in (model.fit_ml(), model.sample(500, seed=1, progressbar=False)):
        table = fit.summary()
        errors = table["estimate"] - [np.log(0.3), np.log(0.1), 1.5, -0.3]
        assert (np.abs(errors) < 3 * table["sd"]).all()
