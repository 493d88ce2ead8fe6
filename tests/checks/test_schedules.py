"""Checks accept a true model, and reject a wrong one, whatever decides the visits."""

import numpy as np
import pandas as pd
import pytest
import schedules
from scipy import stats

import pymc_ms as ms


def largest_z(table):
    """Of the observed about the expected, with the spread that the limits imply."""
    spread = (table["upper"] - table["lower"]) / (2 * 1.96)
    return ((table["observed"] - table["expected"]).abs() / spread)[spread > 0].max()


@pytest.mark.parametrize("name", schedules.STUDIES)
def test_a_true_model_is_accepted_and_a_wrong_one_is_not(name):
    size = 400 if name == "bounds on events" else 1200
    right, wrong = (schedules.fitted(name, 2, size, is_wrong) for is_wrong in (False, True))
    for table in (None, "visits"):
        assert right.predictive_check(199, seed=1, table=table).p_value > 0.01
        assert wrong.predictive_check(199, seed=1, table=table).p_value <= 0.02
    assert largest_z(right.prevalence([2, 5, 9]).table) < 3


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("follow-up ends by age", "depends on the fitted risk"),
        ("misread absorbing state", "first reading"),
        ("covariate changes between visits", "covariates change"),
        ("delayed entry, age scale", "mean fitted survival"),
    ],
)
def test_kaplan_meier_agrees_with_a_true_model(name, words):
    check = schedules.fitted(name, 3, 1000).kaplan_meier()
    table = check.table.query("0.3 < kaplan_meier < 0.95")
    assert words in " ".join(repr(check).split())
    assert ((table["kaplan_meier"] - table["fitted"]).abs() < table["upper"] - table["lower"]).all()


def test_prevalence_at_ages():
    """With no censoring, it is the proportion of those entered last seen in each state."""
    frame = schedules.rows(1, 300, False, end=lambda _: 40)
    frame["time"] += frame["age0"]
    transitions, panel, _ = schedules.study(frame, origin="age0")
    fit = ms.Model(transitions, panel).fit_ml(starts=1)
    check = fit.prevalence([70, 80, 95])
    for age in (70, 80, 95):
        shares = frame[frame["time"] <= age].groupby("subject")["state"].last().value_counts(True)
        np.testing.assert_allclose(check.table.loc[age, "observed"][shares.index], shares)
    assert largest_z(check.table) < 3
    assert check.plot().get_xlabel() == "time"
    assert fit.prevalence(since_start=False).table.notna().all(axis=None)
    with pytest.warns(ms.DataWarning, match="Nobody is followed at time 70"):
        assert fit.prevalence([70], since_start=True).table.isna().all(axis=None)


def survivors(size=300):
    rng = np.random.default_rng(1)
    first = pd.DataFrame({"subject": range(size), "time": 0.0, "state": "alive"})
    ends = rng.exponential([8, 15], (size, 2))
    states = np.where(
        ends.min(axis=1) < 5, np.array(["cancer", "other"])[ends.argmin(axis=1)], "alive"
    )
    return first, first.assign(time=np.minimum(ends.min(axis=1), 5), state=states)


def test_expected_deaths_are_the_integrated_hazards_of_each_cause():
    first, last = survivors()
    laws = {"cancer": (0.6, 9.0), "other": (1.8, 12.0)}
    transitions = {("alive", cause): ms.Weibull(*law) for cause, law in laws.items()}
    panel = ms.Panel(pd.concat([first, last]), exact=list(laws))
    table = ms.Model(transitions, panel).at({}).goodness_of_fit(9, intervals=2).table
    middle = last.loc[last["state"] != "alive", "time"].median()
    for cause, (shape, scale) in laws.items():
        early, whole = (((np.minimum(last["time"], t) / scale) ** shape).sum() for t in (middle, 5))
        own = table.xs(cause, level="state")
        np.testing.assert_allclose(own["expected"], [early, whole - early], rtol=2e-3)
        assert own["observed"].sum() == (last["state"] == cause).sum()


