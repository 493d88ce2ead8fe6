"""Steps in t and duration in ph=, against closed forms and plain quadrature."""

import numpy as np
import pandas as pd
import pytest
from illness_death import IllnessDeath, weibull
from scipy import stats

import pymc_ms as ms

from support import assert_gradient, frame_of

HISTORIES = [
    [(0.5, 0), (1.7, 0), (3.1, 1), (4.4, 2)],
    [(0.8, 9), (2.0, 9), (3.3, 2)],
    [(0.2, 0), (2.6, 1), (3.0, 1)],
    [(1.2, 1), (2.0, 2)],
    [(0.3, 0), *((0.3 + k / 3, 9) for k in range(1, 9)), (3.6, 2)],
]
X = [1.0, -0.5, 2.0, 0.7, 1.3]


def panel_of(histories=HISTORIES):
    frame = frame_of(*histories).assign(x=lambda f: np.take(X, f["subject"]))
    return ms.Panel(frame, exact=[2], state_sets={9: [0, 1]}, origin=0.0)


def check(transitions, values, oracle_of, **options):
    expected = [oracle_of(x).loglik(rows, 0.0) for rows, x in zip(HISTORIES, X, strict=True)]
    model = ms.Model(transitions, panel_of(), tol=1e-7, **options)
    np.testing.assert_allclose(model.loglik(values, True), expected, rtol=0, atol=1e-7)
    assert_gradient(ms.Model(transitions, panel_of(), tol=1e-3, **options), values)
    return model


def test_steps_in_time_keep_a_model_markov():
    transitions = {
        (0, 1): ms.Exponential(0.4, ph="x:I((t >= 1) & (t < 2))"),
        (0, 2): ms.Weibull(1.4, 6, ph="x:I(t < 2) + t", clock="forward"),
        (1, 2): ms.Exponential(0.3, ph="I(2 <= t) + np.where(2 * t > 3, x, 0)"),
    }

    def oracle(x):
        hazards = {
            (0, 1): lambda s, d: 0.4 * np.exp(0.5 * x * (s + d >= 1) * (s + d < 2)),
            (0, 2): lambda s, d: (
                weibull(1.4, 6, s + d) * np.exp(0.1 * (s + d) - 0.3 * x * (s + d < 2))
            ),
            (1, 2): lambda s, d: 0.3 * np.exp(0.8 * (s + d > 2 - 1e-14) + 0.2 * x * (s + d > 1.5)),
        }
        return IllnessDeath(hazards, [1, 1.5, 2])

    assert check(transitions, [0.5, 0.1, -0.3, 0.8, 0.2], oracle).describe().startswith("Markov")


@pytest.mark.parametrize("chance", [None, 0.6])
def test_steps_on_both_clocks_beside_other_terms(chance):
    transitions = {
        (0, 1): ms.Weibull(ph="x:I(t > 1.4)"),
        (0, 2): ms.Gompertz(0.1, ph="I(duration >= 2.2)", clock="forward"),
        (1, 2): ms.Weibull(ph="duration + entry_time + I(duration > 1) + x:I(t >= 2.5)"),
    }
    values = [np.log(1.3), np.log(3), 0.4, 0.2, -0.6, np.log(0.8), np.log(2), 0.15, -0.1, 0.7, -0.4]

    def oracle(x):
        def death(s, d):
            log_ratio = 0.15 * d - 0.1 * s + 0.7 * (d > 1) - 0.4 * x * (s + d >= 2.5)
            return weibull(0.8, 2, d) * np.exp(log_ratio)

        hazards = {
            (0, 1): lambda s, d: weibull(1.3, 3, d) * np.exp(0.4 * x * (s + d > 1.4)),
            (0, 2): lambda s, d: 0.1 * np.exp(0.2 * (s + d) - 0.6 * (d >= 2.2)),
            (1, 2): death,
        }
        return IllnessDeath(hazards, [1.4, 2.5], [1, 2.2], chance)

    if chance:
        values.insert(3, np.log(chance / (1 - chance)))
    check(transitions, values, oracle, branching=chance and {0: "1"})


