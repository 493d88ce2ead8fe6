"""Simulated data agree with the predictions, and have a mean score of 0 under the likelihood."""

import numpy as np
import pandas as pd
import pytest
import schedules
from scipy import stats

import pymc_ms as ms

from support import frame_of

SIZE = 3000


def assert_unbiased(model, values):
    objective, values = model._objective, np.array(values, float)
    scores = objective.scores(values, objective.kept_rule(values))
    assert np.abs(scores.sum(axis=0) / np.sqrt((scores**2).sum(axis=0))).max() < 3.5


def test_paths_agree_with_predictions():
    transitions = {
        (0, 1): ms.Weibull(0.6, 2.0, ph="duration"),
        (0, 2): ms.LogNormal(1.0, 0.5),
        (1, 0): ms.Piecewise([1.0], 0.3),
        (1, 2): ms.Gompertz(0.1, 0.2, clock="forward"),
    }
    options = {"branching": {0: {1: 0.7}}}
    values = {"0->1.log_hr[duration]": 0.2, "1->0.log_step[1]": 1.0}
    panel = ms.simulate(transitions, [0, 1, 3], subjects=20_000, values=values, seed=1, **options)
    small = ms.Panel(panel.frame[:50])
    expected = ms.Model(transitions, small, **options).at(values).occupancy([1, 3]).estimate[0]
    for time in (1, 3):
        states = panel.paths.query("time <= @time").groupby("subject")["state"].last()
        assert stats.chisquare(np.bincount(states), 20_000 * expected.sel(time=time)).pvalue > 0.001
    seen = panel.frame.query("time == 3").set_index("subject")["state"]
    assert (states[seen.index] == seen).all()


def test_exact_times_have_their_distribution_and_seeds_repeat():
    first, again = (
        ms.simulate({("a", "b"): ms.Gamma(0.2, 1.0)}, [[0, 99]] * SIZE, exact=["b"], seed=1)
        for _ in "12"
    )
    assert (
        stats.kstest(first.frame.query("state == 'b'")["time"], stats.gamma(0.2).cdf).pvalue > 0.01
    )
    assert first.frame.equals(again.frame)


def template(history, columns=("time", "state")):
    frame = frame_of(*[history] * SIZE, columns=columns)
    return frame.assign(x=np.random.default_rng(0).normal(size=len(frame)))


EDGES = [(0, 1), (1, 2), (0, 2)]
VISITS = [(1, 0), (2, 0), (3, 0), (4.5, 0)]
SCHEMES = {
    "visits": (template(VISITS).eval("time = time - 1"), {}, {}),
    "exact states": (template(VISITS).eval("time = time - 1"), {"exact": [1, 2]}, {}),
    "delayed entry in a later state": (
        template([(1, 9), (2, 1), (4, 9)]),
        {"origin": 0, "exact": [2]},
        {},
    ),
    "a first row that is an outcome": (
        template(VISITS),
        {"origin": 0, "delayed_entry": False, "exact": [2]},
        {},
    ),
    "watched and then visited": (
        template([(0, 0, 1), (2, 0, 2), (4, 0, 1)], ("time", "state", "kind")),
        {"obstype": "kind"},
        {},
    ),
    "misclassification": (
        template([(0, 0, 0), (1, 0, 0), (2, 0, 1), (4, 0, 0)], ("time", "state", "sure")),
        {"verified": "sure", "exact": [2]},
        {"misclassification": {(0, 1): "x", (1, 0): "1"}, "initial": "estimate"},
    ),
}


@pytest.mark.filterwarnings("ignore::pymc_ms.DataWarning")
@pytest.mark.parametrize("name", SCHEMES)
def test_every_way_of_observing(name):
    frame, columns, options = SCHEMES[name]
    if name.startswith("delayed"):  # a code hides nothing only where the state is sure to be in it
        frame.loc[frame["time"] > 1, "state"] = 1
    transitions = dict.fromkeys(EDGES, ms.Weibull(ph="x"))
    model = ms.Model(transitions, ms.Panel(frame, state_sets={9: [0, 1]}, **columns), **options)
    values = [0.3, 1.2, 0.4, -0.3, 1.0, 0.0, 0.0, 2.0, -0.3, -1.5, 0.5, -1.0, 0.0, -1.0][
        : len(model.coefficients)
    ]
    panel = model.at(values).simulate(seed=1)
    assert len(panel.subjects) == SIZE
    assert_unbiased(ms.Model(transitions, panel, tol=0.1, **options), values)


@pytest.mark.parametrize("piecewise", ["visits", [0, 2.5]])
def test_frozen_hazards(piecewise):
    transitions, values = dict.fromkeys(EDGES, ms.Gompertz(clock="forward")), [-2, 0.4] * 3
    panel = (
        ms.Model(transitions, ms.Panel(template(VISITS), exact=[2]), piecewise=piecewise)
        .at(values)
        .simulate(seed=1)
    )
    assert_unbiased(ms.Model(transitions, panel, piecewise=piecewise), values)