def test_expected_visits_are_conditional_on_being_alive():
    rates = {("well", "ill"): 0.1, ("well", "dead"): 0.05, ("ill", "dead"): 0.3}
    frame = schedules.rows(1, 200, False, end=lambda _: 2)
    model = ms.Model(
        {e: ms.Exponential(r) for e, r in rates.items()}, ms.Panel(frame, exact=["dead"])
    )
    table = model.at({}).predictive_check(9, table="visits").table.groupby("to_state").sum()

    def well_and_ill(t):
        return np.exp(-0.15 * t), (np.exp(-0.15 * t) - np.exp(-0.3 * t)) * 0.1 / 0.15

    last = frame.groupby("subject").last()
    alive, chances = (last["state"] != "dead").sum(), np.array(well_and_ill(2))
    np.testing.assert_allclose(
        table.loc[["well", "ill"], "expected"], alive * chances / chances.sum()
    )
    assert table.loc["dead", "expected"] == pytest.approx(
        -np.log(sum(well_and_ill(last["time"]))).sum()
    )


def test_a_set_that_hides_only_some_states_is_shared_among_them():
    """Leaving those rows out would make the well seem too many."""
    frame = schedules.rows(1, 1500, False, end=lambda _: 2, exact=False)
    hidden = (frame["state"] != "well") & (frame["subject"] % 2 == 0)
    frame.loc[hidden, "state"] = "not well"
    transitions, panel, _ = schedules.study(
        frame, exact=(), state_sets={"not well": ["ill", "dead"]}
    )
    truth = np.column_stack([-np.log([14, 25, 6]) - 0.06 * 75, [0.06] * 3]).ravel()
    fit = ms.Model(transitions, panel).at(truth)
    assert fit.predictive_check(199, seed=1).p_value > 0.01
    assert largest_z(fit.prevalence([2]).table) < 3


def test_frequency_weights_count_as_repeated_subjects():
    frame = schedules.rows(1, 300, False).assign(w=lambda f: 1 + f["subject"] % 3)
    copies = [
        frame[frame["w"] > k].assign(subject=lambda f, k=k: f["subject"] + 1000 * k)
        for k in range(3)
    ]
    fits = [
        ms.Model(*study[:2]).fit_ml(starts=1)
        for study in (schedules.study(frame, weights="w"), schedules.study(pd.concat(copies)))
    ]
    weighted, repeated = (fit.predictive_check(999, 1, table="visits", intervals=1) for fit in fits)
    np.testing.assert_allclose(weighted.table, repeated.table, rtol=1e-3, atol=1e-3)
    assert stats.ks_2samp(weighted.replicates, repeated.replicates).pvalue > 0.001
    np.testing.assert_allclose(*(fit.prevalence([3, 7]).table for fit in fits), atol=2e-3)


def test_a_check_with_nothing_to_test_says_so():
    first, last = survivors()
    last["state"] = last["state"].where(last["state"] == "alive", "dead")
    transitions = {("alive", "dead"): ms.Exponential()}
    once = ms.Model(transitions, ms.Panel(pd.concat([first, last.assign(time=5.0)]))).fit_ml()
    timed = ms.Model(transitions, ms.Panel(pd.concat([first, last]), exact=["dead"])).fit_ml()
    for check in (once.predictive_check, lambda: timed.goodness_of_fit(intervals=1)):
        with pytest.warns(ms.FitWarning, match="nothing to test"):
            test = check()
        assert np.isnan(test.p_value)
        assert "nothing to test" in repr(test)
        assert "nothing to test" in test.plot().get_title()
    assert "A small p" in " ".join(repr(timed.goodness_of_fit()).split())


def test_hazards_frozen_at_visits_are_checked_as_they_were_fitted():
    frame = pd.DataFrame({"subject": 1, "time": [0, 2, 3.5], "state": ["alive", "alive", "dead"]})
    transitions = {("alive", "dead"): ms.Gompertz(0.1, 0.4, clock="forward")}
    model = ms.Model(transitions, ms.Panel(frame, exact=["dead"]), piecewise="visits")
    expected = model.at({}).goodness_of_fit(9).table["expected"].sum()
    assert expected == pytest.approx(0.1 * (2 + 1.5 * np.exp(0.8)))


def test_checks_of_a_prior_and_of_a_posterior_mode():
    model = ms.Model(*schedules.more_often_once_ill(1, 150)[:2])
    assert model.fit_map(starts=1).predictive_check(99, seed=1, table="visits").p_value > 0.01
    prior = model.sample_prior(50, seed=1)
    test, table = prior.goodness_of_fit(20, seed=1), prior.prevalence([4], replicates=20).table
    assert test.p_value > 0.05
    assert table.eval("lower <= observed <= upper").all()
    assert (table["upper"] - table["lower"]).max() > 0.4