def test_a_trend_across_the_cuts_of_a_piecewise_hazard():
    transitions = {
        (0, 1): ms.Piecewise([1.5], 0.3, ph="x:duration", clock="forward"),
        (0, 2): ms.Exponential(0.1),
        (1, 2): ms.Piecewise([0.7], 0.5, ph="t + I(t > 2.5)"),
    }

    def oracle(x):
        hazards = {
            (0, 1): lambda s, d: 0.3 * np.exp(0.6 * (s + d > 1.5) + 0.2 * x * d),
            (0, 2): lambda s, d: 0.1,
            (1, 2): lambda s, d: 0.5 * np.exp(-(1.0 * (d > 0.7)) + 0.3 * (s + d) + (s + d > 2.5)),
        }
        return IllnessDeath(hazards, [1.5, 2.5], [0.7])

    check(transitions, [0.6, 0.2, -1, 0.3, 1], oracle)


@pytest.mark.parametrize(
    "family", [ms.Exponential, lambda rate, ph: ms.Weibull(1, 1 / rate, ph=ph)]
)
@pytest.mark.parametrize(
    ("step", "before", "at"),
    [
        *(("t >= 60.4", 0, 1), ("t > 60.4", 0, 0), ("t < 60.4", 1, 0), ("60.4 >= t", 1, 1)),
        *(("duration >= 0.1", 0, 1), ("duration > 0.1", 0, 0), ("-duration > -0.1", 1, 0)),
        ("(t > 60.4) | (t < 60.4)", 1, 0),
        ("(duration > 0) & (duration <= 0.1)", 1, 1),
    ],
)
def test_an_event_at_the_threshold_follows_the_comparison(family, step, before, at):
    panel = ms.Panel(frame_of([(60.3, 0), (60.4, 1)]), exact=[1])
    model = ms.Model({(0, 1): family(2, ph=f"I({step})")}, panel)
    expected = np.log(2) + 0.9 * at - 2 * 0.1 * np.exp(0.9 * before)
    assert model.loglik([0.9]) == pytest.approx(expected, abs=1e-8)


def test_a_step_leaves_an_event_at_a_cut_in_the_earlier_piece():
    panel = ms.Panel(frame_of([(0, 0), (1, 1)]), exact=[1])
    model = ms.Model({(0, 1): ms.Piecewise([1], 2, ph="I(t >= 1)", clock="forward")}, panel)
    assert model.loglik([5, 0.9]) == pytest.approx(np.log(2) + 0.9 - 2, abs=1e-9)


@pytest.mark.parametrize(("piecewise", "onset"), [("visits", 2), ([0, 1, 3], 1), ([0, 1.5], 1.5)])
def test_frozen_hazards_freeze_a_step_too(piecewise, onset):
    panel = ms.Panel(frame_of([(0, 0), (2, 0), (4, 0)]))
    model = ms.Model({(0, 1): ms.Exponential(0.2, ph="I(t > 1)")}, panel, piecewise=piecewise)
    assert model.loglik([np.log(3)]) == pytest.approx(-0.2 * onset - 0.6 * (4 - onset))


def test_a_step_in_the_effect_of_an_event():
    events = ms.Events(
        {"ill": ms.Exponential(0.4), "dead": ms.Exponential(0.1)},
        terminal=["dead"],
        effects={"dead": "ill + ill:I(duration > 1)"},
    )
    rows = HISTORIES[0]
    frame = frame_of([(time, ["none", "ill", "dead"][state]) for time, state in rows])
    model = ms.Model(events, ms.Panel(frame, exact=["dead"], origin=0.0), tol=1e-8)
    hazards = {
        (0, 1): lambda s, d: 0.4,
        (0, 2): lambda s, d: 0.1,
        (1, 2): lambda s, d: 0.1 * np.exp(1.2 - 0.8 * (d > 1)),
    }
    expected = IllnessDeath(hazards, durations=[1]).loglik(rows, 0.0)
    assert model.loglik([1.2, -0.8]) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "term",
    [
        *("np.log(t + 1)", "I(t == 1)", "I(t > x)", "t:I(t > 1)", "I(t > 1):I(duration > 1)"),
        *("I(t**4)", "I(t**2 > 3)", "I(t % 5000)", "{t.clip(-1e4, 1e4)}", "I(t - duration > 1)"),
        *("C(t >= 1)", "center(t > 1)", "np.where(t > 1, t, 0)", "t:duration", "I(1 / (t + 1))"),
        *("entry_time:I(t > 1)", "I(t.astype(int))", "I(np.maximum(np.abs(x), t))", "I(2**t)"),
    ],
)
def test_what_is_neither_a_polynomial_nor_a_step_is_refused(term):
    with pytest.raises(ms.ModelError, match="steps at fixed numbers"):
        ms.Model(
            {(0, 1): ms.Exponential(ph=term)}, ms.Panel(frame_of([(0, 0), (1, 1)]).assign(x=1))
        )