def test_events_with_their_own_schemes_and_remembered_times():
    frame = pd.DataFrame(
        {"l": [3.0, 1] * SIZE, "r": [np.nan, 3] * SIZE, "in": [np.nan, 4] * SIZE, "t": 6, "dead": 0}
    )
    frame.loc[0, "dead"] = 1
    schemes = {
        "a": {"left": "l", "right": "r"},
        "b": {"time": "in", "until": 5},
        "end": {"time": "t", "status": "dead"},
    }
    events = ms.Events(
        dict.fromkeys(schemes, ms.Exponential()), ["end"], effects={"end": "a + a_time", "b": "a"}
    )
    model = ms.Model(events, ms.Panel.from_events(frame, schemes, terminal=["end"], entry=0.5))
    values = [-1.2, -1.5, -2, 0.5, 1, -0.3]
    assert_unbiased(ms.Model(events, model.at(values).simulate(seed=1), tol=0.1), values)


def test_the_dead_take_the_later_visits_of_those_followed_longer():
    """So a second simulation from a simulated panel has the same follow-up as the first."""
    transitions = {(0, 1): ms.Exponential(0.25)}
    ends = np.random.default_rng(0).integers(2, 9, SIZE)
    first = ms.simulate(transitions, [range(end) for end in ends], exact=[1], seed=1)
    immortal = ms.Model({(0, 1): ms.Exponential(1e-9)}, first).at({}).simulate(seed=2)
    visits = immortal.frame.groupby("subject").size()
    assert (immortal.frame["time"] % 1 == 0).all()
    assert stats.ks_2samp(visits, ends).pvalue > 0.01


def test_another_schedule():
    model = ms.Model({(0, 1): ms.Exponential("x")}, ms.Panel(template([(0, 0), (1, 1)])))
    fit = model.at([-9, 20])
    assert set(fit.simulate([0, 2, 4], seed=1).frame["time"]) == {0, 2, 4}
    visits = pd.DataFrame(
        {"subject": ["p", "p", "q", "q"], "time": [0, 1, 0, 1], "x": [-1, -1, 1, 1]}
    )
    assert list(fit.simulate(visits, seed=1).frame["state"]) == [0, 0, 0, 1]


def test_what_cannot_be_simulated():
    with pytest.raises(ms.ModelError, match="has no value"):
        ms.simulate({(0, 1): ms.Weibull()}, [0, 1])
    with pytest.raises(ms.ModelError, match="over 100,000 moves"):
        ms.simulate(dict.fromkeys([(0, 1), (1, 0)], ms.Exponential(1e9)), [0, 1])
    with pytest.raises(ms.DataError, match="visits= takes"):
        ms.simulate({(0, 1): ms.Exponential(1.0)}, 3)


def gaps_of(frame):
    """Each visit with the gap to the next, where that is a visit too."""
    frame = frame[frame["state"] != "dead"]
    return frame.assign(gap=-frame.groupby("subject")["time"].diff(-1)).dropna()


def test_invented_visits_follow_the_age():
    frame = schedules.fitted("by age", 1, 1500).simulate(seed=1).frame
    gaps = gaps_of(frame)
    assert set(frame.loc[frame["state"] != "dead", "time"]) == {0, 3, 6, 9, 12}
    assert (gaps["gap"] == np.where(gaps["age0"] + gaps["time"] < 78, 6, 3)).mean() > 0.995
    last = frame.groupby("subject").last()
    assert (last.loc[last["state"] != "dead", "time"] == 12).all()


@pytest.mark.parametrize(
    ("name", "once_ill"), [("more often once ill", 1), ("misread states", 1.5)]
)
def test_visits_follow_the_simulated_state(name, once_ill):
    fit = schedules.fitted(name, 1, 1500)
    panel = fit.simulate(seed=1)
    gaps = gaps_of(panel.frame).query("time < 9")
    assert (gaps["gap"] == np.where(gaps["state"] == "ill", once_ill, 3)).all()
    transitions, _, options = schedules.STUDIES[name](1, 10)
    assert_unbiased(ms.Model(transitions, panel, **options), fit.estimates)


def test_follow_up_ends_at_the_same_age():
    last = schedules.fitted("follow-up ends by age", 1, 1500).simulate(seed=1).frame
    last = last.groupby("subject").last().query("state != 'dead'")
    assert (np.abs(last["time"] - np.minimum(12, 91 - last["age0"])) < 0.5).mean() > 0.97


