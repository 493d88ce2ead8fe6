"""PSIS-LOO and the pairing of subjects, on draws from a posterior that is known exactly."""

from functools import partial

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pymc_ms as ms
from pymc_ms.backend._compat import leave_one_out, make_idata, subject_labels
from pymc_ms.inference._draws import to_dataset
from pymc_ms.inference._result import POSTERIOR, Result

RNG = np.random.default_rng(0)
X = np.arange(60) % 2
END = np.minimum(RNG.exponential(np.exp(-X)), 0.6)
FIRST = pd.DataFrame({"subject": range(60), "time": 0.0, "state": "alive", "x": X})
LAST = FIRST.assign(time=END, state=np.where(END < 0.6, "dead", "alive"))
#: The first subject has a single row.
FRAME = pd.concat([FIRST, LAST[1:]], ignore_index=True)
EVENTS, EXPOSURE = np.r_[0, END[1:] < 0.6], np.r_[0, END[1:]]


def model_of(frame, formula):
    return ms.Model({("alive", "dead"): ms.Exponential(formula)}, ms.Panel(frame, exact=["dead"]))


def exact_fit(frame, formula, stored=slice(None)):
    """Under a flat prior on its log, each group's rate is Gamma(events, exposure)."""
    model, rng = model_of(frame, formula), np.random.default_rng(1)
    groups = [X >= 0] if formula == "1" else [X == 0, X == 1]
    logs = [np.log(rng.gamma(EVENTS[g].sum(), 1 / EXPOSURE[g].sum(), (2, 500))) for g in groups]
    draws = np.stack([logs[0], *(other - logs[0] for other in logs[1:])], axis=-1)
    values = np.apply_along_axis(model.loglik, -1, draws, pointwise=True)
    coords = {"subject": subject_labels(model._study.panel.subjects)}
    pointwise = xr.Dataset({"panel": (("chain", "draw", "subject"), values)}, coords)
    idata = {"posterior": to_dataset(model._study.design, draws)}
    idata["log_likelihood"] = pointwise.isel(subject=stored)
    by_quantiles = np.ones(len(groups), bool)
    return model._fit(
        Result(POSTERIOR, draws.mean((0, 1)), partial(make_idata, idata), by_quantiles)
    )


def exact_elpd(groups):
    """The predictive distribution of each subject, given the rest of its group, is Lomax."""
    shape = np.bincount(groups, EVENTS)[groups] - EVENTS
    rate = np.bincount(groups, EXPOSURE)[groups] - EXPOSURE
    return shape * np.log(rate / (rate + EXPOSURE)) + EVENTS * np.log(shape / (rate + EXPOSURE))


@pytest.fixture(scope="module")
def fits():
    return {formula: exact_fit(FRAME, formula) for formula in ("1", "x")}


def test_the_comparison_against_a_closed_form_with_a_subject_of_one_row(fits):
    table, plain, full = ms.compare(fits), exact_elpd(0 * X), exact_elpd(X)
    assert list(table.index) == ["x", "1"]
    np.testing.assert_allclose(table["elpd"], [full.sum(), plain.sum()], atol=0.3)
    assert table.loc["1", "diff_se"] == pytest.approx(np.sqrt(60) * np.std(full - plain), rel=0.05)
    assert not table["high_k"].any()
    assert list(leave_one_out(fits["x"].idata).loc[0]) == [0, 0]
    assert np.isfinite(fits["x"].influence(None).table["elpd"]).all()


@pytest.mark.skipif("stats.ic_scale" not in az.rcParams, reason="ArviZ 1 has one scale")
def test_the_scale_in_rcparams_changes_nothing(fits):
    with az.rc_context({"stats.ic_scale": "deviance"}):
        table = ms.compare(fits)
    pd.testing.assert_frame_equal(table, ms.compare(fits))


@pytest.mark.parametrize(
    "relabel", [lambda s: s, lambda s: 59 - s, lambda s: "p" + s.astype(str), lambda s: s + 30.5]
)
def test_subjects_in_another_order_and_with_other_labels(fits, relabel):
    frame = FRAME.assign(subject=relabel(FRAME["subject"])).sample(frac=1, random_state=1)
    other = exact_fit(frame, "1", stored=slice(None, None, -1))
    pd.testing.assert_frame_equal(ms.compare(fits | {"1": other}), ms.compare(fits))
    larger = model_of(FRAME, "x").fit_ml()
    tests = [ms.likelihood_ratio_test(model_of(f, "1").fit_ml(), larger) for f in (FRAME, frame)]
    assert tests[0] == pytest.approx(tests[1])


def test_subjects_that_cannot_be_told_apart_have_no_standard_error():
    alike = FRAME.assign(time=np.where(FRAME["state"] == "dead", 0.5, FRAME["time"]))
    renamed = alike.assign(subject=alike["subject"] + 100).rename(columns={"x": "z"})
    with pytest.warns(ms.FitWarning, match="do not tell which is which"):
        table = ms.compare({"x": exact_fit(alike, "x"), "z": exact_fit(renamed, "z")})
    assert table["diff_se"].isna().sum() == 1
    assert table["elpd_diff"].abs().max() < 1e-9


def test_a_row_with_no_state_between_visits_is_no_other_outcome():
    blank = FIRST[1:].assign(time=END[1:] / 2, state=None)
    panel = ms.Panel(pd.concat([FRAME, blank]), exact=["dead"], missing="keep")
    kept = ms.Model({("alive", "dead"): ms.Exponential()}, panel).fit_ml()
    table = ms.compare({"kept": kept, "plain": model_of(FRAME, "1").fit_ml()})
    assert table["aic_diff"].max() < 1e-6
