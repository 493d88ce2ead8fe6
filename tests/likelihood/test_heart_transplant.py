import numpy as np
import pytest

import pymc_ms as ms

import oracle
from support import CAV_EDGES, TABLE_1, assert_gradient, cav_model, cav_panel, shared


def saved_optimum():
    return list(shared("reference/smms_loglik.json")["cases"]["weib_saved"]["param"].values())


def test_table_1():
    assert cav_model().loglik(TABLE_1) == pytest.approx(-1374.26430, abs=1e-3)


def test_the_authors_saved_optimum():
    assert cav_model().loglik(saved_optimum()) == pytest.approx(-1374.25618, abs=1e-3)


def test_each_patient_with_a_tight_tolerance():
    expected = shared("reference/smms_loglik_per_patient.csv")["weib_saved_precise"]
    actual = cav_model(tol=1e-7).loglik(saved_optimum(), pointwise=True)
    np.testing.assert_allclose(actual, expected, rtol=0, atol=1e-6)


def test_gradient():
    assert_gradient(cav_model(), TABLE_1)


def test_the_kept_rule_meets_tol_as_the_values_drift():
    model, precise = cav_model(), cav_model(tol=1e-6)
    steps = 0.012 * np.random.default_rng(1).standard_normal((12, 19))
    for values in TABLE_1 + np.cumsum(steps, axis=0):
        assert model.loglik_and_grad(values)[0] == pytest.approx(precise.loglik(values), abs=1e-3)


def sample_of_patients():
    """Up to three patients of every type of history."""
    frame = ms.datasets.cav(progressive=True)
    types = frame.groupby("id")["state"].agg(lambda states: " ".join(states.unique()))
    return cav_panel(frame[frame["id"].isin(types.groupby(types).head(3).index)])


def against_the_oracle(shapes, scales, tol):
    panel, laws = sample_of_patients(), list(zip(shapes, scales, strict=True))
    families = [ms.Weibull(*law) for law in laws]
    hazards = [oracle.weibull(*law) for law in laws]
    families[3], hazards[3] = ms.GenWeibull(*laws[3], 4.0), oracle.gen_weibull(*laws[3], 4.0)
    model = ms.Model(dict(zip(CAV_EDGES, families, strict=True)), panel, tol=tol)
    slow = oracle.FourStates(dict(zip(CAV_EDGES, hazards, strict=True)), step=0.025, reach=7.5)
    expected = [
        slow.loglik(list(rows["years"]), list(rows["state"]))
        for _, rows in panel.frame.groupby("id", sort=False)
    ]
    return model.loglik({}, pointwise=True), np.array(expected)


@pytest.mark.parametrize(
    "shapes",
    [
        *([shape] * 5 for shape in (0.05, 0.2, 1.0, 4.0, 20.0)),
        [0.05, 20, 0.05, 20, 0.05],
        [20, 0.05, 20, 0.05, 20],
        [1.5, 0.9, 0.65, 0.63, 0.09],
        [0.3, 7, 0.08, 2, 12],
    ],
)
@pytest.mark.parametrize("tol", [1e-4, 1e-7])
def test_shapes_from_a_twentieth_to_twenty_meet_tol(shapes, tol):
    actual, expected = against_the_oracle(shapes, [11, 6, 12, 14, 8], tol)
    assert np.abs(actual - expected).sum() < tol


def test_a_hopeless_patient_is_right_to_the_last_digits():
    """One patient lives 16 years in a state with a scale of 5, which has a log density of -2e10."""
    actual, expected = against_the_oracle([20] * 5, [11, 6, 5, 14, 8], 1e-3)
    assert expected.min() < -1e10
    assert np.abs(actual - expected).sum() < 1e-3


def test_a_tolerance_that_cannot_be_met_is_reported():
    transitions = dict.fromkeys(CAV_EDGES, ms.Weibull(1e-4, 5.0))
    panel = cav_panel(sample_of_patients().frame.query("id == 100003"))
    with pytest.warns(ms.FitWarning, match="estimated error"):
        ms.Model(transitions, panel).loglik({})