def test_testing_goes_on_after_a_misread_absorbing_state_if_it_did():
    transitions, panel, options = schedules.misread_final_state(1, 300)
    fit = ms.Model(transitions, panel, **options).at([-2.5])
    assert len(fit.simulate(seed=1).frame) == len(fit.simulate(range(5), seed=1).frame) == 1500
    given = ms.simulate({("S", "I"): ms.Exponential(1.0)}, range(5), subjects=9, seed=1, **options)
    assert len(given.frame) == 45

    def after_a_positive(frame):
        positive = frame["state"] == "I"
        return positive.groupby(frame["subject"]).cumsum() > positive

    stopped = ms.Panel(panel.frame[~after_a_positive(panel.frame)])
    frame = ms.Model(transitions, stopped, **options).at([-2.5]).simulate(seed=1).frame
    assert not after_a_positive(frame).any()
    assert (frame.groupby("subject").last().query("state == 'S'")["time"] == 20).all()


@pytest.mark.parametrize("exact", [[], [1]])
def test_no_visit_is_invented_just_after_the_last(exact):
    truth = {(0, 1): ms.Exponential(0.02)}
    frame = ms.simulate(truth, np.arange(0, 61.0, 12), subjects=200, seed=1).frame
    frame = ms.Model(truth, ms.Panel(frame, exact=exact)).at({}).simulate(seed=2).frame
    assert set(frame.loc[frame["state"] == 0, "time"]) == {0, 12, 24, 36, 48, 60}
    assert frame["time"].max() == 60


@pytest.mark.filterwarnings("ignore::pymc_ms.FitWarning", "ignore::pymc_ms.DataWarning")
def test_a_covariate_that_advances_is_right_on_every_row():
    frame = schedules.rows(1, SIZE, False).eval("age = age0 + time")
    frame["years"] = np.floor(frame["age"]).astype(int)
    transitions, panel, _ = schedules.study(frame, "I(age - 75)")
    values = [-2.5, 0.15, -3.5, 0.15, -2, 0.15]
    fit = ms.Model(transitions, panel).at(values)
    for visits in ([1, 2.5, 7], None):
        panel = fit.simulate(visits, seed=1)
        np.testing.assert_allclose(panel.frame["age"], panel.frame.eval("age0 + time"))
        assert panel.frame["years"].dtype.kind == "i"
        assert (panel.frame["years"] - np.floor(panel.frame["age"])).abs().max() <= 1
    assert_unbiased(ms.Model(transitions, panel), values)


def test_rows_with_no_state_stay_so():
    fit = schedules.fitted("covariate changes between visits", 1, 1500)
    panel = fit.simulate(seed=2)
    frame = panel.frame.query("state != 'dead'")
    assert (frame["state"].isna() == (frame["time"] % 3 > 0)).all()
    transitions = schedules.changing_covariate(1, 10)[0]
    assert_unbiased(ms.Model(transitions, panel), fit.estimates)


def test_a_series_of_visits_keeps_its_subjects():
    visits = pd.Series({"q": [0, 1], "p": [0, 2, 3]})
    frame = ms.simulate({(0, 1): ms.Exponential(1e-9)}, visits, seed=1).frame
    assert frame.groupby("subject")["time"].max().to_dict() == {"p": 3, "q": 1}


def test_real_visits_are_kept_where_the_state_has_no_part_in_them():
    """Deaths cut more of the long gaps of the ill short, which must not pass for a schedule."""
    frame = schedules.rows(1, SIZE, False, lambda rng, *_: rng.exponential(3))
    transitions, panel, _ = schedules.study(frame, "1")
    simulated = ms.Model(transitions, panel).at([-2.6, -3.2, -1.8]).simulate(seed=2).frame
    survivors = frame.groupby("subject").last().query("state != 'dead'").index
    visits = simulated[simulated["subject"].isin(survivors) & (simulated["state"] != "dead")]
    assert len(visits.merge(frame, on=["subject", "time"])) == len(visits)


def test_a_misread_cause_of_death_still_ends_follow_up():
    truth = dict.fromkeys([(0, 1), (0, 2)], ms.Exponential(1.0))
    errors = {(1, 2): 0.2, (2, 1): 0.2}
    frame = ms.simulate(truth, range(20), subjects=50, misclassification=errors, seed=1).frame
    assert (frame["state"] > 0).sum() == 50


def test_a_covariate_that_grows_does_so_under_visits_that_follow_the_state():
    frame = schedules.more_often_once_ill(1, 1500)[1].frame.eval("age = age0 + time")
    options = {"advance": True, "misclassification": {("ill", "well"): "I(age - 75)"}}
    transitions, panel, _ = schedules.study(frame, "I(age - 75)")
    values = [-2.5, 0.1, -3.5, 0.1, -2, 0.1, -2, 0.05]
    panel = ms.Model(transitions, panel, **options).at(values).simulate(seed=2)
    gaps = gaps_of(panel.frame).query("time < 9")
    assert (gaps["gap"] == np.where(gaps["state"] == "ill", 1, 3)).all()
    np.testing.assert_allclose(gaps["age"], gaps["age0"] + gaps["time"])
    model = ms.Model(transitions, panel, **options)
    assert_unbiased(model, values)
    assert model.at(values).predictive_check(99, seed=1, table="visits").p_value > 0.01
