"""Covariates that grow between rows under advance=True."""

import numpy as np
import pandas as pd
import pytest
from illness_death import IllnessDeath, weibull
from scipy import special, stats

import pymc_ms as ms

from support import assert_gradient, frame_of

HISTORIES = [
    [(0.5, 0), (1.7, 0), (3.1, 1), (4.4, 2)],
    [(0.8, 9), (2.0, 9), (3.3, 2)],
    [(0.2, 0), (2.6, 1), (3.0, 1)],
    [(1.2, 1), (2.0, 2)],
]
AGES, X = [61.3, 70.1, 55.7, 66.0], [1.0, 0.0, 1.0, 0.0]


def panel_of(shift=0.0):
    frame = frame_of(*HISTORIES)
    frame["x"], frame["age"] = np.take(X, frame["subject"]), np.take(AGES, frame["subject"])
    frame = frame.eval("age = age + time").eval("y = (age - 60) / 10")
    frame["time"] += shift
    return ms.Panel(frame, exact=[2], state_sets={9: [0, 1]}, origin=shift)


def check(transitions, values, oracle_of, shift=0.0, **options):
    people = zip(HISTORIES, AGES, X, strict=True)
    expected = [oracle_of((age - 60) / 10, x).loglik(rows, 0.0) for rows, age, x in people]
    model = ms.Model(transitions, panel_of(shift), tol=1e-7, advance=True, **options)
    np.testing.assert_allclose(model.loglik(values, True), expected, rtol=0, atol=1e-7)
    return ms.Model(transitions, panel_of(shift), tol=1e-3, advance=True, **options)


def test_a_markov_model_with_delayed_entry():
    transitions = {
        (0, 1): ms.Exponential("y + x:y", ph="I(y**2)"),
        (0, 2): ms.Weibull("x", "y", clock="forward"),
        (1, 2): ms.Gompertz("y", 0.1, ph="y:t + I(t > 2.2)", clock="forward"),
    }
    values = [-1, 0.5, 0.3, -0.4, np.log(1.5), 0.2, 2, -0.6, -1.5, 0.7, 0.4, -0.2]

    def oracle(y0, x):
        def onset(s, d):
            y = y0 + (s + d) / 10
            return np.exp(-1 + (0.5 + 0.3 * x) * y - 0.4 * y**2)

        def death(s, d):
            t, y = s + d, y0 + (s + d) / 10
            return np.exp(-1.5 + 0.7 * y + 0.1 * t - 0.2 * y * t + 0.4 * (t > 2.2))

        def early_death(s, d):
            return weibull(1.5 * np.exp(0.2 * x), np.exp(2 - 0.6 * (y0 + (s + d) / 10)), s + d)

        return IllnessDeath({(0, 1): onset, (0, 2): early_death, (1, 2): death}, [2.2])

    model = check(transitions, values, oracle)
    assert_gradient(model, values)
    assert model.describe().startswith("Markov")


@pytest.mark.parametrize("shift", [0.0, 2000.0])
def test_a_semi_markov_model_on_any_origin_of_time(shift):
    transitions = {
        (0, 1): ms.Weibull(scale="y + I(y**3)", ph="x:y"),
        (0, 2): ms.Piecewise([1.0], "y"),
        (1, 2): ms.Weibull(scale="y", ph="I(duration > 1)"),
    }
    values = [np.log(1.3), 1, -0.5, 0.2, 0.3, -2.5, 0.8, 0.4, np.log(0.8), 0.6, -0.7, 0.5]

    def oracle(y0, x):
        def onset(s, d):
            y = y0 + (s + d) / 10
            return weibull(1.3, np.exp(1 - 0.5 * y + 0.2 * y**3), d) * np.exp(0.3 * x * y)

        def death(s, d):
            return weibull(0.8, np.exp(0.6 - 0.7 * (y0 + (s + d) / 10)), d) * np.exp(0.5 * (d > 1))

        def early_death(s, d):
            return np.exp(-2.5 + 0.8 * (y0 + (s + d) / 10) + 0.4 * (d > 1))

        return IllnessDeath({(0, 1): onset, (0, 2): early_death, (1, 2): death}, durations=[1])

    model = check(transitions, values, oracle, shift)
    if not shift:
        assert_gradient(model, values)


def cohort(size=1500, seed=3):
    """Deaths at the Gompertz hazard exp(−10 + 0.1·age), with a visit every five years."""
    rng, rows = np.random.default_rng(seed), []
    for subject, age in enumerate(rng.uniform(55, 85, size)):
        death = np.log1p(0.1 * rng.exponential() / np.exp(-10 + 0.1 * age)) / 0.1
        rows += [(subject, time, 0, age + time) for time in (0, 5, 10, 15) if time < death]
        rows += [(subject, death, 1, age + death)] * bool(death < 15)
    return pd.DataFrame(rows, columns=["subject", "time", "state", "age"])


def test_an_exponential_in_age_is_a_gompertz_hazard():
    frame = cohort()
    grown = ms.Model({(0, 1): ms.Exponential("age")}, ms.Panel(frame, exact=[1]), advance=True)
    by_age = ms.Panel(frame, time="age", exact=[1])
    fit, gompertz = (
        grown.fit_ml(),
        ms.Model({(0, 1): ms.Gompertz(clock="forward")}, by_age).fit_ml(),
    )
    np.testing.assert_allclose(fit.estimates, gompertz.estimates, rtol=1e-4)
    np.testing.assert_allclose(fit.cov, gompertz.cov, rtol=1e-2)
    assert fit.loglik == pytest.approx(gompertz.loglik, abs=2e-3)
    assert "let these grow" in grown.describe()


