"""PyMC's copies and transformations of a model, and what outlives it."""

import gc
import weakref

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_ms as ms
from pymc_ms import _observe
from pymc_ms.backend._compat import evaluate, make_idata

from support import frame_of

PANEL = ms.Panel(frame_of([(0, "a"), (1, "b")], [(0, "a"), (2, "a")]), exact=["b"])
RATES = np.array([[0.5, 0.6], [0.7, 0.8]])
IDATA = make_idata(
    {
        "posterior": xr.Dataset(
            {"rate": (("chain", "draw"), RATES), "factor": (("chain", "draw"), 2 + 0 * RATES)}
        )
    }
)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        rate = pm.Exponential("rate", 1) * pm.Exponential("factor", 1) * pm.Data("known", 1.0)
        ms.observe("y", {("a", "b"): ms.Exponential(rate)}, PANEL)
    return model


@pytest.mark.parametrize(
    ("transform", "factor"),
    [
        (lambda model: model, 2),
        (lambda model: model.copy(), 2),
        (freeze_dims_and_data, 2),
        (lambda model: pm.do(model, {"factor": 5.0}), 5),
        (lambda model: pm.do(model, {"known": 3.0}), 6),
        (lambda model: pm.observe(model, {"factor": 7.0}), 7),
    ],
)
def test_the_integrals_are_checked_at_the_posteriors_draws(model, transform, factor, monkeypatch):
    real, seen = _observe.check_rule, []

    def spy(objective, rule, points, shown):
        seen.extend(np.exp(point[0, 0]) for point in points)
        return real(objective, rule, points, shown)

    monkeypatch.setattr(_observe, "check_rule", spy)
    assert ms.check_integrals(IDATA, transform(model)) == {"y": 0}
    np.testing.assert_allclose(np.unique(seen), factor * RATES.ravel())


def test_a_check_of_the_wrong_model_says_so(model):
    with pytest.warns(ms.FitWarning, match="nothing was checked"):
        ms.check_integrals(IDATA, pm.Model())
    lacking = make_idata({"posterior": xr.Dataset({"rate": (("chain", "draw"), RATES)})})
    with pytest.raises(ms.ModelError, match="no draws of 'factor'"):
        ms.check_integrals(lacking, model)


def test_other_observations_are_refused_and_the_same_are_taken(model):
    known = pm.do(model, {"rate": 0.5, "factor": 1.0})
    same = pm.observe(known, {"y": np.array([1.0, 0.0])})
    assert evaluate(same.logp()) == pytest.approx(np.log(0.5) - 0.5 * 3)
    with pytest.raises(ms.ModelError, match="cannot be observed at other values"):
        pm.observe(known, {"y": np.array([1.0, 1.0])}).logp()


def test_observations_that_change_later_are_refused_too(model):
    data = pytensor.shared(np.array([1.0, 0.0]), shape=(2,))
    logp = pm.observe(pm.do(model, {"rate": 0.5, "factor": 1.0}), {"y": data}).logp()
    data.set_value(np.zeros(2))
    with pytest.raises(ms.ModelError, match="cannot be observed at other values"):
        evaluate(logp)


def test_a_copy_outlives_its_original():
    with pm.Model() as original:
        ms.observe("y", {("a", "b"): ms.Exponential(pm.Exponential("rate", 1))}, PANEL)
    copy = pm.do(freeze_dims_and_data(original.copy()), {"rate": 0.5})
    del original
    gc.collect()
    assert evaluate(copy.logp()) == pytest.approx(np.log(0.5) - 0.5 * 3)


@pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning")
def test_a_sampled_model_is_freed():
    model = ms.Model({("a", "b"): ms.Exponential()}, PANEL)
    model.sample(10, tune=10, chains=1, target_accept=0.9, progressbar=False)
    references = [weakref.ref(part) for part in (model._study, model.pymc_model, model)]
    del model
    for _ in range(3):
        gc.collect()
    assert [reference() for reference in references] == [None] * 3