def test_a_comparison_of_a_column_is_no_step_however_it_is_spelt():
    panel = ms.Panel(frame_of([(0, 0), (2, 0)]).assign(weight=3))
    model = ms.Model({(0, 1): ms.Exponential(1, ph="{t > 1} + {weight > 1}:t")}, panel, tol=1e-9)
    spent = np.e - 1 + 2 * (np.e**2 - np.e)
    assert model.loglik([np.log(2), 1]) == pytest.approx(-spent, abs=1e-8)


def trial(size=4000):
    """A treatment that triples the hazard from time 0.5."""
    rng = np.random.default_rng(11)
    treated, plain = np.arange(size) % 2, rng.exponential(2, size)
    ends = np.where(treated * plain > 0.5, 0.5 + (plain - 0.5) / 3, plain)
    starts = pd.DataFrame({"subject": range(size), "time": 0.0, "state": 0, "x": treated})
    return pd.concat([starts, starts.assign(time=ends, state=1)]), treated, ends


def test_a_late_effect_is_the_ratio_of_events_to_exposure():
    frame, treated, ends = trial()
    late = ends[treated == 1] - 0.5
    early_rate = np.sum(late < 0) / np.minimum(late + 0.5, 0.5).sum()
    ratio = np.sum(late >= 0) / late.clip(0).sum() / early_rate
    panel = ms.Panel(frame, exact=[1])
    for name, advance in [("t", False), ("duration", False), ("time", True)]:
        family = ms.Exponential(ph=f"x + x:I({name} >= 0.5)")
        fit = ms.Model({(0, 1): family}, panel, advance=advance).fit_ml(starts=1)
        assert np.exp(fit.estimates.iloc[-1]) == pytest.approx(ratio, rel=1e-4)
    assert ratio == pytest.approx(3, rel=0.15)


def test_a_step_in_the_time_column_warns_that_it_is_held():
    panel = ms.Panel(frame_of([(0, 0), (1, 0), (3, 0)]))
    with pytest.warns(ms.DataWarning, match=r"with t in ph="):
        model = ms.Model({(0, 1): ms.Exponential(1, ph="I(time >= 0.5)")}, panel)
    assert model.loglik([np.log(2)]) == pytest.approx(-5)


def test_steps_that_add_up_to_another_term_are_collinear():
    panel = ms.Panel(trial(20)[0], exact=[1])
    with pytest.raises(ms.ModelError, match="collinear"):
        ms.Model({(0, 1): ms.Exponential(ph="x + x:I(t < 1) + x:I(t >= 1)")}, panel)


def test_simulations_and_hazards_follow_the_steps():
    transitions = {(0, 1): ms.Weibull(2, 2, ph="I(t > 1) + I(duration >= 1.5)")}
    values = {"0->1.log_hr[I(t > 1)]": np.log(3), "0->1.log_hr[I(duration >= 1.5)]": np.log(0.5)}
    panel = ms.simulate(transitions, [0, 50], exact=[1], subjects=3000, values=values, seed=1)
    t = panel.frame.query("state == 1")["time"].to_numpy()
    spent = t.clip(0, 1) ** 2 + 3 * (t.clip(1, 1.5) ** 2 - 1) + 1.5 * (t.clip(1.5) ** 2 - 2.25)
    assert stats.kstest(spent / 4, "expon").pvalue > 0.01
    hazard = ms.Model(transitions, panel).at(values).hazard([0.5, 1, 1.2, 1.5, 2])
    expected = [0.25, 0.5, 1.8, 1.125, 1.5]
    np.testing.assert_allclose(hazard.summary()["estimate"], expected, rtol=1e-9)