def test_a_fit_warns_where_holding_biases_a_hazard():
    frame = cohort(400)
    model = ms.Model({(0, 1): ms.Exponential("age")}, ms.Panel(frame, exact=[1]))
    assert "'age' by 1. The likelihood holds" in model.describe()
    with pytest.warns(ms.FitWarning, match="advance=True") as caught:
        fit = model.fit_ml()
    bias = np.expm1(fit.estimates.iloc[1] * frame.groupby("subject")["time"].diff().mean() / 2)
    assert f"about {bias:.0%}" in str(caught[0].message)
    slight = {"0->1.log_rate[age]": 0.015}
    ms.Model({(0, 1): ms.Exponential("age")}, ms.Panel(frame, exact=[1]), fix=slight).fit_ml()


@pytest.mark.parametrize("term", ["bs(age, df=4)", "I(age > 75)", "np.log(age)"])
def test_terms_that_are_no_polynomials_warn_if_held_and_are_refused_if_not(term):
    transitions, panel = {(0, 1): ms.Exponential(term)}, ms.Panel(cohort(400), exact=[1])
    with pytest.warns(ms.FitWarning, match="advance=True"):
        ms.Model(transitions, panel).fit_ml(starts=1)
    with pytest.raises(ms.ModelError, match="no polynomial"):
        ms.Model(transitions, panel, advance=True)


@pytest.mark.parametrize("formula", ["center(age) + I(center(age)**2)", "poly(age, 2)"])
def test_names_and_priors_do_not_depend_on_advance(formula):
    transitions, panel = {(0, 1): ms.Weibull(scale=formula)}, ms.Panel(cohort(50), exact=[1])
    held, grown = (ms.Model(transitions, panel, advance=own).describe() for own in (False, True))
    assert held.split("\n\n")[1:] == grown.split("\n\n")[1:]


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (ms.Weibull(shape="age"), "log_shape: advance=True cannot let 'age' grow here.*ph="),
        (ms.Gamma(rate="age"), "log_rate: advance=True cannot"),
        (ms.Gompertz(slope="age"), "slope: advance=True cannot"),
        (ms.Exponential(ph="age:duration"), "value at baseline"),
        (ms.Exponential(ph="age:I(t > 1)"), "value at baseline"),
    ],
)
def test_what_cannot_grow_exactly_is_refused_by_name(family, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.Model({(0, 1): family}, ms.Panel(cohort(20), exact=[1]), advance=True)


def test_advance_with_nothing_that_advances_says_so():
    frame = cohort(20).eval("baseline = age - time").round({"baseline": 3})
    with pytest.warns(ms.DataWarning, match="changes nothing"):
        ms.Model({(0, 1): ms.Exponential("baseline")}, ms.Panel(frame, exact=[1]), advance=True)


def test_the_pymc_graph_has_the_same_likelihood():
    panel = ms.Panel(cohort(30), exact=[1])
    model = ms.Model({(0, 1): ms.Weibull(scale="age", clock="forward")}, panel, advance=True)
    graph, point = model.pymc_model, model.pymc_model.initial_point()
    blocks = graph.replace_rvs_by_values([graph["0->1.log_shape"], graph["0->1.log_scale"]])
    outputs = [graph.observedlogp, *blocks]
    point = {name: value + 0.3 for name, value in point.items()}
    logp, *values = graph.compile_fn(outputs, inputs=graph.value_vars)(point)
    assert logp == pytest.approx(model.loglik(np.hstack(values)), abs=1e-2)


def test_simulated_paths_follow_the_growth():
    starts = pd.DataFrame({"subject": range(2000), "time": 0.0, "state": 0})
    starts["age"] = 60.0 + starts["subject"] % 20
    frame = pd.concat([starts, starts.assign(time=80.0, age=starts["age"] + 80)])
    model = ms.Model({(0, 1): ms.Weibull(2, "age")}, ms.Panel(frame, exact=[1]), advance=True)
    t = model.at([6.0, -0.05]).simulate(seed=1).paths.query("state == 1")["time"].to_numpy()
    rate = 2 * np.exp(-12 + 0.1 * starts["age"].to_numpy())
    spent = rate * (np.exp(0.1 * t) * (10 * t - 100) + 100)
    assert stats.kstest(spent, "expon").pvalue > 0.01


@pytest.mark.parametrize("shape", [0.3, 1.0, 4.0])
@pytest.mark.parametrize("slope", [-4.0, -2.9, -1e-3, 0.4, 2.9, 3.5])
def test_a_weibull_under_a_linear_trend_is_a_confluent_hypergeometric_function(shape, slope):
    panel = ms.Panel(frame_of([(0, 0), (2, 1)]), exact=[1])
    model = ms.Model({(0, 1): ms.Weibull(ph="duration")}, panel, tol=1e-9)
    held, values = (2 / 5) ** shape, [np.log(shape), np.log(5), slope]
    spent = held * special.hyp1f1(shape, shape + 1, 2 * slope)
    expected = np.log(shape * held / 2) + 2 * slope - spent
    assert model.loglik(values) == pytest.approx(expected, abs=1e-8)
    assert_gradient(model, values)
